"""Conic programs with a dense block, in the forms that lifting a function gives."""

import dataclasses

import numpy as np
from scipy import sparse

from torch_oco.search import Program


class Builder:
    """Named variables, and rows given as {name: coefficients}."""

    def __init__(self):
        self.ends, self.rows, self.cones = {}, {"=": [], ">": [], "cone": []}, []

    def variable(self, name, size=1, low=-np.inf, high=np.inf):
        self.ends[name] = np.broadcast_to(low, size), np.broadcast_to(high, size)

    def add(self, kind, offset, **terms):
        """A number stands for a column of it, or for that multiple of the identity."""
        offset, parts = np.atleast_1d(offset), []
        for name, (low, _) in self.ends.items():
            term, shape = terms.get(name), (len(offset), len(low))
            if np.isscalar(term):
                square = shape[0] == shape[1]
                term = term * (sparse.eye_array(len(low)) if square else np.ones(shape))
            elif isinstance(term, np.ndarray):
                term = term.reshape(shape)
            parts.append(sparse.csr_array(shape if term is None else term))
        self.rows[kind].append((sparse.hstack(parts, format="csr"), offset))

    def norm(self, top, offset, **terms):
        self.add("cone", 0.0, **{top: 1})
        self.add("cone", offset, **terms)
        self.cones.append(1 + len(offset))

    def triples(self, *parts):
        """Cones of three rows, each row given by its offsets and its terms."""
        for offset, terms in parts:
            self.add("cone", offset, **terms)
        matrices, offsets = zip(*(self.rows["cone"].pop(-k) for k in (3, 2, 1)), strict=True)
        order = np.arange(3 * len(offsets[0])).reshape(3, -1).T.ravel()
        whole = sparse.vstack(matrices, format="csr")
        self.rows["cone"].append((whole[order], np.concatenate(offsets)[order]))

    def minimise(self, **costs):
        cost = [np.broadcast_to(costs.get(k, 0.0), len(low)) for k, (low, _) in self.ends.items()]
        matrices, offsets = zip(
            *(part for kind in self.rows.values() for part in kind), strict=True
        )
        low, high = (
            np.concatenate(end).astype(float) for end in zip(*self.ends.values(), strict=True)
        )
        counts = [sum(len(offset) for _, offset in self.rows[kind]) for kind in "=>"]
        parts = np.concatenate(cost).astype(float), sparse.vstack(matrices, format="csr")
        return Program(*parts, np.concatenate(offsets), low, high, *counts, self.cones)


def regression(m, n, random):
    a = random.normal(size=(m, n))
    return a, a @ random.normal(size=n) + random.standard_t(2, m)


