"""What lies beside `AnytimeDescent`'s update: its state, its two modes, and its guards.

A round reads every parameter first, waits once for the device, and only then writes. The reading
finds a NaN, feeds the search for the step, and shows whether the weights were changed from outside:

- An edit that takes back some of an entry's offset, as a clamp does, leaves its average alone. The
  rest of an edit moves the average too, so the offset holds the optimizer's own moves only.
- An entry that was set to something far away starts its average again.
- When whole parameters were replaced, as by a load, they start again altogether, with a new search
  for their step. If that keeps happening, as under federated averaging, they keep their step.

The state is flat, plain data, since torch.distributed.checkpoint keeps nothing else. So each group
repeats the mode and the version, and each parameter repeats the numbers of its search.
"""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
from torch_oco._pickles import Versioned
from torch_oco.players._guards import refusal, refuse_scaled_closure
from torch_oco.players._shards import is_sharded, local, reduce, whole

VERSION = 1
State = dict[str, Any]
Group = dict[str, Any]
#: One number for a whole parameter, or a column with one for each row.
Numbers = float | Tensor

_TENSORS = ("average", "offset", "squares")
# The search of a parameter that has not yet moved.
_NO_SEARCH = -1
# A projection onto a convex set changes the weights by no more than the offset's length.
_REPLACED = 1.5
# An entry starts its average again after an edit of this many times its offset.
_FAR = 3.0
# Parameters that are replaced again within this many rounds keep their step.
_QUIET = 100
# A gradient is scaled down to this many times the largest of late, which fades at this rate.
_SPIKE, _FADING = 4.0, 0.995
# A first gradient is forgotten if the second is this many times larger or smaller.
_FALSE_START = 1e3
# Gradients are measured in a new unit once they are this many times larger or smaller than theirs.
_UNIT_RANGE = 2.0**20
# Other optimizers' options, which a group may have been copied with.
_FOREIGN = ("betas", "eps", "momentum", "mirror_map", "step_size")


@contextmanager
def writing() -> Iterator[None]:
    """No autograd, and no inference mode, whose tensors could not be changed in later rounds."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def at_most(values: Numbers, limit: float) -> Numbers:
    return values.clamp(max=limit) if isinstance(values, Tensor) else min(values, limit)


def add_multiple(target: Tensor, values: Tensor, factor: Numbers) -> None:
    if isinstance(factor, Tensor):
        target.addcmul_(values, factor)
    else:
        target.add_(values, alpha=factor)


def tiny(like: Tensor) -> Tensor:
    """What keeps 0/0 away. It is no epsilon, as gradients arrive in a unit of their own size."""
    return _tiny(like.device, like.dtype)


@functools.cache
def _tiny(device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.full((), 1e-34, device=device, dtype=dtype)


class Reading(NamedTuple):
    """Sums over a parameter's entries, and over the processes that share them."""

    #: Of the squares of the edit, and of the offset.
    edit: float = 0.0
    offset: float = 0.0
    #: Of gradient·offset, and of its absolute value.
    along: float = 0.0
    size: float = 0.0
    #: The gradient's least and greatest entry.
    low: float = 0.0
    high: float = 0.0


