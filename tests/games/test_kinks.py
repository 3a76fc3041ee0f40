"""No bound rests on autograd's answer at a kink or on a set's edge, or on too small a margin."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.games.kinked import by_game, by_joint, by_solver, random_function
from tests.support import solve

BOX, SIMPLEX = oco.Box(-1, 1), oco.Simplex()
ENTRIES = [by_solver, by_game, by_joint]
DESCENT = oco.WeightedMirrorDescent


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype)


def require_held(result, value, gap, digits=1e-9):
    assert result.lower - digits <= value <= result.upper + digits
    assert result.gap <= gap
    assert result.proved == ("lower", "upper")


@pytest.mark.filterwarnings("ignore:.*starts on the edge")
@pytest.mark.parametrize("seed", range(5, 13))
def test_random_functions_started_on_their_kinks(seed):
    dtype = (torch.float64, torch.float32)[seed % 2]
    function, geometry, start, value = random_function(seed, dtype)
    solved = [by_solver(function, geometry, start, method=m) for m in ("players", "auto")]
    assert [result.status for result in solved] == ["optimal"] * 2
    for rounds in (1, 12):
        results = [entry(function, geometry, start, rounds) for entry in ENTRIES]
        for result in (*solved, *results):
            assert result.lower - 1e-8 <= value <= result.upper + 1e-8
            assert function(result.x.to(dtype)) <= result.upper + 1e-12 + 1e-5 * (seed % 2)
        mirrored = by_game(function, geometry, start, rounds, side=1)
        assert mirrored.lower - 1e-8 <= -value <= mirrored.upper + 1e-8


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_cost_of_buying_and_selling(entry, dtype):
    selling = torch.tensor([1, 0, 0], dtype=dtype)
    result = entry(lambda x: (3 * x.relu() - selling * (-x).relu()).sum(), BOX, zeros(3, dtype))
    require_held(result, -1, 1e-6 if entry is by_solver else 0.5, digits=0)


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_textbook_softplus(entry):
    rows = np.random.default_rng(0).normal(size=(30, 3)) + 0.5
    w = cp.Variable(3)
    value = solve(cp.Minimize(cp.sum(cp.logistic(rows @ w)) / 30), [cp.abs(w) <= 1])
    rows = torch.tensor(rows)

    def loss(w):
        z = rows @ w
        return (z.relu() + torch.log1p(torch.exp(-z.abs()))).mean()

    require_held(entry(loss, BOX, zeros(3)), value, 1e-6 if entry is by_solver else 0.02)


@pytest.mark.parametrize("start", [[1, 0, 0], [0, 0, 1]])
@pytest.mark.parametrize("entry", ENTRIES)
def test_entropy_guarded_by_where(entry, start):
    c = torch.tensor(5 * np.random.default_rng(0).uniform(0.1, 1, 3))

    def loss(x):
        return c @ x + (x * torch.where(x > 0, x, 1).log()).sum()

    result = entry(loss, oco.EuclideanSimplex(), torch.tensor(start).double())
    require_held(result, -(-c).logsumexp(0).item(), 1e-6 if entry is by_solver else 3)


@pytest.mark.parametrize("floor", [1e-12, 1e-8])
@pytest.mark.parametrize("start", [[1, 0, 0], [0, 0, 0]])
def test_a_square_root_guarded_by_clamp(floor, start):
    c = torch.tensor([1.0, 2.0, 0.4], dtype=torch.float64)

    def phi(x, y):
        return c @ y.clamp(min=floor).sqrt() + 0 * x.sum()

    result = oco.solve_saddle(phi, [0], start, BOX, SIMPLEX)
    assert result.status == "optimal"
    require_held(result, c.norm().item(), 3e-6, digits=0)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.where(x > 0, 1 + x, 0 * x).sum(),
        lambda x: (x > 0).sum() + x.sum(),
        lambda x: 1 + torch.tensor([-0.125, 1, 1, 1, 1]).to(x) @ x.square(),
        lambda x: (x - 1).square().sum() + 0.5 * torch.tensor([x[0], x[1]]).sum(),
        lambda x: (x - 1).square().sum() + 0.5 * x[0].item(),
        lambda x: (x - 1).square().sum() + 0.5 * x[0].detach(),
        lambda x: 1 + x[1:].abs().sum() - 0.1 * (x[0] - 0.5).abs(),
    ],
    ids=["fixed cost", "count", "one concave entry", "rebuilt", "item", "detached", "concave kink"],
)
def test_what_is_not_convex_is_refused(entry, function):
    with pytest.raises(ValueError, match=r"convex|autograd|detach"):
        entry(function, oco.Box(0, 1), zeros(5))


class Doubled(torch.autograd.Function):
    """A square, with a backward pass that is twice too large."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, slope):
        return 4 * ctx.saved_tensors[0] * slope


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_wrong_backward_pass_is_refused(entry, dtype):
    with pytest.raises(ValueError, match="autograd cannot follow"):
        entry(lambda x: (Doubled.apply(x) - x).sum(), BOX, zeros(3, dtype), 15)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_kink_under_vmap(entry, dtype):
    def cost(x):
        return torch.vmap(lambda z: 3 * z.relu() - (-z).relu())(x).sum() + x.sum() / 2

    require_held(entry(cost, BOX, zeros(2, dtype), 30), -3, 1)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_start_at_which_the_function_is_not_finite(entry):
    corner = torch.tensor([1, 0, 0]).double()
    result = entry(lambda x: x @ x.log(), oco.EuclideanSimplex(), corner)
    require_held(result, -math.log(3), 1e-5 if entry is by_solver else 1)


