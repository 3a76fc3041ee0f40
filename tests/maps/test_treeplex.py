"""The treeplex on trees of many shapes, against its list of pure plans."""

import itertools
import math
import pickle
import random

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import solve, through_disk


def random_shape(seed, sets=6):
    """Sets in any order that puts parents first, often several below one sequence."""
    chance, parents, actions = random.Random(seed), [], []
    for _ in range(sets):
        parents.append(chance.randrange(1 + sum(actions)))
        actions.append(chance.choice([1, 2, 2, 3, 4]))
    return parents, actions


def pure_plans(parents, actions):
    plans = set()
    for choices in itertools.product(*map(range, actions)):
        plan = [1]
        for parent, size, choice in zip(parents, actions, choices, strict=True):
            plan += [plan[parent] * (action == choice) for action in range(size)]
        plans.add(tuple(plan))
    return torch.tensor(sorted(plans)).double()


def constraints(x, parents, actions):
    starts = np.cumsum([1, *actions])
    sums = zip(starts, starts[1:], parents, strict=False)
    return [x >= 0, x[0] == 1, *(cp.sum(x[a:b]) == x[parent] for a, b, parent in sums)]


@pytest.fixture(params=range(5))
def shape(request):
    return random_shape(request.param)


def test_the_support_is_the_best_pure_plan_even_at_ties(shape):
    plans, vertices = oco.Treeplex(*shape), pure_plans(*shape)
    directions = torch.cat(
        [torch.randn(20, plans.size), torch.randint(2, (20, plans.size))]
    ).double()
    best = (directions @ vertices.T).amax(1)
    assert_close(plans.support(directions), best)
    found = plans.maximizer(directions)
    assert_close((found * directions).sum(1), best)
    assert (found[:, None] == vertices).all(2).any(1).all()


def test_the_dilated_entropy_is_hedge_on_the_pure_plans(shape):
    plans, vertices = oco.Treeplex(*shape), pure_plans(*shape)
    duals = torch.randn(2, plans.size).double()
    mixes, points = (duals @ vertices.T).softmax(1), plans.from_dual(duals)
    assert_close(points, mixes @ vertices)
    assert_close(plans.divergence(*points), (mixes[0] * (mixes[0] / mixes[1]).log()).sum())
    assert_close(plans.width(points), -mixes.amin(1).log())
    assert plans.width(plans.center(duals[0])) == pytest.approx(math.log(len(vertices)))
    assert_close(plans.prox(points[0], duals[0] - duals[1]), points[1])


def test_the_norms_are_dual_and_fit_the_entropy(shape):
    plans = oco.Treeplex(*shape)
    a, b = plans.from_dual(torch.randn(2, 200, plans.size).double())
    assert (plans.divergence(a, b) >= plans.norm(a - b).square() / 2 - 1e-12).all()
    g, move = cp.Variable(plans.size), (a[0] - b[0]).numpy()
    largest = solve(cp.Maximize(g @ move), [pure_plans(*shape).numpy() @ cp.abs(g) <= 1])
    assert plans.norm(a[0] - b[0]) == pytest.approx(largest, abs=1e-7)


@pytest.mark.parametrize("sets", [6, 60, 2000])
@pytest.mark.parametrize("scale", [1e-3, 0.3, 3.0, 1e8])
def test_no_plan_is_nearer_than_the_projection(sets, scale):
    plans = oco.Treeplex(*random_shape(sets, sets))
    points = scale * torch.randn(8, plans.size).double()
    points[0], points[1] = points[0].round(), points[1] + plans.maximizer(points[2])
    nearest = plans.project(points)
    assert plans.contains(nearest).all()
    away = points - nearest
    assert (plans.support(away) - (away * nearest).sum(1) <= 1e-12 * max(scale, 1) * sets).all()
    assert_close(plans.project(nearest), nearest, atol=1e-13, rtol=0)


def test_the_projection_agrees_with_cvxpy(shape):
    plans = oco.Treeplex(*shape)
    point, x = torch.randn(plans.size).double(), cp.Variable(plans.size)
    solve(cp.Minimize(cp.sum_squares(x - point.numpy())), constraints(x, *shape))
    assert_close(plans.project(point), torch.from_numpy(x.value), atol=1e-5, rtol=0)


def test_huge_duals_and_other_dimensions_give_plans(shape):
    plans = oco.Treeplex(*shape, dim=0)
    assert plans.contains(plans.from_dual(1e20 * torch.randint(2, (plans.size, 9)))).all()
    x = torch.randn(plans.size, 3)
    assert_close(plans.project(x), oco.Treeplex(*shape).project(x.T).T)


def test_a_plan_is_differentiable_in_its_behaviour(shape):
    plans = oco.Treeplex(*shape)
    weights = (torch.rand(plans.size).double() + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(plans.plan, weights)
    assert_close(plans.behaviour(plans.plan(weights)), plans.behaviour(weights))


@pytest.mark.parametrize(
    "kind", [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent, oco.OnlineMirrorProx]
)
def test_the_papers_players_solve_kuhn_poker_and_resume(kind):
    tree = oco.kuhn_poker_tree()
    table = torch.from_numpy(tree.matrix().toarray())

    def game():
        y, x = (torch.zeros(13, dtype=torch.float64, requires_grad=True) for _ in range(2))
        sets = [pickle.loads(pickle.dumps(oco.Treeplex(p.parents, p.sizes))) for p in tree.players]
        players = kind([x], mirror_map=sets[1]), kind([y], mirror_map=sets[0])
        return oco.SaddlePointGame(lambda: y @ table @ x, *players)

    first, second = game(), game()
    first.run(100)
    second.load_state_dict(through_disk(first.state_dict()))
    result = first.run(50)
    # Even play leaves a gap of 11/12, and descent closes it as 1/√rounds.
    assert result.lower <= -1 / 18 <= result.upper <= result.lower + 11 / 12 / 150**0.5
    assert second.run(50).gap == result.gap


def test_solve_saddle_takes_treeplexes():
    tree = oco.kuhn_poker_tree()
    table = torch.from_numpy(tree.matrix().toarray())
    rows, columns = (oco.Treeplex(player.parents, player.sizes) for player in tree.players)
    start = torch.zeros(13)
    result = oco.solve_saddle(lambda x, y: y @ table @ x, start, start, columns, rows, tol=1e-4)
    assert result.status == "optimal"
    assert result.lower <= -1 / 18 <= result.upper


@pytest.mark.parametrize(
    ("parents", "actions", "cause"),
    [
        ([0, 3], [2, 2], "list each set after"),
        ([0], [0], "empty"),
        ([0], [2, 2], "one of each"),
        ([0.5], [2], "whole numbers"),
        ([-1], [2], "whole numbers"),
    ],
)
def test_a_wrong_shape_is_refused(parents, actions, cause):
    with pytest.raises(ValueError, match=cause):
        oco.Treeplex(parents, actions)


def test_a_wrong_start_is_refused():
    for start, cause in [(torch.zeros(2), r"zeros\(3\)"), (-torch.ones(3), "positive weights")]:
        with pytest.raises(ValueError, match=cause):
            oco.WeightedMirrorDescent([start.requires_grad_()], mirror_map=oco.Treeplex([0], [2]))
