"""Gambit's strategic-form files, in the payoff and the outcome variant."""

import re

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import MOST_CELLS, FileError, PathLike, quoted

_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}"]|[^\s{},"]+', re.DOTALL)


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
        self._text, self._path, self._matches = text, path, _TOKEN.finditer(text)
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