def labelled(m, n, random):
    a = random.normal(size=(m, n))
    labels = np.sign(a[:, : n // 5].sum(1) + np.sqrt(n) / 5 * random.normal(size=m))
    return labels[:, None] * a, labels


def returns(m, n, random):
    common = random.normal(size=(m, 5)) @ random.normal(0.5, 0.5, (5, n))
    return 0.005 * common + random.normal(size=(m, n)) * random.uniform(0.01, 0.04, n) + 0.001


def deviations(m, n, random, low=-np.inf, high=np.inf, slopes=(1, -1), data=regression):
    (a, b), p = data(m, n, random), Builder()
    p.variable("x", n, low, high), p.variable("t", m), p.variable("z")
    for slope in slopes:
        p.add(">", slope * b, x=-slope * a, t=1)
    p.add(">", 0.0, z=1, t=-1 / m)
    return p.minimise(z=1)


def quantile(m, n, random):
    return deviations(m, n, random, low=0, slopes=(0.3, -0.7))


def wide_box(m, n, random):
    return deviations(m, n, random, -1e9, 1e9)


def tight_box(m, n, random):
    """Some variables are fixed."""
    return deviations(m, n, random, -0.5, np.where(np.arange(n) % 7, 0.5, -0.5))


def repeated_features(m, n, random):
    def data(m, n, random):
        a, b = regression(m, n, random)
        a[:, 0], a[:, 1], a[:, 2], a[:5] = a[:, 3], 0, 1, a[5:10]
        return a, b

    return deviations(m, n, random, data=data)


def exact_fit(m, n, random):
    def data(m, n, random):
        a = random.integers(0, 2, (m, n)) * 1.0
        return a, a @ random.integers(-3, 4, n) + 50.0 * (np.arange(m) % 10 == 0)

    return deviations(m, n, random, data=data)


def kernel(m, n, random):
    """Most entries are below 1e-20."""

    def data(m, n, random):
        at = random.random(m)
        return np.exp(-((30 * (at[:, None] - np.linspace(0, 1, n))) ** 2)), np.sin(9 * at)

    return deviations(m, n, random, data=data)


def rounding_noise(m, n, random):
    def data(m, n, random):
        a, b = regression(m, n, random)
        a[random.random(a.shape) < 0.5] *= 1e-17
        b[::2] *= 1e-17
        return a, b

    return deviations(m, n, random, data=data)


def chebyshev(m, n, random):
    (a, b), p = regression(m, n, random), Builder()
    p.variable("x", n), p.variable("t")
    p.add(">", b, x=-a, t=1), p.add(">", -b, x=a, t=1)
    return p.minimise(t=1)


def largest_errors(m, n, random):
    (a, b), p = regression(m, n, random), Builder()
    p.variable("x", n), p.variable("s", m, 0), p.variable("level"), p.variable("t")
    p.add(">", b, x=-a, s=1, level=1), p.add(">", -b, x=a, s=1, level=1)
    p.add(">", 0.0, t=1, level=-(m // 3), s=-1)
    return p.minimise(t=1)


def svm(m, n, random):
    (a, labels), p = labelled(m, n, random), Builder()
    p.variable("x", n), p.variable("b"), p.variable("t", m), p.variable("w", n), p.variable("z")
    p.add(">", -np.ones(m), x=a, b=labels, t=1), p.add(">", np.zeros(m), t=1)
    p.add(">", np.zeros(n), w=1, x=1), p.add(">", np.zeros(n), w=1, x=-1)
    p.add(">", 0.0, z=1, t=-1 / m, w=-0.01)
    return p.minimise(z=1)


def robust_svm(m, n, random):
    (a, labels), p = labelled(m, n, random), Builder()
    p.variable("x", n), p.variable("b"), p.variable("t", m, 0), p.variable("r")
    p.add(">", -np.ones(m), x=a, b=labels, t=1, r=-0.3), p.norm("r", np.zeros(n), x=1)
    return p.minimise(t=1 / m)


def ridge_svm(m, n, random):
    (a, _), p = labelled(m, n, random), Builder()
    p.variable("x", n), p.variable("t", m, 0)
    p.add(">", -np.ones(m), x=a, t=1)
    return dataclasses.replace(p.minimise(t=1 / m), curvature=np.r_[np.full(n, 0.02), np.zeros(m)])


def lasso(m, n, random):
    """‖r‖² ≤ t is the cone (t + 1, t - 1, 2r)."""
    (a, b), p = regression(m, n, random), Builder()
    p.variable("x", n), p.variable("w", n), p.variable("t"), p.variable("z")
    p.add(">", np.zeros(n), w=1, x=1), p.add(">", np.zeros(n), w=1, x=-1)
    p.add(">", 0.0, z=1, t=-1 / m, w=-0.3)
    p.add("cone", [1.0, -1.0], t=1), p.add("cone", -2 * b, x=2 * a), p.cones.append(m + 2)
    return p.minimise(z=1)


def named_residuals(m, n, random):
    (a, b), p = regression(m, n, random), Builder()
    p.variable("x", n), p.variable("r", m), p.variable("t"), p.variable("s")
    p.add("=", b, x=-a, r=1), p.norm("t", np.zeros(m), r=1), p.norm("s", np.zeros(n), x=1)
    return p.minimise(t=1, s=3)


def cvar(m, n, random):
    r, p = returns(m, n, random), Builder()
    p.variable("x", n, 0, 1), p.variable("s", m, 0), p.variable("level"), p.variable("t")
    p.add("=", -1.0, x=1), p.add(">", np.zeros(m), x=r, s=1, level=1)
    p.add(">", 0.0, t=1, level=-0.05 * m, s=-1)
    return p.minimise(x=-r.mean(0), t=1 / (0.05 * m))


def capped(m, n, random):
    """The worst mean over a capped simplex, with a floor on the return, and Σx = 1 said twice."""
    r, p = returns(m, n, random), Builder()
    p.variable("x", n, 0), p.variable("y", m, 0), p.variable("w", m, 0)
    p.variable("level"), p.variable("z")
    p.add("=", -1.0, x=1), p.add("=", -3.0, x=3), p.add("=", np.zeros(m), x=-r, level=-1, y=-1, w=1)
    p.add(">", 0.0, z=1, level=-1, y=-20 / m), p.add(">", -np.quantile(r.mean(0), 0.8), x=r.mean(0))
    return p.minimise(z=1)


def inequalities(m, n, random):
    p = Builder()
    p.variable("x", n, -1, 1)
    p.add(">", random.uniform(0.5, 1, m), x=random.normal(size=(m, n)))
    return p.minimise(x=random.normal(size=n))


def basis_pursuit(m, n, random):
    a, p = random.normal(size=(n, m)), Builder()
    p.variable("x", m), p.variable("t", m)
    p.add("=", a[:, : n // 8].sum(1), x=-a)
    p.add(">", np.zeros(m), t=1, x=1), p.add(">", np.zeros(m), t=1, x=-1)
    return p.minimise(t=1)


def robust_rows(m, n, random, budget=False, k=5):
    m, p = m // (k + 1), Builder()
    a, spread = random.normal(size=(m, n)), 0.1 * random.normal(size=(m, k, n))
    p.variable("x", n, -1, 1)
    if budget:
        each = sparse.kron(sparse.eye_array(m), np.ones((k, 1)))
        p.variable("s", m * k, 0), p.variable("level", m, 0)
        p.add(">", np.ones(m), x=-a, s=-each.T, level=-2)
        for sign in (1, -1):
            p.add(">", np.zeros(m * k), x=sign * spread, s=1, level=each)
    else:
        p.add("cone", np.tile(np.eye(k + 1)[0], m), x=np.concatenate([a[:, None], spread], 1))
        p.cones += [k + 1] * m
    return p.minimise(x=random.normal(size=n))


def budget_rows(m, n, random):
    return robust_rows(m, n, random, budget=True)


SHAPES = [
    *(deviations, quantile, wide_box, tight_box, repeated_features, exact_fit, chebyshev),
    *(largest_errors, svm, robust_svm, ridge_svm, lasso, named_residuals, cvar, capped),
    *(inequalities, basis_pursuit, robust_rows, budget_rows, kernel, rounding_noise),
]


def in_units(program, random, digits):
    """The same program, with each variable, each cone and the cost in units of its own."""
    cones = program.cone_of_rows()
    rows = 10 ** random.uniform(-digits, digits, cones[-1] + 1)[cones]
    columns, cost = (
        10 ** random.uniform(-digits, digits, size) for size in (len(program.cost), ())
    )
    curvature = program.curvature
    return cost, dataclasses.replace(
        program,
        cost=program.cost * columns * cost,
        matrix=sparse.csr_array(program.matrix * rows[:, None] * columns),
        offset=program.offset * rows,
        low=program.low / columns,
        high=program.high / columns,
        curvature=None if curvature is None else curvature * columns**2 * cost,
    )


def value(program, answer):
    bend = 0 if program.curvature is None else program.curvature * answer.point
    return (program.cost + bend / 2) @ answer.point


def errors(program, answer):
    """The conditions of optimality, each relative to its terms: rows, multipliers, and the gap."""
    z, duals, sizes = answer.point, answer.duals, abs(program.matrix)
    rows, terms = program.matrix @ z + program.offset, sizes @ abs(z) + abs(program.offset)
    bend = 0 * z if program.curvature is None else program.curvature * z
    reduced = program.cost + bend - duals @ program.matrix
    first, last = program.equalities, program.equalities + program.inequalities

    def outside(vector):
        cones = np.split(vector[last:], np.cumsum(program.second_order))[:-1]
        beyond = [np.linalg.norm(cone[1:]) - cone[0] for cone in cones]
        return np.max([0, *-vector[first:last], *beyond])

    broken = max(outside(rows), *abs(rows[:first]), *(program.low - z), *(z - program.high))
    room = np.where(reduced > 0, z - program.low, program.high - z)
    held = room < 1e6
    wrong = max(outside(duals), np.max(abs(reduced[~held]), initial=0))
    gap = abs(duals @ rows) + abs(reduced[held]) @ room[held]
    pulls = abs(duals) @ sizes + abs(program.cost)
    return broken / terms.max(), wrong / pulls.max(), gap / abs(value(program, answer))
