"""Recording one call, with the ways out of torch that reach no kernel."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from torch_oco.functions.reading import Builder, Node, Unread, storage_of
from torch_oco.functions.recording._precision import precision_of
from torch_oco.functions.recording._recorder import Record, Recorder, can_record, current_recorder
from torch_oco.functions.recording._rules import users_line
from torch_oco.functions.recording._translation import tensors_in

# Ways out of torch that call no kernel.
_EXPORTS = frozenset(
    {"numpy", "tolist", "__array__", "__dlpack__", "__reduce_ex__", "apply_", "map_", "map2_"}
)
_CONVERSIONS = frozenset({"item", "__float__", "__int__", "__bool__", "__index__", "__complex__"})
_PRINTING = frozenset({"__repr__", "__str__", "__format__"})
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})
_ON_GRADIENTS = frozenset({"detach", "detach_", "data", "register_hook"})
_SPELLINGS = {
    "__float__": "float()",
    "__int__": "int()",
    "__index__": "int()",
    "__bool__": "a Python branch",
    "__array__": "NumPy",
}
_WATCHED = _EXPORTS | _CONVERSIONS | _PRINTING | _CONSTRUCTORS | _ON_GRADIENTS


def record(call: Callable[[], Any], groups: Sequence[Sequence[Tensor]]) -> tuple[Any, Record]:
    """Run `call`, in which the tensors of `groups` are the variables, numbered straight through."""
    if not can_record():
        value, made = call(), Record(Builder())
        if isinstance(value, Tensor):
            what, uses = Unread("this version of torch"), (1 << len(groups)) - 1
            made.output = Node("opaque", (), tuple(value.shape), what, uses=uses)
            made.precision = precision_of(value)
        return value, made
    recorder = Recorder(groups)
    with _Exits(recorder), recorder:
        value = call()
    if isinstance(value, Tensor):
        recorder.finish(value)
    return value, recorder.record


def support_atom(tensor: Tensor, compute: Callable[[Tensor], Tensor], data: object) -> Tensor:
    """`compute(tensor)`, which is read as one "support" node that holds `data`.

    The caller vouches that `compute` is convex along the last dimension, which it drops, that it
    depends on nothing but `tensor`, and that autograd gives a subgradient of it. `data.shortfall`
    bounds how far its values lie below the true ones.
    """
    if (recorder := current_recorder()) and recorder.memory.holds(tensor):
        return recorder.support(tensor, compute, data)
    return compute(tensor)


def unobserved(call: Callable[[], Any], like: Tensor) -> Any:
    """Run `call`, a check that is no part of the user's function, unseen by whatever watches that.

    A function mode sees this as one step. `like` is any plain tensor.
    """
    device = torch.get_default_device()

    def run() -> Any:
        with torch.device(device) if device.type != "cpu" else nullcontext():
            return recorder.quietly(call) if (recorder := current_recorder()) else call()

    return _one_step(run, like)


def _one_step(call: Callable[[], Any], like: Tensor) -> Any:
    if has_torch_function((like,)):
        return handle_torch_function(_one_step, (like,), call, like)
    return call()


def is_recording() -> bool:
    return current_recorder() is not None


def doubt(name: str) -> None:
    """Tell any recording in progress that the call rests on `name`, which is not proved."""
    if recorder := current_recorder():
        recorder.escape(name)


class _Exits(TorchFunctionMode):
    """Sees what calls no kernel, and knows the user's own .detach() from autograd's."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        recorder, name, kwargs = self._recorder, getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and getattr(func.__self__, "__name__", "") == "data":
            name = "data"
        if recorder.paused or name not in _WATCHED:
            return func(*args, **kwargs)
        given = [*args, *kwargs.values()]
        if name in _CONSTRUCTORS:
            # Given a tensor, these copy it by a kernel, and all but as_tensor detach it.
            source = args[-1] if args else None
            if name != "as_tensor" and isinstance(source, Tensor) and recorder.memory.holds(source):
                recorder.detached[storage_of(source)] = Unread(f"torch.{name}()", users_line())
            given = [value for value in given if isinstance(value, list | tuple)]
        live = [tensor for tensor in tensors_in(given) if recorder.memory.holds(tensor)]
        if not live:
            return func(*args, **kwargs)
        if name in ("detach", "detach_", "data"):
            cause = Unread(".data" if name == "data" else ".detach()", users_line())
            recorder.detached[storage_of(live[0])] = cause
            return func(*args, **kwargs)
        result = recorder.quietly(lambda: func(*args, **kwargs))
        if name in _CONSTRUCTORS:
            recorder.quietly(lambda: recorder.rebuilt(result, given[0], f"torch.{name}([...])"))
        elif name not in _PRINTING:
            recorder.escape(_SPELLINGS.get(name, f".{name}()"))
        return result
