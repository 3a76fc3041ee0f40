"""Rules for entrywise operations, reductions and linear algebra."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Dims, Node, Operand, Unread, dimensions
from torch_oco.functions.recording._rules import RULES, Rule, fixed, require, rule, users_line

# Above its threshold torch's softplus returns its input, which from here on is off by under 2.1e-9.
_SOFTPLUS_THRESHOLD = 20

RULES.update(
    add=lambda g, x, other, alpha=1: g.add(x, g.multiply(other, alpha)),
    sub=lambda g, x, other, alpha=1: g.add(x, g.multiply(other, -alpha)),
    rsub=lambda g, x, other, alpha=1: g.add(other, g.multiply(x, -alpha)),
    mul=lambda g, x, other: g.multiply(x, other),
    neg=lambda g, x: g.negate(x),
    addcmul=lambda g, x, tensor1, tensor2, value=1: g.add(
        x, g.multiply(g.multiply(tensor1, tensor2), value)
    ),
    addcdiv=lambda g, x, tensor1, tensor2, value=1: g.add(
        x, g.multiply(g.divide(tensor1, tensor2), value)
    ),
    lerp=lambda g, x, end, weight: g.add(
        g.multiply(x, g.subtract(1, weight)), g.multiply(end, weight)
    ),
    reciprocal=lambda g, x: g.power(x, -1),
    sqrt=lambda g, x: g.power(x, 0.5),
    rsqrt=lambda g, x: g.power(x, -0.5),
    abs=lambda g, x: g.atom("abs", x),
    exp=lambda g, x: g.atom("exp", x),
    exp2=lambda g, x: g.atom("exp", g.multiply(x, math.log(2))),
    expm1=lambda g, x: g.add(g.atom("exp", x), -1),
    cosh=lambda g, x: g.multiply(g.add(g.atom("exp", x), g.atom("exp", g.negate(x))), 0.5),
    log=lambda g, x: g.atom("log", x),
    log1p=lambda g, x: g.atom("log", g.add(x, 1)),
    log2=lambda g, x: g.multiply(g.atom("log", x), 1 / math.log(2)),
    log10=lambda g, x: g.multiply(g.atom("log", x), 1 / math.log(10)),
    special_entr=lambda g, x: g.negate(g.atom("xlogx", x)),
    sigmoid=lambda g, x: g.atom("exp", log_sigmoid(g, x)),
    log_sigmoid_forward=lambda g, x: (log_sigmoid(g, x), None),
    hypot=lambda g, x, other: g.norm(g.stack(x, other), 2),
    relu=lambda g, x: g.maximum(x, 0),
    maximum=lambda g, x, other: g.maximum(x, other),
    minimum=lambda g, x, other: g.minimum(x, other),
    hardtanh=lambda g, x, min_val=-1, max_val=1: g.minimum(g.maximum(x, min_val), max_val),
    sum=lambda g, x, dim=None, keepdim=False: g.sum(x, dim, keepdim),
    mean=lambda g, x, dim=None, keepdim=False: g.mean(x, dim, keepdim),
    cumsum=lambda g, x, dim: g.along(x, dim, lambda rows: g.atom("cumsum", rows)),
    trace=lambda g, x: g.sum(g.take([x], np.arange(x.size).reshape(x.shape).diagonal())),
    _log_softmax=lambda g, x, dim, half_to_float: log_softmax(g, x, dim),
    _softmax=lambda g, x, dim, half_to_float: g.atom("exp", log_softmax(g, x, dim)),
    mm=lambda g, x, mat2: g.matmul(x, mat2),
    bmm=lambda g, x, mat2: g.matmul(x, mat2),
    dot=lambda g, x, tensor: g.sum(g.multiply(x, tensor)),
    vdot=lambda g, x, other: g.sum(g.multiply(x, other)),
)


def log_sigmoid(g: Builder, x: Node) -> Node:
    return g.negate(g.atom("softplus", g.negate(x)))


def log_softmax(g: Builder, x: Node, dim: int) -> Node:
    return g.subtract(x, _logsumexp(g, x, dim, True))


@rule("div")
def _divide(g: Builder, x: Operand, other: Operand, rounding_mode: str | None = None) -> Node:
    require(rounding_mode is None)
    return g.divide(x, other)


@rule("pow")
def _power(g: Builder, x: Operand, exponent: Operand) -> Node:
    if g.node(exponent).kind != "constant":
        require(np.all(fixed(x) > 0))
        return g.atom("exp", g.multiply(exponent, g.atom("log", x)))
    exponents = np.asarray(fixed(exponent), dtype=float)
    distinct = np.unique(exponents)
    require(len(distinct) <= 64 and np.isfinite(distinct).all())
    if len(distinct) == 1:
        return g.power(x, distinct[0])
    result = g.node(1)
    for each in distinct:
        mask = exponents == each
        result = g.choose(mask, g.power(g.choose(mask, x, 1), each), result)
    return result


@rule("softplus")
def _softplus(g: Builder, x: Node, beta: float = 1, threshold: float = 20) -> Node:
    require(threshold >= _SOFTPLUS_THRESHOLD)
    return g.divide(g.atom("softplus", g.multiply(x, beta)), beta)


@rule("logaddexp")
def _logaddexp(g: Builder, x: Node, other: Node) -> Node:
    for a, b in ((x, other), (other, x)):
        if a.kind == "constant" and np.isfinite(a.array()).all():
            return g.add(a, g.atom("softplus", g.subtract(b, a)))
    return g.atom("logsumexp", g.stack(x, other))


@rule("xlogy")
def xlogy(g: Builder, x: Operand, other: Operand) -> Node:
    a, b = g.node(x), g.node(other)
    if a is b:
        return g.atom("xlogx", a)
    if a.kind == "constant":
        return g.multiply(a, g.atom("log", g.choose(a.array() != 0, b, 1)))
    if b.kind == "constant" and (b.array() > 0).all():
        return g.multiply(a, g.atom("log", b))
    return _unread(g, "xlogy", torch.xlogy, a, b)


@rule("clamp", "clamp_min")
def _clamp(g: Builder, x: Node, min: Operand = None, max: Operand = None) -> Node:
    x = x if min is None else g.maximum(x, min)
    return x if max is None else g.minimum(x, max)


@rule("clamp_max")
def _clamp_max(g: Builder, x: Node, max: Operand) -> Node:
    return g.minimum(x, max)


@rule("leaky_relu")
def _leaky_relu(g: Builder, x: Node, negative_slope: float = 0.01) -> Node:
    return (g.maximum if negative_slope <= 1 else g.minimum)(x, g.multiply(x, negative_slope))


@rule("threshold")
def _threshold(g: Builder, x: Node, threshold: float, value: float) -> Node:
    require(threshold == value)
    return g.maximum(x, value)


# Comparisons and choices, which the rewriting may turn into maxima.


def _unread(g: Builder, name: str, compute: Callable[..., Tensor], *inputs: Operand) -> Node:
    shape = np.broadcast_shapes(*(g.node(part).shape for part in inputs))
    return g.opaque(Unread(name, users_line()), inputs, shape, compute)


def _comparison(name: str, compare: Callable[..., Tensor], swapped: bool = False) -> Rule:
    def translate(g: Builder, x: Operand, other: Operand) -> Node:
        sides = (other, x) if swapped else (x, other)
        return _unread(g, name, lambda a, b: compare(a, b).double(), *sides)

    return translate


COMPARISONS = {
    "gt": _comparison(">", torch.gt),
    "lt": _comparison(">", torch.gt, swapped=True),
    "ge": _comparison(">=", torch.ge),
    "le": _comparison(">=", torch.ge, swapped=True),
    "eq": _comparison("==", torch.eq),
    "ne": _comparison("!=", torch.ne),
    "logical_not": lambda g, x: _unread(g, "not", lambda a: (a == 0).double(), x),
}
COMPARISONS["bitwise_not"] = COMPARISONS["logical_not"]


@rule("where")
def where(g: Builder, condition: Operand, x: Operand, other: Operand) -> Node:
    if not isinstance(condition, Node):
        return g.choose(fixed(condition) != 0, x, other)
    return _unread(g, "where", lambda c, a, b: torch.where(c != 0, a, b), condition, x, other)


@rule("masked_fill")
def _masked_fill(g: Builder, x: Node, mask: Operand, value: Operand) -> Node:
    return where(g, mask, value, x)


# Reductions.


@rule("amax")
def _amax(g: Builder, x: Node, dim: Dims = None, keepdim: bool = False) -> Node:
    return g.reduce(x, dim, keepdim, lambda rows: g.atom("max", rows))


@rule("amin")
def _amin(g: Builder, x: Node, dim: Dims = None, keepdim: bool = False) -> Node:
    return g.negate(_amax(g, g.negate(x), dim, keepdim))


RULES.update(
    max=lambda g, x, dim=None, keepdim=False: (_amax(g, x, dim, keepdim), None),
    min=lambda g, x, dim=None, keepdim=False: (_amin(g, x, dim, keepdim), None),
    aminmax=lambda g, x, dim=None, keepdim=False: (
        _amin(g, x, dim, keepdim),
        _amax(g, x, dim, keepdim),
    ),
)


@rule("logsumexp")
def _logsumexp(g: Builder, x: Node, dim: Dims, keepdim: bool = False) -> Node:
    return g.reduce(x, dim, keepdim, lambda rows: g.atom("logsumexp", rows))


@rule("norm")
def _norm(g: Builder, x: Node, p: Any = 2, dim: Dims = None, keepdim: bool = False) -> Node:
    require(p is None or p > 0)
    return g.reduce(x, dim, keepdim, lambda rows: g.norm(rows, 2 if p is None else p))


@rule("dist")
def _dist(g: Builder, x: Node, other: Node, p: float = 2) -> Node:
    return _norm(g, g.subtract(x, other), p)


@rule("linalg_vector_norm")
def _vector_norm(
    g: Builder, x: Node, ord: Any = 2, dim: Dims = None, keepdim: bool = False
) -> Node:
    return _norm(g, x, ord, dim, keepdim)


def _deviations(g: Builder, x: Node, dim: Dims, correction: float | None) -> tuple[Node, float]:
    count = math.prod(x.shape[d] for d in dimensions(x, dim))
    freedom = count - (1 if correction is None else correction)
    require(freedom > 0)
    return g.subtract(x, g.mean(x, dim, True)), freedom


@rule("var")
def _var(g: Builder, x: Node, dim: Dims = None, correction: Any = 1, keepdim: bool = False) -> Node:
    deviations, freedom = _deviations(g, x, dim, correction)
    return g.divide(g.sum(g.power(deviations, 2), dim, keepdim), freedom)


@rule("std")
def _std(g: Builder, x: Node, dim: Dims = None, correction: Any = 1, keepdim: bool = False) -> Node:
    deviations, freedom = _deviations(g, x, dim, correction)
    return g.divide(_norm(g, deviations, 2, dim, keepdim), math.sqrt(freedom))


def _with_mean(spread: Rule) -> Rule:
    return lambda g, x, dim=None, correction=1, keepdim=False: (
        spread(g, x, dim, correction, keepdim),
        g.mean(x, dim, keepdim),
    )


RULES.update(var_mean=_with_mean(_var), std_mean=_with_mean(_std))


@rule("_cdist_forward", "_euclidean_dist")
def _cdist(g: Builder, x: Node, x2: Node, p: float = 2, compute_mode: Any = None) -> Node:
    rows = g.reshape(x, (*x.shape[:-1], 1, x.shape[-1]))
    return _norm(g, g.subtract(rows, g.reshape(x2, (*x2.shape[:-2], 1, *x2.shape[-2:]))), p, -1)


# Values in order. The rewriting turns their weighted sums into sums of the largest.


def _ranked(g: Builder, name: str, x: Node, shape: Any, compute: Callable[..., Tensor]) -> Node:
    """Values that `compute` gives in descending order along the last dimension."""
    return g.opaque(Unread(name, users_line()), [x], shape, compute)


def _picked(g: Builder, x: Node, ranks: Any) -> Node:
    return g.take([x], np.arange(x.size).reshape(x.shape)[..., ranks])


def _in_order(g: Builder, x: Node, dim: int, ranks: Any) -> Node:
    def pick(rows: Node) -> Node:
        ranked = _ranked(g, "sort", rows, rows.shape, lambda a: a.sort(descending=True).values)
        return _picked(g, ranked, ranks)

    return g.along(x, dim, pick)


@rule("sort")
def _sort(g: Builder, x: Node, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return _in_order(g, x, dim, slice(None, None, 1 if descending else -1)), None


@rule("topk")
def _topk(
    g: Builder, x: Node, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Any:
    values = _in_order(g, x, dim, slice(k) if largest else slice(-1, -k - 1, -1))
    if sorted:
        return values, None
    # Only their sum is known. The rewriting drops this node where no more than that is used.
    what = Unread("topk(sorted=False)", users_line())
    return g.along(values, dim, lambda rows: g.opaque(what, [rows], rows.shape, None)), None


# Linear algebra.


@rule("mv")
def _mv(g: Builder, x: Node, vec: Node) -> Node:
    return g.reshape(g.matmul(x, g.reshape(vec, (vec.size, 1))), x.shape[:1])


def _added(product: Callable[[Builder, Node, Node], Node]) -> Rule:
    def translate(g: Builder, x: Node, beta: float = 1, alpha: float = 1, **factors: Node) -> Node:
        scaled = g.multiply(product(g, *factors.values()), alpha)
        return g.add(g.multiply(x, beta), scaled) if beta else scaled

    return translate


RULES.update(dict.fromkeys(("addmm", "baddbmm", "_sparse_addmm"), _added(Builder.matmul)))
RULES.update(
    addmv=_added(_mv),
    addr=_added(lambda g, a, b: g.multiply(g.reshape(a, (a.size, 1)), b)),
    addbmm=_added(lambda g, a, b: g.sum(g.matmul(a, b), 0)),
)


def _solved(g: Builder, matrix: Node, b: Node, left: bool, solve: Callable[..., Tensor]) -> Node:
    """The product of `b` with the inverse that `solve` finds, given the matrix and an identity."""
    require(matrix.kind == "constant" and len(matrix.shape) == 2 and len(b.shape) <= 2)
    identity = torch.eye(matrix.shape[0], dtype=torch.float64, device=matrix.data.device)
    inverse = g.node(solve(matrix.data, identity))
    if len(b.shape) == 1:
        require(left)
        return _mv(g, inverse, b)
    return g.matmul(inverse, b) if left else g.matmul(b, inverse)


@rule("_linalg_solve_ex")
def _solve(g: Builder, x: Node, B: Node, left: bool = True, check_errors: bool = False) -> Any:
    return _solved(g, x, B, left, torch.linalg.solve), None, None, None


@rule("linalg_solve_triangular")
def _solve_triangular(g: Builder, x: Node, B: Node, left: bool = True, **form: bool) -> Node:
    return _solved(g, x, B, left, lambda a, b: torch.linalg.solve_triangular(a, b, **form))


@rule("cholesky_solve")
def _cholesky_solve(g: Builder, x: Node, input2: Node, upper: bool = False) -> Node:
    return _solved(g, input2, x, True, lambda a, b: torch.cholesky_solve(b, a, upper))


@rule("_linalg_eigh")
def _eigh(g: Builder, x: Node, UPLO: str = "L", compute_v: bool = True) -> Any:
    numbers, lower = np.arange(x.size).reshape(x.shape), np.tri(x.shape[-1], dtype=bool)
    read = g.take(
        [x], np.where(lower if UPLO == "L" else lower.T, numbers, numbers.swapaxes(-1, -2))
    )
    values = _ranked(g, "eigvalsh", read, x.shape[:-1], lambda a: torch.linalg.eigvalsh(a).flip(-1))
    return _picked(g, values, slice(None, None, -1)), None


@rule("_linalg_svd")
def _svd(g: Builder, x: Node, **_: Any) -> Any:
    shape = (*x.shape[:-2], min(x.shape[-2:]))
    return None, _ranked(g, "svdvals", x, shape, torch.linalg.svdvals), None
