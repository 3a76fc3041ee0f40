"""Small inputs with known answers, empty sets, and long vectors."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2
from torch.testing import assert_close

import torch_oco as oco


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("geometry", "point", "expected"),
    [
        (oco.Simplex(), [1e8, 0, 0], [1, 0, 0]),
        (oco.Simplex(), [1e7, 1e7, 1e7], [1 / 3] * 3),
        (oco.EuclideanSimplex(), [0.4, 0.3, -0.4, 0.5], [1 / 3, 7 / 30, 0, 13 / 30]),
        (oco.CappedSimplex(0.4), [3e20, 1e7, 1e7], [0.4, 0.3, 0.3]),
        (oco.CappedSimplex(1 / 3), [5, 0, -5], [1 / 3] * 3),
        (oco.Ball(), [0, 0], [0, 0]),
        (oco.Ball(), [0.3, 0.4], [0.3, 0.4]),
        (oco.Ball(), [3e20, 4e20], [0.6, 0.8]),
        (oco.Ball(0.0, [1, 2]), [5, 5], [1, 2]),
        (oco.L1Ball(0.0), [5, -5], [0, 0]),
        (oco.Budget(0), [5, -5], [0, 0]),
        (oco.Budget(7), [5, -0.5], [1, -0.5]),
        (oco.Box(2, 2), [5, -5], [2, 2]),
        (oco.Box(0, math.inf), [5, -5], [5, 0]),
        (oco.Ellipsoid([1, 2], [0, 0]), [5, -5], [1, 2]),
        (oco.Spectrahedron(), [[0, 2], [0, 0]], [[0.5, 0.5], [0.5, 0.5]]),
    ],
)
def test_known_projections(geometry, point, expected, dtype):
    projected = geometry.project(torch.tensor(point, dtype=dtype))
    assert_close(projected, torch.tensor(expected, dtype=dtype))
    assert geometry.contains(projected)


def test_known_supports_and_widths():
    assert oco.Budget(1).support(torch.tensor([1.0, -1.0])) == 1
    assert oco.Box(0, math.inf).support(torch.tensor([0.0, -1.0])) == 0
    assert oco.Euclidean().support(torch.tensor([0.0, -1.0])) == math.inf
    assert oco.PositiveSemidefinite(2).support(-torch.eye(3)) == -6
    uniform = torch.full((8,), 1 / 8)
    assert oco.Simplex().width(uniform) == pytest.approx(math.log(8))
    assert oco.Spectrahedron().width(uniform.diag()) == pytest.approx(math.log(8))
    assert oco.EuclideanSimplex().width(uniform) == pytest.approx((1 - 1 / 8) / 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: oco.Box(1, 0),
        lambda: oco.Box([0, math.nan], 1),
        lambda: oco.Ball(-1),
        lambda: oco.L1Ball(-1),
        lambda: oco.Budget(-0.1),
        lambda: oco.CappedSimplex(0.2).project(torch.zeros(4)),
    ],
)
def test_an_empty_set_is_named(make):
    with pytest.raises(ValueError, match="is empty"):
        make()


@pytest.mark.parametrize("spread", [1e-7, 1e-3, 1.0, 1e3])
def test_the_filtered_projection_of_a_long_vector_equals_the_sorted_one(spread):
    point = spread * torch.randn(50_000, dtype=torch.float64)
    point[0] = 0.5
    ordered = np.sort(point.numpy())[::-1]
    levels = (ordered.cumsum() - 1) / np.arange(1, len(ordered) + 1)
    expected = (point - levels[ordered > levels][-1]).clamp(min=0)
    assert_close(oco.EuclideanSimplex().project(point), expected, atol=1e-11, rtol=0)
    assert oco.Simplex().contains(oco.Simplex().project(point.float()))


def test_each_copy_may_have_its_own_size():
    ones = torch.ones(2, 4)
    assert oco.Ball([1, 3]).support(ones).tolist() == [2, 6]
    assert oco.Budget([0.5, 3]).project(ones).sum(-1).tolist() == [0.5, 3]
    factors = torch.stack([torch.eye(4), 2 * torch.eye(4)])
    assert oco.Ellipsoid(0, factors).support(ones).tolist() == [2, 4]


def test_a_confidence_ellipsoid_has_the_chi_squared_radius_in_any_units():
    root = torch.randn(3, 3, dtype=torch.float64) * torch.tensor([[1e-8], [1.0], [1e4]])
    covariance, direction = root @ root.T, torch.tensor([1e8, 1.0, 1e-4]).double()
    expected = math.sqrt(chi2.ppf(0.9, 3) * direction @ covariance @ direction)
    region = oco.Ellipsoid.from_covariance(torch.zeros(3), covariance, 0.9)
    assert region.support(direction) == pytest.approx(expected)
    with pytest.raises(ValueError, match="positive semidefinite"):
        oco.Ellipsoid.from_covariance([0, 0], [[1, 2], [2, 1]])


def test_a_nan_matrix_is_refused():
    with pytest.raises(ValueError, match="Spectrahedron holds nan"):
        oco.Spectrahedron().project(torch.tensor([[1.0, math.nan], [0.0, 1.0]]))


@pytest.mark.parametrize("spread", [0, 1e-7, 1e-5, 1e-3, 1, 1e9])
@pytest.mark.parametrize("radius", [0.0, 1.0])
def test_one_long_vector_is_projected_as_a_batch_is(spread, radius):
    """One vector is filtered, and a batch is sorted."""
    for noise in (torch.randn(50_000), torch.rand(50_000) ** 8, torch.randint(3, (50_000,))):
        point = 1e-4 + spread * noise.double()
        for geometry in (oco.EuclideanSimplex(), oco.L1Ball(radius)):
            expected = geometry.project(point.expand(2, -1))[0]
            torch.testing.assert_close(geometry.project(point), expected, rtol=1e-9, atol=1e-15)


def test_one_cvar_set_serves_any_length():
    worst = oco.CVaRSet(0.25)
    for n, mean in ((1, 0.0), (3, 2.0), (8, 6.5), (10, (9 + 8 + 7 / 2) / 2.5)):
        assert worst.support(torch.arange(n).double()).item() == pytest.approx(mean)
    assert oco.CVaRSet(1).support(torch.arange(49).double()).item() == pytest.approx(24)
    for share in (0, 5, float("nan")):
        with pytest.raises(ValueError, match="share"):
            oco.CVaRSet(share)
