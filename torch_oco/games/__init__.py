"""Order of play, certificates, the default engine, and matrix games."""

from torch_oco.games._game import SaddlePointGame
from torch_oco.games._matrix._operator import PayoffOperator
from torch_oco.games._matrix._solve import solve_matrix_game
from torch_oco.games._result import MatrixGameBatch, MatrixGameResult, Result, Status
from torch_oco.games._saddle import solve_saddle
from torch_oco.games._team import SplitRows

__all__ = [
    "MatrixGameBatch",
    "MatrixGameResult",
    "PayoffOperator",
    "Result",
    "SaddlePointGame",
    "SplitRows",
    "Status",
    "solve_matrix_game",
    "solve_saddle",
]
