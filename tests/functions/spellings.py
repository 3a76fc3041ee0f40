"""Functions of a vector of 4 entries, as users write them, by their curvature."""

import math

import torch
import torch.nn.functional as F

_random = torch.Generator().manual_seed(0)


def _normal(*shape):
    return torch.randn(*shape, generator=_random, dtype=torch.float64)


A, B, STACK, b, c = _normal(6, 4), _normal(4, 4), _normal(3, 4, 4), _normal(6), _normal(4)
S = B @ B.T
THIN = B[:, :2] @ B[:, :2].T
GRAMS = STACK @ STACK.mT
LAPLACIAN = (torch.eye(4).diff(dim=0).T @ torch.eye(4).diff(dim=0)).double().to_sparse()
y = b.sign()
labels, chances = (y + 1) / 2, c.softmax(0)
classes, groups = torch.tensor([0, 3, 1, 2, 2, 0]), torch.tensor([0, 1, 1, 0, 2, 2])
sell = torch.tensor([1.0, 0.0, 0.0, 2.0], dtype=torch.float64)
layer = torch.nn.Linear(4, 3).double()


def written_through_views(x):
    z = torch.zeros(3, 4, dtype=x.dtype)
    z[0] = x
    z[1, 1:] += 2 * x[:3]
    z.T[2].mul_(3)
    z[2, torch.tensor([3, 0])] = x[:2]
    z[0, 0] = 5
    return z


def stock(x):
    levels = torch.empty(5, dtype=x.dtype)
    levels[0] = 1
    for t in range(4):
        levels[t + 1] = 0.9 * levels[t] + x[t] - 0.3 * levels[0]
    return levels


def reused_buffer(x):
    weights, total = torch.ones(600, dtype=x.dtype), 0
    for k in range(3):
        total = total + (weights * x[k].detach().new_ones(()) * 0).sum() + (weights + x[k]).sum()
        weights += 1
    return total


def slope_in_u(x):
    u = torch.zeros(4, dtype=x.dtype, requires_grad=True)
    value = (c + 0.1 * u) @ x + u[0] * x[1] + (u[1:] * x[:3]).mean() + (u[groups[:4]] * x).sum()
    return torch.autograd.grad(value, u, create_graph=True)[0]


def shifted(x):
    z = A @ x
    top = z.max().detach()
    return top + (z - top).exp().sum().log()


def shifted_rows(x):
    z = A * x
    with torch.no_grad():
        top = z.amax(1, keepdim=True)
    return (top.squeeze(1) + torch.log(torch.exp(z - top).mean(1))).sum()


def shifted_softplus(x):
    m = (-x).clamp(min=0)
    return m + ((-m).exp() + (-x - m).exp()).log()


def zeroed(x):
    z = x.clone()
    z[z < 0] = 0
    return z


def huber(r, delta):
    return torch.where(r.abs() <= delta, 0.5 * r**2, delta * (r.abs() - 0.5 * delta))


def printed(x):
    value = x.abs().sum()
    assert f"{value:.3f} {x}"
    return value


AFFINE = [
    "A @ x - b",
    "x @ A.T / 3",
    "sum(x)",
    "sum(c[i] * x[i] for i in range(4))",
    "x.diff()",
    "x.flip(0).roll(1).cumsum(0)",
    "(A * x).cumsum(0).T.reshape(-1)[::5]",
    "torch.cat([x, c, -x])[2:9]",
    "torch.stack([x, c], 1)",
    "(B * x).tril(-1) + torch.diag(x) + (B * x).trace()",
    "F.pad(x, (1, 2), value=3.0)",
    "x[classes] + x.gather(0, groups)",
    "x[sell > 0]",
    "x[sell > 9].sum() + x",
    "torch.where(c > 0, x, 1 - x).masked_fill(sell > 1, 2)",
    "x.new_zeros(3).index_add(0, groups, A @ x)",
    "x.new_zeros(3).scatter_add(0, groups, A @ x)",
    "x.new_ones(4).scatter_reduce(0, groups, A @ x, 'mean', include_self=False)",
    "torch.einsum('kij,j->ik', STACK, x)",
    "torch.kron(x, c) + torch.outer(c, x).flatten() + x.repeat(4) + x.repeat_interleave(4)",
    "layer(x)",
    "A.to_sparse() @ x",
    "torch.sparse.mm(A.to_sparse(), x[:, None])",
    "x @ B.to_sparse()",
    "torch.linalg.solve(S, x) + torch.cholesky_solve(x[:, None], torch.linalg.cholesky(S))[:, 0]",
    "F.conv1d(x[None, None], STACK[:, :1, :2], c[:3], padding=1)",
    "F.conv2d((STACK * x)[None], GRAMS[None, :, :2, :2], stride=2)",
    "F.avg_pool1d(x[None], 2, 1)",
    "torch.trapezoid(x) + torch.lerp(x, c, 0.3)",
    "x.float().double()",
    "written_through_views(x)",
    "stock(x)",
    "reused_buffer(x)",
    "slope_in_u(x)",
    "torch.vmap(lambda row: row @ x - 1)(A)",
]

