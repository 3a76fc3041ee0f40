"""One suite over all players, for what training loops do to an optimizer."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco

KINDS = [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent, oco.OnlineMirrorProx]

pytestmark = [
    # RegretMatching plays on simplices alone, so test_new_players.py puts it through the same.
    pytest.mark.parametrize("kind", [*KINDS, oco.Tracking]),
    pytest.mark.filterwarnings("error::UserWarning"),
]

_random = torch.Generator().manual_seed(0)
INPUTS = torch.randn(32, 3, generator=_random)
TARGETS = INPUTS @ torch.tensor([0.5, -0.2, 0.1]) + 0.3


class Model(torch.nn.Module):
    """A free layer, mixed by weights on a simplex, plus a shift in a ball."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.layer = torch.nn.Linear(3, 4)
        self.mix = torch.nn.Parameter(torch.zeros(4))
        self.shift = torch.nn.Parameter(torch.zeros(2))

    def forward(self, inputs):
        return self.layer(inputs) @ self.mix + self.shift.sum()

    def groups(self):
        return [
            {"params": list(self.layer.parameters())},
            {"params": [self.mix], "mirror_map": oco.Simplex()},
            {"params": [self.shift], "mirror_map": oco.Ball(0.1)},
        ]


def loss_of(model, rows=slice(None)):
    dtype = next(model.parameters()).dtype
    return (model(INPUTS[rows].to(dtype)).float() - TARGETS[rows]).square().mean()


def train(player, backward, rounds=5):
    def closure():
        player.zero_grad()
        return backward()

    for _ in range(rounds):
        player.step(closure)


def trained(kind, backward=lambda model: loss_of(model).backward(), rounds=5, **settings):
    model = Model()
    player = kind(model.groups(), **settings)
    train(player, lambda: backward(model), rounds)
    return model, player


