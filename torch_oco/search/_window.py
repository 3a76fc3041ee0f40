"""The engine's latest rounds, combined so that their residuals cancel.

A round's residual is its field plus the normal vector that the projection took off. It vanishes
at a solution. Both combinations are only proposals, which the engine scores like any other.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oco.proofs import Point

_MOST_ENTRIES = 1 << 22
_DAMPING = 1e-12


class Window:
    """Holds vectors that describe rounds, each with its residual, within a fixed memory."""

    def __init__(self, longest: int, entries: int) -> None:
        size = min(max(_MOST_ENTRIES // entries, 4), longest)
        self._items: deque[Tensor] = deque(maxlen=size)
        self._residuals: deque[Tensor] = deque(maxlen=size)

    def __len__(self) -> int:
        return len(self._items)

    def add(self, item: Tensor, residual: Point) -> None:
        self._items.append(item)
        self._residuals.append(torch.cat([part.reshape(-1) for part in residual]))

    def extrapolate(self, metric: Tensor) -> Tensor | None:
        """The affine combination of the items with the least residual (Anderson's method).

        Where the problem is smooth and the active constraints have settled, the residual is nearly
        affine in the point, and this is a step of GMRES.
        """
        items, residuals = torch.stack(list(self._items)), torch.stack(list(self._residuals))
        residuals.mul_(metric)
        changes = residuals[:-1] - residuals[-1]
        gram = changes @ changes.T
        sizes = gram.diagonal().sqrt().clamp(min=1e-150)
        gram.div_(sizes).div_(sizes[:, None]).diagonal().add_(_DAMPING)
        weights = torch.linalg.solve_ex(gram, -(changes @ residuals[-1]) / sizes).result / sizes
        combined: Tensor = items[-1] + weights @ items[:-1].sub_(items[-1])
        return combined if combined.isfinite().all() else None

    def mix(self, metric: Tensor) -> tuple[Tensor, float] | None:
        """The convex combination of the items with the least residual, and that residual's norm.

        Around a kink no one gradient is small, but a mixture of them is.
        """
        from scipy.optimize import nnls

        residuals = torch.stack(list(self._residuals)).mul_(metric)
        columns = residuals.T / residuals.abs().max().clamp(min=1e-300)
        if columns.shape[0] > columns.shape[1]:
            columns = torch.linalg.qr(columns, mode="r").R
        # Minimising ‖Rθ‖² + (Σθ - 1)² over θ ≥ 0 gives a multiple of the convex minimiser.
        system = torch.cat([columns, torch.ones_like(columns[:1])]).cpu()
        goal = torch.zeros_like(system[:, 0])
        goal[-1] = 1
        try:
            weights = torch.from_numpy(nnls(system.numpy(), goal.numpy())[0]).to(residuals)
        except (RuntimeError, ValueError):
            return None
        if not weights.sum() > 0:
            return None
        weights = weights / weights.sum()
        least = float(torch.linalg.vector_norm(weights @ residuals))
        return weights @ torch.stack(list(self._items)), least


def unflatten(flat: Tensor, like: Sequence[Tensor]) -> Point:
    parts = flat.split([part.numel() for part in like])
    return [part.view(model.shape) for part, model in zip(parts, like, strict=True)]
