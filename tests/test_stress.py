"""Every solver on one game, under bad scales, offsets, float32, and repeated or zero rows."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import torch_oco as oco

SIMPLEX = oco.Simplex()


def by_matrix(table, rounds):
    return oco.solve_matrix_game(table, max_rounds=rounds)


def by_saddle(table, rounds):
    starts = (0 * table[0], 0 * table[:, 0])
    return oco.solve_saddle(
        lambda x, y: y @ table @ x, *starts, SIMPLEX, SIMPLEX, max_rounds=rounds
    )


def by_uncertain_objective(table, rounds):
    loss = oco.Uncertain(lambda x, y: y @ table @ x, SIMPLEX, table.shape[:1])
    return oco.RobustProblem(0 * table[0], SIMPLEX, loss).minimize(max_rounds=rounds)


def by_kinked_objective(table, rounds):
    return oco.RobustProblem(0 * table[0], SIMPLEX, lambda x: (table @ x).max()).minimize(
        max_rounds=rounds
    )


def by_feasibility(table, rounds):
    problem = oco.RobustProblem(0 * table[0], SIMPLEX, constraints=[lambda x: table @ x])
    return problem.check_feasibility(0, max_rounds=rounds)


def by_two_players(table, rounds):
    x, y = (table.new_zeros(size, requires_grad=True) for size in table.shape[::-1])
    players = [
        oco.OnlineMirrorProx([x], mirror_map=SIMPLEX),
        oco.OptimisticMirrorDescent([y], mirror_map=SIMPLEX),
    ]
    return oco.SaddlePointGame(lambda: y @ table @ x, *players).run(min(rounds, 30))


def by_joint_estimation(table, rounds):
    x, u = table.new_zeros(table.shape[1], requires_grad=True), table.new_zeros(())
    player = oco.WeightedMirrorDescent([x], mirror_map=SIMPLEX)
    joint = oco.JointEstimation(
        lambda: (table @ x).max() + u,
        None,
        player,
        estimate=u,
        lipschitz=1,
        error_bound=lambda t: 0,
    )
    return joint.run(min(rounds, 30))


SOLVERS = [
    by_matrix,
    by_saddle,
    by_uncertain_objective,
    by_kinked_objective,
    by_feasibility,
    by_two_players,
    by_joint_estimation,
]


def exact_value(table):
    """With two columns, the value is the least of the upper envelope over its corners."""
    lines = [(Fraction(a), Fraction(b) - Fraction(a)) for a, b in table.double().tolist()]
    crossings = {(a - c) / (d - b) for a, b in lines for c, d in lines if b != d}
    return min(max(a + b * t for a, b in lines) for t in {0, 1} | crossings if 0 <= t <= 1)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_no_false_interval_no_nan_and_no_endless_run(solve, dtype):
    random = np.random.default_rng(0)
    for scale in (1e-12, 1.0, 1e12):
        for offset in (0.0, 1e4, -1e10, 0.0):
            rows = random.normal(size=(3, 2))
            rows = [
                rows,
                rows[[0, 0, 1, 1]],
                np.r_[rows, [[0, 0]]],
                0 * rows,
                rows - rows[:, ::-1],
            ][random.integers(5)]
            table = torch.tensor(scale * (rows + offset), dtype=dtype)
            value = exact_value(table)
            for rounds in (1, 2000):
                result = solve(table, rounds)
                assert result.lower <= value <= result.upper
                assert not math.isnan(result.value + result.gap)
                assert result.x.isfinite().all()
                assert result.status != "feasible" or value <= 0
                assert result.status != "infeasible" or value > 0
            assert result.rounds < 2000


@pytest.mark.parametrize(
    "point",
    [
        oco.Ball(0.0, 0.5),
        oco.Box(0.5, 0.5),
        oco.CappedSimplex(0.5),
        oco.Ellipsoid([0.5, 0.5], [0, 0]),
    ],
    ids=repr,
)
def test_sets_of_one_point(point):
    def phi(x, y):
        return (x - y).square().sum() - 2 * y @ y + x.sum()

    rows = oco.Uncertain(lambda x, u: u @ x - 0.75, point, (2,))
    results = [
        oco.solve_saddle(phi, [0, 0], [3, 1], point, point),
        oco.RobustProblem([0, 0], point, oco.Uncertain(phi, point, (2,)), [rows]).minimize(),
    ]
    for result in results:
        assert result.lower <= 0 <= result.upper
        assert result.gap < 1e-12
        assert result.rounds < 100
    best = oco.RobustProblem([0, 0], oco.Box(0, 1), torch.sum, [rows]).maximize()
    assert best.status == "optimal"
    assert best.lower <= 1.5 <= best.upper
    assert (
        oco.RobustProblem([0, 0], point, torch.sum, [torch.sum]).minimize().status == "infeasible"
    )
