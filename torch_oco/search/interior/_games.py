"""The interior-point system of a batch of dense matrix games.

With p and q the row and column strategies, its central path is
    table·q + s = v,   p·table - t = w,   Σp = Σq = 1,   p∘s = q∘t = μ.
A step costs one matrix product and one Cholesky factorisation, and the number of steps hardly
depends on the table's conditioning.
"""

import torch
from torch import Tensor

from torch_oco.search.interior._cones import Orthant
from torch_oco.search.interior._method import DAMPINGS, Direction, add_gram, follow

# The table is weighted so many entries at a time, so that it is never copied whole.
_CHUNK = 1 << 18


class InteriorPoint:
    """Solves tables of shape (games, m, n), which it takes over. Entries lie within [-1, 1].

    Attributes:
        gaps: The least gap that each game has reached, of shape (games, 1).
    """

    def __init__(self, tables: Tensor, goal: float) -> None:
        self._games = _Games(tables, goal)
        self._steps = follow(self._games)
        self.strategies = self._games.strategies

    @property
    def gaps(self) -> Tensor:
        return self._games.gaps

    def step(self) -> bool:
        """Take a step. False once every game's gap is below the goal or has stopped falling."""
        return next(self._steps, False)


class _Games:
    """A `System` whose multipliers are (p, t) and w, and whose slacks are (s, q) and v."""

    def __init__(self, tables: Tensor, goal: float) -> None:
        # The linear system has one unknown for each column, so let the columns be the fewer.
        self._flipped = tables.shape[2] > tables.shape[1]
        self._tables = tables.neg_().mT if self._flipped else tables
        games, m, n = self._tables.shape
        self._sizes, self._goal = (m, n), goal
        p, q = tables.new_full((games, m), 1 / m), tables.new_full((games, n), 1 / n)
        paid, earned = self._times(q), self._combined(p)
        upper, lower = paid.amax(1, True), earned.amin(1, True)
        slack = (upper - lower).clamp(min=1e-12) / 2
        self._v, self._w = upper + slack, lower - slack
        self._duals = torch.cat([p, earned - self._w], 1)
        self._primals = torch.cat([self._v - paid, q], 1)
        self.gaps, self._best = upper - lower, (self._duals, self._primals)
        self._live = self.gaps > goal
        # Stored by columns, which lets the factorisation overwrite it.
        self._system = tables.new_empty(games, n, n).mT

    def strategies(self, sharp: bool = False) -> tuple[Tensor, Tensor]:
        """The best rows and columns. If `sharp`, with zeros where the slack is the larger."""
        p, t, s, q = self._split(*self._best)
        p, q = p / _total(p), q / _total(q)
        if sharp:
            spread = (self._tables.amax((1, 2)) - self._tables.amin((1, 2)))[:, None]
            p = p * ((p * spread > s) | (p == p.amax(1, True)))
            q = q * ((q * spread > t) | (q == q.amax(1, True)))
        return (q, p) if self._flipped else (p, q)

    def measure(self) -> float:
        iterate = self._duals, self._primals
        p, t, s, q = self._split(*iterate)
        paid, earned = self._times(q), self._combined(p)
        self._drifts = self._v - paid - s, earned - self._w - t
        reached = paid.amax(1, True) / _total(q) - earned.amin(1, True) / _total(p)
        better = self._live & (reached < self.gaps)
        self.gaps = reached.where(better, self.gaps)
        self._best = (
            iterate[0].where(better, self._best[0]),
            iterate[1].where(better, self._best[1]),
        )
        products = _total(self._duals * self._primals)
        self._live &= (self.gaps > self._goal) & (products > 1e-3 * self.gaps.clamp(min=1e-13))
        return float(products.where(self._live, 0.0).sum())

    def factorise(self) -> list[Orthant]:
        p, t, s, q = self._split(self._duals, self._primals)
        self._ratio, self._diagonal = p / s, t / q
        # Centring the rows eliminates v.
        self._mean_row = self._combined(self._ratio) / _total(self._ratio)
        system, roots = self._system, self._ratio.sqrt()[..., None]
        diagonal, n = system.diagonal(dim1=1, dim2=2), system.shape[1]
        failed = torch.zeros(len(system), dtype=torch.int32, device=system.device)
        height, damping = max(_CHUNK // n, 128), torch.zeros_like(self.gaps)
        for retry in (*DAMPINGS, 0.0):
            system.zero_()
            parts = zip(self._tables.split(height, 1), roots.split(height, 1), strict=True)
            for part, root in parts:
                add_gram(system, (part - self._mean_row[:, None]).mul_(root))
            # Σdq = 0 makes a constant harmless. It lifts the eigenvalue that would vanish.
            self._lift = diagonal.mean(1, True) / n
            system.add_(self._lift[..., None])
            diagonal.add_(self._diagonal).mul_(1 + damping)
            torch.linalg.cholesky_ex(system, out=(system, failed))
            if not (broken := (failed != 0)[:, None] & self._live).any():
                break
            damping = torch.where(broken, retry, damping)
        self._live &= ~broken
        self._level = self._inverse_times(torch.ones_like(q))
        return [Orthant(self._duals, self._primals, batch=True)]

    def solve(self, shifts: list[Tensor]) -> Direction:
        p, _, _, q = self._split(self._duals, self._primals)
        shift_s, shift_q = shifts[0].split(self._sizes, 1)
        ratio, diagonal, (drift_s, drift_t) = self._ratio, self._diagonal, self._drifts
        push = ratio * (shift_s - drift_s)
        rise = (_total(push + p) - 1) / _total(ratio)
        pull = diagonal * shift_q - drift_t - self._combined(push - rise * ratio)
        free = self._inverse_times(pull)
        dw = (1 - _total(q + free)) / _total(self._level)
        dq = free + dw * self._level
        dv = rise + _total(self._mean_row * dq)
        ds = dv - self._times(dq) + drift_s
        duals = torch.cat([ratio * (shift_s - ds), diagonal * (shift_q - dq)], 1)
        return Direction([(duals, torch.cat([ds, dq], 1))], (dw - self._lift * _total(dq), dv))

    def move(self, direction: Direction, dual: Tensor, primal: Tensor) -> None:
        [(duals, primals)], (dw, dv) = direction
        # A game that has ended stays where it is, and its numbers stay finite.
        live = self._live = self._live & _total(duals + primals).isfinite()
        self._duals = self._duals.addcmul(dual, duals).where(live, self._duals)
        self._primals = self._primals.addcmul(primal, primals).where(live, self._primals)
        self._w = self._w.addcmul(dual, dw).where(live, self._w)
        self._v = self._v.addcmul(primal, dv).where(live, self._v)

    def _split(self, duals: Tensor, primals: Tensor) -> tuple[Tensor, ...]:
        """p, t, s and q."""
        return *duals.split(self._sizes, 1), *primals.split(self._sizes, 1)

    def _inverse_times(self, right: Tensor) -> Tensor:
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
