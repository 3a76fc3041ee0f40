"""Mirror descent, mirror prox and optimistic descent: the paper's Algorithms 1 and 2.

Stored keys: "dual" is the gradient of ω at the point that steps start from, "anchor" the same at
the start, and "stiffness" the rule's inverse step.
"""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.maps import VAST, Euclidean, EuclideanMap, MirrorMap
from torch_oco.players._rules import (
    Adaptive,
    Lipschitz,
    RegretBound,
    RuleState,
    Smooth,
    StronglyConvex,
)
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import Batch, Group, is_frozen, is_spelled_out, on_wide_device

# On an unbounded set the first move is this share of 1 + ‖start‖; later ones grow from it.
_FIRST_MOVE = 1e-4
# These rules take NumPy's arrays as well as tensors, and any number of parameters at once.
_OWN_RULES = (type(None), Adaptive, Lipschitz, Smooth, StronglyConvex)


class MirrorStep(Batch):
    """z_{t+1} = Prox_{z_t}(h_t·g_t)."""

    ENTRIES: ClassVar[tuple[str, ...]] = ("dual", "anchor", "start")
    PER_COPY: ClassVar[tuple[str, ...]] = ("width", "stiffness", "tally")
    NUMBERS = ("bounded",)
    #: Whether the point played is a step away from the one that moves start from.
    PREDICTS = False

    @classmethod
    def pools(cls, group: Group) -> bool:
        return type(group["step_size"]) in _OWN_RULES and super().pools(group)

    def working_dtype(
        self, geometry: MirrorMap, dtype: torch.dtype, precise: torch.dtype
    ) -> torch.dtype:
        if type(geometry) is Euclidean and not (self.adapts() or self.PREDICTS):
            return dtype  # The move must equal torch.optim.SGD's.
        if isinstance(geometry, EuclideanMap) or is_spelled_out(geometry):
            return super().working_dtype(geometry, dtype, precise)
        return precise

    def keeps_dual(self) -> bool:
        """A Euclidean point is its own dual, unless the parameter rounds it."""
        return not self.rows.euclidean or self.layout.rounds_off

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        self._own_rule = type(self.rule) in _OWN_RULES
        self._needs_distance = type(self.rule) not in (Adaptive, Lipschitz, StronglyConvex)
        self._longest = torch.finfo(layout.dtype).max
        if not self.keeps_dual():
            state.pop("dual", None)
        if not state["step"]:
            self._begin()
        elif self.keeps_dual() and "dual" not in state:
            state["dual"] = layout.rows(layout.shaped(state["point"]))
        self._pulls = self.rule is not None and self.rule.stabilized and state["bounded"]

    def _begin(self) -> None:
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
            width = 0.5 * (_FIRST_MOVE * (1 + geometry.map.norm(start))).square()
            state |= {"bounded": False, "start": layout.rows(start)}
        tally = self.rule.first_tally(width) if self.rule else torch.zeros_like(width)
        values = {"width": width, "stiffness": torch.zeros_like(width), "tally": tally}
        state |= {name: layout.per_copy(value) for name, value in values.items()}

    def adapts(self) -> bool:
        return self.rule is not None

    def restart_from(self, place: int, point: Tensor) -> None:
        if "dual" in self.state:
            self.layout.views(self.state["dual"])[place].copy_(self.layout.own.start_dual(point))

    def plan(self, clock: Clock) -> None:
        point = self.spare["point"]
        dual = self.spare["dual"] if "dual" in self.state else point
        self.descend(clock, self.state, dual)
        self.arrive(point, self.settle(self.state, dual, point))
        if dual is not point:
            self.changes["dual"] = dual
        self.widen(dual if self.rows.euclidean else point)

    def descend(self, clock: Clock, base: dict[str, Any], out: Array, hint: Any = None) -> Array:
        """Put into `out` the dual point after a step from `base`. Returns the direction taken.

        A `hint` is the predicted direction, the point played, and the point that it was led from.
        """
        ops, rows, dual = self.ops, self.rows, base.get("dual", base["point"])
        if self.rule is None:
            # In torch's own kernel, a Euclidean move has the very bits of torch.optim.SGD's.
            torch.add(wrapped(dual), wrapped(self.gradient), alpha=-self.lr, out=wrapped(out))
            return self.gradient
        tangent, error = rows.tangent(self.gradient, self.length, self.spare["tangent"])
        distance = None
        if hint:
            predicted, played, origin = hint
            error = rows.dual_norm(ops.xp.subtract(tangent, predicted, out=out))
            if self._needs_distance:
                distance = rows.norm(ops.xp.subtract(played, origin, out=out))
        known = RuleState(base["width"], base["stiffness"], base["tally"])
        tally = self.ask(
            "observe", known, clock, error, 0 * error if distance is None else distance
        )
        inverse = self.ask("inverse_step", RuleState(known.width, known.inverse_step, tally), clock)
        self.changes["tally"], self.changes["stiffness"] = tally, inverse
        if self._pulls and self.state["step"]:
            self.pull(dual, known.inverse_step / inverse, out)
            dual = out
        ops.add_scaled(dual, self.stride(clock.weight, inverse), tangent, out)
        return tangent

    def pull(self, dual: Array, kept: Array, out: Array) -> None:
        """Draw `dual` toward the start by as much as the step fell."""
        share = self.ops.factor((1 - kept) * min(self.lr, 1.0))
        self.ops.lerp(dual, self.state["anchor"], share, out)

    def stride(self, weight: float, inverse: Array) -> Array:
        """What multiplies a gradient. It stays finite, so that a gradient of 0 moves nothing."""
        return self.ops.factor(-self.ops.at_most(self.lr * weight / inverse, self._longest))

    def settle(self, base: dict[str, Any], dual: Array, point: Array) -> Array:
        """`Rows.settle`, but that an `lr` of 0 keeps the very point of `base`."""
        if self.lr:
            return self.rows.settle(dual, point)
        dual[...], point[...] = base.get("dual", base["point"]), base["point"]
        return self.ops.lengths(point)

    def widen(self, reached: Array) -> None:
        """On an unbounded set, the distance travelled stands in for Ω."""
        if not self.state["bounded"]:
            away = self.ops.xp.subtract(reached, self.state["start"], out=self.spare["pulled"])
            width = self.ops.larger(0.5 * self.rows.norm(away) ** 2, self.state["width"])
            self.changes["width"] = width

    def ask(self, method: str, known: RuleState, clock: Clock, *norms: Array) -> Array:
        if self._own_rule:
            return getattr(self.rule, method)(known, clock, *norms)
        shaped = self.layout.shaped_per_copy
        known = RuleState(*map(shaped, known))
        answer = getattr(self.rule, method)(known, clock, *map(shaped, norms))
        answer = torch.as_tensor(answer, dtype=known.width.dtype, device=known.width.device)
        if answer.ndim <= known.width.ndim:
            answer = answer.expand_as(known.width)
        return self.layout.per_copy(answer.detach())

    def promise(self, clock: Clock) -> RegretBound | None:
        state, rule = self.state, self.rule
        whole = state["step"] == clock.rounds
        if rule is None or not (whole if isinstance(rule, StronglyConvex) else state["bounded"]):
            return None
        names = ("width", "stiffness", "tally")
        known = RuleState(*(self.layout.shaped_per_copy(state[name]) for name in names))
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


