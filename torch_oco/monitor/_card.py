"""A chart of several lines as a small picture, for TensorBoard's first screen.

That screen gives each tag a chart of its own, so only a picture can show a value inside its
interval there. Pillow draws it in milliseconds, where importing Matplotlib outlasts most solves.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Curve = Mapping[int, float]

_WIDTH, _HEIGHT = 720, 520
_LEFT, _RIGHT, _BOTTOM = 140, 690, 455
_LINE_HEIGHT = 36
_COLOURS = ("#0b5cad", "#d9730d", "#2a8a4a", "#8a4fb0")
_BAND, _GRID, _INK = "#bcd7f2", "#dddddd", "#444444"


def card(lines: Mapping[str, Curve], band: tuple[Curve, Curve] | None) -> NDArray[np.uint8]:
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
    for across, text, anchor in (
        (_LEFT, f"{first:,}", "la"),
        ((_LEFT + _RIGHT) / 2, axis, "ma"),
        (_RIGHT, f"{last:,}", "ra"),
    ):
        pen.text((across, _BOTTOM + 16), text, _INK, font, anchor)
    if band:
        pen.polygon(path(band[0]) + path(band[1])[::-1], _BAND)
        width = band[1][last] - band[0][last]
        pen.text((16, 12 + _LINE_HEIGHT), f"in an interval of width {width:.2g}", _INK, font)
    for index, ((caption, curve), colour) in enumerate(zip(lines.items(), _COLOURS, strict=False)):
        pen.line(path(curve), colour, 4, "curve")
        pen.text(
            (16, 12 + _LINE_HEIGHT * index), f"{caption} {curve[max(curve)]:.7g}", colour, font
        )
    return np.asarray(picture)


def _range(curves: list[Curve]) -> tuple[float, float]:
    """The heights to show. A wild first few points run off the chart, and do not flatten it."""
    values = [curve[step] for curve in curves for step in sorted(curve)[len(curve) // 10 :]]
    low, high = min(values), max(values)
    margin = max((high - low) / 20, 1e-6 * max(abs(low), abs(high))) or 1.0
    return low - margin, high + margin
