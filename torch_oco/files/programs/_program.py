"""A linear program as plain data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearProgram:
    """Optimise cost·x + constant, with row_low ≤ matrix @ x ≤ row_high and low ≤ x ≤ high.

    Attributes:
        source: The file that it came from.
        maximize: Whether the objective is maximised.
        cost: The objective's coefficients.
        constant: The objective's constant.
        matrix: The rows' coefficients, as a SciPy CSR array.
        row_low: Each row's least value, or -inf.
        row_high: Each row's greatest value, or inf. An equality has the same at both ends.
        low: Each variable's least value, or -inf.
        high: Each variable's greatest value, or inf.
        rows: The rows' names.
        columns: The variables' names.
        relaxed: The variables that the file makes integer or semi-continuous, and this does not.
    """

    source: str
    maximize: bool
    cost: NDArray[np.float64]
    constant: float
    matrix: "csr_array"
    row_low: NDArray[np.float64]
    row_high: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    rows: list[str]
    columns: list[str]
    relaxed: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"LinearProgram({self.source!r}, {len(self.rows)} rows, {len(self.columns)} variables, "
            f"{self.matrix.nnz} coefficients)"
        )
