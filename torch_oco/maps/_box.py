"""Sets that bound each coordinate separately."""

import math

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, real_tensor
from torch_oco._precision import widen
from torch_oco.maps._base import Dims, EuclideanMap, narrowed, tolerance
from torch_oco.maps._conic import ConicForm


class Box(EuclideanMap):
    """The points with `low` ≤ x ≤ `high`. Bounds are numbers or arrays, and may be infinite.

    >>> Box(0.0, [1.0, 2.0]).project(torch.tensor([-1.0, 5.0]))
    tensor([0., 2.])
    """

    _is_box = _solid = True

    def __init__(self, low: ArrayLike, high: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._low = real_tensor(low, "Box's low").to(torch.float64, copy=True)
        self._high = real_tensor(high, "Box's high").to(self._low, copy=True)
        try:
            lows, highs = torch.broadcast_tensors(self._low, self._high)
        except RuntimeError:
            raise ValueError(
                f"Box's low has shape {tuple(self._low.shape)} and its high "
                f"{tuple(self._high.shape)}; give them one shape"
            ) from None
        empty = ~(lows <= highs) | (lows == math.inf) | (highs == -math.inf)
        if empty.any():
            raise ValueError(
                f"Box is empty: no number lies between low = {lows[empty][0].item()} and "
                f"high = {highs[empty][0].item()}; give low <= high"
            )

    def project(self, point: Tensor) -> Tensor:
        point = narrowed(point, point)
        return point.clamp(self._low.to(point), self._high.to(point))

    def support(self, direction: Tensor) -> Tensor:
        return narrowed(self._sum(self._gains(widen(direction))), direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        middle = self.center(direction)
        low, high = self._low.to(middle), self._high.to(middle)
        return torch.where(direction > 0, high, torch.where(direction < 0, low, middle))

    def center(self, like: Tensor) -> Tensor:
        middle = torch.nan_to_num(self._low / 2 + self._high / 2, nan=0, posinf=0, neginf=0)
        return self.project(narrowed(middle, like).to(like.device).expand_as(like))

    def contains(self, point: Tensor) -> Tensor:
        near = (self.project(point) - point).abs() <= tolerance(point) * point.abs()
        return self._rows(near & torch.isfinite(point)).all(-1)

    def width(self, start: Tensor) -> Tensor:
        wide = widen(start)
        farthest = torch.maximum(self._high.to(wide) - wide, wide - self._low.to(wide))
        return narrowed(0.5 * self._sum(farthest.square()), start)

    def conic_form(self, form: ConicForm) -> None:
        low, high = map(self._rows, self._ranges(form._like))
        form.nonnegative(form.point - low)
        form.nonnegative(high - form.point)

    def _slack(self, point: Tensor) -> Tensor:
        return torch.minimum(point - self._low.to(point), self._high.to(point) - point)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        return zeros + self._low.to(zeros), zeros + self._high.to(zeros)

    def _gains(self, direction: Tensor) -> Tensor:
        """Each coordinate's share of `support`. A zero direction gains 0 from an infinite bound."""
        bound = torch.where(direction > 0, self._high.to(direction), self._low.to(direction))
        return direction * torch.where(direction == 0, 0.0, bound)

    def _settings(self) -> dict[str, Tensor]:
        return {"low": self._low, "high": self._high}


class Orthant(Box):
    """The points with x ≥ 0.

    >>> Orthant().project(torch.tensor([-1.0, 5.0]))
    tensor([0., 5.])
    """

    def __init__(self, *, dim: Dims = -1) -> None:
        super().__init__(0.0, math.inf, dim=dim)

    def _settings(self) -> dict[str, Tensor]:
        return {}


class Euclidean(Box):
    """The whole space, in which mirror descent is gradient descent.

    >>> Euclidean().prox(torch.tensor([1.0, 1.0]), torch.tensor([0.5, 3.0]))
    tensor([ 0.5000, -2.0000])
    """

    def __init__(self, *, dim: Dims = -1) -> None:
        super().__init__(-math.inf, math.inf, dim=dim)

    def project(self, point: Tensor) -> Tensor:
        return point

    def _settings(self) -> dict[str, Tensor]:
        return {}
