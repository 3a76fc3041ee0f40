"""What TensorBoard is given to open on, and its charts."""

import io
import math
import re

import pytest
import torch
from PIL import Image
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import torch_oco as oco
from tests.support import curve, events
from torch_oco.monitor import Dashboard, Snapshot, interval_charts, interval_scalars, regret_chart

INF = math.inf


def charts(log):
    """Each chart's title, with the logged tags that it draws."""
    latest = log.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    found, tags = {}, log.Tags()["scalars"]
    for chart in (c for part in Layout.FromString(latest).category for c in part.chart):
        found[chart.title] = [t for p in chart.multiline.tag for t in tags if re.match(p, t)]
        found[chart.title] += [t for s in chart.margin.series for t in (s.value, s.lower, s.upper)]
    return found


def logged(intervals, first=1, **more):
    layout = {**interval_charts("game"), **regret_chart("one"), **regret_chart("two")}
    dashboard = Dashboard("log", "game", layout, dict)
    dashboard.resume(first - 1)
    for rounds, ends in enumerate(intervals, first):
        snapshot = Snapshot(interval_scalars("game", *ends) | more)
        dashboard.write(rounds, lambda shown=snapshot: shown)
    dashboard.close()
    return events("log")


def test_a_game_opens_on_its_answer_and_names_its_leading_choices():
    table = torch.tensor([[3.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])
    names = ["a/b (c)+", "<b>$x$</b>", "never"]
    result = oco.solve_matrix_game(table, log_dir=oco.NamedLog("log", row=names))
    log = events("log")
    picture, digits = sorted(log.Tags()["scalars"] + log.Tags()["images"])[:2]
    assert (picture, digits) == ("answer/game/at_a_glance", "answer/game/digits_gained")
    assert Image.open(io.BytesIO(log.Images(picture)[-1].encoded_image_string)).width > 300
    assert curve(log, digits)[result.rounds] > 5
    followed = charts(log)["row: leading weights"]
    assert followed == ["row/weight/<b>$x$<∕b>", "row/weight/a∕b (c)+"]
    assert curve(log, followed[0])[result.rounds] == pytest.approx(3 / 4, abs=1e-5)
    assert curve(log, followed[0]).keys() == curve(log, "game/gap").keys()
    assert curve(log, "column/weight/0")[result.rounds] == pytest.approx(1 / 4, abs=1e-5)


def test_digits_count_from_the_first_finite_interval_even_after_a_resume():
    logged([(0, -INF, 9), (0, -5, 5), (0, -0.5, 0.5), (0, -0.1, 0.1)])
    log = logged([(0, -0.005, 0.005), (0, 0, 0)], first=4, **{"game/guarantee": 0.1})
    assert curve(log, "answer/game/digits_gained") == pytest.approx({2: 0, 3: 1, 4: 3, 5: 16})
    assert curve(log, "game/digits_promised") == pytest.approx({4: 2, 5: 2})
    # TensorBoard draws no band whose curves have different steps.
    for tag in charts(log)["value, inside its interval"]:
        assert list(curve(log, tag)) == [2, 3, 4, 5]


def test_no_chart_is_empty_or_promises_a_line_that_it_lacks():
    log = logged([(1, -INF, 2), (1, -INF, 1.5)], **{"one/regret": 0.5, "one/guarantee": None})
    assert charts(log) == {
        "value and upper": ["game/value", "game/upper"],
        "one: regret": ["one/regret"],
    }


@pytest.mark.parametrize(
    "ends", [(0, 0, 0), (1e30, -1e37, 1e37), (1e-300, 0, 2e-300), (1e200,) * 3]
)
def test_any_size_of_answer_is_logged(ends):
    assert curve(logged([ends]), "game/gap").keys() == {1}


def test_a_late_leader_of_many_gets_its_whole_curve():
    rounds, names = 1000, [f"asset {index}" for index in range(500)]
    weights = torch.ones(rounds, 500)
    weights[:, 321] = torch.linspace(0, 1, rounds) ** 8 * 499
    weights /= weights.sum(1, keepdim=True)
    with oco.Curves("log", "mine", rounds, charts={"loss": ["mine/loss"], "no": ["x"]}) as curves:
        curves.add({"mine/loss": torch.arange(1.0, rounds + 1, requires_grad=True)})
        curves.add_weights("mine", weights, names)
        with pytest.raises(ValueError, match="each of the 1000 rounds"):
            curves.add({"short": [1.0]})
    log = events("log")
    assert curve(log, "mine/loss") == {step: step for step in range(5, 1001, 5)}
    leader = curve(log, "mine/weight/asset 321")
    assert (len(leader), leader[1000]) == (200, pytest.approx(0.5))
    assert list(charts(log)) == ["loss", "mine: leading weights"]
    assert len(charts(log)["mine: leading weights"]) <= 24


def test_names_that_do_not_fit_are_reported_and_the_solve_goes_on():
    with pytest.warns(UserWarning, match="row has 2 entries but 1 names"):
        result = oco.solve_matrix_game([[1, 0], [0, 2]], log_dir=oco.NamedLog("log", row=["a"]))
    assert curve(events("log"), "row/weight/0")[result.rounds] == pytest.approx(2 / 3, abs=1e-5)
