"""A GAN on a ring of eight Gaussians, trained by two players with no learning rate."""

import argparse

import torch
from torch import nn
from torch.nn.functional import softplus

import torch_oco as oco

ANGLES = torch.arange(8) * torch.pi / 4
CENTERS = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
SPREAD, NOISE, BATCH = 0.1, 8, 128
# On the critic's slope at real points. Without it the two circle each other, and modes come and go.
PENALTY = 0.2


def network(inputs, outputs):
    hidden = [nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def ring(count):
    return CENTERS[torch.randint(8, (count,))] + SPREAD * torch.randn(count, 2)


def train(rounds):
    generator, critic = network(NOISE, 2), network(2, 1)
    players = [oco.WeightedMirrorDescent(each.parameters()) for each in (critic, generator)]
    # The steps fall to 0 over the second half, so that the last point is at rest.
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(player, lambda t: min(1, 2 - 2 * t / rounds))
        for player in players
    ]

    def play(side, loss):
        players[side].zero_grad()
        loss.backward()
        players[side].step()
        schedules[side].step()

    for _ in range(rounds):
        real, fake = ring(BATCH).requires_grad_(), generator(torch.randn(BATCH, NOISE))
        scores = critic(real)
        (slopes,) = torch.autograd.grad(scores.sum(), real, create_graph=True)
        mistakes = softplus(-scores).mean() + softplus(critic(fake.detach())).mean()
        play(0, mistakes + PENALTY * slopes.square().sum(1).mean())
        play(1, softplus(-critic(fake)).mean())
    return generator


def coverage(samples):
    """How many modes hold 2% of the samples, and the share within three deviations of a mode."""
    distances, nearest = torch.cdist(samples, CENTERS).min(1)
    counts = torch.bincount(nearest[distances < 3 * SPREAD], minlength=8)
    return int((counts >= 0.02 * len(samples)).sum()), float(counts.sum() / len(samples))


def draw(samples, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(samples), 3), layout="constrained")
    panels = figure.subplots(1, len(samples), squeeze=False)[0]
    for axes, (seed, fake) in zip(panels, samples.items(), strict=True):
        axes.scatter(*ring(len(fake)).T, s=2, color="0.7", label="data")
        axes.scatter(*fake.T, s=2, label="generated")
        axes.set(title=f"seed {seed}", aspect="equal", xlim=(-3, 3), ylim=(-3, 3))
    panels[0].legend(loc="center", markerscale=4, frameon=False)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--picture", help="a file for a plot of the samples")
    options, samples = parser.parse_args(), {}
    for seed in options.seeds:
        torch.manual_seed(seed)
        samples[seed] = train(options.rounds)(torch.randn(2000, NOISE)).detach()
        modes, share = coverage(samples[seed])
        print(f"seed {seed}: {modes} of 8 modes, {share:.0%} of the samples on one")
    if options.picture:
        draw(samples, options.picture)


if __name__ == "__main__":
    main()
