"""Units for a program's rows and variables, since the libraries' tolerances are absolute."""

import dataclasses

import numpy as np

from torch_oco.search.conic._program import Answer, Program, Sparse, Vector

_SWEEPS = 12


class Scaling:
    """Powers of two that bring the coefficients, the offsets and the costs near 1.

    They minimise the squared logarithms (Curtis and Reid), so the scaled program hardly depends on
    the units that it was written in.
    """

    def __init__(self, program: Program) -> None:
        matrix, cones = program.matrix, program.cone_of_rows()
        pattern, logs = _with(matrix, matrix.data != 0), _with(matrix, _logs(matrix.data))
        has_offset, has_cost = program.offset != 0, program.cost != 0
        row_logs = logs.sum(1) + _logs(program.offset)
        column_logs = logs.sum(0) + _logs(program.cost)
        row_counts = np.bincount(cones, pattern.sum(1) + has_offset).clip(min=1)
        column_counts = (pattern.sum(0) + has_cost).clip(min=1)
        rows, columns, constant, cost = np.zeros(len(cones)), np.zeros(matrix.shape[1]), 0.0, 0.0
        for _ in range(_SWEEPS):
            constant = -_mean((_logs(program.offset) + rows)[has_offset])
            cost = -_mean((_logs(program.cost) + columns)[has_cost])
            sums = row_logs + pattern @ columns + constant * has_offset
            rows = -(np.bincount(cones, sums) / row_counts)[cones]
            columns = -(column_logs + rows @ pattern + cost * has_cost) / column_counts
        if not has_offset.any():
            # Only the bounds can tell the size of the solution.
            ends = np.concatenate([program.low, program.high]) * np.tile(2.0**-columns, 2)
            constant = -_mean(_logs(ends[np.isfinite(ends) & (ends != 0)]))
        rows, columns = rows + constant, columns - constant
        cost = -_mean((_logs(program.cost) + columns)[has_cost])
        self._rows, self._columns = 2.0 ** rows.round(), 2.0 ** columns.round()
        self._cost = 2.0 ** round(cost)

    def scaled(self, program: Program) -> Program:
        matrix, rows, columns = program.matrix, self._rows, self._columns
        data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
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


def _with(matrix: Sparse, data: np.ndarray) -> Sparse:
    parts = (data.astype(np.float64, copy=False), matrix.indices, matrix.indptr)
    return type(matrix)(parts, matrix.shape)


def _logs(values: Vector) -> Vector:
    logs: Vector = np.log2(np.abs(values), out=np.zeros(len(values)), where=values != 0)
    return logs


def _mean(values: Vector) -> float:
    return float(values.mean()) if len(values) else 0.0
