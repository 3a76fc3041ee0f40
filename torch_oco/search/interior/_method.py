"""The primal-dual interior-point method, which every structure shares.

A problem is a `System`. It holds the iterate, whose multipliers v and slacks s lie in cones, and
solves the Newton system in the way that its structure allows. `follow` chooses the steps, by
Mehrotra's predictor and corrector and Gondzio's centrality correctors, and says when to end.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_oco.search.interior._cones import Cone

# A step goes this share of the way to the cones' edge. Any closer, and the next steps are short.
_TO_THE_EDGE = 0.99
# A centrality corrector aims at steps that are this much longer. It is kept if it gains the
# second number in step length, which about pays for its solve.
_CORRECTOR_AIM, _CORRECTOR_GAIN = 0.2, 0.02
# Solvable programs take 10 to 40 steps.
_MOST_STEPS = 80
# A run ends when its error has not fallen by a tenth in so many steps. The first steps, which
# are short until the iterates have found their scale, get three times as many.
_PATIENCE = 5
# An error this many times the least so far is the mark of an infeasible or unbounded program.
_DIVERGED = 1e6
#: The shares by which a diagonal is raised, in turn, until Cholesky's method succeeds.
DAMPINGS = (1e-15, 1e-12, 1e-9)


class Direction(NamedTuple):
    """A solution of the Newton system: each cone's (dv, ds), and the system's other changes."""

    pairs: list[tuple[Tensor, Tensor]]
    rest: Any


class System(Protocol):
    """A problem, or a batch of problems, with its iterate and its linear algebra."""

    def measure(self) -> float:
        """Compute the residuals and keep the best iterate. Returns the error, or 0 at the goal."""

    def factorise(self) -> Sequence[Cone]:
        """Factorise the Newton system. Returns the cones at the iterate, or none on failure."""

    def solve(self, shifts: list[Tensor]) -> Direction:
        """The direction that removes the residuals, with ds = shift - W²·dv in each cone."""

    def move(self, direction: Direction, dual: Tensor, primal: Tensor) -> None:
        """Go along `direction`, by these lengths for the multipliers and for the slacks."""


def follow(system: System, correctors: int = 0, equal_steps: bool = False) -> Iterator[bool]:
    """Follow the central path until the goal is met or nothing more is gained.

    It yields True before each step. A quadratic cost needs `equal_steps` for v and s.
    """
    errors = [system.measure()]
    while not _ended(errors):
        yield True
        if not (cones := system.factorise()):
            return
        system.move(*_step(system, cones, correctors, equal_steps))
        errors.append(system.measure())


def _step(
    system: System, cones: Sequence[Cone], correctors: int, equal_steps: bool
) -> tuple[Direction, Tensor, Tensor]:
    """The corrected direction, with its dual and primal step lengths."""

    def attempt(shifts: list[Tensor], share: float) -> tuple[Direction, Tensor, Tensor]:
        step = system.solve(shifts)
        inverses = [cone.inverse_steps(*pair) for cone, pair in zip(cones, step.pairs, strict=True)]
        dual, primal = lengths = share / torch.stack(inverses).amax(0).clamp(min=share)
        return (step, lengths.amin(0), lengths.amin(0)) if equal_steps else (step, dual, primal)

    def ends(step: Direction, dual: Tensor, primal: Tensor) -> list[tuple[Tensor, Tensor]]:
        moves = zip(cones, step.pairs, strict=True)
        return [(c.v.addcmul(dual, dv), c.s.addcmul(primal, ds)) for c, (dv, ds) in moves]

    def gap(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
        return torch.stack([c.gap(*pair) for c, pair in zip(cones, pairs, strict=True)]).sum(0)

    predictor = attempt([-cone.s for cone in cones], 1.0)
    now, predicted = gap([(cone.v, cone.s) for cone in cones]), gap(ends(*predictor))
    goal = (predicted / now).clamp(max=1) ** 3 * now / sum(cone.degree for cone in cones)
    shifts = [c.corrector(goal, *pair) for c, pair in zip(cones, predictor[0].pairs, strict=True)]
    step, dual, primal = attempt(shifts, _TO_THE_EDGE)
    for _ in range(correctors):
        if not (dual.minimum(primal) < 1 - _CORRECTOR_AIM / 2).any():
            break
        aims = ends(step, *((length + _CORRECTOR_AIM).clamp(max=1) for length in (dual, primal)))
        parts = zip(cones, shifts, aims, strict=True)
        shifts = [shift + cone.recentring(goal, *aim) for cone, shift, aim in parts]
        trial = attempt(shifts, _TO_THE_EDGE)
        if not (trial[1] + trial[2] >= dual + primal + _CORRECTOR_GAIN).all():
            break
        step, dual, primal = trial
    return step, dual, primal


def _ended(errors: list[float]) -> bool:
    latest = errors[-1]
    if not 0 < latest < math.inf or latest > _DIVERGED * min(errors) or len(errors) > _MOST_STEPS:
        return True
    recent, earlier = errors[-_PATIENCE:], errors[:-_PATIENCE]
    return len(errors) > 3 * _PATIENCE and not min(recent) < 0.9 * min(earlier)


# What the systems and their callers share.


def with_spares(used: Tensor, share: float) -> int:
    """How many choices `in_play` gives."""
    return min(len(used), int(int(used.sum()) * (1 + share)) + 20)


def in_play(used: Tensor, rewards: Tensor, share: float) -> Tensor:
    """A working set: the `used` choices, and this `share` more with the best `rewards`."""
    ranked = rewards.masked_fill(used, math.inf).topk(with_spares(used, share), sorted=False)
    return used.index_fill(0, ranked.indices, True)


def add_gram(system: Tensor, rows: Tensor, weighted: Tensor | None = None) -> None:
    """Add rows'·rows, or rows'·weighted, to the lower triangle of `system`, or of a batch."""
    size, weighted = rows.shape[-1], rows if weighted is None else weighted
    # Strips skip most of the upper triangle, which a Cholesky factorisation never reads.
    height = max(96, -(-size // 6))
    add = Tensor.baddbmm_ if rows.ndim == 3 else Tensor.addmm_
    for first in range(0, size, height):
        last = first + height
        add(system[..., first:last, :last], rows[..., first:last].mT, weighted[..., :last])


def damped_cholesky(system: Tensor) -> Tensor | None:
    """The factor of `system`'s lower triangle, whose diagonal is raised as far as that takes."""
    for damping in DAMPINGS:
        system.diagonal().mul_(1 + damping)
        factor: Tensor
        factor, failed = torch.linalg.cholesky_ex(system)
        if not failed:
            return factor
    return None
