"""Losses that hold an adversary: over a batch's examples, over groups, and over constraints.

Each call plays one round. The model's optimizer descends the loss that is returned, and the
adversary, which needs no optimizer of the user's, ascends it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco import _checks
from torch_oco.maps import MirrorMap, Simplex
from torch_oco.players import uncompiled
from torch_oco.training._base import (
    PlayingLoss,
    bookkeeping,
    require_finite,
    require_losses,
    weighted_sum,
    widened,
    zeros,
)

# The players' steps, in the units that each class describes.
_GROUP_STEP, _MULTIPLIER_STEP = 0.25, 0.5
# The latest violation's weight among the recent ones.
_RECENT = 0.2
# The violations' units look back over at most about this share's inverse of rounds.
_LEAST_SHARE = 0.01
# The pace of a multiplier of 0, as a share of the full one.
_FROM_ZERO = 0.03


def _latest_share(rounds: int) -> float:
    """The next round's share of a running mean that weighs round t by t², forgetting the start."""
    return 3 / (rounds + 3)


def _set_of_weights(over: object, owner: str, example: str) -> MirrorMap:
    if not isinstance(over, MirrorMap):
        raise TypeError(f"{owner} needs a set of weights such as {example}, not {over!r}")
    return over


def _require_probabilities(weights: Tensor, over: MirrorMap) -> None:
    if not (weights.min() >= -1e-6 and abs(weights.sum() - 1) <= 1e-6):
        raise ValueError(
            f"{over!r} holds weights that are negative or do not sum to 1; use CVaRSet, KLBall, "
            "ChiSquareBall, CappedSimplex or Simplex"
        )


class WorstCaseLoss(PlayingLoss):
    """The largest weighted mean of a batch's losses, over the weights in the set `over`.

    On average a batch's worst case is a little below the whole data's, and more so in a small batch
    (Levy et al. 2020). Under `torch.distributed` the batch is that of all processes together.

    Args:
        over: `CVaRSet(share)`, `KLBall(radius)` or `ChiSquareBall(radius)`.
        memory: In training, rank each batch among this many earlier losses. It is for batches too
            small to have a tail, as under gradient accumulation.
        process_group: The processes that train one model; by default all, and with False none.

    >>> from torch_oco.maps import CVaRSet
    >>> WorstCaseLoss(CVaRSet(0.5))(torch.tensor([1.0, 4.0, 2.0, 0.0]))
    tensor(3.)
    """

    def __init__(self, over: MirrorMap, *, memory: int = 0, process_group: Any = None) -> None:
        memory = _checks.count(memory, "memory", zero=True)
        super().__init__({"earlier": zeros(memory), "seen": zeros()}, process_group)
        self.over, self.memory = _set_of_weights(over, "WorstCaseLoss", "CVaRSet(0.1)"), memory
        #: The weights of the latest batch's examples, on the CPU.
        self.weights = zeros(0)

    @uncompiled
    def forward(self, losses: Tensor) -> Tensor:
        """`losses` has one entry for each example, as from `reduction="none"`."""
        with bookkeeping():
            batch, own = self._whole_batch(losses)
            known = min(int(self._state["seen"]), self.memory) if self.training else 0
            pool = torch.cat([batch, self._state["earlier"][:known]])
            weights = self.over.maximizer(pool)
            _require_probabilities(weights, self.over)
            self.weights = weights = weights[: len(batch)] * (len(pool) / len(batch))
            if self.training:
                earlier = torch.cat([batch, self._state["earlier"]])[: self.memory]
                self._commit(earlier=earlier, seen=self._state["seen"] + len(batch))
        # The processes' gradients will be averaged, and must then add up.
        return weighted_sum(self._processes() * weights[own], losses)

    def _whole_batch(self, losses: Tensor) -> tuple[Tensor, slice]:
        """The losses of all processes, and where this one's lie among them."""
        processes = self._processes()
        rank = torch.distributed.get_rank(self.process_group) if processes > 1 else 0
        values = zeros(0)

        def read() -> Tensor:
            nonlocal values
            require_losses(losses, self)
            require_finite(values := losses.detach().cpu().double(), "losses")
            return zeros(processes).index_fill_(0, torch.tensor(rank, device="cpu"), len(values))

        sizes = self._summed(read, processes, losses).long().tolist()
        if not sum(sizes):
            raise ValueError("WorstCaseLoss got an empty batch; skip it")
        before, after = sum(sizes[:rank]), sum(sizes[rank + 1 :])
        padded = torch.cat([zeros(before), values, zeros(after)])
        return self._summed(lambda: padded, len(padded), losses), slice(
            before, before + len(values)
        )

    def curves(self) -> dict[str, Tensor]:
        # The share of the batch that, weighted evenly, would be as concentrated.
        share = self.weights.sum() ** 2 / (self.weights @ self.weights * len(self.weights))
        return {"effective_share": share}

    def extra_repr(self) -> str:
        return f"{self.over!r}" + (f", memory={self.memory}" if self.memory else "")