CONVEX = [
    "(A @ x - b).abs().mean()",
    "(1 - y * (A @ x)).relu().sum() + 0.1 * x.norm(1)",
    "(A @ x).clamp(min=0.1) + torch.maximum(A @ x, b)",
    "-torch.minimum(x, c) - x.clamp(max=0.2)",
    "F.leaky_relu(x, 0.2)",
    "(A @ x).max() - (A @ x).min() + (A * x).max(0).values",
    "x.norm() + x.norm(3) + x.norm(math.inf) + (A * x).norm(dim=0)",
    "x.abs().max() ** 2 + x.norm() ** 3 + x.abs() ** 1.5 + x**4",
    "x.exp() + 2**x + x.cosh()",
    "-(x + 2).log() - (x + 2).sqrt() + 1 / (x + 2)",
    "(A @ x).topk(3).values.mean()",
    "(A @ x).topk(3, sorted=False).values.sum()",
    "-(A @ x).topk(2, largest=False).values.sum()",
    "(A @ x).sort().values[-2:].sum()",
    "(A * x).topk(2, dim=0).values.sum(0)",
    "x.abs().sort(descending=True).values @ torch.tensor([4.0, 3.0, 3.0, 1.0])",
    "(A @ x).logsumexp(0) + torch.logaddexp(x, c) + torch.logaddexp(x, -x)",
    "(A @ x).exp().sum().log()",
    "torch.log(chances @ torch.exp(x) + 2)",
    "shifted(x)",
    "shifted_rows(x)",
    "shifted_softplus(x)",
    "F.softplus(x, beta=3) - F.logsigmoid(x)",
    "torch.log(1 + torch.exp(-y * (A @ x))).mean()",
    "(A @ x).relu() + torch.log1p(torch.exp(-(A @ x).abs()))",
    "(x.clamp(min=0) - x * chances + torch.log1p(torch.exp(-x.abs()))).mean()",
    "x.relu().sum() + torch.log1p(torch.exp(-x.abs())).sum()",
    "torch.where(x > 0, x + torch.log1p(torch.exp(-x)), torch.log1p(torch.exp(x)))",
    "torch.where(x > 30, x, torch.log1p(torch.exp(x)))",
    "-(labels * torch.sigmoid(A @ x).log() + (1 - labels) * (1 - torch.sigmoid(A @ x)).log())",
    "-torch.log(1 / (1 + torch.exp(-x))) - torch.log(1 - 1 / (1 + torch.exp(-x)))",
    "-(A * x).softmax(1)[torch.arange(6), classes].log().mean()",
    "-torch.log(x.exp() / x.exp().sum())",
    "(3 * x.relu() - sell * (-x).relu()).sum()",
    "3 * x.relu().sum() - sell @ (-x).relu()",
    "sum(3 * x[i].clamp(min=0) + sell[i] * x[i].clamp(max=0) for i in range(4))",
    "x.abs() - 0.5 * x.relu()",
    "torch.where(x > 0, 3 * x, sell * x)",
    "torch.where(x >= c, x - c, c - x)",
    "torch.where(~(x < 0), x, 0)",
    "(x > 0) * x + x * x.sign()",
    "x * (0.3 - (x < 0).double())",
    "torch.where(x > 0, 2.0, 0.5) * x**2",
    "torch.where(x > 0.5, (x - 0.5) ** 2, 0) + x * x.relu()",
    "zeroed(x)",
    "huber(A @ x - b, 0.7)",
    "torch.where(x.abs() > 0.5, x.abs() - 0.25, x * x)",
    "x @ S @ x",
    "0.5 * x @ THIN @ x - c @ x",
    "(x - c) @ (S @ (x - c))",
    "(x * (S @ x)).sum()",
    "x @ A.T @ A @ x",
    "(A @ x - b) @ (A @ x - b)",
    "x @ (LAPLACIAN @ x)",
    "sell * x * x + x * (x - 1) + x * x * x * x",
    "x[0] ** 2 + x[0] * x[1] + x[1] ** 2",
    "(A @ x).square().mean() - (A @ x).mean() ** 2",
    "torch.einsum('i,kij,j->k', x, GRAMS, x)",
    "x @ GRAMS @ x",
    "(((A * x) @ S) * (A * x)).sum(1)",
    "torch.trace((B * x).T @ S @ (B * x))",
    "(x @ S @ x).sqrt()",
    "((x - c) @ THIN @ (x - c) + 1e-3) ** 0.5",
    "(x**2 + 1e-2).sqrt() + (x[0] ** 2 + 2 * x[1] ** 2).sqrt() + torch.hypot(x, c)",
    "(x.abs() ** 3).sum() ** (1 / 3)",
    "(A @ x).var() + (A @ x).std() + (A * x).std(0, correction=0)",
    "torch.cdist(x.view(2, 2), A[:, :2]) + torch.dist(x, c) + F.pairwise_distance(x, c)",
    "torch.linalg.eigvalsh(S + torch.diag(x))[-1] - torch.linalg.eigvalsh(S * x[0])[0]",
    "torch.linalg.matrix_norm(A * x, 'nuc') + torch.linalg.matrix_norm(A * x, 2)",
    "torch.linalg.eigvalsh(S + torch.diag(x)).max()",
    "torch.cat([x.abs(), -x.square()]) @ torch.cat([sell, -sell])",
    "F.mse_loss(A @ x, b) + F.l1_loss(A @ x, b, reduction='sum')",
    "F.huber_loss(A @ x, b, delta=0.5) + F.smooth_l1_loss(A @ x, b, beta=0.3, reduction='none')",
    "F.binary_cross_entropy_with_logits(A @ x, labels, b.abs())",
    "F.binary_cross_entropy_with_logits(A @ x, labels, pos_weight=b.abs())",
    "F.binary_cross_entropy(torch.sigmoid(A @ x), labels)",
    "F.cross_entropy(A * x, classes, chances, ignore_index=2)",
    "F.cross_entropy(A * x, classes, label_smoothing=0.1)",
    "F.cross_entropy(A * x, A.softmax(1)) + F.cross_entropy(x, classes[1])",
    "F.nll_loss(F.log_softmax(A * x, 1), classes, reduction='none')",
    "F.kl_div(x.log_softmax(0), chances, reduction='sum')",
    "F.soft_margin_loss(A @ x, y) + F.multi_margin_loss(A * x, classes, p=2)",
    "F.multilabel_soft_margin_loss(A * x, (A > 0).double())",
    "F.hinge_embedding_loss(A @ x, y) + F.margin_ranking_loss(A @ x, b, y)",
    "F.poisson_nll_loss(A @ x, b.abs()) + F.gaussian_nll_loss(A @ x, b, b.abs())",
    "torch.vmap(lambda row: (row @ x).abs())(A)",
    "printed(x)",
    "(x.cumsum(0).cummax(0).values - x.cumsum(0)).max() - x.cummin(0).values",
    "((A @ x).logcumsumexp(0) - A @ x).sum()",
    "torch.pdist(A * x) + x.cosh().log().sum()",
    "x.abs().clamp(max=0.5) ** 2 / 2 + 0.5 * (x.abs() - x.abs().clamp(max=0.5))",
    "x @ B @ S @ B.T @ x + 2 * (A @ x) @ (x @ A.T)",
    "((A * x).T * (S @ (A * x).T)).sum(0)",
]

