"""The parameters' moves in one round: Algorithms 1 and 2, worked out before anything is stored."""

import math
import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_oco._checks import require_finite
from torch_oco.maps import VAST, Euclidean, EuclideanMap, MirrorMap
from torch_oco.players import _ledger
from torch_oco.players._ledger import State
from torch_oco.players._rules import Memory, StepRule, StronglyConvex
from torch_oco.players._weights import Clock

Group = dict[str, Any]

# On an unbounded set the first move is this share of 1 + ‖start‖; later ones grow from it.
_FIRST_MOVE = 1e-4


class Move:
    """Mirror descent is `finish`. Mirror prox is `rise`, `look_ahead`, then `finish`.

    `state` is a working copy, which the player stores only once every parameter has finished.
    """

    #: Whether the point that steps start from differs from the parameter between rounds.
    _keeps_base: ClassVar[bool] = False

    def __init__(
        self, parameter: Tensor, name: str, group: Group, state: State, clock: Clock, track: bool
    ) -> None:
        self.parameter, self.name, self.clock = parameter, name, clock
        self.geometry: MirrorMap = group["mirror_map"]
        self.rule: StepRule | None = group["step_size"]
        self.lr = float(group["lr"])
        if not 0 <= self.lr < math.inf:
            raise ValueError(f"lr is {self.lr} for {name}; it must be finite and at least 0")
        self.maximize: bool = group["maximize"]
        # A Euclidean point is its own dual. But 16 bits would swallow small steps, so there the
        # state keeps a float64 copy, except where the move must equal torch.optim.SGD's.
        descent = self.rule is None and type(self.geometry) is Euclidean
        wide = parameter.element_size() >= 4 or descent
        self.flat = isinstance(self.geometry, EuclideanMap) and wide and not self._keeps_base
        self.hint: Tensor | None = None

        known = state.get("point")
        if known is not None and known.dtype == parameter.dtype and torch.equal(known, parameter):
            self.state = dict(state)
        else:
            self.state = self._take_up(parameter.detach().clone(), state, track)
        self.before: Tensor = self.state["point"]
        self.played = self.before
        if self.lr != 1:
            self.state["proven"] = False

    def rise(self) -> None:
        """Take up a stiffness that rose with this round's weight, before the first gradient."""
        if self.rule is None:
            return
        stiffness = self.rule._stiffness(self._memory(), self.clock)
        if self._pulls() and self.state["step"] and (stiffness > self.state["stiffness"]).any():
            self.state["point"], dual = self._settle(self._pulled(stiffness))
            self._keep_dual(dual)
            self._play(self.state["point"])
        self.state["stiffness"] = stiffness

    def look_ahead(self) -> None:
        """Put z_t = Prox_v(h·g(v)) into the parameter."""
        raw, gradient = self._gradient()
        self.hint = self.geometry._tangent(gradient)
        if self.rule is None:
            self._play(self._settle(self._descended(raw))[0])
            return
        size = self.geometry.dual_norm(self.hint)
        self.state["tally"] = self.rule._prime(self._memory(), self.clock, size)
        self.state["stiffness"] = self.rule._stiffness(self._memory(), self.clock)
        self._play(self._settle(self._dual() - self._step(self.state["stiffness"]) * self.hint)[0])

    def finish(self) -> None:
        """Work out the next point from the gradient at the point played."""
        state, geometry = self.state, self.geometry
        raw, gradient = self._gradient()
        self.gradient = gradient
        if self.rule is None:
            dual = self._descended(raw)
        else:
            tangent = geometry._tangent(gradient)
            if self.hint is None:
                surprise = geometry.dual_norm(tangent)
                moved = torch.zeros_like(surprise)
            else:
                surprise = geometry.dual_norm(tangent - self.hint)
                moved = geometry.norm(self.played.double() - state.get("base", state["point"]))
            state["tally"] = self.rule._observe(self._memory(), self.clock, surprise, moved)
            stiffness = self.rule._stiffness(self._memory(), self.clock)
            dual = torch.addcmul(self._pulled(stiffness), self._step(stiffness), tangent, value=-1)
            state["stiffness"] = stiffness

        point, dual = self._settle(dual)
        if not state["bounded"] and self.rule is not None:
            reached = (
                dual if isinstance(geometry, EuclideanMap) and not self.flat else point.double()
            )
            travelled = 0.5 * geometry.norm(reached - state["start"]).square()
            state["width"] = state["width"].maximum(travelled)
        if "sum_point" in state:
            state |= _ledger.record(state, geometry, self.clock.weight, self.played, gradient)
        self._keep_dual(dual)
        state |= {"step": state["step"] + 1, "point": point, "played": self.played}

    def undo(self) -> None:
        if self.played is not self.before:
            self.parameter.copy_(self.before)

    def _take_up(self, point: Tensor, state: State, track: bool) -> State:
        """The state of a parameter that is new, or that someone else has moved."""
        geometry = self.geometry
        require_finite(point, self.name)
        entered = geometry._enter(point, self.name)
        dual = geometry._start_dual(entered)
        if state:
            return state | {"point": point, "proven": False} | ({} if self.flat else {"dual": dual})

        state = {"step": 0, "point": point, "proven": torch.equal(entered, point), "bounded": True}
        exact_width = geometry._exact(geometry.width)
        if not self.flat:
            state["dual"] = dual
            curved = not isinstance(geometry, EuclideanMap)
            if curved and exact_width(entered.double()).isinf().any():
                warnings.warn(
                    f"{self.name} starts on the edge of {geometry!r}, from which weights return "
                    "slowly; start inside it, or from all zeros",
                    stacklevel=2,
                )
        if self.rule is not None:
            start = (
                dual
                if isinstance(geometry, EuclideanMap)
                else geometry._exact(geometry.from_dual)(dual)
            )
            width = exact_width(start)
            if not (width < VAST**2).all():
                width = 0.5 * (_FIRST_MOVE * (1 + geometry.norm(start))).square()
                state |= {"bounded": False, "start": start}
            zeros = torch.zeros_like(width)
            state |= {"anchor": dual, "width": width, "stiffness": zeros, "tally": zeros}
        if track:
            state |= _ledger.open_ledger(geometry, point, isinstance(self.rule, StronglyConvex))
        return state

    def _gradient(self) -> tuple[Tensor, Tensor]:
        """The loss's gradient as given and in float64. A missing one counts as zero."""
        raw = self.parameter.grad
        raw = torch.zeros_like(self.parameter) if raw is None else raw.detach().to_dense()
        raw = -raw if self.maximize else raw
        gradient = raw.double()
        if not math.isfinite(torch.linalg.vector_norm(gradient)):
            raise refusal(self.name, gradient)
        return raw, gradient

    def _memory(self) -> Memory:
        return Memory(self.state["width"], self.state["stiffness"], self.state["tally"])

    def _dual(self) -> Tensor:
        dual: Tensor = self.state["point"].double() if self.flat else self.state["dual"]
        return dual

    def _keep_dual(self, dual: Tensor) -> None:
        if not self.flat:
            self.state["dual"] = dual

    def _descended(self, gradient: Tensor) -> Tensor:
        # In the parameter's own dtype, a Euclidean move has the very bits of torch.optim.SGD's.
        dual: Tensor = self.state["point" if self.flat else "dual"]
        return dual.add(gradient, alpha=-self.lr)

    def _step(self, stiffness: Tensor) -> Tensor:
        return self.geometry._spread(self.lr * self.clock.weight / stiffness, self.parameter)

    def _pulls(self) -> bool:
        return self.rule is not None and self.rule._stabilised and bool(self.state["bounded"])

    def _pulled(self, stiffness: Tensor) -> Tensor:
        """The dual point, drawn toward the start by as much as the stiffness rose."""
        if not self._pulls() or (self.state["step"] == 0):
            return self._dual()
        share = (1 - self.state["stiffness"] / stiffness) * min(self.lr, 1.0)
        return self._dual().lerp(self.state["anchor"], self.geometry._spread(share, self.parameter))

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        if self.lr == 0:
            return self.state["point"], self._dual()
        if self.flat:
            point = self.geometry.project(dual.to(self.parameter.dtype))
        else:
            point, dual = self.geometry._exact(self.geometry._settle)(dual)
        point = point.to(self.parameter.dtype)
        if not math.isfinite(point.sum(dtype=torch.float64)):
            raise ValueError(
                f"the step would overflow {self.name}, so nothing was changed; lower the step "
                "size or scale the loss down"
            )
        return point, dual

    def _play(self, point: Tensor) -> None:
        self.played = point
        self.parameter.copy_(point)
        # Inside an autocast block, the next call would otherwise see the old point's cached cast.
        torch.clear_autocast_cache()


class Turn:
    """A round in the making. Until it is committed, `undo` restores the player exactly."""

    def __init__(self, moves: list[Move], clock: Clock) -> None:
        self.moves, self.clock = moves, clock

    @torch.no_grad()
    def rise(self) -> None:
        for move in self.moves:
            move.rise()

    @torch.no_grad()
    def look_ahead(self) -> None:
        for move in self.moves:
            move.look_ahead()

    @torch.no_grad()
    def finish(self) -> None:
        for move in self.moves:
            move.finish()

    @torch.no_grad()
    def undo(self) -> None:
        for move in self.moves:
            move.undo()


def refusal(name: str, gradient: Tensor) -> ValueError:
    bad = gradient[~gradient.isfinite()]
    worst = bad[0] if len(bad) else gradient.abs().max()
    return ValueError(
        f"the gradient of {name} holds {worst.item():g}, so nothing was changed; a gradient must "
        "be finite: look for a log, root or division at 0 in the loss, or skip this round"
    )
