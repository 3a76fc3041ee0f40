"""Programs as other tools and people write them: the right value, or a message with the cause."""

import bz2
import io
import lzma
import warnings
import zipfile
from pathlib import Path

import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import torch_oco as oco

PROGRAMS = Path(__file__).with_name("programs")


def solved(content):
    """The optimum by SciPy, and the reader's notes."""
    Path("model").write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        program = oco.read_mps("model", relax=True)
    sign = -1 if program.maximize else 1
    rows = LinearConstraint(program.matrix, program.row_low, program.row_high)
    least = milp(sign * program.cost, constraints=rows, bounds=Bounds(program.low, program.high))
    return sign * least.fun + program.constant, " ".join(str(note.message) for note in notes)


def mps(head="", cost=1, side=0, rows="", bounds="", tail=""):
    """cost·x over 2 ≤ x ≤ 5, with `side` as the objective's right-hand side."""
    return (
        f"{head}\nROWS\n N z\n G a\n{rows or ' L b'}\nCOLUMNS\n x z {cost} a 1\n x b 1\n"
        f"RHS\n r z {side} a 2\n r b 5\nBOUNDS\n{bounds}\nENDATA\n{tail}"
    ).lstrip()


def lp(rows="", objective="2 x + y", tail=""):
    """Its optimum is 8, at x = 4."""
    return f"Maximize\n gain: {objective}\nSubject To\n sum: x + y <= 4\n{rows}\nEnd\n{tail}"


def lp_solve(sense):
    return f"*<meta creator='lp_solve v5.5'>\n*<meta origsense='{sense}'>\nNAME"


@pytest.mark.parametrize(
    ("name", "value", "note"),
    [
        ("feed.mps", 298, "constant 250, as lp_solve"),
        ("bakery.mps", 84, "maximised"),
        ("kiln.lp", 159, "constant 120"),
        ("ranked.mps", 20, "after ENDATA, from line 11 ('IMPORTANCES')"),
        ("lazy.lp", 39, ""),
        ("crates.mps", 22.5, ""),
        ("menu.lp", 24, ""),
    ],
)
def test_the_samples_have_their_values(name, value, note):
    found, notes = solved((PROGRAMS / name).read_text())
    assert found == pytest.approx(value)
    assert note in notes if note else not notes


# What lp_solve 5.5.2.5, GLPK 5.0 and Gurobi write for 3 x + 10, to be minimised or maximised.
VALUES = {
    "lp_solve, least": (mps(lp_solve("MIN"), 3, 10), 16, "constant 10"),
    "lp_solve, most, fixed": (mps(lp_solve("MAX"), -3, -10), 25, "maximised"),
    "lp_solve, most, free": (mps(lp_solve("MAX") + "\nOBJSENSE\n MAX", 3, -10), 25, "constant 10"),
    "GLPK": (mps("* Problem:\n* Class:      LP\nNAME", 3, 10), 16, "GLPK writes no direction"),
    "Gurobi": (mps("NAME\nOBJSENSE MAX", 3, -10), 25, "lp_solve and GLPK mean the opposite"),
    "a comment's maximum": (mps("* original model was maximizing\nNAME", -3), -15, "a maximum"),
    "GLPK's negative constant": (
        lp(objective="2 x + y\n\\* constant term = -1.5e1 *\\"),
        -7,
        "-15",
    ),
    "a constant in a remark": (lp("\\ Objective offset: 40"), 8, "add it there as a term"),
    "a zero in a remark": (lp("\\ Objective offset: 0.0"), 8, ""),
    "a second program": (mps(tail=mps(cost=7)), 2, "after ENDATA"),
    "a solution after the end": (lp(tail="\\ solved\n\nx = 4\n"), 8, "after End, from line 9"),
    "lazy levels": (lp("Lazy Constraints 2\n x <= 3\nLAZY CONSTRAINTS\n y <= 0.5"), 6.5, ""),
    "cuts after the bounds": (lp("Bounds\n y <= 0.5\nUser Cuts\n k: x <= 3"), 6.5, ""),
    "lazy rows in MPS": (mps(cost=-1, rows="LAZYCONS 2\n L b"), -5, ""),
    "no integer bounds": (mps(bounds=" LI B x -10E20\n UI B x 1e+30"), 2, ""),
    "signs in names": (lp("x<=3_(a*b/c):x <= 3\n 2nd:shift^+: y <= 0.5"), 6.5, ""),
    "indices": (lp("c(1): x(1,a) + y{2} + z_('b',_1) + w[x] + w(y) <= 1"), 8, ""),
    "unused, as Gurobi says it": (lp("Bounds\n z[2] <= 1", "2 x + y + 0 z[2]"), 8, ""),
    "a misspelt bound": (lp("c: steel >= 1\nBounds\n stele <= 2"), 8, "did you mean 'steel'?"),
    "a misspelt integer": (lp("General\n z"), 8, "no row and no cost uses 'z'"),
    "a capital in a row": (lp("c: X <= 1"), 8, "'X' is a variable of its own, apart from 'x'"),
    "a division": (lp("c: x/2 <= 1"), 8, "'x/2' is a variable of its own"),
    "a function": (lp("c: abs(x) <= 1"), 8, "'abs(x)' is a variable of its own"),
}


