"""Weighted online mirror descent: the paper's Algorithm 1."""

import torch

from torch_oco._checks import number
from torch_oco.maps import Euclidean
from torch_oco.players._betting import Betting
from torch_oco.players._groups import warn_of_ignored
from torch_oco.players._guards import foreach, require_finite_gradient, seem_finite
from torch_oco.players._mirror import MirrorBatch
from torch_oco.players._player import Player
from torch_oco.players._rules import Clock

_add, _add_in_place = foreach("add"), foreach("add_")


class Descent(MirrorBatch):
    """Algorithm 1. The parameters hold z_t, and their gradient is ξ_t."""

    def plan(self, clock: Clock) -> None:
        """z_{t+1} = Prox_{z_t}(γ_t·ξ_t)."""
        gradient, size = self.direction(self.gradient, self.length, "tangent")
        step = self.step_after(clock, size)
        z = self.prox(self.iterate("point"), step, gradient)
        self.move_to(z.point, z.length)
        self.proceed_from(z)


# A `Player` that defines no update of its own plays this one.
Player._update = Descent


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

    _betting = Betting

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
        """`Descent` with no set, rule or sums. It is SGD's own operations, sparse ones included."""
        clock, steps, every = self._tick(weight), [], []
        for group in self.param_groups:
            warn_of_ignored(group, self)
            lr = number(group["lr"], "lr", zero=True)
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            gradients = [parameter.grad for parameter in parameters]
            sign = 1.0 if group["maximize"] else -1.0
            if parameters and (decay := group["weight_decay"]):
                dense = [gradient.to_dense() for gradient in gradients]
                gradients = list(_add(dense, parameters, alpha=-sign * float(decay)))
            if parameters:
                steps.append((parameters, gradients, sign * lr))
                every += gradients
        if every and not seem_finite(every):
            for parameter, name, _ in self._members():
                require_finite_gradient(parameter, name)
        for parameters, gradients, step in steps:
            if len(set(map(type, gradients))) == 1:
                _add_in_place(parameters, gradients, alpha=step)
            else:
                for parameter, gradient in zip(parameters, gradients, strict=True):
                    parameter.add_(gradient, alpha=step)
        self._clock = clock
