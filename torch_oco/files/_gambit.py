"""Gambit's files: trees (.efg), listed parents first, and tables (.nfg) in both variants."""

import dataclasses
import functools
import itertools
import re
import warnings

import numpy as np
from numpy.typing import NDArray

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
from torch_oco.files._source import MOST_CELLS, FileError, FileWarning, PathLike, quoted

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
_LIST_TOKEN = re.compile(rf'{_NAME}|[^\s{{}},"]+', re.S)
# Chance's probabilities may miss 1 by this much without remark.
_UNREMARKABLE = 1e-9
_NFG_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}"]|[^\s{},"]+', re.DOTALL)


def parse_efg(text: str, path: PathLike) -> GameTree:
    """The tree, if the game has two players, a constant sum and perfect recall."""
    parser = _TreeParser(text)
    try:
        tree = parser.read()
    except TreeError as error:
        line = text.count("\n", 0, parser.position) + 1
        raise FileError(f"{path}, line {line}: {error}") from None
    if (missed := parser.builder.rescaled) > _UNREMARKABLE:
        message = f"chance's probabilities miss a sum of 1 by up to {missed:.1g}, and were rescaled"
        warnings.warn(f"{path}: {message}; fractions such as 1/3 are exact", FileWarning, 3)
    return tree


class _TreeParser:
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
    return [_unquoted(token) for token in _LIST_TOKEN.findall(listed)]


def _probabilities(listed: str) -> tuple[float, ...]:
    tokens = _LIST_TOKEN.findall(listed)
    for token in tokens[::2]:
        _unquoted(token)
    if len(tokens) % 2:
        raise _damage(f"chance's move {quoted(tokens[-1])} has no probability")
    return tuple(_number(token, "probability") for token in tokens[1::2])


def _payoffs(listed: str) -> tuple[float, ...]:
    tokens = _LIST_TOKEN.findall(listed)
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


def parse_nfg(text: str, path: PathLike) -> tuple[NDArray[np.float64], list[str], list[str]]:
    """The first player's payoffs and both players' labels, if the game is constant-sum."""
    tokens = _Tokens(text, path)
    tokens.expect("NFG")
    tokens.expect("1")
    tokens.expect("R", "D")
    tokens.string()
    players = tokens.strings()
    if len(players) != 2:
        count = "three" if len(players) == 3 else len(players)
        raise FileError(f"{path}: the game has {count} players; only two-player games are solved")

    tokens.expect("{")
    if tokens.next == "{":
        labels = [tokens.strings(), tokens.strings()]
        m, n = (len(names) for names in labels)
    else:
        labels, m, n = [], tokens.whole(), tokens.whole()
    if not 0 < m * n <= MOST_CELLS:
        raise tokens.error(
            f"a game of {m} x {n} strategies is empty, or over the limit of {MOST_CELLS:,} cells"
        )
    tokens.expect("}")
    if tokens.next.startswith('"'):
        tokens.string()

    if tokens.next == "{":
        outcomes = np.array([(0.0, 0.0), *_outcomes(tokens)])
        pairs = outcomes[[tokens.whole(below=len(outcomes)) for _ in range(m * n)]]
    else:
        pairs = np.array([tokens.number() for _ in range(2 * m * n)])
    tokens.expect("")
    # The first player's strategy changes fastest.
    first, second = pairs.reshape(n, m, 2).T
    _require_constant_sum(first, second, path)
    rows, columns = labels or ([""] * m, [""] * n)
    return np.ascontiguousarray(first), rows, columns


def _outcomes(tokens: "_Tokens") -> list[tuple[float, float]]:
    outcomes = []
    tokens.expect("{")
    while tokens.expect("{", "}") == "{":
        tokens.string()
        outcomes.append((tokens.number(), tokens.number()))
        tokens.expect("}")
    return outcomes


def _require_constant_sum(
    first: NDArray[np.float64], second: NDArray[np.float64], path: PathLike
) -> None:
    means = first / 2 + second / 2
    rounding = 4 * np.finfo(float).eps * max(np.abs(first).max(), np.abs(second).max())
    uneven = np.argwhere(np.abs(means / 2 - means[0, 0] / 2) > rounding)
    if len(uneven):
        row, column = uneven[0]
        raise FileError(
            f"{path}: the game is general-sum: the payoffs add up to {2 * float(means[0, 0]):.15g} "
            f"at strategies (1, 1) but {2 * float(means[row, column]):.15g} at ({row + 1}, "
            f"{column + 1}); only zero-sum and constant-sum games have a value"
        )


class _Tokens:
    """`next` is the coming token, or "" at the end."""

    def __init__(self, text: str, path: PathLike) -> None:
        self._text, self._path, self._matches = text, path, _NFG_TOKEN.finditer(text)
        self.next, self._position = "", 0
        self._take()

    def error(self, problem: str) -> FileError:
        line = self._text.count("\n", 0, self._position) + 1
        return FileError(f"{self._path}, line {line}: {problem}; export the game again")

    def expect(self, *allowed: str) -> str:
        if self.next not in allowed:
            raise self._unexpected(" or ".join(word or "the end of the file" for word in allowed))
        return self._take()

    def string(self) -> str:
        if len(self.next) < 2 or not self.next.startswith('"'):
            raise self._unexpected("a name in quotes")
        return re.sub(r'\\(["\\])', r"\1", self._take()[1:-1])

    def strings(self) -> list[str]:
        self.expect("{")
        names = []
        while self.next != "}":
            names.append(self.string())
        self._take()
        return names

    def whole(self, below: int = 10**18) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", self.next) or int(self.next) >= below:
            raise self._unexpected("a whole number" + (f" below {below}" if below < 10**18 else ""))
        return int(self._take())

    def number(self) -> float:
        value = _numbers.parse(self.next, ".")
        if value is None:
            raise self._unexpected("a finite payoff")
        self._take()
        return value

    def _take(self) -> str:
        taken, match = self.next, next(self._matches, None)
        self.next, self._position = (match[0], match.start()) if match else ("", len(self._text))
        return taken

    def _unexpected(self, wanted: str) -> FileError:
        found = quoted(self.next) if self.next else "the end of the file"
        return self.error(f"expected {wanted} but found {found}")
