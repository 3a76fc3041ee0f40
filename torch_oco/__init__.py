"""Online convex optimization for PyTorch, with a proven interval around every answer.

The names below are the public API. Modules whose names start with an underscore are private.
"""

from torch_oco._version import __version__
from torch_oco.apps import colonel_blotto, kuhn_poker
from torch_oco.files import FileError, FileFormat, FileWarning, GameTable, read_game
from torch_oco.games import (
    MatrixGameResult,
    Result,
    SaddlePointGame,
    Status,
    solve_matrix_game,
    solve_saddle,
)
from torch_oco.maps import (
    Ball,
    Box,
    Budget,
    CappedSimplex,
    Ellipsoid,
    Euclidean,
    EuclideanMap,
    EuclideanSimplex,
    L1Ball,
    MirrorMap,
    Orthant,
    PositiveSemidefinite,
    Simplex,
    Spectrahedron,
)
from torch_oco.monitor import Watcher, watch
from torch_oco.players import (
    Adaptive,
    Lipschitz,
    OnlineMirrorProx,
    Player,
    Smooth,
    StepRule,
    StronglyConvex,
    WeightedMirrorDescent,
)

__all__ = [
    "Adaptive",
    "Ball",
    "Box",
    "Budget",
    "CappedSimplex",
    "Ellipsoid",
    "Euclidean",
    "EuclideanMap",
    "EuclideanSimplex",
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "L1Ball",
    "Lipschitz",
    "MatrixGameResult",
    "MirrorMap",
    "OnlineMirrorProx",
    "Orthant",
    "Player",
    "PositiveSemidefinite",
    "Result",
    "SaddlePointGame",
    "Simplex",
    "Smooth",
    "Spectrahedron",
    "Status",
    "StepRule",
    "StronglyConvex",
    "Watcher",
    "WeightedMirrorDescent",
    "__version__",
    "colonel_blotto",
    "kuhn_poker",
    "read_game",
    "solve_matrix_game",
    "solve_saddle",
    "watch",
]
