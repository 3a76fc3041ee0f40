"""What a pickle holds, and how those of earlier releases are opened.

A new pickle names only public classes, each as `torch_oco.NAME`, so files may move. A record
whose fields are all public is pickled as it is. Every other public class is `Versioned`: it stores
plain data with a version, and builds its private parts again from them.

Releases bc15101 and 2150ddc also named private modules and classes. `_RELEASED` lists them. A
private class that is gone loads as `Fields`, which its public owner reads in `_restore`.
"""

import sys
from collections.abc import Collection, Iterator
from functools import partial
from importlib.machinery import ModuleSpec
from types import MemberDescriptorType, ModuleType
from typing import Any, ClassVar, cast

_PACKAGE = "torch_oco"
_VERSION_KEY = "_pickle_version"


class Versioned:
    """A public class that is pickled, and copied, as plain data with a version.

    By default the data are the object's fields. A class that holds private objects overrides
    `_stored` and `_restore`, and raises `_pickle_version` whenever the stored fields change.
    """

    _pickle_version: ClassVar[int] = 1

    def _stored(self) -> dict[str, Any]:
        """The fields to store: builtins, tensors, arrays, public objects and the user's own."""
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        """Take up what `_stored` gave. `version` is 0 for the fields that a 0.1.0 release held."""
        vars(self).update(fields)

    def __getstate__(self) -> dict[str, Any]:
        slots = {name: getattr(self, name) for name in _slots(self) if hasattr(self, name)}
        return self._stored() | slots | {_VERSION_KEY: self._pickle_version}

    def __setstate__(self, state: Any) -> None:
        # Without `__getstate__`, a user's subclass with slots was stored as two dictionaries.
        fields = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state)
        if (version := fields.pop(_VERSION_KEY, 0)) > self._pickle_version:
            raise ValueError(
                f"this {type(self).__name__} was pickled in version {version} of its format, and "
                f"this release reads up to {self._pickle_version}; upgrade torch-oco"
            )
        for name in fields.keys() & _slots(self):
            object.__setattr__(self, name, fields.pop(name))
        self._restore(fields, version)


def _slots(item: object) -> Iterator[str]:
    for cls in type(item).__mro__:
        if "__slots__" in vars(cls):
            yield from (k for k, v in vars(cls).items() if isinstance(v, MemberDescriptorType))


class Fields:
    """The bare fields of a private object in an earlier release's pickle."""

    #: The names of the arguments with which pickle rebuilds it, as for a named tuple.
    _arguments: ClassVar[list[str]] = []
    # Bound methods are pickled by name, and these were stored.
    modes = project = None

    def __new__(cls, *arguments: object) -> "Fields":
        made = super().__new__(cls)
        vars(made).update(zip(cls._arguments, arguments, strict=False))
        return made


