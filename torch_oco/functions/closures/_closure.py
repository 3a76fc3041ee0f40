"""A user's closure over optimizers' parameters, differentiated so that bounds may rest on it."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Literal

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

from torch_oco._modes import plain_modes, with_float64
from torch_oco._precision import EPSILON, InFloat64
from torch_oco.functions import Perturbation
from torch_oco.functions.closures._gradients import (
    Accuracy,
    GraphCheck,
    Member,
    Tangent,
    accumulate,
    distributed,
    handed_over,
    hooked,
    hooks_changed,
    members_of,
    require_curvature,
    unhooked_gradients,
)
from torch_oco.functions.closures._log import CallLog
from torch_oco.functions.closures._stand_ins import StandingIn, holding, holding_unseen
from torch_oco.functions.closures._trace import holds_alias
from torch_oco.maps import Geometry
from torch_oco.players import Driver

_UNALTERED = "drop any hook, custom backward or option that alters gradients"
_NO_FLOAT64 = "a proof needs float64, which {} lacks; for one, move the players to the CPU"


class Closure:
    """Calls `function`, which is convex for each of `drivers`, or concave for one that ascends.

    Args:
        function: Takes no arguments, and returns one number.
        name: What errors call it.
        drivers: Those whose parameters get its gradient.
        others: Tensors that it reads and that are meant to change.
        certify: Whether any bound is to rest on it. If not, it is only called.
        regrets: Whether those bounds need the drivers' regrets.

    Attributes:
        calls: How often it has been called.
        probed_at: That number, when its convexity was last probed.
        looks: How many second looks it has had.
        unprovable: Why no bound can ever rest on it, or None.
        fetches: Whether it has given two values for one point and round.
        log: What is known of those calls.
    """

    def __init__(
        self,
        function: Callable[[], Tensor],
        name: str,
        drivers: Sequence[Driver],
        others: Sequence[Tensor] = (),
        *,
        certify: bool,
        regrets: bool = True,
    ) -> None:
        self.function, self.name, self.drivers, self.others = function, name, drivers, others
        self._regrets, self.calls, self.probed_at, self.looks = regrets, 0, 0, 0
        self.fetches = False
        self.unprovable = None if certify else "no interval was asked for (certify=False)"
        with self.modes():
            for tensor in (*self.parameters, *others):
                _leave_inference_mode(tensor)
                if with_float64(tensor.device).type != tensor.device.type:
                    self.unprovable = self.unprovable or _NO_FLOAT64.format(tensor.device.type)
            self.unprovable = self.obstacle()
        self.log = CallLog(name, [not driver.ascends for driver in drivers])
        self._members: list[Member] = []
        self._parameters: list[Tensor] = []
        self._maps = self._present_maps()
        self._groups: list[list[tuple[Tensor, Geometry]]] = []
        self._accuracy = Accuracy(0.0, 0)
        self._perturbations: dict[tuple[int, float], list[Perturbation]] = {}
        self._stands_in = True
        # Copies of the parameters as the last round left them.
        self._left: list[Tensor] = []

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for driver in self.drivers for parameter in driver.parameters]

    @property
    def convexity(self) -> Literal["proved", "probed"] | None:
        return None if self.obstacle() else self.log.convexity

    def members(self) -> list[Member]:
        """The drivers' present parameters. It also refreshes what is cached about them."""
        if not self.log.seen:
            # A checkpoint brings its own copies of the sets.
            self._review_sets()
        parameters = self._parameters = self.parameters
        if len(parameters) != len(self._members):
            self._members = [member for driver in self.drivers for member in members_of(driver)]
            self._groups = [
                [(m.parameter, m.geometry) for m in self._members if m.driver is driver]
                for driver in self.drivers
            ]
            coarsest = max(torch.finfo(parameter.dtype).eps for parameter in parameters)
            self._accuracy = Accuracy(coarsest, sum(p.numel() for p in parameters))
        return self._members

    def modes(self) -> AbstractContextManager[None]:
        """Turns autograd on and inference mode off. Autocast is the user's choice, and stays."""
        return plain_modes(self.drivers[0].parameters[0], grad=True, autocast=True)

    @contextmanager
    def round(self) -> Iterator[None]:
        """Encloses a round. A parameter that was edited out of its set is first put back."""
        if self.unprovable:
            yield
            return
        self._review_sets()
        with torch.no_grad():
            for place, (z, geometry, _, driver) in enumerate(members := self.members()):
                edited = place >= len(self._left) or not torch.equal(z, self._left[place])
                if edited and not z.requires_grad and place < len(self._left):
                    self.log.note_edit()  # A frozen parameter is data.
                edited |= bool(getattr(driver.optimizer, "_optimizer_step_post_hooks", True))
                if edited and z.numel() and not geometry.map.contains(z).all():
                    z.copy_(geometry.enter(z.detach(), f"a parameter of {driver.name}"))
        yield
        self._left = [member.parameter.detach().clone() for member in members]

    def review(self) -> None:
        """Notice what has been edited since the last call."""
        self._review_sets()
        self.log.review()

    def obstacle(self) -> str | None:
        """Why no bound can rest on it, if that is so."""
        found = (driver.obstacle() for driver in self.drivers if self._regrets)
        return self.unprovable or next(filter(None, found), None)

    def accuracy(self) -> Accuracy:
        if not self._members:
            self.members()
        log, (precision, entries, *_) = self.log, self._accuracy
        assumed = Accuracy(max(precision, log.precision), entries, log.terms)
        return assumed.after(log.errors)

    def differentiate(self, index: int, final: bool = False) -> Tangent:
        """Leave each driver the gradient that it is to follow in round `index`.

        `final` marks the call that the round is charged with.
        """
        if self.unprovable:
            self.calls += 1
            with torch.enable_grad():
                value = _require_scalar(self.function(), self.name)
            _backward(value, self.parameters)
            tangent = Tangent(value.detach(), value.item())
        else:
            # Curvature is tested, and the data are looked at anew, at rounds 1, 2, 4, 8, ...
            tangent = self._tangent(index, store=True, thorough=final and not index & (index + 1))
            if tangent.perturbed:
                tangent = handed_over(tangent, self._members, self.drivers)
        for driver in self.drivers:
            driver.orient()
        return tangent

    def tangent(self, index: int) -> Tangent:
        """A linearisation at the parameters, or perturbed. It leaves their gradients alone."""
        return self._tangent(index, store=False, thorough=False)

    def value(self) -> float:
        """The value at the parameters themselves, which on an edge may be NaN."""
        self.members()
        return float(self._call(compare=True).detach())

    def look_for_alias(self) -> None:
        if not self.log.aliased and holds_alias(self.function, self.parameters):
            self.log.note_alias()

    def give_up(self, cause: str, advice: str) -> None:
        """Prove no bound from now on, and say why."""
        self.unprovable, self.log.trusted = f"{cause}; for a proof, {advice}", False

    def at(self, points: Sequence[Tensor]) -> Tensor:
        """The value with float64 `points` standing in for the parameters.

        Raises:
            NotReplayable: If it gets past its stand-ins, and its graph cannot be run instead.
        """
        log, reading = self.log, self.log.reading
        if not reading or not reading.replayable or log.changed or log.aliased:
            return self.raw(points)
        if self._stands_in:
            try:
                return self.raw(points)
            except NotReplayable:
                self._stands_in = False
        return self.on_graph(points)

    def raw(self, points: Sequence[Tensor]) -> Tensor:
        """`at`, from the function itself and never from its graph."""
        return self._standing_in(points, self._plain)

    def on_graph(self, points: Sequence[Tensor]) -> Tensor:
        """The latest reading's value at `points`. It must be replayable."""
        assert self.log.reading
        return self.log.reading.evaluate(*points, *(u.detach() for u in self.others))

    def _present_maps(self) -> list[object]:
        groups = (group for driver in self.drivers for group in driver.optimizer.param_groups)
        return [group.get("mirror_map") for group in groups]

    def _review_sets(self) -> None:
        """A player's set may be replaced, and what was proved on the old one is then in doubt."""
        maps, self._maps = self._maps, self._present_maps()
        if any(map(operator.is_not, maps, self._maps)):
            self.log.note_edit()
            self._members, self._perturbations = [], {}

    def _tangent(self, index: int, store: bool, thorough: bool) -> Tangent:
        """`store` leaves the gradients in the parameters. `thorough` adds the costly checks."""
        self.members()
        if not self.log.perturbs:
            value = self._call(thorough)
            if not (self.log.changed or _finite(value)):
                # It may be a term such as x·log x, which has a limit on the edge but no value.
                self.log.avoid_edges()
            if not self.log.perturbs:
                points = self._parameters
                return self._differentiated(value, points, points, index, store, thorough)
            if self.log.replay():
                # The graph of that call stands in for a second one, which might fetch new data.
                points = self._leaves(index)
                with torch.enable_grad():
                    value = self.on_graph(points)
                return self._differentiated(value, points, points, index, store, thorough)
        # Only float64 has the digits for a perturbation that is tiny and yet breaks every tie.
        precision = max(self._accuracy.precision, self.log.precision)
        narrow = precision > EPSILON
        if narrow and self._stands_in:
            points = self._leaves(index)
            try:
                value = self._call(thorough, lambda call: self._standing_in(points, call))
                return self._differentiated(value, points, points, index, store, thorough)
            except NotReplayable:
                self._stands_in = False
        size = math.sqrt(precision) if narrow else 0.0
        parameters = self._parameters
        with holding(parameters, self._perturbed(index, size)):
            points = [parameter.detach().clone() for parameter in parameters]
            value = self._call(thorough)
            return self._differentiated(value, parameters, points, index, store, thorough)

    def _plain(self) -> Tensor:
        """Call it, unobserved by the log."""
        self.calls += 1
        try:
            return self.function()
        except (RuntimeError, TypeError) as error:
            if "numpy" in str(error).lower():
                advice = "convert NumPy arrays with torch.as_tensor"
                raise type(error)(f"{self.name} failed; {advice} ({error})") from error
            raise

    def _call(
        self,
        thorough: bool = False,
        around: Callable[[Callable[[], Tensor]], Tensor] | None = None,
        compare: bool = False,
    ) -> Tensor:
        with torch.enable_grad():
            if self.unprovable:
                return self._plain()
            if thorough or not self.log.seen:
                self.look_for_alias()
            return self.log.call(
                self._plain,
                self._groups,
                self.others,
                around,
                compare=compare or thorough,
                measure=thorough,
            )

    def _standing_in(self, points: Sequence[Tensor], call: Callable[[], Tensor]) -> Tensor:
        """Run `call` in float64, with `points` in place of the parameters."""
        mode = StandingIn(self._parameters, points)

        def swapped() -> Tensor:
            # A checkpointed part would be recomputed from the parameters themselves.
            with mode, disable_saved_tensors_hooks("it recomputes or packs saved tensors"):
                return call()

        try:
            # A new one each time, since its copies of the data would miss some kinds of change.
            aliased = self.log.aliased
            with holding_unseen(self._parameters, points) if aliased else nullcontext():
                value: Tensor = InFloat64(swapped)()
        except RuntimeError as error:
            raise NotReplayable(f"{self.name} cannot be run in float64 ({error})") from error
        if isinstance(value, Tensor) and mode.leaks(value):
            raise NotReplayable(f"{self.name} uses its parameters in compiled or custom code")
        return value

    def _leaves(self, index: int) -> list[Tensor]:
        pairs = zip(self._perturbed(index), self._members, strict=True)
        return [point.requires_grad_(member.parameter.requires_grad) for point, member in pairs]

    def _perturbed(self, index: int, least: float = 0.0) -> list[Tensor]:
        """The parameters in float64, moved by round `index`'s perturbation."""
        members, least = self._members, max(least, self.log.least_perturbation)
        if (key := (len(members), least)) not in self._perturbations:
            self._perturbations = {
                key: [Perturbation(m.geometry, least=least, seed=i) for i, m in enumerate(members)]
            }
        return [
            perturb(z.detach().double(), index)
            if z.requires_grad and z.numel()
            else z.detach().to(torch.float64, copy=True)
            for z, perturb in zip(self._parameters, self._perturbations[key], strict=True)
        ]

    def _differentiated(
        self,
        value: Tensor,
        inputs: Sequence[Tensor],
        points: Sequence[Tensor],
        index: int,
        store: bool,
        thorough: bool,
    ) -> Tangent:
        """The tangent of `value`, which was computed from `inputs` while they held `points`."""
        with torch.enable_grad():
            value = _require_scalar(value, self.name)
        parameters, live = self._parameters, [z for z in inputs if z.requires_grad]
        direct = inputs[0] is parameters[0]
        if store and direct:
            raw = unhooked_gradients(value, live) if hooked(live) else []
            _backward(value, parameters, keep_graph=thorough)
            gradients = [parameter.grad for parameter in parameters]
        else:
            found = iter(torch.autograd.grad(value, live, retain_graph=thorough, allow_unused=True))
            gradients = [next(found) if z.requires_grad else None for z in inputs]
        if thorough:
            self._require_curvature(value, inputs, gradients, index)
        shown = value.detach() if direct else value.detach().to(parameters[0].dtype)
        perturbed = points[0] is not parameters[0]
        tangent = Tangent(shown, value.item(), points, gradients, perturbed)
        if thorough or not self.log.errors:
            self._check(tangent, thorough)
        if store and not direct:
            accumulate(parameters, gradients)
            live, raw = parameters, gradients if hooked(parameters) else []
        if store and raw and hooks_changed(raw, live):
            self.give_up(f"a hook changes the gradient of {self.name}", _UNALTERED)
        return tangent

    def _check(self, tangent: Tangent, thorough: bool) -> None:
        """Measure the closure's rounding, and test its gradients where no probe will."""
        log, errors = self.log, (0.0, 0.0)
        reading = log.replay() if log.changed else log.reading
        # Across processes the gradient is a mean, of which this closure is one part.
        own = not distributed()
        tested, narrow = thorough and own and not log.unproved, log.precision > EPSILON
        if reading and reading.replayable and (tested or narrow):
            check = GraphCheck(reading, tangent, self.members(), self.others)
            if tested and check.contradicts(self.accuracy()):
                cause = f"autograd's answer for {self.name} contradicts its values"
                self.give_up(cause, _UNALTERED)
            if narrow:
                errors = check.errors(slopes=own, precision=log.precision)
        log.note_errors(errors)

    def _require_curvature(
        self, value: Tensor, inputs: Sequence[Tensor], gradients: Sequence[Tensor | None], seed: int
    ) -> None:
        for driver in self.drivers:
            own = [i for i, member in enumerate(self.members()) if member.driver is driver]
            if all(gradients[i] is None for i in own):
                raise ValueError(
                    f"{self.name} gave {driver.name} no gradient, so no interval would hold; set "
                    "requires_grad on its parameters and look for .detach(), or pass certify=False"
                )
            if self.log.convexity != "proved":
                sets = [(inputs[i], self.members()[i].geometry) for i in own if inputs[i].numel()]
                require_curvature(value, sets, (self.name, driver.name), driver.ascends, seed)


