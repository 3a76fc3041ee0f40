"""Objectives and constraints: rows that are convex in z and concave in v, with a known worst case.

A term's atoms are drawn at random. Its linear part in v is then chosen so that the conditions for a
maximum hold at the chosen scenarios, when the decision is the chosen one.
"""

import math

import torch

from tests.generated import vocabulary as words
from tests.generated.script import Redraw
from tests.generated.variables import Variable

SCALES = [1e-6, 1e-3, 2.0**10, 1e6]
# A gradient taken this far from a kink is a subgradient there, up to an error that is measured.
STEP = 1e-8


def subgradients(function, variable, point):
    """For each value of a convex `function`, a subgradient at `point`, and how far it can mislead.

    Autograd is asked beside the point, where the function is smooth.
    """
    value, slopes, errors = function(point), [], []
    for _ in range(variable.script.choice([1, 2])):
        near = variable.beside(point, STEP).requires_grad_()
        values = function(near) + 0 * near.sum()
        rows = torch.stack([torch.autograd.grad(v, near, retain_graph=True)[0] for v in values])
        rise = (rows * (point - near)).flatten(1).sum(1)
        slopes.append(rows)
        errors.append((value - values - rise).detach().abs())
    slope, error = sum(slopes) / len(slopes), sum(errors) / len(errors)
    if not (slope.isfinite().all() and error.isfinite().all()):
        raise Redraw
    return slope, error


def atom(script, variable, letter, anchors, *lists):
    """The text of an atom of the variable, with its kinks at one of the `anchors`."""
    size, seen = variable.size, variable.disguised(letter)
    picks = list(range(4)) if size == 4 else [i % size for i in range(4)]
    picked = seen if size == 4 else f"{seen}[{picks}]"
    low = variable.low.clamp(min=0) if variable.nonnegative else variable.low
    signed = [words.CONVEX_WHERE_NONNEGATIVE] * bool(low.isfinite().all())
    text = script.pick(*(lists or words.CONVEX + signed))
    name = script.atom(text)
    if text in words.CONVEX_WHERE_NONNEGATIVE:
        shift = low[picks] - script.choice([0, 0, 0.25])
        # It raises if the set reaches beyond its domain.
        script.raw[name](variable.high[picks].clamp(max=1e3) - shift)
    elif script.chance(0.7):
        shift = script.choice(anchors)[picks] - script.choice([0, 0, 0, 0.3, 0.5])
    else:
        matrix = script.data("M", script.matrix(4, size), may_round=True)
        picked, shift = f"{matrix} @ {seen}", script.raw[matrix] @ script.choice(anchors)
    return f"{name}({picked} - {script.data('a', shift)})" if shift.any() else f"{name}({picked})"


