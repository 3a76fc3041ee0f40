"""Where a function that is not proved gets probed, and what is blamed if it fails."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torch_oco.functions import _errors
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._read import Reading, Wanted
from torch_oco.functions.probing import FORGIVEN, Contradiction, Nudge, Probes, Sampler, crossings
from torch_oco.functions.reading import Unread, evaluate, ordered

# What a Cholesky factorisation, or math.log, raises where other operations would return NaN.
OUTSIDE_DOMAIN = (RuntimeError, ValueError, ArithmeticError)

# The probes around one point stop searching after this many seconds of work.
_PATIENCE = 0.8
# Triangles of random points, for flaws far from the points that are searched around.
_TRIANGLES = 6
_KINKS = 32
# Steps of the search for negative curvature: in general, and where a quadratic did not factor.
_STEPS, _QUADRATIC_STEPS = 24, 400
_LONGER_NUDGES = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5)

#: From a point, the doubted rows as a function of one argument, the others being held there.
_Holding = Callable[[list[Tensor]], Callable[[Tensor], Tensor]]


class Inquiry:
    """The probes of one function.

    Attributes:
        nudge: The least share of a nudge, which they may lengthen; or None if it needs none.
    """

    def __init__(
        self,
        function: Function,
        reading: Reading,
        samplers: Sequence[Sampler],
        wanted: Wanted,
        names: Sequence[str],
        nudge: float | None,
    ) -> None:
        self._function, self._reading, self._samplers = function, reading, samplers
        self._wanted, self._names, self.nudge = wanted, names, nudge

    def before(self, inside: list[Tensor]) -> None:
        """Probe around a point deep `inside` the sets, and then across them."""
        self._probe(inside, _PATIENCE, self._search_inside)
        beside = [sampler.inside(sampler.block.start) for sampler in self._samplers]
        self._probe(beside, _PATIENCE / 2, self._search_widely)
        if len(inside) > 1:
            # A form such as x'Sx may be indefinite only on an edge of the other argument's set.
            faces = [sampler.anywhere(0) for sampler in self._samplers]
            self._probe(faces, _PATIENCE / 4, self._search_face)

    def after(self, solution: Sequence[Tensor]) -> None:
        pairs = list(zip(self._samplers, solution, strict=True))
        edge = [sampler.block.project(part.detach()) for sampler, part in pairs]
        beside = [sampler.inside(part.detach()) for sampler, part in pairs]
        self._probe(beside, _PATIENCE / 2, partial(self._search_beside, edge))

    def _search_inside(
        self, probes: Probes, point: list[Tensor], position: int, _: _Holding
    ) -> None:
        probes.search(self._steps(position), self._reading.bad_directions(point, position))
        if self.nudge is not None:
            self._clear(probes, position, self._samplers[position].edges(), _LONGER_NUDGES)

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
        with suppress(*OUTSIDE_DOMAIN, IndexError):
            for kink, step in islice(kinks, _KINKS):
                probes.over(holding(kink), kink[position], step)
                if probes.late():
                    break

    def _search_face(self, probes: Probes, point: list[Tensor], position: int, _: _Holding) -> None:
        probes.search(self._steps(position), (), lengths=(1e-3,))

    def _search_beside(
        self, edge: list[Tensor], probes: Probes, point: list[Tensor], position: int, _: _Holding
    ) -> None:
        probes.search(self._steps(position), (), lengths=(1e-3,))
        if self.nudge is not None:
            # The solve has relied on the nudge as it was, so a longer one is no remedy now.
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
            sizes = self._reading.scale(point, self._function(*point)).reshape(-1)
        except OUTSIDE_DOMAIN:
            return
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
            except OUTSIDE_DOMAIN:
                value = z.new_full(rows.shape, torch.nan)
            value = value if chosen is None else value[chosen]
            return value if sign > 0 else -value

        return restricted

    def _clear(
        self, probes: Probes, position: int, edges: Sequence[Tensor], longer: Sequence[float]
    ) -> None:
        """Lengthen the nudge until it clears any thin rim in which the function is not convex."""
        geometry = self._samplers[position].block.geometry
        now = self.nudge or 0.0
        for least in (now, *(share for share in longer if share > now)):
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
        name, variable, reading = self._function.name, self._names[position], self._reading
        if capped := [what for what in reading.unread if what.name == "binary_cross_entropy"]:
            return _errors.saturated(name, variable, capped[0])
        if found.in_gradient:
            return _errors.hidden_from_autograd(name, variable, self._culprit(point, position))
        wanted = self._wanted[position]
        assert wanted
        if (
            variable == "u"
            and wanted != "affine"
            and reading.kinked
            and reading.curvature(position) != "unknown"
        ):
            return _errors.kinked_in_scenario(name, wanted)
        return _errors.wrongly_curved(name, variable, wanted, reading.unread)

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
