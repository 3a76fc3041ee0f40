"""Models from the literature, written as they are stated, are proved convex-concave."""

import pytest
import torch
import torch.nn.functional as F

import torch_oco as oco
from torch_oco.functions import Function, examine
from torch_oco.maps import Block

_random = torch.Generator().manual_seed(0)


def uniform(*shape):
    return torch.rand(*shape, generator=_random, dtype=torch.float64)


DATA, LABELS = uniform(40, 5) - 0.5, (uniform(40) - 0.5).sign()
COVARIANCE, MEAN, FLOWS, DISTANCES = DATA.T.cov(), DATA.mean(0), uniform(5, 12), uniform(5, 3)
S0 = torch.tensor([[1, -0.3], [-0.3, 2]], dtype=torch.float64)
SPREAD = 0.5 * torch.outer(S0.diag(), S0.diag()).sqrt()
BOX, BALL, SIMPLEX = oco.Box(-1, 1), oco.Ball(), oco.Simplex()
TIMES = torch.arange(1, 13)


def inventory(x, demand):
    output = x["base"] + x["rule"].tril(-1) @ demand
    stock = 500 + (output.sum(0) - demand).cumsum(0)
    return torch.cat([-output.flatten(), output.sum(1) - 13600, stock - 2000, 500 - stock])


def lot_sizing(x, demand):
    shipped = x["base"] + torch.einsum("ijk,k->ij", x["rule"], demand)
    return demand - x["stock"] - shipped.sum(0) + shipped.sum(1)


def mean_cvar(x, z):
    gain = z @ x["w"]
    return torch.stack([10 * x["tau"] - gain, -40 * x["tau"] - 51 * gain], 1)


def zeros(**shapes):
    return {name: torch.zeros(shape) for name, shape in shapes.items()}


# The function, then the set and the shape (or the named starts) of x, and those of u.
MODELS = {
    "worst covariance in a box": (
        lambda x, s: x @ s @ x,
        (SIMPLEX, 2),
        (oco.Box(S0 - SPREAD, S0 + SPREAD), (2, 2)),
    ),
    "worst volatility": (lambda x, s: (x @ s @ x).sqrt(), (BOX, 3), (oco.Spectrahedron(), (3, 3))),
    "largest eigenvalue": (
        lambda x, y: (y * (COVARIANCE + x.diag())).sum(),
        (BOX, 5),
        (oco.Spectrahedron(), (5, 5)),
    ),
    "stocks": (lambda x, u: -(MEAN + 0.1 * u) @ x, (SIMPLEX, 5), (oco.Budget(2), 5)),
    "mean-variance": (lambda x, m: x @ COVARIANCE @ x - m @ x, (SIMPLEX, 5), (BALL, 5)),
    "inventory": (inventory, ({}, zeros(base=(3, 6), rule=(3, 6, 6))), (oco.Box(800, 1200), 6)),
    "lot sizing": (
        lot_sizing,
        ({"stock": oco.Box(0, 20)}, zeros(stock=4, base=(4, 4), rule=(4, 4, 4))),
        (oco.Box(0, 20), 4),
    ),
    "facility location": (
        lambda x, u: x["open"].sum() + ((20 * (1 + 0.3 * u))[:, None] * DISTANCES * x["to"]).sum(),
        ({"open": oco.Box(0, 1), "to": SIMPLEX}, zeros(open=3, to=(5, 3))),
        (oco.Budget(2), 5),
    ),
    "antenna": (lambda x, u: (DATA * (1 + 0.01 * u)) @ x, (None, 5), (BALL, (40, 5))),
    "bonds": (
        lambda w, d: 90 - (FLOWS.T @ (100 * w / 97)) @ torch.exp(-TIMES * (0.03 + d)),
        (SIMPLEX, 5),
        (oco.Box(-0.02, 0.02), 12),
    ),
    "Bellman update": (
        lambda policy, p: -policy @ (p * FLOWS).sum(1),
        (SIMPLEX, 5),
        (SIMPLEX, (5, 12)),
    ),
    "KL-robust logistic": (
        lambda w, q: q @ F.softplus(-LABELS * (DATA @ w)),
        (oco.Ball(5), 5),
        (oco.KLBall(0.1), 40),
    ),
    "jamming": (
        lambda z, p: torch.log(1 + FLOWS[0] * p / (0.1 + z)).mean(),
        (SIMPLEX, 12),
        (SIMPLEX, 12),
    ),
    "interference": (
        lambda z, p: torch.log1p(p * (1 + FLOWS @ z) ** -2).sum(),
        (SIMPLEX, 12),
        (SIMPLEX, 5),
    ),
    "entropic risk": (lambda w, q: (q @ (-DATA @ w).exp()).log(), (None, 5), (SIMPLEX, 40)),
    "weighted residual": (lambda w, q: (q @ (DATA @ w - 1) ** 2).sqrt(), (None, 5), (SIMPLEX, 40)),
    "mean-CVaR": (mean_cvar, ({"w": SIMPLEX}, zeros(w=5, tau=())), (oco.Box(-1, 9), (30, 5))),
    "proximal coupling": (lambda x, y: (x - y) @ (x - y) - 2 * y @ y, (BOX, 3), (BOX, 3)),
    "difference of squares": (lambda x, y: (x + y) @ (x - y), (BOX, 3), (BOX, 3)),
}


def verdict(function, *variables):
    blocks = [
        Block(over, start if isinstance(start, dict) else torch.zeros(start), "x0")
        for over, start in variables
    ]
    wrapped = Function(lambda x, u: function(blocks[0].shown(x), u), "f")
    return examine(wrapped, blocks, ["convex", "concave"])


@pytest.mark.parametrize("name", MODELS)
def test_models_are_proved(name):
    assert verdict(*MODELS[name]).convexity == "proved"


@pytest.mark.parametrize("radius", [0.2, 0.06])
def test_a_box_of_matrices_must_hold_none_that_is_indefinite(radius):
    middle = torch.tensor([[1.0, 0.9], [0.9, 1.0]])
    wide = oco.Box(middle - radius, middle + radius)
    with pytest.raises(ValueError, match="not convex in x"):
        verdict(lambda x, s: x @ s @ x, (BOX, 2), (wide, (2, 2)))
