"""One seeded suite over every map."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import BOUNDED, CASES, dot, names

every_map = pytest.mark.parametrize("case", CASES, ids=names(CASES))
every_bounded_map = pytest.mark.parametrize("case", BOUNDED, ids=names(BOUNDED))
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


def noise(case, *batch, dtype=torch.float64):
    return torch.randn(*batch, *case.shape, dtype=dtype)


def inner(case, a, b):
    return (a * b).flatten(-len(case.shape)).sum(-1)


def bregman(case, x, start):
    """V_start(x) up to a constant, written from the definition of each geometry."""
    if case.name in ("simplex", "kl", "kl-prior"):
        return cp.sum(cp.rel_entr(x, start))
    if case.name == "treeplex":
        above = [0, 0, 0, 1, 1]
        return cp.sum(cp.rel_entr(x, cp.multiply(start / start[above], x[above])))
    if case.name == "spectrahedron":
        values, vectors = np.linalg.eigh(start)
        return -cp.von_neumann_entr(x) - dot((vectors * np.log(values)) @ vectors.T, x)
    if "ellipsoid" in case.name:
        return cp.sum_squares(np.linalg.pinv(case.map._factor.numpy()) @ (x - start)) / 2
    return cp.sum_squares(x - start) / 2


@every_map
@both_dtypes
def test_projection_and_prox_agree_with_cvxpy(case, dtype):
    for scale in (0.3, 3.0):
        point, start = scale * noise(case, dtype=dtype), case.inside(dtype=dtype)
        target, origin = point.double().numpy(), start.double().numpy()
        _, nearest = case.minimum(lambda x, target=target: cp.sum_squares(x - target))
        _, proximal = case.minimum(lambda x, g=target, z=origin: dot(g, x) + bregman(case, x, z))
        assert_close(case.map.project(point), torch.tensor(nearest, dtype=dtype), atol=1e-4, rtol=0)
        stepped = case.map.prox(start, point)
        assert_close(stepped, torch.tensor(proximal, dtype=dtype), atol=2e-4, rtol=0)


@every_bounded_map
@both_dtypes
def test_support_agrees_with_cvxpy_and_is_attained(case, dtype):
    directions = torch.cat([noise(case, 2, dtype=dtype), torch.zeros(1, *case.shape, dtype=dtype)])
    values, points = case.map.support(directions), case.map.maximizer(directions)
    assert values.dtype == points.dtype == dtype
    assert case.map.contains(points).all()
    assert_close(inner(case, directions, points), values)
    for direction, value in zip(directions.double().numpy(), values.tolist(), strict=True):
        assert -case.minimum(lambda x, d=direction: -dot(d, x))[0] == pytest.approx(value, abs=1e-5)


@every_map
@both_dtypes
def test_a_projected_point_is_contained_at_any_scale(case, dtype):
    scales = (1e-20, 1e-3, 1.0) + (() if case.name == "user" else (1e4, 1e8, 1e20))
    for scale in scales:
        points = case.map.project(scale * noise(case, 50, dtype=dtype))
        assert case.map.contains(points).all()
    assert not case.map.contains(torch.full(case.shape, math.nan, dtype=dtype))


@every_bounded_map
def test_a_point_just_outside_is_not_contained(case):
    direction = noise(case, 20)
    assert not case.map.contains(case.map.maximizer(direction) + 1e-6 * direction).any()


@every_bounded_map
def test_width_is_the_largest_divergence(case):
    signs = itertools.product([-1.0, 0.01, 1.0], repeat=math.prod(case.shape[:1]))
    corners = torch.tensor(list(signs)).double()
    corners = corners if len(case.shape) == 1 else corners.diag_embed()
    for start in (case.map.center(noise(case)), case.inside()):
        pushes = torch.cat([noise(case, 2000), corners, -case.map.to_dual(start)[None]])
        if case.name == "ball":
            pushes = torch.cat([pushes, (case.map.center(start) - start)[None] + 1e-9])
        extremes = case.map.maximizer(pushes)
        largest = case.map.divergence(extremes, start.expand_as(extremes)).max()
        assert largest <= case.map.width(start) + 1e-9
        if case.exact_width:
            assert largest == pytest.approx(float(case.map.width(start)), rel=1e-6)


@every_map
def test_the_distance_generating_function_is_1_strongly_convex(case):
    a, b = case.inside(300), case.inside(300)
    squared = case.map.norm(a - b).square()
    assert (inner(case, case.map.to_dual(a) - case.map.to_dual(b), a - b) >= squared - 1e-9).all()
    assert (case.map.divergence(a, b) >= squared / 2 - 1e-9).all()
    direction = noise(case, 300)
    bound = case.map.dual_norm(direction) * case.map.norm(a - b)
    assert (inner(case, direction, a - b) <= bound + 1e-9).all()


@every_map
def test_propositions_1_and_2_hold_step_by_step(case):
    geometry, rival = case.map, case.inside(40)
    v = geometry.center(rival)
    for _ in range(15):
        xi = 0.5 * noise(case, 40)
        eta = xi + 0.2 * noise(case, 40)
        z, following = geometry.prox(v, eta), geometry.prox(v, xi)
        progress = geometry.divergence(rival, v) - geometry.divergence(rival, following) + 1e-8
        assert (inner(case, xi, v - rival) <= progress + geometry.dual_norm(xi) ** 2 / 2).all()
        error = geometry.dual_norm(xi - eta) ** 2 - geometry.norm(z - v) ** 2
        assert (inner(case, xi, z - rival) <= progress + error / 2).all()
        v = following


@every_map
def test_a_batch_equals_a_loop(case):
    starts, directions = case.inside(2, 3), noise(case, 2, 3)
    for method, arguments in [
        (case.map.prox, (starts, directions)),
        (case.map.project, (directions,)),
        (case.map.support, (directions,)),
        (case.map.width, (starts,)),
        (case.map.dual_norm, (directions,)),
    ]:
        batched = method(*arguments)
        for index in itertools.product(range(2), range(3)):
            assert_close(batched[index], method(*(argument[index] for argument in arguments)))


@every_map
def test_nothing_is_made_on_the_default_device(case):
    start, direction = case.inside(2), noise(case, 2)
    with torch.device("meta"):
        results = [
            case.map.prox(start, direction),
            case.map.project(direction),
            case.map.maximizer(direction),
            case.map.center(start),
            case.map.width(start),
            case.map.contains(start),
        ]
    assert {result.device.type for result in results} == {"cpu"}


@pytest.mark.parametrize(
    "make",
    [
        oco.Simplex,
        oco.EuclideanSimplex,
        oco.Ball,
        oco.L1Ball,
        lambda **dim: oco.Budget(1.5, **dim),
        lambda **dim: oco.CappedSimplex(0.5, **dim),
        lambda **dim: oco.Box(-0.5, 0.5, **dim),
    ],
)
def test_dim_chooses_the_dimensions(make):
    x = torch.randn(3, 4, 5, dtype=torch.float64)
    assert_close(make(dim=0).project(x), make().project(x.movedim(0, -1)).movedim(-1, 0))
    assert_close(make(dim=(0, 2)).support(x), make().support(x.transpose(0, 1).reshape(4, 15)))
    assert_close(make(dim=None).project(x), make().project(x.flatten()).view_as(x))
