"""The divergence balls, against their optimality conditions and published closed forms."""

import math
from decimal import Context, Decimal, localcontext

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import solve

both = pytest.mark.parametrize("ball", [oco.KLBall, oco.ChiSquareBall])


def whole(ball, n):
    return math.log(n) if ball is oco.KLBall else n - 1.0


def divergence(ball, q):
    p = q * q.shape[-1]
    return (torch.xlogy(p, p) - (p - 1) if ball is oco.KLBall else (p - 1).square()).mean(-1)


def awkward(n):
    """Rows that are normal, skewed, tied, nearly tied, and dominated by one entry."""
    noise = torch.randn(7, n, dtype=torch.float64)
    noise[1], noise[2], noise[3] = (3 * noise[1]).exp(), -(3 * noise[2]).exp(), noise[3].round()
    noise[4] = noise[4].sign() + 1e-12 * noise[4]
    noise[5, 0], noise[6, 0] = 1e6, -1e6
    return noise


@both
@pytest.mark.parametrize("n", [2, 7, 300])
def test_projections_and_maximisers_meet_their_optimality_conditions(ball, n, each_backend):
    shares = torch.tensor([0, 1e-20, 1e-9, 0.02, 0.5, 1 - 1e-9, 1, 3], dtype=torch.float64)
    scales = torch.tensor([1e-9, 1 / n, 1, 1e9, 1e200], dtype=torch.float64)
    points = (scales[:, None, None] * awkward(n)).expand(len(shares), -1, -1, -1)
    radius = (shares * whole(ball, n))[:, None, None]
    region = ball(radius)
    nearest, best = region.project(points), region.maximizer(points)
    for q in (nearest, best):
        assert q.min() >= 0
        assert (q.sum(-1) - 1).abs().max() < 1e-13
        assert (divergence(ball, q).abs().sqrt() <= radius.sqrt() * (1 + 1e-14) + 1e-15).all()
    # A feasible point that meets a dual bound is optimal.
    for q, direction in ((best, points), (nearest, points - nearest)):
        gap = region.support(direction) - (direction * q).sum(-1)
        size = direction.abs().amax(-1)
        assert (gap >= -1e-14 * size).all()
        assert (gap <= 1e-11 * size + 1e-12 * (q is nearest)).all()


@both
def test_support_and_projection_agree_with_cvxpy(ball):
    for n, radius in ((4, 0.05), (30, 0.4), (30, 2.5)):
        q, point = cp.Variable(n), torch.randn(n, dtype=torch.float64)
        kl = ball is oco.KLBall
        distance = math.log(n) - cp.sum(cp.entr(q)) if kl else cp.sum_squares(n * q - 1) / n
        inside = [q >= 0, cp.sum(q) == 1, distance <= radius]
        value = solve(cp.Maximize(point.numpy() @ q), inside)
        assert float(ball(radius).support(point)) == pytest.approx(value, abs=1e-7)
        solve(cp.Minimize(cp.sum_squares(q - point.numpy() / 5)), inside)
        assert_close(ball(radius).project(point / 5), torch.tensor(q.value), atol=2e-5, rtol=0)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_support_is_never_below_its_value_in_sixty_digits(ball, dtype):
    """With two distinct gains, the worst weights are known from the share of the larger."""
    random = np.random.default_rng(0)
    with localcontext(Context(prec=60)):
        for _ in range(40):
            n, radius = int(random.integers(2, 50)), 10 ** random.uniform(-14, 0.5)
            k = int(random.integers(1, n))
            ends = torch.tensor(np.sort(random.normal(size=2)) + random.choice([0, 1e4])).to(dtype)
            base, low, high = Decimal(k) / n, Decimal(k) / n, Decimal(1)
            for _ in range(90):
                share = (low + high) / 2
                if ball is oco.KLBall:
                    far = (
                        share * (share / base).ln() + (1 - share) * ((1 - share) / (1 - base)).ln()
                    )
                else:
                    far = (share - base) ** 2 / (base * (1 - base))
                low, high = (share, high) if far <= Decimal(radius) else (low, share)
            exact = (1 - low) * Decimal(ends[0].item()) + low * Decimal(ends[1].item())
            found = Decimal(ball(radius).support(ends[(torch.arange(n) < k).long()]).item())
            assert 0 <= found - exact <= 500 * torch.finfo(dtype).eps * ends.abs().max().item()


@both
def test_the_extreme_radii_give_the_mean_and_the_whole_simplex(ball):
    x = torch.randn(3, 6, dtype=torch.float64)
    assert_close(ball(0).support(x), x.mean(-1))
    for point in (ball(0).project(x), ball(0).maximizer(x), ball(0).prox(x.softmax(-1), x)):
        assert_close(point, torch.full_like(x, 1 / 6), atol=1e-15, rtol=0)
    assert torch.equal(ball(1e20).support(x), x.amax(-1))
    assert_close(ball(1e20).project(x), oco.Simplex().project(x))
    assert ball(0.3).project(torch.tensor([7.0])).tolist() == [1.0]
    assert ball(0.3).support(torch.tensor([7.0])).item() == 7


@both
def test_support_is_a_loss_whose_gradient_is_the_worst_weights(ball):
    losses = torch.randn(2, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ball(0.4).support, losses)


