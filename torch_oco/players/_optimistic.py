"""Optimistic mirror descent: Algorithm 2, with a prediction in place of the first gradient."""

from collections.abc import Callable, Sequence
from typing import Any

from torch_oco._arrays import Array
from torch_oco._checks import ArrayLike
from torch_oco.players._batch import Batch, Group
from torch_oco.players._betting import OptimisticBetting
from torch_oco.players._groups import per_parameter
from torch_oco.players._guards import uncompiled
from torch_oco.players._mirror import MirrorBatch
from torch_oco.players._player import Player
from torch_oco.players._rules import Clock


class Optimistic(MirrorBatch):
    """The parameters hold z. "base" is v, and "prediction" the weighted guess that led to z."""

    ENTRIES = (*MirrorBatch.ENTRIES, "base", "prediction")
    PREDICTS = ACCELERATES = True

    def plan(self, clock: Clock) -> None:
        """v_{t+1} = Prox_{v_t}(γ_t·ξ_t), then z_{t+1} = Prox_{v_{t+1}}(γ_{t+1}·η_{t+1})."""
        v, z = self.iterate("base"), self.state["point"]
        gradient, _ = self.direction(self.gradient, self.length, "tangent")
        step = self.step_after_guess(clock, gradient, self._last_guess(clock), z, v.point)
        if not self.lr:
            # The point stays, so it must still be charged with the prediction that led to it.
            self.stay()
            return
        v = self.prox(v, step, gradient, "base")
        self.require_finite(v.length)
        self.changes["base"] = v.point
        self.proceed_from(v)

        weight = clock.tick().weight if clock.scheduled else clock.weight
        guess, size = self._next_guess(gradient, weight)
        z = self.prox(v, self.step_ahead(clock, weight, size), guess, "point", "scratch")
        self.move_to(z.point, z.length)

    def _last_guess(self, clock: Clock) -> Array | None:
        """η_t, which only a step rule needs."""
        if self.rule is None:
            return None
        return self.ops.xp.divide(self.state["prediction"], clock.weight, out=self.spare["guess"])

    def _next_guess(self, gradient: Array, weight: float) -> tuple[Array, Array | None]:
        """η_{t+1}: the user's hint and its dual norm, or else this round's `gradient` again."""
        guess, size = gradient, None
        if self.hints is not None:
            hint = self.hinted()
            guess, size = self.direction(hint, self.ops.lengths(hint), "guess")
        if self.rule is not None:
            out = self.spare["prediction"]
            self.changes["prediction"] = self.ops.xp.multiply(guess, weight, out=out)
        return guess, size

    def keeps_dual(self) -> bool:
        return True

    def complete(self, peers: Sequence[Batch]) -> None:
        super().complete(peers)
        if "base" not in self.state:
            self.state["base"] = self.layout.rows(self.layout.shaped(self.state["point"]))
        if "prediction" not in self.state and self.rule is not None:
            self.state["prediction"] = self.layout.filled(0.0)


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

    _update, _betting = Optimistic, OptimisticBetting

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
        return self._own_batch_class(group)
