"""Robust optimization problems: the public face."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from torch import Tensor

from torch_oco._checks import ArrayLike, number
from torch_oco._modes import plain_modes
from torch_oco._pickles import Versioned
from torch_oco.functions import Overdue, time_limited
from torch_oco.functions.lifting import Unliftable
from torch_oco.loop import CheckpointPath, Limits, RunOptions, Saver, Saving, SplitRows, run
from torch_oco.maps import Block, Sets
from torch_oco.monitor import Dashboard, LogTarget
from torch_oco.players import StronglyConvex
from torch_oco.proofs import Ending, Looked, Point, Tolerance
from torch_oco.proofs.robust import Audit, Decision, FeasibilityResult, RobustResult
from torch_oco.robust._lifted import LiftedModel, data_of
from torch_oco.robust._pairing import Pairing
from torch_oco.robust._review import Review, unread
from torch_oco.robust._search import CHARTS, FeasibilitySearch, OptimumSearch
from torch_oco.robust._starts import resumed, warmed
from torch_oco.robust._worst_cases import audit, worst_cases
from torch_oco.robust.model import Model, Prober, Source, SplitTerm, Term, Uncertain
from torch_oco.search import MethodChoice, allows_solvers

#: A problem's functions, by their roles, such as "constraints[0]".
Sources = dict[str, Source | SplitRows]
_Result = TypeVar("_Result", bound=RobustResult)


class RobustProblem(Versioned):
    """Optimise the worst case of `objective` while every constraint is ≤ 0 in its worst case.

    Args:
        x0: A start for the decision, which also gives its shape and device. A dict names several
            variables; the functions then receive a dict, and results hold one.
        x_map: The decision's set, by default the whole space. For named variables, a dict of sets;
            a name that is left out is free.
        objective: An `Uncertain`, or a plain function of x. It returns one number.
            `SplitRows` of either sums the processes' shares.
        constraints: Each an `Uncertain` or a plain convex function of x, with one value or many.
            `SplitRows` of either spreads the rows over processes.
        equalities: Plain affine functions of x, which must be 0.

    Functions are written in torch and run in float64.

    >>> import torch
    >>> from torch_oco import Box, Simplex
    >>> mean, spread = torch.tensor([1.25, 1.0]), torch.tensor([0.5, 0.125])
    >>> gain = Uncertain(lambda x, u: (mean + spread * u) @ x, over=Box(-1, 1), shape=(2,))
    >>> result = RobustProblem([0.5, 0.5], Simplex(), objective=gain).maximize()
    >>> print(result.status, round(result.value, 6), result.x.tolist())
    optimal 0.875 [0.0, 1.0]
    """

    # Whether the latest solve passed the second look, so that a brief one will do for the next.
    _passed = False

    def __init__(
        self,
        x0: ArrayLike,
        x_map: Sets = None,
        objective: Source | SplitRows | None = None,
        constraints: Sequence[Source | SplitRows] = (),
        equalities: Sequence[Callable[[Any], Tensor]] = (),
    ) -> None:
        with plain_modes(x0):
            self._decision = Block(x_map, x0, "x0")
        self.objective = objective
        self.constraints, self.equalities = _listed(constraints), _listed(equalities)
        for role, source in self._sources(with_objective=True).items():
            split = isinstance(source, SplitRows) and not role.startswith("equalities")
            if not (split or isinstance(source, Uncertain) or callable(source)):
                raise TypeError(f"{role} must be an Uncertain or a function of x, not {source!r}")
        self._maximised = False

    def _stored(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key != "_passed"}
        return fields | {"_decision": _as_given(self._decision)}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        vars(self).update(fields)
        x0, x_map = fields["_decision"] if version else _as_given(fields["_decision"])
        with plain_modes(x0):
            self._decision = Block(x_map, x0, "x0")

    def minimize(
        self,
        tol: float = 1e-6,
        *,
        atol: float | None = None,
        warm_start: RobustResult | ArrayLike | None = None,
        pairing: Pairing | None = None,
        max_rounds: int | None = 100_000,
        time_limit: float | None = None,
        log_dir: "LogTarget | None" = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
        method: MethodChoice = "auto",
    ) -> RobustResult:
        """Minimise the objective's worst case.

        The result's `proved` says which ends of the interval are proofs. `upper` is an estimate if
        no point could be proved feasible, and `lower` is -inf if an unbounded set allows no proof.

        Args:
            tol: Stop at gap ≤ atol + tol·max(|lower|, |upper|).
            atol: By default tol/1000 of the objective's own scale.
            warm_start: A decision, or the result of a problem with the same shapes.
            pairing: Bisect on the objective's level with one of the paper's pairings. That is far
                slower than the default engine.
            max_rounds: Stop after this many rounds, with the best interval so far.
            time_limit: Likewise, after this many seconds. Ctrl-C does the same.
            log_dir: A folder or a `SummaryWriter` for the curves.
            progress: Show a progress bar.
            checkpoint: A file to resume from if it exists, and to save to as the run goes.
            method: "auto" takes the method that should be quickest. "players" keeps to gradients.
        """
        options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
        return self._optimise(
            False, Tolerance(tol, atol), warm_start, pairing, options, allows_solvers(method)
        )

    def maximize(
        self,
        tol: float = 1e-6,
        *,
        atol: float | None = None,
        warm_start: RobustResult | ArrayLike | None = None,
        pairing: Pairing | None = None,
        max_rounds: int | None = 100_000,
        time_limit: float | None = None,
        log_dir: "LogTarget | None" = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
        method: MethodChoice = "auto",
    ) -> RobustResult:
        """Maximise the objective's least value over its scenarios: `minimize`'s mirror image."""
        options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
        return self._optimise(
            True, Tolerance(tol, atol), warm_start, pairing, options, allows_solvers(method)
        )

    def check_feasibility(
        self,
        eps: float,
        pairing: Pairing | None = None,
        *,
        max_rounds: int | None = 100_000,
        time_limit: float | None = None,
        log_dir: "LogTarget | None" = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
        method: MethodChoice = "auto",
    ) -> FeasibilityResult:
        """Find an x whose constraints are all ≤ `eps` in the worst case, or prove none is ≤ 0.

        The status is `feasible` or `infeasible` (Theorem 6). The objective plays no part.
        `pairing` chooses one of the paper's methods in place of the default engine. The other
        arguments are `minimize`'s.
        """
        options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
        limits, eps = options.limits, number(eps, "eps", zero=True)
        solvers = allows_solvers(method)
        if not self.constraints and not self.equalities:
            raise ValueError("the problem has no constraints, so every x in its set is feasible")

        def solve(sources: Sources, solvers: bool, earlier: int) -> Looked[FeasibilityResult]:
            model, prober, start = self._prepared_in_time(sources, False, limits, pairing)
            saver = Saver(checkpoint, "RobustProblem.check_feasibility", model.outline, model.ranks)
            starts, weights = resumed(model, saver.state, [start], None)
            search = FeasibilitySearch(
                model, prober, starts, weights, eps, pairing, limits, solvers
            )
            settings = {"eps": eps, "pairing": pairing}
            ending = self._run(model, search, saver, options, settings, earlier)
            result = search.result(ending, tuple(options.history))
            return self._review(model, sources, limits).of_result(result, eps)

        try:
            return self._checked(solve, self._sources(with_objective=False), solvers, options)
        except Overdue as stop:
            return FeasibilityResult(
                **self._unstarted(stop),
                scenario_regret=math.inf,
                decision_regret=math.inf,
                tau=1.0,
                scenario_guarantee=None,
                decision_guarantee=None,
            )

    def worst_case(
        self,
        x: ArrayLike,
        tol: float = 1e-9,
        *,
        maximize: bool | None = None,
        max_rounds: int | None = 2000,
        time_limit: float | None = None,
    ) -> Audit:
        """Audit any decision: each function's worst scenario, its value, and a proven bound.

        Args:
            x: The decision. It need not be feasible.
            tol: How near each bound should come to its value, relative to the row's size.
            maximize: Whether the objective is a gain, whose worst case is its least value. By
                default as in the latest `minimize` or `maximize`, and before those False.
            max_rounds: The most rounds to spend on each uncertain function.
            time_limit: The most seconds to spend in all.
        """
        limits, tol = Limits(max_rounds, time_limit), number(tol, "tol", zero=True)
        maximised = self._maximised if maximize is None else maximize

        def audited(sources: Sources, decision: Tensor) -> Audit:
            model, prober, start = self._prepared(sources, maximised, limits)
            point, unbounded = [decision, *start[1:]], model.examine_at(decision)
            prober.around([self._decision.project(decision), *start[1:]])
            prober.settle_at(point)
            found = _conic_worst_cases(model, decision, limits)
            found = found or worst_cases(model, point, tol, limits)
            found = found._replace(upper_bounds=found.upper_bounds.masked_fill(unbounded, math.inf))
            report = audit(model, found)
            return self._review(model, sources, limits).of_audit(report, decision)

        with plain_modes(self._decision.start):
            decision, sources = self._decision.packed(x, "x"), self._sources(with_objective=True)
            report = audited(sources, decision)
            if report.message and not limits.reached(0):
                with suppress(ValueError):
                    return audited(_unread(sources), decision)
            return report

    def _optimise(
        self,
        maximised: bool,
        tolerance: Tolerance,
        warm_start: RobustResult | ArrayLike | None,
        pairing: Pairing | None,
        options: RunOptions,
        solvers: bool,
    ) -> RobustResult:
        limits = options.limits
        if self.objective is None:
            raise ValueError("the problem has no objective; give one, or call check_feasibility")

        def solve(sources: Sources, solvers: bool, earlier: int) -> Looked[RobustResult]:
            model, prober, start = self._prepared_in_time(sources, maximised, limits, pairing)
            starts, weights = [start], None
            if warm_start is not None:
                warm, weights = warmed(model, warm_start, start)
                starts.insert(0, warm)
            saver = Saver(options.checkpoint, "RobustProblem", model.outline, model.ranks)
            starts, weights = resumed(model, saver.state, starts, weights)
            search = OptimumSearch(
                model, prober, starts, weights, tolerance, limits, solvers, pairing
            )
            sense = "maximize" if maximised else "minimize"
            settings = {"sense": sense, "tol": tolerance.tol, "pairing": pairing}
            ending = self._run(model, search, saver, options, settings, earlier)
            result = search.result(ending, tuple(options.history))
            return self._review(model, sources, limits).of_result(result, search.standing()[1])

        try:
            result = self._checked(solve, self._sources(with_objective=True), solvers, options)
        except Overdue as stop:
            result = RobustResult(**self._unstarted(stop))
        self._maximised = maximised
        return result

    def _checked(
        self,
        solve: Callable[[Sources, bool, int], Looked[_Result]],
        sources: Sources,
        solvers: bool,
        options: RunOptions,
    ) -> _Result:
        """Solve. If the second look doubts the result, spend what is left on the players alone."""
        with plain_modes(self._decision.start):
            first = solve(sources, solvers, 0)
            self._passed, rounds = not first.doubts, first.result.rounds
            if self._passed or options.limits.reached(rounds):
                return first.withdrawn()
            options.limits.rounds -= rounds
            options.history.clear()
            with suppress(Overdue):
                return first.or_again(lambda: solve(_unread(sources), False, rounds))
            return first.withdrawn()

    def _review(self, model: Model, sources: Sources, limits: Limits) -> Review:
        return Review(model, list(sources.values()), brief=self._passed or limits.hurried)

    def _sources(self, with_objective: bool) -> Sources:
        sources: Sources = {}
        if with_objective and self.objective is not None:
            sources["objective"] = self.objective
        sources |= {f"constraints[{i}]": source for i, source in enumerate(self.constraints)}
        return sources | {f"equalities[{i}]": source for i, source in enumerate(self.equalities)}

    def _unstarted(self, stop: Overdue) -> dict[str, Any]:
        """The fields of a result whose set-up was stopped. It claims nothing."""
        return {
            "x": self._decision.shown(self._decision.start.clone()),
            "y": (),
            "value": math.nan,
            "lower": -math.inf,
            "upper": math.inf,
            "rounds": 0,
            **Ending.limit(str(stop))._asdict(),
            "proved": (),
            "convexity": None,
            "violation": math.inf,
            "worst_case": Audit(None, (), (), math.inf, True, "the set-up was stopped"),
            "multipliers": (),
            "scenarios": (),
        }

    def _prepared_in_time(
        self, sources: Sources, maximised: bool, limits: Limits, pairing: Pairing | None
    ) -> tuple[Model, Prober, Point]:
        """`_prepared`, which Ctrl-C or the time limit ends with `Overdue` unless ranks share it."""
        split = any(isinstance(source, SplitRows) for source in sources.values())
        with nullcontext() if split else time_limited(limits.seconds_left()):
            return self._prepared(sources, maximised, limits, pairing)

    def _prepared(
        self, sources: Sources, maximised: bool, limits: Limits, pairing: Pairing | None = None
    ) -> tuple[Model, Prober, Point]:
        """The checked and scaled model."""
        if not isinstance(pairing, Pairing | None):
            raise TypeError(
                f"pairing must be a Pairing, such as Pairing.baseline(), not {pairing!r}"
            )
        terms = [
            SplitTerm(
                source, role, self._decision, -1.0 if maximised and role == "objective" else 1.0
            )
            if isinstance(source, SplitRows)
            else Term(
                source,
                role,
                self._decision,
                sign=-1.0 if maximised and role == "objective" else 1.0,
                equality=role.startswith("equalities"),
                optional=role != "objective",
            )
            for role, source in sources.items()
        ]
        has_objective = "objective" in sources
        if not any(term.rows for term in terms):
            raise ValueError("no objective and no constraint with a limit is in play; give some")
        if has_objective and terms[0].rows != 1:
            raise ValueError(f"{terms[0].name} returned {terms[0].rows} values; return one number")
        for term in terms:
            term.examine(self._decision)
        model = Model(self._decision, terms, has_objective)
        prober, limits.ranks = Prober(model), model.ranks
        start = prober.start()
        if pairing is not None:
            alphas = [
                s.alpha if isinstance(s, StronglyConvex) else 0.0 for s in (pairing.x, pairing.u)
            ]
            prober.require_strength(*alphas)
        return model, prober, start

    def _run(
        self,
        model: Model,
        search: OptimumSearch | FeasibilitySearch,
        saver: Saver,
        options: RunOptions,
        shown: Mapping[str, object],
        earlier: int,
    ) -> Ending:
        settings = {**shown, "x": self._decision.outline()}
        for term in model.terms[:50]:
            settings[term.name] = f"{term.shape.numel()} rows, {term.uncertain or 'certain'}"
        with options.limits.together():
            dashboard = Dashboard(options.log_dir, "robust", CHARTS, lambda: settings)
        search.rounds = saver.state["rounds"] if saver.state else earlier
        dashboard.resume(search.rounds)
        return run(search, options, dashboard, Saving(saver, search.state))


def _conic_worst_cases(model: Model, x: Tensor, limits: Limits) -> Decision | None:
    """By a solver, where some worst case is not a set's own `maximizer`."""
    if all(term.affine_in_u and not term.cut for term in model.terms) or data_of(model) is None:
        return None
    try:
        lifted = LiftedModel(model, limits)
        found = lifted.decision(lifted.solver.upper_bound(lifted.entries(x)))
    except Unliftable:
        return None
    return found if found.upper_bounds.isfinite().all() else None


def _as_given(block: Any) -> tuple[Any, Sets]:
    """The start and the sets from which a block, or the fields of a released one, can be made."""
    if named := getattr(block, "named", None):
        starts = {key: block.start[f.place].view(f.shape).clone() for key, f in named.items()}
        return starts, {key: factor.geometry.map for key, factor in named.items()}
    return block.start, block.map if hasattr(block, "map") else block.geometry


def _unread(sources: Sources) -> Sources:
    return {role: unread(source) for role, source in sources.items()}


def _listed(sources: Any) -> list[Source | SplitRows]:
    return (
        [sources]
        if isinstance(sources, Uncertain | SplitRows) or callable(sources)
        else list(sources)
    )
