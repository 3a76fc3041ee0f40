"""All that the second release, 2150ddc, stores. Run under that release, this writes its fixtures:

python -m tests.released.stored tests/released/stored-2150ddc.pkl.xz

The file holds a dictionary of bytes for each of "pickles", "state_dicts", "checkpoints" and "json".
"""

import contextlib
import io
import lzma
import os
import pickle
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import torch_oco as oco
from tests.released import pickled, problems
from tests.released.pickled import PRICES, TABLE
from torch_oco.cli import main

FILES = {
    "game.csv": ",left,right\nup,1,2\ndown,3,1\n",
    "prices.csv": "day,a,b,c\n"
    + "".join(
        f"2020-01-{day + 10},{a:.4f},{b:.4f},{c:.4f}\n"
        for day, (a, b, c) in enumerate(PRICES.tolist())
    ),
    "plan.lp": "Maximize\n gain: 3 x + 2 y\nSubject To\n wood: 1.37 x + 1.11 y <= 4\n"
    " time: 1.23 x + 3.07 y <= 6\nBounds\n x <= 2\nEnd\n",
}
COMMANDS = (
    "game game.csv",
    "portfolio online prices.csv",
    "portfolio robust prices.csv",
    "portfolio joint prices.csv",
    "combine prices.csv --target c",
    "lp plan.lp",
)


def write_files():
    for name, text in FILES.items():
        Path(name).write_text(text)


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main([*command.split(), "--json", "--no-log"])
    return output.getvalue()


class Cube(oco.EuclideanMap):
    def project(self, point):
        return point.clamp(-1, 1)

    def support(self, direction):
        return direction.abs().sum(-1)


class RootOfTally(oco.StepRule):
    def inverse_step(self, state, clock):
        return 1 + state.tally.sqrt()


class Signs(oco.Player):
    def initial_state(self, point, group):
        return {"mean": torch.zeros_like(point)}

    def update(self, point, gradient, state, group):
        state["mean"] = 0.5 * state["mean"] + gradient
        return point - 0.1 * state["mean"].sign()


def treeplex():
    return oco.Treeplex([0], [2])


def maps():
    return [*pickled.maps(), oco.KLBall(0.1), oco.ChiSquareBall(0.2), treeplex(), Cube()]


def _player(kind, settings, dtype=torch.float64):
    return kind(
        [{"params": [torch.zeros(3, dtype=dtype, requires_grad=True)], **s} for s in settings]
    )


_SETS = [{"mirror_map": s} for s in (oco.Simplex(), oco.Ball(2.0), oco.KLBall(0.1), treeplex())]
_RULES = [
    {"mirror_map": oco.Ball(2.0), "step_size": rule} for rule in (*pickled.rules(), RootOfTally())
]
_EVERY = [*_SETS, *_RULES, {}, {"lr": 0.1, "weight_decay": 0.1}, {"mirror_map": Cube()}]
PLAYERS = {
    **{kind: partial(_player, getattr(oco, kind), _EVERY) for kind in pickled.KINDS},
    "float32": partial(_player, oco.WeightedMirrorDescent, [*_SETS[:2], {}], torch.float32),
    "untracked": partial(_player, partial(oco.WeightedMirrorDescent, track=False), [{"lr": 0.1}]),
    "Tracking": partial(_player, oco.Tracking, _SETS[:2]),
    "RegretMatching": partial(_player, oco.RegretMatching, [_SETS[0], _SETS[3]]),
    "plus": partial(_player, partial(oco.RegretMatching, variant="plus"), _SETS[:1]),
    "own player": partial(_player, Signs, _SETS[1:2]),
    "logistic": partial(oco.OnlineLinear, 3),
    "squared": partial(oco.OnlineLinear, 3, "squared", forgetting=0.9),
}


def played(player, rounds):
    if not isinstance(player, oco.OnlineLinear):
        return pickled.played(player, rounds)
    for index in range(player.rounds, rounds):
        player.learn(TABLE[index % 3], index % 2)
    return player


def kinked(x, y):
    return (x - 0.25).abs().sum() + x @ y


class Changing:
    """A payoff that goes by the round. Its kink has each gradient taken at a perturbed point."""

    def __init__(self, x, y):
        self.x, self.y, self.game = x, y, None

    def __call__(self):
        return kinked(self.x, self.y) + self.game.rounds % 2 * self.x[0]


