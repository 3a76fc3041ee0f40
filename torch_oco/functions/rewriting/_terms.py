"""A node as an entrywise combination of others, with constant coefficients that broadcast."""

import heapq
from dataclasses import dataclass

import numpy as np

from torch_oco._precision import EPSILON
from torch_oco.functions.reading import Builder, Entries, Node

# Coefficients that agree to this share of their sizes differ by rounding alone.
ROUNDING = 8 * EPSILON


def total(*parts: Entries) -> Entries:
    """The sum, but 0 where that is all that rounding leaves of it."""
    value, size = sum(parts), sum(map(np.abs, parts))
    return np.where((np.abs(value) <= ROUNDING * size) & np.isfinite(size), 0.0, value)


@dataclass
class Terms:
    """`offset` + Σ coefficient·node."""

    coefficients: dict[Node, Entries]
    offset: Entries = 0.0

    @classmethod
    def of(cls, node: Node) -> "Terms":
        terms = cls({})
        weights: dict[Node, list[Entries]] = {node: [np.float64(1)]}
        waiting, offsets = [(-node.serial, node)], [np.float64(0)]
        while waiting:
            part = heapq.heappop(waiting)[1]
            weight = total(*weights[part]) if len(weights[part]) > 1 else weights[part][0]
            if part.kind == "constant":
                offsets.append(weight * part.array())
            elif part.kind in ("add", "multiply") and part.linear:
                sources = part.inputs
                if part.kind == "multiply":
                    factor, source = sorted(sources, key=lambda n: n.kind != "constant")
                    weight, sources = weight * factor.array(), (source,)
                for source in sources:
                    if source not in weights:
                        heapq.heappush(waiting, (-source.serial, source))
                    weights.setdefault(source, []).append(weight)
            elif np.any(weight):
                terms.coefficients[part] = weight
        terms.offset = total(*offsets)
        return terms

    def only(self, *kinds: str) -> tuple[Node, Entries] | None:
        """The node and its coefficient, if there is just one and it is of one of these kinds."""
        if len(self.coefficients) != 1:
            return None
        ((node, coefficient),) = self.coefficients.items()
        return (node, coefficient) if not kinds or node.kind in kinds else None

    def without(self, nodes: list[Node]) -> "Terms":
        return Terms({n: c for n, c in self.coefficients.items() if n not in nodes}, self.offset)

    def relative_to(self, base: "Terms") -> tuple[Entries, Entries] | None:
        """Constants c and k for which this is c·base + k, if there are any."""
        if not self.coefficients.keys() <= base.coefficients.keys() or not base.coefficients:
            return None
        ratio: Entries = 0.0
        for node, theirs in base.coefficients.items():
            ratio = np.where(theirs != 0, self.coefficients.get(node, 0.0) / theirs, ratio)
        for node, theirs in base.coefficients.items():
            if np.any(total(self.coefficients.get(node, 0.0), -ratio * theirs)):
                return None
        offset = total(self.offset, -ratio * base.offset)
        return (ratio, offset) if np.isfinite(offset).all() else None

    def multiple_of(self, base: "Terms") -> Entries | None:
        found = self.relative_to(base)
        return None if found is None or np.any(found[1]) else found[0]

    def build(self, g: Builder) -> Node:
        return combine(g, self.offset, *((c, n) for n, c in self.coefficients.items()))


def combine(g: Builder, offset: Entries, *terms: tuple[Entries, Node]) -> Node:
    """`offset` + Σ coefficient·node, leaving out what has no weight."""
    return g.add(offset, *(g.multiply(node, weight) for weight, node in terms if np.any(weight)))
