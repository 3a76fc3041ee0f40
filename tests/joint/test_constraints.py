"""With constraints the interval holds for the truth, or the result says that it does not."""

import copy
import math
import pickle
from functools import partial

import cvxpy as cp
import pytest
import torch

import torch_oco as oco
from tests.support import solve, through_disk

TRUTH = torch.tensor([0.9, 0.5, 0.1], dtype=torch.float64)


def risk(x, u):
    return (x - u).square().sum() + x[0]


def distance(u):
    return (u - TRUTH.to(u)).square().sum()


def gain(x, u):
    return 0.65 - u @ x


def capped(x):
    return x[:2] - 0.55


def tied(x):
    return x[2] - x[1] / 4


def build(reading=gain, dtype=torch.float64, lr=0.1, kind=oco.WeightedMirrorDescent, **options):
    x, u = (torch.zeros(3, dtype=dtype, requires_grad=True) for _ in range(2))
    given = {
        "constraints": [partial(capped, x), *([partial(reading, x, u)] if reading else [])],
        "constraint_lipschitz": 1,
        "lipschitz": 5,
        "strong_convexity": 2,
    }
    if options.pop("tie", False):
        given["equalities"] = [partial(tied, x)]
    players = kind([x], mirror_map=oco.Simplex()), torch.optim.SGD([u], lr)
    closures = partial(risk, x, u), partial(distance, u)
    return oco.JointEstimation(*closures, *players, **given | options)


def optimum(reading=True, tie=False):
    x, u = cp.Variable(3, nonneg=True), TRUTH.numpy()
    rows = [cp.sum(x) == 1, x[:2] <= 0.55, *[u @ x >= 0.65] * reading, *[x[2] == x[1] / 4] * tie]
    return solve(cp.Minimize(cp.sum_squares(x - u) + x[0]), rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_constraint_that_reads_the_estimate_holds_for_the_truth_at_every_round(dtype):
    joint, value, proved = build(dtype=dtype, kind=oco.OnlineMirrorProx), optimum(), []
    for result in (joint.result(), joint.run(3), joint.run(12), joint.solve(1e-4)):
        assert result.holds_for == "truth"
        assert result.lower - 1e-7 <= value <= result.upper + 1e-7
        if "upper" in result.proved:
            assert max(gain(result.x, TRUTH), capped(result.x).max()) <= result.violation == 0
            assert risk(result.x, TRUTH) <= result.upper
        proved.append(len(result.proved))
    assert (result.status, proved[0], proved[-1]) == ("optimal", 1, 2)
    assert result.multipliers[1] > 0.01


def test_equalities_and_constraints_that_do_not_read_it_need_no_constant():
    result = build(None, tie=True, constraint_lipschitz=None).run(500, 1e-4)
    assert (result.status, result.holds_for) == ("optimal", "truth")
    assert result.lower - 1e-7 <= optimum(False, True) <= result.upper + 1e-7
    assert result.rounds < 500
    assert abs(tied(result.x)) < 1e-8


@pytest.mark.parametrize(
    "read",
    [lambda u: u, lambda u: u.detach(), lambda u: u.data, lambda u: u.new_tensor(u.tolist())],
    ids=["plain", "detach", "data", "numbers"],
)
def test_without_its_constant_the_result_is_for_the_estimate_and_says_why(read):
    joint = build(lambda x, u: gain(x, read(u)), lr=0.4, constraint_lipschitz=[1, None])
    result = joint.solve(1e-4)
    assert (result.status, result.holds_for) == ("optimal", "estimate")
    assert "constraints[1] may read the estimate" in result.message
    assert result.value == pytest.approx(optimum(), rel=1e-3)


def test_an_equality_that_reads_an_outside_estimate():
    x, u = torch.zeros(2, requires_grad=True), torch.zeros(1)
    player = torch.optim.Adam([x], 0.1)
    joint = oco.JointEstimation(
        lambda: x @ x, None, player, estimate=u, lipschitz=0, equalities=lambda: x.sum() - u
    )
    joint.step([2.0], error=0.1)
    result = joint.solve()
    assert (result.solved, result.holds_for) == (True, "estimate")
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(("constant", "holds_for"), [(1, "truth"), (None, "estimate")])
def test_a_constraint_may_read_an_estimate_that_is_not_named(constant, holds_for):
    x, u = torch.zeros(1, requires_grad=True), torch.ones(1)
    player = oco.WeightedMirrorDescent([x], mirror_map=oco.Box(0, 5))
    given = {"constraints": lambda: u - x, "constraint_lipschitz": constant}
    joint = oco.JointEstimation(lambda: x.sum(), None, player, lipschitz=0, **given)
    joint.step(error=1.0)
    result = joint.result()
    assert result.holds_for == holds_for
    assert holds_for == "estimate" or result.lower <= 0 < 2 <= result.upper


def test_constraints_that_the_truth_cannot_meet():
    result = build(lambda x, u: 0.8 - u @ x).solve()
    assert (result.status, result.holds_for, result.lower) == ("infeasible", "truth", math.inf)


def test_with_no_proof_the_players_mean_nears_the_constrained_optimum():
    result = build(lr=0.4, certify=False, tie=True).run(400)
    assert (result.status, result.proved) == ("uncertified", ())
    assert result.violation < 0.02
    assert risk(result.x, TRUTH) == pytest.approx(optimum(tie=True), abs=0.03)


def test_a_set_replaced_after_resuming_is_the_one_solved_over(tmp_path):
    build(None).run(3, checkpoint=tmp_path / "run.pt")
    joint = build(None)
    joint.run(6, checkpoint=tmp_path / "run.pt")
    joint.x_player.param_groups[0]["mirror_map"] = oco.Box(0, 0.1)
    assert joint.result().x.max() <= 0.1


def test_a_run_resumes_as_if_unbroken():
    def stepped(joint, rounds):
        for _ in range(rounds):
            joint.step()
        return joint

    saved, loaded = stepped(build(tie=True), 4), build(tie=True)
    loaded.load_state_dict(through_disk(saved.state_dict()))
    twins = [loaded, pickle.loads(pickle.dumps(saved)), copy.deepcopy(saved)]
    expected = stepped(saved, 4).x_player.played()
    for twin in twins:
        torch.testing.assert_close(stepped(twin, 4).x_player.played(), expected)
    with pytest.raises(ValueError, match="other constraints"):
        build().load_state_dict(saved.state_dict())


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: build(constraints=[torch.ones(1)]), r"constraints\[0\] must be a function"),
        (lambda: build(constraint_lipschitz=[1]), "1 entries for 2"),
        (lambda: build(constraint_lipschitz=-1), "constraint_lipschitz"),
        (lambda: build(constraints=()), "needs constraints"),
        (lambda: build(lambda x, u: x <= u).step(), r"constraints\[1\] returned torch.bool"),
        (lambda: build(lambda x, u: -x @ x + 0.4).result(), r"constraints\[1\].*not convex"),
        (lambda: build().spend(100), "use run"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        attempt()
