"""Online mirror prox: the paper's Algorithm 2."""

from collections.abc import Callable
from typing import Any

import torch

from torch_oco._arrays import Array
from torch_oco.players._batch import is_frozen
from torch_oco.players._guards import refuse_scaled_closure, report_discarded_gradients, uncompiled
from torch_oco.players._mirror import MirrorBatch, Step
from torch_oco.players._player import Player
from torch_oco.players._rules import Adaptive, Clock
from torch_oco.players._shards import local


class MirrorProx(MirrorBatch):
    """Algorithm 2. A round is `prepare`, `look_ahead` and `plan`, with a gradient taken between."""

    PREDICTS = ACCELERATES = True

    def look_ahead(self, clock: Clock) -> None:
        """z_t = Prox_{v_t}(γ_t·η_t), where η_t is the gradient at v_t."""
        guess, size = self._read_guess()
        step = self.step_ahead(clock, clock.weight, size)
        self._z = self.prox(self._v, step, guess, "played", "scratch")
        self._play_z()

    def plan(self, clock: Clock) -> None:
        """v_{t+1} = Prox_{v_t}(γ_t·ξ_t), where ξ_t is the gradient at z_t."""
        gradient, _ = self.direction(self.gradient, self.length, "tangent")
        step = self.step_after_guess(clock, gradient, self._guess, self._z.point, self._v.point)
        v = self.prox(self._v, step, gradient)
        self.move_to(v.point, v.length)
        self.proceed_from(v)
        self._charge_z()

    def prepare(self, clock: Clock) -> None:
        """Find v_t: the stored point, pulled toward the start if the new weight cuts the step."""
        state = self.state
        self.changes.clear()
        self._v = self.iterate("point")
        self._shown: Array | None = None
        self._prepared: dict[str, Array] = {}
        if self.rule is None:
            return
        inverse = self._prepared["stiffness"] = self.ask("inverse_step", self.rule_state(), clock)
        # `Adaptive` changes its step only on a gradient. Off the CPU, asking would cost a wait.
        if not (self.pulls and state["step"]) or type(self.rule) is Adaptive:
            return
        if self.ops.on_host and not (inverse > state["stiffness"]).any():
            return
        self.require_unmoved()
        self.lr = float(self.group["lr"])
        pull = Step(0.0, self.pull(state["stiffness"] / inverse))
        self._v = self.prox(self._v, pull, None, "first point", "first dual")
        if self.layout.rounds_off:
            self.layout.round_off(self._v.point)
        # The first gradient is only a guess, so frozen parameters need not be shown the pull.
        frozen = [place for place, p in enumerate(self.layout.parameters) if is_frozen(p)]
        self._shown = self.spare["played"]
        self._shown[...] = self._v.point
        self.layout.copy_members(frozen, state["point"], self._shown)

    def show(self) -> None:
        """Put into the parameters the point at which the next gradient is to be taken."""
        if self._shown is not None:
            self.displace(self._shown)

    def _read_guess(self) -> tuple[Array, Array]:
        """η_t and its dual norm, kept where the second gradient will not overwrite it."""
        self.changes = dict(self._prepared)
        self.read()
        self._guess, size = self.direction(self.gradient, self.length, "guess")
        if self.rule is not None and self._guess is self.gradient:
            self._guess = self.spare["guess"]
            self._guess[...] = self.gradient
        return self._guess, size

    def _play_z(self) -> None:
        """Have z_t shown next. A parameter with no gradient stays where it is."""
        self._shown = point = self._z.point
        self._z_length = self.admit(point, self._z.length)
        if not self.checks_at_once:
            # The closure runs before the checks are read, and must not meet a NaN.
            torch.where(self._z_length.isfinite(), point, self._v.point, out=point)
        self.layout.copy_members(self.missing, self.state["point"], point)
        self._held = set(self.missing)

    def _charge_z(self) -> None:
        """Have regret count z_t, and not the point that the round began from."""
        self.changes["played"] = self._z.point
        self.next_length = self.ops.larger(self.next_length, self._z_length)
        if self._v.point is not self.state["point"] and not self._held.issubset(self.missing):
            # A parameter that got only its second gradient was not played where the pull led.
            self.changes["proven"] = False


class OnlineMirrorProx(Player):
    """Online mirror prox, which looks at each round's loss once before it plays.

    From v_t it plays z_t = Prox_{v_t}(h·g(v_t)), then moves to v_{t+1} = Prox_{v_t}(h·g(z_t)).
    On smooth losses its regret falls like 1/T. Between rounds the parameters hold v; `played()`
    gives z. It starts where the parameters are, and the paper at the set's centre. Its default
    rule is `Adaptive()` in every set. See `Player` for the arguments.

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
    _update = MirrorProx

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
        if self._just_loaded:
            self._resume(fresh_gradient=True)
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

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        super()._restore(fields, version)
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
    """What changes when a gradient is replaced or written to."""
    if gradient is None:
        return None
    return id(gradient), 0 if gradient.is_inference() else getattr(gradient, "_version", 0)
