"""A primal-dual method for large sparse sums of kinks, such as total variation.

The lifted objective c·x + Σ w·φ(a·x + b) is the game c·x + Σ w·(s·(a·x + b) - φ*(s)), in which a
second player picks each atom's slopes s. Both take proximal steps in turn (Chambolle and Pock),
over-relaxed, with a step for each entry. A round costs two sparse products, and no solver is used.
They restart from the better of their last point and their mean, and then balance the two sides'
steps (Applegate et al. 2021). The slopes are what the lifted proof needs for the lower end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torch_oco.functions import lifting, ordered
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Vector, atoms
from torch_oco.maps import factors_of
from torch_oco.proofs import Halt
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Model
from torch_oco.search import GAP_SHARE, Method, StallWatch

# It is for at least so many variables, with at most so many numbers of data for each. Otherwise a
# factorisation is cheap, or has the dense structure that our interior point exploits.
_FEWEST_VARIABLES, _MOST_DATA = 1000, 100
# A round's work: Python's, and for each variable and each number of data.
_ROUND_OVERHEAD, _PER_VARIABLE, _PER_NUMBER = 1e5, 30, 4
# A relative gap ε is expected after this many rounds over √ε. The first turn aims at the second.
_ROUNDS, _FIRST_GAP = 10.0, 1e-3
# The gap is estimated once in so many rounds.
_EPOCH = 25
# A restart follows when it has fallen to this share, or the rounds have grown by this factor.
_RESTART_SHARE, _RESTART_GROWTH = 0.2, 1.5
# A turn ends with a proof, which costs some dozens of rounds. So it lasts until the estimate meets
# the target, or the rounds have grown by this factor.
_GROWTH = 4
_RELAXATION = 1.9


def is_sum_of_kinks(model: Model) -> bool:
    """Whether the model is a certain objective alone, with a kink for every hundred variables."""
    reading = model.terms[0].reading
    if model.rows > 1 or model.uncertain or reading is None:
        return False
    nodes = ordered(reading.output)
    kinks = sum(n.size for n in nodes if n.kind == "maximum" or (n.atom and n.atom.kinked))
    return 100 * kinks >= max(model.decision.shape.numel(), _FEWEST_VARIABLES)


class PrimalDual(Method):
    """Serves an objective alone, whose atoms have affine arguments and cheap proximal steps."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._stall = setting, StallWatch()
        model, data = setting.model, setting.lifting.data
        size = model.decision.shape.numel()
        large = size >= _FEWEST_VARIABLES and data.nonzeros <= _MOST_DATA * size
        self._applies = large and not data.steep and is_sum_of_kinks(model)
        self._work = _ROUND_OVERHEAD + _PER_VARIABLE * size + _PER_NUMBER * data.nonzeros
        self._game: _Game | None = None
        self._proved_at = 0

    def forecast(self) -> float:
        if not (self._applies and self._setting.lifting.possible):
            return math.inf
        if self._game is None:
            return _ROUNDS / math.sqrt(_FIRST_GAP) * self._work
        factor = math.sqrt(self._game.best.gap / max(self._setting.target(), 1e-300))
        return max(factor - 1, 0.25) * self.rounds * self._work

    def advance(self) -> Iterator[None]:
        setting, bounds = self._setting, self._setting.bounds
        if self._game is None:
            best, problem = bounds.incumbent or bounds.latest, setting.lifting.problem()
            start = (best.point if best else setting.start)[0].reshape(-1).cpu().numpy()
            self._game = _Game.of(problem, start) if problem else None
        if (game := self._game) is None:
            self._applies = False
            return
        # Where the estimate has met the target and the proof has not, it must fall further.
        before, last = game.best.gap, _GROWTH * max(self.rounds, 2 * _EPOCH)
        while self.rounds < last:
            for _ in range(_EPOCH):
                game.step()
                self.rounds += 1
                yield
            value, gap = game.review()[2:]
            if not gap > min(0.9 * setting.judge.target(value, value), before / 2):
                self.conclude()
                break
        else:
            # This proof only shows progress, so it spends no work on an open side of the set.
            self._prove(math.inf)
        # Far below the target, what is missing is a proof and not more rounds.
        if not 1e-3 * setting.target() < gap < math.inf or self._stall.stalled(self.rounds, gap):
            self.halt = Halt.STALLED

    def conclude(self) -> None:
        if self._game and self.rounds > self._proved_at:
            self._proved_at = self.rounds
            self._prove(self._game.review().gap / GAP_SHARE)

    def _prove(self, goal: float) -> None:
        game, setting = self._game, self._setting
        if game and game.best.gap < math.inf:
            slopes = game.slopes(game.best.s)
            setting.lifting.prove_slopes(game.best.x, slopes, max(goal, setting.target()))


class _Pair(NamedTuple):
    """A point of the set and allowed slopes, with the objective and an estimate of the gap."""

    x: Vector
    s: Vector
    value: float
    gap: float


