"""What release 0.1 pickled still loads and works, and new pickles name only the package."""

import dataclasses
import gzip
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.released import pickled, problems

PARTS = {
    name: part
    for file in ("pickles-0.1.pkl.gz", "problems-0.1.pkl.gz")
    for name, part in pickle.loads(
        gzip.decompress(Path(__file__).with_name(file).read_bytes())
    ).items()
}


def old(name):
    return pickle.loads(PARTS[name])


@pytest.mark.parametrize("name", PARTS)
def test_everything_loads_prints_and_pickles_again(name):
    item = old(name)
    assert repr(item)
    assert type(pickle.loads(pickle.dumps(item))) is type(item)
    for field in dataclasses.fields(item) if dataclasses.is_dataclass(item) else ():
        assert hasattr(item, field.name)


def test_every_released_name_is_todays_object():
    for name, item in old("names").items():
        assert name == "__version__" or item is getattr(oco, name)


@pytest.mark.parametrize("kind", pickled.KINDS)
@pytest.mark.parametrize("rounds", [0, 3])
def test_a_player_goes_on_as_if_unbroken(kind, rounds):
    resumed, unbroken = pickled.played(old(f"{kind} {rounds}"), 6), pickled.player(kind, 6)
    assert_close(resumed.average(), unbroken.average())
    rivals = [torch.full((3,), 1 / 3)] * len(unbroken.param_groups)
    assert resumed.regret(rivals) == pytest.approx(unbroken.regret(rivals))


def test_games_and_joint_estimations_go_on_as_if_unbroken():
    for name, unbroken in problems.runs().items():
        resumed, expected = old(name).run(3), unbroken.run(3)
        assert_close((resumed.x, resumed.y), (expected.x, expected.y))
        assert (resumed.rounds, resumed.proved) == (expected.rounds, expected.proved)
        assert resumed.upper == pytest.approx(expected.upper)
        if "outside" not in name:
            assert resumed.lower <= (5 / 3 if "game" in name else 2) <= resumed.upper


def test_robust_problems_solve_as_new_ones():
    for name, new in problems.problems().items():
        saved, expected = old(name).minimize(), new.minimize()
        assert saved.status == "optimal"
        assert saved.lower <= expected.upper
        assert expected.lower <= saved.upper


def test_maps_rules_and_rows_act_as_new_ones():
    for saved, new in zip(old("maps"), pickled.maps(), strict=True):
        assert_close(saved.project(pickled.TABLE), new.project(pickled.TABLE))
        assert_close(saved.support(pickled.TABLE), new.support(pickled.TABLE))
    assert repr(old("rules")) == repr(pickled.rules())
    saved, new = (
        oco.RobustProblem([1, 0, 0], oco.Simplex(), constraints=[rows]).worst_case([0.2, 0.3, 0.5])
        for rows in (old("rows"), pickled.rows())
    )
    assert saved.violation == pytest.approx(new.violation)


def test_results_keep_their_numbers_and_say_what_is_proved():
    value = oco.solve_matrix_game(pickled.TABLE).value
    for result in (old("saddle"), old("matrix"), old("batch")[1], old("robust")):
        assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
        assert result.value == pytest.approx(value, rel=1e-5)
        assert dataclasses.replace(result, lower=-math.inf).proved == ("upper",)
    assert old("unbounded").proved == ("upper",)
    assert old("joint portfolio").weights.sum() == pytest.approx(1)
    assert old("series").names == ["a", "b"]