class Entries:
    """A parameter's weights, gradient and state in one round, or in a change of mode.

    The tensors are the stored ones, except that a sparse gradient gets copies of its rows.
    """

    weights: Tensor
    gradient: Tensor
    average: Tensor
    #: The weights to train from, less `average`.
    offset: Tensor
    #: The gradient's running mean square.
    squares: Tensor

    def __init__(
        self, parameter: Tensor, gradient: Tensor | None, state: State, group: Group, name: str
    ) -> None:
        self.parameter, self.state, self.group, self.name = parameter, state, group, name
        self.lr, self.sign = float(group["lr"]), -1 if group["maximize"] else 1
        self.reading = Reading()
        self._rows: Tensor | None = None
        if gradient is not None and gradient.is_sparse and gradient.sparse_dim() == 1:
            gradient = gradient.coalesce()
            self._rows, gradient = gradient.indices()[0], gradient.values()
        elif gradient is not None and gradient.layout != torch.strided:
            gradient = gradient.to_dense()
        self._gradient = gradient
        self._gather()

    def _gather(self) -> None:
        rows, own = self._rows, [self.parameter, *(self.state[key] for key in _TENSORS)]
        plain = not (is_sharded(self.parameter) or self.parameter.is_complex())
        self._stored = own = own if plain else [_real(local(tensor)) for tensor in own]
        own = own if rows is None else [tensor.index_select(0, rows) for tensor in own]
        self.weights, self.average, self.offset, self.squares = own
        if self._gradient is not None:
            self.gradient = self._gradient if plain else _real(local(self._gradient))

    def read(self, training: bool) -> list[Tensor]:
        """The terms of `reading`, still on the device."""
        edit, offset = self._edit(training), self.offset
        lengths = [_squared_length(edit), _squared_length(offset)]
        if self._gradient is None or not edit.numel():
            return lengths + [edit.new_zeros(())] * 4
        if self.state["edited"]:
            # A move that a clamp took back is no travel, and must not make the step grow.
            offset = self._offset_after(edit, if_far=offset)
        products = torch.mul(self.gradient, offset, out=edit)
        along, size = products.sum(), products.abs_().sum()
        return [*lengths, along, size, self.gradient.amin(), self.gradient.amax()]

    def refusal(self) -> ValueError:
        """The error for a reading that is not finite. Every process must ask."""
        if self._gradient is not None and whole(self.parameter).isfinite().all():
            return refusal(self.name, _real(whole(self._gradient)))
        return ValueError(
            f"{self.name} holds a NaN, an infinity or a vast number, so nothing was changed; load "
            "the weights and the optimizer from a checkpoint"
        )

    def follow_edit(self, training: bool) -> None:
        edit = self._edit(training)
        offset = self._offset_after(edit, 0.0) if training else self.offset * (edit == 0)
        self.average.copy_(torch.where(edit == 0, self.average, self.weights - offset))
        self.offset.copy_(offset)

    def restart(self, state: State) -> None:
        self.state.update(state)
        self.reading = self.reading._replace(along=0.0, size=0.0)
        self._gather()

    def measure_gradient(self) -> None:
        """Put the gradient into a unit in which its square fits float32, and cut a spike to size.

        Uncut, one bad batch would fill the mean squares, and stall the weights for long.
        """
        state, reading, excess = self.state, self.reading, 1.0
        if largest := max(reading.high, -reading.low):
            if (
                state["rounds"] == 1
                and not 1 / _FALSE_START < state["level"] / largest < _FALSE_START
            ):
                self._stored[-1].zero_()
                self.squares.zero_()
                state["level"] = 0.0
            excess = max(largest / (_SPIKE * state["level"]), 1.0) if state["level"] else 1.0
            state["level"] = max(largest / excess, _FADING * state["level"])
            if not 1 / _UNIT_RANGE < state["level"] / state["unit"] < _UNIT_RANGE:
                unit = 2.0 ** max(min(round(math.log2(state["level"])), 120), -120)
                self._stored[-1].mul_(min(state["unit"] / unit, 2.0**60) ** 2).clamp_max_(1e36)
                state["unit"] = unit
                self._gather()
        if excess > 1:
            self.reading = reading._replace(
                along=reading.along / excess, size=reading.size / excess
            )
        if state["unit"] * excess != 1 or self.gradient.dtype != self.squares.dtype:
            self.gradient = self.gradient.to(self.squares.dtype) / state["unit"]
            self.gradient /= excess

    def tick(self, weight: Callable[[Any], Any]) -> tuple[Numbers, Numbers]:
        """Count this round. Returns the count, and the round's share of all rounds' `weight`.

        From its first sparse gradient on, each row of a parameter has its own count.
        """
        state, rows, table = self.state, self._rows, self._stored[1]
        state["rounds"] += 1
        if rows is None:
            state["step"] = count = state["step"] + 1
            state["total"] = total = state["total"] + weight(count)
            return count, weight(count) / total
        if not isinstance(state["step"], Tensor):
            column = (len(table),) + (1,) * (table.ndim - 1)
            state.update({key: table.new_full(column, state[key]) for key in ("step", "total")})
        count = state["step"].index_select(0, rows).add_(1)
        latest = weight(count)
        total = state["total"].index_select(0, rows).add_(latest)
        state["step"].index_copy_(0, rows, count)
        state["total"].index_copy_(0, rows, total)
        return count, latest / total

    def store_rows(self) -> None:
        if self._rows is not None:
            parts = self.weights, self.average, self.offset, self.squares
            for table, part in zip(self._stored, parts, strict=True):
                table.index_copy_(0, self._rows, part)

    def _edit(self, training: bool) -> Tensor:
        """The weights less those that were left in them."""
        left = self.average + self.offset if training else self.average.clone()
        if left.dtype != self.weights.dtype:
            left = left.to(self.weights.dtype).to(left.dtype)
        return torch.sub(self.weights, left, out=left)

    def _offset_after(self, edit: Tensor, if_far: Tensor | float) -> Tensor:
        """The offset less what `edit` takes back of it, or `if_far` where the edit dwarfs it."""
        left = (self.offset + edit).clamp_(self.offset.clamp(max=0), self.offset.clamp(min=0))
        return torch.where(edit.abs() > _FAR * self.offset.abs(), if_far, left)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _squared_length(tensor: Tensor) -> Tensor:
    flat = tensor.flatten()
    return flat.dot(flat)


