"""Robust feasibility with a solver that knows only the nominal problem: HiGHS, through SciPy."""

import numpy as np
from scipy.optimize import linprog

import torch_oco as oco

random = np.random.default_rng(0)
M, N, K = 12, 6, 3
a, p = random.normal(size=(M, N)), 0.1 * random.normal(size=(M, K, N))
b = a @ np.full(N, 0.5) + 0.15


def nominal(scenarios):
    """Some x with (a_i + u_i·p_i)·x <= b_i for these u, or None if there is none."""
    (u,) = scenarios
    rows = a + np.einsum("ik,ikn->in", u.numpy(), p)
    return linprog(np.zeros(N), A_ub=rows, b_ub=b, bounds=(-1, 1)).x


problem = oco.RobustProblem(np.zeros(N), oco.Box(-1, 1), constraints=[oco.RobustLinear(a, p, b)])
result = problem.check_feasibility(0.01, oco.Pairing.nominal(nominal), log_dir="runs/nominal")
print(result)
print("See the curves: tensorboard --logdir runs/nominal")
