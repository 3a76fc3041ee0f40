"""Online mirror prox: the paper's Algorithm 2."""

from collections.abc import Callable
from typing import Any

import torch

from torch_oco.players._guards import (
    refuse_scaled_closure,
    report_discarded_gradients,
    uncompiled,
)
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import local


class OnlineMirrorProx(Player):
    """Online mirror prox, which looks at each round's loss once before it plays.

    From v_t it plays z_t = Prox_{v_t}(h·g(v_t)), then moves to v_{t+1} = Prox_{v_t}(h·g(z_t)).
    On smooth losses its regret falls like 1/T. Between rounds the parameters hold v; `played()`
    gives z. Its default rule is `Adaptive()` in every set. See `Player` for the arguments.

    >>> from torch_oco import Ball, Smooth
    >>> w = torch.nn.Parameter(torch.zeros(2))
    >>> player = OnlineMirrorProx([w], mirror_map=Ball(), step_size=Smooth(lipschitz=2.0))
    >>> def closure():
    ...     loss = (w - torch.tensor([3.0, 4.0])).square().sum()
    ...     loss.backward()
    ...     return loss
    >>> for _ in range(10):
    ...     loss = player.step(closure)
    >>> player.played(), round(player.guarantee(), 6)
    ([tensor([0.6000, 0.8000])], 0.1)

    Ho-Nguyen and Kılınç-Karzan, Algorithm 2 and Theorems 4 and 5.
    """

    _lookahead = True

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None, *, weight: float | None = None) -> Any:
        """Play one round. Returns the loss at z_t, the point played.

        `closure` computes this round's loss and calls `backward`. It is called at v_t and at z_t,
        with the gradients cleared, and must use the same data both times. If it raises, or a
        gradient is not finite, the player is left as it was. Off the CPU, both calls are repeated
        if the first gradient was not finite or the parameters had been moved from outside.
        """
        if self._commit_staged():
            return None
        if closure is None:
            raise TypeError(
                "OnlineMirrorProx takes two gradients a round, so step() needs a closure that "
                "computes the loss and calls backward(); OptimisticMirrorDescent needs none"
            )
        refuse_scaled_closure()
        fresh = [p.grad for p in self._parameters() if _mark(p.grad) not in (None, *self._left)]
        used = [local(gradient).to_dense().any() for gradient in fresh if gradient is not None]
        if used and torch.stack([each.to(used[0].device) for each in used]).any():
            report_discarded_gradients()
        played = self._begin(weight)
        try:
            loss = played.play_ahead(lambda: self._evaluate(closure))
        except BaseException:
            played.undo()
            raise
        finally:
            self._note_gradients()
        self._commit(played)
        return loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._note_gradients()

    def _note_gradients(self) -> None:
        self._left = [mark for p in self._parameters() if (mark := _mark(p.grad))]

    def _evaluate(self, closure: Callable[[], Any]) -> Any:
        self.zero_grad()
        loss = self._call(closure)
        if all(parameter.grad is None for parameter in self._parameters()):
            raise RuntimeError("the closure left no gradient; it must call loss.backward()")
        return loss


def _mark(gradient: torch.Tensor | None) -> tuple[int, int] | None:
    if gradient is None:
        return None
    return id(gradient), 0 if gradient.is_inference() else gradient._version
