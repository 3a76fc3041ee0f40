"""Functions of a decision x and a scenario u."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_oco._checks import count
from torch_oco.maps import Geometry, MirrorMap

#: The values, the gradient of their weighted sum in x, and each value's own gradient in u.
Linearisation = tuple[Tensor, Tensor, Tensor]


class Uncertain:
    """A function f(x, u), convex in x and concave in u, of which the worst case over u counts.

    As an objective to be maximised it is concave in x and convex in u instead.

    Args:
        function: Takes the tensors x and u, and is written in torch. It returns one number, or m
            numbers for m constraints, of which the i-th depends on `u[i]` alone.
        over: The set of u, or of each `u[i]`.
        shape: The shape of u: (k,) for one function, and (m, k) for m of them.

    >>> from torch_oco import Ball
    >>> Uncertain(lambda x, u: (1 + 0.1 * u) @ x - 1, over=Ball(), shape=(3,))
    Uncertain(over=Ball(radius=1, center=0), shape=(3,))
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        over: MirrorMap,
        shape: int | Sequence[int],
    ) -> None:
        if not callable(function):
            raise TypeError(f"Uncertain needs a function of x and u, not {function!r}")
        if not isinstance(over, MirrorMap):
            raise TypeError(f"over must be a set such as Ball() or Budget(3), not {over!r}")
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        self.function, self.over = function, over
        self.shape = tuple(count(size, "each size in shape") for size in sizes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(over={self.over!r}, shape={self.shape})"

    # What a ready-made term may know about itself.

    #: Whether its curvature and its separate rows need no probing, and whether it is even affine
    #: in x and in u.
    _sound = _affine = False

    def _check(self, x: Tensor, name: str, maximised: bool) -> None:
        """Raise if the term does not fit decisions like `x`, or cannot be maximised."""

    def _linearise(self, x: Tensor, u: Tensor, weights: Tensor) -> Linearisation | None:
        """The values and gradients without autograd."""
        return None

    def _slopes(self, places: Tensor) -> Tensor | None:
        """The derivatives of c in these entries of x, where the values are (1, u)·c."""
        return None

    def _worst(self, x: Tensor, sign: float) -> tuple[Tensor, Tensor] | None:
        """A u that maximises `sign` times each value, and bounds on those maxima."""
        return None

    def _scenario(self, x: Tensor, u: Tensor) -> Tensor:
        """A worst `u` as the user knows it, where the solver works on another form."""
        return u

    def _start(self, device: torch.device) -> Tensor:
        return Geometry(self.over).center(
            torch.zeros(self.shape, dtype=torch.float64, device=device)
        )
