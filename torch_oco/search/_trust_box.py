"""A box that stands in for a set that is unbounded, or far wider than its solution."""

import torch
from torch import Tensor

from torch_oco.maps import VAST, Block
from torch_oco.search import _tuning


class TrustBox:
    """Follows a point. Each side grows while the point presses on it, and shrinks if never used.

    Its sides end up in each entry's own units, so a search inside it needs none from the user.
    """

    def __init__(self, whole: Block, point: Tensor, units: Tensor) -> None:
        """`units` are moves of each entry that all have a like and a marked effect."""
        self._whole, self._center = whole, point
        self._halves = (_tuning.BOX_GROWTH * point.abs()).maximum(units)
        self._place()

    @property
    def vast(self) -> bool:
        return bool(self._halves.max() > VAST)

    def clearance(self, point: Tensor) -> float:
        """How far every entry of `point` can move before it meets a side that is not the set's."""
        return float(self._room(point).min())

    def follow(self, point: Tensor, units: Tensor, shrink: bool) -> bool:
        """Move to `point` if a side is pressed or too short, or with `shrink` too long."""
        room, growth = self._room(point), _tuning.BOX_GROWTH
        pressed = room < _tuning.BOX_PRESSED * self._halves.maximum(units / growth)
        loose = (point.abs().maximum(units) < self._halves / growth**2) & shrink
        if not pressed.any() and not loose.any():
            return False
        factors = torch.where(pressed, growth, torch.where(loose, 1 / growth, 1.0))
        self._center, self._halves = point, (self._halves * factors).maximum(units)
        self._place()
        return True

    def widen(self) -> None:
        self._halves = self._halves * _tuning.BOX_GROWTH
        self._place()

    def _place(self) -> None:
        center, halves = self._center, self._halves
        self.block = self._whole.within(center - halves, center + halves, center)

    def _room(self, point: Tensor) -> Tensor:
        (low, high), (least, most) = (b.geometry.ranges(point) for b in (self.block, self._whole))
        below, above = (
            (point - low).where(low > least, torch.inf),
            (high - point).where(high < most, torch.inf),
        )
        return below.minimum(above)
