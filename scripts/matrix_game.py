"""Solve a matrix game with the solver, then let two online players learn it."""

import torch

import torch_oco as oco

# A penalty kick: the chance of a goal for each of the kicker's and the keeper's choices.
goals = torch.tensor([[0.55, 0.95, 0.95], [0.90, 0.20, 0.90], [0.92, 0.92, 0.68]])

result = oco.solve_matrix_game(goals, tol=1e-8, log_dir="runs/penalty/solver")
print(result)
print("kicker:", result.row, "\nkeeper:", result.column)

kicker, keeper = (torch.zeros(3, requires_grad=True) for _ in range(2))
game = oco.SaddlePointGame(
    lambda: kicker @ goals @ keeper,
    min_player=oco.OnlineMirrorProx([keeper], mirror_map=oco.Simplex()),
    max_player=oco.OnlineMirrorProx([kicker], mirror_map=oco.Simplex()),
    log_dir="runs/penalty/players",
)
print(game.run(rounds=10_000, tol=1e-3))
print("See the curves: tensorboard --logdir runs/penalty")
