"""With a Slater point, x is feasible. With no feasible point, that is proved."""

import numpy as np
import pytest
import torch

import torch_oco as oco
from torch_oco.proofs.lifted import _correction


@pytest.mark.parametrize("seed", [2, 6, 11, 18])
def test_quadratic_rows_with_slack_give_a_feasible_point(seed):
    """The solver leaves each of these just outside, by more than its usual margin."""
    random = np.random.default_rng(seed)
    inside, target = 10 * torch.tensor(random.normal(size=(2, 5)))
    a = torch.tensor(random.normal(size=(6, 4, 5)))
    b, gram = a @ inside, a.mT @ a

    def rows(x):
        return gram @ x @ x - 2 * (b[:, None] @ a)[:, 0] @ x + b.square().sum(1) - 1

    problem = oco.RobustProblem(torch.zeros(5), None, lambda x: (x - target).norm(), [rows])
    result = problem.minimize()
    assert (result.status, result.proved, result.violation) == ("optimal", ("lower", "upper"), 0)
    assert (rows(result.x) <= 0).all()


def network(seed, surplus, over):
    """Flows that gain or lose on their way round rings, with `surplus` more supply than demand."""
    random, nodes, arcs = np.random.default_rng(seed), 8, 24
    tails = np.r_[:nodes, random.integers(nodes, size=arcs - nodes)]
    heads = (tails + np.r_[np.ones(nodes, int), random.integers(1, nodes, arcs - nodes)]) % nodes
    worth = random.choice([1.0, 3.0, 7.0, 0.375], nodes)
    matrix = np.zeros((nodes, arcs))
    matrix[tails, range(arcs)], matrix[heads, range(arcs)] = worth[heads], -worth[tails]
    supply = matrix @ random.integers(5, size=arcs) + surplus * np.eye(nodes)[0]
    matrix, supply = torch.tensor(matrix), torch.tensor(supply)
    return oco.RobustProblem(np.zeros(arcs), over, torch.sum, [], [lambda x: matrix @ x - supply])


@pytest.mark.parametrize("seed", range(4))
def test_a_network_that_does_not_balance(seed):
    over = [oco.Orthant(), None][seed % 2]
    assert network(seed, 1, over).minimize().status == "infeasible"
    assert network(seed, -1, over).check_feasibility(1e-6).status == "infeasible"
    assert network(seed, 0, over).check_feasibility(1e-6).status == "feasible"


@pytest.mark.parametrize("tilt", [2.0**-52, -(2.0**-52), 1e-12])
def test_rows_that_are_only_nearly_dependent_are_not_called_infeasible(tilt):
    matrix = torch.tensor([[1, -1, 0], [0, 1, -1], [-1, 0, 1 + tilt]], dtype=torch.float64)
    problem = oco.RobustProblem(torch.zeros(3), equalities=[lambda x: matrix @ x - 1])
    assert problem.check_feasibility(1e-6, max_rounds=20).status != "infeasible"


def test_exact_elimination_gives_up_when_it_grows_costly(monkeypatch):
    monkeypatch.setattr(_correction, "_MOST_WORK", 10)
    assert network(0, 1, oco.Orthant()).minimize().status == "uncertified"


@pytest.mark.parametrize(("name", "over"), [("bgetam", None), ("box1", oco.Ball(1))])
def test_netlib_s_infeasible_programs(data, name, over):
    found = oco.robust_lp(oco.read_mps(data / "infeasible" / f"{name}.mps.gz"), over=over)
    assert found.nominal.status == found.result.status == "infeasible"
