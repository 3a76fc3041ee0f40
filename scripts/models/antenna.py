"""Weights for 40 antenna rings that are built with errors (Ben-Tal, El Ghaoui and Nemirovski)."""

import numpy as np
import torch
from scipy.special import j0

import torch_oco as oco

angles = np.linspace(0, 90, 240)
phases = 2 * np.pi * np.outer(np.cos(np.radians(angles)), np.arange(1, 41)) / 10
diagrams = torch.tensor(np.pi * j0(phases))
aside, ahead = diagrams[angles <= 70], diagrams[angles >= 77]


def sidelobes(x, u):
    signal = aside @ (x * (1 + 0.01 * u))
    return torch.cat([signal, -signal])


def beam(x, u):
    signal = ahead @ (x * (1 + 0.01 * u))
    return torch.cat([0.9 - signal, signal - 1])


def solve(**options):
    levels = oco.Uncertain(sidelobes, over=oco.Ball(), shape=(40,), shared=True)
    return oco.RobustProblem(
        x0=torch.zeros(40),
        objective=lambda x: levels.worst(x).max(),
        constraints=[oco.Uncertain(beam, over=oco.Ball(), shape=(40,), shared=True)],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("weights:", result.x)
