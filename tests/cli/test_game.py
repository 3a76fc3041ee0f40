import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import curve, events
from torch_oco.cli import main


def test_a_real_game_gives_its_value_strategies_and_curves(data, capsys):
    assert main(["game", str(data / "games/rps_bots.csv"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "optimal"
    assert report["value"] == pytest.approx(0.3342515788, abs=1e-9)
    assert report["lower"] <= report["value"] <= report["upper"]
    assert len(report["row"]) == 43
    assert sum(report["column"].values()) == pytest.approx(1)
    assert max(report["row"], key=report["row"].get) == "randbot"
    assert len(curve(events(report["log_dir"]), "row/regret")) > 20


def test_the_printed_interval_is_rounded_outward_and_labels_stay_text(capsys):
    Path("game.csv").write_text(",l,r\n\x1b[2Jup,2,0\ndown,0,1\n")
    assert main(["game", "game.csv", "--no-log"]) == 0
    printed = capsys.readouterr().out
    assert "[0.6666666666, 0.6666666667]" in printed
    assert "\\x1b[2Jup  0.333333" in printed
    assert not Path("runs").exists()


def test_a_limit_exits_with_3(data, capsys):
    assert main(["game", str(data / "games/rps_bots.csv"), "--time-limit", "0", "--json"]) == 3
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "limit"
    assert report["lower"] <= 0.3342515788 <= report["upper"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("not-zero-sum/pd.nfg", "general-sum"),
        ("not-zero-sum/yamamoto.nfg", "general-sum"),
        ("not-zero-sum/2x2x2.nfg", "three players"),
        ("absent.csv", "No such file"),
        ("nfg", "Is a directory"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_files(data, capsys, name, cause):
    assert main(["game", str(data / "games" / name)]) == 2
    output = capsys.readouterr()
    assert (output.out, list(Path().iterdir())) == ("", [])
    assert cause in output.err


def test_the_demo_runs_as_a_module():
    done = subprocess.run(
        [sys.executable, "-m", "torch_oco", "demo"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "[-0.05555556, -0.05555555]" in done.stdout
    (folder,) = Path("runs").iterdir()
    assert f"tensorboard --logdir {folder}" in done.stdout
    descent, prox = (events(folder / f"kuhn-mirror-{name}") for name in ("descent", "prox"))
    assert curve(prox, "game/gap")[1000] < curve(descent, "game/gap")[1000]