# What the releases' pickles may name, by module.
_RELEASED = {
    "apps._combine": "Combination combine_forecasts",
    "apps._example_games": "colonel_blotto kuhn_poker",
    "apps._example_trees": "kuhn_poker_tree leduc_poker_tree",
    "apps._joint_portfolio": "JointPortfolio joint_portfolio",
    "apps._online_portfolio": "OnlinePortfolio online_portfolio",
    "apps._robust_lp": "robust_lp",
    "apps._robust_portfolio": "RobustPortfolio robust_portfolio",
    "files._games": "GameTable read_game",
    "files._series": "SeriesTable read_series",
    "files._source": "FileError FileFormat FileWarning",
    "files.programs._read": "read_mps",
    "files.series._reading": "read_series",
    "functions.probing._nudge": "Nudge",
    "games._block": "Block",
    "games._game": "SaddlePointGame",
    "games._matrix._operator": "PayoffOperator",
    "games._matrix._solve": "solve_matrix_game",
    "games._repeated": "RepeatedGame",
    "games._result": "MatrixGameBatch MatrixGameResult Result Status",
    "games._saddle": "solve_saddle",
    "games._seat": "Seat",
    "games._team": "SplitRows",
    "games.matrix._solve": "solve_matrix_game",
    "games.tree._solve": "solve_tree_game",
    "games.tree._sources": "game_tree",
    "games.tree._strategies": "exploitability",
    "joint._certificate": "Certifier Sums",
    "joint._estimator": "Estimator",
    "joint._joint": "JointEstimation",
    "joint._pair": "Pair",
    "joint._result": "JointResult",
    "maps._balls": "Ball Budget L1Ball",
    "maps._base": "EuclideanMap MirrorMap",
    "maps._block": "Block",
    "maps._box": "Box Euclidean Orthant",
    "maps._ellipsoid": "Ellipsoid",
    "maps._geometry": "Geometry",
    "maps._matrices": "PositiveSemidefinite Spectrahedron",
    "maps._product": "Factor Product",
    "maps._simplex": "CappedSimplex EuclideanSimplex Simplex",
    "monitor._dashboard": "Dashboard",
    "monitor._leaders": "Leaders",
    "monitor._watch": "Watcher watch",
    "players._descent": "WeightedMirrorDescent",
    "players._driver": "Driver",
    "players._optimistic": "OptimisticMirrorDescent",
    "players._player": "Player",
    "players._prox": "OnlineMirrorProx",
    "players._rules": "Adaptive Lipschitz Smooth StepRule StronglyConvex",
    "players._weights": "Clock",
    "proofs._margins": "Accuracy",
    "proofs.rounds._account": "Account",
    "proofs.rounds._estimate": "ErrorProof Observation",
    "proofs.rounds._game": "GameSums",
    "proofs.rounds._joint": "JointSums Lemma2",
    "robust._matrix": "Matrix",
    "robust._pairing": "Pairing",
    "robust._problem": "RobustProblem",
    "robust._ready": "RobustLeastSquares RobustLinear RobustQuadratic",
    "robust._results": "Audit FeasibilityResult RobustResult WorstCase",
    "robust._uncertain": "Uncertain",
    "robust.model._conditions": "Conditions",
    "robust.model._matrix": "Matrix",
    "robust.model._wasserstein": "_Overshoot",
    "search.rounds._closure": "Closure",
    "search.rounds._tangent": "Member",
    "search.rounds._trace": "Feedback",
    "search.rounds._trust": "Confinement",
    "search.rounds._witness": "Witness",
}
_ARGUMENTS = {
    "Factor": "geometry shape place",
    "Geometry": "map",
    "Lemma2": "lipschitz gradient_lipschitz",
    "Observation": "point gradient error",
}
# Private methods of public classes that were stored, bound. Pickle must find the names.
_METHODS = {
    "JointEstimation": "_settings",
    "RobustLeastSquares": "_values",
    "RobustLinear": "_values",
    "RobustQuadratic": "_values",
    "SaddlePointGame": "_settings",
    "Wasserstein": "_mean_loss _overspending",
}

# Those modules, and the folders that they lay in.
_PATHS = {
    ".".join([_PACKAGE, *parts[:depth]])
    for parts in (path.split(".") for path in _RELEASED)
    for depth in range(2, len(parts) + 1)
}

#: The module that defines each public class and function.
homes: dict[Any, str] = {}


def adopt(folder: ModuleType, public: Collection[str]) -> None:
    """Name a loaded folder's `public` objects after the package, and let old pickles find them."""
    for name in public:
        item = vars(folder).get(name)
        if callable(item) and item.__module__.startswith(f"{_PACKAGE}."):
            homes[item], item.__module__ = item.__module__, _PACKAGE
            for method in _METHODS.get(name, "").split():
                if not hasattr(item, method):
                    setattr(item, method, None)
    for path in _PATHS & sys.modules.copy().keys():
        _add_former_names(sys.modules[path])


def _add_former_names(module: ModuleType) -> None:
    if module.__name__.partition(".")[2] in _RELEASED:
        vars(module).setdefault("__getattr__", partial(_former, module.__name__))
    else:
        # A folder that has become one file must still be searched for its former modules.
        vars(module).setdefault("__path__", [])


def _former(module: str, name: str) -> object:
    """What stands for a name that `module` held in a release."""
    if name not in _RELEASED[module.partition(".")[2]].split():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    package = sys.modules[_PACKAGE]
    if name in package.__all__:
        return getattr(package, name)
    prefix = ".".join(module.split(".")[:2]) + "."
    for path, other in sys.modules.copy().items():
        moved = vars(other).get(name) if path.startswith(prefix) else None
        if isinstance(moved, type) and moved.__module__ == path:
            return moved
    return type(name, (Fields,), {"_arguments": _ARGUMENTS.get(name, "").split()})


class FormerModules:
    """Makes up the released modules that are gone. It is asked last, so only for those."""

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        # importlib.abc, which has the loaders' base class, is slow to import.
        return (
            ModuleSpec(fullname, cast(Any, self), is_package=True) if fullname in _PATHS else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _add_former_names(module)
