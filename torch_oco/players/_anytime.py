"""Anytime online-to-batch conversion, as an optimizer for networks that finds its own step.

An online player z follows the gradient, each entry divided by its recent root mean square. The
weights to keep are x, a weighted mean of the past, and the gradient is taken at y = 0.8·x + 0.2·z
(Cutkosky 2019; Defazio et al. 2024). A constant step then does the work of a falling one.

We store x and the offset y - x, and the parameters hold y. So a move too small to change the
parameters still adds up, and x is a mean of points that the parameters have held, which keeps it
in a box that the user clamps them to.

The step is found from the same offset. While the gradient still points along it the weights are
travelling, and the step grows, as in Prodigy (Mishchenko and Defazio 2024), which measures from
the start and keeps two more numbers a weight for that. When the gradient points back the weights
are bouncing, and the step shrinks.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from torch_oco._checks import number
from torch_oco.players._anytime_state import (
    AveragingOptimizer,
    Entries,
    Numbers,
    add_multiple,
    at_most,
    refresh_statistics,
    tiny,
    writing,
)
from torch_oco.players._guards import uncompiled

# z's share of y.
_MIX = 0.2
# The least weight of the latest gradient in a mean square.
_LEAST_FRESH = 0.002
# The most by which the step's logarithm rises, and falls, in a round. Faster growth overshoots
# before a pretrained network can show it.
_GROWTH, _SHRINKAGE = 0.2, 0.02
# Under a loss with no minimum the step would grow until it overflowed.
_LONGEST = 1e12


def _move(own: Entries, count: Numbers, share: Numbers, step: float, decay: float) -> None:
    """The `count`-th round of some entries: x moves `share` of the way to z, then z steps."""
    fresh = _LEAST_FRESH + (1 - _LEAST_FRESH) * 3 / (count + 2)
    scratch = torch.addcmul(tiny(own.squares), own.gradient, own.gradient)
    scale = torch.rsqrt(own.squares.lerp_(scratch, fresh), out=scratch)
    add_multiple(own.average, own.offset, share / _MIX)
    own.offset.mul_(1 - share).addcmul_(own.gradient, scale, value=-_MIX * step)
    if decay:
        own.offset.add_(own.weights, alpha=-_MIX * decay)
    torch.add(own.average, own.offset, out=own.weights)


@dataclass
class _StepSearch:
    """The step of the parameters that began to train in the same round."""

    #: The step at the highest `lr` so far, `peak`, and the largest that it has been.
    found: float = 0.0
    largest: float = 0.0
    peak: float = 0.0
    #: Running means of Σ -gradient·offset and of Σ |gradient·offset|, weighted as x is.
    onward: float = 0.0
    size: float = 0.0
    rounds: int = 0
    total: float = 0.0

    def update(self, onward: float, size: float, lr: float, first: float) -> None:
        if min(lr, 1.0) > self.peak:
            # A warm-up scales only the first step: it must not multiply one that has been found.
            self.peak = min(lr, 1.0)
            self.found = max(self.found, first * self.peak)
            self.largest = max(self.largest, self.found)
        self.rounds += 1
        self.total += self.weight(self.rounds)
        share = self.weight(self.rounds) / self.total
        self.onward += share * (onward - self.onward)
        self.size += share * (size - self.size)
        agreement = self.onward / self.size if self.size else 0.0
        if agreement > 0:
            # The evidence is spent on growth, and counts for less once a scheduler has cut `lr`.
            change = _GROWTH * min(1.5 * agreement / share, 1.0) * self.fall(lr) ** 2
            self.onward = 0.0
        else:
            change = -min(2 * share, _SHRINKAGE) * agreement**2
        self.found = min(self.found * math.exp(change), _LONGEST)
        self.largest = max(self.largest, self.found)

    def weight(self, count: Any) -> Any:
        """A round's weight in x. The rounds before the step was found count for little."""
        return max(self.largest**2, 1e-30) * count

    def fall(self, lr: float) -> float:
        return min(lr / self.peak, 1.0)


_BLANK = {f"search_{key}": value for key, value in vars(_StepSearch()).items()}