@pytest.mark.parametrize("case", VALUES)
def test_a_program_is_read_as_its_writer_meant_or_the_doubt_is_told(case):
    text, value, note = VALUES[case]
    found, notes = solved(text)
    assert found == pytest.approx(value)
    assert note in notes if note else not notes


def test_a_bound_on_a_misspelt_name_names_the_right_one():
    assert (
        "'Cider', so a bound on it does nothing; did you mean 'cider'?"
        in (solved((PROGRAMS / "press.lp").read_text())[1])
    )


@pytest.mark.parametrize(
    "terms", ["3(x - y)", "( x + y ) / 2", "x - (y)", "2 {x + y}", "2[x+y]", "2 [ x + y ]"]
)
def test_brackets_are_refused_with_their_line(terms):
    with pytest.raises(oco.FileError, match=r"line 5: .* no brackets .* multiply out"):
        solved(lp(f"c: {terms} <= 1"))
    with pytest.raises(oco.FileError, match=r"line 4: .*'\(wool'"):
        oco.read_mps(PROGRAMS / "looms.lp")


@pytest.mark.parametrize(
    "text",
    [
        (PROGRAMS / "mill.lp").read_text(),
        "// costs\nmin: 2x + 3y;\nx + y >= 1;\n",
        "Maximise:\n 3 x\n + 2 y;\nx + y <= 4;\nint y;\n",
        "max: ;\nc: x <= 1;\n",
    ],
)
def test_lp_solves_dialect_is_named_with_the_way_to_convert_it(text):
    with pytest.raises(oco.FileError, match=r"lp_solve's own dialect.*-wfmps"):
        solved(text)


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.mps", content)
        archive.writestr("__MACOSX/._model.mps", "")
    return file.getvalue()


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, zipped], ids=["bz2", "xz", "zip"])
def test_a_packed_file_is_read_whole_or_refused(pack, monkeypatch):
    packed = pack(mps().encode())
    assert solved(packed) == (2, "")
    with pytest.raises(oco.FileError, match="data is damaged"):
        solved(packed[:-10])
    Path("prices").write_bytes(pack(b"a,b\n1,2\n3,4\n"))
    assert oco.read_series("prices").values.tolist() == [[1, 2], [3, 4]]
    monkeypatch.setattr("torch_oco.files._source.MOST_BYTES", 1 << 12)
    with pytest.raises(oco.FileError, match="more than the limit"):
        solved(pack(mps().encode() + b"\n" * (1 << 12)))


@pytest.mark.parametrize("name", ["netlib/forplan", "miplib/lseu", "infeasible/box1"])
@pytest.mark.filterwarnings("error")
def test_public_programs_get_no_note(name, data):
    assert oco.read_mps(data / f"{name}.mps.gz", relax=True).rows
