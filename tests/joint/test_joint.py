"""Problems with a known u*: the interval never misses, and the paper's rates hold."""

import math

import pytest
import torch

import torch_oco as oco
from tests.support import curve, events, through_disk

TRUTH = torch.tensor([0.6, -0.3, 0.05], dtype=torch.float64)
CURVATURE = torch.tensor([1.0, 0.5, 0.2], dtype=torch.float64)
BOX, ROOT3 = oco.Box(-0.5, 0.5), math.sqrt(3)
DESCENT, PROX = oco.WeightedMirrorDescent, oco.OnlineMirrorProx

# Each case: f, its minimiser at u*, the player, and its constants in u (G and L) while ‖u‖ ≤ 1.5.
CASES = {
    "lipschitz": (
        lambda x, u: (x - 0.2).abs().sum() + u @ x,
        torch.full((3,), 0.2, dtype=torch.float64),
        lambda x, t: DESCENT([x], mirror_map=BOX, step_size=oco.Lipschitz(ROOT3 + 1.5, t)),
        (ROOT3 / 2, 1.0),
    ),
    "smooth": (
        lambda x, u: x @ x / 2 - u @ x,
        TRUTH.clamp(-0.5, 0.5),
        lambda x, t: PROX([x], mirror_map=BOX, step_size=oco.Smooth(1.0)),
        (ROOT3 / 2, 1.0),
    ),
    "strong": (
        lambda x, u: x @ x / 2 - u @ x + 0.15 * x.abs().sum(),
        torch.nn.functional.softshrink(TRUTH, 0.15),
        lambda x, t: DESCENT([x], mirror_map=BOX, step_size=oco.StronglyConvex(1.0)),
        (ROOT3 / 2, 1.0),
    ),
}
CASES["default"] = (
    *CASES["strong"][:2],
    lambda x, t: DESCENT([x], mirror_map=BOX),
    CASES["strong"][3],
)


def smooth_loss(u):
    return CURVATURE.to(u) @ (u - TRUTH.to(u)).square() / 2


ESTIMATORS = {
    "linear": (smooth_loss, lambda u: DESCENT([u], lr=1.0, mirror_map=oco.Ball())),
    "on the edge": (
        lambda u: smooth_loss(u) - u[0],
        lambda u: PROX([u], mirror_map=oco.Box(-0.6, 0.6)),
    ),
    "kinked": (
        lambda u: smooth_loss(u) + 0.05 * (u - TRUTH.to(u)).abs().sum(),
        lambda u: DESCENT([u], mirror_map=oco.Ball(), step_size=oco.StronglyConvex(0.2)),
    ),
    "adam": (smooth_loss, lambda u: torch.optim.Adam([u], lr=0.05)),
    "lbfgs": (smooth_loss, lambda u: torch.optim.LBFGS([u], max_iter=2)),
}


def build(case, estimator="linear", horizon=100, dtype=torch.float64, constants=True, **options):
    (f, _, player, (g, gradient)), (loss, optimizer) = CASES[case], ESTIMATORS[estimator]
    x, u = (torch.zeros(3, dtype=dtype, requires_grad=True) for _ in range(2))
    if constants:
        options = {
            "lipschitz": g,
            "gradient_lipschitz": gradient,
            "strong_convexity": 0.2,
        } | options
    return oco.JointEstimation(
        lambda: f(x, u), lambda: loss(u), player(x, horizon), optimizer(u), **options
    )


def require_true(case, result):
    """Returns the true suboptimality."""
    f, best = CASES[case][:2]
    optimum, reached = f(best, TRUTH).item(), f(result.x.double(), TRUTH).item()
    assert result.holds_for == "truth"
    assert result.lower <= optimum <= reached + 1e-15
    assert reached <= result.upper
    assert (result.estimate - TRUTH).norm() <= result.estimate_error + 1e-16
    assert reached - optimum <= result.regret + result.gradient_penalty
    return reached - optimum


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_the_interval_never_misses(case, estimator, dtype):
    joint = build(case, estimator, dtype=dtype)
    for rounds in (1, 1, 3, 15, 80):
        result = joint.run(rounds)
        require_true(case, result)
    promised = joint.x_player.guarantee() + result.gradient_penalty + 2 * result.value_penalty
    assert result.gap <= promised


