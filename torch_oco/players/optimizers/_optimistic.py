"""Optimistic mirror descent: Algorithm 2, with a prediction in place of the first gradient."""

from collections.abc import Callable, Sequence
from typing import Any

from torch_oco._checks import ArrayLike
from torch_oco.players._guards import uncompiled
from torch_oco.players._rules import CoinBetting
from torch_oco.players.optimizers._groups import per_parameter
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import Batch, Group
from torch_oco.players.updates import OptimisticBettingStep, OptimisticStep


class OptimisticMirrorDescent(Player):
    """Mirror descent that leans toward a prediction of the next gradient.

    It keeps v_{t+1} = Prox_{v_t}(h·g_t) and plays z_{t+1} = Prox_{v_{t+1}}(h·m_{t+1}), where the
    prediction m is the latest gradient or your own hint. Its regret grows with the predictions'
    errors instead of the gradients' sizes. It takes one gradient a round and needs no closure, so
    it fits trainers where `OnlineMirrorProx` does not. See `Player` for the arguments.

    >>> import torch
    >>> x = torch.zeros(1)
    >>> player = OptimisticMirrorDescent([x], lr=0.5)
    >>> x.grad = torch.ones(1)
    >>> player.step(hint=torch.tensor([3.0]))
    >>> x
    tensor([-2.])

    Ho-Nguyen and Kılınç-Karzan, Algorithm 2 and the remark on predictable sequences.
    """

    _bets = True

    @uncompiled
    def step(
        self,
        closure: Callable[[], Any] | None = None,
        *,
        weight: float | None = None,
        hint: ArrayLike | Sequence[ArrayLike] | None = None,
    ) -> Any:
        """Charge the current point with its gradient, and move. Returns the closure's loss.

        `hint` predicts the next round's `.grad`: a tensor, or a list with one for each parameter.
        A parameter with no gradient in this round stays where it is, whatever its hint.
        """
        if self._commit_staged():
            return None
        hints = per_parameter(self.param_groups, hint, "hint")
        loss = self._call(closure)
        played = self._begin(weight)
        try:
            for batch in played.batches:
                batch.hints = [hints[p] for p in batch.layout.parameters] if hints else None
            played.finish()
        finally:
            for batch in played.batches:
                batch.hints = None
        self._commit(played)
        return loss

    def _batch_class(self, group: Group) -> type[Batch]:
        bets = isinstance(group["step_size"], CoinBetting)
        return OptimisticBettingStep if bets else OptimisticStep
