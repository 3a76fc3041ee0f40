"""An objective, constraint or equality, as rows that the solvers want at most 0 or least."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.functions import (
    Function,
    Perturbation,
    Reading,
    Verdict,
    examine,
    gradients,
    interior,
    leaves,
    lifting,
)
from torch_oco.loop import Ranks
from torch_oco.maps import Block, Box
from torch_oco.proofs.robust import along, by_row
from torch_oco.robust.model._scenarios import RowByRow, Scenarios
from torch_oco.robust.model._uncertain import Uncertain

Source = Uncertain | Callable[[Any], Tensor]

# A row with no multiplier is given this weight, so that one backward pass also yields its gradient
# in u. It is a power of two, so dividing it out is exact.
_LEAST_WEIGHT = 2.0**-200


class Term:
    """Rows convex in x and concave in u. A maximised objective is negated; h = 0 gives ±h.

    Attributes:
        function: The user's function, of x as one tensor and of u in its declared shape.
        block: The scenarios of all rows, or None for a plain function.
        shape: The shape of its values.
        rows: The number of rows. If `optional`, a plain function may have none, and its values
            that are -inf have none.
        sound: Whether it is ready-made, and so needs no reading or probing.
        reading: Its structure, if it was read.
        proved: Whether its curvature is proved.
        affine_in_u: Whether it is known to be affine in u, even outside its set.
        kinked: Whether autograd's answer may fail to be a subgradient, unless the point is moved by
            at least the share `perturbation`.
    """

    #: The processes that share the rows, if they are split.
    ranks: Ranks | None = None

    def __init__(
        self,
        source: Source,
        role: str,
        decision: Block,
        *,
        sign: float = 1.0,
        equality: bool = False,
        optional: bool = False,
    ) -> None:
        self.sign, self.equality, x = sign, equality, decision.start
        self.uncertain = source if isinstance(source, Uncertain) else None
        if self.uncertain and equality:
            raise TypeError(f"{role} is Uncertain, but an equality must be a plain affine function")
        self.sound = self.proved = self.uncertain is not None and self.uncertain._sound
        self.reading: Reading | None = None
        self._verdict: Verdict | None = None
        self.kinked, self.perturbation = False, 0.0
        self.affine_in_u = self.uncertain is None or self.uncertain._affine
        written = source.function if isinstance(source, Uncertain) else source
        self.function = Function(_of_packed(written, decision), role)
        own_class = self.uncertain is not None and type(source) is not Uncertain
        self.name = f"{role} ({type(source).__name__})" if own_class else self.function.name
        self.function.name = self.name
        self.start: Tensor | None = None
        if self.uncertain:
            self.uncertain._check(decision.shown(x), self.name, sign < 0)
            self.start, cut = self.uncertain._start_and_cut(x.device, self.name)
        with torch.enable_grad():
            values = self.function(*leaves([x] if self.start is None else [x, self.start]))
        self.shape = values.shape if self.uncertain or values.ndim < 2 else values.flatten().shape
        self._stated_shape, optional = self.shape, optional and not self.uncertain
        may_lack_limits = optional and not equality
        self._finite = _FiniteRows.of(self.function, values, decision) if may_lack_limits else None
        if self._finite:
            self.function = Function(self._finite, role)
            self.function.name, self.shape = self.name, torch.Size([int(self._finite.kept.sum())])
        if not (self.shape.numel() or optional):
            raise ValueError(f"{self.name} returned no values; check its data, or leave it out")
        if len(self.shape) > 1 and not getattr(source, "shared", True):
            raise ValueError(
                f"{self.name} returned shape {tuple(self.shape)}; return one number, or a vector "
                "with one for each row of u; or pass shared=True if every value reads the whole u"
            )
        self.rows = self.shape.numel() * (1 + equality)
        self.scenarios: Scenarios | None = None
        self.block: Block | None = None
        self._rows: Callable[..., Tensor] = self.function
        if self.uncertain and self.start is not None:
            self.scenarios = self.uncertain._scenarios(self.start, cut, self.rows, self.name)
            self.block = self.scenarios.block(self.start, f"the scenario of {self.name}")
            if self.scenarios.shared:
                self._rows = RowByRow(self.function, self.start, None)

    @property
    def shared(self) -> bool:
        return self.scenarios is not None and self.scenarios.shared

    @property
    def cut(self) -> bool:
        return self.block is not None and self.block.hull is not self.block

    @property
    def affine(self) -> bool:
        """Whether it is known to be affine in x, and in u, even outside their sets."""
        if self.reading is None:
            return self.uncertain is not None and self.uncertain._affine
        return self.affine_in_u and self.reading.affine_as_written(0)

    def examine(self, decision: Block) -> None:
        """Prove or probe the function's curvature, unless it is ready-made."""
        self._examine(decision, "affine" if self.equality else self._sides[0])

    def examine_at(self, x: Tensor) -> bool:
        """Examine it afresh at an `x` outside its set. Return whether it is concave in u there."""
        try:
            self._examine(Block(Box(x, x), x, "x"), None)
        except ValueError:
            self.reading = self._verdict = None
            self.proved, self.kinked = False, True
            return self.block is None
        return True

    @property
    def _sides(self) -> list[str]:
        return ["convex", "concave"][:: int(self.sign)]

    def _examine(self, decision: Block, wanted: str | None) -> None:
        if self.sound or not self.rows:
            return
        scenarios, start, blocks, sides = self.scenarios, self.start, [decision], [wanted]
        if scenarios and start is not None:
            blocks, sides = [decision, self._as_read(scenarios, start)], [wanted, self._sides[1]]
        verdict = self._verdict = examine(self.function, blocks, sides)
        self.reading, self.proved = verdict.reading, verdict.convexity == "proved"
        self.kinked, self.perturbation = verdict.kinked, verdict.perturbation
        self.affine_in_u = scenarios is None or self.reading.affine_as_written(1)
        if scenarios and start is not None and self.shared and self.affine_in_u:
            low, high = scenarios.declared.ranges(start)
            steps = (high - low).nan_to_num(posinf=0.0)
            self._rows = RowByRow(self.function, start, steps.where(steps > 0, 1.0))

    def _as_read(self, scenarios: Scenarios, start: Tensor) -> Block:
        """The set of the u that the user's function reads."""
        same = self.block and self.rows == 1 and not self.cut and self.block.shape == start.shape
        return self.block if self.block and same else scenarios.as_read(start)

    def off_kinks(self, u: Tensor) -> Tensor:
        """`u`, or a point beside it at which autograd's answer is a true gradient."""
        assert self.block is not None
        if not self.kinked or self.affine_in_u:
            return u
        return self.block.retract(self._perturbed(u)) if self.cut else self._perturbed(u)

    @cached_property
    def _perturbed(self) -> Perturbation:
        assert self.block is not None
        return Perturbation(self.block.geometry, least=self.perturbation, seed=1)

    def probe_near(self, x: Tensor, u: Tensor | None) -> None:
        if self._verdict:
            self._verdict.probe_near(self._arguments(x, u))

    def term_sizes(self, x: Tensor, u: Tensor | None) -> Tensor:
        """For each row, the size of its terms before they cancel, as if they were float64."""
        sizes = None
        if self.reading and (sizes := self.reading.size(*self._arguments(x, u))) is not None:
            sizes = sizes * (self.reading.precision / EPSILON)
        elif self.uncertain and self.sound and u is not None:
            sizes = self.uncertain._sizes(x, self.shown(u))
        if sizes is None or sizes.numel() != self.shape.numel():
            return x.new_zeros(self.rows)
        return self._as_rows(sizes).abs().nan_to_num(0.0, 0.0)

    def values(self, x: Tensor, u: Tensor | None) -> Tensor:
        if u is None:
            return self._as_rows(self.function(x))
        assert self.start is not None
        return self._as_rows(self._rows(x, u if self.shared else u.reshape(self.start.shape)))

    def linearise(
        self, x: Tensor, u: Tensor | None, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The rows, the gradient in x of their weighted sum, and each row's own gradient in u."""
        (values,), slope, (ascent,) = linearise([self], x, [u], [weights])
        return values, slope, ascent

    def direct(
        self, x: Tensor, u: Tensor | None, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None] | None:
        """`linearise`, if the term can do without autograd."""
        if self.uncertain is None or u is None or not self.sound:
            return None
        signed = weights.view(self.shape) if self.sign > 0 else -weights.view(self.shape)
        found = self.uncertain._linearise(x, self.shown(u), signed)
        return found and (self._as_rows(found[0]), found[1], self.sign * found[2].view_as(u))

    def worst(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The exact worst scenario and bounds on the rows there, if the term knows them."""
        found = self.uncertain._worst(x, self.sign) if self.uncertain else None
        return found and (found[0], found[1].reshape(-1))

    def data(self) -> lifting.Data:
        """Its size and kind, as far as they were read."""
        scenarios, reading = self.scenarios, self.reading
        if self.uncertain and self.sound:
            data = self.uncertain._data()
        elif reading is None:
            data = lifting.Data(0, 0, kinks=True, unliftable=True)
        elif self.proved:
            data = lifting.Data.of(reading.output)
        else:
            data = lifting.Data.of(reading.rewritten)._replace(
                kinks=reading.kinked, unliftable=True
            )
        return data._replace(
            costly=data.costly or bool(scenarios and scenarios.costly),
            unliftable=data.unliftable or bool(scenarios and not scenarios.plain.has_conic_form),
        )

    def lifted(self, side: lifting.Side) -> lifting.Sparse:
        """The rows' worst cases over `side`. An equality gives h alone."""
        if self.uncertain and self.scenarios and self.sound:
            return self.uncertain._lifted(side, self.scenarios.region, self.sign)
        assert self.reading is not None
        if self.scenarios is None:
            return lifting.lift(self.reading, side, self.sign)
        region = self.scenarios.single
        return lifting.lift_uncertain(self.reading, side, region, self.shared, self.sign)

    def along(self, per_row: Tensor, like: Tensor) -> Tensor:
        return along(per_row, like)

    def by_row(self, entries: Tensor) -> Tensor:
        return by_row(entries, self.rows)

    def shown(self, u: Tensor) -> Tensor:
        """`u` in the shape that the user declared; for a shared one, after that of the values."""
        assert self.start is not None
        return u.reshape((*self.shape, *self.start.shape) if self.shared else self.start.shape)

    def stated(self, values: Tensor, filler: float) -> Tensor:
        """A number for each of the user's values, `filler` being for those without a limit."""
        whole = self._finite.restored(values, filler) if self._finite else values
        return whole.reshape(self._stated_shape)

    def unstated(self, values: Tensor) -> Tensor | None:
        """The inverse of `stated`, or None if `values` do not fit."""
        if values.numel() != self._stated_shape.numel():
            return None
        return values.reshape(-1)[self._finite.kept] if self._finite else values.reshape(-1)

    def check_unlimited(self, x: Tensor) -> None:
        if self._finite:
            self._finite.check(x)

    def findings(self, x: Any, u: Tensor) -> tuple[Tensor, Any]:
        """A worst `u` as the user knows it, and the distribution that it stands for, if any."""
        assert self.uncertain is not None
        return self.uncertain._scenario(x, self.shown(u)), self.uncertain._distribution(x, u)

    def _arguments(self, x: Tensor, u: Tensor | None) -> list[Tensor]:
        """A point for the user's function. Of a shared scenario's copies, it takes the first."""
        if u is None or self.start is None:
            return [x]
        return [x, (u[0] if self.shared else u).reshape(self.start.shape)]

    def _as_rows(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1)
        if self.equality:
            return torch.cat([rows, -rows])
        return rows if self.sign > 0 else -rows


def _of_packed(function: Callable[..., Tensor], decision: Block) -> Callable[..., Tensor]:
    """`function`, taking named variables as the one vector that holds them."""
    if not callable(function) or not decision.named:
        return function

    def unpacking(x: Tensor, *rest: Tensor) -> Tensor:
        return function(decision.shown(x), *rest)

    unpacking.__name__ = getattr(function, "__name__", type(function).__name__)
    return unpacking


def linearise(
    terms: Sequence[Term], x: Tensor, scenarios: Sequence[Tensor | None], weights: Sequence[Tensor]
) -> tuple[list[Tensor], Tensor, list[Tensor | None]]:
    """`Term.linearise` for several terms, with one backward pass and their slopes summed."""
    values: list[Tensor] = []
    ascents: list[Tensor | None] = [None] * len(terms)
    slopes, parts, traced = [], [], []
    inputs = leaves([x])
    for index, (term, u, weight) in enumerate(zip(terms, scenarios, weights, strict=True)):
        if direct := term.direct(x, u, weight):
            values.append(direct[0])
            slopes.append(direct[1])
            ascents[index] = direct[2]
            continue
        if u is not None:
            weight = weight.clamp(min=_LEAST_WEIGHT)
            traced.append((index, term.along(weight, u)))
            inputs += leaves([u])
        with torch.enable_grad():
            rows = term.values(inputs[0], None if u is None else inputs[-1])
            parts.append(rows @ weight)
        values.append(rows.detach())
    if parts:
        with torch.enable_grad():
            slope, *found = gradients(sum(parts[1:], parts[0]), inputs)
        slopes.append(slope)
        for (index, weight), gradient in zip(traced, found, strict=True):
            ascents[index] = gradient / weight
    return values, sum(slopes[1:], slopes[0]), ascents


# The values of a constraint that have a limit. One such as x - inf holds everywhere.


class _FiniteRows:
    """`function` with only the values that are `kept`.

    Leaving a constraint out keeps every lower bound true. A decision is held to it by `check`.
    """

    def __init__(self, function: Function, kept: Tensor) -> None:
        self._function, self.kept, self._places = function, kept, kept.nonzero()[:, 0]

    @classmethod
    def of(cls, function: Function, values: Tensor, decision: Block) -> "_FiniteRows | None":
        """None if every value has a limit. `values` are those at the start."""
        kept, generator = ~values.detach().reshape(-1).isneginf(), torch.Generator().manual_seed(0)
        # A value may only have underflowed at the start, as the logarithm of a sum of exps does.
        for place in () if kept.all() else (decision.start, decision.project(0 * decision.start)):
            point = interior(decision.geometry, place, 1.0, generator)
            kept |= function(point).detach().reshape(-1).isfinite()
        return None if kept.all() else cls(function, kept)

    def __call__(self, x: Tensor) -> Tensor:
        return self._function(x).reshape(-1)[self._places]

    def restored(self, values: Tensor, filler: float) -> Tensor:
        """One number for each of the user's values, from one for each that was kept."""
        return torch.full_like(self.kept, filler, dtype=values.dtype).masked_scatter(
            self.kept, values
        )

    def check(self, x: Tensor) -> None:
        if (self._function(x).reshape(-1)[~self.kept] != -math.inf).any():
            raise ValueError(
                f"{self._function.name} is -inf at the start but not everywhere, so it is not "
                "convex or it underflows there; check the signs, or start where it is finite"
            )
