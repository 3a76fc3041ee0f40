"""Training tasks beyond the six of shared/training_tasks.py, and the loop that runs them.

`task(make, seed)` returns a held-out loss. `make(parameters, steps)` returns an optimizer, or one
with its scheduler. The four in `HELD_OUT` had no part in choosing `AnytimeDescent`'s constants.
"""

import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import learning_tasks
import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional

Make = Callable[[list[Tensor], int], Any]


def fit(model: nn.Module, batch: Callable, test: Callable, make: Make, steps: int) -> float:
    made = make([p for p in model.parameters() if p.requires_grad], steps)
    optimizer, scheduler = made if isinstance(made, tuple) else (made, None)
    getattr(optimizer, "train", lambda: None)()
    model.train()
    for _ in range(steps):
        optimizer.zero_grad()
        if not (loss := batch()).isfinite():
            return math.inf
        loss.backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    getattr(optimizer, "eval", lambda: None)()
    model.eval()
    with torch.no_grad():
        torch.manual_seed(99)
        return float(test())


def _fit_rows(
    model: nn.Module, loss: Callable, make: Make, rows: int, size: int, steps: int
) -> float:
    """Train on the first `rows` rows in batches of `size`, and test on the others."""
    return fit(
        model,
        lambda: loss(torch.randint(rows, (size,))),
        lambda: loss(slice(rows, None)),
        make,
        steps,
    )


