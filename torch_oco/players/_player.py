"""What the online players share: their settings, their rounds and their regret."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_oco._arrays import Array, wrapped
from torch_oco._checks import ArrayLike
from torch_oco.maps import EuclideanMap, MirrorMap
from torch_oco.players import _groups
from torch_oco.players._batch import Batch, Group, Round, members
from torch_oco.players._betting import CoinBetting
from torch_oco.players._checkpoint import BatchedOptimizer
from torch_oco.players._guards import refuse_scaled_closure, uncompiled
from torch_oco.players._layout import Member, on_wide_device
from torch_oco.players._regret import State
from torch_oco.players._rules import Clock, RegretBound, StepRule, StronglyConvex, Weights, power_of
from torch_oco.players._shards import is_sharded, local, reduce

# At a restart, this much weight returns to every choice, so that an old loser can come back.
_FRESH_SHARE = 0.01
# Keeps the user's keys apart from ours in a parameter's dictionary.
_PREFIX = "own_"


class Player(BatchedOptimizer):
    """The base of the online players: an optimizer that accounts for its regret.

    A subclass that defines `update` is a new player, with `regret`, `average`, checkpoints, curves
    and a place in games. `state_dict()` holds plain data, and loads into a player with the same
    shapes, sets and step rules.

    Args:
        params: Tensors, or groups of them. A group may set its own `lr`, `mirror_map`, `step_size`,
            `maximize` and `weight_decay`. A start outside its set is moved into it at once.
        lr: Alone, a constant step. With a step rule, a factor on the rule's step.
        mirror_map: The set and its geometry. By default the whole space.
        step_size: The step rule. With neither this nor `lr`, `CoinBetting()` on the whole space and
            `Adaptive()` in any other set.
        weights: "uniform", "linear", or a power of t. By default linear under `StronglyConvex`,
            and uniform otherwise.
        maximize: Treat the function as a reward instead of a loss.
        track: Keep the running sums behind `regret` and `average`.
        weight_decay: Adds `weight_decay`·‖x‖²/2 to every round's loss, as in `torch.optim.SGD`.

    >>> from torch_oco import Box
    >>> class SignDescent(Player):
    ...     def update(self, point, gradient, state, group):
    ...         return point - group["lr"] * gradient.sign()
    >>> x = torch.zeros(2)
    >>> player = SignDescent([x], lr=0.75, mirror_map=Box(-1, 1))
    >>> for _ in range(2):
    ...     x.grad = torch.tensor([1.0, -3.0])
    ...     player.step()
    >>> x, round(player.regret(), 6)
    (tensor([-1.,  1.]), 2.5)
    """

    #: Whether a round takes a gradient before it plays.
    _lookahead: ClassVar[bool] = False
    #: The update that it plays.
    _update: ClassVar[type[Batch]]
    #: Its update under `CoinBetting`, if it has one. That is then its default on free parameters.
    _betting: ClassVar[type[Batch] | None] = None
    #: Settings beyond the common ones, which a group may also hold.
    _options: dict[str, Any] = {}  # noqa: RUF012
    #: The groups that bet because the user chose no rule.
    _defaulted: tuple[int, ...] = ()
    #: The ignored options of which the user has been told.
    _warned: frozenset[str] = frozenset()
    #: Inside `averaged()`, the values that the parameters will get back.
    _live: dict[Tensor, Tensor] | None = None
    #: Whether its state may have been saved inside `averaged()`, and it has not stepped since.
    _just_loaded = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        mirror_map: MirrorMap | None = None,
        step_size: StepRule | CoinBetting | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        self._chosen_power = power_of(weights)
        self._staged: Round | None = None
        # The gradients that the latest step left behind, which are stale and not the user's.
        self._left: list[tuple[int, int]] = []
        # Starts are written only once every group has been accepted.
        self._starts: list[tuple[Tensor, Tensor]] | None = []
        defaults = {"lr": lr, "mirror_map": mirror_map, "step_size": step_size}
        defaults |= {"maximize": maximize, "weight_decay": weight_decay, **self._options}
        super().__init__(params, defaults, Clock(self._chosen_power or 0.0), bool(track))
        _groups.assign(self._starts)
        self._starts = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Their regret counts from the next round."""
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        open_rule = group["step_size"] is None
        try:
            self._complete(group)
            *_, (_, added) = members(self.param_groups)
            starts = _groups.starts(added, group)
            if not self._is_stateless():
                _groups.warn_of_aliases(self.param_groups)
        except BaseException:
            self.param_groups.pop()
            raise
        if self._starts is None:
            _groups.assign(starts)
        else:
            self._starts += starts
        if open_rule and isinstance(group["step_size"], CoinBetting):
            self._defaulted += (len(self.param_groups) - 1,)
        curved = isinstance(group["step_size"], StronglyConvex)
        if curved and self._chosen_power is None and not self.rounds:
            self._chosen_power = 1.0
            self._clock = Clock(1.0)

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None, *, weight: float | None = None) -> Any:
        """Charge the current point with its gradient, and move. Returns the closure's loss.

        `weight` replaces this round's scheduled weight. A gradient that is not finite raises
        `ValueError` before anything changes.
        """
        if self._commit_staged():
            return None
        loss = self._call(closure)
        self._play(weight)
        return loss

    def update(self, point: Tensor, gradient: Tensor, state: State, group: Group) -> Tensor:
        """For a subclass to define: one parameter's next point, which is then projected to its set.

        `gradient` is to be descended, `maximize` and `weight_decay` being already in it. `state` is
        that parameter's own dictionary of tensors and numbers, to change at will. If any
        parameter's update raises, nothing is changed. One with no gradient is passed over.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no update() of its own to call; subclass Player itself, "
            "and return the next point"
        )

    def initial_state(self, point: Tensor, group: Group) -> State:
        """The `state` that `update` first gets for a parameter that starts at `point`."""
        return {}

    @property
    def rounds(self) -> int:
        """The number of rounds played."""
        return self._clock.rounds

    def regret(self, comparator: ArrayLike | Sequence[ArrayLike] | None = None) -> float:
        """A proven upper bound on the weighted regret so far, the weights summing to 1.

        It holds for any convex losses of which the gradients seen are subgradients, whatever the
        steps were. On an unbounded set it is `inf`, unless the rule is `StronglyConvex` or a
        `comparator` is given: a point to compare with, or a list with one for each parameter.
        """
        self._require_sums("regret")
        rivals = _groups.per_parameter(self.param_groups, comparator, "comparator")
        bound = 0.0
        for batch in self._played_batches():
            own = None if rivals is None else [rivals[p] for p in batch.layout.parameters]
            bound += float(batch.sums.regrets(own).sum())
        return math.inf if math.isnan(bound) else bound / (self._clock.total or 1.0)

    def guarantee(self) -> float | None:
        """What the step rule's theorem promises for `regret()` after the rounds so far.

        Gradients that break a declared `bound` or `lipschitz` widen it, and so does rounding: it is
        never under `regret()`. It is None where no theorem applies: before the first round, under a
        constant step or an `lr` other than 1, on an unbounded set, or after the parameters were
        moved from outside.
        """
        return guarantee_of([self])

    def average(self) -> list[Tensor]:
        """The weighted mean of the points played, one tensor for each parameter."""
        self._require_sums("average")
        return self._per_batch(lambda batch: batch.sums.average())

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold `average()` in the parameters for the length of a `with` block.

        A checkpoint may be saved inside it. `load_state_dict` then gives parameters that hold the
        average their live values back, so load the model's weights first.
        """
        parameters, outer = self._parameters(), self._live
        means, kept = self.average(), [(p, p.detach().clone()) for p in parameters]
        self._live = outer or dict(kept)
        try:
            _groups.assign(list(zip(parameters, means, strict=True)))
            yield
        finally:
            _groups.assign(kept)
            self._live = outer

    def played(self) -> list[Tensor]:
        """The point charged with the latest round's loss, one tensor for each parameter."""
        if self.rounds and self._is_stateless():
            self._require_sums("played")
        return self._per_batch(lambda batch: batch.layout.as_parameters(batch.state["played"]))

    def state_dict(self) -> dict[str, Any]:
        self._follow_live()
        return super().state_dict()

    def _stored(self) -> dict[str, Any]:
        self._follow_live()
        kept = {key: getattr(self, key) for key in ("_chosen_power", "_starts", "_defaulted")}
        averaging = self._live is not None or self._just_loaded
        return super()._stored() | kept | {"_averaging": averaging}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        self._just_loaded = fields.pop("_averaging", False)
        super()._restore(fields | {"_staged": None, "_left": []}, version)
        for settings in (self.defaults, *self.param_groups):
            settings.setdefault("weight_decay", 0.0)

    # What each kind of player settles for itself.

    def _complete(self, group: Group) -> None:
        """Check a new group's settings, and fill in those left open."""
        bets, rules = self._betting is not None, type(self).update is Player.update
        _groups.complete(group, self, bets=bets, rules=rules)

    def _batch_class(self, group: Group) -> type[Batch]:
        return self._own_batch_class(group) if type(self).update is Player.update else _UsersUpdate

    def _own_batch_class(self, group: Group) -> type[Batch]:
        bets = isinstance(group["step_size"], CoinBetting)
        return self._betting if bets and self._betting else self._update

    def _batch(self, kind: type[Batch], listed: Sequence[Member], group: Group) -> Batch:
        _groups.warn_of_ignored(group, self)
        if kind is _UsersUpdate:
            return _UsersUpdate(listed, group, self._track, self.update, self.initial_state)
        return kind(listed, group, self._track)

    # A round, in parts, so that a game can interleave two players.

    def _play(self, weight: float | None) -> None:
        played = self._begin(weight)
        played.finish()
        self._commit(played)

    def _begin(self, weight: float | None) -> Round:
        clock, self._just_loaded = self._tick(weight), False
        return Round(self._batches.current(self.param_groups, self, playing=True), clock)

    def _call(self, closure: Callable[[], Any] | None) -> Any:
        """The closure's loss, with its gradient left in the parameters."""
        if self._just_loaded:
            self._resume(closure is not None)
        if closure is None:
            return None
        refuse_scaled_closure()
        with torch.enable_grad():
            return closure()

    def _tick(self, weight: float | None) -> Clock:
        if self._live is not None:
            raise RuntimeError("step() was called inside averaged(); leave the block first")
        return self._clock.tick(weight)

    def _commit(self, played: Round) -> None:
        played.commit()
        self._clock = played.clock
        self._batches.note_round()

    def _commit_staged(self) -> bool:
        """Commit a round that a game has worked out. Games call `step` so that hooks fire."""
        staged, self._staged = self._staged, None
        if staged is not None:
            self._commit(staged)
        return staged is not None

    def _forget(self) -> None:
        """Begin a new run from the present point, drawn a little toward an entropic centre."""
        for parameter, _, group in self._members():
            if parameter.requires_grad and not isinstance(group["mirror_map"], EuclideanMap):
                point = on_wide_device(parameter.detach())
                center = group["mirror_map"].center(point)
                _groups.assign([(parameter, point.lerp(center, _FRESH_SHARE))])
        self._batches.replace({})
        self._clock = Clock(self._clock.power)

    # Checkpoints that are saved inside `averaged()`.

    def _follow_live(self) -> None:
        """Make sure that the state holds the live values, which the parameters may not."""
        if (live := self._live) is not None:
            for batch in self._played_batches():
                batch.follow(batch.layout.join([live[p] for p in batch.layout.parameters]))

    def _after_load(self) -> None:
        self._leave_average()
        self._just_loaded = True

    def _leave_average(self) -> bool:
        """If the parameters hold the average, give them their live values. Returns whether so."""
        if not self._track or self._live or any(p.is_meta for p in self._parameters()):
            return False
        moves = []
        for batch in self._played_batches():
            layout = batch.layout
            live, means = layout.as_parameters(batch.state["point"]), batch.sums.average()
            for parameter, value, mean in zip(layout.parameters, live, means, strict=True):
                if _are_equal(value, mean):
                    continue
                if not _are_equal(parameter, mean):
                    return False
                moves.append((parameter, value))
        _groups.assign(moves)
        return bool(moves)

    def _resume(self, fresh_gradient: bool) -> None:
        """Before the first step after a load, which the model's own load may have followed."""
        self._just_loaded = False
        if self._leave_average() and not fresh_gradient:
            raise RuntimeError(
                "this gradient was taken at the averaged weights of a checkpoint that was saved "
                "inside averaged(). The live weights are back now, so compute it again; or load "
                "the model's weights before the player's state"
            )

    # For the reports.

    def _promise(self, batch: Batch) -> RegretBound | None:
        return batch.promise(self._clock) if batch.state["step"] and batch.state["proven"] else None

    def _require_sums(self, method: str) -> None:
        if not self._track:
            raise RuntimeError(f"{method}() needs the running sums; build with track=True")


