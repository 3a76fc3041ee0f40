"""A check of each line of an MPS file, before HiGHS gives the lines their meaning.

HiGHS reads "1,5" as 1, passes over fields and sections that it does not expect, makes up a
variable for a misspelt bound, and takes a variable called NAME for a section. So it is given only
lines of the right shape, in free format, with names that cannot be taken for anything else.

Writers disagree on the objective's direction and on the sign of its constant. Where a file's
comments tell who wrote it, it is read as that writer meant. Otherwise a note names the doubt.
"""

import re
from collections.abc import Callable

from torch_oco.files._source import FileError, PathLike, left_out_after, quoted

# These stand before each name, and for each blank in one. A file may hold neither.
_MARK, _BLANK = SCREEN_MARKS = "\x01", "\x02"
_LINE = re.compile(r"^(?!\*)[^\S\n]*\S.*", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.I | re.A)
# The six fields of the fixed format, which stand in set columns and may hold blanks.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
_SENSES = {"MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"}
_QUADRATIC = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"}
_OTHERS = {"SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "OBJNAME"}
# Rows that a solver for integer programs may hold back at first. They are rows all the same.
_MORE_ROWS = ("LAZYCONS", "USERCUTS")
# CPLEX writes a quadratic objective after ENDATA, so that is no mere remark.
_LATE_QUADRATIC = re.compile(rf"^[ \t]*({'|'.join(sorted(_QUADRATIC))})[ \t]*$", re.M | re.I)
_WRITER = re.compile(
    r"^\*(?:(?P<lp_solve><meta creator='lp_solve)|(?P<GLPK> Class: +(?:LP|MIP)$)|(?P<PuLP>SENSE:))",
    re.M,
)
_SAYS_MAXIMUM = re.compile(
    r"^\*.*(?:\bmaximi[sz]|(?:sense|objective|direction)\W*max).*", re.M | re.I
)
_WITH_VALUE, _WITHOUT_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}, {"FR", "MI", "PL", "BV"}
_CUT_SHORT = "the file ends without ENDATA, so it may be cut short; fetch it again"


class _Misfit(Exception):
    """A line is not what its section needs. The message says why, and what to do."""


def screened(text: str, path: PathLike) -> tuple[str, list[str]]:
    """`text` in the form that HiGHS reads safely, and what had to be assumed."""
    if "ENDATA" not in text.upper():
        raise FileError(f"{path}: {_CUT_SHORT}")
    failures = []
    for split in (_free_fields, _fixed_fields):
        screen = _Screen(split)
        try:
            return screen.run(text), screen.notes
        except _Misfit as misfit:
            failures.append((screen.place, str(misfit)))
    # The format that fitted for longer is the file's.
    place, reason = max(failures, key=lambda failure: failure[0])
    raise FileError(f"{path}, line {text.count(chr(10), 0, place) + 1}: {reason}")


def restored(name: str) -> str:
    """A name, or a message about one, as the file spells it."""
    return name.replace(_MARK, "").replace(_BLANK, " ")


def _free_fields(line: str) -> list[str]:
    return line.split(maxsplit=6)


def _fixed_fields(line: str) -> list[str]:
    if not (match := _FIXED.fullmatch(line.rstrip().ljust(61))):
        raise _Misfit("a field is out of its columns; align it, or use names without blanks")
    return [field.strip().replace(" ", _BLANK) for field in match.groups() if field.strip()]


def _shown(word: str) -> str:
    return quoted(restored(word))


def _number(word: str) -> str:
    if not _NUMBER.fullmatch(word):
        raise _Misfit(f"{_shown(word)} is not a number; write it as 1.5 or 1e-3")
    return word.lower().replace("d", "e")


