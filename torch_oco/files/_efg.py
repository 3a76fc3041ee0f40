"""Gambit's extensive-form files: a header, then one node after another, parents first."""

import dataclasses
import functools
import itertools
import re
import warnings

from torch_oco._game_tree import (
    MOST_NODES,
    GameTree,
    TreeBuilder,
    TreeError,
    TreePlayer,
    distinct,
    too_large,
)
from torch_oco.files import _numbers
from torch_oco.files._source import FileError, FileWarning, PathLike, quoted

_NAME = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_LIST = rf'\{{[^{{}}"]*(?:{_NAME}[^{{}}"]*)*\}}'
# An information set or an outcome: its number, then its name and its list unless they are known.
_ITEM = rf"([0-9]{{1,18}})(?![^\s{{\"])\s*(?:({_NAME})\s*)?(?:({_LIST})\s*)?"
_HEADER = re.compile(rf"\s*EFG\s+2\s+[RD]\s*({_NAME})\s*({_LIST})\s*(?:{_NAME}\s*)?", re.S)
_NODES = {
    "t": re.compile(rf"t\s*{_NAME}\s*{_ITEM}", re.S),
    "c": re.compile(rf"c\s*{_NAME}\s*{_ITEM}{_ITEM}", re.S),
    "p": re.compile(rf"p\s*{_NAME}\s*([0-9]{{1,18}})\s+{_ITEM}{_ITEM}", re.S),
}
_FORMS = {
    "t": 'a leaf such as t "" 1 "win" { 1, -1 }',
    "c": 'a chance node such as c "" 1 "deal" { "high" 1/2 "low" 1/2 } 0',
    "p": 'a decision such as p "" 1 1 "start" { "bet" "fold" } 0',
}
_TOKEN = re.compile(rf'{_NAME}|[^\s{{}},"]+', re.S)
# Chance's probabilities may miss 1 by this much without remark.
_UNREMARKABLE = 1e-9


def parse_efg(text: str, path: PathLike) -> GameTree:
    """The tree, if the game has two players, a constant sum and perfect recall."""
    parser = _Parser(text)
    try:
        tree = parser.read()
    except TreeError as error:
        line = text.count("\n", 0, parser.position) + 1
        raise FileError(f"{path}, line {line}: {error}") from None
    if (missed := parser.builder.rescaled) > _UNREMARKABLE:
        message = f"chance's probabilities miss a sum of 1 by up to {missed:.1g}, and were rescaled"
        warnings.warn(f"{path}: {message}; fractions such as 1/3 are exact", FileWarning, 3)
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self.position, self.builder = text, 0, TreeBuilder(MOST_NODES)
        self._set_names: tuple[dict[int, str], dict[int, str]] = {}, {}
        self._chances: dict[int, tuple[float, ...]] = {}
        self._outcomes: dict[int, tuple[float, ...]] = {}
        # Most files repeat a few lists many times.
        cached = functools.lru_cache(4096)
        self._actions, self._payoffs = cached(_actions), cached(_payoffs)
        self._probabilities = cached(_probabilities)

    def read(self) -> GameTree:
        title, players = self._header()
        text, builder = self._text, self.builder
        _require_few_nodes(text)
        while not builder.complete:
            kind = text[self.position : self.position + 1]
            node = _NODES[kind].match(text, self.position) if kind in _NODES else None
            if node is None:
                raise self._unexpected(_FORMS.get(kind, "a further node (c, p or t)"))
            *move, outcome, _, payoffs = node.groups()
            pair = self._outcome(int(outcome), payoffs)
            if kind == "t":
                builder.leaf(pair)
            elif kind == "c":
                builder.chance(self._chance(int(move[0]), move[2]), pair)
            else:
                self._decide(int(move[0]), int(move[1]), move[2], move[3], pair)
            self.position = node.end()
        if self.position < len(text):
            raise self._unexpected("the end of the file, since the tree is complete,")
        tree = builder.tree(title, players)
        first, second = map(_labelled, tree.players, self._set_names)
        return dataclasses.replace(tree, players=(first, second))

    def _header(self) -> tuple[str, list[str]]:
        if not (header := _HEADER.match(self._text)):
            raise self._unexpected('a header such as EFG 2 R "title" { "first" "second" }')
        players = _names(header[2])
        if len(players) != 2:
            count = {1: "one player", 3: "three players"}.get(len(players))
            raise TreeError(
                f"the game has {count or f'{len(players)} players'}; only two-player games are "
                "solved"
            )
        self.position = header.end()
        return _unquoted(header[1]), [name or f"Player {n}" for n, name in enumerate(players, 1)]

    def _decide(
        self,
        player: int,
        number: int,
        name: str | None,
        listed: str | None,
        pair: tuple[float, ...] | None,
    ) -> None:
        if player not in (1, 2):
            raise _damage(f"the node belongs to player {player}, but the header names two")
        names = self._set_names[player - 1]
        if not names.get(number):
            names[number] = _unquoted(name) if name else ""
        actions = self._actions(listed) if listed else self.builder.actions_at(player - 1, number)
        if actions is None:
            raise _damage(f"player {player}'s information set {number} is new, but has no actions")
        self.builder.decision(player - 1, number, actions, pair)

    def _chance(self, number: int, listed: str | None) -> tuple[float, ...]:
        given = self._probabilities(listed) if listed else None
        return _remembered(
            self._chances, number, given, "chance's information set", "probabilities"
        )

    def _outcome(self, number: int, listed: str | None) -> tuple[float, ...] | None:
        given = self._payoffs(listed) if listed else None
        return _remembered(self._outcomes, number, given, "outcome", "payoffs") if number else given

    def _unexpected(self, wanted: str) -> TreeError:
        rest = self._text[self.position : self.position + 200].strip()
        found = quoted(rest.splitlines()[0]) if rest else "the end of the file"
        return _damage(f"expected {wanted} but found {found}")


