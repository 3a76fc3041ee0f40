"""The worst cases of a fixed decision: the search for them, and their audit in the user's terms."""

import math

import torch
from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.proofs import Evidence, Point, Sample, record_of
from torch_oco.proofs.robust import Audit, Decision, WorstCase, plain_rows, worst_rows
from torch_oco.robust.model import Model, Term
from torch_oco.search import MirrorProx


class Ascent:
    """Maximises each row of an uncertain term over its own scenario, with steps of its own.

    It is also a problem for the default engine, which takes over where these steps stall.

    Attributes:
        scenario: The worst found for each row, at which the rows have the `values`.
        upper_bounds: Proven bounds on the rows' worst cases.
    """

    def __init__(
        self, term: Term, x: Tensor, start: Tensor, sizes: Tensor, steps: Tensor | None = None
    ) -> None:
        assert term.block is not None
        self._term, self._x, self.blocks = term, x, [term.block]
        self.scenario, self.steps, self._sizes = start, steps, sizes
        self.values = x.new_full((term.rows,), -math.inf)
        self.upper_bounds = x.new_full((term.rows,), math.inf)
        self._slope = torch.zeros_like(start)
        self._paces = torch.ones_like(self.values)
        if exact := term.worst(x):
            self.scenario, self.upper_bounds = exact[0], plain_rows(exact[1], sizes, x.numel())
        self._try(self.scenario)
        block = term.block
        #: How much each row can change across its set, to first order.
        self.swings = (term.by_row(block.steepness(self._slope).square()) * block.width).sqrt()
        if not exact and block.bounded:
            self._try(block.geometry.maximizer(self._slope))
        # For a row that is linear in its scenario that was the best reply, which leaves no more.
        self._replied = term.affine_in_u and block.bounded

    def settled(self, tol: float) -> bool:
        allowed = tol * (self.values.abs() + self.swings)
        return self._replied or bool((self.upper_bounds - self.values <= allowed).all())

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
        upper_bounds = worst_rows(evidence, paces, self._sizes)
        self.upper_bounds = torch.where(
            (upper_bounds < self.upper_bounds) & sound, upper_bounds, self.upper_bounds
        )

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


# Plain steps settle a smooth row in about this many. The engine takes over the others.
_CLIMBS = 30


def worst_cases(model: Model, point: Point, tol: float, limits: Limits) -> Decision:
    """Search for each term's worst case from `point`."""
    x, worst, values, upper_bounds = point[0], point[:1], [], []
    for term, u, place in zip(model.terms, model.scenarios(point), model.places, strict=True):
        if u is None:
            values.append(term.values(x, None))
            upper_bounds.append(plain_rows(values[-1], model.term_sizes[place], x.numel()))
            continue
        ascent = _search(Ascent(term, x, u, model.term_sizes[place]), tol, limits)
        worst.append(ascent.scenario)
        values.append(ascent.values)
        upper_bounds.append(ascent.upper_bounds)
    return Decision(worst, torch.cat(upper_bounds), torch.cat(values))


def audit(model: Model, decision: Decision) -> Audit:
    """A decision whose scenarios are the worst ones, in the user's terms."""
    assert decision.values is not None
    x, cases = decision.point[0], []
    upper_bounds = decision.checked_bounds(model.term_sizes)
    for term, u, place in model.stated_at(decision.point):
        term.check_unlimited(x)
        if not decision.values[place].isfinite().all():
            raise ValueError(f"{term.name} is NaN or infinite at this decision; check its data")
        value, bound = (_shaped(term, rows[place]) for rows in (decision.values, upper_bounds))
        scenario, spread = (None, None) if u is None else term.findings(model.decision.shown(x), u)
        cases.append(WorstCase(scenario, value, bound, spread))
    rest = [(term, case) for (term, _), case in zip(model.stated, cases, strict=True)]
    rest, limits = rest[model.first :], upper_bounds[model.first :]
    return Audit(
        objective=cases[0] if model.first else None,
        constraints=tuple(case for term, case in rest if not term.equality),
        equalities=tuple(case.value for term, case in rest if term.equality),
        violation=max([0.0, *limits.topk(min(1, len(limits))).values.tolist()]),
        in_set=bool(model.decision.geometry.contains(x).all()),
    )


def _shaped(term: Term, rows: Tensor) -> Tensor:
    return term.stated(term.sign * rows[: term.shape.numel()], -math.inf)


def _search(ascent: Ascent, tol: float, limits: Limits) -> Ascent:
    engine, rounds = None, 0
    while not ascent.settled(tol) and not limits.reached(rounds):
        rounds += 1
        if rounds <= _CLIMBS:
            ascent.climb()
            continue
        if engine is None:
            point, sample = ascent.opening()
            if sample is None:
                break
            engine = MirrorProx(ascent, point, sample)
        if engine.advance() and (engine.stuck or engine.score <= 1e-3 * tol):
            break
    return ascent
