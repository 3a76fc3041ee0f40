"""A player for a best point that moves: mirror descent at ten steps, mixed by their success."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_oco._arrays import Array, wrapped
from torch_oco.maps import MirrorMap
from torch_oco.players import _groups
from torch_oco.players._batch import Batch, Group
from torch_oco.players._mirror import MirrorBatch
from torch_oco.players._player import Player
from torch_oco.players._rules import Adaptive, Clock, RegretBound, RuleState, Weights

# Each expert's step is the adaptive one times t to one of these powers. The first is the adaptive
# step itself, and the last is constant: it crosses the set on a gradient of the usual size.
_POWERS = tuple(power / 12 for power in (0, -1, -2, -3, 1, 2, 3, 4, 5, 6))
# However steep a gradient, it moves no expert by more than this many times sqrt(Ω) of the part of
# the set in use. On an unbounded set, a longer move would lengthen the next in its turn.
_LONGEST_MOVE = 2.0
# In a Euclidean set the other experts close this share of their distance to the mixture each round.
# They never see their own gradients, so nothing else would bring back one that strays.
_COHESION = 0.1
# Their steps go by the distance travelled, since a set may be far larger than the part in use. It
# counts as at least this share of the set's.
_LEAST_TRAVEL = 0.01
# In any other geometry, this much over t of their weight returns to the start each round.
_FIXED_SHARE = 0.1


class Ensemble(MirrorBatch):
    """The experts share the gradient at their mixture, and ML-Poly weighs them.

    "experts" holds their points and "expert_duals" their dual points. "advantage" sums by how
    much each has beaten the mixture, "variation" the squares of those amounts, and "shares" are
    the weights. In both sums round s of t counts s/t, or the large gradients of the first rounds
    would settle the shares for good. "lead" is the first expert's advantage with every round in
    full. "usual" is the square of a gradient's usual size, and "travel" is the farthest that the
    mixture has been, as a share of the set's extent.
    """

    ENTRIES = (*MirrorBatch.ENTRIES, "experts", "expert_duals", "mixture")
    PER_COPY = (
        *MirrorBatch.PER_COPY,
        "advantage",
        "variation",
        "shares",
        "lead",
        "usual",
        "travel",
    )
    ACCELERATES = True

    def plan(self, clock: Clock) -> None:
        """Weigh the experts by the round's loss, move each by its step, and play their mean."""
        if not self.lr:
            self.stay()
            return
        gradient, size = self.rows.tangent(self.gradient, self.length, self.spare["tangent"])
        shares = self._weigh(clock.weight, gradient)
        experts = self._advance(clock, gradient, size)
        self._mix(experts, shares)

    def _mix(self, experts: Array, shares: Array) -> None:
        """Plan to move to the mean of `experts`, weighted by `shares`."""
        state, ops, point = self.state, self.ops, self.spare["point"]
        moves, shares = self.spare["moves"], ops.factor(shares)
        if self.rows.euclidean:
            # As a move from the old point, an entry on which all agree keeps its very value.
            old = state[self._mixture]
            ops.xp.multiply(ops.xp.subtract(experts, old, out=moves), shares, out=moves)
            ops.xp.add(old, moves.sum(0), out=point)
            length = self.rows.settle(point, point)
        else:
            point[...] = ops.xp.multiply(experts, shares, out=moves).sum(0)
            length = ops.lengths(point)
        if "mixture" in state:
            self.changes["mixture"] = self.spare["mixture"]
            self.spare["mixture"][...] = point
        if not state["bounded"]:
            self.widen(point)
        if "travel" in state:
            away = ops.xp.subtract(point, state["anchor"], out=self.spare["scratch"])
            share = self.rows.norm(away) / ((2 * state["width"]) ** 0.5 + self._tiny)
            self.changes["travel"] = ops.larger(share, state["travel"])
        self.move_to(point, length)

    def _weigh(self, weight: float, tangent: Array) -> Array:
        """ML-Poly: an expert's share is its advantage, if positive, over its variation."""
        state, ops, xp = self.state, self.ops, self.ops.xp
        behind = xp.subtract(state[self._mixture], state["experts"], out=self.spare["moves"])
        gains = weight * ops.widened(ops.dots(behind, tangent, behind))
        rounds = state["step"] + 1
        kept = 1 - 1 / rounds
        advantage = kept * state["advantage"] + gains
        variation = kept**2 * state["variation"] + gains * gains
        # A fading share of the mean keeps an expert that has hardly differed from taking all.
        damping = variation.mean(0) / rounds**2 + self._tiny
        wishes = advantage * (advantage > 0) / (variation + damping)
        total = wishes.sum(0)
        shares = xp.where(total > 0, wishes / total, state["shares"])
        if "travel" in state:
            # The first expert's steps suit the whole set, so it counts as far as that is in use.
            ceded = shares[0] - ops.xp.minimum(shares[0], state["travel"] ** 2)
            shares[0] -= ceded
            shares[1] += ceded
        self.changes |= {"advantage": advantage, "variation": variation, "shares": shares}
        self.changes["lead"] = state["lead"] + self._first(gains)
        return shares

    def _advance(self, clock: Clock, tangent: Array, size: Array) -> Array:
        """Algorithm 1 for every expert at once. Returns their new points."""
        state, spare, ops, rule = self.state, self.spare, self.ops, Adaptive()
        known = RuleState(state["width"], state["stiffness"], state["tally"])
        known = known._replace(tally=rule.observe(known, clock, size, size))
        inverse, rounds = rule.inverse_step(known, clock), state["step"] + 1
        # As gradients die down, steps that went by their mean would rise until the loss burst.
        usual = ops.larger(known.tally / rounds, state["usual"])
        self.changes |= {"tally": known.tally, "stiffness": inverse, "usual": usual}
        scale = ops.larger(usual, (clock.weight * size / _LONGEST_MOVE) ** 2)
        factors = self._factors(rounds, known.tally, scale)
        experts, duals, new = spare["experts"], state[self._stacked[-1]], spare[self._stacked[-1]]
        origins = duals
        if self.rows.euclidean:
            origins = spare["moves"]
            ops.lerp(duals, state[self._mixture], _COHESION * min(self.lr, 1.0), origins)
        ops.add_scaled(origins, self.factor(clock.weight, inverse / factors), tangent, new)
        if state["bounded"]:
            # The first expert is `Adaptive` to the letter, which earns the guarantee.
            kept = known.inverse_step / inverse if state["step"] else inverse / inverse
            first = new[0]
            ops.lerp(duals[0], state["anchor"], self.pull(kept), first)
            ops.add_scaled(first, self.factor(clock.weight, inverse), tangent, first)
        self.require_finite(self.rows.settle(new, experts))
        if not self.rows.euclidean:
            # Fixed share: a little weight returns to the start, so an old loser can come back.
            share = _FIXED_SHARE * min(self.lr, 1.0) / rounds
            experts[1:] *= 1 - share
            experts[1:] += share * self._start
            self.rows.to_dual(experts[1:], new[1:])
        self.changes |= {name: spare[name] for name in self._stacked}
        return experts

    def _first(self, per_expert: Array) -> Array:
        return per_expert[0, 0] if self.layout.vector else per_expert[0]

    def _factors(self, rounds: int, tally: Array, usual: Array) -> Array:
        """On each expert's adaptive step. For the fast, t is the tally in gradients of one size."""
        counted = tally / (usual + self._tiny)
        return self.state.get("travel", 1.0) * rounds**self._slower * counted**self._faster

    # The start, and reports.

    def keeps_dual(self) -> bool:
        return False

    def adapts(self) -> bool:
        return True

    def complete(self, peers: Sequence[Batch]) -> None:
        super().complete(peers)
        layout, state, count = self.layout, self.state, len(_POWERS)
        self._stacked = ("experts",) if self.rows.euclidean else ("experts", "expert_duals")
        self.spare |= {name: layout.empty(lead=(count,)) for name in (*self._stacked, "moves")}
        self._tiny = torch.finfo(layout.precise).tiny
        zeros = layout.shaped_per_copy(state["width"]) * 0
        zeros = zeros.expand(count, *zeros.shape)
        powers = zeros.new_tensor(_POWERS).view(-1, *[1] * (zeros.ndim - 1))
        self._slower = layout.per_copy(zeros + powers.clamp(max=0))
        self._faster = layout.per_copy(zeros + powers.clamp(min=0))
        if "experts" not in state:
            for name, start in zip(self._stacked, ("point", "anchor"), strict=False):
                state[name] = layout.empty(lead=(count,))
                state[name][...] = state[start]
            state |= {name: layout.per_copy(zeros) for name in ("advantage", "variation")}
            state["shares"] = layout.per_copy(zeros + 1 / count)
            if self.rows.euclidean and state["bounded"]:
                state["travel"] = 0 * state["width"] + _LEAST_TRAVEL
        if "lead" not in state:
            state["lead"] = 1 * self._first(state["advantage"])
            state["usual"] = state["tally"] / max(state["step"], 1)
        # A 16-bit parameter would round the first small moves away, so the mixture is kept too.
        if not layout.rounds_off:
            state.pop("mixture", None)
        elif "mixture" not in state:
            state["mixture"] = layout.rows(layout.shaped(state["point"]))
        self._mixture = "mixture" if layout.rounds_off else "point"
        if not self.rows.euclidean:
            self._start, dual = layout.empty(), layout.rows(layout.shaped(state["anchor"]))
            self.rows.settle(dual, self._start)

    def restart_from(self, place: int, point: Tensor) -> None:
        self.layout.views(self.state["experts"])[place].copy_(point)
        self.layout.views(self.state[self._mixture])[place].copy_(point)
        if not self.rows.euclidean:
            dual = self.layout.own.start_dual(point)
            self.layout.views(self.state["expert_duals"])[place].copy_(dual)

    def promise(self, clock: Clock) -> RegretBound | None:
        """The first expert's bound, and what the mixture has lost to that expert."""
        if not self.state["bounded"]:
            return None
        names = ("width", "tally", "lead")
        width, tally, lead = (self.layout.shaped_per_copy(self.state[n]) for n in names)
        return RegretBound(4 * (width * tally).sqrt() + lead.clamp(min=0))

    def step_sizes(self, clock: Clock) -> Tensor:
        """The experts' steps, averaged with their shares."""
        state = self.state
        factors = self._factors(state["step"], state["tally"], state["usual"])
        factors = (state["shares"] * factors).sum(0)
        steps = wrapped(clock.weight * factors / state["stiffness"]).reshape(-1)
        return steps[wrapped(state["tally"]).reshape(-1) > 0]


class Tracking(Player):
    """Follows a best point that moves, without being told how fast.

    Ten copies of mirror descent, with steps from falling to constant, share one gradient a round.
    The player plays their mixture, weighted by how well each has done. In an entropic geometry the
    copies also return a little weight to the start each round, so that an old loser can come back.
    It keeps ten times the state of other players. `lr` is a factor on all the steps. See `Player`
    for the other arguments.

    >>> import torch
    >>> from torch_oco import Box
    >>> x = torch.zeros(1)
    >>> player = Tracking([x], mirror_map=Box(-1, 1))
    >>> for target in [0.5] * 200 + [-0.5] * 200 + [0.25] * 20:
    ...     x.grad = x - target
    ...     player.step()
    >>> round(x.item(), 2)
    0.25

    The mixture is Gaillard, Stoltz and van Erven's ML-Poly.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        mirror_map: MirrorMap | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(
            params,
            lr,
            mirror_map=mirror_map,
            weights=weights,
            maximize=maximize,
            track=track,
            weight_decay=weight_decay,
        )

    def _complete(self, group: Group) -> None:
        _groups.complete(group, self, bets=False, rules=False)

    def _batch_class(self, group: Group) -> type[Batch]:
        return Ensemble
