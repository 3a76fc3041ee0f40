"""What generated problems are made of. A new atom, set or coupling is one more line here."""

import functools
import math
from typing import NamedTuple

import torch

import torch_oco as oco
from tests.functions import spellings

# Atoms are functions of a vector x of 4 entries, in the names of spellings.py. A cast to float32 is
# left out, since the solvers ignore it and the raw function does not.
AFFINE = [text for text in spellings.AFFINE if "float()" not in text and "slope_in" not in text]
#: Kernels that autograd may get wrong at a tie, or that are not read at all.
KERNELS = [
    "cdist(x[None], 0 * c[None], p=math.inf)",
    "cdist(x.view(2, 2), 0 * A[:1, :2], p=1)",
    "cdist(x.view(2, 2), 0 * A[:1, :2], p=3)",
    "CLOUD_WEIGHTS * cdist(x[None] + 300, CLOUD + 300)",
    "torch.pdist(x.view(2, 2), p=math.inf)",
    "torch.dist(x, 0 * c, math.inf) + torch.dist(x, 0 * c, 1)",
    "x.std()",
    "torch.std_mean(x, correction=0)[0]",
    "x.var().sqrt()",
    "x.amax() - x.amin()",
    "torch.aminmax(x).max - torch.aminmax(x).min",
    "x.quantile(1.0) - x.kthvalue(1).values",
    "(x - x.median()).abs().sum()",
    "F.max_pool1d(x[None], 2, 1)",
    "x.new_zeros(3).scatter_reduce(0, groups[:4], x, 'amax')",
    "torch.fmax(x, -2 * x) + F.threshold(x, 0, 0)",
    "F.softshrink(x, 0.5).abs() + F.prelu(x, sell[:1] / 4)",
    "F.elu(x) + F.celu(x, 0.5)",
    "torch.hypot(x[:2], x[2:]) + torch.view_as_complex(x.view(2, 2).clone()).abs()",
    "torch.fft.rfft(x).abs()",
    "x.copysign(sell + 1)",
    "torch.linalg.matrix_norm(x.view(2, 2), 1) + torch.linalg.matrix_norm(x.view(2, 2), math.inf)",
    "torch.linalg.svdvals(x.view(2, 2))[0]",
    "torch.linalg.eigvalsh(x.view(2, 2) + x.view(2, 2).T)[-1]",
    "-torch.special.log_ndtr(x)",
    "Square.apply(x)",
    "x.abs().sum() if x[0] > 0 else x[1:].abs().sum() - x[0]",
]
#: Listed apart so that many problems are linear or conic programs, as users' are.
COMMON = ["x.abs()", "x.relu()", "x.max()", "x.norm()", "x**2", "x.abs().max()", "x.logsumexp(0)"]
#: Worst cases over so much data that the default method replies to x rather than learn them.
TALL = [
    "(ROWS @ x - TARGETS).abs().topk(300).values.mean()",
    "(ROWS @ x - TARGETS).square().topk(30).values.mean()",
    "(ROWS @ x - TARGETS).abs().max()",
    "(ROWS @ x - TARGETS).logsumexp(0)",
]
CONVEX = [COMMON, spellings.CONVEX, spellings.CONVEX, KERNELS, AFFINE]
CONVEX_WHERE_NONNEGATIVE = [
    *spellings.CONVEX_WHERE_NONNEGATIVE,
    "x**1.5",
    "x[0] ** 2 / (x[1] + 0.5)",
    "torch.lgamma(x + 0.5)",
    "-torch.logdet(torch.diag(x) + S)",
    "-(x + 0.25).prod() ** 0.25",
]
NOT_CONVEX = [*spellings.NOT_CONVEX, "-(x.mean() - 0.875).relu()", "-(x.min() - 0.75).relu()"]

#: Convex functions of a vector x of any size, which do not change along (1, ..., 1).
FLAT = ["x @ {laplacian} @ x", "x.var()", "x.std()", "x.diff().abs().sum()", "x.max() - x.mean()"]

#: Spellings of z that equal it between `low` and `high`, and have a kink on that edge.
DISGUISES = [
    "{z}.clamp(max={high})",
    "{z}.clamp(min={low})",
    "(({z} - {low}).abs() + {low})",
    "({high} - ({high} - {z}).relu())",
]

#: Convex in z and concave in v, if `weights` and `shares`, which are v and z less their lower
#: limits, are not negative. `convex` has one entry for each of v's, and `concave` for each of z's.
COUPLINGS = [
    "({weights} * {convex}).sum(-1)",
    "({concave} * {shares}).sum(-1)",
    "(({weights} + 0.125) * {affine}.exp()).sum(-1).log()",
    "((({weights} + 0.125) * {affine} ** 2).sum(-1) + 0.25).sqrt()",
]
#: Likewise, if v is a positive semidefinite matrix.
MATRIX_COUPLING = "{affine}[:2] @ v.view(2, 2) @ {affine}[:2]"

