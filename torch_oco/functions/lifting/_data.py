"""The size and kind of a function, as far as they decide how it is best solved."""

from collections.abc import Iterable
from typing import NamedTuple

import torch

from torch_oco.functions.reading import Node, ordered

_KINKS = {"abs", "maximum", "max", "top_sum", "support"}
_STEEP = {"exp", "log", "softplus", "xlogx", "logsumexp"}
_CURVED = {"power", "huber", "norm", *_STEEP}


class Data(NamedTuple):
    """`steep` functions hold exponentials or logarithms, and `curved` ones any smooth atom.

    A `costly` one needs a solver, or a pass for each row, whenever the players evaluate it. A
    `penalised` one has kinks of abs alone, as an ℓ1 penalty gives.
    """

    nonzeros: int
    entries: int
    kinks: bool = False
    curved: bool = False
    steep: bool = False
    costly: bool = False
    penalised: bool = False

    @classmethod
    def of(cls, output: Node) -> "Data":
        nodes = ordered(output)
        kinds = {node.kind for node in nodes}
        constants = [node.data for node in nodes if node.kind == "constant"]
        stored = [
            data if data.layout == torch.strided else data.to_sparse_coo().coalesce().values()
            for data in constants
        ]
        nonzeros = sum(int(data.count_nonzero()) for data in stored)
        entries = sum(data.numel() for data in constants)
        costly = any(node.kind == "support" and node.data.costly for node in nodes)
        found = [bool(kinds & some) for some in (_KINKS, _CURVED, _STEEP)]
        return cls(
            nonzeros, entries, found[0], found[1], found[2], costly, kinds & _KINKS == {"abs"}
        )

    @classmethod
    def total(cls, parts: Iterable["Data"]) -> "Data":
        nonzeros, entries, *kinds = zip(*parts, strict=True)
        return cls(sum(nonzeros), sum(entries), *map(any, kinds))
