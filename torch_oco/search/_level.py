"""The level method (Lemaréchal, Nemirovskii and Nesterov), for a minimum and for a saddle point.

Mirror prox crawls at kinks, where a level method wins digits at a steady rate. Each step moves to
the nearest point at which the cuts so far allow a target. When there is none, the cuts' multipliers
prove that the target cannot be met. A step costs the cube of the dimension, so the method serves
small problems only, and beside the players.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs import Evidence, Point, SaddleProof, Sample, record_of
from torch_oco.search._driver import Judge, Method
from torch_oco.search._mirror_prox import Problem
from torch_oco.search._players import Players

Vector = NDArray[np.float64]
_Source = TypeVar("_Source")

#: The most that cuts can serve.
MOST_VARIABLES = 400
# At kinks it gets this multiple of the players' work. Without kinks it gets the inverse, once they
# have played the second number of rounds.
_SHARE, _PATIENCE = 3.0, 300
# A minimum's target lies this share of the gap below the best value, which bisects.
_TARGET_DEPTH = 0.5
# A saddle's target gap is cut by this factor whenever the cuts prove it.
_LOWERING = 4.0
# The unit of a saddle's value, as a multiple of its change across the sets: it moves freely.
_VALUE_UNIT = 10.0
# Nearly parallel cuts can jam it on a saddle. It begins anew at the best pair after this many turns
# without a gain, and one more for each variable.
_IDLE_TURNS = 4
# A point farther than this, in units of the sets' extents, cannot be in the sets.
_TOO_FAR = 2.0
# A step adds cuts for the sets at most this often before it settles for a projection.
_SET_CUTS = 4


class _LevelMethod(Method):
    """Takes steps for its share of the players' work. A step also costs `overhead` rounds."""

    def __init__(
        self, players: Players, judge: Judge, blocks: Sequence[Block], overhead: float
    ) -> None:
        self._players, self._judge = players, judge
        self._size = sum(block.shape.numel() for block in blocks)
        self._suits = self._size <= MOST_VARIABLES and all(block.bounded for block in blocks)
        self._cost = 1 + (self._size / 60) ** 3 + overhead
        # The players' rounds at its last turn, and how many rounds' work it has overspent.
        self._seen, self._debt = 0, 0.0

    def forecast(self) -> float:
        return self.beside(self._players, self._suits and self._credit() > 0)

    def advance(self) -> Iterator[None]:
        credit, self._seen = self._credit(), self._players.rounds
        while credit > 0 and self._step() and not self._judge.verdict():
            credit -= self._cost
            yield
        self._debt = max(-credit, 0.0)

    def _credit(self) -> float:
        """The work that it may do now, in rounds of the players."""
        players = self._players
        if not players.rounds:
            return 0.0
        if players.game.nonsmooth:
            return _SHARE * (players.rounds - self._seen) - self._debt
        return (players.rounds - max(self._seen, _PATIENCE)) / _SHARE - self._debt

    @abstractmethod
    def _step(self) -> bool:
        """Move to the nearest point that passes the cuts, or prove none does. False if stuck."""


class Cut(NamedTuple):
    """A linearisation at a point, and its record. A constraint's must be at most 0."""

    value: float
    slope: Tensor
    constraint: bool
    record: Tensor


class CutOracle(Protocol):
    def interval(self) -> tuple[float, float]:
        """The proven lower bound, and the best value that is thought possible."""

    def cuts_at(self, point: Tensor) -> list[Cut] | None:
        """None if the functions are not finite there."""

    def prove(self, record: Tensor, terms: int) -> None:
        """Take the lower bound that a mixture of so many records gives."""


class MinimumLevels(_LevelMethod):
    """For the least value of a function under constraints. `blocks[0]` is the decision's."""

    def __init__(
        self, players: Players, judge: Judge, blocks: Sequence[Block], oracle: CutOracle
    ) -> None:
        super().__init__(players, judge, blocks[:1], overhead=2)
        self._suits &= all(block.bounded for block in blocks)
        self._block, self._oracle = blocks[0], oracle
        self._point: Tensor | None = None

    @cached_property
    def _cuts(self) -> "Cuts[Tensor]":
        return Cuts([self._block], free=0)

    def _step(self) -> bool:
        if self._point is None:
            return self._cut(self._players.game.point[0])
        lower, upper = self._oracle.interval()
        if not math.isfinite(upper - lower):
            return False
        target = upper - _TARGET_DEPTH * (upper - lower)
        point, sources = self._cuts.nearest(flat([self._point]), -target)
        if point is not None:
            return self._cut(point[0])
        if sources:
            self._oracle.prove(_mixed(sources), len(sources))
        return self._oracle.interval()[0] > lower

    def _cut(self, point: Tensor) -> bool:
        if (cuts := self._oracle.cuts_at(point)) is None:
            return False
        for cut in cuts:
            slope = flat([cut.slope])
            bound = float(slope @ flat([point])) - cut.value
            self._cuts.add(slope, bound, float(not cut.constraint), cut.record)
        self._point = point
        return True


