"""An optimizer whose state lives in batches, and the forms that torch expects of it."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_oco.players._guards import uncompiled
from torch_oco.players._weights import Clock
from torch_oco.players.optimizers import _checkpoint
from torch_oco.players.rounds import Batch, Batches, Group, State, members


class BatchedOptimizer(Optimizer):
    """Shows batches and their clock as `state`, as a checkpoint and as a pickle."""

    #: Whether a checkpoint has put it at a round that it had not played itself.
    _resumed = False

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], clock: Clock, track: bool
    ) -> None:
        self._clock, self._track, self._batches = clock, track, Batches()
        super().__init__(params, defaults)

    @property
    @uncompiled
    def state(self) -> defaultdict[Tensor, State]:
        """Each parameter's state. The tensors are views that hold until the next step."""
        stored = self._batches.dictionaries([] if self._is_stateless() else self.param_groups, self)
        # Distributed checkpoints keep no top-level key, and give a step to an empty state.
        common = _checkpoint.common_state(self._clock, self._track)
        for parameter in self._parameters():
            stored[parameter].update(common)
        return stored

    @state.setter
    def state(self, stored: dict[Tensor, State]) -> None:
        self._batches.replace(stored)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors, numbers and strings. It omits the parameters, as in torch."""

        def describe(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            return _checkpoint.described(checkpoint, self, self._clock, self._track)

        # As a hook, so that the user's own hooks see the finished checkpoint.
        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()` of a player with the same shapes, sets and step rules."""
        loaded = []

        def take(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            loaded.append(_checkpoint.read(checkpoint, self))
            return {"state": {}, "param_groups": loaded[0].groups}

        def restore(_: Optimizer) -> None:
            self._resumed |= loaded[0].clock.rounds not in (0, self._clock.rounds)
            self.state, self._clock, self._track = (
                loaded[0].states,
                loaded[0].clock,
                loaded[0].track,
            )

        # torch would cast the float64 sums to each parameter's dtype, so they go around it, between
        # the user's hooks for before and after.
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        state = {p: _checkpoint.copied(own) for p, own in self.state.items()}
        own = {"state": state, "_clock": dataclasses.asdict(self._clock), "_track": self._track}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 pickled a `Clock`, and a cache under "_hedges".
        rest = {key: value for key, value in state.items() if key not in ("state", "_hedges")}
        if isinstance(rest.get("_clock"), dict):
            rest["_clock"] = Clock(**rest["_clock"])
        super().__setstate__(rest | {"_batches": Batches()})
        self.state = state["state"]

    def _is_stateless(self) -> bool:
        """Whether a round is bare gradient descent, which keeps nothing."""
        return False

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _members(self) -> Iterator[tuple[Tensor, str, Group]]:
        for group, listed in members(self.param_groups):
            yield from ((parameter, name, group) for parameter, name in listed)

    def _all_batches(self) -> list[Batch]:
        idle = not self._clock.rounds or self._is_stateless()
        return [] if idle else self._batches.current(self.param_groups, self)

    def _played_batches(self) -> list[Batch]:
        return [batch for batch in self._all_batches() if batch.state["step"]]

    def _per_batch(self, report: Callable[[Batch], list[Tensor]]) -> list[Tensor]:
        """`report` for each parameter, or a copy of one that has played no round."""
        found: dict[Tensor, Tensor] = {}
        for batch in self._played_batches():
            found.update(zip(batch.layout.parameters, report(batch), strict=True))
        return [found[p] if p in found else p.detach().clone() for p in self._parameters()]
