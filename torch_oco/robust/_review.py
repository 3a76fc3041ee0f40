"""Puts a robust result's claims before the second look, and withdraws those that fail it.

The claims are taken from the result as the user gets it, and the functions from the problem as the
user wrote it. The model only says how the values and scenarios are laid out.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_oco.functions import Function
from torch_oco.loop import SplitRows
from torch_oco.maps import Block, Geometry
from torch_oco.proofs import (
    BRIEF_EVALUATIONS,
    EVALUATIONS,
    LARGE,
    Domain,
    Looked,
    Stated,
    Status,
    by_autograd,
    refute_lower,
    refute_upper,
    unreadable,
)
from torch_oco.proofs.robust import Audit, FeasibilityResult, RobustResult, WorstCase, along
from torch_oco.robust.model import Model, Source, Term, Uncertain

_Result = TypeVar("_Result", bound=RobustResult)

# Values that share a scenario are each evaluated in their own, up to this many numbers in all.
_MOST_VALUES = 1 << 20


class _Function(NamedTuple):
    """One of the user's functions. `rows` are the values that are looked at, of all that it has."""

    term: Term
    source: Source | SplitRows
    stated: Stated
    rows: Tensor

    def picked(self, numbers: Tensor) -> Tensor:
        return numbers.reshape(-1)[self.rows]

    def scenario(self, u: Tensor | None) -> Tensor:
        if u is None:
            return self.rows.new_zeros(0, dtype=torch.float64)
        assert self.term.start is not None
        shape = self.term.start.shape or (1,)
        return u.reshape(-1, *shape)[self.rows] if self.term.shared else u.reshape(shape)


