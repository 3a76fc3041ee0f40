"""What solvers return."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_oco.proofs._status import Status


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """A pair of points and an interval that provably holds the problem's value.

    Attributes:
        x: The minimiser's point, against which no reply earns more than `upper`.
        y: The maximiser's point, against which no reply pays less than `lower`.
        value: An estimate of the value, within the interval.
        lower: The proven lower bound.
        upper: The proven upper bound.
        gap: `upper - lower`.
        rounds: The number of rounds played.
        status: How the run ended.
        message: Why it ended so, and what to try if that is not what you wanted.
    """

    x: Any
    y: Any
    value: float
    lower: float
    upper: float
    gap: float = field(init=False)
    rounds: int
    status: Status
    message: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "gap", 0.0 if self.upper == self.lower else self.upper - self.lower
        )

    def __repr__(self) -> str:
        shown = [f"status={self.status}", f"value={self.value:.10g}"]
        shown += [f"lower={self.lower:.10g}", f"upper={self.upper:.10g}", f"gap={self.gap:.2g}"]
        shown += [*self._details(), f"rounds={self.rounds}"]
        if self.message:
            shown.append(f"message={self.message!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _details(self) -> list[str]:
        return []


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MatrixGameResult(Result):
    """A `Result` in which the rows maximise: `row` is `y`, and `column` is `x`."""

    @property
    def row(self) -> Tensor:
        """The row player's probabilities, which earn at least `lower` against any column."""
        row: Tensor = self.y
        return row

    @property
    def column(self) -> Tensor:
        """The column player's probabilities, which pay at most `upper` to any row."""
        column: Tensor = self.x
        return column


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MatrixGameBatch(MatrixGameResult):
    """The results of a batch of games. Every number and strategy has the batch's dimensions first.

    `status` is `optimal` only if all games are solved. `batch[i]` is the result of game i.

    Attributes:
        solved: For each game, whether its interval is as narrow as was asked.
    """

    value: Any
    lower: Any
    upper: Any
    gap: Any = field(init=False)
    solved: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "gap", self.upper - self.lower)

    def __len__(self) -> int:
        return len(self.solved)

    def __getitem__(self, index: Any) -> MatrixGameResult:
        solved = self.solved[index]
        ends = {name: getattr(self, name)[index] for name in ("value", "lower", "upper")}
        shared: dict[str, Any] = {"x": self.x[index], "y": self.y[index], "rounds": self.rounds}
        shared["status"] = Status.OPTIMAL if solved.all() else self.status
        shared["message"] = "" if solved.all() else self.message
        if solved.ndim:
            return MatrixGameBatch(**ends, solved=solved, **shared)
        shared |= {name: float(end) for name, end in ends.items()}
        return MatrixGameResult(**shared)

    def __repr__(self) -> str:
        shown = [f"status={self.status}", f"solved={int(self.solved.sum())}/{self.solved.numel()}"]
        if self.solved.numel():
            shown.append(f"widest gap={float(self.gap.max()):.2g}")
        if self.message:
            shown.append(f"message={self.message!r}")
        return f"{type(self).__name__}({', '.join(shown)})"
