"""Coin betting, entry by entry. docs/theory.md derives its bound.

Each entry bets x = θ/(G + αL)·(stake + reward)/L on the next coin, which is minus its weighted
gradient. θ sums the coins, G their sizes, and L is the largest size. The entry lies x from its
start. The stored "offset" is -x, and "coins" is θ.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import Batch, Group, reduce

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
_HEADROOM = 2.0**30


class BettingStep(Batch):
    """Updates in place, in `commit`, so `plan` only makes sure that nothing can overflow."""

    ENTRIES = ("largest", "sum_magnitude", "coins", "reward", "offset", "dual")
    PER_COPY = ("stake",)
    NUMBERS = ("first_move", "prior")
    ENTRYWISE = True
    #: Whether bets count the predicted coin as already seen.
    PREDICTS = False

    @classmethod
    def pools(cls, group: Group) -> bool:
        return True

    def complete(self, peers: Sequence[Batch]) -> None:
        layout, state = self.layout, self.state
        self._peers = [peer for peer in peers if isinstance(peer, BettingStep)]
        # No bet passes `_cap`, 7e12 in float32, so a loss with no minimum cannot overflow it.
        # `_floor` keeps 0/0 out of an entry that has met no gradient.
        self._floor = torch.finfo(layout.dtype).tiny ** 0.8
        self._narrowness = torch.finfo(layout.precise).max / torch.finfo(layout.dtype).max
        self._limit = torch.finfo(self.members[0].parameter.dtype).max
        self._cap = min(self._limit / 8, torch.finfo(layout.dtype).max ** (1 / 3))
        self._richest = torch.finfo(layout.dtype).max / 4
        if "coins" not in state:
            state |= {name: layout.filled(0.0) for name in self.ENTRIES[1:5]}
            state["largest"] = layout.filled(self._floor)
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
            blank = not any(peer.point_length(peer.state["point"]) > 0 for peer in self._peers)
            move = _FIRST_MOVE * min(1.0, _SMALL_MODEL / entries) ** _SHRINK
            prior = min(max(2 * math.sqrt(entries), _PRIORS[0]), _PRIORS[1])
            found = _ZERO_START if blank else {"first_move": move, "prior": prior}
            leader._common = found | {"shares": blank}
        chosen = self.rule.first_move
        own = {} if chosen is None else {"first_move": chosen, "shares": False}
        return leader._common | own

    _common: dict[str, Any]

    def restart_from(self, place: int, point: Tensor) -> None:
        if "dual" in self.state:
            self.layout.views(self.state["dual"])[place].copy_(point)

    def plan(self, clock: Clock) -> None:
        state = self.state
        self._before = self.ops.lengths(state["point"])
        self.require_finite(self.length * (clock.weight * _HEADROOM * self._narrowness))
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
        sizes = sizes.where(sizes > 2 * self._floor, math.inf)
        return sizes.amin() if sizes.numel() else sizes.new_full((), math.inf)

    def commit(self, clock: Clock) -> None:
        state = self.state
        if self._least is not None:
            self._raise_stake()
        state["played"], state["point"] = state["point"], state["played"]
        if self.lr and len(self.missing) < len(self.members):
            arrays = [state[name] for name in self.ENTRIES[:5]]
            start, end = (state.get("dual", state[name]) for name in ("played", "point"))
            arrays += [
                self.gradient,
                self.gradient if self._guess is None else self._guess,
                start,
                end,
            ]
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
        self.conclude(clock, self.point_length(state["played"]) if sharded else self._before)

    def _held(self, start: Array, end: Array) -> list[tuple[Tensor, Tensor]]:
        """What to put back for the members with no gradient. A coin of 0 changes nothing else."""
        views, offset = self.layout.views, self.state["offset"]
        return [
            (views(target)[place], views(source)[place].clone())
            for place in self.missing
            for source, target in ((offset, offset), (start, end))
        ]

    def _raise_stake(self) -> None:
        found = [peer._least for peer in self._peers if peer._least is not None]
        least = torch.stack([each.to(self.layout.device, self.layout.precise) for each in found])
        least = least.amin(0, keepdim=True)
        if self.layout.sharded:
            reduce(least, self.members[0].parameter, "MIN")
        stake = self.layout.per_copy((_SHARED_STAKE * least).nan_to_num(posinf=0.0))
        self.state["stake"] = self.ops.larger(self.state["stake"], stake)

    def _bet(self, weight: float, shared: Array | None, *arrays: Array) -> None:
        largest, total, coins, reward, offset, gradient, guess, start, end, u, v, w = arrays
        ops, xp, prior = self.ops, self.ops.xp, self.state["prior"]
        if weight != 1:
            gradient = xp.multiply(gradient, weight, out=w)
        # Settle the last bet on a coin no larger than was bargained for, so none is ruinous.
        ops.clip(gradient, xp.negative(largest, out=u), largest, u)
        ops.add_scaled(reward, offset, u, reward)
        ops.clip(reward, 0.0, self._richest, reward)
        xp.maximum(largest, xp.abs(gradient, out=u), out=largest)
        total += u
        coins -= gradient

        own = self.state["first_move"] * (prior + 1)
        if shared is None:
            ops.add_quotient(own, reward, largest, v)
        else:
            ops.clip(largest, None, shared / own, v)
            ops.add_scaled(reward, own, v, v)
            v /= largest
        ops.clip(v, None, self._cap, v)
        if self.PREDICTS:
            ops.clip(xp.multiply(guess, weight, out=w), xp.negative(largest, out=u), largest, w)
            coins = xp.subtract(coins, w, out=w)
        ops.add_scaled(total, prior, largest, u)
        ops.add_scaled(offset, xp.divide(coins, u, out=u), v, v)
        offset -= v
        if self.lr == 1:
            xp.add(start, v, out=end)
        else:
            ops.add_scaled(start, self.lr, v, end)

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


class OptimisticBettingStep(BettingStep):
    PREDICTS = True
