import gzip
import io
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torch_oco as oco

PAYOFFS = [[1500.5, -2.0, 0.25], [3.0, 1.0, -1234.0]]
ROWS, COLUMNS = ["café", "b b"], ["x", "y", "z"]
CLEAN = "name,x,y,z\ncafé,1500.5,-2,0.25\nb b,3,1,-1234\n"


def read(content, name="game.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return oco.read_game(name, **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SHEET = [["Payoffs"], [], [None, *COLUMNS], *([r, *p] for r, p in zip(ROWS, PAYOFFS, strict=True))]
VARIANTS = {
    "clean": CLEAN,
    "pandas": pd.DataFrame(PAYOFFS, ROWS, COLUMNS).to_csv(),
    "no corner": CLEAN.replace("name,", ""),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace("b b", '"b b"').replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "thousands": CLEAN.replace("1500.5", '"1,500.5"').replace("-1234", '"-1,234"'),
    "spelled": CLEAN.replace("-2", "−2").replace("0.25", "1/4").replace("-1234", "($1234)"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Results, 2024\nby the club\n\n" + CLEAN,
    "padded title": "Results,,,\n,,,\n" + CLEAN + ",,,\n",
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "crlf": CLEAN.replace("\n", "\r\n\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(game=SHEET),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_gives_the_same_game(name):
    game = read(VARIANTS[name])
    assert (game.payoffs.tolist(), game.rows, game.columns) == (PAYOFFS, ROWS, COLUMNS)


def test_a_code_page_is_assumed_aloud():
    with pytest.warns(oco.FileWarning, match="--encoding"):
        assert read(CLEAN.encode("cp1252")).rows == ROWS
    cyrillic = CLEAN.replace("café", "да").encode("cp1251")
    assert read(cyrillic, file_format=oco.FileFormat(encoding="cp1251")).rows[0] == "да"


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("5,2\n3,1", ["1", "2"], ["1", "2"]),
        ("# by savetxt\n5e0 2\n 3  1\n", ["1", "2"], ["1", "2"]),
        ("a,b\n5,2\n3,1", ["1", "2"], ["a", "b"]),
        ("a,5,2\na,3,1", ["a", "a (2)"], ["1", "2"]),
        (",0,1\n0,5,2\n1,3,1", ["0", "1"], ["0", "1"]),
        (",7,9\n7,5,2\n9,3,1", ["7", "9"], ["7", "9"]),
        ("a b\nc 5 2\nd 3 1", ["c", "d"], ["a", "b"]),
    ],
)
def test_labels_are_found(text, rows, columns):
    game = read(text)
    assert (game.payoffs.tolist(), game.rows, game.columns) == ([[5, 2], [3, 1]], rows, columns)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no table"),
        ("a,b\n", "not a finite number"),
        ("5,2\n3\n4,1", "row 2, column 2: has 1 cells"),
        ("5,2\n3,oops", "row 2, column 2: 'oops'"),
        ("5,oops,4\n3,1,2", "row 1, column 2: 'oops'"),
        ("oops,2\n3,1", "row 1, column 1: 'oops'"),
        ("5,2\noops,1\n4,4", "row 2, column 1: 'oops'"),
        ("5,2\n3,", "row 2, column 2: the empty cell"),
        (",2.5\n3,7", "row 1, column 1: the empty cell"),
        (",a,b\nc,5,2\nd,3,1\nTotal,8,3", "row 4, column 1: 'Total' looks like a total"),
        ("x,a,b,note\nc,5,2,ok\nd,3,1,ok", "row 2, column 4: the whole column is text"),
        ("x,a,b\nc,#REF!,#DIV/0!\nd,3,1\ne,2,4", "row 2, column 2: '#REF!'"),
        ("x,a\nc,about 1.5\nd,3\ne,2", "row 2, column 2: 'about 1.5'"),
        ("5,inf\n3,1", "row 1, column 2: 'inf'"),
        ("5,1e999\n3,1", "row 1, column 2: '1e999'"),
        ("1,234;5\n7;2", "--decimal"),
        ("1,5;2.5\n7;2", "decimal mark"),
        ("0,1,2\n.5,.2,.1\n.1,.4,.3", "--labels"),
        (b"\0\1\2\3\xff" * 9, "not a text table"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (workbook(a=SHEET, b=SHEET), "--sheet"),
        (workbook(a=SHEET)[:300], "zip data is damaged"),
    ],
    # Archives hold the time at which they were made, and every worker must see the same names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else repr(value)[:20],
)
def test_nothing_is_silently_misread(content, cause):
    with pytest.raises(oco.FileError, match=f"game.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(("text", "shape"), [(",8\n3,7", (1, 1)), ("1,2,3\n9,4,4", (2, 3))])
def test_a_likely_reading_is_taken_aloud(text, shape):
    with pytest.warns(oco.FileWarning, match="--labels"):
        assert read(text).payoffs.shape == shape


def test_the_flags_settle_what_is_ambiguous():
    assert read("0,1,2\n.5,.2,.1", labels="columns").payoffs.shape == (1, 3)
    assert read("0,1,2\n.5,.2,.1", labels="none").payoffs.shape == (2, 3)
    assert read("1,234;5", file_format=oco.FileFormat(decimal=",")).payoffs[0, 0] == 1.234
    assert read(workbook(a=[[9]], b=SHEET), file_format=oco.FileFormat(sheet="b")).rows == ROWS


def npy(array, **header):
    file = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, **header}
        )
    else:
        np.save(file, array)
    return file.getvalue()


