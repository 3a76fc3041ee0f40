"""Parameters that take a round together. Each update rule is a subclass."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco._checks import require_finite
from torch_oco.maps import Geometry, MirrorMap
from torch_oco.players import _shards
from torch_oco.players._rules import RegretBound, StronglyConvex
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import _ledger
from torch_oco.players.rounds._layout import Layout, Member
from torch_oco.players.rounds._ledger import Ledger, State
from torch_oco.players.rounds._sets import is_spelled_out, rows_of

Group = dict[str, Any]


class Unsound(Exception):
    """A parameter was moved from outside, or a number is not finite. The round finds out which."""


class _Spare(dict[str, Array]):
    def __init__(self, make: Callable[[], Array]) -> None:
        self._make = make

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self._make())


class Batch:
    """The state of some parameters of one group, as the arrays of a `Layout`.

    A round is `read`, `plan`, then `commit`. Only `commit` changes the state, and it cannot fail.
    `plan` puts new arrays into `spare`, and names in `changes` whatever is to replace an entry.

    Attributes:
        state: The arrays and numbers, by the keys under which checkpoints hold them. "point" is
            what the parameters were last given, and "played" what was last charged.
        missing: The places of the members that have no gradient, and so sit the round out.
        doubts: Off the CPU, the numbers that must be finite for the planned round to stand.
    """

    #: The state's arrays with a value for each entry, those with one for each copy, its numbers.
    ENTRIES: ClassVar[tuple[str, ...]] = ()
    PER_COPY: ClassVar[tuple[str, ...]] = ()
    NUMBERS: ClassVar[tuple[str, ...]] = ()
    #: Whether the update treats each entry alone, so that all entries can lie in one row.
    ENTRYWISE: ClassVar[bool] = False

    def __init__(self, members: Sequence[Member], group: Group, track: bool) -> None:
        self.members, self.group, self.track = members, group, track
        self.rule = group["step_size"]
        dtype = members[0].parameter.dtype
        precise = torch.float64 if track or dtype == torch.float64 else torch.float32
        working = self.working_dtype(group["mirror_map"], dtype, precise)
        self.layout = Layout(members, group["mirror_map"], working, precise, self.ENTRYWISE)
        self.ops, self.rows = self.layout.ops, rows_of(self.layout)
        self.spare: dict[str, Array] = _Spare(self.layout.empty)
        self.state: State = {}
        self.changes: State = {}
        self.missing: list[int] = []
        self.doubts: list[Tensor] = []
        self.ledger: Ledger | None = None
        #: Whether the round in the making has put a point of its own into the parameters.
        self.displaced = False
        #: The user's guess at each member's next gradient.
        self.hints: Sequence[Tensor] | None = None
        #: Whether checks are made at once, and not left in `doubts`. Processes must agree on them.
        self.decides = self.ops.on_host and not self.layout.sharded

    # What a subclass supplies.

    @classmethod
    def pools(cls, group: Group) -> bool:
        """Whether the group's parameters can be stacked: the set is one for every row."""
        geometry = group["mirror_map"]
        ours = type(geometry).__module__.partition(".")[0] == "torch_oco"
        alike = not any(value.ndim for value in Geometry(geometry).settings().values())
        return ours and alike and (geometry.dim == -1 or is_spelled_out(geometry))

    def working_dtype(
        self, geometry: MirrorMap, dtype: torch.dtype, precise: torch.dtype
    ) -> torch.dtype:
        """The arrays' dtype. 16 bits would swallow small steps."""
        return torch.promote_types(dtype, torch.float32)

    def complete(self, peers: Sequence["Batch"]) -> None:
        """Add to `state` whatever it lacks. `peers` are all the player's batches."""

    def plan(self, clock: Clock) -> None:
        """Work out the round from `gradient`, whose rows have the Euclidean `length`."""
        raise NotImplementedError

    def restart_from(self, place: int, point: Tensor) -> None:
        """Proceed from `point` of the set, since that member was moved from outside."""

    def promise(self, clock: Clock) -> RegretBound | None:
        """What the update's theorem gives, in the shape of `layout.shaped_per_copy`."""
        return None

    def step_sizes(self, clock: Clock) -> Tensor:
        """The latest step of each copy or entry, before `lr`."""
        return torch.ones(1, device="cpu")

    # A round.

    def read(self) -> None:
        """Take in the group's settings and the gradient."""
        group, layout = self.group, self.layout
        self.lr = float(group["lr"])
        if not 0 <= self.lr < math.inf:
            name = self.members[0].name
            raise ValueError(f"lr is {self.lr} for {name}; it must be finite and at least 0")
        if not self.displaced:
            self.require_unmoved()
        gradient, self.missing = layout.read_gradients(self.spare)
        if group["maximize"]:
            gradient = self.ops.xp.negative(gradient, out=self.spare["gradient"])
        if decay := group["weight_decay"]:
            gradient = self._decayed(gradient, float(decay))
        self.gradient, self.length = gradient, self.ops.lengths(gradient)
        self.require_finite(self.length)

    def hinted(self) -> Array:
        """`hints` as a new array, turned and decayed as a gradient is."""
        guess = self.layout.join(self.hints or ())
        if self.group["maximize"]:
            guess *= -1
        if decay := self.group["weight_decay"]:
            guess += float(decay) * self.state["point"]
        return guess

    def require_unmoved(self) -> None:
        moved = self.ops.differ(self.layout.read(self.spare), self.state["point"])
        if not self.decides:
            self.doubts.append(1 / (~torch.as_tensor(moved, device=self.layout.device)).float())
        elif moved:
            raise Unsound

    def require_finite(self, per_copy: Array) -> None:
        total = per_copy.sum() if per_copy.ndim else per_copy
        if not self.decides:
            self.doubts.append((wrapped(total) * 0).float())
        elif not math.isfinite(total):
            raise Unsound

    def arrive(self, point: Array, length: Array) -> None:
        """Plan to move to `point`, a spare array whose rows are at most `length` long."""
        if self.layout.rounds_off:
            self.layout.round_off(point)
            length = self.ops.lengths(point)
        self.require_finite(length)
        self.changes["point"], self._next_length = point, length

    def hold_missing(self) -> None:
        """Plan no change for the members with no gradient. A gradient of 0 might move them."""
        entries, per_copy, _ = self.keys()
        for name, new in self.changes.items():
            if name in per_copy:
                self.changes[name] = self.layout.choose(self.missing, self.state[name], new)
            elif name in entries and name != "played":
                self.layout.copy_members(self.missing, self.state[name], new)

    def commit(self, clock: Clock) -> None:
        state, spare, changes = self.state, self.spare, self.changes
        if "played" not in changes:
            # The old point becomes the one played, whose array the next plan may overwrite.
            spare["point"], state["played"] = state["played"], state["point"]
            state["point"] = changes.pop("point")
        for name, value in changes.items():
            if spare.get(name) is value:
                spare[name] = state[name]
            state[name] = value
        self.conclude(clock, self._next_length)

    def conclude(self, clock: Clock, length: Array) -> None:
        """Charge the point played, and give the parameters the next, whose rows have `length`."""
        state = self.state
        if self.ledger:
            self.ledger.record(clock.weight, state["played"], self.gradient, self.length)
            self.ledger.cover(length)
        state["step"] += 1
        if self.lr != 1:
            state["proven"] = False
        self.layout.write(state["point"])
        self.gradient, self.displaced = None, False
        self.changes.clear()

    def keep_gradient(self) -> None:
        """Copy a gradient that was read in place, since others may write to it before `commit`."""
        if self.gradient is not self.spare["gradient"]:
            self.spare["gradient"][...] = self.gradient
            self.gradient = self.spare["gradient"]

    def displace(self, point: Array) -> None:
        """Put `point` into the parameters until `commit` or `undo`."""
        if not (self.displaced or self.decides):
            # Whether they were moved from outside may still be in doubt.
            self.spare["found"][...] = self.layout.read(self.spare)
        self.layout.write(point)
        self.displaced = True

    def undo(self) -> None:
        if self.displaced:
            self.layout.write(self.state["point"] if self.decides else self.spare["found"])
        self.displaced = False
        self.changes.clear()

    def follow(self) -> None:
        """Take up the parameters that someone else has moved."""
        layout, state = self.layout, self.state
        pairs = zip(
            layout.split(layout.read(self.spare)), layout.split(state["point"]), strict=True
        )
        for place, (found, known) in enumerate(pairs):
            if not torch.equal(found, known):
                self.restart_from(place, self.entered(place, found))
                state["proven"] = False
            known.copy_(found)
        if self.ledger:
            self.ledger.cover(self.point_length(state["point"]))

    def point_length(self, point: Array) -> Array:
        length = self.ops.lengths(point)
        if self.layout.sharded and self.ENTRYWISE:
            return _shards.reduce(length.square(), self.members[0].parameter).sqrt()
        return length

    def entered(self, place: int, point: Tensor) -> Tensor:
        """Where in its set that member proceeds from `point`."""
        parameter, name = self.members[place]
        require_finite(point, name)
        if self.ENTRYWISE:
            return point
        start: Tensor = self.layout.own.enter(on_wide_device(point.to(parameter.dtype)), name)
        return start

    def _decayed(self, gradient: Array, decay: float) -> Array:
        """As torch.optim.SGD has it: to the bit, and not for a parameter with no gradient."""
        out, point = self.spare["gradient"], self.layout.read(self.spare)
        torch.add(wrapped(gradient), wrapped(point), alpha=decay, out=wrapped(out))
        for place in self.missing:
            self.layout.views(out)[place].zero_()
        return out

    # Reports, for `layout.geometry`.

    def regrets(self, rivals: Sequence[Tensor] | None = None) -> Tensor:
        """Each copy's unnormalised regret, against the whole set or a rival for each member."""
        assert self.ledger is not None
        layout, sums = self.layout, self.ledger.tensors()
        alpha = self.rule.alpha if "sum_dual" in sums else 0.0
        if rivals is None:
            if self.ENTRYWISE:
                return torch.full_like(sums["sum_inner"], math.inf)
            return _ledger.regret_bound(sums, layout.geometry, alpha)
        if layout.sharded and self.ENTRYWISE:
            sums["sum_gradient"] = _one_row(layout.stored(self.state["sum_gradient"]))
            return _ledger.regret_against(sums, layout.geometry, alpha, _one_row(rivals))
        rival = layout.shaped(layout.join(rivals, torch.float64))
        return _ledger.regret_against(sums, layout.geometry, alpha, rival)

    def share_of(self, per_copy: Tensor, place: int) -> Tensor:
        """One member's part of a report."""
        return self.layout.split_per_copy(self.layout.per_copy(per_copy))[place]

    def average(self) -> list[Tensor]:
        return self.layout.as_parameters(self.state["sum_point"] / self.state["total_weight"])

    def magnitude(self) -> float:
        """The mean size of the terms <gradient, point>."""
        assert self.ledger is not None
        sums = self.ledger.tensors()
        radius = self.layout.geometry.radius(sums["sum_point"])
        radius = torch.where(radius.isinf(), sums["reach"], radius)
        return float(_ledger.magnitude(sums, radius).sum() / sums["total_weight"])

    # The state as a dictionary for each parameter.

    @classmethod
    def keys(cls) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        return (
            ("point", "played", *cls.ENTRIES, *_ledger.ENTRIES),
            (*cls.PER_COPY, *_ledger.PER_COPY),
            ("step", "proven", "total_weight", *cls.NUMBERS),
        )

    def load(self, stored: Sequence[State]) -> None:
        """Begin from the members' dictionaries, or afresh if they are empty."""
        layout, state = self.layout, self.state
        entries, per_copy, numbers = self.keys()
        for name in stored[0]:
            values = [own.get(name) for own in stored]
            dtype = torch.float64 if name in _ledger.ENTRIES + _ledger.PER_COPY else None
            if name in entries:
                state[name] = layout.join(values, dtype)  # type: ignore[arg-type]
            elif name in per_copy:
                state[name] = layout.join_per_copy(values, dtype)  # type: ignore[arg-type]
            elif name in numbers:
                state[name] = all(values) if name == "proven" else values[0]
        if not state:
            state["point"] = layout.join(layout.parameters)
            state["played"] = layout.join(layout.parameters)
            state |= {"step": 0, "proven": True}
            for member, point in zip(self.members, layout.split(state["point"]), strict=True):
                require_finite(point, member.name)
        if self.track:
            self.ledger = Ledger(layout, state, isinstance(self.rule, StronglyConvex))
            if "version" not in stored[0]:
                self.ledger.cover(self.point_length(state["point"]))

    def stored(self) -> list[State]:
        """A dictionary for each member. Its tensors are views of the arrays."""
        layout, (entries, per_copy, _) = self.layout, self.keys()
        columns = {}
        for name, value in self.state.items():
            if name in entries:
                columns[name] = layout.stored(value)
            elif name in per_copy:
                columns[name] = layout.split_per_copy(value)
            else:
                columns[name] = [value] * len(self.members)
        return [dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True)]


def on_wide_device(tensor: Tensor) -> Tensor:
    """`tensor` where float64 exists, for a map's work at the start. Apple's GPUs have none."""
    return tensor.cpu() if tensor.is_mps else tensor


def _one_row(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([_shards.whole(tensor).reshape(1, -1) for tensor in tensors], -1)
