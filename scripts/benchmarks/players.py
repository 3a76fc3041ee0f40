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
    """step() alone, with the gradient in place. Regret is tracked, but for the free tensors."""
    heading("Parameters", "Peer", "torch_oco", "Peer's time", "Ours / peer")

    def compare(name: str, ours: oco.Player, peer: torch.optim.Optimizer, calls: int) -> None:
        taken = alternately([ours.step, peer.step], 5 * options.repeats, calls)
        row(name, type(peer).__name__, *map(seconds, taken), times(taken[0] / taken[1]))

    for size, dtype in ((100, torch.float32), (10**6, torch.float32), (10**6, torch.float64)):
        adam = torch.optim.Adam([weights(size, dtype=dtype)])
        name = f"Simplex of {size:,}, {str(dtype)[6:]}"
        compare(name, hedge(size, dtype=dtype), adam, 100 if size == 100 else 5)
    for geometry in (oco.EuclideanSimplex(), oco.Ball()):
        player = oco.WeightedMirrorDescent([weights(100)], mirror_map=geometry)
        compare(f"{type(geometry).__name__} of 100", player, torch.optim.Adam([weights(100)]), 50)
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