def assert_same(a, b, **tolerance):
    assert_close(a.state_dict(), b.state_dict(), **tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_mixed_groups_learn_with_no_tuning_and_stay_in_their_sets(kind, dtype):
    model = Model().to(dtype)
    player = kind(model.groups())
    train(player, lambda: loss_of(model).backward(), 150)
    assert loss_of(model) < 0.01
    assert oco.Simplex().contains(model.mix)
    assert oco.Ball(0.1).contains(model.shift)
    assert {parameter.dtype for parameter in [*model.parameters(), *player.average()]} == {dtype}


def test_a_group_added_later(kind):
    x, y = torch.zeros(2, requires_grad=True), torch.zeros(3, requires_grad=True)
    player = kind([x], mirror_map=oco.Ball())
    train(player, lambda: x.sum().backward())
    player.add_param_group({"params": [y], "mirror_map": oco.Simplex()})
    assert_close(y.detach(), torch.full((3,), 1 / 3))
    train(player, lambda: (x.sum() - y[0]).backward(), 30)
    assert y[0] > 0.9
    assert player.average()[1].sum().item() == pytest.approx(1)
    assert player.regret() < player.guarantee()


def test_named_parameters_are_named_in_errors(kind):
    model = Model()
    player = kind(model.named_parameters())
    with pytest.raises(ValueError, match=r"parameter layer\.bias holds nan"):
        train(player, lambda: (model.layer.bias.sum() * torch.nan).backward())


@pytest.mark.parametrize("settings", [{}, {"lr": 0.1}, {"lr": 0.1, "track": False}])
def test_sparse_gradients_equal_dense_ones_and_missing_ones_move_nothing(kind, settings):
    def run(sparse):
        torch.manual_seed(0)
        table, idle = torch.nn.Embedding(5, 2, sparse=sparse), torch.ones(2, requires_grad=True)
        player = kind([table.weight, idle], **settings)
        train(player, lambda: table(torch.tensor([1, 1, 3])).square().sum().backward())
        assert idle.tolist() == [1, 1]
        return table

    assert_same(run(True), run(False))


def test_maximize_mirrors_minimize(kind):
    model, _ = trained(kind, lambda model: (-loss_of(model)).backward(), maximize=True)
    assert_same(model, trained(kind)[0], rtol=0, atol=0)


@pytest.mark.parametrize("settings", [{}, {"lr": 0.1}, {"lr": torch.tensor(0.1)}])
def test_a_scheduler_that_warms_up_from_zero(kind, settings):
    model = Model()
    player = kind(model.groups(), **copy.deepcopy(settings))
    scheduler = torch.optim.lr_scheduler.LambdaLR(player, lambda step: min(step / 5, 1))
    start = copy.deepcopy(model)
    for step in range(100):
        train(player, lambda: loss_of(model).backward(), 1)
        scheduler.step()
        if step == 0:
            assert_same(model, start, rtol=0, atol=0)
    # To `Tracking`, an `lr` is no constant step but a factor on its own.
    assert loss_of(model) < (0.05 if kind is oco.Tracking and settings else 0.02)


def test_hooks_fire_once(kind):
    model, calls = Model(), []
    player = kind(model.groups())
    player.register_step_pre_hook(lambda *_: calls.append("before"))
    player.register_step_post_hook(lambda *_: calls.append("after"))
    train(player, lambda: loss_of(model).backward(), 2)
    assert calls == ["before", "after"] * 2


def test_accumulation_equals_the_whole_batch(kind):
    def in_halves(model):
        for rows in (slice(16), slice(16, None)):
            (loss_of(model, rows) / 2).backward()

    assert_same(trained(kind, in_halves, lr=0.1)[0], trained(kind, lr=0.1)[0])


def test_clipped_gradients_are_used_and_left_as_they_are(kind):
    x = torch.zeros(1, requires_grad=True)

    def backward():
        (100 * x).sum().backward()
        torch.nn.utils.clip_grad_norm_([x], 1.0)

    player = kind([x], lr=0.5, maximize=True)
    train(player, backward, 1)
    if kind is oco.Tracking:
        assert player.regret([1.0]) == pytest.approx(1)
    else:
        assert x.item() == pytest.approx(1.0 if kind is oco.OptimisticMirrorDescent else 0.5)
    assert x.grad.item() == pytest.approx(1)


def test_autocast_around_the_whole_step(kind):
    with torch.autocast("cpu", torch.bfloat16):
        model, player = trained(kind, rounds=100)
        assert player.regret(player.average()) < 1
    assert loss_of(model) < 0.02


def test_a_compiled_model(kind):
    model = Model()
    compiled, player = torch.compile(model, backend="aot_eager"), kind(model.groups(), lr=0.1)
    train(player, lambda: loss_of(compiled).backward())
    assert_same(model, trained(kind, lr=0.1)[0])


def test_a_compiled_step(kind):
    model = Model()
    player = kind(model.groups())
    player.step = torch.compile(player.step, backend="eager")
    train(player, lambda: loss_of(model).backward())
    assert_same(model, trained(kind)[0], rtol=0, atol=0)


def test_a_parameter_that_is_given_another_view_of_its_memory(kind):
    def run(turn):
        x = torch.zeros(2, 2, requires_grad=True)
        player = kind([x])
        for _ in range(2):
            train(player, lambda: (x - INPUTS[:2, :2]).square().sum().backward(), 2)
            x.data = turn(x.data)
        return x

    assert_close(run(torch.t), run(lambda x: x.T.contiguous()), rtol=0, atol=0)


def test_weights_tied_through_their_memory_get_a_warning(kind):
    layer = torch.nn.Linear(2, 3)
    with pytest.warns(UserWarning, match="parameter 2 shares its memory with parameter 0"):
        kind([*layer.parameters(), torch.nn.Parameter(layer.weight.T)])
    kind(torch.zeros(4).split(2))


def test_a_gradient_scaler(kind):
    model, scaler = Model(), torch.amp.GradScaler("cpu")
    player = kind(model.groups(), lr=0.1)

    def backward(factor=1.0):
        player.zero_grad()
        scaler.scale(factor * loss_of(model)).backward()

    for factor in [] if kind is oco.OnlineMirrorProx else [1, 1, torch.inf, 1, 1, 1]:
        backward(factor)
        scaler.step(player)
        scaler.update()
    assert_same(model, trained(kind, rounds=player.rounds, lr=0.1)[0])
    assert player.rounds == (0 if kind is oco.OnlineMirrorProx else 5)
    backward()
    with pytest.raises(RuntimeError, match="GradScaler unscales"):
        scaler.step(player, backward)


def test_a_step_with_no_closure(kind):
    model = Model()
    player = kind(model.groups())
    loss_of(model).backward()
    if kind is not oco.OnlineMirrorProx:
        player.step()
        assert_same(model, trained(kind, rounds=1)[0], rtol=0, atol=0)
        return
    with pytest.raises(TypeError, match="OptimisticMirrorDescent"):
        player.step()
    with pytest.warns(UserWarning, match="discards gradients"):
        player.step(lambda: loss_of(model).backward())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool, torch.complex64], ids=str)
@pytest.mark.parametrize("box", [None, oco.Box(-1, 1)], ids=["free", "box"])
def test_a_frozen_parameter_that_holds_no_floats_is_skipped(kind, box, dtype):
    def run(*frozen):
        x = torch.nn.Parameter(torch.ones(2))
        player = kind([*frozen, x], mirror_map=box)

        def closure():
            player.zero_grad()
            x.square().sum().backward()

        for _ in range(3):
            player.step(closure)
            player.load_state_dict(player.state_dict())
        with player.averaged():
            mean = x.tolist()
        return x.tolist(), mean, player.regret(), player.regret(player.average())

    packed = torch.nn.Parameter(torch.full((3,), 7).to(dtype), requires_grad=False)
    assert run(packed) == run()
    assert torch.equal(packed, torch.full((3,), 7).to(dtype))


def test_a_game_takes_a_frozen_integer_parameter_for_a_constant(kind):
    x, y = (torch.nn.Parameter(torch.full((2,), 0.5)) for _ in range(2))
    costs = torch.nn.Parameter(torch.tensor([2, 3], dtype=torch.uint8), requires_grad=False)
    players = (kind(own, mirror_map=oco.Box(-1, 1)) for own in ([costs, x], [y]))
    game = oco.SaddlePointGame(lambda: (x * y + costs * x).sum(), *players)
    for _ in range(50):
        game.step()
    result = game.result()
    assert -4 < result.lower <= -3 <= result.upper < -2
