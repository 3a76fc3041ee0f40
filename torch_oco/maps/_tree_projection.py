"""The Euclidean projection onto a treeplex."""

import torch
from torch import Tensor

from torch_oco.maps._information_sets import InformationSets

_MOST_PASSES = 500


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
