"""What a run shows: its snapshots, the charts made of their tags, and its leading weights."""

import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

#: Chart titles, each with a kind and its tags. "{}" in a title stands for the lines that it has.
Charts = Mapping[str, tuple[str, list[str]]]

ENDS = ("value", "lower", "upper")
_MOST_DIGITS = 16.0
# So many entries of a vector lead at a time.
_LEADING = 8
# The lead can change hands, but only so many entries get a curve.
_MOST_FOLLOWED = 24
# Of a long vector, only this many of the largest entries are remembered at each round.
_REMEMBERED = 512
# An entry below this share of the largest does not lead.
_LEAST_SHARE = 1e-3
# A vector that is not a set of shares has no leaders to speak of beyond this length.
_LONGEST_PLAIN = 64
_LONGEST_LABEL = 60


@dataclass
class Snapshot:
    """What a run shows at one round, by tag."""

    scalars: dict[str, float | None] = field(default_factory=dict)
    histograms: dict[str, list[Tensor]] = field(default_factory=dict)
    #: By player, a vector whose leading entries are followed, and the entries' names if known.
    #: If there are none, the histograms `<player>/strategy` serve.
    weights: dict[str, tuple[Tensor, Sequence[str] | None]] = field(default_factory=dict)


def lines(*tags: str) -> tuple[str, list[str]]:
    return "Multiline", list(tags)


def answer_tag(name: str, key: str) -> str:
    """TensorBoard opens on the group of tags that sorts first, and this one does."""
    return f"answer/{name}/{key}"


def regret_chart(name: str) -> Charts:
    return {f"{name}: {{}}": lines(f"{name}/regret", f"{name}/guarantee")}


def interval_charts(name: str) -> Charts:
    return {
        "value, inside its interval": ("Margin", [answer_tag(name, end) for end in ENDS]),
        **gap_charts(name),
    }


def gap_charts(name: str) -> Charts:
    return {
        "{}": lines(answer_tag(name, "digits_gained"), f"{name}/digits_promised"),
        f"{name}: {{}}": lines(f"{name}/gap", f"{name}/guarantee"),
    }


def interval_scalars(
    name: str, value: float, lower: float, upper: float
) -> dict[str, float | None]:
    ends = {"value": value, "lower": lower, "upper": upper, "gap": upper - lower}
    return {f"{name}/{key}": number for key, number in ends.items()}


def answer_scalars(
    name: str, curves: Mapping[str, Mapping[int, float]], rounds: int
) -> dict[str, float | None]:
    """The digits gained at a round, and its point of the band, whose curves must share rounds."""

    def at(key: str, step: int) -> float | None:
        return curves.get(f"{name}/{key}", {}).get(step)

    if at("gap", rounds) is None:
        return {}
    # The first interval sets the scale. A gap that comes without ends is a share already.
    first = min(curves[f"{name}/gap"])
    sizes = [abs(size) for key in ("gap", *ENDS) if (size := at(key, first)) is not None]
    scale = max(sizes) if len(sizes) > 1 else 1.0
    ends = {answer_tag(name, end): at(end, rounds) for end in ENDS}
    return {
        answer_tag(name, "digits_gained"): _digits(at("gap", rounds), scale),
        f"{name}/digits_promised": _digits(at("guarantee", rounds), scale),
        **({} if None in ends.values() else ends),
    }


def _digits(gap: float | None, scale: float) -> float | None:
    if gap is None:
        return None
    return min(math.log10(scale / gap), _MOST_DIGITS) if gap > 0 < scale else _MOST_DIGITS


def drawn(charts: Charts, name: str, logged: Collection[str]) -> Charts:
    """The charts without the lines that have no point, and without the charts left empty."""
    kept = {}
    for title, (kind, tags) in charts.items():
        if kind == "Margin" and tags[0] not in logged:
            title, (kind, tags) = "{}", lines(*(f"{name}/{end}" for end in ENDS))
        if tags := [tag for tag in tags if tag in logged]:
            kept[title.replace("{}", _listed([line_name(tag) for tag in tags]))] = (kind, tags)
    return kept


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def line_name(tag: str) -> str:
    return tag.rpartition("/")[2].replace("_", " ")


def as_layout(name: str, charts: Charts) -> dict[str, Any]:
    """The charts as `add_custom_scalars` takes them: a line's tag is a pattern there.

    TensorBoard puts a band last in its category, so the answer has a category of its own.
    """
    answer: dict[str, Any] = {}
    details: dict[str, Any] = {}
    for title, (kind, tags) in charts.items():
        patterns = tags if kind == "Margin" else [f"^{re.escape(tag)}$" for tag in tags]
        (answer if tags[0].startswith(answer_tag(name, "")) else details)[title] = [kind, patterns]
    return {f"{name}: the answer": answer, name: details} if answer else {name: details}


def has_leaders(values: Tensor) -> bool:
    """Whether `values` are shares, or so few that each is worth a look."""
    return len(values) <= _LONGEST_PLAIN or (
        bool(values.min() >= 0) and abs(float(values.sum()) - 1) < 1e-2
    )


class Leaders:
    """Remembers a vector at each logged round, since who leads is known only later."""

    def __init__(self, player: str, labels: Sequence[str] | None) -> None:
        self._player, self._labels = player, labels
        self._past: list[tuple[int, dict[int, float]]] = []
        self._sent: dict[int, int] = {}
        #: The tag of each entry that is followed.
        self.tags: dict[int, str] = {}

    def note(self, rounds: int, values: Tensor) -> None:
        if self._labels is not None and len(self._labels) != len(values):
            warnings.warn(
                f"{self._player} has {len(values)} entries but {len(self._labels)} names, so the "
                "curves number them; give one name for each",
                stacklevel=2,
            )
            self._labels = None
        largest = values.abs().nan_to_num(0.0).topk(min(_REMEMBERED, len(values))).indices
        kept = torch.cat([largest, largest.new_tensor(list(self.tags))])
        self._past.append((rounds, dict(zip(kept.tolist(), values[kept].tolist(), strict=True))))

    def rewind(self, rounds: int) -> None:
        self._past = [entry for entry in self._past if entry[0] <= rounds]
        self._sent = {index: min(sent, len(self._past)) for index, sent in self._sent.items()}

    def adopt(self) -> None:
        """Follow the entries that lead now."""
        leading = list(self._past[-1][1].items())[:_LEADING] if self._past else []
        for index, value in leading:
            worthy = abs(value) > _LEAST_SHARE * abs(leading[0][1])
            if worthy and index not in self.tags and len(self.tags) < _MOST_FOLLOWED:
                self.tags[index], self._sent[index] = self._tag(index), 0

    def unsent(self) -> Iterator[tuple[str, float, int]]:
        """The tag, value and round of each point that has not been given out before."""
        for index, tag in self.tags.items():
            for rounds, values in self._past[self._sent[index] :]:
                if index in values:
                    yield tag, values[index], rounds
            self._sent[index] = len(self._past)

    def _tag(self, index: int) -> str:
        label = str(index if self._labels is None else self._labels[index])
        shown = "".join(c if c.isprintable() else " " for c in label[:_LONGEST_LABEL])
        # A slash would open a group of tags.
        tag = f"{self._player}/weight/{shown.replace('/', '∕')}"
        return f"{tag} ({index})" if tag in self.tags.values() or not shown.strip() else tag
