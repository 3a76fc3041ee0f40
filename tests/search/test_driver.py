"""The driver's choices, on methods that only say what they cost."""

import math
import re
from pathlib import Path

import pytest
import torch

import torch_oco as oco
from torch_oco.proofs import Ending, Halt, Status
from torch_oco.robust import methods
from torch_oco.search import Method, Search


class Gap:
    def __init__(self):
        self.width, self.turns = 1.0, []

    def verdict(self):
        return Ending(Status.OPTIMAL) if self.width <= 0 else None

    def ending(self, halt):
        return Ending.limit(halt.value)


class Rounds(Method):
    """Plays two rounds a turn, and expects to need what it has spent."""

    def __init__(self, gap, turns=math.inf):
        self.gap, self.turns = gap, turns

    def forecast(self):
        return self.rounds

    def advance(self):
        self.gap.turns.append("rounds")
        self.rounds += 1
        yield
        self.rounds += 1
        self.halt = Halt.STALLED if self.rounds >= 2 * self.turns else None


class Solver(Method):
    def __init__(self, gap, cost, halt=None, decisive=False):
        self.gap, self.cost, self.failure, self.decisive = gap, cost, halt, decisive

    def forecast(self):
        return self.cost

    def advance(self):
        self.gap.turns.append("solver")
        self.gap.width, self.halt = float(self.failure is not None), self.failure
        yield from ()


def run(gap, *listed):
    search = Search(gap, listed)
    while not (ending := search.advance()):
        pass
    return search, ending


def test_a_solver_waits_until_the_players_expect_to_cost_more():
    gap = Gap()
    search, ending = run(gap, Rounds(gap), Solver(gap, 5))
    assert gap.turns == ["rounds"] * 3 + ["solver"]
    # The solver's answer counts as a round.
    assert (ending.status, search.rounds, search.halt) == ("optimal", 7, None)


def test_a_halt_leaves_the_turn_to_the_dearest_method():
    gap = Gap()
    _, ending = run(gap, Rounds(gap, turns=1), Solver(gap, math.inf), Solver(gap, 1e30))
    assert (gap.turns, ending.status) == (["rounds", "solver"], "optimal")


@pytest.mark.parametrize(
    ("decisive", "turns", "halt"), [(True, 2, "INACCURATE"), (False, 4, "STALLED")]
)
def test_only_a_decisive_halt_ends_the_search_early(decisive, turns, halt):
    gap = Gap()
    search, ending = run(gap, Rounds(gap, turns=3), Solver(gap, 1, Halt.INACCURATE, decisive))
    assert (len(gap.turns), search.halt, ending.message) == (turns, Halt[halt], Halt[halt].value)


def test_the_contributors_example_joins_a_search_in_one_line(monkeypatch):
    guide = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", guide, re.S)[1], names := {})
    monkeypatch.setattr(methods, "PrimalDual", names["FrankWolfe"])
    cost = torch.tensor([3.0, 1.0, 2.0])
    result = oco.RobustProblem(torch.ones(3), oco.Simplex(), lambda x: cost @ x).minimize()
    assert (result.status, result.method) == ("optimal", "Frank-Wolfe")
    assert result.lower <= 1 <= result.upper


def test_a_long_simplex_is_not_taken_for_a_kink():
    """The first step goes to a face, from where the logarithm's curve looks like one."""
    size = 200_000
    gains, noise = (low + torch.rand(size, dtype=torch.float64) for low in (0.5, 0.1))

    def capacity(jammer, power):
        return torch.log(1 + gains * size * power / (noise + size * jammer / 2)).mean()

    even = torch.ones(size)
    result = oco.solve_saddle(
        capacity, even, even, oco.Simplex(), oco.Simplex(), 1e-3, max_rounds=40
    )
    assert result.status == "optimal"