def test_a_start_on_a_pole():
    result = by_solver(lambda x: (1 / x - x.sqrt()).sum(), SIMPLEX, [1, 0, 0, 0], 300)
    require_held(result, 14, 2e-5)


def test_noise_is_refused():
    with pytest.raises(ValueError, match="random"):
        by_solver(lambda x: (x - 0.3).square().sum() + 1e-4 * torch.randn(()), BOX, zeros(3))


def test_an_exact_solution_at_a_kink_or_a_corner_ends_quickly():
    for function, value in [
        (lambda x: 1 + x.abs().sum(), 1),
        (lambda x: 1 + (3 * x.relu() + (-x).relu()).sum(), 1),
        (lambda x: 1 + torch.where(x > 0, x, -x).sum(), 1),
        (lambda x: (x.relu() - (-x).relu()).sum(), -4),
    ]:
        result = by_solver(function, BOX, zeros(4))
        assert (result.status, result.rounds <= 100) == ("optimal", True)
        require_held(result, value, 4e-6, digits=0)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("low", [0, -1], ids=["on the edge", "inside"])
def test_a_value_of_zero_at_a_doubtful_kink(low, start):
    def cost(x):
        return (3 * x * (x > 0) - x * (x < 0)).tan().sum() / 3

    result = by_solver(cost, oco.Box(low / 3, 1 / 3), zeros(3) + start)
    assert (result.status, result.rounds <= 300) == ("optimal", True)
    require_held(result, 0, 1e-7, digits=0)
    assert low or result.x.tolist() == [0, 0, 0]


def test_a_tolerance_finer_than_the_nudges_ends():
    def phi(x, y):
        return (x.tan() + 1).sum() - (3 * y * (y > 0) - y * (y < 0)).sum()

    result = oco.solve_saddle(phi, [1, 1], [1, 1], oco.Box(0, 1), BOX, tol=1e-15, max_rounds=3000)
    assert result.rounds < 3000
    require_held(result, 2, 1e-8, digits=0)


def test_a_kink_that_first_appears_in_a_later_round():
    x, y = (torch.zeros(1, requires_grad=True) for _ in range(2))

    def payoff():
        own = 0 * x if game.rounds < 5 else 3 * x * (x > 0) + x * (x < 0)
        return (own + 0 * y).sum()

    game = oco.SaddlePointGame(payoff, DESCENT([x], mirror_map=BOX), DESCENT([y], mirror_map=BOX))
    result = game.run(7)
    assert result.lower <= -2 / 7
    assert result.convexity == "probed"


