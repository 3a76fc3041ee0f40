"""What joint estimation returns."""

from dataclasses import dataclass
from typing import Any, Literal

from torch_oco.proofs._result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class JointResult(Result):
    """The mean decision `x` and the latest estimate `y`, with the terms of Lemma 2.

    A term whose constants were not given is `inf`.

    Attributes:
        holds_for: "truth" if the interval holds min f(·, u*) and f(x, u*); "estimate" if it holds
            the same at the latest estimate; None if there is no proof.
        regret: The decision player's regret.
        gradient_penalty: D·L·Σθ_t‖u_t - u*‖, the cost of having followed wrong gradients.
        value_penalty: G·‖u_T - u*‖, the cost of valuing x at the latest estimate.
        estimate_error: The bound on ‖u_T - u*‖.
    """

    holds_for: Literal["truth", "estimate"] | None
    regret: float
    gradient_penalty: float
    value_penalty: float
    estimate_error: float

    @property
    def estimate(self) -> Any:
        """The latest estimate: `y` by its own name."""
        return self.y

    def _details(self) -> list[str]:
        return [f"holds_for={self.holds_for}"]
