"""The names under which classes are pickled.

A pickle names each class by its module. Public classes give `torch_oco` as theirs, so that files
may move. Release 0.1 gave the files' own names, and those still resolve.
"""

import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

_PACKAGE = "torch_oco"

# What pickles of release 0.1 may name, by module. `Clock` and `Matrix` are parts of public objects.
_RELEASED = {
    "apps._combine": "Combination combine_forecasts",
    "apps._example_games": "colonel_blotto kuhn_poker",
    "apps._joint_portfolio": "JointPortfolio joint_portfolio",
    "apps._online_portfolio": "OnlinePortfolio online_portfolio",
    "apps._robust_portfolio": "RobustPortfolio robust_portfolio",
    "files._games": "GameTable read_game",
    "files._series": "SeriesTable read_series",
    "files._source": "FileError FileFormat FileWarning",
    "games._block": "Block",
    "games._game": "SaddlePointGame",
    "games._matrix": "",
    "games._matrix._operator": "PayoffOperator",
    "games._matrix._solve": "solve_matrix_game",
    "games._result": "MatrixGameBatch MatrixGameResult Result Status",
    "games._saddle": "solve_saddle",
    "games._seat": "Seat",
    "games._team": "SplitRows",
    "joint._certificate": "Certifier Sums",
    "joint._joint": "JointEstimation",
    "joint._result": "JointResult",
    "maps._balls": "Ball Budget L1Ball",
    "maps._base": "EuclideanMap MirrorMap",
    "maps._box": "Box Euclidean Orthant",
    "maps._ellipsoid": "Ellipsoid",
    "maps._matrices": "PositiveSemidefinite Spectrahedron",
    "maps._simplex": "CappedSimplex EuclideanSimplex Simplex",
    "monitor._watch": "Watcher watch",
    "players._descent": "WeightedMirrorDescent",
    "players._optimistic": "OptimisticMirrorDescent",
    "players._player": "Player",
    "players._prox": "OnlineMirrorProx",
    "players._rules": "Adaptive Lipschitz Smooth StepRule StronglyConvex",
    "players._weights": "Clock",
    "robust._matrix": "Matrix",
    "robust._pairing": "Pairing",
    "robust._problem": "RobustProblem",
    "robust._ready": "RobustLeastSquares RobustLinear RobustQuadratic",
    "robust._results": "Audit FeasibilityResult RobustResult WorstCase",
    "robust._uncertain": "Uncertain",
}
# Parts that are gone. They load as bare fields, for their owner's `__setstate__` to read.
_GONE = frozenset({"Block", "Certifier", "Seat", "Sums"})

#: The module that defines each public class.
homes: dict[type, str] = {}


def install(public: Mapping[str, object]) -> None:
    """Give the `public` classes the package's name, and let earlier pickles find them."""
    for item in public.values():
        if isinstance(item, type) and item.__module__.startswith(f"{_PACKAGE}."):
            homes[item], item.__module__ = item.__module__, _PACKAGE
    finder = _FormerModules(public)
    # It is asked last, so only for a module that is gone.
    sys.meta_path.append(finder)
    for name in _RELEASED:
        if module := sys.modules.get(f"{_PACKAGE}.{name}"):
            finder.exec_module(module)


class _FormerModules(MetaPathFinder, Loader):
    """Makes up each released module that is gone, with the names that it held."""

    def __init__(self, public: Mapping[str, object]) -> None:
        self._public = public

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, name = fullname.partition(".")
        known = package == _PACKAGE and name in _RELEASED
        return ModuleSpec(fullname, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        _, folder, *rest = module.__name__.split(".")
        for name in _RELEASED[".".join([folder, *rest])].split():
            if name not in vars(module) and (item := self._named(name, folder)):
                setattr(module, name, item)

    def _named(self, name: str, folder: str) -> object:
        """A public name's object, or else the private class of that name within `folder`."""
        if name in _GONE:
            return SimpleNamespace
        prefix = f"{_PACKAGE}.{folder}."
        modules = (module for key, module in sys.modules.copy().items() if key.startswith(prefix))
        found = (vars(module)[name] for module in modules if name in vars(module))
        return self._public.get(name) or next(found, None)
