"""What is not proved is probed: convex functions pass, and misuse is refused by name."""

import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_oco as oco
from tests.functions import spellings
from torch_oco.functions import Function, examine
from torch_oco.maps import Block

BOX = oco.Box(-1, 1)
A = spellings.A


def verdict(function, size=4, over=BOX, wanted="convex"):
    return examine(Function(function, "f"), [Block(over, torch.zeros(size), "x0")], [wanted])


def unreadable(function):
    """The same function, with a harmless use of .item() that stops it being read."""

    def logged(x):
        x.sum().item()
        return function(x)

    return logged


@pytest.mark.parametrize("text", spellings.AFFINE + spellings.CONVEX)
def test_convex_functions_agree_with_their_graphs(text):
    assert verdict(spellings.function(text)).convexity == "proved"


@pytest.mark.parametrize("text", spellings.CONVEX[::3])
def test_probes_pass_convex_functions_that_start_on_their_kinks(text):
    assert verdict(unreadable(spellings.function(text))).convexity == "probed"


@pytest.mark.parametrize("text", spellings.CONVEX_WHERE_NONNEGATIVE)
def test_probes_pass_convex_functions_that_are_singular_on_an_edge(text):
    found = verdict(unreadable(spellings.function(text)), over=oco.Simplex())
    found.probe_near([torch.eye(4, dtype=torch.float64)[0]])
    assert found.kinked


@pytest.mark.parametrize("text", spellings.NOT_CONVEX)
def test_what_is_not_convex_is_refused(text):
    with pytest.raises(ValueError, match="f is not convex in x"):
        verdict(spellings.function(text))


def rotation(size):
    noise = torch.randn(size, size, generator=torch.Generator().manual_seed(0))
    return torch.linalg.qr(noise.double()).Q


@pytest.mark.parametrize("over", [BOX, oco.Ball(), oco.Simplex(), oco.Euclidean()], ids=repr)
@pytest.mark.parametrize("size", [5, 200])
def test_one_negative_eigenvalue_is_found(size, over):
    spectrum, axes = torch.linspace(1, 10, size).double(), rotation(size)
    # The bad direction sums to 0, so that it lies within the simplex too.
    bad = axes[:, 0] - axes[:, 0].mean()
    axes = torch.linalg.qr(torch.column_stack([bad, axes[:, 1:]])).Q
    spectrum[0] = -0.01
    matrix = axes * spectrum @ axes.T
    with pytest.raises(ValueError, match="not convex"):
        verdict(lambda x: 1 + x @ matrix @ x, size, over)


def test_a_quadratic_that_is_convex_only_within_its_set_is_accepted():
    assert verdict(lambda x: x @ x - x.sum() ** 2, over=oco.Simplex()).convexity == "probed"


def test_a_slight_indefiniteness_is_found_among_large_curvatures():
    matrix = rotation(600) * torch.logspace(-4, 2, 600).index_fill(0, torch.tensor(0), -1e-3)
    matrix = matrix @ rotation(600).T
    with pytest.raises(ValueError, match="not convex"):
        verdict(lambda x: x @ matrix @ x, 600)


@pytest.mark.parametrize("over", [BOX, oco.Simplex(), oco.Euclidean()], ids=repr)
def test_a_singular_covariance_in_float32_is_accepted_but_not_proved(over):
    covariance = torch.randn(30, 10, generator=torch.Generator().manual_seed(0)).cov()
    assert verdict(lambda x: x @ covariance @ x, 30, over).convexity == "probed"


def test_a_long_chain_of_matrices_is_not_multiplied_out():
    loadings = torch.randn(5000, 4, generator=torch.Generator().manual_seed(0)).double()
    found = verdict(lambda x: x @ loadings @ spellings.S @ loadings.T @ x, 5000)
    assert found.convexity == "proved"


def test_one_concave_kink_among_many_entries_is_found():
    signs = torch.ones(2000).index_fill(0, torch.tensor(1234), -0.1)
    with pytest.raises(ValueError, match="not convex"):
        verdict(unreadable(lambda x: signs @ x.abs()), 2000)


