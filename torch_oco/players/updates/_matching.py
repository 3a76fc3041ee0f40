"""Regret matching, on simplices and game trees."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import bare, wrapped
from torch_oco.maps import MirrorMap
from torch_oco.players._matching import OneSimplex, Simplices, match_regrets
from torch_oco.players._rules import RegretBound
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import Batch


class MatchingStep(Batch):
    """The state's "strategy" has a probability vector for each simplex; "regrets" is the sum Q.

    "errors" sums the squared regrets, or for the predictive variant their squared changes from the
    "latest". Over any one simplex, ‖max(Q, 0)‖² never passes that sum.
    """

    ENTRIES = ("strategy", "regrets", "latest", "errors")
    NUMBERS = ("heaviest",)

    def working_dtype(
        self, geometry: MirrorMap, dtype: torch.dtype, precise: torch.dtype
    ) -> torch.dtype:
        return precise

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        geometry: Any = layout.own.map
        self._tree: Any = geometry if hasattr(geometry, "simplices") else None
        self._simplices: Simplices = (
            self._tree.simplices(layout.device) if self._tree else OneSimplex()
        )
        if "strategy" not in state:
            state |= {name: layout.filled(0.0) for name in self.ENTRIES} | {"heaviest": 0.0}
            for place, point in enumerate(layout.split(state["point"])):
                start = self.entered(place, point)
                state["proven"] &= torch.equal(start.to(point), point)
                self.restart_from(place, start)

    def restart_from(self, place: int, point: Tensor) -> None:
        strategy = self._tree.behaviour(point.double()) if self._tree else point
        self.layout.views(self.state["strategy"])[place].copy_(strategy)

    def plan(self, clock: Clock) -> None:
        variant, changes, point = self.group["variant"], self.changes, self.spare["point"]
        old, new = (
            {name: bare(wrapped(arrays[name])) for name in self.ENTRIES}
            for arrays in (self.state, self.spare)
        )
        if not self.lr:
            point[...] = self.state["point"]
            self.arrive(point, self.ops.lengths(point))
            return
        # Clipped sums bound the weighted regret as they are, so long as the weights never fall.
        weight = clock.weight if variant == "plain" else 1.0
        if variant != "plain" and clock.weight < self.state["heaviest"]:
            changes["proven"] = False
        regrets = new["strategy"]
        regrets[...] = bare(wrapped(self.gradient)) * (-self.lr * weight)
        self._simplices.regrets(regrets, old["strategy"])
        error = regrets - old["latest"] if variant == "predictive" else regrets
        new["errors"][...] = old["errors"] + error * error
        new["latest"][...], new["regrets"][...] = regrets, old["regrets"]
        match_regrets(new["regrets"], regrets, old["strategy"], self._simplices.totals, variant)
        bare(wrapped(point))[...] = self._simplices.point(regrets)
        changes |= {name: self.spare[name] for name in self.ENTRIES}
        changes["heaviest"] = max(self.state["heaviest"], weight, clock.weight)
        self.arrive(point, self.ops.lengths(point))

    def promise(self, clock: Clock) -> RegretBound:
        layout, errors = self.layout, bare(wrapped(self.state["errors"]))
        roots = layout.empty()
        bare(wrapped(roots))[...] = self._simplices.totals(errors) ** 0.5
        bound = layout.geometry.support(layout.shaped(roots))
        weight = 1.0 if self.group["variant"] == "plain" else self.state["heaviest"]
        # The point that is charged was rounded to the parameter's dtype.
        rounding = 4 * torch.finfo(self.members[0].parameter.dtype).eps
        slack = rounding * layout.shaped_per_copy(self.state["sum_size"]) if self.ledger else 0.0
        return RegretBound(weight * bound + slack)

    def step_sizes(self, clock: Clock) -> Tensor:
        """How far a unit of regret moves the strategy."""
        masses = wrapped(self.state["regrets"]).clamp(min=0).sum(-1).reshape(-1)
        return 1 / masses[masses > 0]