class SaddleLevels(_LevelMethod):
    """Each evaluation gives a cut below φ in x and one above it in y.

    The next point is the nearest at which the y-cuts pass the x-cuts by the level.
    """

    def __init__(
        self, players: Players, judge: Judge, problem: Problem, proof: SaddleProof
    ) -> None:
        super().__init__(players, judge, problem.blocks, overhead=0)
        self._problem, self._proof = problem, proof
        self._idle, self._patience = 0, _IDLE_TURNS + self._size
        self._point: Point = []

    def advance(self) -> Iterator[None]:
        proof, game = self._proof, self._players.game
        if not self._point:
            self._begin(game.point, game.sample)
        gap = proof.gap
        yield from super().advance()
        self._idle = self._idle + 1 if proof.gap == gap else 0
        if self._idle >= self._patience and (sample := self._problem.evaluate(proof.points)):
            self._idle, self._patience = 0, 2 * self._patience
            self._begin(list(proof.points), sample)

    def _begin(self, point: Point, sample: Sample) -> None:
        self._cuts: Cuts[tuple[int, Tensor]] = Cuts(self._problem.blocks, free=1)
        self._cuts.units[-1], self._level = 0.0, self._proof.gap / _LOWERING
        self._cut(point, sample)

    def _step(self) -> bool:
        problem, proof = self._problem, self._proof
        center = np.append(flat(self._point), proof.lower / 2 + proof.upper / 2)
        gap = proof.gap
        self._level = min(self._level, gap)
        point, sources = self._cuts.nearest(center, self._level)
        if point is None:
            for side in (0, 1):
                if records := [(record, weight) for (s, record), weight in sources if s == side]:
                    problem.weigh(Evidence(problem.blocks, _mixed(records), len(records)))
            # A failure of the least-squares solver must not drive the level to 0.
            self._level = max(self._level / _LOWERING, 1e-4 * gap)
            return True
        for _ in range(8):
            if sample := problem.evaluate(point):
                self._cut(point, sample)
                break
            point = [new.lerp(old, 0.5) for new, old in zip(point, self._point, strict=True)]
        return True

    def _cut(self, point: Point, sample: Sample) -> None:
        cuts, self._point = self._cuts, point
        here, field = flat(sample.point or point), flat(sample.fields)
        record = record_of(point, sample)
        cuts.units[-1] = max(cuts.units[-1], _VALUE_UNIT * np.linalg.norm(field * cuts.units[:-1]))
        for side, (place, sign) in enumerate(zip(cuts.places, (1, -1), strict=True)):
            normal = np.zeros(cuts.size)
            normal[place], normal[-1] = field[place], -sign
            bound = field[place] @ here[place] - sign * float(sample.values)
            cuts.add(normal, float(bound), 0.5, (side, record))


@dataclass
class _Inequality(Generic[_Source]):
    normal: Vector
    bound: float
    depth: float
    source: _Source | None
    used: int


