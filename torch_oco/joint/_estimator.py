"""The estimation side: its steps, and proven bounds on how far the estimate is from u*."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
from torch_oco.functions import differentiate
from torch_oco.maps import Geometry
from torch_oco.players import Driver, StronglyConvex


class Estimator:
    """An optimizer on the estimation loss g, or tensors that someone else fills in.

    Distances are Euclidean, over all the estimate's tensors together.
    """

    def __init__(
        self,
        loss: Callable[[], Tensor] | None,
        optimizer: Optimizer | None,
        tensors: Sequence[Tensor],
        modulus: float | None,
        fixed: bool,
    ) -> None:
        self._loss, self._fixed = loss, fixed
        self.modulus = None if modulus is None else number(modulus, "strong_convexity")
        self.driver = None if optimizer is None else Driver("u_player", optimizer, ascends=False)
        self.tensors = self.driver.parameters if self.driver else list(tensors)
        #: The latest point at which g's gradient was seen, that gradient, and the error there.
        self.last: dict[str, Any] = {}

    def step(self) -> float:
        """Move the estimate. Returns a bound on the error that it had before the move."""
        if self.driver is None:
            return math.inf
        seen: list[dict[str, Any]] = []

        def closure() -> Tensor:
            value = self._differentiate()
            if not seen:
                seen.append(self._observed())
            return value

        step: Callable[..., object] = self.driver.optimizer.step
        if self.driver.looks_ahead or self.driver.needs_closure:
            step(closure)
        else:
            closure()
            self.driver.finish()
            step()
        self.last = seen[0]
        return float(self.last.get("error", math.inf))

    def error(self) -> float:
        """A bound on the present estimate's error, for one more gradient of g."""
        if self.driver is None or self.modulus is None:
            return math.inf
        kept = [tensor.grad for tensor in self.tensors]
        try:
            self._differentiate()
            return float(self._observed()["error"])
        finally:
            for tensor, gradient in zip(self.tensors, kept, strict=True):
                tensor.grad = gradient

    def _differentiate(self) -> Tensor:
        assert self._loss is not None
        return differentiate(self._loss, "estimation_loss", self.tensors).detach()

    def _observed(self) -> dict[str, Any]:
        if self.modulus is None or self.driver is None:
            return {}
        point = joined(self.tensors)
        gradient = joined([torch.zeros_like(t) if t.grad is None else t.grad for t in self.tensors])
        # The gradient came in the user's dtype, from terms at least as large as μ·u.
        noise = 8 * self.driver.precision() * float(gradient.norm() + self.modulus * point.norm())
        error = self._from_gradient(point, gradient, noise)
        if self._fixed and self.last:
            moved = point - self.last["point"].to(point)
            distance, change = float(moved.norm()), gradient - self.last["gradient"].to(point)
            if float(change @ moved) < (0.99 * self.modulus * distance - 1e3 * noise) * distance:
                raise ValueError(
                    f"estimation_loss is not {self.modulus:g}-strongly convex, so no bound would "
                    "hold; lower strong_convexity, or pass drifting=True if the loss changes"
                )
            error = min(error, self.last["error"] + distance, self._from_regret(point))
        return {"point": point, "gradient": gradient, "error": error}

    def _from_gradient(self, point: Tensor, gradient: Tensor, noise: float) -> float:
        """Solve μ·e² ≤ <g, u - u*> ≤ A + B·e, where A and B come from one projected step."""
        assert self.modulus is not None
        assert self.driver is not None
        modulus, constrained = self.modulus, False
        moves = list((gradient / modulus).split([tensor.numel() for tensor in self.tensors]))
        groups = [group for group in self.driver.optimizer.param_groups for _ in group["params"]]
        for index, (tensor, group) in enumerate(zip(self.tensors, groups, strict=True)):
            if self.driver.player and tensor.numel():
                here, geometry = tensor.detach().double(), Geometry(group["mirror_map"])
                target = here - moves[index].view_as(here)
                there = geometry.project(target)
                constrained |= not torch.equal(there, target)
                moves[index] = (here - there).reshape(-1)
        move = torch.cat(moves)
        linear = modulus * float(move.norm()) + noise
        constant = max(float((gradient - modulus * move) @ move), 0.0)
        # On the set's edge, the estimate may lie outside by its own rounding.
        constant += (
            constrained * 4 * self.driver.precision() * float(gradient.norm() * point.norm())
        )
        return (linear + math.sqrt(linear**2 + 4 * modulus * constant)) / (2 * modulus)

    def _from_regret(self, point: Tensor) -> float:
        """At a kink no gradient is small, but μ/2·‖mean - u*‖² is at most the player's regret."""
        assert self.driver is not None
        player = self.driver.player
        if player is None or self.modulus is None or not player.rounds or self.driver.obstacle():
            return math.inf
        if not any(isinstance(group["step_size"], StronglyConvex) for group in player.param_groups):
            return math.inf
        regret = max(player.regret(), 0.0) + 8 * self.driver.precision() * self.driver.scale()
        return float((point - joined(player.average())).norm()) + math.sqrt(
            2 * regret / self.modulus
        )


def joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().to_dense().reshape(-1).double() for tensor in tensors])