@pytest.mark.parametrize(
    ("text", "low"),
    [
        ("torch.where(x > 0, 1 + x, 0)", 0),
        ("(x > 0).sum() + x.sum()", 0),
        ("(x != 0).sum() + x", -1),
    ],
)
def test_a_jump_that_a_perturbation_would_hide_is_found(text, low):
    with pytest.raises(ValueError, match="not convex"):
        verdict(spellings.function(text), over=oco.Box(low, 1))


def test_one_bad_row_among_many_is_found():
    grams = torch.eye(6).repeat(50, 1, 1).double()
    grams[31] = rotation(6) * torch.tensor([-0.05, 1, 1, 1, 1, 1]) @ rotation(6).T
    with pytest.raises(ValueError, match="not convex"):
        verdict(lambda x: x @ grams @ x, 6)


def test_unread_terms_that_cancel_around_the_solution_are_forgiven():
    found = verdict(lambda x: 0.3 * torch.fft.rfft(x).abs().max() - 0.3 * x.sum())
    found.probe_near([torch.tensor([0.9, 0.3, 0.7, 0.6], dtype=torch.float64)])
    assert found.convexity == "probed"


def test_signs_come_from_the_other_arguments_set():
    losses = Function(lambda x, q: q @ F.softplus(A @ x), "f")
    x = Block(BOX, torch.zeros(4), "x0")
    wanted = ["convex", "concave"]
    assert (
        examine(losses, [x, Block(oco.Simplex(), torch.ones(6), "q")], wanted).convexity == "proved"
    )
    with pytest.raises(ValueError, match="not convex in x"):
        examine(losses, [x, Block(oco.Box(-1, 0.1), torch.zeros(6), "q")], wanted)


def without_gradients(x):
    with torch.no_grad():
        extra = x[1] * 2
    return x @ x + extra


def view_without_gradients(x):
    with torch.no_grad():
        extra = x[1]
    return x @ x + extra


def harmless_then_harmful(x):
    top = x.max().detach()
    value = (x - top).exp().sum().log() + top
    return value + 0.01 * x.data[0]


class WrongBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(context, slope):
        return 2 * slope * context.saved_tensors[0].exp()


class RightBackward(WrongBackward):
    @staticmethod
    def backward(context, slope):
        return slope * context.saved_tensors[0].exp()


def hooked(x):
    z = x * 1
    if z.requires_grad:
        z.register_hook(lambda slope: slope / 2)
    return z @ z