def _remembered(
    known: dict[int, tuple[float, ...]],
    number: int,
    given: tuple[float, ...] | None,
    kind: str,
    content: str,
) -> tuple[float, ...]:
    """The numbers of something that may be repeated, in full or by its number alone."""
    first = known.get(number) if given is None else known.setdefault(number, given)
    if first is None:
        raise _damage(f"{kind} {number} is new, but has no {content}")
    if given is not None and given != first:
        raise TreeError(f"{kind} {number} had other {content} before; give this one a new number")
    return first


def _require_few_nodes(text: str) -> None:
    """Count the nodes' openings, which takes a small share of the time that reading them would."""
    if len(text) > 4 * MOST_NODES:
        nodes = sum(text.count(f'{blank}{kind} "') for blank in "\n\r\t " for kind in _NODES)
        if nodes > MOST_NODES:
            raise too_large(f"{nodes:,}", MOST_NODES)


def _labelled(player: TreePlayer, names: dict[int, str]) -> TreePlayer:
    """`player`, whose information sets are known by their numbers, with their names instead."""
    labels: dict[object, str] = dict(zip(names, distinct(names.values(), names), strict=True))
    sets = [labels[number] for number in player.information_sets]
    return dataclasses.replace(player, information_sets=sets)


def _actions(listed: str) -> tuple[str, ...]:
    return distinct(_names(listed), itertools.count(1))


def _names(listed: str) -> list[str]:
    return [_unquoted(token) for token in _TOKEN.findall(listed)]


def _probabilities(listed: str) -> tuple[float, ...]:
    tokens = _TOKEN.findall(listed)
    for token in tokens[::2]:
        _unquoted(token)
    if len(tokens) % 2:
        raise _damage(f"chance's move {quoted(tokens[-1])} has no probability")
    return tuple(_number(token, "probability") for token in tokens[1::2])


def _payoffs(listed: str) -> tuple[float, ...]:
    tokens = _TOKEN.findall(listed)
    if len(tokens) != 2:
        raise _damage(f"expected a payoff for each of two players but found {quoted(listed)}")
    return tuple(_number(token, "payoff") for token in tokens)


def _number(token: str, kind: str) -> float:
    if (value := _numbers.parse(token, ".")) is None:
        raise _damage(f"expected a finite {kind} but found {quoted(token)}")
    return value


def _unquoted(token: str) -> str:
    if not token.startswith('"'):
        raise _damage(f"expected a name in quotes but found {quoted(token)}")
    return re.sub(r'\\(["\\])', r"\1", token[1:-1]) if "\\" in token else token[1:-1]


def _damage(problem: str) -> TreeError:
    return TreeError(f"{problem}; mend the line, or export the game again")
