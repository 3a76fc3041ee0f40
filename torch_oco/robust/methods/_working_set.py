"""The interior point on a working set, for large dense robust linear programs."""

from collections.abc import Iterator

from torch_oco.robust.linear import LinearFinish
from torch_oco.robust.methods._players import OptimumPlayers
from torch_oco.robust.methods._setting import Setting
from torch_oco.search import FINISH_SHARE, Method


class WorkingSet(Method):
    """Looks at each of the players' checks for the variables and rows that matter."""

    def __init__(self, setting: Setting, players: OptimumPlayers, linear: LinearFinish) -> None:
        self._setting, self._players, self._linear, self._seen = setting, players, linear, 0

    def forecast(self) -> float:
        return self.beside(
            self._players, self._linear.possible and self._players.rounds > self._seen
        )

    def advance(self) -> Iterator[None]:
        setting, players, self._seen = self._setting, self._players, self._players.rounds
        goal, setting.bounds.method = FINISH_SHARE * setting.target(), "interior point"
        for _ in self._linear.attempt(players.lagrangian, players.rounds, goal):
            if setting.judge.verdict():
                break
            yield
        setting.bounds.method = "players"

    def conclude(self) -> None:
        self._setting.bounds.method = "players"
