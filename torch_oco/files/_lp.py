"""Gurobi's and JuMP's LP files, in the dialect that HiGHS reads. Lines keep their places."""

import re

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import FileError, PathLike, quoted

# The first stands before the code of a character in a name. The second ends a row's own name.
_ESCAPE, _LIMIT = DIALECT_MARKS = "\ue000", "\ue001"
# Brackets that follow a name hold an index. After a blank or a sign they hold quadratic terms.
_INDEX = re.compile(r"(?<=\w)(?:\[[^\s\[\]]{0,255}\])+")
_ESCAPED = re.compile(f"{_ESCAPE}([0-9a-f]{{2}})|{_LIMIT}\\d+")
#: HiGHS takes a number of this size for infinite.
INFINITE = 1e20
_NUMBER = r"(?:[+-][ \t]*)?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_FIRST_LIMIT = re.compile(
    rf"^([ \t]*[^\s:\\]+)[ \t]*:[ \t]*({_NUMBER})[ \t]*(<=|>=)"
    # With a lone number after it, the first is the row's constant.
    rf"(?![ \t]*(?:{_NUMBER}[ \t]*)?(?:\\|$))",
    re.MULTILINE | re.IGNORECASE,
)


class Dialect:
    """`text` has no brackets in its names, and one limit in each row."""

    def __init__(self, text: str, path: PathLike) -> None:
        self._path = path
        self._limits: list[tuple[float, str]] = []
        self.text = _FIRST_LIMIT.sub(self._set_aside, _INDEX.sub(_escaped, text))

    def put_back(
        self, rows: list[str], low: NDArray[np.float64], high: NDArray[np.float64]
    ) -> None:
        """Give each of the `rows`, as HiGHS names them, the limit that was taken out of it."""
        for i, name in enumerate(rows):
            if _LIMIT in name:
                limit, sense = self._limits[int(name.rpartition(_LIMIT)[2])]
                ends = low if sense == "<=" else high
                if np.isfinite(ends[i]):
                    raise FileError(
                        f"{self._path}: the signs in {quoted(unescaped(name))} point different "
                        "ways; write it as low <= terms <= high"
                    )
                ends[i] = limit

    def _set_aside(self, match: re.Match[str]) -> str:
        limit = float("".join(match[2].split()))
        self._limits.append((limit if abs(limit) < INFINITE else limit * np.inf, match[3]))
        return f"{match[1]}{_LIMIT}{len(self._limits) - 1}:"


def unescaped(name: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)) if match[1] else "", name)


def _escaped(index: re.Match[str]) -> str:
    return re.sub(r"[-+*/^:<>=\[\]\\]", lambda sign: f"{_ESCAPE}{ord(sign[0]):02x}", index[0])
