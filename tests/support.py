"""Each set beside its description in CVXPY, and other independent references."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import linprog
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_oco as oco

N = 5
_random = np.random.default_rng(7)
LOW, HIGH = -_random.uniform(0.1, 2, N), _random.uniform(0.1, 2, N)
CENTER, FACTOR, THIN = (_random.normal(size=shape) for shape in (N, (N, N), (N, 2)))
PRIOR = np.array([0.05, 0.4, 0.3, 0.1, 0.15])
CAPS = np.array([0.1, 0.5, 0.3, 0.0, 0.6])


class Slab(oco.EuclideanMap):
    """A user's own set, with float32 data: the unit ball cut down to one hyperplane."""

    normal = torch.tensor([0.5, 0.5, 0.5, 0.5, 0.0])

    def flatten(self, point):
        return point - (point @ self.normal.to(point))[..., None] * self.normal

    def project(self, point):
        flat = self.flatten(point)
        return flat / flat.norm(dim=-1, keepdim=True).clamp(min=1)

    def support(self, direction):
        return self.flatten(direction).norm(dim=-1)


@dataclass
class Case:
    name: str
    map: oco.MirrorMap
    constraints: Callable
    shape: tuple = (N,)
    bounded: bool = True
    #: False where `width` is left to its default, which is only an upper bound.
    exact_width: bool = True

    def variable(self):
        return cp.Variable(self.shape, symmetric=len(self.shape) == 2)

    def minimum(self, objective):
        x = self.variable()
        return solve(cp.Minimize(objective(x)), self.constraints(x), second_try=True), x.value

    def inside(self, *batch, dtype=torch.float64):
        """Random points, away from the edge where a geometry needs that."""
        noise = torch.randn(*batch, *self.shape, dtype=dtype)
        return self.map.prox(self.map.center(noise), noise)


def _ellipsoid(factor):
    def constraints(x):
        v = cp.Variable(factor.shape[1])
        return [x == CENTER + factor @ v, cp.norm(v) <= 1]

    return constraints


def _simplex(x):
    return [x >= 0, cp.sum(x) == 1]


CASES = [
    Case("euclidean", oco.Euclidean(), lambda x: [], bounded=False),
    Case("orthant", oco.Orthant(), lambda x: [x >= 0], bounded=False),
    Case("box", oco.Box(LOW, HIGH), lambda x: [x >= LOW, x <= HIGH]),
    Case("ball", oco.Ball(1.5, CENTER), lambda x: [cp.norm(x - CENTER) <= 1.5]),
    Case("l1", oco.L1Ball(1.5), lambda x: [cp.norm1(x) <= 1.5]),
    Case("ellipsoid", oco.Ellipsoid(CENTER, FACTOR), _ellipsoid(FACTOR)),
    Case("flat-ellipsoid", oco.Ellipsoid(CENTER, THIN), _ellipsoid(THIN)),
    Case("budget", oco.Budget(2.4), lambda x: [cp.abs(x) <= 1, cp.norm1(x) <= 2.4]),
    Case("simplex", oco.Simplex(), _simplex),
    Case("euclidean-simplex", oco.EuclideanSimplex(), _simplex),
    Case("capped", oco.CappedSimplex(0.3), lambda x: [*_simplex(x), x <= 0.3]),
    Case(
        "own-caps", oco.CappedSimplex(CAPS), lambda x: [*_simplex(x), x <= CAPS], exact_width=False
    ),
    Case("kl", oco.KLBall(0.3), lambda x: [*_simplex(x), cp.sum(cp.entr(x)) >= np.log(N) - 0.3]),
    Case("cvar", oco.CVaRSet(0.7), lambda x: [*_simplex(x), x <= 1 / (0.7 * N)]),
    Case(
        "kl-prior",
        oco.KLBall(0.3, prior=20 * PRIOR),
        lambda x: [*_simplex(x), cp.sum(cp.rel_entr(x, PRIOR)) <= 0.3],
    ),
    Case("chi", oco.ChiSquareBall(0.8), lambda x: [*_simplex(x), cp.norm(N * x - 1) <= 2]),
    Case(
        "treeplex",
        oco.Treeplex([0, 1], [2, 2]),
        lambda x: [x >= 0, x[0] == 1, x[1] + x[2] == 1, x[3] + x[4] == x[1]],
    ),
    Case("spectrahedron", oco.Spectrahedron(), lambda x: [x >> 0, cp.trace(x) == 1], (3, 3)),
    Case("psd", oco.PositiveSemidefinite(0.2), lambda x: [x >> 0.2 * np.eye(3)], (3, 3), False),
    Case(
        "user", Slab(), lambda x: [cp.norm(x) <= 1, Slab.normal.numpy() @ x == 0], exact_width=False
    ),
]
BOUNDED = [case for case in CASES if case.bounded]
VECTOR_SETS = [case for case in BOUNDED if len(case.shape) == 1]
BY_NAME = {case.name: case for case in CASES}


def names(cases):
    return [case.name for case in cases]


def solve(objective, constraints, second_try=False):
    problem = cp.Problem(objective, constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        if second_try and problem.status == cp.OPTIMAL_INACCURATE:
            problem.solve(cp.SCS, eps=1e-11, max_iters=20_000)
    return float(problem.value)


def dot(a, x):
    return cp.sum(cp.multiply(np.asarray(a), x))


def game_value(table):
    """The value of a matrix game by HiGHS, the rows maximising."""
    m, n = table.shape
    answer = linprog(
        np.r_[np.zeros(n), 1],
        A_ub=np.c_[table, -np.ones(m)],
        b_ub=np.zeros(m),
        A_eq=[np.r_[np.ones(n), 0]],
        b_eq=[1],
        bounds=[(0, None)] * n + [(None, None)],
    )
    return answer.fun


def through_disk(checkpoint):
    file = io.BytesIO()
    torch.save(checkpoint, file)
    file.seek(0)
    return torch.load(file)


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0, "tensors": 0}).Reload()


def curve(log, tag):
    return {event.step: event.value for event in log.Scalars(tag)}
