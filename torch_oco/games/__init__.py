"""Order of play, certificates, the default engine, and matrix games."""

from torch_oco.games._game import SaddlePointGame
from torch_oco.games._matrix import solve_matrix_game
from torch_oco.games._result import MatrixGameResult, Result, Status
from torch_oco.games._saddle import solve_saddle

__all__ = [
    "MatrixGameResult",
    "Result",
    "SaddlePointGame",
    "Status",
    "solve_matrix_game",
    "solve_saddle",
]
