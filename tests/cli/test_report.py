"""`--report` writes one page, true to the answer, in which labels stay text."""

import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from torch_oco.cli import main
from torch_oco.cli._main import build_parser

NAMES = ["<script>x</script>", '"$a^$" & b', "株式"]
TAGS = {"html", "head", "meta", "title", "style", "body", "footer", "h1", "h2", "p", "img"}
TAGS |= {"table", "tr", "th", "td", "ul", "li", "details", "summary"}
PROGRAM = """NAME t
ROWS
 N cost
 L <b>$r$
COLUMNS
 <i>x cost -1 <b>$r$ 1.2345
RHS
 rhs <b>$r$ 2.469
ENDATA
"""
TREE = """EFG 2 R "t" { "<i>A" "B" }
p "" 1 1 "<b>$s$" { "<u>H" "T" } 0
p "" 2 1 "guess" { "h" "t" } 0
t "" 1 "" { 3, -3 }
t "" 2 "" { 0, 0 }
p "" 2 1 "guess" { "h" "t" } 0
t "" 3 "" { 0, 0 }
t "" 4 "" { 1, -1 }
"""


class Report(HTMLParser):
    """A page's text and its figures' text, once it is seen to run and fetch nothing."""

    def __init__(self, path="page.html"):
        super().__init__()
        self.texts, self.drawn = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.whole = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        assert tag in TAGS
        if tag == "img":
            kind, data = dict(attributes)["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.drawn += ElementTree.fromstring(base64.b64decode(data)).itertext()

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []

    def fact(self, name):
        return self.texts[self.texts.index(name) + 1]

    def interval(self, name="interval"):
        return [float(end) for end in re.search(r"\[(.+), (.+)\]", self.fact(name)).groups()]


def reported(capsys, *arguments, status=0):
    assert main([*arguments, "--report", "page.html", "--json", "--no-log"]) == status
    printed = capsys.readouterr()
    assert "Glyph" not in printed.err
    return Report(), json.loads(printed.out)


@pytest.fixture
def prices():
    values = np.exp(np.random.default_rng(0).normal(0.002, 0.01, (80, 3)).cumsum(0))
    frame = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=80, name="date"), NAMES)
    Path("private").mkdir()
    frame.to_csv("private/prices.csv")
    return "private/prices.csv"


def test_every_command_has_the_option():
    def leaves(parser):
        groups = [a.choices for a in parser._actions if isinstance(a.choices, dict)]
        return [leaf for g in groups for p in g.values() for leaf in leaves(p)] or [parser]

    commands = leaves(build_parser())
    assert len(commands) >= 7
    assert all("--report FILE.html" in command.format_help() for command in commands)


def test_a_game(capsys):
    pd.DataFrame(np.diag([1, 2, 2]), NAMES, list("abc")).to_csv("game.csv")
    page, _ = reported(capsys, "game", "game.csv", "--tol", "1e-7")
    lower, upper = page.interval()
    assert lower <= 0.5 <= upper <= lower + 1e-6
    assert float(page.fact(NAMES[0])) == pytest.approx(0.5, abs=1e-5)
    assert {*NAMES, "The value, inside its interval"} <= set(page.drawn)
    assert page.fact("--tol") == "1e-07"


def test_a_tree(capsys):
    Path("game.efg").write_text(TREE)
    page, _ = reported(capsys, "game", "game.efg")
    lower, upper = page.interval()
    assert lower <= 0.75 <= upper
    assert "<u>H 0.2500" in page.whole
    assert any("<b>$s$" in text for text in page.drawn)


@pytest.mark.parametrize("kind", ["robust", "joint", "online"])
def test_a_portfolio(kind, prices, capsys):
    page, printed = reported(capsys, "portfolio", kind, prices)
    fact, key = ("best constant mix", "best_constant_") if kind == "online" else ("interval", "")
    lower, upper = page.interval(fact)
    assert lower <= printed[key + "lower"] <= printed[key + "upper"] <= upper
    assert upper - lower < 1e-4 * abs(upper)
    heaviest = max(printed["weights"], key=printed["weights"].get)
    assert float(page.fact(heaviest)) == pytest.approx(printed["weights"][heaviest], abs=1e-6)
    assert set(NAMES) <= set(page.drawn)
    assert page.fact("rows").startswith("80, from 2020-01-01")
    assert "private" not in page.whole


def test_forecasts(prices, capsys):
    page, printed = reported(capsys, "combine", prices, "--target", NAMES[2])
    assert float(page.fact(NAMES[1])) == pytest.approx(printed["forecaster_rmse"][NAMES[1]], 1e-5)
    assert {*NAMES[:2], "The error so far", "Weights over time"} <= set(page.drawn)


def test_forecasts_of_several_series(capsys):
    lines = [
        f"2020-01-{day:02},{shop},{day * size},{day * size + 2},{day * size + error}"
        for day in range(1, 21)
        for shop, size, error in (("north", 3, 0), ("<i>south", 7, 5))
    ]
    Path("shops.csv").write_text("\n".join(["date,shop,low,high,sales", *lines]))
    page, _ = reported(capsys, "combine", "shops.csv", "--target", "sales")
    assert float(page.fact("north")) < 1 < 3 <= float(page.fact("<i>south"))
    assert "Weights over time: <i>south" in page.drawn


def test_a_program(capsys):
    Path("model.mps").write_text(PROGRAM)
    page, _ = reported(capsys, "lp", "model.mps", "--error", "0.25")
    lower, upper = page.interval()
    assert lower <= -1.6 <= upper
    assert (float(page.fact("nominal value")), page.fact("<b>$r$")) == (pytest.approx(-2), "25%")
    assert {"<b>$r$", "<i>x"} <= set(page.drawn)


def test_a_program_with_no_robust_solution_shows_none():
    Path("m.lp").write_text("Maximize\n x\nSubject To\n a: 1.2345 x <= 123.45\n b: x >= 99\nEnd")
    main(["lp", "m.lp", "--error", "0.1", "--no-log", "--report", "page.html"])
    page = Report()
    assert page.fact("status").startswith("infeasible")
    assert (page.fact("name"), float(page.fact("x"))) == ("nominal", pytest.approx(100))
    assert "The program's value: robust infeasible, nominal 100" in page.drawn


def test_a_run_that_stopped_says_so(capsys):
    np.save("game.npy", np.random.default_rng(0).random((40, 40)))
    page, _ = reported(capsys, "game", "game.npy", "--time-limit", "0", status=3)
    assert page.fact("status").startswith("limit: stopped at the time limit")


@pytest.mark.parametrize(
    ("path", "cause"),
    [("private/../private/prices.csv", "uses"), ("out.csv", "uses"), ("no/a.html", "written")],
)
def test_a_bad_path_is_refused_before_any_work(path, cause, prices, capsys):
    before = Path(prices).read_bytes()
    assert main(["portfolio", "online", prices, "--output", "out.csv", "--report", path]) == 2
    assert cause in capsys.readouterr().err
    assert Path(prices).read_bytes() == before
    assert [path.name for path in Path().iterdir()] == ["private"]


def test_bad_input_leaves_an_earlier_report_alone():
    Path("page.html").write_text("earlier")
    assert main(["game", "absent.csv", "--report", "page.html"]) == 2
    assert Path("page.html").read_text() == "earlier"