def _game(name, dtype=torch.float64, **options):
    x, y = (torch.zeros(2, dtype=dtype, requires_grad=True) for _ in range(2))
    payoff = Changing(x, y) if name == "changing" else partial(kinked, x, y)
    second = partial(oco.OptimisticMirrorDescent, mirror_map=oco.Simplex())
    second = partial(torch.optim.SGD, lr=0.1) if name == "foreign" else second
    first = oco.WeightedMirrorDescent([x], mirror_map=oco.Box(-1, 1))
    game = oco.SaddlePointGame(payoff, first, second([y]), **options)
    if name == "changing":
        payoff.game = game
    return game


def _after(method, *arguments):
    joint = problems.joint(0, gradient_lipschitz=2)
    getattr(joint, method)(*arguments)
    return joint


#: Each takes a number of rounds to play.
RUNS = {
    "smooth game": problems.game,
    "game with no proof": partial(problems.game, certify=False),
    "kinked game": lambda rounds: problems.played(_game("kinked"), rounds),
    "float32 game": lambda rounds: problems.played(_game("kinked", torch.float32), rounds),
    "changing game": lambda rounds: problems.played(_game("changing"), rounds),
    "game with SGD": lambda rounds: problems.played(_game("foreign"), rounds),
    "logged game": lambda rounds: problems.played(
        _game("kinked", log_dir=oco.NamedLog("curves", min_player="ab")), rounds
    ),
    "joint": partial(problems.joint, gradient_lipschitz=2),
    "restarting joint": partial(problems.joint, restart_every=4),
    "outside estimate": partial(problems.joint, outside=True),
    "joint with no proof": partial(problems.joint, certify=False),
}
FINISHED = {"solved joint": partial(_after, "solve"), "spent joint": partial(_after, "spend", 40)}


def loss(x, y):
    return y @ TABLE @ x


def limited(y):
    return y[0] - 0.2


def pieces(x, z):
    return torch.stack([-z @ x, 1 - 3 * z @ x], dim=1)


def parted(x, y):
    return loss(x["mix"], y) + (x["rest"] - 0.5).square().sum()


def exposure(x, y):
    return y @ x - 0.6


def terms():
    spread = 0.1 * TABLE[:, None].expand(3, 2, 3)
    return {
        "Uncertain": oco.Uncertain(loss, oco.Simplex(), (3,)),
        "where": oco.Uncertain(loss, oco.Simplex(), (3,), where=[limited]),
        "divergence": oco.Uncertain(loss, oco.KLBall(0.1), (3,)),
        "Wasserstein": oco.Wasserstein(pieces, PRICES[:4], 0.05, 1, oco.Box(0, 2)),
        "RobustLinear": oco.RobustLinear(TABLE[0], spread[0], 0.5, oco.Ball()),
        "spread": oco.RobustLinear(TABLE[1], b=0.5, over=oco.Budget(1.5), spread=0.1 * TABLE[1]),
        "sparse": oco.RobustLeastSquares(TABLE.to_sparse(), TABLE[1], 0.1),
        "RobustQuadratic": oco.RobustQuadratic(TABLE, spread.transpose(0, 1), TABLE[0], 1.0),
        "RobustLeastSquares": oco.RobustLeastSquares(TABLE, TABLE[0], 0.1),
    }


def robust_problems():
    simplex, start = oco.Simplex(), [1, 0, 0]
    made = {name: oco.RobustProblem(start, simplex, term) for name, term in terms().items()}
    made["rows"] = oco.RobustProblem(
        start, simplex, problems.excess, [pickled.rows()], [problems.total]
    )
    made["shared"] = oco.RobustProblem(
        start,
        simplex,
        oco.Uncertain(loss, simplex, (3,)),
        [oco.Uncertain(exposure, simplex, (3,), shared=True)],
    )
    made["parts"] = oco.RobustProblem(
        {"mix": start, "rest": [0, 0]},
        {"mix": simplex, "rest": oco.Box(0, 1)},
        oco.Uncertain(parted, simplex, (3,)),
    )
    return made


def _minimized(name, **options):
    return robust_problems()[name].minimize(**options)


def _feasibility(**options):
    problem = oco.RobustProblem([1, 0, 0], oco.Simplex(), constraints=[pickled.rows()])
    return problem.check_feasibility(1e-6, **options)


