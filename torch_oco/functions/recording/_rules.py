"""The table of rules, each of which turns one of torch's operations into nodes.

A rule takes the builder and the operation's arguments under torch's names, the first of them by
position. Floating tensors and whatever depends on a variable arrive as nodes. It returns a node for
each result, or None for one that it cannot read. It must be faithful to the operation, and put
each kink where the kernel has it: whatever is cleverer belongs to the rewriting.
"""

import math
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._builder import Builder, Dims, Operand, dimensions
from torch_oco.functions._graph import Entries, Node, Unread

Rule = Callable[..., Any]
_Rule = TypeVar("_Rule", bound=Rule)

RULES: dict[str, Rule] = {}

_TORCH = os.path.dirname(torch.__file__) + os.sep
_LIBRARIES = (_TORCH, __file__[: __file__.rindex("functions")])


def rule(*names: str) -> Callable[[_Rule], _Rule]:
    def register(function: _Rule) -> _Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def require(condition: object) -> None:
    """Leave the operation unread unless `condition` holds."""
    if not condition:
        raise NotImplementedError


def fixed(value: Any) -> Entries:
    """The entries of an argument that has to be constant."""
    if isinstance(value, Node):
        require(value.kind == "constant")
        return value.array()
    return value.cpu().numpy() if isinstance(value, Tensor) else value


def users_line() -> str:
    """The file and line, outside torch and this package, that is being run."""
    frame: Any = sys._getframe(1)
    while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else ""


def in_custom_function() -> bool:
    """Whether this is the forward pass of an autograd.Function, which brings its own gradient."""
    forwards, kinds = set(), [torch.autograd.Function]
    while kinds:
        forwards.add(getattr((kind := kinds.pop()).forward, "__code__", None))
        kinds += kind.__subclasses__()
    frame: Any = sys._getframe(1)
    while frame and frame.f_code not in forwards:
        frame = frame.f_back
    return frame is not None


# Rules for the operations that act entry by entry.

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
    sigmoid=lambda g, x: g.atom("exp", _log_sigmoid(g, x)),
    log_sigmoid_forward=lambda g, x: (_log_sigmoid(g, x), None),
    hypot=lambda g, x, other: g.norm(g.stack(x, other), 2),
    relu=lambda g, x: g.maximum(x, 0),
    maximum=lambda g, x, other: g.maximum(x, other),
    minimum=lambda g, x, other: g.minimum(x, other),
    hardtanh=lambda g, x, min_val=-1, max_val=1: g.minimum(g.maximum(x, min_val), max_val),
)


def _log_sigmoid(g: Builder, x: Node) -> Node:
    return g.negate(g.atom("softplus", g.negate(x)))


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
def _xlogy(g: Builder, x: Operand, other: Operand) -> Node:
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


# Rules for sums, norms, extremes and sorting.

RULES.update(
    sum=lambda g, x, dim=None, keepdim=False: g.sum(x, dim, keepdim),
    mean=lambda g, x, dim=None, keepdim=False: g.mean(x, dim, keepdim),
    cumsum=lambda g, x, dim: g.along(x, dim, lambda rows: g.make("cumsum", [rows], rows.shape)),
    _log_softmax=lambda g, x, dim, half_to_float: _log_softmax(g, x, dim),
    _softmax=lambda g, x, dim, half_to_float: g.atom("exp", _log_softmax(g, x, dim)),
)


def _log_softmax(g: Builder, x: Node, dim: int) -> Node:
    return g.subtract(x, _logsumexp(g, x, dim, True))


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


