"""Deciding while the data are still being estimated."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import ArrayLike, count, number
from torch_oco._pickles import Versioned
from torch_oco._released import joint_fields
from torch_oco.joint._estimator import Estimator
from torch_oco.joint._pair import Pair
from torch_oco.joint._runs import TERMS, Constrained, Run, Solving, Spending, Together
from torch_oco.loop import CheckpointPath, RunOptions, run
from torch_oco.monitor import (
    Dashboard,
    LogTarget,
    interval_charts,
    lines,
    player_settings,
    regret_chart,
)
from torch_oco.players import header, read_header
from torch_oco.proofs import (
    Ending,
    History,
    JointBounds,
    JointResult,
    Lemma2,
    Tolerance,
    closure_ending,
)
from torch_oco.search import play


class JointEstimation(Versioned):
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
        constraints: Closures, convex in x, each of whose values must be at most 0.
        equalities: Closures, affine in x, each of whose values must be 0.
        constraint_lipschitz: As `lipschitz`, for each value of a constraint that reads u:
            one number for all, or one for each closure.

    With `lipschitz` and a bound on the error, the interval is for the true problem. Otherwise it is
    for the latest estimate. The result's `holds_for` says which.

    >>> import torch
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
        constraints: Sequence[Callable[[], Tensor]] = (),
        equalities: Sequence[Callable[[], Tensor]] = (),
        constraint_lipschitz: float | Sequence[float | None] | None = None,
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
        self.x_player, self.u_player = x_player, u_player
        every = None if restart_every is None else count(restart_every, "restart_every")
        drifting = drifting or every is not None
        constants = {"lipschitz": lipschitz, "gradient_lipschitz": gradient_lipschitz}
        lemma = Lemma2(
            *(None if c is None else number(c, name, zero=True) for name, c in constants.items())
        )
        tensors = [estimate] if isinstance(estimate, Tensor) else estimate
        modulus = strong_convexity if certify else None
        self._pair = Pair(
            objective,
            x_player,
            Estimator(estimation_loss, u_player, tensors, modulus, error_bound, not drifting),
            lemma,
            drifting=drifting,
            restart_every=every,
            certify=certify,
            constraints=(_listed(constraints), _listed(equalities), constraint_lipschitz),
        )
        charts = {**interval_charts("joint"), **regret_chart("x_player")}
        charts["Lemma 2: regret and penalties"] = lines(*(f"joint/{term}" for term in TERMS))
        self._dashboard = Dashboard(log_dir, "joint", charts, self._settings)

    def _stored(self) -> dict[str, Any]:
        pair, estimator = self._pair, self._pair.estimator
        with pair.closure.modes():
            state = pair.state_dict()
        for player in state["players"]:
            del player["optimizer"], player["parameters"]
        arguments = {
            "objective": self.objective,
            "estimation_loss": estimator.closure and estimator.closure.function,
            "estimate": estimator.tensors,
            **pair.lemma._asdict(),
            "strong_convexity": estimator.modulus,
            "error_bound": estimator.error_bound,
            "drifting": pair.drifting,
            "restart_every": pair.restart_every,
            **(pair.constraints.arguments if pair.constraints else {}),
        }
        own = (arguments, [closure.unprovable for closure in pair.closures], state)
        return super()._stored() | {"_pair": own, "_dashboard": self._dashboard.destination}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        fields = fields if version else joint_fields(fields)
        (arguments, unprovable, state), log = fields.pop("_pair"), fields.pop("_dashboard")
        players = {name: fields[name] for name in ("x_player", "u_player")}
        JointEstimation.__init__(self, **arguments, **players)
        vars(self).update(fields)
        self._dashboard.destination = log
        for closure, reason in zip(self._pair.closures, unprovable, strict=False):
            closure.unprovable = reason or closure.unprovable
        if state:
            saved = zip(self._pair.drivers, state["players"], strict=True)
            whole = [driver.state_dict() | own for driver, own in saved]
            with self._pair.closure.modes():
                self._pair.load_state_dict(state | {"players": whole})

    @property
    def objective(self) -> Callable[[], Tensor]:
        """The closure that computes f."""
        return self._pair.closure.function

    @objective.setter
    def objective(self, objective: Callable[[], Tensor]) -> None:
        self._pair.closure.function = objective

    @property
    def rounds(self) -> int:
        """The number of rounds played. Inside the closures, the index of this round, from 0."""
        return self._pair.rounds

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
        with self._pair.closure.modes():
            value = self._pair.play(estimate, error, weight)
            if self._dashboard.due(self.rounds):
                self._dashboard.write(self.rounds, Run(self._pair).snapshot)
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
        tolerance = Tolerance.optional(tol, atol)
        options = RunOptions(rounds, time_limit, None, progress, checkpoint)
        pair, feed = self._pair, None if estimates is None else iter(estimates)
        search = (
            Constrained(pair, tolerance, options, feed)
            if pair.constraints
            else Together(pair, tolerance, feed)
        )
        with self._pair.closure.modes():
            ending = play(
                f"{header(self)['class']}.run",
                search,
                options,
                self._dashboard,
                state=self.state_dict,
                resume=self._resume,
                aims=tolerance is not None,
            )
            return self._result(search, ending, tuple(options.history))

    def solve(
        self,
        tol: float = 1e-6,
        *,
        atol: float | None = None,
        max_rounds: int | None = 100_000,
        time_limit: float | None = None,
        progress: bool = False,
    ) -> JointResult:
        """Play rounds until the estimate has settled, and then solve for the decision.

        That solve is `solve_saddle`'s, which gains digits far faster than a player. Its decision is
        the result's `x`, in float64; its parameters stay where the player left them. If the
        estimation loss has kinks such as a lasso's, a solver takes over moving the estimate.
        The arguments are as in `solve_saddle`.
        """
        if obstacle := self._pair.closure.obstacle():
            raise ValueError(f"solve() stops by its proof, but {obstacle}; or use run()")
        options = RunOptions(max_rounds, time_limit, None, progress)
        with self._pair.closure.modes():
            kind = partial(Constrained, solving=True) if self._pair.constraints else Solving
            search = kind(self._pair, Tolerance(tol, atol), options)
            ending = run(search, options, self._dashboard)
            return self._result(search, ending, tuple(options.history))

    def spend(
        self, gradients: int, *, time_limit: float | None = None, progress: bool = False
    ) -> JointResult:
        """Make the best decision that about this many calls of the two closures allow.

        The budget is divided by itself: the estimator steps alone for as long as its error costs
        more than the decision's will, and the decision gets the rest. A round is then one step of
        one side. The mean decision begins anew.
        """
        if self.u_player is None or self._pair.drifting:
            raise ValueError(
                "spend() divides gradients between the objective and an estimation_loss that does "
                "not drift; use run() for an outside or a drifting estimate"
            )
        if self._pair.constraints:
            raise ValueError("spend() cannot budget for constraints; use run() or solve()")
        options = RunOptions(None, time_limit, None, progress)
        with self._pair.closure.modes():
            search = Spending(self._pair, count(gradients, "gradients"))
            ending = run(search, options, self._dashboard)
            return self._result(search, ending, tuple(options.history))

    def result(self) -> JointResult:
        """The mean decision, the latest estimate and the interval after the rounds so far."""
        with self._pair.closure.modes():
            pair = self._pair
            search = Constrained(pair, None, RunOptions()) if pair.constraints else Run(pair)
            return self._result(search, search.conclude() or Ending.limit())

    def restart(self) -> None:
        """Forget the steps and averages so far, and go on from the present points."""
        with self._pair.closure.modes():
            self._pair.restart()

    def close(self) -> None:
        """Log the latest round and close the log. `run` does this itself."""
        if self.rounds:
            with self._pair.closure.modes():
                self._dashboard.write(self.rounds, Run(self._pair).snapshot, last=True)
        self._dashboard.close()

    def state_dict(self) -> dict[str, Any]:
        """Both players, their parameters, the estimate and the run's sums, as plain data."""
        with self._pair.closure.modes():
            return {"torch_oco": header(self), **self._pair.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A checkpoint that does not fit changes nothing.

        If the closures' data have been edited since, no bound rests on the saved sums.
        """
        read_header(state_dict, self)
        with self._pair.closure.modes():
            self._pair.load_state_dict(state_dict)
        self._dashboard.resume(self.rounds)

    def _resume(self, state: dict[str, Any]) -> bool:
        self._pair.load_state_dict(state)
        whole = self._pair.keep_if_unedited()
        self._dashboard.resume(self.rounds)
        return whole

    def _result(self, search: Run, ending: Ending, history: History = ()) -> JointResult:
        pair, bounds = self._pair, search.bounds
        x = search.decision or pair.mean()
        pair.probe()
        pair.look_again(bounds, x, brief=isinstance(search, Spending))
        ending = closure_ending(pair.closure, ending)
        if pair.closure.obstacle() and bounds.holds_for:
            bounds, history = JointBounds(bounds.value), ()
        elif bounds.holds_for == "estimate":
            ending = ending.noting(search.note)
        x, y = (
            parts[0] if len(parts) == 1 else tuple(parts) for parts in (x, pair.estimator.copies())
        )
        fields = {"convexity": pair.convexity, **vars(bounds), **ending._asdict(), **search.fields}
        del fields["lower_at_estimate"]
        return JointResult(
            x=x, y=y, rounds=self.rounds, method=search.method, history=history, **fields
        )

    def _settings(self) -> dict[str, object]:
        settings: dict[str, object] = {
            **self._pair.lemma._asdict(),
            "strong_convexity": self._pair.estimator.modulus,
            "restart_every": self._pair.restart_every,
        }
        for driver in self._pair.drivers:
            settings |= player_settings(driver.name, driver.optimizer)
        return settings


def _listed(functions: Any) -> list[Callable[[], Tensor]]:
    return [functions] if callable(functions) or isinstance(functions, Tensor) else list(functions)
