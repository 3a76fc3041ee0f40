"""Methods that work on a robust problem's lifted form."""

import math
from collections.abc import Iterator

from torch_oco.proofs import Halt, falls_for_ever
from torch_oco.robust.methods._players import OptimumPlayers
from torch_oco.robust.methods._setting import Setting
from torch_oco.search import Findings, Method, solver_work

# A curved problem is restated at most this often, with its cones scaled by the last solution.
_PASSES = 3
# With little data, as on a grid, a solve costs this factor times this power of the variables.
_PER_VARIABLE, _GROWTH = 2e4, 1.25


class _Solver(Method):
    """Solves a conic program, once.

    Attributes:
        answered: Whether the solver has returned a point.
    """

    decisive = True

    def __init__(self, setting: Setting, allowed: bool) -> None:
        self._setting, self._pending, self.answered = setting, allowed, False

    def forecast(self) -> float:
        lifting, model = self._setting.lifting, self._setting.model
        if not (self._pending and lifting.possible):
            return math.inf
        sparse_work = _PER_VARIABLE * math.pow(model.decision.shape.numel(), _GROWTH)
        return max(solver_work(lifting.data, len(model.terms)), sparse_work)


class ConicSolve(_Solver):
    """Solves the robust counterpart. If that leaves a gap, the players go on from its point."""

    def __init__(self, setting: Setting, players: OptimumPlayers, allowed: bool) -> None:
        super().__init__(setting, allowed)
        self._players = players

    def forecast(self) -> float:
        work, players = super().forecast(), self._players
        # A solved point is worth a proof, but not a solve that takes far longer than it did.
        return math.inf if players.solved and work > players.patience else work

    def advance(self) -> Iterator[None]:
        setting, self._pending = self._setting, False
        bounds, judge = setting.bounds, setting.judge
        best = bounds.incumbent or bounds.latest
        x = best.point[0] if best else setting.start[0]
        for attempt in range(_PASSES):
            if attempt:
                yield
            if (found := setting.lifting.minimise(x, judge.goal)) is None:
                return
            self.answered = True
            if judge.verdict():
                return
            self.halt = self._halt(found, attempt)
            if self.halt or _refutes(found):
                return
            if found.linear or bounds.latest is None:
                break
            x = bounds.latest.point[0]
        assert found is not None
        if found.converged and (found.linear or any(term.cut for term in setting.model.terms)):
            self.halt = Halt.INACCURATE
        elif bounds.latest and (proof := judge.standing().proof):
            self._players.resume([bounds.latest.point[0], *proof.scenarios], proof.weights)

    def _halt(self, found: Findings, attempt: int) -> Halt | None:
        setting = self._setting
        if setting.bounds.incumbent and falls_for_ever(found.falling):
            return Halt.FALLS
        if not found.converged:
            return Halt.FALLS if self._players.runs_away() else None
        if _refutes(found):
            return Halt.NONE_FEASIBLE if found.lowers[0].near > 0 else None
        final = found.linear or attempt or not setting.model.bounded
        if final and setting.judge.solved_locally(found.unproved_lower):
            return Halt.UNPLACED if found.unproved_lower > -math.inf else Halt.SOLVED
        return None


def _refutes(found: Findings) -> bool:
    """Whether the solver found the program infeasible, and solved for the least violation."""
    return found.converged and bool(found.lowers) and not found.lowers[0].weights[0]


class LeastViolation(_Solver):
    """Solves for the decision that breaks the constraints least, down to a slack of `eps`."""

    def __init__(self, setting: Setting, eps: float, allowed: bool) -> None:
        super().__init__(setting, allowed)
        self._eps = eps

    def advance(self) -> Iterator[None]:
        setting, self._pending = self._setting, False
        x = (setting.bounds.safest.point if setting.bounds.safest else setting.start)[0]
        depth = self._eps + 1e-3 * float(setting.model.sizes.median())
        found = setting.lifting.least_violation(x, depth)
        if found and found.converged and found.lowers and found.lowers[0].near > self._eps:
            self.halt = Halt.NONE_FEASIBLE
        yield from ()


class LiftedBounds(Method):
    """Bounds from the lifted form at a stationary point, which may hold on unbounded sets too."""

    def __init__(self, setting: Setting, players: OptimumPlayers) -> None:
        self._setting, self._players, self._tried_at = setting, players, -1

    def forecast(self) -> float:
        due = self._players.solved and self._players.rounds > self._tried_at
        return 0.0 if due and self._setting.lifting.possible else math.inf

    def advance(self) -> Iterator[None]:
        setting, players, self._tried_at = self._setting, self._players, self._players.rounds
        best = players.game.best
        setting.lifting.prove(best.point, setting.model.mean_weights(best), players.target())
        yield from ()