class Review:
    """One look at a result of `model`, whose terms were made from `sources`."""

    def __init__(self, model: Model, sources: Sequence[Source | SplitRows], brief: bool) -> None:
        self._model = model
        self._pairs = [(t, source) for (t, _), source in zip(model.stated, sources, strict=True)]
        self._plain = model.first == model.rows and not model.uncertain
        size = sum(block.shape.numel() for block in model.blocks)
        size += sum(data.nonzeros for term in model.terms if (data := term.data())) // 10
        self._evaluations = BRIEF_EVALUATIONS if brief or size >= LARGE else EVALUATIONS

    def of_audit(self, audit: Audit, x: Tensor) -> Audit:
        """`audit`, without the bounds that fail. Its `message` then says why."""
        cases, reasons = _cases(audit), []
        for index, (pair, case) in enumerate(zip(self._pairs, cases, strict=True)):
            if reason := self._against(*pair, case, x, audit.violation):
                reasons.append(reason)
                unbounded = torch.full_like(case.bound, pair[0].sign * math.inf)
                cases[index] = dataclasses.replace(case, bound=unbounded)
                if index >= self._model.first:
                    audit = dataclasses.replace(audit, violation=math.inf)
        first = self._model.first
        return dataclasses.replace(
            audit,
            objective=cases[0] if first else None,
            constraints=tuple(cases[first : first + len(audit.constraints)]),
            message="; ".join(reasons),
        )

    def of_result(self, result: _Result, target: float) -> Looked[_Result]:
        """What contradicts each end of a result that aimed at a gap of `target`."""
        decision, sign = self._model.decision, self._model.terms[0].sign
        near, far = ("upper", "lower") if sign > 0 else ("lower", "upper")
        x, doubts = decision.packed(result.x, "x"), {}
        audit = self.of_audit(result.worst_case, x)
        if reason := audit.message or self._against_decision(result, x, near):
            doubts[near] = reason
        bound = sign * getattr(result, far)
        if self._model.first and result.status == Status.INFEASIBLE:
            bound = 0.0
        elif self._model.first and result.solved and self._shows_why_solved(result, bound):
            bound = max(bound, sign * result.value - 2 * target)
        if math.isfinite(bound) and (reason := self._against_proof(result, x, bound)):
            doubts[far] = reason
        if doubts:
            result = dataclasses.replace(result, worst_case=audit, violation=audit.violation)
        return Looked(result, doubts)

    def _shows_why_solved(self, result: RobustResult, bound: float) -> bool:
        """Whether its multipliers and scenarios are those for which `solved` is claimed."""
        model = self._model
        if self._plain:
            return True
        priced = model.rows == 1 or any(weights.any() for weights in result.multipliers)
        return priced and bound == -math.inf and not any(term.cut for term in model.terms)

    def _against(
        self, term: Term, source: Source | SplitRows, case: WorstCase, x: Tensor, violation: float
    ) -> str | None:
        if not case.value.numel():
            return None
        values, bounds = (term.sign * numbers for numbers in (case.value, case.bound))
        bounds = torch.full_like(values, violation) if term.equality else bounds
        function = self._function(term, source, bounds)
        u = case.scenario
        said: Tensor | None = function.picked(values)
        if u is not None and term.block and u.shape != term.shown(term.block.start).shape:
            # A ready-made term may show its scenario in another form than its function takes.
            u, said = term.block.start, None
        return refute_upper(
            function.stated,
            self._model.decision.geometry,
            (x, function.scenario(u)),
            function.picked(bounds),
            said,
            self._evaluations // 2,
        )

    def _against_decision(self, result: RobustResult, x: Tensor, end: str) -> str | None:
        """Whether the end that `x` stands for follows from its audit, which has passed the look."""
        audit, sign = result.worst_case, self._model.terms[0].sign
        if end not in result.proved:
            return None
        if Domain(self._model.decision.geometry).placed(x) is None:
            return "x is not in its set"
        cases = audit.constraints if isinstance(result, FeasibilityResult) else [audit.objective]
        for case in filter(None, cases):
            allowed = (case.bound - case.value).abs().nan_to_num(0.0) + 1e-8 * case.value.abs()
            if (sign * (case.value - getattr(result, end)) > allowed).any():
                return "x has a worse value than its bound"
        return None

    def _against_proof(self, result: RobustResult, x: Tensor, bound: float) -> str | None:
        first = self._model.first
        optimising = bool(first) and result.status != Status.INFEASIBLE
        multipliers = [x.new_full((1,), float(optimising))] * first + list(result.multipliers)
        scenarios = [*result.y, *[None] * len(result.worst_case.equalities)]
        functions = []
        for (term, source), u, weights in zip(self._pairs, scenarios, multipliers, strict=True):
            function = self._function(term, source, weights.abs())
            if function.picked(weights).count_nonzero() < weights.count_nonzero():
                return None
            functions.append((function.stated, function.scenario(u), function.picked(weights)))
        evaluations = self._evaluations - (self._evaluations // 2 if self._model.uncertain else 1)
        geometry = self._model.decision.geometry
        return refute_lower(functions, geometry, x, bound, evaluations, optimising, self._plain)

    def _function(self, term: Term, source: Source | SplitRows, priorities: Tensor) -> _Function:
        rows = torch.arange(priorities.numel(), device=priorities.device)
        if term.shared:
            most = max(_MOST_VALUES // len(rows), 1)
            rows = priorities.reshape(-1).topk(min(most, len(rows))).indices
        return _Function(term, source, _stated(term, source, self._model.decision, rows), rows)


def unread(source: Source | SplitRows) -> Source | SplitRows:
    """`source`, such that a solve only evaluates it, and takes its gradients off any kink."""
    if not isinstance(source, Uncertain | SplitRows):
        return unreadable(source)
    if isinstance(source, SplitRows):
        return SplitRows(unread(source.share), source.group)
    twin = copy.copy(source)
    twin.function = unreadable(source.function)
    return twin if type(source) is Uncertain else source


def _cases(audit: Audit) -> list[WorstCase]:
    residuals = [WorstCase(None, residual, residual) for residual in audit.equalities]
    return [*filter(None, [audit.objective]), *audit.constraints, *residuals]


def _stated(term: Term, source: Source | SplitRows, decision: Block, rows: Tensor) -> Stated:
    if isinstance(source, SplitRows):
        return _stated_by_ranks(term)
    written: Callable[..., Any] = source.function if isinstance(source, Uncertain) else source
    raw = Function(lambda x, *u: written(decision.shown(x), *u), term.name)
    if not isinstance(source, Uncertain):
        return Stated(term.name, by_autograd(lambda x, _: term.sign * raw(x)))
    assert term.block is not None
    shape, geometry = source.shape, Geometry(source.over)
    conditions = [Function(condition, "where") for condition in source._conditions.functions]
    inside = term.block.start.reshape(-1, *shape or (1,))

    def in_one(x: Tensor, u: Tensor) -> Tensor:
        return term.sign * raw(x, u.reshape(shape)).reshape(-1)

    def excess(u: Tensor) -> Tensor:
        return torch.cat([condition(u.reshape(shape)).reshape(-1) for condition in conditions])

    if not term.shared:
        domain = Domain(geometry, (lambda u: excess(u)[None]) if conditions else None, inside[0])
        return Stated(term.name, by_autograd(in_one), domain)

    def in_their_own(x: Tensor, scenarios: Tensor) -> Tensor:
        return _for_each(lambda u: in_one(x, u), scenarios).gather(1, rows[:, None])

    each = (lambda scenarios: _for_each(excess, scenarios)) if conditions else None
    domain = Domain(geometry.batched(inside[0]), each, inside[rows])
    return Stated(term.name, by_autograd(in_their_own), domain)


def _stated_by_ranks(term: Term) -> Stated:
    """Rows that several processes hold can be evaluated only together, through their term."""

    def linearise(x: Tensor, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scenario = u.reshape(term.block.shape) if term.block else None
        values, slope, ascent = term.linearise(x, scenario, weights)
        return values, slope, u if ascent is None else (ascent * along(weights, ascent)).view_as(u)

    domain = Domain(Geometry(term.uncertain.over)) if term.uncertain else None
    return Stated(term.name, linearise, domain)


def _for_each(function: Callable[[Tensor], Tensor], scenarios: Tensor) -> Tensor:
    try:
        values: Tensor = torch.vmap(function)(scenarios)
    except (RuntimeError, TypeError, ValueError):
        return torch.stack([function(u) for u in scenarios])
    return values