class _Block(NamedTuple):
    """One group's slopes. They lie by argument, so that sums within the atoms are quick."""

    group: Group
    atom: Atom
    place: slice

    def table(self, slopes: Vector) -> Vector:
        """A view with a column for each atom."""
        return slopes[self.place].reshape(-1, self.group.count)


class _Game:
    """Minimises over x, and maximises over s, cost·x + Σ weights·(s·(matrix @ x + offset) - φ*(s)).

    Attributes:
        best: The better pair at the latest review.
    """

    def __init__(self, problem: LiftedProblem, groups: list[Group], start: Vector) -> None:
        side, self._region = problem.side, problem.region
        row = lifting.widened(problem.rows, side.columns).toarray()[0]
        parts, weights, self._blocks, first = [], [], [], 0
        for group in groups:
            assert isinstance(group.atom, Atom)
            order = np.arange(len(group.owners)).reshape(group.count, -1).T.ravel()
            parts.append(lifting.widened(side.spelled_out(group.arguments), 1 + side.size)[order])
            weights.append(row[group.place][group.owners[order]])
            row[group.place] = 0
            self._blocks.append(_Block(group, group.atom, slice(first, first + len(order))))
            first += len(order)
        linear = lifting.widened(side.spelled_out(lifting.from_dense(row[None])), 1 + side.size)
        self._constant, self._cost = linear[0, 0], linear.toarray()[0, 1:]
        whole, self._weights = lifting.stacked(parts, 1 + side.size), np.concatenate(weights)
        self._low, self._high = self._region.ranges
        self._others = [
            factor.place
            for factor in factors_of(self._region.geometry, self._region.shape)
            if not factor.geometry.is_box
        ]
        # Fixed entries are constants.
        fixed = self._low == self._high
        self._offset = whole @ np.r_[1.0, np.where(fixed, self._low, 0.0)]
        matrix = whole[:, 1:].multiply(~fixed).tocsr()
        matrix.eliminate_zeros()
        self._matrix = matrix
        self._adjoint = lifting.scaled_rows(matrix, self._weights).T.tocsr()
        self._x_units, self._s_units = self._unit_steps()
        x, s = self._project(start.copy()), np.zeros(len(self._offset))
        self.best, self._rounds, self._reviewed = _Pair(x, s, math.inf, math.inf), 0, 0
        self._ahead = np.empty_like(x)
        # At first the slopes cross their range in about a round.
        self._restart(
            float((np.abs(self._matrix @ x + self._offset) * self._s_units).mean()) or 1.0
        )

    @classmethod
    def of(cls, problem: LiftedProblem, start: Vector) -> "_Game | None":
        """None for a problem of another kind."""
        side = problem.side
        groups = [group for group in side.groups if not isinstance(group.atom, atoms.Identity)]
        nested = any(np.any(side.curvatures(group.arguments)) for group in side.groups)
        if nested or not groups or not all(_has_prox(group.atom) for group in groups):
            return None
        try:
            return cls(problem, groups, start)
        except lifting.Unliftable:
            return None

    @np.errstate(all="ignore")
    def step(self) -> None:
        # In place where it can be, since the time goes into passes over memory.
        (x, s), (descent, x_shift), (ascent, s_shift) = self._base, self._descent, self._ascent
        new_x = descent @ s
        new_x += x_shift
        new_x += x
        new_x = self._project(new_x)
        new_s = ascent @ _lerp(x, new_x, 2.0, self._ahead)
        new_s += s_shift
        new_s += s
        for block in self._blocks:
            _conjugate_prox(block.atom, block.table(new_s), block.table(self._s_steps))
        _lerp(x, new_x, _RELAXATION, x)
        _lerp(s, new_s, _RELAXATION, s)
        self._last, self._rounds = (new_x, new_s), self._rounds + 1
        for total, part in zip(self._sums, self._last, strict=True):
            total += part

    @np.errstate(all="ignore")
    def review(self) -> _Pair:
        """Update `best`, and restart from it if that is due."""
        if self._reviewed == self._rounds:
            return self.best
        count, self._reviewed, origin = self._rounds - self._restarted, self._rounds, self._origin
        mean = self._valued(self._sums[0] / count, self._sums[1] / count)
        self.best = best = min(self._valued(*self._last), mean, key=lambda pair: pair.gap)
        late = self._rounds >= _RESTART_GROWTH * self._restarted
        if late or best.gap <= _RESTART_SHARE * origin.gap:
            # Each side's step should be in proportion to the distance that it travels.
            x_moved = np.square(best.x - origin.x) @ (1 / self._x_units)
            s_moved = np.square(best.s - origin.s) @ (self._weights / self._s_units)
            wanted = np.sqrt(x_moved / s_moved)
            self._restart(math.sqrt(self._ratio * wanted) if 0 < wanted < math.inf else self._ratio)
        return best

    def slopes(self, s: Vector) -> dict[Group, Vector]:
        return {block.group: block.table(s).T.ravel() for block in self._blocks}

    def _restart(self, ratio: float) -> None:
        """Go on from `best`, with x's steps lengthened and the slopes' shortened by `ratio`."""
        self._origin, self._restarted, self._ratio = self.best, self._rounds, ratio
        self._base = self.best.x.copy(), self.best.s.copy()
        self._sums = np.zeros_like(self.best.x), np.zeros_like(self.best.s)
        x_steps, self._s_steps = self._x_units * ratio, self._s_units / ratio
        self._descent = _scaled(self._adjoint, -x_steps), -x_steps * self._cost
        self._ascent = _scaled(self._matrix, self._s_steps), self._s_steps * self._offset

    def _valued(self, x: Vector, s: Vector) -> _Pair:
        arguments = self._matrix @ x + self._offset
        value, gap = self._constant + self._cost @ x, 0.0
        for block in self._blocks:
            a, own, weights = (block.table(part) for part in (arguments, s, self._weights))
            total = weights[0] @ _values(block.atom, a)
            played = own * a if block.atom.kinked else own * a - block.atom.conjugate(own)
            value, gap = value + total, gap + total - (played @ weights[0]).sum()
        # What x could still gain against these slopes. An open side counts as near the point.
        slope, reach = self._cost + self._adjoint @ s, np.abs(x).mean()
        ends = np.where(slope > 0, self._low, self._high)
        if not (finite := np.isfinite(ends)).all():
            ends = np.where(finite, ends, x - np.sign(slope) * reach)
        if self._others:
            reply = self._region.geometry.maximizer(self._region.tensor(-slope)).reshape(-1).numpy()
            for place in self._others:
                ends[place] = reply[place]
        return _Pair(x, s, float(value), float(gap + slope @ (x - ends)))

    def _unit_steps(self) -> tuple[Vector, Vector]:
        """Pock and Chambolle's diagonal steps, lengthened as far as the power method allows.

        The entries of one atom, and of a set that is no box, share a step: their projections are
        Euclidean.
        """
        across, down = (lifting.magnitudes(m).sum(1) for m in (self._matrix, self._adjoint))
        for block in self._blocks:
            block.table(across)[:] = block.table(across).max(0)
        for place in self._others:
            down[place] = down[place].max()
        x_units, s_units = (1 / np.where(v > 0, v, v.max() or 1.0) for v in (down, across))
        probe, growth = np.cos(np.arange(len(down)) ** 2.0), 1.0
        for _ in range(12):
            image = x_units * (self._adjoint @ (s_units * (self._matrix @ probe)))
            growth = math.sqrt(image**2 @ (1 / x_units) / (probe**2 @ (1 / x_units) or 1.0))
            probe = image / (growth or 1.0)
        return x_units / (min(1.2 * growth, 1.0) or 1.0), s_units

    def _project(self, x: Vector) -> Vector:
        if self._others:
            return self._region.retract(x)
        clipped: Vector = np.minimum(np.maximum(x, self._low, out=x), self._high, out=x)
        return clipped


