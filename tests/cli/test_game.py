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
        ("imperfect-recall/myerson.efg", "imperfect recall"),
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


def test_a_tree_gives_its_strategies_by_name(data, capsys):
    poker = str(data / "games/efg/poker.efg")
    assert main(["game", poker, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["lower"] <= 1 / 3 <= report["upper"]
    assert report["exploitability"] < 1e-8
    assert [player["name"] for player in report["players"]] == ["Alice", "Bob"]
    assert report["players"][1]["strategy"]["1"] == pytest.approx({"Meet": 2 / 3, "Pass": 1 / 3})
    assert main(["game", poker, "--no-log"]) == 0
    assert "1   0.666667  Meet 0.666667, Pass 0.333333" in capsys.readouterr().out


def test_a_large_tree_is_printed_in_part_and_its_names_stay_text(capsys):
    deal = 'c "" 1 "" { ' + '"" 1/50 ' * 50 + "} 0\n"
    sets = "".join(f'p "" 1 {n} "\x1b{n}" {{ "\x1bgo" }} 0 t "" 0\n' for n in range(50))
    Path("game.efg").write_text('EFG 2 R "" { "\x1ba" "b" }\n' + deal + sets)
    assert main(["game", "game.efg", "--no-log"]) == 0
    printed = capsys.readouterr().out
    assert "(10 more)" in printed
    assert "\x1b" not in printed
