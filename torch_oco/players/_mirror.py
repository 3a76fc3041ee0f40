"""The prox step and its step size, of which Algorithms 1 and 2 and their relatives are made.

    Prox_z(γ·g) = the point x of the set that minimises <γ·g, x> + V_z(x)

is found in the dual: subtract γ·g from ∇ω(z), and ask the set for its point there. Every copy of a
set, in every parameter, has a step of its own. Stored keys: "dual" is ∇ω at the point that steps
start from, "anchor" the same at the start, and "stiffness" the rule's inverse step.
"""

import warnings
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.maps import VAST, Ball, Box, Euclidean, EuclideanMap, MirrorMap, Orthant, Simplex
from torch_oco.players._batch import SPELLED_OUT, Batch, Group
from torch_oco.players._layout import Layout, on_wide_device
from torch_oco.players._rules import (
    Adaptive,
    Clock,
    Lipschitz,
    RegretBound,
    RuleState,
    Smooth,
    StronglyConvex,
)

# On an unbounded set the first move is this share of 1 + ‖start‖; later ones grow from it.
_FIRST_MOVE = 1e-4
# These rules take NumPy's arrays as well as tensors, and any number of parameters at once.
_OWN_RULES = (type(None), Adaptive, Lipschitz, Smooth, StronglyConvex)
_RULE_KEYS = ("width", "stiffness", "tally")


class Iterate(NamedTuple):
    """A point of the set, ∇ω there, and a bound on the Euclidean length of each of its rows."""

    point: Array
    dual: Array
    length: Array = None


class Step(NamedTuple):
    """`factor` is -γ. First the dual point goes the share `pull` of the way to the start."""

    factor: Array
    pull: Array | None = None


