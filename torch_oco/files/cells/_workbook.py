"""Rows of text from an .xlsx workbook."""

import datetime
import io
import zipfile
from collections.abc import Iterator

from torch_oco.files._source import MOST_BYTES, FileError, PathLike


def lone_member(path: PathLike, content: bytes) -> bytes:
    """The file inside a zip archive that holds only one. Anything else is returned as it is."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = [part for part in archive.infolist() if not part.is_dir()]
        return (
            archive.read(parts[0])
            if len(parts) == 1 and parts[0].file_size <= MOST_BYTES
            else content
        )
    except Exception as error:
        raise FileError(
            f"{path}: is not a readable workbook or archive ({error}); save it again as .xlsx or "
            "CSV"
        ) from None


def workbook_rows(
    path: PathLike, content: bytes, sheet: str | None
) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows of the named sheet, or of the only one that holds anything."""
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MOST_BYTES
        ):
            raise FileError(
                f"{path}: unpacks to more than the limit of {MOST_BYTES >> 20} MiB; save it as CSV"
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            # A sheet's claim about its own size is not to be trusted.
            page.reset_dimensions()
        used = [name for name, page in sheets.items() if any(map(any, page.values))]
        if sheet not in sheets and (sheet is not None or len(used) > 1):
            raise FileError(f"{path}: has the sheets {used}; choose one with --sheet")
        rows = sheets[sheet or [*used, *sheets][0]].values
        for line, row in enumerate(rows, 1):
            yield line, [cell_text(value) for value in row]
    except FileError:
        raise
    except Exception as error:
        raise FileError(
            f"{path}: is not a readable workbook ({error}); save it again as .xlsx or CSV"
        ) from None


def cell_text(value: object) -> str:
    """A typed value as a cell that reads back exactly."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        value = float(value)
        # With an exponent, 1.234 cannot be taken for a thousands separator.
        return (
            f"{value!r}e0"
            if "." in repr(value) and "e" not in repr(value) and not value.is_integer()
            else f"{value:.17g}"
        )
    return "" if value is None else str(value)
