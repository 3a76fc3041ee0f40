"""Worst-group training: a player moves the weight to whichever group the model serves worst."""

import torch

import torch_oco as oco
from scripts.gallery.picture import arguments, save
from scripts.worst_group import load, train

GROUPS = ["women, up to $50K", "women, over $50K", "men, up to $50K", "men, over $50K"]
ROUNDS = 2000


def main():
    given = arguments(__doc__, "adult.data and adult.test from UCI Adult, gzipped or not")
    torch.manual_seed(0)
    training, (features, labels, groups) = load(given.folder)
    accuracies = {}
    for name, adversary in {"worst-group training": oco.Simplex(), "plain training": None}.items():
        model = train(*training, adversary, ROUNDS, None)
        right = ((model(features)[:, 0] > 0) == labels.bool()).float()
        parts = [right[groups == group] for group in range(len(GROUPS))]
        accuracies[name] = [float(part.mean()) for part in (*parts, right)]
        print(f"{name:22}", *(f"{accuracy:.1%}" for accuracy in accuracies[name]))

    panels = oco.Panels()
    title = "Test accuracy on UCI Adult, by sex and income"
    axes = panels.bars(title, accuracies, [*GROUPS, "everyone"], shares=True, rank=range(5, 0, -1))
    axes.set(xlim=(0, 1.4), xticks=[0, 0.25, 0.5, 0.75, 1])
    save(panels.figure(), given.into / "worst_group.png")


if __name__ == "__main__":
    main()
