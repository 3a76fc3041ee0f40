"""How far a point must move to leave the function's kinks, as its arithmetic sees them."""

import torch
from torch import Tensor

from torch_oco.functions.reading._graph import Node
from torch_oco.functions.reading._sizes import term_sizes

# A tie counts as broken at this many times the rounding of its two sides.
_ROUNDINGS = 64
# A floor up to this high, under a root or a logarithm, is a guard against 0. Tangents taken this
# many times above it bound the guarded function too, though it is not convex below the floor.
_GUARD, _CLEARANCE = 1e-6, 64
# No tie asks for more than this share: one that does hardly depends on the variables.
_MOST_FOR_A_TIE = 1e-7


def least_share(first: dict[Node, Tensor], second: dict[Node, Tensor], precision: float) -> float:
    """The share of the way to an interior point that is enough, from the values at two of those."""
    sizes, share = term_sizes(first), 0.0
    for node in first:
        if node.kind in ("abs", "maximum") or node.is_unread(">", ">=", "==", "!="):
            gaps = [
                values[node.inputs[0]] - (values[node.inputs[1]] if node.inputs[1:] else 0)
                for values in (first, second)
            ]
            # At a tie the gap is 0, so it grows with the share toward its value inside.
            reach = torch.maximum(gaps[0].abs(), gaps[1].abs())
            needed = _ROUNDINGS * precision * sum(sizes[part] for part in node.inputs) / reach
            share = max(share, min(_largest(needed), _MOST_FOR_A_TIE))
        if node.is_unread(">", ">="):
            share = max(share, _past_floor(node, first, second))
        if node.kind == "log" or (node.kind == "power" and node.data < 1):
            share = max(share, _past_guard(node.inputs[0], first, second))
    return share


def _past_guard(node: Node, first: dict[Node, Tensor], second: dict[Node, Tensor]) -> float:
    if node.linear:
        curved = [part for part in node.inputs if not part.affine]
        return _past_guard(curved[0], first, second) if len(curved) == 1 else 0.0
    return _past_floor(node, first, second) if node.kind == "maximum" else 0.0


def _past_floor(node: Node, first: dict[Node, Tensor], second: dict[Node, Tensor]) -> float:
    floor, kept = sorted(node.inputs, key=lambda part: part.kind != "constant")
    if floor.kind != "constant":
        return 0.0
    if first[floor].max() < 0:  # The ceiling of a clamp on both sides.
        return _past_guard(kept, first, second)
    inside = torch.minimum(first[kept], second[kept])
    guarded = (first[floor] <= _GUARD) & (inside > _CLEARANCE * first[floor])
    return _largest((_CLEARANCE * first[floor] / inside).where(guarded, 0.0))


def _largest(shares: Tensor) -> float:
    return float(shares.nan_to_num(0.0, 0.0).max()) if shares.numel() else 0.0
