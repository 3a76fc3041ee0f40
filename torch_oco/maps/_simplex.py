"""Probability vectors, in the entropic and the Euclidean geometry, and projections onto them."""

import math

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, number
from torch_oco._precision import rounding, widen
from torch_oco.maps._base import Dims, MirrorMap, Polytope, narrowed
from torch_oco.maps._conic import ConicForm

_FILTER_FROM = 2048
_SAMPLE = 1024
_MOST_FILTERS = 30
_ALL_PAIRS_UP_TO = 16
# Below this size, an entry minus a cap loses nothing that matters to rounding.
_MODERATE = 8.0


class _SumsToOne(MirrorMap):
    """The vectors within `_ranges` that sum to 1."""

    _is_simplex = True

    def conic_form(self, form: ConicForm) -> None:
        form.zero(form.point.sum(-1) - 1)
        form.nonnegative(form.point)

    def _slack(self, point: Tensor) -> Tensor:
        return point.minimum(self._ranges(torch.zeros_like(point))[1] - point)

    def _radius(self, like: Tensor) -> Tensor:
        return self._filled(1.0, like)

    def _tangent(self, direction: Tensor) -> Tensor:
        rows = self._rows(direction)
        return self._unrows(rows - rows.mean(-1, keepdim=True), direction)


class _Probabilities(_SumsToOne):
    """The simplex as a set, before a geometry is chosen."""

    def project(self, point: Tensor) -> Tensor:
        return self._as_point(onto_simplex(self._wide_rows(point)), point)

    def support(self, direction: Tensor) -> Tensor:
        return self._rows(direction).amax(-1)

    def maximizer(self, direction: Tensor) -> Tensor:
        rows = self._rows(direction)
        vertex = torch.zeros_like(rows).scatter(-1, rows.argmax(-1, keepdim=True), 1)
        return self._as_point(vertex, direction)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        return zeros, zeros + 1


class Simplex(_Probabilities):
    """Probability vectors with the entropy ω = Σ x·log x: multiplicative weights, Ω = log n.

    The norm is ℓ1, so gradients are measured by their largest entry.

    >>> Simplex().prox(torch.tensor([0.5, 0.5]), torch.tensor([3.0, 1.0]).log())
    tensor([0.2500, 0.7500])
    """

    def to_dual(self, point: Tensor) -> Tensor:
        return point.clamp(min=smallest(point)).log()

    def from_dual(self, dual: Tensor) -> Tensor:
        return self._as_point(self._wide_rows(dual).softmax(-1), dual)

    def prox(self, point: Tensor, direction: Tensor) -> Tensor:
        return narrowed(self.from_dual(widen(point).log() - direction), point)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        x, z = widen(point), widen(start)
        return narrowed(self._sum(x * (self.to_dual(x) - self.to_dual(z)) - x + z), point)

    def norm(self, displacement: Tensor) -> Tensor:
        return self._sum(displacement.abs())

    def dual_norm(self, direction: Tensor) -> Tensor:
        return self._rows(direction).abs().amax(-1)

    def width(self, start: Tensor) -> Tensor:
        return -self._rows(start).amin(-1).log()

    def _enter(self, point: Tensor, name: str) -> Tensor:
        rows = self._wide_rows(point)
        inside = (self.contains(point)[..., None] & (rows >= 0)).all(-1, keepdim=True)
        blank = (rows == 0).all(-1, keepdim=True)
        wrong = (rows <= 0) & ~inside & ~blank
        if wrong.any():
            raise ValueError(
                f"Simplex needs positive weights, but {name} holds {rows[wrong].min().item():g}; "
                "start from all zeros (the uniform vector) or use EuclideanSimplex"
            )
        weights = torch.where(blank, 1.0, rows)
        normal = weights / weights.sum(-1, keepdim=True)
        return self._as_point(torch.where(inside, rows, normal), point)

    def _start_dual(self, point: Tensor) -> Tensor:
        # A weight of exactly 0 could never grow, so it counts as one lost to rounding.
        lost = torch.finfo(point.dtype).eps / self._size(point)
        return self._settle(torch.where(point > 0, point.double(), lost).log())[1]

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        logs = self._unrows(self._rows(dual).log_softmax(-1), dual)
        return logs.exp(), logs

    def _tangent(self, direction: Tensor) -> Tensor:
        rows = self._rows(direction)
        middle = torch.lerp(rows.amin(-1, keepdim=True), rows.amax(-1, keepdim=True), 0.5)
        return self._unrows(rows - middle, direction)


