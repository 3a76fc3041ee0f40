"""Regret matching: its update, the player, and the bare form for the table and tree solvers."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_oco._arrays import Array, bare, library, wrapped
from torch_oco.maps import EuclideanSimplex, MirrorMap, Simplex
from torch_oco.players import _groups
from torch_oco.players._batch import Batch, Group
from torch_oco.players._player import Player
from torch_oco.players._rules import Clock, RegretBound, Weights

# A checkpoint's keys, and the arrays that they hold.
_SAVED = {
    "strategy": "strategy",
    "clipped_regret": "_clipped",
    "sum_strategy": "_sum_strategy",
    "sum_reward": "_sum_reward",
}
# A trace of the last strategy decides the next when no choice has any regret.
_TRACE = 1e-20
_DUST = 1e-12
VARIANTS = ("plain", "plus", "predictive")


def match_regrets(
    summed: Array,
    regrets: Array,
    strategy: Array,
    totals: Callable[[Array], Array],
    variant: str,
    optimism: float = 1.0,
) -> Array:
    """One update: add `regrets` to `summed`, and overwrite them with the next strategy.

    "plain" keeps Q_t = Q_{t-1} + r_t and plays in proportion to max(Q_t, 0). "plus" keeps
    Q_t = max(Q_{t-1} + r_t, 0). "predictive" does too, and plays max(Q_t + optimism·r_t, 0),
    which is optimistic mirror descent on the orthant. Returns the totals that it divided by.
    """
    xp = library(summed)
    # Both libraries take the maximum with an array sooner than with a number.
    zeros = xp.zeros_like(summed)
    summed += regrets
    if variant != "plain":
        xp.maximum(summed, zeros, out=summed)
    if variant == "predictive":
        if optimism != 1:
            regrets *= optimism
        regrets += summed
    wish = xp.maximum(regrets if variant == "predictive" else summed, zeros, out=regrets)
    wish += xp.multiply(strategy, _TRACE, out=zeros)
    mass = totals(wish)
    wish /= mass
    # Left alone, the traces would shrink into subnormal numbers, which are very slow.
    wish *= wish > _DUST
    return mass


class Simplices(Protocol):
    """A product of simplices, laid along the last dimension of an array.

    A `strategy` holds a probability vector for each simplex. The `point` that it stands for is
    the same vector on a lone simplex, and the realisation plan in a game tree.
    """

    def totals(self, weights: Array) -> Array:
        """For each entry, the sum of `weights` over its simplex. It need only broadcast."""

    def regrets(self, rewards: Array, strategy: Array) -> Array:
        """Overwrite `rewards` with the counterfactual regrets. Returns <rewards, point>."""

    def point(self, strategy: Array) -> Array:
        """The point of the set that `strategy` plays."""


class OneSimplex:
    """A lone simplex along the last dimension."""

    def totals(self, weights: Array) -> Array:
        return weights.sum() if weights.ndim == 1 else weights.sum(-1)[..., None]

    def regrets(self, rewards: Array, strategy: Array) -> Array:
        earned = rewards @ strategy if rewards.ndim == 1 else (rewards * strategy).sum(-1)
        rewards -= earned if rewards.ndim == 1 else earned[..., None]
        return earned

    def point(self, strategy: Array) -> Array:
        return strategy


class Matching(Batch):
    """The state's "strategy" has a probability vector for each simplex; "regrets" is the sum Q.

    "errors" sums the squared regrets, or for the predictive variant their squared changes from the
    "latest". Over any one simplex, ‖max(Q, 0)‖² never passes that sum.
    """

    ENTRIES = ("strategy", "regrets", "latest", "errors")
    NUMBERS = ("heaviest",)

    def plan(self, clock: Clock) -> None:
        variant, changes, point = self.group["variant"], self.changes, self.spare["point"]
        old, new = (
            {name: bare(wrapped(arrays[name])) for name in self.ENTRIES}
            for arrays in (self.state, self.spare)
        )
        if not self.lr:
            self.stay()
            return
        # Clipped sums bound the weighted regret as they are, so long as the weights never fall.
        weight = clock.weight if variant == "plain" else 1.0
        if variant != "plain" and clock.weight < self.state["heaviest"]:
            changes["proven"] = False
        regrets = new["strategy"]
        regrets[...] = bare(wrapped(self.gradient)) * (-self.lr * weight)
        self._simplices.regrets(regrets, old["strategy"])
        error = regrets - old["latest"] if variant == "predictive" else regrets
        new["errors"][...] = old["errors"] + error * error
        new["latest"][...], new["regrets"][...] = regrets, old["regrets"]
        match_regrets(new["regrets"], regrets, old["strategy"], self._simplices.totals, variant)
        bare(wrapped(point))[...] = self._simplices.point(regrets)
        changes |= {name: self.spare[name] for name in self.ENTRIES}
        changes["heaviest"] = max(self.state["heaviest"], weight, clock.weight)
        self.move_to(point, self.ops.lengths(point))

    def working_dtype(
        self, geometry: MirrorMap, dtype: torch.dtype, precise: torch.dtype
    ) -> torch.dtype:
        return precise

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        geometry: Any = layout.own.map
        self._tree: Any = geometry if hasattr(geometry, "simplices") else None
        self._simplices: Simplices = (
            self._tree.simplices(layout.device) if self._tree else OneSimplex()
        )
        if "strategy" not in state:
            state |= {name: layout.filled(0.0) for name in self.ENTRIES} | {"heaviest": 0.0}
            for place, point in enumerate(layout.split(state["point"])):
                start = self.entered(place, point)
                state["proven"] &= torch.equal(start.to(point), point)
                self.restart_from(place, start)

    def restart_from(self, place: int, point: Tensor) -> None:
        strategy = self._tree.behaviour(point.double()) if self._tree else point
        self.layout.views(self.state["strategy"])[place].copy_(strategy)

    def promise(self, clock: Clock) -> RegretBound:
        layout, errors = self.layout, bare(wrapped(self.state["errors"]))
        roots = layout.empty()
        bare(wrapped(roots))[...] = self._simplices.totals(errors) ** 0.5
        bound = layout.geometry.support(layout.shaped(roots))
        weight = 1.0 if self.group["variant"] == "plain" else self.state["heaviest"]
        # The point that is charged was rounded to the parameter's dtype.
        rounding = 4 * torch.finfo(self.members[0].parameter.dtype).eps
        slack = rounding * layout.shaped_per_copy(self.state["sum_size"]) if self.ledger else 0.0
        return RegretBound(weight * bound + slack)

    def step_sizes(self, clock: Clock) -> Tensor:
        """How far a unit of regret moves the strategy."""
        masses = wrapped(self.state["regrets"]).clamp(min=0).sum(-1).reshape(-1)
        return 1 / masses[masses > 0]


class RegretMatching(Player):
    """Plays each choice in proportion to how much it regrets not having played it.

    It has no step size, and scaling the loss changes nothing. With r_t the round's regret against
    each choice, the variants keep a sum Q and play in proportion to:

    - "plain": max(Q_t, 0), where Q_t = Q_{t-1} + w_t·r_t.
    - "plus": Q_t = max(Q_{t-1} + r_t, 0), so a choice that has done badly can return at once.
    - "predictive": max(Q_t + r_t, 0) with the same Q. This is `solve_matrix_game`'s update.

    On a `Treeplex` they are counterfactual regret minimisation: CFR, CFR+ and predictive CFR+.

    Args:
        mirror_map: `Simplex()`, the default, `EuclideanSimplex()` or a `Treeplex`.
        variant: One of the three above. A group may set its own.
        lr: A factor on each round's regrets, for schedulers. Only its changes matter.

    See `Player` for the other arguments.

    >>> import torch
    >>> x = torch.zeros(3)
    >>> player = RegretMatching([x])
    >>> x.grad = torch.tensor([0.0, 1.0, 5.0])
    >>> player.step()
    >>> x
    tensor([0.6667, 0.3333, 0.0000])

    Hart and Mas-Colell; Tammelin; Farina, Kroer and Sandholm.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        variant: str = "predictive",
        mirror_map: MirrorMap | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        self._options = {"variant": variant}
        super().__init__(
            params,
            lr,
            mirror_map=mirror_map,
            weights=weights,
            maximize=maximize,
            track=track,
            weight_decay=weight_decay,
        )

    def _complete(self, group: Group) -> None:
        if group["mirror_map"] is None:
            group["mirror_map"] = Simplex()
        _groups.complete(group, self, bets=False, rules=False)
        tree = hasattr(group["mirror_map"], "simplices")
        if not (tree or isinstance(group["mirror_map"], Simplex | EuclideanSimplex)):
            raise ValueError(
                f"RegretMatching plays on a Simplex or a Treeplex, not {group['mirror_map']!r}; "
                "WeightedMirrorDescent takes any set"
            )
        if group["variant"] not in VARIANTS:
            raise ValueError(
                f'variant must be "plain", "plus" or "predictive", not {group["variant"]!r}'
            )

    def _batch_class(self, group: Group) -> type[Batch]:
        return Matching


