"""What the losses share: their stored state, their checks, and the exchange between processes.

A loss keeps its few numbers on the CPU in float64. They are no buffers, so `.half()` and `.to()`
on a model that holds the loss leave them exact. A call reads its batch back from the device once.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_oco._pickles import Versioned

VERSION = 1
State = dict[str, Tensor]


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


class PlayingLoss(Versioned, torch.nn.Module):
    """A loss with a player of its own, whose `state` a call in training mode replaces."""

    #: Whether a checkpoint was loaded, so that `watch` continues its curves.
    resumed = False

    def __init__(self, state: State, process_group: Any) -> None:
        super().__init__()
        self.process_group = process_group
        self._state = {"version": zeros() + VERSION, "rounds": zeros(), **state}

    @property
    def rounds(self) -> int:
        """The number of calls in training mode so far."""
        return int(self._state["rounds"])

    def curves(self) -> State:
        """The numbers and vectors that `watch` shows, by name."""
        raise NotImplementedError

    def _commit(self, **changed: Tensor) -> None:
        self._state = self._state | changed | {"rounds": self._state["rounds"] + 1}

    # Processes.

    def _processes(self) -> int:
        """How many take part in this call. In evaluation mode each is on its own."""
        distributed = torch.distributed
        alone = not self.training or self.process_group is False
        if alone or not (distributed.is_available() and distributed.is_initialized()):
            return 1
        return distributed.get_world_size(self.process_group)

    def _summed(self, read: Callable[[], Tensor], size: int, like: object) -> Tensor:
        """The sum over all processes of `read()`, which checks its batch and gives `size` numbers.

        If it raises in one process, it raises in all, so that none is left waiting.
        """
        if self._processes() == 1:
            return read()
        message, fault = zeros(size + 1), None
        try:
            message[1:] = read()
        except (TypeError, ValueError) as error:
            message[0], fault = 1, error
        if isinstance(like, Tensor) and "gloo" not in torch.distributed.get_backend(
            self.process_group
        ):
            message = message.to(like.device)
        torch.distributed.all_reduce(message, group=self.process_group)
        if (message := message.cpu())[0]:
            raise fault or ValueError(
                f"{type(self).__name__} refused the batch of another process, whose error says "
                "why; nothing was changed"
            )
        return message[1:]

    # Checkpoints and pickles.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + key: value.clone() for key, value in self._state.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        _, _, missing, _, errors = others
        saved = {key: state_dict.pop(prefix + key, None) for key in self._state}
        super()._load_from_state_dict(state_dict, prefix, *others)
        if absent := [prefix + key for key, value in saved.items() if value is None]:
            missing.extend(absent)
        elif saved["version"] > VERSION:
            errors.append(f"{prefix}version is newer than {VERSION}; upgrade torch_oco")
        elif wrong := [key for key, own in self._state.items() if saved[key].shape != own.shape]:
            errors.append(
                f"{prefix}{wrong[0]} has shape {tuple(saved[wrong[0]].shape)}, which does not fit "
                f"{self!r}; build the loss as it was when saved"
            )
        else:
            with bookkeeping():
                self._state = {key: value.cpu().double().clone() for key, value in saved.items()}
            self.resumed = True

    def _stored(self) -> dict[str, Any]:
        # A watcher's hook holds an open log, and belongs to this object alone.
        stored = torch.nn.Module.__getstate__(self)
        for kind in "_forward_hooks", "_load_state_dict_post_hooks":
            hooks = stored[kind].items()
            stored[kind] = OrderedDict((k, x) for k, x in hooks if not hasattr(x, "watches"))
        return dict(stored)

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        torch.nn.Module.__setstate__(self, fields)


@contextmanager
def bookkeeping() -> Iterator[None]:
    """No autograd, and no inference mode, whose tensors a later call could not train with."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def require_losses(losses: object, owner: object) -> None:
    """Raise unless `losses` is a vector of floats."""
    name = type(owner).__name__
    if not isinstance(losses, Tensor) or not losses.is_floating_point():
        kind = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(f"{name} needs a floating-point tensor of losses, not {kind}")
    if losses.ndim != 1:
        mend = (
            "flatten them, or average over each example" if losses.ndim else 'use reduction="none"'
        )
        raise ValueError(
            f"{name} needs one loss for each example, but the losses have shape "
            f"{tuple(losses.shape)}; {mend}"
        )


def require_finite(values: Tensor, name: str) -> None:
    if not (finite := values.isfinite()).all():
        index = int(finite.logical_not().flatten().nonzero()[0])
        where = f"{name}[{index}]" if values.ndim else name
        raise ValueError(
            f"{where} is {values.flatten()[index].item()}, so nothing was changed; look for a log "
            "of 0 or the mean of an empty selection, or skip this batch"
        )


def widened(values: Tensor) -> Tensor:
    """`values` in at least float32, in which a rare group's large weight cannot overflow."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    values = widened(values)
    return (weights.to(values.dtype).to(values.device) * values).sum()
