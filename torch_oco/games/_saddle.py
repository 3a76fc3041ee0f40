"""Convex-concave saddle points, by the default engine."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco._modes import plain_modes
from torch_oco.functions import Function, Overdue, time_limited
from torch_oco.loop import CheckpointPath, RunOptions, Saver, Saving, run
from torch_oco.maps import Block, Sets
from torch_oco.monitor import Dashboard, LogTarget, interval_charts, regret_chart
from torch_oco.proofs import (
    BRIEF_EVALUATIONS,
    EVALUATIONS,
    LARGE,
    Ending,
    Looked,
    Result,
    Tolerance,
    refute_saddle,
    unreadable,
)
from torch_oco.search import SIDES, MethodChoice, SaddleProblem, SaddleSearch, allows_solvers


def solve_saddle(
    phi: Callable[[Any, Any], Tensor],
    x0: ArrayLike,
    y0: ArrayLike,
    x_map: Sets = None,
    y_map: Sets = None,
    tol: float = 1e-6,
    *,
    atol: float | None = None,
    method: MethodChoice = "auto",
    max_rounds: int | None = 100_000,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
    checkpoint: CheckpointPath = None,
) -> Result:
    """Solve min_x max_y phi(x, y), for phi convex in x and concave in y, smooth or not.

    Args:
        phi: A function of two tensors, written in torch, that returns one number. It is run in
            float64 whatever the dtype of the tensors that it captures.
        x0: The start for x, which also gives its shape and device. A dict names several
            variables: phi then receives, and the result holds, a dict.
        y0: The start for y.
        x_map: The set of x, or a dict with those of its variables. What has no set is free.
        y_map: The set of y.
        tol: Stop at gap ≤ atol + tol·max(|lower|, |upper|).
        atol: By default tol/1000 of phi's own scale, which matters when the value is near 0.
        method: "players" for mirror prox and its level method alone. With "auto", a function that
            can be read may be handed to a conic solver, whose point is proved like any other.
        max_rounds: Stop after this many rounds, with the best interval so far.
        time_limit: Likewise, after this many seconds. Ctrl-C does the same.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
        checkpoint: A file to resume from if it exists, and to save to as the run goes.

    Raises:
        ValueError: If phi is seen not to be convex-concave, or is not finite at the start.

    >>> import torch
    >>> from torch_oco import Simplex
    >>> table = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
    >>> result = solve_saddle(lambda x, y: x @ table @ y, [1, 0], [1, 0], Simplex(), Simplex())
    >>> print(result.status, round(result.value, 4), result.x.round(decimals=3).tolist())
    optimal 1.6667 [0.667, 0.333]
    """
    options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
    tolerance, solvers = Tolerance(tol, atol), allows_solvers(method)
    with plain_modes(x0, y0):
        blocks = [Block(x_map, x0, "x0"), Block(y_map, y0, "y0")]
        first = _solved(phi, blocks, tolerance, options, solvers, 0)
        rounds = first.result.rounds
        if not first.doubts or options.limits.reached(rounds):
            return first.withdrawn()
        options.limits.rounds -= rounds
        options.history.clear()
        return first.or_again(
            lambda: _solved(unreadable(phi), blocks, tolerance, options, False, rounds)
        )


def _solved(
    phi: Callable[[Any, Any], Tensor],
    blocks: list[Block],
    tolerance: Tolerance,
    options: RunOptions,
    solvers: bool,
    earlier: int,
) -> Looked[Result]:
    """One solve that follows `earlier` rounds, and the second look at it."""
    saver = Saver(
        options.checkpoint, "solve_saddle", lambda: " and ".join(map(Block.outline, blocks))
    )
    earlier = saver.state["rounds"] if saver.state else earlier
    for block, saved in zip(blocks, saver.state["point"] if saver.state else (), strict=False):
        block.start = block.project(saved.to(block.start))
    settings = {
        "method": "restarted mirror prox with a line search",
        "x": blocks[0].outline(),
        "y": blocks[1].outline(),
        "tol": tolerance.tol,
        "atol": tolerance.atol,
        "max_rounds": options.limits.rounds,
        "time_limit": options.limits.seconds,
    }
    charts = {**interval_charts("game"), **regret_chart(SIDES[0]), **regret_chart(SIDES[1])}
    dashboard = Dashboard(options.log_dir, "game", charts, lambda: settings)
    try:
        with time_limited(options.limits.seconds_left()):
            problem = SaddleProblem(Function(_on_blocks(phi, blocks), "phi"), blocks)
    except Overdue as stop:
        dashboard.close()
        x, y = (block.shown(block.start) for block in blocks)
        unproved = Result(
            x=x,
            y=y,
            value=math.nan,
            lower=-math.inf,
            upper=math.inf,
            rounds=earlier,
            **Ending.limit(str(stop))._asdict(),
            proved=(),
            convexity=None,
        )
        return Looked(unproved, {})
    search = SaddleSearch(problem, tolerance, options.limits, solvers, earlier)
    dashboard.resume(earlier)
    ending = run(search, options, dashboard, Saving(saver, search.state))
    point = search.point()
    if not options.limits.hurried:
        problem.verdict.probe_near(point)
    value, lower, upper = search.interval()
    result = Result(
        x=blocks[0].shown(point[0]),
        y=blocks[1].shown(point[1]),
        value=value,
        lower=lower,
        upper=upper,
        rounds=search.rounds,
        **search.explained(ending)._asdict(),
        convexity="proved" if problem.verdict.convexity == "proved" else "probed",
        method=search.method,
        history=tuple(options.history),
        solved=search.solved(),
        active_bounds=blocks[0].active_bounds(problem.unperturbed(0, point[0])),
    )
    if result.solved:
        allowed = 2 * search.standing()[1]
        lower, upper = max(lower, value - allowed), min(upper, value + allowed)
    raw, sets = Function(_on_blocks(phi, blocks), "phi"), [block.geometry for block in blocks]
    brief = options.limits.hurried or sum(part.numel() for part in point) >= LARGE
    evaluations = BRIEF_EVALUATIONS if brief else EVALUATIONS
    return Looked(result, refute_saddle(raw.name, raw, sets, point, (lower, upper), evaluations))


def _on_blocks(phi: Callable[[Any, Any], Tensor], blocks: list[Block]) -> Callable[..., Tensor]:
    """`phi` of the two packed vectors. What cannot be called is left for `Function` to refuse."""

    def packed(x: Tensor, y: Tensor) -> Tensor:
        return phi(blocks[0].shown(x), blocks[1].shown(y))

    packed.__name__ = getattr(phi, "__name__", type(phi).__name__)
    return packed if callable(phi) else phi
