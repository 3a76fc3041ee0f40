"""Projections that shift every entry by one threshold and clip. All act on the last dimension."""

import math

import torch
from torch import Tensor

_FILTER_FROM = 2048
_SAMPLE = 1024
_MOST_FILTERS = 30
_ALL_PAIRS_UP_TO = 16
# Below this size, an entry minus a cap loses nothing that matters to rounding.
_MODERATE = 1e3


def onto_simplex(rows: Tensor, total: Tensor | float = 1.0) -> Tensor:
    """Project onto {x ≥ 0, Σx = total}. A tensor `total` has shape (..., 1)."""
    # Without the shift, a huge entry would absorb `total` in rounding.
    shifted = rows - rows.amax(-1, keepdim=True)
    if shifted.shape[-1] == shifted.numel() >= _FILTER_FROM and not shifted.requires_grad:
        return shifted.sub_(_by_filtering(shifted.reshape(-1), total)).clamp_(min=0)
    return (shifted - _by_sorting(shifted, total)).clamp(min=0)


def _by_sorting(rows: Tensor, total: Tensor | float) -> Tensor:
    ordered = rows.sort(-1, descending=True).values
    ranks = torch.arange(1, ordered.shape[-1] + 1, dtype=rows.dtype, device=rows.device)
    return ((ordered.cumsum(-1) - total) / ranks).amax(-1, keepdim=True)


def _by_filtering(entries: Tensor, total: Tensor | float) -> Tensor:
    """Any subset's threshold is below the true one, so the entries under it can be dropped.

    The largest entry is 0. Once none drops out, the threshold is the true one.
    """
    total = total.reshape(()) if isinstance(total, Tensor) else total
    count, excess = len(entries) + 1, torch.empty_like(entries)
    threshold = _by_sorting(entries[:: 1 + count // _SAMPLE], total)[0].clamp(min=-total)
    threshold = threshold.maximum((entries.sum() - total) / len(entries))
    for _ in range(_MOST_FILTERS):
        mass = torch.sub(entries, threshold, out=excess).clamp_(min=0).sum()
        if not mass > 0:
            return threshold
        before, count = count, int(excess.sign_().sum())
        if count < len(entries) / 16:
            entries = entries[entries > threshold]
            excess = excess[:count]
        if count < _FILTER_FROM:
            break
        threshold = threshold + (mass - total) / count
        if count >= before:
            return threshold
    return _by_sorting(entries, total)


def onto_capped_simplex(rows: Tensor, caps: Tensor, total: Tensor | float) -> Tensor:
    """Project onto {0 ≤ x ≤ caps, Σx = total}, or return `caps` if they sum to less."""
    if rows.shape[-1] <= _ALL_PAIRS_UP_TO and rows.abs().max() < _MODERATE:
        return _by_all_pairs(rows, caps, total)
    ordered, order = rows.sort(-1, descending=True)
    filled = caps.gather(-1, order).cumsum(-1)
    last = (filled < total).sum(-1, keepdim=True).clamp(max=rows.shape[-1] - 1)
    # The threshold lies within one cap below the entry that completes the total. Measuring from
    # that entry, and clipping, keeps huge entries from absorbing the caps in rounding.
    reach = caps.amax(-1, keepdim=True)
    shifted = (rows - ordered.gather(-1, last)).clamp(-reach, reach)

    # The mass is piecewise linear in the threshold, with a kink where an entry starts or fills.
    kinks, source = torch.cat([shifted, shifted - caps], -1).sort(dim=-1, descending=True)
    slopes = (1 - 2 * (source >= rows.shape[-1])).cumsum(-1)[..., :-1]
    mass = (slopes * (kinks[..., :-1] - kinks[..., 1:])).cumsum(-1)
    piece = (mass < total).sum(-1, keepdim=True).clamp(max=mass.shape[-1] - 1)
    excess = (mass.gather(-1, piece) - total) / slopes.gather(-1, piece).clamp(min=1)
    threshold = kinks.gather(-1, piece + 1) + excess
    return torch.minimum((shifted - threshold).clamp(min=0), caps)


def _by_all_pairs(rows: Tensor, caps: Tensor, total: Tensor | float) -> Tensor:
    """Try every kink as the threshold, and interpolate. On short rows this beats sorting."""
    # With the batch last, every reduction runs along contiguous memory.
    entries, tops = (part.movedim(-1, 0).contiguous() for part in (rows, caps))
    halves = (entries, entries - tops)
    kinks = torch.cat(halves)
    excess = torch.cat(
        [(entries - h[:, None]).clamp_(min=0).clamp_(max=tops).sum(1) for h in halves]
    )
    excess -= total.squeeze(-1) if isinstance(total, Tensor) else total
    short = excess <= 0
    high, under = kinks.where(short, math.inf).amin(0), excess.where(short, -math.inf).amax(0)
    low, over = kinks.where(~short, -_MODERATE * 4).amax(0), excess.where(~short, math.inf).amin(0)
    threshold = high.lerp(low, under / (under - over))
    return (rows - threshold[..., None]).clamp_(min=0).clamp_(max=caps)


def fill_greedily(rows: Tensor, caps: Tensor, total: Tensor | float) -> Tensor:
    """Spend `total` on the largest entries first, each up to its cap."""
    order = rows.argsort(dim=-1, descending=True)
    ordered = caps.gather(-1, order)
    left = (total - (ordered.cumsum(-1) - ordered)).clamp(min=0)
    return torch.zeros_like(rows).scatter(-1, order, torch.minimum(left, ordered))
