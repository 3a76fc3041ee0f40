"""Shelter for a solver from the modes that its caller may have switched on in torch."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

# Long lists hold numbers, so only their first few items are searched for a tensor.
_MOST_ITEMS = 16


@contextmanager
def plain_modes(*data: object, grad: bool = False, autocast: bool = False) -> Iterator[None]:
    """Leave inference mode and autocast, and make new tensors where `data` live.

    Args:
        data: The caller's inputs. The first tensor among them, or in their lists and dicts, tells
            the device. Without one the default device stays, unless it is "meta".
        grad: Whether autograd is on inside.
        autocast: True to leave autocast as it is, for a closure that the user wants run so.
    """
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        for kind in () if autocast else ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        default = torch.get_default_device()
        # A device's context slows every operation, so it is entered only where it must be.
        if default.type != "cpu":
            usual = torch.device("cpu") if default.type == "meta" else default
            if (device := next(_devices(data), usual)) != default:
                stack.enter_context(device)
        yield


def _devices(items: Iterable[object]) -> Iterator[torch.device]:
    for item in items:
        if isinstance(item, Tensor) and not item.is_meta:
            yield item.device
        elif isinstance(item, list | tuple | Mapping):
            inner = item.values() if isinstance(item, Mapping) else item
            yield from _devices(itertools.islice(inner, _MOST_ITEMS))
