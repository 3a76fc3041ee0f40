"""Online convex optimization for PyTorch, with a proven interval around every answer.

The names below are the public API. Modules whose names start with an underscore are private.
Importing the package loads nothing heavy: the first use of a name loads torch and the rest.
"""

import sys as _sys
import types as _types
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from torch_oco import _pickles, _released
from torch_oco._version import __version__

if TYPE_CHECKING:
    from torch_oco.apps import (
        Combination,
        JointPortfolio,
        OnlinePortfolio,
        RobustLP,
        RobustPortfolio,
        colonel_blotto,
        combine_forecasts,
        joint_portfolio,
        kuhn_poker,
        kuhn_poker_tree,
        leduc_poker_tree,
        online_portfolio,
        robust_lp,
        robust_portfolio,
    )
    from torch_oco.files import (
        FileError,
        FileFormat,
        FileWarning,
        GameTable,
        LinearProgram,
        SeriesTable,
        read_game,
        read_mps,
        read_series,
    )
    from torch_oco.games import (
        Chance,
        Decision,
        GameTree,
        PayoffOperator,
        SaddlePointGame,
        TreePlayer,
        exact_interval,
        exploitability,
        game_tree,
        solve_matrix_game,
        solve_saddle,
        solve_tree_game,
    )
    from torch_oco.joint import JointEstimation, JointResult
    from torch_oco.loop import SplitRows
    from torch_oco.maps import (
        Ball,
        Box,
        Budget,
        CappedSimplex,
        ChiSquareBall,
        ConicForm,
        CVaRSet,
        Ellipsoid,
        Euclidean,
        EuclideanMap,
        EuclideanSimplex,
        KLBall,
        L1Ball,
        MirrorMap,
        Orthant,
        PositiveSemidefinite,
        Simplex,
        Spectrahedron,
        Treeplex,
    )
    from torch_oco.monitor import Curves, NamedLog, Panels, Watcher, watch
    from torch_oco.players import (
        Adaptive,
        AnytimeDescent,
        CoinBetting,
        Lipschitz,
        OnlineLinear,
        OnlineMirrorProx,
        OptimisticMirrorDescent,
        Player,
        RegretMatching,
        RuleState,
        Smooth,
        StepRule,
        StronglyConvex,
        Tracking,
        WeightedMirrorDescent,
    )
    from torch_oco.proofs import MatrixGameBatch, MatrixGameResult, Result, Status, TreeGameResult
    from torch_oco.robust import (
        Audit,
        Distribution,
        FeasibilityResult,
        Pairing,
        RobustLeastSquares,
        RobustLinear,
        RobustProblem,
        RobustQuadratic,
        RobustResult,
        Uncertain,
        Wasserstein,
        WorstCase,
    )
    from torch_oco.training import AveragingHooks, ConstrainedLoss, WorstCaseLoss, WorstGroupLoss

__all__ = [
    "Adaptive",
    "AnytimeDescent",
    "Audit",
    "AveragingHooks",
    "Ball",
    "Box",
    "Budget",
    "CVaRSet",
    "CappedSimplex",
    "Chance",
    "ChiSquareBall",
    "CoinBetting",
    "Combination",
    "ConicForm",
    "ConstrainedLoss",
    "Curves",
    "Decision",
    "Distribution",
    "Ellipsoid",
    "Euclidean",
    "EuclideanMap",
    "EuclideanSimplex",
    "FeasibilityResult",
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "GameTree",
    "JointEstimation",
    "JointPortfolio",
    "JointResult",
    "KLBall",
    "L1Ball",
    "LinearProgram",
    "Lipschitz",
    "MatrixGameBatch",
    "MatrixGameResult",
    "MirrorMap",
    "NamedLog",
    "OnlineLinear",
    "OnlineMirrorProx",
    "OnlinePortfolio",
    "OptimisticMirrorDescent",
    "Orthant",
    "Pairing",
    "Panels",
    "PayoffOperator",
    "Player",
    "PositiveSemidefinite",
    "RegretMatching",
    "Result",
    "RobustLP",
    "RobustLeastSquares",
    "RobustLinear",
    "RobustPortfolio",
    "RobustProblem",
    "RobustQuadratic",
    "RobustResult",
    "RuleState",
    "SaddlePointGame",
    "SeriesTable",
    "Simplex",
    "Smooth",
    "Spectrahedron",
    "SplitRows",
    "Status",
    "StepRule",
    "StronglyConvex",
    "Tracking",
    "TreeGameResult",
    "TreePlayer",
    "Treeplex",
    "Uncertain",
    "Wasserstein",
    "Watcher",
    "WeightedMirrorDescent",
    "WorstCase",
    "WorstCaseLoss",
    "WorstGroupLoss",
    "__version__",
    "colonel_blotto",
    "combine_forecasts",
    "exact_interval",
    "exploitability",
    "game_tree",
    "joint_portfolio",
    "kuhn_poker",
    "kuhn_poker_tree",
    "leduc_poker_tree",
    "online_portfolio",
    "read_game",
    "read_mps",
    "read_series",
    "robust_lp",
    "robust_portfolio",
    "solve_matrix_game",
    "solve_saddle",
    "solve_tree_game",
    "watch",
]

# Every thread loads the folders in this order, each after those that it uses, so none deadlocks.
_FOLDERS = (
    *("maps", "players", "functions", "proofs", "monitor", "loop", "search"),
    *("games", "robust", "joint", "training", "files", "apps"),
)


class _Package(_types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name in _FOLDERS:
            return _import_module(f"{__name__}.{name}")
        if name in __all__:
            public: dict[str, object] = {}
            for folder in _FOLDERS:
                module = _import_module(f"{__name__}.{folder}")
                _pickles.publish(module, __all__)
                _released.add_former_names(module)
                public |= {key: getattr(module, key) for key in module.__all__ if key in __all__}
            vars(self).update(public)
        if name not in vars(self):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return vars(self)[name]

    def __setattr__(self, name: str, value: object) -> None:
        # Python binds each folder here once it is loaded, whoever imported it: pickle, for one.
        if isinstance(value, _types.ModuleType):
            _pickles.publish(value, __all__)
            _released.add_former_names(value)
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *__all__})


_sys.modules[__name__].__class__ = _Package
_sys.meta_path.append(_released.FormerModules())
