"""Weighted online mirror descent: the paper's Algorithm 1."""

from collections.abc import Callable
from typing import Any

import torch

from torch_oco._checks import number
from torch_oco.players._move import refusal
from torch_oco.players._player import Player


class WeightedMirrorDescent(Player):
    """Online mirror descent: play z_t, see a gradient g_t, move to Prox_{z_t}(h_t·g_t).

    It takes one gradient a round and needs no knowledge of the loss before it plays. With `lr`
    and no map it is `torch.optim.SGD`. See `Player` for the arguments.

    >>> from torch_oco import Simplex
    >>> w = torch.nn.Parameter(torch.zeros(3))
    >>> player = WeightedMirrorDescent([w], mirror_map=Simplex())
    >>> for _ in range(100):
    ...     player.zero_grad()
    ...     (w @ torch.tensor([0.9, 0.1, 0.5])).backward()
    ...     player.step()
    >>> int(w.argmax()), player.regret() < player.guarantee()
    (1, True)

    Ho-Nguyen and Kılınç-Karzan, Algorithm 1 and Theorems 1 to 3.
    """

    def step(self, closure: Callable[[], Any] | None = None, *, weight: float | None = None) -> Any:
        """Charge the current point with its gradient, and move. Returns the closure's loss.

        `weight` replaces this round's scheduled weight. A gradient that is not finite raises
        `ValueError` before anything changes.
        """
        if self._commit_staged():
            return None
        loss = self._call(closure)
        if self._is_plain():
            self._descend(weight)
        else:
            turn = self._begin(weight)
            turn.finish()
            self._commit(turn)
        return loss

    @torch.no_grad()
    def _descend(self, weight: float | None) -> None:
        clock = self._tick(weight)
        steps = []
        for parameter, name, group in self._members():
            if (gradient := parameter.grad) is not None:
                values = gradient.coalesce().values() if gradient.is_sparse else gradient
                # The sum is the quick test; it can also overflow on finite entries.
                if not values.sum().isfinite() and not values.isfinite().all():
                    raise refusal(name, values)
                lr = number(group["lr"], "lr", zero=True)
                steps.append((parameter, gradient, lr if group["maximize"] else -lr))
        for parameter, gradient, step in steps:
            parameter.add_(gradient, alpha=step)
        self._clock = clock
