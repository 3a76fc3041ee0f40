"""Whether a function has the curvature that a solver needs: proved, probed, or refused.

The function is read in one call, and its graph must match its value and gradient at a second point.
What the rules leave unproved is probed: at random, and on chords across its kinks, which may lie in
a corner that no random point reaches. A function is refused only for a chord below its graph, or
for a gradient that contradicts its values. Every point that is tried lies in the sets.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torch_oco.functions._curvature import Domain
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._graph import Unread, evaluate, ordered
from torch_oco.functions._probes import FORGIVEN, Contradiction, Probes, crossings, farthest
from torch_oco.functions._reading import Reading, Wanted, read
from torch_oco.functions._sampling import Perturbation, Sampler
from torch_oco.maps import Block, PositiveSemidefinite, Spectrahedron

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
        fixed_sum=kind is not None and hull.is_simplex,
    )


def _mixed(values: Tensor) -> Tensor:
    count = torch.arange(values.numel(), dtype=values.dtype, device=values.device)
    return values.reshape(-1) @ (1.5 + count.cos())


class Verdict:
    """What `examine` found.

    Attributes:
        convexity: "proved" or "probed".
        reading: The function's graph. If it is `readable`, it was also checked at a second point.
        kinked: Whether gradients must be taken a `Perturbation` away from the points of interest.
        perturbation: The `least` share for such a perturbation.
    """

    def __init__(
        self, function: Function, blocks: Sequence[Block], wanted: Wanted, names: Sequence[str]
    ) -> None:
        self._function, self._wanted, function.stand_in = function, wanted, None
        first, second = self._read(blocks, quick=True)
        if self._ties_matter():
            first, second = self._read(blocks, quick=False)
        if self.reading.graph_is_steadier and self.reading.replayable:
            function.stand_in = self.reading.evaluate
        self.convexity = "proved" if self.reading.proves(wanted) else "probed"
        self.kinked = self.reading.needs_perturbation(wanted)
        self.perturbation = self.reading.least_perturbation(first, second) if self.kinked else 0.0
        self._probing = None
        if self.convexity == "probed":
            perturbation = self.perturbation if self.kinked else None
            self._probing = _Probing(
                function, self.reading, self._samplers, wanted, names, perturbation
            )
            self._probing.before(first)
            self.perturbation = self._probing.perturbation or 0.0

    def probe_near(self, point: Sequence[Tensor]) -> None:
        """Probe again, unless all is proved, around a point such as the solution."""
        if self._probing:
            with torch.inference_mode(False), torch.no_grad():
                self._probing.after(point)

    def _read(self, blocks: Sequence[Block], quick: bool) -> tuple[list[Tensor], list[Tensor]]:
        """Read the function at one random point, check that at another, and return both."""
        generator = torch.Generator().manual_seed(0)
        self._samplers = [Sampler(block, generator, quick) for block in blocks]
        first, before = self._finite_point([block.start for block in blocks])
        first, before = [part.detach() for part in first], before.detach()
        self.reading = read(self._function, first, list(map(_domain, blocks)), self._wanted)
        self._require_repeatable(first, before, self.reading.value)
        second, value = self._finite_point(first)
        if self.reading.replayable:
            self._compare_with_graph(second, value)
        return first, second

    def _ties_matter(self) -> bool:
        """Whether probes or perturbations would rest on points that are not in general position."""
        reading, quick = self.reading, [p for p, s in enumerate(self._samplers) if s.quick]
        if all(map(reading.affine_as_written, quick)):
            return False
        return not reading.proves(self._wanted) or reading.needs_perturbation(self._wanted)

    def _finite_point(self, around: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Leaves in general position, at which the function is finite if any are, and its value."""
        for share in _APPROACH:
            far = [s.near(part, s.size) for s, part in zip(self._samplers, around, strict=True)]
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

    def _require_repeatable(self, point: list[Tensor], first: Tensor, second: Tensor) -> None:
        draws = [what for what in self.reading.unread if what.name == "random"]
        values = [second, *(self._function(*point) for _ in range(8 if draws else 0))]
        for value in values:
            if value.shape != first.shape:
                raise _not_repeatable(self._function.name, draws)
            # Threads may add up in another order from call to call.
            change = (value - first).abs()
            if (change > 0).any() and (
                change > _REPEATABLE * self.reading.scale(point, first)
            ).any():
                raise _not_repeatable(self._function.name, draws)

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
            share = max(_AGREEMENT, 100 * reading.precision)
            agree = bool((error <= share * real.abs().nan_to_num()).all()) or bool(
                (error <= share * self.reading.scale(point, real)).all()
            )
        for want, a, b in zip(self._wanted, real_slopes, our_slopes, strict=True):
            limit = max(1e-6, 100 * reading.precision) * a.abs().max() + 1e-13 * real.abs().sum()
            agree = agree and not (want and (a - b).abs().max() > limit)
        if not agree:
            reading.distrust(Unread("something that torch does not record"))


# What a Cholesky factorisation, or math.log, raises where other operations would return NaN.
_OUTSIDE_DOMAIN = (RuntimeError, ValueError, ArithmeticError)

