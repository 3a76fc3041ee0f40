"""`solve_matrix_game`: the public face."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import is_sparse, sparse_rows
from torch_oco._checks import ArrayLike, number, real_tensor
from torch_oco._game_tree import GameTree
from torch_oco._modes import plain_modes, working_device
from torch_oco.games.matrix._batch import BatchSearch
from torch_oco.games.matrix._operator import OperatorTable
from torch_oco.games.matrix._search import MatrixSearch
from torch_oco.games.matrix._split import SplitTable
from torch_oco.games.matrix._tables import DenseTable, SparseTable, Table
from torch_oco.loop import CheckpointPath, Ranks, RunOptions, Saver, Saving, SplitRows, run
from torch_oco.monitor import Dashboard, LogTarget, interval_charts, lines, regret_chart
from torch_oco.proofs import MatrixGameBatch, MatrixGameResult, allow_for_conversion


def solve_matrix_game(
    payoffs: ArrayLike,
    tol: float = 1e-6,
    *,
    max_rounds: int | None = 1_000_000,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
    checkpoint: CheckpointPath = None,
) -> MatrixGameResult:
    """Solve max_p min_q p·payoffs·q over probability vectors: the rows maximise.

    Two regret-matching players find the strategies that matter, an interior-point method solves the
    game on those, and the result is certified in float64 on the whole table. On a sparse table
    restarted PDHG, HiGHS or Clarabel may add the last digits instead.

    Args:
        payoffs: What the column player pays the row player: a dense table, a torch or SciPy sparse
            one, a `PayoffOperator` or SciPy `LinearOperator`, or `SplitRows` of any of those. A
            dense array of shape (..., rows, columns) is a batch, and gives a `MatrixGameBatch`.
        tol: Stop at gap ≤ tol·(largest payoff - smallest payoff).
        max_rounds: Stop after this many rounds, with the best interval so far.
        time_limit: Likewise, after this many seconds. Ctrl-C does the same.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
        checkpoint: A file to resume from if it exists, and to save to as the run goes.

    >>> result = solve_matrix_game([[3, 0, -3], [0, 3, -4], [0, 0, 1]])
    >>> round(result.value, 5), result.lower <= 1 / 4 <= result.upper
    (0.25, True)
    """
    options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
    limits, tol = options.limits, number(tol, "tol", zero=True)
    settings: dict[str, object] = {"tol": tol, "max_rounds": max_rounds, "time_limit": time_limit}
    search: MatrixSearch | BatchSearch
    with plain_modes(payoffs.share if isinstance(payoffs, SplitRows) else payoffs):
        source = _source(payoffs)
        if isinstance(source, Table):
            source.prepare(source.centres)
            search = MatrixSearch(source, tol, limits)
            outline = source.outline
            limits.ranks = source.ranks
            charts = {**interval_charts("game"), **regret_chart("row"), **regret_chart("column")}
            settings["players"] = "alternating predictive regret matching+, weights t^2"
            settings["then"] = "interior point on the strategies in use"
        else:
            search = BatchSearch(source, tol, limits)
            outline, charts = search.outline, {"widest gap": lines("game/gap")}
        settings["table"] = " x ".join(map(str, source.shape))
        saver = Saver(checkpoint, "solve_matrix_game", outline, limits.ranks)
        with limits.together():
            dashboard = Dashboard(log_dir, "game", charts, lambda: settings)
        if saver.state:
            search.load(saver.state)
            dashboard.resume(search.rounds)
        ending = run(search, options, dashboard, Saving(saver, search.state))
    common: dict[str, Any] = {
        "rounds": search.rounds,
        "status": ending.status,
        "message": ending.message,
        "history": tuple(options.history),
    }
    if isinstance(search, MatrixSearch):
        (value, lower, upper), (row, column) = search.interval(), search.best.strategies
        assert isinstance(source, Table)
        common |= {"method": search.best.method, "convexity": source.convexity}
        result = MatrixGameResult(x=column, y=row, value=value, lower=lower, upper=upper, **common)
        return allow_for_conversion(payoffs, result)
    batch, best = source.shape[:-2], search.best
    lowers, uppers = best.lower.view(batch), best.upper.view(batch)
    results = MatrixGameBatch(
        x=best.column.view(*batch, -1),
        y=best.row.view(*batch, -1),
        value=torch.where(lowers == uppers, lowers, lowers / 2 + uppers / 2),
        lower=lowers,
        upper=uppers,
        solved=best.solved().view(batch),
        method="interior point",
        **common,
    )
    return allow_for_conversion(payoffs, results)


def _source(payoffs: ArrayLike) -> Table | Tensor:
    """One game's table, or the tensor of a batch."""
    if isinstance(payoffs, GameTree):
        raise TypeError("payoffs is a GameTree; solve it with solve_tree_game")
    if isinstance(payoffs, SplitRows):
        return SplitTable(lambda: _share(payoffs.share), Ranks(payoffs.group))
    if hasattr(payoffs, "matvec"):
        return OperatorTable(payoffs)
    if is_sparse(payoffs):
        rows = sparse_rows(payoffs, "payoffs")
        device = working_device.get() if isinstance(payoffs, Tensor) else torch.device("cpu")
        if rows.nnz < math.prod(rows.shape):
            return SparseTable(rows, device)
        # With no zeros it is smaller as a dense table, which can also shed a large offset.
        payoffs = torch.from_numpy(rows.toarray()).to(device)
    tensor = real_tensor(payoffs, "payoffs")
    if tensor.ndim < 2 or not tensor.numel():
        raise ValueError(
            f"payoffs has shape {tuple(tensor.shape)}; give a table with a row for each of the "
            "maximiser's choices and a column for each of the minimiser's"
        )
    return DenseTable(tensor) if tensor.ndim == 2 else tensor


def _share(payoffs: ArrayLike) -> Table:
    if isinstance(payoffs, SplitRows) or not isinstance(table := _source(payoffs), Table):
        raise ValueError("SplitRows takes rows of one table; solve a share of a batch on each rank")
    return table
