"""Each entry point gives the CPU's answer on a simulated GPU, however the user gets there.

A case takes `t`, which makes a tensor as its user would, and returns numbers to compare.
"""

import contextlib
import functools
import traceback

import numpy as np
import torch

import torch_oco as oco

CASES = []
TABLE = [[1.0, 2.0, 0.0], [3.0, 1.0, 2.0]]
SIMPLEX = oco.Simplex()


def case(function):
    CASES.append(function)
    return function


def ends(result):
    assert result.solved, result
    return [result.value]


def played(result, parameter):
    """The user's own players stay where they are, so without float64 they get no proof."""
    assert "needs float64" in result.message if parameter.is_mps else result.gap < 10
    return parameter.tolist()


@case
def table(t):
    return ends(oco.solve_matrix_game(t(TABLE))) + ends(oco.solve_matrix_game(TABLE))


@case
def sparse_table(t):
    return ends(oco.solve_matrix_game(t(TABLE).to_sparse()))


@case
def batch_of_tables(t):
    return oco.solve_matrix_game(t([TABLE, TABLE])).value.tolist()


@case
def operator(t):
    a = t(TABLE)
    game = oco.PayoffOperator(a.shape, lambda q: a @ q, lambda p: p @ a, a.device)
    return ends(oco.solve_matrix_game(game))


@case
def operator_with_no_device(t):
    a = torch.tensor(TABLE)
    game = oco.PayoffOperator(a.shape, lambda q: a @ q, lambda p: p @ a)
    return ends(oco.solve_matrix_game(game))


@case
def tree(t):
    game = oco.kuhn_poker_tree()
    result = oco.solve_tree_game(game)
    return [*ends(result), oco.exploitability(game, result.strategies)]


@case
def saddle(t):
    a = t(TABLE)

    def phi(x, y):
        return y @ a @ x + (x - t([0.5, 0, 0])).abs().sum()

    found = [
        oco.solve_saddle(phi, t([0.0] * 3), t([0.0] * 2), SIMPLEX, SIMPLEX, method=method)
        for method in ("auto", "players")
    ]
    assert found[0].x.device == a.device or a.is_mps
    return ends(found[0]) + ends(found[1])


@case
def list_start_beside_a_tensor(t):
    a = t(TABLE)
    return ends(oco.solve_saddle(lambda x, y: y @ a @ x, [0, 0, 0], t([0.0] * 2), SIMPLEX, SIMPLEX))


@case
def list_starts_alone(t):
    a = torch.tensor(TABLE)
    return ends(oco.solve_saddle(lambda x, y: y @ a @ x, [0, 0, 0], [0, 0], SIMPLEX, SIMPLEX))


@case
def named_starts(t):
    start = {"bias": 0.0, "shares": t([0.0] * 3)}
    a = t(TABLE)
    problem = oco.RobustProblem(
        start, {"shares": SIMPLEX}, lambda x: (a @ x["shares"] + x["bias"]).square().sum()
    )
    return ends(problem.minimize())


@case
def value_on_the_cpu(t):
    problem = oco.RobustProblem(
        t([0.0, 0.0]),
        oco.Box(-1, 1),
        lambda x: (x - 2).square().sum().cpu(),
        [lambda x: x.cpu() - 0.5],
    )
    return ends(problem.minimize())


@case
def value_on_the_device(t):
    a = t(TABLE)
    start = torch.zeros(3, device="cpu")
    return ends(oco.RobustProblem(start, SIMPLEX, lambda x: (a @ x.to(a.device)).max()).minimize())


@case
def worst_split(t):
    mean, fall = t([0.05, 0.08, 0.12]), t([0.02, 0.08, 0.20])
    gain = oco.Uncertain(lambda x, u: (mean + fall * u) @ x, over=oco.Budget(1), shape=(3,))
    problem = oco.RobustProblem(t([0.0] * 3), SIMPLEX, gain)
    best = problem.maximize()
    again = problem.maximize(warm_start=best, method="players")
    return [*ends(best), *ends(again), float(problem.worst_case([1, 0, 0]).objective.bound)]


@case
def worst_in_a_loss(t):
    term = oco.Uncertain(lambda x, u: (1 + u) @ x, oco.Ball(0.5), 2)
    cut = oco.Uncertain(lambda x, u: u @ x, oco.Box(0, 1), 2, where=lambda u: u.sum() - 1)
    x = t([2.0, 1.0]).requires_grad_()
    (term.worst(x) + cut.worst(x)).backward()
    return x.grad.tolist()


@case
def cut_and_shared_scenarios(t):
    rows = oco.Uncertain(
        lambda x, u: u - x, oco.Box(0, t([2.0, 3.0])), 2, shared=True, where=lambda u: u.sum() - 2.5
    )
    problem = oco.RobustProblem(
        t([0.0, 0.0]), oco.Orthant(), lambda x: x.sum(), [rows], [lambda x: x[0] - x[1]]
    )
    return ends(problem.minimize())


@case
def feasibility(t):
    a = t(TABLE)
    rows = oco.Uncertain(lambda x, u: 1 - (a + 0.1 * u) @ x, oco.Ball(), (2, 3))
    problem = oco.RobustProblem(t([0.0] * 3), oco.Box(0, 1), constraints=[rows])
    return [
        problem.check_feasibility(0.1, pairing).solved for pairing in (None, oco.Pairing.baseline())
    ]


