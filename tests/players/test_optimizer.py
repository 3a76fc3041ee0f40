"""The players as torch optimizers."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import CASES, names, through_disk

every_kind = pytest.mark.parametrize(
    "kind", [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent, oco.OnlineMirrorProx]
)


def parameters_of(player):
    return [parameter for group in player.param_groups for parameter in group["params"]]


def train(player, first, last, **step):
    for t in range(first, last):

        def closure(t=t):
            player.zero_grad()
            loss = 0
            for p in parameters_of(player):
                target = torch.randn(p.shape, generator=torch.Generator().manual_seed(t))
                loss = loss + (p - target).square().sum()
            loss.backward()
            return loss

        player.step(closure, **step)


def same(a, b):
    assert_close(a, b, rtol=0, atol=0)


def mixed(kind, dtype=torch.float32):
    def zeros(*shape):
        return [torch.zeros(shape, dtype=dtype, requires_grad=True)]

    groups = [
        {"params": zeros(2, 3)},
        {"params": zeros(4), "mirror_map": oco.Simplex()},
        {"params": zeros(2, 2), "mirror_map": oco.Spectrahedron(), "lr": 0.1},
        {"params": zeros(3), "mirror_map": oco.Ball(2.0), "step_size": oco.StronglyConvex(2)},
        {"params": zeros(3), "mirror_map": oco.Budget(1.5), "step_size": oco.Lipschitz(9, 20)},
        {"params": zeros(), "mirror_map": oco.Box(-1, 1), "step_size": oco.Smooth(2)},
    ]
    return kind(groups)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("way", ["disk", "deepcopy", "pickle"])
def test_a_resumed_run_is_bit_identical(kind, dtype, way):
    unbroken = mixed(kind, dtype)
    train(unbroken, 0, 7)
    if way == "disk":
        saved = through_disk({"player": unbroken.state_dict(), "points": parameters_of(unbroken)})
        resumed = mixed(kind, dtype)
        for parameter, value in zip(parameters_of(resumed), saved["points"], strict=True):
            parameter.data.copy_(value)
        resumed.load_state_dict(saved["player"])
    else:
        resumed = (
            copy.deepcopy(unbroken) if way == "deepcopy" else pickle.loads(pickle.dumps(unbroken))
        )
    train(unbroken, 7, 15)
    train(resumed, 7, 15)
    same(parameters_of(resumed), parameters_of(unbroken))
    same(resumed.average(), unbroken.average())
    same(resumed.played(), unbroken.played())
    rivals = resumed.average()
    assert resumed.regret(rivals) == unbroken.regret(rivals)


@pytest.mark.parametrize("case", CASES, ids=names(CASES))
def test_a_player_built_on_saved_weights_leaves_their_bits(case):
    x = torch.zeros(case.shape, requires_grad=True)
    train(oco.WeightedMirrorDescent([x], lr=30.0, mirror_map=case.map), 0, 4)
    loaded = x.detach().clone()
    oco.WeightedMirrorDescent([loaded], mirror_map=case.map)
    same(loaded, x.detach())


def test_a_checkpoint_that_does_not_fit_is_refused():
    def player(size=3, kind=oco.WeightedMirrorDescent, **settings):
        return kind(
            [torch.zeros(size, requires_grad=True)], **{"mirror_map": oco.Ball(), **settings}
        )

    saved = player()
    train(saved, 0, 2)
    checkpoint = saved.state_dict()
    newer = checkpoint | {"torch_oco": checkpoint["torch_oco"] | {"format": 2}}
    for other, state, cause in [
        (player(4), checkpoint, "shapes"),
        (player(mirror_map=oco.Ball(2)), checkpoint, "mirror_map"),
        (player(lr=0.1), checkpoint, "step_size"),
        (player(kind=oco.OnlineMirrorProx), checkpoint, "WeightedMirrorDescent"),
        (player(), newer, "format 2"),
        (player(), torch.optim.SGD([torch.zeros(3)]).state_dict(), "not a torch_oco"),
    ]:
        with pytest.raises(ValueError, match=cause):
            other.load_state_dict(state)
        assert other.rounds == 0


@every_kind
def test_the_state_does_not_grow(kind):
    player, sizes = mixed(kind), []
    for first, last in ((0, 2), (2, 40)):
        train(player, first, last)
        entries = [value for state in player.state.values() for value in state.values()]
        sizes.append(sum(torch.as_tensor(value).numel() for value in entries))
    assert sizes[0] == sizes[1]


@every_kind
@pytest.mark.parametrize("bad", [math.nan, math.inf, RuntimeError])
def test_a_failed_round_changes_nothing(kind, bad):
    player, twin, calls = mixed(kind), mixed(kind), []
    train(player, 0, 3)

    def closure():
        calls.append(1)
        for parameter in parameters_of(player):
            parameter.grad = torch.ones_like(parameter)
        if len(calls) == 1 + (kind is oco.OnlineMirrorProx):
            if bad is RuntimeError:
                raise RuntimeError("the user's own")
            parameters_of(player)[-1].grad.fill_(bad)

    with pytest.raises((ValueError, RuntimeError), match=r"parameter 5 holds|user's own"):
        player.step(closure)
    train(player, 3, 5)
    train(twin, 0, 5)
    same(parameters_of(player), parameters_of(twin))
    same(player.average(), twin.average())


@pytest.mark.parametrize("track", [True, False])
@pytest.mark.parametrize("maximize", [True, False])
def test_lr_alone_is_sgd(track, maximize):
    x, y = (torch.ones(3, 7, requires_grad=True) for _ in range(2))
    train(oco.WeightedMirrorDescent([x], lr=0.03, maximize=maximize, track=track), 0, 9)
    train(torch.optim.SGD([y], lr=0.03, maximize=maximize), 0, 9)
    same(x, y)


def test_hand_computed_mirror_prox_round():
    x, seen = torch.tensor([1.0], requires_grad=True), []

    def closure():
        seen.append(x.item())
        loss = x.square().sum() / 2
        loss.backward()
        return loss

    player = oco.OnlineMirrorProx([x], lr=0.5)
    assert player.step(closure).item() == 0.125
    assert (seen, player.played()[0].item(), x.item()) == ([1.0, 0.5], 0.5, 0.75)


def test_the_strongly_convex_step_is_two_over_alpha_t_plus_one():
    x = torch.zeros(1, dtype=torch.float64)
    player = oco.WeightedMirrorDescent([x], step_size=oco.StronglyConvex(4.0))
    for _ in range(3):
        x.grad = torch.ones_like(x)
        player.step()
    assert x.item() == pytest.approx(-sum(2 / (4 * (t + 1)) for t in (1, 2, 3)))
    assert player.guarantee() == pytest.approx(2 / (4 * (3 + 1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("push", [110.0, 2000.0])
def test_an_underflowed_weight_returns(dtype, push):
    x = torch.zeros(2, dtype=dtype)
    player = oco.WeightedMirrorDescent([x], lr=1.0, mirror_map=oco.Simplex())
    for gradient in push * torch.eye(2, dtype=dtype):
        x.grad = gradient
        player.step()
    assert_close(x, torch.full_like(x, 0.5))


@every_kind
@pytest.mark.parametrize("case", CASES, ids=names(CASES))
@pytest.mark.parametrize(("lr", "slope"), [(None, 0.0), (0.0, 1.0)])
def test_a_zero_gradient_or_step_leaves_the_point(kind, case, lr, slope):
    x = case.inside(dtype=torch.float32)
    player = kind([x], lr=lr, mirror_map=case.map, step_size=oco.Adaptive())
    start = x.clone()
    player.step(lambda: setattr(x, "grad", slope * torch.randn_like(x)))
    assert_close(x, start)


@every_kind
def test_copies_learn_as_separate_players_do(kind):
    slopes = torch.randn(20, 3, 4, dtype=torch.float64) * torch.tensor([[1e-3], [1], [1e3]])

    def run(slopes):
        x = torch.zeros_like(slopes[0])
        player = kind([x], mirror_map=oco.Simplex())
        for slope in slopes:
            player.step(lambda slope=slope: setattr(x, "grad", slope * (1 + x)))
        return x, player.regret()

    together, regret = run(slopes)
    apart = [run(slopes[:, i]) for i in range(3)]
    assert_close(together, torch.stack([x for x, _ in apart]))
    assert regret == pytest.approx(sum(r for _, r in apart))


@every_kind
@pytest.mark.parametrize("distance", [1e-2, 1.0, 1e3])
def test_the_default_finds_a_far_optimum_without_bounds(kind, distance):
    x = torch.zeros(3, dtype=torch.float64)
    player = kind([x])
    for _ in range(400):
        player.step(lambda: setattr(x, "grad", x - distance))
    assert_close(x, torch.full_like(x, distance), rtol=1e-2, atol=0)
    assert player.regret() == math.inf
    assert player.guarantee() is None
    assert 0 <= player.regret(torch.full_like(x, distance)) < 3 * distance**2


def test_weights_shape_the_average():
    x = torch.zeros(1)
    player = oco.WeightedMirrorDescent([x], lr=1.0, weights=2)
    for weight in (None, None, 5.0):
        x.grad = -torch.ones(1)
        player.step(weight=weight)
    with player.averaged():
        assert x.item() == pytest.approx((1 * 0 + 4 * 1 + 5 * 2) / 10)
        with pytest.raises(RuntimeError, match="inside averaged"):
            player.step()
    assert x.item() == 3


def test_starts_outside_the_set():
    def start(values, geometry):
        x = torch.tensor(values)
        oco.WeightedMirrorDescent([x], mirror_map=geometry)
        return x.tolist()

    assert start([0.0, 2.0], oco.Ball()) == [0, 1]
    assert start([[1.0, 3.0], [0.0, 0.0]], oco.Simplex()) == [[0.25, 0.75], [0.5, 0.5]]
    assert start([[0.0, 0.0], [0.0, 0.0]], oco.Spectrahedron()) == [[0.5, 0], [0, 0.5]]
    with pytest.raises(ValueError, match=r"parameter 0 holds -0.31; start from all zeros"):
        start([1.0, -0.31], oco.Simplex())


def test_a_refused_group_leaves_the_others_untouched():
    good, bad = torch.full((2,), 5.0), torch.tensor([-1.0, 1.0])
    with pytest.raises(ValueError, match="parameter 1"):
        oco.WeightedMirrorDescent([{"params": [good]}, {"params": [bad]}], mirror_map=oco.Simplex())
    assert good.tolist() == [5, 5]


def test_a_parameter_moved_from_outside_is_followed_and_voids_the_guarantee():
    x = torch.zeros(2, requires_grad=True)
    player = oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex())
    train(player, 0, 3)
    x.data.copy_(torch.tensor([0.9, 0.1]))
    x.grad.zero_()
    player.step()
    assert_close(x.detach(), torch.tensor([0.9, 0.1]))
    assert player.guarantee() is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lr": -1}, "lr must be"),
        ({"mirror_map": oco.Simplex}, "mirror_map must be a map"),
        ({"step_size": 0.1}, "a constant step is lr"),
        ({"weights": "cubic"}, "weights must be"),
        ({"step_size": oco.Lipschitz(1, 10)}, "needs a bounded set"),
        ({"mirror_map": oco.Box([0, 0], [1, 1])}, "does not fit"),
        ({"mirror_map": oco.Spectrahedron()}, "does not have"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        oco.WeightedMirrorDescent([torch.zeros(3)], **settings)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("way", ["weights first", "player first", "pickle"])
def test_a_checkpoint_from_inside_averaged_resumes_exactly(kind, dtype, way):
    unbroken, saver, resumed = (mixed(kind, dtype) for _ in range(3))
    for player in (unbroken, saver):
        train(player, 0, 4)
        parameters_of(player)[0].data.clamp_(max=0.01)
    with saver.averaged(), saver.averaged():
        saved = through_disk({"player": saver.state_dict(), "points": parameters_of(saver)})
        pickled = pickle.dumps(saver)
    if way == "player first":
        resumed.load_state_dict(saved["player"])
    for parameter, value in zip(parameters_of(resumed), saved["points"], strict=True):
        parameter.data.copy_(value)
    if way == "weights first":
        resumed.load_state_dict(saved["player"])
        same(parameters_of(resumed), parameters_of(unbroken))
    for player in (pickle.loads(pickled) if way == "pickle" else resumed, saver, unbroken):
        train(player, 4, 7)
        saved.setdefault("ends", []).append(parameters_of(player) + player.average())
    same(saved["ends"][:2], saved["ends"][2:] * 2)


def test_a_gradient_at_a_checkpoints_averaged_weights_is_refused():
    player = mixed(oco.WeightedMirrorDescent)
    train(player, 0, 4)
    with player.averaged():
        twin = copy.deepcopy(player)
    same(parameters_of(twin), player.average())
    with pytest.raises(RuntimeError, match="saved inside averaged"):
        twin.step()
    same(parameters_of(twin), parameters_of(player))


def test_averaged_gives_the_weights_back_after_an_exception():
    player, unbroken = mixed(oco.WeightedMirrorDescent), mixed(oco.WeightedMirrorDescent)
    train(player, 0, 4)
    with player.averaged():
        with pytest.raises(KeyError), player.averaged():
            raise KeyError
        same(parameters_of(player), player.average())
    with pytest.raises(KeyError), player.averaged():
        raise KeyError
    train(player, 4, 6)
    train(unbroken, 0, 6)
    same(parameters_of(player), parameters_of(unbroken))
