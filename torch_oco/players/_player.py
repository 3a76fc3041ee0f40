"""What the online players share: parameter groups, rounds, regret and checkpoints."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco.maps import Euclidean, EuclideanMap, MirrorMap
from torch_oco.players import _checkpoint, _ledger
from torch_oco.players._callers import refuse_scaled_closure
from torch_oco.players._groups import assign, complete, start_of
from torch_oco.players._hedge import Hedge
from torch_oco.players._ledger import State
from torch_oco.players._move import Group, Move, Turn
from torch_oco.players._rules import Memory, Promise, StepRule, StronglyConvex
from torch_oco.players._weights import Clock, Weights, power_of

# At a restart, this much weight returns to every choice, so that an old loser can come back.
_FRESH_SHARE = 0.01


class Player(Optimizer):
    """The base of the online players: an optimizer that accounts for its regret.

    Args:
        params: Tensors, or groups of them. A group may set its own `lr`, `mirror_map`,
            `step_size` and `maximize`. A start outside its set is moved into it at once.
        lr: Alone, a constant step. With a step rule, a factor on the rule's step.
        mirror_map: The set and its geometry. By default the whole space.
        step_size: The step rule. With neither this nor `lr`, `Adaptive()`.
        weights: "uniform", "linear", or a power of t. By default linear under `StronglyConvex`,
            and uniform otherwise.
        maximize: Treat the function as a reward instead of a loss.
        track: Keep the running sums behind `regret` and `average`.
    """

    _lookahead: ClassVar[bool] = False
    _move: ClassVar[type[Move]] = Move
    _resumed = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        mirror_map: MirrorMap | None = None,
        step_size: StepRule | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
    ) -> None:
        self._chosen_power = power_of(weights)
        self._clock = Clock(self._chosen_power or 0.0)
        self._track = bool(track)
        self._staged: Turn | None = None
        self._averaging = False
        self._hedges: dict[Tensor, Hedge] = {}
        # The gradients that the latest step left behind, which are stale and not the user's.
        self._left: list[tuple[int, int]] = []
        # Starts are written only once every group has been accepted.
        self._starts: list[tuple[Tensor, Tensor]] | None = []
        defaults = {"lr": lr, "mirror_map": mirror_map, "step_size": step_size}
        super().__init__(params, defaults | {"maximize": maximize})
        assign(self._starts)
        self._starts = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Their regret counts from the next round."""
        super().add_param_group(dict(param_group))
        try:
            complete(self.param_groups[-1])
            starts = [
                (parameter, start_of(parameter, name, group))
                for parameter, name, group in self._members()
                if group is self.param_groups[-1]
            ]
        except BaseException:
            self.param_groups.pop()
            raise
        if self._starts is None:
            assign(starts)
        else:
            self._starts += starts
        curved = isinstance(self.param_groups[-1]["step_size"], StronglyConvex)
        if curved and self._chosen_power is None and not self.rounds:
            self._chosen_power = 1.0
            self._clock = Clock(1.0)

    @property
    def rounds(self) -> int:
        """The number of rounds played."""
        return self._clock.rounds

    def regret(self, comparator: ArrayLike | Sequence[ArrayLike] | None = None) -> float:
        """A proven upper bound on the weighted regret so far, the weights summing to 1.

        It holds for any convex losses with the gradients that were seen, whatever the steps were.
        On an unbounded set it is `inf`, unless the rule is `StronglyConvex` or a `comparator` is
        given: a point to compare with, or a list with one for each parameter.
        """
        self._require_sums("regret")
        rivals = self._per_parameter(comparator, "comparator")
        bound = 0.0
        for (parameter, _, group), rival in zip(self._members(), rivals, strict=True):
            if state := self.state.get(parameter):
                geometry, alpha = group["mirror_map"], _alpha(group, state)
                if rival is None:
                    bound += float(_ledger.regret_bound(state, geometry, alpha).sum())
                else:
                    bound += float(_ledger.regret_against(state, geometry, alpha, rival).sum())
        return math.inf if math.isnan(bound) else bound / (self._clock.total or 1.0)

    def guarantee(self) -> float | None:
        """What the step rule's theorem promises for `regret()` after the rounds so far.

        Gradients that break a declared `bound` or `lipschitz` widen it, so it stays true. It is
        None where no theorem applies: before the first round, under a constant step or an `lr`
        other than 1, on an unbounded set, or after the parameters were moved from outside.
        """
        return guarantee_of([self])

    def average(self) -> list[Tensor]:
        """The weighted mean of the points played, one tensor for each parameter."""
        self._require_sums("average")
        return [
            _ledger.mean_point(state).to(parameter.dtype) if state else parameter.detach().clone()
            for parameter, state in self._states()
        ]

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold `average()` in the parameters for the length of a `with` block."""
        parameters = [parameter for parameter, _ in self._states()]
        means, kept = self.average(), [parameter.detach().clone() for parameter in parameters]
        outer, self._averaging = self._averaging, True
        try:
            assign(list(zip(parameters, means, strict=True)))
            yield
        finally:
            assign(list(zip(parameters, kept, strict=True)))
            self._averaging = outer

    def played(self) -> list[Tensor]:
        """The point charged with the latest round's loss, one tensor for each parameter."""
        if self.rounds and self._is_plain():
            self._require_sums("played")
        return [state.get("played", p).detach().clone() for p, state in self._states()]

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors, numbers and strings. It omits the parameters, as in torch."""
        checkpoint = super().state_dict()
        # Later rounds reuse the state's memory.
        checkpoint["state"] = {
            key: _checkpoint.copied(state) for key, state in checkpoint["state"].items()
        }
        groups = checkpoint["param_groups"]
        checkpoint["param_groups"] = [_checkpoint.describe_group(group) for group in groups]
        checkpoint["torch_oco"] = _checkpoint.header(self) | {
            "shapes": [[list(p.shape) for p in group["params"]] for group in self.param_groups],
            "clock": dataclasses.asdict(self._clock),
            "track": self._track,
        }
        return checkpoint

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()` of a player with the same shapes, sets and step rules."""
        header = _checkpoint.read_header(state_dict, self)
        _checkpoint.require_same_groups(state_dict, self.param_groups)
        groups, states = [], {}
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            groups.append(saved | {key: group[key] for key in ("mirror_map", "step_size")})
            for key, parameter in zip(saved["params"], group["params"], strict=True):
                if entries := state_dict["state"].get(key):
                    states[parameter] = _checkpoint.copied(entries, parameter.device)
        clock = Clock(**header["clock"])

        def restore(_: Optimizer) -> None:
            self.state.update(states)
            self._resumed |= clock.rounds not in (0, self.rounds)
            self._clock, self._track = clock, header["track"]

        # torch would cast the float64 sums to each parameter's dtype, so they go in by a hook.
        with self.register_load_state_dict_post_hook(restore, prepend=True):
            super().load_state_dict({"state": {}, "param_groups": groups})

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_chosen_power", "_clock", "_track", "_averaging", "_starts")
        return (
            super().__getstate__()
            | {key: getattr(self, key) for key in kept}
            | {"_staged": None, "_left": [], "_hedges": {}}
        )

    # A round, in parts, so that a game can interleave two players.

    def _begin(self, weight: float | None) -> Turn:
        clock = self._tick(weight)
        with torch.no_grad():
            moves = [
                self._move(
                    parameter, name, group, self.state.get(parameter, {}), clock, self._track
                )
                for parameter, name, group in self._members()
            ]
        return Turn(moves, clock)

    def _call(self, closure: Callable[[], Any] | None) -> Any:
        if closure is None:
            return None
        refuse_scaled_closure()
        with torch.enable_grad():
            return closure()

    def _tick(self, weight: float | None) -> Clock:
        if self._averaging:
            raise RuntimeError("step() was called inside averaged(); leave the block first")
        return self._clock.tick(weight)

    def _commit(self, turn: Turn) -> None:
        self.state.update({move.parameter: move.state for move in turn.moves})
        self._clock = turn.clock
        assign([(move.parameter, move.state["point"]) for move in turn.moves])

    def _forget(self) -> None:
        """Begin a new run from the present point, drawn a little toward an entropic centre."""
        for parameter, _, group in self._members():
            if not isinstance(group["mirror_map"], EuclideanMap):
                point = parameter.detach()
                assign([(parameter, point.lerp(group["mirror_map"].center(point), _FRESH_SHARE))])
        self.state.clear()
        self._clock = Clock(self._clock.power)

    def _commit_staged(self) -> bool:
        """Commit a round that a game has worked out. Games call `step` so that hooks fire."""
        turn, self._staged = self._staged, None
        if turn is not None:
            self._commit(turn)
        return turn is not None

    # Views of the state.

    def _members(self) -> Iterator[tuple[Tensor, str, Group]]:
        index = 0
        for group in self.param_groups:
            names = group.get("param_names")
            for place, parameter in enumerate(group["params"]):
                if parameter.numel():
                    yield parameter, f"parameter {names[place] if names else index}", group
                index += 1

    def _states(self) -> list[tuple[Tensor, State]]:
        return [(p, self.state.get(p, {})) for group in self.param_groups for p in group["params"]]

    def _predicts(self) -> bool:
        """Whether the point played is a step away from the one that moves start from."""
        return self._lookahead or self._move._keeps_base

    def _is_plain(self) -> bool:
        """Whether a round is bare gradient descent, which needs no state."""
        return not (self._track or self._predicts()) and all(
            group["step_size"] is None and type(group["mirror_map"]) is Euclidean
            for group in self.param_groups
        )

    def _promises(self) -> Iterator[Promise | None]:
        for parameter, _, group in self._members():
            state, rule = self.state.get(parameter), group["step_size"]
            if not state or rule is None or not state["proven"]:
                yield None
            elif isinstance(rule, StronglyConvex):
                whole = state["step"] == self.rounds
                yield (
                    rule._promise(_memory(state), self._clock, self._predicts()) if whole else None
                )
            elif state["bounded"]:
                yield rule._promise(_memory(state), self._clock, self._predicts())
            else:
                yield None

    def _regrets(self, parameter: Tensor) -> Tensor:
        """`regret()` for each copy of one parameter's set."""
        group, state = (
            next(g for p, _, g in self._members() if p is parameter),
            self.state[parameter],
        )
        bound = _ledger.regret_bound(state, group["mirror_map"], _alpha(group, state))
        return bound / self._clock.total

    def _guarantees(self, parameter: Tensor) -> Tensor | None:
        """`guarantee()` for each copy of one parameter's set."""
        pairs = zip(self._members(), self._promises(), strict=True)
        promise = next(promise for member, promise in pairs if member[0] is parameter)
        if promise is None:
            return None
        return (promise.bound + torch.as_tensor(promise.excess).clamp(min=0)) / self._clock.total

    def _step_sizes(self) -> list[float]:
        """Each group's latest step, averaged over its parameters and copies."""
        sizes = []
        for group in self.param_groups:
            states = [self.state.get(parameter, {}) for parameter in group["params"]]
            seen = [s["stiffness"].reshape(-1).cpu() for s in states if "stiffness" in s]
            steps = self._clock.weight / torch.cat(seen) if seen else torch.ones(1)
            # A copy that has met no gradient yet has no step to speak of.
            sizes.append(float(group["lr"]) * float(steps[steps < 1e100].mean()))
        return sizes

    def _per_parameter(self, value: ArrayLike | None, name: str) -> list[Tensor | None]:
        """An array, or a list with one for each parameter, in float64."""
        members = list(self._members())
        if value is None:
            return [None] * len(members)
        listed = isinstance(value, list | tuple) and (
            len(members) > 1 or (len(value) == 1 and isinstance(value[0], Tensor))
        )
        points = [finite_tensor(x, name) for x in (value if listed else [value])]
        given, wanted = ([tuple(x.shape) for x in xs] for xs in (points, [m[0] for m in members]))
        if given != wanted:
            raise ValueError(
                f"the {name} has shapes {given}; give one for each parameter: {wanted}"
            )
        return [x.to(member[0].device) for x, member in zip(points, members, strict=True)]

    def _require_sums(self, method: str) -> None:
        if not self._track:
            raise RuntimeError(f"{method}() needs the running sums; build with track=True")


def guarantee_of(players: Sequence[Player]) -> float | None:
    """The promise for the players' summed regret. Their error terms may cancel (Theorem 5)."""
    promises = [promise for player in players for promise in player._promises()]
    if not promises or None in promises:
        return None
    bound = sum(float(promise.bound.sum()) for promise in promises if promise)
    excess = sum(float(torch.as_tensor(promise.excess).sum()) for promise in promises if promise)
    # Some theorems are met with equality, and regret() is rounded upward.
    return (bound + max(excess, 0.0)) / players[0]._clock.total * (1 + 1e-11)


def _alpha(group: Group, state: State) -> float:
    return float(group["step_size"].alpha) if "sum_dual" in state else 0.0


def _memory(state: State) -> Memory:
    return Memory(state["width"], state["stiffness"], state["tally"])
