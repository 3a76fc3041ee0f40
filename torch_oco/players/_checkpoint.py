"""A player's state as torch expects it, and its checkpoint, which the default `torch.load` reads.

torch.distributed.checkpoint drops the top-level header. So each group repeats its own part of it,
and each parameter's state repeats the clock.
"""

import ast
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from torch_oco._pickles import Versioned
from torch_oco.maps import Geometry
from torch_oco.players._batch import VERSION, Batch, Batches, Group, members
from torch_oco.players._betting import CoinBetting
from torch_oco.players._guards import uncompiled
from torch_oco.players._regret import State
from torch_oco.players._rules import Adaptive, Clock

FORMAT = 1


def header(owner: object) -> dict[str, Any]:
    """What every checkpoint of ours says about itself, under the key "torch_oco".

    `owner` is the object that is saved, or the name of a solver.
    """
    if isinstance(owner, str):
        return {"format": FORMAT, "class": owner}
    ours = next(
        cls for cls in type(owner).__mro__ if cls.__module__.partition(".")[0] == "torch_oco"
    )
    return {"format": FORMAT, "class": ours.__name__}


def read_header(checkpoint: object, owner: object) -> Mapping[str, Any]:
    """The checkpoint's header, once it is known to be of `owner`'s class and a known format."""
    name = header(owner)["class"]
    saved = checkpoint.get("torch_oco") if isinstance(checkpoint, Mapping) else None
    if not isinstance(saved, Mapping):
        raise ValueError(f"this is not a torch_oco checkpoint; pass one that {name} saved")
    if saved["format"] > FORMAT:
        raise ValueError(
            f"the checkpoint has format {saved['format']}, newer than this release's {FORMAT}; "
            "upgrade torch_oco"
        )
    if saved["class"] != name:
        raise ValueError(f"the checkpoint is of {saved['class']}, not {name}; resume it with that")
    return saved


class BatchedOptimizer(Versioned, Optimizer):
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
        common = common_state(self._clock, self._track)
        for parameter in self._parameters():
            stored[parameter].update(common)
        return stored

    @state.setter
    def state(self, stored: dict[Tensor, State]) -> None:
        self._batches.replace(stored)

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors, numbers and strings. It omits the parameters, as in torch."""

        def describe(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            return described(checkpoint, self, self._clock, self._track)

        # As a hook, so that the user's own hooks see the finished checkpoint.
        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()` of a player with the same shapes, sets and step rules."""
        loaded = []

        def take(_: Optimizer, checkpoint: dict[str, Any]) -> dict[str, Any]:
            loaded.append(read(checkpoint, self))
            return {"state": {}, "param_groups": loaded[0].groups}

        def restore(_: Optimizer) -> None:
            self._resumed |= loaded[0].clock.rounds not in (0, self._clock.rounds)
            self.state, _groups, self._clock, self._track = loaded[0]
            self._after_load()

        # torch would cast the float64 sums to each parameter's dtype, so they go around it, between
        # the user's hooks for before and after.
        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _stored(self) -> dict[str, Any]:
        state = {p: copied(own) for p, own in self.state.items()}
        own = {"state": state, "_clock": dataclasses.asdict(self._clock), "_track": self._track}
        return Optimizer.__getstate__(self) | own

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        """torch's `load_state_dict` ends here too, with only the state and the groups."""
        # Release 0.1 pickled a `Clock`, and a cache under "_hedges".
        rest = {key: value for key, value in fields.items() if key not in ("state", "_hedges")}
        if (clock := rest.get("_clock")) is not None:
            rest["_clock"] = Clock(**(clock if isinstance(clock, dict) else vars(clock)))
        Optimizer.__setstate__(self, rest | {"_batches": Batches()})
        self.state = fields["state"]

    def _after_load(self) -> None:
        """Called once a checkpoint is in place, before the user's hooks."""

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


class Loaded(NamedTuple):
    states: dict[Tensor, State]
    groups: list[Group]
    clock: Clock
    track: bool


def common_state(clock: Clock, track: bool) -> State:
    """What every parameter's state says of the whole player, as plain numbers."""
    return {f"clock_{key}": value for key, value in vars(clock).items()} | {"track": track}


def described(checkpoint: dict[str, Any], player: Optimizer, clock: Clock, track: bool) -> State:
    """torch's `checkpoint` of `player` as plain data that shares no memory with it."""
    shapes = _shapes(player.param_groups)
    groups = [
        _describe_group(group) | {"torch_oco": header(player) | {"shapes": repr(own)}}
        for group, own in zip(checkpoint["param_groups"], shapes, strict=True)
    ]
    whole = {"shapes": shapes, "clock": dataclasses.asdict(clock), "track": track}
    return checkpoint | {
        "state": {key: copied(state) for key, state in checkpoint["state"].items()},
        "param_groups": groups,
        "torch_oco": header(player) | whole,
    }


