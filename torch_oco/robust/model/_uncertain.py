"""Functions of a decision x and a scenario u."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import count
from torch_oco.functions.lifting import Data, Region, Side, Sparse, Unliftable
from torch_oco.maps import Geometry, MirrorMap
from torch_oco.robust.model._conditions import Conditions
from torch_oco.robust.model._scenarios import Scenarios
from torch_oco.robust.model._worst import expansion_of, worst_values

Condition = Callable[[Tensor], Tensor]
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
        shared: Every value reads the whole u, and the values may have any shape. Each still gets
            its own worst case.
        where: Convex functions h of u, which cut the set down to the points with h(u) ≤ 0.

    >>> from torch_oco import Ball
    >>> Uncertain(lambda x, u: (1 + 0.1 * u) @ x - 1, over=Ball(), shape=(3,))
    Uncertain(over=Ball(radius=1, center=0), shape=(3,))
    """

    def __init__(
        self,
        function: Callable[[Any, Tensor], Tensor],
        over: MirrorMap,
        shape: int | Sequence[int],
        *,
        shared: bool = False,
        where: Condition | Sequence[Condition] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(f"Uncertain needs a function of x and u, not {function!r}")
        if not isinstance(over, MirrorMap):
            raise TypeError(
                f"over must be a set such as Ball() or Budget(3), not {over!r}; "
                "for a polyhedron or an intersection, cut one with where=[h, ...]"
            )
        conditions = [where] if callable(where) else where
        if not isinstance(conditions, list | tuple) or not all(map(callable, conditions)):
            raise TypeError(f"where must be functions h with h(u) <= 0 in the set, not {where!r}")
        self.shared, self._conditions = bool(shared), Conditions(conditions)
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        self.function, self.over = function, over
        self.shape = tuple(count(size, "each size in shape") for size in sizes)

    def __repr__(self) -> str:
        extras = ", shared=True" * self.shared
        extras += f", {cuts} conditions" if (cuts := len(self._conditions.functions)) else ""
        return f"{type(self).__name__}(over={self.over!r}, shape={self.shape}{extras})"

    def worst(self, x: Any, *, maximize: bool = False) -> Tensor:
        """Each value's worst case at `x`, differentiable in x, for a function that is affine in u.

        It can stand in an objective, in a constraint, or in the loss of a training loop. With
        `maximize` the function is a gain, whose worst case is its least value.

        >>> from torch_oco import Box
        >>> Uncertain(lambda x, u: (1 + u) @ x, Box(-0.5, 0.5), 2).worst(torch.tensor([2.0, -2.0]))
        tensor(2.)
        """
        parts = list(x.values()) if isinstance(x, Mapping) else [x]
        if not parts or not all(isinstance(part, Tensor) for part in parts):
            raise TypeError(f"worst() takes a tensor, or a dict of tensors, not {type(x).__name__}")
        name, sign, device = "the function", -1.0 if maximize else 1.0, parts[0].device
        with torch.inference_mode(False):
            # Autograd, which finds the slopes in u, cannot keep a tensor made in inference mode.
            parts = [part.clone() if part.is_inference() else part for part in parts]
        x = dict(zip(x, parts, strict=True)) if isinstance(x, Mapping) else parts[0]
        self._check(x, name, maximize)
        with torch.no_grad():
            start, cut = self._start_and_cut(device, name)
        dtype = parts[0].dtype if parts[0].is_floating_point() else torch.get_default_dtype()
        center, trial = expansion_of(self, x, start, cut, self._affine)
        return sign * worst_values(
            lambda u: sign * self.function(x, u),
            center.to(dtype),
            trial.to(dtype),
            lambda rows: self._scenarios(start, cut, rows, name),
        )

    def _start_and_cut(self, device: torch.device, name: str) -> tuple[Tensor, Region | None]:
        """A point of the set, and the region that `where=` leaves if it was given."""
        try:
            Geometry(self.over).check(torch.zeros(self.shape, dtype=torch.float64, device=device))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        start = self._start(device)
        cut = self._conditions.region(Geometry(self.over), start, name)
        return cut.tensor(cut.inside).to(start, copy=True) if cut else start, cut

    def _scenarios(self, start: Tensor, cut: Region | None, rows: int, name: str) -> Scenarios:
        return Scenarios(self.over, start, cut, rows, self.shared, name)

    # What a ready-made term may know about itself.

    #: Whether its curvature and its separate rows need no probing, and whether it is even affine
    #: in x and in u.
    _sound = _affine = False
    # What an instance that was pickled without them has.
    shared, _conditions = False, Conditions(())

    def _check(self, x: Any, name: str, maximised: bool) -> None:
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

    def _scenario(self, x: Any, u: Tensor) -> Tensor:
        """A worst `u` as the user knows it, where the solver works on another form."""
        return u

    def _distribution(self, x: Any, u: Tensor) -> Any:
        """The distribution that a worst `u` stands for, if it stands for one."""
        return None

    def _sizes(self, x: Tensor, u: Tensor) -> Tensor | None:
        """For each value, the size of its terms before they cancel."""
        return None

    def _data(self) -> Data | None:
        """The size of its coefficients, if `_lifted` can give them."""
        return None

    def _lifted(self, side: Side, region: Region, sign: float) -> Sparse:
        """The worst cases of `sign` times its values, as rows over `side`."""
        raise Unliftable("it has no conic form")

    def _start(self, device: torch.device) -> Tensor:
        return Geometry(self.over).center(
            torch.zeros(self.shape, dtype=torch.float64, device=device)
        )
