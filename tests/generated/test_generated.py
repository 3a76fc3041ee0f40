"""A quick part of the generated cases, and tests of the generator itself.

    python -m tests.generated 0 1000                     # more seeds; prints each fault's program
    python -m tests.generated 0 50 --focus cdist where=  # prefer some atoms, sets or features

| Module | Job |
|---|---|
| vocabulary | The atoms, sets and couplings |
| script, variables, terms, problems | Draw a problem, as source text, around a chosen answer |
| cases | Choose the calls to make on it |
| checks | Hold each result against the raw functions |
"""

import dataclasses
import math

import pytest

import torch_oco as oco
from tests.generated import checks, vocabulary
from tests.generated.cases import Case, outcomes
from tests.generated.problems import draw


@pytest.mark.parametrize("first", range(0, 30, 5))
def test_no_call_has_a_fault(first):
    found = [outcome for seed in range(first, first + 5) for outcome in outcomes(seed)]
    for outcome in found:
        assert outcome.verdict != "fault", "\n".join(outcome)
    assert any(outcome.verdict == "solved" for outcome in found)


def test_every_set_is_drawn():
    public = [getattr(oco, name) for name in oco.__all__]
    sets = [each for each in public if isinstance(each, type) and issubclass(each, oco.MirrorMap)]
    drawn = {kind.text.partition("(")[0].removeprefix("oco.") for kind in vocabulary.SETS}
    assert {each.__name__ for each in sets} - drawn == {"MirrorMap", "EuclideanMap"}


def test_brute_force_finds_nothing_better_than_the_chosen_answer():
    problems = [draw(seed) for seed in range(40)]
    assert all(checks.confirmed(each, effort=2) for each in problems if each.convex)


@pytest.fixture(scope="module")
def solved():
    """A case, one of its calls, and a result of that call which passes the checks."""
    for seed in range(20):
        case = Case(draw(seed, ["plain", "uncertain", "x.norm()", "oco.Box(0,"]))
        call = case.calls[1]
        if call.name == "minimize, auto" and case.problem.convex:
            result = eval(call.expression, case.script.user)
            call.check(result)
            if result.status == "optimal" and result.worst_case.objective.scenario is not None:
                return case, call, result
    pytest.fail("none was solved")


def low_audit(result):
    audit = result.worst_case
    objective = dataclasses.replace(audit.objective, bound=audit.objective.value - 1e-5)
    return {"worst_case": dataclasses.replace(audit, objective=objective)}


DAMAGE = {
    "false far end": lambda result: {"lower": result.upper + 1e-5, "upper": math.inf},
    "false near end": lambda result: {"lower": -math.inf, "upper": result.value - 1e-5},
    "false solved": lambda result: {"value": result.value + 0.1 + abs(result.value)},
    "false infeasible": lambda result: {"status": oco.Status.INFEASIBLE},
    "false unbounded": lambda result: {"status": oco.Status.UNBOUNDED},
    "false bound": low_audit,
    "x outside its set": lambda result: {"x": result.x - 2 * result.x.max() - 1},
    "no feasible x despite slack": lambda result: {"violation": 1e-13},
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_result_is_caught(solved, kind):
    _, call, result = solved
    with pytest.raises(checks.Fault, match=kind):
        call.check(dataclasses.replace(result, **DAMAGE[kind](result)))


def test_a_printed_case_replays(solved):
    case, call, result = solved
    names = {}
    exec(case.script.source([f"result = {call.expression}"]), names)
    assert (names["result"].lower, names["result"].upper) == (result.lower, result.upper)
