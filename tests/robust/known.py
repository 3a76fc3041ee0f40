"""Robust problems with published or independently computed optima."""

import numpy as np
import torch

import torch_oco as oco


def stocks():
    i = torch.arange(1, 151, dtype=torch.float64)
    return 1.15 + 0.05 * i / 150, 0.05 / 450 * (2 * i * 150 * 151).sqrt()


def stock_problem(gamma):
    p, s = stocks()
    gain = oco.Uncertain(lambda x, u: (p + s * u) @ x, over=oco.Budget(gamma), shape=(150,))
    return oco.RobustProblem(torch.zeros(150), oco.Simplex(), objective=gain)


def drug_production(errors=(0.005, 0.02)):
    def tensor(data):
        return torch.tensor(data, dtype=torch.float64)

    def agent(x, u):
        return 0.5 * x[2] + 0.6 * x[3] - (tensor([0.01, 0.02]) * (1 + tensor(errors) * u)) @ x[:2]

    uses = tensor([[1, 1, 0, 0], [0, 0, 90, 100], [0, 0, 40, 50], [100, 199.9, 700, 800]])
    return oco.RobustProblem(
        torch.zeros(4),
        oco.Box(0, [1000, 1000, 25, 25]),
        objective=lambda x: tensor([-100, -199.9, 5500, 6100]) @ x,
        constraints=[
            oco.Uncertain(agent, over=oco.Box(-1, 1), shape=(2,)),
            lambda x: uses @ x - tensor([1000, 2000, 800, 100000]),
        ],
    )


def quadratic_program(m, n, height, k, ready=True):
    """Postek and Shtern's generator; row 0 is the objective."""
    random = np.random.RandomState(1)
    q, b = 2 * random.rand(m, k + 1, height, n) - 1, 1 - 2 * random.rand(m, n)
    a = q[:, k] / np.linalg.norm(q[:, k], 2, axis=(1, 2), keepdims=True)
    p = q[:, :k] / np.linalg.norm(q[:, :k].reshape(m, -1, n), 2, axis=(1, 2))[:, None, None, None]
    b = b / np.linalg.norm(b, axis=1, keepdims=True)
    terms = [oco.RobustQuadratic(a[i], p[i], b[i], -0.05) for i in (0, slice(1, None))]
    if not ready:
        terms = [oco.Uncertain(term.function, term.over, term.shape) for term in terms]
    return oco.RobustProblem(torch.zeros(n), oco.Ball(), terms[0], terms[1:])


def linear_program(m, n, k, over):
    random = np.random.default_rng(0)
    a = torch.tensor(random.normal(size=(m + 1, n)) / np.sqrt(n))
    p = torch.tensor(0.3 * random.normal(size=((m + 1) * k, n)) / np.sqrt(n * k))
    b = torch.tensor(random.uniform(0.5, 1, m + 1))

    def rows(x, u):
        return a[1:] @ x + (u * (p[k:] @ x).view(m, k)).sum(1) - b[1:]

    cost = oco.Uncertain(lambda x, u: a[0] @ x + u @ (p[:k] @ x), over, (k,))
    return oco.RobustProblem(
        torch.zeros(n), oco.Box(-1, 1), cost, [oco.Uncertain(rows, over, (m, k))]
    )


def frontier(folder, number, line):
    """The least-variance problem for one line of OR-Library's frontier, and its variance."""
    numbers = np.array((folder / f"port{number}.txt").read_text().split(), dtype=float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, correlation = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j, matrix = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    matrix[i, j] = matrix[j, i] = correlation
    covariance, mean = torch.tensor(matrix * np.outer(deviation, deviation)), torch.tensor(mean)
    target, variance = np.loadtxt(folder / f"portef{number}.txt")[line]
    problem = oco.RobustProblem(
        torch.zeros(n),
        oco.Simplex(),
        lambda x: x @ covariance @ x,
        equalities=[lambda x: mean @ x - target],
    )
    return problem, variance


def black_box(function):
    """The same function, with a branch on its argument that no reader can see through."""

    def branching(x, *rest):
        first = next(iter(x.values())) if isinstance(x, dict) else x
        return function(x, *rest) if first.sum() != 0.123456789 else function(x, *rest) + 0

    return branching
