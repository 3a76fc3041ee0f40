"""One pass from the variables to the output, trying the patterns wherever the rules give up."""

from collections.abc import Callable
from functools import partial

import numpy as np

from torch_oco.functions._builder import Builder
from torch_oco.functions._curvature import Intervals
from torch_oco.functions._graph import Node, ordered
from torch_oco.functions.rewriting import _patterns
from torch_oco.functions.rewriting._forms import (
    Form,
    Terms,
    TooLargeError,
    assemble,
    form_of,
    substitute,
)
from torch_oco.functions.rewriting._quadratics import Indefinite, factor_forms, multiply_out

# Within these log-odds, binary_cross_entropy's cap of 1e12 on its slope is not reached.
_LARGEST_LOGIT = 27


def rewrite(
    g: Builder, output: Node, intervals: Intervals, settled: Callable[[Node], bool]
) -> tuple[Node, list[Indefinite]]:
    """A node equal to `output` within the `intervals`, and the quadratics that would not factor.

    `settled` tells whether the rules know a node's curvature as it is.
    """
    rewriter = _Rewriter(g, intervals, settled)
    return rewriter.run(output), rewriter.suspects


class _Rewriter:
    def __init__(self, g: Builder, intervals: Intervals, settled: Callable[[Node], bool]) -> None:
        self._g, self._intervals, self._settled = g, intervals, settled
        self._regrouped: dict[Node, Node] = {}
        self.suspects: list[Indefinite] = []
        self._steps: list[Callable[[Form], Form]] = [
            self._drop_idle_kinks,
            partial(_patterns.merge_ranks, g, intervals),
            partial(_patterns.merge_kinks, g),
            partial(factor_forms, g, self.suspects),
            partial(multiply_out, g, self.suspects),
        ]

    def run(self, output: Node) -> Node:
        with np.errstate(all="ignore"):
            found = self._pass(output)
            # An idle kink that is convex itself may still hide a pattern above it.
            if (
                not self._settled(found)
                and (plain := self._without_idle_kinks(output)) is not output
            ):
                known = len(self.suspects)
                if self._settled(other := self._pass(plain)):
                    return other
                del self.suspects[known:]
            return found

    def _pass(self, output: Node) -> Node:
        equals: dict[Node, Node] = {}
        for node in ordered(output):
            equals[node] = node if node.affine else self._rewritten(node, equals)
        return self._regroup(equals[output])

    def _without_idle_kinks(self, output: Node) -> Node:
        equals: dict[Node, Node] = {}
        for node in ordered(output):
            remade = self._with_inputs(node, [equals[part] for part in node.inputs])
            equals[node] = self._without_idle_kink(remade) or remade
        return equals[output]

    def _rewritten(self, node: Node, equals: dict[Node, Node]) -> Node:
        inputs = [equals[part] for part in node.inputs]
        if node.linear or not node.size:
            return self._with_inputs(node, inputs)
        # The patterns know their parts best as they were written.
        if found := self._pattern(self._with_inputs(node, inputs)):
            return found
        regrouped = [self._regroup(part) for part in inputs]
        remade = self._with_inputs(node, regrouped)
        if regrouped != inputs and (found := self._pattern(remade)):
            return found
        if node.kind != "opaque" and not self._settled(remade):
            plain = [self._without_idle_kink(part) or part for part in regrouped]
            return self._with_inputs(node, plain)
        return remade

    def _with_inputs(self, node: Node, inputs: list[Node]) -> Node:
        if tuple(inputs) == node.inputs:
            return node
        if node.kind == "opaque":
            named = node.data.name != "random" and not node.data.name.startswith("torch.")
            return self._g.opaque(node.data, inputs, node.shape, node.compute, named=named)
        return self._g.make(node.kind, inputs, node.shape, node.data, node.compute)

    def _pattern(self, node: Node) -> Node | None:
        try:
            found = None if node.linear or self._settled(node) else self._match(node)
        except TooLargeError:
            return None
        return None if found is None or found is node else self._g.broadcast(found, node.shape)

    def _match(self, node: Node) -> Node | None:
        g, intervals, inputs = self._g, self._intervals, node.inputs
        if node.kind == "multiply":
            return _patterns.product(g, intervals, inputs[0], inputs[1])
        if node.kind == "log":
            return _patterns.logarithm(g, intervals, inputs[0])
        if node.kind == "power":
            return _patterns.power(g, intervals, inputs[0], node.data)
        if node.kind == "softplus":
            return _patterns.softplus(g, inputs[0])
        if node.kind == "logsumexp":
            return _patterns.logsumexp(g, inputs[0])
        if node.kind == "max":
            return _patterns.largest_ranked(g, inputs[0])
        if node.kind in ("abs", "maximum"):
            return self._without_idle_kink(node)
        if node.is_unread("where"):
            choice = _patterns.choice_of(g, intervals, *inputs)
            return choice and _patterns.chosen(g, intervals, choice)
        if node.is_unread("xlogy"):
            # Where its first argument is 0, xlogy is 0 even if the second is negative.
            together = Terms.of(inputs[0]).multiple_of(Terms.of(inputs[1])) is not None
            if not together and not intervals.nonnegative(inputs[1]):
                return None
            if found := _patterns.times_log(g, intervals, *inputs):
                return found
            positive = np.all(intervals(inputs[1])[0] > 0)
            return g.multiply(inputs[0], g.atom("log", inputs[1])) if positive else None
        if node.is_unread("binary_cross_entropy"):
            # The cap only stands in for infinity, unless a sigmoid makes a whole region of it.
            low, high = intervals(inputs[0])
            inside = np.all(np.minimum(low, 1 - high) >= np.exp(-_LARGEST_LOGIT))
            return inputs[0] if inputs[0].affine or inside else None
        return None

    def _without_idle_kink(self, node: Node) -> Node | None:
        """The one piece of an abs or a maximum that is ever reached, if there is only one."""
        if node.kind not in ("abs", "maximum"):
            return None
        g = self._g
        a, b = node.inputs if node.kind == "maximum" else (node.inputs[0], g.negate(node.inputs[0]))
        for kept, other in ((a, b), (b, a)):
            if np.all(self._intervals(kept)[0] >= self._intervals(other)[1]):
                return g.broadcast(kept, node.shape)
        return None

    def _regroup(self, node: Node) -> Node:
        """`node` with its like terms collected, if the rules cannot tell its curvature as it is."""
        if node not in self._regrouped:
            self._regrouped[node] = node
            if not node.affine and node.size and not self._settled(node):
                self._regrouped[node] = self._collected(node)
        return self._regrouped[node]

    def _collected(self, node: Node) -> Node:
        g, best = self._g, node
        try:
            form = form_of(node)
            for step in self._steps:
                form, before = step(form), form
                if form is not before:
                    best = assemble(g, form, node.shape)
                    if self._settled(best):
                        return best
            # With nothing else changed, terms may still have cancelled.
            if best is node and self._settled(collected := assemble(g, form, node.shape)):
                return collected
        except TooLargeError:
            pass
        return best

    def _drop_idle_kinks(self, form: Form) -> Form:
        equals = {node: piece for node in form if (piece := self._without_idle_kink(node))}
        return substitute(form, equals) if equals else form
