"""Random game trees in exact numbers, and references that know nothing of the sequence form."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import torch_oco as oco


class Node(NamedTuple):
    """`mover` is 0, 1, "chance" or None. `gain` is paid to the first player on arriving."""

    mover: object
    knows: object
    children: tuple
    chances: tuple
    gain: Fraction


def random_tree(chance, depth=4):
    """Each move is seen by its maker, and at random by the other player."""
    widths = {}

    def grow(depth, seen):
        gain = Fraction(chance.randint(-20, 20), chance.choice([1, 3, 7, 10]))
        if not depth or chance.random() < 0.1:
            return Node(None, None, (), (), gain)
        mover = chance.choice([0, 1, 0, 1, "chance"])
        knows = None if mover == "chance" else seen[mover]
        width = widths.setdefault((mover, knows), chance.choice([1, 2, 2, 2, 3]))
        sees = [player == mover or chance.random() < 0.3 for player in (0, 1)]
        children = tuple(
            grow(depth - 1, [s + f"{mover}{move} " * sees[p] for p, s in enumerate(seen)])
            for move in range(width)
        )
        weights = [chance.randint(0, 4) + (move == 0) for move in range(width)]
        chances = tuple(Fraction(weight, sum(weights)) for weight in weights)
        return Node(mover, knows, children, chances, gain * (chance.random() < 0.3))

    return grow(depth, ["a ", "b "])


def as_rules(root):
    def rules(history):
        node, paid = root, root.gain
        for move in history:
            node = node.children[int(move)]
            paid += node.gain
        moves = [str(move) for move in range(len(node.children))]
        if node.mover == "chance":
            return oco.Chance(dict(zip(moves, node.chances, strict=True)))
        return oco.Decision(node.mover, node.knows, moves) if moves else paid

    return rules


def as_efg(root, chance):
    """Gambit's text, with a constant sum of 3, and repeats in short or full form at random."""
    lines, numbers = ['EFG 2 R "a \\"title\\" {" { "one" "two" }', '"c "'], {}

    def item(kind, key, name, listed):
        known = numbers.setdefault(kind, {})
        short = key in known and chance.random() < 0.6
        number = known.setdefault(key, 3 * len(known) + 1)
        return f"{number}" if short else f'{number} "{name}" {{ {listed} }}'

    def write(node):
        pair = node.gain, 3 * (not node.children) - node.gain
        listed = chance.choice([", ", " "]).join(map(str, pair))
        outcome = item("outcome", pair, "} t", listed) if any(pair) else "0"
        if node.mover is None:
            lines.append(f't "" {outcome}')
        elif node.mover == "chance":
            listed = " ".join(f'"m" {p}' for p in node.chances)
            lines.append(f'c "\\"" {item("chance", node.chances, "", listed)} {outcome}')
        else:
            listed = " ".join(f'"{move}"' for move in range(len(node.children)))
            at = item(node.mover, node.knows, node.knows, listed)
            lines.append(f'p "" {node.mover + 1} {at} {outcome}')
        for child in node.children:
            write(child)

    write(root)
    return chance.choice(["\n", "\r\n", " ", "\n\t"]).join(lines)


def mean_payoff(node, strategies):
    """Exactly, for strategies that map what a player knows to a list of probabilities."""
    mix = node.chances if node.mover in (None, "chance") else strategies[node.mover][node.knows]
    below = zip(mix, node.children, strict=True)
    return node.gain + sum(p * mean_payoff(child, strategies) for p, child in below if p)


def pure_strategies(root, player):
    def sets(node):
        own = {node.knows: len(node.children)} if node.mover == player else {}
        return own | {key: width for child in node.children for key, width in sets(child).items()}

    widths = sets(root)
    options = [np.eye(width, dtype=int).tolist() for width in widths.values()]
    return [dict(zip(widths, plan, strict=True)) for plan in itertools.product(*options)]


def exact_bounds(root, strategies):
    """What a result's strategies guarantee, by trying every pure reply in fractions."""
    first, second = (
        {
            name: [Fraction(p) / sum(map(Fraction, mix.values())) for p in mix.values()]
            for name, mix in strategy.items()
        }
        for strategy in strategies
    )
    lower = min(mean_payoff(root, (first, reply)) for reply in pure_strategies(root, 1))
    return lower, max(mean_payoff(root, (reply, second)) for reply in pure_strategies(root, 0))
