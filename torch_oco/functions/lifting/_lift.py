"""From a function's graph to its lifted form."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._atoms import Atom, Power, TopSum, Vector
from torch_oco.functions._graph import Entries, Node, entries_read, ordered
from torch_oco.functions._reading import Reading
from torch_oco.functions.lifting import _sparse
from torch_oco.functions.lifting._forms import Form, joined, nothing, running_sums
from torch_oco.functions.lifting._lifted import Region, Side
from torch_oco.functions.lifting._sparse import MOST_NONZEROS, Indices, Sparse, Unliftable


def lift(reading: Reading, side: Side, sign: float = 1.0) -> Sparse:
    """`sign` times a convex function of one variable, as rows over `side`, adding its atoms."""
    return _checked(side, _Lifter(reading, side, None, True).form(sign).decision)


def lift_condition(reading: Reading, side: Side) -> Sparse:
    """Rows that are all at most 0 just where a convex function is defined and at most 0.

    An atom may extend its function, as |a|^1.5 does a^1.5, so each domain gets rows of its own. No
    `Identity` is added, since a region's conditions may not hold one.
    """
    lifter = _Lifter(reading, side, None, False)
    rows = [lifter.form(1.0).decision]
    for node, mask in _must_be_nonnegative(reading).items():
        rows.append(lifter.form(-1.0, node).taken(np.flatnonzero(mask)).decision)
    return _checked(side, _sparse.stacked(rows, side.columns))


def _must_be_nonnegative(reading: Reading) -> dict[Node, Entries]:
    """The entries under a logarithm or a root that the function reads, and that may be below 0."""
    found: dict[Node, Entries] = {}
    # The rewriting may have removed such a node, and only its own nodes are sure to be liftable.
    for graph in dict.fromkeys((reading.output, reading.written)):
        limited = [
            node
            for node in ordered(graph)
            if node.needs_nonnegative
            and (graph is reading.output or node.inputs[0].affine)
            and not reading.intervals.nonnegative(node.inputs[0])
        ]
        read = entries_read(graph) if limited else {}
        for node in limited:
            mask = read[node] & (reading.intervals(node.inputs[0])[0] < 0)
            found[node.inputs[0]] = found.get(node.inputs[0], False) | mask
    return found


def lift_uncertain(
    reading: Reading, side: Side, region: Region, shared: bool, sign: float
) -> Sparse:
    """Likewise each value's worst case over its part of `region`, or if `shared` over a copy."""
    region = region.extended()
    lifter = _Lifter(reading, side, region.side, True)
    form = lifter.form(sign)
    rows, columns, factors, sources = lifter.terms(form)
    if shared:
        columns = region.column_in_copy(columns, rows, form.height)
        region = region.repeated(form.height)
    if (np.r_[0, region.owners][columns] != rows)[columns > 0].any():
        raise Unliftable("a value reads the scenario of another")
    places = np.where(columns > 0, region.rows + columns - 1, rows)
    height = region.rows + region.side.columns - 1
    arguments = _sparse.from_entries(places, sources[0], factors, (height, sources[1].shape[0]))
    side.rounded |= _sparse.product_may_round(arguments, sources[1])
    return worst_case_rows(side, region, arguments @ sources[1])


def worst_case_rows(side: Side, region: Region, arguments: Sparse) -> Sparse:
    """Add a group over `region` to `side`, and return the rows that pick its values."""
    _checked(side, arguments[: region.rows])
    group = side.add(region, region.rows, arguments, np.r_[np.arange(region.rows), region.owners])
    _require_finite(arguments)
    return _sparse.picking(np.arange(group.first, group.place.stop), side.columns)


