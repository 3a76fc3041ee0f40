"""Worst-group and CVaR training on UCI Adult, with nothing to tune."""

import argparse
import contextlib
from pathlib import Path

import pandas as pd
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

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


def train(features, labels, groups, over, rounds, log_dir):
    """A linear model for the groups' worst weights in the set `over`; with None, for the mean."""
    model = torch.nn.Linear(features.shape[1], 1)
    optimizer, criterion = oco.AnytimeDescent(model.parameters()), oco.WorstGroupLoss(4, over)
    with oco.watch(criterion, log_dir) if log_dir else contextlib.nullcontext():
        for batch in torch.randint(len(labels), (rounds, BATCH)):
            scores = model(features[batch])[:, 0]
            losses = binary_cross_entropy_with_logits(scores, labels[batch], reduction="none")
            optimizer.zero_grad()
            (criterion(losses, groups[batch]) if over else losses.mean()).backward()
            optimizer.step()
    optimizer.eval()
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder with adult.data and adult.test, gzipped or not")
    parser.add_argument("--rounds", type=int, default=2000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    training, (features, labels, groups) = load(arguments.folder)
    # The CVaR is the mean loss of the worst three groups.
    adversaries = {"plain": None, "worst-group": oco.Simplex(), "cvar": oco.CVaRSet(0.75)}
    print(f"{'training':12} {'mean accuracy':>14} {'worst group':>12}")
    for name, adversary in adversaries.items():
        log_dir = f"runs/adult/{name}" if adversary else None
        model = train(*training, adversary, arguments.rounds, log_dir)
        right = ((model(features)[:, 0] > 0) == labels.bool()).float()
        worst = min(right[groups == group].mean() for group in range(4))
        print(f"{name:12} {right.mean():14.1%} {worst:12.1%}")
    print("See the curves: tensorboard --logdir runs/adult")


if __name__ == "__main__":
    main()
