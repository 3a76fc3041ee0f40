"""What users do to optimizers, and what breaks those that find their own step."""

import copy
import functools

import pytest
import torch
from torch.optim import lr_scheduler
from torch.testing import assert_close

import torch_oco as oco
from tests.training.support import (
    BATCHES,
    INPUTS,
    assert_same,
    averaged,
    averaged_error,
    descend,
    error,
    fitted,
    network,
    train,
    vector,
)

ROUNDS = 120
# The noise in the targets has variance 0.04, and the best linear model leaves 0.4.
GOOD = 0.06


@functools.cache
def _trained():
    return fitted(ROUNDS)


def trained():
    return copy.deepcopy(_trained())


def test_an_undisturbed_run_is_good():
    model, optimizer = trained()
    assert averaged_error(model, optimizer) < GOOD


# Weights changed from outside.


def test_a_clamp_after_each_step():
    w, target = vector(0.0, 0.0), torch.tensor([3.0, 0.5])
    optimizer, seen = oco.AnytimeDescent([w]), []

    def clamp():
        w.data.clamp_(-1, 1)
        seen.append(optimizer.state[w]["average"].max().item())

    descend(optimizer, lambda: (w - target).square().sum(), 500, clamp)
    assert_close(w.detach(), torch.tensor([1.0, 0.5]), atol=0.02, rtol=0)
    assert_close(averaged(optimizer), torch.tensor([1.0, 0.5]), atol=1e-3, rtol=0)
    assert max(seen) <= 1 + 1e-6


def cap_norms(model):
    for layer in model[0], model[2]:
        layer.weight.mul_((1.5 / layer.weight.norm()).clamp(max=1))


def normalise_rows(model):
    model[0].weight.div_(model[0].weight.norm(dim=1, keepdim=True))


def prune(model):
    model[0].weight[:, 4:] = 0


def decay_by_hand(model):
    for parameter in model.parameters():
        parameter.mul_(0.999)


def add_noise(model):
    for parameter in model.parameters():
        parameter.add_(2e-3 * torch.randn_like(parameter))


def perturb_and_restore(model):
    """As sharpness-aware training does, which leaves rounding behind."""
    for parameter in model.parameters():
        parameter.add_(0.3).sub_(0.3)


@pytest.mark.parametrize(
    "edit", [cap_norms, normalise_rows, prune, decay_by_hand, add_noise, perturb_and_restore]
)
def test_an_edit_after_each_step_trains_as_it_does_under_adam(edit):
    model, peer = network(), network()
    optimizer = train(model, oco.AnytimeDescent(model.parameters()), ROUNDS, lambda: edit(model))
    train(peer, torch.optim.Adam(peer.parameters(), 0.02), ROUNDS, lambda: edit(peer))
    assert averaged_error(model, optimizer) < 1.15 * error(peer)


