"""The decision and the estimate together: their rounds, and what those prove."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import ArrayLike
from torch_oco.functions.closures import Closure, holding, joined, probe
from torch_oco.joint._constraints import Constants, Constraints, Functions
from torch_oco.joint._estimator import Estimator, checked_error
from torch_oco.loop import RunOptions
from torch_oco.players import Driver
from torch_oco.proofs import (
    Account,
    Convexity,
    JointBounds,
    JointSums,
    Lemma2,
    Tolerance,
    look_again,
    tangent_bounds,
)
from torch_oco.search import Reply, best_reply

# A result may spend one round in this many, up to the most, on a lower bound that works at a kink.
_REFINEMENT_SHARE = 10
_MOST_REFINEMENT = 200


class Pair:
    """Plays rounds of the decision, of the estimate, or of both.

    Attributes:
        rounds: The number of rounds of all kinds.
        value: The objective at the latest point played.
    """

    def __init__(
        self,
        objective: Callable[[], Tensor],
        x_player: Optimizer,
        estimator: Estimator,
        lemma: Lemma2,
        *,
        drifting: bool,
        restart_every: int | None,
        certify: bool,
        constraints: tuple[Functions, Functions, Constants],
    ) -> None:
        self.driver, self.estimator = Driver("x_player", x_player, ascends=False), estimator
        if {id(p) for p in self.driver.parameters} & {id(u) for u in estimator.tensors}:
            raise ValueError("the decision and the estimate share a parameter; give each its own")
        self.closure = Closure(
            objective,
            "objective",
            [self.driver],
            estimator.tensors,
            certify=certify,
            regrets=not any(constraints[:2]),
        )
        self.constraints = None
        if any(constraints[:2]):
            self.constraints = Constraints(self.closure, estimator.tensors, *constraints)
        elif constraints[2] is not None:
            raise ValueError(
                "constraint_lipschitz needs constraints; for the objective use lipschitz"
            )
        self.lemma, self.drifting, self.restart_every = lemma, drifting, restart_every
        self.account, self.sums = Account(self.driver), JointSums()
        self.rounds, self.value = 0, math.nan
        # The round of the last restart, and the decision's rounds since its own.
        self._restarted_at = self._decisions = 0

    @property
    def drivers(self) -> list[Driver]:
        return [self.driver, *filter(None, [self.estimator.driver])]

    @property
    def closures(self) -> list[Closure]:
        return [self.closure, *filter(None, [self.estimator.closure])]

    @property
    def calls(self) -> int:
        """How often the two closures have been called."""
        return sum(closure.calls for closure in self.closures)

    def play(
        self,
        estimate: ArrayLike | None,
        error: float | None,
        weight: float | None,
        quick: bool = False,
    ) -> Tensor:
        """A round of both sides. `quick` is as in `Estimator.step`."""
        estimator, kept, error = self.estimator, None, checked_error(error)
        if estimate is not None:
            if estimator.driver or not estimator.tensors:
                raise ValueError(
                    "to feed estimates in, build with estimate=<tensor> and no u_player"
                )
            fed = estimator.fitted(estimate if len(estimator.tensors) > 1 else [estimate])
            kept = estimator.copies()
            estimator.assign(fed)
        if self.restart_every and self.rounds - self._restarted_at >= self.restart_every:
            self.restart()
        try:
            with self.closure.round():
                return self._decide(weight, lambda: estimator.step(error, quick))
        except BaseException:
            if kept:
                estimator.assign(kept)
            raise

    def decide(self) -> Tensor:
        """A round of the decision alone."""
        with self.closure.round():
            return self._decide(None, self.estimator.known_error)

    def estimate(self) -> None:
        """A round of the estimate alone."""
        self.estimator.step()
        self.rounds += 1

    def restart(self) -> None:
        self.restart_decision()
        self.estimator.restart()
        self._restarted_at = self.rounds

    def restart_decision(self) -> None:
        self.account.restart()
        self.closure.log.restart()
        if self.constraints:
            self.constraints.restart()
        self.sums, self._decisions, self.estimator.changed = JointSums(), 0, False

    def mean(self) -> list[Tensor]:
        """The mean decision. A frozen parameter is data, and is taken as it is now."""
        pairs = zip(self.driver.parameters, self.account.mean(self.sums.weight), strict=True)
        return [mean if z.requires_grad else z.detach().clone() for z, mean in pairs]

    def regret(self) -> float:
        if self.closure.obstacle() or not self._decisions:
            return math.inf
        return self.account.regret(self._decisions, self.sums.weight)

    def bounds(self) -> JointBounds:
        """What is proved for the mean decision, for a few calls of the closures."""
        if self.closure.obstacle():
            return JointBounds(self.value)
        if self.constraints:
            return self.lemma.at_estimate(self.value, self.estimator.error())
        self.closure.review()
        self.driver.require_in_step(self._decisions)
        error, here = self.estimator.error(), tangent_bounds(self.closure, self.rounds)
        with holding(self.driver.parameters, self.mean()):
            now = tangent_bounds(self.closure, self.rounds, exact=True)
        closure = self.closure
        return self.lemma.bounds(
            now._replace(lower=max(now.lower, here.lower)),
            error,
            self.account,
            self.sums,
            closure.accuracy(),
            drifting=self.drifting,
            trusted=closure.log.trusted and not (closure.log.changed or self.estimator.changed),
        )

    def refine_error(self) -> None:
        """Tighten the estimate's error where g has kinks, for a share of the rounds played."""
        steps = min(self.rounds // _REFINEMENT_SHARE, _MOST_REFINEMENT)
        if steps and not self.closure.obstacle() and (solver := self.estimator.solver()):
            solver(steps)

    def refined(self, bounds: JointBounds, tol: float) -> JointBounds:
        """`bounds`, with a best reply's lower bound where a tangent's is useless, as at a kink."""
        rounds = min(self.rounds // _REFINEMENT_SHARE, _MOST_REFINEMENT)
        # That shows as a gap far above the regret.
        loose = bounds.value - bounds.lower - bounds.penalty
        if not (rounds and loose > 2 * max(bounds.regret, tol * abs(bounds.value))):
            return bounds
        options, tolerance = RunOptions(rounds), Tolerance(tol, None)
        reply = best_reply(self.closure, 0, [self.mean()], options, tolerance, polish=False)
        return bounds.with_lower(reply.lower)

    def best_reply(self, options: RunOptions, tolerance: Tolerance) -> Reply:
        """The best decision for the present estimate. It moves nothing."""
        return best_reply(self.closure, 0, [self.mean()], options, tolerance)

    def probe(self) -> None:
        """Test the convexity of the objective and of the estimation loss, unless that is proved."""
        if not (self.closure.obstacle() or self.constraints):
            probe(self.closure, [self.mean()])
        self.estimator.probe()

    def look_again(self, bounds: JointBounds, decision: Sequence[Tensor], brief: bool) -> None:
        """The second look, at the present estimate. A doubt becomes the closure's obstacle."""
        if self.closure.obstacle():
            return
        least = max(bounds.lower_at_estimate, bounds.lower - bounds.penalty)
        if not self.constraints:  # Their solves have had a second look of their own.
            look_again(self.closure, [decision], [least], brief)
        if bounds.holds_for == "truth" and (doubt := self.estimator.look_again(brief)):
            self.closure.unprovable = doubt

    @property
    def convexity(self) -> Convexity | None:
        """The weaker of the two closures', where bounds rest on both."""
        own = self.closure.convexity
        return "probed" if own and self.estimator.convexity == "probed" else own

    def effect_since(self, earlier: Sequence[Tensor]) -> tuple[float, float]:
        """How far the estimate is from an `earlier` one, and how much the objective differs."""
        tensors = self.estimator.tensors
        if not tensors:
            return 0.0, 0.0
        with holding(tensors, earlier):
            then = self.closure.value()
        return float((joined(tensors) - joined(earlier)).norm()), abs(self.closure.value() - then)

    def state_dict(self) -> dict[str, Any]:
        return {
            "rounds": [self.rounds, self._restarted_at],
            "decisions": self._decisions,
            "sums": dataclasses.asdict(self.sums),
            "latest": {"value": self.value, "error": self.estimator.latest_error()},
            "objective": self.closure.log.state_dict(),
            "nudges": self.account.state_dict(),
            "players": [driver.state_dict() for driver in self.drivers],
            **self.estimator.state_dict(),
            **({"constraints": self.constraints.state_dict()} if self.constraints else {}),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if len(state["players"]) != len(self.drivers):
            raise ValueError(
                "only one of the checkpoint and this run has a u_player; build it as saved"
            )
        own, theirs = self.constraints, state.get("constraints")
        if bool(own) != bool(theirs) or (own and theirs and not own.fits(theirs)):
            raise ValueError(
                "the checkpoint has other constraints than this run; build it as saved"
            )
        self.estimator.fitted(state["estimate"])
        pairs = list(zip(self.drivers, state["players"], strict=True))
        for driver, saved in pairs:
            driver.require_fit(saved)
        self.closure.log.load_state_dict(state.get("objective"))
        for driver, saved in pairs:
            driver.load_state_dict(saved)
        self.estimator.load_state_dict(state)
        if own and theirs:
            own.load_state_dict(theirs)
        self.account.load_state_dict(state.get("nudges", {}))
        self.rounds, self._restarted_at = state["rounds"]
        self._decisions = state.get("decisions", self.rounds - self._restarted_at)
        self.sums, self.value = JointSums(**state["sums"]), state["latest"]["value"]

    def keep_if_unedited(self) -> bool:
        """After a load: begin again at round 0 if a fixed closure's data differ from the saved."""
        if not any(
            not (c.obstacle() or c.log.changed) and c.log.edited(c.value) for c in self.closures
        ):
            return True
        self.rounds = self.estimator.steps = 0
        self.restart()
        return False

    def _decide(self, weight: float | None, error: Callable[[], float]) -> Tensor:
        """Play the decision. `error` bounds this round's estimate's, and may then move it."""
        driver, constraints = self.driver, self.constraints
        closure = constraints.lagrangian if constraints else self.closure
        try:
            weight = driver.begin(self._decisions, weight) or weight or 1.0
            if driver.looks_ahead:
                closure.differentiate(self.rounds)
                driver.look_ahead()
            tangent = closure.differentiate(self.rounds, final=True)
            driver.finish()
            # Our player's move is stored last, so that a failure on the other side undoes it.
            if driver.player is None:
                driver.commit(lambda: closure.differentiate(self.rounds).value)
            bound = error()
            if driver.player is not None:
                driver.commit(lambda: tangent.value)
        except BaseException:
            driver.undo()
            raise
        for moved in tangent.displacements:
            self.account.add(weight, moved)
        if constraints:
            constraints.ascend()
            tangent = tangent._replace(value=constraints.value, number=float(constraints.value))
        self.value = tangent.number
        self.sums = self.sums.after(weight, self.value, closure.accuracy().terms, bound)
        self.rounds, self._decisions = self.rounds + 1, self._decisions + 1
        return tangent.value
