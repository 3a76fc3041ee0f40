"""What is done to a program before any solver sees it, and undone in the answer.

It is scaled, since the solvers' tolerances are absolute, and each repeated norm is stated once.
"""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from torch_oco.functions.lifting import Sparse, Vector
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.interior import multiples

# An entry this small beside both its row and its column is taken for a rounding error.
_NEGLIGIBLE = 1e-11
# The fit ends when no exponent moves by this much, since they are rounded anyway.
_SETTLED = 0.1
_MOST_SWEEPS = 20
# In scaled units, a limit this far out says nothing of a solution's size. It would cost Clarabel
# as many digits.
FAR = 1e5

# Repeated norms are stated once if that saves this share of the rows.
_LEAST_SAVING = 0.1


class Scaling:
    """Powers of two that bring the coefficients, the offsets and the costs near 1.

    They minimise the squared logarithms (Curtis and Reid), so the scaled program hardly depends on
    the units that it was written in. Numbers that say nothing of those units are left out: the
    negligible ones, and limits so wide that they stand for none.
    """

    def __init__(self, program: Program) -> None:
        entries, offset, cost = _significant(program)
        fit = _Fit(program, entries, cost)
        fit.settle(np.zeros(len(offset)))
        # An inequality that holds at 0 only limits a solution. Other offsets force it outward.
        limit = np.zeros(len(offset), bool)
        limit[program.equalities : program.equalities + program.inequalities] = True
        limit &= program.offset > 0
        sizes = _logs(offset) + fit.rows
        ends = np.concatenate([-program.low, program.high])
        spans, real = _logs(abs(ends)) - np.tile(fit.columns, 2), np.isfinite(ends) & (ends != 0)
        forced = sizes[~limit & (offset > 0)]
        limits = np.concatenate([sizes[limit & (offset > 0)], spans[real & (ends > 0)]])
        known = forced if len(forced) else limits if len(limits) else spans[real]
        farthest = np.log2(FAR) + (forced.max() if len(forced) else min(known, default=0))
        offset[limit & (sizes > farthest)] = 0
        # With no offsets, only the bounds can tell the size of a solution.
        constant = fit.settle(offset) if offset.any() else -_mean(known[known <= farthest])
        rows, columns = fit.rows + constant, fit.columns - constant
        self._rows, self._columns = 2.0 ** rows.round(), 2.0 ** columns.round()
        if program.curvature is not None and not cost.any():
            cost, columns = program.curvature, 2 * columns
        self._cost = 2.0 ** -round(_mean((_logs(cost) + columns)[cost > 0]))

    def scaled(self, program: Program) -> Program:
        matrix, rows, columns = program.matrix, self._rows, self._columns
        data = columns.take(matrix.indices)
        data *= matrix.data
        data *= rows.repeat(np.diff(matrix.indptr))
        curvature = program.curvature
        return dataclasses.replace(
            program,
            cost=program.cost * columns * self._cost,
            matrix=_with(matrix, data),
            offset=program.offset * rows,
            low=program.low / columns,
            high=program.high / columns,
            curvature=None if curvature is None else curvature * columns**2 * self._cost,
        )

    def unscaled(self, answer: Answer) -> Answer:
        duals = answer.duals * self._rows / self._cost
        return answer._replace(point=answer.point * self._columns, duals=duals)


class _Fit:
    """The exponents of the `rows` and `columns`. All rows of a cone share one."""

    def __init__(self, program: Program, entries: Vector, cost: Vector) -> None:
        matrix, self._cones, self._cost = program.matrix, program.cone_of_rows(), cost
        self._pattern, logs = _with(matrix, entries > 0), _with(matrix, _logs(entries))
        self.rows, self.columns = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
        down, across = self.rows + 1, self.columns + 1
        self._row_logs, self._row_counts = logs @ across, self._pattern @ across
        self._column_logs = down @ logs + _logs(cost)
        self._column_counts = (down @ self._pattern + (cost > 0)).clip(min=1)

    def settle(self, offset: Vector) -> float:
        """Fit rows and columns in turn, with `offset` as one more column. Returns its exponent."""
        cones, has_cost, has_offset = self._cones, self._cost > 0, offset > 0
        counts = np.bincount(cones, self._row_counts + has_offset).clip(min=1)
        offset, cost = _logs(offset), _logs(self._cost)
        for _ in range(_MOST_SWEEPS):
            constant = -_mean((offset + self.rows)[has_offset])
            sums = self._row_logs + self._pattern @ self.columns + (offset + constant) * has_offset
            self.rows = -(np.bincount(cones, sums) / counts)[cones]
            unit = -_mean((cost + self.columns)[has_cost])
            sums = self._column_logs + self.rows @ self._pattern + unit * has_cost
            before, self.columns = self.columns, -sums / self._column_counts
            if abs(self.columns - before).max(initial=0) < _SETTLED:
                break
        return constant


