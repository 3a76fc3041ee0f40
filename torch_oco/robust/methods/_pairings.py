"""The paper's methods: a `Pairing` decides whether all rows can be at most 0 (Theorem 6)."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import finite_tensor
from torch_oco.maps import Block, Simplex
from torch_oco.players import (
    Driver,
    OnlineMirrorProx,
    Player,
    Smooth,
    StepRule,
    StronglyConvex,
    WeightedMirrorDescent,
    guarantee_of,
)
from torch_oco.proofs import Evidence, Mean, Point
from torch_oco.proofs.robust import Bounds, Decision, Regrets
from torch_oco.robust._pairing import Pairing
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Model, Tangent
from torch_oco.search import CHECK_EVERY, Method


class PairedFeasibility(Method):
    """One run of the pairing.

    A nominal oracle's word that no x is feasible is no proof, so the players then look for one,
    from its scenarios.
    """

    def __init__(self, setting: Setting, pairing: Pairing) -> None:
        self._setting = setting
        self.run = PairedRun(setting.model, setting.bounds, pairing, setting.start, None)

    def forecast(self) -> float:
        return math.inf if self.run.refused else 0.0

    def advance(self) -> Iterator[None]:
        run = self.run
        while run.advance():
            self.rounds += 1
            if self.rounds < CHECK_EVERY or self.rounds % CHECK_EVERY == 0:
                break
            yield
        self._setting.start = run.refused or self._setting.start
        run.certify()

    def conclude(self) -> None:
        self.run.certify()


class Bisection(Method):
    """The pairing decides, level by level, whether the objective can reach it.

    A level is left as soon as the bounds computed along its run have cut the interval by a quarter.
    The players step in only to find a first interval that the pairing cannot, and to prove what a
    nominal oracle claims.
    """

    def __init__(self, setting: Setting, pairing: Pairing) -> None:
        self._setting, self._pairing, self._opening = setting, pairing, setting.start
        self.run: PairedRun | None = None
        self._goal = math.inf

    def forecast(self) -> float:
        bounds = self._setting.bounds
        gap = bounds.upper - bounds.lower
        if self.run and gap > self._goal:
            return math.inf if self.run.refused else 0.0
        return 0.0 if math.isfinite(gap) and (bounds.depth < 0 or bounds.lenient) else math.inf

    def advance(self) -> Iterator[None]:
        model, bounds = self._setting.model, self._setting.bounds
        gap = bounds.upper - bounds.lower
        if self.run is None or gap <= self._goal:
            self._goal, level = 0.75 * gap, bounds.lower + gap / 2
            self.run = PairedRun(model, bounds, self._pairing, self._opening, level)
        while self.run.advance():
            self.rounds += 1
            if self.run.rounds % CHECK_EVERY == 0:
                break
            yield
        if decision := self.run.certify():
            self._opening = decision.point

    def conclude(self) -> None:
        if self.run:
            self.run.certify()


class PairedRun:
    """With a `level`, the objective less that level is one more row; without, it is left out.

    Attributes:
        refused: The scenarios for which a nominal oracle found no x, once it has.
    """

    def __init__(
        self, model: Model, bounds: Bounds, pairing: Pairing, start: Point, level: float | None
    ) -> None:
        self._model, self._bounds, self._pairing, self._level = model, bounds, pairing, level
        self._first = model.first if level is None else 0
        self._shift = torch.zeros_like(model.steepness)
        self._shift[: model.first] = level or 0.0
        self._point = [part.clone() for part in start]
        self._mix = self._shift.new_full(
            (model.rows - self._first,), 1 / (model.rows - self._first)
        )
        self._mean = Mean()
        self.rounds = 0
        self.regrets = Regrets()
        self.refused: Point | None = None
        strong = any(isinstance(side, StronglyConvex) for side in (pairing.x, pairing.u))
        self._power = 1.0 if strong else 0.0
        self._x_player, self._u_player = self._decision_player(), self._scenario_player()
        self._seen: tuple[Tensor, Tangent]

    def advance(self) -> bool:
        """Play a round. Returns False if the nominal oracle found no x."""
        pairing, x_player, u_player = self._pairing, self._x_player, self._u_player
        if not isinstance(pairing.u, StepRule):
            self._pessimise(pairing.u(self._model.decision.shown(self._point[0].clone())))
        if not isinstance(pairing.x, StepRule) and not self._ask_nominal(pairing.x):
            return False
        # A lookahead player evaluates twice. Its second evaluation is the round's, for both sides.
        players = sorted(
            filter(None, (x_player, u_player)), key=lambda p: not isinstance(p, OnlineMirrorProx)
        )
        if not players or not isinstance(players[0], OnlineMirrorProx):
            self._evaluate()
        for player in players:
            if isinstance(player, OnlineMirrorProx):
                player.step(self._evaluate)
            else:
                player.step()
        self.rounds += 1
        self._mean.add(self._model.record(*self._seen), self.rounds**self._power)
        return True

    def certify(self) -> Decision | None:
        """Hand the bounds the run so far, and bring `regrets` up to date."""
        if not self._mean.terms:
            return None
        model = self._model
        evidence = Evidence(model.blocks, self._mean.record(), self._mean.terms)
        regrets, promise, regret = model.scenario_regrets(evidence), None, math.inf
        # A player's own sums are for the points that it played, not for perturbed ones.
        exact = not any(term.kinked for term in model.terms)
        if self._u_player:
            promises = []
            for (term, place), u in zip(model.uncertain, self._point[1:], strict=True):
                if place.start >= self._first:
                    own = term.by_row(Driver("u", self._u_player).regrets(u))
                    regrets[place] = regrets[place].minimum(own) if exact else regrets[place]
                    each = Driver("u", self._u_player).guarantees(u)
                    promises.append(math.inf if each is None else float(term.by_row(each).max()))
            promise = max(promises, default=0.0)
        if self._x_player and exact:
            regret = float(Driver("x", self._x_player).regrets(self._point[0]).sum())
        lower = self._bounds.bound_below(evidence, regret) - float(
            model.mean_weights(evidence) @ self._shift
        )
        largest = float((model.mean_values(evidence) - self._shift)[self._first :].max())
        self.regrets = Regrets(
            float(regrets[self._first :].max()),
            largest - lower if self._x_player else max(largest, 0.0),
            None if promise == math.inf else promise,
            guarantee_of([self._x_player]) if self._x_player else None,
        )
        return self._bounds.bound_above(evidence, regrets)

    def _evaluate(self) -> None:
        model, point = self._model, [part.clone() for part in self._point]
        weights = torch.zeros_like(self._shift)
        if isinstance(self._pairing.x, Smooth):
            weights[self._first :] = self._mix
        else:
            weights[self._first + (model.values(point) - self._shift)[self._first :].argmax()] = 1.0
        tangent = model.tangent(point, weights)
        if tangent is None:
            raise ValueError(
                "a function or its gradient is NaN or infinite at a point of its sets; choose sets "
                "on which it is finite, or leave the pairing out"
            )
        for part, gradient in zip(self._point, [tangent.slope, *tangent.ascents], strict=True):
            part.grad = gradient
        self._mix.grad = (tangent.values - self._shift)[self._first :]
        self._seen = (weights, tangent)

    def _decision_player(self) -> Player | None:
        rule, block, x = self._pairing.x, self._model.decision, self._point[0]
        if not isinstance(rule, StepRule):
            return None
        _move_inside(block, x)
        group = {"params": [x], "mirror_map": block.map, "step_size": rule}
        if not isinstance(rule, Smooth):
            return WeightedMirrorDescent([group], weights=self._power)
        groups, widths = [group], [float(block.geometry.width(x).sum()), math.log(len(self._mix))]
        if not math.isfinite(widths[0]):
            raise ValueError(
                "mirror prox on x and the constraint weights needs a bounded set for x"
            )
        if min(widths) > 0:
            # The guarantee is then max θ times L_{X,Y} = L_X·Ω_X + 2·G_X·sqrt(Ω_X·log m).
            coupling = self._pairing.gradient_bound
            table = [[rule.lipschitz, coupling], [coupling, 0.0]]
            group["step_size"], other = Smooth.product(table, widths, rule.horizon)
            groups.append(
                {
                    "params": [self._mix],
                    "mirror_map": Simplex(),
                    "step_size": other,
                    "maximize": True,
                }
            )
        else:
            least = (self._pairing.gradient_bound or 0.0) * 1e-6
            group["step_size"] = Smooth(max(rule.lipschitz, least), rule.horizon)
        return OnlineMirrorProx(groups, weights=self._power)

    def _scenario_player(self) -> Player | None:
        rule, model = self._pairing.u, self._model
        parts = zip(model.uncertain, model.blocks[1:], self._point[1:], strict=True)
        groups = []
        for (_, place), block, u in parts:
            if isinstance(rule, StepRule) and place.start >= self._first:
                _move_inside(block, u)
                groups.append({"params": [u], "mirror_map": block.map, "step_size": rule})
        kind = OnlineMirrorProx if isinstance(rule, Smooth) else WeightedMirrorDescent
        return kind(groups, weights=self._power, maximize=True) if groups else None

    def _in_play(self) -> list[int]:
        uncertain = enumerate(self._model.uncertain)
        return [b + 1 for b, (_, place) in uncertain if place.start >= self._first]

    def _pessimise(self, answer: Any) -> None:
        wanted = self._in_play()
        answers = answer if isinstance(answer, list | tuple) else [answer]
        if len(answers) != len(wanted):
            raise ValueError(
                f"the pessimization oracle returned {len(answers)} scenarios; return a list of "
                f"{len(wanted)}, one for each Uncertain"
            )
        for b, u in zip(wanted, answers, strict=True):
            self._take(b, u, "the pessimization oracle")

    def _ask_nominal(self, oracle: Any) -> bool:
        model = self._model
        scenarios = [
            model.uncertain[b - 1][0].shown(self._point[b]).clone() for b in self._in_play()
        ]
        level = {} if self._level is None else {"level": model.terms[0].sign * self._level}
        if (x := oracle(scenarios, **level)) is None:
            self.refused = [part.clone() for part in self._point]
            return False
        named = model.decision.named
        self._take(
            0,
            model.decision.packed(x, "the nominal oracle's x") if named else x,
            "the nominal oracle",
        )
        return True

    def _take(self, b: int, answer: Any, oracle: str) -> None:
        """Oracles are not trusted: an answer is projected onto its set, then judged as usual."""
        block, given = self._model.blocks[b], finite_tensor(answer, f"the answer of {oracle}")
        if given.squeeze().shape != block.start.squeeze().shape:
            raise ValueError(
                f"{oracle} returned shape {tuple(given.shape)} for {block.name}; return shape "
                f"{tuple(block.shape)}"
            )
        self._point[b].copy_(block.project(given.to(block.start).reshape(block.shape)))


def _move_inside(block: Block, point: Tensor) -> None:
    """Take `point` off an edge from which an entropic player could not leave."""
    geometry = block.geometry
    if block.bounded and not (geometry.width(point) < 1e300).all():
        point.lerp_(geometry.center(point), 0.5)
