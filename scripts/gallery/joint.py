"""Joint estimation: no fixed split of a budget suits every problem, so let the run divide it."""

from functools import partial

import torch_oco as oco
from scripts.gallery.picture import arguments, save
from scripts.joint_estimation import Trial, estimate_first, jointly, spending

BUDGET = 1000
CONDITIONS = [1, 3, 10, 30, 100, 300]
METHODS = {
    "divided by spend()": spending,
    "one step each, in turn": jointly,
    "estimate first, with 10%": partial(estimate_first, share=0.1),
    "estimate first, with 90%": partial(estimate_first, share=0.9),
}


def error(method, condition):
    trial = Trial(float(condition))
    method(trial, BUDGET)
    return trial.errors[BUDGET]


def main():
    given = arguments(__doc__)
    panels = oco.Panels()
    axes = panels.axes(f"How far the decision is from the best, after {BUDGET:,} gradients")
    for index, (name, method) in enumerate(METHODS.items()):
        errors = [error(method, condition) for condition in CONDITIONS]
        print(f"{name:26}", *(f"{value:.1e}" for value in errors))
        axes.loglog(CONDITIONS, errors, "o-", label=name, linewidth=1.1 if index else 2.4)
    axes.set(xlabel="how hard the estimation is (condition number)", ylabel="excess cost")
    axes.legend(edgecolor="none")
    save(panels.figure(), given.into / "joint.png")


if __name__ == "__main__":
    main()
