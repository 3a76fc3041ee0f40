"""Runs on a user's closure: one side's best reply, and the user's own players' rounds."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_oco._modes import plain_modes
from torch_oco.functions.closures import Closure, NotReplayable, Points, SideLoss, holding
from torch_oco.loop import RunOptions, Saver, Saving, Search, run
from torch_oco.maps import Block, Box
from torch_oco.monitor import Dashboard
from torch_oco.proofs import Ending, Tolerance, tangent_bounds
from torch_oco.search.saddle import SaddleProblem, SaddleSearch

_AFRESH = "the data are not those of the checkpoint, so the run began afresh from its points"


class Reply(NamedTuple):
    """One side's best point against the others'. Its loss is the closure, negated if it ascends."""

    #: A tensor for each of the side's parameters.
    point: Sequence[Tensor]
    value: float = math.nan
    #: A bound below the least loss.
    lower: float = -math.inf
    #: A bound above the loss at `point`.
    upper: float = math.inf
    method: str = ""
    message: str = ""


def best_reply(
    closure: Closure,
    side: int,
    points: Points,
    options: RunOptions,
    tolerance: Tolerance,
    polish: bool = True,
) -> Reply:
    """Minimise driver `side`'s loss from its own of `points`, with the others' held."""
    loss, quiet = SideLoss(closure, side, points), copy.copy(options)
    quiet.history, quiet.progress = [], False
    try:
        with plain_modes(points):
            # A minimum is a saddle point against an opponent with no choice.
            nothing = Block(Box(0, 0), loss.block.start.new_zeros(1), "nothing")
            names = (loss.variable, nothing.name)
            problem = SaddleProblem(loss.function(closure.at), [loss.block, nothing], names)
            search = SaddleSearch(problem, tolerance, options.limits, polish)
            ending = run(search, quiet, Dashboard(None, closure.name, {}, dict))
    except NotReplayable as error:
        return Reply(points[side], message=str(error))
    (value, lower, upper), whole = search.interval(), loss.whole(search.point()[0])
    if not loss.block.bounded:
        # A declared strong convexity bounds what the engine cannot.
        with holding(closure.parameters, whole):
            lower = max(lower, tangent_bounds(closure, 0, side).lower)
    own = [z for z, m in zip(whole, closure.members(), strict=True) if m.driver is loss.driver]
    return Reply(own, value, lower, upper, search.method, ending.message)


def play(
    kind: str,
    search: Search,
    options: RunOptions,
    dashboard: Dashboard,
    *,
    state: Callable[[], Mapping[str, Any]],
    resume: Callable[[dict[str, Any]], bool],
    aims: bool,
) -> Ending:
    """Run `search`, from the checkpoint file if there is one.

    Args:
        kind: The method that is running, which the file must have been written by.
        search: Plays the rounds.
        options: Its limit on rounds counts from the checkpoint's first round.
        dashboard: For the curves.
        state: Gives what is to be saved.
        resume: Loads that. It returns False if it could keep only the points.
        aims: Whether there is a tolerance. Without one, playing every round is what was asked.
    """
    saver, whole = Saver(options.checkpoint, kind), True
    if saver.state:
        whole = resume(saver.state)
        options.limits.rounds = max(options.limits.rounds - search.rounds, 0)
    ending = run(search, options, dashboard, Saving(saver, state))
    if not aims and ending.message.startswith("stopped after"):
        ending = Ending.limit()
    return ending if whole else ending.noting(_AFRESH)
