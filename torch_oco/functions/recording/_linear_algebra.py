"""Rules for matrix products, solves with a constant matrix, and spectra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Node
from torch_oco.functions.recording._reductions import picked, ranked
from torch_oco.functions.recording._rules import RULES, Rule, require, rule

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
    values = ranked(g, "eigvalsh", read, x.shape[:-1], lambda a: torch.linalg.eigvalsh(a).flip(-1))
    return picked(g, values, slice(None, None, -1)), None


@rule("_linalg_svd")
def _svd(g: Builder, x: Node, **_: Any) -> Any:
    shape = (*x.shape[:-2], min(x.shape[-2:]))
    return None, ranked(g, "svdvals", x, shape, torch.linalg.svdvals), None
