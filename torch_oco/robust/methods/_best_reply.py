"""A robust problem as the best reply's methods see it."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_oco.functions import gradients, leaves
from torch_oco.functions.lifting import Data
from torch_oco.proofs import Evidence, Mean
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Tangent, Term
from torch_oco.search import Oracle, Players, Weigh, WorstTangent, evaluation_work, smooth_in


class WorstRows(Oracle):
    """It applies where each function is affine in its scenario, and that has a bounded set."""

    def __init__(self, setting: Setting, players: Players) -> None:
        self._setting, self.players, model = setting, players, setting.model
        self.block, self.equal = model.decision, model.equal[1:]
        self.factors = (model.scales()[0] / model.scales())[1:]
        cheap = all(term.affine_in_u and not term.cut for term, _ in model.uncertain)
        self._data, self.work = Data(0, 0), math.inf
        if cheap and all(block.bounded for block in model.blocks[1:]):
            self._data = setting.lifting.data
            entries = model.rows * model.decision.shape.numel()
            self.work = evaluation_work(self._data.nonzeros, model.blocks[1:], entries)
        self._latest: tuple[Tensor, Tensor, Tangent] | None = None

    @cached_property
    def smooth(self) -> bool:
        return not self._data.kinks and all(map(smooth_in, self._setting.model.blocks[1:]))

    def start(self) -> Tensor:
        best = self._setting.bounds.incumbent
        return (best.point if best else self._setting.start)[0]

    def tangent(self, x: Tensor, weigh: Weigh) -> WorstTangent | None:
        return self._tangent_at(self._setting.model.off_kinks(x), weigh)

    def _tangent_at(self, x: Tensor, weigh: Weigh) -> WorstTangent | None:
        model = self._setting.model
        pairs = zip(model.terms, model.scenarios(self._setting.start), strict=True)
        point, values = [x], []
        for term, u in pairs:
            # The objective's weight is known, so a plain one is evaluated only once.
            rows, worst = _worst(term, x, u, needed=model.rows > 1)
            point += [] if worst is None else [worst]
            values.append(rows)
        weights = weigh(torch.cat(values))
        if (tangent := model.tangent_at(point, weights)) is None:
            return None
        self._latest = x, weights, tangent
        return WorstTangent(x, tangent.values, weights, tangent.slope)

    def target(self, value: float) -> float:
        return self._setting.judge.target(value, value)

    def prove(self, mixture: Sequence[tuple[WorstTangent, float]]) -> None:
        model, bounds, mean = self._setting.model, self._setting.bounds, Mean()
        for found, share in mixture:
            if tangent := self._whole(found):
                mean.add(model.record(found.weights, tangent), share)
        if mean.terms:
            evidence = Evidence(model.blocks, mean.record(), mean.terms)
            bounds.weigh(evidence)
            self._setting.judge.rescale(evidence.point, float(model.mean_values(evidence)[0]))
            if not model.bounded:
                bounds.bound_nearby(evidence)

    def accepts(self, proved: WorstTangent) -> bool:
        value = float(proved.values[0])
        return self._setting.bounds.upper <= value + self.target(value) / 2

    def solved_nearby(self) -> bool:
        return self._setting.judge.solved_locally()

    def pass_on(self, best: WorstTangent) -> None:
        if tangent := self._whole(best):
            self._setting.start = [best.x, *tangent.point[1:]]
            self._setting.weights = best.weights

    def _whole(self, found: WorstTangent) -> Tangent | None:
        """`found` with its scenarios. Only the latest are kept, as they may be very long."""
        latest = self._latest
        if not (latest and latest[0] is found.x and latest[1] is found.weights):
            if self._tangent_at(found.x, lambda _: found.weights) is None:
                return None
            latest = self._latest
        return latest and latest[2]


def _worst(term: Term, x: Tensor, u: Tensor | None, needed: bool) -> tuple[Tensor, Tensor | None]:
    """A term's worst rows at `x`, if they are `needed` or come free, and their scenario."""
    if u is None or term.block is None:
        return term.values(x, None) if needed else x.new_zeros(term.rows), None
    if direct := term.direct(x, u, x.new_ones(term.rows)):
        rows, _, ascent = direct
    else:
        with torch.enable_grad():
            (leaf,) = leaves([u])
            rows = term.values(x, leaf)
            (ascent,) = gradients(rows.sum(), [leaf])
    assert ascent is not None
    worst = term.block.geometry.maximizer(ascent.nan_to_num(0.0, 0.0, 0.0))
    return rows.detach() + term.by_row(ascent * (worst - u)), worst