class Term:
    """Rows f_i(z, v_i) whose worst scenarios at the decision `best` are `worst`.

    Attributes:
        u: The scenario's variable, or None.
        own: Whether row i reads u[i]. If not, all rows read one u.
        convex: Whether the rows are sure to be convex in z and concave in v.
        affine: Whether they are affine in v.
        error: How far each row's true worst value at `best` can be above its value at `worst`.
    """

    def __init__(self, script, x, best, starts, rows, u=None, where=False, flat=False):
        self.script, self.x, self.best, self.rows, self.u = script, x, best, rows, u
        self.own = bool(u) and rows > 1 and script.chance(0.5) and "shared" not in script.focus
        self.scale = script.choice(SCALES) if script.chance(0.2) else 1.0
        self.convex = self.affine = True
        self.conditions, self._anchors, self._flat = [], [best, *starts], flat
        self.worst = self.inner = torch.zeros(rows, 0, dtype=torch.float64)
        self.error = torch.zeros(rows, dtype=torch.float64)
        pieces = self._pieces_in_z()
        if u:
            self.worst, normals = map(
                torch.stack, zip(*(u.awkward() for _ in range(rows)), strict=True)
            )
            self.inner = u.inner.expand_as(self.worst)
            normals = normals + self._cut() if where else normals
            pieces += self._pieces_in_v()
        body = " + ".join(self._weighted(piece) for piece in pieces) or "0 * z[0]"
        self._body = []
        self.add(body if self.scale == 1 else f"{self.scale} * ({body})")
        if u:
            slopes, self.error = subgradients(lambda v: -self(best, v), u, self.worst)
            slopes = script.data("D", slopes.sum(0) + self.scale * normals)
            self.add(f"({slopes} * {u.disguised('v')}).sum(-1)")
        self.slopes, _ = subgradients(lambda z: self(z, self.worst), x, best)

    def __call__(self, z, v):
        """Each row's value at its own row of v. Where that is NaN, as 0·log 0 is, its limit."""
        values = self.as_written(z, v)
        if values.isnan().any():
            values = self.as_written(z.lerp(self.x.inner, 1e-14), v.lerp(self.inner, 1e-14))
        return values

    def as_written(self, z, v):
        function = self.script.raw[self.name]
        if self.own or not self.u:
            return function(z, v).expand(self.rows)
        return torch.stack([function(z, v[i])[i] for i in range(self.rows)])

    def add(self, text):
        self._body.append(text)
        self.name = self.script.let("rows", "lambda z, v: " + " + ".join(self._body))

    def finish(self, slopes, values=None):
        """Add a linear part in z, and constants that give the rows these `values` at `best`."""
        script, x = self.script, self.x
        self.add(f"{script.data('C', slopes)} @ {x.disguised('z')}")
        if values is not None:
            constants = script.data("e", values - self(self.best, self.worst))
            self.add(constants)
        self.value = self(self.best, self.worst)
        changes = [
            self(x.beside(self.best, 1), self.scenario_beside(1)) - self.value for _ in range(2)
        ]
        self.size = torch.stack(changes).abs().amax(0) + 0.1 * self.scale
        if not ((self.size < 1e4 * self.scale) & (self.error < 1e-10 * self.size)).all():
            raise Redraw

    # The pieces, each with one value or one for each row.

    def _weighted(self, piece):
        if self.rows == 1:
            return self.script.choice(["", "", "", "0.5 * ", "2 * "]) + piece
        weights = self.script.among([1, 1, 1, 0.5, 2, 0], self.rows)
        return f"{self.script.data('w', weights, may_round=True)} * {piece}"

    def _reduced(self, text):
        return text + self.script.choice([".sum()", ".sum()", ".mean()", ".max()"])

    def _of_z(self, *lists):
        return atom(self.script, self.x, "z", self._anchors, *lists)

    def _of_v(self, shaped, *lists):
        """An atom of each row's scenario, after `shaped`."""
        anchors = [self.worst[0], self.worst[-1], self.u.origin]
        text = shaped(atom(self.script, self.u, "v", anchors, *lists))
        return f"torch.stack([{text} for v in v])" if self.own else text

    def _pieces_in_z(self):
        script, size = self.script, self.x.size
        if self._flat:
            edges = script.among([0, 1, 1, 2], size, size).triu(1)
            laplacian = torch.diag((edges + edges.T).sum(0)) - edges - edges.T
            text = script.pick(words.FLAT).format(laplacian=script.data("L", laplacian, True))
            pieces = [script.atom(text) + "(z)"]
            if script.chance(0.3):
                atom_name = script.atom(script.pick(*words.CONVEX))
                matrix = script.coarse(4, size - 1)
                pieces.append(f"{atom_name}({script.data('M', matrix, True)} @ z.diff()).sum()")
            return pieces
        pieces = [self._reduced(self._of_z()) for _ in range(script.choice([0, 1, 1, 1, 2]))]
        if self.rows == 1 and script.chance(0.02, "tall"):
            pieces.append(self._of_z(words.TALL))
        if script.chance(0.15):
            factor = script.matrix(size, script.randint(1, size))
            gram = script.data("S", factor @ factor.T, may_round=True)
            self.convex = bool(torch.linalg.eigvalsh(script.raw[gram])[0] > -1e-14)
            pieces.append(f"(z @ {gram} @ z)")
        if script.chance(0.03, "bent in x"):
            self.convex = False
            pieces.append(self._reduced(self._of_z(words.NOT_CONVEX)))
        return pieces

    def _pieces_in_v(self):
        script, x, u = self.script, self.x, self.u
        seen, size = ("z.diff()", x.size - 1) if self._flat else (x.disguised("z"), x.size)
        matrices = torch.stack([script.matrix(u.size, size) for _ in range(self.rows)])
        pieces = [f"({u.disguised('v')} * ({script.data('P', matrices, True)} @ {seen})).sum(-1)"]
        if not self._flat and script.chance(0.3, "coupling"):
            pieces += self._coupling()
        if script.chance(0.3, "atom of u"):
            self.affine = False
            pieces.append("-" + self._of_v(self._reduced))
        if script.chance(0.04, "bent in u"):
            self.affine = self.convex = False
            pieces.append("-" + self._of_v(self._reduced, words.NOT_CONVEX))
        if not self.bounded:
            self.affine = False
            pieces.append("-(v**2).sum(-1)")
        return pieces

    def _coupling(self):
        """A piece whose curvature needs a sign, which now and then the sets do not give."""
        script, x, u = self.script, self.x, self.u
        affine = f"({script.data('P', script.matrix(u.size, x.size) / 2, True)} @ z)"
        if u.parts[0].shape == (2, 2) and not (self.own or u.named):
            self.convex &= bool(u.low[0] >= 0)
            return [f"({words.MATRIX_COUPLING.format(affine=affine)})"]
        text = script.pick(words.COUPLINGS)
        low = u.low if "weights" in text else x.low
        if not low.isfinite().all():
            return []
        if script.chance(0.1, "wrong sign"):
            self.convex, low = False, low + 0.25
        self.affine &= text == words.COUPLINGS[0]

        def spread(size):
            return lambda text: f"{text}.reshape(-1).repeat({size})[:{size}]"

        fields = {"affine": affine}
        if "weights" in text:
            fields["weights"] = f"(v - {script.data('low', low)})" if low.any() else "v"
            fields["convex"] = spread(u.size)(self._of_z()) if "convex" in text else ""
        else:
            fields["shares"] = f"(z - {script.data('low', low)})" if low.any() else "z"
            fields["concave"] = "-" + self._of_v(spread(x.size))
        return [text.format(**fields)]

    # `where=`.

    def _cut(self):
        """Draw a condition that the worst scenarios meet, and return the normals that it adds."""
        script, u = self.script, self.u
        signed = u.nonnegative or (script.chance(0.3) and bool((u.low >= 0).all()))
        if signed:
            text = script.pick(words.CONDITIONS_WHERE_NONNEGATIVE)
        elif script.chance(0.2):
            lifted = [text for text in words.CONVEX[1] if "linalg" not in text]
            text = self._of_v(self._reduced, lifted)
        else:
            text = script.pick(words.CONDITIONS)
        self._condition_text = text
        self.conditions = [script.let("h", f"lambda v: {text}")]
        inside = [point.lerp(u.inner, 0.5).expand_as(self.worst) for point in u.samples[:5]]
        self.inner = min([self.inner, *inside], key=lambda v: float(self.excess(v)[0]))
        values = self.excess(self.worst)
        level = max(float(values.max()), float(self.excess(self.inner)[0]) + 0.05)
        slopes, errors = subgradients(self.excess, u, self.worst)
        if not (abs(level) < 1e3 and errors.max() < 1e-12):
            raise Redraw
        self.conditions = [script.let("h", f"lambda v: {text} - {level!r}")]
        return (script.among([0, 1, 1, 2], self.rows) * (values == level))[:, None] * slopes.sum(0)

    @property
    def bounded(self):
        """Whether the scenarios are, so that a worst case can be proved."""
        cut = self.conditions and self._condition_text in words.CONDITIONS[:3]
        return not self.u or self.u.bounded or bool(cut)

    def excess(self, v):
        """For each row of v, how far it is from meeting `where=`."""
        if not self.conditions:
            return torch.full((self.rows,), -math.inf, dtype=torch.float64)
        condition = self.script.raw[self.conditions[0]]
        v = v.where(v != 0, 1e-300) if "v.log()" in self._condition_text else v
        return condition(v) if self.own else torch.stack([condition(row) for row in v])

    def admitted(self, v):
        """A scenario for each row, near v. By convexity the chord to `inner` meets `where=`."""
        v = self.u.project(v)
        if not self.conditions:
            return v
        outer, inner = self.excess(v).nan_to_num(math.inf).clamp(min=0), self.excess(self.inner)
        return self.inner.lerp(v, (inner / (inner - outer))[:, None])

    def scenario_beside(self, step):
        return self.admitted(self.u.beside(self.worst, step)) if self.u else self.worst

    def bound(self, z):
        """A bound on each row's worst value at z, from a tangent in v."""
        if not self.u:
            return self(z, self.worst)
        v = self.inner.lerp(self.scenario_beside(1), 0.5)
        slopes = -subgradients(lambda v: -self(z, v), self.u, v)[0].sum(0)
        return self(z, v) + self.u.support(slopes) - (slopes * v).sum(1)

    # What the solvers get.

    def function_text(self, sign="", scalar=False):
        letters, v = ("x, u", self.u.flat_text("u")) if self.u else ("x", "None")
        return f"lambda {letters}: {sign}{self.name}({self.x.flat_text('x')}, {v}){'[0]' * scalar}"

    def uncertain_text(self, sign="", scalar=False):
        u = self.u
        shape = (self.rows,) * self.own + u.parts[0].shape
        options = ", shared=True" * (self.rows > 1 and not self.own)
        options += "".join(f", where=lambda u: {h}({u.flat_text('u')})" for h in self.conditions)
        return (
            f"oco.Uncertain({self.function_text(sign, scalar)}, {u.set_text()}, {shape}{options})"
        )


def draw_term(script, x, best, starts, rows, flat=False):
    """A term of a robust problem."""
    if not script.chance(0.4, "uncertain") or "certain" in script.focus:
        return Term(script, x, best, starts, rows, flat=flat)
    where = script.chance(0.18, "where=")
    kinds = [kind for kind in words.SETS if kind.conic or not where]
    u = Variable(script, kinds, nonnegative=where and script.chance(0.4, "domain"))
    if not (u.bounded or where or script.chance(0.3, "unbounded u")):
        raise Redraw  # They are slow, and seldom give a bound to check.
    return Term(script, x, best, starts, rows, u, where, flat)