def _significant(program: Program) -> tuple[Vector, Vector, Vector]:
    """The sizes of the entries, offsets and costs, or 0 if negligible in both row and column.

    Those are rounding errors, or the tails of a kernel, and their logarithms would rule the fit.
    """
    matrix = program.matrix
    entries, offset, cost = abs(matrix.data), abs(program.offset), abs(program.cost)
    lengths = np.diff(matrix.indptr)
    rows, columns = np.zeros(len(offset)), np.zeros(len(cost))
    rows[lengths > 0] = np.maximum.reduceat(entries, matrix.indptr[:-1][lengths > 0])
    least = _NEGLIGIBLE * rows.max(initial=0)
    if entries.min(initial=least) < least or cost[cost > 0].min(initial=least) < least:
        np.maximum.at(columns, matrix.indices, entries)
        entries[
            entries < _NEGLIGIBLE * np.minimum(rows.repeat(lengths), columns[matrix.indices])
        ] = 0
        cost[cost < _NEGLIGIBLE * columns.clip(max=cost.max())] = 0
    ends = abs(np.concatenate([program.low, program.high]))
    largest = max(offset.max(initial=0), min(ends[np.isfinite(ends) & (ends > 0)], default=0))
    offset[offset < _NEGLIGIBLE * rows.clip(max=largest)] = 0
    return entries, offset, cost


def _with(matrix: Sparse, data: Vector | NDArray[np.bool_]) -> Sparse:
    parts = (data.astype(np.float64, copy=False), matrix.indices, matrix.indptr)
    return type(matrix)(parts, matrix.shape)


def _logs(sizes: Vector) -> Vector:
    logs: Vector = np.log2(sizes + (sizes == 0))
    return logs


def _mean(values: Vector) -> float:
    return float(values.mean()) if len(values) else 0.0


class SharedNorms:
    """`program` is the given one, which must be scaled, with each repeated norm stated once.

    Several cones may bound multiples of one norm, as each sample's ‖w‖ does in a robust SVM. With a
    new variable ν ≥ ‖a‖, each cone ‖c·a‖ ≤ t becomes the linear row |c|·ν ≤ t.
    """

    def __init__(self, program: Program) -> None:
        self._given = self.program = program
        sizes = np.array(program.second_order, int)
        if len(sizes) < 2:
            return
        linear = program.equalities + program.inequalities
        heads, owners = linear + sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
        rows = linear + np.arange(len(owners))
        places, random = rows - heads[owners], np.random.default_rng(0)
        probes, weights = (
            random.normal(size=(len(program.cost), 3)),
            random.normal(size=(3, sizes.max())),
        )
        images = (program.matrix @ probes + program.offset[:, None])[rows].T * weights[:, places]
        hashes = np.stack([np.bincount(owners, image * (places > 0)) for image in images], 1)
        firsts, kinds, factors = multiples(hashes.astype(np.float64), sizes)
        repeated = np.bincount(kinds) > 1
        shared, kept = repeated[kinds], firsts[repeated]
        if sizes[shared].sum() - sizes[kept].sum() < _LEAST_SAVING * len(program.offset):
            return

        self._heads, self._factors = heads[shared], factors[shared]
        self._norms = (repeated.cumsum() - 1)[kinds[shared]]
        stays = ~shared
        stays[kept] = True
        rest = np.arange(linear + len(owners), len(program.offset))
        self._sources = np.concatenate([np.arange(linear), self._heads, rows[stays[owners]], rest])
        # Each kept cone's new first row, which holds ν alone.
        self._tops = (linear + len(self._heads) + (sizes * stays).cumsum() - sizes)[kept]
        body = shared[owners] & (places > 0)
        self._bodies, self._members = rows[body], (shared.cumsum() - 1)[owners[body]]
        self._places = places[body]
        self.program = self._restated(sizes[stays].tolist())

    def _restated(self, sizes: list[int]) -> Program:
        from scipy import sparse

        given, count, members = self._given, len(self._tops), len(self._heads)
        height, linear = len(self._sources), given.equalities + given.inequalities
        copied = np.delete(np.arange(height), self._tops)
        entries = np.ones(len(copied)), (copied, self._sources[copied])
        picks: Sparse = sparse.csr_array(entries, (height, len(given.offset)))
        places = np.r_[linear + np.arange(members), self._tops], np.r_[self._norms, :count]
        norms = sparse.csr_array(
            (np.r_[-abs(self._factors), np.ones(count)], places), (height, count)
        )
        zeros = np.zeros(count)
        return dataclasses.replace(
            given,
            cost=np.r_[given.cost, zeros],
            matrix=sparse.hstack([picks @ given.matrix, norms], format="csr"),
            offset=picks @ given.offset,
            low=np.r_[given.low, zeros - np.inf],
            high=np.r_[given.high, zeros + np.inf],
            inequalities=given.inequalities + members,
            second_order=sizes,
            curvature=None if given.curvature is None else np.r_[given.curvature, zeros],
        )

    def restored(self, answer: Answer) -> Answer:
        """The answer to the given program. Each cone takes its share of its norm's multipliers."""
        given, found = self._given, answer.duals
        if self.program is given:
            return answer
        duals = np.zeros(len(given.offset))
        duals[self._sources] = found
        prices = found[given.equalities + given.inequalities :][: len(self._heads)]
        totals = np.bincount(self._norms, abs(self._factors) * prices).clip(min=1e-300)
        shares = np.sign(self._factors) * prices / totals[self._norms]
        bodies = found[self._tops[self._norms[self._members]] + self._places]
        duals[self._heads], duals[self._bodies] = prices, shares[self._members] * bodies
        return answer._replace(point=answer.point[: len(given.cost)], duals=duals)
