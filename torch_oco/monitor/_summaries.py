"""Histograms, text and pictures, in the forms that TensorBoard takes.

Its first screen gives each tag a chart of its own, so only a picture can show a value inside its
interval there. Pillow draws it in milliseconds, where importing Matplotlib outlasts most solves.
"""

import html
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Curve = Mapping[int, float]
Picture = NDArray[np.uint8]

_HISTOGRAM_BINS = 30
# A picture is drawn at twice the size at which it is shown, and reduced for smooth lines.
_WIDTH, _HEIGHT = 720, 430
_LEFT, _RIGHT, _BOTTOM = 140, 700, 380
_LINE_HEIGHT = 32
_COLOURS = ("#0b5cad", "#d9730d", "#2a8a4a", "#8a4fb0")
_BAND, _GRID, _INK = "#bcd7f2", "#dddddd", "#222222"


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


def interval_card(value: Curve, lower: Curve, upper: Curve, digits: Curve) -> Picture:
    last = max(value)
    remark = f"interval's width {upper[last] - lower[last]:.2g}"
    remark += f", {digits[last]:.1f} digits gained" if last in digits else ""
    return _card({f"value {value[last]:.7g}": value}, (lower, upper), remark)


def lines_card(lines: Mapping[str, Curve]) -> Picture:
    shown = list(lines.items())[: len(_COLOURS)]
    return _card({f"{name[:36]}: {curve[max(curve)]:.4g}": curve for name, curve in shown})


def weights_card(weights: Mapping[str, Curve]) -> Picture:
    return lines_card(dict(sorted(weights.items(), key=lambda item: -abs(item[1][max(item[1])]))))


def _card(
    lines: Mapping[str, Curve], band: tuple[Curve, Curve] | None = None, remark: str = ""
) -> Picture:
    """The lines under their captions, and a band between two curves that share their rounds."""
    from PIL import Image, ImageDraw, ImageFont

    picture = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(26)
    curves = [*lines.values(), *(band or ())]
    first, last = (pick(step for curve in curves for step in curve) for pick in (min, max))
    low, high = _range(curves)
    top = 34 + _LINE_HEIGHT * (len(lines) + bool(band))
    # An interval narrows most in the first rounds, which a logarithmic axis spreads out.
    scale = math.log1p if band else float

    def place(step: int, value: float) -> tuple[float, float]:
        across = (scale(step) - scale(first)) / (scale(last) - scale(first)) if last > first else 1
        up = min(max((value - low) / (high - low), 0.0), 1.0)
        return _LEFT + across * (_RIGHT - _LEFT), _BOTTOM - up * (_BOTTOM - top)

    def path(curve: Curve) -> list[tuple[float, float]]:
        points = [place(step, value) for step, value in sorted(curve.items())]
        return points if len(points) > 1 else [(_LEFT, points[0][1]), *points]

    digits = min(3 + max(int(math.log10(max(abs(low), abs(high)) / (high - low))), 0), 7)
    for value in (low, low / 2 + high / 2, high):
        height = place(last, value)[1]
        pen.line([(_LEFT, height), (_RIGHT, height)], _GRID, 2)
        pen.text((_LEFT - 10, height), f"{value:.{digits}g}", _INK, font, "rm")
    axis = "round (log scale)" if band else "round"
    for across, text, alignment in (
        (_LEFT, f"{first:,}", "la"),
        ((_LEFT + _RIGHT) / 2, axis, "ma"),
        (_RIGHT, f"{last:,}", "ra"),
    ):
        pen.text((across, _BOTTOM + 16), text, _INK, font, alignment)
    if band:
        pen.polygon(path(band[0]) + path(band[1])[::-1], _BAND)
        pen.text((16, 12 + _LINE_HEIGHT), remark, _INK, font)
    for index, (caption, curve) in enumerate(lines.items()):
        pen.line(path(curve), _COLOURS[index], 4)
        pen.text((16, 12 + _LINE_HEIGHT * index), caption, _COLOURS[index], font)
    return np.asarray(picture.reduce(2))


def _range(curves: list[Curve]) -> tuple[float, float]:
    """The heights to show. A wild first few points run off the chart, and do not flatten it."""
    values = [curve[step] for curve in curves for step in sorted(curve)[len(curve) // 10 :]]
    low, high = min(values), max(values)
    size = max(abs(low), abs(high))
    margin = 0.0 if high - low > 1e-5 * size else 1e-5 * size or 1.0
    return low - margin, high + margin
