"""Opens the pickles of releases bc15101 and 2150ddc, which name private modules and classes.

A private class that is gone loads as `Fields`. One that still has its name and module loads as
itself, but with its former fields. Either way its public owner only reads those fields.
"""

import io
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ClassVar, cast

_PACKAGE = "torch_oco"


class Fields:
    """The bare fields of a private object in an earlier release's pickle."""

    #: The names of the arguments with which pickle rebuilds it, as for a named tuple.
    _arguments: ClassVar[list[str]] = []
    # A bound method is pickled by name, and this one was stored.
    modes = None

    def __new__(cls, *arguments: object) -> "Fields":
        made = super().__new__(cls)
        vars(made).update(zip(cls._arguments, arguments, strict=False))
        return made


def _png(figure: Any) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _percent_tick(share: float, _: object) -> str:
    return f"{100 * share:.4g}%"


# Functions that a pickled figure holds.
_OF_FIGURES = {"_png": _png, "_percent_tick": _percent_tick}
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
    "monitor.figures._panels": "_percent_tick _png",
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


def add_former_names(folder: ModuleType) -> None:
    """Give a loaded folder's classes and modules the names that old pickles look up in them."""
    for name in _METHODS.keys() & vars(folder).keys():
        for method in _METHODS[name].split():
            if not hasattr(cls := vars(folder)[name], method):
                setattr(cls, method, None)
    for path in _PATHS & sys.modules.copy().keys():
        _add_to_module(sys.modules[path])


def _add_to_module(module: ModuleType) -> None:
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
    if name in _OF_FIGURES:
        return _OF_FIGURES[name]
    if name == "Product":
        # Nothing reads it, but a `Geometry` that loads as itself must be given a real map.
        return type(name, (package.Euclidean,), {"__setstate__": lambda *_: None})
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
        _add_to_module(module)


# Games and joint estimations, as the fields of their format's version 1.

_NO_PROOF = "no interval was asked for (certify=False)"


def game_fields(old: dict[str, Any]) -> dict[str, Any]:
    if old.pop("_seats", None):  # bc15101
        sums, refusal = old.pop("_sums"), None if old.pop("_certify") else _NO_PROOF
        own = (old.pop("payoff"), refusal, {"sums": sums} if sums["rounds"] else None)
    else:
        game = vars(old["_repeated"])
        state = {vars(driver)["name"]: _driver(driver) for driver in game["drivers"]}
        state |= {"sums": vars(game["_sums"]), "payoff": _calls(game["closure"])}
        nudges = [_account(account) for account in game["_accounts"]]
        own = (game["closure"].function, game["closure"]._obstacle, state | {"nudges": nudges})
    return old | {"_repeated": own, "_dashboard": _destination(old["_dashboard"])}


def joint_fields(old: dict[str, Any]) -> dict[str, Any]:
    old.pop("_modes", None)
    own = _second_joint(vars(old["_pair"])) if "_pair" in old else _first_joint(old)
    return old | {"_pair": own, "_dashboard": _destination(old["_dashboard"])}


def _first_joint(old: dict[str, Any]) -> tuple[object, ...]:
    """Takes bc15101's own fields out of `old`."""
    certifier, estimator = old.pop("_certifier"), vars(old.pop("_estimator"))
    arguments = {
        "objective": old.pop("objective"),
        "estimation_loss": estimator["_loss"],
        "estimate": (tensors := estimator["tensors"]),
        "lipschitz": certifier.lipschitz,
        "gradient_lipschitz": certifier.gradient_lipschitz,
        "strong_convexity": estimator["modulus"],
        "error_bound": old.pop("_error_bound"),
        "drifting": certifier.drifting,
        "restart_every": old.pop("_every"),
        "certify": old.pop("_certify"),
    }
    del old["_seat"]
    latest = dict(old.pop("_latest"))
    if (fed := old.pop("_fed")) is not None:
        latest["error"] += _distance(tensors, fed)
    state = {
        "rounds": [old.pop("_rounds"), old.pop("_restarted_at")],
        "sums": vars(old.pop("_sums")),
        "latest": latest,
        "observed": estimator["last"],
        "estimate": [tensor.detach().clone() for tensor in tensors],
        "players": [{}] * (1 if old["u_player"] is None else 2),
    }
    return arguments, [], state if any(state["rounds"]) else None


def _second_joint(pair: dict[str, Any]) -> tuple[object, ...]:
    estimator = vars(pair["estimator"])
    loss, proof, tensors = estimator["closure"], estimator["_proof"], estimator["tensors"]
    arguments = {
        "objective": pair["closure"].function,
        "estimation_loss": loss and loss.function,
        "estimate": tensors,
        **vars(pair["lemma"]),
        "strong_convexity": estimator["modulus"],
        "error_bound": estimator["_error_bound"],
        "drifting": pair["drifting"],
        "restart_every": pair["restart_every"],
    }
    moved = 0.0 if estimator["_bounded"] is None else _distance(tensors, estimator["_bounded"])
    state = {
        "rounds": [pair["rounds"], pair["_restarted_at"]],
        "decisions": pair["_decisions"],
        "sums": vars(pair["sums"]),
        "latest": {"value": pair["value"], "error": estimator["_bound"] + moved},
        "objective": _calls(pair["closure"]),
        "nudges": _account(pair["account"]),
        "players": [_driver(driver) for driver in (pair["driver"], estimator["driver"]) if driver],
        "estimate": [tensor.detach().clone() for tensor in tensors],
        "observed": vars(proof.last) if proof and proof.last else {},
        "largest_nudge": [proof._cost, proof._shift] if proof else None,
        "estimates": estimator["steps"],
        "doubted": estimator["doubted"],
        "estimation_loss": loss and _calls(loss),
    }
    return arguments, [closure._obstacle for closure in (pair["closure"], loss) if closure], state


def _distance(tensors: list[Any], vector: Any) -> float:
    import torch

    return float((torch.cat([t.detach().flatten().double() for t in tensors]) - vector).norm())


def _calls(closure: Any) -> dict[str, Any]:
    log = vars(closure.witness)
    kept = {key: log[key] for key in ("changed", "vouched", "precision", "errors")}
    return kept | {
        "checksum": log["_checksum"],
        "terms": log["terms"] if log["_measured"] else None,
    }


def _driver(driver: object) -> dict[str, Any]:
    fields = vars(driver)
    return {"variables": fields.get("_variables"), "switched": fields.get("_switched", False)}


def _account(account: Any) -> dict[str, Any]:
    return {"cost": account._cost, "shifts": account._shifts}


def _destination(dashboard: object) -> tuple[object, object]:
    fields = vars(dashboard)
    return fields["_folder"] or fields["_writer"], fields.get("_labels", {})
