"""A saddle point as the best reply's methods see it: one side's loss against the other's reply."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_oco.functions import gradients, leaves
from torch_oco.functions.lifting import Data
from torch_oco.proofs import Evidence, Interval, Mean, SaddleJudge, Sample, record_of
from torch_oco.search._players import Players
from torch_oco.search.pessimization import Oracle, Weigh, WorstTangent, evaluation_work, smooth_in
from torch_oco.search.saddle._problem import SaddleProblem


class WorstLoss(Oracle):
    """It applies where φ is affine in the longer side, and that has a bounded set."""

    def __init__(
        self, problem: SaddleProblem, judge: SaddleJudge, players: Players, data: Data
    ) -> None:
        self._problem, self._judge, self.players, self._data = problem, judge, players, data
        reading, blocks = problem.verdict.reading, problem.blocks
        self._side = side = int(blocks[0].shape.numel() > blocks[1].shape.numel() > 1)
        self.block, self._replier = blocks[side], blocks[1 - side]
        self.factors = self.block.start.new_zeros(0)
        self.equal, self.work = self.factors.bool(), math.inf
        work = evaluation_work(data.nonzeros, [self._replier], self.block.shape.numel())
        if work < math.inf and self._replier.bounded and reading.affine_as_written(1 - side):
            self.work = work

    @cached_property
    def smooth(self) -> bool:
        alone = self._replier.shape.numel() == 1 and not self._replier.radius.any()
        return not self._data.kinks and (alone or smooth_in(self._replier))

    def start(self) -> Tensor:
        return self._problem.proof.points[self._side]

    def tangent(self, x: Tensor, weigh: Weigh) -> WorstTangent | None:
        return self._tangent_at(self._problem.off_kinks(self._side, x))

    def _tangent_at(self, x: Tensor) -> WorstTangent | None:
        side, point = self._side, list(self._problem.start[0])
        with torch.enable_grad():
            point[side], (point[1 - side],) = x, leaves([point[1 - side]])
            (gains,) = gradients(self._problem.phi(*point).reshape(()), [point[1 - side]])
        gains = (1 - 2 * side) * gains.nan_to_num(0.0, 0.0, 0.0)
        point[1 - side] = self._replier.geometry.maximizer(gains)
        if (sample := self._problem.evaluate(point, ())) is None:
            return None
        self._latest = x, sample
        return WorstTangent(x, (1 - 2 * side) * sample.values, x.new_ones(1), sample.fields[side])

    def target(self, value: float) -> float:
        return self._judge.target(value, value)

    def prove(self, mixture: Sequence[tuple[WorstTangent, float]]) -> None:
        problem, judge, mean = self._problem, self._judge, Mean()
        for found, share in mixture:
            if sample := self._whole(found):
                assert sample.point is not None
                mean.add(record_of(sample.point, sample), share)
        if not mean.terms:
            return
        if len(mixture) == 1 and sample and sample.point:
            problem.measure_terms(sample)
            problem.probe(sample.point, sample, self._side)
        judge.best, judge.estimate = Evidence(problem.blocks, mean.record(), mean.terms), math.inf
        problem.weigh(judge.best)

    def accepts(self, proved: WorstTangent) -> bool:
        return True

    def solved_nearby(self) -> bool:
        judge, proof, side = self._judge, self._problem.proof, self._side
        assert judge.best is not None
        nearby = proof.nearby(judge.best)
        # The reply's end holds on its whole set, at the best point of all that were proved.
        value, lower, upper = nearby.interval
        ends = (proof.lower, upper) if side else (lower, proof.upper)
        nearby = nearby._replace(interval=Interval(ends[1 - side], *ends))
        if solved := nearby.holds_around(self.target(value)):
            judge.nearby = nearby
        return solved

    def pass_on(self, best: WorstTangent) -> None:
        if (sample := self._whole(best)) and sample.point:
            self.players.adopt(sample.point)

    def _whole(self, found: WorstTangent) -> Sample | None:
        """`found` with the reply. Only the latest is kept, as it may be very long."""
        if self._latest[0] is not found.x and not self._tangent_at(found.x):
            return None
        return self._latest[1]