@case
def ready_made_terms(t):
    a, start = t(TABLE), t([0.0] * 3)
    rows = [
        oco.RobustLinear(-a, b=t([-1.0, -1.0]), over=oco.Budget(1), spread=0.1 * a),
        oco.RobustLinear(-a, torch.stack([a, a]) / 10, t([-1.0, -1.0]), oco.Ball()),
        oco.RobustQuadratic(a, a[None] / 10, t([0.0] * 3), -20.0),
    ]
    fit = oco.RobustLeastSquares(a, t([1.0, 2.0]), 0.5)
    return [
        *ends(oco.RobustProblem(start, oco.Box(0, 2), lambda x: x.sum(), rows[:2]).minimize()),
        *ends(oco.RobustProblem(start, oco.Box(0, 2), fit, rows[2:]).minimize()),
    ]


@case
def wasserstein(t):
    def pieces(order, z):
        return torch.cat([order - z, 4 * (z - order)], dim=1)

    loss = oco.Wasserstein(pieces, t([[12.0], [15.0], [22.0]]), 1.0, over=oco.Box(0, 30))
    return ends(oco.RobustProblem(t(0.0), oco.Orthant(), loss).minimize())


@case
def sets(t):
    vectors = [
        oco.Box(t([0.0] * 3), 1),
        oco.Ball(1, t([1.0] * 3)),
        oco.L1Ball(),
        oco.Budget(1.5),
        oco.Ellipsoid(t([0.0] * 3), t(TABLE).T),
        oco.Ellipsoid.from_covariance([0, 0, 0], np.eye(3), 0.5),
        SIMPLEX,
        oco.CappedSimplex(0.5),
        oco.CVaRSet(0.5),
        oco.KLBall(0.1),
        oco.ChiSquareBall(0.1),
        oco.Treeplex([0], [2]),
    ]
    pairs = [(each, t([1.0, -2.0, 0.5])) for each in vectors]
    pairs.append((oco.Spectrahedron(), t([[1.0, 2.0], [2.0, 0.0]])))
    found = []
    for each, point in pairs:
        moved = each.prox(each.center(point), point)
        assert moved.device == point.device
        assert each.contains(each.project(point))
        found += [float(each.support(point)), *moved.flatten().tolist()]
    return found


@case
def closure_game(t):
    a, x, y = t(TABLE), t([0.0] * 3).requires_grad_(), t([0.0] * 2).requires_grad_()
    players = [oco.OnlineMirrorProx([z], mirror_map=SIMPLEX) for z in (x, y)]
    return played(oco.SaddlePointGame(lambda: y @ a @ x, *players).run(10), x)


@case
def joint_estimation(t):
    x, u, truth = t([0.0] * 2).requires_grad_(), t([0.0] * 2).requires_grad_(), t([1.0, 2.0])
    closures = lambda: u @ x + x @ x, lambda: (u - truth).square().sum()
    players = oco.WeightedMirrorDescent([x], mirror_map=SIMPLEX), torch.optim.SGD([u], lr=0.3)
    joint = oco.JointEstimation(*closures, *players, lipschitz=1, strong_convexity=2)
    return played(joint.run(10), x)


@case
def optimizer(t):
    x, target = t([0.0] * 2).requires_grad_(), t([1.0, 2.0])
    player = oco.WeightedMirrorDescent([x])
    for _ in range(30):
        player.zero_grad()
        (x - target).square().sum().backward()
        player.step()
    return x.tolist()


@case
def stream(t):
    model = oco.OnlineLinear(3, "squared")
    for row in t(TABLE):
        model.learn(row, 1.0)
    return [float(model.predict(t(TABLE[0])))]


def survey(simdev, names=()):
    """Print each case that fails in some way of using the device."""
    on_cpu = functools.partial(torch.tensor, device="cpu")
    on_device = functools.partial(torch.tensor, device=simdev.device)
    ways = {
        "tensors on it": (on_device, contextlib.nullcontext()),
        "as the default": (torch.tensor, simdev.device),
        "as the default, with tensors on the CPU": (on_cpu, simdev.device),
    }
    cases = [each for each in CASES if each.__name__ in names or not names]
    wanted = {each: each(on_cpu) for each in cases}
    for gpu in ("CUDA", "MPS"):
        if gpu == "MPS":
            simdev.as_mps()
        for way, (t, default) in ways.items():
            for each in cases:
                try:
                    with default:
                        np.testing.assert_allclose(each(t), wanted[each], rtol=1e-4, atol=1e-5)
                except Exception as error:
                    places = traceback.extract_tb((error.__cause__ or error).__traceback__)
                    ours = [p for p in places if "torch_oco" in p.filename][-2:]
                    where = [f"{p.filename.split('torch_oco/')[-1]}:{p.lineno}" for p in ours]
                    print(f"{gpu}, {way}: {each.__name__}: {str(error)[:70]!r} {where}")


def test_every_entry_point_gives_the_cpus_answer(simulated_gpu):
    assert simulated_gpu("from tests.test_devices import survey; survey(simdev)") == ""
