"""A search for three points, or two tangents, that no convex function could have.

Directions are found with gradients, but a function is refused only for what its values show, or for
gradients that contradict its values at points in general position.
"""

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array
from torch_oco.functions._curvature import Intervals
from torch_oco.functions._function import gradients, leaves
from torch_oco.functions._graph import Node, evaluate, ordered
from torch_oco.functions._sampling import Sampler

# A shortfall below this share of the terms involved is put down to rounding.
FORGIVEN = 1e-9
# The lengths of the random segments, as shares of the set's size. Short ones find wrong gradients.
_LENGTHS = (1.0, 1e-2, 1e-4, 0.2)
_UNBOUNDED_LENGTH = 30.0
# Up to this many coordinates are each tried. Beyond, those that the gradients point to.
_COORDINATES = 32
_ROWS_ALONE = 8
_STEPS_BETWEEN_TRIALS = 50


class Contradiction(Exception):
    """The function is not convex; or, if `in_gradient`, its gradient is not that of its values."""

    def __init__(self, in_gradient: bool = False) -> None:
        self.in_gradient = in_gradient


def below_tangent(rise: Tensor, slopes: tuple[Tensor, Tensor], size: Tensor | float) -> Tensor:
    """Where a function's `rise` along a segment is not between its `slopes` at the two ends.

    A convex function has slopes[0] ≤ rise ≤ slopes[1]. `size` is the magnitude of its terms.
    """
    slack = FORGIVEN * (size + slopes[0].abs() + slopes[1].abs())
    return (rise < slopes[0] - slack) | (rise > slopes[1] + slack)


def not_convex(function: str, variable: str, concave: bool) -> ValueError:
    return ValueError(
        f"{function} is not {'concave' if concave else 'convex'} in {variable}, or autograd cannot "
        "follow all of it: its values contradict its gradients, so no bound would hold. Check the "
        "signs, and look for .detach(), .item(), NumPy or random numbers in it"
    )


class _Tangent(NamedTuple):
    point: Tensor
    values: Tensor
    slope: Tensor


def _require_sag(first: Tensor, middle: Tensor, last: Tensor, sizes: Tensor) -> Tensor:
    """How far each row's chord lies above its midpoint, which is never below 0 if it is convex."""
    sag, size = (first + last) / 2 - middle, sizes + first.abs() + last.abs()
    if (sag < -FORGIVEN * size).any():
        raise Contradiction
    return (sag / size).nan_to_num(0.0, 0.0)


