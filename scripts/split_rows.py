"""A game and a robust program whose rows are split over processes.

torchrun --nproc-per-node 2 scripts/split_rows.py
"""

import argparse

import torch
import torch.distributed as dist

import torch_oco as oco

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=500, help="on each rank")
rows, n, k = parser.parse_args().rows, 200, 5

dist.init_process_group("gloo")
# Each rank makes or loads its own rows, and never sees the others.
torch.manual_seed(dist.get_rank())
game = oco.solve_matrix_game(oco.SplitRows(torch.rand(rows, n)))

limits = oco.RobustLinear(torch.randn(rows, n), 0.1 * torch.randn(rows, k, n), b=1.0)
problem = oco.RobustProblem(torch.zeros(n), oco.Box(-1, 1), torch.sum, [oco.SplitRows(limits)])
decision = problem.maximize(1e-4)

if dist.get_rank() == 0:
    print(game, decision, sep="\n")
dist.destroy_process_group()