class MirrorBatch(Batch):
    """A batch whose update is made of prox steps."""

    ENTRIES: ClassVar[tuple[str, ...]] = ("dual", "anchor", "start")
    PER_COPY: ClassVar[tuple[str, ...]] = _RULE_KEYS
    NUMBERS = ("bounded",)
    #: Whether the point played is a step away from the one that moves start from.
    PREDICTS = False
    #: Whether a constant gradient would lengthen the steps geometrically on an unbounded set.
    ACCELERATES = False

    # The prox step.

    def iterate(self, name: str) -> Iterate:
        """The stored point of this name, which steps start from."""
        point = self.state[name]
        return Iterate(point, self.state.get("dual", point))

    def direction(self, gradient: Array, length: Array, name: str) -> tuple[Array, Array]:
        """The part of `gradient` that a move can feel, and its dual norm.

        It may lie in the spare array `name`. A constant step needs neither, and takes all of it.
        """
        if self.rule is None:
            return gradient, None
        return self.rows.tangent(gradient, length, self.spare[name])

    def prox(
        self, start: Iterate, step: Step, direction: Array, point: str = "point", dual: str = "dual"
    ) -> Iterate:
        """Prox_start(γ·direction), in the spare arrays that `point` and `dual` name.

        With no `direction` it only pulls. An `lr` of 0 keeps the very bits of `start`.
        """
        end = self.spare[point]
        moved, source = self.spare[dual] if self._keeps_dual else end, start.dual
        if not self.lr:
            moved[...], end[...] = source, start.point
            return Iterate(end, moved, self.ops.lengths(end))
        if step.pull is not None:
            self.ops.lerp(source, self.state["anchor"], step.pull, moved)
            source = moved
        if self.rule is None and not self.PREDICTS:
            # In torch's own kernel, a Euclidean move has the very bits of torch.optim.SGD's.
            torch.add(wrapped(source), wrapped(direction), alpha=step.factor, out=wrapped(moved))
        elif direction is not None:
            self.ops.add_scaled(source, step.factor, direction, moved)
        return Iterate(end, moved, self.rows.settle(moved, end))

    def proceed_from(self, reached: Iterate) -> None:
        """Plan to start the next round's steps from `reached`."""
        if self._keeps_dual:
            self.changes["dual"] = reached.dual
        if not self.state["bounded"]:
            self.widen(reached.dual if self.rows.euclidean else reached.point)

    def widen(self, reached: Array) -> None:
        """On an unbounded set, half the squared distance travelled stands in for Ω."""
        state, ops = self.state, self.ops
        away = ops.xp.subtract(reached, state["start"], out=self.spare["scratch"])
        width = ops.larger(0.5 * self.rows.norm(away) ** 2, state["width"])
        if self._paced:
            # A multiplier's gradient stays the same until its rival responds. Plain descent then
            # adds 1/sqrt(2t) of the distance r in round t, so that sqrt(2t) ≈ log(r/r_1). Ω grows
            # no faster than that.
            logarithm = ops.xp.log(state["width"] / self._first_width) / 2
            width = ops.xp.minimum(width, (1 + 1 / (2**0.5 + logarithm)) ** 2 * state["width"])
        self.changes["width"] = width

    # The step size. Each of these plans the rule's new tally and inverse step too.

    def step_after(self, clock: Clock, error: Array, distance: Array | None = None) -> Step:
        """The step once the rule has seen this round's `error`, as in `StepRule.observe`."""
        if self.rule is None:
            return Step(-self.lr)
        known = self.rule_state()
        tally = self.ask(
            "observe", known, clock, error, 0 * error if distance is None else distance
        )
        inverse = self.ask("inverse_step", RuleState(known.width, known.inverse_step, tally), clock)
        self.changes["tally"], self.changes["stiffness"] = tally, inverse
        pull = (
            self.pull(known.inverse_step / inverse) if self.pulls and self.state["step"] else None
        )
        return Step(self.factor(clock.weight, inverse), pull)

    def step_after_guess(
        self, clock: Clock, gradient: Array, guess: Array, z: Array, v: Array
    ) -> Step:
        """The step once `guess` has led from `v` to `z`, and `gradient` has been found there."""
        if self.rule is None:
            return Step(-self.lr)
        subtract, out = self.ops.xp.subtract, self.spare["scratch"]
        error = self.rows.dual_norm(subtract(gradient, guess, out=out))
        distance = self.rows.norm(subtract(z, v, out=out)) if self._needs_distance else None
        return self.step_after(clock, error, distance)

    def step_ahead(self, clock: Clock, weight: float, size: Array | None) -> Step:
        """The step along a guess of dual norm `size`; with None, the rule is not asked again."""
        if self.rule is None:
            return Step(-self.lr)
        if size is not None:
            self.changes["tally"] = self.ask("before_lookahead", self.rule_state(), clock, size)
            self.changes["stiffness"] = self.ask("inverse_step", self.rule_state(), clock)
        return Step(self.factor(weight, self.changes["stiffness"]))

    def factor(self, weight: float, inverse: Array) -> Array:
        """-γ. It stays finite, so that a gradient of 0 moves nothing."""
        return self.ops.factor(-self.ops.at_most(self.lr * weight / inverse, self._longest))

    def pull(self, kept: Array) -> Array:
        """How far to draw the dual point to the start, when the step falls to `kept` of itself."""
        return self.ops.factor((1 - kept) * min(self.lr, 1.0))

    def rule_state(self) -> RuleState:
        """What the rule knows, with all that this round has planned so far."""
        known = self.state | self.changes
        return RuleState(known["width"], known["stiffness"], known["tally"])

    def ask(self, method: str, known: RuleState, clock: Clock, *norms: Array) -> Array:
        """Call the rule. One of the user's gets tensors, with a number for each copy of the set."""
        if self._own_rule:
            return getattr(self.rule, method)(known, clock, *norms)
        shaped = self.layout.shaped_per_copy
        known = RuleState(*map(shaped, known))
        answer = getattr(self.rule, method)(known, clock, *map(shaped, norms))
        answer = torch.as_tensor(answer, dtype=known.width.dtype, device=known.width.device)
        if answer.ndim <= known.width.ndim:
            answer = answer.expand_as(known.width)
        return self.layout.per_copy(answer.detach())

    # The start, and reports.

    @classmethod
    def pools(cls, group: Group) -> bool:
        return type(group["step_size"]) in _OWN_RULES and super().pools(group)

    def working_dtype(
        self, geometry: MirrorMap, dtype: torch.dtype, precise: torch.dtype
    ) -> torch.dtype:
        if type(geometry) is Euclidean and not (self.adapts() or self.PREDICTS):
            return dtype  # The move must equal torch.optim.SGD's.
        if isinstance(geometry, EuclideanMap) or type(geometry) in SPELLED_OUT:
            return super().working_dtype(geometry, dtype, precise)
        return precise

    def keeps_dual(self) -> bool:
        """A Euclidean point is its own dual, unless the parameter rounds it."""
        return not self.rows.euclidean or self.layout.rounds_off

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        kind = type(layout.geometry.map)
        self.rows = _ROWS.get(kind, _Rows)(layout)
        self._keeps_dual = self.keeps_dual()
        self._own_rule = type(self.rule) in _OWN_RULES
        self._needs_distance = type(self.rule) not in (Adaptive, Lipschitz, StronglyConvex)
        self._longest = torch.finfo(layout.dtype).max
        if not self.keeps_dual():
            state.pop("dual", None)
        if not state["step"]:
            self._begin()
        elif self.keeps_dual() and "dual" not in state:
            state["dual"] = layout.rows(layout.shaped(state["point"]))
        self.pulls = self.rule is not None and self.rule.stabilized and state["bounded"]
        self._paced = self.ACCELERATES and kind is not Euclidean and not state["bounded"]
        if self._paced:
            self._first_width = _first_width(self.rows.norm(state["start"]))

    def _begin(self) -> None:
        """Find the first dual point, and Ω from there."""
        layout, state, geometry = self.layout, self.state, self.layout.geometry
        points = layout.split(state["point"])
        starts = [self.entered(place, point) for place, point in enumerate(points)]
        state["proven"] = all(torch.equal(a.to(b), b) for a, b in zip(starts, points, strict=True))
        state["bounded"] = True
        if not self.rows.euclidean:
            for member, start in zip(self.members, starts, strict=True):
                if layout.own.width(start.double()).isinf().any():
                    warnings.warn(
                        f"{member.name} starts on the edge of {layout.own!r}, from which weights "
                        "return slowly; start inside it, or from all zeros",
                        stacklevel=2,
                    )
        if self.keeps_dual() or self.adapts():
            duals = [layout.own.start_dual(start) for start in starts]
            state["dual" if self.keeps_dual() else "anchor"] = layout.join(duals)
        if not self.adapts():
            return
        state["anchor"] = layout.join(duals) if self.keeps_dual() else state["anchor"]
        start = on_wide_device(layout.shaped(state["anchor"])).double()
        start = start if self.rows.euclidean else geometry.from_dual(start)
        width = geometry.width(start)
        if not (width < VAST**2).all():
            width = _first_width(geometry.map.norm(start))
            state |= {"bounded": False, "start": layout.rows(start)}
        tally = self.rule.first_tally(width) if self.rule else torch.zeros_like(width)
        values = {"width": width, "stiffness": torch.zeros_like(width), "tally": tally}
        state |= {name: layout.per_copy(value) for name, value in values.items()}

    def adapts(self) -> bool:
        """Whether the step depends on the set's Ω and the gradients seen."""
        return self.rule is not None

    def restart_from(self, place: int, point: Tensor) -> None:
        if "dual" in self.state:
            self.layout.views(self.state["dual"])[place].copy_(self.layout.own.start_dual(point))

    def promise(self, clock: Clock) -> RegretBound | None:
        state, rule = self.state, self.rule
        whole = state["step"] == clock.rounds
        if rule is None or not (whole if isinstance(rule, StronglyConvex) else state["bounded"]):
            return None
        known = RuleState(*(self.layout.shaped_per_copy(state[name]) for name in _RULE_KEYS))
        promise = rule.regret_bound(known, clock, self.PREDICTS)
        if promise is None:
            return None
        return RegretBound(*promise) if isinstance(promise, tuple) else RegretBound(promise)

    def step_sizes(self, clock: Clock) -> Tensor:
        if self.rule is None:
            return super().step_sizes(clock)
        # A copy that has met no gradient yet has no step to speak of.
        steps = clock.weight / wrapped(self.state["stiffness"]).reshape(-1)
        return steps[steps < torch.finfo(steps.dtype).max ** 0.33]


