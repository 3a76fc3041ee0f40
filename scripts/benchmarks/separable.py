"""Large sums of kinks, against the short program that an expert would write for each."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from measure import heading, row, seconds, timed, times

import torch_oco as oco


def damaged_image(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's bounds. Three in ten are known, and the rest lie in [0, 1]."""
    i, j = np.mgrid[:n, :n] / n
    image = 0.5 * ((i - 0.5) ** 2 + (j - 0.4) ** 2 < 0.1) + 0.3 * j + 0.2 * (i > 0.7)
    known = np.random.default_rng(0).random((n, n)) < 0.3
    return np.where(known, image, 0.0), np.where(known, image, 1.0)


def total_variation(x: torch.Tensor) -> torch.Tensor:
    down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
    return torch.stack([down, across]).norm(dim=0).sum()


def inpaint(low: np.ndarray, high: np.ndarray, tol: float, **options) -> oco.RobustResult:
    problem = oco.RobustProblem((low + high) / 2, oco.Box(low, high), total_variation)
    return problem.minimize(tol, **options)


def chambolle_pock(low: np.ndarray, high: np.ndarray, tol: float) -> tuple[float, float, int]:
    """With the tuned steps 0.01 and 12. Returns the dual and primal values, and the rounds."""

    def differences(x: np.ndarray) -> np.ndarray:
        return np.stack([x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]])

    x = ahead = (low + high) / 2
    dual = np.zeros_like(differences(x))
    for rounds in range(1, 10**6):
        dual += 12 * differences(ahead)
        dual /= np.maximum(np.sqrt(dual[0] ** 2 + dual[1] ** 2), 1)
        slope = np.zeros_like(x)
        slope[1:, :-1] += dual[0]
        slope[:-1, 1:] += dual[1]
        slope[:-1, :-1] -= dual[0] + dual[1]
        moved = (x - 0.01 * slope).clip(low, high)
        x, ahead = moved, 2 * moved - x
        if rounds % 25 == 0:
            upper = np.sqrt((differences(x) ** 2).sum(0)).sum()
            lower = (slope * np.where(slope > 0, low, high)).sum()
            if upper - lower <= tol * upper:
                break
    return lower, upper, rounds


def inpainting(options: Namespace) -> None:
    """The image of least total variation through the known pixels, to 1e-3."""
    heading("Image", "torch_oco", "Interval", "Proved", "Chambolle-Pock", "Ours / specialist")
    for n in (96, 256, 512):
        bounds = damaged_image(n)
        ours, result = timed(partial(inpaint, *bounds, 1e-3), options.repeats)
        theirs, (lower, upper, _) = timed(partial(chambolle_pock, *bounds, 1e-3), options.repeats)
        assert max(lower, result.lower) <= min(upper, result.upper)
        interval, proved = f"[{result.lower:.2f}, {result.upper:.2f}]", ", ".join(result.proved)
        row(f"{n} x {n}", seconds(ours), interval, proved, seconds(theirs), times(ours / theirs))
