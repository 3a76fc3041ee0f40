"""One round for all of a player's batches."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.players import _shards
from torch_oco.players._weights import Clock
from torch_oco.players.rounds._batch import Batch, Unsound


class Round:
    """A round in the making. Until `commit`, `undo` restores the player exactly.

    With one gradient it is `finish`. Mirror prox is `prepare`, `look_ahead`, then `finish`, or
    all of them as `play_ahead`.
    """

    def __init__(self, batches: Sequence[Batch], clock: Clock) -> None:
        self.batches, self.clock = batches, clock

    def prepare(self) -> None:
        """Put into the parameters the point at which the first of two gradients is taken."""
        self._attempt(self._plan_start)
        self._show()

    rise = prepare  # Release 0.1's name, for subclasses of `Player` that play a round themselves.

    def look_ahead(self) -> None:
        """Put into the parameters the point that is played."""
        self._attempt(self._plan_lookahead)
        self._show()

    def finish(self) -> None:
        """Work out the next point from the gradient at the point played."""
        self._attempt(self._plan)

    def play_ahead(self, evaluate: Callable[[], Any]) -> Any:
        """Work out a round of mirror prox. Returns `evaluate()` at the point played.

        Off the CPU all checks wait for the end, so that the device is read once. If it then turns
        out that the first half did not stand, the round is played again a check at a time.
        """
        if not any(batch.decides for batch in self.batches):
            early: list[Tensor] = []
            for work in (self._plan_start, self._plan_lookahead):
                early += self._doubts(work)
                self._show()
                loss = evaluate()
            if self._are_finite(early + self._doubts(self._plan)):
                return loss
            if self._are_finite(early):
                raise self._fault()
            self.undo()
        self.prepare()
        evaluate()
        self.look_ahead()
        loss = evaluate()
        self.finish()
        return loss

    def commit(self) -> None:
        for batch in self.batches:
            batch.commit(self.clock)
        # Inside an autocast block, the next call would otherwise see the old point's cached cast.
        torch.clear_autocast_cache()

    def undo(self) -> None:
        for batch in self.batches:
            batch.undo()
        torch.clear_autocast_cache()

    def _plan_start(self, batch: Any) -> None:
        batch.plan_start(self.clock)

    def _plan_lookahead(self, batch: Any) -> None:
        batch.plan_lookahead(self.clock)

    def _plan(self, batch: Batch) -> None:
        if not batch.displaced:
            batch.changes.clear()
        batch.read()
        batch.plan(self.clock)
        if batch.missing:
            batch.hold_missing()

    def _show(self) -> None:
        batch: Any
        for batch in self.batches:
            batch.show()
        torch.clear_autocast_cache()

    def _attempt(self, work: Callable[[Any], None]) -> None:
        if self._stands(work):
            return
        with np.errstate(all="ignore"):
            for batch in self.batches:
                if not batch.displaced:
                    batch.follow()
        if not self._stands(work):
            raise self._fault()

    def _stands(self, work: Callable[[Any], None]) -> bool:
        try:
            return self._are_finite(self._doubts(work))
        except Unsound:
            return False

    def _doubts(self, work: Callable[[Any], None]) -> list[Tensor]:
        """Do `work` on every batch. Returns the numbers that must be finite for it to stand."""
        doubts: list[Tensor] = []
        with np.errstate(all="ignore"):
            for batch in self.batches:
                self._culprit, batch.doubts = batch, doubts
                work(batch)
        return doubts

    def _are_finite(self, doubts: list[Tensor]) -> bool:
        """They are read back from the device at once."""
        if not doubts:
            return True
        total = torch.stack([doubt.to(doubts[0].device) for doubt in doubts]).sum()
        if sharded := next((batch for batch in self.batches if batch.layout.sharded), None):
            _shards.reduce(total, sharded.members[0].parameter)
        return math.isfinite(total)

    def _fault(self) -> ValueError:
        for batch in self.batches:
            for parameter, name in batch.members:
                if parameter.grad is not None:
                    values = _shards.whole(parameter.grad).detach().to_dense()
                    if not torch.linalg.vector_norm(values, dtype=batch.layout.precise).isfinite():
                        return refusal(name, values)
        members = self._culprit.members
        name = members[0].name if len(members) == 1 and not self._culprit.doubts else "a parameter"
        return ValueError(
            f"the step would overflow {name}, so nothing was changed; lower the step size, scale "
            "the loss down, or give a set if the loss has no minimum"
        )


def refusal(name: str, gradient: Tensor) -> ValueError:
    bad = gradient[~gradient.isfinite()]
    worst = bad[0] if len(bad) else gradient.abs().max()
    return ValueError(
        f"the gradient of {name} holds {worst.item():g}, so nothing was changed; a gradient must "
        "be finite: look for a log, root or division at 0 in the loss, or skip this round"
    )