def guarantee_of(players: Sequence[Player]) -> float | None:
    """The promise for the players' summed regret. Their error terms may cancel (Theorem 5)."""
    promises = [
        promise
        for player in players
        for promise in [player._promise(batch) for batch in player._all_batches()] or [None]
    ]
    if not promises or None in promises:
        return None
    bound = sum(float(promise.bound.sum()) for promise in promises if promise)
    excess = sum(
        float(torch.as_tensor(promise.excess, device=promise.bound.device).sum())
        for promise in promises
        if promise
    )
    # Some theorems are met with equality, and regret() is rounded upward.
    promised = (bound + max(excess, 0.0)) / players[0]._clock.total * (1 + 1e-11)
    # A theorem is about exact arithmetic. What rounding has added to it, regret() has measured.
    measured = sum(p.regret() for p in players) if all(p._track for p in players) else -math.inf
    return math.inf if math.isnan(promised) else max(promised, measured)


def _are_equal(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors are equal, on every process if they are sharded."""
    differ = (local(a) != local(b)).any().float()
    return not (reduce(differ, a) if is_sharded(a) else differ)


class _UsersUpdate(Batch):
    """`Player.update` on one parameter. It works on a copy, so a failure changes nothing."""

    def __init__(
        self,
        members: Sequence[Member],
        group: Group,
        track: bool,
        update: Callable[[Tensor, Tensor, State, Group], Tensor],
        initial_state: Callable[[Tensor, Group], State],
    ) -> None:
        super().__init__(members, group, track)
        self._update, self._initial_state = update, initial_state

    @classmethod
    def pools(cls, group: Group) -> bool:
        return False

    def load(self, stored: Sequence[State]) -> None:
        super().load(stored)
        own = {k[len(_PREFIX) :]: v for k, v in stored[0].items() if k.startswith(_PREFIX)}
        point = self._for_user(self.state["point"])
        self._own = own if stored[0] else self._initial_state(point, self.group)

    def stored(self) -> list[State]:
        return [super().stored()[0] | {_PREFIX + key: value for key, value in self._own.items()}]

    @torch.no_grad()
    def plan(self, clock: Clock) -> None:
        layout, name, rows = self.layout, self.members[0].name, self.spare["point"]
        if self.missing:
            self._next_own = self._own
            self.stay()
            return
        point, gradient = self._for_user(self.state["point"]), self._for_user(self.gradient)
        self._next_own = copy.deepcopy(self._own)
        target = self._update(point, gradient, self._next_own, self.group)
        if not isinstance(target, Tensor) or target.shape != point.shape:
            found = f"shape {tuple(target.shape)}" if isinstance(target, Tensor) else repr(target)
            raise TypeError(
                f"update() returned {found} for {name}; return the next point, a tensor of shape "
                f"{tuple(point.shape)}"
            )
        layout.shaped(rows).copy_(target)
        self.require_finite(self.ops.lengths(rows))
        wrapped(rows).nan_to_num_()
        layout.shaped(rows).copy_(layout.geometry.project(layout.shaped(rows)))
        self.move_to(rows, self.ops.lengths(rows))

    def commit(self, clock: Clock) -> None:
        self._own = self._next_own
        super().commit(clock)

    def _for_user(self, rows: Array) -> Tensor:
        """A copy of `rows`, shaped as the parameter and on its device."""
        return self.layout.shaped(rows).to(self.members[0].parameter.device, copy=True)
