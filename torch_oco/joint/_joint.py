"""Deciding while the data are still being estimated."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import ArrayLike, count, finite_tensor, number
from torch_oco.functions import differentiate, require_curvature
from torch_oco.joint._certificate import Certificate, Certifier, Sums
from torch_oco.joint._estimator import Estimator, joined
from torch_oco.joint._result import JointResult
from torch_oco.joint._run import Run
from torch_oco.loop import CheckpointPath, RunOptions, run_rounds
from torch_oco.monitor import (
    Dashboard,
    LogTarget,
    Snapshot,
    add_player,
    interval_charts,
    interval_scalars,
    lines,
    player_settings,
    regret_chart,
)
from torch_oco.players import Driver, header, read_header
from torch_oco.proofs import Ending, Status, Tolerance

_TERMS = ("regret", "gradient_penalty", "value_penalty")
# A result may spend one round in this many, up to the most, on a lower bound that works at a kink.
_REFINEMENT_SHARE = 10
_MOST_REFINEMENT = 200
_FOR_ESTIMATE = (
    "the interval is for the latest estimate; for the true problem give lipschitz, and "
    "strong_convexity or a bound on the estimate's error"
)


class JointEstimation:
    """Minimise f(x, u*) while u*, the minimiser of an estimation loss g, is still being computed.

    Each round, `x_player` takes a step on the objective at the present estimate, and then
    `u_player` takes one on the estimation loss. Distances in u are Euclidean, over all its tensors.

    Args:
        objective: Computes f from both players' parameters, without calling `backward`.
        estimation_loss: Computes g from `u_player`'s parameters; None for an outside estimate.
        x_player: The decision's optimizer. Only torch_oco's players give a certificate.
        u_player: Any torch optimizer; None for an outside estimate.
        log_dir: A folder or a `SummaryWriter` for the curves.
        estimate: For an outside estimate, the tensor (or list) that `objective` reads it from.
        lipschitz: G, with |f(x, u) - f(x, u')| ≤ G·‖u - u'‖ for every x in the set.
        gradient_lipschitz: L, the same for f's gradient in x, in the dual norm of x's map.
        strong_convexity: g's modulus, from which the estimate's error is bounded.
        error_bound: Or your own: `error_bound(t)` ≥ ‖u_t - u*‖ for round t's estimate, from 1.
        drifting: g changes over time. The interval is then about the present g alone.
        restart_every: Forget the run this often, to follow a drift. It implies `drifting`.
        certify: False when either side uses minibatches, or f is not convex in x.

    With `lipschitz` and a bound on the error, the interval is for the true problem. Otherwise it is
    for the latest estimate. The result's `holds_for` says which.

    >>> from torch_oco import Box, WeightedMirrorDescent
    >>> x, u = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    >>> joint = JointEstimation(
    ...     lambda: (x - u).abs().sum() + 1,
    ...     lambda: (u - 0.5).square().sum(),
    ...     WeightedMirrorDescent([x], mirror_map=Box(-1, 1)),
    ...     torch.optim.SGD([u], lr=0.25),
    ...     lipschitz=1.0,
    ...     strong_convexity=2.0,
    ... )
    >>> result = joint.run(rounds=300)
    >>> result.holds_for, result.lower <= 1 <= result.upper < 1.01
    ('truth', True)

    Ho-Nguyen and Kılınç-Karzan, Lemma 2 and Theorem 10.
    """

    def __init__(
        self,
        objective: Callable[[], Tensor],
        estimation_loss: Callable[[], Tensor] | None,
        x_player: Optimizer,
        u_player: Optimizer | None = None,
        log_dir: "LogTarget | None" = None,
        *,
        estimate: Tensor | Sequence[Tensor] = (),
        lipschitz: float | None = None,
        gradient_lipschitz: float | None = None,
        strong_convexity: float | None = None,
        error_bound: Callable[[int], float] | None = None,
        drifting: bool = False,
        restart_every: int | None = None,
        certify: bool = True,
    ) -> None:
        given = {
            "objective": objective,
            "estimation_loss": estimation_loss,
            "error_bound": error_bound,
        }
        for name, function in given.items():
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(f"{name} must be a function, not {function!r}")
        if (estimation_loss is None) != (u_player is None):
            raise ValueError(
                "give both estimation_loss and u_player, or neither for an outside estimate"
            )
        if u_player is None and strong_convexity is not None:
            raise ValueError("strong_convexity needs estimation_loss; give error_bound instead")
        self.objective, self.x_player, self.u_player = objective, x_player, u_player
        self._every = None if restart_every is None else count(restart_every, "restart_every")
        drifting = drifting or self._every is not None
        self._driver = Driver("x_player", x_player, ascends=False)
        tensors = [estimate] if isinstance(estimate, Tensor) else estimate
        modulus = strong_convexity if certify else None
        self._estimator = Estimator(estimation_loss, u_player, tensors, modulus, not drifting)
        if {id(p) for p in self._driver.parameters} & {id(u) for u in self._estimator.tensors}:
            raise ValueError("the decision and the estimate share a parameter; give each its own")
        constants = [
            None if value is None else number(value, name, zero=True)
            for name, value in (
                ("lipschitz", lipschitz),
                ("gradient_lipschitz", gradient_lipschitz),
            )
        ]
        self._certifier = Certifier(objective, self._driver, constants[0], constants[1], drifting)
        self._error_bound, self._certify = error_bound, certify
        self._rounds = self._restarted_at = 0
        self._fed = self._outside_estimate()
        self._sums, self._latest = Sums(), {"value": math.nan, "error": math.inf}
        charts = {**interval_charts("joint"), **regret_chart("x_player")}
        charts["Lemma 2: regret and penalties"] = lines(*(f"joint/{term}" for term in _TERMS))
        self._dashboard = Dashboard(log_dir, "joint", charts, self._settings)

    @property
    def rounds(self) -> int:
        """The number of rounds played. Inside the closures, the index of this round, from 0."""
        return self._rounds

    def step(
        self,
        estimate: ArrayLike | None = None,
        *,
        error: float | None = None,
        weight: float | None = None,
    ) -> Tensor:
        """Play one round, and return the objective at the point played.

        Args:
            estimate: This round's outside estimate, to be copied into the `estimate` tensors.
            error: A bound on the error of this round's estimate.
            weight: Replaces this round's scheduled weight.
        """
        value = self._play(estimate, error, weight)
        if self._dashboard.due(self.rounds):
            self._dashboard.write(self.rounds, self._snapshot)
        return value

    def run(
        self,
        rounds: int = 1000,
        tol: float | None = None,
        *,
        atol: float | None = None,
        estimates: Iterable[ArrayLike] | None = None,
        time_limit: float | None = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
    ) -> JointResult:
        """Play `rounds` more rounds, or fewer once gap ≤ atol + tol·max(|lower|, |upper|).

        `estimates` feeds one outside estimate a round, and the run ends with it. Where the interval
        is only for the estimate, `tol` also waits for the value to stop changing. `checkpoint` is
        as in `SaddlePointGame.run`.
        """
        stream = None if estimates is None else iter(estimates)
        search = Run(self, Tolerance.optional(tol, atol), stream)
        options = RunOptions(rounds, time_limit, None, progress, checkpoint)
        ending = run_rounds(self, search, options, self._dashboard)
        return self._result(search.certificate, ending)

    def result(self) -> JointResult:
        """The mean decision, the latest estimate and the interval after the rounds so far."""
        return self._result(self._certificate(refine=True), Ending(Status.LIMIT))

    def restart(self) -> None:
        """Forget the steps and averages so far, and go on from the present points."""
        for driver in self._drivers():
            driver.forget()
        self._sums, self._restarted_at, self._estimator.last = Sums(), self.rounds, {}

    def close(self) -> None:
        """Log the latest round and close the log. `run` does this itself."""
        if self.rounds:
            self._dashboard.write(self.rounds, self._snapshot, last=True)
        self._dashboard.close()

    def state_dict(self) -> dict[str, Any]:
        """Both players, their parameters, the estimate and the run's sums, as plain data."""
        return {
            "torch_oco": header(self),
            "rounds": [self._rounds, self._restarted_at],
            "sums": dataclasses.asdict(self._sums),
            "latest": self._latest | {"error": self._fed_error()},
            "observed": dict(self._estimator.last),
            "estimate": [tensor.detach().clone() for tensor in self._estimator.tensors],
            "players": [driver.state_dict() for driver in self._drivers()],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A checkpoint that does not fit changes nothing."""
        read_header(state_dict, self)
        if len(state_dict["players"]) != len(self._drivers()):
            raise ValueError(
                "only one of the checkpoint and this run has a u_player; build it as saved"
            )
        estimate = self._fitted(state_dict["estimate"])
        pairs = list(zip(self._drivers(), state_dict["players"], strict=True))
        for driver, saved in pairs:
            driver.require_fit(saved)
        for driver, saved in pairs:
            driver.load_state_dict(saved)
        self._set_estimate(estimate)
        self._rounds, self._restarted_at = state_dict["rounds"]
        self._sums, self._latest = Sums(**state_dict["sums"]), dict(state_dict["latest"])
        self._estimator.last = dict(state_dict["observed"])
        self._fed = self._outside_estimate()
        self._dashboard.resume(self.rounds)

    def _play(
        self, estimate: ArrayLike | None, error: float | None, weight: float | None
    ) -> Tensor:
        driver, kept = self._driver, None
        bound = min(self._declared_error(self.rounds + 1), _error(error))
        if estimate is not None:
            if self.u_player is not None or not self._estimator.tensors:
                raise ValueError(
                    "to feed estimates in, build with estimate=<tensor> and no u_player"
                )
            fed = self._fitted(estimate if len(self._estimator.tensors) > 1 else [estimate])
            kept = [tensor.detach().clone() for tensor in self._estimator.tensors]
            self._set_estimate(fed)
        if self._every and self.rounds - self._restarted_at >= self._every:
            self.restart()
        try:
            weight = driver.begin(self.rounds - self._restarted_at, weight) or weight or 1.0
            if driver.looks_ahead:
                self._differentiate()
                driver.look_ahead()
            value = self._differentiate(
                self.rounds & (self.rounds + 1) == 0 and not self._obstacle()
            )
            driver.finish()
            # Our player's move is stored last, so that a failure on the other side undoes it.
            if driver.player is None:
                driver.commit(self._differentiate)
            bound = min(bound, self._estimator.step())
            if driver.player is not None:
                driver.commit(self._differentiate)
        except BaseException:
            driver.undo()
            if kept:
                self._set_estimate(kept)
            raise
        sums, loss = self._sums, float(value)
        self._sums = Sums(
            sums.weight + weight,
            sums.value + weight * loss,
            sums.size + weight * abs(loss),
            sums.error + weight * bound,
        )
        self._rounds, self._latest = self._rounds + 1, {"value": loss, "error": bound}
        self._fed = self._outside_estimate()
        return value

    def _differentiate(self, probe: bool = False) -> Tensor:
        value = differentiate(
            self.objective, "objective", self._driver.parameters, keep_graph=probe
        )
        if probe:
            require_curvature(
                value, self._driver.sets(), ("objective", "x_player"), False, self.rounds
            )
        return value.detach()

    def _outside_estimate(self) -> Tensor | None:
        tensors = self._estimator.tensors
        return joined(tensors) if tensors and self.u_player is None else None

    def _fed_error(self) -> float:
        """The latest round's bound, plus how far an outside estimate has been moved since."""
        now = self._outside_estimate()
        moved = 0.0 if now is None or self._fed is None else float((now - self._fed).norm())
        return self._latest["error"] + moved

    def _declared_error(self, t: int) -> float:
        return math.inf if self._error_bound is None else _error(self._error_bound(t))

    def _fitted(self, values: Sequence[ArrayLike]) -> list[Tensor]:
        tensors = [finite_tensor(value, "the estimate") for value in values]
        given, wanted = ([tuple(t.shape) for t in ts] for ts in (tensors, self._estimator.tensors))
        if given != wanted:
            raise ValueError(f"the estimate has shapes {given}; give {wanted}")
        return tensors

    @torch.no_grad()
    def _set_estimate(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self._estimator.tensors, values, strict=True):
            tensor.copy_(value)

    def _drivers(self) -> list[Driver]:
        return [self._driver, *filter(None, [self._estimator.driver])]

    def _obstacle(self) -> str | None:
        return (
            self._driver.obstacle()
            if self._certify
            else "no interval was asked for (certify=False)"
        )

    def _certificate(self, refine: bool, tol: float = 1e-9) -> Certificate:
        if self._obstacle():
            return Certificate(self._latest["value"])
        self._driver.require_in_step(self.rounds - self._restarted_at)
        error = self._fed_error()
        if self.u_player is not None:
            error = min(self._estimator.error(), self._declared_error(self.rounds + 1))
        refinement = min(self.rounds // _REFINEMENT_SHARE, _MOST_REFINEMENT) if refine else 0
        return self._certifier.certify(self._sums, error, refinement, tol)

    def _result(self, certificate: Certificate, ending: Ending) -> JointResult:
        status, message = ending
        if obstacle := self._obstacle():
            status, message = Status.UNCERTIFIED, obstacle
        elif certificate.holds_for == "estimate":
            message = "; ".join(filter(None, [message, _FOR_ESTIMATE]))
        estimate = tuple(tensor.detach().clone() for tensor in self._estimator.tensors)
        return JointResult(
            x=self._driver.strategy(),
            y=estimate[0] if len(estimate) == 1 else estimate,
            rounds=self.rounds,
            status=status,
            message=message,
            **vars(certificate),
        )

    def _snapshot(self, certificate: Certificate | None = None) -> Snapshot:
        found = certificate or self._certificate(refine=False)
        snapshot = Snapshot(interval_scalars("joint", found.value, found.lower, found.upper))
        snapshot.scalars |= {
            f"joint/{key}": getattr(found, key) for key in (*_TERMS, "estimate_error")
        }
        for driver in self._drivers():
            add_player(snapshot, driver.name, driver.optimizer)
        return snapshot

    def _settings(self) -> dict[str, object]:
        settings: dict[str, object] = {
            "lipschitz": self._certifier.lipschitz,
            "gradient_lipschitz": self._certifier.gradient_lipschitz,
            "strong_convexity": self._estimator.modulus,
            "restart_every": self._every,
        }
        for driver in self._drivers():
            settings |= player_settings(driver.name, driver.optimizer)
        return settings


def _error(bound: float | None) -> float:
    return math.inf if bound in (None, math.inf) else number(bound, "the error bound", zero=True)
