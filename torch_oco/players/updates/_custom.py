"""The round of a player that supplies its own `update`."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_oco._arrays import wrapped
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import Batch, Group, Member, State

# Keeps the user's keys apart from ours in a parameter's dictionary.
_PREFIX = "own_"


class CustomStep(Batch):
    """One parameter. The user works on a copy of their state, so a failure changes nothing."""

    def __init__(
        self,
        members: Sequence[Member],
        group: Group,
        track: bool,
        update: Callable[[Tensor, Tensor, State, Group], Tensor],
        initial_state: Callable[[Tensor, Group], State],
    ) -> None:
        super().__init__(members, group, track)
        self._update, self._initial_state = update, initial_state

    @classmethod
    def pools(cls, group: Group) -> bool:
        return False

    def load(self, stored: Sequence[State]) -> None:
        super().load(stored)
        own = {k[len(_PREFIX) :]: v for k, v in stored[0].items() if k.startswith(_PREFIX)}
        point = self.layout.shaped(self.state["point"])
        self._own = own if stored[0] else self._initial_state(point.clone(), self.group)

    def stored(self) -> list[State]:
        return [super().stored()[0] | {_PREFIX + key: value for key, value in self._own.items()}]

    @torch.no_grad()
    def plan(self, clock: Clock) -> None:
        layout, name, rows = self.layout, self.members[0].name, self.spare["point"]
        if self.missing:
            rows[...], self._next_own = self.state["point"], self._own
            self.arrive(rows, self.ops.lengths(rows))
            return
        point, gradient = (layout.shaped(a).clone() for a in (self.state["point"], self.gradient))
        self._next_own = copy.deepcopy(self._own)
        target = self._update(point, gradient, self._next_own, self.group)
        if not isinstance(target, Tensor) or target.shape != point.shape:
            found = f"shape {tuple(target.shape)}" if isinstance(target, Tensor) else repr(target)
            raise TypeError(
                f"update() returned {found} for {name}; return the next point, a tensor of shape "
                f"{tuple(point.shape)}"
            )
        layout.shaped(rows).copy_(target)
        self.require_finite(self.ops.lengths(rows))
        wrapped(rows).nan_to_num_()
        layout.shaped(rows).copy_(layout.geometry.project(layout.shaped(rows)))
        self.arrive(rows, self.ops.lengths(rows))

    def commit(self, clock: Clock) -> None:
        self._own = self._next_own
        super().commit(clock)
