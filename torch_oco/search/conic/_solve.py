"""Choosing the solver for a conic program."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic._clarabel import Setting, by_clarabel
from torch_oco.search.conic._dense import DenseMethod
from torch_oco.search.conic._highs import Vertex, by_highs
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._scaling import Scaling
from torch_oco.search.conic._shared_norms import SharedNorms
from torch_oco.search.conic._stop import Stop
from torch_oco.search.conic._tuning import SIMPLEX_UP_TO, TALL, THIN


class _Start(NamedTuple):
    """An answer's `basis`: its program's units and shape, and what its solver can start from."""

    scaling: Scaling
    shape: tuple[int, int]
    state: DenseMethod | Vertex | Setting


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
    scaling, shape, state = (Scaling(program), None, None) if basis is None else basis
    norms, failures = SharedNorms(scaling.scaled(program)), []
    state, shape = (
        state if shape == norms.program.matrix.shape else None,
        norms.program.matrix.shape,
    )
    for answer in _answers(norms.program, state, stop):
        if answer.status != "failed":
            break
        failures.append(answer)
    else:
        answer = next((failure for failure in failures if failure.point.any()), answer)
    start = None if answer.basis is None else _Start(scaling, shape, answer.basis)
    return scaling.unscaled(norms.restored(answer))._replace(basis=start)


def _answers(program: Program, state: object, stop: Stop) -> Iterator[Answer]:
    if isinstance(state, DenseMethod) and state.fits(program):
        yield state.solve(program, stop)
    elif not isinstance(state, Vertex | Setting) and (dense := DenseMethod.of(program)):
        yield dense.solve(program, stop)
    vertex = state if isinstance(state, Vertex) else None
    setting = state if isinstance(state, Setting) else None
    highs_first = program.linear and (vertex is not None or not _tall(program))
    if not highs_first:
        yield by_clarabel(program, stop, setting)
    if program.linear:
        yield by_highs(program, stop, program.matrix.nnz > SIMPLEX_UP_TO, vertex)
    if highs_first:
        yield by_clarabel(program, stop)


def _tall(program: Program) -> bool:
    matrix = program.matrix
    if not matrix.shape[0] >= TALL or matrix.nnz > 2 * THIN * matrix.shape[0]:
        return False
    return bool(2 * np.sort(np.bincount(matrix.indices))[-THIN:].sum() > matrix.nnz)
