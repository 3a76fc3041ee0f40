"""Linear programs whose coefficients are only known to some digits."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._checks import number
from torch_oco.apps._common import nominal_and_robust, on_cpu
from torch_oco.files import LinearProgram
from torch_oco.maps import Box, MirrorMap
from torch_oco.monitor import LogTarget, NamedLog, Panels
from torch_oco.robust import RobustLinear, RobustProblem, RobustResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A coefficient counts as exact if it is this near to a fraction with at most this denominator.
_NEARNESS, _DENOMINATOR = 1e-9, 100
# Rows share one array of scenarios, as wide as the longest, while it has at most so many entries.
_MOST_PADDED = 1 << 20


@dataclass(frozen=True, eq=False)
class RobustLP:
    """A linear program's robust solution beside its nominal one.

    A row's violation is how far it can pass a limit in the worst case, as a share of that limit,
    or of 1 if the limit is smaller. It is 0 for equalities, and NaN where there is no solution.

    Attributes:
        program: The program, whose `rows` and `columns` name the entries here.
        result: The robust solve. Its `x` holds every row whatever the errors are.
        nominal: The solve that takes every coefficient as exact.
        uncertain: For each row, how many of its coefficients are uncertain.
        nominal_violations: For each row, its violation at `nominal.x`.
        violations: The same at `result.x`.
    """

    program: LinearProgram
    result: RobustResult
    nominal: RobustResult
    uncertain: Tensor
    nominal_violations: Tensor
    violations: Tensor

    @property
    def price(self) -> float:
        """The price of robustness: how much worse the robust value is. NaN without both optima."""
        if not (_has_optimum(self.result) and _has_optimum(self.nominal)):
            return math.nan
        loss = self.result.value - self.nominal.value
        return max(-loss if self.program.maximize else loss, 0.0)

    def rows_at_risk(self, least: float = 1e-7) -> list[tuple[str, float]]:
        """The rows that the nominal solution can violate by more than `least`, the worst first."""
        shares = self.nominal_violations.where(self.uncertain > 0, 0.0).tolist()
        named = [pair for pair in zip(self.program.rows, shares, strict=True) if pair[1] > least]
        return sorted(named, key=lambda pair: -pair[1])

    def plot(self) -> "Figure":
        """A Matplotlib figure of nominal against robust, and of the rows most at risk."""
        solves = {"robust": self.result, "nominal": self.nominal}
        solved = {k: r for k, r in solves.items() if r.solved and math.isfinite(r.value)}
        values = (f"{k} {f'{r.value:.7g}' if k in solved else r.status}" for k, r in solves.items())
        panels = Panels(f"The program's value: {', '.join(values)}")
        if len(solved) == 2:
            nominal = abs(self.nominal.value)
            share = f", or {100 * self.price / nominal:.3g}%" if nominal else ""
            axes = panels.axes(f"The price of robustness: {self.price:.4g}{share}")
            ends = [result.value for result in solved.values()]
            axes.scatter(list(solved), ends, 120, ["C0", "C1"])
            margin = max(self.price / 2, 1e-4 * nominal) or 1.0
            axes.set(
                xlim=(-0.7, 1.7), ylim=(min(ends) - margin, max(ends) + margin), ylabel="value"
            )
            axes.ticklabel_format(axis="y", useOffset=False)
        if "nominal" in solved and (at_risk := dict(self.rows_at_risk())):
            rows = [index for index, row in enumerate(self.program.rows) if row in at_risk]
            worst = {"robust": self.violations[rows], "nominal": self.nominal_violations[rows]}
            panels.bars(
                "The rows most at risk: worst violation, in % of the limit",
                {name: (100 * worst[name]).round(decimals=5) for name in solved},
                [self.program.rows[index] for index in rows],
            )
        if solved:
            points = {name: result.x.round(decimals=9) for name, result in solved.items()}
            moves = (self.result.x - self.nominal.x).abs() if len(solved) == 2 else None
            moved = moves is not None and bool(moves.any())
            title = "The variables that differ most" if moved else "The largest variables"
            panels.bars(title, points, self.program.columns, rank=moves if moved else None)
        if math.isfinite(self.result.value):
            panels.convergence(self.result, "The robust value")
        return panels.figure()


@on_cpu()
def robust_lp(
    program: LinearProgram,
    error: float = 0.001,
    over: MirrorMap | None = None,
    *,
    all_coefficients: bool = False,
    tol: float = 1e-6,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> RobustLP:
    """Solve `program` so that its inequalities hold when each coefficient a is a·(1 + error·u).

    Each row has its own u, with an entry for each of its uncertain coefficients. After Ben-Tal and
    Nemirovski (2000), a coefficient is taken as measured, and so uncertain, unless it is a fraction
    with a denominator of at most 100. Equalities, limits and costs are exact.

    Args:
        program: What `read_mps` returns.
        error: The relative error of a coefficient at u = 1.
        over: The set of each row's u, such as `Budget(2)` or `Ball(1)`; by default `Box(-1, 1)`.
        all_coefficients: Take every coefficient of the inequalities as uncertain.
        tol: The relative gap to reach.
        time_limit: Stop after this many seconds in all, with the best interval so far.
        log_dir: A folder or a `SummaryWriter` for the robust solve's curves.
        progress: Show a progress bar.
    """
    if not isinstance(program, LinearProgram):
        raise TypeError(f"program must be what read_mps(path) returns, not {program!r}")
    error = number(error, "error", zero=True)
    matrix, limits, owners = _inequalities(program)
    spread = error * matrix
    if not all_coefficients:
        spread.data[_are_fractions(matrix.data)] = 0
    spread.eliminate_zeros()
    counts = np.diff(spread.indptr)

    groups = list(_groups(counts))
    doubted = [
        RobustLinear(matrix[rows], _moves(spread[rows]), limits[rows], over or Box(-1, 1))
        for rows in groups
    ]
    problem = _problem(program, [*doubted, *_rows(matrix[counts == 0], limits[counts == 0])])
    exact = _problem(program, _rows(matrix, limits))
    log = log_dir and NamedLog(log_dir, decision=program.columns)
    nominal, result = nominal_and_robust(
        exact, problem, program.maximize, tol, time_limit, log_dir=log, progress=progress
    )

    def by_row(values: NDArray[Any]) -> Tensor:
        largest = np.zeros(len(program.rows), values.dtype)
        np.maximum.at(largest, owners, values)
        return torch.from_numpy(largest)

    def violations(solve: RobustResult) -> Tensor:
        if not _has_optimum(solve):
            return torch.from_numpy(np.full(len(program.rows), math.nan))
        excess = matrix @ solve.x.numpy() - limits
        audit = solve.worst_case if solve is result else problem.worst_case(solve.x)
        for rows, worst in zip(groups, audit.constraints, strict=False):
            excess[rows] = worst.value.numpy()
        return by_row(excess / np.maximum(abs(limits), 1))

    return RobustLP(
        program, result, nominal, by_row(counts), violations(nominal), violations(result)
    )


def _has_optimum(result: RobustResult) -> bool:
    return bool(result.solved) and math.isfinite(result.value)


def _inequalities(program: LinearProgram) -> tuple[Any, NDArray[np.float64], NDArray[np.intp]]:
    """The inequalities as matrix @ x ≤ limits, and the row of each. A ranged row gives two."""
    from scipy import sparse

    unequal = program.row_low != program.row_high
    above = np.flatnonzero(unequal & (program.row_high < math.inf))
    below = np.flatnonzero(unequal & (program.row_low > -math.inf))
    matrix = sparse.vstack([program.matrix[above], -program.matrix[below]], format="csr")
    return matrix, np.r_[program.row_high[above], -program.row_low[below]], np.r_[above, below]


def _are_fractions(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    distinct, places = np.unique(abs(values), return_inverse=True)
    exact = np.zeros(len(distinct), bool)
    for denominator in range(1, _DENOMINATOR + 1):
        multiples = distinct * denominator
        exact |= abs(multiples - multiples.round()) <= _NEARNESS
    return exact[places]


def _groups(counts: NDArray[Any]) -> Iterator[NDArray[np.intp]]:
    """The uncertain rows, split by length where a few long ones would make padding costly."""
    left = np.flatnonzero(counts)
    while left.size:
        longest = counts[left].max()
        taken = (4 * counts[left] > longest) | (len(left) * int(longest) <= _MOST_PADDED)
        yield left[taken]
        left = left[~taken]


def _moves(spread: Any) -> Any:
    """`RobustLinear`'s p, in which entry j of a row's u moves that row's j-th coefficient."""
    from scipy import sparse

    counts = np.diff(spread.indptr)
    firsts = np.arange(len(counts)) * int(counts.max()) - spread.indptr[:-1]
    places = np.arange(spread.nnz) + firsts.repeat(counts)
    shape = (len(counts) * int(counts.max()), spread.shape[1])
    return sparse.csr_array((spread.data, (places, spread.indices)), shape=shape)


def _rows(matrix: Any, limits: NDArray[np.float64]) -> list[Callable[[Tensor], Tensor]]:
    """The function matrix @ x - limits, if it has any rows."""
    if not len(limits):
        return []
    entries, offsets = matrix.tocoo(), torch.from_numpy(limits)
    places = torch.from_numpy(np.array(entries.coords, np.int64))
    rows = torch.sparse_coo_tensor(
        places, entries.data, matrix.shape, device="cpu", check_invariants=False
    ).coalesce()
    return [lambda x: rows @ x - offsets]


def _problem(program: LinearProgram, constraints: list[Any]) -> RobustProblem:
    cost, equal = torch.from_numpy(program.cost), program.row_low == program.row_high
    return RobustProblem(
        np.zeros(len(cost)),
        Box(program.low, program.high),
        lambda x: cost @ x + program.constant,
        constraints,
        _rows(program.matrix[equal], program.row_high[equal]),
    )
