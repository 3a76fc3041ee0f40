"""The finish of a matrix game: an exact solve on the choices in play."""

import math
from collections.abc import Callable, Generator

import torch
from torch import Tensor

from torch_oco.games.matrix._table import Certificate, Table
from torch_oco.search import InteriorPoint, in_play

# Costs are in dense table entries in one round. They decide when a finish is tried, never what is
# proved.
_OVERHEAD = 3e7
_PER_CUBE = 12.0
#: A finish takes in this share more choices than are in use.
SPARE = 0.2
_WIDENINGS = 4
_LEAST_SQUARES_UP_TO = 400


def price(table: Table, rows: int, columns: int) -> tuple[float, int]:
    """The cost of a finish on so many choices, and its memory in bytes."""
    fewer, more = sorted((rows, columns))
    if fewer * more > table.largest_part:
        return math.inf, 0
    cost = _OVERHEAD + _PER_CUBE * fewer**2 * more + table.part_cost(rows, columns)
    return cost, 8 * fewer * (fewer + more)


def finish(
    table: Table, rows: Tensor, columns: Tensor, tol: float, offer: Callable[..., Certificate]
) -> Generator[int, None, bool]:
    """Solve the game on these choices, adding any better replies that the whole table has.

    It pauses after each step and each offer, having spent no round. Returns whether nothing better
    can be found.
    """
    table.rest()
    for _ in range(_WIDENINGS):
        places = rows.nonzero()[:, 0], columns.nonzero()[:, 0]
        if math.isinf(price(table, *map(len, places))[0]):
            break
        part = table.restricted(*places)
        low, high = float(part.min()), float(part.max())
        part.sub_((low + high) / 2).div_((high - low) / 2 or 1.0)
        # Going well past the tolerance costs a step or two, and separates the supports.
        solver = InteriorPoint(part[None], min(tol, 1e-6) * 1e-3)
        while solver.step():
            if not table.ranks:
                yield 0
        found, sharp, gap = solver.strategies(), solver.strategies(sharp=True), float(solver.gaps)
        del solver, part
        for index, pair in enumerate((sharp, found)):
            row = torch.zeros_like(table.row_floors).masked_scatter_(rows, pair[0])
            column = torch.zeros_like(table.column_ceilings).masked_scatter_(columns, pair[1])
            proof = offer(*((row, column) if index else _equalised(table, row, column)))
            yield 0
        better_rows = proof.paid > proof.paid[rows].max()
        better_columns = proof.earned < proof.earned[columns].min()
        if not better_rows.any() and not better_columns.any():
            return (table.ranks.told(gap) if table.ranks else gap) < 1e-11
        rows = rows | better_rows | in_play(proof.row > 1e-9, proof.paid, SPARE)
        columns = columns | better_columns | in_play(proof.column > 1e-9, -proof.earned, SPARE)
    return False


def _equalised(table: Table, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest strategies against which the rival's choices in use all do the same."""
    if table.ranks:
        row, column = table.ranks.agreed(torch.cat([row, column])).split(table.shape)
    rows, columns = row.nonzero()[:, 0], column.nonzero()[:, 0]
    if len(rows) == len(columns) or max(len(rows), len(columns)) <= _LEAST_SQUARES_UP_TO:
        core = table.restricted(rows, columns)
        # Differences from the first line, with a line of ones in its place: the sum is 1.
        for strategy, places, lines in ((row, rows, core.T), (column, columns, core)):
            first = lines[0].clone()
            lines.sub_(first)[0] = 1
            strategy[places] += _correction(lines, strategy[places])
            lines[0] = 0
            lines.add_(first)
    return row, column


def _correction(system: Tensor, strategy: Tensor) -> Tensor:
    residual = -(system @ strategy)
    residual[0] += 1
    if max(system.shape) <= _LEAST_SQUARES_UP_TO:
        change: Tensor = torch.linalg.pinv(system, rtol=1e-12) @ residual
    else:
        change = torch.linalg.solve_ex(system, residual).result
    return change if change.isfinite().all() else torch.zeros_like(change)
