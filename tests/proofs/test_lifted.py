"""Whatever a solver proposes, the lifted proofs never pass the true optimum."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.nn import functional

import torch_oco as oco
from torch_oco.functions.lifting import atoms
from torch_oco.proofs.lifted._correction import Enclosure, correction
from torch_oco.search.conic import _lifted

ATOMS = [
    atoms.Abs(),
    atoms.Norm(),
    atoms.Norm(3.0),
    atoms.TopSum(1),
    atoms.TopSum(2),
    atoms.LogSumExp(),
    atoms.Softplus(),
    atoms.Exp(),
    atoms.NegativeLog(),
    atoms.XLogX(),
    atoms.Huber(0.5),
    *map(atoms.Power, (2.0, 1.5, 0.5, -1.0)),
]


@pytest.mark.parametrize("index", range(len(ATOMS)))
def test_every_allowed_slope_gives_a_minorant_and_the_own_slope_a_tangent(index):
    atom, random = ATOMS[index], np.random.default_rng(index)
    width = 4 if isinstance(atom, atoms.Norm | atoms.TopSum | atoms.LogSumExp) else 1
    a = random.normal(size=(500, width))
    a = np.abs(a) if isinstance(atom, atoms.XLogX) or atom.slope_range[1] <= 0 else a

    def minorant(s):
        return (s * a - atom.conjugate(s)).sum(1)

    slopes = atom.allowed(3 * random.normal(size=a.shape))
    assert (minorant(slopes) <= atom.value(a) + 1e-12).all()
    assert minorant(atom.allowed(atom.slope(a))) == pytest.approx(atom.value(a), abs=1e-9)
    if not atom.balanced:
        moved = slopes + 0.99 * atom.slack(slopes) * random.choice([-1, 1], a.shape)
        assert atom.allowed(moved) == pytest.approx(moved)


def test_a_correction_encloses_an_exact_solution():
    effects = sparse.csr_array([[0.1, 0.3], [0.7, -0.2]])
    residual = Enclosure(np.array([1e-9, -3e-9]), np.zeros(2))
    moves = correction(effects, 0 * effects, residual, np.ones(2))
    (a, b), (c, d) = ([Fraction(v) for v in row] for row in effects.toarray())
    r, s = map(Fraction, residual.middle)
    exact = [(c * s - d * r) / (a * d - b * c), (b * r - a * s) / (a * d - b * c)]
    for move, middle, radius in zip(exact, *moves, strict=True):
        assert abs(move - Fraction(middle)) <= Fraction(radius) < 1e-20
    assert correction(effects, 0 * effects, residual, np.full(2, 1e-10)) is None
    singular = sparse.csr_array([[1.0, 2.0], [2.0, 4.0]])
    assert correction(singular, 0 * singular, residual, np.ones(2)) is None


LOSSES = [
    (lambda z: z.abs().sum(), cp.norm1),
    (lambda z: z.abs().max() + z.square().sum(), lambda z: cp.norm_inf(z) + cp.sum_squares(z)),
    (lambda z: z.abs().topk(3).values.sum(), lambda z: cp.sum_largest(cp.abs(z), 3)),
    (lambda z: z.norm() + z.relu().norm(), lambda z: cp.norm(z) + cp.norm(cp.pos(z))),
    (lambda z: z.abs().logsumexp(0), lambda z: cp.log_sum_exp(cp.abs(z))),
    (
        lambda z: functional.softplus(z).sum() + z.norm(3),
        lambda z: cp.sum(cp.logistic(z)) + cp.norm(z, 3),
    ),
]
SETS = [
    (None, lambda x: []),
    (oco.Orthant(), lambda x: [x >= 0]),
    (oco.Box(-1e9, 1e9), lambda x: []),
    (oco.Ball(0.5), lambda x: [cp.norm(x) <= 0.5]),
]
SCENARIOS = [
    (oco.Box(-1, 1), (), cp.norm1),
    (oco.Ball(), (), cp.norm),
    (oco.Budget(2), (), lambda e: cp.sum_largest(cp.abs(e), 2)),
    (oco.Euclidean(), [lambda u: u.abs().sum() - 1], cp.norm_inf),
]


@pytest.mark.parametrize("seed", range(24))
def test_a_solver_that_errs_cannot_make_a_bound_false(seed, monkeypatch):
    random = np.random.default_rng(seed)
    (loss, its_twin), (x_map, inside) = LOSSES[seed % 6], SETS[seed // 6]
    over, where, support = SCENARIOS[random.integers(4)]
    a, b = random.normal(size=(9, 3)), 2 * random.normal(size=9)
    g, plane = random.normal(size=3), np.r_[1.0, -1.0, random.normal()]
    x = cp.Variable(3)
    limits = [g @ x + 0.3 * support(x) <= 0.1, *inside(x), *[plane @ x == 0.1] * (seed % 2)]
    options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    best = cp.Problem(cp.Minimize(its_twin(a @ x - b)), limits).solve(cp.CLARABEL, **options)
    a, b, g, plane = map(torch.tensor, (a, b, g, plane))
    row = oco.Uncertain(lambda x, u: (g + 0.3 * u) @ x - 0.1, over, 3, where=where)
    equalities = [lambda x: plane @ x - 0.1] * (seed % 2)
    problem = oco.RobustProblem(torch.zeros(3), x_map, lambda x: loss(a @ x - b), [row], equalities)
    result = problem.minimize()
    assert result.solved
    assert result.value == pytest.approx(best, rel=2e-6)

    def erring(*arguments, solve=_lifted.solve_program):
        answer, size = solve(*arguments), 10.0 ** random.integers(-6, 0)
        point, duals = (v * (1 + size * random.normal(size=len(v))) for v in answer[1:3])
        return answer._replace(point=point + size * random.normal(size=len(point)), duals=duals)

    monkeypatch.setattr(_lifted, "solve_program", erring)
    for found in (result, problem.minimize(max_rounds=1 if where else 11)):
        assert found.lower <= best + 1e-8
        assert "upper" not in found.proved or found.upper >= best - 1e-8


def test_a_large_correction_counts_what_shared_moves_spill_on_the_other_equations():
    size, spill = 3000, 1e3
    shared = sparse.csr_array(np.r_[2.0, np.full(size - 1, spill)][None])
    effects = sparse.vstack([shared, sparse.eye_array(size, format="csr")[1:]], format="csr")
    residual = Enclosure(np.full(size, 1e-9), np.zeros(size))
    moves = correction(effects, 0 * effects, residual, np.ones(size))
    exact = np.r_[-0.5e-9, np.full(size - 1, 0.5e-9 * spill - 1e-9)]
    assert (np.abs(exact - moves.middle) <= moves.radius).all()
    assert moves.size.max() < 1e-6
    assert correction(effects, 0 * effects, residual, np.full(size, 4e-7)) is None
