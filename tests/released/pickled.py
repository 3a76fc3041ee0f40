"""One of everything that users pickle. Run under a release, this writes that release's fixtures:

python tests/released/pickled.py tests/released/pickles-0.1.pkl.gz
"""

import gzip
import pickle
import sys
from pathlib import Path

import torch

import torch_oco as oco

TABLE = torch.tensor([[1.0, 2.0, 0.0], [3.0, 1.0, 2.5], [0.0, 2.5, 3.0]], dtype=torch.float64)
PRICES = (1 + torch.arange(36.0, dtype=torch.float64).square().sin().view(12, 3) / 20).cumprod(0)
KINDS = ("WeightedMirrorDescent", "OptimisticMirrorDescent", "OnlineMirrorProx")


def maps():
    return [
        oco.Ball(2.0, [0.1, 0, 0]),
        oco.Box(-1, [1, 2, 3]),
        oco.Budget(1.5),
        oco.CappedSimplex(0.5),
        oco.Ellipsoid([0, 0, 0], TABLE),
        oco.Euclidean(),
        oco.EuclideanSimplex(),
        oco.L1Ball(1.5),
        oco.Orthant(),
        oco.PositiveSemidefinite(0.2),
        oco.Simplex(),
        oco.Spectrahedron(),
    ]


def rules():
    return [oco.Adaptive(), oco.Lipschitz(9.0, 10), oco.Smooth(2.0), oco.StronglyConvex(2.0)]


def played(player, rounds):
    points = [group["params"][0] for group in player.param_groups]
    while player.rounds < rounds:
        player.zero_grad()
        player.step(
            lambda: (torch.stack(points) - TABLE[player.rounds % 3]).square().sum().backward()
        )
    return player


def player(kind, rounds):
    settings = [{"mirror_map": oco.Ball(2.0), "step_size": rule} for rule in rules()]
    settings += [{"mirror_map": oco.Simplex()}, {"lr": 0.1}]
    groups = [{"params": [torch.zeros_like(TABLE[0], requires_grad=True)], **s} for s in settings]
    return played(getattr(oco, kind)(groups), rounds)


def rows():
    return oco.RobustLinear(TABLE, 0.1 * TABLE[:, None].expand(3, 2, 3), [2, 2.2, 2.2], oco.Ball())


def results():
    simplex, start = oco.Simplex(), [1, 0, 0]
    loss = oco.Uncertain(lambda x, y: y @ TABLE @ x, simplex, (3,))
    problem = oco.RobustProblem(start, simplex, loss, [lambda x: x[0] - 0.9])
    x, u = (torch.zeros_like(TABLE[0], requires_grad=True) for _ in range(2))
    players = oco.WeightedMirrorDescent([x], mirror_map=simplex), torch.optim.SGD([u], lr=0.1)
    closures = (lambda: x @ x - u @ x, lambda: (u - TABLE[0]).square().sum())
    return {
        "saddle": oco.solve_saddle(lambda x, y: y @ TABLE @ x, start, start, simplex, simplex),
        "unbounded": oco.solve_saddle(
            lambda x, y: (x - 1) @ (x - 1) + x @ y, [0], [0], None, simplex
        ),
        "matrix": oco.solve_matrix_game(TABLE),
        "batch": oco.solve_matrix_game(TABLE.expand(2, -1, -1)),
        "robust": problem.minimize(),
        "feasibility": problem.check_feasibility(1e-3),
        "audit": problem.worst_case(start),
        "joint": oco.JointEstimation(*closures, *players, lipschitz=1, strong_convexity=2).run(5),
        "combination": oco.combine_forecasts(PRICES[:, :2], PRICES[:, 2]),
        "online portfolio": oco.online_portfolio(PRICES),
        "robust portfolio": oco.robust_portfolio(PRICES),
        "joint portfolio": oco.joint_portfolio(PRICES),
    }


def tables():
    path = Path("pickled-table.csv")
    path.write_text("day,a,b\n2020-01-01,1,2\n2020-01-02,3,4\n")
    try:
        return {"series": oco.read_series(path), "game": oco.read_game(path)}
    finally:
        path.unlink()


def everything():
    items = {"maps": maps(), "rules": rules(), **results(), **tables()}
    items |= {f"{kind} {rounds}": player(kind, rounds) for kind in KINDS for rounds in (0, 3)}
    items["rows"] = rows()
    items["settings"] = [oco.FileFormat(), oco.FileError("a message"), oco.Status.LIMIT]
    items["names"] = {name: getattr(oco, name) for name in oco.__all__}
    return items


if __name__ == "__main__":
    # Each item is pickled apart, so that a test's failure names it.
    parts = {name: pickle.dumps(item, protocol=4) for name, item in everything().items()}
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(parts, protocol=4), mtime=0))
