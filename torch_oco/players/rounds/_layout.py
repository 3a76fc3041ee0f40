"""Several parameters laid out as the rows of one array."""

import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.maps import Geometry, MirrorMap
from torch_oco.players import _shards
from torch_oco.players.rounds._ops import NumPyOps, TorchOps, ops_for

# Sums over many rows this short are quick only if the rows lie side by side in memory.
_SHORT_ROW = 16
# A run of operations takes a large array in pieces of this size, which stay in the cache. On
# smaller ones, starting torch's threads costs more than the cache saves.
_CHUNK = 1 << 18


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
        vector: Whether the arrays are a lone row, held as a vector.
        workspace: The scratch memory of `chunks`, which all of a player's layouts share.
    """

    def __init__(
        self,
        members: Sequence[Member],
        mirror_map: MirrorMap,
        dtype: torch.dtype,
        precise: torch.dtype,
        one_row: bool,
    ) -> None:
        self.parameters = [member.parameter for member in members]
        first = self.parameters[0]
        self.dtype, self.precise, self.device = dtype, precise, first.device
        self.sharded, self.one_row = _shards.is_sharded(first), one_row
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

        kind = TorchOps if self.sharded else ops_for(sum(sizes), dtype, self.device)
        self.ops = kind(dtype, precise, self.device)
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
        pieces: Iterable[Sequence[Array]] = (arrays,)
        if self.copies * self.size > _CHUNK:
            step, dim = (_CHUNK // self.size, 0) if self.size <= _CHUNK else (_CHUNK, 1)
            pieces = zip(*(array.split(step, dim) for array in arrays), strict=True)
        return [(*piece, *self._room(piece[0].shape, scratch, dtype)) for piece in pieces]

    def gathered(self, parts: list[Array]) -> Array:
        """The sum over each row, from those over each of its `chunks`."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts) if self.size <= _CHUNK else torch.stack(parts).sum(0)

    def _room(self, shape: tuple[int, ...], count: int, dtype: torch.dtype) -> list[Array]:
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
            return [point for point, _ in points]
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
        if self.sharded:
            values = [self._part(p, p) for p in self.parameters]
        torch._foreach_copy_(self.views(spare["parameters"]), values)
        return spare["parameters"]

    def read_gradients(self, spare: dict[str, Array]) -> tuple[Array, list[int]]:
        """The gradients, which must not be written to, and the places of those that are missing."""
        given: list[Any] = [p.grad for p in self.parameters]
        missing = []
        for place, gradient in enumerate(given):
            if gradient is None:
                missing.append(place)
            elif self.sharded:
                given[place] = self._part(gradient, self.parameters[place])
            elif gradient.requires_grad or gradient.layout is not torch.strided:
                given[place] = gradient.detach().to_dense()
        if self._direct is not None and not missing and self._is_direct(given[0]):
            return self._as_rows(given[0]), missing
        views = self.views(spare["gradient"])
        if missing:
            torch._foreach_zero_([views[place] for place in missing])
            present = [gradient is not None for gradient in given]
            views, given = (list(itertools.compress(each, present)) for each in (views, given))
        if views:
            torch._foreach_copy_(views, given)
        return spare["gradient"], missing

    def write(self, rows: Array) -> None:
        views = self.views(rows)
        if self.sharded and not self.one_row:
            views = list(map(_shards.part_of, views, self.parameters))
        torch._foreach_copy_(self._aliases, views)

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
        lone = len(self._aliases) == 1 and not self.sharded and in_order
        self._direct = self._as_rows(first) if lone and self._is_direct(first) else None

    def _is_direct(self, tensor: Tensor) -> bool:
        return tensor.dtype is self.dtype and tensor.is_contiguous() and not tensor.is_neg()

    def _as_rows(self, tensor: Tensor) -> Array:
        return self.ops.array(tensor).reshape(-1 if self.vector else (self.copies, self.size))

    def _part(self, tensor: Tensor, parameter: Tensor) -> Tensor:
        if self.sharded and self.one_row:
            return _shards.part_of(tensor, parameter)
        return _shards.whole(tensor)

    def _matrix(self, rows: Array) -> Tensor:
        return wrapped(rows).unsqueeze(-2) if self.vector else wrapped(rows)

    def _column(self, values: Array) -> Tensor:
        tensor = wrapped(values)
        return torch.atleast_1d(tensor) if self.vector else tensor[..., 0]