def test_npy_files():
    table = np.asfortranarray(np.array(PAYOFFS, dtype=">f8"))
    assert read(npy(table), "game.npy").payoffs.tolist() == PAYOFFS
    for content, cause in [
        (npy(np.array([[{}]], dtype=object)), "holds object"),
        (npy(np.ones(3)), "two dimensions"),
        (npy(np.array([[1, np.nan]])), "row 1, column 2"),
        (npy(None, shape=(10**6, 10**6)), "over the limit"),
        (npy(None, shape=(10**4, 10**4)), "too short"),
    ]:
        with pytest.raises(oco.FileError, match=cause):
            read(content, "game.npy")


def test_a_gzip_that_unpacks_past_the_limit_is_refused():
    with pytest.raises(oco.FileError, match="limit of 256 MiB"):
        read(gzip.compress(b"0" * 2**20) * 257)


def random_nfg(chance):
    m, n = chance.randint(1, 4), chance.randint(1, 4)
    sevenths = [[chance.randint(-20, 20) for _ in range(n)] for _ in range(m)]
    pairs = [f"{sevenths[i][j]}/7, {3 - sevenths[i][j]}/7" for j in range(n) for i in range(m)]
    head = 'NFG 1 R "a \\"title\\" {" { "one" "two" }\n'
    if chance.random() < 0.5:
        return head + f"{{ {m} {n} }}\n" + " ".join(pairs), np.array(sevenths) / 7
    strategies = " ".join("{" + " ".join(f'"s{i}"' for i in range(k)) + "}" for k in (m, n))
    order = chance.sample(range(m * n), m * n)
    outcomes = "\n".join(f'{{ "" {pairs[i]} }}' for i in order)
    indices = " ".join(str(order.index(i) + 1) for i in range(m * n))
    return head + f'{{ {strategies} }} ""\n{{ {outcomes} }}\n{indices}', np.array(sevenths) / 7


def test_valid_nfg_games_round_trip():
    chance = random.Random(0)
    for _ in range(100):
        text, table = random_nfg(chance)
        assert read(text, "game.nfg").payoffs.tolist() == table.tolist()


def test_damaged_nfg_games_give_only_our_error():
    chance, refused = random.Random(1), 0
    for _ in range(1500):
        text, _ = random_nfg(chance)
        cut = chance.randrange(len(text))
        junk = chance.choice(["", "{", "}", '"', "/0", " 99999999999 ", "e999", "-", "\\", "²"])
        try:
            game = read(text[:cut] + junk + text[cut + chance.choice([0, 1, 5, 999]) :], "game.nfg")
            assert np.isfinite(game.payoffs).all()
        except oco.FileError:
            refused += 1
    assert refused > 1000


def test_an_nfg_header_over_the_limit_is_refused():
    with pytest.raises(oco.FileError, match="over the limit"):
        read('NFG 1 R "" { "a" "b" } { 1000000 1000000 } 1 -1', "game.nfg")


def test_a_line_as_wide_as_the_table_is_not_dropped_silently():
    with pytest.warns(oco.FileWarning, match="row 1 was left out"):
        assert read("x,a,b\nc,high,low\nd,3,1\ne,2,4").columns == ["high", "low"]