# The probes around one point stop searching after this many seconds of work.
_PATIENCE = 0.8
# Triangles of random points, for flaws far from the points that are searched around.
_TRIANGLES = 6
_KINKS, _EXTREMES = 32, 4
# Steps of the search for negative curvature: in general, and where a quadratic did not factor.
_STEPS, _QUADRATIC_STEPS = 24, 400
_LONGER_PERTURBATIONS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5)

#: From a point, the doubted rows as a function of one argument, the others being held there.
_Holding = Callable[[list[Tensor]], Callable[[Tensor], Tensor]]


class _Probing:
    """Chooses where a function that is not proved gets probed, and names the cause if it fails.

    Attributes:
        perturbation: Its least share, which the probes may raise; or None if none is needed.
    """

    def __init__(
        self,
        function: Function,
        reading: Reading,
        samplers: Sequence[Sampler],
        wanted: Wanted,
        names: Sequence[str],
        perturbation: float | None,
    ) -> None:
        self._function, self._reading, self._samplers = function, reading, samplers
        self._largest: Tensor | float = 0.0
        self._wanted, self._names, self.perturbation = wanted, names, perturbation

    def before(self, inside: list[Tensor]) -> None:
        """Probe around a point deep `inside` the sets, and then across them."""
        self._probe(inside, _PATIENCE, self._search_inside)
        beside = [sampler.inside(sampler.block.start) for sampler in self._samplers]
        self._probe(beside, _PATIENCE / 2, self._search_widely)
        if len(inside) > 1:
            self._probe(inside, _PATIENCE / 4, self._search_extremes)

    def after(self, solution: Sequence[Tensor]) -> None:
        pairs = list(zip(self._samplers, solution, strict=True))
        edge = [sampler.block.project(part.detach()) for sampler, part in pairs]
        beside = [sampler.inside(part.detach()) for sampler, part in pairs]
        self._probe(beside, _PATIENCE / 2, partial(self._search_beside, edge))

    def _search_inside(
        self, probes: Probes, point: list[Tensor], position: int, _: _Holding
    ) -> None:
        probes.search(self._steps(position), self._reading.bad_directions(point, position))
        if self.perturbation is not None:
            self._clear(probes, position, self._samplers[position].edges(), _LONGER_PERTURBATIONS)

    def _search_widely(
        self, probes: Probes, point: list[Tensor], position: int, holding: _Holding
    ) -> None:
        # Beside the start, which is often 0, large terms do not hide a small wrong bend.
        for direction in self._reading.bad_directions(point, position):
            probes.along(direction)
        for number in range(_TRIANGLES):
            probes.across(holding([s.anywhere(number) for s in self._samplers]), number)
        reading = self._reading
        kinks = crossings(reading.written, reading.intervals, self._samplers, point, position)
        with suppress(*_OUTSIDE_DOMAIN, IndexError):
            for kink, step in islice(kinks, _KINKS):
                probes.over(holding(kink), kink[position], step)
                if probes.late():
                    break

    def _search_extremes(
        self, probes: Probes, point: list[Tensor], position: int, holding: _Holding
    ) -> None:
        """Move the other arguments to where they flatten a chord most, and search there.

        A form such as x'Sx may be indefinite only in one corner of the set of S.
        """
        for _ in range(_EXTREMES):
            with torch.enable_grad():
                others = leaves(point)
                slopes = gradients(probes.sag(holding(others)), others)
            if all(slope.isfinite().all() for slope in slopes):
                parts = zip(self._samplers, point, slopes, strict=True)
                extreme = [farthest(sampler, z, -slope, 0.0) for sampler, z, slope in parts]
                probes.flattest(holding(extreme), _STEPS)

    def _search_beside(
        self, edge: list[Tensor], probes: Probes, point: list[Tensor], position: int, _: _Holding
    ) -> None:
        probes.search(self._steps(position), (), lengths=(1e-3,))
        if self.perturbation is not None:
            # The solve has relied on the perturbation as it was, so a longer one is no remedy now.
            self._clear(probes, position, [edge[position]], ())

    def _steps(self, position: int) -> int:
        return _QUADRATIC_STEPS if self._reading.has_quadratic(position) else _STEPS

    def _probe(
        self,
        point: list[Tensor],
        seconds: float,
        search: Callable[[Probes, list[Tensor], int, _Holding], None],
    ) -> None:
        """Run `search` around `point`, on each argument and sign that the rules leave in doubt."""
        doubts = [
            (position, sign, rows)
            for position, want in enumerate(self._wanted)
            for sign, side in ((1, "convex"), (-1, "concave"))
            if want in (side, "affine") and (rows := self._reading.doubted(position, side)).any()
        ]
        if not doubts:
            return
        try:
            values = self._function(*point)
            sizes = self._reading.scale(point, values).reshape(-1)
        except _OUTSIDE_DOMAIN:
            return
        # Terms that are not read may cancel all around a solution, and still leave their rounding.
        self._largest = values.abs().reshape(-1).nan_to_num(0.0, 0.0).clamp(min=self._largest)
        sizes = sizes.maximum(1e-3 * self._largest)
        if rounded := self._reading.rounded_quadratic:
            far = [part.abs() + 2 * s.size for part, s in zip(point, self._samplers, strict=True)]
            sizes = max(rounded / FORGIVEN, 1) * sizes.maximum(
                self._reading.scale(far, sizes.view(self._reading.value.shape)).reshape(-1)
            )
        for position, sign, rows in doubts:
            chosen = torch.from_numpy(rows).to(sizes.device)
            holding = partial(self._holding, position, sign, chosen)
            sampler, patience = self._samplers[position], seconds / len(doubts)
            probes = Probes(holding(point), sampler, point[position], sizes[chosen], patience)
            try:
                search(probes, point, position, holding)
            except Contradiction as found:
                raise self._refusal(found, point, position) from None

    def _holding(
        self, position: int, sign: int, rows: Tensor, point: list[Tensor]
    ) -> Callable[[Tensor], Tensor]:
        chosen = None if rows.all() else rows

        def restricted(z: Tensor) -> Tensor:
            try:
                value = self._function(*point[:position], z, *point[position + 1 :]).reshape(-1)
            except _OUTSIDE_DOMAIN:
                value = z.new_full(rows.shape, torch.nan)
            value = value if chosen is None else value[chosen]
            return value if sign > 0 else -value

        return restricted

    def _clear(
        self, probes: Probes, position: int, edges: Sequence[Tensor], longer: Sequence[float]
    ) -> None:
        """Lengthen the perturbation until it clears any thin rim that is not convex."""
        geometry = self._samplers[position].block.geometry
        now = self.perturbation or 0.0
        for least in (now, *(share for share in longer if share > now)):
            perturbation = Perturbation(geometry, least=least)
            try:
                for edge in edges:
                    probes.beside(edge, perturbation(edge))
            except Contradiction:
                continue
            self.perturbation = least
            return
        raise Contradiction

    def _refusal(self, found: Contradiction, point: list[Tensor], position: int) -> ValueError:
        name, variable, reading = self._function.name, self._names[position], self._reading
        if capped := [what for what in reading.unread if what.name == "binary_cross_entropy"]:
            return _saturated(name, variable, capped[0])
        if found.in_gradient:
            return _hidden_from_autograd(name, variable, self._culprit(point, position))
        wanted = self._wanted[position]
        assert wanted
        if (
            variable == "u"
            and wanted != "affine"
            and reading.kinked
            and reading.curvature(position) != "unknown"
        ):
            return _kinked_in_scenario(name, wanted)
        return _wrongly_curved(name, variable, wanted, reading.unread)

    def _culprit(self, point: list[Tensor], position: int) -> Unread | None:
        """The detached value that changes the gradient most, or else any way out of autograd."""
        reading = self._reading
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


