"""Random functions of x and u, most of them not convex: nothing that is read may be false."""

import random
from collections import Counter

import pytest
import torch

from tests.functions import spellings
from torch_oco.functions import Function, gradients, leaves, read

# Each form makes 4 entries from others (E, G), numbers (K) and vectors (V). The near misses of the
# patterns come from drawing each K and V anew.
FORMS = """
    E + G | E - G | K * E | V * E | E + V | E + K | -E | E * G | E * E | E / (K + 3) | V * E + V * G
    B @ E | E @ S | B.abs() @ E | E.flip(0) | E.cumsum(0) | E[groups[:4]] | E.sum() + 0 * V
    torch.cat([E[:2], G[2:]]) | torch.where(V > 0, E, G) | (E[:, None] * B).mean(0) | E[0] * V
    E.abs() | E.relu() | (-E).relu() | E.clamp(min=K) | E.clamp(max=K) | E.clamp(min=G)
    torch.maximum(E, G)
    torch.minimum(E, G) | F.leaky_relu(E, K) | E ** 2 | E ** 3 | E ** 4 | E.exp() | E.abs() ** 1.5
    (E + 2).log() | (E + 2).sqrt() | 1 / (E + K) | (E + K) ** -2 | E.sigmoid() | F.softplus(E)
    E.sqrt() | E.log() | E ** 1.5 | E ** -0.5 | torch.xlogy(E, E) | torch.special.entr(E + K)
    E.max() + V | E.min() * V | E.norm() * V | E.norm(3) - G | E.std() + G | E.logsumexp(0) - G
    (E.sort().values @ V) + G | E.topk(2).values.sum() * V | E.sort().values.cumsum(0)
    E.topk(3, sorted=False).values[:2].sum() + V | (K * E.sort().values[1:]).max() + V
    K * E.relu() + V * (-E).relu() | V * E.abs() + K * (K * E).relu()
    V @ E.relu() - E.abs().sum() + V
    torch.maximum(E, G) + K * (E - G).abs() | torch.where(E > K, K * E, V * E)
    torch.where(E > G, E, G) | torch.where(E <= 0, V * E, E + K) | torch.where(E > 0, E, G)
    torch.where(E > K, K * E ** 2 + K, K * E) | torch.where(E >= 0, K * E ** 2, V * E ** 2 + K * E)
    torch.where(E.abs() < 1, K * E ** 2, K * E.abs() + K)
    torch.where(E.abs() > 1, K * E.abs() - K, E * E)
    (E > 0) * E | (E < K) * G | E * (K - (E < 0).double()) | E * (K * E).sign() | E * (K * E).relu()
    torch.where(E > 0, K, K) * E ** 2 | torch.where(E == 0, K, E) | torch.where(E != 0, E.sqrt(), K)
    E * E.log() | (V * E + K) * (E + K).log() | E * torch.where(E > 0, E, 1).log()
    E * (K * E.clamp(min=0.25)).log() | torch.where(E > 0, E * E.log(), K)
    torch.xlogy(E, K * E + K)
    E * torch.where(E > K, E, K).log() | E * (E.log() - G) | G * E * E | E * E.sqrt()
    E.exp() * G.exp()
    K * E.relu() + torch.log1p(torch.exp(K * E.abs())) | torch.log(K + V * E.exp())
    torch.log(V.abs() @ E.exp() + K) + V | torch.log(E.exp() + K * G.exp())
    (1 - E.sigmoid()).log()
    torch.where(E > 0, K * E + F.softplus(-E), F.softplus(K * E)) | torch.log(E * G)
    E.softmax(0).log() | torch.log(K + G / (E + K)) | (V + (E + 2) ** -2).sqrt()
    torch.log(K + (1 + E.exp()) ** K) | torch.log1p(G * (E + K) ** -0.5)
    (E - K * G.max()).exp().sum().log() + K * G.max() + V | (E + G.abs()).logsumexp(0) + V
    torch.log(G @ E.exp()) + V | (G @ E ** 2).sqrt() + V | torch.log(G.exp() @ E.exp() + K) + V
    (V @ E ** 2 + K).sqrt() + V | (E ** 2 + K * G ** 2).sqrt() | (E ** 4).sum() ** K + V
    E @ S @ E + V | E @ B @ E + V | E @ THIN @ G + V | (E @ S @ E + K).sqrt() + V | E * (S @ E)
    V @ (E * (S @ E)) + V | E ** 2 + K * E * G + G ** 2 | E @ E + K * E.sum() ** 2 + V
    E @ B @ S @ B.T @ E + V | E @ B @ B @ E + V | (B @ E) @ (K * E @ B.T) + V
    (E @ B) @ (B @ E) + V
    E.abs().clamp(max=K) ** 2 + K * E.abs().clamp(max=K) | E.cummax(0).values | E.logcumsumexp(0)
    (((B * E) @ S) * (B * E)).sum(0) | ((S @ (B * E)) * (B * E)).sum(0)
    (((B * E) @ S) * (B * E)).sum(1)
    (E + V) @ (K * S @ E) + V | torch.cat([E @ GRAMS @ E, G[:1]]) | E.norm() ** 2 - K * E @ E + V
    (E @ (0.1 * torch.diag(G) + S) @ E).sqrt() + V | K * E @ (K * torch.diag(G)) @ E + V
    E @ (torch.diag(G) + K * S) @ E + V | E @ torch.outer(G, V) @ E + V
    torch.linalg.eigvalsh(B + torch.diag(E)) @ V + V | torch.linalg.svdvals(B * E).cumsum(0)
    F.huber_loss(E, G, reduction='none')
    F.binary_cross_entropy_with_logits(E, G, reduction='none')
"""
FORMS = [form.strip() for line in FORMS.strip().splitlines() for form in line.split("|")]
NUMBERS = [0.0, 0.5, 0.5, 1.0, 1.0, 1.0, 2.0, -0.5, -1.0, -1.0]
RANGES = [(-1.0, 1.0), (-1.0, 1.0), (0.0, 1.0), (0.5, 2.0), (-2.0, 0.0)]


