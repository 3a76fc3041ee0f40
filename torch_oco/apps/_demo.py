"""What `torch-oco demo` runs."""

from collections.abc import Iterator
from pathlib import Path

import torch

from torch_oco.apps._example_games import colonel_blotto
from torch_oco.apps._example_trees import kuhn_poker_tree, leduc_poker_tree
from torch_oco.games import GameTree, SaddlePointGame, solve_matrix_game, solve_tree_game
from torch_oco.joint import JointEstimation
from torch_oco.maps import Budget, Simplex, Treeplex
from torch_oco.monitor import NamedLog
from torch_oco.players import OnlineMirrorProx, Player, WeightedMirrorDescent
from torch_oco.proofs import Result
from torch_oco.robust import RobustProblem, Uncertain

_ROUNDS = 1000


def demonstrations(folder: Path | None, progress: bool) -> Iterator[tuple[str, Result]]:
    """Run each example, with its curves in a folder of its own under `folder`."""

    def log(name: str) -> Path | None:
        return folder and folder / name

    poker, blotto = kuhn_poker_tree(), colonel_blotto()
    for title, name, tree in (
        ("Kuhn poker (the value is -1/18)", "kuhn-poker", poker),
        ("Leduc poker", "leduc-poker", leduc_poker_tree()),
    ):
        yield title, solve_tree_game(tree, 1e-9, log_dir=log(name), progress=progress)
    named = NamedLog(log("blotto"), row=blotto.rows, column=blotto.columns)
    battle = solve_matrix_game(blotto.payoffs, 1e-9, log_dir=named, progress=progress)
    yield "Colonel Blotto, 10 against 8 on 3 fields", battle
    for method, kind in (("descent", WeightedMirrorDescent), ("prox", OnlineMirrorProx)):
        game_of_two = _self_play(poker, kind, log(f"kuhn-mirror-{method}"))
        yield f"Kuhn poker by mirror {method}", game_of_two.run(_ROUNDS, progress=progress)
    stocks = _stocks().maximize(log_dir=log("150-stocks"), progress=progress)
    yield "150 stocks, 5 may fail (published: 1.17089)", stocks
    meeting = _meeting_point(log("joint-estimation")).run(_ROUNDS, progress=progress)
    yield "Nearest point to an estimate (true: 0.4)", meeting


def _meeting_point(folder: Path | None) -> JointEstimation:
    """Come as near as the simplex allows to a point that is only now being fitted to data."""
    target, curvature = torch.tensor([[0.9, 0.3, -0.2], [1.0, 0.3, 0.1]], dtype=torch.float64)
    x, u = (target.new_zeros(3, requires_grad=True) for _ in range(2))
    return JointEstimation(
        lambda: (x - u).abs().sum(),
        lambda: curvature @ (u - target).square() / 2,
        WeightedMirrorDescent([x], mirror_map=Simplex(), weights="linear"),
        WeightedMirrorDescent([u], lr=1.0),
        folder,
        lipschitz=3**0.5,
        strong_convexity=0.1,
    )


def _stocks() -> RobustProblem:
    """Bertsimas and Sim's portfolio: the higher a stock's return, the further it may fall."""
    index = torch.arange(1, 151, dtype=torch.float64)
    mean, spread = 1.15 + 0.05 * index / 150, 0.05 / 450 * (2 * index * 150 * 151).sqrt()
    gain = Uncertain(lambda x, u: (mean + spread * u) @ x, over=Budget(5), shape=(150,))
    return RobustProblem(torch.zeros(150), Simplex(), objective=gain)


def _self_play(tree: GameTree, kind: type[Player], folder: Path | None) -> SaddlePointGame:
    """Two of the paper's players, each on its own plans."""
    table = torch.from_numpy(tree.matrix().toarray())
    first, second = plans = [table.new_zeros(size, requires_grad=True) for size in table.shape]
    maximiser, minimiser = (
        kind([plan], mirror_map=Treeplex(player.parents, player.sizes))
        for plan, player in zip(plans, tree.players, strict=True)
    )
    return SaddlePointGame(lambda: first @ table @ second, minimiser, maximiser, log_dir=folder)
