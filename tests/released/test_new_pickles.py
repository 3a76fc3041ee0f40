"""A new pickle names public objects alone, and carries a version unless its fields are public."""

import copy
import dataclasses
import enum
import io
import pickle

import pytest
import torch

import torch_oco as oco
from tests.released import problems, stored
from tests.released.test_stored import PARTS, old
from torch_oco._pickles import Versioned

# These hold a live log or a solver's work in hand, or are only lent to a user's method.
NEVER_PICKLED = {"ConicForm", "Curves", "RuleState", "Watcher"}


class Reader(pickle.Unpickler):
    """Notes the names that a pickle looks up in the package, and its methods that are bound."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.names = set()

    def find_class(self, module, name):
        if module.partition(".")[0] == "torch_oco":
            self.names.add(f"{module}.{name}".removeprefix("torch_oco."))
        if (module, name) == ("builtins", "getattr"):
            return self.bound
        return super().find_class(module, name)

    def bound(self, owner, name):
        if type(owner).__module__ == "torch_oco" and name != "_repr_png_":
            self.names.update([name] * name.startswith("_"))
        return getattr(owner, name)


def newer_objects():
    """Those that no released pickle holds."""
    figure = oco.solve_matrix_game(problems.TABLE).plot()
    values, anytime = torch.tensor([1.0, 2.0]), oco.AnytimeDescent([point := problems.zeros()])
    point.sum().backward()
    anytime.step()
    calls = {
        oco.WorstCaseLoss(oco.CVaRSet(0.5)): [values],
        oco.WorstGroupLoss(2): [values, torch.arange(2)],
        oco.ConstrainedLoss(2): [values[0], values],
    }
    for loss, arguments in calls.items():
        loss(*arguments)
    training = [anytime, *calls, oco.AveragingHooks()]
    return {
        "training": training,
        "sets": [oco.CVaRSet(0.5), oco.KLBall(0.1, [0.2, 0.8])],
        "figure": figure,
    }


def test_every_public_class_is_pickled_under_public_names_alone():
    # Opening a released pickle builds today's object, in mid-run or after a solve.
    items = {name: old(name) for name in PARTS["pickles"] if name not in ("names", "panels")}
    items |= newer_objects() | {"played": [make(3) for make in stored.RUNS.values()]}
    for problem in items.setdefault("solved", list(stored.robust_problems().values())):
        problem.minimize(max_rounds=1)
    seen = set()
    for name, item in items.items():
        reader = Reader(pickle.dumps(item))
        reader.load()
        assert reader.names <= set(oco.__all__), name
        seen |= reader.names
    kinds = {item for name in oco.__all__ if isinstance(item := getattr(oco, name), type)}
    covered = {
        base for name in seen if isinstance(c := getattr(oco, name), type) for base in c.__mro__
    }
    assert {kind.__name__ for kind in kinds - covered} == NEVER_PICKLED


def is_record(kind):
    if dataclasses.is_dataclass(kind):
        return not any(field.name.startswith("_") for field in dataclasses.fields(kind))
    return issubclass(kind, tuple | enum.Enum | Exception) or kind in (
        oco.NamedLog,
        oco.AveragingHooks,
    )


def test_a_class_with_private_fields_has_a_version():
    kinds = [item for name in oco.__all__ if isinstance(item := getattr(oco, name), type)]
    bare = {kind.__name__ for kind in kinds if not (issubclass(kind, Versioned) or is_record(kind))}
    assert bare <= NEVER_PICKLED


def test_a_pickle_of_a_later_format_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(oco.SaddlePointGame, "_pickle_version", 99)
        data = pickle.dumps(problems.game(1))
    with pytest.raises(ValueError, match=r"SaddlePointGame.*version 99.*upgrade"):
        pickle.loads(data)


class Scaled(stored.Cube):
    __slots__ = ("scale",)


class Noted(oco.SaddlePointGame):
    def __init__(self, note):
        game = problems.game(0)
        super().__init__(game.payoff, game.min_player, game.max_player)
        self._note = note


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_users_subclass_keeps_its_own_fields(twin):
    (cube := Scaled()).scale = 2
    assert twin(cube).scale == 2
    (game := Noted("mine")).run(3)
    other = twin(game)
    assert (type(other), other._note) == (Noted, "mine")
    torch.testing.assert_close(other.run(2).x, game.run(2).x)
