"""`read_mps`: a linear program as HiGHS reads it, unless HiGHS would have to guess."""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._lp import DIALECT_MARKS, INFINITE, Dialect, refuse_lp_solve, unescaped
from torch_oco.files._mps import SCREEN_MARKS, restored, screened
from torch_oco.files._source import (
    FileError,
    FileWarning,
    PathLike,
    decode,
    listed,
    quoted,
    read_bytes,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIRST_WORD = re.compile(r"^[ \t]*([^*\s]\S{0,40})", re.MULTILINE)
_MPS_STARTS = ("NAME", "ROWS", "OBJSENSE", "OBJSENS", "OBJNAME")
_LP_STARTS = ("\\", "MIN", "MAX", "SUBJECT")
_COMPLAINT = re.compile(r"^(?:WARNING|ERROR): +(.*)(?:\n *--> .*:(\d+):\d+$)?", re.MULTILINE)
# What HiGHS may say of a file that it has still read as its writer meant.
_HARMLESS = re.compile(
    r"appears more than once|No objective row|fractional|not integer|inconsistent bounds"
)
# HiGHS drops smaller coefficients.
_LEAST = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearProgram:
    """Optimise cost·x + constant, with row_low ≤ matrix @ x ≤ row_high and low ≤ x ≤ high.

    Attributes:
        source: The file that it came from.
        maximize: Whether the objective is maximised.
        cost: The objective's coefficients.
        constant: The objective's constant.
        matrix: The rows' coefficients, as a SciPy CSR array.
        row_low: Each row's least value, or -inf.
        row_high: Each row's greatest value, or inf. An equality has the same at both ends.
        low: Each variable's least value, or -inf.
        high: Each variable's greatest value, or inf.
        rows: The rows' names.
        columns: The variables' names.
        relaxed: The variables that the file makes integer or semi-continuous, and this does not.
    """

    source: str
    maximize: bool
    cost: NDArray[np.float64]
    constant: float
    matrix: "csr_array"
    row_low: NDArray[np.float64]
    row_high: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    rows: list[str]
    columns: list[str]
    relaxed: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"LinearProgram({self.source!r}, {len(self.rows)} rows, {len(self.columns)} variables, "
            f"{self.matrix.nnz} coefficients)"
        )


def read_mps(path: PathLike, *, relax: bool = False, encoding: str | None = None) -> LinearProgram:
    """Read a linear program from an MPS file, fixed or free, or from a file in CPLEX's LP format.

    The content tells the format, and may be packed with gzip, bz2, xz or zip.

    Args:
        path: The file.
        relax: Let integer variables take fractions, and semi-continuous ones values between 0 and
            their bounds. Without it they are refused.
        encoding: The codec of the names, if it is not UTF-8.

    Raises:
        FileError: The file is damaged, too large, or not a linear program.
    """
    text, dialect, notes = _prepared(path, encoding)
    suffix = "lp" if dialect else "mps"
    model, complaints = _by_highs(text, suffix)
    # Each tool writes its own dialect of LP, so a file that HiGHS refuses may not be damaged.
    other = ", or export the model as MPS, since dialects of LP differ" if suffix == "lp" else ""
    for complaint, line in complaints:
        if "below tolerance" in complaint or "less than or equal to" in complaint:
            notes.append(f"its coefficients of size {_LEAST:g} or less were read as 0")
        elif "not shown" in complaint:
            # One of those may be of a term that was dropped.
            raise FileError(
                f"{path}: so many rows name a variable twice that the rest cannot be checked; "
                f"write each variable once in a row{other}"
            )
        elif not _HARMLESS.search(complaint):
            place = f"{path}, line {line}" if line else path
            said = _as_written(complaint)[:200].replace("is ignored", "cannot be read")
            if line and re.match(r"\s*[^\s:]+\s+[^\s:][^:\\]*:", text.split("\n")[int(line) - 1]):
                said += " (a row's name may hold no blanks)"
            raise FileError(
                f"{place}: {said.removesuffix(': ignored')}; mend the file there{other}"
            )
    if model is None:
        raise FileError(f"{path}: cannot be read as {suffix.upper()}; export it again{other}")
    if model.hessian_.dim_:
        raise FileError(f"{path}: has a quadratic objective; state it with RobustProblem instead")
    program = _program(model.lp_, str(path), dialect.constant if dialect else 0.0)
    if dialect:
        dialect.put_back(model.lp_.row_names_, program.row_low, program.row_high)
        used = (program.cost != 0) | (abs(program.matrix).sum(0) != 0)
        notes += dialect.doubts(
            program.columns, [program.columns[j] for j in np.flatnonzero(~used)]
        )
    _check(program, relax)
    for note in notes:
        warnings.warn(f"{path}: {note}", FileWarning, stacklevel=2)
    return program


