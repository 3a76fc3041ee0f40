"""A user's closure over optimizers' parameters, differentiated so that bounds may rest on it.

It is read when it is first called, and again if it takes other steps. Where autograd's answer
might not be a subgradient, every later call is made a tiny random nudge away.
"""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

from torch_oco._modes import plain_modes
from torch_oco._precision import EPSILON, InFloat64
from torch_oco.functions import Nudge, differentiate, require_curvature, require_scalar
from torch_oco.maps import Geometry
from torch_oco.players import Driver
from torch_oco.proofs import Accuracy, Convexity, Interval, tangent_bounds
from torch_oco.search.rounds._aliases import holds_alias
from torch_oco.search.rounds._standing import StandingIn, holding, holding_unseen
from torch_oco.search.rounds._tangent import Member, Tangent, handed_over, members_of
from torch_oco.search.rounds._trust import (
    Audit,
    Confinement,
    accumulate,
    distributed,
    hooked,
    hooks_changed,
    unhooked_gradients,
)
from torch_oco.search.rounds._witness import Witness

_UNALTERED = "drop any hook, custom backward or option that alters gradients"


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
        fetches: Whether it has given two values for one point and round.
        witness: What is known of those calls.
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
        self.function, self.name, self.drivers, self._others = function, name, drivers, others
        self._regrets, self.calls, self.probed_at = regrets, 0, 0
        self.fetches = False
        self._obstacle = None if certify else "no interval was asked for (certify=False)"
        with self.modes():
            for tensor in (*self.parameters, *others):
                _leave_inference_mode(tensor)
            self._obstacle = self.obstacle()
        self.witness = Witness(name, [not driver.ascends for driver in drivers])
        self._members: list[Member] = []
        self._parameters: list[Tensor] = []
        self._maps = self._present_maps()
        self._groups: list[list[tuple[Tensor, Geometry]]] = []
        self._accuracy = Accuracy(0.0, 0)
        self._nudges: dict[tuple[int, float], list[Nudge]] = {}
        self._stands_in, self._confinement = True, Confinement()

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for driver in self.drivers for parameter in driver.parameters]

    @property
    def convexity(self) -> Convexity | None:
        return None if self.obstacle() else self.witness.convexity

    def members(self) -> list[Member]:
        """The drivers' present parameters, which the private methods then rely on."""
        if not self.witness.seen:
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
        """What a call from the user is sheltered by. Autocast is the user's choice, and stays."""
        return plain_modes(self.drivers[0].parameters[0], grad=True, autocast=True)

    def round(self) -> AbstractContextManager[None]:
        """Encloses a round, so that it is played inside the sets whatever was edited before it."""
        if self._obstacle:
            return nullcontext()
        self._review_sets()
        return self._confinement.round(self.members(), self.witness.note_edit)

    def review(self) -> None:
        """Notice what has been edited since the last call."""
        self._review_sets()
        self.witness.review()

    def obstacle(self) -> str | None:
        """Why no bound can rest on it, if that is so."""
        found = (driver.obstacle() for driver in self.drivers if self._regrets)
        return self._obstacle or next(filter(None, found), None)

    def accuracy(self) -> Accuracy:
        if not self._members:
            self.members()
        witness, (precision, entries, *_) = self.witness, self._accuracy
        assumed = Accuracy(max(precision, witness.precision), entries, witness.terms)
        return assumed.after(witness.errors)

    def differentiate(self, index: int, final: bool = False) -> Tangent:
        """Leave each driver the gradient that it is to follow in round `index`.

        `final` marks the call that the round is charged with.
        """
        if self._obstacle:
            self.calls += 1
            value = differentiate(self.function, self.name, self.parameters).detach()
            tangent = Tangent(value, float(value))
        else:
            # Curvature is tested, and the data are looked at anew, at rounds 1, 2, 4, 8, ...
            tangent = self._tangent(index, store=True, thorough=final and not index & (index + 1))
            if tangent.nudged:
                tangent = handed_over(tangent, self._members, self.drivers)
        for driver in self.drivers:
            driver.orient()
        return tangent

    def tangent(self, index: int) -> Tangent:
        """A linearisation at the parameters, or a nudge away. It leaves their gradients alone."""
        return self._tangent(index, store=False, thorough=False)

    def tangent_bounds(self, index: int, side: int = 0, exact: bool = False) -> Interval:
        """Bounds on one side's least loss. With `exact`, the upper is for the parameters' own."""
        tangent, driver = self.tangent(index), self.drivers[side]
        sign = -1 if driver.ascends else 1
        parts = [
            (member.geometry, member.modulus, point, sign * gradient)
            for member, point, gradient in zip(self.members(), *tangent.in_float64(), strict=True)
            if member.driver is driver and member.parameter.requires_grad and point.numel()
        ]
        value = self.look() if exact and tangent.nudged else tangent.number
        value = sign * math.inf if math.isnan(value) else value
        return tangent_bounds(sign * tangent.number, parts, sign * value, self.accuracy())

    def look(self) -> float:
        """The value at the parameters themselves, which on an edge may be NaN."""
        self.members()
        return float(self._call(compare=True).detach())

    def look_for_alias(self) -> None:
        if not self.witness.aliased and holds_alias(self.function, self.parameters):
            self.witness.note_alias()

    def give_up(self, cause: str, advice: str) -> None:
        """Rest no bound on it from now on."""
        self._obstacle, self.witness.vouched = f"{cause}; for a proof, {advice}", False

    def at(self, points: Sequence[Tensor]) -> Tensor:
        """The value with float64 `points` standing in for the parameters.

        Raises:
            Unfollowed: If the closure gets past its stand-ins, and its graph cannot be run instead.
        """
        witness, reading = self.witness, self.witness.reading
        if not reading or not reading.replayable or witness.changed or witness.aliased:
            return self._standing_in(points, self._plain)
        if self._stands_in:
            try:
                return self._standing_in(points, self._plain)
            except Unfollowed:
                self._stands_in = False
        return self.on_graph(points)

    def on_graph(self, points: Sequence[Tensor]) -> Tensor:
        """The latest reading's value at `points`. It must be replayable."""
        assert self.witness.reading
        return self.witness.reading.evaluate(*points, *(u.detach() for u in self._others))

    def _present_maps(self) -> list[object]:
        groups = (group for driver in self.drivers for group in driver.optimizer.param_groups)
        return [group.get("mirror_map") for group in groups]

    def _review_sets(self) -> None:
        """A player's set may be replaced, and what was proved on the old one is then in doubt."""
        maps, self._maps = self._maps, self._present_maps()
        if any(map(operator.is_not, maps, self._maps)):
            self.witness.note_edit()
            self._members, self._nudges = [], {}

    def _tangent(self, index: int, store: bool, thorough: bool) -> Tangent:
        self.members()
        if not self.witness.needs_nudge:
            value = self._call(thorough)
            if not (self.witness.changed or _finite(value)):
                # It may be a term such as x·log x, which has a limit on the edge but no value.
                self.witness.avoid_edges()
            if not self.witness.needs_nudge:
                points = self._parameters
                return self._differentiated(value, points, points, index, store, thorough)
            if self.witness.replay():
                # The graph of that call stands in for a second one, which might fetch new data.
                points = self._leaves(index)
                with torch.enable_grad():
                    value = self.on_graph(points)
                return self._differentiated(value, points, points, index, store, thorough)
        # Only float64 has room for a nudge that is tiny and yet breaks every tie.
        precision = max(self._accuracy.precision, self.witness.precision)
        narrow = precision > EPSILON
        if narrow and self._stands_in:
            points = self._leaves(index)
            try:
                value = self._call(thorough, lambda call: self._standing_in(points, call))
                return self._differentiated(value, points, points, index, store, thorough)
            except Unfollowed:
                self._stands_in = False
        size = math.sqrt(precision) if narrow else 0.0
        parameters = self._parameters
        with holding(parameters, self._nudged(index, size)):
            points = [parameter.detach().clone() for parameter in parameters]
            value = self._call(thorough)
            return self._differentiated(value, parameters, points, index, store, thorough)

    def _plain(self) -> Tensor:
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
            if self._obstacle:
                return self._plain()
            if thorough or not self.witness.seen:
                self.look_for_alias()
            return self.witness.call(
                self._plain,
                self._groups,
                self._others,
                around,
                compare=compare or thorough,
                measure=thorough,
            )

    def _standing_in(self, points: Sequence[Tensor], call: Callable[[], Tensor]) -> Tensor:
        mode = StandingIn(self._parameters, points)

        def swapped() -> Tensor:
            # A checkpointed part would be recomputed from the parameters themselves.
            with mode, disable_saved_tensors_hooks("it recomputes or packs saved tensors"):
                return call()

        try:
            # A new one each time, since its copies of the data would miss some kinds of change.
            aliased = self.witness.aliased
            with holding_unseen(self._parameters, points) if aliased else nullcontext():
                value: Tensor = InFloat64(swapped)()
        except RuntimeError as error:
            raise Unfollowed(f"{self.name} cannot be run in float64 ({error})") from error
        if isinstance(value, Tensor) and mode.leaks(value):
            raise Unfollowed(f"{self.name} uses its parameters in compiled or custom code")
        return value

    def _leaves(self, index: int) -> list[Tensor]:
        pairs = zip(self._nudged(index), self._members, strict=True)
        return [point.requires_grad_(member.parameter.requires_grad) for point, member in pairs]

    def _nudged(self, index: int, least: float = 0.0) -> list[Tensor]:
        members, least = self._members, max(least, self.witness.least_nudge)
        if (key := (len(members), least)) not in self._nudges:
            self._nudges = {
                key: [Nudge(m.geometry, least=least, seed=i) for i, m in enumerate(members)]
            }
        return [
            nudge(z.detach().double(), index)
            if z.requires_grad and z.numel()
            else z.detach().to(torch.float64, copy=True)
            for z, nudge in zip(self._parameters, self._nudges[key], strict=True)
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
            value = require_scalar(value, self.name)
        parameters, live = self._parameters, [z for z in inputs if z.requires_grad]
        direct = inputs[0] is parameters[0]
        if store and direct:
            for parameter in parameters:
                parameter.grad = None
            raw = unhooked_gradients(value, live) if hooked(live) else []
            # Unlike autograd.grad, backward lets DistributedDataParallel average the gradients.
            value.backward(inputs=live, retain_graph=thorough)
            gradients = [parameter.grad for parameter in parameters]
        else:
            found = iter(torch.autograd.grad(value, live, retain_graph=thorough, allow_unused=True))
            gradients = [next(found) if z.requires_grad else None for z in inputs]
        if thorough:
            self._require_curvature(value, inputs, gradients, index)
        shown = value.detach() if direct else value.detach().to(parameters[0].dtype)
        nudged = points[0] is not parameters[0]
        tangent = Tangent(shown, value.item(), points, gradients, nudged)
        if thorough or not self.witness.errors:
            self._audit(tangent, thorough)
        if store and not direct:
            accumulate(parameters, gradients)
            live, raw = parameters, gradients if hooked(parameters) else []
        if store and raw and hooks_changed(raw, live):
            self.give_up(f"a hook changes the gradient of {self.name}", _UNALTERED)
        return tangent

    def _audit(self, tangent: Tangent, thorough: bool) -> None:
        """Measure the closure's rounding, and test its gradients where no probe will."""
        witness, errors = self.witness, (0.0, 0.0)
        reading = witness.replay() if witness.changed else witness.reading
        # Across processes the gradient is a mean, of which this closure is one part.
        own = not distributed()
        tested, narrow = thorough and own and not witness.doubtful, witness.precision > EPSILON
        if reading and reading.replayable and (tested or narrow):
            audit = Audit(reading, tangent, self.members(), self._others)
            if tested and audit.contradicts(self.accuracy()):
                cause = f"autograd's answer for {self.name} contradicts its values"
                self.give_up(cause, _UNALTERED)
            if narrow:
                errors = audit.errors(slopes=own, precision=witness.precision)
        witness.note_errors(errors)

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
            if self.witness.convexity != "proved":
                sets = [(inputs[i], self.members()[i].geometry) for i in own if inputs[i].numel()]
                for i in own:
                    inputs[i].grad = gradients[i]
                require_curvature(value, sets, (self.name, driver.name), driver.ascends, seed)


class Unfollowed(ValueError):
    """A closure cannot be run on stand-ins for its parameters."""


def _finite(value: object) -> bool:
    return not (isinstance(value, Tensor) and value.numel() == 1) or math.isfinite(value.item())


def _leave_inference_mode(tensor: Tensor) -> None:
    """Make a tensor from inference mode an ordinary one, in place, so that autograd follows it."""
    if tensor.is_inference():
        torch.utils.swap_tensors(
            tensor, tensor.detach().clone().requires_grad_(tensor.requires_grad)
        )