def expression(chance, depth):
    if not depth:
        return chance.choice(["x", "x", "x", "u", "(x - u)", "(B @ x)", "(x - 0.5)"])
    parts = {name: expression(chance, chance.randrange(depth)) for name in "EG"}
    form, text = chance.choice(FORMS), ""
    for before, letter, after in zip(f" {form}", form, f"{form[1:]} ", strict=False):
        if letter not in "EGKV" or before.isalpha() or after.isalpha():
            text += letter
        elif letter == "V":
            pool = NUMBERS[: chance.choice([7, 10])]
            text += f"torch.tensor({chance.choices(pool, k=4)}).double()"
        else:
            text += parts.get(letter) or f"({chance.choice(NUMBERS)})"
    return f"({text})"


def check(seed):
    """Compare all that is read of one function with the function, and return its curvature in x."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    text = expression(chance, chance.choice([1, 1, 2, 3])) + chance.choice(["", ".sum()"])
    function = Function(eval(f"lambda x, u: {text}", vars(spellings)), "f")
    ranges = [chance.choice(RANGES), chance.choice(RANGES)]

    def draw(on_grid):
        shares = torch.rand(2, 4, generator=generator, dtype=torch.float64)
        shares = (4 * shares).round() / 4 if on_grid else shares
        return [
            low + (high - low) * share for (low, high), share in zip(ranges, shares, strict=True)
        ]

    # A NaN makes a matrix factorisation raise.
    if "linalg" in text and any(
        word in text for word in ("log", "sqrt", "entr", "/", ".5 ", ".5)", "* -")
    ):
        return "unread"
    reading, note = read(function, draw(seed % 2), ranges), f"{text} on {ranges}"
    if not reading.readable:
        return "unread"
    low, high = (
        torch.as_tensor(end.copy() if hasattr(end, "copy") else end)
        for end in reading.intervals(reading.output)
    )
    for trial in range(8):
        point, other = draw(trial % 2), draw(False)
        value = function(*point)
        slack, finite = 1e-9 * (1 + value.abs()), value.abs() < 1e6
        slack += 1e-15 * reading.scale(point, value)
        # Torch's softplus is off by 2e-9 above 20, which later terms may magnify.
        assert ((reading.evaluate(*point) - value).abs() <= 100 * slack)[finite].all(), note
        assert ((low <= value + slack) & (value - slack <= high))[finite].all(), note
        for position in (0, 1):
            check_curvature(function, reading, point, other, position, note)
    return reading.curvature(0)


def check_curvature(function, reading, point, other, position, note):
    def at(z):
        return function(*point[:position], z, *point[position + 1 :]).reshape(-1)

    a, b = point[position], other[position]
    first, middle, last = at(a), at((a + b) / 2), at(b)
    slack, finite = 1e-8 * (1 + first.abs() + last.abs()), first.abs() + last.abs() < 1e6
    for sign, side in ((1, "convex"), (-1, "concave")):
        claimed = torch.from_numpy(~reading.doubted(position, side)) & finite
        assert (sign * ((first + last) / 2 - middle) >= -slack)[claimed].all(), f"{side}: {note}"
        wanted = [side if place == position else None for place in (0, 1)]
        if finite.all() and reading.proves(wanted) and not reading.needs_perturbation(wanted):
            (leaf,) = leaves([a])
            (slope,) = gradients(at(leaf).sum(), [leaf])
            excess = sign * ((last - first).sum() - slope @ (b - a))
            assert not excess < -slack.sum(), f"no subgradient: {note}"


@pytest.mark.parametrize("first", range(0, 400, 200))
def test_nothing_false_is_read(first):
    found = Counter(check(seed) for seed in range(first, first + 200))
    assert min(found["convex"], found["unknown"]) >= 20
    assert found["concave"] >= 3
