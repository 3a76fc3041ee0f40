"""How a round is played on many parameters at once, and refused before anything has moved.

Parameters of one group with the same dtype and row length make a `Batch`, whose state lies in the
rows of shared arrays. Each update is a subclass of it. A `Round` has three parts:

1. Every batch plans its update in spare arrays, and notes what must be finite.
2. Those notes are read back from the device at once.
3. Every batch commits, which cannot fail: it stores the result and adds to the float64 sums.

`Batches` groups the parameters, and shows their state as torch's dictionaries.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_oco._arrays import Array, wrapped
from torch_oco._checks import require_finite
from torch_oco.maps import Ball, Box, Euclidean, Geometry, MirrorMap, Orthant, Simplex
from torch_oco.players import _regret, _shards
from torch_oco.players._guards import refusal
from torch_oco.players._layout import Layout, Member, on_wide_device
from torch_oco.players._regret import Ledger, State
from torch_oco.players._rules import Clock, RegretBound, StronglyConvex

Group = dict[str, Any]

#: Of the dictionaries' keys and shapes. Those of release 0.1 have none.
VERSION = 2
# A parameter this large gains nothing from company, and alone its gradient needs no copy.
_ALONE_FROM = 1 << 17
#: The sets whose prox step is written out on rows, with no float64. Others are asked for theirs.
SPELLED_OUT = (Euclidean, Box, Orthant, Ball, Simplex)


class _CheckFailed(Exception):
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
        pending: Off the CPU, the numbers that must be finite for the planned round to stand.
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
        first, mirror_map = members[0].parameter, group["mirror_map"]
        precise = torch.float64 if track or first.dtype == torch.float64 else torch.float32
        working = self.working_dtype(mirror_map, first.dtype, precise)
        # Regret's sums need float64, and a map's own methods may.
        on_cpu = first.is_mps and (track or type(mirror_map) not in SPELLED_OUT)
        device = torch.device("cpu") if on_cpu else first.device
        self.layout = Layout(members, mirror_map, working, precise, device, self.ENTRYWISE)
        self.ops = self.layout.ops
        self.spare: dict[str, Array] = _Spare(self.layout.empty)
        self.state: State = {}
        self.changes: State = {}
        self.missing: list[int] = []
        self.pending: list[Tensor] = []
        self.ledger: Ledger | None = None
        #: Whether the round in the making has put a point of its own into the parameters.
        self.displaced = False
        #: The user's guess at each member's next gradient.
        self.hints: Sequence[Tensor] | None = None
        #: False where a check would wait for a device or for other processes: it joins `pending`.
        self.checks_at_once = self.ops.on_host and not self.layout.sharded

    # What a subclass supplies.

    @classmethod
    def pools(cls, group: Group) -> bool:
        """Whether the group's parameters can be stacked: the set is one for every row."""
        geometry = group["mirror_map"]
        ours = type(geometry).__module__.partition(".")[0] == "torch_oco"
        alike = not any(value.ndim for value in Geometry(geometry).settings().values())
        return ours and alike and (geometry.dim == -1 or type(geometry) in SPELLED_OUT)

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

    def finish(self, clock: Clock) -> None:
        """Plan the round, from the gradient at the point played."""
        if not self.displaced:
            self.changes.clear()
        self.read()
        self.plan(clock)
        if self.missing:
            self._hold_missing()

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
        """Check that the parameters hold what they were last given."""
        moved = self.ops.differ(self.layout.read(self.spare), self.state["point"])
        if not self.checks_at_once:
            self.pending.append(1 / (~torch.as_tensor(moved, device=self.layout.device)).float())
        elif moved:
            raise _CheckFailed

    def require_finite(self, per_copy: Array) -> None:
        total = per_copy.sum() if per_copy.ndim else per_copy
        if not self.checks_at_once:
            self.pending.append((wrapped(total) * 0).float())
        elif not math.isfinite(total):
            raise _CheckFailed

    def admit(self, point: Array, length: Array) -> Array:
        """Round `point` as the parameters will, and check it. Returns its rows' new `length`."""
        if self.layout.rounds_off:
            self.layout.round_off(point)
            length = self.ops.lengths(point)
        self.require_finite(length)
        return length

    def move_to(self, point: Array, length: Array) -> None:
        """Plan to move to `point`, a spare array whose rows are at most `length` long."""
        self.changes["point"], self.next_length = point, self.admit(point, length)

    def stay(self) -> None:
        """Plan to keep the very point that the parameters hold."""
        point = self.spare["point"]
        point[...] = self.state["point"]
        self.move_to(point, self.ops.lengths(point))

    def _hold_missing(self) -> None:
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
        self.conclude(clock, self.next_length)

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
        if not (self.displaced or self.checks_at_once):
            # Whether they were moved from outside is not yet known.
            self.spare["found"][...] = self.layout.read(self.spare)
        self.layout.write(point)
        self.displaced = True

    def undo(self) -> None:
        if self.displaced:
            self.layout.write(self.state["point"] if self.checks_at_once else self.spare["found"])
        self.displaced = False
        self.changes.clear()

    def follow(self, values: Array) -> None:
        """Take up the parameters that someone else has moved, if they now have these `values`."""
        layout, state = self.layout, self.state
        pairs = zip(layout.split(values), layout.split(state["point"]), strict=True)
        for place, (found, known) in enumerate(pairs):
            if not torch.equal(found, known):
                self.restart_from(place, self.entered(place, found))
                state["proven"] = False
            known.copy_(found)
        if self.ledger:
            self.ledger.cover(layout.point_length(state["point"]))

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

    @property
    def sums(self) -> Ledger:
        """The `ledger` of a player that keeps one."""
        assert self.ledger is not None
        return self.ledger

    # The state as a dictionary for each parameter.

    @classmethod
    def keys(cls) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        """All the state's keys: those for each entry, those for each copy, and the numbers."""
        return (
            ("point", "played", *cls.ENTRIES, *_regret.ENTRIES),
            (*cls.PER_COPY, *_regret.PER_COPY),
            ("step", "proven", "total_weight", *cls.NUMBERS),
        )

    def load(self, stored: Sequence[State]) -> None:
        """Begin from the members' dictionaries, or afresh if they are empty."""
        layout, state = self.layout, self.state
        entries, per_copy, numbers = self.keys()
        for name in stored[0]:
            values = [own.get(name) for own in stored]
            dtype = torch.float64 if name in _regret.ENTRIES + _regret.PER_COPY else None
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
            alpha = self.rule.alpha if isinstance(self.rule, StronglyConvex) else 0.0
            self.ledger = Ledger(layout, state, alpha)
            if "version" not in stored[0]:
                self.ledger.cover(layout.point_length(state["point"]))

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


