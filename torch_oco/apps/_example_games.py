"""Classic games, built from their rules."""

import itertools
import math

import numpy as np

from torch_oco._checks import count
from torch_oco.files import GameTable

_CARDS = "JQK"
_MOST_ALLOCATIONS = 10_000


def kuhn_poker() -> GameTable:
    """Kuhn poker in normal form: the first player's winnings a hand. Its value is -1/18.

    Each player antes 1 and gets one of the cards J, Q, K. The first may bet 1 or check; after a
    check the second may bet 1 or check; a bet is called or folded to. A strategy is a plan for
    each card. The second player's plans read "after a bet/after a check".

    >>> kuhn_poker().payoffs.shape
    (27, 64)
    """
    first = list(itertools.product(["bet", "check-call", "check-fold"], repeat=3))
    second = list(itertools.product(["call/bet", "call/check", "fold/bet", "fold/check"], repeat=3))
    deals = list(itertools.permutations(range(3), 2))
    payoffs = [
        [sum(_hand(mine[a], theirs[b], 1 if a > b else -1) for a, b in deals) for theirs in second]
        for mine in first
    ]
    rows, columns = (
        [
            " ".join(f"{card}:{act}" for card, act in zip(_CARDS, plan, strict=True))
            for plan in plans
        ]
        for plans in (first, second)
    )
    return GameTable(np.array(payoffs) / len(deals), rows, columns)


def _hand(first: str, second: str, showdown: int) -> int:
    if first == "bet":
        return 2 * showdown if second.startswith("call") else 1
    if second.endswith("check"):
        return showdown
    return 2 * showdown if first == "check-call" else -1


def colonel_blotto(soldiers: int = 10, rivals: int = 8, fields: int = 3) -> GameTable:
    """Two armies are split over `fields` battlefields. The payoff is fields won less fields lost.

    >>> colonel_blotto(2, 1, fields=2).rows
    ['0-2', '1-1', '2-0']
    """
    fields = count(fields, "fields")
    armies = [count(soldiers, "soldiers", zero=True), count(rivals, "rivals", zero=True)]
    if (size := math.comb(max(armies) + fields - 1, fields - 1)) > _MOST_ALLOCATIONS:
        raise ValueError(
            f"an army of {max(armies)} has {size:,} ways to hold {fields} fields, over the limit "
            f"of {_MOST_ALLOCATIONS:,}; use fewer soldiers or fields"
        )
    ours, theirs = (
        np.array(
            [
                np.diff([0, *cuts, army])
                for cuts in itertools.combinations_with_replacement(range(army + 1), fields - 1)
            ]
        )
        for army in armies
    )
    payoffs = np.zeros((len(ours), len(theirs)))
    for field in range(fields):
        payoffs += np.sign(ours[:, None, field] - theirs[None, :, field])
    rows, columns = (["-".join(map(str, plan)) for plan in plans] for plans in (ours, theirs))
    return GameTable(payoffs, rows, columns)
