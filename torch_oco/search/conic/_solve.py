"""Choosing the solver for a conic program."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic._clarabel import Setting, by_clarabel
from torch_oco.search.conic._crossover import Cuts, by_cuts, first_cuts
from torch_oco.search.conic._dense import DenseMethod
from torch_oco.search.conic._highs import Vertex, by_highs
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._scaling import Scaling
from torch_oco.search.conic._shared_norms import SharedNorms
from torch_oco.search.conic._stop import Stop
from torch_oco.search.conic._tuning import (
    CROSSOVER_ABOVE,
    CUTS_PER_VARIABLE,
    SIMPLEX_UP_TO,
    TALL,
    THIN,
    TIED,
)


class _Start(NamedTuple):
    """An answer's `basis`: its program's units and shape, and what its solver can start from."""

    scaling: Scaling
    shape: tuple[int, int]
    state: DenseMethod | Vertex | Setting | Cuts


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
    start, finer = (
        None if part is None else _Start(scaling, shape, part)
        for part in (answer.basis, answer.finer)
    )
    return scaling.unscaled(norms.restored(answer))._replace(basis=start, finer=finer)


def _answers(program: Program, state: object, stop: Stop) -> Iterator[Answer]:
    """Each solver's answer in turn, the likeliest first."""
    if isinstance(state, Cuts):
        yield by_cuts(program, stop, state)
        return
    if isinstance(state, DenseMethod) and state.fits(program):
        yield state.solve(program, stop)
    elif not isinstance(state, Vertex | Setting) and (dense := DenseMethod.of(program)):
        yield dense.solve(program, stop)
    vertex = state if isinstance(state, Vertex) else None
    setting = state if isinstance(state, Setting) else None
    if not program.linear:
        answer = by_clarabel(program, stop, setting)
        cuts = first_cuts(program, answer) if _wants_crossover(program, answer) else None
        if cuts and (answer.status == "failed" or _equalities_prevail(program, TIED)):
            crossed = by_cuts(program, stop, cuts)
            yield crossed if crossed.status == "solved" else answer
        else:
            yield answer._replace(finer=cuts)
    elif vertex is None and _tall(program):
        yield by_clarabel(program, stop, setting)
        yield by_highs(program, stop, program.matrix.nnz > SIMPLEX_UP_TO)
    else:
        yield by_highs(program, stop, program.matrix.nnz > SIMPLEX_UP_TO, vertex)
        yield by_clarabel(program, stop)


def _wants_crossover(program: Program, answer: Answer) -> bool:
    """Whether a vertex is within reach, and may prove more than this answer."""
    if program.exponential or program.power or program.curvature is not None:
        return False
    height, width = program.matrix.shape
    few_cuts = height - program.equalities - program.inequalities <= CUTS_PER_VARIABLE * width
    if not few_cuts or program.matrix.nnz > SIMPLEX_UP_TO or not np.isfinite(answer.point).all():
        return False
    if answer.status != "solved":
        return answer.status == "failed"
    return bool(answer.basis.error > CROSSOVER_ABOVE) or _equalities_prevail(program)


def _equalities_prevail(program: Program, share: float = 0.0) -> bool:
    """Whether they outnumber twice the cones and this `share` of the variables.

    A proof then needs a vertex's duals.
    """
    least = max(2 * len(program.second_order), share * len(program.cost))
    return program.equalities - program.definitions > least


def _tall(program: Program) -> bool:
    matrix = program.matrix
    if not matrix.shape[0] >= TALL or matrix.nnz > 2 * THIN * matrix.shape[0]:
        return False
    return bool(2 * np.sort(np.bincount(matrix.indices))[-THIN:].sum() > matrix.nnz)
