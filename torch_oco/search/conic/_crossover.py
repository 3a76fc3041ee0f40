"""From a rough answer with second-order cones to a vertex, by cutting planes and HiGHS.

A program with hardly any interior, as robust counterparts of real linear programs have, leaves an
interior-point method short of accuracy. Its solution is mostly fixed by its linear rows, so a few
tangents to each cone pin it down.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from torch_oco.search.conic import _tuning as tuning
from torch_oco.search.conic._highs import by_highs
from torch_oco.search.conic._program import Answer, Program, Sparse, Vector
from torch_oco.search.conic._stop import Stop


class Cuts(NamedTuple):
    """The `basis` of an answer: combinations of the cones' rows that are at least 0."""

    matrix: Sparse


def first_cuts(program: Program, rough: Answer) -> Cuts:
    """The tangents at the point and of the multipliers, and a box around each cone."""
    from scipy import sparse

    cones = _Cones(program)
    slacks = (program.matrix @ rough.point + program.offset)[cones.first :]
    eye = sparse.eye_array(len(slacks), format="csr")
    body = np.delete(np.arange(len(slacks)), cones.heads)
    box = [eye[cones.heads[cones.owners[body]]] + sign * eye[body] for sign in (1, -1)]
    tangents = [cones.tangents(rows)[0] for rows in (slacks, -rough.duals[cones.first :])]
    return Cuts(sparse.vstack([*box, *tangents], format="csr"))


def by_cuts(program: Program, stop: Stop, cuts: Cuts) -> Answer:
    """Kelley's method. The only cones must be of second order, and the cost linear."""
    from scipy import sparse

    cones, mix = _Cones(program), cuts.matrix
    first, violations = cones.first, []
    while True:
        rows: Sparse = sparse.block_diag([sparse.eye_array(first), mix], format="csr")
        outer = dataclasses.replace(
            program,
            matrix=rows @ program.matrix,
            offset=rows @ program.offset,
            inequalities=rows.shape[0] - program.equalities,
            second_order=[],
        )
        answer = by_highs(outer, stop, interior=False)
        answer = answer._replace(duals=answer.duals @ rows, basis=None)
        if answer.status != "solved":
            # The cuts allow more than the cones, so only infeasibility carries over.
            return answer._replace(status="failed") if answer.status == "unbounded" else answer
        tangents, excess = cones.tangents((program.matrix @ answer.point + program.offset)[first:])
        violations.append(excess.max())
        if violations[-1] <= tuning.CUT_TOLERANCE:
            return answer._replace(basis=Cuts(mix))
        recent, earlier = violations[-tuning.CUT_PATIENCE :], violations[: -tuning.CUT_PATIENCE]
        if min(recent) > min(earlier, default=np.inf) / 10:
            return answer._replace(status="failed")
        mix = sparse.vstack([mix, tangents[excess > tuning.CUT_TOLERANCE]], format="csr")


class _Cones:
    def __init__(self, program: Program) -> None:
        sizes = np.array(program.second_order, int)
        self.first = program.equalities + program.inequalities
        self.heads, self.owners = sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)

    def tangents(self, rows: Vector) -> tuple[Sparse, Vector]:
        """For each cone, the cut in the direction of `rows`, and how far they are outside."""
        from scipy import sparse

        body = rows.copy()
        body[self.heads] = 0
        lengths = np.sqrt(np.bincount(self.owners, body**2))
        entries = -body / lengths.clip(min=1e-150)[self.owners]
        entries[abs(entries) < tuning.CUT_TOLERANCE] = 0
        entries[self.heads] = 1
        cuts = sparse.csr_array((entries, (self.owners, np.arange(len(rows)))))
        return cuts, (lengths - rows[self.heads]) / (1 + lengths)
