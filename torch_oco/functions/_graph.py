"""A function as a graph over a small vocabulary.

Every value is a float64 tensor. The graph equals the function wherever that is finite within its
arguments' ranges, up to rounding, unless it holds an "opaque" node.

| kind            | inputs  | value                                                               |
|-----------------|---------|---------------------------------------------------------------------|
| variable        |         | argument number `data`                                              |
| constant        |         | the tensor `data`, which may be sparse as an operand of matmul      |
| take            | any     | out.flat[i] = (the flattened inputs, end to end)[index[i]]          |
| scatter         | a       | out.flat[index[i]] += a.flat[i], from zeros                         |
| cumsum          | a       | running sums along the last dimension                               |
| add, multiply   | a, b    | with broadcasting                                                   |
| matmul          | a, b    | both 2-D, or both 3-D with equal batches                            |
| maximum         | a, b    | with broadcasting                                                   |
| one of `KINDS`  | a       | an atom; see `_atoms.py`                                            |
| opaque          | any     | what could not be read; `data` is an `Unread`                       |

No node but a constant has only constants for inputs, opaque ones aside. A constant that a take
reads only in part may hold anything, even NaN, elsewhere. A mask may leave -inf among the inputs of
max, maximum and logsumexp. An atom may have entries that nothing reads, and these need not lie in
its domain.

Two of torch's stand-ins are read as what they stand for: softplus returns z itself above 20, which
is off by under 2.1e-9, and binary_cross_entropy puts 100 for -log 0.
"""

import itertools
import math
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._atoms import KINDS, Kind

#: A NumPy array or a number, which broadcasts; for a sparse constant, a SciPy array.
Entries = Any
Shape = tuple[int, ...]

_BLOCK = 1 << 16
_SERIALS = itertools.count()


class Indexing:
    """The `data` of a take or a scatter. Equal `key`s on equal inputs mean equal indices.

    Attributes:
        shortcut: Does the same to the inputs' values without an index, if there is such a way.
    """

    def __init__(
        self,
        key: Hashable,
        compute: Callable[[], Entries],
        shortcut: Callable[..., Tensor] | None = None,
    ) -> None:
        self.key, self._compute, self.shortcut = key, compute, shortcut
        self._positions: Entries = None

    @property
    def positions(self) -> Entries:
        """The index as a flat NumPy array."""
        if self._positions is None:
            self._positions = np.array(self._compute(), dtype=np.int64, order="C").reshape(-1)
        return self._positions