class EuclideanSimplex(_Probabilities, Polytope):
    """Probability vectors with ω = ½‖x‖²: weights reach exactly 0, and Ω = (1 - 1/n)/2.

    >>> EuclideanSimplex().project(torch.tensor([0.75, 0.5, -1.0]))
    tensor([0.6250, 0.3750, 0.0000])
    """


class CappedSimplex(_SumsToOne, Polytope):
    """Probability vectors with each entry at most `cap`, a number or one for each entry.

    Over n losses, the largest weighted mean is their CVaR at tail share 1/(n·cap).

    >>> CappedSimplex(0.5).project(torch.tensor([9.0, 1.0, 1.0]))
    tensor([0.5000, 0.2500, 0.2500])
    """

    def __init__(self, cap: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._cap = finite_tensor(cap, "CappedSimplex's cap")
        if (self._cap < 0).any() or not self._cap.any():
            raise ValueError(
                f"CappedSimplex is empty: a cap is {self._cap.min().item():g}; give caps that are "
                "not negative and sum to at least 1"
            )
        self._fits: set[torch.Size] = set()

    def project(self, point: Tensor) -> Tensor:
        rows = self._wide_rows(point)
        return self._as_point(onto_capped_simplex(rows, self._caps(point), 1.0), point)

    def maximizer(self, direction: Tensor) -> Tensor:
        rows = self._wide_rows(direction)
        return self._as_point(fill_greedily(rows, self._caps(direction), 1.0), direction)

    def width(self, start: Tensor) -> Tensor:
        """The largest ½‖z - start‖² over the set; an upper bound when the caps differ."""
        if self._cap.min() == self._cap.max():
            return super().width(start)
        wide = widen(start)
        caps = self._unrows(self._caps(start), start)
        # ‖z‖² ≤ <caps, z> on the set.
        return narrowed(0.5 * (self._sum(wide.square()) + self.support(caps - 2 * wide)), start)

    def conic_form(self, form: ConicForm) -> None:
        super().conic_form(form)
        form.nonnegative(self._caps(form._like) - form.point)

    def _caps(self, like: Tensor) -> Tensor:
        if like.shape not in self._fits:
            self._check(like)
        return self._rows(self._cap.clamp(max=1).to(widen(like)).expand_as(like))

    def _check(self, like: Tensor) -> None:
        super()._check(like)
        size, total = self._size(like), self._sum(self._cap.expand(like.shape)).min().item()
        if total < 1 - rounding(size):
            raise ValueError(
                f"CappedSimplex is empty: the caps of its {size} entries sum to {total:.10g}, "
                f"less than 1; give cap >= 1/{size}"
            )
        self._fits.add(like.shape)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        return zeros, zeros + self._unrows(self._caps(zeros), zeros)

    def _settings(self) -> dict[str, Tensor]:
        return {"cap": self._cap}


class CVaRSet(CappedSimplex):
    """Probability vectors of n entries, each at most 1/(`share`·n), whatever n is.

    Over n losses, the largest weighted mean is the mean of their worst `share`: their CVaR.

    >>> CVaRSet(0.5).support(torch.tensor([1.0, 2.0, 3.0, 6.0]))
    tensor(4.5000)
    """

    def __init__(self, share: float, *, dim: Dims = -1) -> None:
        super().__init__(1.0, dim=dim)
        self._share = number(share, "CVaRSet's share")
        if self._share > 1:
            raise ValueError(
                f"CVaRSet is empty: its share is {self._share:g}; give a share of at most 1, "
                "such as 0.05 for the worst 5%"
            )

    def _caps(self, like: Tensor) -> Tensor:
        rows = self._wide_rows(like)
        return rows.new_full((), 1 / max(self._share * rows.shape[-1], 1)).expand_as(rows)

    def _settings(self) -> dict[str, Tensor]:
        return {"share": torch.tensor(self._share, dtype=torch.float64, device="cpu")}


def smallest(like: Tensor) -> float:
    """The least positive normal number of `like`'s dtype."""
    return torch.finfo(like.dtype).tiny


# Projections that shift every entry by one threshold and clip. All act on the last dimension.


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
    count = rows.shape[-1]
    if count >= _FILTER_FROM:
        # Only so many can get any, and a few of many are found far sooner than all are sorted.
        count = int((total / caps.min()).max().nan_to_num(count).clamp(0, count - 1)) + 1
    order = rows.topk(count).indices if 2 * count < rows.shape[-1] else rows.argsort(-1, True)
    ordered = caps.gather(-1, order)
    left = (total - (ordered.cumsum(-1) - ordered)).clamp(min=0)
    return torch.zeros_like(rows).scatter(-1, order, torch.minimum(left, ordered))
