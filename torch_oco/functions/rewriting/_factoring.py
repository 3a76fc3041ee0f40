"""Square roots of constant matrices, and what is known of those that have none."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torch_oco._precision import rounding
from torch_oco.functions.reading import Entries, Node

# The eigenvalues of a larger matrix would cost more than many a solve.
_LARGEST_SUSPECT = 2048
# Entries with fewer digits than this are taken for exact, and with more for float64's own.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 15


@dataclass
class Indefinite:
    """A quadratic form in `vector`, with a symmetric `matrix`, that did not factor."""

    vector: Node
    matrix: Entries

    def semidefinite_within(self, share: float) -> bool:
        """Whether it factors once its diagonal has grown by this `share`."""
        diagonal = self.matrix.diagonal()
        with np.errstate(all="ignore"):
            return square_root(self.matrix + np.diag(share * diagonal), abs(diagonal)) is not None

    @cached_property
    def axes(self) -> list[torch.Tensor]:
        """The directions of its least and its greatest curvature, each entry in its own units."""
        used = np.flatnonzero(self.matrix.any(0))
        if not 0 < len(used) <= _LARGEST_SUSPECT or not np.isfinite(self.matrix).all():
            return []
        part = self.matrix[np.ix_(used, used)]
        scales = np.abs(part).max(0) ** -0.5
        axes = torch.linalg.eigh(torch.from_numpy(part * scales * scales[:, None]))[1].numpy()
        return list(torch.from_numpy(_embedded(axes[:, [0, -1]].T, scales, used, len(self.matrix))))


def stored_rounding(matrix: Entries) -> float:
    """How far storing a square `matrix` in float32 or in decimals may have moved its eigenvalues.

    It is a share of the diagonal, and 0 if the entries show no sign of such rounding. The errors
    are taken for independent, so they add up to about √n times one of them.
    """
    entries = np.abs(matrix[matrix != 0] if isinstance(matrix, np.ndarray) else matrix.data)
    entries, diagonal = entries[entries != 0], np.abs(matrix.diagonal())
    if not diagonal.any() or not np.isfinite(entries).all():
        return 0.0
    share = 2.0**-22 if (entries.astype(np.float32) == entries).all() else 0.0
    leading, coarsest = 10.0 ** np.floor(np.log10(entries)), 10.0 ** (1 - _FEWEST_DIGITS)

    def multiples(steps: Entries) -> bool:
        counts = entries / steps
        return bool((np.abs(counts - counts.round()) <= rounding(0) * counts).all())

    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        step = 10.0 ** (1 - digits)
        if multiples(step * leading.max()):  # So many decimal places.
            share = max(share, step * leading.max() / diagonal[diagonal > 0].min())
            break
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        if multiples((step := 10.0 ** (1 - digits)) * leading):  # So many significant digits.
            share = max(share, step)
            break
    return math.sqrt(len(diagonal)) * 2 * min(share, coarsest / 2)


def square_root(matrix: Entries, sizes: Entries) -> tuple[float, Entries] | None:
    """A sign and a factor F for which the symmetric `matrix` is sign·F'F, up to its rounding.

    The rounding is all on one side: F'F curves no more than the matrix in any direction, and not at
    all where that is singular. Far out on an unbounded set, any excess would outgrow every margin.

    `sizes` holds the magnitude of what was summed into each diagonal entry. Scaling by it keeps a
    small negative curvature from hiding beside a large positive one.
    """
    if not np.isfinite(sizes).all() or matrix[sizes == 0].any():
        return None
    used = np.flatnonzero(sizes)
    if not len(used):
        return 1.0, np.zeros((0, len(sizes)))
    scales = np.sqrt(sizes[used])
    scaled = (matrix if len(used) == len(sizes) else matrix[np.ix_(used, used)]) / scales
    sign = 1.0 if (scaled.diagonal() / scales).sum() >= 0 else -1.0
    scaled /= sign * scales[:, None]
    if not np.isfinite(scaled).all():
        return None
    noise, diagonal = rounding(len(used)), np.diag_indices(len(used))
    scaled[diagonal] -= noise
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    factor = lower.numpy().T
    if failed:
        from scipy.linalg.lapack import dpstrf

        # A singular matrix factors once its diagonal is raised by its own rounding.
        raised = scaled + 5 * noise * np.eye(len(used))
        if torch.linalg.cholesky_ex(torch.from_numpy(raised)).info:
            return None
        # With pivots, Cholesky's method stops at the rank.
        upper, pivots, rank, _ = dpstrf(scaled, tol=noise)
        rank = rank if scaled.diagonal().max() > noise else 0
        factor = np.triu(upper[:rank])[:, np.argsort(pivots)]
    return sign, _embedded(factor, scales, used, len(sizes))


def _embedded(factor: Entries, scales: Entries, used: Entries, width: int) -> Entries:
    if len(used) == width:
        return factor * scales
    whole = np.zeros((len(factor), width))
    whole[:, used] = factor * scales
    return whole


def root_by_dominance(matrix: Entries) -> tuple[float, torch.Tensor] | None:
    """A square for each entry of a sparse matrix with a dominant diagonal, such as a Laplacian."""
    sign = 1.0 if matrix.diagonal().sum() >= 0 else -1.0
    entries, diagonal = (sign * matrix).tocoo(), sign * matrix.diagonal()
    spare = 2 * diagonal - abs(matrix).sum(1)
    noise = rounding(np.diff(matrix.tocsr().indptr)) * diagonal
    if not (spare >= -noise).all():
        return None
    spare = spare - noise
    above, size = entries.row < entries.col, len(diagonal)
    values = entries.data[above]
    pairs, roots = size + np.arange(len(values)), np.sqrt(np.abs(values))
    rows = np.concatenate([np.arange(size), pairs, pairs])
    columns = np.concatenate([np.arange(size), entries.row[above], entries.col[above]])
    data = np.concatenate([np.sqrt(spare.clip(min=0)), roots, np.sign(values) * roots])
    places, shape = torch.from_numpy(np.stack([rows, columns])), (size + len(values), size)
    factor = torch.sparse_coo_tensor(
        places, torch.from_numpy(data), shape, device="cpu", check_invariants=False
    )
    return sign, factor.coalesce()
