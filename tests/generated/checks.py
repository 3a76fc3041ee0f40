"""What a result may not claim.

A fault needs a witness: a decision or a scenario at which the raw function contradicts the claim by
more than rounding. Witnesses are the chosen answer, the solver's own points, and what brute force
finds. A poor search can therefore miss a fault, but it cannot invent one.
"""

import math

import torch


class Fault(Exception):
    """Its arguments are the kind of fault, and the figures that show it."""


def require(holds, kind, detail=""):
    if not holds:
        raise Fault(kind, detail)


def require_within(term, z, v, kind, low=-math.inf, high=math.inf):
    """Each row's value at (z, v) lies between `low` and `high`, but for rounding."""
    values = term(z, v)
    excess = torch.maximum(values - high, low - values) - 1e-9 * term.size
    if (excess > 0).any():
        shaken = [term(z * (1 + 4e-16 * term.script.normal(len(z))), v) for _ in range(6)]
        noise = 8 * (torch.stack(shaken) - values).abs().amax(0) + 1e-12 * values.abs()
        detail = f"the raw value {values.tolist()} is not in [{low}, {high}]"
        require(not (excess > noise).any(), kind, detail)


# Brute force.


def ascended(term, z, starts=(), effort=1):
    """Each row's worst scenario at z, among samples of the set and steps from the best of those."""
    if not term.u:
        return term.worst
    u, script = term.u, term.script
    worst, highest = term.worst, term(z, term.worst).nan_to_num(-math.inf)

    def offer(v):
        nonlocal worst, highest
        v = term.admitted(v)
        values = term(z, v)
        higher = (values > highest) & (term.excess(v) <= 1e-13)
        worst, highest = v.where(higher[:, None], worst), values.where(higher, highest)

    for v in [*starts, *script.sample(list(u.samples), 3 * effort)]:
        offer(v.expand_as(worst))
    for step in [30, 1, 0.03] + [3 * 0.7**k for k in range(6 * (effort - 1))]:
        near = u.beside(worst, 1e-6).requires_grad_()
        slope = torch.autograd.grad(term(z, near).sum(), near)[0].nan_to_num(0, 0, 0)
        offer(worst + step * slope / slope.norm(dim=1, keepdim=True).clamp(min=1e-300))
        if effort > 1:
            offer(worst + step * script.normal(*worst.shape))
    return worst


def confirmed(problem, effort=5):
    """Whether a longer search finds no worse scenario at `best`, and no better decision beside it.

    The chosen answer is wrong where autograd is, at a tie that holds all over the set.
    """
    for term in problem.terms:
        found = term(problem.best, ascended(term, problem.best, effort=effort))
        if (found > term.value + term.error + 1e-10 * term.size).any():
            return False
    term = problem.objective
    for step in [] if problem.tilt else [1, 0.1, 1e-3] * 2 * effort:
        z = problem.x.beside(problem.best, step)
        feasible = all((row(z, row.worst) <= 0).all() for row in problem.constraints)
        better = term(z, term.worst) < problem.optimum - 1e-8 * term.size
        if feasible and (better or problem.violation > 0) and not problem.equality:
            return False
    return True


def bends(term, chords=150):
    """Whether some chord shows a row not convex in z, or not concave in v."""
    script = term.script

    def point():
        z = script.choice(term.x.samples)
        if not term.u:
            return z, term.worst
        noise = script.choice([0, 1]) * script.normal(*term.worst.shape)
        return z, term.admitted(script.choice(term.u.samples) + noise)

    for _ in range(chords):
        (z, v), (far_z, far_v), length = point(), point(), script.choice([1, 1, 0.3])
        sign = script.choice([1, -1]) if term.u else 1
        first, middle, last = (
            term(z.lerp(far_z, share), v) if sign > 0 else -term(z, v.lerp(far_v, share))
            for share in (0, length / 2, length)
        )
        if (middle - (first + last) / 2 > 1e-7 * (term.size + first.abs() + last.abs())).any():
            return True
    return False


# The checks. A `sign` of -1 means that the solver was given the mirror image, to maximise.


