"""`AnytimeDescent` with no arguments, beside tuned AdamW, Prodigy and Schedule-Free AdamW.

AdamW follows a one-cycle cosine schedule with 5% of warm-up. Its top rate is the best of five on
seed 0, and that rate is then run on the other seeds. Prodigy has a cosine schedule, as its authors
advise, and Schedule-Free its default rate with the same warm-up.
"""

import functools
import runpy
import statistics
from argparse import Namespace
from collections.abc import Callable, Sequence

import torch
import training_further as tasks
from measure import alternately, heading, row, seconds, times
from torch.optim import lr_scheduler

import torch_oco as oco

RATES, SEEDS = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), (0, 1, 2)
Task = Callable[[tasks.Make, int], float]


def adamw(rate: float) -> tasks.Make:
    def make(parameters: list[torch.Tensor], steps: int) -> object:
        optimizer = torch.optim.AdamW(parameters, rate)
        return optimizer, lr_scheduler.OneCycleLR(optimizer, rate, steps + 1, pct_start=0.05)

    return make


def ours(parameters: list[torch.Tensor], steps: int) -> object:
    return oco.AnytimeDescent(parameters)


def prodigy(parameters: list[torch.Tensor], steps: int) -> object:
    from prodigyopt import Prodigy

    return (optimizer := Prodigy(parameters)), lr_scheduler.CosineAnnealingLR(optimizer, steps)


def schedule_free(parameters: list[torch.Tensor], steps: int) -> object:
    from schedulefree import AdamWScheduleFree

    return AdamWScheduleFree(parameters, warmup_steps=steps // 20)


def compare(
    named: dict[str, Task], rates: Sequence[float] = RATES, seeds: Sequence[int] = SEEDS
) -> None:
    heading(
        "Task", "AnytimeDescent", "AdamW", "Its rate", "Prodigy", "Schedule-Free", "Ours / AdamW"
    )
    ratios = []
    for name, task in named.items():
        first = {rate: task(adamw(rate), seeds[0]) for rate in rates}
        rate = min(first, key=first.get)
        tuned = statistics.mean([first[rate], *(task(adamw(rate), seed) for seed in seeds[1:])])
        own, *peers = (
            statistics.mean(task(make, seed) for seed in seeds)
            for make in (ours, prodigy, schedule_free)
        )
        ratios.append(own / tuned)
        shown = [f"{loss:.4g}" for loss in (own, tuned, rate, *peers)]
        row(name, *shown, f"{ratios[-1]:.3f}")
    row("Geometric mean", *[""] * 5, f"{statistics.geometric_mean(ratios):.3f}")


def six(options: Namespace) -> None:
    """The six tasks on which the constants were chosen: held-out loss, mean of three seeds."""
    compare(runpy.run_path(str(options.data.parent / "training_tasks.py"))["TASKS"])


def held_out(options: Namespace) -> None:
    """Four tasks that had no part in choosing the constants: held-out loss, mean of three seeds."""
    compare(tasks.HELD_OUT)


def digits(options: Namespace) -> None:
    """A 64-128-10 network on scikit-learn's digits: test loss, mean of eight seeds."""
    compare({"digits": tasks.digits}, seeds=range(8))


def pretrained(options: Namespace) -> None:
    """MiniLM-L6 on Adult's rows as text, for 100 batches of 16: test loss, one seed."""
    minilm = functools.partial(tasks.minilm, data=options.data)
    compare({"LoRA": functools.partial(minilm, adapters=True)}, (1e-3, 3e-3, 1e-2), [0])
    compare({"Every weight": functools.partial(minilm, adapters=False)}, (3e-5, 1e-4, 3e-4), [0])


def state_floats(optimizer: torch.optim.Optimizer) -> float:
    """The state's size for each weight, in float32 numbers."""
    tensors = [
        x for state in optimizer.state.values() for x in state.values() if torch.is_tensor(x)
    ]
    return sum(x.nbytes for x in tensors) / 4 / sum(p.numel() for p in optimizer.state)


def time_steps(name: str, build: Callable[[], list], peer: type, repeats: int, calls: int) -> None:
    pair = oco.AnytimeDescent(build()), peer(build())
    own, theirs = alternately([optimizer.step for optimizer in pair], 3 * repeats, calls)
    row(name, seconds(own), seconds(theirs), times(own / theirs), f"{state_floats(pair[0]):.2f}")


def dense_step(options: Namespace) -> None:
    """step() alone on 5 million float32 weights, beside AdamW's default implementation."""

    def weights(shapes: list[tuple[int, ...]]) -> list[torch.Tensor]:
        parameters = [torch.randn(shape, requires_grad=True) for shape in shapes]
        for parameter in parameters:
            parameter.grad = torch.randn_like(parameter)
        return parameters

    heading("Weights", "AnytimeDescent", "AdamW", "Ours / AdamW", "Floats a weight")
    layer = torch.nn.TransformerEncoderLayer(256, 4, 1024)
    for name, shapes in {
        "One tensor": [(5000, 1000)],
        "5 layers of 1000 x 1000": [(1000, 1000), (1000,)] * 5,
        "A transformer, 73 tensors": [(1024, 256)] + [p.shape for p in layer.parameters()] * 6,
    }.items():
        time_steps(name, functools.partial(weights, shapes), torch.optim.AdamW, options.repeats, 3)


def sparse_step(options: Namespace) -> None:
    """step() alone on a table of 32 columns, with the gradient of 512 look-ups."""

    def table(rows: int) -> list[torch.Tensor]:
        embedding = torch.nn.Embedding(rows, 32, sparse=True)
        embedding(torch.randint(rows, (512,))).square().sum().backward()
        return list(embedding.parameters())

    heading("Rows", "AnytimeDescent", "SparseAdam", "Ours / SparseAdam", "Floats a weight")
    for rows in 10**4, 10**6:
        build = functools.partial(table, rows)
        time_steps(f"{rows:,}", build, torch.optim.SparseAdam, options.repeats, 20)
