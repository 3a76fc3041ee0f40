"""NumPy's .npy files. The header is checked before any memory is taken; nothing is unpickled."""

import math
import os
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import FileError, PathLike

NPY_MAGIC = b"\x93NUMPY"
MOST_ENTRIES = 500_000_000
_CHUNK = 1 << 20


def read_npy(file: BinaryIO, path: PathLike) -> NDArray[np.floating]:
    formats = np.lib.format
    try:
        first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
    except Exception as error:
        raise FileError(f"{path}: the .npy header is damaged ({error}); save it again") from None
    if dtype.kind not in "fiub":
        raise FileError(f"{path}: holds {dtype} entries; save real numbers, as with .astype(float)")
    if len(shape) != 2 or min(shape) < 1:
        raise FileError(f"{path}: has shape {shape}; save a table with two dimensions")
    if math.prod(shape) > MOST_ENTRIES:
        raise FileError(
            f"{path}: claims {shape[0]} x {shape[1]} entries, over the limit of {MOST_ENTRIES:,}; "
            "pass so large a table from Python"
        )
    start = file.tell()
    if file.seek(0, os.SEEK_END) - start < math.prod(shape) * dtype.itemsize:
        raise FileError(
            f"{path}: is too short for its {shape[0]} x {shape[1]} entries; save it again"
        )
    file.seek(start)
    kept = dtype if dtype in (np.float32, np.float64) else np.dtype(np.float64)
    try:
        table: NDArray[np.floating] = np.empty(shape, kept, order="F" if by_columns else "C")
    except MemoryError:
        raise FileError(
            f"{path}: its {shape[0]} x {shape[1]} entries take "
            f"{math.prod(shape) * kept.itemsize / 1e9:.1f} GB as "
            f"{kept}, which is more memory than is free; use a smaller table or a larger machine"
        ) from None
    entries, finite = table.ravel("K"), True
    for first_entry in range(0, len(entries), _CHUNK):
        part = entries[first_entry : first_entry + _CHUNK]
        part[:] = np.frombuffer(file.read(len(part) * dtype.itemsize), dtype)
        finite = finite and bool(np.isfinite(part).all())
    if not finite:
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise FileError(
            f"{path}, row {row + 1}, column {column + 1}: {table[row, column]} is not a finite "
            "number; put one there"
        )
    return table