def _prepared(path: PathLike, encoding: str | None) -> tuple[str, Dialect | None, list[str]]:
    """The text for HiGHS, its dialect if it is LP, and what had to be assumed."""
    content = read_bytes(path)
    foreign = FileError(
        f"{path}: is neither MPS, which starts with NAME or ROWS, nor LP, which starts with "
        "Minimize or Maximize; export it in one of those formats"
    )
    try:
        text = decode(content, path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    except FileError as error:
        raise error if encoding else foreign from None
    if not (first := _FIRST_WORD.search(text)):
        raise FileError(f"{path}: is empty; give an MPS or LP file")
    refuse_lp_solve(text, path)
    if not (first[1].upper() in _MPS_STARTS or first[1].upper().startswith(_LP_STARTS)):
        raise foreign
    # These mark what is changed in a name before HiGHS sees it.
    if any(mark in text for mark in (*SCREEN_MARKS, *DIALECT_MARKS)):
        raise FileError(f"{path}: holds control characters, so it is damaged; fetch it again")
    if first[1].upper() in _MPS_STARTS:
        plain, notes = screened(text, path)
        return plain, None, notes
    dialect = Dialect(text, path)
    return dialect.text, dialect, dialect.notes


def _as_written(name: str) -> str:
    return unescaped(restored(name))


def _by_highs(text: str, suffix: str) -> tuple[Any, list[tuple[str, str]]]:
    """The model if there is one, and each warning or error with its line if that is known."""
    import highspy

    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, f"program.{suffix}"), Path(folder, "log")
        source.write_text(text, encoding="utf-8")
        reader = highspy.Highs()
        reader.setOptionValue("log_to_console", False)
        reader.setOptionValue("small_matrix_value", _LEAST)
        reader.setOptionValue("large_matrix_value", INFINITE)
        reader.setOptionValue("log_file", str(log))
        status = reader.readModel(str(source))
        reader.setOptionValue("log_file", "")
        said = log.read_text(encoding="utf-8", errors="replace")
    complaints = _COMPLAINT.findall(said.replace(str(source), "the file"))
    return None if status == highspy.HighsStatus.kError else reader.getModel(), complaints


def _program(lp: Any, source: str, constant: float) -> LinearProgram:
    from scipy import sparse

    entries = lp.a_matrix_
    matrix = sparse.csc_array(
        (np.array(entries.value_, float), np.array(entries.index_, int), entries.start_),
        shape=(lp.num_row_, lp.num_col_),
    )
    columns = list(map(_as_written, lp.col_names_))
    low, high = np.array(lp.col_lower_, float), np.array(lp.col_upper_, float)
    kinds = [kind.name for kind in lp.integrality_]
    # A semi-continuous variable may also be 0.
    semi = [j for j, kind in enumerate(kinds) if kind.startswith("kSemi")]
    low[semi], high[semi] = low[semi].clip(max=0), high[semi].clip(min=0)
    return LinearProgram(
        source=source,
        maximize=lp.sense_.name == "kMaximize",
        cost=np.array(lp.col_cost_, float),
        constant=lp.offset_ + constant,
        matrix=matrix.tocsr(),
        row_low=np.array(lp.row_lower_, float),
        row_high=np.array(lp.row_upper_, float),
        low=low,
        high=high,
        rows=list(map(_as_written, lp.row_names_)),
        columns=columns,
        relaxed=tuple(columns[j] for j, kind in enumerate(kinds) if kind != "kContinuous"),
    )


def _check(program: LinearProgram, relax: bool) -> None:
    path, columns = program.source, program.columns
    if not columns:
        raise FileError(f"{path}: has no variables; export the whole program")
    if program.relaxed and not relax:
        shown = listed(program.relaxed, 5)
        raise FileError(
            f"{path}: has integer or semi-continuous variables ({shown}), and only continuous "
            "programs are solved; pass --relax (relax=True) to let them take any value in range"
        )
    if not np.isfinite(costs := np.r_[program.cost, program.constant]).all():
        name = [*map(quoted, columns), "the constant"][np.isfinite(costs).argmin()]
        raise FileError(f"{path}: the cost of {name} is not finite; keep it below {INFINITE:g}")
    if (crossed := np.flatnonzero(~(program.low <= program.high))).size:
        j = crossed[0]
        raise FileError(
            f"{path}: {quoted(columns[j])} must be at least {program.low[j]:g} and at most "
            f"{program.high[j]:g}, which no number is; mend its bounds (the lower is 0 by default)"
        )
