"""Several parameters laid out as the rows of one array, and the arithmetic on such arrays.

An array holds one copy of a set in each row. What is measured for each row keeps a last dimension
of 1, so that it broadcasts. Small arrays on the CPU are NumPy's, whose calls cost a fraction of
torch's; there a lone row is a vector, and its measures are scalars. All others are tensors.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, uses_numpy, wrapped
from torch_oco.maps import Geometry, MirrorMap
from torch_oco.players import _shards
from torch_oco.players._guards import foreach

# From this many entries on, torch's threads and fused operations beat NumPy's cheaper calls.
_TORCH_FROM = 1 << 15
_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
# The squares of a float32 row of this length are still far from underflow.
_SHORTEST = 1e-15
# Sums over many rows this short are quick only if the rows lie side by side in memory.
_SHORT_ROW = 16
# A run of operations takes a large array in pieces of this size, which stay in the cache. On
# smaller ones, starting torch's threads costs more than the cache saves.
_CHUNK = 1 << 18

_copy_all, _zero_all = foreach("copy_"), foreach("zero_")


class Member(NamedTuple):
    parameter: Tensor
    name: str


class Layout:
    """Moves values between parameters and arrays with one row for each copy of the set.

    With `one_row`, all entries make a single row, and a sharded parameter gives only this
    process's part. Otherwise it is gathered whole, since its rows may span processes.

    Attributes:
        geometry: The set, as it acts on `shaped(rows)`.
        own: The set, as it acts on a parameter.
        device: Where the arrays lie. It is the CPU for parameters on a device with no float64,
            unless float32 is enough.
        rounds_off: Whether the parameters have a narrower dtype than the arrays.
        vector: Whether the arrays are a lone row, held as a vector.
        workspace: The scratch memory of `chunks`, which all of a player's layouts share.
    """

    def __init__(
        self,
        members: Sequence[Member],
        mirror_map: MirrorMap,
        dtype: torch.dtype,
        precise: torch.dtype,
        device: torch.device,
        one_row: bool,
    ) -> None:
        self.parameters = [member.parameter for member in members]
        first = self.parameters[0]
        self.dtype, self.precise, self.device = dtype, precise, device
        self.sharded, self.one_row = _shards.is_sharded(first), one_row
        self._elsewhere = device != first.device
        self.rounds_off = first.dtype != dtype
        self.own = own = Geometry(mirror_map)
        self._kinds = [(p.dtype, p.device, p.shape) for p in self.parameters]
        self._shapes = [(_shards.local(p) if one_row else p).shape for p in self.parameters]
        self._dims = [() if one_row else own.dims(p) for p in self.parameters]
        sizes = [math.prod(shape) for shape in self._shapes]
        self.size = sum(sizes) if one_row else own.size(first)
        self._counts = sizes if one_row else [size // self.size for size in sizes]
        self.copies = 1 if one_row else sum(self._counts)
        self._pooled = one_row or len(members) > 1
        if self._pooled and mirror_map.dim != -1:
            mirror_map = copy.copy(mirror_map)
            mirror_map.dim = -1
        self.geometry = Geometry(mirror_map)

        small = sum(sizes) < _TORCH_FROM and uses_numpy(device) and dtype in _NUMPY_DTYPES
        self.ops = (NumPyOps if small and not self.sharded else TorchOps)(dtype, precise, device)
        self.vector = self.copies == 1 and isinstance(self.ops, NumPyOps)
        self._across = self.size <= _SHORT_ROW < self.copies
        self._views: dict[int, tuple[Array, list[Tensor]]] = {}
        self.workspace: dict[Hashable, Tensor] = {}
        self._scratch: dict[Hashable, list[Array]] = {}
        self._alias()

    def empty(self, dtype: torch.dtype | None = None, lead: Sequence[int] = ()) -> Array:
        shape = (self.size, self.copies) if self._across else (self.copies, self.size)
        # The array outlives this call, and may be written where gradients are recorded.
        with torch.inference_mode(False):
            tensor = torch.empty((*lead, *shape), dtype=dtype or self.dtype, device=self.device)
            tensor = tensor.mT if self._across else tensor
            return self.ops.array(tensor[..., 0, :] if self.vector else tensor)

    def filled(self, value: float, dtype: torch.dtype | None = None) -> Array:
        rows = self.empty(dtype)
        rows[...] = value
        return rows

    def chunks(
        self, arrays: Sequence[Array], scratch: int, dtype: torch.dtype
    ) -> list[Sequence[Array]]:
        """Matching pieces of `arrays`: runs of whole rows, or parts of rows that are too long.

        Each is followed by `scratch` arrays of its shape and this `dtype`, to be overwritten.
        """
        if not self.ops.on_host:
            return [(*arrays, *(self.empty(dtype) for _ in range(scratch)))]
        if self.copies * self.size <= _CHUNK:
            return [(*arrays, *self._scratch_for(arrays[0].shape, scratch, dtype))]
        step, dim = (_CHUNK // self.size, 0) if self.size <= _CHUNK else (_CHUNK, 1)
        pieces = zip(*(array.split(step, dim) for array in arrays), strict=True)
        return [(*piece, *self._scratch_for(piece[0].shape, scratch, dtype)) for piece in pieces]

    def gathered(self, parts: list[Array]) -> Array:
        """The sum over each row, from those over each of its several `chunks`."""
        return torch.cat(parts) if self.size <= _CHUNK else torch.stack(parts).sum(0)

    def _scratch_for(self, shape: tuple[int, ...], count: int, dtype: torch.dtype) -> list[Array]:
        if (key := (shape, count, dtype)) not in self._scratch:
            size, self._scratch[key] = math.prod(shape), []
            capacity = 1 << (size - 1).bit_length()
            with torch.inference_mode(False):
                for slot in ((capacity, dtype, index) for index in range(count)):
                    if slot not in self.workspace:
                        self.workspace[slot] = torch.empty(capacity, dtype=dtype, device="cpu")
                    flat = self.workspace[slot][:size]
                    view = flat.view(shape[::-1]).T if self._across else flat.view(shape)
                    self._scratch[key].append(self.ops.array(view))
        return self._scratch[key]

    def point_length(self, rows: Array) -> Array:
        """Each row's Euclidean norm, over all the processes that hold a part of it."""
        length = self.ops.lengths(rows)
        if self.sharded and self.one_row:
            return _shards.reduce(length.square(), self.parameters[0]).sqrt()
        return length

    # Between arrays and the tensors that the map takes.

    def shaped(self, rows: Array) -> Tensor:
        """A view of `rows` on which `geometry` acts."""
        return self._matrix(rows) if self._pooled else self.split(rows)[0]

    def rows(self, shaped: Tensor, dtype: torch.dtype | None = None) -> Array:
        """A new array that holds `shaped`."""
        rows = self.empty(dtype)
        self.shaped(rows).copy_(shaped)
        return rows

    def shaped_per_copy(self, values: Array) -> Tensor:
        """One number for each row, in the shape in which `geometry` would give them."""
        return self._column(values) if self._pooled else self.split_per_copy(values)[0]

    def per_copy(self, shaped: Tensor, dtype: torch.dtype | None = None) -> Array:
        """The inverse of `shaped_per_copy`."""
        own = 1 if self._pooled else len(self._shapes[0]) - len(self._dims[0])
        column = shaped.reshape(*shaped.shape[: shaped.ndim - own], self.copies, 1)
        values = self.ops.array(column.to(self.device, dtype or self.precise, copy=True))
        if not self.vector:
            return values
        return values[0, 0] if values.ndim == 2 else values[..., 0]

    # Between arrays and one tensor for each parameter.

    def split(self, rows: Array) -> list[Tensor]:
        """Views of `rows` in the parameters' shapes, after any leading dimensions."""
        matrix = self._matrix(rows)
        lead, views = matrix.shape[:-2], []
        pieces = matrix.split(self._counts, -1 if self.one_row else -2)
        for piece, shape, dims in zip(pieces, self._shapes, self._dims, strict=True):
            sides = [n for d, n in enumerate(shape) if d not in dims] + [shape[d] for d in dims]
            places = [len(lead) + d for d in dims]
            views.append(piece.view((*lead, *sides)).movedim(list(range(-len(dims), 0)), places))
        return views

    def views(self, rows: Array) -> list[Tensor]:
        """`split(rows)`, remembered, for an array that lasts."""
        if (kept := self._views.get(id(rows))) is None:
            with torch.inference_mode(False):
                kept = self._views[id(rows)] = (rows, self.split(rows))
        return kept[1]

    def copy_members(self, places: Sequence[int], source: Array, target: Array) -> None:
        """Copy the entries of the parameters at `places`, between arrays that last."""
        for place in places:
            self.views(target)[place].copy_(self.views(source)[place])

    def choose(self, places: Sequence[int], theirs: Array, others: Array) -> Array:
        """One number for each row: `theirs` for the parameters at `places`, or else `others`."""
        if len(places) == len(self.parameters):
            return theirs
        chosen = np.zeros(len(self.parameters), bool)
        chosen[places] = True
        mask = torch.from_numpy(chosen.repeat(self._counts)[:, None]).to(self.device)
        return self.ops.xp.where(self.ops.array(mask), theirs, others)

    def split_per_copy(self, values: Array) -> list[Tensor]:
        column = self._column(values)
        if self.one_row:
            # The row is no one parameter's. Distributed checkpoints leave frozen ones out.
            holder = max(self.parameters, key=lambda p: p.requires_grad)
            return [column[0] if p is holder else column[0] * 0 for p in self.parameters]
        pieces = zip(column.split(self._counts, -1), self._shapes, self._dims, strict=True)
        return [
            piece.reshape((*column.shape[:-1], *(n for d, n in enumerate(shape) if d not in dims)))
            for piece, shape, dims in pieces
        ]

    def share_of(self, shaped: Tensor, place: int) -> Tensor:
        """One parameter's part of a number for each copy, as `geometry` gives them."""
        return self.split_per_copy(self.per_copy(shaped))[place]

    def join(self, tensors: Sequence[Tensor], dtype: torch.dtype | None = None) -> Array:
        """A new array that holds a tensor for each parameter."""
        parts = [self._part(t, p) for t, p in zip(tensors, self.parameters, strict=True)]
        rows = self.empty(dtype, parts[0].shape[: parts[0].ndim - len(self._shapes[0])])
        for view, part in zip(self.split(rows), parts, strict=True):
            view.copy_(part.detach())
        return rows

    def join_per_copy(self, tensors: Sequence[Tensor], dtype: torch.dtype | None = None) -> Array:
        if self.one_row:
            return self.per_copy(torch.stack(list(tensors)).sum(0, keepdim=True), dtype)
        if not self._pooled:
            return self.per_copy(tensors[0], dtype)
        lead = tensors[0].shape[: tensors[0].ndim - len(self._shapes[0]) + len(self._dims[0])]
        return self.per_copy(torch.cat([t.reshape(*lead, -1) for t in tensors], -1), dtype)

    def stored(self, rows: Array) -> list[Tensor]:
        """`split(rows)`, with this process's parts marked as such."""
        views = self.split(rows)
        if self.sharded and self.one_row:
            return list(map(_shards.joined, views, self.parameters))
        return views

    def as_parameters(self, rows: Array) -> list[Tensor]:
        """Copies of `rows` with the parameters' dtype, shapes and sharding."""
        pairs = zip(self.split(rows), self.parameters, strict=True)
        points = [
            (v.to(p.dtype, copy=True, memory_format=torch.contiguous_format), p) for v, p in pairs
        ]
        if not self.sharded:
            return [point.to(parameter.device) for point, parameter in points]
        return [_shards.joined(v if self.one_row else _shards.part_of(v, p), p) for v, p in points]

    # Between arrays and the parameters themselves.

    def fits(self) -> bool:
        """Whether the parameters still have the dtypes, devices and shapes that they had."""
        if self.sharded or self._locate() != self._addresses:
            if [(p.dtype, p.device, p.shape) for p in self.parameters] != self._kinds:
                return False
            self._alias()
        return True

    def read(self, spare: dict[str, Array]) -> Array:
        """The parameters' values, in their own memory if that is laid out rightly."""
        if self._direct is not None:
            return self._direct
        values = self._aliases
        if self.sharded or self._elsewhere:
            values = [self._part(p, p) for p in self.parameters]
        _copy_all(self.views(spare["parameters"]), values)
        return spare["parameters"]

    def read_gradients(self, spare: dict[str, Array]) -> tuple[Array, list[int]]:
        """The gradients, which must not be written to, and the places of those that are missing."""
        given: list[Any] = [p.grad for p in self.parameters]
        missing = []
        for place, gradient in enumerate(given):
            if gradient is None:
                missing.append(place)
            elif self.sharded or self._elsewhere:
                given[place] = self._part(gradient, self.parameters[place]).to_dense()
            elif gradient.requires_grad or gradient.layout is not torch.strided:
                given[place] = gradient.detach().to_dense()
        lone = self._direct is not None and not missing
        if lone and (rows := self._in_place(given[0])) is not None:
            return rows, missing
        views = self.views(spare["gradient"])
        if missing:
            _zero_all([views[place] for place in missing])
            present = [gradient is not None for gradient in given]
            views, given = (list(itertools.compress(each, present)) for each in (views, given))
        if views:
            _copy_all(views, given)
        return spare["gradient"], missing

    def write(self, rows: Array) -> None:
        views = self.views(rows)
        if self.sharded and not self.one_row:
            views = list(map(_shards.part_of, views, self.parameters))
        elif self._elsewhere:
            views = [view.to(self.parameters[0].dtype) for view in views]
        _copy_all(self._aliases, views)

    def round_off(self, rows: Array) -> None:
        """Round `rows` as the parameters will."""
        tensor = wrapped(rows)
        tensor.copy_(tensor.to(self.parameters[0].dtype))

    def _locate(self) -> list[tuple[int, tuple[int, ...]]]:
        return [(p.data_ptr(), p.stride()) for p in self.parameters]

    def _alias(self) -> None:
        self._addresses = [] if self.sharded else self._locate()
        self._aliases = [_shards.local(p.detach()) for p in self.parameters]
        first, dims = self._aliases[0], self._dims[0]
        in_order = dims == tuple(range(first.ndim - len(dims), first.ndim)) and not self._across
        lone = len(self._aliases) == 1 and not (self.sharded or self._elsewhere) and in_order
        self._direct = self._in_place(first) if lone else None

    def _in_place(self, tensor: Tensor) -> Array | None:
        """The memory of `tensor` as rows, or None if it would take a copy."""
        if tensor.dtype is not self.dtype or not tensor.is_contiguous() or tensor.is_neg():
            return None
        return self.ops.array(tensor).reshape(-1 if self.vector else (self.copies, self.size))

    def _part(self, tensor: Tensor, parameter: Tensor) -> Tensor:
        if self.sharded and self.one_row:
            return _shards.part_of(tensor, parameter)
        return tensor.detach().cpu() if self._elsewhere else _shards.whole(tensor)

    def _matrix(self, rows: Array) -> Tensor:
        return wrapped(rows).unsqueeze(-2) if self.vector else wrapped(rows)

    def _column(self, values: Array) -> Tensor:
        tensor = wrapped(values)
        return torch.atleast_1d(tensor) if self.vector else tensor[..., 0]


