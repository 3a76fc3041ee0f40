"""Noticing that one side can gain without limit."""

import math
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from torch_oco.functions import Function, examine
from torch_oco.loop import Limits
from torch_oco.maps import VAST
from torch_oco.proofs import Evidence, Halt, Point, falls_for_ever, record_of
from torch_oco.search.conic import SaddleSolver
from torch_oco.search.saddle._problem import SaddleProblem

# A side's course is followed each time that it has gone this many times farther from its start.
_GROWTH = 1.5
# It is valued at these multiples of its size, the last being past what the engine can reach.
_DISTANCES = (1e-5 * VAST, 1e-2 * VAST, 10 * VAST)
# A reply from an unbounded set is looked for this many times as far out.
_REPLY = 1e3
# Projecting from this far away leaves only the part of a direction that the set never stops.
_HORIZON = 1e100
# Entries that move under this share of the fastest may only be settling.
_SETTLING = 1e-2


class Runaway:
    """Follows the course of each side whose set is unbounded."""

    def __init__(self, problem: SaddleProblem) -> None:
        self._problem, self._start = problem, problem.start[0]
        self._earlier = list(self._start)

    def may_run(self, side: int) -> bool:
        """Whether neither its set nor a proved bound stops `side`."""
        proof = self._problem.proof
        end = proof.upper if side else proof.lower
        return math.isinf(end) and not self._problem.blocks[side].bounded

    def check(self, point: Point) -> Halt | None:
        """A halt, if a side's loss keeps falling on the way that it has come to `point`."""
        for side, start in enumerate(self._start):
            earlier, here = self._earlier[side], point[side]
            if not self.may_run(side) or _size(here - start) <= _GROWTH * _size(earlier - start):
                continue
            self._earlier[side] = here
            for direction in self._directions(side, here - earlier):
                # A function may fail so far from where it was meant to be used.
                with suppress(RuntimeError, ValueError, ArithmeticError):
                    if falls_for_ever(self._losses(side, point, direction)):
                        return Halt.RISES if side else Halt.FALLS
        return None

    def by_solver(self, limits: Limits) -> Halt | None:
        """A halt, if a conic solver finds that y gains without limit against every x."""
        if not self.may_run(1):
            return None
        phi, blocks = self._problem.phi, self._problem.blocks[::-1]
        mirrored = Function(lambda y, x: -phi(x, y), phi.name)
        reading = examine(mirrored, blocks, ("convex", "concave"), "yx").reading
        solver = SaddleSolver(mirrored, reading, blocks, limits)
        found = solver.solve(self._start[1], lambda value: 1e-6 * abs(value))
        return Halt.RISES if found and falls_for_ever(found.findings.falling) else None

    def _directions(self, side: int, move: Tensor) -> Iterator[Tensor]:
        free = self._problem.blocks[side].project(_HORIZON / _size(move) * move)
        if _size(free) > _SETTLING * _HORIZON:
            free = free / _size(free)
            swift = free.where(free.abs() > _SETTLING, 0.0)
            yield from [free] if torch.equal(swift, free) else [swift, free]

    def _losses(self, side: int, point: Point, direction: Tensor) -> list[float]:
        """`side`'s losses along a ray, the last of them against the best reply."""
        problem, losses, unit = self._problem, [], 1 + _size(self._start[side])
        unit = max(unit, _size(point[side]) / _DISTANCES[0])
        for distance in _DISTANCES:
            there = list(point)
            there[side] = problem.blocks[side].project(point[side] + distance * unit * direction)
            if (sample := problem.evaluate(there, [1 - side])) is None:
                return []
            losses.append((1 - 2 * side) * float(sample.values))
            if len(losses) > 1 and losses[-1] >= losses[-2]:
                return []
        assert sample is not None
        nearby = problem.proof.nearby(Evidence(problem.blocks, record_of(there, sample), 1))
        reply = nearby.rates[1 - side] * _REPLY * max(map(_size, there))
        return [*losses[:-1], (-nearby.interval.lower if side else nearby.interval.upper) + reply]


def _size(tensor: Tensor) -> float:
    return float(tensor.abs().max())
