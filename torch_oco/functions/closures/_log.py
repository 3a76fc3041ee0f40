"""What the calls of a closure have shown so far: its structure, and whether it changes."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, cast

import torch
from torch import Tensor

from torch_oco._precision import epsilon
from torch_oco.functions import Reading, interior, read_closure
from torch_oco.functions.closures._trace import Feedback, Trace
from torch_oco.maps import Geometry

# A closure that takes more kinds of steps than this is read no more, and taken to have kinks.
_MOST_READINGS = 8
# So many measurements of its rounding count. Older ones may be of far larger values.
_MOST_ERRORS = 3
_FORMAT = 1


class CallLog:
    """Watches the calls of a closure that is convex in some groups of tensors, concave in others.

    Attributes:
        changed: Whether two calls since the last restart have differed in their steps or data.
        trusted: False if the sums of a loaded checkpoint may be of another closure than this.
        seen: Whether it has been called since the last load.
        precision: The coarsest machine epsilon of any call.
        terms: The size of the terms that cancelled within it when they were last measured.
        errors: The latest rounding errors that were measured, as `Accuracy.after` takes them.
        reading: The graph of the latest call that was read.
        unproved: Whether any reading has failed to prove its convexity.
        aliased: Whether it can read its parameters without torch, as through a NumPy array.
        least_perturbation: The share of the way into the sets that a perturbation must go.
    """

    def __init__(self, name: str, convex: Sequence[bool]) -> None:
        self._name = name
        self._wanted = ["convex" if flag else "concave" for flag in convex]
        self.changed, self.trusted, self.seen = False, True, False
        self.precision = self.least_perturbation = self.terms = self._epsilon = 0.0
        self._measured = self.aliased = False
        self._feedback = Feedback.NONE
        self.errors: list[tuple[float, float]] = []
        self._kinked: bool
        self._forget_readings()
        self._trace: Trace | None = None
        self._checksum: int | None = None

    @property
    def perturbs(self) -> bool:
        """Whether gradients must be taken at a perturbed point to be subgradients."""
        # Whether the chain rule holds at a kink may depend on the signs of the data.
        return bool(self._kinds) and (self._irregular or (self._kinked and self.changed))

    @property
    def convexity(self) -> Literal["proved", "probed"]:
        return "probed" if self.unproved or self.changed or not self._kinds else "proved"

    def call(
        self,
        function: Callable[[], Tensor],
        groups: Sequence[Sequence[tuple[Tensor, Geometry]]],
        others: Sequence[Tensor],
        around: Callable[[Callable[[], Tensor]], Tensor] | None,
        *,
        compare: bool,
        measure: bool,
    ) -> Tensor:
        """Call `function`, by way of `around` if that is given.

        `compare` looks for changes in its data that torch has not seen. `measure` updates `terms`.
        """
        variables = [*(tensor for group in groups for tensor, _ in group), *others]
        trace = Trace(variables)

        def traced() -> Tensor:
            return trace.run(function)

        self._fresh = not self._kinds or (measure and (self.changed or self._kinked) and not around)
        if self._fresh:
            value = self._read_call(traced, groups, others)
        else:
            value = around(traced) if around else traced()
        last = self._trace
        if last and not compare and trace.same_as(last) and trace.dtypes == last.dtypes:
            return value
        if not self.perturbs:
            # Autocast and TF32 can narrow the very same steps.
            if compare or last is None:
                self._epsilon = epsilon(torch.float32, variables[0].device)
            kind = (tuple(trace.steps), frozenset(trace.dtypes), self._epsilon)
            if self._kinds and kind not in self._kinds:
                self._read_call(function, groups, others)
                self._fresh = True
            self._kinds.add(kind)
            self._irregular |= len(self._kinds) > _MOST_READINGS
        self.precision = max([self.precision, *(_eps(dtype) for dtype in trace.dtypes)])
        self._compare(trace, compare)
        if measure or not self._measured:
            self._measure(variables)
        return value

    def replay(self) -> Reading | None:
        """The reading of the very last call, if there is one and it can be run at other points."""
        return self.reading if self._fresh and self.reading and self.reading.replayable else None

    @property
    def feedback(self) -> Feedback:
        """Whether what looked like new data may have been values taken out of the variables."""
        escapes = {escape.name for escape in self.reading.escapes} if self.reading else set()
        steered = Feedback.POSSIBLE if escapes - {".item()", "float()"} else Feedback.NONE
        return Feedback.LIKELY if self.aliased else max(self._feedback, steered)

    def note_alias(self) -> None:
        """No reading shows what the closure does with an alias, so none proves anything."""
        self.aliased = self.unproved = self._irregular = True

    def newly_unproved(self) -> bool:
        """Whether the last call was read, and is unproved for a reason not met before."""
        reading = self.replay()
        if not (reading and self.unproved):
            return False
        curvatures = map(reading.curvature, range(len(self._wanted)))
        kind = (tuple(curvatures), frozenset(what.name for what in reading.unread))
        new = kind not in self._unproved_kinds
        self._unproved_kinds.add(kind)
        return new

    def note_errors(self, errors: tuple[float, float]) -> None:
        self.errors = [*self.errors, errors][-_MOST_ERRORS:]

    def note_edit(self) -> None:
        """Record a change that no call would show, such as to a set or a frozen parameter."""
        self.changed |= self.seen
        self._forget_readings()

    def review(self) -> None:
        """Look, with no call, for changes to the last call's data that torch has not seen."""
        if self._trace:
            self._compare(self._trace, thorough=True)

    def avoid_edges(self) -> None:
        """Perturb every later point, since the closure is not finite on some edge."""
        self._irregular = True

    def edited(self, look: Callable[[], object]) -> bool:
        """Whether the closure now differs from the one last seen before the loaded checkpoint."""
        saved = self._checksum
        look()
        assert self._trace is not None
        return saved is not None and saved != self._trace.checksum()

    def restart(self) -> None:
        """Take the next call for the first."""
        if self.changed or not self.trusted:
            self._forget_readings()
        self.changed, self.trusted = False, True
        self._trace = self._checksum = None

    def state_dict(self) -> dict[str, Any]:
        checksum = self._trace.checksum() if self.changed and self._trace else self._checksum
        return {
            "format": _FORMAT,
            "checksum": checksum,
            "changed": self.changed,
            "vouched": self.trusted,
            "precision": self.precision,
            "terms": self.terms if self._measured else None,
            "errors": [list(errors) for errors in self.errors],
        }

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """The first release saved no state, so its sums are not trusted."""
        state = state or {"checksum": None, "changed": False, "vouched": False}
        self._checksum, self.changed = state["checksum"], state["changed"]
        self.trusted, self.seen, self._trace = state["vouched"], False, None
        self.precision = max(self.precision, state.get("precision", 0.0))
        self.terms, self._measured = state.get("terms") or 0.0, state.get("terms") is not None
        self.errors = [(bound, slope) for bound, slope in state.get("errors", ())]
        self._forget_readings()

    def _forget_readings(self) -> None:
        # The sequences of steps that have been read.
        self._kinds: set[Hashable] = set()
        self._unproved_kinds: set[Hashable] = set()
        self.reading: Reading | None = None
        self.unproved = self._irregular = self.aliased
        self._fresh = self._kinked = self._random = False

    def _measure(self, variables: Sequence[Tensor]) -> None:
        """Update `terms`."""
        sizes = self.reading.size(*(z.detach() for z in variables)) if self.reading else None
        self.terms, self._measured = 0.0 if sizes is None else float(sizes.sum()), True

    def _compare(self, trace: Trace, thorough: bool) -> None:
        """If the data have changed, set `changed`; or, just after a load, clear `trusted`."""
        known = self._trace is not None and trace.same_as(self._trace)
        if not self.changed and (thorough or not known):
            checksum = trace.checksum()
            if self._checksum not in (None, checksum):
                self.changed, self.trusted = self.seen, self.trusted and self.seen
                self._measured = False
            self._checksum = checksum
        if self.changed and self._trace and trace is not self._trace:
            self._feedback = max(self._feedback, trace.feedback_since(self._trace))
        self._trace, self.seen = trace, True
        self.changed |= self._random

    def _read_call(
        self,
        function: Callable[[], Tensor],
        groups: Sequence[Sequence[tuple[Tensor, Geometry]]],
        others: Sequence[Tensor],
    ) -> Tensor:
        """Call `function` under the recorder, and keep what its graph shows."""
        members = [member for group in groups for member in group]
        ranges = [geometry.ranges(z) if z.numel() else None for z, geometry in members]
        tensors = [*([tensor for tensor, _ in group] for group in groups), others]
        value, reading = read_closure(function, tensors, [*ranges, *(None for _ in others)])
        if reading is not None:
            self._note(reading)
            if reading.kinked:
                generator = torch.Generator().manual_seed(0)
                inside = [
                    [*(_inside(*member, generator) for member in members), *others]
                    for _ in range(2)
                ]
                self.least_perturbation = max(
                    self.least_perturbation, reading.least_perturbation(*inside)
                )
        return cast(Tensor, value)

    def _note(self, reading: Reading) -> None:
        if reading.stale:
            raise ValueError(
                f"{self._name} uses {reading.stale[0]}: it was made from a parameter outside the "
                "closure, so it does not follow that parameter. Compute it inside, or detach it"
            )
        wanted, self.reading = [*self._wanted, None], reading
        self.unproved |= not reading.proves(wanted)
        self._kinked |= reading.kinked
        self._irregular |= reading.needs_perturbation(wanted)
        self._random |= any(unread.name == "random" for unread in reading.unread)
        self.precision = max(self.precision, reading.precision)


def _inside(tensor: Tensor, geometry: Geometry, generator: torch.Generator) -> Tensor:
    zeros = torch.zeros_like(tensor, dtype=torch.float64)
    return interior(geometry, geometry.project(zeros), 1.0, generator) if zeros.numel() else zeros


def _eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0