def test_federated_averaging_every_ten_steps():
    models = [network(), network()]
    optimizers = [oco.AnytimeDescent(model.parameters()) for model in models]
    for turn in range(15):
        for side, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            batches = iter(BATCHES[10 * turn :] // 2 + 128 * side)
            descend(optimizer, lambda model=model, rows=batches: error(model, next(rows)), 10)
        first, second = (model.state_dict() for model in models)
        mean = {key: (first[key] + second[key]) / 2 for key in first}
        for model in models:
            model.load_state_dict(mean)
    assert error(models[0]) < 1.5 * GOOD


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_weights_loaded_at_their_optimum_stay(mode):
    w, target = vector(0.0, 0.0), torch.tensor([3.0, 0.5])
    optimizer = descend(oco.AnytimeDescent([w]), lambda: (w - target).square().sum(), 60)
    getattr(optimizer, mode)()
    target += torch.tensor([-100.0, 7.0])
    w.data.copy_(target + 1e-5)
    assert torch.equal(averaged(optimizer), target + 1e-5)
    optimizer.train()
    strays = []
    descend(optimizer, lambda: (w - target).square().sum(), 200, lambda: strays.append(w - target))
    assert torch.stack(strays).abs().max() < 1e-3


def test_a_network_loaded_in_mid_run_is_the_one_evaluated_and_is_not_spoilt():
    (best, source), model = trained(), network(seed=1)
    optimizer = train(model, oco.AnytimeDescent(model.parameters()), 60)
    source.eval()
    model.load_state_dict(best.state_dict())
    with optimizer.averaged():
        assert_same(model, best)
    errors = []
    train(model, optimizer, 50, lambda: errors.append(error(model)))
    assert max(errors) < 1.3 * error(best)


def test_one_entry_set_by_hand_stays_and_the_rest_go_on():
    w = torch.zeros(1000, requires_grad=True)
    optimizer = descend(oco.AnytimeDescent([w]), lambda: (w[1:] - 100).square().sum(), 40)
    w.data[0] = 1.0
    step = optimizer.step_sizes()
    descend(optimizer, lambda: (w[1:] - 100).square().sum(), 5)
    assert w[0] == averaged(optimizer)[0] == 1
    assert optimizer.step_sizes() > step


def test_a_table_that_renormalises_its_rows_in_the_forward_pass():
    def final_loss(build):
        torch.manual_seed(0)
        table, targets = torch.nn.Embedding(40, 4, sparse=True, max_norm=1.0), torch.randn(40, 4)
        batches, optimizer = iter(BATCHES[:, :16] % 40), build(table.parameters())

        def loss(rows):
            return (table(rows) - targets[rows]).square().sum()

        descend(optimizer, lambda: loss(next(batches)), 200)
        getattr(optimizer, "eval", lambda: None)()
        return loss(torch.arange(40))

    peer = functools.partial(torch.optim.SparseAdam, lr=0.05)
    assert final_loss(oco.AnytimeDescent) < 1.05 * final_loss(peer)


def test_weights_that_are_cast_or_resized_in_mid_run():
    model, optimizer = fitted(40)
    before = averaged_error(model, optimizer)
    train(model.double(), optimizer, 20)
    train(model.bfloat16(), optimizer, 20)
    assert averaged_error(model, optimizer) < before
    model[2].bias.data = torch.zeros(1, 1).bfloat16()
    model[2].bias.grad = torch.ones(1, 1).bfloat16()
    optimizer.step()
    assert model[2].bias < 0


# Scales.


@pytest.mark.parametrize(
    ("start", "target", "dtype"),
    [
        (300, 301, torch.float32),
        (1e6, 1e6 + 100, torch.float32),
        (0, 1e6, torch.float32),
        (0, 1e-6, torch.float32),
        (0.5, 1.5, torch.bfloat16),
        (0.5, 1.5, torch.float16),
    ],
)
def test_the_weights_get_there_whatever_their_size_and_precision(start, target, dtype):
    w = vector(float(start), dtype=dtype)
    optimizer = descend(oco.AnytimeDescent([w]), lambda: (w.float() - target).square().sum(), 250)
    assert abs(averaged(optimizer).item() - target) < 0.02 * (target - start)


@pytest.mark.parametrize("scale", [1e-30, 1e-16, 1e20])
def test_the_scale_of_the_loss_changes_nothing(scale):
    model = network()
    optimizer = train(model, oco.AnytimeDescent(model.parameters()), 40, scale=scale)
    assert_close(averaged(optimizer), averaged(fitted(40)[1]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("when", [0, 50])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_one_batch_on_another_scale_does_no_lasting_harm(when, scale):
    model, optimizer = fitted(when)
    train(model, optimizer, 1, scale=scale)
    train(model, optimizer, ROUNDS)
    assert averaged_error(model, optimizer) < 1.5 * GOOD


def test_zero_gradients_move_nothing_and_do_not_stop_the_search():
    model = network()
    optimizer = train(model, oco.AnytimeDescent(model.parameters()), 50, scale=0.0)
    assert_same(model, network())
    assert averaged_error(model, train(model, optimizer, ROUNDS)) < 1.5 * GOOD


def test_separable_data_does_not_blow_the_weights_up():
    w, signs = torch.zeros(8, requires_grad=True), INPUTS[:, 0].sign()
    features = INPUTS + 0.5 * signs[:, None] * torch.eye(8)[0]
    batches, optimizer = iter(BATCHES), oco.AnytimeDescent([w])

    def loss(rows):
        return torch.nn.functional.softplus(-signs[rows] * (features[rows] @ w)).mean()

    descend(optimizer, lambda: loss(next(batches)), 600)
    assert loss(slice(None)) < 1e-3
    assert w.norm() < 500


def test_a_loss_with_no_minimum_gives_no_nan():
    w = vector(0.0)
    assert descend(oco.AnytimeDescent([w]), w.sum, 400).step_sizes()[0] <= 1e12
    assert -1e16 < w < -1e6


# Schedules.


@pytest.mark.parametrize(
    "schedule",
    [
        lambda x: lr_scheduler.LambdaLR(x, lambda t: 0.01),
        lambda x: lr_scheduler.LambdaLR(x, lambda t: min(t / 100, 1)),
        lambda x: lr_scheduler.CosineAnnealingLR(x, 160),
        lambda x: lr_scheduler.CosineAnnealingWarmRestarts(x, 80),
        lambda x: lr_scheduler.StepLR(x, 120, 0.01),
        lambda x: lr_scheduler.OneCycleLR(x, 1.0, 161, cycle_momentum=False),
    ],
    ids=["small", "warm-up", "cosine", "restarts", "cut", "one cycle"],
)
def test_it_learns_under_a_schedule_with_no_spike(schedule):
    model = network()
    optimizer, errors = oco.AnytimeDescent(model.parameters()), [error(model).item()]
    scheduler = schedule(optimizer)
    train(model, optimizer, 160, lambda: (scheduler.step(), errors.append(error(model).item())))
    assert averaged_error(model, optimizer) < 1.5 * GOOD
    assert max(errors[120:]) < 3 * GOOD


def test_lr_scales_the_step_and_a_small_one_learns_more_slowly():
    model, optimizer = trained()
    step = optimizer.step_sizes()[0]
    optimizer.param_groups[0]["lr"] = 0.01
    assert train(model, optimizer, 50).step_sizes()[0] == pytest.approx(0.01 * step, rel=0.2)
    optimizer.param_groups[0]["lr"], before = 0.0, copy.deepcopy(model)
    train(model, optimizer, 3)
    assert_same(model, before)
    slow = network()
    train(slow, oco.AnytimeDescent(slow.parameters(), 0.01), 40)
    assert error(fitted(40)[0]) < error(slow) < error(network())


# Parameters that come and go.


@pytest.mark.parametrize("others", ["missing", "zero"])
def test_eight_adapters_that_train_in_turn(others):
    adapters, targets = [torch.zeros(8, requires_grad=True) for _ in range(8)], torch.randn(8, 8)
    optimizer = oco.AnytimeDescent(adapters)
    for turn, rows in enumerate(BATCHES[:640]):
        optimizer.zero_grad(set_to_none=others == "missing")
        (INPUTS[rows] @ (adapters[turn % 8] - targets[turn % 8])).square().mean().backward()
        optimizer.step()
    assert (averaged(optimizer) - targets.flatten()).square().mean() < 0.01


@pytest.mark.parametrize("how", ["thawed", "added", "lr"])
def test_trained_weights_that_join_late_do_not_get_the_others_step(how):
    model, source = trained()
    source.eval()
    level, far = error(model).item(), vector(0.0)
    groups = [{"params": [far]}, {"params": model.parameters(), "lr": float(how != "lr")}]
    optimizer = oco.AnytimeDescent(groups[: 1 if how == "added" else 2])
    model.requires_grad_(how != "thawed")
    descend(optimizer, lambda: (far - 50).square().sum() + error(model), 60)
    assert optimizer.step_sizes()[0] > 1
    if how == "added":
        optimizer.add_param_group(groups[1])
    optimizer.param_groups[1]["lr"], errors = 1.0, []
    train(model.requires_grad_(), optimizer, 50, lambda: errors.append(error(model)))
    assert level != max(errors) < 1.3 * level


def test_a_parameter_frozen_in_mid_run_stays():
    model, optimizer = trained()
    before = model[0].requires_grad_(False).weight.clone()
    train(model, optimizer, 5)
    assert torch.equal(model[0].weight, before)


def test_a_new_optimizer_on_trained_weights_makes_no_spike():
    model, optimizer = trained()
    optimizer.eval()
    errors = [error(model)]
    train(model, oco.AnytimeDescent(model.parameters()), 100, lambda: errors.append(error(model)))
    assert max(errors) < 1.3 * errors[0]


def test_the_step_grows_again_when_the_target_moves_after_a_long_rest():
    w, target = vector(0.0, 0.0), torch.tensor([1.0, 2.0])
    optimizer = descend(oco.AnytimeDescent([w]), lambda: (w - target).square().sum(), 600)
    target += 100
    descend(optimizer, lambda: (w - target).square().sum(), 400)
    assert_close(averaged(optimizer), target, atol=1, rtol=0)
