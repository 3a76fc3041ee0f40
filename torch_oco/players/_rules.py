"""Step rules, each with the regret bound that it earns. docs/theory.md has the derivations.

A rule sets a stiffness a_t, and the move is Prox(w_t·gradient / a_t). Whenever the stiffness
rises, the player pulls its dual point toward the start by the same ratio. Then, whatever the
losses, Σ w_t·<g_t, z_t - z> ≤ a_T·Ω + Σ error_t, with the errors of Propositions 1 and 2.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, count, finite_tensor, number
from torch_oco.players._weights import Clock

# Keeps 0/0 out of a first step with no gradient, and out of a set of one point.
FLOOR = 1e-150


class Memory(NamedTuple):
    """What a rule keeps for one parameter: float64, one number per copy."""

    width: Tensor
    stiffness: Tensor
    #: The rule's own running sum or maximum.
    tally: Tensor


class Promise(NamedTuple):
    """A bound on the unnormalised regret: `bound` + max(0, `excess`), after adding up copies."""

    bound: Tensor
    excess: Tensor | float = 0.0


class StepRule(ABC):
    """The base of the four step rules."""

    #: Whether a rising stiffness must pull the dual point toward the start.
    _stabilised: ClassVar[bool] = True
    #: Whether the step is useless without a finite Ω.
    _needs_width: ClassVar[bool] = False

    @abstractmethod
    def _stiffness(self, memory: Memory, clock: Clock) -> Tensor:
        """a_t, from what has been seen."""

    @abstractmethod
    def _observe(self, memory: Memory, clock: Clock, surprise: Tensor, moved: Tensor) -> Tensor:
        """The new tally. `surprise` is ‖g(z) - g(v)‖ and `moved` ‖z - v‖; for descent ‖g‖ and 0."""

    @abstractmethod
    def _promise(self, memory: Memory, clock: Clock, lookahead: bool) -> Promise | None:
        """What the rule's theorem gives, or None where it has none."""

    def _prime(self, memory: Memory, clock: Clock, size: Tensor) -> Tensor:
        """The tally for a lookahead move along a gradient of dual norm `size`."""
        return memory.tally

    def _earlier(self, memory: Memory, clock: Clock) -> Tensor:
        """The stiffness with which the point played was chosen."""
        return torch.where(memory.stiffness > 0, memory.stiffness, self._stiffness(memory, clock))


@dataclass(frozen=True)
class Lipschitz(StepRule):
    """The step for `horizon` rounds of gradients with dual norm at most `bound` (G).

    The weighted regret is at most sqrt(2Ω·max θ²·G²·T) (Theorems 1 and 3). Each copy of the set
    uses its own Ω, and `bound` applies to each copy's gradient.
    """

    bound: float
    horizon: int

    _needs_width = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "bound", number(self.bound, "Lipschitz's bound"))
        object.__setattr__(self, "horizon", count(self.horizon, "Lipschitz's horizon"))

    def _stiffness(self, memory: Memory, clock: Clock) -> Tensor:
        largest = clock.peak(self.horizon) * self.bound
        return largest * math.sqrt(self.horizon / 2) / memory.width.sqrt().clamp(min=FLOOR)

    def _observe(self, memory: Memory, clock: Clock, surprise: Tensor, moved: Tensor) -> Tensor:
        # A gradient above the declared bound is charged in full, so the promise stays true.
        charged = (clock.weight * surprise).clamp(min=clock.peak(self.horizon) * self.bound)
        return memory.tally + charged.square() / (2 * self._earlier(memory, clock))

    def _promise(self, memory: Memory, clock: Clock, lookahead: bool) -> Promise:
        return Promise(memory.stiffness * memory.width + memory.tally)