class AnytimeDescent(AveragingOptimizer):
    """An optimizer for networks that needs no learning rate, schedule or horizon.

    It trains at one set of weights and keeps their running average, which is the model to evaluate
    and save: see `averaged`, `eval` and `train`. It starts in training mode. Its state is three
    float32 numbers a weight, and scaling the loss changes nothing.

    Args:
        params: Parameters, or groups of them with their own `lr`, `weight_decay` and `maximize`.
        lr: A factor on the step, for schedulers and for one group against another. A constant
            factor on all groups slows only the start, since the search makes up for it.
        weight_decay: Decoupled, as AdamW's.
        first_step: Where the search for the step begins. Lower it if moving every weight by this
            much would do harm.
        maximize: Ascend in place of descending.

    >>> weights = torch.zeros(2, requires_grad=True)
    >>> optimizer = AnytimeDescent([weights])
    >>> for _ in range(300):
    ...     optimizer.zero_grad()
    ...     (weights - torch.tensor([3.0, -1.0])).square().sum().backward()
    ...     optimizer.step()
    >>> with optimizer.averaged():
    ...     print(weights.detach().round(decimals=1))
    tensor([ 3., -1.])
    """

    _blank = _BLANK

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1.0,
        *,
        weight_decay: float = 0.0,
        first_step: float = 1e-4,
        maximize: bool = False,
    ) -> None:
        first_step = number(first_step, "first_step")
        settings = {"weight_decay": weight_decay, "first_step": first_step, "maximize": maximize}
        super().__init__(params, {"lr": lr, **settings})

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters that have gradients. A NaN is refused before anything moves."""
        loss = self._evaluate(closure)
        with writing():
            for members in self._begin_round():
                self._step_together(members)
        return loss

    def _step_together(self, members: list[Entries]) -> None:
        search = _StepSearch(*(members[0].state[key] for key in _BLANK))
        lr = max(each.lr for each in members)
        search.update(
            onward=-sum(each.sign * each.reading.along for each in members),
            size=sum(each.reading.size for each in members),
            lr=lr,
            first=min(each.group["first_step"] for each in members),
        )
        # After a deep cut in `lr`, y would drift to z faster than the step could hold it.
        pace = min(10 * search.fall(lr), 1.0)
        for each in members:
            step, decay = search.found * each.lr / search.peak, each.group["weight_decay"]
            step = min(step, 1 / decay) if decay else step
            count, share = each.tick(search.weight)
            _move(each, count, pace * at_most(share, _MIX), each.sign * step, step * decay)
            each.store_rows()
        self._record(members[0].state, dict(zip(_BLANK, vars(search).values(), strict=True)))

    def step_sizes(self) -> list[float]:
        """For each group, the step that has been found, times `lr`; 0 before its first round.

        Parameters that began to train later have a step of their own, and this gives the largest.
        """
        steps = []
        for group in self.param_groups:
            states = [self.state.get(parameter, _BLANK) for parameter in group["params"]]
            found = [s["search_found"] / s["search_peak"] for s in states if s.get("search_peak")]
            steps.append(max(found, default=0.0) * float(group["lr"]))
        return steps

    def eval(self) -> None:
        """Put the averaged weights into the parameters. `step` is an error until `train`."""
        self._switch(training=False)

    def train(self) -> None:
        """Put the weights to train from back into the parameters."""
        self._switch(training=True)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the averaged weights inside a `with` block, then return to the mode before it."""
        training = self.training
        self.eval()
        try:
            yield
        finally:
            self._switch(training=training)

    def refresh_batch_norm(
        self,
        model: torch.nn.Module,
        batches: Iterable[Any],
        forward: Callable[[Any], object] | None = None,
    ) -> None:
        """Measure BatchNorm's statistics again, at the averaged weights.

        Args:
            model: The network. Its mode, and the optimizer's, stay as they were.
            batches: Some tens of training batches. A tensor is passed to the model, as is the first
                item of a list or tuple, and a dict is passed by keyword.
            forward: Called on each batch in place of that.
        """
        with self.averaged():
            refresh_statistics(model, batches, forward)