def read(checkpoint: Any, player: Optimizer) -> Loaded:
    """What `player` would hold after loading `checkpoint`. Raises unless that fits."""
    saved = _whole_header(checkpoint, player)
    shapes = _shapes(player.param_groups)
    if not _same_shapes(saved["shapes"], shapes):
        raise ValueError(
            f"the checkpoint's parameters have shapes {saved['shapes']}, but this player's have "
            f"{shapes}; build the player as it was when saved"
        )
    groups, states = [], {}
    pairs = zip(checkpoint["param_groups"], player.param_groups, strict=True)
    for index, (theirs, ours) in enumerate(pairs):
        # The default on free parameters was once `Adaptive()`, and such a run goes on with it.
        if ours["step_size"] == CoinBetting() and theirs["step_size"] == {"name": "Adaptive"}:
            ours = ours | {"step_size": Adaptive()}
        current = _describe_group(ours)
        for key in ("mirror_map", "step_size", "variant"):
            if not _same(theirs.get(key), current.get(key)):
                raise ValueError(
                    f"group {index} was saved with {key} {theirs.get(key)}, but this player has "
                    f"{ours.get(key)!r}; build the player as it was when saved"
                )
        group = {"weight_decay": ours["weight_decay"]} | theirs
        group.pop("torch_oco", None)
        groups.append(group | {key: ours[key] for key in ("mirror_map", "step_size")})
        for key, parameter in zip(theirs["params"], ours["params"], strict=True):
            states[parameter] = copied(checkpoint["state"].get(key, {}), parameter)
            if states[parameter].get("version", 0) > VERSION:
                raise ValueError(
                    f"the checkpoint's state has version {states[parameter]['version']}, newer "
                    f"than this release's {VERSION}; upgrade torch_oco"
                )
    return Loaded(states, groups, Clock(**saved["clock"]), bool(saved["track"]))


def copied(saved: Mapping[str, Any], parameter: Tensor | None = None) -> State:
    """A private copy of a state, on the device of `parameter` if that has the dtype.

    Unlike torch's own loader, it keeps float64.
    """

    def copy(value: Tensor) -> Tensor:
        device = value.device if parameter is None else parameter.device
        if parameter is not None and parameter.is_mps and value.dtype == torch.float64:
            device = torch.device("cpu")
        return value.to(device, copy=True, memory_format=torch.contiguous_format)

    return {
        key: copy(value) if isinstance(value, Tensor) else value for key, value in saved.items()
    }


def _whole_header(checkpoint: Any, player: Optimizer) -> Mapping[str, Any]:
    """The top-level header, pieced together from the groups and the state if it was dropped."""
    states = checkpoint.get("state", {}).values() if "torch_oco" not in checkpoint else ()
    if (state := next((each for each in states if "clock_rounds" in each), None)) is None:
        return read_header(checkpoint, player)
    groups = checkpoint["param_groups"]
    # A flattened checkpoint has lost the groups' headers too, and torch has checked the shapes.
    shapes = [
        ast.literal_eval(read_header(group, player)["shapes"])
        if "torch_oco" in group
        else [None] * len(group["params"])
        for group in groups
    ]
    clock = {field.name: state[f"clock_{field.name}"] for field in dataclasses.fields(Clock)}
    return {"shapes": shapes, "clock": clock, "track": state["track"]}


def _describe_group(group: Group) -> dict[str, Any]:
    """A parameter group with its map and its rule spelled out as data."""
    geometry, rule = group["mirror_map"], group["step_size"]
    settings = Geometry(geometry).settings()
    return group | {
        "mirror_map": {"name": type(geometry).__name__, "dim": geometry.dim, **copied(settings)},
        "step_size": rule and {"name": type(rule).__name__, **vars(rule)},
    }


def _shapes(groups: list[Group]) -> list[list[list[int] | None]]:
    return [[None if is_lazy(p) else list(p.shape) for p in group["params"]] for group in groups]


def _same_shapes(saved: Any, current: Any) -> bool:
    """A lazy parameter, whose shape is None, fits any."""
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(_same_shapes, saved, current))
    return saved is None or current is None or bool(saved == current)


def _same(saved: Any, current: Any) -> bool:
    if isinstance(saved, Mapping) and isinstance(current, Mapping):
        return saved.keys() == current.keys() and all(_same(saved[k], current[k]) for k in saved)
    if isinstance(saved, Tensor) and isinstance(current, Tensor):
        return torch.equal(saved.cpu(), current.cpu())
    return bool((tuple(saved) if isinstance(saved, list) else saved) == current)
