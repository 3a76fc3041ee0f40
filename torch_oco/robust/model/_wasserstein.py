"""The worst mean loss over the distributions near some samples."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, number
from torch_oco._precision import TINY, InFloat64
from torch_oco.functions import Function, doubt, read, unobserved
from torch_oco.maps import VAST, Block, Box, Factor, Geometry, Product, Simplex
from torch_oco.robust.model._uncertain import Uncertain, require_affine

# The worst case may be only a limit, in which ever less mass goes ever farther. This much goes.
_LEAST_SHARE = 1e-9
# Pieces are tried at these multiples of the samples' size, and may bend by this share.
_REACHES = (1.0, -1.0, 1e4, -1e4)
_BEND = 1e-9
# The fields that `_lay_out` makes from the others.
_LAID_OUT = ("function", "over", "_conditions", "_leaders", "_shares", "_moves")
_AS_PIECES = "write each abs, relu or maximum of z as several pieces, of which the largest counts"


class Distribution(NamedTuple):
    """A distribution on finitely many `points`, one in each row, with their `probabilities`."""

    points: Tensor
    probabilities: Tensor


class Wasserstein(Uncertain):
    """The worst mean of the loss max_k pieces(x, z)[:, k], over distributions near `samples`.

    A distribution counts if the samples can be spread into it by moving their mass a mean distance
    of at most `radius` (Mohajerin Esfahani and Kuhn 2018). It serves as an objective to minimise
    or as a constraint, and its `WorstCase` holds the worst `distribution`.

    Args:
        pieces: Takes x and a batch z shaped as `samples`, and returns (N, K). Each piece is affine
            in z, with slopes that are affine in x and an intercept that is convex in x.
        samples: N observations of z, of shape (N, d).
        radius: The mean distance, in the units of z.
        norm: The norm that measures distance: 1, 2 or `math.inf`.
        over: A `Box` that z cannot leave. By default z may go anywhere.
    """

    # The scenario splits each sample into one share for each piece, and moves each share. A move is
    # the share times its displacement, in radii, which makes the mean loss linear in the scenario.
    # Shares whose pieces have one slope pool their moves, wherever that loses nothing.

    def __init__(
        self,
        pieces: Callable[[Any, Tensor], Tensor],
        samples: ArrayLike,
        radius: float,
        norm: float = 2,
        over: Box | None = None,
    ) -> None:
        if not callable(pieces):
            raise TypeError(f"Wasserstein needs a function of x and z, not {pieces!r}")
        if norm not in (1, 2, math.inf):
            raise ValueError(f"Wasserstein's norm must be 1, 2 or math.inf, not {norm!r}")
        if not isinstance(over, Box | None):
            raise TypeError(
                f"Wasserstein's over must be a Box or Orthant that holds z, not {over!r}"
            )
        self.pieces, self.norm = pieces, norm
        self.radius = number(radius, "Wasserstein's radius", zero=True)
        with torch.inference_mode(False):
            self.samples = finite_tensor(samples, "Wasserstein's samples")
            self._low, self._high = _limits(over or Box(-math.inf, math.inf), self.samples)
            self._lay_out(torch.arange(len(self.samples), device=self.samples.device)[:, None])

    def __repr__(self) -> str:
        return f"Wasserstein({len(self.samples)} samples, radius={self.radius:g}, norm={self.norm})"

    def _stored(self) -> dict[str, Any]:
        return {key: value for key, value in super()._stored().items() if key not in _LAID_OUT}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        vars(self).update(fields)
        with torch.inference_mode(False):
            self._lay_out(self._pools)

    def _lay_out(self, pools: Tensor) -> None:
        """Shape the scenario, given the move that each of the (N, K) shares belongs to."""
        n, split, members = len(pools), pools.numel(), pools.flatten()
        self._pools = pools
        places = torch.arange(split, device=pools.device)
        self._leaders = places.new_zeros(int(members.max()) + 1).scatter_reduce(
            0, members, places, "amin", include_self=False
        )
        where: list[Callable[[Tensor], Tensor]] = [self._overspending] if self.radius else []
        ends = []
        for sign in (-1, 1):
            slack = self._slack(sign)
            total = slack.new_zeros(len(self._leaders), slack.shape[1]).index_add(0, members, slack)
            # No move can pass the whole budget, n. With no slack at all, the box says everything.
            ends.append(sign * total.clamp(max=n))
            if (limited := (total > 0) & (total < VAST)).any():
                where.append(_Overshoot(sign, members, slack * limited[members], limited))
        shape = ends[0].shape
        self._shares = Factor(Geometry(Simplex()), pools.shape, slice(0, split))
        self._moves = Factor(Geometry(Box(*ends)), shape, slice(split, split + shape.numel()))
        over = Product({"shares": self._shares, "moves": self._moves})
        super().__init__(self._mean_loss, over, (split + shape.numel(),), where=where)

    def _slack(self, sign: int) -> Tensor:
        """How many radii each share may fall or rise in each entry, as (N·K, d), up to `VAST`."""
        rows = self.samples.reshape(self._low.shape)
        slack = self._high - rows if sign > 0 else rows - self._low
        slack = (slack / self.radius).clamp(max=VAST) if self.radius else torch.zeros_like(slack)
        return slack.expand(*self._pools.shape, -1).flatten(0, 1)

    def _pooled(self, slopes: Tensor) -> Tensor:
        """A number for each share's move, in order of first use. `slopes` tells pieces apart."""
        places = torch.arange(slopes.shape[:2].numel(), device=self.samples.device)
        # In these cases a sum of moves costs as much as its parts do, if they are well chosen.
        boxed = self._low.isfinite().any() or self._high.isfinite().any()
        if (boxed and self.norm != 1 and self._low.shape[-1] > 1) or not slopes.isfinite().all():
            return places.view(slopes.shape[:2])
        kinds = slopes.flatten(0, 1).unique(dim=0, return_inverse=True)[1].to(places.device)
        firsts = places.scatter_reduce(0, kinds, places, "amin", include_self=False)[kinds]
        pools: Tensor = firsts.unique(return_inverse=True)[1]
        return pools.view(slopes.shape[:2])

    def _mean_loss(self, x: Any, u: Tensor) -> Tensor:
        values, slopes = self._expansion(x, self.samples.to(u))
        shifts = self.radius * (self._moves.of(u) * slopes.flatten(0, 1)[self._leaders]).sum()
        return ((self._shares.of(u) * values).sum() + shifts) / len(self.samples)

    def _overspending(self, u: Tensor) -> Tensor:
        distances: Tensor = torch.linalg.vector_norm(self._moves.of(u), self.norm, dim=-1)
        return distances.sum() / len(self.samples) - 1

    def _expansion(self, x: Any, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The pieces at `samples`, (N, K), and their slopes in z, (N, K, d)."""
        with torch.enable_grad():
            z = samples.clone().requires_grad_()
            values = self._values(x, z)
            slopes = [
                torch.autograd.grad(piece.sum(), z, create_graph=True, materialize_grads=True)[0]
                if piece.requires_grad
                else torch.zeros_like(z)
                for piece in values.unbind(1)
            ]
        return values, torch.stack(slopes, 1).reshape(*values.shape, -1)

    def _values(self, x: Any, z: Tensor) -> Tensor:
        values = self.pieces(x, z)
        shape = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        if not isinstance(values, Tensor) or values.ndim not in (1, 2) or len(values) != len(z):
            raise ValueError(
                f"Wasserstein's pieces returned {shape} for {len(z)} samples; return a tensor of "
                f"shape ({len(z)}, K), as torch.stack([first, second], dim=1) does"
            )
        return values if values.ndim == 2 else values[:, None]

    def _check(self, x: Any, name: str, maximised: bool) -> None:
        if maximised:
            raise ValueError(
                f"{name} is the worst mean of a loss, so it cannot be maximised; negate the gain's "
                "pieces and call minimize"
            )
        device = next(iter(x.values())).device if isinstance(x, Mapping) else x.device
        samples, random = self.samples.to(device), torch.Generator("cpu").manual_seed(0)

        def noise(like: Tensor) -> Tensor:
            drawn = torch.randn(like.shape, generator=random, dtype=like.dtype, device="cpu")
            return drawn.to(device)

        # A start of 0 would hide every term that x multiplies.
        def moved(part: Tensor) -> Tensor:
            return part + (1 + part.abs()) * noise(part).abs()

        other: Any = {key: moved(x[key]) for key in x} if isinstance(x, Mapping) else moved(x)
        size, seen = samples.abs().amax(0) + self.radius + 1, []
        for point in (x, other):
            pieces = Function(partial(self._values, point), name)
            step, values = size * noise(samples), pieces(samples)
            slopes = InFloat64(self._expansion)(point, samples)[1].detach()
            seen.append(slopes)
            for reach in _REACHES:
                terms = slopes * (reach * step).reshape(len(samples), 1, -1)
                bend = (pieces(samples + reach * step) - values - terms.sum(-1)).abs()
                scale = values.abs().amax() + terms.abs().sum(-1).amax()
                if scale.isfinite() and not (bend <= _BEND * scale).all():
                    raise ValueError(
                        f"{name}: piece {int(bend.amax(0).argmax())} is not affine in z, or reads "
                        f"other samples than its own; {_AS_PIECES}"
                    )
        if not unobserved(partial(self._proved_affine, other, samples, name), samples):
            doubt("pieces that are not proved affine in z")
        # Slopes are affine in x, so those that agree at a random x agree everywhere.
        if not torch.equal(pools := self._pooled(torch.cat(seen, -1)), self._pools):
            with torch.inference_mode(False):
                self._lay_out(pools.clone())

    def _proved_affine(self, x: Any, samples: Tensor, name: str) -> bool:
        """Whether the pieces are affine in z as written. Raises if they are seen not to be."""
        fixed = {key: x[key].detach() for key in x} if isinstance(x, Mapping) else x.detach()
        pieces = Function(partial(self._values, fixed), name)
        if read(pieces, [samples]).affine_as_written(0):
            return True
        over = Box(self._low.view_as(samples), self._high.view_as(samples))
        message = f"{name}: a piece is not affine in z; {_AS_PIECES}"
        require_affine(pieces, Block(over, samples, "z"), message)
        return False

    def _start(self, device: torch.device) -> Tensor:
        start = torch.zeros(self.shape, dtype=torch.float64, device=device)
        start[self._shares.place] = 1 / self._shares.shape[1]
        return start

    def _distribution(self, x: Any, u: Tensor) -> Distribution:
        shares, members = self._shares.of(u), self._pools.flatten().to(u.device)
        slopes = InFloat64(self._expansion)(x, self.samples.to(u))[1].detach().flatten(0, 1)
        if ((slopes - slopes[self._leaders][members]).abs() > _BEND * slopes.abs().max()).any():
            raise ValueError(
                "Wasserstein's pieces have slopes in z that are not affine in x; multiply z only "
                "by affine functions of x"
            )
        # A pooled move goes to its shares in proportion to how far they can carry it.
        pooled = self._moves.of(u)[members]
        slack = torch.where(pooled > 0, self._slack(1).to(u), self._slack(-1).to(u))
        reach = (shares.reshape(-1, 1) + _LEAST_SHARE**4) * slack
        total = torch.zeros_like(pooled).index_add(0, members, reach)[members]
        moves = (pooled * reach / total.clamp(min=TINY)).view(*shares.shape, -1)
        used = (shares > _LEAST_SHARE) | (moves.abs().amax(-1) > _LEAST_SHARE)
        shares = shares.clamp(min=_LEAST_SHARE) * used
        shares = shares / shares.sum(1, keepdim=True)
        rows = self.samples.to(u).reshape(len(shares), 1, -1)
        points = rows + self.radius * moves / shares[..., None]
        points = points.clamp(self._low.to(u), self._high.to(u))[used]
        return Distribution(points.view(-1, *self.samples.shape[1:]), shares[used] / len(shares))


@dataclass(frozen=True, eq=False)
class _Overshoot:
    """How far the `limited` entries of the moves pass the `slack` that their shares give them."""

    sign: int
    members: Tensor
    slack: Tensor
    limited: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        members, slack = self.members.to(u.device), self.slack.to(u)
        shares, moves = u[: len(members), None], u[len(members) :].view(self.limited.shape)
        return (self.sign * moves).index_add(0, members, -slack * shares)[self.limited]


def _limits(over: Box, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The box's ends, each of shape (N, 1, d). Raises unless it holds the samples."""
    if not samples.ndim or not samples.numel():
        raise ValueError(
            f"Wasserstein's samples have shape {tuple(samples.shape)}; give a row for each sample"
        )
    geometry = Geometry(over)
    geometry.check(samples)
    low, high = geometry.ranges(samples)
    if (outside := (samples < low) | (samples > high)).any():
        place = tuple(outside.nonzero()[0].tolist())
        raise ValueError(
            f"Wasserstein's samples hold {samples[place].item()} at index {list(place)}, "
            f"outside over = [{low[place].item()}, {high[place].item()}]; widen it, or clip them"
        )
    return low.reshape(len(samples), 1, -1), high.reshape(len(samples), 1, -1)
