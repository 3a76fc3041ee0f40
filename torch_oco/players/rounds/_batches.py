"""A player's state in its two forms: batches to compute with, and a dictionary a parameter."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_oco.maps import Geometry
from torch_oco.players import _shards
from torch_oco.players.rounds._batch import Batch, Group
from torch_oco.players.rounds._layout import Member
from torch_oco.players.rounds._ledger import State

#: Of the dictionaries' keys and shapes. Those of release 0.1 have none.
VERSION = 2
# A parameter this large gains nothing from company, and alone its gradient needs no copy.
_ALONE_FROM = 1 << 17


class Batches:
    """The dictionaries are torch's `Optimizer.state`. They are filled in only when asked for.

    Batches are rebuilt from them whenever the groups, a parameter's dtype or device, or the
    dictionaries themselves were changed from outside.
    """

    def __init__(self) -> None:
        self.stored: defaultdict[Tensor, State] = defaultdict(dict)
        # False while a batch has played no round. Its start may still change, so it is rebuilt.
        self._settled = False
        self._batches: list[Batch] | None = None
        self._waiting: list[Tensor] = []
        self._outline: list[Any] = []
        self._shown: list[tuple[Tensor, State]] = []

    def replace(self, stored: dict[Tensor, State]) -> None:
        self.stored = stored if isinstance(stored, defaultdict) else defaultdict(dict, stored)
        self._batches, self._shown = None, []

    def current(self, groups: list[Group], owner: Any, playing: bool = False) -> list[Batch]:
        """The batches. `owner` says which class serves a group, and builds it."""
        batches = self._batches
        if self._shown and self._was_edited():
            batches = None
        elif batches is not None and not (self._fits(groups) and (self._settled or not playing)):
            self._show(batches)
            batches = None
        if batches is None:
            self._batches, self._shown = None, []
            with torch.inference_mode(False), torch.no_grad():
                batches = self._batches = self._build(groups, owner)
        return batches

    def note_round(self) -> None:
        """Every batch has played, so the dictionaries are out of date."""
        self._settled, self._shown = True, []

    def dictionaries(self, groups: list[Group], owner: Any) -> defaultdict[Tensor, State]:
        batches = self.current(groups, owner)
        if not self._shown:
            self._show(batches)
        return self.stored

    def _show(self, batches: list[Batch]) -> None:
        self._shown = [
            (member.parameter, own)
            for batch in batches
            for member, own in zip(batch.members, batch.stored(), strict=True)
        ]
        for parameter, own in self._shown:
            self.stored[parameter].update(own, version=VERSION)

    def _was_edited(self) -> bool:
        return any(
            self.stored.get(parameter, {}).get(name) is not value
            for parameter, own in self._shown
            for name, value in own.items()
        )

    def _fits(self, groups: list[Group]) -> bool:
        if _outline(groups) != self._outline:
            return False
        for batch in self._batches or ():
            if not batch.layout.fits():
                return False
        return all(map(_can_wait, self._waiting))

    def _build(self, groups: list[Group], owner: Any) -> list[Batch]:
        batches, self._waiting = [], []
        for group, listed in members(groups):
            kind: type[Batch] = owner._batch_class(group)
            pools, parts = kind.pools(group), defaultdict(list)
            for member in listed:
                parameter: Any = member.parameter
                stored = self.stored.get(parameter, {})
                stored = stored if stored.get("step") else {}
                if is_lazy(parameter) or (kind.ENTRYWISE and not stored and _can_wait(parameter)):
                    self._waiting.append(parameter)
                    continue
                geometry = Geometry(group["mirror_map"])
                key = (
                    None if pools and parameter.numel() < _ALONE_FROM else id(parameter),
                    None if kind.ENTRYWISE else geometry.size(parameter),
                    (parameter.dtype, parameter.device),
                    _shards.is_sharded(parameter) and (parameter.device_mesh, parameter.placements),
                    tuple(stored.get(name) for name in ("step", "total_weight", *kind.NUMBERS)),
                )
                parts[key].append((member, stored))
            for part in parts.values():
                batches.append(owner._batch(kind, [member for member, _ in part], group))
                batches[-1].layout.workspace = batches[0].layout.workspace
                batches[-1].load([stored for _, stored in part])
        for batch in batches:
            batch.complete(batches)
        self._outline = _outline(groups)
        self._settled = all(batch.state["step"] for batch in batches)
        return batches


def members(groups: list[Group]) -> Iterator[tuple[Group, list[Member]]]:
    """Each group with its parameters that can be played."""
    first = 0
    for group in groups:
        names = group.get("param_names") or range(first, first + len(group["params"]))
        named = zip(group["params"], names, strict=False)
        yield group, [Member(p, f"parameter {n}") for p, n in named if _is_playable(p)]
        first += len(group["params"])


def is_frozen(parameter: Tensor) -> bool:
    """Whether it is a part of a model that autograd passes over."""
    return isinstance(parameter, torch.nn.Parameter) and not parameter.requires_grad


def is_constant(parameter: Tensor) -> bool:
    """Whether it is frozen and holds no floats, as quantised weights do."""
    return not parameter.dtype.is_floating_point and is_frozen(parameter)


def _is_playable(parameter: Tensor) -> bool:
    """Whether it has entries that can move, or will have."""
    return not is_constant(parameter) and (is_lazy(parameter) or parameter.numel() > 0)


def _can_wait(parameter: Tensor) -> bool:
    """Whether it has no values yet, or needs no state."""
    return is_lazy(parameter) or (is_frozen(parameter) and parameter.grad is None)


def _outline(groups: list[Group]) -> list[Any]:
    # A batch holds its group, map, rule and parameters, so their ids are not reused.
    return [
        (id(g), len(g), id(g["mirror_map"]), id(g["step_size"]), *map(id, g["params"]))
        for g in groups
    ]
