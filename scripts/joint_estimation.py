"""Joint estimation against estimating first and against re-solving, at equal numbers of gradients.

The decision has kinks and is strongly convex. Its centre u* minimises a quadratic, whose condition
number sets how slowly the estimate converges.
"""

import torch
from torch.utils.tensorboard import SummaryWriter

import torch_oco as oco

N, PENALTY = 20, 0.1


class Trial:
    """One method's run. `errors` maps gradients spent to the true suboptimality of its answer."""

    def __init__(self, condition, seed=0):
        random = torch.Generator().manual_seed(seed)
        self.truth = torch.randn(N, generator=random, dtype=torch.float64) / 3
        self.curvature = condition ** -torch.linspace(0, 1, N, dtype=torch.float64)
        self.x, self.u = (torch.zeros_like(self.truth, requires_grad=True) for _ in range(2))
        self.estimator = torch.optim.SGD([self.u], lr=1.0)
        self.errors = {}

    def cost(self, x, u):
        return (x - u).square().sum() / 2 + PENALTY * x.abs().sum()

    def misfit(self):
        return self.curvature @ (self.u - self.truth).square() / 2

    def new_player(self):
        return oco.WeightedMirrorDescent([self.x], step_size=oco.StronglyConvex(1.0))

    def step(self, optimizer, loss):
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    def note(self, gradients, player):
        best = torch.nn.functional.softshrink(self.truth, PENALTY)
        error = self.cost(player.average()[0], self.truth) - self.cost(best, self.truth)
        self.errors[gradients] = error.item()


def jointly(trial, budget):
    player = trial.new_player()
    joint = oco.JointEstimation(
        lambda: trial.cost(trial.x, trial.u), trial.misfit, player, trial.estimator
    )
    for gradients in range(2, budget + 1, 2):
        joint.step()
        trial.note(gradients, player)


def spending(trial, budget):
    """The library divides the budget. It is told no constant."""
    player = trial.new_player()
    oco.JointEstimation(
        lambda: trial.cost(trial.x, trial.u), trial.misfit, player, trial.estimator
    ).spend(budget)
    trial.note(budget, player)


def estimate_first(trial, budget, share=0.5):
    player = trial.new_player()
    for gradients in range(1, budget + 1):
        if gradients <= share * budget:
            trial.step(trial.estimator, trial.misfit())
        else:
            trial.step(player, trial.cost(trial.x, trial.u.detach()))
        trial.note(gradients, player)


def solve_again(trial, budget):
    """After the k-th estimate, solve anew for k steps, from the last answer."""
    gradients = estimates = 0
    while gradients + estimates + 2 <= budget:
        trial.step(trial.estimator, trial.misfit())
        estimates, player = estimates + 1, trial.new_player()
        for _ in range(estimates):
            trial.step(player, trial.cost(trial.x, trial.u.detach()))
        gradients += 1 + estimates
        trial.note(gradients, player)


if __name__ == "__main__":
    for method in (jointly, spending, estimate_first, solve_again):
        trial = Trial(condition=30.0)
        method(trial, budget=1000)
        with SummaryWriter(f"runs/joint/{method.__name__}") as writer:
            for gradients, error in trial.errors.items():
                writer.add_scalar("true_suboptimality", error, gradients)
        print(f"{method.__name__:15} {error:.1e} after {gradients} gradients")
    print("See the curves: tensorboard --logdir runs/joint")
