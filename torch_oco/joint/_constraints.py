"""Constraints on the decision: their multipliers in the rounds, and the solves behind a result."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import number
from torch_oco._modes import plain_modes
from torch_oco.functions.closures import Closure, SideLoss, reads_others
from torch_oco.players import CoinBetting, WeightedMirrorDescent
from torch_oco.proofs import Tolerance
from torch_oco.robust import RobustProblem, RobustResult

Functions = Sequence[Callable[[], Tensor]]
Constants = float | Sequence[float | None] | None


class Constraints:
    """The closures that must be ≤ 0, and then those that must be 0.

    In the rounds the decision descends the Lagrangian, and the multipliers rise by coin betting,
    which needs no step size. No bound rests on those rounds.

    Attributes:
        arguments: What it was built from, under `JointEstimation`'s names.
        lagrangian: The closure that the rounds differentiate.
        value: The objective in the latest call of that.
    """

    def __init__(
        self,
        objective: Closure,
        estimate: Sequence[Tensor],
        constraints: Functions,
        equalities: Functions,
        constraint_lipschitz: Constants,
    ) -> None:
        given = constraint_lipschitz
        constants = list(given) if isinstance(given, Sequence) else [given] * len(constraints)
        if len(constants) != len(constraints):
            raise ValueError(
                f"constraint_lipschitz has {len(constants)} entries for {len(constraints)} "
                "constraints; give one number for all, or one (or None) for each"
            )
        self._constants = [
            None if c is None else number(c, "constraint_lipschitz", zero=True) for c in constants
        ]
        functions = {"constraints": list(constraints), "equalities": list(equalities)}
        self.arguments = {**functions, "constraint_lipschitz": self._constants}
        self._objective, drivers = objective, objective.drivers
        self._closures = []
        for role, listed in functions.items():
            for index, function in enumerate(listed):
                if not callable(function):
                    raise TypeError(f"{role}[{index}] must be a function, not {function!r}")
                name = f"{role}[{index}]"
                own = Closure(function, name, drivers, estimate, certify=True, regrets=False)
                self._closures.append(own)
        self.lagrangian = Closure(self._lagrangian, "objective", drivers, estimate, certify=False)
        self.value = torch.tensor(math.nan)
        self._values: list[Tensor] = []
        self._bets: list[Tensor] = []
        self._player: WeightedMirrorDescent | None = None

    @property
    def multipliers(self) -> tuple[Tensor, ...]:
        count = len(self._constants)
        return tuple(w.clamp(min=0) if i < count else w.clone() for i, w in enumerate(self._bets))

    def violation(self) -> float:
        """The largest at the present parameters."""
        with torch.no_grad():
            parts = [self._call(closure).reshape(-1) for closure in self._closures]
        count = len(self._constants)
        excesses = [*parts[:count], *(part.abs() for part in parts[count:])]
        return max([0.0, *(float(part.max()) for part in excesses if part.numel())])

    def ascend(self) -> None:
        """Raise each multiplier by its constraint's value in the latest call."""
        assert self._player is not None
        for bet, multiplier, value in zip(self._bets, self.multipliers, self._values, strict=True):
            # A bet below 0 is pushed no further down (Cutkosky and Orabona 2018).
            bet.grad = value.where((bet == multiplier) | (value > 0), 0.0)
        self._player.step()

    def margins(self, error: float) -> tuple[list[float], str | None]:
        """How much each constraint may differ at the truth, if the estimate is within `error`.

        Where that is not known, the second part names the closure that reads the estimate.
        """
        margins, unknown = [], None
        for closure, constant in zip(self._closures, self._padded(self._constants), strict=True):
            # If no tensor is named as the estimate, any that the closure reads may be it.
            if constant == 0 or error == 0 or (closure.others and not reads_others(closure)):
                margins.append(0.0)
            else:
                margins.append(math.inf if constant is None else constant * error)
                unknown = unknown or (closure.name if constant is None else None)
        return margins[: len(self._constants)], unknown

    def solve(
        self, start: Sequence[Tensor], shifts: Sequence[float], tolerance: Tolerance, **limits: Any
    ) -> tuple[RobustResult, list[Tensor]]:
        """Minimise at the present estimate, with each constraint + its shift ≤ 0.

        Returns the result, and its point as a tensor for each parameter.
        """
        self._objective.review()
        loss = SideLoss(self._objective, 0, [start])

        def stated(closure: Closure, shift: float | None, x: Any) -> Tensor:
            value = closure.raw(loss.placed(x))
            return value + shift if shift else value

        functions = []
        for closure, shift in zip(
            [self._objective, *self._closures], [None, *self._padded(shifts)], strict=True
        ):
            closure.members()
            closure.look_for_alias()
            functions.append(function := partial(stated, closure, shift))
            vars(function)["__name__"] = "<lambda>"  # So that errors go by its role alone.
        count = 1 + len(shifts)
        with plain_modes(start):
            problem = RobustProblem(
                loss.start, loss.sets, functions[0], functions[1:count], functions[count:]
            )
            result = problem.minimize(tolerance.tol, atol=tolerance.atol, **limits)
        return result, loss.placed(result.x)

    def restart(self) -> None:
        """Forget the multipliers' steps, and keep their values."""
        self._player = None

    def state_dict(self) -> dict[str, Any]:
        player = self._player.state_dict() if self._player else None
        return {"multipliers": [bet.clone() for bet in self._bets], "player": copy.deepcopy(player)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self._objective.parameters[0].device
        self._bets = [part.to(device, copy=True) for part in state["multipliers"]]
        self._player = None
        if state["player"]:
            self._player = self._new_player()
            self._player.load_state_dict(copy.deepcopy(state["player"]))

    def fits(self, state: dict[str, Any]) -> bool:
        return len(state["multipliers"]) in (0, len(self._closures))

    def _padded(self, items: Sequence[float | None]) -> list[float | None]:
        """`items`, which are the inequalities', with None for each equality."""
        return [*items, *[None] * (len(self._closures) - len(items))]

    def _lagrangian(self) -> Tensor:
        value, values = self._objective.function(), [self._call(c) for c in self._closures]
        if not isinstance(value, Tensor):
            return value  # The closure that called this reports it.
        if not self._bets:
            self._bets = [torch.zeros_like(part.detach()) for part in values]
        for closure, part, bet in zip(self._closures, values, self._bets, strict=True):
            if part.shape != bet.shape:
                raise ValueError(
                    f"{closure.name} returned shape {tuple(part.shape)}, and earlier "
                    f"{tuple(bet.shape)}; keep to one"
                )
        self._player = self._player or self._new_player()
        self.value, self._values = value.detach(), [part.detach() for part in values]
        pairs = zip(self.multipliers, values, strict=True)
        return value + sum((multiplier * part).sum() for multiplier, part in pairs)

    def _new_player(self) -> WeightedMirrorDescent:
        return WeightedMirrorDescent(self._bets, step_size=CoinBetting(), maximize=True)

    @staticmethod
    def _call(closure: Closure) -> Tensor:
        value = closure.function()
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"{closure.name} returned {kind}; return one real tensor, such as a - b for a <= b"
            )
        if not value.isfinite().all():
            raise ValueError(f"{closure.name} is not finite, so nothing was changed")
        return value
