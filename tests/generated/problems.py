"""Problems whose answer is known because it was chosen first.

The best decision is drawn on a kink, a tie or an edge, and so are the worst scenarios. The terms'
linear parts are then chosen so that the Karush-Kuhn-Tucker conditions hold there. That works for
any convex function, read or not, and needs no other solver.
"""

import math

from tests.generated import vocabulary as words
from tests.generated.script import Redraw, Script
from tests.generated.terms import Term, draw_term
from tests.generated.variables import Variable

KINDS = ["plain"] * 7 + ["constrained", "saddle"] * 3 + ["tight", "singular"]


def draw(seed, focus=()):
    """The problem of a seed."""
    kind = Script(seed, focus).pick(KINDS)
    for attempt in range(1000):
        try:
            return Problem(Script(f"{seed}/{attempt}", focus), kind)
        except Redraw:
            continue
        except RuntimeError as error:  # An atom's kernel refused a point of the set.
            if not any(word in str(error) for word in ("between 0 and 1", "linalg")):
                raise
    raise ValueError(f"no problem can be drawn with the focus {focus}")


class Problem:
    """A robust or saddle-point problem, held as a minimisation.

    A "constrained" one has slack in its rows. In a "tight" one the rows' least violation is 0 or
    near it, on either side. A "singular" one is free, and along one line it is level, tilted or
    barely bent.

    Attributes:
        best: An optimal decision. If none is feasible, the one that violates the rows least.
        starts: Decisions to start from. The atoms have kinks at the first two, or at `best`.
        violation: The largest row's worst value at `best`, rounded up.
        tilt: The objective's slope along a line of feasible points, which makes it unbounded.
        slater: Whether some decision is known to meet every constraint strictly.
    """

    def __init__(self, script, kind):
        self.script, self.kind, flat = script, kind, kind == "singular"
        self.x = x = Variable(
            script,
            [words.FREE] if flat else words.SETS,
            named=script.chance(0.15, "named"),
            least_size=1 + flat,
        )
        self.best, normal = x.awkward()
        self.starts = [self._start() for _ in range(4)]
        self.constraints, self.equality, self.slater = [], None, True
        self.violation, self.tilt = -math.inf, 0.0
        if kind == "saddle":
            y = Variable(script, named=script.chance(0.15, "named"))
            self.objective = Term(script, x, self.best, self.starts[:2], 1, y)
        else:
            self.objective = draw_term(script, x, self.best, self.starts[:2], 1, flat)
        if kind == "constrained":
            normal = normal + self._constrain()
        elif kind == "tight":
            self._constrain_tightly(normal)
        slope = -self.objective.slopes - self.objective.scale * normal
        if flat:
            slope = self._tilted(slope)
        value = script.choice([None, None, None, 0.0, 1e4 * self.objective.scale])
        self.objective.finish(slope, value)
        self.optimum = float(self.objective.value + self.objective.error)
        self.terms = [self.objective, *self.constraints]
        self.convex = all(term.convex for term in self.terms)
        for term in self.terms:
            scenarios = (
                [term.worst, term.u.origin.expand_as(term.worst)] if term.u else [term.worst]
            )
            if not all(term(z, v).isfinite().all() for z in self.starts for v in scenarios):
                raise Redraw

    def _start(self):
        """The optimum itself, the origin, an awkward point, or one on the optimum's own ties."""
        script, x = self.script, self.x
        shift = script.choice([-0.5, 0.25, 1]) * script.among(script.choice([[1], [0, 1]]), x.size)
        beside, awkward = x.project(self.best + shift), x.awkward()[0]
        return script.choice([self.best, x.origin, beside, beside, awkward, awkward])

    def _draw_constraints(self):
        for _ in range(self.script.choice([1, 1, 1, 2])):
            rows = self.script.choice([1, 2, 3])
            self.constraints.append(
                draw_term(self.script, self.x, self.best, self.starts[:2], rows)
            )

    def _room(self, term):
        """So much that rounding cannot make `best` infeasible."""
        size = term.slopes.abs() @ (1 + self.best.abs()) + term(self.best, term.worst).abs()
        return term.error + 1e-12 * (size + term.scale)

    def _constrain(self):
        """Add rows that hold at `best`, many with equality, and return the normal that they add."""
        script, x, best = self.script, self.x, self.best
        self._draw_constraints()
        inside, normal = x.beside(best, 1), 0 * best
        way = inside - best
        for term in self.constraints:
            slack = script.among([0, 0, 0, 1e-6, 0.5], term.rows)
            slopes = term.scale * script.coarse(term.rows, x.size)
            rise = term.bound(inside) - term(best, term.worst) + slopes @ way
            if rise.isfinite().all() and way.norm() > 0.05:
                # Turn each row down along `way`, until it is negative at `inside`.
                slopes -= (rise + 0.1 * term.scale).relu()[:, None] * way / (way @ way)
            else:
                self.slater = False
            term.finish(slopes, -term.scale * slack - self._room(term))
            multipliers = script.among([0, 0.5, 1, 1], term.rows) * (slack == 0)
            normal += multipliers @ (term.slopes + slopes) / term.scale
        if script.chance(0.2, "equality"):
            matrix = script.data("E", script.matrix(script.choice([1, 1, 2]), x.size), True)
            rows = script.raw[matrix]
            self.equality = script.let(
                "g", f"lambda z: {matrix} @ z - {script.data('e', rows @ best)}"
            )
            normal += script.coarse(len(rows)) @ rows
        self.violation = 0.0
        return normal

    def _constrain_tightly(self, normal):
        """Add rows whose largest is least at `best`."""
        script = self.script
        self._draw_constraints()
        scale = min(term.scale for term in self.constraints)
        self.violation = scale * script.choice([0.5, 1e-3, 1e-6, 0, 0, -1e-6, -1e-3])
        self.slater = self.violation <= -1e-3 * max(term.scale for term in self.constraints)
        for term in self.constraints:
            slopes = term.scale * script.coarse(term.rows, self.x.size)
            normal = normal + (term.slopes + slopes).sum(0) / term.scale
            if term is self.constraints[-1]:
                slopes[-1] -= term.scale * normal
            term.finish(slopes, self.violation - self._room(term))

    def _tilted(self, slope):
        """Leave the line along (1, ..., 1) level, tilt it, or bend it to a far minimum."""
        script, term = self.script, self.objective
        how = script.pick(["level", "rounded", "sloping", "bent line"])
        if how == "bent line":
            far = 2.0 ** script.choice([10, 20])
            term.best = self.best = self.best + far
            center = script.data("a", self.best)
            term.add(f"{term.scale / far**2} * (z - {center}).square().sum()")
        elif how != "level":
            slope = slope.float().double()
            slope += term.scale * script.choice([1e-9, 1e-3, 1]) * (how == "sloping")
            self.tilt = abs(math.fsum(slope[0].tolist())) / term.scale
        return slope