#: Each takes `max_rounds` and `checkpoint`.
SOLVES = {
    "matrix": partial(oco.solve_matrix_game, TABLE),
    "batch": partial(oco.solve_matrix_game, TABLE.expand(2, -1, -1)),
    "operator": lambda **options: oco.solve_matrix_game(operator(), **options),
    "tree": lambda **options: oco.solve_tree_game(oco.kuhn_poker_tree(), **options),
    "saddle": partial(oco.solve_saddle, loss, [1, 0, 0], [1, 0, 0], oco.Simplex(), oco.Simplex()),
    "free saddle": partial(oco.solve_saddle, kinked, [3, 3], [1, 0], None, oco.Simplex()),
    "feasibility": _feasibility,
    "paired feasibility": partial(_feasibility, pairing=oco.Pairing.baseline()),
    **{name: partial(_minimized, name) for name in ("Uncertain", "rows", "Wasserstein", "parts")},
}


def times(vector):
    return TABLE @ vector


def transposed_times(vector):
    return vector @ TABLE


def operator():
    return oco.PayoffOperator((3, 3), times, transposed_times)


def answers():
    """Results, tables and the other objects that hold plain values."""
    program = oco.read_mps("plan.lp")
    items = pickled.results() | pickled.tables()
    items["tree result"] = oco.solve_tree_game(oco.kuhn_poker_tree())
    items["Wasserstein result"] = _minimized("Wasserstein")
    items["worst case"] = robust_problems()["Wasserstein"].worst_case(TABLE[0] / 3).objective
    items["program"], items["robust lp"] = program, oco.robust_lp(program)
    items["tree"], items["table"] = oco.kuhn_poker_tree(), oco.kuhn_poker()
    items["rules of a tree"] = [oco.Chance(["a", "b"]), oco.Decision(0, "a", ["up", "down"])]
    items["step rules"] = [*pickled.rules(), oco.CoinBetting(0.1)]
    items["pairings"] = [oco.Pairing.baseline(1, 1, 9), oco.Pairing.pessimization(times)]
    items["settings"] = [
        oco.FileFormat(decimal=","),
        oco.Status.LIMIT,
    ]
    return items


def others():
    curves, panels = oco.Curves(None, "loop", 5), oco.Panels("A title")
    return {
        "maps": maps(),
        "operator": operator(),
        "errors": [oco.FileError("a message"), oco.FileWarning("a note")],
        "named log": oco.NamedLog("curves", min_player=["a", "b"]),
        "split rows": oco.SplitRows(TABLE),
        "curves": curves,
        "panels": panels,
        "watcher": oco.watch(PLAYERS["float32"](), "curves"),
        "names": {name: getattr(oco, name) for name in oco.__all__},
    }


def _saved(state):
    torch.save(state, buffer := io.BytesIO())
    return buffer.getvalue()


def everything():
    write_files()
    items, states, checkpoints = answers() | others(), {}, {}
    for name, make in PLAYERS.items():
        items[f"{name} 0"], items[f"{name} 3"] = make(), (player := played(make(), 3))
        points = [group["params"][0] for group in player.param_groups]
        states[name] = _saved({"player": player.state_dict(), "points": points})
    for name, make in RUNS.items():
        items[f"{name} 0"], items[f"{name} 5"] = make(0), make(5)
        states[name] = _saved(make(5).state_dict())
        make(0).run(5, checkpoint=name)
    items |= {name: make() for name, make in FINISHED.items()}
    items |= {f"new {name}": problem for name, problem in robust_problems().items()}
    for stage, options in {"stopped": {"max_rounds": 3}, "solved": {}}.items():
        for name, problem in robust_problems().items():
            problem.minimize(**options)
            items[f"{stage} {name}"] = problem
        for name, solve in SOLVES.items():
            solve(checkpoint=f"{stage} {name}", **options)
    for name in (*RUNS, *(f"{stage} {name}" for stage in ("stopped", "solved") for name in SOLVES)):
        checkpoints[name] = Path(name).read_bytes()
    pickles = {}
    for name, item in items.items():
        try:
            pickle.loads(part := pickle.dumps(item, protocol=4))
            pickles[name] = part
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            print(f"this release cannot pickle {name!r}: {error}")
    json = {command: printed(command).encode() for command in COMMANDS}
    return {"pickles": pickles, "state_dicts": states, "checkpoints": checkpoints, "json": json}


if __name__ == "__main__":
    # Imported by name, so that the pickles do not look for the functions in `__main__`.
    from tests.released import stored

    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        parts = stored.everything()
    target.write_bytes(lzma.compress(pickle.dumps(parts, protocol=4)))
