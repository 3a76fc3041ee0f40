"""Shelter for a solver from the modes that its caller may have switched on in torch.

A solver works on one device: that of its first input, or else torch's default. Apple's GPUs have no
float64, so there it works on the CPU.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

# Long lists hold numbers, so only their first few items are searched for a tensor.
_MOST_ITEMS = 16
_CPU = torch.device("cpu")

#: Where the solver that is running works.
working_device = ContextVar("working_device", default=_CPU)


@contextmanager
def plain_modes(*data: object, grad: bool = False, autocast: bool = False) -> Iterator[None]:
    """Leave inference mode and autocast, and make new tensors where the solver works.

    Args:
        data: The caller's inputs. The first tensor or device among them, or in their lists and
            dicts, tells the device. Without one it is the default device, unless that is "meta".
        grad: Whether autograd is on inside.
        autocast: True for a closure that is to run as its user runs it: under any autocast, and on
            its own device even if that has no float64.
    """
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        for kind in () if autocast else ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        default = torch.get_default_device()
        given = next(_devices([*data, default]), _CPU)
        working = with_float64(given)
        stack.callback(working_device.reset, working_device.set(working))
        # A device's context slows every operation, so it is entered only where it must be.
        if default.type != "cpu" and (device := given if autocast else working) != default:
            stack.enter_context(device)
        yield


def with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU if it has no float64."""
    return _CPU if device.type == "cpu" or torch.empty(0, device=device).is_mps else device


def _devices(items: Iterable[object]) -> Iterator[torch.device]:
    for item in items:
        device = item.device if isinstance(item, Tensor) else item
        if isinstance(device, torch.device) and device.type != "meta":
            yield device
        elif isinstance(item, list | tuple | Mapping):
            inner = item.values() if isinstance(item, Mapping) else item
            yield from _devices(itertools.islice(inner, _MOST_ITEMS))