class TorchOps:
    """What the two libraries spell differently. `xp` has the rest.

    Attributes:
        dtype: That of the rows. `factor` casts a number for each row to it.
        precise: That of the rows' norms. `widened` casts to it.
        array: Gives the memory of a tensor as an array of this library.
    """

    xp: Any = torch

    def __init__(self, dtype: torch.dtype, precise: torch.dtype, device: torch.device) -> None:
        self.dtype, self.precise, self.on_host = dtype, precise, uses_numpy(device)
        self.array: Callable[[Tensor], Array] = lambda tensor: tensor
        self.factor: Callable[[Array], Array] = functools.partial(Tensor.to, dtype=dtype)
        self.widened: Callable[[Array], Array] = functools.partial(Tensor.to, dtype=precise)

    def add_scaled(self, a: Array, factor: Array, b: Array, out: Array) -> None:
        """out = a + factor·b. `out` may be `a` or `b`."""
        if isinstance(factor, Tensor):
            torch.addcmul(a, b, factor, out=out)
        else:
            torch.add(a, b, alpha=factor, out=out)

    def add_quotient(self, number: float, a: Array, b: Array, out: Array) -> None:
        """out = number + a/b."""
        torch.addcdiv(a.new_full((), number), a, b, out=out)

    def accumulate(self, total: Array, weight: float, a: Array) -> None:
        total.add_(a, alpha=weight)

    def lerp(self, a: Array, b: Array, share: Array, out: Array) -> None:
        """out = a + share·(b - a), which must not overwrite `a`."""
        torch.lerp(a, b, share, out=out)

    def clip(self, a: Array, low: Array | None, high: Array | None, out: Array) -> None:
        torch.clamp(a, low, high, out=out)

    def at_most(self, per_row: Array, limit: float) -> Array:
        return per_row.clamp(max=limit)

    def larger(self, a: Array, b: Array) -> Array:
        return torch.maximum(a, b)

    def exp(self, a: Array, out: Array) -> None:
        # On the CPU, these two take less than half the time of `exp`.
        torch.mul(a, math.log2(math.e), out=out).exp2_()

    def totals(self, rows: Array) -> Array:
        return rows.sum(-1, keepdim=True)

    def maxima(self, rows: Array) -> Array:
        return rows.amax(-1, keepdim=True)

    def minima(self, rows: Array) -> Array:
        return rows.amin(-1, keepdim=True)

    def dots(self, a: Array, b: Array, scratch: Array | None = None) -> Array:
        """Each row's inner product. `scratch` may be overwritten, and may be `a`."""
        if a.shape[:-1] == b.shape[:-1] == (1,):
            return a[0].dot(b[0]).view(1, 1)
        return torch.mul(a, b, out=scratch).sum(-1, keepdim=True)

    def lengths(self, rows: Array) -> Array:
        """Each row's Euclidean norm."""
        norm = torch.linalg.vector_norm
        if not self.on_host or rows.element_size() < 4:
            return norm(rows, dim=-1, keepdim=True, dtype=self.precise)
        quick = len(rows) == 1 or rows.stride(-1) != 1
        found = self.dots(rows, rows).sqrt_() if quick else norm(rows, dim=-1, keepdim=True)
        if found.dtype == self.precise:
            return found
        # The CPU would copy the rows to widen them, so only those that need it are.
        found = found.to(self.precise)
        seen = found.numpy()[..., 0]
        if (unsafe := ~((seen > _SHORTEST) & (seen < math.inf))).any():
            chosen = torch.from_numpy(unsafe)
            found[chosen] = norm(rows[chosen], dim=-1, keepdim=True, dtype=self.precise)
        return found

    def differ(self, a: Array, b: Array) -> Array:
        if self.on_host and a.element_size() >= 4:
            return (a.numpy() != b.numpy()).any()
        return (a != b).any()