@dataclass(frozen=True)
class Unread:
    """The `data` of an opaque node: the operation, and the user's line if it is known.

    Attributes:
        spelling: How the user wrote it, for the names that stand for many: "detach" and "random".
    """

    name: str
    line: str = ""
    spelling: str = ""

    def __str__(self) -> str:
        return (self.spelling or self.name) + (self.line and f" at {self.line}")


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One value of the graph.

    Attributes:
        compute: For support, and for an opaque node that can be replayed: its value from those of
            its inputs.
        uses: Bit p is set if the value may depend on the argument, or group, at position p.
        linear: Whether it is an affine function of those inputs that are not constants.
        affine: Whether it is affine in all the variables together.
        serial: Greater than those of its inputs.
    """

    kind: str
    inputs: tuple["Node", ...]
    shape: Shape
    data: Any = None
    compute: Callable[..., Tensor] | None = None
    uses: int = 0
    linear: bool = field(init=False)
    affine: bool = field(init=False)
    serial: int = field(init=False)

    def __post_init__(self) -> None:
        for part in self.inputs:
            self.uses |= part.uses
        self.linear = self.kind in ("take", "scatter", "cumsum", "add") or (
            self.kind in ("multiply", "matmul") and any(p.kind == "constant" for p in self.inputs)
        )
        self.affine = self.kind in ("variable", "constant") or (
            self.linear and all(part.affine for part in self.inputs)
        )
        self.serial = next(_SERIALS)

    def __repr__(self) -> str:
        return f"<{self.data if self.kind == 'opaque' else self.kind} {self.shape}>"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def index(self) -> Tensor:
        """The flat int64 index of a take or a scatter, on the CPU, computed when first asked."""
        return torch.from_numpy(self.data.positions)

    def is_unread(self, *names: str) -> bool:
        return self.kind == "opaque" and self.data.name in names

    @property
    def atom(self) -> Kind | None:
        return KINDS.get(self.kind)

    @property
    def kinked(self) -> bool:
        return self.kind == "maximum" or bool(self.atom and self.atom.kinked)

    @property
    def is_large_matrix(self) -> bool:
        dense = self.kind == "constant" and self.data.layout == torch.strided
        return dense and len(self.shape) == 2 and self.size > _BLOCK

    @property
    def is_root(self) -> bool:
        return self.kind == "power" and 0 < self.data < 1

    @property
    def needs_nonnegative(self) -> bool:
        """Whether it is undefined where its input is below 0."""
        if self.kind == "power":
            return bool(self.data % 1)
        return bool(self.atom and self.atom.domain)

    def array(self) -> Entries:
        """A constant's entries, which must not be written to."""
        if self.data.layout == torch.strided:
            return self.data.cpu().numpy()
        from scipy import sparse

        entries = self.data.to_sparse_coo().coalesce().cpu()
        places = tuple(entries.indices().numpy())
        return sparse.csr_array((entries.values().numpy(), places), (self.shape[0], self.shape[1]))


def ordered(output: Node, known: Container[Node] = ()) -> list[Node]:
    """`output` and all that it is computed from, inputs first, stopping short of `known` nodes."""
    found, waiting = set(), [output]
    while waiting:
        node = waiting.pop()
        if node not in found and node not in known:
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.serial)


def entries_read(output: Node) -> dict[Node, Entries]:
    """For each node, a mask of the entries from which a NaN would reach `output`.

    It does not look behind an opaque node, which may be a guard.
    """
    masks = {node: np.zeros(node.shape, bool) for node in ordered(output)}
    masks[output][...] = True
    for node, mask in reversed(masks.items()):
        if node.kind == "take":
            sizes = [part.size for part in node.inputs]
            flat = np.bincount(node.data.positions[mask.reshape(-1)], minlength=sum(sizes)) > 0
            pieces = np.split(flat, np.cumsum(sizes)[:-1])
        elif node.kind == "scatter":
            pieces = [mask.reshape(-1)[node.data.positions]]
        elif node.kind == "opaque":
            continue
        else:
            pieces = [_passed_back(node, mask, place) for place in range(len(node.inputs))]
        for part, piece in zip(node.inputs, pieces, strict=True):
            masks[part] |= piece.reshape(part.shape)
    return masks


def _passed_back(node: Node, mask: Entries, place: int) -> Entries:
    shape = node.inputs[place].shape
    if node.kind == "cumsum":
        return np.logical_or.accumulate(mask[..., ::-1], -1)[..., ::-1]
    if node.kind == "matmul":
        return np.broadcast_to(mask.any(-1 - place, keepdims=True), shape)
    if (dropped := len(shape) - mask.ndim) > 0:
        return np.broadcast_to(mask.reshape(mask.shape + (1,) * dropped), shape)
    spread = [d for d, n in enumerate((1,) * -dropped + shape) if n == 1]
    return np.asarray(mask.any(tuple(spread)))


def _unshaped(node: Node) -> Node:
    return node.inputs[0] if node.kind == "take" and node.data.key == "reshape" else node


def unscaled(node: Node) -> tuple[float, Node]:
    """`node`, but for its shape, as a number times another."""
    scale, node = 1.0, _unshaped(node)
    while node.kind == "multiply" and node.linear:
        factor, other = sorted(node.inputs, key=lambda part: part.kind != "constant")
        if factor.size != 1:
            break
        scale, node = scale * factor.data.item(), _unshaped(other)
    return scale, node


