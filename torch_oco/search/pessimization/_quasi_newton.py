"""L-BFGS on any set that has a projection, with an augmented Lagrangian for the constraints."""

import math
from collections import deque
from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs import Halt
from torch_oco.search._driver import Judge, Method
from torch_oco.search._level import MOST_VARIABLES
from torch_oco.search.pessimization._oracle import AIM, Oracle, WorstTangent

# Python's work in a step, beside its evaluation.
_STEP_OVERHEAD = 3e6
# The evaluations that a smooth problem takes, and the factor that constraints add.
_EVALUATIONS, _CONSTRAINED = 15, 3
# The pairs that L-BFGS keeps, and the projected steps that it may take on its model.
_MEMORY, _MODEL_STEPS = 20, 60
# A line search gives up after so many cuts of its step.
_BACKTRACKS = 20
# It has stalled if so many steps have neither halved the gap nor gained the target.
_IDLE_STEPS = 6
# The multipliers move at most so often.
_MOST_UPDATES = 40
# The tangents that are kept for cutting planes.
_KEPT = 100


class QuasiNewton(Method):
    """Each evaluation counts as a round.

    Attributes:
        tangents: The latest that were evaluated, if x is small enough for cutting planes.
        best: The one at its present point.
    """

    name = "best reply"

    def __init__(self, oracle: Oracle, judge: Judge) -> None:
        self._oracle, self._judge = oracle, judge
        block = oracle.block
        self.cuttable = block.shape.numel() <= MOST_VARIABLES and (block.bounded or block.boxable)
        self.tangents: deque[WorstTangent] = deque(maxlen=_KEPT * self.cuttable)
        self.best: WorstTangent | None = None
        self._proved: WorstTangent | None = None
        self._model = _Curvature()

    def forecast(self) -> float:
        oracle = self._oracle
        if oracle.work == math.inf:
            return math.inf
        work = _EVALUATIONS * (oracle.work + _STEP_OVERHEAD)
        work *= _CONSTRAINED if len(oracle.factors) else 1
        return work if oracle.smooth else work + self.cutting_work()

    def cutting_work(self) -> float:
        """What cutting planes will cost: a few for each variable, each with a dense solve."""
        size = self._oracle.block.shape.numel()
        step = self._oracle.work + _STEP_OVERHEAD + 20 * size**3
        return 3 * size * step if self.cuttable else math.inf

    def advance(self) -> Iterator[None]:
        oracle, self._penalty = self._oracle, _Penalty(self._oracle)
        self.best = self._evaluate(oracle.start())
        if self.best and self._penalty.begin(self.best):
            self.best = self._evaluate(self.best.x)
        for _ in range(_MOST_UPDATES if self.best else 0):
            if not (yield from self._descend()):
                break
            assert self.best is not None
            if self._penalty.update(self.best):
                self._model = _Curvature()
            self.best = self._evaluate(self.best.x) or self.best
        self.conclude()
        if self.best and (self.halt or not self.cuttable) and not self._judge.verdict():
            oracle.hand_over(self.best, solved=self.halt is not None)
        self.halt = self.halt or Halt.STALLED

    def conclude(self) -> None:
        if self.best and self.best is not self._proved:
            self._oracle.prove([(self.best, 1.0)])
            self._proved = self.best

    def _descend(self) -> Generator[None, None, bool]:
        """Minimise the augmented Lagrangian. Returns whether its multipliers should now move."""
        oracle, model = self._oracle, self._model
        marks: deque[tuple[float, float]] = deque(maxlen=_IDLE_STEPS + 1)
        while here := self.best:
            target, gap = oracle.target(float(here.values[0])), _gap(oracle.block, here)
            price = self._penalty.price(here)
            # Proofs thin out, since each costs about as much as an evaluation.
            if gap + price <= AIM * target or self.rounds & (self.rounds - 1) == 0:
                self.conclude()
                # That has brought the problem's scale up to date.
                target = oracle.target(float(here.values[0]))
            done = gap + price <= AIM * target
            if self._judge.verdict() or (done and self._solved(here, target)):
                return False
            yield
            if self._overdue():
                return False
            if price and (gap <= 0.1 * price or (done and not oracle.accepts(here))):
                return True
            marks.append((self._penalty.merit(here), min(gap, marks[-1][1] if marks else math.inf)))
            (higher, wider), (lower, narrower) = marks[0], marks[-1]
            idle = len(marks) > _IDLE_STEPS and higher - lower <= target and narrower > wider / 2
            if idle or not (
                there := (yield from self._search(here, model.move(oracle.block, here)))
            ):
                # At kinks the gap stays wide, but the multipliers may still be improved.
                return price > target
            model.add(there.x - here.x, there.slope - here.slope)
            self.best = there
        return False

    def _overdue(self) -> bool:
        """At kinks its line searches grow long, so cuts soon do more with an evaluation."""
        oracle = self._oracle
        usual = 1.5 * _EVALUATIONS * (_CONSTRAINED if len(oracle.factors) else 1)
        return self.cuttable and not oracle.smooth and self.rounds > usual

    def _search(
        self, here: WorstTangent, move: Tensor
    ) -> Generator[None, None, WorstTangent | None]:
        """Backtrack along `move` to a lower merit."""
        merit, rate, share = self._penalty.merit(here), float((here.slope * move).sum()), 1.0
        for attempt in range(_BACKTRACKS if rate < 0 else 0):
            if attempt:
                yield
            if (there := self._evaluate(here.x + share * move)) is None:
                share /= 10
                continue
            rise, ending = self._penalty.merit(there) - merit, float((there.slope * move).sum())
            # Near the end a gain is lost in the values' rounding, but still shows in the slopes.
            unseen = abs(rise) <= 1e-13 * abs(merit) and ending <= -0.8 * rate
            if rise <= 1e-4 * share * rate or unseen:
                return there
            share *= min(max(-share * rate / (2 * (rise - share * rate) or 1e-300), 0.05), 0.5)
        return None

    def _evaluate(self, x: Tensor) -> WorstTangent | None:
        self.rounds += 1
        if found := self._oracle.tangent(x, self._penalty.weights):
            self.tangents.append(found)
        return found

    def _solved(self, here: WorstTangent, target: float) -> bool:
        """Whether an x in an unbounded set is optimal within a box in each entry's own units."""
        oracle = self._oracle
        if oracle.block.bounded or not oracle.block.boxable:
            return False
        if here.fall(oracle.box_around(here).block) <= target and oracle.solved_nearby():
            self.halt = Halt.SOLVED
        return self.halt is not None