class Round:
    """A round in the making. Until `commit`, `undo` restores the player exactly.

    With one gradient it is `finish`. Mirror prox is `prepare`, `look_ahead`, then `finish`, or
    all of them as `play_ahead`. Each of these stages calls the batches' method of that name.
    """

    def __init__(self, batches: Sequence[Batch], clock: Clock) -> None:
        self.batches, self.clock = batches, clock

    def prepare(self) -> None:
        """Put into the parameters the point at which the first of two gradients is taken."""
        self._attempt("prepare")
        self._show()

    def look_ahead(self) -> None:
        """Put into the parameters the point that is played."""
        self._attempt("look_ahead")
        self._show()

    def finish(self) -> None:
        """Work out the next point from the gradient at the point played."""
        self._attempt("finish")

    def play_ahead(self, evaluate: Callable[[], Any]) -> Any:
        """Work out a round of mirror prox. Returns `evaluate()` at the point played.

        Off the CPU all checks wait for the end, so that the device is read once. If it then turns
        out that the first half did not stand, the round is played again a check at a time.
        """
        if not any(batch.checks_at_once for batch in self.batches):
            early: list[Tensor] = []
            for stage in ("prepare", "look_ahead"):
                early += self._run(stage)
                self._show()
                loss = evaluate()
            if self._are_finite(early + self._run("finish")):
                return loss
            if self._are_finite(early):
                raise self._fault()
            self.undo()
        self.prepare()
        evaluate()
        self.look_ahead()
        loss = evaluate()
        self.finish()
        return loss

    def commit(self) -> None:
        for batch in self.batches:
            batch.commit(self.clock)
        # Inside an autocast block, the next call would otherwise see the old point's cached cast.
        torch.clear_autocast_cache()

    def undo(self) -> None:
        for batch in self.batches:
            batch.undo()
        torch.clear_autocast_cache()

    def _show(self) -> None:
        batch: Any
        for batch in self.batches:
            batch.show()
        torch.clear_autocast_cache()

    def _attempt(self, stage: str, last: bool = False) -> None:
        """Run a stage. If a check fails, take up any move from outside and try once more."""
        try:
            pending = self._run(stage)
            if not pending or self._are_finite(pending):
                return
        except _CheckFailed:
            pass
        exposed = [batch for batch in self.batches if not batch.displaced]
        if last or not exposed:
            raise self._fault()
        with np.errstate(all="ignore"):
            for batch in exposed:
                batch.follow(batch.layout.read(batch.spare))
        self._attempt(stage, last=True)

    def _run(self, stage: str) -> list[Tensor]:
        """Run a stage on every batch. Returns the numbers that must be finite for it to stand."""
        pending: list[Tensor] = []
        with np.errstate(all="ignore"):
            for batch in self.batches:
                self._latest, batch.pending = batch, pending
                getattr(batch, stage)(self.clock)
        return pending

    def _are_finite(self, pending: list[Tensor]) -> bool:
        """Whether all of them are, on every process. It waits for the device once."""
        if not pending:
            return True
        total = torch.stack([each.to(pending[0].device) for each in pending]).sum()
        if sharded := next((batch for batch in self.batches if batch.layout.sharded), None):
            _shards.reduce(total, sharded.members[0].parameter)
        return math.isfinite(total)

    def _fault(self) -> ValueError:
        """The error for a round that failed its checks."""
        for batch in self.batches:
            for parameter, name in batch.members:
                if parameter.grad is not None:
                    values = on_wide_device(_shards.whole(parameter.grad).detach()).to_dense()
                    if not torch.linalg.vector_norm(values, dtype=batch.layout.precise).isfinite():
                        return refusal(name, values)
        members = self._latest.members
        name = members[0].name if len(members) == 1 and not self._latest.pending else "a parameter"
        return ValueError(
            f"the step would overflow {name}, so nothing was changed; lower the step size, scale "
            "the loss down, or give a set if the loss has no minimum"
        )


