"""Whether a function has the curvature that a solver needs: proved, probed, or refused."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oco.functions import _errors
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._inquiry import OUTSIDE_DOMAIN, Inquiry
from torch_oco.functions._read import Wanted, read
from torch_oco.functions.probing import Sampler
from torch_oco.functions.reading import Domain, Unread
from torch_oco.maps import (
    Block,
    CappedSimplex,
    CVaRSet,
    EuclideanSimplex,
    PositiveSemidefinite,
    Simplex,
    Spectrahedron,
)

# Shares of the terms' size by which the graph may differ from the function, and two calls.
_AGREEMENT, _REPEATABLE = 1e-9, 1e-13
# Shares of the way from the start to a random point, tried in turn until the function is finite.
_APPROACH = (1.0, 1.0, 1.0, 0.5, 0.1, 0.1, 1e-3, 1e-3, 1e-6)


def examine(
    function: Function,
    blocks: Sequence[Block],
    wanted: Wanted,
    names: Sequence[str] = ("x", "u"),
) -> "Verdict":
    """Show that each value of `function` is curved as `wanted` on the sets, or else probe it.

    Args:
        function: Takes one tensor for each block.
        blocks: The arguments' sets and starts.
        wanted: For each argument "convex", "concave", "affine", or None if anything will do.
        names: The arguments' names, for errors.

    Raises:
        ValueError: If it is seen to be curved otherwise, to be random, or to hide from autograd.
    """
    with torch.inference_mode(False), torch.no_grad():
        return Verdict(function, blocks, wanted, names)


def _domain(block: Block) -> Domain:
    hull, start = block.hull.geometry, block.start
    kind = type(hull.map) if hull.size(start) == start.numel() else None
    return Domain(
        *block.geometry.ranges(start),
        semidefinite=kind is Spectrahedron
        or (kind is PositiveSemidefinite and bool((hull.settings()["floor"] >= 0).all())),
        fixed_sum=kind in (Simplex, EuclideanSimplex, CappedSimplex, CVaRSet),
    )


def _mixed(values: Tensor) -> Tensor:
    count = torch.arange(values.numel(), dtype=values.dtype, device=values.device)
    return values.reshape(-1) @ (1.5 + count.cos())


class Verdict:
    """What `examine` found.

    Attributes:
        convexity: "proved" or "probed".
        reading: The function's graph. If it is `readable`, it was also checked at a second point.
        kinked: Whether gradients must be taken a `Nudge` away from the points of interest.
        nudge: The `least` share for such a nudge.
    """

    def __init__(
        self, function: Function, blocks: Sequence[Block], wanted: Wanted, names: Sequence[str]
    ) -> None:
        self._function, self._wanted, function.stand_in = function, wanted, None
        generator = torch.Generator().manual_seed(0)
        self._samplers = [Sampler(block, generator) for block in blocks]
        starts = [block.start for block in blocks]
        first, before = self._finite_point(starts)
        first, before = [part.detach() for part in first], before.detach()
        self.reading = read(function, first, [_domain(block) for block in blocks], wanted)
        self._require_repeatable(first, before, self.reading.value)
        second, value = self._finite_point(first)
        if self.reading.replayable:
            self._compare_with_graph(second, value)
        if self.reading.root_of_difference and self.reading.replayable:
            function.stand_in = self.reading.evaluate
        self.convexity = "proved" if self.reading.proves(wanted) else "probed"
        self.kinked = self.reading.needs_nudge(wanted)
        self.nudge = self.reading.least_nudge(first, second) if self.kinked else 0.0
        self._inquiry = None
        if self.convexity == "probed":
            nudge = self.nudge if self.kinked else None
            self._inquiry = Inquiry(function, self.reading, self._samplers, wanted, names, nudge)
            self._inquiry.before(first)
            self.nudge = self._inquiry.nudge or 0.0

    def probe_near(self, point: Sequence[Tensor]) -> None:
        """Probe again, unless all is proved, around a point such as the solution."""
        if self._inquiry:
            with torch.inference_mode(False), torch.no_grad():
                self._inquiry.after(point)

    def _finite_point(self, around: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Leaves in general position, at which the function is finite if any are, and its value."""
        for share in _APPROACH:
            far = [s.near(part, s.size) for s, part in zip(self._samplers, around, strict=True)]
            point = leaves([a.lerp(b, share) for a, b in zip(around, far, strict=True)])
            try:
                with torch.enable_grad():
                    value = self._function(*point)
            except OUTSIDE_DOMAIN:
                if share == _APPROACH[-1]:
                    raise
            else:
                if value.isfinite().all():
                    break
        return point, value

    def _require_repeatable(self, point: list[Tensor], first: Tensor, second: Tensor) -> None:
        draws = [what for what in self.reading.unread if what.name == "random"]
        values = [second, *(self._function(*point) for _ in range(8 if draws else 0))]
        for value in values:
            if value.shape != first.shape:
                raise _errors.not_repeatable(self._function.name, draws)
            # Threads may add up in another order from call to call.
            change = (value - first).abs()
            if (change > 0).any() and (
                change > _REPEATABLE * self.reading.scale(point, first)
            ).any():
                raise _errors.not_repeatable(self._function.name, draws)

    def _compare_with_graph(self, point: list[Tensor], real: Tensor) -> None:
        """A guard against whatever the record cannot see, such as a hook or a foreign kernel."""
        reading = self.reading
        try:
            with torch.enable_grad():
                ours = reading.evaluate(*point)
                real_slopes, our_slopes = (
                    gradients(_mixed(value), point) for value in (real, ours)
                )
        except (*OUTSIDE_DOMAIN, IndexError):
            # The solver's own backward pass will report a fault that is the function's.
            reading.distrust(Unread("an operation that cannot be repeated"))
            return
        agree = real.shape == ours.shape
        if agree:
            error = (real - ours).abs().where(real.isfinite(), 0.0).nan_to_num(torch.inf)
            share = max(_AGREEMENT, 100 * reading.precision)
            agree = bool((error <= share * real.abs().nan_to_num()).all()) or bool(
                (error <= share * self.reading.scale(point, real)).all()
            )
        for want, a, b in zip(self._wanted, real_slopes, our_slopes, strict=True):
            limit = max(1e-6, 100 * reading.precision) * a.abs().max() + 1e-13 * real.abs().sum()
            agree = agree and not (want and (a - b).abs().max() > limit)
        if not agree:
            reading.distrust(Unread("something that torch does not record"))