@pytest.mark.parametrize(("case", "power"), [("lipschitz", 0.5), ("smooth", 1), ("strong", 1)])
@pytest.mark.parametrize("slow", [False, True], ids=["linear estimates", "1/t estimates"])
def test_the_papers_rates(case, power, slow):
    f, _, player, (g, gradient) = CASES[case]
    bounds = []
    for rounds in (50, 800):
        x, u = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.zeros_like(TRUTH)

        def error(t):
            return 0.5 / t if slow else 0.7**t

        x_player = player(x, rounds)
        constants = {"lipschitz": g, "gradient_lipschitz": gradient, "error_bound": error}
        joint = oco.JointEstimation(
            lambda x=x, u=u: f(x, u), None, x_player, estimate=u, **constants
        )
        stream = (TRUTH + error(t) / ROOT3 for t in range(1, rounds + 1))
        result = joint.run(10**6, estimates=stream)
        require_true(case, result)
        assert result.rounds == rounds
        assert result.regret < x_player.guarantee()
        bounds.append(x_player.guarantee() + result.gradient_penalty + result.value_penalty)
    # Uniform weights on errors of 1/t cost a factor of log T.
    allowance = math.log(800) / math.log(50) if slow and case == "smooth" else 1.1
    assert bounds[1] <= allowance * bounds[0] / 16**power


@pytest.mark.parametrize("case", ["default", "smooth"])
def test_without_constants_the_interval_is_for_the_estimate(case):
    f, joint = CASES[case][0], build(case, constants=False)
    for rounds in (3, 400):
        result = joint.run(rounds)
        best = BOX.project(
            torch.nn.functional.softshrink(result.estimate, 0.15 * (case == "default"))
        )
        assert result.holds_for == "estimate"
        assert "latest estimate" in result.message
        assert (
            result.lower <= f(best, result.estimate) <= f(result.x, result.estimate) <= result.upper
        )
    assert result.gap < 3e-3


def test_a_tolerance_ends_the_run_and_the_terms_are_logged():
    result = build("strong", log_dir="log").run(10_000, tol=1e-2)
    assert result.status == "optimal"
    assert result.rounds < 1000
    for term in ("regret", "gradient_penalty", "value_penalty", "estimate_error", "lower"):
        logged = curve(events("log"), f"joint/{term}")[result.rounds]
        assert logged == pytest.approx(getattr(result, term), rel=1e-5)


def test_a_network_may_be_the_estimate():
    inputs = torch.randn(50, 2)
    model, x = (
        torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)),
        torch.zeros(1, requires_grad=True),
    )
    joint = oco.JointEstimation(
        lambda: (x - model(torch.tensor([0.3, 0.1]))).abs().sum(),
        lambda: (model(inputs)[:, 0] - inputs.sum(1)).square().mean(),
        DESCENT([x], mirror_map=BOX, weights="linear"),
        torch.optim.Adam(model.parameters(), lr=0.03),
    )
    result = joint.run(400)
    assert (result.holds_for, len(result.estimate)) == ("estimate", 4)
    assert result.lower <= 0 <= result.upper < 0.05
    assert result.x.item() == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("moved_to", [-5.0, 5.0])
