"""What one recorded call tells about a function."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions.reading import (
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
from torch_oco.functions.rewriting import Indefinite, rewrite

#: For each position, "convex", "concave", "affine", or None if anything will do.
Wanted = Sequence[str | None]

_KINKS = frozenset(
    {"abs", "maximum", "max", "top_sum", "norm", "support", "eigenvalue_sum", "singular_sum"}
)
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
        lossy: Where operations were used that lose digits inside their kernels.
    """

    def __init__(self, value: Tensor, made: Record, positions: int, ranges: Ranges | None) -> None:
        assert made.output is not None
        self.value = value.detach()
        self.written, self.precision = made.output, max(made.precision, EPSILON)
        self.escapes, self.stale, self.lossy = made.escapes, made.stale, made.lossy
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
        return all(curvature(node) != "unknown" for curvature in self._curvatures)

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

    @property
    def rounded_quadratic(self) -> bool:
        """Whether a quadratic form is indefinite only because its matrix was held in float32."""
        return any(suspect.only_by_rounding for suspect in self._suspects[:_SUSPECTS])

    def bad_directions(self, point: Sequence[Tensor], position: int) -> Iterator[Tensor]:
        """Moves of one argument along which an indefinite quadratic form bends the most."""
        suspects = [s for s in self._suspects if s.vector.uses >> position & 1 and s.vector.affine]
        for suspect in suspects[:_SUSPECTS]:
            for axis in () if suspect.only_by_rounding else suspect.axes:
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
        return self._irregular() or any(node.kind in _KINKS for node in self._nodes)

    def needs_nudge(self, wanted: Wanted) -> bool:
        """Whether autograd's answer may fail to be a subgradient of a function curved as `wanted`.

        The chain rule holds for subgradients if the function obeys the rules of composition just as
        it was written, so most kinks need no nudge.
        """
        return self._irregular() or (self.kinked and not self._shows(self.written, wanted))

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


def read(function: Function, point: Sequence[Tensor], ranges: Ranges | None = None) -> Reading:
    """Call `function` once at `point`, and read it. `examine` also checks what was read."""
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [
            part.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
            for part in point
        ]
        value, made = record(lambda: function(*inputs), [[part] for part in inputs])
    return Reading(value, made, len(inputs), ranges)


def read_closure(
    closure: Callable[[], Any], groups: Sequence[Sequence[Tensor]], ranges: Ranges | None = None
) -> tuple[Any, Reading | None]:
    """Call `closure` once, and read it as a function of the parameters in `groups`.

    A position means a group. `ranges`, and the arguments of `Reading.evaluate`, have an entry for
    each parameter, straight through the groups. The reading is None if no tensor was returned.
    """
    with torch.enable_grad():
        value, made = record(closure, groups)
    return value, Reading(value, made, len(groups), ranges) if made.output else None