def _read(members: Sequence[Entries], training: bool) -> None:
    """Give each its reading, with one wait for the device. Raises unless all are finite."""
    kinds: dict[object, list[Entries]] = {}
    for each in members:
        like: Any = each.parameter
        kind = (like.device_mesh, like.placements) if is_sharded(like) else like.device
        kinds.setdefault(kind, []).append(each)
    tables: list[Tensor] = []
    for alike in kinds.values():
        table = torch.stack([term for each in alike for term in each.read(training)])
        table = reduce(table, like) if is_sharded(like := alike[0].parameter) else table
        tables.append(table.to(tables[0].device) if tables else table)
    rows = torch.cat(tables).view(len(members), -1).tolist() if members else []
    for each, row in zip((each for alike in kinds.values() for each in alike), rows, strict=True):
        if not math.isfinite(sum(row)):
            raise each.refusal()
        each.reading = Reading(*row)


class AveragingOptimizer(Versioned, Optimizer):
    """The parts of `AnytimeDescent` that are not its update."""

    #: The numbers of a search that has not begun, by their keys in a parameter's state.
    _blank: ClassVar[State]
    # Whether anything has asked for a mode, as a trainer that knows of the two weights does.
    _switched = False
    #: Whether a checkpoint was loaded, so that `watch` continues its curves.
    resumed = False

    @property
    def training(self) -> bool:
        """True while the parameters hold the weights to train from; False while the averaged."""
        return bool(self.param_groups[0]["training"])

    @property
    def rounds(self) -> int:
        """The number of steps so far."""
        return int(self.param_groups[0]["rounds"])

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters. They find a step of their own, from their first gradient on."""
        if isinstance(param_group, dict):
            for key in ("lr", "weight_decay", "first_step"):
                number(param_group.get(key, self.defaults[key]), key, zero=key != "first_step")
            if foreign := [key for key in _FOREIGN if param_group.get(key)]:
                warnings.warn(f"AnytimeDescent ignores {foreign[0]}; drop it", stacklevel=2)
        super().add_param_group(param_group)
        first = self.param_groups[0] if len(self.param_groups) > 1 else {}
        self.param_groups[-1].update(
            training=first.get("training", True),
            rounds=first.get("rounds", 0),
            anytime_version=VERSION,
        )

    # A round.

    def _evaluate(self, closure: Callable[[], Any] | None) -> Any:
        if not self.training:
            raise RuntimeError(
                "AnytimeDescent cannot step while the parameters hold the averaged weights, as "
                "they do after eval(), inside averaged(), and on loading a checkpoint saved so; "
                "call optimizer.train() before the forward pass"
            )
        if closure is None:
            return None
        refuse_scaled_closure()
        if not self._switched and _called_by_lightning():
            self._switched = True
            warnings.warn(
                "Lightning will validate and save AnytimeDescent's noisy training weights; for the "
                "averaged ones, define `class Averaging(oco.AveragingHooks, lightning.Callback)` "
                "and pass callbacks=[Averaging()]",
                stacklevel=2,
            )
        with torch.enable_grad():
            return closure()

    def _begin_round(self) -> Iterable[list[Entries]]:
        """The parameters that move in this round, read and checked, by their search."""
        for group in self.param_groups:
            number(group["lr"], "lr", zero=True)
        members = [
            Entries(parameter, parameter.grad, self._state_of(parameter), group, name)
            for parameter, group, name in self._parameters()
            if parameter.grad is not None
        ]
        _read(members, training=True)
        self.state.update({each.parameter: each.state for each in members})
        for group in self.param_groups:
            group["rounds"] += 1
        moving = [each for each in members if each.lr]
        self._follow_edits(moving)
        searches: dict[int, list[Entries]] = {}
        for each in moving:
            each.measure_gradient()
            if each.state["search"] == _NO_SEARCH:
                each.state["search"] = self.rounds
            searches.setdefault(each.state["search"], []).append(each)
        return searches.values()

    def _record(self, member: State, numbers: State) -> None:
        """Give a search's new numbers to all its parameters, whether or not they moved."""
        for state in self.state.values():
            if state.get("search") == member["search"]:
                state.update(numbers)

    def _parameters(self) -> Iterator[tuple[Tensor, Group, str]]:
        for index, group in enumerate(self.param_groups):
            names = group.get("param_names")
            for place, parameter in enumerate(group["params"]):
                name = f"parameter {place} of group {index}" if not names else names[place]
                yield parameter, group, name

    def _state_of(self, parameter: Tensor) -> State:
        """The parameter's state, which follows it to a new device or dtype, or else a fresh one."""
        state: State | None = self.state.get(parameter)
        if not state or state["average"].shape != parameter.shape:
            return self._fresh(parameter)
        average = state["average"]
        if average.device != parameter.device or average.dtype != _wide(parameter):
            state.update(_placed(state, parameter))
        return state

    def _fresh(self, parameter: Tensor) -> State:
        average = parameter.detach().to(_wide(parameter), copy=True)
        return {
            "average": average,
            "offset": torch.zeros_like(average),
            "squares": torch.zeros_like(average),
            # The rounds in which it moved. Those of its rows, and their weight in the average.
            "rounds": 0,
            "step": 0,
            "total": 0.0,
            # The largest gradient of late, and the unit of those in "squares".
            "level": 0.0,
            "unit": 1.0,
            # Whether it was ever changed from outside, and in which of its rounds last replaced.
            "edited": False,
            "replaced": -_QUIET,
            # The round in which its search began.
            "search": _NO_SEARCH,
            **self._blank,
        }

    def _follow_edits(self, members: Sequence[Entries]) -> None:
        edited = [each for each in members if each.reading.edit]
        replaced = sum(x.reading.edit - _REPLACED**2 * x.reading.offset for x in edited) > 0
        for each in edited:
            if replaced and each.state["rounds"] - each.state["replaced"] >= _QUIET:
                each.restart(self._fresh(each.parameter))
            else:
                each.follow_edit(self.training)
            each.state["edited"] = True
            if replaced:
                each.state["replaced"] = each.state["rounds"]

    def _switch(self, *, training: bool) -> None:
        self._switched = True
        if training == self.training:
            return
        with writing():
            members = [
                Entries(parameter, None, self._state_of(parameter), group, name)
                for parameter, group, name in self._parameters()
                if self.state.get(parameter)
            ]
            _read(members, self.training)
            self._follow_edits(members)
            for each in members:
                each.weights.copy_(each.average + each.offset if training else each.average)
        for group in self.param_groups:
            group["training"] = training
        # Inside autocast, the 16-bit copies of the other weights would go on being used.
        torch.clear_autocast_cache()

    # Checkpoints and pickles.

    def load_state_dict(self, state_dict: State) -> None:
        """Resume, in the mode in which the checkpoint was saved. Load the model's weights too."""
        states: dict[Tensor, State] = {}

        # torch's loader would round the state to a 16-bit parameter's dtype, so it is kept aside.
        def keep_aside(_: Optimizer, checkpoint: State) -> State:
            with writing():
                states.update(self._checked_states(checkpoint))
            return checkpoint | {"state": {}}

        def take_up(_: Optimizer) -> None:
            self.state.update(states)
            self.resumed = True

        with (
            self.register_load_state_dict_pre_hook(keep_aside),
            self.register_load_state_dict_post_hook(take_up, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _checked_states(self, checkpoint: State) -> dict[Tensor, State]:
        groups = checkpoint.get("param_groups") or [{}]
        if (version := groups[0].get("anytime_version")) is None:
            raise ValueError(
                "this is not a checkpoint of AnytimeDescent; to change optimizers, load the "
                "model's weights alone"
            )
        if version > VERSION:
            raise ValueError(
                f"the checkpoint has version {version}, newer than this release's {VERSION}; "
                "upgrade torch_oco"
            )
        saved, own = ([len(g["params"]) for g in each] for each in (groups, self.param_groups))
        if saved != own:
            raise ValueError(
                f"the checkpoint's groups have {saved} parameters, but this optimizer's have "
                f"{own}; build the optimizer as it was when saved"
            )
        keys, states = [key for group in groups for key in group["params"]], {}
        for key, (parameter, _, name) in zip(keys, self._parameters(), strict=True):
            if not (state := checkpoint["state"].get(key)):
                continue
            shape = state["average"].shape
            if not torch.nn.parameter.is_lazy(parameter) and shape != parameter.shape:
                raise ValueError(
                    f"{name} has shape {tuple(parameter.shape)}, but was saved with "
                    f"{tuple(shape)}; build the model as it was when saved"
                )
            states[parameter] = _placed(state, parameter)
        return states

    def _stored(self) -> State:
        return Optimizer.__getstate__(self)

    def _restore(self, fields: State, version: int) -> None:
        Optimizer.__setstate__(self, fields)


def _called_by_lightning() -> bool:
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "optimizer_step":
        frame = frame.f_back
    return frame is not None and "lightning" in frame.f_globals.get("__name__", "")


def _wide(parameter: Tensor) -> torch.dtype:
    return torch.promote_types(parameter.dtype, torch.float32)


def _placed(state: State, parameter: Tensor) -> State:
    """A copy of `state` on the parameter's device, in at least float32."""
    dtype = _wide(parameter)
    return {
        key: value.to(parameter.device, dtype if key in _TENSORS else dtype.to_real(), copy=True)
        if isinstance(value, Tensor)
        else value
        for key, value in state.items()
    }


def refresh_statistics(
    model: torch.nn.Module, batches: Iterable[Any], forward: Callable[[Any], object] | None
) -> None:
    """Set the running statistics of the model's normalisations to their means over `batches`.

    A layer in evaluation mode inside a model in training mode was frozen, and keeps its own.
    """
    layers: list[Any] = [
        layer
        for layer in model.modules()
        if getattr(layer, "track_running_stats", False) and (layer.training or not model.training)
    ]
    if not layers:
        return
    modes = {layer: layer.training for layer in model.modules()}
    before = [(x.momentum, x.running_mean.clone(), x.running_var.clone()) for x in layers]
    seen = 0
    try:
        # Dropout is off, as it will be when the statistics are used.
        model.eval()
        for index, batch in enumerate(batches):
            for layer in layers:
                layer.training, layer.momentum = True, 1 / (index + 1)
            with torch.no_grad():
                forward(batch) if forward else _call(model, batch, layers[0].running_mean.device)
            seen += 1
        if not seen:
            raise ValueError("refresh_batch_norm got no batches; give it some tens of them")
    except BaseException:
        for layer, (_, mean, variance) in zip(layers, before, strict=True):
            layer.running_mean.copy_(mean)
            layer.running_var.copy_(variance)
        raise
    finally:
        for layer, (momentum, *_) in zip(layers, before, strict=True):
            layer.momentum = momentum
        for layer, training in modes.items():
            layer.training = training


def _call(model: torch.nn.Module, batch: Any, device: torch.device) -> None:
    def placed(item: Any) -> Any:
        return item.to(device) if isinstance(item, Tensor) else item

    if isinstance(batch, Mapping):
        model(**{key: placed(item) for key, item in batch.items()})
    else:
        model(placed(batch[0] if isinstance(batch, list | tuple) else batch))
