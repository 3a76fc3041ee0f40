"""What a reader found in a file, in a few lines."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from torch_oco._game_tree import GameTree
from torch_oco.files import GameTable, LinearProgram, SeriesTable

Facts = Iterator[tuple[str, object]]

_MOST_NAMES = 12


@functools.singledispatch
def outline(read: object) -> Facts:
    yield from ()


@outline.register
def _series(table: SeriesTable) -> Facts:
    yield "rows", f"{len(table.times):,}, from {table.times[0]} to {table.times[-1]}"
    yield "columns", _listed(table.names)
    yield "empty cells", f"{int(np.isnan(table.values).sum()):,}"


@outline.register
def _game(game: GameTable) -> Facts:
    yield "row strategies", _listed(game.rows)
    yield "column strategies", _listed(game.columns)
    yield "payoffs to the row player", f"from {game.payoffs.min():.6g} to {game.payoffs.max():.6g}"


@outline.register
def _tree(tree: GameTree) -> Facts:
    yield "game", tree.title
    yield "nodes", f"{tree.nodes:,}, with at most {tree.depth:,} moves in a play"
    for player in tree.players:
        yield f"situations in which {player.name} decides", f"{len(player.information_sets):,}"


@outline.register
def _program(program: LinearProgram) -> Facts:
    yield "objective", "maximised" if program.maximize else "minimised"
    yield "variables", _listed(program.columns)
    yield "rows", _listed(program.rows)
    yield "equalities", f"{int((program.row_low == program.row_high).sum()):,}"
    yield "coefficients", f"{program.matrix.nnz:,}"
    if program.relaxed:
        yield "integer variables taken as real", _listed(program.relaxed)


def _listed(names: Sequence[str]) -> str:
    return f"{len(names):,}: {', '.join(names[:_MOST_NAMES])}" + ", ..." * (
        len(names) > _MOST_NAMES
    )
