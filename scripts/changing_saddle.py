"""An online saddle-point problem: the payoff drifts, and the gap still obeys Theorem 5."""

import math

import torch

import torch_oco as oco

ROUNDS = 1000
x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
target = torch.zeros(2, dtype=torch.float64)


def payoff():
    return (x - target).square().sum() / 2 + x @ y


# The gradient field (x - target + y, -x) changes at most 1.62 times as fast as (x, y).
rule = oco.Smooth(lipschitz=1.62, horizon=ROUNDS)
game = oco.SaddlePointGame(
    payoff,
    min_player=oco.OnlineMirrorProx([x], mirror_map=oco.Ball(2.0), step_size=rule),
    max_player=oco.OnlineMirrorProx([y], mirror_map=oco.Box(-1, 1), step_size=rule),
    log_dir="runs/changing",
)
for t in range(ROUNDS):
    # The payoff changes between rounds, never within one.
    target.copy_(torch.tensor([1 + 0.05 * math.cos(t / 50), -0.5 + 0.05 * math.sin(t / 50)]))
    game.step()
game.close()

print(f"online saddle-point gap <= {game.result().gap:.2e}, promised <= {game.guarantee():.2e}")
print("See the curves: tensorboard --logdir runs/changing")
