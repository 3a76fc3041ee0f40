"""Coin betting, entry by entry: the default for free parameters. docs/theory.md derives its bound.

Each entry bets x on the next coin c, which is minus its weighted gradient, and lies x from its
start. θ sums the coins, G their sizes, and L is the largest size. A round is

    reward = max(0, reward + x·clip(c, -L, L))
    L = max(L, |c|),   G += |c|,   θ += c
    x = θ/(G + αL) · (stake + reward)/L

The stored "largest" is L, "sum_magnitude" G, "coins" θ, "offset" -x, and "prior" α.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco._checks import number
from torch_oco.players._batch import Batch, Group
from torch_oco.players._rules import Clock
from torch_oco.players._shards import reduce

# A model that starts from zeros has no scale but its gradients'. Every entry then gets one stake,
# this many times the least L, so that steep entries do not swamp the rest...
_SHARED_STAKE = 8.0
# ...but for the flattest, whose first move is held to this, with α as here.
_ZERO_START = {"first_move": 1 / 18, "prior": 8.0}
# The shared stake is looked at again in each of so many rounds, and then once in so many.
_STAKE_PERIOD = 32
# Any other model of up to this many entries first moves each by so much. In a larger one the
# moves add up, so each shrinks: to 2e-4 at 20 million entries, which pretrained weights can bear.
_SMALL_MODEL, _FIRST_MOVE, _SHRINK = 1e4, 0.03, 2 / 3
# α rises with the root of the entries' number, between these. The steps then follow the sum of
# many noisy gradients, and not the sign of a few.
_PRIORS = (8.0, 200.0)
# A gradient is refused unless this many of its size could be added up.
_MOST_TERMS = 2.0**30


@dataclass(frozen=True)
class CoinBetting:
    """A method for free parameters that needs no step size, and the default for them.

    Each entry bets on the sign of its next gradient, and lies as far from its start as the bet is
    large. Winnings raise the bets, so a far optimum is reached in a number of rounds that grows
    with the logarithm of its distance. Scaling the loss changes nothing. Against any point at a
    distance D, an entry's regret is of order D·sqrt(L·Σ|g|·log(DT)), L being its largest |g|.

    Args:
        first_move: How far each entry moves on its first gradient. By default 0.03 in a model of
            up to 10,000 entries, and less in a larger one. In a model that starts from zeros, an
            entry moves the less the steeper it is, so that features need no scaling.

    >>> from torch_oco import WeightedMirrorDescent
    >>> x = torch.zeros(1)
    >>> player = WeightedMirrorDescent([x], step_size=CoinBetting())
    >>> for _ in range(200):
    ...     x.grad = x - 1000
    ...     player.step()
    >>> round(x.item())
    1000

    After Orabona and Tommasi's COCOB, with Krichevsky and Trofimov's bets.
    """

    first_move: float | None = None

    def __post_init__(self) -> None:
        if self.first_move is not None:
            move = number(self.first_move, "CoinBetting's first_move")
            object.__setattr__(self, "first_move", move)


class Betting(Batch):
    """Updates in place, in `commit`, so `plan` only makes sure that nothing can overflow."""

    ENTRIES = ("largest", "sum_magnitude", "coins", "reward", "offset", "dual")
    PER_COPY = ("stake",)
    NUMBERS = ("first_move", "prior")
    ENTRYWISE = True
    #: Whether bets count the predicted coin as already seen.
    PREDICTS = False
    #: What `_opening` found for the whole model.
    _common: dict[str, Any]

    def _bet(self, weight: float, shared: Array | None, *arrays: Array) -> None:
        """The round of this file's docstring, in place. It moves the entries from start to end."""
        largest, total, coins, reward, offset, gradient, guess, start, end, u, v, w = arrays
        ops, xp, prior = self.ops, self.ops.xp, self.state["prior"]
        if weight != 1:
            gradient = xp.multiply(gradient, weight, out=w)

        # The last bet is settled on a coin no larger than was bargained for, so none is ruinous.
        ops.clip(gradient, xp.negative(largest, out=u), largest, u)
        ops.add_scaled(reward, offset, u, reward)
        ops.clip(reward, 0.0, self._richest, reward)

        xp.maximum(largest, xp.abs(gradient, out=u), out=largest)
        total += u
        coins -= gradient

        # v = (stake + reward)/L, where the stake is κL, or the `shared` one if that is less.
        kappa = self.state["first_move"] * (prior + 1)
        if shared is None:
            ops.add_quotient(kappa, reward, largest, v)
        else:
            ops.clip(largest, None, shared / kappa, v)
            ops.add_scaled(reward, kappa, v, v)
            v /= largest
        ops.clip(v, None, self._cap, v)
        if self.PREDICTS:
            ops.clip(xp.multiply(guess, weight, out=w), xp.negative(largest, out=u), largest, w)
            coins = xp.subtract(coins, w, out=w)

        # v = the new bet less the old.
        ops.add_scaled(total, prior, largest, u)
        ops.add_scaled(offset, xp.divide(coins, u, out=u), v, v)
        offset -= v
        if self.lr == 1:
            xp.add(start, v, out=end)
        else:
            ops.add_scaled(start, self.lr, v, end)

    def plan(self, clock: Clock) -> None:
        state = self.state
        self._before = self.ops.lengths(state["point"])
        self.require_finite(self.length * (clock.weight * _MOST_TERMS * self._narrowness))
        farthest = self.ops.maxima(abs(state["point"])) if self.layout.rounds_off else self._before
        self.require_finite(1 / (farthest + 2 * self.lr * self._cap < self._limit))
        self._guess = self.hinted() if self.hints is not None else None
        self._least = None
        step = state["step"]
        if "stake" in state and (step < _STAKE_PERIOD or step % _STAKE_PERIOD == 0):
            self._least = self._least_size(clock.weight)

    def _least_size(self, weight: float) -> Tensor:
        """The least L above 0, after this round."""
        sizes = wrapped(self.ops.xp.maximum(self.state["largest"], abs(self.gradient) * weight))
        sizes = sizes.where(sizes > 2 * self._least_coin, math.inf)
        return sizes.amin() if sizes.numel() else sizes.new_full((), math.inf)

    def commit(self, clock: Clock) -> None:
        state = self.state
        if self._least is not None:
            self._raise_stake()
        state["played"], state["point"] = state["point"], state["played"]
        if self.lr and len(self.missing) < len(self.members):
            arrays = [state[name] for name in self.ENTRIES[:5]]
            start, end = (state.get("dual", state[name]) for name in ("played", "point"))
            guess = self.gradient if self._guess is None else self._guess
            arrays += [self.gradient, guess, start, end]
            stake = self.ops.factor(state["stake"]) if "stake" in state else None
            held = self._held(start, end)
            for chunk in self.layout.chunks(arrays, 3, self.layout.dtype):
                self._bet(clock.weight, stake, *chunk)
            for view, value in held:
                view.copy_(value)
            if "dual" in state:
                state["point"][...] = state["dual"]
                self.layout.round_off(state["point"])
        else:
            state["point"][...] = state["played"]
        self._guess = None
        sharded = self.layout.sharded and self.ledger
        self.conclude(clock, self.layout.point_length(state["played"]) if sharded else self._before)

    def _held(self, start: Array, end: Array) -> list[tuple[Tensor, Tensor]]:
        """What to put back for the members with no gradient. A coin of 0 changes nothing else."""
        views, offset = self.layout.views, self.state["offset"]
        return [
            (views(target)[place], views(source)[place].clone())
            for place in self.missing
            for source, target in ((offset, offset), (start, end))
        ]

    def _raise_stake(self) -> None:
        """Raise the shared stake to its multiple of the whole model's least L."""
        found = [peer._least for peer in self._peers if peer._least is not None]
        least = torch.stack([each.to(self.layout.precise).to(self.layout.device) for each in found])
        least = least.amin(0, keepdim=True)
        if self.layout.sharded:
            reduce(least, self.members[0].parameter, "MIN")
        stake = self.layout.per_copy((_SHARED_STAKE * least).nan_to_num(posinf=0.0))
        self.state["stake"] = self.ops.larger(self.state["stake"], stake)

    # The start, and reports.

    @classmethod
    def pools(cls, group: Group) -> bool:
        return True

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        self._peers = [peer for peer in peers if isinstance(peer, Betting)]
        # No bet passes `_cap`, 7e12 in float32, so a loss with no minimum cannot overflow it.
        # `_least_coin` keeps 0/0 out of an entry that has met no gradient.
        self._least_coin = torch.finfo(layout.dtype).tiny ** 0.8
        self._narrowness = torch.finfo(layout.precise).max / torch.finfo(layout.dtype).max
        self._limit = torch.finfo(self.members[0].parameter.dtype).max
        self._cap = min(self._limit / 8, torch.finfo(layout.dtype).max ** (1 / 3))
        self._richest = torch.finfo(layout.dtype).max / 4
        if "coins" not in state:
            state |= {name: layout.filled(0.0) for name in self.ENTRIES[1:5]}
            state["largest"] = layout.filled(self._least_coin)
            state |= self._opening()
            if state.pop("shares"):
                state["stake"] = 0 * self.ops.lengths(state["coins"])
        if not layout.rounds_off:
            state.pop("dual", None)
        elif "dual" not in state:
            state["dual"] = layout.rows(layout.shaped(state["point"]))

    def _opening(self) -> dict[str, Any]:
        """The first move and α. They depend on the whole model, so the first batch finds them."""
        leader = self._peers[0]
        if leader is self or not hasattr(leader, "_common"):
            entries = sum(p.numel() for peer in self._peers for p in peer.layout.parameters)
            blank = not any(
                peer.layout.point_length(peer.state["point"]) > 0 for peer in self._peers
            )
            move = _FIRST_MOVE * min(1.0, _SMALL_MODEL / entries) ** _SHRINK
            prior = min(max(2 * math.sqrt(entries), _PRIORS[0]), _PRIORS[1])
            found = _ZERO_START if blank else {"first_move": move, "prior": prior}
            leader._common = found | {"shares": blank}
        chosen = self.rule.first_move
        own = {} if chosen is None else {"first_move": chosen, "shares": False}
        return leader._common | own

    def restart_from(self, place: int, point: Tensor) -> None:
        if "dual" in self.state:
            self.layout.views(self.state["dual"])[place].copy_(point)

    def step_sizes(self, clock: Clock) -> Tensor:
        """How far a unit of gradient moves the median entry."""
        every = 1 + self.layout.size // 4096
        largest, total, reward = (
            wrapped(self.state[name]).reshape(-1)[::every]
            for name in ("largest", "sum_magnitude", "reward")
        )
        stake = self.state["first_move"] * (self.state["prior"] + 1) * largest
        if "stake" in self.state:
            stake = stake.minimum(wrapped(self.state["stake"]).reshape(()).to(stake))
        steps = (stake + reward) / largest / (total + self.state["prior"] * largest)
        seen: Tensor = steps[total > 0]
        return clock.weight * seen.median()[None] if len(seen) else seen


class OptimisticBetting(Betting):
    """Bets as if the next coin were known: the latest one again, or the user's hint."""

    PREDICTS = True