class WorstGroupLoss(PlayingLoss):
    """The groups' mean losses under weights that a player moves toward the worst group.

    A group's summed loss is divided by its usual count in a batch, so a batch may be short or lack
    a group without bias. The player is mirror ascent with an adaptive step, and needs no tuning in
    any units (compare Sagawa et al. 2020). In evaluation mode it stands still, and the result is
    the weighted mean of the groups that are present.

    Args:
        groups: How many groups there are.
        over: The set of their weights; by default the simplex. `CVaRSet(share)` gives the worst
            share of the groups, and `KLBall(radius, prior=counts)` stays near their frequencies.
        floor: The least weight of a group. The player shares out what the floors leave.
        process_group: The processes that train one model; by default all, and with False none.

    >>> criterion = WorstGroupLoss(2)
    >>> criterion(torch.tensor([1.0, 1.0, 3.0]), torch.tensor([0, 0, 1]))
    tensor(2.)
    >>> bool(criterion.weights[1] > 0.5)
    True
    """

    def __init__(
        self,
        groups: int,
        over: MirrorMap | None = None,
        *,
        floor: float = 0.0,
        process_group: Any = None,
    ) -> None:
        groups, floor = _checks.count(groups, "groups"), _checks.number(floor, "floor", zero=True)
        if floor * groups > 1:
            raise ValueError(f"{groups} weights cannot all be {floor:g}; give floor <= 1/{groups}")
        over = Simplex() if over is None else _set_of_weights(over, "WorstGroupLoss", "Simplex()")
        center = over.center(zeros(groups))
        _require_probabilities(center, over)
        # Running means of each group's count and summed loss; the summed squares of the gradients.
        running = {"counts": zeros(groups), "sums": zeros(groups), "squares": zeros()}
        super().__init__({"point": center, **running}, process_group)
        self.groups, self.over, self.floor = groups, over, floor
        self._center = center
        self._reach = _GROUP_STEP * math.sqrt(max(float(over.width(center)), 0))

    @property
    def weights(self) -> Tensor:
        """The weight of each group in the next call, on the CPU."""
        return self.floor + (1 - self.groups * self.floor) * self._state["point"]

    @property
    def group_losses(self) -> Tensor:
        """Each group's mean loss over about the last third of the calls; NaN if never met."""
        return self._state["sums"] / self._state["counts"]

    @uncompiled
    def forward(self, losses: Tensor, ids: Tensor) -> Tensor:
        """`losses` has one entry for each example, and `ids` its group, from 0 to `groups` - 1."""
        with bookkeeping():
            members = zeros(0)

            def read() -> Tensor:
                nonlocal members
                values, members = self._checked(losses, ids)
                counts = zeros(self.groups).index_add_(0, members, torch.ones_like(values))
                return torch.cat([counts, zeros(self.groups).index_add_(0, members, values)])

            counts, sums = self._summed(read, 2 * self.groups, losses).chunk(2)
            if not counts.any():
                raise ValueError("WorstGroupLoss got an empty batch; skip it")
            weights = self.weights
            usual = self._ascend(counts, sums) if self.training else counts
            weights = weights * (usual > 0)
            each = (weights / weights.sum().clamp(min=1e-300) / usual)[members]
        return weighted_sum(self._processes() * each, losses)

    def _ascend(self, counts: Tensor, sums: Tensor) -> Tensor:
        """Step the player on a batch's counts and summed losses. Returns the usual counts."""
        state, share = self._state, _latest_share(self.rounds)
        usual, usual_sums = state["counts"].lerp(counts, share), state["sums"].lerp(sums, share)
        # A guess at each group's loss takes the noise of its count out of the gradient, and biases
        # nothing. With one example's worth of the overall mean, a group that is gone stands still.
        overall, calls = usual_sums.sum() / usual.sum(), 1 / share
        guess = (calls * usual_sums + overall) / (calls * usual + 1)
        gradient = guess + (sums - counts * guess) / usual.clamp(min=1e-300)
        gradient -= gradient.mean()
        squares, point = state["squares"] + self.over.dual_norm(gradient) ** 2, state["point"]
        # Losses that differ by rounding alone give no direction.
        if squares.sqrt() > 1e-12 * overall.abs():
            point = self.over.prox(point, -self._reach * gradient / squares.sqrt())
        # A trace of the center lets a weight that has long been falling come back in time.
        point = point.lerp(self._center, 1 / (self.rounds + 100) ** 2)
        self._commit(point=point, counts=usual, sums=usual_sums, squares=squares)
        return usual

    def _checked(self, losses: Tensor, ids: Any) -> tuple[Tensor, Tensor]:
        """The losses and the ids on the CPU."""
        require_losses(losses, self)
        if not isinstance(ids, Tensor) and (ids := np.asarray(ids)).dtype.kind in "iub":
            ids = torch.tensor(ids.astype(np.int64), device="cpu")
        if not isinstance(ids, Tensor) or ids.is_floating_point() or ids.is_complex():
            raise TypeError(f"the groups' ids must be integers, not {ids.dtype}; number the groups")
        if ids.shape != losses.shape:
            raise ValueError(
                f"the ids have shape {tuple(ids.shape)} and the losses {tuple(losses.shape)}; give "
                "one id for each loss"
            )
        if ids.device == losses.device and not losses.is_cpu and self.groups < 2**24:
            # Read both with one wait. As floats, all valid ids are exact.
            both = torch.stack([values := widened(losses.detach()), ids.to(values.dtype)])
            losses, ids = both.cpu()
        members, values = ids.cpu().long(), losses.detach().cpu().double()
        if len(wrong := members[(members < 0) | (members >= self.groups)]):
            raise ValueError(
                f"there is no group {int(wrong[0])}; the ids of {self.groups} groups run from 0 to "
                f"{self.groups - 1}"
            )
        require_finite(values, "losses")
        return values, members

    def curves(self) -> dict[str, Tensor]:
        return {"weight": self.weights, "group_loss": self.group_losses}

    def extra_repr(self) -> str:
        return f"{self.groups}, {self.over!r}" + (f", floor={self.floor:g}" if self.floor else "")


