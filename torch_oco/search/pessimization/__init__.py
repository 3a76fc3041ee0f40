"""Best reply, the paper's pessimization oracle, with two ways to move x.

Where the worst u has a cheap exact answer, u need not learn. x then minimises F(x) = max_u f(x, u),
whose gradient is f's at that answer. A plain function is the case with no u. Both methods suit data
that are far larger than x, since they spend work on x to save evaluations.

`QuasiNewton` goes first: a worst case over many samples is all but smooth until near its minimum,
even if it has kinks. Where those stop it, `CuttingPlanes` goes on from all that it has seen.
"""

from torch_oco.search._driver import Judge, Method
from torch_oco.search.pessimization._cutting_planes import CuttingPlanes
from torch_oco.search.pessimization._oracle import (
    Oracle,
    Weigh,
    WorstTangent,
    evaluation_work,
    smooth_in,
)
from torch_oco.search.pessimization._quasi_newton import QuasiNewton

__all__ = ["Oracle", "Weigh", "WorstTangent", "best_reply_methods", "evaluation_work", "smooth_in"]


def best_reply_methods(oracle: Oracle, judge: Judge, solver: Method) -> list[Method]:
    """The two methods, or none where `solver` is the better choice from the start."""
    descent, work = QuasiNewton(oracle, judge), solver.forecast()
    if descent.forecast() >= work:
        return []
    # At kinks on an unbounded set, only a solver's multipliers can prove the lower end.
    if not oracle.block.bounded and not oracle.smooth and work <= oracle.players.patience:
        return []
    oracle.players.eager = False
    return [descent, CuttingPlanes(oracle, judge, descent)]
