"""Evaluations at random points, which catch misuse and measure each row's scale."""

import math

import torch
from torch import Tensor

from torch_oco.functions import below_tangent, not_convex, random_like
from torch_oco.maps import Block
from torch_oco.proofs import Point
from torch_oco.robust._model import Model
from torch_oco.robust._term import Term

_SEGMENTS = 4
_SCALE_PROBES = 16


class Prober:
    """Seeded, so that a solve is repeatable, and apart from the user's random stream.

    Attributes:
        sizes: For each row, the size of the terms in it near the point probed last.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._generator = torch.Generator().manual_seed(0)
        self.sizes = torch.zeros_like(model.steepness)
        self._changes = self.sizes

    def start(self) -> Point:
        """Check the functions, set the model's scales, and return a point to start from."""
        model = self._model
        start = self._finite_start()
        points = [self.anywhere() for _ in range(_SCALE_PROBES)]
        values = [self._values_inside(point) for point in points]
        for term, u in zip(model.terms, model.scenarios(points[0]), strict=True):
            if u is not None and term.rows > 1 and not term.sound:
                self._require_separate_rows(term, points[0][0], u)
        for first, second in zip(
            points[:_SEGMENTS], [start, *points[1 - _SEGMENTS :]], strict=True
        ):
            self._require_curvature(first, second)
        self._set_steepness(points, values)
        self._set_paces(points[:3])
        self.near(start, model.values(start))
        return start

    def near(self, point: Point, values: Tensor) -> None:
        """Measure `sizes` around `point`, where the rows have these `values`."""
        model, moved = self._model, self._nearby(point, 1.0)
        changes = (model.values(moved) - values).abs().nan_to_num(0.0, 0.0)
        changes = changes * math.sqrt(point[0].numel())
        self.sizes, self._changes = changes.maximum(self._changes), changes

    def around(self, point: Point, *, in_x: bool = True) -> None:
        """Test convexity on segments from `point`, where the bounds' tangents were taken."""
        for share in (0.03, 1.0, 30.0):
            moved = self._nearby(point, share)
            self._require_curvature(point, moved if in_x else [point[0], *moved[1:]])

    def require_strength(self, alpha_x: float, alpha_u: float) -> None:
        """Raise if declared moduli of strong convexity are seen to be too large."""
        for _ in range(2 * _SEGMENTS if alpha_x or alpha_u else 0):
            self._require_curvature(self.anywhere(), self.anywhere(), alpha_x, alpha_u)

    def _nearby(self, point: Point, share: float) -> Point:
        pairs = zip(self._model.blocks, point, strict=False)
        return [block.nearby(z, random_like(z, self._generator), share) for block, z in pairs]

    def anywhere(self) -> Point:
        """A random point, inside each set and away from its edge."""
        return [self._inside(block) for block in self._model.blocks]

    def _inside(self, block: Block) -> Tensor:
        noise = random_like(block.start, self._generator)
        if not block.bounded:
            return block.nearby(block.start, noise).lerp(block.start, 0.1)
        center = block.geometry.center(block.start)
        spread = block.extents() / math.sqrt(block.geometry.size(center))
        return block.project(center + spread * noise).lerp(center, 0.1)

    def _finite_start(self) -> Point:
        model = self._model
        given, inside = [block.start for block in model.blocks], self.anywhere()
        for share in (0.0, 0.01, 0.5):
            point = [a.lerp(b, share) for a, b in zip(given, inside, strict=True)]
            if model.tangent(point, torch.ones_like(self.sizes)):
                return point
        for term, u, place in zip(model.terms, model.scenarios(point), model.places, strict=True):
            parts = term.linearise(point[0], u, torch.ones_like(self.sizes[place]))
            if not all(part is None or part.isfinite().all() for part in parts):
                break
        raise _not_finite(term, "at the start and near it")

    def _values_inside(self, point: Point) -> Tensor:
        values = self._model.values(point)
        if self._model.bounded and values.isnan().any():
            pairs = zip(self._model.terms, self._model.places, strict=True)
            term = next(term for term, place in pairs if values[place].isnan().any())
            raise _not_finite(term, "at a point inside its sets")
        return values

    def _require_separate_rows(self, term: Term, x: Tensor, u: Tensor) -> None:
        """Any two rows differ in some bit of their index, so these trials cover every pair."""
        assert term.block is not None
        before, other = term.values(x, u), self._inside(term.block)
        slack = 1e-9 * (before.abs() + (term.values(x, other) - before).abs())
        index = torch.arange(term.rows, device=u.device)
        for bit in range((term.rows - 1).bit_length()):
            for side in (0, 1):
                moved = (index >> bit) & 1 == side
                after = term.values(x, torch.where(term.along(moved, u), other, u))
                if (leaks := ((after - before).abs() > slack) & ~moved).any():
                    row = int(leaks.nonzero()[0])
                    raise ValueError(
                        f"value {row} of {term.name} changes with other rows of u, but value i may "
                        "depend on u[i] alone; check the dimensions that it sums or broadcasts over"
                    )

    def _require_curvature(
        self, here: Point, there: Point, alpha_x: float = 0.0, alpha_u: float = 0.0
    ) -> None:
        """Compare values with gradients along the segments from `here` in x, and in each u."""
        model, x, other_x = self._model, here[0], there[0]
        geometry = model.decision.geometry
        parts = zip(
            model.terms, model.scenarios(here), model.scenarios(there), model.places, strict=True
        )
        for term, u, other_u, place in parts:
            if term.sound and not (alpha_x or alpha_u):
                continue
            weights = random_like(self.sizes[place], self._generator).abs() + 0.1
            values, slope, ascent = term.linearise(x, u, weights)
            far, far_slope, far_ascent = term.linearise(other_x, u, weights)
            size = values.abs() + far.abs() + self.sizes[place]
            if u is not None and ascent is not None and far_ascent is not None:
                size = size + term.by_row((ascent.abs() + far_ascent.abs()) * u.abs())

            # Each row by its midpoint, and their weighted sum against its gradient.
            middle, shift = term.values(x.lerp(other_x, 0.5), u), other_x - x
            rise, slopes = (
                weights @ (far - values),
                ((slope * shift).sum(), (far_slope * shift).sum()),
            )
            total = weights @ size + ((slope.abs() + far_slope.abs()) * x.abs()).sum()
            bulges = below_tangent(
                middle - values, (middle - values, far - middle), size + total / weights.sum()
            )
            if bulges.any() or below_tangent(rise, slopes, total):
                if term.equality:
                    raise ValueError(
                        f"{term.name} is not affine, or autograd cannot follow all of it; write a "
                        "curved condition as a constraint"
                    )
                raise not_convex(term.name, "x", concave=term.sign < 0)
            if alpha_x:
                lift = alpha_x * weights.sum() * geometry.divergence(other_x, x).sum()
                if below_tangent(rise, (slopes[0] + lift, slopes[1]), total):
                    raise _too_strong(term, "x", alpha_x)

            if term.block and u is not None and other_u is not None and ascent is not None:
                far, _, far_ascent = term.linearise(x, other_u, weights)
                assert far_ascent is not None
                rise, size = values - far, size + far.abs()
                slopes = (
                    term.by_row(ascent * (u - other_u)),
                    term.by_row(far_ascent * (u - other_u)),
                )
                if below_tangent(rise, slopes, size).any():
                    raise not_convex(term.name, "u", concave=term.sign > 0)
                if alpha_u:
                    lift = alpha_u * term.by_row(term.block.geometry.divergence(other_u, u))
                    if below_tangent(rise, (slopes[0] + lift, slopes[1]), size).any():
                        raise _too_strong(term, "u", alpha_u)

    def _set_steepness(self, points: list[Point], values: list[Tensor]) -> None:
        """Estimate every row's gradient norm at once, from changes along random directions."""
        model, slopes = self._model, []
        for point, before, other in zip(points, values, [*points[1:], points[0]], strict=True):
            distance = torch.linalg.vector_norm(model.decision.measured(other[0] - point[0]))
            change = (model.values([other[0], *point[1:]]) - before).abs()
            slopes.append(torch.where(change > 1e-14 * before.abs(), change / distance, 0.0))
        norms = torch.linalg.vector_norm(torch.stack(slopes).nan_to_num(0.0, 0.0), dim=0)
        model.steepness = norms * math.sqrt(points[0][0].numel() / len(points))

    def _set_paces(self, points: list[Point]) -> None:
        """Make each scenario cross its set in as many steps as x takes to cross its own."""
        model = self._model
        tangents = [model.tangent(point, torch.ones_like(self.sizes)) for point in points]
        unit = model.scales()[0] * math.sqrt(model.decision.width)
        for b, (term, _) in enumerate(model.uncertain):
            block = model.blocks[b + 1]
            norms = [term.by_row(block.steepness(t.ascents[b]).square()) for t in tangents if t]
            if norms:
                swing = (torch.stack(norms).mean(0) * block.width).sqrt()
                model.paces[b] = torch.where(swing > 0, unit / swing, 1.0)


def _not_finite(term: Term, where: str) -> ValueError:
    return ValueError(
        f"{term.name} or its gradient is NaN or infinite {where}; check its data, and choose sets "
        "on which it is finite"
    )


def _too_strong(term: Term, variable: str, alpha: float) -> ValueError:
    return ValueError(
        f"{term.name} is not {alpha:g}-strongly {'convex' if variable == 'x' else 'concave'} in "
        f"{variable}, so no bound would hold; lower alpha, or use a pairing that needs none"
    )
