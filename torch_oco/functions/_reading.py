"""What one recorded call tells about a function: its curvature, its kinks and its rounding.

The chain rule holds for subgradients when a function obeys the rules of composition just as it was
written, and its kinks lie in kernels that are tested at ties. Any other function with a kink has
its gradients taken a `Perturbation` away.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.functions._atoms import HIGH_ORDER, NEAR
from torch_oco.functions._curvature import Curvatures, Intervals, Ranges
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._graph import (
    Entries,
    Node,
    Unread,
    all_values,
    apply,
    evaluate,
    in_blocks,
    ordered,
)
from torch_oco.functions.recording import Record, record
from torch_oco.functions.rewriting import Indefinite, rewrite, stored_rounding

#: For each position, "convex", "concave", "affine", or None if anything will do.
Wanted = Sequence[str | None]

# The kernels that lose half of their digits near a tie, by themselves or under a root.
_UNSTABLE = frozenset({"std", "std_mean", "_euclidean_dist"})
_UNSTABLE_UNDER_ROOTS = frozenset({"var", "var_mean"})
# The most indefinite quadratics that are looked into.
_SUSPECTS = 4
_SATISFYING = {
    "affine": ("constant", "affine"),
    "convex": ("constant", "affine", "convex"),
    "concave": ("constant", "affine", "concave"),
}


class Reading:
    """A function's graph, and what follows from it within its arguments' ranges.

    The graph shares the memory of the function's larger constants, so it is good only until they
    are next changed.

    Attributes:
        value: What the recorded call returned.
        output: The graph; see `_graph.py`.
        written: The graph as the function was written, before any rewriting, and with whatever
            left the record taken for a constant.
        precision: The eps of the narrowest arithmetic between the variables and the result.
        rewritten: `output`, likewise.
        escapes: How values left the record: by .item(), NumPy, a Python branch and the like.
        stale: Where tensors were used that had been computed from a variable before the call.
    """

    def __init__(self, value: Tensor, made: Record, wanted: Wanted, ranges: Ranges | None) -> None:
        self._wanted, positions = wanted, len(wanted)
        assert made.output is not None
        self.value = value.detach()
        self.written, self.precision = made.output, max(made.precision, EPSILON)
        self.escapes, self.stale = made.escapes, made.stale
        self._kernels, self._untrusted = made.kernels, made.untrusted
        self.intervals = Intervals(ranges)
        self._curvatures = [Curvatures(1 << p, self.intervals) for p in range(positions)]
        self.output = self.written
        self._suspects: list[Indefinite] = []
        if not self._settled(self.output):
            self.output, self._suspects = rewrite(
                made.builder, self.output, self.intervals, self._settled
            )
        if not self._settled(self.output):
            self._curvatures = [Curvatures(1 << p, self.intervals, True) for p in range(positions)]
        self.rewritten = self.output
        for what in (*self.stale, *self.escapes)[:1]:
            self.distrust(what)

    def _settled(self, node: Node) -> bool:
        """Whether rewriting `node` would gain nothing. To be affine, it must lose idle kinks."""
        return all(
            curvature(node) in _SATISFYING[want]
            if want == "affine"
            else curvature(node) != "unknown"
            for curvature, want in zip(self._curvatures, self._wanted, strict=True)
        )

    def distrust(self, what: Unread) -> None:
        """Make the whole graph opaque, since it may not be the function at other points."""
        everything = (1 << len(self._curvatures)) - 1
        self.output = Node("opaque", (self.output,), self.output.shape, what, uses=everything)

    @property
    def unread(self) -> list[Unread]:
        """What the opaque nodes stand for, the earliest first."""
        return [node.data for node in ordered(self.output) if node.kind == "opaque"]

    @property
    def readable(self) -> bool:
        return not self.unread

    @property
    def replayable(self) -> bool:
        """Whether `evaluate` gives the function at other points, opaque operations and all."""
        return all(node.compute for node in ordered(self.output) if node.kind == "opaque")

    def evaluate(self, *arguments: Tensor) -> Tensor:
        """The function in float64, for autograd to follow. It needs a `replayable` reading."""
        return evaluate(self.output, arguments)

    def curvature(self, position: int) -> str:
        """One of constant, affine, convex, concave and unknown, the other arguments held fixed."""
        return self._curvatures[position](self.output)

    def affine_as_written(self, position: int) -> bool:
        """Whether the function is affine in one argument by its steps alone, whatever its data.

        It is then affine outside its set too, and autograd's slope in that argument is exact. Where
        `curvature` alone says affine, a kink may lie on the set's edge.
        """
        for node in self._nodes:
            readers = sum(part.uses >> position & 1 for part in node.inputs)
            product = node.kind in ("multiply", "matmul") and readers == 1
            if node.uses >> position & 1 and not (node.linear or product or node.affine):
                return False
        return self.output is self.rewritten

    def doubted(self, position: int, side: str) -> Entries:
        """For each value, whether the rules fail to show it "convex", or "concave"."""
        return self._curvatures[position].doubted(self.output, side)

    def has_smooth_bend(self, position: int) -> bool:
        """Whether an atom that is not piecewise linear still reads the argument."""
        atoms = (node.atom for node in ordered(self.output) if node.uses >> position & 1)
        return any(atom and atom.cone != "linear" for atom in atoms)

    def has_quadratic(self, position: int) -> bool:
        """Whether a square, or a product of the argument with itself, is left."""
        return any(
            node.kind in ("multiply", "matmul", "power")
            and all(part.affine and part.uses >> position & 1 for part in node.inputs)
            for node in ordered(self.output)
        )

    @cached_property
    def rounded_quadratic(self) -> float:
        """The share of its diagonal by which a matrix may be indefinite only from being rounded.

        It is 0 unless that explains one of the quadratic forms that did not factor.
        """
        return self._stored_rounding if self._rounded else 0.0

    @cached_property
    def _stored_rounding(self) -> float:
        constants = (node for node in self._nodes if node.kind == "constant")
        squares = (node for node in constants if len(node.shape) == 2 and len(set(node.shape)) == 1)
        return max((stored_rounding(node.array()) for node in squares), default=0.0)

    @cached_property
    def _rounded(self) -> list[Node]:
        """The vectors of those forms."""
        if not self._suspects or not (share := self._stored_rounding):
            return []
        return [s.vector for s in self._suspects[:_SUSPECTS] if s.semidefinite_within(share)]

    @property
    def graph_is_steadier(self) -> bool:
        """Whether `evaluate` keeps digits that the function loses, however it is perturbed.

        Near 0, sqrt(x'Sx) has half of its digits and a gradient that is noise, and a norm of high
        order underflows. The graph spells both as safe norms.
        """
        if any(node.kind == "norm" and node.data > HIGH_ORDER for node in ordered(self.output)):
            return True
        under_roots = (node for root in self._roots for node in ordered(root.inputs[0]))
        return self.output is not self.written and any(
            not node.affine and np.any(self.intervals(node)[0] < 0) for node in under_roots
        )

    @property
    def unstable(self) -> bool:
        """Whether the call, as it was made, may lose half of its digits near a tie."""
        kernels = _UNSTABLE | _UNSTABLE_UNDER_ROOTS if self._roots else _UNSTABLE
        return bool(self._kernels & kernels) or self.graph_is_steadier

    @property
    def _roots(self) -> list[Node]:
        return [node for node in self._nodes if node.is_root]

    def bad_directions(self, point: Sequence[Tensor], position: int) -> Iterator[Tensor]:
        """Moves of one argument along which an indefinite quadratic form bends the most."""
        suspects = [s for s in self._suspects if s.vector.uses >> position & 1 and s.vector.affine]
        for suspect in suspects[:_SUSPECTS]:
            for axis in () if suspect.vector in self._rounded else suspect.axes:
                with torch.enable_grad():
                    inputs = leaves(point)
                    entries = evaluate(suspect.vector, inputs).reshape(-1)
                    direction = gradients(entries @ axis.to(entries), inputs)[position]
                yield direction

    def size(self, *arguments: Tensor) -> Tensor | None:
        """For each value, the size of its terms before they cancel, if the graph can tell.

        Rounding in the function itself is a small multiple of `precision` times this.
        """
        values = self._values(arguments)
        return _term_sizes(values)[self.written] if values else None

    def scale(self, point: Sequence[Tensor], value: Tensor) -> Tensor:
        """`size`, but never less than the `value` at that point, which stands in where it fails."""
        sizes, own = self.size(*point), value.abs().nan_to_num(0.0, 0.0)
        return own.maximum(sizes) if sizes is not None and sizes.shape == own.shape else own

    def least_perturbation(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
        """The `least` share for a `Perturbation`, judged from two points deep inside the sets."""
        values = self._values(first), self._values(second)
        return _least_share(*values, self.precision) if all(values) else 0.0

    def _values(self, arguments: Sequence[Tensor]) -> dict[Node, Tensor]:
        try:
            with torch.no_grad():
                return all_values(self.written, arguments)
        except (ValueError, RuntimeError, IndexError):  # An opaque node cannot be replayed here.
            return {}

    def proves(self, wanted: Wanted) -> bool:
        return self._shows(self.output, wanted) and self.readable

    def _shows(self, node: Node, wanted: Wanted) -> bool:
        pairs = zip(self._curvatures, wanted, strict=True)
        return all(not want or curvature(node) in _SATISFYING[want] for curvature, want in pairs)

    @property
    def kinked(self) -> bool:
        """False only if autograd's answer is surely the gradient, everywhere in the ranges."""
        return self._irregular() or any(node.kinked for node in self._nodes)

    def needs_perturbation(self, wanted: Wanted) -> bool:
        """Whether autograd's answer may fail to be a subgradient of a function curved as `wanted`.

        The chain rule holds for subgradients if the function obeys the rules of composition just as
        it was written, and every kink lies in a trusted kernel. So most kinks need none.
        """
        if self._untrusted or self._irregular():
            return True
        return self.kinked and not self._shows(self.written, wanted)

    @cached_property
    def _nodes(self) -> list[Node]:
        return ordered(self.written)

    def _irregular(self) -> bool:
        """Whether something is unread, or has an infinite slope that the ranges may reach."""
        return self.output is not self.rewritten or any(
            node.kind == "opaque"
            or (
                (node.kind == "xlogx" or node.is_root)
                and not np.all(self.intervals(node.inputs[0])[0] > 0)
            )
            for node in self._nodes
        )


def read(
    function: Function, point: Sequence[Tensor], ranges: Ranges | None = None, wanted: Wanted = ()
) -> Reading:
    """Call `function` once at `point`, and read it. `examine` also checks what was read."""
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [
            part.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
            for part in point
        ]
        value, made = record(lambda: function(*inputs), [[part] for part in inputs])
    return Reading(value, made, wanted or [None] * len(inputs), ranges)


def read_closure(
    closure: Callable[[], Any], groups: Sequence[Sequence[Tensor]], ranges: Ranges | None = None
) -> tuple[Any, Reading | None]:
    """Call `closure` once, and read it as a function of the parameters in `groups`.

    A position means a group. `ranges`, and the arguments of `Reading.evaluate`, have an entry for
    each parameter, straight through the groups. The reading is None if no tensor was returned.
    """
    with torch.enable_grad():
        value, made = record(closure, groups)
    if not made.output:
        return value, None
    reading = Reading(value, made, [None] * len(groups), ranges)
    if reading.unstable:
        reading.precision = max(reading.precision, math.sqrt(EPSILON))
    return value, reading


# How large the terms of each value are before they cancel, which is what rounding follows.


def _term_sizes(values: dict[Node, Tensor]) -> dict[Node, Tensor]:
    """For each node, inputs first, a size s such that its value is off by a few eps·s."""
    sizes = _Sizes()
    for node, value in values.items():
        if node.is_large_matrix:
            sizes.data[node] = value
        elif node.kind == "matmul" and any(part.is_large_matrix for part in node.inputs):
            sizes[node] = _large_product(node, sizes).nan_to_num(0.0, 0.0)
        else:
            dense = value.layout == torch.strided
            own = value.detach().abs() if dense else value.to_sparse_coo().abs()
            if node.inputs:
                inputs = [values[part].detach() for part in node.inputs]
                passed = _passed_on(node, own, inputs, [sizes[part] for part in node.inputs])
                own = passed if node.linear else own + passed.nan_to_num(0.0, 0.0)
            # An infinite entry is a mask, which adds no error.
            sizes[node] = own.nan_to_num(0.0, 0.0) if dense else own
    return sizes


class _Sizes(dict[Node, Tensor]):
    """The sizes of the large matrices in `data` are made when they are asked for, and not kept."""

    def __init__(self) -> None:
        self.data: dict[Node, Tensor] = {}

    def __missing__(self, node: Node) -> Tensor:
        return self.data[node].abs().nan_to_num(0.0, 0.0)


def _large_product(node: Node, sizes: _Sizes) -> Tensor:
    left, right = node.inputs
    first = left.is_large_matrix
    matrix, other = (
        (sizes.data[left], sizes[right]) if first else (sizes.data[right].T, sizes[left].T)
    )
    product: Tensor = in_blocks(matrix, other, lambda a, b: a.abs() @ b, torch.cat)
    return product if first else product.T


def _passed_on(node: Node, own: Tensor, inputs: list[Tensor], sizes: list[Tensor]) -> Tensor:
    """The inputs' sizes, times a bound on the node's slopes."""
    kind, a, size = node.kind, inputs[0], sizes[0]
    if node.linear:
        return apply(node, sizes)
    if kind in ("multiply", "matmul"):
        return apply(node, [size, inputs[1].abs()]) + apply(node, [a.abs(), sizes[1]])
    if kind == "maximum":
        near = (a - inputs[1]).abs() <= NEAR * (size + sizes[1])
        return torch.where(near, size + sizes[1], torch.where(a > inputs[1], size, sizes[1]))
    if node.atom and node.atom.error:
        return node.atom.error(a, node.data, size, own)
    if node.is_unread(">", ">=", "==", "!=", "not"):
        return torch.zeros_like(own)
    if node.is_unread("where"):
        return apply(node, [a, *sizes[1:]])
    # Nothing is known of the slopes, so they are taken for 1.
    parts = [s if s.shape == own.shape else s.to_dense().max() for s in sizes if s.numel()]
    return sum(parts, torch.zeros_like(own))


# How far a point must move to leave the function's kinks, as its arithmetic sees them.

# A tie counts as broken at this many times the rounding of its two sides.
_ROUNDINGS = 64
# A lower limit up to this, under a root or a logarithm, is a guard against 0. Tangents taken this
# many times above it bound the guarded function too, though it is not convex below the limit.
_GUARD, _CLEARANCE = 1e-6, 64
# No tie asks for more than this share: one that does hardly depends on the variables.
_MOST_FOR_A_TIE = 1e-7


def _least_share(first: dict[Node, Tensor], second: dict[Node, Tensor], precision: float) -> float:
    """The share of the way to an interior point that is enough, from the values at two of those."""
    sizes, share = _term_sizes(first), 0.0
    for node in first:
        if node.kind in ("abs", "maximum") or node.is_unread(">", ">=", "==", "!="):
            gaps = [
                values[node.inputs[0]] - (values[node.inputs[1]] if node.inputs[1:] else 0)
                for values in (first, second)
            ]
            # At a tie the gap is 0, so it grows with the share toward its value inside.
            reach = torch.maximum(gaps[0].abs(), gaps[1].abs())
            needed = _ROUNDINGS * precision * sum(sizes[part] for part in node.inputs) / reach
            share = max(share, min(_largest(needed), _MOST_FOR_A_TIE))
        if node.is_unread(">", ">="):
            share = max(share, _past_limit(node, first, second))
        if node.kind == "log" or (node.kind == "power" and node.data < 1):
            share = max(share, _past_guard(node.inputs[0], first, second))
    return share


def _past_guard(node: Node, first: dict[Node, Tensor], second: dict[Node, Tensor]) -> float:
    if node.linear:
        curved = [part for part in node.inputs if not part.affine]
        return _past_guard(curved[0], first, second) if len(curved) == 1 else 0.0
    return _past_limit(node, first, second) if node.kind == "maximum" else 0.0


def _past_limit(node: Node, first: dict[Node, Tensor], second: dict[Node, Tensor]) -> float:
    limit, kept = sorted(node.inputs, key=lambda part: part.kind != "constant")
    if limit.kind != "constant":
        return 0.0
    if first[limit].max() < 0:  # The upper limit of a clamp on both sides.
        return _past_guard(kept, first, second)
    inside = torch.minimum(first[kept], second[kept])
    guarded = (first[limit] <= _GUARD) & (inside > _CLEARANCE * first[limit])
    return _largest((_CLEARANCE * first[limit] / inside).where(guarded, 0.0))


def _largest(shares: Tensor) -> float:
    return float(shares.nan_to_num(0.0, 0.0).max()) if shares.numel() else 0.0
