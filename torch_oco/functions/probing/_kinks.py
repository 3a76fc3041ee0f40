"""Points at which a function changes from one piece to another.

A kink that is bent the wrong way may lie in a corner of the set that no random point reaches.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._function import gradients, leaves
from torch_oco.functions.probing._sampling import Sampler
from torch_oco.functions.reading import Intervals, Node, evaluate, ordered

# The most entries of one operation that are visited.
_ENTRIES = 8
_STARTS, _HALVINGS = 4, 14

_Switch = Callable[[Sequence[Tensor]], Tensor]


def crossings(
    output: Node,
    intervals: Intervals,
    samplers: Sequence[Sampler],
    point: Sequence[Tensor],
    position: int,
) -> Iterator[tuple[list[Tensor], Tensor]]:
    """Points on the kinks of `output`, each with a step of one argument that stays in its set."""
    nodes = ordered(output)
    if not all(node.compute for node in nodes if node.kind == "opaque"):
        return
    kinks = [
        [(node, entry) for entry in _open_entries(node, intervals)]
        for node in nodes
        if node.kind in ("abs", "maximum", "max") and node.uses >> position & 1
    ]
    corners = tuple(
        [
            _farthest(s, z, torch.full_like(z, sign), 0.0)
            for s, z in zip(samplers, point, strict=True)
        ]
        for sign in ((-1.0, 1.0) if any(kinks) else ())
    )
    for node, entry in filter(None, itertools.chain(*itertools.zip_longest(*kinks))):
        switch = partial(_switch, node, entry)
        # Under another kink, the switch may be flat at the first points tried.
        starts = (point, *([s.anywhere(k) for s in samplers] for k in range(_STARTS)))
        steepest = next(filter(None, (_ends(switch, samplers, start) for start in starts)), None)
        # A switch such as u.min() - 0.99 follows one entry at a time, and turns only in a corner.
        for ends in filter(None, (steepest, corners, corners[::-1])):
            if share := _root(switch, *ends):
                step = min(share, 1 - share) * (ends[1][position] - ends[0][position])
                yield _between(ends[0], ends[1], share), step
                break


def _between(first: list[Tensor], last: list[Tensor], share: float) -> list[Tensor]:
    return [a.lerp(b, share) for a, b in zip(first, last, strict=True)]


def _root(switch: _Switch, first: list[Tensor], last: list[Tensor]) -> float | None:
    """The share of the way from `first` to `last` at which `switch` rises through 0."""
    low, high = float(switch(first)), float(switch(last))
    if not low < 0 < high:
        return None
    left, right, share = 0.0, 1.0, low / (low - high)
    for _ in range(_HALVINGS):
        if abs(value := float(switch(_between(first, last, share)))) < 1e-6 * min(-low, high):
            break
        left, right = (share, right) if value < 0 else (left, share)
        share = (left + right) / 2
    return share


def _open_entries(node: Node, intervals: Intervals) -> list[int]:
    """A few entries, evenly spread, of those whose piece the ranges do not settle."""
    (low, high), *others = map(intervals, node.inputs)
    least, most = others[0] if others else (0.0, 0.0)
    entries = np.flatnonzero(np.broadcast_to((low < most) & (least < high), _switches(node)))
    if node.kind == "max":
        entries = np.arange(node.inputs[0].size)
    return [int(entry) for entry in entries[:: -(-len(entries) // _ENTRIES) or 1]]


def _switches(node: Node) -> tuple[int, ...]:
    return node.inputs[0].shape if node.kind == "max" else node.shape


def _switch(node: Node, entry: int, point: Sequence[Tensor]) -> Tensor:
    """A number whose sign tells which piece holds."""
    lead, *others = (evaluate(part, point) for part in node.inputs)
    if node.kind != "max":
        return (lead - others[0] if others else lead).reshape(-1)[entry]
    row, column = divmod(entry, lead.shape[-1])
    pieces = lead.reshape(-1, lead.shape[-1])[row]
    rivals = torch.cat([pieces[:column], pieces[column + 1 :]])
    return pieces[column] - (rivals.max() if len(rivals) else pieces[column])


def _ends(
    switch: _Switch, samplers: Sequence[Sampler], point: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]] | None:
    """Points inside the sets at which the switch is about least, and greatest."""
    with torch.enable_grad():
        inputs = leaves(point)
        value = switch(inputs)
        slopes = gradients(value, inputs)
    if not 0 < sum(float(slope.abs().sum()) for slope in slopes) < math.inf:
        return None
    distance = abs(float(value.detach()))
    low, high = (
        [
            _farthest(s, z, sign * g, distance)
            for s, z, g in zip(samplers, point, slopes, strict=True)
        ]
        for sign in (-1, 1)
    )
    return low, high


def _farthest(sampler: Sampler, point: Tensor, slope: Tensor, rise: float) -> Tensor:
    """The set's last point along `slope`, or if it has none, one that gains well over `rise`."""
    if not slope.any():
        return point
    if sampler.block.bounded:
        return sampler.inside(sampler.block.geometry.maximizer(slope))
    length = 4 * rise / slope.square().sum() + sampler.size / slope.abs().max()
    return sampler.inside(point + length * slope)
