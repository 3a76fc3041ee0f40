"""Reading linear programs: every feature as the formats define it, and no silent misreading."""

import gzip
import re
import warnings
from math import inf
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import torch_oco as oco

MPS = """\
* A comment.
NAME plan
ROWS
 N profit
 L wood
 G glue
 E mix
COLUMNS
 x profit 3 wood 1.5
 x glue 1
 y profit 2 wood 1
 y mix 4
RHS
 rhs wood 10 glue 1
 rhs mix 8
BOUNDS
 UP bnd x 4
ENDATA
"""
LP = """\
\\ A comment.
Minimize
 profit: 3 x + 2 y
Subject To
 wood: 1.5 x + y <= 10
 glue: x >= 1
 mix: 4 y = 8
Bounds
 x <= 4
End
"""
NETLIB = {
    "afiro": -464.753143,
    "blend": -30.8121498,
    "e226": -11.6389291,
    "boeing2": -315.018728,
    "forplan": -664.218961,
    "pilot4": -2581.13926,
}


def read(content, name="plan.mps", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return oco.read_mps(name, **options)


def edited(text, old, new):
    assert old in text
    return text.replace(old, new)


def numbers(program):
    parts = [program.cost, program.matrix.toarray(), program.row_low, program.row_high]
    return [part.tolist() for part in (*parts, program.low, program.high)]


PLAN = [[3, 2], [[1.5, 1], [1, 0], [0, 4]], [-inf, 1, 8], [10, inf, 8], [0, 0], [4, inf]]


@pytest.mark.parametrize("name", NETLIB)
def test_netlib_programs_have_their_published_values(name, data):
    program = oco.read_mps(data / f"netlib/{name}.mps.gz")
    rows = LinearConstraint(program.matrix, program.row_low, program.row_high)
    least = milp(program.cost, constraints=rows, bounds=Bounds(program.low, program.high)).fun
    assert least + program.constant == pytest.approx(NETLIB[name], rel=1e-8)
    if name == "forplan":
        assert program.columns[0] == "DEDO3 11"
        assert "A$   1 1" in program.rows


SPELLINGS = {
    "mps": MPS,
    "lp": LP,
    "gzip": gzip.compress(LP.encode()),
    "windows": b"\xef\xbb\xbf" + MPS.replace("\n", "\r\n").encode(),
    "utf-16": MPS.encode("utf-16"),
    "tabs": MPS.replace(" ", "\t"),
    "flush": MPS.replace("\n ", "\n"),
    "indented": MPS.replace("\n", "\n    "),
    "lower-case": MPS.lower(),
    "no-set-names": MPS.replace(" rhs", "").replace(" bnd", ""),
    "fortran": MPS.replace("1.5", ".15D+1"),
    "dollar": MPS.replace("glue 1\n y", "glue 1 $ see the 2 notes on the next page\n y"),
    "sets-named-as-others": MPS.replace("rhs", "wood").replace("bnd", "y"),
    "summed": LP.replace("1.5 x", "x + 0.5 x"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", ["plan.mps.gz", "plan.lp"])
def test_the_content_tells_the_format(spelling, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        program = read(SPELLINGS[spelling], name)
    assert numbers(program) == PLAN
    assert (program.rows, program.columns) == (["wood", "glue", "mix"], ["x", "y"])
    assert (program.maximize, program.constant) == (False, 0)


@pytest.mark.parametrize("name", ["NAME", "OBJSENSE", "RHS", "QSECTION", "max", "größe", "1", "$y"])
def test_any_word_may_name_a_variable(name):
    program = read(MPS.replace(" y ", f" {name} "))
    assert (numbers(program), program.columns) == (PLAN, ["x", name])


@pytest.mark.parametrize(
    "heading", ["OBJSENSE\n MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nmaximize", "OBJSENS\n    MAX"]
)
def test_the_sense_and_the_constant(heading):
    text = edited(MPS, "rhs mix 8", "rhs mix 8 profit -7")
    for place in ("ROWS", "ENDATA"):
        program = read(edited(text, place, f"{heading}\n{place}"))
        assert (program.maximize, program.constant) == (True, 7)
    program = read(LP.replace("Minimize", "Maximize").replace("2 y", "2 y + 7"))
    assert (program.maximize, program.constant) == (True, 7)


def test_fixed_format_with_blanks_in_names_keeps_its_sense():
    lines = ["NAME", "OBJSENSE", "    MAX", "ROWS", " N  net gain", " L  oak wood", "COLUMNS"]
    lines += [f"    {'a chair':10}{'net gain':10}{3:12}   {'oak wood':10}{1.5:12}", "RHS"]
    program = read("\n".join([*lines, f"{'':14}{'oak wood':10}{6:12}", "ENDATA"]))
    assert (program.maximize, program.rows, program.columns) == (True, ["oak wood"], ["a chair"])
    assert numbers(program) == [[3], [[1.5]], [-inf], [6], [0], [inf]]
    with pytest.raises(oco.FileError, match="line 10: a field is out of its columns"):
        read("\n".join([*lines, f"{'':14}{'oak wood':10}{60:13}", "ENDATA"]))


@pytest.mark.parametrize(("width", "mix"), [(3, [8, 11]), (-3, [5, 8])])
def test_ranges(width, mix):
    ranges = f"RANGES\n r wood {width} glue {width}\n r mix {width}\nBOUNDS"
    program = read(edited(MPS, "BOUNDS", ranges))
    assert np.c_[program.row_low, program.row_high].tolist() == [[7, 10], [1, 4], mix]


@pytest.mark.parametrize(
    ("bounds", "ends", "relaxed"),
    [
        ("LO b x -2", (-2, inf), False),
        ("FX b x -2", (-2, -2), False),
        ("FR b x", (-inf, inf), False),
        ("FR x 0", (-inf, inf), False),
        ("MI b x 0\n UP b x -3", (-inf, -3), False),
        ("UP b x -3\n LO b x -5", (-5, -3), False),
        ("PL b x", (0, inf), False),
        ("UP b x 0", (0, 0), False),
        ("UP b x 1e30\n LO b x -Inf", (-inf, inf), False),
        ("BV b x", (0, 1), True),
        ("LI b x 2\n UI b x 5", (2, 5), True),
        ("LO b x 2\n SC b x 5", (0, 5), True),
    ],
)
def test_every_kind_of_bound(bounds, ends, relaxed):
    text = edited(MPS, "UP bnd x 4", bounds)
    program = read(text, relax=relaxed)
    assert (program.low[0], program.high[0], program.relaxed) == (*ends, ("x",) * relaxed)
    if relaxed:
        with pytest.raises(oco.FileError, match=r"variables \('x'\).*--relax"):
            read(text)


def test_what_solvers_disagree_on_is_read_with_a_note():
    with pytest.warns(oco.FileWarning, match="'x', has the lower bound -inf"):
        assert read(edited(MPS, "d x 4", "d x -4")).low[0] == -inf
    with pytest.warns(oco.FileWarning, match="PuLP"):
        assert read("*SENSE:Maximize\n" + MPS).maximize
    with pytest.warns(oco.FileWarning, match="read as 0"):
        assert read(edited(MPS, "1.5", "1e-15")).matrix.nnz == 3
    assert read(edited(MPS, "1.5", "1e-11")).matrix[0, 0] == 1e-11
    marked = edited(MPS, " y profit", " m 'MARKER' 'INTORG'\n y profit")
    with pytest.warns(oco.FileWarning, match="'y', lies between 0 and 1"):
        program = read(edited(marked, "RHS", " m 'MARKER' 'INTEND'\nRHS"), relax=True)
    assert (program.relaxed, program.high[1]) == (("y",), 1)
    spare = MPS.replace(" L", " N tax\n L").replace("x glue 1", "x glue 1 tax 9")
    with pytest.warns(oco.FileWarning, match="'profit', is the objective"):
        program = read(edited(spare, "mix 8", "mix 8 tax 5"))
    assert (numbers(program), program.constant) == (PLAN, 0)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (MPS, "1.5", "1,5", "line 9: '1,5' is not a number"),
        (MPS, "1.5", "1.5.2", "not a number"),
        (MPS, "1.5", "nan", "not a number"),
        (MPS, "1.5", "inf", "inf"),
        (MPS, "d x 4", "d x four", "not a number"),
        (MPS, "profit 3", "profit 1e25", "cost of 'x' is not finite"),
        (MPS, "wood 1.5", "wood", "line 9: a field is missing"),
        (MPS, "wood 1.5", "wood 1.5 mix 2", "missing or extra"),
        (MPS, "x glue", "x glu", "no row 'glu'"),
        (MPS, "rhs mix", "rhs mox", "no row 'mox'"),
        (MPS, "bnd x", "bnd z", "no variable 'z'"),
        (MPS, "x glue", "x wood", '"x" has duplicate'),
        (MPS, "rhs mix", "rhs wood", '"wood" in RHS section has duplicate'),
        (MPS, "d x 4", "d x 4\n UP bnd x 5", "duplicate"),
        (MPS, "rhs mix", "other mix", "the sets 'rhs' and 'other'"),
        (MPS, "y mix", "x mix", "keep them together"),
        (MPS, "G glue", "G wood", "a second row"),
        (MPS, "G glue", "X glue", "not a row"),
        (MPS, "UP", "UB", "no kind of bound"),
        (MPS, "d x 4", "d x 4\n LO bnd x 5", "'x' must be at least 5 and at most 4"),
        (MPS, "BOUNDS", "BONDS", "'BONDS' is no section"),
        (MPS, "ROWS", "OBJSENSE\n UP\nROWS", "MAX and MIN"),
        (MPS, "ROWS", "OBJNAME\n profit\nROWS", "OBJNAME"),
        (MPS, "ENDATA", "QUADOBJ\n x x 2\nENDATA", "QUADOBJ is quadratic"),
        (MPS, "ENDATA", "QCMATRIX wood\n x x 2\nENDATA", "QCMATRIX is quadratic"),
        (MPS, "ENDATA", "ENDATA\nNAME plan\nQMATRIX\n x x 2\nENDATA", "line 19"),
        (MPS, "ENDATA", "SOS\n S1 SOS s 1\n x 1\nENDATA", "SOS"),
        (MPS, "y mix 4", "y mix\0\0", "neither MPS"),
        (MPS, MPS, "\n \n", "is empty"),
        (MPS, MPS, "NAME\nROWS\n N cost\nCOLUMNS\nENDATA", "no variables"),
        (MPS, MPS, "date,price\n2020,1\n", "neither MPS"),
        (LP, "y <= 10", "y + 1 <= 10", "line 5: a constant on the left"),
        (LP, "glue:", "glue >= 1 kg:", "name may hold no blanks"),
        (LP, "Bounds", " x + x >= 1\n" * 50 + "Bounds", "write each variable once"),
        (LP, "Subject", "Subjct", "line 4"),
        (LP, "2 y", "[ y^2 ] / 2", "quadratic"),
        (LP, "4 y", "[ y^2 ]", "quadratic"),
        (LP, "End", "SOS\n s: S1:: x:1 y:2\nEnd", "SOS"),
        (LP, "End", "General\n y\nEnd", "variables ('y')"),
        (LP, "End", "Semi\n x\nEnd", "variables ('x')"),
        (LP, "x <= 4", "x <= -4", "at least 0 and at most -4"),
    ],
    ids=lambda value: {MPS: "mps", LP: "lp"}.get(value, ascii(value[:20])),
)
def test_a_damaged_or_foreign_file_is_refused(text, old, new, message):
    with pytest.raises(oco.FileError, match=r"^plan\.mps.*" + re.escape(message)):
        read(edited(text, old, new))


@pytest.mark.parametrize("spelling", ["mps", "lp", "gzip"])
def test_a_file_cut_anywhere_is_refused(spelling):
    whole = SPELLINGS[spelling]
    for size in range(len(whole) - 1):
        with pytest.raises(oco.FileError):
            read(whole[:size])


def test_a_file_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("torch_oco.files._source.MOST_BYTES", 1 << 20)
    with pytest.raises(oco.FileError, match="more than the limit"):
        read(gzip.compress(MPS.encode() + b"\n" * (1 << 21)))


def test_indexed_names_and_rows_with_two_limits():
    program = read(
        "Maximize\n 2 ship[Pens,New-York] + x[-1][2]\nSubject To\n"
        " need[a:b]: 1.5 ship[Pens,New-York] + x[-1][2] <= 3\n"
        " band: -2.5e-1 <= 4 x[-1][2]\n - 1 ship[Pens,New-York] <= 7\n"
        " empty: 0 >= -1\n down: 9 >= x[-1][2] >= 1\n open: -inf <= x[-1][2] <= 8\n"
        "Bounds\n -1 <= x[-1][2] <= 5\nEnd\n"
    )
    assert program.columns == ["ship[Pens,New-York]", "x[-1][2]"]
    assert program.rows == ["need[a:b]", "band", "empty", "down", "open"]
    assert program.matrix.toarray().tolist() == [[1.5, 1], [-1, 4], [0, 0], [0, 1], [0, 1]]
    assert program.row_low.tolist() == [-inf, -0.25, -1, 1, -inf]
    assert program.row_high.tolist() == [3, 7, inf, 9, 8]
    assert (program.low.tolist(), program.high.tolist()) == ([0, -1], [inf, 5])


@pytest.mark.parametrize("row", ["c: 1 <= x + y >= 3", "c: 1 >= x + y = 3"])
def test_two_limits_on_one_side_are_refused(row):
    with pytest.raises(oco.FileError, match="'c' point different ways"):
        read(f"Maximize\n obj: x + 2 y\nSubject To\n {row}\nEnd\n")


@pytest.mark.parametrize("row", ["c: x <= y", "c: 3 >= x + y", "c: x + y[ x ^ 2 ] <= 4"])
def test_another_dialect_of_lp_is_refused_with_the_advice_to_export_mps(row):
    Path("model.lp").write_text(f"Maximize\n obj: x + 2 y\nSubject To\n {row}\nEnd\n")
    with pytest.raises(oco.FileError, match="export the model as MPS"):
        oco.read_mps("model.lp")