def test_strong_convexity_at_a_kink_on_an_unbounded_set():
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players = [DESCENT([z], step_size=oco.StronglyConvex(1)) for z in (x, y)]
    game = oco.SaddlePointGame(
        lambda: (3 * x.relu() - (-x).relu()).sum() + (x @ x - y @ y) / 2, *players
    )
    for rounds in (1, 2, 300):
        result = game.run(rounds)
        assert result.lower <= -1 <= result.upper
    assert result.gap < 0.01


@pytest.mark.parametrize("ours", [False, True])
def test_an_estimation_loss_started_on_its_kink(ours):
    x, u = (torch.zeros(1, requires_grad=True) for _ in range(2))
    joint = oco.JointEstimation(
        lambda: x @ x + u[0],
        lambda: (3 * u.relu() - (-u).relu() + u * u / 2).sum(),
        DESCENT([x], mirror_map=BOX),
        DESCENT([u], step_size=oco.StronglyConvex(1)) if ours else torch.optim.SGD([u], lr=0.3),
        lipschitz=1,
        strong_convexity=1,
    )
    for rounds in (0, 1, 60):
        result = joint.run(rounds)
        assert result.lower <= -1 <= result.upper
    assert result.gap < 0.1


@pytest.mark.parametrize("view", [lambda x: x[:], lambda x: x.view(3, 1).T[0]], ids=["all", "T"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_view_made_outside_the_closure(view, dtype):
    x, u = zeros(3, dtype).requires_grad_(), torch.tensor([0.3, -0.2, 0.5], dtype=dtype)
    player, seen = DESCENT([x], mirror_map=BOX), view(x)
    joint = oco.JointEstimation(lambda: (seen - u).abs().sum(), None, player, estimate=u)
    require_held(joint.run(400), 0, 0.1, digits=0)


def test_a_tensor_computed_outside_the_closure_is_refused():
    x = zeros(3).requires_grad_()
    player, stale = DESCENT([x], mirror_map=BOX), x + 0.5
    with pytest.raises(ValueError, match="outside"):
        oco.JointEstimation(lambda: stale @ stale, None, player).run(5)


@pytest.mark.parametrize("seed", range(6))
def test_a_float32_game_whose_terms_all_cancel(seed):
    row = torch.randn(7, generator=torch.Generator().manual_seed(seed))
    table = torch.stack([(row - row.mean()).roll(k) for k in range(7)])
    x, y = (torch.zeros(7, requires_grad=True) for _ in range(2))
    players = [DESCENT([z], mirror_map=SIMPLEX) for z in (x, y)]
    result = oco.SaddlePointGame(lambda: x @ table @ y, *players).run(1)
    require_held(result, table[0].double().mean().item(), 1e-4, digits=0)


@pytest.mark.parametrize("entry", [by_game, by_joint])
@pytest.mark.parametrize("narrowing", ["cast", "autocast", "shift"])
def test_float64_parameters_in_a_narrower_function(entry, narrowing):
    c = torch.tensor([[0.1, 0.2, 0.7]]) * math.pi

    def loss(x):
        if narrowing == "shift":
            return (c.double() @ x + 1e9)[0] - 1e9
        with torch.autocast("cpu", enabled=narrowing == "autocast"):
            return (c @ x.float()[:, None]).double().sum()

    require_held(entry(loss, BOX, -torch.ones(3).double(), 3), -c.double().sum().item(), 2, 0)


def test_products_of_reduced_precision_widen_the_margin():
    def gap():
        return by_game(lambda x: (torch.ones(1, 3) @ x).sum(), BOX, -torch.ones(3), 1).gap

    usual = gap()
    torch.set_float32_matmul_precision("high")
    try:
        assert usual < 1e-4 < 3 * 2**-10 < gap()
    finally:
        torch.set_float32_matmul_precision("highest")


def test_large_terms_that_cancel_in_a_solver():
    def loss(x):
        return ((x - 0.3).square().sum() + 1 / 3 + 1e12) - 1e12

    result = by_solver(loss, BOX, zeros(3))
    assert result.lower <= 1 / 3 <= result.upper
