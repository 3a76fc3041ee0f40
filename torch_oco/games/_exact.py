"""A game's interval in rational arithmetic."""

import dataclasses
import math
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._arrays import is_sparse
from torch_oco._checks import real_tensor
from torch_oco._game_tree import GameTree, TreePlayer
from torch_oco._precision import rounding
from torch_oco.games.tree import game_tree
from torch_oco.proofs import MatrixGameResult, Result, TreeGameResult

#: Python's integers or Fractions.
Exact = NDArray[np.object_]

# A dense table is made exact this many entries at a time.
_CHUNK = 1 << 16
# Two fractions with denominators up to this differ by far more than rounding.
_LARGEST_DENOMINATOR = 10**7


def exact_interval(game: Any, result: Result) -> tuple[Fraction, Fraction]:
    """What the maximiser's strategy earns at least, and what the minimiser's pays at most.

    Nothing is rounded: each strategy is scaled to sum to exactly 1, and each payoff is the number
    that is stored, so 0.1 is the float nearest to a tenth. The game's value lies between the two
    ends, whatever produced the strategies.

    Args:
        game: A dense or sparse table, of floats, integers or Fractions; a `GameTable`; or a tree.
            Where a tree's chances are simple fractions but for rounding, they are taken as those.
        result: What `solve_matrix_game` or `solve_tree_game` returned for it.

    >>> from torch_oco import solve_matrix_game
    >>> table = [[113, 65, 112], [141, 93, -56], [120, 73, -76]]
    >>> lower, upper = exact_interval(table, solve_matrix_game(table))
    >>> lower <= Fraction(502, 7) <= upper
    True
    """
    if isinstance(result, TreeGameResult):
        return _of_tree(game_tree(game), result)
    if not isinstance(result, MatrixGameResult):
        raise TypeError(
            f"result is a {type(result).__name__}; give what solve_matrix_game or solve_tree_game "
            "returned"
        )
    if result.row.ndim > 1:
        raise ValueError("result is a batch; call exact_interval(payoffs[i], result[i]) for each")
    if isinstance(game, GameTree) or hasattr(game, "matvec") or hasattr(game, "share"):
        raise TypeError(
            f"game is a {type(game).__name__}; give the table of payoffs that result is for, with "
            "all its entries"
        )
    return _of_table(vars(game)["payoffs"] if dataclasses.is_dataclass(game) else game, result)


def _of_table(payoffs: Any, result: MatrixGameResult) -> tuple[Fraction, Fraction]:
    table = _stored(payoffs)
    row, column = (_weights(strategy) for strategy in (result.row, result.column))
    if table.shape != (len(row), len(column)):
        raise ValueError(
            f"the table has shape {table.shape}, but result is for one of shape "
            f"{(len(row), len(column))}; give the table that was solved"
        )
    earned, paid = min(_combined(row, table)), max(_combined(column, table.T))
    return Fraction(earned) / row.sum(), Fraction(paid) / column.sum()


def _stored(payoffs: Any) -> Any:
    """A NumPy or SciPy COO array with the very numbers of `payoffs`."""
    from scipy import sparse

    if isinstance(payoffs, Tensor):
        tensor = payoffs.detach().cpu()
        tensor = tensor.double() if tensor.is_floating_point() else tensor
        if not is_sparse(tensor) or tensor.dense_dim() or tensor.ndim != 2:
            return tensor.to_dense().numpy()
        tensor = tensor.to_sparse_coo().coalesce()
        return sparse.coo_array((tensor.values().numpy(), tensor.indices().numpy()), tensor.shape)
    if is_sparse(payoffs):
        return sparse.coo_array(payoffs.tocsr() if payoffs.dtype == bool else payoffs)
    real_tensor(payoffs, "game")
    # NumPy would round the integers of a list or a data frame that also holds floats.
    return np.asarray(payoffs, None if isinstance(payoffs, np.ndarray) else object)


