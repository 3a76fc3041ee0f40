"""Worst cases at a fixed decision."""

import math

import torch
from torch import Tensor

from torch_oco.proofs import Evidence, Point, Sample, record_of
from torch_oco.proofs.robust import plain_rows, worst_rows
from torch_oco.robust.model import Term


class Ascent:
    """Maximises each row of an uncertain term over its own scenario, with steps of its own.

    It is also a problem for the default engine, which takes over where these steps stall.

    Attributes:
        scenario: The worst found for each row, at which the rows have the `values`.
        ceilings: Proven bounds on the rows' worst cases.
    """

    def __init__(
        self, term: Term, x: Tensor, start: Tensor, sizes: Tensor, steps: Tensor | None = None
    ) -> None:
        assert term.block is not None
        self._term, self._x, self.blocks = term, x, [term.block]
        self.scenario, self.steps, self._sizes = start, steps, sizes
        self.values = x.new_full((term.rows,), -math.inf)
        self.ceilings = x.new_full((term.rows,), math.inf)
        self._slope = torch.zeros_like(start)
        self._paces = torch.ones_like(self.values)
        if exact := term.worst(x):
            self.scenario, self.ceilings = exact[0], plain_rows(exact[1], sizes, x.numel())
        self._try(self.scenario)
        block = term.block
        #: How much each row can change across its set, to first order.
        self.swings = (term.by_row(block.steepness(self._slope).square()) * block.width).sqrt()
        if not exact and block.bounded:
            # This ends the search for any row that is linear in its scenario.
            self._try(block.geometry.maximizer(self._slope))

    def settled(self, tol: float) -> bool:
        return bool((self.ceilings - self.values <= tol * (self.values.abs() + self.swings)).all())

    def climb(self) -> None:
        """One projected gradient step, with the Barzilai-Borwein length of each row."""
        term, block, here, slope = self._term, self.blocks[0], self.scenario, self._slope
        if self.steps is None:
            self.steps = block.width / self.swings.clamp(min=1e-100)
        there, other = self._try(block.move(here, -slope, term.along(self.steps, here)))
        bend = term.by_row((slope - other) * (there - here))
        travel = term.by_row(block.measured(there - here).square())
        length = torch.where(bend > 0, travel / bend, 4 * self.steps).minimum(4 * self.steps)
        rose = term.by_row((self.scenario != there).double()) == 0
        self.steps = torch.where(rose, length, length.minimum(self.steps / 2)).clamp(1e-150, 1e150)

    def _try(self, u: Tensor) -> tuple[Tensor, Tensor]:
        term, u = self._term, self._term.off_kinks(u)
        values, _, slope = term.linearise(self._x, u, torch.ones_like(self.values))
        assert slope is not None
        sound = (values + term.by_row(slope)).isfinite()
        slope = torch.where(term.along(sound, u), slope, 0.0)
        evidence = Evidence(self.blocks, record_of([u], Sample([-slope], values)), 1)
        self._bound(evidence, 1.0, sound)
        self._keep(u, torch.where(sound, values, -math.inf), slope)
        return u, slope

    def _bound(
        self, evidence: Evidence, paces: Tensor | float, sound: Tensor | bool = True
    ) -> None:
        ceilings = worst_rows(evidence, paces, self._sizes)
        self.ceilings = torch.where((ceilings < self.ceilings) & sound, ceilings, self.ceilings)

    def _keep(self, u: Tensor, values: Tensor, slope: Tensor) -> None:
        better = self._term.along(values >= self.values, u) & self._term.along(values.isfinite(), u)
        self.scenario, self._slope = (
            torch.where(better, u, self.scenario),
            torch.where(better, slope, self._slope),
        )
        self.values = self.values.maximum(values)

    # For the engine.

    def opening(self) -> tuple[Point, Sample | None]:
        sizes = self.swings + self.values.abs()
        self._paces = torch.where(sizes > 0, 1 / sizes, 1.0)
        return [self.scenario], self.evaluate([self.scenario])

    def evaluate(self, point: Point) -> Sample | None:
        point = [self._term.off_kinks(point[0])]
        values, _, slope = self._term.linearise(self._x, point[0], torch.ones_like(self.values))
        assert slope is not None
        if not math.isfinite(values.sum() + slope.sum()):
            return None
        self._keep(point[0], values, slope)
        return Sample([-slope * self._term.along(self._paces, slope)], values, point)

    def importance(self, point: Point) -> list[Tensor | None]:
        return [None]

    def weigh(self, evidence: Evidence) -> None:
        self._bound(evidence, self._paces)
        if evidence.terms > 1:
            self.evaluate([self.blocks[0].project(evidence.point[0])])