def _first_width(size: Array) -> Array:
    """What stands in for Ω on an unbounded set, from a start of this norm."""
    return 0.5 * (_FIRST_MOVE * (1 + size)) ** 2


class _Rows:
    """What a prox step asks of a set, answered by the map's own methods.

    The subclasses spell out the same for the commonest sets, in place and in either array library.
    On a small parameter, a map's own `project` takes longer than the whole of such a step.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.ops, self.geometry = layout, layout.ops, layout.geometry
        self.euclidean = isinstance(self.geometry.map, EuclideanMap)

    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        """The part of `gradient`, of this `length`, that a move can feel, and its dual norm."""
        tangent = self.geometry.tangent(self._wide(gradient))
        self.layout.shaped(out).copy_(tangent)
        return out, self.layout.per_copy(self.geometry.map.dual_norm(tangent))

    def norm(self, displacement: Array) -> Array:
        return self.layout.per_copy(self.geometry.map.norm(self._wide(displacement)))

    def dual_norm(self, direction: Array) -> Array:
        return self.layout.per_copy(self.geometry.map.dual_norm(self._wide(direction)))

    def to_dual(self, point: Array, out: Array) -> None:
        for source, target in self._each(point, out):
            target.copy_(self.geometry.to_dual(source))

    def settle(self, dual: Array, point: Array) -> Array:
        """Put into `point` the set's point for `dual`, and into `dual` the gradient of ω there.

        A Euclidean set may be given one array for both. Returns a bound on each row's length,
        which is not finite if the step overflowed.
        """
        geometry = self.geometry
        for source, target in self._each(dual, point):
            if self.euclidean:
                project = (
                    geometry.project if source.dtype == torch.float64 else geometry.map.project
                )
                found = slope = project(source)
            else:
                found, slope = geometry.settle(source)
            target.copy_(found)
            if dual is not point:
                source.copy_(slope)
        return self.ops.lengths(point)

    def _wide(self, rows: Array) -> Tensor:
        return self.layout.shaped(rows).to(self.layout.precise)

    def _each(self, a: Array, b: Array) -> list[tuple[Tensor, Tensor]]:
        """Pairs of tensors for the map, taken along a leading dimension if there is one."""
        stacked = a.ndim > (1 if self.layout.vector else 2)
        pairs = zip(a, b, strict=True) if stacked else [(a, b)]
        return [(self.layout.shaped(x), self.layout.shaped(y)) for x, y in pairs]


class _EuclideanRows(_Rows):
    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        return gradient, length

    def norm(self, displacement: Array) -> Array:
        return self.ops.lengths(displacement)

    def dual_norm(self, direction: Array) -> Array:
        return self.ops.lengths(direction)

    def _entries(self, values: Tensor) -> Array:
        """A setting as a number, or as rows."""
        return self.layout.rows(values) if values.ndim else float(values)


class _BoxRows(_EuclideanRows):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        settings = self.geometry.settings() or dict(
            zip(("low", "high"), self.geometry.ranges(torch.zeros((), device="cpu")), strict=True)
        )
        # torch clips between two numbers or two tensors. A bound too large for the dtype is none.
        ends = torch.broadcast_tensors(*(settings[end].to(layout.dtype) for end in ("low", "high")))
        self._ends = [None if end.isinf().all() else self._entries(end) for end in ends]
        self._free = all(end is None for end in self._ends)

    def settle(self, dual: Array, point: Array) -> Array:
        if not self._free:
            self.ops.clip(dual, self._ends[0], self._ends[1], dual)
        if dual is not point:
            point[...] = dual
        return self.ops.lengths(dual)


class _BallRows(_EuclideanRows):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        radius, center = (self.geometry.settings()[name] for name in ("radius", "center"))
        origin = layout.filled(0.0)
        copies = layout.shaped_per_copy(self.ops.lengths(origin)).shape
        largest = torch.finfo(layout.precise).max
        self._radius = layout.per_copy(radius.clamp(max=largest).expand(copies))
        self._least = self._radius + torch.finfo(layout.precise).tiny
        self._center = self._entries(center) if center.any() else None
        self._offset = 0.0 if self._center is None else self.ops.lengths(origin + self._center)

    def settle(self, dual: Array, point: Array) -> Array:
        ops, center = self.ops, self._center
        if center is not None:
            dual -= center
        distance = ops.lengths(dual)
        scale = self._radius / ops.larger(distance, self._least)
        dual *= ops.factor(scale)
        if center is not None:
            dual += center
        if dual is not point:
            point[...] = dual
        return distance * scale + self._offset


class _SimplexRows(_Rows):
    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        ops = self.ops
        high, low = ops.maxima(gradient) / 2, ops.minima(gradient) / 2
        ops.xp.subtract(gradient, high + low, out=out)
        return out, ops.widened(high - low)

    def norm(self, displacement: Array) -> Array:
        return self.ops.widened(self.ops.totals(abs(displacement)))

    def dual_norm(self, direction: Array) -> Array:
        return self.ops.widened(self.ops.maxima(abs(direction)))

    def to_dual(self, point: Array, out: Array) -> None:
        self.ops.clip(point, torch.finfo(self.layout.dtype).tiny, None, out)
        self.ops.xp.log(out, out=out)

    def settle(self, dual: Array, point: Array) -> Array:
        # A constant in `dual` changes no point, so it is left with a largest entry of 0.
        ops = self.ops
        dual -= ops.maxima(dual)
        ops.exp(dual, point)
        mass = ops.totals(point)
        point /= mass
        return ops.widened(mass / mass)


_ROWS: dict[type, type[_Rows]] = {
    Box: _BoxRows,
    Euclidean: _BoxRows,
    Orthant: _BoxRows,
    Ball: _BallRows,
    Simplex: _SimplexRows,
}
