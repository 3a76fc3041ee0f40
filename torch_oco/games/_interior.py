"""The finish of a matrix game: a dense interior-point method on a table that fits it.

With p and q the row and column strategies, it follows the central path of
    table·q + s = v,   p·table - t = w,   Σp = Σq = 1,   p∘s = q∘t = μ,
by Mehrotra's predictor and corrector. Its steps cost one matrix product and one Cholesky
factorisation, and their number hardly depends on the table's conditioning.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

_MOST_STEPS = 60
_LEAST_SQUARES_UP_TO = 400


class InteriorPoint:
    """`row`, `column` and `gap` are the best found so far. Entries must lie within [-1, 1]."""

    def __init__(self, table: Tensor) -> None:
        # The linear system has one unknown for each column, so let the columns be the fewer.
        self._flipped = table.shape[1] > table.shape[0]
        self._table = -table.T if self._flipped else table
        m, n = self._table.shape
        self._p, self._q = table.new_full((m,), 1 / m), table.new_full((n,), 1 / n)
        paid, earned = self._table @ self._q, self._p @ self._table
        room = (paid.max() - earned.min()).clamp(min=1e-12) / 2
        self._v, self._w = paid.max() + room, earned.min() - room
        self._s, self._t = self._v - paid, earned - self._w
        self._best = (self._p, self._q, self._s, self._t)
        self.gap = float(paid.max() - earned.min())

    def steps(self, gap: float) -> Iterator[None]:
        """Step until the gap is below `gap` or stops falling, pausing after each step."""
        for _ in range(_MOST_STEPS):
            if self.gap <= gap or not self._step():
                return
            p, q = self._p / self._p.sum(), self._q / self._q.sum()
            reached = float((self._table @ q).max() - (p @ self._table).min())
            if reached < self.gap:
                self.gap, self._best = reached, (p, q, self._s, self._t)
            if not float(self._p @ self._s + self._q @ self._t) > 1e-3 * max(self.gap, 1e-13):
                return
            yield

    def candidates(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs (row, column): first with exact zeros off the supports, then as found."""
        p, q, s, t = self._best
        spread = (self._table.amax() - self._table.amin()).clamp(min=1e-300)
        rows, columns = p * spread > s, q * spread > t
        if rows.any() and columns.any():
            core = self._table[rows][:, columns]
            pure_p, pure_q = torch.zeros_like(p), torch.zeros_like(q)
            pure_p[rows], pure_q[columns] = _equalise(core.T, p[rows]), _equalise(core, q[columns])
            yield (pure_q, pure_p) if self._flipped else (pure_p, pure_q)
        yield (q, p) if self._flipped else (p, q)

    def _step(self) -> bool:
        table, p, q, s, t = self._table, self._p, self._q, self._s, self._t
        ratio = p / s
        # Centring the rows eliminates v. Adding a constant, which Σdq = 0 makes harmless, lifts
        # the one eigenvalue that would vanish at the solution.
        mean_row = ratio @ table / ratio.sum()
        weighted = (table - mean_row).mul_(ratio.sqrt()[:, None])
        system = weighted.T @ weighted
        lift = system.diagonal().mean() / len(q)
        system.add_(lift).diagonal().add_(t / q)
        factor = _cholesky(system)
        if factor is None:
            return False
        level = _solve(factor, torch.ones_like(q))
        drift_s, drift_t = self._v - table @ q - s, p @ table - self._w - t

        def direction(goal_p: Tensor, goal_q: Tensor) -> tuple[Tensor, ...]:
            push = goal_p / s - ratio * drift_s
            shift = (push.sum() + p.sum() - 1) / ratio.sum()
            free = _solve(factor, goal_q / q - drift_t - (push - shift * ratio) @ table)
            dw = (1 - q.sum() - free.sum()) / level.sum()
            dq = free + dw * level
            dv = shift + mean_row @ dq
            ds = dv - table @ dq + drift_s
            dw = dw - lift * dq.sum()
            return (goal_p - p * ds) / s, dq, ds, (goal_q - t * dq) / q, dv, dw

        dp, dq, ds, dt, _, _ = direction(-p * s, -q * t)
        primal, dual = _longest((q, dq), (s, ds)), _longest((p, dp), (t, dt))
        now = p @ s + q @ t
        then = (p + dual * dp) @ (s + primal * ds) + (q + primal * dq) @ (t + dual * dt)
        goal = (then / now) ** 3 * now / (len(p) + len(q))

        dp, dq, ds, dt, dv, dw = direction(goal - p * s - dp * ds, goal - q * t - dq * dt)
        primal, dual = 0.995 * _longest((q, dq), (s, ds)), 0.995 * _longest((p, dp), (t, dt))
        self._q, self._s, self._v = q + primal * dq, s + primal * ds, self._v + primal * dv
        self._p, self._t, self._w = p + dual * dp, t + dual * dt, self._w + dual * dw
        return True


def _cholesky(system: Tensor) -> Tensor | None:
    for damping in (0.0, 1e-14, 1e-12, 1e-9):
        system.diagonal().mul_(1 + damping)
        factor, failed = torch.linalg.cholesky_ex(system)
        if not failed:
            result: Tensor = factor
            return result
    return None


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
    return solution


def _longest(*pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The longest step, up to 1, that keeps each value + step·change at least 0."""
    return 1 / torch.cat([-change / value for value, change in pairs]).max().clamp(min=1)


def _equalise(core: Tensor, strategy: Tensor) -> Tensor:
    """The nearest strategy against which every row of `core` earns the same."""
    system = torch.cat([core[1:] - core[0], torch.ones_like(core[:1])])
    residual = -system @ strategy
    residual[-1] += 1
    if max(core.shape) <= _LEAST_SQUARES_UP_TO:
        strategy = strategy + torch.linalg.pinv(system, rtol=1e-12) @ residual
    elif core.shape[0] == core.shape[1]:
        strategy = strategy + torch.linalg.solve_ex(system, residual).result
    return strategy
