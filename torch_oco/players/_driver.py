"""One side of a game: any optimizer, driven through the parts of a round.

It is also all that other folders see of a player beyond its public methods.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torch_oco.maps import Geometry
from torch_oco.players._batch import Batch, Round, is_constant
from torch_oco.players._betting import CoinBetting
from torch_oco.players._checkpoint import read as read_checkpoint
from torch_oco.players._guards import require_finite_gradient
from torch_oco.players._layout import on_wide_device
from torch_oco.players._optimistic import OptimisticMirrorDescent
from torch_oco.players._player import Player
from torch_oco.players._rules import Adaptive, StronglyConvex


class Driver:
    """`player` is the optimizer if it is one of ours, and None if it is another library's.

    `ascends` gives the optimizer's side in a game. With None it goes the way that it was built.
    """

    #: The places of the parameters that take gradients, and whether that changed during the run.
    _variables: list[int] | None = None
    _switched = False

    def __init__(self, name: str, optimizer: Optimizer, *, ascends: bool | None = None) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"{name} must be a torch optimizer, not {type(optimizer).__name__}")
        if ascends is False and any(group.get("maximize") for group in optimizer.param_groups):
            raise ValueError(f"{name} has maximize=True; drop it, or pass the maximiser second")
        self.name, self.optimizer, self.ascends = name, optimizer, bool(ascends)
        self.player = optimizer if isinstance(optimizer, Player) else None
        self.looks_ahead = self.player is not None and self.player._lookahead
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is closure.empty
        self._round: Round | None = None
        self._opposed = False

    @property
    def parameters(self) -> list[Tensor]:
        groups = self.optimizer.param_groups
        return [p for group in groups for p in group["params"] if not is_constant(p)]

    # The parts of a round, in order.

    def begin(self, rounds: int, weight: float | None) -> float | None:
        """Start a round. Returns its weight, if this player keeps weights."""
        if self.player is None:
            return None
        self.require_in_step(rounds)
        self._round = self.player._begin(weight)
        if self.looks_ahead:
            self._round.prepare()
        return self._round.clock.weight

    def orient(self) -> None:
        """Turn the payoff's gradient so that an optimizer built to descend will ascend."""
        for group in self.optimizer.param_groups:
            if self.ascends and not group.get("maximize"):
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.grad = -parameter.grad

    def look_ahead(self) -> None:
        if self._round and self.looks_ahead:
            self._round.look_ahead()

    def finish(self) -> None:
        if self._round:
            self._round.finish()
            for batch in self._round.batches:
                batch.keep_gradient()
            return
        for index, parameter in enumerate(self.parameters):
            require_finite_gradient(parameter, f"{self.name}'s parameter {index}")

    def commit(self, evaluate: Callable[[], Tensor]) -> None:
        """Step. An optimizer such as L-BFGS gets `evaluate` for its own line search."""
        if self.player is not None:
            self.player._staged, self._round = self._round, None
            variables = [place for place, p in enumerate(self.parameters) if p.requires_grad]
            self._switched |= self._variables not in (None, variables)
            self._variables = variables
        step: Callable[..., object] = self.optimizer.step
        if self._opposed and isinstance(self.optimizer, LBFGS):
            _forget_last_move(self.optimizer)
        if self.needs_closure:
            step(lambda: -evaluate() if self.ascends else evaluate())
        else:
            step()

    def undo(self) -> None:
        if self.player is not None:
            begun = self._round or self.player._staged
            self._round = self.player._staged = None
            if begun:
                begun.undo()

    # What the side contributes to a certificate.

    def obstacle(self) -> str | None:
        """Why this side's regret has no finite bound, if that is so."""
        if self.player is None:
            kind = type(self.optimizer).__name__
            return (
                f"{self.name} is {kind}, which keeps no regret; a proof needs torch_oco's players"
            )
        if not self.player._track:
            return f"{self.name} was built with track=False, so it keeps no regret"
        if self._switched:
            return (
                f"a parameter of {self.name} was frozen, thawed or added during the run, so its "
                "regret leaves out some rounds; for a proof start again with new players"
            )
        for parameter, name, group in self.player._members():
            if group["weight_decay"]:
                return (
                    f"{self.name} has weight_decay, so its regret is not about this function; for "
                    "a proof write the penalty into the function itself"
                )
            unbounded = not _is_bounded(parameter, Geometry(group["mirror_map"]))
            if unbounded and not isinstance(group["step_size"], StronglyConvex):
                return (
                    f"{self.name}'s {name} lives in {group['mirror_map']!r}, which is unbounded; "
                    "for a proof give it a Ball or a Box, or declare StronglyConvex(alpha)"
                )
        return None

    def regret(self, rounds: int) -> float:
        assert self.player is not None
        self.require_in_step(rounds)
        return self.player.regret()

    def scale(self) -> float:
        """The size of the terms <gradient, point> that this side has met."""
        batches = self.player._played_batches() if self.player and self.tracked else ()
        return sum((batch.sums.mean_magnitude() for batch in batches), 0.0)

    def sets(self) -> list[tuple[Tensor, Geometry]]:
        """Each parameter with its set. Another library's optimizer has none."""
        members = self.player._members() if self.player else ()
        return [(parameter, Geometry(group["mirror_map"])) for parameter, _, group in members]

    def moduli(self) -> list[float]:
        """For each of `sets()`, the strong convexity that its step rule declares."""
        members = self.player._members() if self.player else ()
        rules = [group["step_size"] for _, _, group in members]
        return [rule.alpha if isinstance(rule, StronglyConvex) else 0.0 for rule in rules]

    def regrets(self, parameter: Tensor) -> Tensor:
        """The regret of each copy of one parameter's set."""
        assert self.player is not None
        batch, place = self._place_of(parameter)
        return batch.layout.share_of(batch.sums.regrets(), place) / self.player._clock.total

    def guarantees(self, parameter: Tensor) -> Tensor | None:
        """The step rule's promise for each of `regrets(parameter)`, and never less than those."""
        assert self.player is not None
        batch, place = self._place_of(parameter)
        if (promise := self.player._promise(batch)) is None:
            return None
        bound = promise.bound + (promise.excess + torch.zeros_like(promise.bound)).clamp(min=0)
        if batch.ledger:
            bound = bound.maximum(batch.ledger.regrets())
        return batch.layout.share_of(bound, place) / self.player._clock.total

    def _place_of(self, parameter: Tensor) -> tuple[Batch, int]:
        assert self.player is not None
        return next(
            (batch, place)
            for batch in self.player._all_batches()
            for place, member in enumerate(batch.members)
            if member.parameter is parameter
        )

    def forget(self) -> None:
        """Begin a new run from the present point."""
        if self.player is not None:
            self.player._forget()
        self._variables, self._switched = None, False

    # What the curves show.

    @property
    def tracked(self) -> bool:
        return self.player is not None and self.player._track

    def resumed(self) -> bool:
        """Whether a checkpoint has put the player at a round that it had not played itself."""
        return self.player is not None and self.player._resumed

    def step_sizes(self) -> list[float]:
        """Each group's latest step, averaged over its parameters and copies."""
        if self.player is None:
            return [float(group.get("lr") or "nan") for group in self.optimizer.param_groups]
        batches, sizes = self.player._played_batches(), []
        for group in self.optimizer.param_groups:
            steps = [b.step_sizes(self.player._clock) for b in batches if b.group is group]
            mean = float(torch.cat([s.cpu().double() for s in steps]).mean()) if steps else 1.0
            sizes.append(float(group["lr"]) * mean)
        return sizes

    def weighting(self) -> str | None:
        if self.player is None:
            return None
        clock = self.player._clock
        return f"t^{clock.power:g}" if clock.scheduled else "given each round"

    def strategy(self) -> Tensor | tuple[Tensor, ...]:
        """The mean point played, or the latest where no mean is kept. Several make a tuple."""
        if self.player is not None and self.player._track:
            points = self.player.average()
        else:
            points = [parameter.detach().clone() for parameter in self.parameters]
        return points[0] if len(points) == 1 else tuple(points)

    def require_in_step(self, rounds: int) -> None:
        if self.player is not None and self.player.rounds != rounds:
            raise RuntimeError(
                f"{self.name} has played {self.player.rounds} rounds and the run {rounds}; start "
                "with new players, do not step them yourself, and resume them together with "
                "load_state_dict"
            )

    # Checkpoints.

    def state_dict(self) -> dict[str, Any]:
        return {
            "class": type(self.optimizer).__name__,
            "parameters": [parameter.detach().clone() for parameter in self.parameters],
            "optimizer": copy.deepcopy(self.optimizer.state_dict()),
            "variables": self._variables,
            "switched": self._switched,
        }

    def precision(self) -> float:
        return max(torch.finfo(parameter.dtype).eps for parameter in self.parameters)

    def require_fit(self, saved: dict[str, Any]) -> None:
        def outline(kind: str, parameters: Sequence[Tensor]) -> str:
            return f"{kind} on shapes {[tuple(parameter.shape) for parameter in parameters]}"

        theirs = outline(saved["class"], saved["parameters"])
        ours = outline(type(self.optimizer).__name__, self.parameters)
        if theirs != ours:
            raise ValueError(
                f"the checkpoint's {self.name} is {theirs}, but this one is {ours}; build the "
                "players as they were when saved"
            )
        if self.player is not None:
            read_checkpoint(saved["optimizer"], self.player)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        with torch.no_grad():
            for parameter, value in zip(self.parameters, saved["parameters"], strict=True):
                parameter.copy_(value)
        self.optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        self._variables, self._switched = saved.get("variables"), saved.get("switched", False)


