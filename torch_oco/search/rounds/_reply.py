"""A closure over parameters, handed to the engine as a function. Nothing here moves them."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from torch_oco._modes import plain_modes
from torch_oco.functions import Function
from torch_oco.loop import RunOptions, run
from torch_oco.maps import Block, Box
from torch_oco.monitor import Dashboard
from torch_oco.proofs import Tolerance
from torch_oco.search.rounds._closure import Closure, Unfollowed
from torch_oco.search.rounds._segments import compare_tangents
from torch_oco.search.rounds._standing import holding
from torch_oco.search.rounds._trace import Feedback
from torch_oco.search.saddle import SaddleProblem, SaddleSearch

#: For each of a closure's drivers, a tensor for each of its parameters.
Points = Sequence[Sequence[Tensor]]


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
    finishing: bool = True,
) -> Reply:
    """Minimise driver `side`'s loss from its own of `points`, with the others' held."""
    loss, quiet = _Loss(closure, side, points), copy.copy(options)
    quiet.history, quiet.progress = [], False
    try:
        with plain_modes(points):
            problem = loss.problem(closure.at)
            search = SaddleSearch(problem, tolerance, options.limits, finishing)
            ending = run(search, quiet, Dashboard(None, closure.name, {}, dict))
    except Unfollowed as error:
        return Reply(points[side], message=str(error))
    (value, lower, upper), whole = search.interval(), loss.whole(search.point()[0])
    if not problem.blocks[0].bounded:
        # A declared strong convexity bounds what the engine cannot.
        with holding(closure.parameters, whole):
            lower = max(lower, closure.tangent_bounds(0, side=side).lower)
    own = [z for z, m in zip(whole, closure.members(), strict=True) if m.driver is loss.driver]
    return Reply(own, value, lower, upper, search.method, ending.message)


def probe(closure: Closure, points: Points) -> None:
    """Raise if calls around `points` show a side's loss not to be convex.

    They are made only where nothing is proved, and each time the closure's calls have doubled.
    """
    if closure.convexity == "probed" and closure.calls >= 2 * closure.probed_at:
        calls = closure.calls
        closure.look_for_alias()
        with suppress(Unfollowed):
            _examine(closure, points, closure.at)
        base = [z.detach().double() for group in points for z in group]
        for driver in closure.drivers:
            compare_tangents(closure, base, driver)
        closure.calls = closure.probed_at = calls


def probe_changing(closure: Closure, points: Points) -> None:
    """`probe` a closure that changes, if its new data may be values taken out of its parameters.

    Any other is not called, since a call may use up data.
    """
    closure.look_for_alias()
    if not (feedback := closure.witness.feedback):
        return
    if not closure.fetches:
        try:
            closure.fetches = abs(closure.look() - closure.look()) > 0
        except StopIteration:
            closure.fetches = True
    if not closure.fetches:
        probe(closure, points)
    elif feedback is Feedback.LIKELY:
        closure.give_up(
            f"{closure.name} may use its parameters through NumPy or .item(), which autograd "
            "cannot follow, and it cannot be tested since each call gives another value",
            "use torch operations alone, or choose its data outside it",
        )


def probe_reading(closure: Closure) -> None:
    """`probe` the graph of the latest call, if it is in doubt in a new way. It makes no call."""
    if closure.witness.take_doubt():
        _examine(closure, [driver.parameters for driver in closure.drivers], closure.on_graph)


def _examine(closure: Closure, points: Points, at: Callable[[list[Tensor]], Tensor]) -> None:
    with plain_modes(points):
        for side in range(len(points)):
            _Loss(closure, side, points).problem(at)


class _Loss:
    """One side's loss, as a function of one block."""

    def __init__(self, closure: Closure, side: int, points: Points) -> None:
        self._closure, self.driver = closure, closure.drivers[side]
        self._points = [z.detach().double() for group in points for z in group]
        self._free = [
            index
            for index, (parameter, _, _, driver) in enumerate(closure.members())
            if driver is self.driver and parameter.requires_grad and parameter.numel()
        ]
        maps = {str(i): closure.members()[i].geometry.map for i in self._free}
        starts = {str(i): self._points[i] for i in self._free}
        only, *more = maps
        sets, start = (maps, starts) if more else (maps[only], starts[only])
        self._block = Block(sets, start, self.driver.name)

    def whole(self, point: Tensor) -> list[Tensor]:
        """A tensor for each of the closure's parameters, with `point` for the side's own."""
        shown, whole = self._block.shown(point), list(self._points)
        parts = shown.values() if isinstance(shown, dict) else [shown]
        for index, part in zip(self._free, parts, strict=True):
            whole[index] = part
        return whole

    def problem(self, at: Callable[[list[Tensor]], Tensor]) -> SaddleProblem:
        """The loss, examined, as a saddle point against an opponent with no choice."""

        def loss(point: Tensor, _: Tensor) -> Tensor:
            value = at(self.whole(point))
            return -value if self.driver.ascends else value

        loss.__name__ = name = "-" * self.driver.ascends + self._closure.name
        nothing = Block(Box(0, 0), self._block.start.new_zeros(1), "nothing")
        names = (f"{self.driver.name}'s parameters", nothing.name)
        return SaddleProblem(Function(loss, name), [self._block, nothing], names)