class MirrorProxStep(MirrorStep):
    """From v_t, play z_t = Prox_{v_t}(h·g(v_t)), and move to v_{t+1} = Prox_{v_t}(h·g(z_t))."""

    PREDICTS = True

    def plan_start(self, clock: Clock) -> None:
        """Take up a step that fell with this round's weight, before the first gradient."""
        state, spare, self._next = self.state, self.spare, None
        self._base = base = dict(state)
        if self.rule is None:
            return
        known = RuleState(state["width"], state["stiffness"], state["tally"])
        base["stiffness"] = self.ask("inverse_step", known, clock)
        # `Adaptive` changes its step only on a gradient. Off the CPU, asking would cost a wait.
        if not (self._pulls and state["step"]) or type(self.rule) is Adaptive:
            return
        if self.ops.on_host and not (base["stiffness"] > known.inverse_step).any():
            return
        self.require_unmoved()
        self.lr, point = float(self.group["lr"]), spare["first point"]
        dual = spare["first dual"] if "dual" in state else point
        self.pull(state.get("dual", state["point"]), known.inverse_step / base["stiffness"], dual)
        self.settle(state, dual, point)
        if self.layout.rounds_off:
            self.layout.round_off(point)
        base |= {"point": point} | ({"dual": dual} if "dual" in state else {})
        # The first gradient is only a guess, so frozen parameters need not be shown the pull.
        frozen = [place for place, p in enumerate(self.layout.parameters) if is_frozen(p)]
        self._next = spare["played"]
        self._next[...] = point
        self.layout.copy_members(frozen, state["point"], self._next)

    def plan_lookahead(self, clock: Clock) -> None:
        self.read()
        base, played, out = self._base, self.spare["played"], self.spare["pulled"]
        dual = base.get("dual", base["point"])
        if self.rule is None:
            torch.add(wrapped(dual), wrapped(self.gradient), alpha=-self.lr, out=wrapped(out))
        else:
            hint = self.spare["hint"]
            tangent, size = self.rows.tangent(self.gradient, self.length, hint)
            hint[...] = tangent
            known = RuleState(base["width"], base["stiffness"], base["tally"])
            known = known._replace(tally=self.ask("before_lookahead", known, clock, size))
            base |= {"tally": known.tally, "stiffness": self.ask("inverse_step", known, clock)}
            self.ops.add_scaled(dual, self.stride(clock.weight, base["stiffness"]), hint, out)
        self.arrive(played, self.settle(base, out, played))
        self._next, self._played_length = self.changes.pop("point"), self._next_length
        if not self.decides:
            # The closure runs before the checks are read, and must not meet a NaN.
            torch.where(self._played_length.isfinite(), played, base["point"], out=played)
        self.layout.copy_members(self.missing, self.state["point"], played)
        self._held = set(self.missing)

    def show(self) -> None:
        if self._next is not None:
            self.displace(self._next)

    def plan(self, clock: Clock) -> None:
        base, played, point = self._base, self.spare["played"], self.spare["point"]
        dual = self.spare["dual"] if "dual" in base else point
        self.descend(clock, base, dual, self.rule and (self.spare["hint"], played, base["point"]))
        self.arrive(point, self.settle(base, dual, point))
        self._next_length = self.ops.larger(self._next_length, self._played_length)
        if base["point"] is not self.state["point"] and not self._held.issubset(self.missing):
            # A parameter that got only its second gradient was not played where the pull led.
            self.changes["proven"] = False
        self.changes |= {"played": played} | ({} if dual is point else {"dual": dual})
        self.widen(dual if self.rows.euclidean else point)


