"""Worst-group and CVaR training on UCI Adult: Adam on the model, a player on the weights."""

import argparse
from pathlib import Path

import pandas as pd
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

import torch_oco as oco

SEX, LABEL, BATCH = 9, 14, 512


def load(folder):
    """Features, labels and groups (sex x label) of the training and the test set."""
    frames = [
        pd.read_csv(
            next(Path(folder).glob(f"adult.{part}*")),
            header=None,
            skipinitialspace=True,
            comment="|",
        )
        for part in ("data", "test")
    ]
    table, cut = pd.concat(frames, ignore_index=True), len(frames[0])
    labels = torch.tensor(table.pop(LABEL).str.startswith(">").to_numpy(dtype="float32"))
    groups = 2 * torch.tensor((table[SEX] == "Male").to_numpy(dtype="int64")) + labels.long()
    features = torch.tensor(pd.get_dummies(table).to_numpy(dtype="float32"))
    features = (features - features[:cut].mean(0)) / features[:cut].std(0).clamp(min=0.1)
    return [
        [column[part] for column in (features, labels, groups)]
        for part in (slice(cut), slice(cut, None))
    ]


def train(features, labels, groups, adversary, rounds, log_dir):
    model, weights = torch.nn.Linear(features.shape[1], 1), torch.zeros(4, requires_grad=True)
    members = one_hot(groups).float()

    def payoff():
        batch = torch.randint(len(labels), (BATCH,))
        losses = binary_cross_entropy_with_logits(
            model(features[batch])[:, 0], labels[batch], reduction="none"
        )
        if adversary is None:
            return losses.mean()
        # Dividing by each group's expected count keeps the estimate of its mean loss unbiased.
        return weights @ (losses @ members[batch] / (BATCH * shares))

    shares = members.mean(0)
    learner = torch.optim.Adam(model.parameters(), lr=0.005)
    player = oco.WeightedMirrorDescent([weights], mirror_map=adversary or oco.Simplex())
    oco.SaddlePointGame(payoff, learner, player, log_dir).run(rounds)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder with adult.data and adult.test, gzipped or not")
    parser.add_argument("--rounds", type=int, default=2000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    training, (features, labels, groups) = load(arguments.folder)
    # A cap of 1/3 on four groups is the CVaR of the worst three.
    adversaries = {"plain": None, "worst-group": oco.Simplex(), "cvar": oco.CappedSimplex(1 / 3)}
    print(f"{'training':12} {'mean accuracy':>14} {'worst group':>12}")
    for name, adversary in adversaries.items():
        model = train(*training, adversary, arguments.rounds, f"runs/adult/{name}")
        right = ((model(features)[:, 0] > 0) == labels.bool()).float()
        worst = min(right[groups == group].mean() for group in range(4))
        print(f"{name:12} {right.mean():14.1%} {worst:12.1%}")
    print("See the curves: tensorboard --logdir runs/adult")


if __name__ == "__main__":
    main()