def _combined(weights: Exact, table: Any) -> Exact:
    """The sum of the table's rows under these weights."""
    total = np.zeros(table.shape[1], object)
    if not isinstance(table, np.ndarray):
        used = (weights != 0)[table.row]
        entries, unit = _in_units(table.data[used])
        np.add.at(total, table.col[used], weights[table.row[used]] * entries)
        return total * unit  # type: ignore[no-any-return]
    used = np.flatnonzero(weights)
    height = max(_CHUNK // table.shape[1], 16)
    for rows in np.split(used, range(height, len(used), height)):
        entries, unit = _in_units(table[rows])
        total += (weights[rows] @ entries) * unit
    return total


def _in_units(numbers: NDArray[Any]) -> tuple[Exact, Any]:
    """Integers, and the fraction that they count. Their sums are far quicker than Fractions'."""
    try:
        ratios = [_ratio(number) for number in numbers.ravel().tolist()]
    except (OverflowError, ValueError):
        raise ValueError("the game or a strategy holds NaN or inf; give finite numbers") from None
    common = math.lcm(*{below for _, below in ratios})
    counts = np.array([above * (common // below) for above, below in ratios], object)
    return counts.reshape(numbers.shape), Fraction(1, common)


def _ratio(number: Any) -> tuple[int, int]:
    ratio: tuple[int, int] = (
        number.as_integer_ratio() if hasattr(number, "as_integer_ratio") else _ratio(number.item())
    )
    return ratio


def _weights(strategy: Any) -> Exact:
    weights = _in_units(torch.as_tensor(strategy, device="cpu").numpy())[0]
    if (weights < 0).any() or not weights.any():
        raise ValueError("a strategy of result is negative or all 0; give probabilities")
    return weights


def _of_tree(tree: GameTree, result: TreeGameResult) -> tuple[Fraction, Fraction]:
    plans = [_plan(*side) for side in zip(tree.players, result.strategies, strict=True)]
    chances = _chances(tree, plans)
    # Chances that stay rounded do not quite sum to 1, which must not scale the payoffs' offset.
    middle = Fraction(tree.payoffs.min() / 2 + tree.payoffs.max() / 2)
    payoffs, unit = _in_units(tree.payoffs)
    leaves, ends = chances * (payoffs * unit - middle), []
    for mover, choose in ((1, min), (0, max)):
        player, opponent = tree.players[mover], plans[1 - mover][tree.sequences[1 - mover]]
        worths = np.zeros(player.sequences, object)
        np.add.at(worths, tree.sequences[mover], leaves * opponent)
        for parent, actions in reversed(_choices(player)):
            worths[parent] += choose(worths[actions])
        ends.append(middle + worths[0])
    return ends[0], ends[1]


def _choices(player: TreePlayer) -> list[tuple[int, slice]]:
    """For each information set, the sequence that leads to it and those of its actions."""
    sets = zip(player.parents.tolist(), player.sizes.tolist(), player.sizes.cumsum(), strict=True)
    return [(parent, slice(1 + end - size, 1 + end)) for parent, size, end in sets]


def _plan(player: TreePlayer, strategy: dict[Any, dict[Any, float]]) -> Exact:
    """The probability that the player's own moves follow each sequence."""
    plan = np.full(player.sequences, Fraction(1), object)
    sets = zip(player.information_sets, player.actions, _choices(player), strict=True)
    for name, actions, (parent, places) in sets:
        if strategy.get(name, {}).keys() != set(actions):
            raise ValueError(
                f"result has no strategy for {player.name}'s information set {name!r}; give the "
                "tree that was solved"
            )
        weights = _weights(np.array([strategy[name][action] for action in actions]))
        plan[places] = weights * (plan[parent] / weights.sum())
    return plan


def _chances(tree: GameTree, plans: list[Exact]) -> Exact:
    """The simple fractions that the leaves' chances were rounded from, or else those floats."""
    values, places = np.unique(tree.chances, return_inverse=True)
    stored = np.array([Fraction(value) for value in values.tolist()], object)
    simple = np.array([value.limit_denominator(_LARGEST_DENOMINATOR) for value in stored], object)
    reached = plans[0][tree.sequences[0]] * plans[1][tree.sequences[1]]
    near = (abs(simple - stored) <= rounding(2 * tree.depth) / 2 * stored).all()
    chances: Exact = (simple if near and simple[places] @ reached == 1 else stored)[places]
    return chances
