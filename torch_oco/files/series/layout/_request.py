"""What the user said about a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_oco.files._source import listed, quoted
from torch_oco.files.series._table import Column, Table
from torch_oco.files.series.layout._words import folded


@dataclass(frozen=True)
class Request:
    """The arguments of `read_series`, and which of `columns` have been found so far."""

    columns: Sequence[str] = ()
    date_column: Sequence[str] = ()
    series_column: Sequence[str] = ()
    target: str | None = None
    found: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def claimed(self, table: Table) -> list[Column]:
        """The columns that the user named as data, which are then nothing else."""
        names = [*self.columns, *filter(None, [self.target])]
        return [
            column
            for name in names
            for column in matching(table.columns, name)
            if not column.is_index
        ]


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns with this name in their heading: exactly, or else in any letter case."""
    for same in (str, folded):
        wanted = same(name)
        # A data frame's heading of several levels may be given as it prints, ('Close', 'OAK').
        whole = [c for c in columns if wanted in (same(c.title), same(str(c.heading)))]
        if found := whole or [c for c in columns if wanted in map(same, c.heading)]:
            return found
    return []


def named_column(table: Table, name: str, flag: str) -> Column:
    """The one column with this name, or at this place from 1."""
    found = matching(table.columns, name) or [c for c in table.columns if str(c.place) == name]
    if len(found) != 1:
        choices = listed((column.title or str(column.place) for column in table.columns), 30)
        raise table.error(f"has no single column {quoted(name)}; give {flag} one of {choices}")
    return found[0]
