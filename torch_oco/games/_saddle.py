"""Convex-concave saddle points, by the default engine."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco.functions import Function, below_tangent, gradients, leaves, not_convex, random_like
from torch_oco.loop import CheckpointPath, RunOptions, Saver, Saving, run
from torch_oco.maps import Block, Euclidean, MirrorMap
from torch_oco.monitor import (
    Dashboard,
    LogTarget,
    Snapshot,
    interval_charts,
    interval_scalars,
    regret_chart,
)
from torch_oco.proofs import AT_ROUNDING, Ending, Evidence, Point, Result, Sample, Status, Tolerance
from torch_oco.search import MOST_VARIABLES, Engine, SaddleLevels

_SIDES = ("min_player", "max_player")
# Before a result is returned, each side is probed at these multiples of the point's own size.
_PROBE_SHARES = (0.01, 0.1, 1.0, 1.0, 10.0, 1000.0)
# Around a value of 0, the problem's scale is at least this share of its scale at the start.
_START_SHARE = 1e-3


def solve_saddle(
    phi: Callable[[Tensor, Tensor], Tensor],
    x0: ArrayLike,
    y0: ArrayLike,
    x_map: MirrorMap | None = None,
    y_map: MirrorMap | None = None,
    tol: float = 1e-6,
    *,
    atol: float | None = None,
    max_rounds: int | None = 100_000,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
    checkpoint: CheckpointPath = None,
) -> Result:
    """Solve min_x max_y phi(x, y), for phi convex in x and concave in y, smooth or not.

    Args:
        phi: A function of two tensors, written in torch, that returns one number. It is run in
            float64 whatever the dtype of the tensors that it captures.
        x0: The start for x, which also gives its shape and device.
        y0: The start for y.
        x_map: The set of x. A proof needs it to be bounded.
        y_map: The set of y.
        tol: Stop at gap ≤ atol + tol·max(|lower|, |upper|).
        atol: By default tol/1000 of phi's own scale, which matters when the value is near 0.
        max_rounds: Stop after this many rounds, with the best interval so far.
        time_limit: Likewise, after this many seconds. Ctrl-C does the same.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
        checkpoint: A file to resume from if it exists, and to save to as the run goes.

    Raises:
        ValueError: If phi is seen not to be convex-concave, or is not finite at the start.

    >>> from torch_oco import Simplex
    >>> table = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
    >>> result = solve_saddle(lambda x, y: x @ table @ y, [1, 0], [1, 0], Simplex(), Simplex())
    >>> print(result.status, round(result.value, 4), result.x.round(decimals=3).tolist())
    optimal 1.6667 [0.667, 0.333]
    """
    options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
    tolerance = Tolerance(tol, atol)
    with torch.inference_mode(False), torch.no_grad():
        blocks = [Block(x_map or Euclidean(), x0, "x0"), Block(y_map or Euclidean(), y0, "y0")]
        saver = Saver(checkpoint, "solve_saddle", lambda: " and ".join(map(Block.outline, blocks)))
        earlier = saver.state["rounds"] if saver.state else 0
        for block, saved in zip(blocks, saver.state["point"] if saver.state else (), strict=False):
            block.start = block.project(saved.to(block.start))
        settings = {
            "method": "restarted mirror prox with a line search",
            "x": blocks[0].outline(),
            "y": blocks[1].outline(),
            "tol": tol,
            "atol": atol,
            "max_rounds": max_rounds,
            "time_limit": time_limit,
        }
        charts = {**interval_charts("game"), **regret_chart(_SIDES[0]), **regret_chart(_SIDES[1])}
        dashboard = Dashboard(log_dir, "game", charts, lambda: settings)
        search = _SaddleSearch(Function(phi, "phi"), blocks, tolerance, earlier)
        dashboard.resume(earlier)
        ending = run(search, options, dashboard, Saving(saver, search.state))
        return search.result(ending, probe=not options.limits.hurried)


class _SaddleSearch:
    """The problem as the engine sees it, and the search as the run loop sees it."""

    def __init__(
        self, phi: Function, blocks: list[Block], tolerance: Tolerance, earlier: int
    ) -> None:
        self._earlier = earlier
        self.blocks, self._phi, self._tolerance = blocks, phi, tolerance
        self._generator = torch.Generator().manual_seed(0)
        self._lower, self._upper = -math.inf, math.inf
        point, sample = self._first_sample()
        self._proving = list(point)
        # For each side, the fields met by its latest probe: the size of what may cancel in phi.
        self._doubts = [[field.abs() for field in sample.fields] for _ in blocks]
        self._scales, self._swings = [0.0, 0.0], [0.0, 0.0]
        for side in (0, 1):
            self._probe(point, sample, side)
        self._first_scale = sum(self._swings)
        self._levels: SaddleLevels | None = None
        self._credit = 0.0
        self._engine = Engine(self, point, sample)

    # For the engine.

    def evaluate(self, point: Point) -> Sample | None:
        with torch.enable_grad():
            inputs = leaves(point)
            value = self._phi(*inputs)
            if value.numel() != 1:
                raise ValueError(
                    f"{self._phi.name} returned shape {tuple(value.shape)}; return one number"
                )
            down, up = gradients(value.reshape(()), inputs)
        values = value.detach().reshape(1)
        finite = math.isfinite(values + down.sum() + up.sum())
        return Sample([down, -up], values) if finite else None

    def importance(self, point: Point) -> list[Tensor | None]:
        return [None, None]

    def weigh(self, evidence: Evidence) -> None:
        # φ(x, ȳ) ≥ mean φ(x, y_t) ≥ mean φ(x_t, y_t) - regret, and the mirror image for x̄.
        doubts = [first + second for first, second in zip(*self._doubts, strict=True)]
        below, above = (float(evidence.regret(b, doubts[b]).sum()) for b in (0, 1))
        margin = self._margin(evidence)
        value = float(evidence.values)
        if value - below - margin > self._lower:
            self._lower, self._proving[1] = value - below - margin, evidence.point[1]
        if value + above + margin < self._upper:
            self._upper, self._proving[0] = value + above + margin, evidence.point[0]
        if self._lower > self._upper:
            raise not_convex(self._phi.name, "x, or not concave in y", concave=False)

    # For the run loop.

    @property
    def rounds(self) -> int:
        return self._earlier + self._engine.rounds

    def advance(self) -> Ending | None:
        engine = self._engine
        if not engine.advance():
            return None
        self._probe(engine.point, engine.sample, engine.checks % 2)
        small = sum(block.shape.numel() for block in self.blocks) <= MOST_VARIABLES
        if small and self._bounded() and (effort := engine.spare_effort()):
            gap = self._upper - self._lower
            self._levels = self._levels or SaddleLevels(self, engine.point, engine.sample, gap)
            self._credit += effort
            while self._credit > 0 and not self._verdict():
                self._levels.advance(self._lower, self._upper)
                self._credit -= self._levels.cost
        return self._verdict()

    def conclude(self) -> Ending | None:
        self._engine.certify()
        return self._verdict()

    def standing(self) -> tuple[float, float]:
        gap, scale = self._upper - self._lower, sum(self._swings)
        lower, upper = self._lower, self._upper
        if not self._bounded() and self._engine.score < gap:
            value, gap = float(self._engine.best.values), self._engine.score
            lower, upper = value - gap, value + gap
        if lower <= 0 <= upper:
            scale = max(scale, _START_SHARE * self._first_scale)
        return gap, self._tolerance.target(lower, upper, scale)

    def snapshot(self) -> Snapshot:
        engine = self._engine
        snapshot = Snapshot(interval_scalars("game", self._value(), self._lower, self._upper))
        snapshot.scalars["game/guarantee"] = engine.guarantee()
        for b, name in enumerate(_SIDES):
            snapshot.scalars[f"{name}/regret"] = float(engine.mean().regret(b).sum())
            snapshot.scalars[f"{name}/step_size"] = engine.step * engine.step_scales[b]
            snapshot.histograms[f"{name}/strategy"] = [engine.point[b]]
        return snapshot

    def state(self) -> dict[str, Any]:
        point = self._proving if self._bounded() else self._engine.best.point
        return {"rounds": self.rounds, "point": [part.clone() for part in point]}

    def result(self, ending: Ending, probe: bool) -> Result:
        certified = self._bounded() or ending.status == Status.OPTIMAL
        point = self._proving if certified else self._engine.best.point
        point = [
            block.project(part).clone() for block, part in zip(self.blocks, point, strict=True)
        ]
        if probe and (sample := self.evaluate(point)):
            for share in _PROBE_SHARES:
                for side in (0, 1):
                    self._probe(point, sample, side, share)
        if not certified:
            wide = " and ".join(f"{b.name[0]}_map" for b in self.blocks if not b.bounded)
            advice = f"a proof needs bounded sets: give {wide} a Ball or a Box around the solution"
            ending = Ending(Status.UNCERTIFIED, f"{ending.message}; {advice}")
        return Result(
            x=point[0],
            y=point[1],
            value=self._value(),
            lower=self._lower,
            upper=self._upper,
            rounds=self.rounds,
            status=ending.status,
            message=ending.message,
        )

    def _margin(self, evidence: Evidence) -> float:
        """The rounding error that phi's value may carry."""
        sizes = sum(float(evidence.size(b).sum()) for b in (0, 1)) + sum(self._scales)
        return evidence.noise * (float(evidence.value_sizes) + sizes)

    def _bounded(self) -> bool:
        return all(block.bounded for block in self.blocks)

    def _value(self) -> float:
        if self._bounded():
            return self._lower / 2 + self._upper / 2
        return min(max(float(self._engine.best.values), self._lower), self._upper)

    def _verdict(self) -> Ending | None:
        (estimate, target), gap = self.standing(), self._upper - self._lower
        if gap <= target:
            return Ending(Status.OPTIMAL)
        if self._engine.stuck:
            return Ending(Status.LIMIT, self._engine.stuck)
        if not self._bounded() and estimate <= 0.01 * target:
            return Ending(Status.UNCERTIFIED, "the point looks stationary")
        return AT_ROUNDING if self._engine.score <= 0.01 * self._margin(self._engine.best) else None

    def _first_sample(self) -> tuple[Point, Sample]:
        """The start, drawn toward the sets' centres if phi has no gradient at the start itself."""
        for share in (0.0, 0.5):
            point = [b.start.lerp(b.geometry.center(b.start), share) for b in self.blocks]
            if sample := self.evaluate(point):
                return point, sample
        point = [
            b.nearby(z, random_like(z, self._generator), 0.1)
            for b, z in zip(self.blocks, point, strict=True)
        ]
        if sample := self.evaluate(point):
            return point, sample
        raise ValueError(
            f"{self._phi.name} or its gradient is NaN or infinite at the start and near it; check "
            "the data, and choose sets on which the function is finite"
        )

    def _probe(self, point: Point, sample: Sample, side: int, share: float = 1.0) -> None:
        """Move one side at random, to test convexity and to measure phi's scale here."""
        moved = list(point)
        noise = random_like(point[side], self._generator)
        moved[side] = self.blocks[side].nearby(point[side], noise, share)
        other = self.evaluate(moved)
        if other is None:
            moved[side] = moved[side].lerp(point[side], 0.5)
            if (other := self.evaluate(moved)) is None:
                return
        spans = [a.abs() + b.abs() for a, b in zip(point, moved, strict=True)]
        scale = sum(float((f.abs() * r).sum()) for f, r in zip(other.fields, spans, strict=True))
        if share == 1:
            self._doubts[side], self._scales[side] = [f.abs() for f in other.fields], scale
            parts = zip(self.blocks, other.fields, spans, strict=True)
            self._swings[side] = sum(block.swing(field, size) for block, field, size in parts)
        shift = moved[side] - point[side]
        slopes = ((sample.fields[side] * shift).sum(), (other.fields[side] * shift).sum())
        rise = (other.values - sample.values) * (1 - 2 * side)
        size = sample.values.abs() + other.values.abs() + scale + sum(self._scales)
        if below_tangent(rise, slopes, size):
            raise not_convex(self._phi.name, "xy"[side], concave=bool(side))
