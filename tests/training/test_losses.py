"""The worst-case and constrained losses, against exact optima and under rough use."""

import copy
import math
import pickle

import cvxpy
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.training.support import BATCHES, INPUTS, descend, vector

GROUPS = torch.bucketize(torch.arange(256), torch.tensor([180, 247]))
FEATURES = INPUTS[:, :3]
TARGETS = FEATURES[:, 0] * (GROUPS - 0.5) + FEATURES[:, 1] * GROUPS**2 / 2 + 0.5 * INPUTS[:, 3]
MASKS = [group == GROUPS for group in range(3)]

# Each loss, with a call on a batch's losses.
KINDS = {
    "case": (lambda: oco.WorstCaseLoss(oco.CVaRSet(0.25), memory=6), lambda x: (x,)),
    "group": (lambda: oco.WorstGroupLoss(3), lambda x: (x, torch.arange(len(x)) % 3)),
    "constrained": (lambda: oco.ConstrainedLoss(2), lambda x: (x.mean(), x[:2] - 0.3)),
}
every_kind = pytest.mark.parametrize(("build", "inputs"), KINDS.values(), ids=KINDS)


def fit(loss, rounds=700):
    """The squared errors of a linear model after `loss` of each batch's errors and rows."""
    w, batches = torch.zeros(3, requires_grad=True), iter(BATCHES)
    optimizer = oco.AnytimeDescent([w])

    def batch():
        rows = next(batches)
        return loss((FEATURES[rows] @ w - TARGETS[rows]).square(), rows)

    descend(optimizer, batch, rounds).eval()
    return (FEATURES @ w.detach() - TARGETS).square()


def exact_squares():
    return cvxpy.square(FEATURES.numpy() @ cvxpy.Variable(3) - TARGETS.numpy())


def least(objective, *constraints):
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver="CLARABEL")


def played(criterion, inputs, rounds=5):
    for losses in torch.rand(rounds, 8, generator=torch.Generator().manual_seed(1)):
        criterion(*inputs(losses))
    return criterion


# The worst case of a batch.


@pytest.mark.parametrize("size", [1, 3, 40])
def test_the_worst_case_and_its_gradient_are_those_of_the_convex_program(size):
    losses, q = torch.randn(size).double().requires_grad_(), cvxpy.Variable(size, nonneg=True)
    for over, inside in (
        (oco.CVaRSet(0.3), q <= 1 / (0.3 * size)),
        (oco.KLBall(0.2), cvxpy.sum(cvxpy.rel_entr(q, 1 / size)) <= 0.2),
        (oco.ChiSquareBall(0.5), cvxpy.sum_squares(size * q - 1) <= 0.5 * size),
    ):
        value = oco.WorstCaseLoss(over)(losses)
        best = -least(-losses.detach().numpy() @ q, cvxpy.sum(q) == 1, inside)
        assert value.item() == pytest.approx(best, abs=1e-6)
        assert torch.autograd.grad(value, losses)[0].numpy() == pytest.approx(q.value, abs=1e-3)


def test_training_on_batches_comes_near_the_least_cvar():
    criterion, level = oco.WorstCaseLoss(oco.CVaRSet(0.25)), cvxpy.Variable()
    best = least(level + 4 * cvxpy.mean(cvxpy.pos(exact_squares() - level)))
    assert fit(lambda losses, _: criterion(losses), 300).topk(64).values.mean() < 1.02 * best


def test_with_a_memory_batches_of_one_have_a_tail():
    criterion = oco.WorstCaseLoss(oco.CVaRSet(0.2), memory=99)
    values = torch.stack([criterion(loss) for loss in (torch.arange(300.0) * 37 % 100)[:, None]])
    assert values[100:].mean().item() == pytest.approx(89.5)


# The worst group.


def test_training_comes_near_the_least_worst_group_though_batches_often_lack_it():
    criterion, squares = oco.WorstGroupLoss(3), exact_squares()
    best = least(cvxpy.maximum(*(cvxpy.mean(squares[mask.numpy()]) for mask in MASKS)))
    robust = fit(lambda losses, rows: criterion(losses, GROUPS[rows]))
    plain = fit(lambda losses, _: losses.mean(), 100)
    assert max(robust[mask].mean() for mask in MASKS) < 1.08 * best
    assert max(plain[mask].mean() for mask in MASKS) > 2 * best


