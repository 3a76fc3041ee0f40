"""Histograms and text, in the forms that TensorBoard takes."""

import html
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

_HISTOGRAM_BINS = 30


def flat(tensors: list[Tensor]) -> Tensor:
    """The entries end to end. Of a sharded tensor, those that this process holds."""
    local = [t.to_local() if hasattr(t, "to_local") else t for t in map(Tensor.detach, tensors)]
    return torch.cat([t.reshape(-1).cpu().double() for t in local])


def add_histogram(writer: Any, tag: str, values: Tensor, rounds: int) -> None:
    if not len(values):
        return
    low, high = float(values.min()), float(values.max())
    spread = high - low or 1e-6 * (abs(high) or 1.0)
    bins = ((values - low) / spread * _HISTOGRAM_BINS).long().clamp(0, _HISTOGRAM_BINS - 1)
    counts = bins.bincount(minlength=_HISTOGRAM_BINS).tolist()
    edges = [low + spread * (index + 1) / _HISTOGRAM_BINS for index in range(_HISTOGRAM_BINS)]
    sums = float(values.sum()), float(values @ values)
    writer.add_histogram_raw(tag, low, high, len(values), *sums, edges, counts, rounds)


def settings_table(settings: Mapping[str, object]) -> str:
    rows = [f"| {_as_text(key)} | {_as_text(value)} |" for key, value in settings.items()]
    return "\n".join(["| setting | value |", "|---|---|", *rows])


def _as_text(value: object) -> str:
    """`value` with nothing left in it that Markdown or HTML would act on."""
    text = html.escape(" ".join(str(value).split()), quote=False)
    return re.sub(r"[\\`*_\[\]|!]", lambda match: f"&#{ord(match[0])};", text)