class ConstrainedLoss(PlayingLoss):
    """The Lagrangian of a loss under constraints, with multipliers that a player finds.

    Each violation is measured in its running root mean square, and its multiplier in the loss's, so
    nothing needs tuning in any units. A multiplier is a sum of past violations, which drives their
    mean to 0, plus a share of the recent ones, which damps its swings (Stooke et al. 2020).

    Args:
        count: How many constraints there are.
        process_group: The processes that train one model; by default all, and with False none.

    >>> x, criterion = torch.zeros((), requires_grad=True), ConstrainedLoss(1)
    >>> optimizer = torch.optim.SGD([x], lr=0.05)
    >>> for _ in range(400):  # the least (x - 2)² with x <= 1
    ...     optimizer.zero_grad()
    ...     criterion((x - 2) ** 2, [x - 1]).backward()
    ...     optimizer.step()
    >>> round(x.item(), 1), round(criterion.multipliers.item(), 1)
    (1.0, 2.0)
    """

    def __init__(self, count: int, *, process_group: Any = None) -> None:
        count = _checks.count(count, "count")
        # The violations' running means and mean squares, their units, and each multiplier's two
        # parts. Then the loss's running mean square, and the largest that it has been.
        state = {key: zeros(count) for key in ("mean", "squares", "units", "summed", "recent")}
        super().__init__(state | {"loss": zeros(), "largest": zeros()}, process_group)
        self.count = count

    @property
    def multipliers(self) -> Tensor:
        """Those of the next call, in the loss's units for one of violation, on the CPU."""
        state = self._state
        leaning = state["summed"] + _gains(state) * state["recent"]
        return leaning.clamp(min=0).minimum(self._upper_bounds())

    @property
    def violations(self) -> Tensor:
        """Each constraint's mean violation over about the last five calls."""
        return self._state["recent"].clone()

    @uncompiled
    def forward(
        self,
        loss: Tensor,
        violations: Tensor | Sequence[Tensor],
        measured: Tensor | Sequence[Tensor] | None = None,
    ) -> Tensor:
        """`loss` plus the weighted `violations`, of which there are `count`, each wanted <= 0.

        A constraint with no useful gradient, such as a rate of errors, goes in `measured`, and a
        smooth stand-in of like size in `violations`. The multipliers then follow `measured`.
        """
        terms = loss

        def read() -> Tensor:
            nonlocal terms
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                kind = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
                raise ValueError(
                    f"the loss must be a tensor of one number, not {kind}; take its mean"
                )
            terms = self._vector(violations, "violations", loss)
            true = terms if measured is None else self._vector(measured, "measured", loss)
            values = torch.cat([widened(loss).reshape(1), terms, true]).detach().cpu().double()
            require_finite(values[0], "the loss")
            require_finite(values[1 : self.count + 1], "violations")
            require_finite(values[self.count + 1 :], "measured")
            return torch.cat([values[:1], values[self.count + 1 :]])

        values = self._summed(read, self.count + 1, loss) / self._processes()
        with bookkeeping():
            multipliers = self.multipliers
            if self.training:
                self._ascend(values)
                multipliers = multipliers.minimum(self._upper_bounds())
        return widened(loss).reshape(()) + weighted_sum(multipliers, terms)

    def _ascend(self, values: Tensor) -> None:
        """Step the player on a batch's loss, followed by its violations."""
        state, violations = self._state, values[1:]
        share = max(_latest_share(self.rounds), _LEAST_SHARE)
        loss = state["loss"].lerp(values[0] ** 2, share)
        mean = state["mean"].lerp(violations, share)
        squares = state["squares"].lerp(violations**2, share)
        # A unit falls only while its violation keeps one sign. If it followed a violation that is
        # dying away, the steps would grow until they kept it swinging.
        steady = (mean**2 / squares).nan_to_num()
        units = squares.sqrt().maximum(state["units"] * (1 - share * steady) ** 0.5)
        largest = state["largest"].maximum(loss)
        self._commit(loss=loss, largest=largest, mean=mean, squares=squares, units=units)
        steps = _MULTIPLIER_STEP / math.sqrt(self.rounds) * _gains(self._state)
        summed = (state["summed"] + steps * violations).clamp(min=0).minimum(self._upper_bounds())
        self._state |= {"summed": summed, "recent": state["recent"].lerp(violations, _RECENT)}

    def _upper_bounds(self) -> Tensor:
        """More than the steps so far could have summed to in the present units.

        It takes back a multiplier that grew while its unit was far too small, as it is in a run
        that starts on the constraint's edge.
        """
        return math.sqrt(self.rounds) * _natural(self._state["largest"], self._state["units"])

    def _vector(self, given: Any, name: str, loss: Tensor) -> Tensor:
        parts = given if isinstance(given, list | tuple) else [given]
        if wrong := [part for part in parts if not isinstance(part, Tensor)]:
            raise TypeError(f"{name} must be a tensor or a list of tensors, not {wrong[0]!r}")
        if any(part.ndim > 1 for part in parts) or sum(map(torch.numel, parts)) != self.count:
            shapes = ", ".join(str(tuple(part.shape)) for part in parts)
            raise ValueError(
                f"{name} has shape {shapes or 0}, but {self!r} needs {self.count} in all; give one "
                "number for each constraint, such as a mean over the batch less its limit"
            )
        return torch.cat([widened(part).reshape(-1).to(loss.device) for part in parts])

    def curves(self) -> dict[str, Tensor]:
        return {"multiplier": self.multipliers, "violation": self.violations}

    def extra_repr(self) -> str:
        return str(self.count)


def _natural(squared_loss: Tensor, units: Tensor) -> Tensor:
    """The multipliers at which a violation of one unit weighs as much as the loss."""
    # With no loss, any unit will do for it.
    return torch.where(units > 0, (squared_loss.sqrt() if squared_loss else 1.0) / units, 0)


def _gains(state: dict[str, Tensor]) -> Tensor:
    """How far each multiplier moves for a violation of 1, at a step of 1.

    It moves in proportion to itself, since a constant in the loss can make its natural size far
    too large. But it rises no faster than that size, while a slow model is still on its way.
    """
    natural, units = _natural(state["loss"], state["units"]), state["units"]
    pace = state["summed"] + _FROM_ZERO * natural
    pace = torch.where(state["recent"] > 0, pace.minimum(natural), pace)
    return torch.where(units > 0, pace / units, 0)
