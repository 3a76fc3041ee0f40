"""Players, projections and logging."""

import tempfile
import warnings
from argparse import Namespace
from functools import partial

import torch
from measure import alternately, heading, row, seconds, times

import torch_oco as oco


def weights(*shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    point = torch.full(shape, 1 / shape[-1], dtype=dtype, requires_grad=True)
    point.grad = torch.randn_like(point)
    return point


def hedge(*shape: int, dtype: torch.dtype = torch.float32) -> oco.Player:
    player = oco.WeightedMirrorDescent([weights(*shape, dtype=dtype)], mirror_map=oco.Simplex())
    player.step()
    return player


def steps(options: Namespace) -> None:
    """step() alone, with the gradient in place. Regret is tracked, but beside SGD.

    Adam allocates two temporaries a step. On a million entries its time depends on whether the C
    library hands their pages back to the system each time, which MALLOC_TRIM_THRESHOLD_ and
    MALLOC_MMAP_THRESHOLD_ decide.
    """
    heading("Parameters", "Peer", "torch_oco", "Peer's time", "Ours / peer")

    def compare(name: str, ours: oco.Player, peer: torch.optim.Optimizer, calls: int) -> None:
        # A model that starts from zeros pays more in its first rounds.
        for _ in range(32):
            ours.step()
        taken = alternately([ours.step, peer.step], 3 * options.repeats, calls)
        row(name, type(peer).__name__, *map(seconds, taken), times(taken[0] / taken[1]))

    models = {
        "100 entries": ([(100,)], 100),
        "60 tensors of 32 x 32": ([(32, 32)] * 60, 10),
        "60 tensors of 64 x 64": ([(64, 64)] * 60, 10),
        "A million entries": ([(10**6,)], 5),
    }
    for name, (shapes, calls) in models.items():
        for geometry in (None, oco.Box(-1, 1), oco.Ball(), oco.Simplex(), oco.EuclideanSimplex()):
            ours, theirs = ([weights(*shape) for shape in shapes] for _ in range(2))
            player = oco.WeightedMirrorDescent(ours, mirror_map=geometry)
            where = type(geometry).__name__ if geometry else "free"
            compare(f"{name}, {where}", player, torch.optim.Adam(theirs), calls)
    for side in (8, 64, 512):
        ours, theirs = ([weights(side, side) for _ in range(60)] for _ in range(2))
        player = oco.WeightedMirrorDescent(ours, lr=0.01, track=False)
        compare(f"60 free tensors of {side} x {side}", player, torch.optim.SGD(theirs, lr=0.01), 10)


def by_sorting(point: torch.Tensor) -> torch.Tensor:
    sums = point.sort(descending=True).values.cumsum(0) - 1
    return (point - (sums / torch.arange(1, len(point) + 1)).max()).clamp(min=0)


def projection(options: Namespace) -> None:
    """A million float32 entries onto the simplex. The error is against sorting in float64."""
    heading("Entries", "torch_oco", "Sorting", "Error", "Sorting / ours")
    noise, project = torch.randn(10**6), oco.EuclideanSimplex().project
    for name, point in {"normal": noise, "near the simplex": (1 + noise) * 1e-6}.items():
        taken = alternately([partial(f, point) for f in (project, by_sorting)], options.repeats)
        error = float((project(point) - by_sorting(point.double())).abs().sum())
        row(name, *map(seconds, taken), f"{error:.0e}", times(taken[1] / taken[0]))


def learners(options: Namespace) -> None:
    """One round of 10,000 learners on simplices of 10."""
    together, alone = hedge(10_000, 10), [hedge(10) for _ in range(10_000)]
    works = [lambda: [together.step() for _ in range(20)], lambda: [p.step() for p in alone]]
    ours, loop = alternately(works, options.repeats)
    heading("One tensor", "A loop over players", "Loop / tensor")
    row(seconds(ours / 20), seconds(loop), times(20 * loop / ours))


def portfolio(options: Namespace) -> None:
    """Exponentiated gradient on NYSE. Ours also certifies the best constant mix."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from universal.algos import EG

    relatives = oco.read_series(options.data / "portfolio/nyse_o_relatives.csv.gz").values
    prices = pd.DataFrame([[1.0] * relatives.shape[1], *relatives.cumprod(0)])
    works = [lambda: oco.online_portfolio(prices).wealth, lambda: EG(0.05).run(prices).total_wealth]
    taken = alternately(works, options.repeats)
    heading("torch_oco (wealth)", "universal-portfolios (wealth)", "Peer / ours")
    cells = [f"{seconds(t)} ({work():.6f})" for t, work in zip(taken, works, strict=True)]
    row(*cells, times(taken[1] / taken[0]))


def logging(options: Namespace) -> None:
    """10,000 rounds of a 100 x 100 SaddlePointGame, taking turns with and without a log."""
    table = torch.rand(100, 100)

    def game(log_dir: str | None) -> oco.SaddlePointGame:
        x, y = (torch.zeros(100, requires_grad=True) for _ in range(2))
        sides = [oco.WeightedMirrorDescent([z], mirror_map=oco.Simplex()) for z in (x, y)]
        return oco.SaddlePointGame(lambda: x @ table @ y, *sides, log_dir)

    with tempfile.TemporaryDirectory() as folder:
        works = [lambda where=where: game(where).run(10_000) for where in (None, folder)]
        quiet, logged = alternately(works, options.repeats)
    heading("No log", "Default log", "Cost")
    row(seconds(quiet), seconds(logged), f"{logged / quiet - 1:+.1%}")
