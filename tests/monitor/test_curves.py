from pathlib import Path

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torch_oco as oco
from tests.robust import known
from tests.support import curve, events
from torch_oco.monitor import Dashboard, Snapshot

TABLE = torch.tensor([[1.0, 2.0], [3.0, 1.0]])


def new_game(folder):
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players = [oco.WeightedMirrorDescent([z], mirror_map=oco.Simplex()) for z in (x, y)]
    return oco.SaddlePointGame(lambda: x @ TABLE @ y, *players, log_dir=folder)


def lone_player():
    x = torch.zeros(3)
    x.grad = torch.tensor([1.0, 0.0, 0.5])
    return oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex())


def test_a_game_is_one_run_with_every_curve():
    result = new_game("log").run(200)
    log = events("log")
    assert not [path for path in Path("log").iterdir() if path.is_dir()]
    assert set(log.Tags()["tensors"]) == {"custom_scalars__config__", "game/settings/text_summary"}
    assert curve(log, "game/gap")[200] == pytest.approx(result.gap)
    assert all(value <= 5 / 3 for value in curve(log, "game/lower").values())
    for name in ("min_player", "max_player"):
        regret, guarantee = curve(log, f"{name}/regret"), curve(log, f"{name}/guarantee")
        assert 30 < len(regret) < 100
        assert all(regret[step] <= guarantee[step] for step in regret)
        assert curve(log, f"{name}/step_size").keys() == regret.keys()
        assert log.Histograms(f"{name}/strategy")[-1].step == 200


def test_the_solvers_log_their_players_and_give_the_same_answer():
    table = oco.colonel_blotto().payoffs
    result = oco.solve_matrix_game(table, log_dir="matrix")
    assert result.row.equal(oco.solve_matrix_game(table).row)
    log = events("matrix")
    assert curve(log, "game/upper")[result.rounds] == pytest.approx(result.upper)
    for name in ("row", "column"):
        regret, guarantee = curve(log, f"{name}/regret"), curve(log, f"{name}/guarantee")
        assert all(regret[step] <= guarantee[step] + 1e-6 for step in regret)

    simplex, table = oco.Simplex(), torch.tensor(table)
    oco.solve_saddle(
        lambda x, y: y @ table @ x, table[0], table[:, 0], simplex, simplex, log_dir="s"
    )
    log = events("s")
    below, above = curve(log, "min_player/regret"), curve(log, "max_player/regret")
    guarantee = curve(log, "game/guarantee")
    assert guarantee
    assert all(below[step] + above[step] <= guarantee[step] + 1e-6 for step in guarantee)


def test_a_million_rounds_stay_small():
    dashboard = Dashboard("log", "game", {}, dict)
    snapshot = Snapshot({f"tag/{i}": 1.0 for i in range(11)}, {"strategy": [torch.randn(1000)]})
    for rounds in range(1, 1_000_001):
        if dashboard.due(rounds):
            dashboard.write(rounds, lambda: snapshot)
    dashboard.close()
    assert sum(path.stat().st_size for path in Path("log").iterdir()) < 200_000
    assert max(curve(events("log"), "tag/0")) > 900_000


def test_lone_players_share_the_users_writer():
    with SummaryWriter("log") as writer:
        for name in ("first", "second"):
            player = lone_player()
            with oco.watch(player, writer, name=name):
                for _ in range(50):
                    player.step()
        writer.add_scalar("own", 1.0, 0)
    log = events("log")
    assert len(list(Path("log").iterdir())) == 1
    assert curve(log, "second/regret")[50] == pytest.approx(player.regret())
    layout = log.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    assert b"first/regret" in layout
    assert b"second/regret" in layout


def test_a_resumed_run_continues_its_curves_and_a_new_one_does_not():
    game = new_game("log")
    game.run(5)
    checkpoint = game.state_dict()
    game.run(6)
    resumed = new_game("log")
    resumed.load_state_dict(checkpoint)
    resumed.run(3)
    assert [event.step for event in events("log").Scalars("game/gap")] == list(range(1, 9))
    new_game("log").run(2)
    assert list(curve(events("log/run-2"), "game/gap")) == [1, 2]
    assert len(curve(events("log"), "game/gap")) == 8


def test_an_unwritable_folder_is_reported_before_any_work():
    Path("file").touch()
    with pytest.raises(OSError, match="cannot write the log to file/log"):
        new_game("file/log")


def test_settings_stay_text():
    dashboard = Dashboard("log", "game", {}, lambda: {"name": "<b>x</b> | ![a](b)\n# *c*"})
    dashboard.write(1, Snapshot)
    dashboard.close()
    text = events("log").Tensors("game/settings/text_summary")[0].tensor_proto.string_val[0]
    row = text.decode().splitlines()[2:]
    assert len(row) == 1
    assert row[0].count("|") == 3
    assert not set("<[*") & set(row[0])


@pytest.mark.parametrize("name", ["game", "robust"])
def test_a_finish_is_the_last_point_of_the_curves(name, monkeypatch):
    monkeypatch.setattr("torch_oco.monitor._dashboard._SCALAR_SPACING", 1.0)
    if name == "game":
        result = oco.solve_matrix_game(torch.rand(20, 20), 1e-9, log_dir="log")
    else:
        result = known.drug_production().maximize(log_dir="log")
    last = events("log").Scalars(f"{name}/gap")[-1]
    assert (last.step, last.value) == (result.rounds, pytest.approx(result.gap, rel=1e-3))
