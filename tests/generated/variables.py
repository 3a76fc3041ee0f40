"""Variables: their sets, units and names, and the awkward points in them.

Problems are drawn on a flat vector in plain units, z for a decision and v for a scenario. The
solvers see that vector cut into named parts, reshaped, and in other units.
"""

import math
from typing import NamedTuple

import torch

import torch_oco as oco
from tests.generated.vocabulary import DISGUISES, SETS, Set

UNITS = [1.0, 1.0, 2.0**-8, 1e-3, 1e3, 2.0**20, 1e8]


class Part(NamedTuple):
    kind: Set
    shape: tuple
    plain: oco.MirrorMap
    units: torch.Tensor
    set_text: str
    flat_text: str


def draw_part(script, kind, size):
    shape = kind.shape or (size,)
    size = math.prod(shape)
    units = torch.ones(size, dtype=torch.float64)
    if kind.units != "none" and script.chance(0.25, "units"):
        units = script.among(UNITS, size) if kind.units == "each" else script.choice(UNITS) * units
    unit = repr(float(units[0])) if (units == units[0]).all() else script.data("unit", units)
    settings = {
        "n": size,
        "radius": script.choice([0, 0.5, 1, 1, 1.5, 2, 2]),
        "floor": script.choice([0, 0, 0.5, -0.5]),
        "center": f"f64({script.coarse(size).tolist()})",
        "widths": f"f64({script.among([0, 1, 1, 2, math.inf], size).tolist()})",
        "factor": f"f64({script.matrix(size, script.randint(1, size)).tolist()})",
    }
    plain = eval(kind.text.format(unit=1, **settings), script.raw)
    flat = "{0}" + ".flatten(-2)" * (len(shape) == 2) + f" / {unit}" * (unit != "1.0")
    return Part(kind, shape, plain, units, kind.text.format(unit=unit, **settings), flat)


class Variable:
    """A vector in a product of sets.

    Attributes:
        nonnegative: Whether a function's domain cuts off the set's negative part.
        low, high: Multiples of a quarter that bound each entry.
        samples: Points of the set, many on its edge.
        inner: A point inside it.
        origin: Its point nearest to 0.
    """

    def __init__(self, script, kinds=SETS, named=False, nonnegative=False, least_size=1):
        self.script, self.named = script, named
        sizes = [1, 2, 3] if named else [1, 2, 3, 4, 4, 4, 4]
        self.parts = [
            draw_part(script, script.pick(kinds), max(least_size, script.choice(sizes)))
            for _ in range(1 + named)
        ]
        self.sizes = [len(part.units) for part in self.parts]
        self.size, self.units = sum(self.sizes), torch.cat([part.units for part in self.parts])
        self.nonnegative = nonnegative and all(part.kind.symmetric for part in self.parts)
        axes = torch.eye(self.size, dtype=torch.float64)
        low, high = -self.support(-axes), self.support(axes)
        self.low, self.high = (4 * low + 1e-9).floor() / 4 + 0.0, (4 * high - 1e-9).ceil() / 4
        self.bounded = bool((high - low).isfinite().all())
        self._middle = ((low + high) / 2).nan_to_num(0, 0, 0)
        self._spread = ((high - low) / 2).nan_to_num(posinf=1).clamp(min=0.5)
        noise = torch.cat([script.normal(6, self.size), script.coarse(3, self.size), 2 * axes])
        self.samples = self.project(self._middle + self._spread * torch.cat([noise, -noise]))
        self.inner, self.origin = self.samples.mean(0), self.project(0 * axes[0])

    def _each(self, method, z):
        pieces = z.split(self.sizes, -1)
        return [
            getattr(part.plain, method)(piece.unflatten(-1, part.shape))
            for part, piece in zip(self.parts, pieces, strict=True)
        ]

    def project(self, z):
        pieces = self._each("project", z.relu() if self.nonnegative else z)
        return torch.cat([piece.reshape(*z.shape[:-1], -1) for piece in pieces], -1)

    def support(self, direction):
        return sum(self._each("support", direction))

    def contains(self, z):
        return bool(((self.project(z) - z).abs() <= 1e-7 * (1 + z.abs().max())).all())

    def awkward(self):
        """A point, often on an edge or a tie, and a normal of the set there."""
        script = self.script
        kind = script.choice(["coarse", "coarse", "any", "inside", "level"])
        noise = script.normal(self.size) if kind == "any" else script.coarse(self.size)
        noise = noise[0].expand_as(noise) if kind == "level" else noise
        outside = self._middle + self._spread * noise
        point = self.project(outside)
        if kind == "inside":
            return (point + self.inner) / 2, 0 * point
        return point, script.choice([0, 1, 1, 1]) * (outside - point)

    def beside(self, point, step):
        """Where a step from `point` leads, in a random direction that goes into the set."""
        target = (self.project(point + self.script.normal(*point.shape)) + self.inner) / 2
        offset = target - point
        return point + step * offset / offset.abs().amax(-1, keepdim=True).clamp(min=1)

    def disguised(self, letter):
        """The variable, or a spelling that equals it only on its set."""
        if not self.script.chance(0.15, "disguise"):
            return letter
        text = self.script.pick(DISGUISES)
        ends = {"low": self.low.min().item(), "high": self.high.max().item()}
        finite = all(math.isfinite(end) for name, end in ends.items() if name in text)
        return text.format(z=letter, **ends) if finite else letter

    # Between the flat vector and what the solvers see.

    def _joined(self, texts):
        return f"dict(a={texts[0]}, b={texts[1]})" if self.named else texts[0]

    def set_text(self):
        return self._joined([part.set_text for part in self.parts])

    def flat_text(self, letter):
        if not self.named:
            return self.parts[0].flat_text.format(letter)
        a, b = self.parts
        a, b = a.flat_text.format(f"{letter}['a']"), b.flat_text.format(f"{letter}['b']")
        return f"torch.cat([{a}, {b}])"

    def point_text(self, z, kind="f64"):
        pieces = zip(self.parts, (z * self.units).split(self.sizes), strict=True)
        return self._joined([f"{kind}({each.view(part.shape).tolist()})" for part, each in pieces])

    def flat(self, point):
        """The flat vector of a solver's point, or a row for each of its copies."""
        if self.named:
            point = torch.cat([point["a"].flatten(), point["b"].flatten()])
        return point.detach().double().reshape(-1, self.size) / self.units