# What users are told when a function cannot be given a certificate.


def _wrongly_curved(
    function: str, variable: str, wanted: str, unread: Sequence[Unread]
) -> ValueError:
    advice = "Check the signs, and that each matrix in a quadratic form is semidefinite"
    if wanted == "affine":
        advice = "Write a curved condition as a constraint"
    elif suspects := [what for what in unread if what.name not in ("detach", ">", ">=", "not")]:
        advice = f"Check the signs, and the use of {suspects[0]}"
    return ValueError(
        f"{function} is not {wanted} in {variable}: its values within the sets bend the wrong way, "
        f"so no bound would hold. {advice}"
    )


def _kinked_in_scenario(function: str, wanted: str) -> ValueError:
    return ValueError(
        f"{function} is not {wanted} in u: its values within the sets bend the wrong way, so no "
        "bound would hold. For a maximum or minimum of pieces, add a variable that bounds each "
        "piece in a row of its own, or apply it to worst(x) of the pieces"
    )


def _hidden_from_autograd(function: str, variable: str, culprit: Unread | None) -> ValueError:
    if culprit is None:
        advice = "Look for .detach(), .item(), NumPy, hooks or a custom backward in it"
    elif culprit.spelling.endswith("([...])"):
        advice = f"{culprit} copies the numbers without their gradients; use torch.stack"
    elif "custom" in culprit.name:
        advice = f"Check the backward pass of {culprit}"
    else:
        advice = (
            f"The gradient is lost through {culprit}; use torch operations on {variable} itself"
        )
    return ValueError(
        f"{function} depends on {variable} in a way that autograd cannot follow: its values "
        f"contradict its gradients, so no bound would hold. {advice}"
    )


def _saturated(function: str, variable: str, loss: Unread) -> ValueError:
    return ValueError(
        f"{function} is not convex in {variable}, so no bound would hold: {loss} levels off, and "
        "loses its gradient, where a probability comes within 1e-12 of 0 or 1. In place of a "
        "sigmoid and that loss, use binary_cross_entropy_with_logits"
    )


def _not_repeatable(function: str, draws: Sequence[Unread]) -> ValueError:
    cause = "Look for random numbers from NumPy or Python, or for data that it changes"
    if draws:
        cause = f"It draws random numbers with {draws[0]}"
    return ValueError(
        f"{function} gave two values at one point, so no bound would hold. {cause}. Draw any "
        "samples once, outside the function, and put modules in eval() mode"
    )
