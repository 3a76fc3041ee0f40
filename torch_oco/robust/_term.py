"""An objective, constraint or equality, as rows that the solvers want at most 0 or least."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_oco.functions import Function, gradients, leaves
from torch_oco.loop import Ranks
from torch_oco.maps import Block, Box, Geometry
from torch_oco.robust._uncertain import Uncertain

Source = Uncertain | Callable[[Tensor], Tensor]

# A row with no multiplier is given this weight, so that one backward pass also yields its gradient
# in u. It is a power of two, so dividing it out is exact.
_LEAST_WEIGHT = 2.0**-200


class Term:
    """Rows convex in x and concave in u. A maximised objective is negated; h = 0 gives ±h.

    Attributes:
        block: The scenario's variable, or None for a plain function.
        shape: The shape of the user's values: () or (m,).
        rows: The number of rows.
        sound: Whether it is ready-made, and so needs no probing.
    """

    #: The processes that share the rows, if they are split.
    ranks: Ranks | None = None

    def __init__(
        self, source: Source, role: str, x: Tensor, *, sign: float = 1.0, equality: bool = False
    ) -> None:
        self.sign, self.equality = sign, equality
        self.uncertain = source if isinstance(source, Uncertain) else None
        if self.uncertain and equality:
            raise TypeError(f"{role} is Uncertain, but an equality must be a plain affine function")
        self.sound = self.uncertain is not None and self.uncertain._sound
        self._function = Function(
            source.function if isinstance(source, Uncertain) else source, role
        )
        self.name = f"{role} ({type(source).__name__})" if self.sound else self._function.name
        self.block: Block | None = None
        arguments = [x]
        if self.uncertain:
            self.uncertain._check(x, self.name, sign < 0)
            try:
                Geometry(self.uncertain.over).check(x.new_zeros(self.uncertain.shape))
            except ValueError as error:
                raise ValueError(f"{self.name}: {error}") from None
            arguments.append(self.uncertain._start(x.device))
        with torch.enable_grad():
            self.shape = self._function(*leaves(arguments)).shape
        if len(self.shape) > 1 and not self.uncertain:
            self.shape = torch.Size([self.shape.numel()])
        if len(self.shape) > 1 or not self.shape.numel():
            raise ValueError(
                f"{self.name} returned shape {tuple(self.shape)}; return one number, or a vector "
                "with one for each row of u"
            )
        self.rows = self.shape.numel() * (1 + equality)
        if self.uncertain:
            self.block = self._scenario_block(self.uncertain, arguments[1])

    def values(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self._as_rows(self._function(*self._arguments(x, u)))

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

    def along(self, per_row: Tensor, like: Tensor) -> Tensor:
        """One number for each row, shaped to broadcast against u or its copies."""
        return per_row.reshape(-1, *[1] * (like.ndim - 1)) if like.ndim else per_row.reshape(())

    def by_row(self, entries: Tensor) -> Tensor:
        """Entries of u, or numbers for its copies, summed within each row."""
        return entries.reshape(self.rows, -1).sum(1)

    def shown(self, u: Tensor) -> Tensor:
        """`u` in the shape that the user declared."""
        return u.reshape(self.uncertain.shape) if self.uncertain else u

    def _arguments(self, x: Tensor, u: Tensor | None) -> list[Tensor]:
        return [x] if u is None else [x, self.shown(u)]

    def _as_rows(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1)
        if self.equality:
            return torch.cat([rows, -rows])
        return rows if self.sign > 0 else -rows

    def _scenario_block(self, source: Uncertain, start: Tensor) -> Block:
        over, rows = source.over, self.rows
        if rows > 1 and start.shape == (rows,) and isinstance(over, Box):
            # One number for each row: a box is the same set whichever way it is split.
            over = Box(*(end[:, None] for end in Geometry(over).ranges(start)))
            start = start[:, None]
        if rows > 1 and (start.shape[:1] != (rows,) or 0 in Geometry(over).dims(start)):
            raise ValueError(
                f"{self.name} returned {rows} values for u of shape {source.shape}; each needs a "
                f"scenario of its own, so give shape=({rows}, k), with the set acting on k"
            )
        block = Block(over, start, f"the scenario of {self.name}")
        # Each row's scenario takes its own steps, so its measure is one row's.
        block.width /= rows
        return block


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
