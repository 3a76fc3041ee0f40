"""What the bounds on a saddle point amount to: an interval, a pair of points and a status."""

import math
from collections.abc import Callable, Sequence

from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point
from torch_oco.proofs._halts import Halt
from torch_oco.proofs._saddle import Nearby, SaddleProof
from torch_oco.proofs._status import Ending, Tolerance, verdict


class SaddleJudge:
    """Decides when `proof` is good enough, and what to show where a set is unbounded.

    Args:
        proof: The bounds.
        blocks: The sets of x and y.
        tolerance: The gap that is asked for.
        scale: Gives how much φ varies near the latest point.
        least_scale: The least scale around a value of 0.

    Attributes:
        best: The players' best pair, with their own `estimate` of its gap. Until they set it, φ's
            scale is known only at the start, and nothing is judged.
        nearby: Bounds that hold only around a pair, which then stands in for the players' best.
    """

    def __init__(
        self,
        proof: SaddleProof,
        blocks: Sequence[Block],
        tolerance: Tolerance,
        scale: Callable[[], float],
        least_scale: float,
    ) -> None:
        self._proof, self._blocks, self._tolerance = proof, blocks, tolerance
        self._scale, self.least_scale = scale, least_scale
        self.bounded = all(block.bounded for block in blocks)
        self.best: Evidence | None = None
        self.estimate = math.inf
        self.nearby: Nearby | None = None

    def target(self, lower: float, upper: float) -> float:
        scale = max(self._scale(), self.least_scale) if lower <= 0 <= upper else self._scale()
        return self._tolerance.target(lower, upper, scale)

    def verdict(self) -> Ending | None:
        proof = self._proof
        return verdict(proof.gap, self.target(proof.lower, proof.upper)) if self.best else None

    def ending(self, halt: Halt) -> Ending:
        if halt.unbounded and self._proof.gap == math.inf:
            # Programs written for release 0.1 expect this status of an unbounded saddle problem.
            return Ending.uncertified(halt.value)
        ending = Ending.limit((Halt.STALLED if halt.unbounded else halt).value)
        return ending if self.bounded else Ending.uncertified(ending.message)

    def standing(self) -> tuple[float, float]:
        """The gap, proved or else estimated, and its target."""
        lower, upper = self._proof.lower, self._proof.upper
        gap = upper - lower
        if not self.bounded:
            value, error = self._estimated()
            if error < gap:
                gap = max(error, value - upper, lower - value)
                lower, upper = value - gap, value + gap
        return gap, self.target(lower, upper)

    def interval(self) -> tuple[float, float, float]:
        """The value and the two ends to show."""
        lower, upper = self._proof.lower, self._proof.upper
        if self.bounded or self.verdict():
            return lower / 2 + upper / 2, lower, upper
        value = min(max(self._estimated()[0], lower), upper)
        # Against a bounded opponent, the point's own end is all but exactly what it pays.
        for block, end in zip(self._blocks, (lower, upper), strict=True):
            value = end if block.bounded and math.isfinite(end) else value
        return value, lower if self._shows(1) else -math.inf, upper if self._shows(0) else math.inf

    def point(self) -> Point:
        """For each side the point that proves its end, or else the best that was found."""
        best = self.nearby or self.best
        points = best.point if best else self._proof.points
        return [
            block.project((self._proof.points if self._shows(b) else points)[b]).clone()
            for b, block in enumerate(self._blocks)
        ]

    def solved(self, halt: Halt | None) -> bool:
        """Whether the gap is within its target: by proof, or by a search that ran to its end."""
        if self.verdict():
            return True
        settled = halt is not None and (halt.solved or halt in (Halt.ROUNDING, Halt.STALLED))
        gap, target = self.standing()
        return settled and gap <= target

    def explained(self, ending: Ending, halt: Halt | None) -> Ending:
        """`ending`, with what does hold if an unbounded set has left an end unproved."""
        if self.bounded or halt is None or halt.unbounded:
            return ending
        wide = [b for b, block in enumerate(self._blocks) if not block.bounded]
        notes = []
        if self.best and self.solved(halt):
            nearby, ends = self.nearby or self._proof.nearby(self.best), self.interval()[1:]
            notes = [nearby.note(b, self.standing()[1]) for b in wide if math.isinf(ends[b])]
        maps = " and ".join(f"{'xy'[b]}_map" for b in wide)
        advice = f"for a proof over the whole set, give {maps} a Ball or a Box around the solution"
        return ending.noting(*notes, advice)

    def _estimated(self) -> tuple[float, float]:
        """The value at the best pair, and how far from solved that pair seems."""
        if self.nearby:
            return self.nearby.interval.value, self.nearby.interval.gap
        return (float(self.best.values), self.estimate) if self.best else (0.0, math.inf)

    def _shows(self, side: int) -> bool:
        """Whether the proof's point for `side` is the one to return, and its end the one to show.

        Against an unbounded opponent a finite end may be a fluke, at a point that is far from best.
        """
        if self._blocks[1 - side].bounded or self.verdict():
            return True
        end = self._proof.lower if side else self._proof.upper
        return abs(end - self._estimated()[0]) <= self.standing()[1]
