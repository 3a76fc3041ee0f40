"""What the interior-point methods share: choosing a step, and knowing when to end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torch_oco.search.interior import _tuning as tuning
from torch_oco.search.interior._barriers import Barrier

Rest = TypeVar("Rest")
Gap = TypeVar("Gap", float, Tensor)


@dataclass(frozen=True)
class Direction(Generic[Rest]):
    """A solution of the Newton system: each barrier's (dv, ds), and the method's other changes."""

    pairs: list[tuple[Tensor, Tensor]]
    rest: Rest


def centring(now: Gap, predicted: Gap, degree: int) -> Gap:
    """Mehrotra's goal for each product, from the gap now and after the predictor's step."""
    return (predicted / now) ** 3 * now / degree


def mehrotra(
    barriers: Sequence[Barrier],
    newton: Callable[[list[Tensor]], Direction[Rest]],
    correctors: int = 0,
    equal_steps: bool = False,
) -> tuple[Direction[Rest], float, float]:
    """A predictor, a corrector, and up to so many of Gondzio's centrality `correctors`.

    `newton` solves the factorised system for a shift of each barrier. Returns the direction with
    its dual and primal step lengths.
    """

    def attempt(shifts: list[Tensor], share: float) -> tuple[Direction[Rest], float, float]:
        step = newton(shifts)
        inverses = [b.inverse_steps(*pair) for b, pair in zip(barriers, step.pairs, strict=True)]
        dual, primal = (share / torch.stack(inverses).amax(0).clamp(min=share)).tolist()
        return (step, min(dual, primal), min(dual, primal)) if equal_steps else (step, dual, primal)

    def ends(step: Direction[Rest], dual: float, primal: float) -> list[tuple[Tensor, Tensor]]:
        moves = zip(barriers, step.pairs, strict=True)
        return [(b.v + dual * dv, b.s + primal * ds) for b, (dv, ds) in moves]

    trial = attempt([-b.s for b in barriers], 1.0)
    now = float(sum((b.v * b.s).sum() for b in barriers))
    predicted = float(sum((v * s).sum() for v, s in ends(*trial)))
    goal = centring(now, min(predicted, now), sum(b.degree for b in barriers))
    shifts = [b.corrector(goal, *pair) for b, pair in zip(barriers, trial[0].pairs, strict=True)]
    step, dual, primal = attempt(shifts, tuning.TO_THE_EDGE)
    for _ in range(correctors):
        if not min(dual, primal) < 1 - tuning.CORRECTOR_AIM / 2:
            break
        aims = ends(step, *(min(length + tuning.CORRECTOR_AIM, 1.0) for length in (dual, primal)))
        parts = zip(barriers, shifts, aims, strict=True)
        shifts = [shift + b.recentring(goal, *aim) for b, shift, aim in parts]
        trial = attempt(shifts, tuning.TO_THE_EDGE)
        if not trial[1] + trial[2] >= dual + primal + tuning.CORRECTOR_GAIN:
            break
        step, dual, primal = trial
    return step, dual, primal


class Progress:
    """A run's errors, one for each step."""

    def __init__(self) -> None:
        self._errors: list[float] = []
        self.least = math.inf

    def improved(self, error: float) -> bool:
        """Note this step's error. Returns whether it is the least so far."""
        self._errors.append(error)
        better = error < self.least
        self.least = error if better else self.least
        return better

    @property
    def stalled(self) -> bool:
        errors, recent = self._errors, tuning.PATIENCE
        if len(errors) > tuning.MOST_STEPS or not math.isfinite(errors[-1]):
            return True
        return len(errors) > 3 * recent and not min(errors[-recent:]) < 0.9 * min(errors[:-recent])