HERE = r" at test_examine.py:\d+"
MISUSES = {
    "detach": (lambda x: x @ x + x.detach()[0], r"\.detach\(\)" + HERE),
    "half detached": (lambda x: x @ x.detach(), r"\.detach\(\)" + HERE),
    "data": (harmless_then_harmful, r"\.data" + HERE),
    "no_grad": (without_gradients, r"no_grad\(\)" + HERE),
    "view in no_grad": (view_without_gradients, r"no_grad\(\)" + HERE),
    "item": (lambda x: x @ x + x[0].item(), r"\.item\(\)" + HERE),
    "math": (lambda x: x @ x + math.exp(x[0].detach()), r"float\(\)" + HERE),
    "tolist": (lambda x: x @ x + sum(x.tolist()), r"\.tolist\(\)" + HERE),
    "numpy": (lambda x: x @ x + np.sum(x.detach().numpy()), r"\.numpy\(\)" + HERE),
    "rebuilt": (
        lambda x: (x - 1).square().sum() + 0.5 * torch.tensor([x[0], x[1]]).sum(),
        r"torch.tensor\(\[...\]\)" + HERE + ".*torch.stack",
    ),
    "copied": (lambda x: x @ torch.tensor(x), r"torch.tensor\(\)" + HERE),
    "saturated": (
        lambda x: F.binary_cross_entropy(torch.sigmoid(90 * A @ x), spellings.labels),
        "with_logits",
    ),
    "custom": (lambda x: WrongBackward.apply(x).sum(), "custom autograd.Function" + HERE),
    "hook": (hooked, r"register_hook\(\)" + HERE),
    "randn": (lambda x: x @ x + 1e-4 * torch.randn(()), "torch.randn" + HERE),
    "dropout": (lambda x: F.dropout(x, 0.2).sum(), "torch.bernoulli" + HERE),
    "batch": (lambda x: (A[torch.randint(6, (2,))] @ x).sum(), "torch.randint" + HERE),
    "numpy noise": (lambda x: x @ x + 1e-9 * np.random.default_rng().normal(), "two values"),
    "python noise": (lambda x: x @ x + 1e-4 * random.random(), "NumPy or Python"),
    "numpy function": (lambda x: np.exp(x).sum(), "convert arrays"),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore:To copy construct")
@pytest.mark.parametrize("name", MISUSES)
def test_misuse_is_named(name):
    function, message = MISUSES[name]
    with pytest.raises(ValueError, match=message):
        verdict(function, 20 if name == "rebuilt" else 4)


def test_distances_far_from_the_origin_keep_their_digits():
    sites = 5e6 + torch.randn(40, 2, generator=torch.Generator().manual_seed(0)).double()

    def distances(x):
        return torch.cdist(x[None], sites)[0]

    assert verdict(distances, 2, oco.Box(5e6 - 1, 5e6 + 1)).convexity == "proved"
    torch.testing.assert_close(Function(distances, "f")(sites[0]), (sites - sites[0]).norm(dim=1))


@pytest.mark.parametrize(
    "text",
    [
        "x.std()",
        "x.var(False)",
        "(A * x).std(0, True, True)",
        "(A * x).var(axis=1, keepdims=True)",
        "torch.std(input=A * x, dim=(0, 1), correction=2)",
        "torch.stack(torch.var_mean(A * x, 1, unbiased=False))",
        "torch.stack(torch.std_mean(A * x))",
    ],
)
def test_the_stable_spellings_take_torchs_arguments(text):
    function, x = spellings.function(text), spellings.c
    torch.testing.assert_close(Function(function, "f")(x), function(x))


def shift_by_item(x):
    top = x.max().item()
    return top + (x - top).exp().sum().log()


def envelope(x):
    weights = x.softmax(0).detach()
    return weights @ x + torch.special.entr(weights).sum()


HARMLESS = {
    "shift by item": shift_by_item,
    "envelope": envelope,
    "branch": lambda x: x.sum() if x.sum() > 0 else -2 * x.sum(),
    "python max": lambda x: max(x[0], x[1], x @ x),
    "argmax": lambda x: x[x.argmax()],
    "selection": lambda x: x[x > 0].sum(),
    "seeded": lambda x: x @ torch.randn(4, generator=torch.Generator().manual_seed(0)),
    "shuffled": lambda x: (A[torch.randperm(6)] @ x).abs().sum(),
    "custom": lambda x: RightBackward.apply(x).sum(),
    "unknown": lambda x: torch.lgamma(x + 2).sum(),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_uses_are_probed(name):
    found = verdict(HARMLESS[name])
    assert (found.convexity, found.kinked) == ("probed", True)


def test_captured_arrays_work():
    a, b = A.numpy(), spellings.b.numpy().astype(np.float32)

    def function(x):
        return ((a @ x - b) ** 2).sum() + (b - x @ a.T).abs() @ np.arange(6)[::-1] + x.dot(a[0])

    assert verdict(function).convexity == "proved"
    x = np.array([0.1, 0.2, 0.3, 0.4])
    value = Function(function, "f")(torch.tensor(x, requires_grad=True))
    assert type(value) is torch.Tensor
    expected = ((a @ x - b) ** 2).sum() + abs(b - a @ x) @ np.arange(6)[::-1] + x @ a[0]
    assert value.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "kinked"),
    [
        ("x @ S @ x + x.exp().sum()", False),
        ("(A @ x - b).abs().sum() + x.relu().max()", False),
        ("(3 * x.relu() - sell * (-x).relu()).sum()", True),
        ("x.relu() + torch.log1p(torch.exp(-x.abs()))", True),
        ("torch.where(x > 0, x, -x)", True),
        ("torch.xlogy(x + 1, x + 1)", True),
        ("torch.xlogy(x + 2, x + 2)", False),
    ],
)
def test_a_perturbation_is_asked_for_where_autograd_may_mislead(text, kinked):
    assert verdict(spellings.function(text)).kinked == kinked
