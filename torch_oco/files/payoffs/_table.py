"""A matrix game with names for its strategies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class GameTable:
    """The row player's payoffs, with a distinct label for each row and each column.

    `notes` holds what the reader concluded, in sentences.
    """

    payoffs: NDArray[np.floating]
    rows: list[str]
    columns: list[str]
    notes: tuple[str, ...] = ()


def named_game(
    payoffs: NDArray[np.floating], rows: list[str] | None = None, columns: list[str] | None = None
) -> GameTable:
    """The game with distinct labels. A strategy that has no name gets its number."""
    m, n = payoffs.shape
    return GameTable(payoffs, _distinct(rows or [""] * m), _distinct(columns or [""] * n))


def _distinct(labels: Sequence[str]) -> list[str]:
    """Labels, with an empty one replaced by its position, and a repeated one marked with it."""
    names: dict[str, None] = {}
    for position, label in enumerate(labels, 1):
        name = label or str(position)
        while name in names:
            name += f" ({position})"
        names[name] = None
    return list(names)