class OptimisticStep(MirrorStep):
    """The parameters hold z. "base" is v, and "prediction" the weighted guess that led to z."""

    ENTRIES = (*MirrorStep.ENTRIES, "base", "prediction")
    PREDICTS = True

    def keeps_dual(self) -> bool:
        return True

    def complete(self, peers: Sequence[Batch]) -> None:
        super().complete(peers)
        if "base" not in self.state:
            self.state["base"] = self.layout.rows(self.layout.shaped(self.state["point"]))
        if "prediction" not in self.state and self.rule is not None:
            self.state["prediction"] = self.layout.filled(0.0)

    def plan(self, clock: Clock) -> None:
        state, spare, ops, changes = self.state, self.spare, self.ops, self.changes
        dual, base, point, hint = spare["dual"], spare["base"], spare["point"], None
        if self.rule is not None:
            predicted = ops.xp.divide(state["prediction"], clock.weight, out=spare["hint"])
            hint = (predicted, state["point"], state["base"])
        guess = self.descend(clock, state, dual, hint)
        if not self.lr:
            # The point stays, so it must still be charged with the prediction that led to it.
            self.arrive(point, self.settle(state, dual, point))
            return
        self.require_finite(self.rows.settle(dual, base))
        changes |= {"dual": dual, "base": base}
        self.widen(dual if self.rows.euclidean else base)
        if self.hints is not None:
            guess = self.hinted()
            guess, size = self.rows.tangent(guess, ops.lengths(guess), guess)
        stride = -self.lr
        if self.rule is not None:
            weight = clock.tick().weight if clock.scheduled else clock.weight
            changes["prediction"] = ops.xp.multiply(guess, weight, out=spare["prediction"])
            if self.hints is not None:
                width = (state | changes)["width"]
                known = RuleState(width, changes["stiffness"], changes["tally"])
                known = known._replace(tally=self.ask("before_lookahead", known, clock, size))
                changes["tally"] = known.tally
                changes["stiffness"] = self.ask("inverse_step", known, clock)
            stride = self.stride(weight, changes["stiffness"])
        ops.add_scaled(dual, stride, guess, spare["pulled"])
        self.arrive(point, self.rows.settle(spare["pulled"], point))
