"""The paper's pairings side by side, on constraints that are strongly convex-concave and smooth."""

import torch

import torch_oco as oco

torch.manual_seed(0)
M, N = 6, 4
centers = 0.5 * torch.nn.functional.normalize(torch.randn(M, N, dtype=torch.float64))


def rows(x, u):
    """1-strongly convex and 1-smooth in x, and the same, concave, in u."""
    return (x - centers).square().sum(1) / 2 + 0.5 * u @ x - u.square().sum(1) / 2 - 0.125


problem = oco.RobustProblem(
    torch.full((N,), 0.5), oco.Ball(), constraints=[oco.Uncertain(rows, oco.Ball(), (M, N))]
)
pairings = {
    "baseline": oco.Pairing.baseline(),
    "theorem-7": oco.Pairing.strongly_convex(alpha_x=1, alpha_u=1),
    "theorem-8": oco.Pairing.smooth_x(lipschitz_x=1, gradient_bound=2, alpha_u=1),
    "theorem-9": oco.Pairing.smooth_u(alpha_x=1, lipschitz_u=1),
    "pessimization": oco.Pairing.pessimization(lambda x: [0.5 * x.expand(M, N)]),
    "default": None,
}
print(f"{'pairing':14} {'status':10} {'rounds':>6} {'scenario regret':>16} {'decision regret':>16}")
for name, pairing in pairings.items():
    result = problem.check_feasibility(1e-4, pairing, log_dir=f"runs/pairings/{name}")
    regrets = f"{result.scenario_regret:16.2e} {result.decision_regret:16.2e}"
    print(f"{name:14} {result.status:10} {result.rounds:6} {regrets}")
print("See the curves: tensorboard --logdir runs/pairings")
