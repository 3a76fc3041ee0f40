"""A run resumed on edited data is proved afresh, and one on the same data goes on."""

import shutil
from pathlib import Path

import pytest
import torch

import torch_oco as oco
from tests.released import test_checkpoints as released
from tests.support import game_value, through_disk

DESCENT, SIMPLEX = oco.WeightedMirrorDescent, oco.Simplex()
TABLE = torch.tensor([[1.0, 2.0], [3.0, 1.0]])


def game(shift=0.0, scale=1.0, table=TABLE):
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players, data = [DESCENT([z], mirror_map=SIMPLEX) for z in (x, y)], table + shift
    return oco.SaddlePointGame(lambda: scale * (x @ data @ y), *players), scale * (5 / 3 + shift)


def joint(shift=0.0, scale=1.0):
    """`shift` edits the estimation loss, and `scale` the objective."""
    x, u = (torch.zeros(1, requires_grad=True) for _ in range(2))
    seen = torch.tensor([0.5 + shift])
    run = oco.JointEstimation(
        lambda: (scale * (1 + (x - 0.2).abs()) + u).sum(),
        lambda: (u - seen).square().sum() + 0.1 * (u - seen).abs().sum(),
        DESCENT([x], mirror_map=oco.Box(-1, 1)),
        DESCENT([u], step_size=oco.StronglyConvex(2)),
        lipschitz=1,
        strong_convexity=2,
    )
    return run, scale + 0.5 + shift


EDITS = [{"shift": -1.0}, {"shift": 2.0}, {"scale": 0.5}]


@pytest.mark.parametrize("make", [game, joint])
@pytest.mark.parametrize("edit", EDITS, ids=str)
def test_a_file_saved_on_other_data(make, edit):
    make()[0].run(30, checkpoint="saved.pt")
    resumed, value = make(**edit)
    result = resumed.run(30, checkpoint="saved.pt")
    assert result.lower <= value <= result.upper < result.lower + 0.5
    assert "afresh" in result.message
    again = make(**edit)[0].run(30, checkpoint="saved.pt")
    assert (again.lower, again.upper, again.message) == (result.lower, result.upper, "")


@pytest.mark.parametrize("make", [game, joint])
@pytest.mark.parametrize("edit", EDITS, ids=str)
@pytest.mark.parametrize("more", [0, 3])
def test_a_state_saved_on_other_data(make, edit, more):
    saved = make()[0]
    saved.run(9)
    for _ in range(2):
        resumed, value = make(**edit)
        resumed.load_state_dict(through_disk(saved.state_dict()))
        result, saved = resumed.run(more), resumed
        assert result.lower <= value <= result.upper


@pytest.mark.parametrize("make", [game, joint])
def test_the_same_data_resume_exactly(make):
    make()[0].run(7, checkpoint="saved.pt")
    resumed, unbroken = make()[0].run(20, checkpoint="saved.pt"), make()[0].run(20)
    assert (resumed.lower, resumed.upper) == pytest.approx((unbroken.lower, unbroken.upper), 1e-5)
    assert resumed.message == ""


def test_a_payoff_that_is_changed_between_rounds_resumes_as_it_was():
    def play(rounds, saved=None):
        x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
        table, players = torch.zeros(2, 2), [DESCENT([z], mirror_map=SIMPLEX) for z in (x, y)]
        changing = oco.SaddlePointGame(lambda: x @ table @ y, *players)
        if saved:
            changing.load_state_dict(saved)
        while changing.rounds < rounds:
            table.numpy()[:] = TABLE.roll(changing.rounds) + changing.rounds
            changing.step()
        return changing

    resumed, unbroken = play(9, play(4).state_dict()).result(), play(9).result()
    assert (resumed.lower, resumed.upper) == (unbroken.lower, unbroken.upper)


@pytest.mark.parametrize("shift", [-5.0, 5.0])
@pytest.mark.parametrize("name", ["game", "joint"])
def test_a_file_of_release_0_1_on_edited_data(name, shift, monkeypatch):
    shutil.copy(Path(released.FOLDER, f"{name}.pt"), "saved.pt")
    monkeypatch.setattr(released, "TABLE", released.TABLE + shift)
    result = getattr(released, name)().run(4, checkpoint="saved.pt")
    best = SIMPLEX.project(released.TABLE[0] / 2)
    value = best @ (best - released.TABLE[0]) if name == "joint" else game_value(released.TABLE)
    assert result.lower <= value <= result.upper


def test_an_objective_edited_between_two_runs():
    x, u, level = torch.zeros(1, requires_grad=True), torch.zeros(1), torch.ones(())
    player = DESCENT([x], mirror_map=oco.Box(-1, 1))
    run = oco.JointEstimation(
        lambda: (x - u).abs().sum() + level, None, player, estimate=u, lipschitz=0
    )
    run.run(50)
    level -= 0.5
    result = run.run(1)
    assert result.lower <= 0.5 <= result.upper