def _has_prox(atom: object) -> bool:
    square_or_length = isinstance(atom, atoms.Power | atoms.Norm) and atom.p == 2
    return square_or_length or isinstance(atom, atoms.Abs | atoms.TopSum | atoms.Huber)


def _conjugate_prox(atom: Atom, slopes: Vector, steps: Vector) -> None:
    """Replace each column v of `slopes` by the s that minimises step·φ*(s) + ½‖s - v‖²."""
    if isinstance(atom, atoms.Norm):
        lengths = _values(atom, slopes)
        slopes /= np.maximum(lengths, 1.0, out=lengths)
    elif isinstance(atom, atoms.Power):
        slopes /= 1 + steps / 2
    else:
        shrunk = slopes / (1 + steps) if isinstance(atom, atoms.Huber) else slopes
        slopes[:] = atom.allowed(shrunk.T).T


def _values(atom: Atom, columns: Vector) -> Vector:
    """The atom of each column. A norm skips `Norm.value`'s guard against overflow, for speed."""
    if isinstance(atom, atoms.Norm):
        squares: Vector = np.einsum("ij,ij->j", columns, columns)
        return np.sqrt(squares, out=squares)
    return atom.value(columns.T)


def _lerp(start: Vector, end: Vector, share: float, out: Vector) -> Vector:
    """start + share·(end - start), in one pass."""
    torch.lerp(torch.from_numpy(start), torch.from_numpy(end), share, out=torch.from_numpy(out))
    return out


def _scaled(matrix: lifting.Sparse, factors: Vector) -> lifting.Sparse:
    """`matrix` with its rows scaled, in the layout whose products are quickest.

    With short rows of uneven length, a product by rows mostly waits on mispredicted branches.
    """
    scaled = lifting.scaled_rows(matrix, factors)
    parts = scaled.data, scaled.indices.astype(np.int32), scaled.indptr.astype(np.int32)
    scaled = type(matrix)(parts, matrix.shape)
    return scaled.tocoo(copy=False) if matrix.nnz < 8 * matrix.shape[0] else scaled