CONVEX_WHERE_NONNEGATIVE = [
    "x * x.log()",
    "(z := x.relu())[0] ** 2 + z[0] * z[1] + z[1] ** 2",
    "x @ x.log()",
    "torch.xlogy(x, x) - torch.special.entr(x)",
    "c @ x + (x * torch.log(torch.where(x > 0, x, 1))).sum()",
    "torch.where(x > 0, x * x.log(), 0)",
    "torch.where(x == 0, 0, x * (x / chances).log())",
    "x * (x.log() - chances.log())",
    "torch.xlogy(x, x / chances)",
    "x * (x + 1e-12).log()",
    "x * x.clamp(min=1e-12).log()",
    "F.kl_div(chances.log(), x, reduction='sum')",
    "F.binary_cross_entropy(x, chances)",
    "x**3 + x * x.sqrt() + 1 / x + x**-0.5",
    "-chances @ x.sqrt() - (A.abs() @ x).log().sum()",
    "-x.clamp(min=0).sqrt()",
    "-torch.where(x > 0, x.sqrt(), 0)",
    "x ** torch.tensor([1.0, 2.0, 3.0, 1.5])",
]

NOT_CONVEX = [
    "1 + (torch.tensor([-0.125, 1, 1, 1]) * x**2).sum()",
    "x @ (B + B.T) @ x",
    "x @ torch.diag(torch.tensor([1e8, 1e8, 1e8, -1e-3])) @ x",
    "x[0] * x[1]",
    "(x - 0.2).log()",
    "x @ B @ (B + B.T) @ B.T @ x",
    "x.long().sum() + x @ x",
    "x[0] ** 2 + 2.1 * x[0] * x[1] + x[1] ** 2",
    "x.relu() - 2 * (-x).relu()",
    "x.clamp(-0.5, 0.5)",
    "torch.where(x > 0, x + 0.1, 0)",
    "torch.where(x.abs() < 0.5, x * x, 0.5 * x.abs())",
    "x**3",
    "1 / x",
    "x.abs().sqrt()",
    "(x.abs() - 0.5).abs()",
    "(x.abs() - 0.5) ** 2",
    "x.sigmoid()",
    "(3 * x).sin()",
    "x.sort().values[1]",
    "x.topk(2).values[1]",
    "x.median()",
    "(1 + 9 * x**2).log()",
    "x * x.abs()",
    "c @ x.abs()",
    "x[x > 0].mean().nan_to_num()",
    "x[x.argmin()]",
    "x.sum() if x[0] > 0 else -x.sum()",
    "x.softmax(0)[0]",
    "torch.log1p(torch.exp(-x.abs()))",
    "x * torch.where(x > 0, x, 1).log()",
]


def function(text):
    return eval(f"lambda x: {text}", {**globals(), "math": math, "F": F})