class NumPyOps(TorchOps):
    xp: Any = np

    def __init__(self, dtype: torch.dtype, precise: torch.dtype, device: torch.device) -> None:
        super().__init__(dtype, precise, device)
        self.array, self._precise = Tensor.numpy, _NUMPY_DTYPES[precise]
        self.factor, self.widened = _NUMPY_DTYPES[dtype], self._precise

    def add_scaled(self, a: Array, factor: Array, b: Array, out: Array) -> None:
        np.add(a, np.multiply(b, factor, None if out is a else out), out)

    def add_quotient(self, number: float, a: Array, b: Array, out: Array) -> None:
        np.add(np.divide(a, b, out), number, out)

    def accumulate(self, total: Array, weight: float, a: Array) -> None:
        total += a if weight == 1 else weight * a

    def lerp(self, a: Array, b: Array, share: Array, out: Array) -> None:
        np.add(a, np.multiply(np.subtract(b, a, out), share, out), out)

    def clip(self, a: Array, low: Array | None, high: Array | None, out: Array) -> None:
        if low is not None:
            a = np.maximum(a, low, out=out)
        if high is not None:
            np.minimum(a, high, out=out)

    def at_most(self, per_row: Array, limit: float) -> Array:
        return np.minimum(per_row, limit) if per_row.ndim else min(per_row, limit)

    def larger(self, a: Array, b: Array) -> Array:
        return np.maximum(a, b) if a.ndim else max(a, b)

    def exp(self, a: Array, out: Array) -> None:
        np.exp(a, out)

    def totals(self, rows: Array) -> Array:
        return np.add.reduce(rows, -1, keepdims=rows.ndim > 1)

    def maxima(self, rows: Array) -> Array:
        return rows[rows.argmax()] if rows.ndim == 1 else rows.max(-1, keepdims=True)

    def minima(self, rows: Array) -> Array:
        return rows[rows.argmin()] if rows.ndim == 1 else rows.min(-1, keepdims=True)

    def dots(self, a: Array, b: Array, scratch: Array | None = None) -> Array:
        # A long `dot` would wake BLAS's threads, which then fight torch's.
        if a.ndim == b.ndim == 1 and len(a) < 8192:
            return a.dot(b)
        sums = np.einsum("...i,...i->...", a, b)
        return sums[..., None] if sums.ndim else sums

    def lengths(self, rows: Array) -> Array:
        wide = rows.astype(self._precise, copy=False)
        return self.dots(wide, wide) ** 0.5

    def differ(self, a: Array, b: Array) -> Array:
        return a.tobytes("A") != b.tobytes("A") if a.strides == b.strides else (a != b).any()


def on_wide_device(tensor: Tensor) -> Tensor:
    """`tensor` where float64 exists. Apple's GPUs have none."""
    return tensor.cpu() if tensor.is_mps else tensor
