"""Optimistic mirror descent: Algorithm 2, with a prediction in place of the first gradient."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco.players._move import Move
from torch_oco.players._player import Player


class _OptimisticMove(Move):
    """The parameter holds z. The state keeps v as its dual point, and the weighted prediction."""

    _keeps_base = True
    prediction: Tensor | None = None

    def finish(self) -> None:
        state, clock, geometry = self.state, self.clock, self.geometry
        if "prediction" in state:
            self.hint = state["prediction"] / clock.weight
        super().finish()
        if self.lr == 0:
            # The point stays, so it must still be charged with the prediction that led to it.
            return
        predicted = self.gradient
        if self.prediction is not None:
            predicted = -self.prediction if self.maximize else self.prediction
        predicted = geometry._tangent(predicted)
        state["base"] = state["point"]
        if self.rule is None:
            push = self.lr * predicted
        else:
            weight = clock.tick().weight if clock.scheduled else clock.weight
            state["prediction"] = weight * predicted
            if self.prediction is not None:
                size = geometry.dual_norm(predicted)
                state["tally"] = self.rule._prime(self._memory(), clock, size)
                state["stiffness"] = self.rule._stiffness(self._memory(), clock)
            push = self._step(state["stiffness"]) * (weight / clock.weight) * predicted
        state["point"] = self._settle(state["dual"] - push)[0]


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

    _move = _OptimisticMove

    def step(
        self,
        closure: Callable[[], Any] | None = None,
        *,
        weight: float | None = None,
        hint: ArrayLike | Sequence[ArrayLike] | None = None,
    ) -> Any:
        """Charge the current point with its gradient, and move. Returns the closure's loss.

        `hint` predicts the next round's `.grad`: a tensor, or a list with one for each parameter.
        """
        if self._commit_staged():
            return None
        hints = self._per_parameter(hint, "hint")
        loss = self._call(closure)
        turn = self._begin(weight)
        for move, prediction in zip(turn.moves, hints, strict=True):
            assert isinstance(move, _OptimisticMove)
            move.prediction = prediction
        turn.finish()
        self._commit(turn)
        return loss
