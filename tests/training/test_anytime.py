"""`AnytimeDescent`: its update against a plain statement, its two modes, and its checkpoints."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.training.support import (
    INPUTS,
    assert_same,
    averaged,
    descend,
    error,
    fitted,
    network,
    train,
    vector,
)


def plain_run(start, gradient_at, rounds, decay):
    """The method in terms of x and z, with nothing for storage or safety."""
    x, z, squares = start.clone(), start.clone(), 0
    step = largest = 1e-4
    search_total = total = onward = size = 0
    for t in range(1, rounds + 1):
        y = 0.8 * x + 0.2 * z
        g = gradient_at(y)
        search_total += largest**2 * t
        share = largest**2 * t / search_total
        onward += share * (float(g @ (x - z)) - onward)
        size += share * (float((g * (x - z)).abs().sum()) - size)
        if onward > 0:
            step, onward = step * math.exp(min(0.3 * onward / size / share, 0.2)), 0
        elif size:
            step *= math.exp(-min(2 * share, 0.02) * (onward / size) ** 2)
        largest = max(largest, step)
        total += largest**2 * t
        x = x + min(largest**2 * t / total, 0.2) * (z - x)
        squares += (0.002 + 0.998 * 3 / (t + 2)) * (g * g - squares)
        z = z - step * (g / squares.sqrt() + decay * y)
    return 0.8 * x + 0.2 * z, x, step


@pytest.mark.parametrize("decay", [0, 0.1])
def test_the_update_is_the_plain_statement(decay):
    matrix, start = torch.randn(9, 6).double(), torch.randn(6).double()
    parts = [part.clone().requires_grad_() for part in start.split([2, 4])]
    optimizer = oco.AnytimeDescent(parts, weight_decay=decay)
    descend(optimizer, lambda: (matrix @ torch.cat(parts) - 1).square().sum() / 2, 70)
    y, x, step = plain_run(start, lambda y: matrix.T @ (matrix @ y - 1), 70, decay)
    assert_close(torch.cat(parts), y)
    assert_close(averaged(optimizer), x)
    assert optimizer.step_sizes() == pytest.approx([step])
    assert step > 0.01


def test_the_average_reaches_the_least_squares_answer_from_noisy_batches():
    targets = INPUTS @ torch.arange(8.0) + torch.randn(len(INPUTS))
    weights = torch.zeros(8, requires_grad=True)
    optimizer = oco.AnytimeDescent([weights])

    def loss(rows):
        return (INPUTS[rows] @ weights - targets[rows]).square().mean()

    descend(optimizer, lambda: loss(torch.randint(len(INPUTS), (16,))), 600)
    best = torch.linalg.lstsq(INPUTS, targets[:, None]).solution[:, 0]
    assert_close(averaged(optimizer), best, atol=0.07, rtol=0)


def test_maximize_mirrors_descent_and_complex_weights_are_pairs_of_reals():
    up, down, both = vector(0.0, 0.0), vector(0.0, 0.0), vector(0j)
    target = torch.tensor([2.0, -1.0])
    descend(oco.AnytimeDescent([down]), lambda: (down - target).square().sum(), 40)
    descend(oco.AnytimeDescent([up], maximize=True), lambda: -(up - target).square().sum(), 40)
    descend(
        oco.AnytimeDescent([both]), lambda: (torch.view_as_real(both) - target).square().sum(), 40
    )
    assert_close(up, down)
    assert_close(torch.view_as_real(both)[0], down)


def test_the_state_is_three_float32_numbers_a_trained_weight():
    model = network(torch.bfloat16)
    model[0].requires_grad_(False)
    whole_numbers = torch.arange(3)
    optimizer = train(model, oco.AnytimeDescent([*model.parameters(), whole_numbers]), 2)
    states = optimizer.state_dict()["state"].values()
    tensors = [x for state in states for x in state.values() if torch.is_tensor(x)]
    assert {tensor.dtype for tensor in tensors} == {torch.float32}
    assert sum(map(torch.numel, tensors)) == 3 * sum(map(torch.numel, model[2].parameters()))


def test_a_groups_lr_scales_its_step_and_the_gradient_is_left_alone():
    parts = [vector(0.0), vector(0.0), vector(0.0), torch.zeros(0, requires_grad=True)]
    rates = [1.0, 0.25, 0.0, 1.0]
    groups = [{"params": [part], "lr": lr} for part, lr in zip(parts, rates, strict=True)]
    descend(oco.AnytimeDescent(groups), lambda: -3 * torch.cat(parts).sum(), 20)
    assert_close(torch.cat(parts), parts[0].detach() * torch.tensor(rates[:3]))
    assert parts[0] > 1e-3
    assert parts[1].grad == -3


def test_the_decay_is_decoupled_from_the_loss():
    """A steady gradient of any size is balanced where weight_decay·weight = 1, as under AdamW."""
    for slope in 1e-6, 1e6:
        weight = vector(0.0)
        optimizer = oco.AnytimeDescent([weight], weight_decay=0.5)
        descend(optimizer, lambda slope=slope, weight=weight: -slope * weight.sum(), 200)
        assert averaged(optimizer).item() == pytest.approx(2, abs=0.01)


# The two modes.


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_switching_changes_nothing_however_it_is_nested_or_left(dtype):
    (model, optimizer), (twin, undisturbed) = fitted(30, dtype), fitted(30, dtype)
    live, mean = copy.deepcopy(model), averaged(optimizer)
    with pytest.raises(KeyError), optimizer.averaged():  # noqa: PT012
        with optimizer.averaged():
            assert not torch.equal(model[0].weight, live[0].weight)
        assert torch.equal(averaged(optimizer), mean)
        assert not optimizer.training
        raise KeyError
    assert_same(model, live)
    with torch.inference_mode():
        for switch in optimizer.eval, optimizer.eval, optimizer.train, optimizer.train:
            switch()
    train(model, optimizer, 5)
    train(twin, undisturbed, 5)
    assert_same(model, twin)


def test_a_step_at_the_averaged_weights_is_an_error():
    model, optimizer = fitted(3)
    optimizer.eval()
    optimizer.add_param_group({"params": [vector(0.0)]})
    with pytest.raises(RuntimeError, match=r"call optimizer.train\(\)"):
        train(model, optimizer, 1)
    assert optimizer.rounds == 3


def test_autocast_sees_the_switch():
    model, optimizer = fitted(40)
    with torch.autocast("cpu"):
        live = model(INPUTS)
        with optimizer.averaged():
            assert not torch.equal(model(INPUTS), live)


def test_batch_norm_is_refreshed_at_the_average_and_all_else_is_left():
    norms = [torch.nn.BatchNorm1d(4), torch.nn.BatchNorm1d(4)]
    model = torch.nn.Sequential(
        torch.nn.Linear(8, 4), torch.nn.Dropout(), *norms, torch.nn.Linear(4, 1)
    )
    optimizer = train(model, oco.AnytimeDescent(model.parameters()), 40)
    frozen = norms[1].eval().running_mean.clone()
    with optimizer.averaged(), torch.no_grad():
        hidden = model[0](INPUTS)
    halves = INPUTS.chunk(2)
    for batches in halves, [(half, None) for half in halves], [{"input": x} for x in halves]:
        norms[0].reset_running_stats()
        optimizer.refresh_batch_norm(model, batches)
        assert_close(norms[0].running_mean, hidden.mean(0))
        assert_close(norms[0].running_var, hidden.var(0), rtol=0.02, atol=0)
    for batches, forward, kind in ([], None, ValueError), ([INPUTS, 1], model, TypeError):
        with pytest.raises(kind):
            optimizer.refresh_batch_norm(model, batches, forward)
        assert_close(norms[0].running_mean, hidden.mean(0))
    assert torch.equal(norms[1].running_mean, frozen)
    assert [optimizer.training, model[1].training, norms[1].training] == [True, True, False]
    assert norms[0].momentum == 0.1


# Checkpoints.


def through_a_file(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_checkpoint_from_either_mode_resumes_exactly(dtype, mode, order):
    model, optimizer = fitted(25, dtype)
    getattr(optimizer, mode)()
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    twin, resumed = fitted(2, dtype)
    for thing, state in list(zip((twin, resumed), saved, strict=True))[::order]:
        thing.load_state_dict(state)
    assert resumed.training == (mode == "train")
    for pair in (model, optimizer), (twin, resumed):
        pair[1].train()
        train(*pair, 5)
    assert_same(model, twin)
    assert torch.equal(averaged(optimizer), averaged(resumed))
    assert saved[1]["state"][0]["step"] == 25


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_and_pickles_go_on_alike(clone):
    pair = fitted(20)
    pair[1].eval()
    other = clone(pair)
    for model, optimizer in pair, other:
        optimizer.train()
        train(model, optimizer, 5)
    assert_same(pair[0], other[0])


def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing():
    model, optimizer = fitted(3)
    before, newer = copy.deepcopy(optimizer.state_dict()), copy.deepcopy(optimizer.state_dict())
    newer["param_groups"][0]["anytime_version"] += 1
    narrow = torch.nn.Sequential(torch.nn.Linear(8, 2), torch.nn.Linear(2, 1))
    for message, checkpoint in {
        "not a checkpoint of AnytimeDescent": torch.optim.Adam(model.parameters()).state_dict(),
        "upgrade": newer,
        r"groups have \[2\]": oco.AnytimeDescent(model[0].parameters()).state_dict(),
        r"saved with \(2, 8\)": train(
            narrow, oco.AnytimeDescent(narrow.parameters()), 1
        ).state_dict(),
    }.items():
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(checkpoint)
    assert_close(optimizer.state_dict()["state"], before["state"], rtol=0, atol=0)


# Bad input.


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("rounds", [0, 3])
def test_a_gradient_that_is_not_finite_is_refused_before_anything_moves(bad, rounds):
    model = network()
    optimizer = train(model, oco.AnytimeDescent(model.named_parameters()), rounds)
    twin, before = copy.deepcopy(model), copy.deepcopy(optimizer.state_dict())
    error(model).backward()
    model[2].weight.grad[0, 1] = bad
    with pytest.raises(ValueError, match=f"gradient of 2.weight holds {bad}"):
        optimizer.step()
    assert_same(model, twin)
    assert_close(optimizer.state_dict()["state"], before["state"], rtol=0, atol=0)
    assert optimizer.rounds == rounds


def test_bad_settings_and_weights_are_named():
    weight = vector(0.0)
    for key, value in ("lr", -1), ("weight_decay", math.nan), ("first_step", 0):
        with pytest.raises(ValueError, match=key):
            oco.AnytimeDescent([{"params": [weight], key: value}])
    with pytest.warns(UserWarning, match="ignores betas"):
        optimizer = oco.AnytimeDescent([{"params": [weight], "betas": (0.9, 0.99)}])
    descend(optimizer, weight.sum, 1)
    weight.data.fill_(math.nan)
    with pytest.raises(ValueError, match="parameter 0 of group 0 holds a NaN"):
        optimizer.step()


# Sparse gradients.


def test_a_sparse_step_moves_only_its_rows_each_on_its_own_clock():
    table = torch.nn.Embedding(5, 3, sparse=True)
    start, optimizer = table.weight.detach().clone(), oco.AnytimeDescent(table.parameters())
    descend(optimizer, lambda: table(torch.tensor([0, 1, 1])).square().sum(), 10)
    before = table.weight.detach().clone()
    descend(optimizer, lambda: table(torch.tensor([0, 2])).square().sum(), 1)
    assert (table.weight != before).any(1).tolist() == [True, False, True, False, False]
    # Row 2 takes a first step, which is 0.2 of the step found, whatever its gradient.
    moved = (table.weight - start)[2].detach()
    assert_close(moved, -0.2 * optimizer.step_sizes()[0] * start[2].sign(), rtol=0.01, atol=0)
    assert optimizer.state[table.weight]["step"].flatten().tolist() == [11, 10, 1, 0, 0]
    assert torch.equal(averaged(optimizer)[9:], start[3:].flatten())


def test_sparse_gradients_of_all_rows_are_the_dense_ones_through_a_checkpoint():
    tables = [torch.ones(4, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    dense, mixed = (oco.AnytimeDescent([table], weight_decay=0.1) for table in tables)
    forms = [lambda g: g.to_sparse(1), lambda g: g, torch.Tensor.to_sparse]
    for index, noise in enumerate(torch.randn(30, 4, 3).double()):
        tables[0].grad = tables[0].detach() + noise
        tables[1].grad = forms[index % 3](tables[1].detach() + noise)
        dense.step()
        mixed.step()
        if index == 10:
            mixed.load_state_dict(through_a_file(mixed.state_dict()))
    assert_close(averaged(mixed), averaged(dense))
    assert_close(*tables)


def test_an_empty_sparse_gradient_and_one_with_a_nan():
    table = torch.nn.Embedding(5, 3, sparse=True, padding_idx=0)
    start, optimizer = table.weight.detach().clone(), oco.AnytimeDescent(table.parameters())
    descend(optimizer, lambda: table(torch.tensor([0])).sum(), 2)
    with pytest.raises(ValueError, match="holds nan"):
        descend(optimizer, lambda: table(torch.tensor([1])).sum() * math.nan, 1)
    assert torch.equal(table.weight, start)


def test_lazy_modules_step_hooks_and_another_default_device():
    model, calls = torch.nn.LazyLinear(1), []
    optimizer = oco.AnytimeDescent(model.parameters())
    optimizer.register_step_post_hook(lambda *_: calls.append(optimizer.rounds))
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append(len(optimizer.state)))
    with optimizer.averaged():
        model(INPUTS)
    error(model).backward()
    with torch.device("meta"):
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
        assert averaged(optimizer).isfinite().all()
    assert calls == [1, 2]
