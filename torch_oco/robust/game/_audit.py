"""The worst cases of a decision."""

import math

import torch
from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.proofs import Point
from torch_oco.proofs.robust import Audit, Decision, WorstCase, plain_rows
from torch_oco.robust.game._ascent import Ascent
from torch_oco.robust.model import Model, Term
from torch_oco.search import MirrorProx

# Plain steps settle a smooth row in about this many. The engine takes over the others.
_CLIMBS = 30


def worst_cases(
    model: Model, point: Point, tol: float, limits: Limits, known: Tensor | None = None
) -> Decision:
    """Search for each term's worst case from `point`. `known` are ceilings proved earlier."""
    x, worst, values, ceilings = point[0], point[:1], [], []
    for term, u, place in zip(model.terms, model.scenarios(point), model.places, strict=True):
        if u is None:
            values.append(term.values(x, None))
            ceilings.append(plain_rows(values[-1], model.term_sizes[place], x.numel()))
            continue
        ascent = _search(Ascent(term, x, u, model.term_sizes[place]), tol, limits)
        worst.append(ascent.scenario)
        values.append(ascent.values)
        ceilings.append(ascent.ceilings)
    bounds = torch.cat(ceilings)
    return Decision(worst, bounds if known is None else bounds.minimum(known), torch.cat(values))


def audit(model: Model, decision: Decision) -> Audit:
    """A decision whose scenarios are the worst ones, in the user's terms."""
    assert decision.values is not None
    x, cases = decision.point[0], []
    ceilings = decision.checked_ceilings(model.term_sizes)
    for term, u, place in model.stated_at(decision.point):
        term.check_unlimited(x)
        if not decision.values[place].isfinite().all():
            raise ValueError(f"{term.name} is NaN or infinite at this decision; check its data")
        value, bound = (_shaped(term, rows[place]) for rows in (decision.values, ceilings))
        scenario, spread = (None, None) if u is None else term.findings(model.decision.shown(x), u)
        cases.append(WorstCase(scenario, value, bound, spread))
    rest = [(term, case) for (term, _), case in zip(model.stated, cases, strict=True)]
    rest, limits = rest[model.first :], ceilings[model.first :]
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