@dataclass(frozen=True)
class StronglyConvex(StepRule):
    """The step w_t/(α·Σw) for losses that stay convex when `alpha`·ω is subtracted.

    With linear weights, the default under this rule, the step is 2/(α(t+1)) and the weighted
    regret at most 2G²/(α(T+1)) (Theorem 2), G being the largest gradient seen. `regret()` trusts
    `alpha`: a value that is too large makes it false.
    """

    alpha: float

    _stabilised = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", number(self.alpha, "StronglyConvex's alpha"))

    def _stiffness(self, memory: Memory, clock: Clock) -> Tensor:
        return torch.full_like(memory.width, self.alpha * clock.total)

    def _observe(self, memory: Memory, clock: Clock, surprise: Tensor, moved: Tensor) -> Tensor:
        squared = surprise.square()
        factor = torch.full_like(squared, clock.weight**2 / (2 * self.alpha * clock.total))
        if memory.tally.ndim == squared.ndim:
            return torch.stack([factor, squared])
        return torch.stack([memory.tally[0] + factor, memory.tally[1].maximum(squared)])

    def _promise(self, memory: Memory, clock: Clock, lookahead: bool) -> Promise | None:
        if lookahead:
            return None
        factor, largest = memory.tally
        if clock.scheduled and clock.power == 1:
            return Promise(largest * clock.rounds / self.alpha)
        return Promise(factor * largest)


@dataclass(frozen=True)
class Smooth(StepRule):
    """The step θ_t/(L·max θ) for mirror prox on losses whose gradient is `lipschitz`-continuous.

    The weighted regret is at most Ω·L·max θ (Theorems 4 and 5). Without a `horizon`, the largest
    weight so far stands in for max θ, and the same bound holds after every round.
    """

    lipschitz: float
    horizon: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lipschitz", number(self.lipschitz, "Smooth's lipschitz"))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", count(self.horizon, "Smooth's horizon"))

    @classmethod
    def product(
        cls, lipschitz: ArrayLike, widths: Sequence[float | Tensor], horizon: int | None = None
    ) -> list["Smooth"]:
        """One rule for each block of a product set, balanced as in the paper's product setup.

        `lipschitz[k][l]` bounds how fast block k's gradient changes with block l, and `widths[k]`
        is block k's Ω. The guarantee is then Σ_kl L_kl·sqrt(Ω_k·Ω_l) times max θ.

        >>> Smooth.product([[0.0, 3.0], [3.0, 0.0]], widths=[1.0, 4.0])
        [Smooth(lipschitz=6.0, horizon=None), Smooth(lipschitz=1.5, horizon=None)]
        """
        table = finite_tensor(lipschitz, "lipschitz").cpu()
        roots = table.new_tensor([number(width, "a width") ** 0.5 for width in widths])
        if table.shape != (len(roots), len(roots)) or (table < 0).any():
            raise ValueError(
                f"lipschitz must be a {len(roots)} x {len(roots)} table of numbers >= 0, with a "
                f"row and a column for each width, not {table.tolist()}"
            )
        table = torch.maximum(table, table.T)
        return [cls(constant, horizon) for constant in (table @ roots / roots).tolist()]

    def _stiffness(self, memory: Memory, clock: Clock) -> Tensor:
        return torch.full_like(memory.width, self.lipschitz * clock.peak(self.horizon))

    def _observe(self, memory: Memory, clock: Clock, surprise: Tensor, moved: Tensor) -> Tensor:
        # Proposition 2's error terms. They sum to at most 0 when the declared constant is right.
        stiffness = self._earlier(memory, clock)
        error = (clock.weight * surprise).square() / stiffness - stiffness * moved.square()
        return memory.tally + error / 2

    def _promise(self, memory: Memory, clock: Clock, lookahead: bool) -> Promise | None:
        if not lookahead:
            return None
        return Promise(memory.stiffness * memory.width, memory.tally)


@dataclass(frozen=True)
class Adaptive(StepRule):
    """The step w_t·sqrt(Ω/S), where S = Σ w_s²‖g_s‖². It needs no constant and no horizon.

    The weighted regret is at most 4·sqrt(Ω·S)/Σw. For mirror prox, g is the difference of the
    round's two gradients, and S starts from the first gradient. On an unbounded set the distance
    travelled stands in for Ω, and nothing is promised.
    """

    def _stiffness(self, memory: Memory, clock: Clock) -> Tensor:
        return memory.tally.sqrt().clamp(min=FLOOR) / memory.width.sqrt().clamp(min=FLOOR)

    def _observe(self, memory: Memory, clock: Clock, surprise: Tensor, moved: Tensor) -> Tensor:
        return torch.addcmul(memory.tally, surprise, surprise, value=clock.weight**2)

    def _promise(self, memory: Memory, clock: Clock, lookahead: bool) -> Promise:
        return Promise(4 * (memory.width * memory.tally).sqrt())

    def _prime(self, memory: Memory, clock: Clock, size: Tensor) -> Tensor:
        return torch.where(memory.tally > 0, memory.tally, (clock.weight * size).square())
