"""Classic games built from their rules, and the other problems that `torch-oco demo` solves."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_oco._checks import count
from torch_oco.files import GameTable
from torch_oco.games import (
    Chance,
    Decision,
    GameTree,
    SaddlePointGame,
    game_tree,
    solve_matrix_game,
    solve_tree_game,
)
from torch_oco.joint import JointEstimation
from torch_oco.maps import Budget, Simplex, Treeplex
from torch_oco.monitor import NamedLog
from torch_oco.players import OnlineMirrorProx, Player, WeightedMirrorDescent
from torch_oco.proofs import Result
from torch_oco.robust import RobustProblem, Uncertain

_CARDS = "JQK"
_MOST_ALLOCATIONS = 10_000
_ROUNDS = 1000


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
        return Chance(itertools.permutations(_CARDS, 2))
    cards, *moves = history
    player = len(moves) % 2
    if moves[-1:] == ["fold"]:
        return -1 if player else 1
    if moves[-1:] == ["call"] or moves == ["check", "check"]:
        stake = 2 if "bet" in moves else 1
        return stake if _CARDS.index(cards[0]) > _CARDS.index(cards[1]) else -stake
    actions = ("fold", "call") if "bet" in moves else ("check", "bet")
    return Decision(player, " ".join([cards[player], *moves]), actions)


def _leduc(history: tuple[Any, ...]) -> Chance | Decision | int:
    if not history:
        deals = Counter(itertools.permutations(_CARDS * 2, 2))
        return Chance({cards: ways / 30 for cards, ways in deals.items()})
    cards, *moves = history
    shown, stakes = None, [1, 1]
    betting: list[str] = []
    for move in moves:
        player = len(betting) % 2
        if move == "fold":
            return stakes[1] if player else -stakes[0]
        if move in _CARDS:
            shown, betting = move, []
            continue
        size = (4 if shown else 2) if move in ("bet", "raise") else 0
        stakes[player] = stakes[1 - player] + size
        betting.append(move)

    if betting[-1:] == ["call"] or betting == ["check", "check"]:
        if shown is None:
            return Chance({rank: n / 4 for rank in _CARDS if (n := 2 - cards.count(rank))})
        first, second = ((card == shown, _CARDS.index(card)) for card in cards)
        return stakes[0] * ((first > second) - (first < second))
    facing = ["fold", "call"] if "raise" in betting else ["fold", "call", "raise"]
    player = len(betting) % 2
    actions = facing if "bet" in betting else ["check", "bet"]
    return Decision(player, " ".join([cards[player], *moves]), actions)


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
