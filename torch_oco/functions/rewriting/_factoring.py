"""Square roots of constant matrices, and what is known of those that have none."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torch_oco._precision import EPSILON, rounding
from torch_oco.functions.reading import Entries, Node

# The eigenvalues of a larger matrix would cost more than many a solve.
_LARGEST_SPECTRUM = 256
# They are worth more where the solve is likely to be refused.
_LARGEST_SUSPECT = 2048


@dataclass
class Indefinite:
    """A quadratic form in `vector`, with a symmetric `matrix`, that did not factor."""

    vector: Node
    matrix: Entries
    in_float32: bool = False

    @cached_property
    def only_by_rounding(self) -> bool:
        """Whether it is a semidefinite matrix that was rounded to float32."""
        if not self.in_float32:
            return False
        diagonal = self.matrix.diagonal()
        raised = self.matrix + np.diag(diagonal * 4 * math.sqrt(len(diagonal)) * 2.0**-23)
        with np.errstate(all="ignore"):
            return square_root(raised, np.abs(diagonal)) is not None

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


def square_root(matrix: Entries, sizes: Entries) -> tuple[float, Entries] | None:
    """A sign and a factor F for which the symmetric `matrix` is sign·F'F, up to its rounding.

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
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    factor = lower.numpy().T
    if failed:
        if scaled.diagonal().min() < -1e-9:
            return None
        if len(used) > _LARGEST_SPECTRUM:
            # A singular matrix factors once its diagonal is raised by its own rounding.
            scaled[np.diag_indices(len(used))] += 4 * rounding(len(used))
            lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
            return None if failed else (sign, _embedded(lower.numpy().T, scales, used, len(sizes)))
        spectrum, axes = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(scaled)))
        noise = rounding(len(used)) * max(spectrum[-1], 1.0)
        if spectrum[0] < -noise:
            return None
        # Eigenvalues at the level of rounding are dropped only where they are not positive.
        factor = (axes[:, spectrum > 0] * np.sqrt(spectrum[spectrum > 0])).T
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
    if not (spare >= -16 * EPSILON * diagonal).all():
        return None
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
