"""Problems and runs that users pickle. Run under a release, this writes that release's fixtures:

python -m tests.released.problems tests/released/problems-0.1.pkl.gz
"""

import gzip
import pickle
import sys
from functools import partial
from pathlib import Path

import torch

import torch_oco as oco

TABLE = torch.tensor([[1.0, 2.0], [3.0, 1.0]], dtype=torch.float64)


def payoff(x, y):
    return x @ TABLE @ y


def excess(x):
    return x[0] - 0.5


def total(x):
    return x.sum() - 1


def distance(x, u):
    return (x - u).square().sum()


def halving(t):
    return 0.5**t


def zeros():
    return torch.zeros(2, dtype=torch.float64, requires_grad=True)


def played(run, rounds):
    run.run(rounds)
    return run


def game(rounds, kind=oco.OnlineMirrorProx, **options):
    x, y = zeros(), zeros()
    players = (kind([z], mirror_map=oco.Simplex()) for z in (x, y))
    return played(oco.SaddlePointGame(partial(payoff, x, y), *players, **options), rounds)


def joint(rounds, outside=False, **options):
    x, u = zeros(), zeros()
    player, loss = oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex()), None
    if outside:
        options |= {"estimate": u, "error_bound": halving}
    else:
        loss = partial(distance, u, TABLE[0])
        options |= {"u_player": torch.optim.SGD([u], lr=0.3), "strong_convexity": 2}
    made = oco.JointEstimation(partial(distance, x, u), loss, player, lipschitz=7, **options)
    return played(made, rounds)


def runs():
    return {
        "new game": game(0),
        "fixed game": game(5),
        "plain game": game(5, oco.WeightedMirrorDescent),
        "game with no proof": game(5, certify=False),
        "new joint": joint(0),
        "joint": joint(5, gradient_lipschitz=2),
        "restarting joint": joint(5, restart_every=4),
        "outside estimate": joint(5, outside=True),
        "joint with no proof": joint(5, certify=False),
    }


def problems():
    simplex, spread = oco.Simplex(), 0.1 * TABLE[:, None].expand(2, 2, 2)
    rows = oco.RobustLinear(TABLE, spread, [2.5, 2.5], oco.Ball())
    worst = oco.Uncertain(payoff, simplex, (2,))
    solved = oco.RobustProblem([1, 0], oco.Box(0, [1, 2]), worst, [excess], [total])
    solved.minimize()
    return {"new problem": oco.RobustProblem([1, 0], simplex, worst, [rows]), "problem": solved}


if __name__ == "__main__":
    # Imported by name, so that the pickles do not look for the functions in `__main__`.
    from tests.released import problems as module

    items = module.runs() | module.problems()
    parts = {name: pickle.dumps(item, protocol=4) for name, item in items.items()}
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(parts, protocol=4), mtime=0))
