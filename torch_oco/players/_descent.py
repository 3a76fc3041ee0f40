"""Weighted online mirror descent: the paper's Algorithm 1."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import number
from torch_oco.players._hedge import Hedge
from torch_oco.players._move import refusal
from torch_oco.players._player import Player

# On a longer gradient, a sum of its own is the quicker test for NaN.
_SHORT = 1 << 14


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
        elif not self._fuse(weight):
            turn = self._begin(weight)
            turn.finish()
            self._commit(turn)
        return loss

    def _fuse(self, weight: float | None) -> bool:
        """Play the round on entropic simplices alone, if it is an ordinary one."""
        clock, hedges = self._tick(weight), []
        for group in self.param_groups:
            for parameter in group["params"]:
                state, hedge = self.state.get(parameter), self._hedges.get(parameter)
                if not state or not Hedge.serves(group, state):
                    return False
                if hedge is None or hedge.state is not state:
                    hedge = self._hedges[parameter] = Hedge(state)
                    self.state[parameter] = hedge.state
                if not hedge.plan(parameter, group, clock.weight):
                    return False
                hedges.append((parameter, hedge))
        for _, hedge in hedges:
            hedge.play(clock.weight)
        for parameter, hedge in hedges:
            self.state[parameter] = hedge.commit()
        self._clock = clock
        torch.clear_autocast_cache()
        return True

    @torch.no_grad()
    def _descend(self, weight: float | None) -> None:
        clock, steps = self._tick(weight), []
        for group in self.param_groups:
            lr = number(group["lr"], "lr", zero=True)
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            gradients = [parameter.grad for parameter in parameters]
            if not parameters:
                continue
            if not _seem_finite(gradients):
                self._require_finite_gradients()
            steps.append((parameters, gradients, lr if group["maximize"] else -lr))
        for parameters, gradients, step in steps:
            torch._foreach_add_(parameters, gradients, alpha=step)
        self._clock = clock

    def _require_finite_gradients(self) -> None:
        for parameter, name, _ in self._members():
            if (gradient := parameter.grad) is not None:
                values = gradient.coalesce().values() if gradient.is_sparse else gradient
                if not values.isfinite().all():
                    raise refusal(name, values)


def _seem_finite(gradients: list[Tensor]) -> bool:
    """A quick test. It also fails where a sum overflows, and on short sparse gradients."""
    flags = torch.tensor([0.0, 1.0], dtype=torch.float32, device=gradients[0].device)
    short = [gradient for gradient in gradients if gradient.numel() <= _SHORT]
    try:
        # GradScaler's test of many tensors in one call, here with a scale of 1.
        torch._amp_foreach_non_finite_check_and_unscale_(short, flags[:1], flags[1:])
        if len(short) == len(gradients):
            return not flags[0]
        sums = [gradient.sum() for gradient in gradients if gradient.numel() > _SHORT]
        return not flags[0] and math.isfinite(torch.stack(sums).sum())
    except RuntimeError:
        return False