def agree_on_weights(drivers: Sequence[Driver]) -> None:
    """Make two sides ready to play each other.

    Regrets add up only under common weights, so a player that chose none takes the other's.
    """
    players = [driver.player for driver in drivers if driver.player is not None]
    chosen = {player._chosen_power for player in players} - {None}
    if len(chosen) > 1:
        powers = " and ".join(f"t^{player._chosen_power:g}" for player in players)
        raise ValueError(
            f"the players weight their rounds by {powers}, so their regrets do not add up to a "
            "gap; give both the same weights="
        )
    for player in players:
        if chosen and not player.rounds:
            player._clock = dataclasses.replace(player._clock, power=max(p or 0.0 for p in chosen))
    for driver in drivers:
        driver._opposed = True
        _choose_rules(driver, [other for other in drivers if other is not driver])


def _choose_rules(driver: Driver, rivals: Sequence[Driver]) -> None:
    """Give `Adaptive()` to free parameters that chose no rule, where betting would not settle.

    Bets grow without end against a rival who can always answer with more, and they forgo the
    convergence that optimism brings to a game.
    """
    player = driver.player
    if player is None or player.rounds or not player._defaulted:
        return
    bounded = all(
        rival.player is not None and all(_is_bounded(*each) for each in rival.sets())
        for rival in rivals
    )
    if not bounded or isinstance(player, OptimisticMirrorDescent):
        for index in player._defaulted:
            if isinstance(player.param_groups[index]["step_size"], CoinBetting):
                player.param_groups[index]["step_size"] = Adaptive()


def _is_bounded(parameter: Tensor, geometry: Geometry) -> bool:
    return bool(geometry.radius(on_wide_device(parameter)).isfinite().all())


def _forget_last_move(optimizer: LBFGS) -> None:
    """The rival has moved since, so the change in the gradient says nothing of the curvature."""
    (group,) = optimizer.param_groups
    state = optimizer.state.get(group["params"][0], {})
    if group["max_iter"] > 1 and "d" in state:
        state["d"] = torch.zeros_like(state["d"])
