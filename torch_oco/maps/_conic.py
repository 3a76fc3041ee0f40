"""How a set describes itself to a conic solver: affine expressions that must lie in cones."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._checks import ArrayLike, count, number, real_tensor

ConeName = Literal["zero", "orthant", "second_order", "exponential", "power"]
_Numbers = NDArray[np.float64]


class Affine:
    """An array of affine functions of a set's variables.

    Each is `constant` plus the sum, over one more dimension, of `weights` times the variables
    numbered `columns`. Every copy of the set numbers its own variables from 0.
    """

    # NumPy then leaves `array * expression` to this class.
    __array_ufunc__ = None

    def __init__(self, constant: _Numbers, weights: _Numbers, columns: NDArray[np.intp]) -> None:
        self.shape = np.broadcast_shapes(constant.shape, weights.shape[:-1], columns.shape[:-1])
        terms = (*self.shape, weights.shape[-1])
        self.constant = _expanded(constant, self.shape)
        self.weights, self.columns = _expanded(weights, terms), _expanded(columns, terms)

    def __add__(self, other: Any) -> "Affine":
        other = _affine(other)
        constant = self.constant + other.constant
        if not other.weights.shape[-1]:
            return Affine(constant, self.weights, self.columns)
        one, two = (Affine(constant, part.weights, part.columns) for part in (self, other))
        pairs = (one.weights, two.weights), (one.columns, two.columns)
        return Affine(constant, np.concatenate(pairs[0], -1), np.concatenate(pairs[1], -1))

    def __mul__(self, factor: ArrayLike) -> "Affine":
        factor = _numbers(factor)
        return Affine(self.constant * factor, self.weights * factor[..., None], self.columns)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -_affine(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + _affine(other)

    def __truediv__(self, divisor: ArrayLike) -> "Affine":
        return self * (1 / _numbers(divisor))

    def __matmul__(self, matrix: ArrayLike) -> "Affine":
        matrix = _numbers(matrix)
        terms: Affine = self * matrix if matrix.ndim == 1 else self[..., None, :] * matrix.T
        return terms.sum(-1)

    def __getitem__(self, index: Any) -> "Affine":
        places = np.arange(math.prod(self.shape)).reshape(self.shape)[index]
        flat = self.reshape(math.prod(self.shape))
        return Affine(flat.constant[places], flat.weights[places], flat.columns[places])

    def reshape(self, *shape: int) -> "Affine":
        constant = self.constant.reshape(shape)
        terms = (*constant.shape, self.weights.shape[-1])
        return Affine(constant, self.weights.reshape(terms), self.columns.reshape(terms))

    def sum(self, dim: int = -1, keepdim: bool = False) -> "Affine":
        dim = range(len(self.shape))[dim]
        constant = self.constant.sum(dim, keepdims=keepdim)
        terms = (*constant.shape, self.shape[dim] * self.weights.shape[-1])
        weights, columns = (np.moveaxis(part, dim, -2) for part in (self.weights, self.columns))
        return Affine(constant, weights.reshape(terms), columns.reshape(terms))


class Constraint(NamedTuple):
    """`rows` has the shape (copies, cones, size). A linear cone has size 1."""

    cone: ConeName
    rows: Affine
    power: float = 0.0


class ConicForm:
    """A set's constraints, which `MirrorMap.conic_form` is handed to fill in.

    An *expression* is `point`, a `variable`, or anything made of them by `+` and `-`, `*`, `/` and
    `@` with numbers on the right, indexing, `reshape` and `sum`. As in `project`, the last
    dimension holds one copy's entries, and those before it are kept as they are.

    Attributes:
        point: The entries of a point of the set.
    """

    def __init__(self, like: Tensor, shape: tuple[int, ...], implied: bool = True) -> None:
        self._like, self._copies, self._implied = like, shape[:-1], implied
        self._low = self._high = np.zeros((math.prod(self._copies), 0))
        self._constraints: list[Constraint] = []
        self.point = self.variable(shape[-1])

    def variable(self, size: int) -> Affine:
        """`size` new unknowns for each copy. A point is in the set if some values of them fit."""
        first, size = self._low.shape[1], count(size, "size")
        free = np.full((len(self._low), size), math.inf)
        self._low, self._high = np.hstack([self._low, -free]), np.hstack([self._high, free])
        columns = np.arange(first, first + size)[:, None]
        return Affine(np.zeros((*self._copies, size)), np.ones(1), columns)

    def zero(self, values: Affine) -> None:
        """Require `values` = 0."""
        self._add("zero", [values])

    def nonnegative(self, values: Affine) -> None:
        """Require `values` ≥ 0."""
        values = self._by_copy(_affine(values))
        if values.weights.shape[-1] != 1:
            self._add("orthant", [values.reshape(*self._copies, -1)])
            return
        # Solvers take the bounds of single variables more cheaply than rows.
        weights, columns = values.weights[..., 0], values.columns[..., 0]
        _require(np.isfinite(weights).all() and (values.constant > -math.inf).all())
        places = columns + self._low.shape[1] * np.arange(len(columns))[:, None]
        for ends, tighter, side in ((self._low, np.maximum, 1), (self._high, np.minimum, -1)):
            own = side * weights > 0
            tighter.at(ends.reshape(-1), places[own], -values.constant[own] / weights[own] + 0.0)

    def second_order(self, bound: Affine | ArrayLike, vectors: Affine) -> None:
        """Require ‖`vectors`‖ ≤ `bound`, the norm being along the last dimension."""
        vectors = _affine(vectors)
        head = np.eye(1, 1 + vectors.shape[-1])[0]
        shifted = vectors[..., np.r_[0, : vectors.shape[-1]]]
        rows = _affine(bound)[..., None] * head + shifted * (1 - head)
        self._append(Constraint("second_order", rows))

    def exponential(self, a: Any, b: Any, c: Any) -> None:
        """Require b·exp(a/b) ≤ c and b ≥ 0, entry by entry. Each is an expression or numbers."""
        self._add("exponential", [a, b, c])

    def power(self, a: Any, b: Any, c: Any, p: float) -> None:
        """Require |c| ≤ a^p·b^(1-p) and a, b ≥ 0, entry by entry, for a `p` between 0 and 1."""
        if number(p, "p") >= 1:
            raise ValueError(f"a power cone's p must lie between 0 and 1, not {p}")
        self._add("power", [a, b, c], p)

    def _add(self, cone: ConeName, parts: list[Any], power: float = 0.0) -> None:
        """One cone for each entry, whose rows are the `parts`."""
        axes = np.eye(len(parts))
        rows = [_affine(part)[..., None] * axis for part, axis in zip(parts, axes, strict=True)]
        self._append(Constraint(cone, sum(rows[1:], rows[0]), power))

    def _append(self, constraint: Constraint) -> None:
        rows = constraint.rows
        _require(np.isfinite(rows.constant).all() and np.isfinite(rows.weights).all())
        rows = self._by_copy(rows).reshape(len(self._low), -1, rows.shape[-1])
        self._constraints.append(constraint._replace(rows=rows))

    def _by_copy(self, values: Affine) -> Affine:
        if values.shape[: len(self._copies)] != self._copies:
            raise ValueError(
                f"a constraint of a conic form has shape {values.shape}, but the set has "
                f"{self._copies} copies; work on the last dimension, as in point[..., 0]"
            )
        return values.reshape(len(self._low), -1)

    def _above_sizes(self) -> Affine:
        """New variables that are at least |`point`|. They are 0 where an entry is held at 0."""
        sizes = self.variable(self.point.shape[-1]) * self.point.weights[..., 0]
        self.nonnegative(sizes + self.point)
        self.nonnegative(sizes - self.point)
        if self._implied:
            self.nonnegative(sizes)
        return sizes


class Description(NamedTuple):
    """A finished `ConicForm`, as solvers read it.

    Attributes:
        entries: For each copy, where its first variables lie in the flattened point.
        low, high: For each copy, the bounds of all its variables.
    """

    entries: NDArray[np.intp]
    low: _Numbers
    high: _Numbers
    constraints: list[Constraint]


def _expanded(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _affine(value: Any) -> Affine:
    if isinstance(value, Affine):
        return value
    return Affine(_numbers(value), np.zeros(0), np.zeros(0, np.intp))


def _numbers(value: ArrayLike) -> _Numbers:
    if isinstance(value, Affine):
        raise TypeError("a conic form is affine, so multiply its expressions by numbers only")
    if isinstance(value, np.ndarray | float | int):
        return np.asarray(value, np.float64)
    return real_tensor(value, "a number in a conic form").cpu().double().numpy()


def _require(finite: bool | np.bool_) -> None:
    if not finite:
        raise ValueError("a constraint of a conic form holds NaN or infinity; give finite numbers")
