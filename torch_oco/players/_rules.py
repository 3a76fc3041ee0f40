"""The rounds' weights w_t, and the step rules, each with the regret bound that it earns.

Normalised, the weights are the paper's θ. docs/theory.md derives the bounds.

A rule sets the inverse step a_t, and the move is Prox(w_t·gradient / a_t). Whenever a_t rises, the
player pulls its dual point toward the start by the same ratio. Then, whatever the losses,
Σ w_t·<g_t, z_t - z> ≤ a_T·Ω + Σ error_t, with the errors of Propositions 1 and 2.

The rules here keep to operations that NumPy's arrays share with tensors.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_oco._arrays import library
from torch_oco._checks import ArrayLike, count, finite_tensor, number
from torch_oco._pickles import Versioned

Weights = str | float | None

_NAMED = {"uniform": 0.0, "linear": 1.0}
# Squared weights must stay within float64 over any run that can be played.
_STEEPEST = 10.0
# By the dtype's bytes. Keeps 0/0 out of a first step with no gradient, and a set of one point.
_LEAST_ROOTS = {4: 1e-18, 8: 1e-150}

# The hooks of release 0.1, which a subclass may still define or call.
_FORMER_NAMES = {
    "inverse_step": "_stiffness",
    "observe": "_observe",
    "regret_bound": "_promise",
    "before_lookahead": "_prime",
    "stabilized": "_stabilised",
    "needs_bounded_set": "_needs_width",
}


def power_of(weights: Weights) -> float | None:
    """The power p of the schedule w_t = t^p, or None where the user left it open."""
    if weights is None:
        return None
    if isinstance(weights, str) and weights in _NAMED:
        return _NAMED[weights]
    if isinstance(weights, numbers.Real) and abs(float(weights)) <= _STEEPEST:
        return float(weights)
    raise ValueError(
        f'weights must be "uniform", "linear" or a power of t within ±{_STEEPEST:g}, not '
        f"{weights!r}; pass any other schedule round by round with step(weight=...)"
    )


@dataclass
class Clock:
    """Where a run stands: `rounds` counts them, the latest has `weight`, and all have `total`."""

    power: float = 0.0
    rounds: int = 0
    weight: float = 0.0
    total: float = 0.0
    heaviest: float = 0.0
    #: False once a round was given a weight of its own.
    scheduled: bool = True

    def tick(self, weight: float | None = None) -> "Clock":
        """The clock one round later. `weight` replaces the scheduled one."""
        planned = math.pow(self.rounds + 1, self.power)
        weight = planned if weight is None else number(weight, "weight")
        return Clock(
            self.power,
            self.rounds + 1,
            weight,
            self.total + weight,
            max(self.heaviest, weight),
            self.scheduled and weight == planned,
        )

    def peak(self, horizon: int | None) -> float:
        """The largest weight seen so far, or scheduled up to `horizon`."""
        if horizon is None or (self.power == 0 and not self.scheduled):
            return self.heaviest
        return max(self.heaviest, math.pow(horizon, self.power))


class RuleState(NamedTuple):
    """What a player keeps for a step rule. Each tensor has one number for each copy of the set."""

    #: The set's Ω, from the start. On an unbounded set, half the squared distance travelled.
    width: Tensor
    #: The rule's previous answer; 0 before the first.
    inverse_step: Tensor
    #: The rule's own running statistic.
    tally: Tensor


class RegretBound(NamedTuple):
    """A bound on the unnormalised regret: `bound` + max(0, `excess`), after adding up copies."""

    bound: Tensor
    excess: Tensor | float = 0.0


# Release 0.1's names.
Memory, Promise = RuleState, RegretBound
RuleState.stiffness = RuleState.inverse_step  # type: ignore[attr-defined]


class StepRule(Versioned, ABC):
    """The base of the step rules. A subclass needs only `inverse_step`.

    Each round the player calls `observe`, then `inverse_step`, and steps by `clock.weight` over the
    answer. `clock.rounds` counts this round too, and `clock.total` sums the weights. A rule keeps
    nothing itself: its attributes are its settings, and what it learns goes into the tally.

    >>> from torch_oco import WeightedMirrorDescent
    >>> class InverseRoot(StepRule):  # the step 1/sqrt(t)
    ...     def inverse_step(self, state, clock):
    ...         return torch.full_like(state.width, clock.rounds**0.5)
    >>> x = torch.zeros(1)
    >>> player = WeightedMirrorDescent([x], step_size=InverseRoot())
    >>> for _ in range(2):
    ...     x.grad = torch.ones(1)
    ...     player.step()
    >>> x
    tensor([-1.7071])
    """

    #: Whether a falling step pulls the point toward the start, as the entropic bounds need.
    stabilized: ClassVar[bool] = True
    #: Whether the player must refuse a set with no finite Ω.
    needs_bounded_set: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _keep_former_names(cls)

    @abstractmethod
    def inverse_step(self, state: RuleState, clock: Clock) -> Tensor:
        """a_t, above 0, for each copy of the set."""

    def first_tally(self, width: Tensor) -> Tensor:
        """The tally before any round. Stack tensors shaped as `width` to keep several numbers."""
        return torch.zeros_like(width)

    def observe(self, state: RuleState, clock: Clock, error: Tensor, distance: Tensor) -> Tensor:
        """The new tally; by default the sum of (weight·error)².

        For descent `error` is the gradient's dual norm and `distance` is 0. A player that looks
        ahead from v to z gives the norm of the gradient less its prediction, and ‖z - v‖.
        """
        return state.tally + (clock.weight * error) ** 2

    def before_lookahead(self, state: RuleState, clock: Clock, size: Tensor) -> Tensor:
        """The tally for a move along a predicted gradient of dual norm `size`."""
        return state.tally

    def regret_bound(
        self, state: RuleState, clock: Clock, lookahead: bool
    ) -> Tensor | RegretBound | None:
        """What the rule's theorem promises for each copy's Σ w_t·regret_t; None if it has none."""
        return None

    def _earlier(self, state: RuleState, clock: Clock) -> Tensor:
        """The inverse step with which the point played was chosen."""
        return state.inverse_step + (state.inverse_step == 0) * self.inverse_step(state, clock)


def _keep_former_names(cls: type) -> None:
    own = dict(vars(cls))
    for name, former in _FORMER_NAMES.items():
        if (name in own) != (former in own):
            setattr(cls, *((former, own[name]) if name in own else (name, own[former])))


_keep_former_names(StepRule)


def _root(values: Tensor) -> Tensor:
    return values**0.5 + _LEAST_ROOTS[values.itemsize]


@dataclass(frozen=True)
class Lipschitz(StepRule):
    """The step for `horizon` rounds of gradients with dual norm at most `bound` (G).

    The weighted regret is at most sqrt(2Ω·max θ²·G²·T) (Theorems 1 and 3). Each copy of the set
    uses its own Ω, and `bound` applies to each copy's gradient.
    """

    bound: float
    horizon: int

    needs_bounded_set = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "bound", number(self.bound, "Lipschitz's bound"))
        object.__setattr__(self, "horizon", count(self.horizon, "Lipschitz's horizon"))

    def inverse_step(self, state: RuleState, clock: Clock) -> Tensor:
        largest = clock.peak(self.horizon) * self.bound
        return largest * math.sqrt(self.horizon / 2) / _root(state.width)

    def observe(self, state: RuleState, clock: Clock, error: Tensor, distance: Tensor) -> Tensor:
        # A gradient above the declared bound is charged in full, so the promise stays true.
        charged = (clock.weight * error).clip(clock.peak(self.horizon) * self.bound, None)
        return state.tally + charged**2 / (2 * self._earlier(state, clock))

    def regret_bound(self, state: RuleState, clock: Clock, lookahead: bool) -> RegretBound:
        return RegretBound(state.inverse_step * state.width + state.tally)


@dataclass(frozen=True)
class StronglyConvex(StepRule):
    """The step w_t/(α·Σw) for losses that stay convex when `alpha`·ω is subtracted.

    With linear weights, the default under this rule, the step is 2/(α(t+1)) and the weighted
    regret at most 2G²/(α(T+1)) (Theorem 2), G being the largest gradient seen. `regret()` trusts
    `alpha`: a value that is too large makes it false.
    """

    alpha: float

    stabilized = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", number(self.alpha, "StronglyConvex's alpha"))

    def inverse_step(self, state: RuleState, clock: Clock) -> Tensor:
        return 0 * state.width + self.alpha * clock.total

    def observe(self, state: RuleState, clock: Clock, error: Tensor, distance: Tensor) -> Tensor:
        xp, factor = library(state.tally), clock.weight**2 / (2 * self.alpha * clock.total)
        tally: Tensor = xp.stack([state.tally[0] + factor, xp.maximum(state.tally[1], error**2)])
        return tally

    def first_tally(self, width: Tensor) -> Tensor:
        return width.new_zeros((2, *width.shape))

    def regret_bound(self, state: RuleState, clock: Clock, lookahead: bool) -> RegretBound | None:
        if lookahead:
            return None
        factor, largest = state.tally
        if clock.scheduled and clock.power == 1:
            return RegretBound(largest * clock.rounds / self.alpha)
        return RegretBound(factor * largest)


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

    def inverse_step(self, state: RuleState, clock: Clock) -> Tensor:
        return 0 * state.width + self.lipschitz * clock.peak(self.horizon)

    def observe(self, state: RuleState, clock: Clock, error: Tensor, distance: Tensor) -> Tensor:
        # Proposition 2's error terms. They sum to at most 0 when the declared constant is right.
        inverse = self._earlier(state, clock)
        return state.tally + ((clock.weight * error) ** 2 / inverse - inverse * distance**2) / 2

    def regret_bound(self, state: RuleState, clock: Clock, lookahead: bool) -> RegretBound | None:
        if not lookahead:
            return None
        return RegretBound(state.inverse_step * state.width, state.tally)


@dataclass(frozen=True)
class Adaptive(StepRule):
    """The step w_t·sqrt(Ω/S), where S = Σ w_s²‖g_s‖². It needs no constant and no horizon.

    The weighted regret is at most 4·sqrt(Ω·S)/Σw. For mirror prox, g is the difference of the
    round's two gradients, and S starts from the first gradient. On an unbounded set the distance
    travelled stands in for Ω, and nothing is promised.
    """

    def inverse_step(self, state: RuleState, clock: Clock) -> Tensor:
        return _root(state.tally) / _root(state.width)

    def regret_bound(self, state: RuleState, clock: Clock, lookahead: bool) -> RegretBound:
        return RegretBound(4 * (state.width * state.tally).sqrt())

    def before_lookahead(self, state: RuleState, clock: Clock, size: Tensor) -> Tensor:
        return state.tally + (state.tally == 0) * (clock.weight * size) ** 2
