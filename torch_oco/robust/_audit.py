"""The worst cases of a decision, and results built around them."""

from typing import Any

import torch
from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.proofs import Point
from torch_oco.robust._ascent import Ascent
from torch_oco.robust._bounds import Decision, Proof
from torch_oco.robust._model import Model
from torch_oco.robust._results import Audit, WorstCase
from torch_oco.robust._term import Term
from torch_oco.search import Engine

_CLIMBS = 30


def audit(
    model: Model, point: Point, tol: float, limits: Limits, known: Tensor | None = None
) -> Audit:
    """Search for each term's worst case from `point`. `known` are ceilings proved earlier."""
    x, cases, violation = point[0], [], 0.0
    parts = zip(model.terms, model.scenarios(point), model.places, strict=True)
    for index, (term, u, place) in enumerate(parts):
        if u is None:
            values = ceilings = term.values(x, None)
        else:
            ascent = _search(term, x, u, tol, limits)
            assert term.uncertain is not None
            u = term.uncertain._scenario(x, term.shown(ascent.scenario))
            values, ceilings = ascent.values, ascent.ceilings
            ceilings = ceilings if known is None else ceilings.minimum(known[place]).maximum(values)
        if not values.isfinite().all():
            raise ValueError(f"{term.name} is NaN or infinite at this decision; check its data")
        if index >= model.first:
            violation = max(violation, float(ceilings.max()))
        value, bound = (
            term.sign * v[: term.shape.numel()].view(term.shape) for v in (values, ceilings)
        )
        cases.append(WorstCase(u, value, bound))
    rest = list(zip(model.terms, cases, strict=True))[model.first :]
    geometry = model.decision.geometry
    return Audit(
        objective=cases[0] if model.first else None,
        constraints=tuple(case for term, case in rest if not term.equality),
        equalities=tuple(case.value for term, case in rest if term.equality),
        violation=violation,
        in_set=bool(geometry.contains(x).all()),
    )


def _search(term: Term, x: Tensor, start: Tensor, tol: float, limits: Limits) -> Ascent:
    ascent, rounds = Ascent(term, x, start), 0
    engine = None
    while not ascent.settled(tol) and not limits.reached(rounds):
        rounds += 1
        if rounds <= _CLIMBS:
            ascent.climb()
            continue
        if engine is None:
            point, sample = ascent.opening()
            if sample is None:
                break
            engine = Engine(ascent, point, sample)
        if engine.advance() and (engine.stuck or engine.score <= 1e-3 * tol):
            break
    return ascent


def result_fields(
    model: Model, decision: Decision, proof: Proof | None, hurry: bool
) -> dict[str, Any]:
    """The fields that every robust result has beside its interval."""
    x = model.decision.project(decision.point[0])
    report = audit(
        model, [x, *decision.point[1:]], 1e-9, Limits(0 if hurry else 200, None), decision.ceilings
    )
    weights = proof.weights if proof else torch.zeros_like(model.steepness)
    found = model.scenarios([x, *(proof.scenarios if proof else decision.point[1:])])
    scenarios, multipliers = [], []
    for term, u, place in zip(model.terms, found, model.places, strict=True):
        halves = weights[place].view(1 + term.equality, *term.shape)
        multipliers.append(halves[0] - halves[1] if term.equality else halves[0].clone())
        if not term.equality:
            scenarios.append(None if u is None else term.shown(u).clone())
    return {
        "x": x.clone(),
        "y": tuple(scenarios),
        "violation": report.violation,
        "worst_case": report,
        "multipliers": tuple(multipliers[model.first :]),
        "scenarios": tuple(scenarios[model.first :]),
    }
