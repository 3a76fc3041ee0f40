"""A dense interior-point method for a batch of matrix games.

With p and q the row and column strategies, it follows the central path of
    table·q + s = v,   p·table - t = w,   Σp = Σq = 1,   p∘s = q∘t = μ,
by Mehrotra's predictor and corrector. Its steps cost one matrix product and one Cholesky
factorisation, and their number hardly depends on the table's conditioning.
"""

import torch
from torch import Tensor

from torch_oco.search.interior._algebra import add_gram
from torch_oco.search.interior._mehrotra import centring
from torch_oco.search.interior._tuning import DAMPINGS, MOST_STEPS

# The table is weighted so many entries at a time, so that it is never copied whole.
_CHUNK = 1 << 18


class InteriorPoint:
    """Solves tables of shape (games, m, n), which it takes over. Entries lie within [-1, 1].

    Attributes:
        gaps: The least gap that each game has reached, of shape (games, 1).
    """

    def __init__(self, tables: Tensor, goal: float) -> None:
        # The linear system has one unknown for each column, so let the columns be the fewer.
        self._flipped = tables.shape[2] > tables.shape[1]
        self._tables = tables.neg_().mT if self._flipped else tables
        games, m, n = self._tables.shape
        self._p, self._q = tables.new_full((games, m), 1 / m), tables.new_full((games, n), 1 / n)
        paid, earned = self._times(self._q), self._combined(self._p)
        ceiling, floor = paid.amax(1, True), earned.amin(1, True)
        room = (ceiling - floor).clamp(min=1e-12) / 2
        self._v, self._w = ceiling + room, floor - room
        self._s, self._t = self._v - paid, earned - self._w
        self._best = [self._p, self._q, self._s, self._t]
        self.gaps, self._goal, self._steps = ceiling - floor, goal, 0
        self._live = self.gaps > goal
        # Stored by columns, which lets the factorisation overwrite it.
        self._system = tables.new_empty(games, n, n).mT

    def step(self) -> bool:
        """Take a step. False once every game's gap is below the goal or has stopped falling."""
        if self._steps >= MOST_STEPS or not self._live.any():
            return False
        self._steps += 1
        self._move()
        p, q = self._p / _total(self._p), self._q / _total(self._q)
        reached = self._times(q).amax(1, True) - self._combined(p).amin(1, True)
        better = self._live & (reached < self.gaps)
        self.gaps = torch.where(better, reached, self.gaps)
        pairs = zip((p, q, self._s, self._t), self._best, strict=True)
        self._best = [torch.where(better, new, old) for new, old in pairs]
        slack = _total(self._p * self._s) + _total(self._q * self._t)
        self._live &= (self.gaps > self._goal) & (slack > 1e-3 * self.gaps.clamp(min=1e-13))
        return True

    def strategies(self, sharp: bool = False) -> tuple[Tensor, Tensor]:
        """The best rows and columns. If `sharp`, with zeros where the slack is the larger."""
        p, q, s, t = self._best
        if sharp:
            spread = (self._tables.amax((1, 2)) - self._tables.amin((1, 2)))[:, None]
            p = p * ((p * spread > s) | (p == p.amax(1, True)))
            q = q * ((q * spread > t) | (q == q.amax(1, True)))
        return (q, p) if self._flipped else (p, q)

    def _move(self) -> None:
        p, q, s, t = self._p, self._q, self._s, self._t
        ratio = p / s
        # Centring the rows eliminates v.
        mean_row = self._combined(ratio) / _total(ratio)
        lift = self._factorise(ratio, mean_row)
        level = self._solve(torch.ones_like(q))
        drift_s, drift_t = self._v - self._times(q) - s, self._combined(p) - self._w - t

        def direction(goal_p: Tensor, goal_q: Tensor) -> tuple[Tensor, ...]:
            push = goal_p / s - ratio * drift_s
            shift = (_total(push + p) - 1) / _total(ratio)
            free = self._solve(goal_q / q - drift_t - self._combined(push - shift * ratio))
            dw = (1 - _total(q) - _total(free)) / _total(level)
            dq = free + dw * level
            dv = shift + _total(mean_row * dq)
            ds = dv - self._times(dq) + drift_s
            dw = dw - lift * _total(dq)
            return (goal_p - p * ds) / s, dq, ds, (goal_q - t * dq) / q, dv, dw

        dp, dq, ds, dt, _, _ = direction(-p * s, -q * t)
        primal, dual = _longest(dq / q, ds / s), _longest(dp / p, dt / t)
        now = _total(p * s) + _total(q * t)
        then = _total((p + dual * dp) * (s + primal * ds))
        then += _total((q + primal * dq) * (t + dual * dt))
        goal = centring(now, then, p.shape[1] + q.shape[1])

        dp, dq, ds, dt, dv, dw = direction(goal - p * s - dp * ds, goal - q * t - dq * dt)
        primal, dual = 0.995 * _longest(dq / q, ds / s), 0.995 * _longest(dp / p, dt / t)
        # A game that has ended stays where it is, and its numbers stay finite.
        self._live &= (_total(dp + ds) + _total(dq + dt)).isfinite()
        moves = zip((p, t, self._w, q, s, self._v), (dp, dt, dw, dq, ds, dv), strict=True)
        self._p, self._t, self._w, self._q, self._s, self._v = (
            torch.where(self._live, old + (dual if place < 3 else primal) * change, old)
            for place, (old, change) in enumerate(moves)
        )

    def _factorise(self, ratio: Tensor, mean_row: Tensor) -> Tensor:
        """Leave the Cholesky factor in `_system`. Returns the constant added to every entry."""
        system, roots = self._system, ratio.sqrt()[..., None]
        diagonal, n = system.diagonal(dim1=1, dim2=2), system.shape[1]
        failed = torch.zeros(len(system), dtype=torch.int32, device=system.device)
        height, damping = max(_CHUNK // n, 128), torch.zeros_like(self.gaps)
        for retry in (*DAMPINGS, 0.0):
            system.zero_()
            for part, root in zip(
                self._tables.split(height, 1), roots.split(height, 1), strict=True
            ):
                add_gram(system, (part - mean_row[:, None]).mul_(root))
            # Σdq = 0 makes a constant harmless. It lifts the eigenvalue that would vanish.
            lift = diagonal.mean(1, True) / n
            system.add_(lift[..., None])
            diagonal.add_(self._t / self._q).mul_(1 + damping)
            torch.linalg.cholesky_ex(system, out=(system, failed))
            if not (broken := (failed != 0)[:, None] & self._live).any():
                break
            damping = torch.where(broken, retry, damping)
        self._live &= ~broken
        return lift

    def _solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._system, right[..., None], upper=False)
        solution: Tensor = torch.linalg.solve_triangular(self._system.mT, half, upper=True)
        return solution[..., 0]

    def _times(self, columns: Tensor) -> Tensor:
        if len(columns) == 1:
            return (self._tables[0] @ columns[0])[None]
        return (self._tables * columns[:, None]).sum(2)

    def _combined(self, rows: Tensor) -> Tensor:
        if len(rows) == 1:
            return (rows[0] @ self._tables[0])[None]
        return (self._tables * rows[..., None]).sum(1)


def _total(vectors: Tensor) -> Tensor:
    return vectors.sum(1, True)


def _longest(*relative_changes: Tensor) -> Tensor:
    """The longest step, up to 1, that keeps each value + step·change at least 0."""
    return -1 / torch.cat(relative_changes, 1).amin(1, True).clamp(max=-1)