#: For `where=`: convex functions of the last dimension of v. The first three bound any set.
CONDITIONS = [
    "v.abs().amax(-1)",
    "v.norm(dim=-1)",
    "v.abs().sum(-1)",
    "v.sum(-1)",
    "v[..., 0]",
    "(v**2).sum(-1)",
    "v.logsumexp(-1)",
]
#: These are not defined below 0, so they cut that part off too.
CONDITIONS_WHERE_NONNEGATIVE = [
    "(v**1.5).sum(-1)",
    "(v * v.log()).sum(-1)",
    "torch.xlogy(v, v).sum(-1)",
    "-v.sqrt().sum(-1)",
]


class Set(NamedTuple):
    """A set of vectors of `n` entries, each measured in `unit`.

    Attributes:
        units: Whether "each" entry may have its own unit, or "all" share one, or it has "none".
        shape: The one shape that it fits, if there is only one.
        conic: Whether `where=` can cut it.
        symmetric: Whether changing the sign of an entry keeps a point in it.
    """

    text: str
    units: str = "none"
    shape: tuple = ()
    conic: bool = True
    symmetric: bool = False


FREE = Set("oco.Euclidean()", "each", symmetric=True)
SETS = [
    FREE,
    FREE,
    Set("oco.Orthant()", "each"),
    Set("oco.Box(-{unit}, {unit})", "each", symmetric=True),
    Set("oco.Box(-{unit}, {unit})", "each", symmetric=True),
    Set("oco.Box(0, {unit})", "each"),
    Set("oco.Box(0, {unit})", "each"),
    Set("oco.Box({unit}, 2 * {unit})", "each"),
    Set("oco.Box(-math.inf, {unit})", "each"),
    Set("oco.Box(30 * {unit}, 34 * {unit})", "each"),
    Set("oco.Box({unit} * {center}, {unit} * ({center} + {widths}))", "each"),
    Set("oco.Ball({unit})", "all", symmetric=True),
    Set("oco.Ball({unit} * {radius}, {unit} * {center})", "all"),
    Set("oco.L1Ball({unit} * {radius})", "all", symmetric=True),
    Set("oco.Ellipsoid({unit} * {center}, {unit} * {factor})", "all"),
    Set("oco.Budget({radius})", symmetric=True),
    Set("oco.Simplex()"),
    Set("oco.EuclideanSimplex()"),
    Set("oco.CappedSimplex(min(1, (1 + {radius}) / {n}))"),
    Set("oco.CVaRSet(1 / (1 + {radius}))"),
    Set("oco.KLBall({radius} / 4)"),
    Set("oco.KLBall({radius} / 4, prior=1 + {center}.abs())"),
    Set("oco.ChiSquareBall({radius})"),
    Set("oco.Treeplex([0, 1], [2, 2])", shape=(5,), conic=False),
    Set("oco.Spectrahedron()", shape=(2, 2), conic=False),
    Set("oco.PositiveSemidefinite({unit} * {floor})", "all", (2, 2), conic=False),
    Set("Neutral()", conic=False),
]


class Neutral(oco.EuclideanMap):
    """A user's own set: the points of the unit ball that sum to 0."""

    def project(self, point):
        centred = point - point.mean(-1, keepdim=True)
        return centred / centred.norm(dim=-1, keepdim=True).clamp(min=1)

    def support(self, direction):
        return (direction - direction.mean(-1, keepdim=True)).norm(dim=-1)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(context, gradient):
        return 2 * context.saved_tensors[0] * gradient


f64 = functools.partial(torch.tensor, dtype=torch.float64)
# Enough points that cdist goes by a matrix product. One, at 0, outweighs the rest.
CLOUD = torch.arange(120.0, dtype=torch.float64).view(30, 4).square().sin()
CLOUD[0] = 0
_TABLE = torch.arange(15_000.0, dtype=torch.float64).view(3000, 5).square().sin()

#: What a generated script may use.
NAMES = {name: value for name, value in vars(spellings).items() if not name.startswith("__")} | {
    "oco": oco,
    "inf": math.inf,
    "f32": functools.partial(torch.tensor, dtype=torch.float32),
    "f64": f64,
    "cdist": torch.cdist,
    "CLOUD": CLOUD,
    "CLOUD_WEIGHTS": f64([1.0] + [1 / 32] * 29),
    "ROWS": _TABLE[:, :4],
    "TARGETS": _TABLE[:, 4],
    "Neutral": Neutral,
    "Square": Square,
}
#: The same for the checks, which compute the same functions in float64 and without cancellation.
RAW_NAMES = NAMES | {
    "f32": lambda values: torch.tensor(values, dtype=torch.float32).double(),
    "cdist": functools.partial(torch.cdist, compute_mode="donot_use_mm_for_euclid_dist"),
}