class Batches:
    """A player's state in two forms: batches to compute with, and a dictionary a parameter.

    The dictionaries are torch's `Optimizer.state`. They are filled in only when asked for.
    Batches are rebuilt from them whenever the groups, a parameter's dtype or device, or the
    dictionaries themselves were changed from outside.
    """

    def __init__(self) -> None:
        self.stored: defaultdict[Tensor, State] = defaultdict(dict)
        # False while a batch has played no round. Its start may still change, so it is rebuilt.
        self._settled = False
        self._batches: list[Batch] | None = None
        self._waiting: list[Tensor] = []
        self._outline: list[Any] = []
        self._shown: list[tuple[Tensor, State]] = []

    def replace(self, stored: dict[Tensor, State]) -> None:
        self.stored = stored if isinstance(stored, defaultdict) else defaultdict(dict, stored)
        self._batches, self._shown = None, []

    def current(self, groups: list[Group], owner: Any, playing: bool = False) -> list[Batch]:
        """The batches. `owner` says which class serves a group, and builds it."""
        batches = self._batches
        if self._shown and self._was_edited():
            batches = None
        elif batches is not None and not (self._fits(groups) and (self._settled or not playing)):
            self._show(batches)
            batches = None
        if batches is None:
            self._batches, self._shown = None, []
            with torch.inference_mode(False), torch.no_grad():
                batches = self._batches = self._build(groups, owner)
        return batches

    def note_round(self) -> None:
        """Every batch has played, so the dictionaries are out of date."""
        self._settled, self._shown = True, []

    def dictionaries(self, groups: list[Group], owner: Any) -> defaultdict[Tensor, State]:
        batches = self.current(groups, owner)
        if not self._shown:
            self._show(batches)
        return self.stored

    def _show(self, batches: list[Batch]) -> None:
        self._shown = [
            (member.parameter, own)
            for batch in batches
            for member, own in zip(batch.members, batch.stored(), strict=True)
        ]
        for parameter, own in self._shown:
            self.stored[parameter].update(own, version=VERSION)

    def _was_edited(self) -> bool:
        return any(
            self.stored.get(parameter, {}).get(name) is not value
            for parameter, own in self._shown
            for name, value in own.items()
        )

    def _fits(self, groups: list[Group]) -> bool:
        """Whether the batches are still those that `groups` call for."""
        if _outline(groups) != self._outline:
            return False
        for batch in self._batches or ():
            if not batch.layout.fits():
                return False
        return all(map(_can_wait, self._waiting))

    def _build(self, groups: list[Group], owner: Any) -> list[Batch]:
        batches, self._waiting = [], []
        for group, listed in members(groups):
            kind: type[Batch] = owner._batch_class(group)
            pools, parts = kind.pools(group), defaultdict(list)
            for member in listed:
                parameter: Any = member.parameter
                stored = self.stored.get(parameter, {})
                stored = stored if stored.get("step") else {}
                if is_lazy(parameter) or (kind.ENTRYWISE and not stored and _can_wait(parameter)):
                    self._waiting.append(parameter)
                    continue
                geometry = Geometry(group["mirror_map"])
                key = (
                    None if pools and parameter.numel() < _ALONE_FROM else id(parameter),
                    None if kind.ENTRYWISE else geometry.size(parameter),
                    (parameter.dtype, parameter.device),
                    _shards.is_sharded(parameter) and (parameter.device_mesh, parameter.placements),
                    tuple(stored.get(name) for name in ("step", "total_weight", *kind.NUMBERS)),
                )
                parts[key].append((member, stored))
            for part in parts.values():
                batches.append(owner._batch(kind, [member for member, _ in part], group))
                batches[-1].layout.workspace = batches[0].layout.workspace
                batches[-1].load([stored for _, stored in part])
        for batch in batches:
            batch.complete(batches)
        self._outline = _outline(groups)
        self._settled = all(batch.state["step"] for batch in batches)
        return batches


