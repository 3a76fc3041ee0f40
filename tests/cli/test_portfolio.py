import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from tests.support import solve
from torch_oco.cli import main

RELATIVES = 1.001 + 0.02 * np.random.default_rng(0).normal(size=(60, 4))
PRICES = pd.DataFrame(50 * RELATIVES.cumprod(0), columns=list("abcd"))


def report(capsys, *arguments):
    assert main(["portfolio", *map(str, arguments), "--json", "--no-log"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "value"),
    [("nyse_o_relatives.csv.gz", 5.0832907e-4), ("djia_relatives.csv", -8.1670739e-4)],
)
def test_robust_on_real_markets(data, capsys, name, value):
    found = report(capsys, "robust", data / "portfolio" / name, "--relatives")
    assert found["status"] == "optimal"
    assert found["lower"] - 1e-11 <= value <= found["upper"] + 1e-11
    returns = pd.read_csv(data / "portfolio" / name).to_numpy() - 1
    earned = returns @ list(found["weights"].values())
    variance = earned.var(ddof=1)
    assert earned.mean() - 2 * np.sqrt(variance / len(earned)) - variance >= found["lower"]
    assert found["nominal_worst_value"] < found["value"] < found["nominal_value"]


def test_robust_options_against_cvxpy(capsys):
    PRICES.to_csv("prices.csv", index=False)
    flags = ["--confidence", 0.5, "--risk-aversion", 3, "--max-weight", 0.3]
    found = report(capsys, "robust", "prices.csv", *flags)
    returns, x = RELATIVES[1:] - 1, cp.Variable(4)
    root = np.linalg.cholesky(np.cov(returns.T)).T
    doubt = np.sqrt(chi2.ppf(0.5, 4) / len(returns)) * cp.norm(root @ x)
    utility = returns.mean(0) @ x - doubt - 3 * cp.sum_squares(root @ x)
    assert found["value"] == pytest.approx(
        solve(cp.Maximize(utility), [x >= 0, x <= 0.3, sum(x) == 1])
    )
    weights, worst = (np.array(list(found[key].values())) for key in ("weights", "worst_returns"))
    assert worst @ weights - 3 * np.sum((root @ weights) ** 2) == pytest.approx(found["value"])
    assert main(["portfolio", "robust", "prices.csv"]) == 0
    assert "worst-case return" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "flags", "cause"),
    [
        (pd.DataFrame(RELATIVES), [], "pass --relatives"),
        (pd.DataFrame(RELATIVES - 1), [], "looks like returns"),
        (PRICES, ["--relatives"], "drop --relatives"),
        (PRICES.mask(PRICES.iat[3, 1] == PRICES, 0), [], "row 5, column 2 ('b'): 0 is not a price"),
        (PRICES[:2], [], "a covariance needs 2"),
        (PRICES, ["--max-weight", "0.2"], "at least 1/4"),
        (PRICES, ["--confidence", "95"], "between 0 and 1"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_files(capsys, table, flags, cause):
    table.to_csv("prices.csv", index=False)
    assert main(["portfolio", "robust", "prices.csv", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("runs").exists()


def test_joint_on_real_prices_with_missing_history(data, capsys):
    prices = data / "portfolio/stock_prices.csv.gz"
    found = report(capsys, "joint", prices, "--floor", 0.05, "--turnover-cost", 0.01)
    assert found["status"] == "optimal"
    assert found["value"] == pytest.approx(0.03492620, abs=1e-6)
    assert found["lower"] - 5e-9 <= 0.03492620 <= found["upper"] + 5e-9
    assert found["gap"] < 1e-6


@pytest.mark.parametrize("holdings", ["asset,shares\nA,3\nc,1\n", "\uff41,c\n0.75,0.25\n"])
@pytest.mark.parametrize("floor", [0, 0.1])
def test_joint_against_cvxpy(capsys, holdings, floor):
    prices = PRICES.copy()
    prices.iloc[:40, 0] = prices.iloc[50:, 1] = np.nan
    prices.to_csv("prices.csv", index=False)
    Path("held.csv").write_text(holdings, encoding="utf-8")
    flags = ["--floor", floor, "--turnover-cost", 0.02, "--holdings", "held.csv"]
    found = report(capsys, "joint", "prices.csv", *flags)

    returns = prices / prices.shift() - 1
    days = returns.notna().T.astype(float) @ returns.notna().astype(float)
    u, x = cp.Variable((4, 4), symmetric=True), cp.Variable(4)
    misfit = cp.multiply(np.sqrt(days.to_numpy()), u - 252 * returns.cov().to_numpy())
    solve(cp.Minimize(cp.sum_squares(misfit)), [u >> floor * np.eye(4)])
    risk = cp.quad_form(x, cp.psd_wrap(u.value)) + 0.02 * cp.norm1(x - np.array([0.75, 0, 0.25, 0]))
    assert (
        found["lower"] - 1e-7
        <= solve(cp.Minimize(risk), [x >= 0, sum(x) == 1])
        <= found["upper"] + 1e-7
    )