def _running(g: Builder, x: Node, dim: int, join: Callable[[Node, Node], Node]) -> Node:
    """Running results of `join`, in 2n joins: those of the pairs first, then those between them."""

    def scan(rows: Node) -> Node:
        places = np.arange(rows.shape[-1])
        if len(places) < 2:
            return rows
        odd, even = places[1::2], places[2::2]
        pairs = scan(join(_picked(g, rows, odd - 1), _picked(g, rows, odd)))
        found = g.choose(places > 0, _picked(g, pairs, (places - 1).clip(min=0) // 2), rows)
        if not len(even):
            return found
        between = join(_picked(g, pairs, even // 2 - 1), _picked(g, rows, even))
        spread = _picked(g, between, (places // 2 - 1).clip(min=0))
        return g.choose(np.isin(places, even), spread, found)

    return g.along(x, dim, scan)


RULES.update(
    cummax=lambda g, x, dim: (_running(g, x, dim, g.maximum), None),
    cummin=lambda g, x, dim: (_running(g, x, dim, g.minimum), None),
    logcumsumexp=lambda g, x, dim: _running(g, x, dim, partial(_logaddexp, g)),
)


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


@rule("_pdist_forward")
def _pdist(g: Builder, x: Node, p: float = 2) -> Node:
    numbers = np.arange(x.size).reshape(x.shape)
    first, second = (g.take([x], numbers[rows]) for rows in np.triu_indices(x.shape[0], 1))
    return _norm(g, g.subtract(first, second), p, -1)


# Values in order. The rewriting turns their weighted sums into sums of the largest.


def _ranked(g: Builder, name: str, x: Node, shape: Any, compute: Callable[..., Tensor]) -> Node:
    """Values that `compute` gives in descending order along the last dimension."""
    return g.opaque(Unread(name, users_line()), [x], shape, compute)


def _picked(g: Builder, x: Node, ranks: Any) -> Node:
    return g.take([x], np.arange(x.size).reshape(x.shape)[..., ranks])


def _in_order(g: Builder, x: Node, dim: int, ranks: Any) -> Node:
    def pick(rows: Node) -> Node:
        values = _ranked(g, "sort", rows, rows.shape, lambda a: a.sort(descending=True).values)
        return _picked(g, values, ranks)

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


# Rules for matrix products, solves with a constant matrix, and spectra.

RULES.update(
    trace=lambda g, x: g.sum(g.take([x], np.arange(x.size).reshape(x.shape).diagonal())),
    mm=lambda g, x, mat2: g.matmul(x, mat2),
    bmm=lambda g, x, mat2: g.matmul(x, mat2),
    dot=lambda g, x, tensor: g.sum(g.multiply(x, tensor)),
    vdot=lambda g, x, other: g.sum(g.multiply(x, other)),
)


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


# Rules for those losses of torch.nn.functional that are single operations.

_NONE, _MEAN = 0, 1


def _reduced(g: Builder, losses: Node, reduction: int, weight: Node | None = None) -> Node:
    losses = g.multiply(losses, weight or 1)
    return losses if reduction == _NONE else g.mean(losses) if reduction == _MEAN else g.sum(losses)


@rule("mse_loss")
def _squared(g: Builder, x: Node, target: Node, reduction: int = _MEAN) -> Node:
    return _reduced(g, g.power(g.subtract(x, target), 2), reduction)


@rule("huber_loss")
def _huber(g: Builder, x: Node, target: Node, reduction: int = _MEAN, delta: float = 1.0) -> Node:
    return _reduced(g, g.atom("huber", g.subtract(x, target), float(delta)), reduction)


@rule("smooth_l1_loss")
def _smooth(g: Builder, x: Node, target: Node, reduction: int = _MEAN, beta: float = 1.0) -> Node:
    if beta == 0:
        return _reduced(g, g.atom("abs", g.subtract(x, target)), reduction)
    return g.divide(_huber(g, x, target, reduction, beta), beta)


@rule("soft_margin_loss")
def _soft_margin(g: Builder, x: Node, target: Node, reduction: int = _MEAN) -> Node:
    return _reduced(g, g.atom("softplus", g.negate(g.multiply(x, target))), reduction)


@rule("binary_cross_entropy_with_logits")
def _logistic(
    g: Builder,
    x: Node,
    target: Node,
    weight: Node | None = None,
    pos_weight: Node | None = None,
    reduction: int = _MEAN,
) -> Node:
    if pos_weight is None:
        losses = g.subtract(g.atom("softplus", x), g.multiply(target, x))
    else:
        scale = g.add(1, g.multiply(target, g.subtract(pos_weight, 1)))
        curved = g.multiply(scale, g.atom("softplus", g.negate(x)))
        losses = g.add(curved, g.multiply(g.subtract(1, target), x))
    return _reduced(g, losses, reduction, weight)


@rule("binary_cross_entropy")
def _binary_cross_entropy(
    g: Builder, x: Node, target: Node, weight: Node | None = None, reduction: int = _MEAN
) -> Node:
    # Torch caps the logarithms and their slopes. The rewriting decides whether that can matter.
    what = Unread("binary_cross_entropy", users_line())
    require(x.kind != "constant")
    x = g.opaque(what, [x], x.shape, torch.clone)

    def term(share: Node, chance: Node) -> Node:
        log = g.atom("log", chance)
        return g.multiply(
            share, g.choose(fixed(share) != 0, log, 0) if share.kind == "constant" else log
        )

    likelihood = g.add(term(target, x), term(g.subtract(1, target), g.subtract(1, x)))
    return _reduced(g, g.negate(likelihood), reduction, weight)


def _of_labels(g: Builder, x: Node, labels: Any) -> Node:
    """The entries of `x`, whose classes lie along its second dimension, that the labels name."""
    numbers = np.arange(x.size).reshape(x.shape if len(x.shape) > 1 else (1, -1))
    chosen = labels.reshape(numbers.shape[0], 1, *numbers.shape[2:])
    return g.take([x], np.take_along_axis(numbers, chosen, 1).reshape(labels.shape))


@rule("nll_loss_forward", "nll_loss2d_forward")
def _negative_likelihood(
    g: Builder, x: Node, target: Tensor, weight: Node | None, reduction: int, ignore_index: int
) -> tuple[Node, Node]:
    require(isinstance(target, Tensor))
    counted = fixed(target) != ignore_index
    labels = np.where(counted, fixed(target), 0).astype(np.int64)
    weights = counted * (1.0 if weight is None else fixed(weight)[labels])
    losses = g.multiply(g.choose(counted, _of_labels(g, x, labels), 0), -weights)
    if reduction == _NONE:
        return losses, g.node(0 if len(x.shape) > 1 else weights.sum())
    return g.divide(g.sum(losses), weights.sum() if reduction == _MEAN else 1), g.node(
        weights.sum()
    )


@rule("multi_margin_loss")
def _multi_margin(
    g: Builder,
    x: Node,
    target: Tensor,
    p: float = 1,
    margin: float = 1,
    weight: Node | None = None,
    reduction: int = _MEAN,
) -> Node:
    require(isinstance(target, Tensor) and len(x.shape) == 2)
    labels, classes = fixed(target)[:, None], x.shape[1]
    hinges = g.maximum(g.add(x, g.subtract(margin, _of_labels(g, x, labels))), 0)
    weights = (labels != np.arange(classes)) * (1 if weight is None else fixed(weight)[labels])
    return _reduced(g, g.sum(g.multiply(g.power(hinges, p), weights / classes), 1), reduction)
