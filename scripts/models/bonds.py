"""The least turnover that keeps a bond portfolio worth 90 however the yield curve moves.

    python scripts/models/bonds.py FOLDER

FOLDER holds the tables C, p, target_weights and y_nominal, each as .csv.gz, from the bond example
of Schiele, Luxenberg and Boyd's DSP.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torch_oco as oco


def tables(folder):
    names = ("C", "p", "target_weights", "y_nominal")
    return [np.loadtxt(Path(folder, f"{name}.csv.gz")) for name in names]


def solve(folder, **options):
    cash_flows, prices, target, yields = map(torch.tensor, tables(folder))
    periods = torch.arange(1, len(yields) + 1)

    def shortfall(weights, shift):
        holdings = 100 * weights / prices
        return 90 - (holdings @ cash_flows) @ torch.exp(-periods * (yields + shift))

    limits = [lambda shift: shift.abs().sum() - 0.9, lambda shift: shift.diff().norm() - 0.001]
    return oco.RobustProblem(
        x0=target,
        x_map=oco.Simplex(),
        objective=lambda weights: 50 * (weights - target).abs().sum(),
        constraints=[oco.Uncertain(shortfall, oco.Box(-0.02, 0.02), yields.shape, where=limits)],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
    print(result)
    print("weights:", result.x)