class _Penalty:
    """The augmented Lagrangian of an oracle's rows, each put into the objective's units."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._violation = oracle, math.inf
        self._multipliers = self._margins = self._stiffness = torch.zeros_like(oracle.factors)

    def begin(self, here: WorstTangent) -> bool:
        """Set the penalty by the objective's scale. Returns whether there are constraints."""
        block, factors = self._oracle.block, self._oracle.factors
        scale = block.swing(here.slope, here.x.abs() + math.sqrt(block.width / here.x.numel()))
        self._stiffness = 10 * factors.square() / (scale or 1.0)
        return len(factors) > 0

    def weights(self, values: Tensor) -> Tensor:
        pulls = self._multipliers + self._stiffness * (values[1:] + self._margins)
        return torch.cat([values.new_ones(1), pulls.clamp(min=0)])

    def merit(self, here: WorstTangent) -> float:
        if not len(self._margins):
            return float(here.values[0])
        excess = (here.values[1:] + self._margins).maximum(-self._multipliers / self._stiffness)
        return float(here.values[0] + excess @ (self._multipliers + self._stiffness * excess / 2))

    def price(self, here: WorstTangent) -> float:
        """What the constraints' violations and slacks add to the gap."""
        return float(here.weights[1:] @ (here.values[1:] + self._margins).abs())

    def update(self, here: WorstTangent) -> bool:
        """Move the multipliers. Returns whether the penalty had to be made stiffer too."""
        oracle, self._multipliers = self._oracle, here.weights[1:]
        violation = float(((here.values[1:] + self._margins).clamp(min=0) * oracle.factors).max())
        if stiffer := violation > self._violation / 10:
            self._stiffness = 10 * self._stiffness
        self._violation = violation
        self._margins = oracle.margins(here).masked_fill(oracle.equal, 0.0)
        return stiffer


