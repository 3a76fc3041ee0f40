"""The paper's ways to pair a player for x with players for the scenarios."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch_oco._checks import number
from torch_oco.players import Adaptive, Lipschitz, Smooth, StepRule, StronglyConvex

Side = StepRule | Callable[..., Any]


@dataclass(frozen=True)
class Pairing:
    """Who plays the decision and who plays the scenarios, in place of the default engine.

    A side is a step rule or an oracle. `Smooth` means mirror prox, and any other rule mirror
    descent, in the geometry of the side's own map. The class methods name the paper's choices.

    Attributes:
        x: The decision's side. An oracle is as in `nominal`.
        u: The scenarios' side. An oracle is as in `pessimization`.
        gradient_bound: G_X, the largest dual norm of any constraint's gradient in x. Mirror prox on
            x needs it, to balance x against the constraint weights.
    """

    x: Side = field(default_factory=Adaptive)
    u: Side = field(default_factory=Adaptive)
    gradient_bound: float | None = None

    def __post_init__(self) -> None:
        for name, side in (("x", self.x), ("u", self.u)):
            if isinstance(side, type) or not (isinstance(side, StepRule) or callable(side)):
                raise TypeError(f"{name} must be a step rule or an oracle, not {side!r}")
        if _answers(self.x) and _answers(self.u):
            raise ValueError(
                "both sides need the other's move first: mirror prox and oracles answer a move, so "
                "neither could begin the round. Let one side play mirror descent (Adaptive(), "
                "Lipschitz or StronglyConvex), or leave the pairing out to use the default engine"
            )
        if isinstance(self.x, Smooth):
            if self.gradient_bound is None:
                raise ValueError("mirror prox on x needs gradient_bound, the constraints' G_X")
            number(self.gradient_bound, "gradient_bound")

    @classmethod
    def baseline(
        cls, bound_x: float | None = None, bound_u: float | None = None, horizon: int | None = None
    ) -> "Pairing":
        """Mirror descent on both sides: 1/eps² rounds. Without constants, the steps adapt."""
        if bound_x is None and bound_u is None and horizon is None:
            return cls()
        if bound_x is None or bound_u is None or horizon is None:
            raise ValueError("give all of bound_x, bound_u and horizon, or none of them")
        return cls(Lipschitz(bound_x, horizon), Lipschitz(bound_u, horizon))

    @classmethod
    def strongly_convex(cls, alpha_x: float, alpha_u: float) -> "Pairing":
        """Theorem 7, for constraints strongly convex in x and strongly concave in u: 1/eps."""
        return cls(StronglyConvex(alpha_x), StronglyConvex(alpha_u))

    @classmethod
    def smooth_x(cls, lipschitz_x: float, gradient_bound: float, alpha_u: float) -> "Pairing":
        """Theorem 8: mirror prox on x and the constraint weights, with L_{X,Y}: 1/eps rounds."""
        # Linear constraints have L_X = 0; the coupling with the weights then sets the step alone.
        lipschitz = number(lipschitz_x, "lipschitz_x", zero=True) or math.ulp(0.0)
        return cls(Smooth(lipschitz), StronglyConvex(alpha_u), gradient_bound)

    @classmethod
    def smooth_u(cls, alpha_x: float, lipschitz_u: float) -> "Pairing":
        """Theorem 9: mirror prox on the scenarios, for strongly convex x: 1/eps rounds."""
        return cls(StronglyConvex(alpha_x), Smooth(lipschitz_u))

    @classmethod
    def pessimization(cls, oracle: Callable[..., Any], x: StepRule | None = None) -> "Pairing":
        """`oracle(x)` returns the worst scenarios, one for each `Uncertain`, in a list."""
        return cls(x or Adaptive(), oracle)

    @classmethod
    def nominal(cls, oracle: Callable[..., Any], u: StepRule | None = None) -> "Pairing":
        """`oracle(scenarios)` returns an x that is feasible for them, or None if there is none.

        `scenarios` is a list with one for each `Uncertain`. When optimising, the call is
        `oracle(scenarios, level=...)`, and the objective must also be as good as `level`.
        """
        return cls(oracle, u or Adaptive())


def _answers(side: Side) -> bool:
    return isinstance(side, Smooth) or not isinstance(side, StepRule)