def check_audit(problem, sign, z, audit):
    """No scenario is above its bound. Returns the worst that were found, one for each term."""
    found = []
    cases = [audit.objective, *audit.constraints]
    for term, case, flip in zip(problem.terms, cases, [sign, 1, 1], strict=False):
        named = []
        if case and term.u and case.scenario is not None:
            v, value = term.u.flat(case.scenario).expand_as(term.worst), flip * case.value.flatten()
            inside = term.u.contains(v) and (term.excess(term.u.project(v)) <= 1e-7).all()
            require(inside, "scenario outside its set", v.tolist())
            allowed = 1e-6 * (term.size + value.abs())
            require_within(term, z, v, "false value", value - allowed, value + allowed)
            named = [v]
        found.append(ascended(term, z, named) if case else None)
        if case:
            require_within(term, z, found[-1], "false bound", high=flip * case.bound.flatten())
    for term, v in zip(problem.constraints, found[1:], strict=True):
        require_within(term, z, v, "false violation", high=audit.violation)
    return found


def check_worst(term, values):
    """`worst` at the chosen decision is the worst case, and no mere bound."""
    z, values = term.best, values.detach().flatten()
    allowed = 1e-6 * (term.size + values.abs())
    require_within(term, z, ascended(term, z, effort=2), "false worst", high=values + allowed)
    if term.convex:
        require_within(term, z, term.worst, "false worst", low=values - allowed)


def check_feasibility(problem, eps, result):
    if (z := _decision(problem, result, problem.constraints)) is None:
        return
    bound = min(result.upper, eps if result.status == "feasible" else math.inf)
    found = check_audit(problem, 1, z, result.worst_case)[1:]
    for term, v in zip(problem.constraints, found, strict=True):
        require_within(term, z, v, "false near end", high=bound)
    size = max(float(term.size.max()) for term in problem.constraints)
    detail = f"the least violation is at most {problem.violation}"
    require(result.lower <= problem.violation + 1e-9 * size, "false far end", detail)


def check_optimum(problem, sign, tol, result):
    """For `minimize`, `maximize` and `solve_saddle`. The near end is the one that x attains."""
    if (z := _decision(problem, result, problem.terms)) is None:
        return
    term, feasible = problem.objective, problem.violation <= 0
    lower, upper = (sign * end for end in (result.lower, result.upper)[::sign])
    far, near = (end in result.proved for end in ("lower", "upper")[::sign])
    require(lower <= upper, "crossed ends")
    if result.status == "unbounded" and not problem.tilt:
        # Rounding may have tilted a level ray. Then x, which lies far along it, beats the optimum.
        fallen = not problem.x.bounded and term(z, term.worst) < problem.optimum
        require(fallen, "false unbounded")

    if problem.kind == "saddle":
        y = term.u.flat(result.y)
        require(term.u.contains(y), "y outside its set")
        worst = ascended(term, z, [y])
        for other in [problem.best, z, *problem.x.samples[:3]] * far:
            require_within(term, other, y, "false far end", low=lower)
    else:
        worst, *found = check_audit(problem, sign, z, result.worst_case)
        for row, v in zip(problem.constraints, found, strict=True):
            require_within(row, z, v, "false violation", high=result.violation)
    if result.status in ("infeasible", "unbounded"):
        return

    if near:
        require(feasible, "false near end", "no x is feasible")
        require_within(term, z, worst, "false near end", high=upper)
    if far and feasible:
        require(problem.tilt < 1e-12, "false far end", f"it falls at {problem.tilt} for ever")
        require_within(term, problem.best, term.worst, "false far end", low=lower - term.error)
    if result.solved:
        _check_solved(problem, tol, sign * result.value, float(term(z, worst)))
    provable = not problem.equality and all(each.bounded for each in problem.terms)
    if provable and problem.slater and problem.kind != "saddle" and result.status != "limit":
        require(near and result.violation == 0, "no feasible x despite slack", result)


def _check_solved(problem, tol, value, reached):
    """The value is accurate, and so is what x really reaches."""
    scale = max((term.scale for term in problem.constraints), default=1)
    require(problem.violation < 1e-4 * scale, "false solved", "no x is feasible")
    require(problem.tilt < 1e-4, "false solved", "it is unbounded")
    allowed = 2 * tol * abs(problem.optimum) + 1e-4 * float(problem.objective.size)
    accurate = max(value, reached) - allowed <= min(value, problem.optimum)
    detail = f"as a minimum: the value is {value}, x gives {reached}, the optimum {problem.optimum}"
    require(accurate or problem.violation > 0, "false solved", detail)


def _decision(problem, result, terms):
    """The result's z, after what holds of every result. None if the result promises nothing."""
    if doubted := [term for term in terms if not term.convex]:
        if result.convexity != "proved":
            return None
        require(not any(map(bends, doubted)), "false convexity")
    z = problem.x.flat(result.x)[0]
    require(problem.x.contains(z), "x outside its set")
    require(result.status != "infeasible" or problem.violation > 0, "false infeasible")
    return z