@both
def test_dim_and_a_radius_for_each_copy(ball):
    x, radii = torch.randn(3, 4, 5, dtype=torch.float64), [0.0, 0.1, 0.7, 50.0]
    region = ball(radii, dim=(0, 2))
    low, high = region._ranges(torch.zeros_like(x))
    for i, radius in enumerate(radii):
        flat, one = x[:, i].flatten(), ball(radius)
        for name in ("project", "maximizer", "from_dual"):
            assert_close(getattr(region, name)(x)[:, i].flatten(), getattr(one, name)(flat))
        assert_close(region.support(x)[i], one.support(flat))
        corners = one.maximizer(torch.cat([torch.eye(15), -torch.eye(15)]).double())
        assert_close(low[:, i].flatten(), corners.amin(0))
        assert_close(high[:, i].flatten(), corners.amax(0))
        assert corners.norm(dim=-1).max() <= region._radius(x)[i] + 1e-15


@both
def test_bad_input(ball):
    with pytest.raises(ValueError, match=f"{ball.__name__} is empty"):
        ball(-0.1)
    with pytest.raises(ValueError, match="radius has shape"):
        ball([0.1, 0.2]).project(torch.zeros(3, 4))
    spoiled = torch.tensor([[0.0, math.nan, 1.0], [0.0, 3.0, 1.0]])
    for method in (ball(0.1).project, ball(0.1).support, ball(0.1).from_dual):
        assert method(spoiled)[0].isnan().all()
        assert_close(method(spoiled)[1], method(spoiled[1]))


@both
@pytest.mark.parametrize("radius", [0.0, 0.2])
def test_a_player_finds_the_worst_weights_of_many_losses(ball, radius):
    losses, weights = torch.rand(2000), torch.zeros(2000, requires_grad=True)
    player = oco.WeightedMirrorDescent([weights], mirror_map=ball(radius), maximize=True)
    for _ in range(30):
        weights.grad = losses + 0.05 * torch.randn(2000)
        player.step()
    assert ball(radius).contains(weights.detach())
    assert weights.detach() @ losses > ball(radius).support(losses) - 0.005


@pytest.mark.parametrize("n", [2, 7, 300])
@pytest.mark.parametrize("spread", [0.5, 5.0])
def test_the_optimality_conditions_hold_around_any_prior(n, spread, each_backend):
    prior = (spread * torch.randn(7, n, dtype=torch.float64)).softmax(-1)
    radius = torch.tensor([0, 1e-9, 0.02, 1, 5, 100], dtype=torch.float64)[:, None, None]
    scales = torch.tensor([1e-9, 1 / n, 1, 1e9, 1e200], dtype=torch.float64)
    points = (scales[:, None, None] * awkward(n)).expand(len(radius), -1, -1, -1)
    region = oco.KLBall(radius, prior)
    nearest, best = region.project(points), region.maximizer(points)
    low, high = region._ranges(torch.zeros_like(points))
    for q, direction in ((best, points), (nearest, points - nearest)):
        assert ((low <= q) & (q <= high + 1e-15)).all()
        assert (q.sum(-1) - 1).abs().max() < 1e-13
        assert (torch.xlogy(q, q / prior).sum(-1) <= radius + 1e-13).all()
        assert (q.norm(dim=-1) <= region._radius(points) + 1e-15).all()
        gap = region.support(direction) - (direction * q).sum(-1)
        size = direction.abs().amax(-1)
        assert (gap >= -1e-14 * size).all()
        assert (gap <= 1e-10 * size + 1e-12 * (q is nearest)).all()


def test_a_prior_of_counts_is_the_uniform_ball_over_repeated_entries():
    counts, losses = torch.tensor([3, 1, 6]), torch.randn(3, dtype=torch.float64)
    region = oco.KLBall(0.2, prior=counts)
    assert_close(region.support(losses), oco.KLBall(0.2).support(losses.repeat_interleave(counts)))
    weights = torch.zeros(3, requires_grad=True)
    player = oco.WeightedMirrorDescent([weights], mirror_map=region)
    assert_close(weights.detach(), counts / 10)
    other = oco.WeightedMirrorDescent([weights], mirror_map=oco.KLBall(0.2, prior=[1, 1, 2]))
    with pytest.raises(ValueError, match="was saved with mirror_map"):
        other.load_state_dict(player.state_dict())


@pytest.mark.parametrize("prior", [[1, 0], [1, -1], [-1, -1], [1, math.nan], [], 0.5, [1, 1, 1]])
def test_a_bad_prior_is_named(prior):
    with pytest.raises(ValueError, match="KLBall's prior"):
        oco.KLBall(0.1, prior).support(torch.zeros(2))


@pytest.mark.parametrize("n", [3, 20])
def test_a_point_just_outside_the_kl_ball_moves_only_that_far(n):
    edge = (4 * torch.randn(300, n, dtype=torch.float64)).softmax(-1)
    radius = divergence(oco.KLBall, edge)
    for shortfall in (1e-15, 1e-12):
        assert_close(oco.KLBall(radius * (1 - shortfall)).project(edge), edge, atol=5e-11, rtol=0)
