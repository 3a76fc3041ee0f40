"""The float intervals hold the exact ones, which rational arithmetic gives with no margin."""

import dataclasses
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_oco as oco
from torch_oco import exact_interval

exactly = np.vectorize(lambda number: Fraction(*number.as_integer_ratio()), [object])


def holding(game, result):
    lower, upper = exact_interval(game, result)
    assert type(lower) is type(upper) is Fraction
    assert result.lower <= lower <= upper <= result.upper
    return lower, upper


FORMS = [
    np.asarray,
    np.ndarray.tolist,
    sparse.csr_array,
    lambda table: torch.tensor(table).to_sparse(),
    torch.tensor,
]


@pytest.mark.parametrize("seed", range(15))
def test_tables_in_any_form_scale_and_precision(seed):
    random = np.random.default_rng(seed)
    table = random.normal(size=random.integers(1, 9, 2)) * 10.0 ** random.integers(-8, 9)
    table = (table + 1e3 * table.max() * (seed % 4 == 0)) * (random.random(table.shape) < 0.9)
    table = table.astype([np.float64, np.float32, np.int64][seed % 3])
    game = FORMS[seed % 5](table)
    result = oco.solve_matrix_game(game, 1e-12, max_rounds=[3, 1000][seed % 2])
    entries, row, column = (exactly(part.tolist()) for part in (table, result.row, result.column))
    plain = min(row @ entries) / row.sum(), max(entries @ column) / column.sum()
    assert holding(game, result) == plain


def test_a_table_with_labels_and_a_known_value():
    game = oco.GameTable(np.array([[3.0, 0, -3], [0, 3, -4], [0, 0, 1]]), [*"abc"], [*"def"])
    lower, upper = holding(game, oco.solve_matrix_game(game.payoffs))
    assert lower <= Fraction(1, 4) <= upper < lower + Fraction(1, 10**5)


PENNIES = np.array([[1, 3], [3, 1]])
ROUNDED = {
    "int64": (PENNIES + 2**60, 2**60 + 2),
    "uint64": (PENNIES.astype(np.uint64) + np.uint64(2**63), 2**63 + 2),
    "tensor": (torch.tensor(-PENNIES - 2**60), -(2**60) - 2),
    "sparse": (sparse.csr_array([[2**60 + 1, 2**61], [0, 0]]), 2**60 + 1),
    "beyond int64": ((PENNIES.astype(object) + 10**30).tolist(), 10**30 + 2),
    "beside a float": ([[2**53 + 1, 1e17]], 2**53 + 1),
    "Fraction": ([[Fraction(1, 3), 1]], Fraction(1, 3)),
    "Decimal": ([[Decimal("0.1")]], Fraction(1, 10)),
    "longdouble": (third := np.ones((1, 1), np.longdouble) / 3, exactly(third)[0, 0]),
}


@pytest.mark.parametrize("kind", ROUNDED)
def test_payoffs_that_float64_rounds(kind):
    table, value = ROUNDED[kind]
    lower, upper = holding(table, oco.solve_matrix_game(table))
    assert lower <= value <= upper


def test_a_batch_that_float64_rounds():
    tables = np.stack([PENNIES, PENNIES + 2**60])
    batch = oco.solve_matrix_game(tables)
    for table, result in zip(tables, batch, strict=True):
        holding(table, result)
    assert batch[0].gap < 1e-5
    with pytest.raises(ValueError, match=r"payoffs\[i\]"):
        exact_interval(tables, batch)


@pytest.mark.parametrize("rounds", [2, 10_000])
def test_kuhn_poker(rounds):
    tree = oco.kuhn_poker_tree()
    result = oco.solve_tree_game(tree, 1e-13, max_rounds=rounds)
    lower, upper = holding(tree, result)
    assert lower <= Fraction(-1, 18) <= upper
    assert float(upper - lower) == pytest.approx(result.gap, abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_table_drawn_by_chance_as_a_tree(seed):
    random = np.random.default_rng(seed)
    tables = random.normal(size=(3, 3, 4)) + 1e6 * (seed // 2)
    shares = random.dirichlet(np.ones(3)) if seed % 2 else [Fraction(k, 7) for k in (1, 2, 4)]

    def rules(history):
        if not history:
            return oco.Chance(dict(enumerate(shares)))
        player = len(history) - 1
        return oco.Decision(player, "", range(3 + player)) if player < 2 else tables[history]

    result = oco.solve_tree_game(rules, 1e-12)
    ends = holding(rules, result)
    if not seed % 2:
        table = np.tensordot(shares, exactly(tables), 1)
        row, column = (exactly(list(side[""].values())) for side in result.strategies)
        assert ends == (min(row @ table) / row.sum(), max(table @ column) / column.sum())


def test_a_result_of_another_game_is_refused():
    result, tree = oco.solve_matrix_game(PENNIES), oco.kuhn_poker_tree()
    with pytest.raises(ValueError, match="shape"):
        exact_interval(np.eye(3), result)
    with pytest.raises(ValueError, match="NaN"):
        exact_interval(PENNIES * np.nan, result)
    with pytest.raises(ValueError, match="negative"):
        exact_interval(PENNIES, dataclasses.replace(result, x=-result.x))
    with pytest.raises(TypeError, match="GameTree"):
        exact_interval(tree, result)
    with pytest.raises(TypeError, match="result is a tuple"):
        exact_interval(PENNIES, (0, 1))


@pytest.mark.parametrize("seed", range(12))
def test_linear_programs_with_box_and_budget_errors(seed):
    random, m, n = np.random.default_rng(seed), 6, 5
    units, budget = 10.0 ** random.integers(-2, 3, n), [n, 2][seed % 2]
    a, cost = random.normal(size=(m, n)) / units, random.normal(size=n) / units
    spread, b = 0.1 * np.abs(a), random.uniform(0.2, 1, m)
    rows = oco.RobustLinear(a, b=b, spread=spread, over=[oco.Box(-1, 1), oco.Budget(2)][seed % 2])
    rows = rows if seed % 4 < 2 else oco.Uncertain(rows.function, rows.over, (m, n))
    box, prices = oco.Box(-units, units), torch.tensor(cost)
    problem = oco.RobustProblem(np.zeros(n), box, lambda x: prices @ x, [rows])
    result = problem.minimize(1e-4, method="players") if seed >= 10 else problem.minimize(1e-9)
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))

    found = result.x, result.multipliers[0], result.scenarios[0]
    a, cost, spread, b, units, x, weights, u = (
        exactly(part.tolist()) for part in (a, cost, spread, b, units, *found)
    )
    worst = np.sort(abs(spread * x))[:, n - budget :].sum(1)
    assert (abs(x) <= units).all()
    assert (a @ x + worst <= b).all()
    assert cost @ x <= result.upper
    u = u.clip(-1, 1) / np.maximum(abs(u).sum(1, keepdims=True) / budget, 1)
    assert (weights >= 0).all()
    assert result.lower <= -abs(cost + weights @ (a + spread * u)) @ units - weights @ b
