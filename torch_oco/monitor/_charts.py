"""What a run shows: its snapshots, and the charts that are made of their tags."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

#: Chart titles, each with a kind and its tags. "{}" in a title stands for the lines that it has.
Charts = Mapping[str, tuple[str, list[str]]]

ENDS = ("value", "lower", "upper")
_MOST_DIGITS = 16.0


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
