"""Choosing the solver for a conic program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic._clarabel import by_clarabel
from torch_oco.search.conic._dense import DenseMethod
from torch_oco.search.conic._highs import by_highs
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._scaling import Scaling
from torch_oco.search.conic._stop import Stop
from torch_oco.search.conic._tuning import SIMPLEX_UP_TO, TALL, THIN


class _Start(NamedTuple):
    """The `basis` of the dense method's answer."""

    scaling: Scaling
    method: DenseMethod


def solve_program(
    program: Program,
    seconds: float = math.inf,
    interrupted: Callable[[], bool] = lambda: False,
    basis: Any = None,
) -> Answer:
    """The answer of the first that suits and succeeds: the dense method, then the libraries.

    `basis` is that of an answer to a program with the same matrix.
    """
    stop = Stop(seconds, interrupted)
    answer = Answer("failed", np.zeros(len(program.cost)), np.zeros(len(program.offset)), "")
    dense: DenseMethod | None
    if isinstance(basis, _Start) and basis.method.fits(program):
        (scaling, dense), scaled = basis, basis.scaling.scaled(program)
    else:
        scaling = Scaling(program)
        scaled = scaling.scaled(program)
        dense = DenseMethod.of(scaled) if basis is None or isinstance(basis, _Start) else None
    basis = None if isinstance(basis, _Start) else basis
    if dense is not None:
        answer = dense.solve(scaled, stop)
        if answer.status == "solved":
            answer = answer._replace(basis=_Start(scaling, dense))
    libraries: list[Callable[[], Answer]] = [lambda: by_clarabel(scaled, stop)]
    if scaled.linear:
        interior, later = scaled.matrix.nnz > SIMPLEX_UP_TO, basis is None and _tall(scaled)
        libraries.insert(later, lambda: by_highs(scaled, stop, interior, basis))
    for library in libraries:
        if answer.status == "failed":
            later_answer = library()
            # Of failures, the dense method's is the nearest to feasible.
            answer = answer if later_answer.status == "failed" and dense else later_answer
    return scaling.unscaled(answer)


def _tall(program: Program) -> bool:
    matrix = program.matrix
    if not matrix.shape[0] >= TALL or matrix.nnz > 2 * THIN * matrix.shape[0]:
        return False
    return bool(2 * np.sort(np.bincount(matrix.indices))[-THIN:].sum() > matrix.nnz)
