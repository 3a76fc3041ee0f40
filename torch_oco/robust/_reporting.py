"""What both robust searches show: curves, checkpoints and the fields of a result."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.monitor import Charts, Snapshot, interval_charts, regret_chart
from torch_oco.proofs import Point
from torch_oco.proofs.robust import Decision, Proof, Regrets
from torch_oco.robust.game import Lagrangian, audit, worst_cases
from torch_oco.robust.model import Model

CHARTS: Charts = {
    **interval_charts("robust"),
    **regret_chart("players"),
    **regret_chart("decision"),
    **regret_chart("scenario"),
}


def add_curves(
    snapshot: Snapshot,
    model: Model,
    decision: Decision | None,
    regrets: Regrets,
    games: Sequence[Lagrangian],
) -> None:
    snapshot.scalars |= {
        "scenario/regret": regrets.scenario,
        "scenario/guarantee": regrets.scenario_guarantee,
        "decision/regret": regrets.decision,
        "decision/guarantee": regrets.decision_guarantee,
    }
    for engine in (game.engine for game in games):
        if (guarantee := engine.guarantee()) is not None:
            snapshot.scalars |= {"players/regret": engine.regret(), "players/guarantee": guarantee}
    if decision:
        snapshot.histograms["decision/strategy"] = decision.point[:1]


def saved_state(
    model: Model, rounds: int, points: list[Point], weights: Tensor | None
) -> dict[str, Any]:
    copies = [[part.clone() for part in point[: len(model.blocks)]] for point in points]
    return {"rounds": rounds, "points": copies, "weights": weights}


def wide_sets(model: Model) -> str:
    """The variables whose sets are to blame for a missing proof."""
    names = [block.name for block in model.blocks if not block.bounded] or ["x"]
    return " and ".join(name.replace("x0", "x") for name in names)


def result_fields(
    model: Model, decision: Decision, proof: Proof | None, hurry: bool
) -> dict[str, Any]:
    """The fields that every robust result has beside its interval."""
    if decision.values is None:
        point = [model.decision.project(decision.point[0]), *decision.point[1:]]
        found = worst_cases(
            model, point, 1e-9, Limits(0 if hurry else 200, None), decision.ceilings
        )
        decision = found._replace(method=decision.method)
    x, report = decision.point[0].clone(), audit(model, decision)
    weights = proof.weights if proof else torch.zeros_like(model.steepness)
    found_in = [x, *(proof.scenarios if proof else decision.point[1:])]
    scenarios, multipliers = [], []
    for term, u, place in model.stated_at(found_in):
        halves = weights[place].view(1 + term.equality, term.shape.numel())
        prices = halves[0] - halves[1] if term.equality else halves[0].clone()
        multipliers.append(term.stated(prices, 0.0))
        if not term.equality:
            scenarios.append(None if u is None else term.shown(u).clone())
    return {
        "x": model.decision.shown(x),
        "y": tuple(scenarios),
        "violation": report.violation,
        "worst_case": report,
        "multipliers": tuple(multipliers[model.first :]),
        "scenarios": tuple(scenarios[model.first :]),
        "active_bounds": model.decision.active_bounds(x),
        "convexity": model.convexity,
        "method": decision.method,
    }