class _Lifter:
    """Position 0 is the variable of `decision`, and position 1 that of `scenario`."""

    def __init__(
        self, reading: Reading, decision: Side, scenario: Side | None, sharing: bool
    ) -> None:
        self._reading, self._sides, self._sharing = reading, (decision, scenario), sharing
        self._forms: dict[Node, Form] = {}
        decision.rounded |= reading.output is not reading.written
        # Product column p is row _left_rows[p] of the _lefts, times the like row of the _rights.
        self._lefts: list[Sparse] = []
        self._rights: list[Sparse] = []
        self._left_rows = self._right_rows = np.zeros(0, np.intp)

    def form(self, sign: float, output: Node | None = None) -> Form:
        output = output or self._reading.output
        with np.errstate(all="ignore"):
            for node in ordered(output, self._forms):
                if node.kind != "constant":
                    self._forms[node] = self._step(node)
        return self._of(output).scaled(np.full(output.size, sign))

    def terms(self, form: Form) -> tuple[Indices, Indices, Vector, tuple[Indices, Sparse]]:
        """`form` as a sum of terms: each one's row, column of u, factor, and row over x."""
        decision, scenario = self._sides
        assert scenario is not None
        one = _sparse.picking([0], decision.columns)
        sources = _sparse.stacked([*self._lefts, form.decision, one], decision.columns)
        every, first = np.arange(form.height), sources.shape[0] - 1 - form.height
        parts = [(every, 0 * every, np.ones(form.height), first + every)]
        if (alone := form.scenario) is not None:
            last = np.full(alone.nnz, sources.shape[0] - 1)
            parts.append((_sparse.row_of_entries(alone), alone.indices, alone.data, last))
        if (products := form.products) is not None:
            rights = _sparse.stacked(self._rights, scenario.columns)
            rights = _limited(rights, self._right_rows[products.indices])
            entry = _sparse.row_of_entries(rights)
            rows, lefts = _sparse.row_of_entries(products), self._left_rows[products.indices]
            parts.append(
                (rows[entry], rights.indices, rights.data * products.data[entry], lefts[entry])
            )
        rows, columns, factors, lefts = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, columns, factors, (lefts, sources)

    def _step(self, node: Node) -> Form:
        kind, parts = node.kind, node.inputs
        if kind == "variable":
            own = _sparse.picking(1 + np.arange(node.size), 1 + node.size)
            return Form(nothing(node.size), own) if node.data else Form(own)
        if kind == "take":
            whole = joined([self._of(part) for part in parts])
            return whole if node.data.key == "reshape" else whole.taken(node.data.positions)
        if kind == "scatter":
            index = node.data.positions
            sums = _sparse.from_entries(index, np.arange(len(index)), 1.0, (node.size, len(index)))
            return self._under(self._of(parts[0]), sums)
        if kind == "cumsum":
            return self._running_sums(self._of(parts[0]), node.shape[-1])
        if kind == "matmul":
            return self._matmul(node)
        if kind in ("add", "multiply", "maximum"):
            return self._paired(node)
        if kind == "support":
            return self._support(node.data.region, self._of(parts[0]))
        if kind == "power":
            return self._power(node)
        if not (node.atom and node.atom.lifted):
            raise Unliftable(f"it uses {kind}")
        atom, sign = node.atom.lifted(node.data), -1.0 if node.atom.concave else 1.0
        return self._atoms(atom, node.size, self._of(parts[0]), sign)

    def _support(self, region: Region, slopes: Form) -> Form:
        """Rows with the same set and slopes, as a classifier's samples have, share one atom."""
        if (arguments := slopes.in_decision()) is None:
            raise Unliftable("a worst case is taken inside an uncertain function")
        atoms = np.arange(region.rows)
        if region.uniform:
            arguments, atoms = _sparse.distinct_blocks(arguments, region.rows)
            region = region.shortened(int(atoms.max()) + 1)
        rest = nothing(region.side.columns - 1 - region.side.size)
        whole = _sparse.stacked([nothing(region.rows), arguments, rest], self._sides[0].columns)
        return Form(worst_case_rows(self._sides[0], region, whole)[atoms])

    def _power(self, node: Node) -> Form:
        """The atom is for arguments ≥ 0, but for even powers. Whole powers have another branch."""
        p, base, signs = float(node.data), self._of(node.inputs[0]), np.ones(node.size)
        if p.is_integer() and (p < 0 or p % 2):
            ends = self._reading.intervals(node.inputs[0])
            low, high = (np.broadcast_to(end, node.shape).ravel() for end in ends)
            if not ((low >= 0) | (high <= 0)).all():
                raise Unliftable("it takes an odd or negative power of a term of either sign")
            signs = np.where(low >= 0, 1.0, -1.0)
        atom = Power(p)
        return self._atoms(atom, node.size, base.scaled(signs), atom.sign).scaled(signs ** round(p))

    def _paired(self, node: Node) -> Form:
        spreads = [_spread(part.shape, node.shape) for part in node.inputs]
        if node.kind == "multiply":
            for place, part in enumerate(node.inputs):
                factors = _dense(part) if part.kind == "constant" else self._of(part).values()
                if factors is not None:
                    other = self._of(node.inputs[1 - place]).taken(spreads[1 - place])
                    return other.scaled(factors.reshape(-1)[spreads[place]])
            return self._products([self._of(part) for part in node.inputs], spreads)
        ours, theirs = (self._of(p).taken(s) for p, s in zip(node.inputs, spreads, strict=True))
        if node.kind == "add":
            parts = zip(ours, theirs, strict=True)
            self._sides[0].rounded |= any(_sparse.sum_rounds(*pair) for pair in parts)
            return ours.plus(theirs)
        pairs = joined([ours, theirs]).taken(np.arange(2 * node.size).reshape(2, -1).T.ravel())
        return self._atoms(TopSum(1), node.size, pairs, 1.0)

    def _matmul(self, node: Node) -> Form:
        left, right = node.inputs
        *_, height, inner = left.shape
        width, batches = right.shape[-1], math.prod(node.shape[:-2])
        for data, other, on_left in ((left, right, True), (right, left, False)):
            if data.kind != "constant":
                continue
            matrix = _matrix(data)
            if batches == 1 and (width if on_left else height) == 1:
                return self._under(self._of(other), matrix if on_left else matrix.T.tocsr())
            lines = np.arange(width if on_left else height)[:, None]
            if matrix.nnz * len(lines) > MOST_NONZEROS:
                raise Unliftable("it has too many coefficients")
            rows, columns = _sparse.row_of_entries(matrix), matrix.indices
            if on_left:
                places = rows * width + lines, (rows // height * inner + columns) * width + lines
            else:
                outer = rows // inner * height + lines
                places = outer * width + columns, outer * inner + rows % inner
            return self._under(
                self._of(other), _sparse.from_entries(*places, matrix.data, (node.size, other.size))
            )
        if node.size * inner > MOST_NONZEROS:
            raise Unliftable("it has too many coefficients")
        shape = (batches, height, width, inner)
        lefts = np.arange(left.size).reshape(batches, height, 1, inner)
        rights = np.arange(right.size).reshape(batches, 1, inner, width).swapaxes(2, 3)
        spreads = [np.broadcast_to(index, shape).ravel() for index in (lefts, rights)]
        count = node.size * inner
        sums = _sparse.from_rows(
            np.ones(count), np.arange(count), inner * np.arange(node.size + 1), count
        )
        return self._products([self._of(left), self._of(right)], spreads).under(sums)

    def _products(self, forms: Sequence[Form], spreads: Sequence[Indices]) -> Form:
        """New columns for the products of these rows of a form in x and a form in u."""
        for x, u in ((0, 1), (1, 0)):
            lefts, rights = forms[x].in_decision(), forms[u].in_scenario()
            if lefts is None or rights is None or self._sides[1] is None:
                continue
            first, count = len(self._left_rows), len(spreads[x])
            self._left_rows = np.r_[self._left_rows, spreads[x] + _height(self._lefts)]
            self._right_rows = np.r_[self._right_rows, spreads[u] + _height(self._rights)]
            self._lefts.append(lefts)
            self._rights.append(rights)
            own = _sparse.picking(first + np.arange(count), first + count)
            return Form(nothing(count), None, own)
        raise Unliftable("it multiplies two terms that depend on the same variable")

    def _atoms(self, atom: Atom, count: int, arguments: Form, sign: float) -> Form:
        rows, place = arguments.in_decision(), 0
        if rows is None:
            rows, place = arguments.in_scenario(), 1
        if rows is None or (side := self._sides[place]) is None:
            raise Unliftable("a curved term depends on both x and u")
        convex, concave = side.curvatures(_require_finite(rows))
        low, high = atom.slope_range
        if (convex & concave).any() or (low >= 0 and concave.any()) or (high <= 0 and convex.any()):
            raise Unliftable("its convexity does not follow from the signs alone")
        group = side.add(atom, count, rows, np.arange(count).repeat(arguments.height // count))
        own = _sparse.picking(np.arange(group.first, group.place.stop), side.columns, sign)
        return Form(nothing(count), own) if place else Form(own)

    def _under(self, form: Form, matrix: Sparse) -> Form:
        """`matrix` @ `form`."""
        side, parts = self._sides[0], [part for part in form if part is not None]
        side.rounded = side.rounded or any(_sparse.product_may_round(matrix, p) for p in parts)
        return form.under(matrix)

    def _running_sums(self, form: Form, length: int) -> Form:
        ones = _sparse.from_dense(np.ones((1, form.height)))
        self._sides[0].rounded |= _sparse.product_may_round(ones, form.decision)
        side = self._sides[0] if self._sharing else None
        rest = [None if part is None else running_sums(part, length) for part in form[1:]]
        return Form(running_sums(form.decision, length, side), *rest).mapped(lambda part: part)

    def _of(self, node: Node) -> Form:
        return Form.constant(_dense(node)) if node.kind == "constant" else self._forms[node]


def _checked(side: Side, rows: Sparse) -> Sparse:
    if side.curvatures(_require_finite(rows))[1].any():
        raise Unliftable("its convexity does not follow from the signs alone")
    return rows


def _require_finite(rows: Sparse) -> Sparse:
    if not np.isfinite(rows.data).all():
        raise Unliftable("it has an infinite coefficient")
    return rows


def _limited(matrix: Sparse, rows: Indices) -> Sparse:
    if np.diff(matrix.indptr)[rows].sum() > MOST_NONZEROS:
        raise Unliftable("it has too many coefficients")
    return matrix[rows]


def _dense(constant: Node) -> Vector:
    array = constant.array()
    return np.asarray(array.toarray() if hasattr(array, "toarray") else array, dtype=np.float64)


def _matrix(constant: Node) -> Sparse:
    """A constant with its leading dimensions flattened into rows."""
    array = constant.array()
    return (
        array
        if hasattr(array, "toarray")
        else _sparse.from_dense(array.reshape(-1, array.shape[-1]))
    )


def _spread(shape: Sequence[int], whole: Sequence[int]) -> Indices:
    """For each entry of `whole`, the entry of `shape` that broadcasts to it."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), whole).ravel()


def _height(matrices: Sequence[Sparse]) -> int:
    return sum(matrix.shape[0] for matrix in matrices)


# The size and kind of a function, as far as they decide how it is best solved.


_COUNTED = 200_000


def _nonzeros(data: Tensor) -> int:
    """Exact for small data. Of more, it counts every k-th row, and so makes no pass over it."""
    step = min(data.numel() // _COUNTED, len(data) // 100) | 1 if data.ndim else 1
    counted = data[::step] if step > 1 else data
    return int(counted.count_nonzero()) * data.numel() // max(counted.numel(), 1)


class Data(NamedTuple):
    """`steep` functions hold exponentials or logarithms, and `curved` ones any smooth atom.

    A `costly` one needs a solver, or a pass for each row, whenever the players evaluate it. A
    `penalised` one has kinks of abs alone, as an ℓ1 penalty gives. An `unliftable` one is known
    to have no lifted form.
    """

    nonzeros: int
    entries: int
    kinks: bool = False
    curved: bool = False
    steep: bool = False
    costly: bool = False
    penalised: bool = False
    unliftable: bool = False

    @classmethod
    def of(cls, output: Node) -> "Data":
        nodes = ordered(output)
        cones = {node.atom.cone for node in nodes if node.atom}
        kinks = {
            n.kind for n in nodes if n.kind == "maximum" or (n.atom and n.atom.cone == "linear")
        }
        constants = [node.data for node in nodes if node.kind == "constant"]
        stored = [
            data if data.layout == torch.strided else data.to_sparse_coo().coalesce().values()
            for data in constants
        ]
        nonzeros = sum(map(_nonzeros, stored))
        entries = sum(data.numel() for data in constants)
        sets = [node.data for node in nodes if node.kind == "support"]
        costly = any(each.costly for each in sets)
        curved, steep = bool(cones & {"power", "exponential"}), "exponential" in cones
        # A curved term of both x and u has no lifted form, and neither has a matrix's spectrum.
        mixed = any(n.atom and n.uses == 3 and not n.inputs[0].affine for n in nodes)
        unliftable = (
            mixed or "semidefinite" in cones or not all(s.plain.has_conic_form for s in sets)
        )
        return cls(
            nonzeros, entries, bool(kinks), curved, steep, costly, kinks == {"abs"}, unliftable
        )

    @classmethod
    def total(cls, parts: Iterable["Data"]) -> "Data":
        nonzeros, entries, *kinds = zip(*parts, strict=True)
        return cls(sum(nonzeros), sum(entries), *map(any, kinds))