def in_blocks(matrix: Any, other: Any, product: Callable[[Any, Any], Any], join: Any) -> Any:
    """`product(matrix, other)`, like a matrix product, on pieces of `matrix` that a cache holds.

    So whatever `product` makes of the data, such as its sizes, is never as large as the data.
    `join` puts pieces of the result end to end.
    """
    rows, columns = matrix.shape
    step = max(_BLOCK // min(rows, columns), 1)
    pieces = [slice(first, first + step) for first in range(0, max(rows, columns), step)]
    if rows >= columns:
        return join([product(matrix[piece], other) for piece in pieces])
    return sum(product(matrix[:, piece], other[piece]) for piece in pieces)


def gathered(node: Node, parts: list[Entries]) -> Entries:
    """What a take makes of `parts`, which stand for its inputs and broadcast to their shapes."""
    flat = [
        np.broadcast_to(p, n.shape).reshape(-1) for p, n in zip(parts, node.inputs, strict=True)
    ]
    joined = flat[0] if len(flat) == 1 else np.concatenate(flat)
    return (joined if node.data.key == "reshape" else joined[node.data.positions]).reshape(
        node.shape
    )


def scattered(node: Node, part: Entries) -> Entries:
    """What a scatter makes of `part`, which stands for its input."""
    whole = np.broadcast_to(part, node.inputs[0].shape)
    if isinstance(key := node.data.key, tuple) and key[0] == "sum":
        return whole.sum(key[1]).reshape(node.shape)
    return np.bincount(node.data.positions, whole.reshape(-1), node.size).reshape(node.shape)


# A plain interpreter of the graph, which autograd can follow.


def evaluate(node: Node, arguments: Sequence[Tensor], following: Container[Node] = ()) -> Tensor:
    """The value of `node` in float64. Gradients pass the "detach" nodes in `following`.

    Raises:
        ValueError: If the graph holds an opaque node that cannot be replayed.
    """
    return all_values(node, arguments, following)[node]


def all_values(
    node: Node, arguments: Sequence[Tensor], following: Container[Node] = ()
) -> dict[Node, Tensor]:
    """The values of `node` and of all that it is computed from, inputs first."""
    device = arguments[0].device
    values: dict[Node, Tensor] = {}
    for part in ordered(node):
        if part.kind == "variable":
            values[part] = arguments[part.data].double()
        elif part.kind == "constant":
            # A tensor made in inference mode cannot be saved for a backward pass.
            values[part] = (part.data.clone() if part.data.is_inference() else part.data).to(device)
        elif part in following:
            values[part] = values[part.inputs[0]]
        else:
            values[part] = apply(part, [values[source] for source in part.inputs])
    return values


def apply(node: Node, inputs: Sequence[Tensor]) -> Tensor:
    """The value of one node from the values of its inputs."""
    if node.compute is not None:
        return node.compute(*inputs)
    if node.kind == "opaque":
        raise ValueError(f"{node.data} cannot be evaluated at another point")
    if node.atom and node.atom.value:
        return node.atom.value(inputs[0], node.data)
    if node.kind in _OPERATIONS:
        return _OPERATIONS[node.kind](*inputs)
    if node.data.shortcut is not None:
        value: Tensor = node.data.shortcut(*inputs)
        return value.reshape(node.shape)
    device = max((part.device for part in inputs), key=lambda device: device.type != "cpu")
    flat, index = torch.cat([part.reshape(-1).to(device) for part in inputs]), node.index.to(device)
    if node.kind == "take":
        return flat.index_select(0, index).reshape(node.shape)
    return flat.new_zeros(node.size).index_add(0, index, flat).reshape(node.shape)


_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "cumsum": lambda a: a.cumsum(-1),
    "add": torch.add,
    "multiply": torch.mul,
    "matmul": lambda a, b: a @ b if b.layout == torch.strided else (b.t() @ a.T).T,
    "maximum": torch.maximum,
}
