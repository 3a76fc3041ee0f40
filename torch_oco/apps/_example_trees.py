"""Classic games with hidden cards, built from their rules."""

import dataclasses
import itertools
from collections import Counter
from typing import Any

from torch_oco.games import Chance, Decision, GameTree, game_tree

_RANKS = "JQK"


def kuhn_poker_tree() -> GameTree:
    """Kuhn poker. The first player's value is -1/18 a hand.

    Each player antes 1 and gets one of the cards J, Q, K. The first may bet 1 or check; after a
    check the second may bet 1 or check; a bet is called or folded to. An information set is the
    player's card and the moves so far.

    >>> kuhn_poker_tree().players[1].information_sets[:2]
    ['Q check', 'Q bet']
    """
    return dataclasses.replace(game_tree(_kuhn), title="Kuhn poker")


def leduc_poker_tree() -> GameTree:
    """Leduc poker. The first player's value is -0.0856064 a hand.

    The deck holds J, Q and K twice each. Both players ante 1 and get a card. They bet, one card is
    shown, and they bet again. A bet is 2 in the first round and 4 in the second, and may be raised
    once. A pair with the shown card wins, and otherwise the higher card. Suits play no part, so
    the tree leaves them out.

    >>> leduc_poker_tree()
    GameTree('Leduc poker', 1,936 nodes, 144 and 144 information sets)
    """
    return dataclasses.replace(game_tree(_leduc), title="Leduc poker")


def _kuhn(history: tuple[Any, ...]) -> Chance | Decision | int:
    if not history:
        return Chance(itertools.permutations(_RANKS, 2))
    cards, *moves = history
    player = len(moves) % 2
    if moves[-1:] == ["fold"]:
        return -1 if player else 1
    if moves[-1:] == ["call"] or moves == ["check", "check"]:
        stake = 2 if "bet" in moves else 1
        return stake if _RANKS.index(cards[0]) > _RANKS.index(cards[1]) else -stake
    actions = ("fold", "call") if "bet" in moves else ("check", "bet")
    return Decision(player, " ".join([cards[player], *moves]), actions)


def _leduc(history: tuple[Any, ...]) -> Chance | Decision | int:
    if not history:
        deals = Counter(itertools.permutations(_RANKS * 2, 2))
        return Chance({cards: ways / 30 for cards, ways in deals.items()})
    cards, *moves = history
    shown, stakes = None, [1, 1]
    betting: list[str] = []
    for move in moves:
        player = len(betting) % 2
        if move == "fold":
            return stakes[1] if player else -stakes[0]
        if move in _RANKS:
            shown, betting = move, []
            continue
        size = (4 if shown else 2) if move in ("bet", "raise") else 0
        stakes[player] = stakes[1 - player] + size
        betting.append(move)

    if betting[-1:] == ["call"] or betting == ["check", "check"]:
        if shown is None:
            return Chance({rank: n / 4 for rank in _RANKS if (n := 2 - cards.count(rank))})
        first, second = ((card == shown, _RANKS.index(card)) for card in cards)
        return stakes[0] * ((first > second) - (first < second))
    facing = ["fold", "call"] if "raise" in betting else ["fold", "call", "raise"]
    player = len(betting) % 2
    actions = facing if "bet" in betting else ["check", "bet"]
    return Decision(player, " ".join([cards[player], *moves]), actions)
