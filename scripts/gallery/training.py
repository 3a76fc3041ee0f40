"""A plain training loop, with `AnytimeDescent` in place of Adam and its learning rate."""

from contextlib import nullcontext
from functools import partial

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_oco as oco
from scripts.gallery.picture import arguments, save
from scripts.worst_group import load

STEPS, BATCH, EVERY = 1000, 128, 20


def train(make_optimizer, training, test):
    """The test loss of a small network, every so many steps."""
    torch.manual_seed(0)
    width = training[0].shape[1]
    model = torch.nn.Sequential(torch.nn.Linear(width, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1))
    optimizer, losses = make_optimizer(model.parameters()), []

    def loss(features, labels):
        return binary_cross_entropy_with_logits(model(features)[:, 0], labels)

    for step in range(1, STEPS + 1):
        batch = torch.randint(len(training[0]), (BATCH,))
        optimizer.zero_grad()
        loss(training[0][batch], training[1][batch]).backward()
        optimizer.step()
        if step % EVERY == 0:
            with getattr(optimizer, "averaged", nullcontext)():
                losses.append(loss(test[0], test[1]).item())
    return losses


def main():
    given = arguments(__doc__, "adult.data and adult.test from UCI Adult, gzipped or not")
    data = load(given.folder)
    optimizers = {"AnytimeDescent": oco.AnytimeDescent}
    optimizers |= {
        f"Adam, lr={lr:g}": partial(torch.optim.Adam, lr=lr) for lr in (1e-4, 1e-3, 1e-2, 1e-1)
    }
    curves = {name: train(make, *data) for name, make in optimizers.items()}
    for name, losses in curves.items():
        print(f"{name:20} {losses[-1]:.4f}")

    panels = oco.Panels()
    axes = panels.lines(
        "A network's test loss on UCI Adult", curves, range(EVERY, STEPS + 1, EVERY)
    )
    axes.set(xlabel="step", ylim=(0.3, 0.45))
    axes.get_legend().set(loc="upper left", bbox_to_anchor=(1, 1))
    save(panels.figure(), given.into / "training.png")


if __name__ == "__main__":
    main()