def test_a_rare_group_that_is_often_absent_is_weighed_without_bias():
    criterion, means = oco.WorstGroupLoss(3, floor=1 / 3), torch.tensor([1.0, 2.0, 6.0])
    values = [criterion(means[GROUPS[rows]], GROUPS[rows]) for rows in BATCHES[:, :16]]
    assert torch.stack(values).mean().item() == pytest.approx(3, rel=0.08)
    assert_close(criterion.group_losses, means.double())


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, [0, 0, 0, 1]),
        ({"floor": 0.1}, [0.1, 0.1, 0.1, 0.7]),
        ({"over": oco.CVaRSet(0.5)}, [0, 0, 0.5, 0.5]),
        ({"over": oco.EuclideanSimplex()}, [0, 0, 0, 1]),
        ({"over": oco.KLBall(0.1, prior=[7, 1, 1, 1])}, None),
        ({"over": oco.ChiSquareBall(0.2)}, None),
    ],
)
def test_the_weights_go_to_the_worst_case_of_their_set(options, limit):
    criterion, means = oco.WorstGroupLoss(4, **options), torch.arange(4.0)
    for _ in range(200 if limit else 40):
        criterion(means, torch.arange(4))
    limit = torch.tensor(limit) if limit else criterion.over.maximizer(means)
    assert_close(criterion.weights, limit.double(), atol=0.02, rtol=0)


def test_a_group_that_never_comes_or_is_gone_does_not_hold_the_weight():
    criterion = oco.WorstGroupLoss(4)
    assert criterion(torch.tensor([1.0, 2.0, 9.0]), [0, 1, 2]) == 4
    for _ in range(300):
        criterion(torch.tensor([1.0, 2.0]), [0, 1])
    assert criterion.weights[1] > 0.6
    assert criterion.group_losses[3].isnan()


def test_a_short_last_batch_counts_for_its_size():
    criterion = oco.WorstGroupLoss(2)
    for _ in range(50):
        criterion(torch.ones(100), torch.arange(100) % 2)
    assert criterion(torch.ones(1), [1]).item() == pytest.approx(0.01, rel=0.1)
    assert_close(criterion.weights, torch.tensor([0.5, 0.5]).double())
    assert criterion.eval()(torch.tensor([3.0]), [1]) == 3


# Constraints.


def test_training_comes_near_the_constrained_optimum_and_its_multiplier():
    criterion, squares, rare = oco.ConstrainedLoss(2), exact_squares(), MASKS[1].numpy()
    limit = cvxpy.mean(squares[rare]) <= 0.4
    best = least(cvxpy.mean(squares[~rare]), limit)

    def parts(losses, rows):
        inside = MASKS[1][rows]
        excess = ((losses - 0.4) * inside).mean() / rare.mean()
        return (losses * ~inside).mean() / (1 - rare.mean()), [excess, losses.mean() - 50]

    loss, (excess, _) = parts(fit(lambda *batch: criterion(*parts(*batch))), slice(None))
    assert loss.item() == pytest.approx(best, rel=0.05)
    assert excess < 0.02
    assert criterion.multipliers.tolist() == pytest.approx([limit.dual_value, 0], rel=0.5)


@pytest.mark.parametrize(
    ("start", "shift", "linear"),
    [(0, 0, False), (1.000001, 0, False), (0, 100, False), (0, 0, True)],
)
def test_without_noise_the_point_and_the_multiplier_settle(start, shift, linear):
    x, criterion = vector(float(start), float(start)), oco.ConstrainedLoss(1)

    def lagrangian():
        if linear:
            return criterion(-x.sum(), x @ x - 2)
        return criterion((x - 2).square().sum() + shift, x[0] - 1)

    descend(torch.optim.SGD([x], 0.05), lagrangian, 400)
    assert x[0].item() == pytest.approx(1, abs=0.01)
    assert criterion.multipliers.item() == pytest.approx(0.5 if linear else 2, rel=0.02)


def test_the_multipliers_follow_what_is_measured_and_the_gradient_its_stand_in():
    x, criterion = vector(0.0), oco.ConstrainedLoss(1)
    descend(torch.optim.SGD([x], 0.05), lambda: criterion((x - 2) ** 2, x - 5, x.detach() - 1), 300)
    assert x.item() == pytest.approx(1, abs=0.01)


def test_with_no_loss_a_feasible_point_is_found_and_with_no_such_point_all_stays_finite():
    x, criterion = vector(3.0), oco.ConstrainedLoss(2)
    optimizer = torch.optim.Adam([x], 0.05)
    descend(optimizer, lambda: criterion(torch.zeros(()), [x - 1, 0 * x]), 100)
    assert x <= 1
    descend(optimizer, lambda: criterion(x**2, [x**2 + 1, 0 * x]), 200)
    assert 0 < criterion.multipliers[0] < 1e3
    assert criterion.multipliers[1] == 0


# What all three share.


@every_kind
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_the_units_change_nothing(build, inputs, scale):
    def scaled(losses):
        first, *rest = inputs(losses)
        return first * scale, *(x / scale if x.is_floating_point() else x for x in rest)

    losses = torch.rand(8).double()
    assert_close(
        played(build(), scaled)(*scaled(losses)) / scale, played(build(), inputs)(*inputs(losses))
    )


