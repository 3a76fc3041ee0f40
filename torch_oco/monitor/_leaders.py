"""The leading entries of a player's weights, followed by name over time."""

import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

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
