"""The estimation side: its steps, and what they show of the estimate's error."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import ArrayLike, finite_tensor, number
from torch_oco._modes import plain_modes
from torch_oco.functions.closures import (
    Closure,
    SideLoss,
    Tangent,
    joined,
    probe,
    probe_changing,
    probe_reading,
    split_kinks,
)
from torch_oco.players import Driver
from torch_oco.proofs import Convexity, ErrorProof, Observation, look_again
from torch_oco.search import Splitting


class Estimator:
    """An optimizer on the estimation loss g, or tensors that someone else fills in.

    Attributes:
        steps: How many estimates have been used. The next is number `steps` + 1.
        closure: g, or None for an outside estimate.
        changed: Whether g has been seen to change, or may have, since this was last reset.
    """

    def __init__(
        self,
        loss: Callable[[], Tensor] | None,
        optimizer: Optimizer | None,
        tensors: Sequence[Tensor],
        modulus: float | None,
        error_bound: Callable[[int], float] | None,
        fixed: bool,
    ) -> None:
        self.modulus = None if modulus is None else number(modulus, "strong_convexity")
        self.driver = None if optimizer is None else Driver("u_player", optimizer, ascends=False)
        self.tensors = self.driver.parameters if self.driver else list(tensors)
        self.closure: Closure | None = None
        self._proof: ErrorProof | None = None
        if loss and self.driver:
            self.closure = Closure(
                loss, "estimation_loss", [self.driver], certify=bool(modulus), regrets=False
            )
            if self.modulus and not self.closure.unprovable:
                self._proof = ErrorProof(self.driver, self.modulus, fixed)
        self.error_bound = error_bound
        self.steps = 0
        # A bound on the error that the estimate had when it was `_bounded`.
        self._bound, self._bounded = math.inf, self._outside()
        self.changed = False
        # What the latest `error()` implies about the minimum of g.
        self._least_loss = -math.inf
        self._frozen = self._present_frozen()

    @property
    def convexity(self) -> Convexity | None:
        return self.closure.convexity if self.closure else None

    def step(self, error: float | None = None, quick: bool = False) -> float:
        """Move the estimate. Returns a bound on the error that it had before the move.

        A `quick` bound ignores the estimate's set, which saves a projection.
        """
        bound = min(self._declared(), checked_error(error))
        if self.driver and self.closure:
            bound = min(bound, self._descend(self.driver, self.closure, quick))
        self.steps += 1
        self._bound, self._bounded = bound, self._outside()
        return bound

    def error(self) -> float:
        """A bound on the present estimate's error, for one more gradient of g."""
        if self.closure is None:
            return self._outside_error()
        if self._proof is None:
            return self._declared()
        self._review_frozen()
        self.closure.review()
        seen = self._observe(tangent := self.closure.tangent(self.steps))
        # By convexity, min g ≥ g(p) - ‖gradient‖·‖p - u*‖ at the tangent's point p.
        slope, accuracy = float(seen.gradient.norm()), self.closure.accuracy()
        size = abs(tangent.number) + slope * float(seen.point.norm())
        self._least_loss = tangent.number - slope * seen.error - accuracy.margin(size)
        if (solved := self._proof.solved) is None or self.closure.log.changed:
            return min(self._declared(), seen.error)
        self._least_loss = max(self._least_loss, solved.least_loss)
        return min(self._declared(), seen.error, self._proof.solved_error())

    def solver(self) -> Callable[[int], None] | None:
        """If g has kinks that can be split off: a function that takes so many steps of a solver.

        The solver's best point bounds the error of any other. The estimate does not move.
        """
        self._review_frozen()
        closure, proof = self.closure, self._proof
        if not (closure and proof and self.modulus and closure.log.seen):
            return None
        with plain_modes(self.tensors):
            loss = SideLoss(closure, 0, [self.tensors])
            if (split := split_kinks(closure, loss)) is None:
                return None
            splitting = Splitting(split, loss.block, self.modulus)

        def advance(steps: int) -> None:
            with plain_modes(self.tensors):
                for _ in range(steps):
                    splitting.step()
                found = split.linearised(splitting.point, splitting.choices)
                proof.weigh(found, loss.block.geometry, loss.whole(splitting.point))

        return advance

    def move_to_solved(self) -> None:
        if self._proof and self._proof.solved:
            self.assign(self._proof.solved.tensors)

    def known_error(self) -> float:
        """`error` from the latest step alone."""
        if self.closure is None:
            return self._outside_error()
        return min(self._declared(), self._proof.carried() if self._proof else math.inf)

    def probe(self) -> None:
        """Test g's convexity and gradients, if a bound rests on them and they are not proved."""
        if not (self._proof and (loss := self.closure) and loss.log.unproved):
            return
        if loss.log.changed:
            probe_changing(loss, [self.tensors])
        else:
            probe(loss, [self.tensors])
        _require_no_obstacle(loss)

    def look_again(self, brief: bool) -> str | None:
        """The second look at the latest `error()`. Returns why it is withdrawn, if it is."""
        if not (self._proof and self.closure):
            return None
        look_again(self.closure, [self.tensors], [self._least_loss], brief)
        return self.closure.unprovable

    def restart(self) -> None:
        if self.driver:
            self.driver.forget()
        if self.closure:
            self.closure.log.restart()
        if self._proof:
            self._proof.restart()
        self._frozen = self._present_frozen()

    def fitted(self, values: Sequence[ArrayLike]) -> list[Tensor]:
        """`values` as tensors, if they have the estimate's shapes."""
        tensors = [finite_tensor(value, "the estimate") for value in values]
        given, wanted = ([tuple(t.shape) for t in ts] for ts in (tensors, self.tensors))
        if given != wanted:
            raise ValueError(f"the estimate has shapes {given}; give {wanted}")
        return tensors

    @torch.no_grad()
    def assign(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value)

    def copies(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.tensors]

    def state_dict(self) -> dict[str, Any]:
        """Entries of the joint estimation's own state."""
        return {
            "estimate": self.copies(),
            **(self._proof.state_dict() if self._proof else {"observed": {}}),
            "estimates": self.steps,
            "doubted": self.changed,
            "estimation_loss": self.closure.log.state_dict() if self.closure else None,
        }

    def latest_error(self) -> float:
        """The latest step's bound, as a checkpoint keeps it."""
        return self._outside_error() if self.closure is None else self._bound

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.assign(self.fitted(state["estimate"]))
        self.steps = state.get("estimates", state["rounds"][0])
        self.changed, self._frozen = state.get("doubted", False), self._present_frozen()
        self._bound, self._bounded = state["latest"]["error"], self._outside()
        if self.closure:
            self.closure.log.load_state_dict(state.get("estimation_loss"))
        if self._proof:
            self._proof.load_state_dict(state)

    def _descend(self, driver: Driver, closure: Closure, quick: bool) -> float:
        """Step the optimizer. Returns the bound on the error that its first gradient proves."""
        self._review_frozen()
        proof = self._proof
        if proof and closure.log.perturbs and proof.needs_restart():
            self.restart()
        seen: list[Observation] = []

        def evaluate() -> Tensor:
            tangent = closure.differentiate(self.steps)
            if proof:
                if closure.log.changed:
                    probe_reading(closure)
                proof.allow(tangent.displacements)
                seen.extend([] if seen else [self._observe(tangent, quick)])
            return tangent.value

        step: Callable[..., object] = driver.optimizer.step
        if driver.looks_ahead or driver.needs_closure:
            step(evaluate)
        else:
            evaluate()
            driver.finish()
            step()
        if proof is None:
            return math.inf
        proof.last = seen[0]
        return seen[0].error

    def _observe(self, tangent: Tangent, quick: bool = False) -> Observation:
        closure, proof = self.closure, self._proof
        assert closure is not None
        assert proof is not None
        _require_no_obstacle(closure)
        self.changed |= closure.log.changed or not closure.log.trusted
        if not closure.log.trusted:
            proof.distrust()
            closure.log.restart()
        # Another library's optimizer has no sets.
        free = quick or self.driver is None or self.driver.player is None
        sets = [None if free else member.geometry for member in closure.members()]
        return proof.observe(sets, *tangent.in_float64(), closure.accuracy(), closure.log.changed)

    def _present_frozen(self) -> dict[int, Tensor]:
        tensors = self.tensors if self._proof else ()
        return {i: u.clone() for i, u in enumerate(tensors) if not u.requires_grad}

    def _review_frozen(self) -> None:
        """A frozen parameter is data, so to edit, freeze or thaw one is to change g."""
        then, now = self._frozen, self._present_frozen()
        same = then.keys() == now.keys() and all(torch.equal(then[i], now[i]) for i in now)
        self._frozen = now
        if self.closure and not same:
            self.closure.log.note_edit()

    def _declared(self) -> float:
        """The user's own bound on the next estimate's error."""
        bound = self.error_bound
        return math.inf if bound is None else checked_error(bound(self.steps + 1))

    def _outside(self) -> Tensor | None:
        """The estimate as one vector, if it comes from outside."""
        return joined(self.tensors) if self.tensors and self.driver is None else None

    def _outside_error(self) -> float:
        """The latest round's bound, plus how far an outside estimate has been moved since."""
        now = self._outside()
        moved = 0.0 if now is None or self._bounded is None else float((now - self._bounded).norm())
        return self._bound + moved


def _require_no_obstacle(loss: Closure) -> None:
    if cause := loss.obstacle():
        raise ValueError(f"the estimate's error has no bound, since {cause}")


def checked_error(bound: float | None) -> float:
    return math.inf if bound in (None, math.inf) else number(bound, "the error bound", zero=True)
