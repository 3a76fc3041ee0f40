"""A primal-dual method for large sparse sums of kinks, such as total variation.

The lifted objective c·x + Σ w·φ(a·x + b) is the game c·x + Σ w·(s·(a·x + b) - φ*(s)), in which a
second player picks each atom's slopes s. Both take proximal steps in turn (Chambolle and Pock),
over-relaxed, with a step for each entry. A round costs two sparse products, and no solver is used.
The slopes are what the lifted proof needs for the lower end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_oco.functions import lifting, ordered
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Vector, atoms
from torch_oco.maps import factors_of
from torch_oco.proofs import Halt
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Model
from torch_oco.search import Method, StallWatch

# It is for at least so many variables, with at most so many numbers of data for each. Otherwise a
# factorisation is cheap, or has the dense structure that our interior point exploits.
_FEWEST_VARIABLES, _MOST_DATA = 1000, 100
# A round's work: Python's, and for each variable and each number of data.
_ROUND_OVERHEAD, _PER_VARIABLE, _PER_NUMBER = 1e5, 30, 4
# A relative gap ε is expected after this many rounds over √ε. The first turn aims at the second.
_ROUNDS, _FIRST_GAP = 10.0, 1e-3
# The gap is estimated, and the two sides' steps are balanced, once in so many rounds.
_EPOCH = 25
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
        self._gap, self._proved_at = math.inf, 0

    def forecast(self) -> float:
        if not (self._applies and self._setting.lifting.possible):
            return math.inf
        if not self.rounds:
            return _ROUNDS / math.sqrt(_FIRST_GAP) * self._work
        factor = math.sqrt(self._gap / max(self._setting.target(), 1e-300))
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
        first, last = self.rounds, _GROWTH * max(self.rounds, 2 * _EPOCH)
        # Where the estimate has met the target and the proof has not, it must fall further.
        before = self._gap
        while self.rounds < last:
            for _ in range(_EPOCH):
                game.step()
                self.rounds += 1
                yield
            value, self._gap = game.review()
            if not self._gap > min(0.9 * setting.judge.target(value, value), before / 2):
                break
        self.conclude()
        spent = not self._gap > 1e-3 * setting.target() and first
        if spent or not self._gap < math.inf or self._stall.stalled(self.rounds, self._gap):
            self.halt = Halt.STALLED

    def conclude(self) -> None:
        game, setting = self._game, self._setting
        if game and self.rounds > self._proved_at and np.isfinite(game.x).all():
            self._proved_at = self.rounds
            setting.lifting.prove_slopes(game.x, game.slopes(), setting.target())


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
        x: The latest point of the set.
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
        self._matrix = _compact(matrix)
        self._adjoint = _compact(lifting.scaled_rows(matrix, self._weights).T.tocsr())
        self._x_units, self._s_units = self._unit_steps()
        self.x, self._s = self._project(start.copy()), np.zeros(len(self._offset))
        self._base, self._marks = (self.x.copy(), self._s.copy()), (self.x, self._s)
        self._slope = self._cost
        self._balance(self._first_ratio())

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

    def step(self) -> None:
        x, s = self._base
        self._slope = self._adjoint @ s
        self._slope += self._cost
        self.x = self._project(x - self._x_steps * self._slope)
        move = self.x - x
        ahead = self._matrix @ (self.x + move)
        ahead += self._offset
        ahead *= self._s_steps
        ahead += s
        for block in self._blocks:
            _conjugate_prox(block.atom, block.table(ahead), block.table(self._s_steps))
        self._s = ahead
        x += _RELAXATION * move
        s *= 1 - _RELAXATION
        s += _RELAXATION * ahead

    @np.errstate(all="ignore")
    def review(self) -> tuple[float, float]:
        """Balance the steps, and return the objective and an estimate of the gap."""
        x, s, arguments = self.x, self._s, self._matrix @ self.x + self._offset
        value, gap = self._constant + self._cost @ x, 0.0
        for block in self._blocks:
            a, own, weights = (block.table(part) for part in (arguments, s, self._weights))
            values = _values(block.atom, a)
            value += weights[0] @ values
            gap += weights[0] @ (values - (own * a - block.atom.conjugate(own)).sum(0))
        # What x could still gain against these slopes. An open side counts as near the point.
        slope, reach = self._cost + self._adjoint @ s, np.abs(x).mean()
        ends = np.where(slope > 0, self._low, self._high)
        ends = np.where(np.isfinite(ends), ends, x - np.sign(slope) * reach)
        if self._others:
            best = self._region.geometry.maximizer(self._region.tensor(-slope)).reshape(-1).numpy()
            for place in self._others:
                ends[place] = best[place]
        gap += slope @ (x - ends)

        # Each side's step should be in proportion to the distance that it has to travel.
        x_moved = np.square(x - self._marks[0]) @ (1 / self._x_units)
        s_moved = np.square(s - self._marks[1]) @ (self._weights / self._s_units)
        if 0 < x_moved / s_moved < math.inf:
            self._balance(math.sqrt(self._ratio * math.sqrt(x_moved / s_moved)))
        self._marks = x, s
        return float(value), float(gap)

    def slopes(self) -> dict[Group, Vector]:
        return {block.group: block.table(self._s).T.ravel() for block in self._blocks}

    def _balance(self, ratio: float) -> None:
        self._ratio = ratio
        self._x_steps, self._s_steps = self._x_units * ratio, self._s_units / ratio

    def _first_ratio(self) -> float:
        """The one at which the slopes cross their range in about a round."""
        sizes = np.abs(self._matrix @ self.x + self._offset) * self._s_units
        return float(sizes.mean()) or 1.0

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
        slopes /= np.maximum(_values(atom, slopes), 1.0)
    elif isinstance(atom, atoms.Power):
        slopes /= 1 + steps / 2
    else:
        shrunk = slopes / (1 + steps) if isinstance(atom, atoms.Huber) else slopes
        slopes[:] = atom.allowed(shrunk.T).T


def _values(atom: Atom, columns: Vector) -> Vector:
    """The atom of each column. A norm skips `Norm.value`'s guard against overflow, for speed."""
    if isinstance(atom, atoms.Norm):
        lengths: Vector = np.sqrt(np.einsum("ij,ij->j", columns, columns))
        return lengths
    return atom.value(columns.T)


def _compact(matrix: lifting.Sparse) -> lifting.Sparse:
    """`matrix` with 32-bit indices, which make a product quicker."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return type(matrix)(parts, matrix.shape)