class _Screen:
    """One pass over a file. `place` is where in the text it has got to."""

    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self.place, self._split = 0, split
        self.notes: list[str] = []
        self._sections: dict[str, list[str]] = {}
        self._section = self._column = self._sense = self._objective = ""
        self._kinds: dict[str, str] = {}
        self._columns: set[str] = set()
        self._set_names: dict[str, str] = {}
        self._integer = False
        self._constant = 0.0
        self._unbounded_integers: set[str] = set()
        self._bounded_below: set[str] = set()
        self._negative: list[str] = []

    def run(self, text: str) -> str:
        readers = {"OBJSENSE": self._direction, "ROWS": self._row, "COLUMNS": self._coefficients}
        readers |= {"RHS": self._sides, "RANGES": self._sides, "BOUNDS": self._bound}
        for match in _LINE.finditer(text):
            self.place, line = match.start(), match[0]
            if self._section == "ENDATA":
                self._pass_over_rest(text)
                break
            if self._opens_section(line):
                continue
            if self._section not in readers:
                raise _Misfit(f"{quoted(line.strip())} stands outside any section; remove it")
            split = _free_fields if self._section == "OBJSENSE" else self._split
            readers[self._section](split(line))
        if self._section != "ENDATA":
            raise _Misfit(_CUT_SHORT)
        self._settle_objective(text)
        self._settle_bounds()
        lines = ["NAME", "OBJSENSE", f" {self._sense or 'MIN'}"]
        for section in ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"):
            lines += [section, *self._sections.get(section, ())]
        return "\n".join(lines) + "\n"

    def _pass_over_rest(self, text: str) -> None:
        if late := _LATE_QUADRATIC.search(text, self.place):
            raise _Misfit(
                f"the section {late[1]} below is quadratic; remove it, or use RobustProblem"
            )
        self.notes.append(left_out_after("ENDATA", text, self.place))

    def _opens_section(self, line: str) -> bool:
        word, *rest = line.split(maxsplit=2)
        word = "OBJSENSE" if word.upper() == "OBJSENS" else word.upper()
        # Only before ROWS, or in the first column, is a keyword with more after it a heading.
        early, flush = "ROWS" not in self._sections, not line[0].isspace()
        if word in _QUADRATIC | _OTHERS and (not rest or (flush and len(rest) == 1)):
            what = "is quadratic" if word in _QUADRATIC else "is not part of a plain linear program"
            raise _Misfit(f"the section {word} {what}; remove it, or use RobustProblem")
        if word in _MORE_ROWS and self._section == "ROWS":
            return True
        if word in ("NAME", "OBJSENSE"):
            heading = early or not rest or (flush and word == "OBJSENSE" and len(rest) == 1)
        else:
            heading = not rest and word in ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
        if not heading:
            if not rest and self._section != "OBJSENSE":
                raise _Misfit(f"{quoted(line.strip())} is no section and no entry; mend the line")
            return False
        if word in self._sections:
            raise _Misfit(f"a further {word} starts here; keep one program, and each section once")
        self._section, self._sections[word] = word, []
        if word == "OBJSENSE" and rest:
            self._direction(rest)
        return True

    def _direction(self, fields: list[str]) -> None:
        if self._sense or len(fields) > 1 or fields[0].upper() not in _SENSES:
            raise _Misfit(f"OBJSENSE holds {quoted(' '.join(fields))}; give one of MAX and MIN")
        self._sense = fields[0][:3].upper()

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise _Misfit("this is not a row; give its kind (N, L, G or E) and its name")
        kind, name = fields[0].upper(), fields[1]
        if name in self._kinds:
            raise _Misfit(f"a second row is called {_shown(name)}; give each its own name")
        self._kinds[name] = kind
        if kind == "N":
            self._objective = self._objective or name
        if not self._is_spare(name):
            self._keep(f"{kind} {_MARK}{name}")

    def _coefficients(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1] == "'MARKER'":
            self._integer = fields[2] == "'INTORG'"
            self._keep(f"MARKER 'MARKER' {fields[2]}")
            return
        name, *pairs = self._uncommented(fields)
        if name != self._column:
            if name in self._columns:
                raise _Misfit(f"{_shown(name)} has entries further up; keep them together")
            self._column = name
            self._columns.add(name)
            if self._integer:
                self._unbounded_integers.add(name)
        for row, value in self._pairs(pairs):
            # An entry of 0 still declares its variable.
            entry = f"{self._objective} 0" if self._is_spare(row) else f"{row} {value}"
            self._keep(f"{_MARK}{name} {_MARK}{entry}")

    def _sides(self, fields: list[str]) -> None:
        fields = self._uncommented(fields)
        self._one_set(fields.pop(0) if len(fields) % 2 else "")
        for row, value in self._pairs(fields):
            if self._kinds[row] != "N" or (row == self._objective and self._section == "RHS"):
                self._keep(f"SET {_MARK}{row} {value}")
                self._constant = float(value) if row == self._objective else self._constant

    def _bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind not in _WITH_VALUE | _WITHOUT_VALUE:
            raise _Misfit(f"{_shown(kind)} is no kind of bound; use UP, LO, FX, FR, MI, PL or BV")
        value = ""
        if kind in _WITH_VALUE or len(rest) == 3:
            value = _number(rest.pop() if rest else "")
        elif len(rest) == 2 and rest[1] not in self._columns and _NUMBER.fullmatch(rest[1]):
            rest.pop()
        if len(rest) not in (1, 2):
            raise _Misfit("this is not a bound; give its kind, its set, a variable and a number")
        name = rest.pop()
        if name not in self._columns:
            raise _Misfit(f"COLUMNS has no variable {_shown(name)}; check its spelling")
        self._one_set("".join(rest))
        self._unbounded_integers.discard(name)
        if kind in ("UP", "UI") and float(value) < 0:
            self._negative.append(name)
        elif kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            self._bounded_below.add(name)
        self._keep(f"{kind} SET {_MARK}{name} {value if kind in _WITH_VALUE else ''}")

    def _uncommented(self, fields: list[str]) -> list[str]:
        """`fields` up to a comment, which starts with $ where a row's name might stand."""
        for place in range(2, len(fields)):
            if fields[place][0] == "$" and fields[place] not in self._kinds:
                return fields[:place]
        return fields

    def _pairs(self, fields: list[str]) -> list[tuple[str, str]]:
        if len(fields) not in (2, 4):
            raise _Misfit("a field is missing or extra; give one or two rows, each with a number")
        for row in fields[::2]:
            if row not in self._kinds:
                raise _Misfit(f"ROWS has no row {_shown(row)}; check its spelling")
        return list(zip(fields[::2], map(_number, fields[1::2]), strict=True))

    def _one_set(self, name: str) -> None:
        # Some solvers merge the sets of a section, and others read only the first.
        if name and name != (first := self._set_names.setdefault(self._section, name)):
            raise _Misfit(
                f"{self._section} holds the sets {_shown(first)} and {_shown(name)}; keep one, or "
                "give them one name"
            )

    def _is_spare(self, row: str) -> bool:
        return self._kinds[row] == "N" and row != self._objective

    def _keep(self, line: str) -> None:
        self._sections[self._section].append(" " + line)

    def _settle_objective(self, text: str) -> None:
        """Settle the objective's row, direction and constant, and say how."""
        if any(map(self._is_spare, self._kinds)):
            self.notes.append(
                f"of its N rows the first, {_shown(self._objective)}, is the objective"
            )
        writer = found.lastgroup if (found := _WRITER.search(text)) else None
        maximum = None if self._sense else _SAYS_MAXIMUM.search(text)
        mend = "to maximise, put the line OBJSENSE MAX before ROWS"
        if maximum and writer in ("PuLP", "lp_solve"):
            self._sense = "MAX"
            self.notes.append(f"it is maximised, as {writer}'s comment asks")
            if writer == "lp_solve":
                # It writes a maximum as the minimum of the negative.
                self._negate_objective("COLUMNS")
        elif maximum:
            self.notes.append(
                f"it is minimised, though the comment {quoted(maximum[0])} speaks of a maximum; "
                f"if the costs were negated for that, so is the value, and otherwise, {mend}"
            )
        elif writer == "GLPK" and not self._sense:
            self.notes.append(f"it is minimised, since GLPK writes no direction in MPS; {mend}")
        if not self._constant:
            return
        # Most writers move the constant to the right-hand side. These two keep its sign, and
        # lp_solve's is that of the minimum even where it writes OBJSENSE MAX.
        kept = writer == "GLPK" or (writer == "lp_solve" and self._sense != "MAX")
        if kept:
            self._negate_objective("RHS")
        whose = (
            f"as {writer} means it"
            if writer in ("GLPK", "lp_solve")
            else "as most solvers read it; lp_solve and GLPK mean the opposite sign"
        )
        self.notes.append(
            f"the objective's right-hand side of {self._constant:.15g} is the constant "
            f"{self._constant if kept else -self._constant:.15g}, {whose}"
        )

    def _negate_objective(self, section: str) -> None:
        for place, line in enumerate(lines := self._sections.get(section, [])):
            name, row, value = line.split(" ")[1:]
            if row == _MARK + self._objective:
                lines[place] = f" {name} {row} {-float(value)!r}"

    def _settle_bounds(self) -> None:
        """Settle the bounds that the format leaves open, as most solvers do, and say so."""
        if below := [name for name in self._negative if name not in self._bounded_below]:
            self._sections["BOUNDS"] += [f" MI SET {_MARK}{name}" for name in below]
            self.notes.append(
                f"a variable with a negative upper bound and no lower one, such as "
                f"{_shown(below[0])}, has the lower bound -inf, not 0"
            )
        if self._unbounded_integers:
            self.notes.append(
                "an integer variable without bounds, such as "
                f"{_shown(min(self._unbounded_integers))}, lies between 0 and 1"
            )