class Probes:
    """Tests rows that should be convex in one argument, around one point inside its set.

    Args:
        function: From that argument to a vector.
        sizes: The size of the terms in each row near `point`.
        seconds: After this much work, only the first tests are still made.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        sampler: Sampler,
        point: Tensor,
        sizes: Tensor,
        seconds: float,
    ) -> None:
        self._function, self._sampler, self._point = function, sampler, point
        self._sizes = sizes
        # The thread's own clock, so that a busy machine probes no less; the wall's as a backstop.
        self._deadlines = time.thread_time() + seconds, time.monotonic() + 4 * seconds
        count = torch.arange(len(sizes), dtype=torch.float64, device=sizes.device)
        # Each row counts alike, whatever its scale, and no two can cancel exactly.
        self._weights = (1.5 + count.cos()) / sizes.where(sizes > 0, 1.0)
        self._bends = torch.zeros_like(sizes)

    def search(
        self, steps: int, hints: Iterable[Tensor], lengths: Sequence[float] = _LENGTHS
    ) -> None:
        """Raise any `Contradiction` found. `steps` limits the search for negative curvature."""
        if (here := self._tangent(self._point, self._weights)) is None:
            self._coordinates(torch.zeros_like(self._point))
            return
        sampler, suspicion = self._sampler, torch.zeros_like(self._point)
        for length in lengths if sampler.block.bounded else (*lengths, _UNBOUNDED_LENGTH):
            if length != 1 and length != 1e-4 and self.late():
                continue
            far = sampler.inside(here.point + max(length, 0.2) * sampler.size * sampler.noise())
            there = self._tangent(here.point.lerp(far, min(length / 0.2, 1.0)), self._weights)
            # A function may be defined on only a part of its set.
            there = there or self._tangent(
                here.point.lerp(far, min(length, 1.0) / 20), self._weights
            )
            if there:
                suspicion = suspicion.minimum(self._compare(here, there))
        # Kinks often lie at the start, and this segment crosses them in every entry at once.
        mirrored = sampler.inside(2 * sampler.block.start - here.point)
        if 1 in lengths and (there := self._tangent(mirrored, self._weights)):
            suspicion = suspicion.minimum(self._compare(here, there))
        for hint in hints:
            self.along(hint)
        self._least_curvature(here, self._weights, steps)
        self._coordinates(suspicion)
        # One bad row hides in a sum, so the flattest are searched alone.
        for row in self._bends.argsort()[: _ROWS_ALONE if len(self._sizes) > 1 else 0]:
            weights = torch.zeros_like(self._weights).index_fill(0, row, 1.0) * self._weights
            if not self.late() and (alone := self._tangent(self._point, weights)):
                self._least_curvature(alone, weights, steps)

    def flattest(self, function: Callable[[Tensor], Tensor], steps: int) -> None:
        """Search only for negative curvature, of the function at other values of the others."""
        other = copy.copy(self)
        other._function = function
        if not self.late() and (here := other._tangent(self._point, self._weights)):
            other._least_curvature(here, self._weights, steps)

    def sag(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """How far a random chord through the point lies above the rows, for autograd to follow."""
        step = self._sampler.size * self._sampler.noise()
        a, b = (self._sampler.inside(self._point + sign * step) for sign in (1, -1))
        return ((function(a) + function(b)) / 2 - function(a.lerp(b, 0.5))) @ self._weights

    def across(self, function: Callable[[Tensor], Tensor], number: int) -> None:
        """Test a few chords across the set, of the function at other values of the others."""
        if self.late():
            return
        ends = [self._sampler.anywhere(number + step) for step in (0, 1, 3)]
        for (a, first), (b, last) in combinations([(end, function(end)) for end in ends], 2):
            _require_sag(first, function(a.lerp(b, 0.5)), last, self._sizes)

    def over(self, function: Callable[[Tensor], Tensor], kink: Tensor, step: Tensor) -> None:
        """Test chords over a kink. Along a short one, no smooth bend can make up for it."""
        middle = function(kink)
        for part in (step, 1e-3 * step):
            _require_sag(function(kink - part), middle, function(kink + part), self._sizes)

    def beside(self, point: Tensor, perturbed: Tensor) -> None:
        """Raise unless the tangent at `perturbed` lies below the function, there and inside."""
        self._chord(point, self._sampler.block.project(2 * perturbed - point))
        if (near := self._tangent(perturbed, self._weights)) is None:
            return
        for share in (1e-4, 1.0):
            inner = perturbed.lerp(self._point, share)
            values = self._function(inner)
            size = self._weights @ (self._sizes + values.abs() + near.values.abs())
            size += (near.slope * perturbed).abs().sum()
            rise = self._weights @ (values - near.values)
            if rise < (near.slope * (inner - perturbed)).sum() - FORGIVEN * size:
                raise Contradiction

    def late(self) -> bool:
        return time.thread_time() > self._deadlines[0] or time.monotonic() > self._deadlines[1]

    def _tangent(self, point: Tensor, weights: Tensor) -> _Tangent | None:
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            values = self._function(leaf)
            (slope,) = gradients(values @ weights, [leaf])
        values = values.detach()
        return _Tangent(point, values, slope) if math.isfinite(values.sum() + slope.sum()) else None

    def _chord(self, a: Tensor, b: Tensor, ends: tuple[Tensor, Tensor] | None = None) -> Tensor:
        first, last = ends or (self._function(a), self._function(b))
        return _require_sag(first, self._function(a.lerp(b, 0.5)), last, self._sizes)

    def _compare(self, a: _Tangent, b: _Tangent) -> Tensor:
        """Raise unless the rise along a segment lies between the slopes at its two ends.

        Returns each entry's change of slope times its move, which a concave kink makes negative.
        """
        self._bends += self._chord(a.point, b.point, (a.values, b.values))
        shift, weights = b.point - a.point, self._weights
        rise = float(weights @ (b.values - a.values))
        first, last = float((a.slope * shift).sum()), float((b.slope * shift).sum())
        size = weights @ (self._sizes + a.values.abs() + b.values.abs())
        size = size + ((a.slope.abs() + b.slope.abs()) * (a.point.abs() + b.point.abs())).sum()
        if max(first - rise, rise - last) > FORGIVEN * float(size):
            raise Contradiction(self._slope_is_wrong(a, shift) or self._slope_is_wrong(b, -shift))
        return (b.slope - a.slope) * shift

    def _slope_is_wrong(self, at: _Tangent, shift: Tensor) -> bool:
        """Whether the rise over a short step is far from the slopes at both its ends."""
        step = shift * min(1.0, 1e-5 * self._sampler.size / float(shift.abs().max()))
        if (near := self._tangent(at.point + step, self._weights)) is None:
            return False
        rise = float(self._weights @ (near.values - at.values))
        first, last = float((at.slope * step).sum()), float((near.slope * step).sum())
        return abs(rise - first) > 2 * abs(last - first) + 1e-14 * float(
            self._weights @ self._sizes
        )

    def along(self, direction: Tensor, lengths: Sequence[float] = (1.0, 0.1, 0.01, 1e-3)) -> None:
        """Test chords through the point, of these `lengths`."""
        if not 0 < (largest := float(direction.abs().max())) < math.inf:
            return
        sampler, point = self._sampler, self._point
        for length in lengths:
            step = direction * (length * sampler.size / largest)
            self._chord(sampler.inside(point - step), sampler.inside(point + step))

    def _coordinates(self, suspicion: Tensor) -> None:
        """Single entries, first those whose slope was seen to fall as they rose."""
        flat = suspicion.reshape(-1)
        for rank, place in enumerate(flat.argsort()[:_COORDINATES].tolist()):
            if rank and self.late():
                return
            axis = torch.zeros_like(flat)
            axis[place] = 1
            self.along(axis.view_as(suspicion), (2.0, 0.5, 0.1) if flat[place] < 0 else (2.0,))

    def _least_curvature(self, here: _Tangent, weights: Tensor, steps: int) -> None:
        """Lanczos's method on differences of gradients, over the moves that stay in the set."""
        sampler, point = self._sampler, here.point
        length = 1e-4 * sampler.size / math.sqrt(point.numel())
        steps = min(steps, point.numel(), max(8, (1 << 24) // point.numel()))
        moves, images = np.zeros((2, steps, point.numel()))
        push, count = sampler.noise().cpu().numpy().reshape(-1), 0
        while count < steps and not self.late():
            known = moves[:count]
            # Projecting keeps the part of a push that the set allows. What is new in that is next.
            step = torch.from_numpy(push * (length / np.linalg.norm(push))).to(point).view_as(point)
            move = (sampler.block.project(point + step) - point).cpu().numpy().reshape(-1)
            for _ in range(2):
                move = move - known @ move @ known
            if not (norm := np.linalg.norm(move)) > 1e-6 * length:
                break
            moves[count] = move / norm
            step = torch.from_numpy(moves[count] * length).to(point).view_as(point)
            if (there := self._tangent(sampler.block.project(point + step), weights)) is None:
                break
            images[count] = (there.slope - here.slope).cpu().numpy().reshape(-1) / length
            count += 1
            push = images[count - 1] - moves[:count] @ images[count - 1] @ moves[:count]
            if not np.linalg.norm(push) > 1e-7 * np.linalg.norm(images[count - 1]):
                if not images[:count].any():
                    return
                push = sampler.noise().cpu().numpy().reshape(-1)
            if count % _STEPS_BETWEEN_TRIALS == 0:
                self._try_least(moves[:count], images[:count])
        if count % _STEPS_BETWEEN_TRIALS:
            self._try_least(moves[:count], images[:count])

    def _try_least(self, moves: Array, images: Array) -> None:
        """Test the mix of the `moves` that curves least, if it seems to curve down."""
        curvature = moves @ images.T
        spectrum, axes = np.linalg.eigh(curvature + curvature.T)
        if spectrum[0] < -1e-12 * spectrum[-1]:
            self.along(torch.from_numpy(axes[:, 0] @ moves).to(self._point).view_as(self._point))


# Points at which a function changes from one piece to another.
#
# A kink that is bent the wrong way may lie in a corner of the set that no random point reaches.

# The most entries of one operation that are visited.
_ENTRIES = 8
_STARTS, _HALVINGS = 4, 14

_Switch = Callable[[Sequence[Tensor]], Tensor]


def crossings(
    output: Node,
    intervals: Intervals,
    samplers: Sequence[Sampler],
    point: Sequence[Tensor],
    position: int,
) -> Iterator[tuple[list[Tensor], Tensor]]:
    """Points on the kinks of `output`, each with a step of one argument that stays in its set."""
    nodes = ordered(output)
    if not all(node.compute for node in nodes if node.kind == "opaque"):
        return
    kinks = [
        [(node, entry) for entry in _open_entries(node, intervals)]
        for node in nodes
        if node.kind in ("abs", "maximum", "max") and node.uses >> position & 1
    ]
    corners = tuple(
        [
            farthest(s, z, torch.full_like(z, sign), 0.0)
            for s, z in zip(samplers, point, strict=True)
        ]
        for sign in ((-1.0, 1.0) if any(kinks) else ())
    )
    for node, entry in filter(None, itertools.chain(*itertools.zip_longest(*kinks))):
        switch = partial(_switch, node, entry)
        # Under another kink, the switch may be flat at the first points tried.
        starts = (point, *([s.anywhere(k) for s in samplers] for k in range(_STARTS)))
        steepest = next(filter(None, (_ends(switch, samplers, start) for start in starts)), None)
        # A switch such as u.min() - 0.99 follows one entry at a time, and turns only in a corner.
        for ends in filter(None, (steepest, corners, corners[::-1])):
            if share := _root(switch, *ends):
                step = min(share, 1 - share) * (ends[1][position] - ends[0][position])
                yield _between(ends[0], ends[1], share), step
                break


def _between(first: list[Tensor], last: list[Tensor], share: float) -> list[Tensor]:
    return [a.lerp(b, share) for a, b in zip(first, last, strict=True)]


def _root(switch: _Switch, first: list[Tensor], last: list[Tensor]) -> float | None:
    """The share of the way from `first` to `last` at which `switch` rises through 0."""
    low, high = float(switch(first)), float(switch(last))
    if not low < 0 < high:
        return None
    left, right, share = 0.0, 1.0, low / (low - high)
    for _ in range(_HALVINGS):
        if abs(value := float(switch(_between(first, last, share)))) < 1e-6 * min(-low, high):
            break
        left, right = (share, right) if value < 0 else (left, share)
        share = (left + right) / 2
    return share


def _open_entries(node: Node, intervals: Intervals) -> list[int]:
    """A few entries, evenly spread, of those whose piece the ranges do not settle."""
    (low, high), *others = map(intervals, node.inputs)
    least, most = others[0] if others else (0.0, 0.0)
    entries = np.flatnonzero(np.broadcast_to((low < most) & (least < high), _switches(node)))
    if node.kind == "max":
        entries = np.arange(node.inputs[0].size)
    return [int(entry) for entry in entries[:: -(-len(entries) // _ENTRIES) or 1]]


def _switches(node: Node) -> tuple[int, ...]:
    return node.inputs[0].shape if node.kind == "max" else node.shape


def _switch(node: Node, entry: int, point: Sequence[Tensor]) -> Tensor:
    """A number whose sign tells which piece holds."""
    lead, *others = (evaluate(part, point) for part in node.inputs)
    if node.kind != "max":
        return (lead - others[0] if others else lead).reshape(-1)[entry]
    row, column = divmod(entry, lead.shape[-1])
    pieces = lead.reshape(-1, lead.shape[-1])[row]
    rivals = torch.cat([pieces[:column], pieces[column + 1 :]])
    return pieces[column] - (rivals.max() if len(rivals) else pieces[column])


def _ends(
    switch: _Switch, samplers: Sequence[Sampler], point: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]] | None:
    """Points inside the sets at which the switch is about least, and greatest."""
    with torch.enable_grad():
        inputs = leaves(point)
        value = switch(inputs)
        slopes = gradients(value, inputs)
    if not 0 < sum(float(slope.abs().sum()) for slope in slopes) < math.inf:
        return None
    distance = abs(float(value.detach()))
    low, high = (
        [
            farthest(s, z, sign * g, distance)
            for s, z, g in zip(samplers, point, slopes, strict=True)
        ]
        for sign in (-1, 1)
    )
    return low, high


def farthest(sampler: Sampler, point: Tensor, slope: Tensor, rise: float) -> Tensor:
    """The set's last point along `slope`, or if it has none, one that gains well over `rise`."""
    if not slope.any():
        return point
    if sampler.block.bounded:
        return sampler.inside(sampler.block.geometry.maximizer(slope))
    length = 4 * rise / slope.square().sum() + sampler.size / slope.abs().max()
    return sampler.inside(point + length * slope)