class NotReplayable(ValueError):
    """A closure cannot be run on stand-ins for its parameters."""


def _require_scalar(value: object, name: str) -> Tensor:
    """`value`, if it is one finite number that autograd can follow."""
    if not isinstance(value, Tensor) or not value.requires_grad:
        raise TypeError(
            f"{name} returned {type(value).__name__} with no gradient; compute it from the "
            "parameters with torch operations, without .item(), .detach() or NumPy"
        )
    if value.numel() != 1:
        raise ValueError(f"{name} returned shape {tuple(value.shape)}; return one number")
    if not math.isfinite(value.item()):
        raise ValueError(f"{name} returned {value.item()}, so nothing was changed; keep it finite")
    return value.reshape(())


def _backward(value: Tensor, parameters: Sequence[Tensor], keep_graph: bool = False) -> None:
    """Leave the gradient of `value` in these parameters and no others."""
    for parameter in parameters:
        parameter.grad = None
    # Unlike autograd.grad, backward lets DistributedDataParallel average the gradients.
    value.backward(inputs=[z for z in parameters if z.requires_grad], retain_graph=keep_graph)


def _finite(value: object) -> bool:
    return not (isinstance(value, Tensor) and value.numel() == 1) or math.isfinite(value.item())


def _leave_inference_mode(tensor: Tensor) -> None:
    """Make a tensor from inference mode an ordinary one, in place, so that autograd follows it."""
    if tensor.is_inference():
        torch.utils.swap_tensors(
            tensor, tensor.detach().clone().requires_grad_(tensor.requires_grad)
        )
