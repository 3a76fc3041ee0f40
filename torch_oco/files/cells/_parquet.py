"""Parquet files, through pyarrow."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch_oco.files._source import FileError, PathLike, require_size
from torch_oco.files.cells._workbook import cell_text

if TYPE_CHECKING:
    import pandas as pd

PARQUET_MAGIC = b"PAR1"


def is_parquet(content: bytes) -> bool:
    return content.startswith(PARQUET_MAGIC) and b"\0" in content[:4096]


def parquet_frame(path: PathLike, content: bytes) -> "pd.DataFrame":
    try:
        import pyarrow.parquet as parquet  # type: ignore[import-untyped, import-not-found, unused-ignore]
    except ImportError:
        raise FileError(
            f"{path}: is a Parquet file, which needs pyarrow; run pip install pyarrow, or install "
            "the extra torch-oco[parquet]"
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_size(path, file.metadata.num_rows * file.metadata.num_columns)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f"{path}: the Parquet data is damaged ({error}); save it again") from None
    return frame


def frame_rows(frame: "pd.DataFrame") -> Iterator[tuple[int, list[str]]]:
    """The frame as a spreadsheet would hold it: the header in row 0, and any index on the left."""
    import pandas as pd

    indexed = not isinstance(frame.index, pd.RangeIndex)
    corner = [cell_text(name) for name in frame.index.names] if indexed else []
    for level in range(frame.columns.nlevels):
        yield 0, [*corner, *map(cell_text, frame.columns.get_level_values(level))]
    for line, (label, *values) in enumerate(frame.itertuples(name=None), 1):
        labels = label if isinstance(label, tuple) else (label,)
        yield line, [cell_text(value) for value in (*labels[: len(corner)], *values)]
