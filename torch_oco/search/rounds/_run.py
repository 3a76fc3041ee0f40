"""A run of players that the user built, whose whole state is saved."""

from collections.abc import Callable, Mapping
from typing import Any

from torch_oco.loop import RunOptions, Saver, Saving, Search, run
from torch_oco.monitor import Dashboard
from torch_oco.proofs import Ending

_AFRESH = "the data are not those of the checkpoint, so the run began afresh from its points"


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
