"""The restarted primal-dual hybrid gradient method, which converges linearly on a game."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from torch_oco._arrays import Array, bare, library, sparse_pair, wrapped
from torch_oco.search._driver import Method
from torch_oco.search.bilinear._game import Plans, SparseGame, Vector
from torch_oco.search.bilinear._matchers import Matchers

# Regret matching gains more in its first rounds than PDHG does.
_FROM = 300
# While PDHG leads, it gets this many turns for one of the regret matchers. Otherwise it gets one.
_LEADER_TURNS = 9
# Restart when the step has shrunk to this share of the cycle's first; or to this share, and grows
# again; or when the cycle holds this share of all steps so far.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36
_LOOK_EVERY = 20
# An entry's size is this share of the plan that plays evenly, and the rest of its present value.
_EVEN = 0.5
# A multiplier's size is this share of the mean stake from its information set on.
_WORTH = 0.3
# Even play gets to the bottom of a deep tree with a probability that underflows.
_LEAST = 1e-30


class PDHG(Method):
    """Takes turns with the regret matchers on a sparse game, once they gain too slowly.

    It needs only products, but on some games regret matching stays ahead for a long time. So
    neither is ever dropped.
    """

    def __init__(
        self, players: Matchers, game: Callable[[], SparseGame], device: torch.device
    ) -> None:
        self._players, self._game, self._device = players, game, device
        self._steps: _Halpern | None = None
        self._gap, self._seen, self._turns = math.inf, 0, 0

    def forecast(self) -> float:
        players = self._players
        if players.rounds == self._seen:
            return self.beside(players, self._leads() and self._turns < _LEADER_TURNS)
        return self.beside(
            players, bool(self._steps) or (players.clock >= _FROM and not players.near())
        )

    def advance(self) -> Iterator[None]:
        players = self._players
        self._turns = self._turns + 1 if players.rounds == self._seen else 1
        self._seen = players.rounds
        self._steps = self._steps or _Halpern(self._game(), players.plans(), self._device)
        for step in range(players.spacing()):
            if step:
                yield
            self._steps.step()
            self.rounds, players.assisted = self.rounds + 1, players.assisted + 1
        self.conclude()

    def conclude(self) -> None:
        if self._steps:
            self._gap = min(self._gap, self._players.offer_plans(self._steps.plans(), "PDHG"))

    def leading_plans(self) -> tuple[Plans, float]:
        """The plans of whichever is ahead, PDHG or the regret matchers, and their gap."""
        if self._steps and self._leads():
            return self._steps.plans(), self._gap
        return self._players.plans(), self._players.gap

    def _leads(self) -> bool:
        return self._steps is not None and self._gap <= self._players.gap


class _Halpern:
    """Reflected Halpern steps on the Lagrangian y·A·x + v·(e - E·y) + u·(f - F·x).

    The maximiser holds (y, u) and the minimiser (x, v), so a step is two sparse products and no
    projection but a clip at 0. Each entry has its own step: its likely size, over what the
    other side's likely sizes make of its slope. By Schur's test such steps are always stable.
    A plan's likely size lies halfway between the players' mean and even play. Plain scaling of the
    rows and columns stalls on poker.
    """

    #: The steps since the last restart, and the length of the first and of the latest measured.
    _age: int
    _first_length: float
    _length: float
    _point: list[Array]

    def __init__(self, game: SparseGame, start: Plans, device: torch.device) -> None:
        from scipy import sparse

        self._game, self._device, self.steps = game, device, 0
        payoffs, first, second = game
        # Blocks that are all CSR are stacked with no copy in another format.
        corner = sparse.csr_array((second.count, first.count))
        blocks = [[payoffs, -first.constraints().T.tocsr()], [-second.constraints(), corner]]
        self._matrix = sparse.block_array(blocks, format="csr")
        self._forward, self._backward = sparse_pair(self._matrix, device)
        self._zeros = [self._placed(np.zeros(side.size)) for side in (first, second)]
        y, x = start
        worths = -second.worths(-(y @ payoffs)), first.worths(payoffs @ x)
        self._latest = [self._placed(np.r_[pair]) for pair in zip(start, worths, strict=True)]
        self._steps = [self._placed(steps) for steps in _steps(game, self._matrix, start)]
        self._restart()

    def step(self) -> None:
        (y, x), (rows, columns), xp = self._point, self._zeros, library(self._point[0])
        m, n = len(rows), len(columns)
        next_x = self._backward @ y
        next_x[n] += 1
        next_x *= self._steps[1]
        next_x += x
        xp.maximum(next_x[:n], columns, out=next_x[:n])
        far_x = next_x + next_x
        far_x -= x
        next_y = self._forward @ far_x
        next_y[m] += 1
        next_y *= self._steps[0]
        next_y += y
        xp.maximum(next_y[:m], rows, out=next_y[:m])
        far_y = next_y + next_y
        far_y -= y
        self._latest = [next_y, next_x]
        self.steps += 1
        self._age += 1
        if (self._age == 1 or self._age % _LOOK_EVERY == 0) and self._restart_is_due():
            self._restart()
            return
        self._point = [far_y, far_x]
        for far, origin in zip(self._point, self._origin, strict=True):
            far -= origin
            far *= self._age / (self._age + 1)
            far += origin

    def plans(self) -> Plans:
        pairs = zip(self._latest, self._zeros, strict=True)
        return self._game.plans(*(wrapped(z[: len(own)]).cpu().numpy() for z, own in pairs))

    def _restart_is_due(self) -> bool:
        moves = zip(self._latest, self._point, self._steps, strict=True)
        length = math.sqrt(sum(abs(float(((new - old) ** 2 / by).sum())) for new, old, by in moves))
        before, self._length = self._length, length
        if self._age == 1:
            self._first_length = length
            return False
        return (
            length <= _SUFFICIENT * self._first_length
            or before < length <= _NECESSARY * self._first_length
            or self._age >= _LONGEST * self.steps
        )

    def _restart(self) -> None:
        self._point = self._origin = self._latest
        self._age, self._length, self._first_length = 0, math.inf, math.inf

    def _placed(self, vector: Vector) -> Array:
        return bare(torch.from_numpy(vector).to(self._device))


def _steps(game: SparseGame, matrix: Any, start: Plans) -> tuple[Vector, Vector]:
    """Each entry's step. The minimiser's are negative."""
    payoffs, first, second = game
    y, x = (
        (1 - _EVEN) * plan + _EVEN * side.point(side.strategy(np.ones(side.size)))
        for plan, side in zip(start, (first, second), strict=True)
    )
    stakes = _magnitudes(payoffs)
    u, v = (
        second.worths(y @ stakes, second.strategy(x)),
        first.worths(stakes @ x, first.strategy(y)),
    )
    del stakes
    y, x = (
        np.r_[y, _WORTH * _positive(u)].clip(_LEAST),
        np.r_[x, _WORTH * _positive(v)].clip(_LEAST),
    )
    slopes = _magnitudes(matrix)
    return 0.999 * y / (slopes @ x), -0.999 * x / (y @ slopes)


def _magnitudes(matrix: Any) -> Any:
    return type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def _positive(sizes: Vector) -> Vector:
    """Where nothing is at stake, any size will do that keeps the step finite."""
    at_stake = sizes[sizes > 0]
    return np.where(sizes > 0, sizes, at_stake.min(initial=1.0))
