"""One real call of a closure is read, with the parameters standing as variables."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F

from tests.functions.spellings import A, slope_in_u
from torch_oco.functions import Function, ordered, read, read_closure, support_atom


def parameters(*shapes):
    return [torch.full(shape, 0.25, requires_grad=True) for shape in shapes]


def test_the_one_call_keeps_its_graph_and_can_be_replayed_in_float64():
    model, (weights,), calls = torch.nn.Linear(4, 1), parameters((6,)), []

    def payoff():
        calls.append(None)
        return weights @ F.softplus(model(A.float())[:, 0])

    groups = [list(model.parameters()), [weights]]
    value, reading = read_closure(payoff, groups, [None, None, (0.0, 1.0)])
    value.backward()
    assert (len(calls), reading.curvature(0), reading.curvature(1)) == (1, "convex", "affine")
    assert reading.precision == torch.finfo(torch.float32).eps
    assert weights.grad.min() > 0
    elsewhere = reading.evaluate(torch.ones(1, 4), torch.ones(1), torch.ones(6))
    expected = F.softplus(A.float().double().sum(1) + 1).sum()
    assert elsewhere.item() == pytest.approx(expected.item(), rel=1e-14)
    assert read_closure(payoff, groups)[1].curvature(0) == "unknown"


def test_outside_views_are_followed_and_outside_copies_noticed():
    (x,) = parameters((4,))
    view, copy = x[1:], 2 * x
    reading = read_closure(lambda: view.abs().sum(), [[x]])[1]
    assert reading.evaluate(torch.tensor([9.0, -1, 2, 3])).item() == 6
    reading = read_closure(lambda: copy.sum() + x.sum(), [[x]])[1]
    assert reading.stale
    assert not reading.readable


def test_parameters_may_share_one_buffer_with_data():
    buffer = torch.arange(6.0)
    x, y = (part.requires_grad_() for part in (buffer[:2].detach(), buffer[2:4].detach()))
    data = buffer[4:]
    reading = read_closure(lambda: x @ y + x @ data, [[x], [y]])[1]
    assert reading.proves(["affine", "affine"])
    assert reading.evaluate(torch.ones(2), torch.ones(2)).item() == 11


def test_the_narrowest_arithmetic_is_reported():
    (x,), table = parameters((4,)), A.float()

    def precision():
        return read_closure(lambda: (x[None] @ table.T).double().sum(), [[x]])[1].precision

    with torch.autocast("cpu", torch.bfloat16):
        assert precision() == 2.0**-7
    torch.set_float32_matmul_precision("high")
    try:
        assert precision() == 2.0**-10
    finally:
        torch.set_float32_matmul_precision("highest")
    assert precision() == 2.0**-23
    assert read(Function(lambda x: table @ x.float(), "f"), [x.double()]).precision == 2.0**-52


def test_sizes_see_the_terms_that_cancel():
    x = torch.full((3,), 1 / 3, dtype=torch.float64)
    table = torch.tensor([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    assert read(Function(lambda x, y: x @ table @ y, "f"), [x, x]).size(x, x) >= 2 / 3
    assert read(Function(lambda x: (x.sum() + 1e12) - 1e12, "f"), [x]).size(x) >= 1e12
    masked = Function(
        lambda x: (z := x.masked_fill(table[0] > 0, -1e9)).max() + z.logsumexp(0), "f"
    )
    assert read(masked, [x]).size(x) < 10


def test_a_support_function_is_one_node():
    def worst(x):
        return support_atom(slope_in_u(x), lambda z: z.abs().sort().values[-2:].sum(), "budget")

    x = torch.arange(4.0, dtype=torch.float64)
    reading = read(Function(worst, "f"), [x * 0])
    assert [node.data for node in ordered(reading.output) if node.kind == "support"] == ["budget"]
    assert reading.proves(["convex"])
    assert reading.evaluate(x).item() == pytest.approx(worst(x).item())


def test_a_replay_blames_the_line_that_detached():
    (x,) = parameters((2,))
    reading = read_closure(lambda: x @ x + x.data[0], [[x]])[1]
    again = read(Function(reading.evaluate, "f"), [x.double()])
    assert again.unread == reading.unread != []


def test_threads_do_not_see_one_another():
    def curvature(sign):
        function = Function(lambda x: sign * sum(x.abs()), "f")
        return read(function, [torch.ones(30, dtype=torch.float64)]).curvature(0)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(curvature, [1, -1] * 8)) == ["convex", "concave"] * 8
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()
