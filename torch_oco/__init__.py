"""Online convex optimization for PyTorch, with a proven interval around every answer.

The names below are the public API. Modules whose names start with an underscore are private.
"""

from torch_oco import _new, _pickles
from torch_oco._new.games import *  # noqa: F403
from torch_oco._new.learners import *  # noqa: F403
from torch_oco._new.models import *  # noqa: F403
from torch_oco._new.pictures import *  # noqa: F403
from torch_oco._new.reader import *  # noqa: F403
from torch_oco._new.tables import *  # noqa: F403
from torch_oco._new.trees import *  # noqa: F403
from torch_oco._version import __version__
from torch_oco.apps import (
    Combination,
    JointPortfolio,
    OnlinePortfolio,
    RobustPortfolio,
    colonel_blotto,
    combine_forecasts,
    joint_portfolio,
    kuhn_poker,
    online_portfolio,
    robust_portfolio,
)
from torch_oco.files import (
    FileError,
    FileFormat,
    FileWarning,
    GameTable,
    SeriesTable,
    read_game,
    read_series,
)
from torch_oco.games import PayoffOperator, SaddlePointGame, solve_matrix_game, solve_saddle
from torch_oco.joint import JointEstimation, JointResult
from torch_oco.loop import SplitRows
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
    OptimisticMirrorDescent,
    Player,
    Smooth,
    StepRule,
    StronglyConvex,
    WeightedMirrorDescent,
)
from torch_oco.proofs import MatrixGameBatch, MatrixGameResult, Result, Status
from torch_oco.robust import (
    Audit,
    FeasibilityResult,
    Pairing,
    RobustLeastSquares,
    RobustLinear,
    RobustProblem,
    RobustQuadratic,
    RobustResult,
    Uncertain,
    WorstCase,
)

__all__ = [
    "Adaptive",
    "Audit",
    "Ball",
    "Box",
    "Budget",
    "CappedSimplex",
    "Combination",
    "Ellipsoid",
    "Euclidean",
    "EuclideanMap",
    "EuclideanSimplex",
    "FeasibilityResult",
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "JointEstimation",
    "JointPortfolio",
    "JointResult",
    "L1Ball",
    "Lipschitz",
    "MatrixGameBatch",
    "MatrixGameResult",
    "MirrorMap",
    "OnlineMirrorProx",
    "OnlinePortfolio",
    "OptimisticMirrorDescent",
    "Orthant",
    "Pairing",
    "PayoffOperator",
    "Player",
    "PositiveSemidefinite",
    "Result",
    "RobustLeastSquares",
    "RobustLinear",
    "RobustPortfolio",
    "RobustProblem",
    "RobustQuadratic",
    "RobustResult",
    "SaddlePointGame",
    "SeriesTable",
    "Simplex",
    "Smooth",
    "Spectrahedron",
    "SplitRows",
    "Status",
    "StepRule",
    "StronglyConvex",
    "Uncertain",
    "Watcher",
    "WeightedMirrorDescent",
    "WorstCase",
    "__version__",
    "colonel_blotto",
    "combine_forecasts",
    "joint_portfolio",
    "kuhn_poker",
    "online_portfolio",
    "read_game",
    "read_series",
    "robust_portfolio",
    "solve_matrix_game",
    "solve_saddle",
    "watch",
]
__all__ += _new.reader.__all__
__all__ += _new.games.__all__
__all__ += _new.learners.__all__
__all__ += _new.tables.__all__
__all__ += _new.trees.__all__
__all__ += _new.pictures.__all__
__all__ += _new.models.__all__

_pickles.install({name: globals()[name] for name in __all__})
