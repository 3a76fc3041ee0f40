"""What `torch-oco demo` runs."""

from collections.abc import Iterator
from pathlib import Path

import torch

from torch_oco.apps._example_games import colonel_blotto, kuhn_poker
from torch_oco.files import GameTable
from torch_oco.games import Result, SaddlePointGame, solve_matrix_game
from torch_oco.maps import Simplex
from torch_oco.players import OnlineMirrorProx, Player, WeightedMirrorDescent

_ROUNDS = 1000


def demonstrations(folder: Path | None, progress: bool) -> Iterator[tuple[str, Result]]:
    """Run each example, with its curves in a folder of its own under `folder`."""

    def log(name: str) -> Path | None:
        return folder and folder / name

    poker = kuhn_poker()
    for title, name, game in (
        ("Kuhn poker (the value is -1/18)", "kuhn-poker", poker),
        ("Colonel Blotto, 10 against 8 on 3 fields", "blotto", colonel_blotto()),
    ):
        yield title, solve_matrix_game(game.payoffs, 1e-9, log_dir=log(name), progress=progress)
    for method, kind in (("descent", WeightedMirrorDescent), ("prox", OnlineMirrorProx)):
        game_of_two = _self_play(poker, kind, log(f"kuhn-mirror-{method}"))
        yield f"Kuhn poker by mirror {method}", game_of_two.run(_ROUNDS, progress=progress)


def _self_play(game: GameTable, kind: type[Player], folder: Path | None) -> SaddlePointGame:
    table = torch.from_numpy(game.payoffs)
    row, column = (table.new_zeros(size, requires_grad=True) for size in table.shape)
    players = [kind([strategy], mirror_map=Simplex()) for strategy in (column, row)]
    return SaddlePointGame(lambda: row @ table @ column, players[0], players[1], log_dir=folder)