class Cuts(Generic[_Source]):
    """Inequalities normal·z ≤ bound - depth·level over the blocks, flattened, and `free` numbers.

    The sets enter as cuts of their own, which are found by projecting onto them.
    """

    def __init__(self, blocks: Sequence[Block], free: int) -> None:
        self._blocks = blocks
        ends = np.cumsum([0, *(block.shape.numel() for block in blocks)])
        self.places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = int(ends[-1]) + free
        #: The unit of each variable. The owner sets those of the free ones.
        self.units = np.concatenate([flat([b.extents() for b in blocks]), np.ones(free)])
        ranges = [block.geometry.ranges(block.start) for block in blocks]
        self._ranges = [flat(ends) for ends in zip(*ranges, strict=True)]
        self._cuts: list[_Inequality[_Source]] = []
        self._clock = 0

    def add(self, normal: Vector, bound: float, depth: float, source: _Source | None) -> None:
        self._cuts.append(_Inequality(normal, bound, depth, source, self._clock))

    def nearest(
        self, center: Vector, level: float
    ) -> tuple[Point | None, list[tuple[_Source, float]]]:
        """The point of the sets that passes the cuts, and the multiplier of each cut's source.

        If there is no such point, the multipliers say why: their mixture is a certificate.
        """
        self._clock += 1
        self._cuts.sort(key=lambda cut: cut.used)
        del self._cuts[: -(4 * self.size + 20)]
        for _ in range(_SET_CUTS):
            move, multipliers = self._least_move(center, level)
            used = [
                (cut, weight) for cut, weight in zip(self._cuts, multipliers, strict=True) if weight
            ]
            for cut, _ in used:
                cut.used = self._clock
            sources = [(cut.source, float(w)) for cut, w in used if cut.source is not None]
            if move is None:
                return None, sources
            point, missed = self._cut_off(center + move * self.units)
            if missed <= 0.1 * np.linalg.norm(move):
                break
        return point, sources

    def _least_move(self, center: Vector, level: float) -> tuple[Vector | None, Vector]:
        """A least-distance problem, as non-negative least squares (Lawson and Hanson)."""
        from scipy.optimize import nnls

        normals = np.array([cut.normal for cut in self._cuts])
        excess = normals @ center - [cut.bound - cut.depth * level for cut in self._cuts]
        normals *= self.units
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths == 0] = np.abs(excess[lengths == 0]) + 1e-300
        unit = 10 * float((excess / lengths).max())
        if not unit > 0:
            return np.zeros_like(center), np.zeros_like(excess)
        goal, farthest = np.eye(1, self.size + 1, self.size)[0], _TOO_FAR * len(self._blocks)
        allowed = unit / 100 * lengths
        # The move keeps its digits only if it is about one `unit` long, which a first solve shows.
        for _ in range(2):
            system = np.vstack([-normals.T, excess / unit]) / lengths
            try:
                weights = nnls(system, goal, maxiter=20 * len(excess))[0]
            except (RuntimeError, ValueError):
                return None, np.zeros_like(excess)
            residual = system @ weights - goal
            move = residual[:-1] * (unit / max(-residual[-1], 1e-14))
            if residual[-1] >= -1e-14 or (length := float(np.linalg.norm(move))) > farthest:
                return None, weights / lengths
            if (normals @ move + excess <= allowed).all():
                return move, weights / lengths
            unit = max(length, 100 * unit)
        # Cuts that all but exclude each other give no sound move, but nearly a certificate.
        return None, weights / lengths

    def _cut_ranges(self, target: Vector, place: slice) -> None:
        """Add a cut for each entry that has left its range. One projection would blur them all."""
        for sign, ends in zip((-1.0, 1.0), self._ranges, strict=True):
            beyond = sign * (target[place] - ends[place]) > 1e-13 * self.units[place]
            for entry in place.start + np.flatnonzero(beyond):
                self.add(sign * np.eye(1, self.size, entry)[0], sign * ends[entry], 0.0, None)

    def _cut_off(self, target: Vector) -> tuple[Point, float]:
        """Project `target` onto the sets, adding a cut for each set that it was outside of."""
        point, missed = [], 0.0
        for block, place in zip(self._blocks, self.places, strict=True):
            wanted = torch.from_numpy(target[place]).to(block.start).view(block.shape)
            point.append(block.project(wanted))
            self._cut_ranges(target, place)
            outward = flat([wanted - point[-1]]) / np.maximum(self.units[place], 1e-150)
            if (distance := float(np.linalg.norm(outward))) > 1e-13:
                normal = np.zeros(self.size)
                normal[place] = outward / distance / np.maximum(self.units[place], 1e-150)
                # So short a normal is inexact, and only the support keeps its cut valid.
                direction = torch.from_numpy(normal[place]).to(wanted).view(block.shape)
                support = block.geometry.support(direction).sum()
                self.add(normal, float(support), 0.0, None)
                missed += distance
        return point, missed


def flat(parts: Sequence[Tensor]) -> Vector:
    return np.concatenate([part.reshape(-1).cpu().numpy() for part in parts])


def _mixed(records: Sequence[tuple[Tensor, float]]) -> Tensor:
    """The weighted mean of records."""
    weights = records[0][0].new_tensor([weight for _, weight in records])
    return weights / weights.sum() @ torch.stack([record for record, _ in records])
