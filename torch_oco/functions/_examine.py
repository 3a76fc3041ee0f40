"""Whether a function has the curvature that a solver needs: proved, probed, or refused."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_oco.functions import _errors
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._read import Wanted, read
from torch_oco.functions.probing import Contradiction, Nudge, Probes, Sampler
from torch_oco.functions.reading import Domain, Unread, evaluate, ordered
from torch_oco.maps import (
    Block,
    CappedSimplex,
    EuclideanSimplex,
    PositiveSemidefinite,
    Simplex,
    Spectrahedron,
)

# The probes around one point stop searching after this many seconds of work.
_PATIENCE = 0.8
# How much more the probes forgive a singular matrix that was rounded to float32.
_FLOAT32_SLACK = 1000
# Steps of the search for negative curvature: in general, and where a quadratic did not factor.
_STEPS, _QUADRATIC_STEPS = 24, 400
# Shares of the terms' size by which the graph may differ from the function, and two calls.
_AGREEMENT, _REPEATABLE = 1e-9, 1e-13
# The share of a function's value that a kernel may lose to cancellation.
_MOST_LOSS = 1e-8
# Shares of the way from the start to a random point, tried in turn until the function is finite.
_APPROACH = (1.0, 0.1, 1e-3, 1e-6)
# What a Cholesky factorisation, or math.log, raises where other operations would return NaN.
_OUTSIDE_DOMAIN = (RuntimeError, ValueError, ArithmeticError)
_LONGER_NUDGES = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5)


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
    geometry, start = block.geometry, block.start
    whole = geometry.size(start) == start.numel()
    low, high = geometry.ranges(start)
    return Domain(
        low,
        high,
        semidefinite=whole and type(geometry.map) in (Spectrahedron, PositiveSemidefinite),
        fixed_sum=whole and type(geometry.map) in (Simplex, EuclideanSimplex, CappedSimplex),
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
        self._function, self._wanted, self._names = function, wanted, names
        self._longer_nudges: Sequence[float] = _LONGER_NUDGES
        generator = torch.Generator().manual_seed(0)
        self._samplers = [Sampler(block, generator) for block in blocks]
        starts = [block.start for block in blocks]
        first, before = self._finite_point(starts)
        first, before = [part.detach() for part in first], before.detach()
        self.reading = read(function, first, [_domain(block) for block in blocks])
        self._require_repeatable(first, before, self.reading.value)
        second, value = self._finite_point(first)
        if self.reading.replayable:
            self._compare_with_graph(second, value)
        self.convexity = "proved" if self.reading.proves(wanted) else "probed"
        self.kinked = self.reading.needs_nudge(wanted)
        self.nudge = self.reading.least_nudge(first, second) if self.kinked else 0.0
        if self.convexity == "probed":
            self._probe(first, _PATIENCE, [sampler.edges() for sampler in self._samplers])
            self._probe(self._beside(starts), _PATIENCE / 2)

    def probe_near(self, point: Sequence[Tensor]) -> None:
        """Probe again, unless all is proved, around a point such as the solution."""
        if self.convexity == "probed":
            # The solve has relied on the nudge as it was, so a longer one is no remedy now.
            self._longer_nudges = ()
            with torch.inference_mode(False), torch.no_grad():
                edges = [
                    [s.block.project(p.detach())]
                    for s, p in zip(self._samplers, point, strict=True)
                ]
                self._probe(self._beside(point), _PATIENCE / 2, edges)

    def _beside(self, point: Sequence[Tensor]) -> list[Tensor]:
        return [s.inside(part.detach()) for s, part in zip(self._samplers, point, strict=True)]

    def _finite_point(self, around: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Leaves in general position, at which the function is finite if any are, and its value."""
        far = [s.near(part, s.size) for s, part in zip(self._samplers, around, strict=True)]
        for share in _APPROACH:
            point = leaves([a.lerp(b, share) for a, b in zip(around, far, strict=True)])
            try:
                with torch.enable_grad():
                    value = self._function(*point)
            except _OUTSIDE_DOMAIN:
                if share == _APPROACH[-1]:
                    raise
            else:
                if value.isfinite().all():
                    break
        return point, value

    def _sizes(self, point: Sequence[Tensor], value: Tensor) -> Tensor:
        sizes = self.reading.size(*point)
        own = value.abs().nan_to_num(0.0, 0.0)
        return own.maximum(sizes) if sizes is not None and sizes.shape == own.shape else own

    def _require_repeatable(self, point: list[Tensor], first: Tensor, second: Tensor) -> None:
        draws = [what for what in self.reading.unread if what.name == "random"]
        values = [second, *(self._function(*point) for _ in range(8 if draws else 0))]
        for value in values:
            if value.shape != first.shape:
                raise _errors.not_repeatable(self._function.name, draws)
            # Threads may add up in another order from call to call.
            change = (value - first).abs()
            if (change > 0).any() and (change > _REPEATABLE * self._sizes(point, first)).any():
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
        except (*_OUTSIDE_DOMAIN, IndexError):
            # The solver's own backward pass will report a fault that is the function's.
            reading.distrust(Unread("an operation that cannot be repeated"))
            return
        agree = real.shape == ours.shape
        if agree:
            error = (real - ours).abs().where(real.isfinite(), 0.0).nan_to_num(torch.inf)
            if reading.lossy and error.max() > _MOST_LOSS * real.abs().max():
                raise _errors.loses_digits(
                    self._function.name, reading.lossy[0], float(error.max())
                )
            share = max(_AGREEMENT, 100 * reading.precision)
            agree = bool((error <= share * real.abs().nan_to_num()).all()) or bool(
                (error <= share * self._sizes(point, real)).all()
            )
        for want, a, b in zip(self._wanted, real_slopes, our_slopes, strict=True):
            limit = max(1e-6, 100 * reading.precision) * a.abs().max() + 1e-13 * real.abs().sum()
            agree = agree and not (want and (a - b).abs().max() > limit)
        if not agree:
            reading.distrust(Unread("something that torch does not record"))

    def _probe(
        self, point: list[Tensor], seconds: float, edges: Sequence[Sequence[Tensor]] = ()
    ) -> None:
        """Search around `point`, and check the tangents beside each argument's `edges`."""
        doubts = [
            (position, sign, rows)
            for position, want in enumerate(self._wanted)
            for sign, side in ((1, "convex"), (-1, "concave"))
            if want in (side, "affine") and (rows := self.reading.doubted(position, side)).any()
        ]
        if not doubts:
            return
        try:
            sizes = self._sizes(point, self._function(*point)).reshape(-1)
        except _OUTSIDE_DOMAIN:
            return
        if self.reading.rounded_quadratic:
            far = [part.abs() + 2 * s.size for part, s in zip(point, self._samplers, strict=True)]
            sizes = _FLOAT32_SLACK * sizes.maximum(
                self._sizes(far, sizes.view(self.reading.value.shape)).reshape(-1)
            )
        for position, sign, rows in doubts:
            chosen = torch.from_numpy(rows).to(sizes.device)
            function = partial(self._restricted, point, position, sign, chosen)
            patience = seconds / len(doubts)
            probes = Probes(
                function, self._samplers[position], point[position], sizes[chosen], patience
            )
            steps = _QUADRATIC_STEPS if self.reading.has_quadratic(position) else _STEPS
            try:
                probes.run(steps, self.reading.bad_directions(point, position))
                if edges and self.kinked:
                    self._clear(probes, position, edges[position])
            except Contradiction as found:
                raise self._refusal(found, point, position) from None

    def _restricted(
        self, point: list[Tensor], position: int, sign: int, rows: Tensor, z: Tensor
    ) -> Tensor:
        try:
            value = self._function(*point[:position], z, *point[position + 1 :])
        except _OUTSIDE_DOMAIN:
            value = z.new_full(rows.shape, torch.nan)
        return sign * value.reshape(-1)[rows]

    def _clear(self, probes: Probes, position: int, edges: Sequence[Tensor]) -> None:
        """Lengthen the nudge until it clears any thin rim in which the function is not convex."""
        geometry = self._samplers[position].block.geometry
        for least in (self.nudge, *(share for share in self._longer_nudges if share > self.nudge)):
            nudge = Nudge(geometry, least=least)
            try:
                for edge in edges:
                    probes.beside(edge, nudge(edge))
            except Contradiction:
                continue
            self.nudge = least
            return
        raise Contradiction

    def _refusal(self, found: Contradiction, point: list[Tensor], position: int) -> ValueError:
        name, variable, reading = self._function.name, self._names[position], self.reading
        if capped := [what for what in reading.unread if what.name == "binary_cross_entropy"]:
            return _errors.saturated(name, variable, capped[0])
        if found.in_gradient:
            return _errors.hidden_from_autograd(name, variable, self._culprit(point, position))
        wanted = self._wanted[position]
        assert wanted
        return _errors.wrongly_curved(name, variable, wanted, reading.unread)

    def _culprit(self, point: list[Tensor], position: int) -> Unread | None:
        """The detached value that changes the gradient most, or else any way out of autograd."""
        reading = self.reading
        opaque = [node for node in ordered(reading.rewritten) if node.kind == "opaque"]
        cuts = [node for node in opaque if node.is_unread("detach") and node.uses >> position & 1]
        if cuts and all(node.compute for node in opaque):
            slopes = []
            # A value that was cut twice flows again only once both cuts are mended.
            for count in range(min(len(cuts), 32) + 1):
                with torch.enable_grad():
                    inputs = leaves(point)
                    value = evaluate(reading.rewritten, inputs, following=cuts[count:])
                    slopes.append(gradients(value.sum(), inputs)[position])
            changes = torch.stack(slopes).diff(dim=0).reshape(len(slopes) - 1, -1).abs().amax(1)
            if changes.max() > 1e-9 * slopes[0].abs().max():
                culprit: Unread = cuts[int(changes.argmax())].data
                return culprit
        custom = [node.data for node in opaque if node.is_unread("a custom autograd.Function")]
        return next(iter([*custom, *reading.escapes, *(node.data for node in cuts)]), None)
