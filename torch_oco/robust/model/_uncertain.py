"""Functions of a decision x and a scenario u."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco._checks import count
from torch_oco._modes import with_float64
from torch_oco._pickles import Versioned
from torch_oco.functions import (
    Function,
    doubt,
    examine,
    interior,
    is_recording,
    read,
    support_atom,
    unobserved,
)
from torch_oco.functions.lifting import Data, Region, Side, Sparse, Unliftable
from torch_oco.maps import Block, Geometry, MirrorMap
from torch_oco.robust.model._scenarios import Conditions, Scenarios, on_each, set_as_read

Condition = Callable[[Tensor], Tensor]
#: The values, the gradient of their weighted sum in x, and each value's own gradient in u.
Linearisation = tuple[Tensor, Tensor, Tensor]


# A function may depart from a straight line by this many times its dtype's root precision.
_BEND = 10.0
_NOT_AFFINE = (
    "worst() needs the function to be affine in u, with value i reading u[i] alone unless "
    "shared=True; take abs, relu or maximum of worst(x) instead"
)


class _Expansion(NamedTuple):
    """How `worst` expands a function in u, over a set that was cut down to `cut`.

    Attributes:
        center: Where its value and its slopes are taken.
        trial: A point at which the expansion is checked in each call, or None if it need not be.
        proved: Whether it is proved to be affine, and not merely probed.
        terms: The size of the terms that may cancel within it.
    """

    center: Tensor
    trial: Tensor | None
    cut: Region | None
    proved: bool = True
    terms: float = 0.0


class Uncertain(Versioned):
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

    def _stored(self) -> dict[str, Any]:
        fields = {k: v for k, v in vars(self).items() if k not in ("_latest_expansion", "_calls")}
        return fields | {"_conditions": self._conditions.functions}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        conditions = fields.get("_conditions", [])
        conditions = Conditions(conditions if version else getattr(conditions, "functions", []))
        vars(self).update(fields, _conditions=conditions)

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
            start, cut = self._start_and_cut(with_float64(device), name)
        if self._affine:
            expansion = _Expansion(torch.zeros_like(start), None, cut)
        else:
            expansion = unobserved(
                partial(self._expansion_at, x, start, cut, is_recording()), start
            )
        if not expansion.proved:
            doubt("worst() of a function that is not proved affine in u")
        dtype = parts[0].dtype if parts[0].is_floating_point() else torch.get_default_dtype()
        return sign * _worst_values(
            lambda u: sign * self.function(x, u),
            expansion,
            expansion.center.to(dtype).to(device),
            lambda rows: self._scenarios(start, cut, rows, name),
        )

    def _expansion_at(self, x: Any, start: Tensor, cut: Region | None, afresh: bool) -> _Expansion:
        """Examine the function in calls 1, 2, 4, 8, ... and when told to; else trust the last."""
        known, self._calls = self._latest_expansion, self._calls + 1
        due = afresh or not self._calls & (self._calls - 1)
        if due or not known or known.cut is not cut or known.center.device != start.device:
            self._latest_expansion = None
            with torch.inference_mode(False):
                known = self._latest_expansion = self._examined(x, start.clone(), cut)
        return known

    def _examined(self, x: Any, start: Tensor, cut: Region | None) -> _Expansion:
        """Raises unless the function is affine in u on its set."""
        named = isinstance(x, Mapping)
        parts = [part.detach().to(start.device).double() for part in (x.values() if named else [x])]
        function = Function(
            lambda u, *parts: self.function(
                dict(zip(x, parts, strict=True)) if named else parts[0], u
            ),
            "the function",
        )
        reading, proved = read(function, [start, *parts]), True
        if reading.affine_as_written(0):
            numbers = torch.arange(1, start.numel() + 1).to(start)
            center, trial = torch.zeros_like(start), numbers.sin().view_as(start)
        else:
            # It may be affine on its set alone, with a kink on the edge.
            block, generator = set_as_read(self.over, cut, start), torch.Generator().manual_seed(0)
            size = float(block.extents().max()) if block.bounded else 1.0
            center, trial = (interior(block.geometry, start, size, generator) for _ in range(2))
            ranges = [block.geometry.ranges(start), *(None for _ in parts)]
            wanted = ["affine", *(None for _ in parts)]
            if not (proved := read(function, [center, *parts], ranges, wanted).proves(wanted)):
                require_affine(lambda u: function(u, *parts), block, _NOT_AFFINE)
        terms = reading.scale([trial, *parts], reading.value)
        return _Expansion(center, trial, cut, proved, float(terms.max()) if terms.numel() else 0.0)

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
    _latest_expansion: _Expansion | None = None
    _calls = 0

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

    def _data(self) -> Data:
        """The size and kind of its coefficients."""
        return Data(0, 0, unliftable=True)

    def _lifted(self, side: Side, region: Region, sign: float) -> Sparse:
        """The worst cases of `sign` times its values, as rows over `side`."""
        raise Unliftable("it has no conic form")

    def _start(self, device: torch.device) -> Tensor:
        return Geometry(self.over).center(
            torch.zeros(self.shape, dtype=torch.float64, device=device)
        )


def require_affine(function: Callable[[Tensor], Tensor], block: Block, message: str) -> None:
    """Raise `message` if `function` is seen to bend within the set, be it only in a corner."""
    try:
        verdict = examine(Function(function, "the function"), [block], ["affine"], "u")
    except ValueError as error:
        raise ValueError(message) from error
    # Only a kink can lie beyond the set. Ranges describe a box exactly, so there it is a real one.
    reading = verdict.reading
    real = block.geometry.is_box or reading.has_smooth_bend(0)
    if real and reading.readable and verdict.convexity != "proved":
        raise ValueError(message)


def _worst_values(
    function: Callable[[Tensor], Tensor],
    expansion: _Expansion,
    center: Tensor,
    arrange: Callable[[int], Scenarios],
) -> Tensor:
    """Each value of `function` at `center`, plus the most that its slope in u gains from there.

    `center` is the expansion's, in x's dtype. `arrange` gives the set for a number of values.
    """
    with torch.inference_mode(False), torch.enable_grad():
        u = center.clone().requires_grad_()
        values = function(u).reshape(-1)
        scenarios = arrange(len(values))
        if scenarios.shared:
            slopes = _shared_slopes(function, u.detach(), len(values))
        else:
            slopes = _gradient(values.sum(), u)
        slopes = slopes.reshape(len(values), -1)
    nominal, off_origin = function(center), bool(expansion.center.any())
    trials = [] if expansion.trial is None else [expansion.trial]

    @torch.no_grad()
    def require_straight(slopes: Tensor, point: Tensor) -> None:
        point, width = point.to(center.dtype).to(center).view_as(center), slopes.shape[1]
        rise = (function(point) - nominal).reshape(-1)
        line = (slopes * (point - center).view(-1, width)).sum(1)
        terms = (slopes.abs() * (point.abs() + center.abs()).view(-1, width)).sum(1)
        size = nominal.abs().max() + terms.max() + expansion.terms
        allowed = _BEND * torch.finfo(rise.dtype).eps ** 0.6 * size
        if size.isfinite() and not ((rise - line).abs() <= allowed).all():
            raise ValueError(_NOT_AFFINE)

    def support(slopes: Tensor) -> Tensor:
        fixed, found = slopes.detach(), scenarios.support(slopes, expansion.terms)
        worst, value = (part.to(fixed.dtype).to(fixed) for part in (found.point, found.value))
        # Only once: a reader may replay this on other slopes, of which the function knows nothing.
        if trials:
            require_straight(fixed, trials.pop())
            require_straight(fixed, worst[0] if scenarios.shared else worst)
        return value + ((slopes - fixed) * worst).sum(1)

    gains = support_atom(slopes, support, scenarios)
    if off_origin:
        gains = gains - (slopes * center.view(-1, slopes.shape[1])).sum(1)
    return nominal + gains.view(nominal.shape)


def _shared_slopes(function: Callable[[Tensor], Tensor], like: Tensor, rows: int) -> Tensor:
    """Each value's gradient at the u that they share, from as few copies of it as will do."""
    size = like.numel()
    copies = like.expand(min(rows, size), *like.shape).clone().requires_grad_()
    values = on_each(function, copies, rows)
    if rows <= size:
        return _gradient(values.diagonal().sum(), copies)
    # The gradient of weights·values is linear in the weights, and its own gradient is a column.
    weights = like.new_zeros(size, rows).requires_grad_()
    pulled = _gradient((weights * values).sum(), copies).reshape(size, size)
    return _gradient(pulled.diagonal().sum(), weights).T


def _gradient(value: Tensor, leaf: Tensor) -> Tensor:
    found = None
    if value.requires_grad:
        (found,) = torch.autograd.grad(value, leaf, create_graph=True, allow_unused=True)
    return torch.zeros_like(leaf) if found is None else found
