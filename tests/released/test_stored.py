"""What the second release, 2150ddc, stored opens whole, and goes on as if unbroken."""

import dataclasses
import io
import json
import lzma
import pickle
from pathlib import Path

import matplotlib
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.released import pickled, stored, test_pickles
from torch_oco import _released

PARTS = pickle.loads(
    lzma.decompress(Path(__file__).with_name("stored-2150ddc.pkl.xz").read_bytes())
)


def old(name):
    return pickle.loads(PARTS["pickles"][name])


def old_state(name):
    return torch.load(io.BytesIO(PARTS["state_dicts"][name]))


def old_checkpoint(name):
    (path := Path("saved.pt")).write_bytes(PARTS["checkpoints"][name])
    return path


def test_everything_loads_with_its_fields_prints_and_pickles_again():
    for name, part in PARTS["pickles"].items():
        # Matplotlib opens only its own version's figures.
        if name == "panels" and matplotlib.__version__.encode() not in part:
            continue
        item = old(name)
        assert repr(item), name
        assert type(pickle.loads(pickle.dumps(item))) is type(item), name
        for field in dataclasses.fields(item) if dataclasses.is_dataclass(item) else ():
            assert hasattr(item, field.name), (name, field.name)
    for name, item in old("names").items():
        assert name == "__version__" or item is getattr(oco, name)


def test_no_private_class_is_needed_to_open_any_pickle():
    class AllGone(pickle.Unpickler):
        def find_class(self, module, name):
            ours = module.startswith("torch_oco.")
            return _released._former(module, name) if ours else super().find_class(module, name)

    for name, part in [*PARTS["pickles"].items(), *test_pickles.PARTS.items()]:
        if name != "panels":
            again = pickle.dumps(AllGone(io.BytesIO(part)).load())
            assert b"torch_oco._released" not in again, name


@pytest.mark.parametrize("name", stored.PLAYERS)
def test_a_player_goes_on_as_if_unbroken(name):
    def points(player):
        return [group["params"][0].detach() for group in player.param_groups]

    unbroken = stored.played(stored.PLAYERS[name](), 5)
    loaded, saved = stored.PLAYERS[name](), old_state(name)
    for point, value in zip(points(loaded), saved["points"], strict=True):
        point.copy_(value.detach())
    loaded.load_state_dict(saved["player"])
    for resumed in (old(f"{name} 0"), old(f"{name} 3"), loaded):
        stored.played(resumed, 5)
        assert_close(points(resumed), points(unbroken))
        if name != "untracked":
            assert_close(resumed.average(), unbroken.average())
            rivals = [torch.full_like(point, 1 / 3) for point in points(unbroken)]
            assert resumed.regret(rivals) == pytest.approx(unbroken.regret(rivals), rel=1e-5)


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_game_or_joint_estimation_goes_on_as_if_unbroken(name):
    make = stored.RUNS[name]
    expected, loaded = make(5).run(3), make(0)
    loaded.load_state_dict(old_state(name))
    for result in (
        old(f"{name} 0").run(8),
        old(f"{name} 5").run(3),
        pickle.loads(pickle.dumps(old(f"{name} 5"))).run(3),
        loaded.run(3),
        make(0).run(8, checkpoint=old_checkpoint(name)),
    ):
        assert_close((result.x, result.y), (expected.x, expected.y))
        assert (result.rounds, result.proved) == (8, expected.proved)
        assert (result.lower, result.upper) == pytest.approx((expected.lower, expected.upper), 1e-5)


@pytest.mark.parametrize("name", stored.FINISHED)
def test_a_finished_joint_estimation_keeps_its_rounds_and_solves_again(name):
    joint = old(name)
    assert joint.result().rounds == joint.rounds > 0
    result = joint.solve()
    assert (result.status, result.holds_for) == ("optimal", "truth")
    assert result.lower <= 2 <= result.upper


@pytest.mark.parametrize("name", stored.robust_problems())
def test_a_robust_problem_solves_as_a_new_one(name):
    expected = stored.robust_problems()[name].minimize()
    for stage in ("new", "stopped", "solved"):
        audit = old(f"{stage} {name}").worst_case(expected.x)
        assert audit.objective.value == pytest.approx(expected.value, abs=1e-5)
    result = old(f"solved {name}").minimize()
    assert result.status == "optimal"
    assert max(result.lower, expected.lower) <= min(result.upper, expected.upper)


@pytest.mark.parametrize("name", stored.SOLVES)
def test_a_solve_resumes(name):
    def first(result):
        return result[0] if name == "batch" else result

    solve = stored.SOLVES[name]
    expected = first(solve())
    stopped = torch.load(old_checkpoint(f"stopped {name}"))
    assert stopped["torch_oco"]["format"] == 1
    assert 0 < first(solve(max_rounds=0, checkpoint="saved.pt")).rounds <= 3
    for stage in ("stopped", "solved"):
        result = first(solve(checkpoint=old_checkpoint(f"{stage} {name}")))
        assert result.status == expected.status
        assert max(result.lower, expected.lower) <= min(result.upper, expected.upper)


def test_sets_and_games_act_as_new_ones():
    for saved, new in zip(old("maps"), stored.maps(), strict=True):
        assert type(saved) is type(new)
        assert_close(saved.project(pickled.TABLE), new.project(pickled.TABLE))
        assert_close(saved.support(pickled.TABLE), new.support(pickled.TABLE))
    assert old("step rules") == [*pickled.rules(), oco.CoinBetting(0.1)]
    assert old("pairings")[0] == oco.Pairing.baseline(1, 1, 9)
    result = oco.solve_tree_game(old("tree"))
    assert result.lower <= -1 / 18 <= result.upper
    assert oco.exploitability(old("tree"), old("tree result").strategies) < 1e-5
    assert oco.solve_matrix_game(old("operator")).value == pytest.approx(old("matrix").value, 1e-5)
    assert oco.robust_lp(old("program")).price == pytest.approx(old("robust lp").price, rel=1e-3)


def test_results_keep_their_numbers_and_draw():
    value = oco.solve_matrix_game(pickled.TABLE).value
    for result in (old("saddle"), old("matrix"), old("batch")[1], old("robust")):
        assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
        assert result.value == pytest.approx(value, rel=1e-5)
    assert old("worst case").distribution.probabilities.sum() == pytest.approx(1)
    for name in ("online portfolio", "robust portfolio", "joint portfolio", "combination"):
        assert float(old(name).weights.sum(-1).mean()) == pytest.approx(1)
    assert old("tree result").plot().axes


def keys(report):
    """Each key with its value's type. Inner keys are the user's own names."""
    return {(key, type(value).__name__) for key, value in report.items() if value is not None}


@pytest.mark.parametrize("command", stored.COMMANDS)
def test_json_keeps_its_keys_and_its_answer(command):
    stored.write_files()
    saved, new = json.loads(PARTS["json"][command]), json.loads(stored.printed(command))
    assert keys(saved) <= keys(new)
    for key, value in saved.items():
        if isinstance(value, float):
            assert new[key] == pytest.approx(value, rel=1e-3, abs=1e-4), key
