"""LP files of other programs in the dialect that HiGHS reads, and checks of what it made of them.

The format declares no variables, and almost any character may stand in a name. So a misspelling, or
arithmetic that the format lacks, becomes a new variable without complaint. `Dialect.doubts` looks
for such variables, and for comments that hold part of the objective.
"""

import difflib
import re

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import FileError, PathLike, left_out_after, listed, quoted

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
# A row's name is the first word of its line, up to a colon, and may hold signs.
_ROW_NAME = re.compile(r"^([ \t]*)([^\s\\]{1,255})(?=[ \t]*:)", re.M)
# Rows that a solver for integer programs may hold back at first. They are rows all the same.
_MORE_ROWS = re.compile(
    r"^[ \t]*(?:lazy[ \t]+constraints|user[ \t]+cuts)(?:[ \t]+\d)?[ \t]*(?=\\|$)", re.M | re.I
)
_AFTER_END = re.compile(
    r"^[ \t]*end[ \t]*(?:\\.*)?\n(?:[ \t]*(?:\\.*)?\n)*(?=[ \t]*[^\s\\])", re.M | re.I
)
_GLPK_CONSTANT = re.compile(rf"\\\* *constant term *= *({_NUMBER}) *\*\\", re.I)
_SAYS_CONSTANT = re.compile(r"\\.*(?:constant|offset)\D{0,30}?(?<![\w.])[0.]*[1-9].*", re.I)
_SIGNS = str.maketrans("+-*:<>=", " " * 7)
# Brackets round a whole word that is no list of indices.
_GROUP = re.compile(r"[(\[{][^,]*[)\]}]")
# Square brackets round terms that are not quadratic.
_SQUARE_GROUP = re.compile(r"\[(?=[^\]]*[a-zA-Z])[^\[\]*^]{1,999}\]")
_FUNCTION = re.compile(r"^(?:abs|min|max|sum|sqrt|exp|log|ln)\(")
_ZERO_TERM = re.compile(r"(?<![\w.])0(?:\.0*)?[ \t]+(\S+)")
_LP_SOLVE = re.compile(
    r"\s*(?:/[*/]|(?:max|min)(?:imi[sz]e)?[ \t]*:[^;]*;[ \t]*(?:$|//|/\*))", re.M | re.I
)


class Dialect:
    """An LP file, restated for HiGHS with each line in its place.

    Attributes:
        text: The program, with no signs in its names and one limit in each row.
        constant: The objective's constant, where GLPK has put it in a comment.
        notes: What had to be assumed.
    """

    def __init__(self, text: str, path: PathLike) -> None:
        self._path = path
        self._limits: list[tuple[float, str]] = []
        self.notes: list[str] = []
        if rest := _AFTER_END.search(text):
            self.notes.append(left_out_after("End", text, rest.end()))
            text = text[: rest.end()]
        self.constant = sum(map(_value, _GLPK_CONSTANT.findall(text)))
        if self.constant:
            self.notes.append(
                f"the objective has the constant {self.constant:.15g}, as GLPK's comment says"
            )
        if said := _SAYS_CONSTANT.search(_GLPK_CONSTANT.sub("", text)):
            self.notes.append(
                f"the comment {quoted(said[0])} was not used; if the objective lacks that "
                "constant, add it there as a term"
            )
        text = _MORE_ROWS.sub("Subject To", text)
        text = _INDEX.sub(lambda index: _escaped(index[0]), text)
        text = _ROW_NAME.sub(lambda name: name[1] + _escaped(name[2], r"|^[0-9.]"), text)
        self.text = _FIRST_LIMIT.sub(self._set_aside, text)
        self._refuse_brackets(re.sub(r"\\.*", "", text))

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

    def doubts(self, columns: list[str], idle: list[str]) -> list[str]:
        """Notes on variables that may be slips. The `idle` have no cost and no coefficient."""
        notes = []
        declared = set(map(unescaped, _ZERO_TERM.findall(self.text))) if idle else set()
        if unused := [name for name in idle if name not in declared]:
            others = {name.casefold(): name for name in set(columns) - set(unused)}
            near = difflib.get_close_matches(unused[0].casefold(), others, 1)
            notes.append(
                f"no row and no cost uses {listed(unused, 3)}, so a bound on it does nothing; "
                + (f"did you mean {quoted(others[near[0]])}?" if near else "check its spelling")
            )
        if pair := _lookalikes(sorted(set(columns) - set(unused))):
            notes.append(
                f"{quoted(pair[0])} is a variable of its own, apart from {quoted(pair[1])}; if "
                "that is not meant, spell them alike, and write each term as a number and a name"
            )
        return notes

    def _refuse_brackets(self, text: str) -> None:
        """Brackets may stand in a name, as in x(1), and round quadratic terms. They never group."""
        words = " ".join(dict.fromkeys(text.split())).translate(_SIGNS).split()
        for word in (*words, *_SQUARE_GROUP.findall(text)):
            name = (unescaped(word) if _ESCAPE in word else word).lstrip("0123456789.")
            unpaired = word.count("(") != word.count(")") or word.count("{") != word.count("}")
            if unpaired or _GROUP.fullmatch(name):
                place = re.search(rf"(?<![^-+*:<>=\s]){re.escape(word)}(?![^-+*:<>=\s])", text)
                line = text.count("\n", 0, place.start() if place else text.find(word)) + 1
                raise FileError(
                    f"{self._path}, line {line}: the LP format has no brackets such as those at "
                    f"{quoted(name)}; multiply out, as in 4 x + 4 y for 4 (x + y)"
                )

    def _set_aside(self, match: re.Match[str]) -> str:
        limit = _value(match[2])
        self._limits.append((limit if abs(limit) < INFINITE else limit * np.inf, match[3]))
        return f"{match[1]}{_LIMIT}{len(self._limits) - 1}:"


def refuse_lp_solve(text: str, path: PathLike) -> None:
    if _LP_SOLVE.match(text):
        raise FileError(
            f"{path}: is in lp_solve's own dialect of LP, which is not read; convert it with "
            "lp_solve -S1 FILE -wfmps FILE.mps"
        )


def unescaped(name: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)) if match[1] else "", name)


def _lookalikes(names: list[str]) -> tuple[str, str] | None:
    """A name that holds another, as Cider does cider, and x/2, |x| and abs(x) do x."""
    known = {name.casefold(): name for name in names}
    for name in names:
        bare = _FUNCTION.sub("", folded := name.casefold())
        # What stands in an index may be any word.
        words = [] if re.search(r"[(\[{]", bare) else re.findall(r"[^\W\d][\w.#]*", bare)
        for word in (folded, *words):
            if known.get(word, name) != name:
                return name, known[word]
    return None


def _escaped(name: str, more: str = "") -> str:
    """`name` with a code for each character that HiGHS would act on, or that matches `more`."""
    return re.sub(
        r"[-+*/^:<>=(){}\[\]\\]" + more, lambda sign: f"{_ESCAPE}{ord(sign[0]):02x}", name
    )


def _value(number: str) -> float:
    return float("".join(number.split()))
