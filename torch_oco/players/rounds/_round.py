"""One round for all of a player's batches."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.players._weights import Clock
from torch_oco.players.rounds import _shards
from torch_oco.players.rounds._batch import Batch, Unsound


class Round:
    """A round in the making. Until `commit`, `undo` restores the player exactly.

    With one gradient it is `finish`. Mirror prox is `prepare`, `look_ahead`, then `finish`.
    """

    def __init__(self, batches: Sequence[Batch], clock: Clock) -> None:
        self.batches, self.clock = batches, clock

    def prepare(self) -> None:
        """Put into the parameters the point at which the first of two gradients is taken."""
        self._attempt(lambda batch: batch.plan_start(self.clock))
        self._show()

    rise = prepare  # Release 0.1's name, for subclasses of `Player` that play a round themselves.

    def look_ahead(self) -> None:
        """Put into the parameters the point that is played."""
        self._attempt(lambda batch: batch.plan_lookahead(self.clock))
        self._show()

    def finish(self) -> None:
        """Work out the next point from the gradient at the point played."""
        self._attempt(self._plan)

    def commit(self) -> None:
        for batch in self.batches:
            batch.commit(self.clock)
        # Inside an autocast block, the next call would otherwise see the old point's cached cast.
        torch.clear_autocast_cache()

    def undo(self) -> None:
        for batch in self.batches:
            batch.undo()
        torch.clear_autocast_cache()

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
        """Do `work` on every batch. All that is in doubt is read back from the device at once."""
        doubts: list[Tensor] = []
        try:
            with np.errstate(all="ignore"):
                for batch in self.batches:
                    self._culprit, batch.doubts = batch, doubts
                    work(batch)
        except Unsound:
            return False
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
