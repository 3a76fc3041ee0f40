"""A perturbed point lies in its set, off every edge and tie, and has lost no digits."""

import itertools

import pytest
import torch

import torch_oco as oco
from tests.functions import spellings
from torch_oco.functions import Function, Perturbation, examine, gradients, leaves, read
from torch_oco.functions.recording._recorder import TRUSTED_KERNELS
from torch_oco.maps import Block, Geometry

SETS = [
    oco.Box(-1, 1),
    oco.Box(0, 1e20),
    oco.Box(1e3, 1e3 + 1),
    oco.Orthant(),
    oco.Euclidean(),
    oco.Simplex(),
    oco.Ball(1e-6),
    oco.Budget(2),
]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("scale", [0.0, 1.0, -1.0, 1e6])
@pytest.mark.parametrize("over", SETS, ids=repr)
def test_perturbations_break_ties_within_the_set(over, scale, dtype):
    geometry = Geometry(over)
    point = over.project(scale * torch.tensor([1.0, 1, 1, 0, 0, 0], dtype=dtype))
    moved = Perturbation(geometry)(point)
    low, high = geometry.ranges(point)
    assert moved.dtype == dtype
    assert over.contains(moved)
    size = max(float(point.abs().max()), min(1.0, float(geometry.radius(point))))
    assert (moved - point).abs().max() <= size * (1e-9 if dtype == torch.float64 else 1e-3)
    if dtype == torch.float64:
        assert ((low < moved) & (moved < high)).all()
        assert len(moved.unique()) == 6
    else:
        assert (moved != point).any()


def test_a_large_simplex_has_no_ties_left():
    moved = Perturbation(Geometry(oco.Simplex()))(torch.eye(1, 5000, dtype=torch.float64)[0])
    assert len(moved.unique()) == 5000
    assert moved.min() > 0


def test_a_draw_repeats():
    point, geometry = torch.zeros(3, dtype=torch.float64), Geometry(oco.Ball())
    used = Perturbation(geometry)
    assert not torch.equal(used(point), used(point))
    assert torch.equal(used(point, 7), Perturbation(geometry)(point, 7))


def perturbed_slope(function, over, point, wanted):
    function, block = Function(function, "f"), Block(over, point, "x0")
    least = examine(function, [block], [wanted]).perturbation
    inputs = leaves([Perturbation(block.geometry, least=least)(block.start)])
    return gradients(function(*inputs), inputs)[0]


def test_a_tie_behind_a_large_offset_is_broken():
    def cost(x):
        change = (x + 1e7) - 1e7
        return (3 * change.relu() - (-change).relu()).sum()

    assert set(perturbed_slope(cost, oco.Box(-1, 1), torch.zeros(8), "convex").tolist()) <= {1, 3}


ON_TIES = {
    "abs": ["x.abs()"],
    "relu": ["x.relu()"],
    "leaky_relu": ["F.leaky_relu(x, 0.3)", "-F.leaky_relu(x, 2)"],
    "clamp": ["x.clamp(min=0)", "x[0].clamp(min=x[1])", "-x[0].clamp(max=x[1])"],
    "clamp_min": ["x.clamp_min(1)", "x[0].clamp_min(x[1:])"],
    "clamp_max": ["-x.clamp_max(1)", "-x[0].clamp_max(x[1:])"],
    "maximum": ["torch.maximum(x, x.flip(0))"],
    "minimum": ["-torch.minimum(x, x.flip(0))"],
    "max": ["x.max()", "x.max(0).values"],
    "min": ["-x.min()", "-x.min(0).values"],
    "amax": ["x.amax()"],
    "amin": ["-x.amin()"],
    "linalg_vector_norm": [f"x.norm({p})" for p in (1, 1.5, 2, 3, "math.inf")],
}


@pytest.mark.parametrize("kernel", sorted(TRUSTED_KERNELS))
def test_a_trusted_kernel_gives_a_subgradient_at_every_tie(kernel):
    grid = torch.tensor(list(itertools.product([-1, 0, 1], repeat=3)), dtype=torch.float64)
    for text in ON_TIES[kernel]:
        function = Function(spellings.function(f"({text}).sum()"), "f")
        assert not read(function, [grid[0]]).needs_perturbation(["convex"])
        for point in grid:
            (slope,) = gradients(value := function(*(inputs := leaves([point]))), inputs)
            moves = grid / 4
            assert (torch.vmap(function)(point + moves) >= value + moves @ slope - 1e-12).all()


@pytest.mark.parametrize("text", ["torch.dist(x, c, math.inf)", "x.cummax(0).values", "x.hypot(c)"])
def test_any_other_kernel_with_a_kink_is_perturbed(text):
    assert read(Function(spellings.function(text), "f"), [spellings.c]).needs_perturbation(
        ["convex"]
    )


GUARDS = {
    "clamp": lambda x, floor: x.clamp(floor, 2).sqrt(),
    "where": lambda x, floor: torch.where(x > floor, x, floor).sqrt(),
    "zeroed": lambda x, floor: torch.where(x > floor, x.sqrt(), 0),
    "unread": lambda x, floor: torch.fmax(x, torch.full_like(x, floor)).sqrt(),
}


@pytest.mark.parametrize("floor", [1e-12, 1e-8])
@pytest.mark.parametrize("guard", GUARDS)
def test_a_guard_under_a_root_is_cleared(guard, floor):
    slope = perturbed_slope(
        lambda x: GUARDS[guard](x, floor).sum(), oco.Simplex(), torch.eye(20)[0], "concave"
    )
    assert slope[1:].min() > 10  # Below the floor it is 0.
