"""One player's strategies in a game tree, with the dilated entropy."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._arrays import uses_numpy
from torch_oco._checks import ArrayLike
from torch_oco._precision import rounding
from torch_oco.maps._base import Dims, MirrorMap, narrowed, needs_float64, tolerance
from torch_oco.maps._conic import ConicForm
from torch_oco.maps._information_sets import InformationSets, Level
from torch_oco.maps._simplex import smallest

_MOST_PASSES = 500


@needs_float64
class Treeplex(MirrorMap):
    """The plans of a player who decides several times, and remembers what it saw and did.

    A point has one entry for each *sequence* of the player's own actions: the probability of
    taking them all. Entry 0 is the empty sequence, and is 1. The actions of each information set
    follow in turn, and sum to the entry of the sequence that leads to that set.

    ω is the dilated entropy Σ x·log(x/x_parent), and Ω is the log of the number of pure plans. A
    gradient is measured by the largest sum of its magnitudes along a pure plan. In that norm ω is
    1-strongly convex, by Pinsker's inequality for the mixtures of pure plans.

    Args:
        parents: For each information set, the entry that leads to it. That must be an earlier one.
        actions: For each information set, its number of actions.
        dim: The dimension that holds the sequences.

    >>> plans = Treeplex(parents=[0, 1], actions=[2, 2])  # the first action leads to a choice
    >>> plans.maximizer(torch.tensor([0.0, 0.0, 2.0, 1.0, 3.0]))
    tensor([1., 1., 0., 0., 1.])
    >>> plans.behaviour(torch.tensor([1.0, 0.5, 0.5, 0.125, 0.375]))
    tensor([1.0000, 0.5000, 0.5000, 0.2500, 0.7500])
    """

    def __init__(self, parents: ArrayLike, actions: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._parents, self._actions = _whole(parents, "parents"), _whole(actions, "actions")
        if len(self._parents) != len(self._actions):
            raise ValueError(
                f"Treeplex has {len(self._parents)} parents and {len(self._actions)} numbers of "
                "actions; give one of each for every information set"
            )
        if (self._actions < 1).any():
            index = int(self._actions.argmin())
            raise ValueError(f"Treeplex is empty: information set {index} has no action; give one")
        starts = 1 + self._actions.cumsum() - self._actions
        if (late := self._parents >= starts).any():
            index = int(late.argmax())
            raise ValueError(
                f"Treeplex's information set {index} starts at entry {starts[index]}, but its "
                f"parent is entry {self._parents[index]}; list each set after the one above it"
            )
        #: The number of sequences, which is the length of a point.
        self.size = 1 + int(self._actions.sum())
        self._placed: dict[torch.device | None, InformationSets] = {}

    def plan(self, behaviour: Tensor) -> Tensor:
        """The point that takes each action with its probability in `behaviour`.

        Any weights that are not negative will do. The result is differentiable in them.
        """
        sets, rows = self._split(behaviour)
        parts = list(sets.by_depth(sets.strategy(rows)).split(_widths(sets), -1))
        for depth, level in enumerate(sets.levels, 1):
            parts[depth] = parts[depth] * parts[depth - 1].index_select(-1, level.leads)
        return self._as_point(sets.as_given(torch.cat(parts, -1)), behaviour)

    def behaviour(self, point: Tensor) -> Tensor:
        """Each action's probability at its information set; equal where `point` never gets."""
        sets, rows = self._split(point)
        return self._as_point(sets.strategy(rows.clamp(min=0)), point)

    def simplices(self, device: torch.device) -> InformationSets:
        """The information sets, for the regret matching that runs at each."""
        return self._sets(None if uses_numpy(device) else device)

    def project(self, point: Tensor) -> Tensor:
        return self._as_point(onto_treeplex(*self._split(point.detach())), point)

    def support(self, direction: Tensor) -> Tensor:
        if direction.requires_grad and torch.is_grad_enabled():
            return self._sum(self.maximizer(direction) * direction)
        sets, rows = self._split(direction.detach())
        return narrowed(sets.induction(rows)[0], direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        sets, rows = self._split(direction.detach())
        return self._as_point(sets.point(sets.best_response(rows)), direction)

    def contains(self, point: Tensor) -> Tensor:
        sets, rows = self._split(point.detach())
        ordered = sets.by_depth(rows)
        excess, size = (rows[..., 0] - 1).abs() - rows.clamp(max=0).sum(-1), rows.abs().sum(-1)
        for level in sets.levels:
            arriving = ordered[..., level.above].index_select(-1, level.parents)
            excess = excess + (level.sums(ordered[..., level.sequences]) - arriving).abs().sum(-1)
        return size.isfinite() & (excess <= tolerance(point) * size)

    def to_dual(self, point: Tensor) -> Tensor:
        sets, rows = self._split(point)
        chances = sets.strategy(rows.clamp(min=0))
        return self._as_point(chances.clamp(min=smallest(point)).log(), point)

    def from_dual(self, dual: Tensor) -> Tensor:
        return self._settle(dual)[0]

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        x, z = point.double(), start.double()
        return narrowed(self._sum(x * (self.to_dual(x) - self.to_dual(z))), point)

    def norm(self, displacement: Tensor) -> Tensor:
        sets, rows = self._split(displacement.detach())
        sizes = sets.by_depth(rows.abs())
        for level in reversed(sets.levels):
            below = level.sums(sizes[..., level.sequences])
            sizes[..., level.above].scatter_reduce_(
                -1, level.parents.expand_as(below), below, "amax"
            )
        return narrowed(sizes[..., 0], displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return self.support(direction.abs())

    def width(self, start: Tensor) -> Tensor:
        return self.support(-self.behaviour(start).log())

    def conic_form(self, form: ConicForm) -> None:
        plan, starts = form.point, 1 + self._actions.cumsum() - self._actions
        form.nonnegative(plan)
        form.zero(plan[..., 0] - 1)
        for count in np.unique(self._actions):
            sets = self._actions == count
            actions = starts[sets, None] + np.arange(count)
            form.zero(plan[..., actions].sum(-1) - plan[..., self._parents[sets]])

    def __repr__(self) -> str:
        dim = "" if self.dim == -1 else f", dim={self.dim}"
        return f"Treeplex(<{len(self._actions)} information sets, {self.size} sequences>{dim})"

    def _stored(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def _settings(self) -> dict[str, Tensor]:
        data = {"parents": self._parents, "actions": self._actions}
        return {name: torch.from_numpy(numbers).double() for name, numbers in data.items()}

    def _check(self, like: Tensor) -> None:
        if self._size(like) != self.size:
            raise ValueError(
                f"this Treeplex has {self.size} sequences, the empty one included, which does not "
                f"fit a point of shape {tuple(like.shape)}; start from torch.zeros({self.size})"
            )

    def _enter(self, point: Tensor, name: str) -> Tensor:
        rows = self._wide_rows(point)
        inside = (self.contains(point)[..., None] & (rows >= 0)).all(-1, keepdim=True)
        blank = (rows == 0).all(-1, keepdim=True)
        if (wrong := (rows <= 0) & ~inside & ~blank).any():
            raise ValueError(
                f"Treeplex needs a plan or positive weights, but {name} holds "
                f"{rows[wrong].min().item():g}; start from all zeros, or from project(point)"
            )
        wide = self._unrows(rows, point)
        fresh = torch.where(blank, self._rows(self.center(wide)), self._rows(self.plan(wide)))
        return self._as_point(torch.where(inside, rows, fresh), point)

    def _start_dual(self, point: Tensor) -> Tensor:
        # A probability of exactly 0 could never grow, so it counts as one lost to rounding.
        chances = self.behaviour(point.double())
        lost = torch.finfo(point.dtype).eps / self.size
        return self.to_dual(torch.where(chances > 0, chances, lost))

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        sets, rows = self._split(dual.detach())
        logs = sets.induction(rows, _soft_maxima)[1]
        # Beside a huge dual the soft maximum rounds to the largest, so the chances are summed anew.
        chances = logs.exp()
        totals = sets.totals(chances)
        point, logs = sets.point(chances / totals), logs - totals.log()
        return self._as_point(point, dual), self._as_point(logs, dual)

    def _tangent(self, direction: Tensor) -> Tensor:
        # Centring each set between its best and worst outcome leaves the least `dual_norm`.
        sets, rows = self._split(direction.detach())
        behind = sets.induction(torch.stack([rows, -rows]))[1]
        return self._as_point((behind[0] - behind[1]) / 2, direction)

    def _radius(self, like: Tensor) -> Tensor:
        longest = self.support(torch.ones_like(like, dtype=torch.float64))
        return longest.sqrt() * (1 + rounding(1))

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        return zeros, zeros + 1

    def _sets(self, device: torch.device | None) -> InformationSets:
        if device not in self._placed:
            # They outlive this call, and may later be used where gradients are recorded.
            with torch.inference_mode(False):
                self._placed[device] = InformationSets(self._parents, self._actions, device)
        return self._placed[device]

    def _split(self, tensor: Tensor) -> tuple[InformationSets, Tensor]:
        self._check(tensor)
        return self._sets(tensor.device), self._wide_rows(tensor)


def _widths(sets: InformationSets) -> list[int]:
    return [1, *(len(level.owners) for level in sets.levels)]


def _soft_maxima(level: Level, worth: Tensor) -> Tensor:
    tops: Tensor = level.maxima(worth)
    return tops.add(level.sums((worth - level.spread(tops)).exp()).log())


def _whole(value: ArrayLike, name: str) -> NDArray[np.int64]:
    numbers = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    real = numbers.ndim == 1 and numbers.dtype.kind in "fiu"
    if not real or not ((numbers >= 0) & (numbers < 2**40) & (numbers == numbers.round())).all():
        raise ValueError(
            f"Treeplex's {name} must be a list of whole numbers of at least 0, one for each "
            "information set"
        )
    return numbers.astype(np.int64)


def onto_treeplex(sets: InformationSets, rows: Tensor) -> Tensor:
    """Project each row, by policy iteration on which actions are in use.

    Giving an information set the mass t has a marginal cost that is concave and piecewise linear
    in t: the least of one line for each choice of the actions in use. A pass up the tree finds
    the lines of the present choice. A pass down shares out the mass by them, and uses exactly the
    actions that get some, which lowers the cost at the root. So no choice comes twice.
    """
    # Measuring each action from the best response leaves the projection as it is, and keeps a
    # huge entry from absorbing the mass in rounding. No marginal cost exceeds the tree's size.
    costs = sets.by_depth(sets.induction(rows)[1]).neg().clamp_(max=2 * sets.size)
    best = used = costs == 0
    masses = torch.ones_like(costs)
    for _ in range(_MOST_PASSES):
        earlier, masses = masses, _masses(sets, costs, used)
        before, used = used, best | (masses > 0)
        # Rounding may turn an action with no mass on and off for ever.
        changed = torch.maximum(masses.abs(), earlier.abs())[before != used]
        if not (changed > 8 * torch.finfo(rows.dtype).eps).any():
            break
    plan: Tensor = sets.point(sets.strategy(sets.as_given(masses.clamp_(min=0))))
    return plan


def _masses(sets: InformationSets, costs: Tensor, used: Tensor) -> Tensor:
    """The masses that equalise the marginal costs, slope·mass + intercept, of the `used`."""
    slopes, intercepts, lines = torch.ones_like(costs), costs.clone(), []
    for level in reversed(sets.levels):
        give = used[..., level.sequences] / slopes[..., level.sequences]
        slope = 1 / level.sums(give)
        intercept = slope * level.sums(give * intercepts[..., level.sequences])
        slopes[..., level.above] += level.raised(slope)
        intercepts[..., level.above] += level.raised(intercept)
        lines.append((slope, intercept))
    masses = torch.ones_like(costs)
    for level, (slope, intercept) in zip(sets.levels, reversed(lines), strict=True):
        own, arriving = level.sequences, (masses[..., level.above] * used[..., level.above])
        price = slope * arriving.index_select(-1, level.parents).clamp(min=0) + intercept
        masses[..., own] = (level.spread(price) - intercepts[..., own]) / slopes[..., own]
    return masses