class RegretMatcher:
    """Maximises linear rewards over `simplices`, with no step size and no projection.

    On a game tree this is counterfactual regret minimisation. It starts from equal weights.
    """

    def __init__(
        self,
        size: int,
        dtype: torch.dtype,
        device: torch.device,
        simplices: Simplices | None = None,
        variant: str = "predictive",
        optimism: float = 1.0,
    ) -> None:
        self._simplices, self._variant = simplices or OneSimplex(), variant
        self._optimism = optimism
        ones = bare(torch.ones(size, dtype=dtype, device=device))
        self.strategy = ones / self._simplices.totals(ones)
        xp = self._xp = library(self.strategy)
        self._clipped, self._scratch = xp.zeros_like(ones), xp.empty_like(ones)
        self._sum_strategy = xp.zeros_like(self.strategy, dtype=xp.float64)
        self._sum_reward = xp.zeros_like(self._sum_strategy[:1])
        self._mass = self._clipped.sum()
        self._weight = self._total = 0.0

    @property
    def clipped(self) -> Array:
        """The sums Q, which must not be written to."""
        return self._clipped

    def show(self, weight: float) -> Array:
        """The point played, which is counted into the average that the opponent has faced."""
        point = self._simplices.point(self.strategy)
        self._sum_strategy += self._xp.multiply(point, weight, out=self._scratch)
        self._weight, self._total = weight, self._total + weight
        return point

    def observe(self, rewards: Array, weight: float) -> None:
        """Charge `strategy` with `rewards`, which are overwritten, and choose the next."""
        simplices = self._simplices
        self._sum_reward += weight * simplices.regrets(rewards, self.strategy)
        self._mass = match_regrets(
            self._clipped, rewards, self.strategy, simplices.totals, self._variant, self._optimism
        )
        self.strategy = rewards

    def state(self) -> dict[str, Any]:
        arrays = {name: wrapped(getattr(self, attribute)) for name, attribute in _SAVED.items()}
        return arrays | {"weight": self._weight, "total_weight": self._total}

    def load(self, state: dict[str, Any]) -> None:
        for name, attribute in _SAVED.items():
            wrapped(getattr(self, attribute)).copy_(state[name])
        self._weight, self._total = state["weight"], state["total_weight"]

    def average(self) -> Tensor:
        return wrapped(self._sum_strategy / self._total)

    def in_use(self) -> Tensor:
        """Which choices are played, or have a regret that could bring them back."""
        return wrapped((self.strategy > 0) | (self._clipped > 0))

    def regret(self, best_reward: float) -> float:
        """The weighted regret, given the most that a choice earns against the rival's average."""
        return best_reward - float(self._sum_reward[0]) / self._total

    def guarantee(self) -> float:
        """On a lone simplex, r_t ≤ Q_t - Q_{t-1} and the weights rise, so Σ w_t·r_t ≤ w_T·Q_T."""
        return float(self._clipped.max()) * self._weight / self._total

    def step_size(self) -> float:
        """How far a unit of regret moves the strategy; NaN while there is no regret."""
        return 1 / mass if (mass := float(self._mass.max())) > _DUST else float("nan")