@every_kind
def test_evaluation_leaves_the_state_and_inference_mode_does_not_spoil_it(build, inputs):
    with torch.inference_mode():
        criterion = played(build(), inputs)
    before = criterion.state_dict()
    played(criterion.eval(), inputs)
    assert_close(criterion.state_dict(), before, rtol=0, atol=0)
    losses = torch.rand(8, requires_grad=True)
    # Two calls before one backward, as under accumulation.
    (criterion.train()(*inputs(losses)) + criterion(*inputs(losses))).backward()
    assert criterion.rounds == 7
    assert losses.grad.sum() > 1


@every_kind
def test_checkpoints_and_pickles_resume_exactly_inside_a_16_bit_model(build, inputs):
    criterion, fresh = played(build(), inputs), build()
    torch.save(torch.nn.Sequential(criterion).bfloat16().state_dict(), "saved.pt")
    torch.nn.Sequential(fresh).load_state_dict(torch.load("saved.pt"))
    losses = torch.rand(8)
    copies = [fresh, copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion)), criterion]
    assert len({played(each, inputs)(*inputs(losses)).item() for each in copies}) == 1


def test_a_checkpoint_that_does_not_fit_is_refused():
    criterion = played(oco.WorstGroupLoss(3), KINDS["group"][1])
    before = criterion.state_dict()
    for message, saved in {
        "point has shape": oco.WorstGroupLoss(2).state_dict(),
        "upgrade": before | {"version": torch.tensor(2.0)},
        "Missing key": oco.ConstrainedLoss(3).state_dict(),
    }.items():
        with pytest.raises(RuntimeError, match=message):
            criterion.load_state_dict(saved)
    assert_close(criterion.state_dict(), before, rtol=0, atol=0)


@every_kind
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_and_16_bit_losses_give_a_float32_result(build, inputs, dtype):
    losses = torch.rand(8).to(dtype)
    with torch.autocast("cpu"):
        found = played(build(), inputs)(*inputs(losses))
    assert_close(found, played(build(), inputs)(*inputs(losses.float())), rtol=0.01, atol=0)


ONES, IDS, NAN = torch.ones(3), torch.arange(3), torch.tensor([0, math.nan, 0])


@pytest.mark.parametrize(
    ("kind", "inputs", "message"),
    [
        ("case", (ONES.mean(),), 'reduction="none"'),
        ("case", (ONES[:, None],), r"shape \(3, 1\)"),
        ("case", (ONES[:0],), "empty batch"),
        ("case", (IDS,), "not torch.int64"),
        ("case", (NAN,), r"losses\[1\] is nan"),
        ("group", (ONES / 0, IDS), r"losses\[0\] is inf"),
        ("group", (ONES, IDS + 1), "no group 3"),
        ("group", (ONES, IDS - 1), "no group -1"),
        ("group", (ONES, ONES), "must be integers"),
        ("group", (ONES, ["a", "b", "c"]), "must be integers"),
        ("group", (ONES, IDS[:2]), "one id for each"),
        ("group", (ONES[:0], IDS[:0]), "empty batch"),
        ("constrained", (ONES, ONES[:2]), "take its mean"),
        ("constrained", (ONES[0], ONES), "needs 2 in all"),
        ("constrained", (ONES[0], [ONES[0], 1.0]), "list of tensors"),
        ("constrained", (NAN[1], ONES[:2]), "the loss is nan"),
        ("constrained", (ONES[0], NAN[:2]), r"violations\[1\] is nan"),
        ("constrained", (ONES[0], ONES[:2], NAN[:2]), r"measured\[1\] is nan"),
    ],
)
def test_a_bad_batch_is_named_and_leaves_the_state(kind, inputs, message):
    criterion = played(KINDS[kind][0](), KINDS[kind][1])
    before = criterion.state_dict()
    with pytest.raises((TypeError, ValueError), match=message):
        criterion(*inputs)
    assert_close(criterion.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oco.WorstCaseLoss(0.1), "CVaRSet"),
        (lambda: oco.WorstCaseLoss(oco.Ball())(ONES), "do not sum to 1"),
        (lambda: oco.WorstGroupLoss(IDS), "groups must be a number"),
        (lambda: oco.WorstGroupLoss(3, oco.Box(0, 1)), "do not sum to 1"),
        (lambda: oco.WorstGroupLoss(3, oco.KLBall(0.1, prior=[1, 2])), "shape"),
        (lambda: oco.WorstGroupLoss(3, floor=0.5), "floor <= 1/3"),
        (lambda: oco.ConstrainedLoss(0), "count"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@every_kind
def test_another_default_device_changes_nothing(build, inputs):
    batch, criterion = inputs(torch.rand(8)), build()
    with torch.device("meta"):
        found = [criterion(*batch) for _ in range(3)]
    criterion = build()
    assert found == [criterion(*batch) for _ in range(3)]
