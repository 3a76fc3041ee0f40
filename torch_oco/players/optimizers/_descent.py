"""Weighted online mirror descent: the paper's Algorithm 1."""

import math

import torch
from torch import Tensor

from torch_oco._checks import number
from torch_oco.maps import Euclidean
from torch_oco.players.optimizers._groups import warn_of_ignored
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import is_sharded, local, reduce, refusal, whole

# On a longer gradient, a sum of its own is the quicker test for NaN.
_SHORT = 1 << 14


class WeightedMirrorDescent(Player):
    """Online mirror descent: play z_t, see a gradient g_t, move to Prox_{z_t}(h_t·g_t).

    It takes one gradient a round and needs no knowledge of the loss before it plays. With no
    arguments it is `CoinBetting`, and with `lr` alone `torch.optim.SGD`.
    See `Player` for the arguments.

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

    _bets = True

    def _is_stateless(self) -> bool:
        return not self._track and all(
            group["step_size"] is None and type(group["mirror_map"]) is Euclidean
            for group in self.param_groups
        )

    def _play(self, weight: float | None) -> None:
        if self._is_stateless() and type(self).update is Player.update:
            self._descend(weight)
        else:
            super()._play(weight)

    @torch.no_grad()
    def _descend(self, weight: float | None) -> None:
        """torch.optim.SGD's own operations, which also keep a sparse gradient sparse."""
        clock, steps, every = self._tick(weight), [], []
        for group in self.param_groups:
            warn_of_ignored(group, self)
            lr = number(group["lr"], "lr", zero=True)
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            gradients = [parameter.grad for parameter in parameters]
            sign = 1.0 if group["maximize"] else -1.0
            if parameters and (decay := group["weight_decay"]):
                dense = [gradient.to_dense() for gradient in gradients]
                gradients = list(torch._foreach_add(dense, parameters, alpha=-sign * float(decay)))
            if parameters:
                steps.append((parameters, gradients, sign * lr))
                every += gradients
        if every and not _seem_finite(every):
            self._require_finite_gradients()
        for parameters, gradients, step in steps:
            if len(set(map(type, gradients))) == 1:
                torch._foreach_add_(parameters, gradients, alpha=step)
            else:
                for parameter, gradient in zip(parameters, gradients, strict=True):
                    parameter.add_(gradient, alpha=step)
        self._clock = clock

    def _require_finite_gradients(self) -> None:
        for parameter, name, _ in self._members():
            if (gradient := parameter.grad) is not None:
                values = gradient.coalesce().values() if gradient.is_sparse else whole(gradient)
                if not values.isfinite().all():
                    raise refusal(name, values)


def _seem_finite(gradients: list[Tensor]) -> bool:
    """A quick test. It also fails where a sum overflows, and on short sparse gradients."""
    sharded = None
    if set(map(type, gradients)) != {Tensor}:
        sharded = next(filter(is_sharded, gradients), None)
        gradients = list(map(local, gradients))
    flags = torch.tensor([0.0, 1.0], dtype=torch.float32, device=gradients[0].device)
    short = [gradient for gradient in gradients if gradient.numel() <= _SHORT]
    found = flags[:1]
    try:
        # GradScaler's test of many tensors in one call, here with a scale of 1.
        torch._amp_foreach_non_finite_check_and_unscale_(short, found, flags[1:])
        if len(short) < len(gradients):
            sums = [gradient.sum() for gradient in gradients if gradient.numel() > _SHORT]
            found += 0 * torch.stack(sums).sum()
    except RuntimeError:
        found += math.nan
    return not (found if sharded is None else reduce(found, sharded))
