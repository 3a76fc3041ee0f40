"""A small network, its data, and a training loop."""

import torch
from torch.testing import assert_close

import torch_oco as oco

_RANDOM = torch.Generator().manual_seed(0)
INPUTS = torch.randn(256, 8, generator=_RANDOM)
TARGETS = INPUTS[:, :1].abs() + INPUTS[:, 1:2] + 0.2 * torch.randn(256, 1, generator=_RANDOM)
BATCHES = torch.randint(256, (1000, 32), generator=_RANDOM)


def vector(*values, **options):
    return torch.tensor(values, requires_grad=True, **options)


def network(dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    layers = torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1)
    return torch.nn.Sequential(*layers).to(dtype)


def error(model, rows=slice(None)):
    dtype = next(model.parameters()).dtype
    return (model(INPUTS[rows].to(dtype)) - TARGETS[rows]).square().mean()


def descend(optimizer, loss, rounds, after=lambda: None):
    for _ in range(rounds):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        with torch.no_grad():
            after()
    return optimizer


def train(model, optimizer, rounds, after=lambda: None, scale=1.0):
    """Go on through `BATCHES` from the optimizer's round."""
    batches = iter(BATCHES[getattr(optimizer, "rounds", 0) :])
    return descend(optimizer, lambda: scale * error(model, next(batches)), rounds, after)


def fitted(rounds, dtype=torch.float32):
    model = network(dtype)
    return model, train(model, oco.AnytimeDescent(model.parameters()), rounds)


def averaged(optimizer):
    """All the averaged weights, end to end."""
    with optimizer.averaged():
        groups = optimizer.param_groups
        return torch.cat([p.detach().flatten() for group in groups for p in group["params"]])


def averaged_error(model, optimizer):
    with optimizer.averaged():
        return error(model).item()


def assert_same(model, other):
    assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)