def test_an_estimate_changed_after_its_round_does_not_keep_its_old_bound(moved_to):
    def new():
        x, u = torch.zeros(1, requires_grad=True), torch.zeros(1)
        player = DESCENT([x], mirror_map=BOX)
        return oco.JointEstimation(lambda: x @ x + u[0], None, player, estimate=u, lipschitz=1), u

    (joint, u), (resumed, _) = new(), new()
    joint.step(torch.zeros(1), error=0.01)
    u.fill_(moved_to)
    resumed.load_state_dict(joint.state_dict())
    for result in (joint.result(), resumed.result()):
        assert result.lower <= 0 <= result.upper
        assert result.estimate_error == pytest.approx(5.01)


def test_restarts_follow_a_drift():
    errors = []
    for options in ({"drifting": True}, {"restart_every": 50}):
        x, u, target = (torch.zeros(3, dtype=torch.float64, requires_grad=i < 2) for i in range(3))
        joint = oco.JointEstimation(
            lambda x=x, u=u: x @ x / 2 - u @ x,
            lambda u=u, target=target: (u - target).square().sum() / 2,
            DESCENT([x], mirror_map=BOX),
            torch.optim.SGD([u], lr=0.5),
            lipschitz=ROOT3 / 2,
            strong_convexity=1.0,
            **options,
        )
        for t in range(200):
            target.fill_(0.4 - t / 250)
            joint.step()
            if t % 23 == 0:
                assert joint.result().lower <= -(target @ target) / 2 <= joint.result().upper
        errors.append((joint.result().x - target).norm())
    assert errors[1] < errors[0] / 3


def test_minibatches_give_an_answer_and_no_proof():
    x, u = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    joint = oco.JointEstimation(
        lambda: (x - u + 0.1 * torch.randn(3)).square().sum(),
        lambda: (u - TRUTH + 0.1 * torch.randn(3)).square().sum() / 2,
        DESCENT([x], mirror_map=BOX, weights="linear"),
        DESCENT([u], step_size=oco.StronglyConvex(1.0)),
        certify=False,
    )
    result = joint.run(500)
    assert (result.status, result.holds_for, result.gap) == ("uncertified", None, math.inf)
    assert (result.x - CASES["smooth"][1]).norm() < 0.04


@pytest.mark.parametrize("estimator", ["kinked", "adam", "lbfgs"])
def test_one_checkpoint_resumes_both_players(estimator):
    unbroken, resumed = (build("smooth", estimator, dtype=torch.float32) for _ in range(2))
    unbroken.run(4)
    resumed.load_state_dict(through_disk(unbroken.state_dict()))
    a, b = unbroken.run(5), resumed.run(5)
    assert (a.lower, a.upper, a.x.tolist(), a.rounds) == (b.lower, b.upper, b.x.tolist(), 9)


def test_misuse_is_refused_and_changes_nothing():
    joint = build("smooth", strong_convexity=5.0)
    joint.step()
    before = joint.x_player.param_groups[0]["params"][0].tolist()
    with pytest.raises(ValueError, match="not 5-strongly convex"):
        joint.step()
    assert (joint.rounds, joint.x_player.param_groups[0]["params"][0].tolist()) == (1, before)
    with pytest.raises(ValueError, match="to feed estimates in"):
        joint.step(TRUTH)
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="objective is not convex"):
        oco.JointEstimation(lambda: -x @ x, None, DESCENT([x], mirror_map=BOX)).run(5)


