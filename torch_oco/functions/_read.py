"""What one recorded call tells about a function."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions.reading import (
    KINKED,
    Curvatures,
    Entries,
    Intervals,
    Node,
    Ranges,
    Unread,
    all_values,
    evaluate,
    least_share,
    ordered,
    term_sizes,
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
        output: The graph; see `reading/_graph.py`.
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
    def root_of_difference(self) -> bool:
        """Whether it takes the root of terms that cancel, which `output` may spell as a norm.

        Near 0, sqrt(x'Sx) has half of its digits and a gradient that is noise. No perturbation is
        long enough to mend that.
        """
        return (
            any(
                not root.inputs[0].affine and np.any(self.intervals(root.inputs[0])[0] < 0)
                for root in self._roots
            )
            and self.output is not self.written
        )

    @property
    def unstable(self) -> bool:
        """Whether the call, as it was made, may lose half of its digits near a tie."""
        kernels = _UNSTABLE | _UNSTABLE_UNDER_ROOTS if self._roots else _UNSTABLE
        return bool(self._kernels & kernels) or self.root_of_difference

    @property
    def _roots(self) -> list[Node]:
        return [node for node in self._nodes if node.kind == "power" and 0 < node.data < 1]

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
        return term_sizes(values)[self.written] if values else None

    def scale(self, point: Sequence[Tensor], value: Tensor) -> Tensor:
        """`size`, but never less than the `value` at that point, which stands in where it fails."""
        sizes, own = self.size(*point), value.abs().nan_to_num(0.0, 0.0)
        return own.maximum(sizes) if sizes is not None and sizes.shape == own.shape else own

    def least_nudge(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
        """The `least` share for a `Nudge`, judged from two points deep inside the sets."""
        values = self._values(first), self._values(second)
        return least_share(*values, self.precision) if all(values) else 0.0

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
        return self._irregular() or any(node.kind in KINKED for node in self._nodes)

    def needs_nudge(self, wanted: Wanted) -> bool:
        """Whether autograd's answer may fail to be a subgradient of a function curved as `wanted`.

        The chain rule holds for subgradients if the function obeys the rules of composition just as
        it was written, and every kink lies in a trusted kernel. So most kinks need no nudge.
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
                (node.kind == "xlogx" or (node.kind == "power" and 0 < node.data < 1))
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