def _perceptron(*widths: int, activation: type[nn.Module] = nn.SiLU) -> nn.Sequential:
    layers = [x for a, b in itertools.pairwise(widths) for x in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def recurrent(make: Make, seed: int) -> float:
    """An LSTM that follows a noisy nonlinear system with a memory of 6 steps. Squared error."""
    torch.manual_seed(99)
    drive, state = torch.randn(11000, 24), torch.zeros(11000, 24)
    for t in range(6, 24):
        mixed = 0.5 * state[:, t - 1] - 0.2 * state[:, t - 3] + drive[:, t] * drive[:, t - 6].tanh()
        state[:, t] = mixed.tanh() + 0.3 * drive[:, t - 2]
    state += 0.2 * torch.randn_like(state)
    torch.manual_seed(seed)
    model = nn.ModuleList([nn.LSTM(1, 32, batch_first=True), nn.Linear(32, 1)])

    def loss(rows: Any) -> Tensor:
        predicted = model[1](model[0](drive[rows, :, None])[0])[..., 0]
        return functional.mse_loss(predicted[:, 6:], state[rows, 6:])

    return _fit_rows(model, loss, make, 10000, 32, 1000)


def autoencoder(make: Make, seed: int) -> float:
    """A variational autoencoder on shifted copies of scikit-learn's digits. Nats an image."""
    images = torch.tensor(datasets.load_digits().images / 16).float()
    images = functional.pad(images[np.random.default_rng(0).permutation(len(images))], (2,) * 4)
    images = images.unfold(1, 10, 1).unfold(2, 10, 1).reshape(-1, 100)
    torch.manual_seed(seed)
    model = nn.ModuleList([_perceptron(100, 128, 16), _perceptron(8, 128, 100)])

    def loss(rows: Any) -> Tensor:
        mean, spread = model[0](images[rows]).chunk(2, 1)
        logits = model[1](mean + spread.exp() * torch.randn_like(mean))
        error = functional.binary_cross_entropy_with_logits(logits, images[rows], reduction="sum")
        return (error + ((mean**2 + (2 * spread).exp() - 1) / 2 - spread).sum()) / len(mean)

    return _fit_rows(model, loss, make, 9 * 1500, 64, 1500)


def two_towers(make: Make, seed: int) -> float:
    """Two encoders that match noisy views by their cosine, with a learned temperature. InfoNCE."""
    torch.manual_seed(99)
    hidden = torch.randn(32048, 8)
    views = [(hidden @ torch.randn(8, 32) / 2).sin() + 0.5 * torch.randn(32048, 32) for _ in "ab"]
    torch.manual_seed(seed)
    model = nn.ModuleList(_perceptron(32, 96, 96, 16, activation=nn.GELU) for _ in views)
    model.register_parameter("scale", nn.Parameter(torch.tensor(1.0)))

    def loss(rows: Any) -> Tensor:
        pairs = zip(model, views, strict=True)
        a, b = (functional.normalize(tower(view[rows])).view(-1, 64, 16) for tower, view in pairs)
        scores = model.scale.exp() * a @ b.mT
        return -(scores.log_softmax(1) + scores.log_softmax(2)).diagonal(0, 1, 2).mean() / 2

    return _fit_rows(model, loss, make, 30000, 64, 1200)


def graphs(make: Make, seed: int) -> float:
    """Three rounds of message passing that predict a noisy energy of 10-node graphs. L1 error."""
    torch.manual_seed(99)
    links = (torch.rand(11000, 10, 10) < 0.3).float().triu(1)
    links, kinds = links + links.mT, torch.randint(6, (11000, 10))
    charges, bonds = torch.randn(6)[kinds], torch.randn(6, 6)[kinds[:, :, None], kinds[:, None]]
    field = (links @ links @ charges[..., None])[..., 0]
    energy = (links * bonds).sum((1, 2)) / 4 + (field / 3).tanh().sum(1) + torch.randn(11000) / 2
    torch.manual_seed(seed)
    rounds = [nn.Sequential(nn.Linear(64, 32), nn.LayerNorm(32), nn.ReLU()) for _ in range(3)]
    model = nn.ModuleList([nn.Embedding(6, 32), *rounds, nn.Linear(32, 1)])

    def loss(rows: Any) -> Tensor:
        nodes = model[0](kinds[rows])
        for layer in rounds:
            nodes = nodes + layer(torch.cat([nodes, links[rows] @ nodes], -1))
        return functional.l1_loss(model[-1](nodes).sum((1, 2)), energy[rows])

    return _fit_rows(model, loss, make, 10000, 32, 1000)


HELD_OUT = {task.__name__: task for task in (recurrent, autoencoder, two_towers, graphs)}


def digits(make: Make, seed: int) -> float:
    """A 64-128-10 network on scikit-learn's digits, for 20 epochs. Cross-entropy."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    pixels, labels = torch.tensor(pixels[order] / 16).float(), torch.tensor(labels[order])
    torch.manual_seed(seed)
    model = _perceptron(64, 128, 10, activation=nn.ReLU)
    batches = (rows for _ in range(20) for rows in torch.randperm(1347).split(32))

    def loss(rows: Any) -> Tensor:
        return functional.cross_entropy(model(pixels[rows]), labels[rows])

    return fit(model, lambda: loss(next(batches)), lambda: loss(slice(1347, None)), make, 860)


MINILM = "sentence-transformers/all-MiniLM-L6-v2"


class _Adapted(nn.Module):
    """A frozen layer plus an update of rank 8."""

    def __init__(self, base: nn.Linear) -> None:
        super().__init__()
        self.base, self.down = base, nn.Linear(base.in_features, 8, bias=False)
        self.up = nn.Linear(8, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.base(x) + 2 * self.up(self.down(x))


@functools.cache
def _adult_as_text(data: Path) -> tuple[dict[str, Tensor], Tensor]:
    import transformers

    people = learning_tasks.adult(data)
    texts = [
        f"{p[0]} year old {p[9]}, {p[5]}, {p[3]}, {p[6]}, {p[12]} hours" for p in people.values
    ]
    tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
    labels = torch.tensor((people[14] == ">50K").to_numpy(dtype="int64"))
    return dict(tokenizer(texts, padding=True, return_tensors="pt")), labels


def minilm(make: Make, seed: int, data: Path, adapters: bool) -> float:
    """MiniLM-L6 on Adult's rows as text, for 100 batches of 16: all of it, or LoRA and the head."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokens, labels = _adult_as_text(data)
    torch.manual_seed(seed)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MINILM)
    if adapters:
        model.bert.requires_grad_(False)
        for attention in (layer.attention.self for layer in model.bert.encoder.layer):
            attention.query, attention.value = _Adapted(attention.query), _Adapted(attention.value)

    def loss(rows: Any) -> Tensor:
        return model(
            **{key: value[rows] for key, value in tokens.items()}, labels=labels[rows]
        ).loss

    return _fit_rows(model, loss, make, 4000, 16, 100)