def slow_estimation(condition, **constants):
    """A joint estimation, a count of its closures' calls, and its true f and least value."""
    truth = torch.randn(20, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 3
    curvature = condition ** -torch.linspace(0, 1, 20, dtype=torch.float64)
    x, u = (torch.zeros_like(truth, requires_grad=True) for _ in range(2))
    calls = []

    def cost(x, u=truth):
        return (x - u).square().sum() / 2 + 0.1 * x.abs().sum()

    joint = oco.JointEstimation(
        lambda: calls.append(1) or cost(x, u),
        lambda: calls.append(1) or curvature @ (u - truth).square() / 2,
        DESCENT([x], step_size=oco.StronglyConvex(1.0)),
        torch.optim.SGD([u], lr=1.0),
        **constants,
    )
    return joint, calls, cost, cost(torch.nn.functional.softshrink(truth, 0.1))


@pytest.mark.parametrize("condition", [3.0, 30.0, 300.0])
@pytest.mark.parametrize("told", [False, True], ids=["no constants", "constants"])
def test_a_budget_is_divided_nearly_as_well_as_in_hindsight(condition, told):
    budget, errors = 400, []
    for share in (0.1, 0.5, 0.9):
        joint, _, cost, least = slow_estimation(condition)
        (x,), (u,) = (p.param_groups[0]["params"] for p in (joint.x_player, joint.u_player))
        curvature = condition ** -torch.linspace(0, 1, 20, dtype=torch.float64)
        truth = torch.randn(20, generator=torch.Generator().manual_seed(0), dtype=u.dtype) / 3
        estimate = truth * (1 - (1 - curvature) ** round(share * budget))
        for _ in range(round((1 - share) * budget)):
            x.grad = x.detach() - estimate + 0.1 * x.detach().sign()
            joint.x_player.step()
        errors.append(cost(joint.x_player.average()[0]) - least)
    constants = {"lipschitz": 3.0, "strong_convexity": 1 / condition} if told else {}
    joint, calls, cost, least = slow_estimation(condition, **constants)
    result = joint.spend(budget)
    assert 0.98 * budget <= len(calls) <= budget
    assert cost(result.x) - least <= 4 * min(errors)
    assert result.holds_for == ("truth" if told else "estimate")
    assert not told or result.lower <= least <= cost(result.x) <= result.upper


@pytest.mark.parametrize("case", CASES)
def test_solve_finishes_the_decision(case):
    result = build(case).solve(1e-5)
    require_true(case, result)
    assert result.status == "optimal"
    assert result.gap <= 1e-5 * abs(result.value) + 1e-7


def test_solve_accepts_an_error_bound_that_is_small_enough_and_falls_no_further():
    x, u = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = DESCENT([x], mirror_map=BOX), torch.optim.SGD([u], lr=1.0)
    closures = lambda: 1 + (x - u).abs().sum(), lambda: (u - TRUTH).square().sum() / 2
    joint = oco.JointEstimation(
        *closures, *players, lipschitz=2, error_bound=lambda t: 2e-7 + (t == 1)
    )
    result = joint.solve(1e-6)
    assert (result.status, result.rounds < 10) == ("optimal", True)
    assert result.lower <= 1.1 <= result.upper


def test_solve_without_constants_waits_for_the_estimate():
    result = build("default", constants=False).solve(1e-6)
    f, best = CASES["default"][:2]
    assert (result.status, result.holds_for) == ("optimal", "estimate")
    assert result.value == pytest.approx(f(best, TRUTH).item(), rel=1e-5)


def test_solve_says_when_the_estimate_is_the_limit():
    result = build("smooth", dtype=torch.float32).solve(1e-9)
    require_true("smooth", result)
    assert (result.status, result.rounds < 2000) == ("limit", True)
    assert "no longer falls" in result.message


def test_solve_on_several_parameters_and_an_unbounded_set():
    x, shift, u = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(3))
    groups = [{"params": [x], "mirror_map": BOX}, {"params": [shift]}]
    result = oco.JointEstimation(
        lambda: x @ x / 2 - u @ x + (shift - 1).square().sum() / 2,
        lambda: smooth_loss(u),
        DESCENT(groups, step_size=oco.StronglyConvex(1.0)),
        torch.optim.SGD([u], lr=1.0),
        lipschitz=1,
        strong_convexity=0.2,
    ).solve()
    f, best = CASES["smooth"][:2]
    assert result.status == "optimal"
    assert result.lower <= f(best, TRUTH) <= result.upper
    assert result.x[1].tolist() == pytest.approx([1, 1, 1], abs=1e-3)
