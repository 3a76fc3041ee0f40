"""The models of scripts/models/ and the Netlib programs. Times include stating the model."""

import os
import runpy
import warnings
from argparse import Namespace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from measure import apart, heading, mebibytes, peak_growth, row, seconds, timed, times

import torch_oco as oco

SCRIPTS = Path(__file__).resolve().parents[1] / "models"
# Each script with its arguments, its peer and its optimum.
PRACTICE = [
    ("drug_production", (), "RSOME", 8294.567),
    ("inventory", (), "RSOME", 44272.827),
    ("lot_sizing", (10,), "RSOME", 1584.69635),
    ("lot_sizing", (20,), "RSOME", 2287.86446),
    ("facility_location", (10, 50), "RSOME", 618.528068),
    ("facility_location", (30, 150), "RSOME", 1349.80804),
    ("antenna", (), "CVXPY", 0.0644066),
    ("bonds", None, "CVXPY", 15.3169794),
    ("bellman_update", (), "CVXPY", 0.542237145),
    ("robust_svm", (), "CVXPY", 0.05531364),
    ("kl_logistic", (), "CVXPY", 0.1607322),
    ("wasserstein_portfolio", (), "RSOME", -1.13620736),
    ("wasserstein_newsvendor", (), "RSOME", -71.751594),
]
# The nominal optimum, then the robust one for errors of 0.1% in each of SETS.
SETS = (oco.Box(-1, 1), oco.Budget(2), oco.Ball(1))
NETLIB = {
    "afiro": (-464.753143, -464.696182, -464.696182, -464.696182),
    "adlittle": (225494.963, 225819.321, 225747.556, 225689.322),
    "kb2": (-1749.90013, -1749.63481, -1749.73290, -1749.75410),
    "blend": (-30.8121498, -30.8084448, -30.8084448, -30.8085161),
    "israel": (-896644.822, -896195.804, -896374.946, -896423.042),
    "brandy": (1518.50990, 1518.54857, 1518.54182, 1518.53532),
    "e226": (-11.6389291, -11.5877968, -11.5978757, -11.6035664),
    "finnis": (172791.066, 173366.280, 173134.422, 173085.385),
    "25fv47": (5501.84589, 5503.77852, 5503.45482, 5503.24561),
    "pilot4": (-2581.13926, -2571.83940, -2574.47798, -2575.83),
    "boeing2": (-315.018728,) * 4,
    "forplan": (-664.218961,) * 4,
}
TITLES = ("Model", "Time", "Error", "Proved", "Found by", "Peer", "Its time", "Its time / ours")


def script(name: str) -> SimpleNamespace:
    return SimpleNamespace(**runpy.run_path(str(SCRIPTS / f"{name}.py")))


def by_peer(name: str, arguments: tuple, repeats: int) -> tuple[float, float]:
    """The peer's time and value. Run it `apart`: it closes off the output, where ECOS prints."""
    import model_peers

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore")
    data = script(name)
    return timed(lambda: getattr(model_peers, name)(data, *arguments), repeats)


def by_peers(calls: list[tuple[str, tuple]], repeats: int) -> list[tuple[float, float]]:
    return [by_peer(name, arguments, repeats) for name, arguments in calls]


def report(title: str, ours: tuple[float, Any], peer: str, theirs: Any, optimum: float) -> None:
    taken, result = ours
    cells = (
        ["over the cap", ""] if theirs is None else [seconds(theirs[0]), times(theirs[0] / taken)]
    )
    error = f"{abs(result.value / optimum - 1):.0e}" if result.solved else result.status
    row(title, seconds(taken), error, ", ".join(result.proved), result.method, peer, *cells)


def practice(options: Namespace) -> None:
    """The field's models at the default tol. Errors are relative to the known optimum's digits."""
    heading(*TITLES)
    calls = [
        (n, (options.data / "bonds",) if sizes is None else sizes) for n, sizes, *_ in PRACTICE
    ]
    peers = apart(by_peers, calls, options.repeats)
    for (name, sizes, peer, optimum), (_, arguments), theirs in zip(
        PRACTICE, calls, peers, strict=True
    ):
        solve = script(name).solve
        ours = timed(lambda solve=solve, given=arguments: solve(*given), options.repeats)
        if abs(theirs[1] / optimum - 1) > 1e-6:
            peer += f" (off by {abs(theirs[1] / optimum - 1):.0e})"
        report(" ".join([name, *map(str, sizes or ())]), ours, peer, theirs, optimum)


def netlib(options: Namespace) -> None:
    """Each time covers reading the file, the nominal solve and the robust one."""
    heading("Program", "Box", "Budget", "Ball", "Largest error", "Lower ends proved", "Found by")
    for name, optima in NETLIB.items():
        path = options.data / "netlib" / f"{name}.mps.gz"
        runs = [
            timed(lambda p=path, s=over: oco.robust_lp(oco.read_mps(p), over=s), options.repeats)
            for over in SETS
        ]
        results = [runs[0][1].nominal, *(found.result for _, found in runs)]
        errors = [
            abs(result.value / best - 1) for result, best in zip(results, optima, strict=True)
        ]
        row(
            name,
            *(seconds(taken) for taken, _ in runs),
            f"{max(errors):.0e}" if all(result.solved for result in results) else "unsolved",
            f"{sum('lower' in result.proved for result in results)} of 4",
            ", ".join(sorted({result.method for result in results})),
        )


def beside_peer(name: str, arguments: tuple, peers: dict[str, tuple], options: Namespace) -> None:
    solve = script(name).solve
    ours = timed(lambda: solve(*arguments), options.repeats)
    for peer, settings in peers.items():
        theirs = apart(by_peer, name, arguments + settings, 1, cap=options.cap)
        report(name, ours, peer, theirs, ours[1].lower if theirs is None else theirs[1])


def kinks(options: Namespace) -> None:
    """2,500 dense samples of 500 features, as plain functions. Errors are to the peer's value."""
    heading(*TITLES)
    for name in ("least_absolute_deviations", "l1_svm", "l1_logistic"):
        beside_peer(name, script(name).samples(), {"CVXPY, Clarabel": ()}, options)


def cvar(options: Namespace) -> None:
    """1,000 assets and 2,000 dense scenarios. Errors are to the peer's value."""
    heading(*TITLES)
    peers = {"HiGHS, simplex": ("highs-ds",), "HiGHS, interior point": ("highs-ipm",)}
    beside_peer("mean_cvar", (script("mean_cvar").scenarios(),), peers, options)


def lot_sizing_memory(n: int) -> tuple[str, ...]:
    solve = script("lot_sizing").solve
    growth, peak, (taken, result) = peak_growth(lambda: timed(lambda: solve(n), 1))
    outcome = f"{result.value:.9g}" if result.solved else result.status
    return mebibytes(peak), mebibytes(growth), seconds(taken), outcome, result.method


def memory(options: Namespace) -> None:
    """Lot sizing with 30 stores, and so 27,930 variables, in a fresh process."""
    heading("Peak", "Of which the solve", "Time", "Value", "Found by")
    row(*apart(lot_sizing_memory, 30))
