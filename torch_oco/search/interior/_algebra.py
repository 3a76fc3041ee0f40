"""Forming and factorising the dense positive systems of the interior-point methods."""

import torch
from torch import Tensor

from torch_oco.search.interior._tuning import DAMPINGS


def add_gram(system: Tensor, rows: Tensor, weighted: Tensor | None = None) -> None:
    """Add rows'·rows, or rows'·weighted, to the lower triangle of `system`, or of a batch."""
    size, weighted = rows.shape[-1], rows if weighted is None else weighted
    # Strips skip most of the upper triangle, which a Cholesky factorisation never reads.
    height = max(96, -(-size // 6))
    add = Tensor.baddbmm_ if rows.ndim == 3 else Tensor.addmm_
    for first in range(0, size, height):
        last = first + height
        add(system[..., first:last, :last], rows[..., first:last].mT, weighted[..., :last])


def damped_cholesky(system: Tensor) -> Tensor | None:
    """The factor of `system`'s lower triangle, whose diagonal is raised as far as that takes."""
    for damping in DAMPINGS:
        system.diagonal().mul_(1 + damping)
        factor: Tensor
        factor, failed = torch.linalg.cholesky_ex(system)
        if not failed:
            return factor
    return None
