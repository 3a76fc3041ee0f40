"""Every result draws itself, legibly, with its labels as typed."""

import dataclasses
import gzip
import io
import itertools
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

import torch_oco as oco
from tests.robust import known

HOSTILE = [r"$\frac{x$", "<b>&amp;</b>", "_hidden", "$1 to $2"]
INTERVAL = "The value, inside its interval"
PICKLES = Path(__file__).parents[1] / "released" / "pickles-0.1.pkl.gz"
STORED = ["unbounded", "batch", "feasibility", "joint", "combination", "online portfolio"]

pytestmark = pytest.mark.filterwarnings("error")


def rendered(figure):
    """The panels by title, once it is seen that no two labels of an axis overlap."""
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            boxes = [tick.label1.get_window_extent() for tick in ticks if tick.label1.get_text()]
            assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    return {axes.get_title("left"): axes for axes in figure.axes}


def bars(axes):
    labels = [label.get_text() for label in axes.get_yticklabels()]
    return dict(zip(labels, [bar.get_width() for bar in axes.containers[0]], strict=True))


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_game_shows_its_strategies_by_name_and_how_its_interval_narrowed():
    result = oco.solve_matrix_game(torch.diag(1 / torch.tensor([1.0, 2.0, 3.0, 4.0])))
    panels = rendered(result.plot(rows=HOSTILE))
    shares = dict(zip(HOSTILE, [0.1, 0.2, 0.3, 0.4], strict=True))
    assert bars(panels["The row player's strategy (maximises)"]) == pytest.approx(shares, abs=1e-5)
    upper, lower, value = (line.get_ydata() for line in panels[INTERVAL].lines)
    assert np.nanmax(lower) <= 0.1 + 1e-8
    assert np.nanmin(upper) >= 0.1 - 1e-8
    assert (lower[-1], value[-1], upper[-1]) == (result.lower, result.value, result.upper)
    with pytest.raises(ValueError, match="4 entries but 1 names"):
        result.plot(rows=["one"])


def test_the_history_is_thin_and_every_interval_in_it_holds():
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    table = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
    players = [oco.WeightedMirrorDescent([z], mirror_map=oco.Simplex()) for z in (x, y)]
    result = oco.SaddlePointGame(lambda: x @ table @ y, *players).run(600)
    assert 5 < len(result.history) < 100
    assert not any(lower > 5 / 3 or upper < 5 / 3 for _, _, lower, upper in result.history)
    assert result.history[-1] == (600, result.value, result.lower, result.upper)
    assert INTERVAL in rendered(result.plot())


def test_named_variables_get_a_panel_each_and_an_unproved_end_is_marked():
    x = {"w": torch.ones(500) / 500, "rule": torch.randn(3, 4, 5), "tau": torch.tensor(2.5)}
    history = ((1, math.nan, -math.inf, math.inf), (2, 3.0, -math.inf, 3.0), (5, 2.0, 1.0, 2.0))
    solved = known.drug_production().maximize()
    changes = {"x": x, "value": 2.0, "lower": 1.5, "upper": 2.0, "proved": ("upper",)}
    result = dataclasses.replace(solved, history=history, **changes)
    figure = result.plot(names={"w": [f"asset {index}" for index in range(500)]})
    panels = rendered(figure)
    assert "only its upper bound proved" in figure.get_suptitle()
    assert legend(panels[INTERVAL]) == ["upper bound", "lower end (not proved)", "value"]
    assert len(bars(panels["The decision: w"])) == 12
    assert panels["The decision: w"].get_xlabel() == "488 more: 97.6% in all"
    assert panels["The decision: rule"].images[0].get_array().shape == (12, 5)
    assert bars(panels["The decision: single numbers"]) == {"tau": 2.5}
    with pytest.raises(ValueError, match="by variable"):
        result.plot(names=["a"])


def test_many_rows_are_drawn_in_order_of_their_room():
    limits = torch.arange(1.0, 41.0).flip(0)
    problem = oco.RobustProblem([0.0], oco.Box(0, 50), lambda x: x.sum(), [lambda x: x - limits])
    panels = rendered(problem.maximize().plot())
    drawn = panels["Each row's worst case (must be ≤ 0)"].lines[-1].get_ydata()
    assert drawn == pytest.approx(-np.arange(40.0), abs=1e-4)
    assert next(iter(bars(panels["The rows that matter most, by multiplier"]))).endswith("row 39")


def test_a_problem_with_no_answer_says_so():
    problem = oco.RobustProblem([0.0], oco.Box(0, 1), lambda x: x.sum(), [lambda x: 2 - x])
    figure = problem.minimize().plot()
    rendered(figure)
    assert figure.get_suptitle() == "No value (infeasible)"


@pytest.mark.parametrize("kind", STORED)
def test_a_result_stored_by_release_0_1_is_drawn(kind):
    result = pickle.loads(pickle.loads(gzip.decompress(PICKLES.read_bytes()))[kind])
    assert len(rendered(result.plot())) >= 2


def test_500_assets_stay_legible():
    import pandas as pd

    logs = np.random.default_rng(0).normal(0, 0.01, (60, 500))
    logs[:, :4] += 0.02
    names = HOSTILE + [f"A company with a rather long name, number {n}" for n in range(496)]
    prices = pd.DataFrame(np.exp(logs.cumsum(0)), pd.bdate_range("2020-01-01", periods=60), names)
    found = oco.online_portfolio(prices)
    panels = rendered(found.plot())
    over_time, wealth = panels["Weights over time"], panels["Wealth against its benchmarks"]
    assert set(legend(over_time)[:4]) == set(HOSTILE)
    assert legend(over_time)[-1] == "each of 494 more"
    ends = dict(zip(legend(wealth), (line.get_ydata()[-1] for line in wealth.lines), strict=True))
    assert ends == pytest.approx(
        {
            "online": found.wealth,
            "best constant mix": found.best_constant_wealth,
            "best single asset": found.best_stock_wealth,
            "buy and hold": found.buy_and_hold_wealth,
        }
    )


def test_a_figure_shows_in_a_notebook_and_pickles():
    panels = oco.Panels()
    panels.lines("a", {"b": [1.0, math.nan, 2.0]})
    panels.bars("c", {"": [0.4, 0.6]}, shares=True)
    figure = pickle.loads(pickle.dumps(panels.figure()))
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(io.BytesIO(), format="pdf")


def test_matplotlib_is_loaded_only_by_a_plot_and_pyplot_never():
    program = """
import sys, torch_oco.cli, torch_oco as oco
result = oco.solve_matrix_game([[1, 0], [0, 2]], log_dir="log")
assert "matplotlib" not in sys.modules
result.plot().savefig("game.png")
assert "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("style", ["default", "dark_background"])
def test_lines_stand_out_from_the_background_and_the_grid_does_not(style):
    from matplotlib import colors
    from matplotlib import style as styles

    def contrast(line, axes):
        *ink, alpha = colors.to_rgba(line.get_color(), line.get_alpha())
        return alpha * max(abs(a - b) for a, b in zip(ink, axes.get_facecolor(), strict=False))

    table = torch.rand(9, 9)
    with styles.context(style):
        for payoffs in (table, table.expand(2, -1, -1)):
            for axes in oco.solve_matrix_game(payoffs).plot().axes:
                assert all(contrast(line, axes) > 0.4 for line in axes.lines)
                assert all(contrast(line, axes) < 0.2 for line in axes.get_xgridlines())
