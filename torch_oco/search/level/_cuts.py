"""The core of a level method: linear cuts, and the nearest point that passes them all.

Mirror prox crawls at kinks, where a level method wins digits at a steady rate. Its steps cost the
cube of the dimension, so it is used on small problems only, and beside the engine.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs import Point
from torch_oco.search import _tuning

Vector = NDArray[np.float64]
_Source = TypeVar("_Source")


@dataclass
class _Cut(Generic[_Source]):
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
        self._cuts: list[_Cut[_Source]] = []
        self._clock = 0

    @property
    def cost(self) -> float:
        """What one step costs, roughly, in rounds of the engine."""
        return 1 + (self.size / 60) ** 3

    def add(self, normal: Vector, bound: float, depth: float, source: _Source | None) -> None:
        self._cuts.append(_Cut(normal, bound, depth, source, self._clock))

    def nearest(
        self, center: Vector, level: float
    ) -> tuple[Point | None, list[tuple[_Source, float]]]:
        """The point of the sets that passes the cuts, and the multiplier of each cut's source.

        If there is no such point, the multipliers say why: their mixture is a certificate.
        """
        self._clock += 1
        self._cuts.sort(key=lambda cut: cut.used)
        del self._cuts[: -(4 * self.size + 20)]
        for _ in range(_tuning.FENCINGS):
            move, multipliers = self._least_move(center, level)
            used = [
                (cut, weight) for cut, weight in zip(self._cuts, multipliers, strict=True) if weight
            ]
            for cut, _ in used:
                cut.used = self._clock
            sources = [(cut.source, float(w)) for cut, w in used if cut.source is not None]
            if move is None:
                return None, sources
            point, missed = self._fence(center + move * self.units)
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
        system = np.vstack([-normals.T, excess / unit]) / lengths
        goal = np.eye(1, len(system), len(system) - 1)[0]
        try:
            weights = nnls(system, goal, maxiter=20 * len(excess))[0]
        except (RuntimeError, ValueError):
            return None, np.zeros_like(excess)
        residual = system @ weights - goal
        move = residual[:-1] * (unit / max(-residual[-1], 1e-14))
        near = residual[-1] < -1e-14 and np.linalg.norm(move) <= _tuning.TOO_FAR * len(self._blocks)
        return (move if near else None), weights / lengths

    def _fence(self, target: Vector) -> tuple[Point, float]:
        """Project `target` onto the sets, adding a cut for each set that it was outside of."""
        point, missed = [], 0.0
        for block, place in zip(self._blocks, self.places, strict=True):
            wanted = torch.from_numpy(target[place]).to(block.start).view(block.shape)
            point.append(block.project(wanted))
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


def mixed(records: Sequence[tuple[Tensor, float]]) -> Tensor:
    """The weighted mean of records."""
    weights = records[0][0].new_tensor([weight for _, weight in records])
    return weights / weights.sum() @ torch.stack([record for record, _ in records])