class _Curvature:
    """The L-BFGS model of the Hessian: a multiple of the identity, with rank-one terms."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
        self._scale = 0.0

    def add(self, move: Tensor, change: Tensor) -> None:
        move, change = move.flatten(), change.flatten()
        if (bend := float(move @ change)) > 1e-12 * float(move.norm() * change.norm()):
            self._pairs.append((move, change))
            self._scale = float(change @ change) / bend
        else:
            # The function was linear along that move, so the next may be longer.
            self._scale /= 4

    def move(self, block: Block, here: WorstTangent) -> Tensor:
        """To the least point of the quadratic model within the set."""
        x, slope = here.x, here.slope.flatten()
        if not self._scale:
            length = min(float(x.norm()) or 1.0, math.sqrt(block.width))
            self._scale = float(slope.norm()) / length or 1.0
        terms, signs = self._terms(slope)
        # Woodbury's identity gives the least point of the whole space.
        small = self._scale * signs.diag() + terms @ terms.T
        mixture = torch.linalg.solve_ex(small, terms @ slope).result.nan_to_num(0.0, 0.0, 0.0)
        free = ((mixture @ terms - slope) / self._scale).view_as(x)
        move = block.project(x + free) - x
        if (move - free).norm() <= 1e-9 * free.norm():
            return move
        return self._projected(block, x, slope, terms, signs)

    def _terms(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Rows u and signs such that the model is scale·I + Σ sign·u·uᵀ."""
        terms = like.new_zeros(2 * len(self._pairs), len(like))
        signs = like.new_tensor([-1.0, 1.0]).repeat(len(self._pairs))
        for index, (move, change) in enumerate(self._pairs):
            image = self._scale * move + (signs * (terms @ move)) @ terms
            terms[2 * index] = image / (move @ image).clamp(min=1e-300).sqrt()
            terms[2 * index + 1] = change / (move @ change).sqrt()
        return terms, signs

    def _projected(
        self, block: Block, x: Tensor, slope: Tensor, terms: Tensor, signs: Tensor
    ) -> Tensor:
        """Spectral projected gradient steps on the model, each with an exact line search."""
        move, step, gained = torch.zeros_like(slope), 1 / self._scale, 0.0
        for _ in range(_MODEL_STEPS):
            way = (block.project(x + (move - step * slope).view_as(x)) - x).flatten() - move
            image = self._scale * way + (signs * (terms @ way)) @ terms
            rate, bend, square = torch.stack([slope, image, way]).mv(way).tolist()
            if not (rate < 0 < bend):
                break
            share = min(-rate / bend, 1.0)
            move, slope, step = move + share * way, slope + share * image, square / bend
            gain = -share * (rate + share * bend / 2)
            gained += gain
            if gain <= 1e-4 * gained:
                break
        return move.view_as(x)


def _gap(block: Block, here: WorstTangent) -> float:
    """The tangent's fall over a bounded set, or else within ten times the point's size."""
    if block.bounded:
        return here.fall(block)
    reach = 10 * (float(here.x.norm()) or 1.0)
    far = block.project(here.x - reach / (float(here.slope.norm()) or 1.0) * here.slope)
    return float((here.slope * (here.x - far)).sum())
