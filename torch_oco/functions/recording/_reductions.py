"""Rules for sums, norms, extremes and sorting."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_oco.functions.reading import Builder, Dims, Node, Unread, dimensions
from torch_oco.functions.recording._arithmetic import logaddexp
from torch_oco.functions.recording._rules import RULES, Rule, require, rule, users_line

RULES.update(
    sum=lambda g, x, dim=None, keepdim=False: g.sum(x, dim, keepdim),
    mean=lambda g, x, dim=None, keepdim=False: g.mean(x, dim, keepdim),
    cumsum=lambda g, x, dim: g.along(x, dim, lambda rows: g.atom("cumsum", rows)),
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
        pairs = scan(join(picked(g, rows, odd - 1), picked(g, rows, odd)))
        found = g.choose(places > 0, picked(g, pairs, (places - 1).clip(min=0) // 2), rows)
        if not len(even):
            return found
        between = join(picked(g, pairs, even // 2 - 1), picked(g, rows, even))
        spread = picked(g, between, (places // 2 - 1).clip(min=0))
        return g.choose(np.isin(places, even), spread, found)

    return g.along(x, dim, scan)


RULES.update(
    cummax=lambda g, x, dim: (_running(g, x, dim, g.maximum), None),
    cummin=lambda g, x, dim: (_running(g, x, dim, g.minimum), None),
    logcumsumexp=lambda g, x, dim: _running(g, x, dim, partial(logaddexp, g)),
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


def ranked(g: Builder, name: str, x: Node, shape: Any, compute: Callable[..., Tensor]) -> Node:
    """Values that `compute` gives in descending order along the last dimension."""
    return g.opaque(Unread(name, users_line()), [x], shape, compute)


def picked(g: Builder, x: Node, ranks: Any) -> Node:
    return g.take([x], np.arange(x.size).reshape(x.shape)[..., ranks])


def _in_order(g: Builder, x: Node, dim: int, ranks: Any) -> Node:
    def pick(rows: Node) -> Node:
        values = ranked(g, "sort", rows, rows.shape, lambda a: a.sort(descending=True).values)
        return picked(g, values, ranks)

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