def members(groups: list[Group]) -> Iterator[tuple[Group, list[Member]]]:
    """Each group with its parameters that can be played."""
    first = 0
    for group in groups:
        names = group.get("param_names") or range(first, first + len(group["params"]))
        named = zip(group["params"], names, strict=False)
        yield group, [Member(p, f"parameter {n}") for p, n in named if _is_playable(p)]
        first += len(group["params"])


def is_frozen(parameter: Tensor) -> bool:
    """Whether it is a part of a model that autograd passes over."""
    return isinstance(parameter, torch.nn.Parameter) and not parameter.requires_grad


def is_constant(parameter: Tensor) -> bool:
    """Whether it is frozen and holds no floats, as quantised weights do."""
    return not parameter.dtype.is_floating_point and is_frozen(parameter)


def _is_playable(parameter: Tensor) -> bool:
    """Whether it has entries that can move, or will have."""
    return not is_constant(parameter) and (is_lazy(parameter) or parameter.numel() > 0)


def _can_wait(parameter: Tensor) -> bool:
    """Whether it has no values yet, or needs no state."""
    return is_lazy(parameter) or (is_frozen(parameter) and parameter.grad is None)


def _outline(groups: list[Group]) -> list[Any]:
    # A batch holds its group, map, rule and parameters, so their ids are not reused.
    return [
        (id(g), len(g), id(g["mirror_map"]), id(g["step_size"]), *map(id, g["params"]))
        for g in groups
    ]
