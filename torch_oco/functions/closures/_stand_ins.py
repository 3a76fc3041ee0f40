"""Two ways to call a closure at another point than the one that its parameters hold.

`holding` writes the point into the parameters, in their own dtype. `StandingIn` swaps them for
float64 tensors in each operation. Where torch lacks a private name that is used here, a closure
that gets past its stand-ins is still noticed, and is then called in the first way.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def without_modes() -> AbstractContextManager[object]:
    """Hides our own looks at tensors from the modes that are recording or promoting a call."""
    return getattr(torch._C, "DisableTorchFunction", nullcontext)()


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor inside the wrappers of vmap and its kin."""
    try:
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
    except AttributeError:
        # The public spelling, since torch 2.7.
        return torch.func.debug_unwrap(tensor)
    return tensor


@contextmanager
def holding(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Write `values` into the parameters for the length of a block, rounded to their dtypes."""
    # Through `data`, so that neither a player nor a live graph takes this for a move.
    memory = [parameter.data for parameter in parameters]
    kept = [part.clone() for part in memory]
    try:
        for part, value in zip(memory, values, strict=True):
            part.copy_(value)
        yield
    finally:
        for part, value in zip(memory, kept, strict=True):
            part.copy_(value)


@contextmanager
def holding_unseen(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """`holding`, hidden from a reading that is being made and from the promotion to float64."""
    with ExitStack() as stack:
        with _unrecorded():
            stack.enter_context(holding(parameters, [value.detach() for value in values]))
        try:
            yield
        finally:
            with _unrecorded():
                stack.close()


@contextmanager
def _unrecorded() -> Iterator[None]:
    with without_modes(), getattr(torch._C, "_DisableTorchDispatch", nullcontext)():
        yield


class StandingIn(TorchFunctionMode):
    """Gives each operation a stand-in for a parameter, or for a view of one made at any time.

    Compiled code, vmap and custom autograd functions get past it. `leaks` tells whether they have.
    """

    def __init__(self, parameters: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> None:
        super().__init__()
        self._pairs = list(zip(parameters, stand_ins, strict=True))
        self._known = {id(p): (p, stand_in) for p, stand_in in self._pairs}
        self._ids = frozenset(self._known)
        self._leaked = False

    def leaks(self, value: Tensor) -> bool:
        """Whether `value`, or anything met on the way to it, came from a parameter itself."""
        return self._leaked or self._leads_to_parameter(value)

    def _leads_to_parameter(self, tensor: Tensor) -> bool:
        if id(tensor := unwrapped(tensor)) in self._ids:
            return True
        waiting, seen = [tensor.grad_fn], set()
        for step in waiting:
            if step is None or step in seen:
                continue
            seen.add(step)
            if earlier := step.next_functions:
                waiting += [source for source, _ in earlier]
            elif id(getattr(step, "variable", None)) in self._ids:
                return True
        return False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        named = {key: self._swapped(value) for key, value in kwargs.items()} if kwargs else {}
        result = func(*map(self._swapped, args), **named)
        if isinstance(result, Tensor):
            self._known.setdefault(id(result), (result, result))
        return result

    def _swapped(self, value: Any) -> Any:
        if known := self._known.get(id(value)):
            return known[1]
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        if not isinstance(value, Tensor):
            return value
        self._known[id(value)] = (value, self._view_for(value))
        return self._known[id(value)][1]

    def _view_for(self, tensor: Tensor) -> Tensor:
        """The same view of a stand-in if `tensor` is a view of a parameter, and else `tensor`."""
        with without_modes():
            for parameter, stand_in in self._pairs:
                if (offset := offset_within(tensor, parameter)) is not None:
                    twin = stand_in.new_empty_strided(parameter.shape, parameter.stride())
                    view = twin.copy_(stand_in).as_strided(tensor.shape, tensor.stride(), offset)
                    return view if tensor.requires_grad else view.detach()
            self._leaked |= self._leads_to_parameter(tensor)
        return tensor


def offset_within(tensor: Tensor, parameter: Tensor) -> int | None:
    """Where `tensor` starts in `parameter`'s memory, in entries; None if it is not a view of it."""
    if not (tensor.layout == parameter.layout == torch.strided and tensor.dtype == parameter.dtype):
        return None
    try:
        # A tensor made from a NumPy alias has a storage of its own, and autograd takes it for data.
        if tensor.untyped_storage() is not parameter.untyped_storage():
            return None
        offset = (tensor.data_ptr() - parameter.data_ptr()) // parameter.element_size()
    except RuntimeError:  # It only wraps another tensor.
        return None
    return offset if 0 <= offset <= _span(parameter) - _span(tensor) and tensor.numel() else None


def _span(tensor: Tensor) -> int:
    return sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
