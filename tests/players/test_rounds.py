"""The batched round: any layout and either library give what one parameter alone gives."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_oco as oco

DESCENT = oco.WeightedMirrorDescent
SETS = {"free": None, "box": oco.Box(-1, 0.5), "ball": oco.Ball(1.0, 0.1), "simplex": oco.Simplex()}
PLAYERS = [(DESCENT, name) for name in SETS] + [
    (oco.OptimisticMirrorDescent, "free"),
    (oco.OptimisticMirrorDescent, "simplex"),
    (oco.Tracking, "ball"),
    (oco.Tracking, "simplex"),
    (oco.RegretMatching, "simplex"),
]


def play(player, points, rounds, seeds=None):
    for t in range(rounds):
        for point, seed in zip(points, seeds or range(len(points)), strict=True):
            random = torch.Generator().manual_seed(100 * seed + t)
            point.grad = point - torch.randn(point.shape, generator=random, dtype=point.dtype)
        player.step()


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("torch_oco.players._layout._CHUNK", 1 << 17)


def unrecognised(geometry):
    """The same set as a class of the user's, which a round knows only through its methods."""
    twin = object.__new__(type("Own", (type(geometry),), {}))
    vars(twin).update(vars(geometry))
    return twin


@pytest.mark.parametrize(("kind", "name"), [pair for pair in PLAYERS if pair[1] != "free"])
def test_a_batch_matches_lone_players_on_the_maps_own_methods(kind, name, each_backend):
    shapes = [(4,), (20, 4), (2, 3, 5), (5,), (7,)]
    points = [torch.rand(shape, dtype=torch.float64) + 0.1 for shape in shapes]
    points[1] = points[1].T.contiguous().T
    twins = [point.clone() for point in points]
    together = kind(points, mirror_map=SETS[name], weights="linear")
    apart = [kind([x], mirror_map=unrecognised(SETS[name]), weights="linear") for x in twins]
    play(together, points, 6)
    for seed, player in enumerate(apart):
        play(player, [twins[seed]], 6, [seed])
    assert_close(points, twins)
    assert_close(together.average(), [player.average()[0] for player in apart])
    assert together.regret() == pytest.approx(sum(player.regret() for player in apart))
    assert together.guarantee() == pytest.approx(sum(player.guarantee() for player in apart))


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("shape", [(140_000,), (350, 400), (35_000, 4)], ids=str)
def test_regret_is_exact_on_arrays_taken_in_chunks(name, shape, small_chunks):
    x = torch.zeros(shape)
    player, rival, true = DESCENT([x], mirror_map=SETS[name], weights=1), torch.rand(shape), 0.0
    for t in (1, 2, 3):
        x.grad = torch.randn(shape)
        true += t / 6 * float((x.grad.double() * (x.double() - rival.double())).sum())
        player.step()
    assert true <= player.regret(rival) == pytest.approx(true, abs=1e-4)
    assert name == "free" or SETS[name].contains(x).all()


@pytest.mark.parametrize("kind", [DESCENT, oco.OptimisticMirrorDescent])
def test_bets_do_not_depend_on_how_entries_are_split(kind, small_chunks):
    whole = torch.zeros(140_010)
    parts = list(whole.clone().split([140_000, 4, 6]))
    players = [kind([whole]), kind([{"params": parts[:2]}, {"params": parts[2:]}])]
    for _ in range(4):
        whole.grad = torch.randn_like(whole) + 3
        for part, gradient in zip(parts, whole.grad.split([140_000, 4, 6]), strict=True):
            part.grad = gradient
        for player in players:
            player.step()
    assert_close(torch.cat(parts), whole)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.dtypes = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.reads += isinstance(result, bool | int | float) or "nonzero" in str(function)
        self.dtypes |= {result.dtype} if isinstance(result, torch.Tensor) else set()
        return result


@pytest.mark.parametrize(("kind", "name"), PLAYERS)
@pytest.mark.parametrize("track", [True, False])
def test_off_the_cpu_a_step_reads_back_once(kind, name, track, monkeypatch):
    monkeypatch.setattr("torch_oco._arrays._NUMPY_DEVICES", set())
    points = [torch.zeros(shape) for shape in [(3,), (2, 3), (5,)]]
    player = kind(points, mirror_map=SETS[name], track=track)
    play(player, points, 2)
    with Watch() as watch:
        player.step()
    assert watch.reads == 1
    kept = {v.dtype for own in player.state.values() for v in own.values() if torch.is_tensor(v)}
    assert (torch.float64 in watch.dtypes | kept) == track


@pytest.mark.parametrize("rule", [None, oco.Smooth(4.0)], ids=str)
def test_off_the_cpu_mirror_prox_reads_back_once_and_plays_the_same(rule, monkeypatch):
    def run():
        x, y = torch.zeros(3), torch.zeros(2, 3)
        player = oco.OnlineMirrorProx(
            [x, y], mirror_map=oco.Ball(), step_size=rule, weights="linear"
        )

        def closure(target=0.3):
            x.grad, y.grad = x - target, y - x

        def spoilt():
            assert x.isfinite().all()
            closure(torch.nan)

        for _ in range(2):
            with Watch() as watch:
                player.step(closure)
        x[0] = -0.5
        with pytest.raises(ZeroDivisionError):
            player.step(lambda calls=iter([1, 0]): closure(1 / next(calls)))  # noqa: B008
        with pytest.raises(ValueError, match="parameter 0 holds nan"):
            player.step(spoilt)
        assert x[0] == -0.5
        x[1] = -0.25
        player.step(closure)
        return watch.reads, (x, y, player.played(), player.regret(), player.rounds)

    _, on_the_cpu = run()
    monkeypatch.setattr("torch_oco._arrays._NUMPY_DEVICES", set())
    reads, elsewhere = run()
    assert reads == 1
    assert_close(elsewhere, on_the_cpu, rtol=1e-5, atol=1e-6)


def test_large_parameters_share_their_scratch_and_learn_as_they_would_alone():
    points = [torch.ones(shape) for shape in [(140_000,), (400, 400), (20_000, 8)]]
    twins = [point.clone() for point in points]
    together = DESCENT(points, step_size=oco.CoinBetting(0.1))
    apart = [DESCENT([x], step_size=oco.CoinBetting(0.1)) for x in twins]
    play(together, points, 2)
    for seed, player in enumerate(apart):
        play(player, [twins[seed]], 2, [seed])
    assert_close(points, twins)
    regrets = [player.regret(x) for player, x in zip(apart, twins, strict=True)]
    assert together.regret(points) == pytest.approx(sum(regrets))


@pytest.mark.parametrize(("kind", "name"), PLAYERS)
def test_a_bad_gradient_on_a_later_parameter_changes_nothing(kind, name, each_backend):
    points = [torch.zeros(size) for size in (3, 3, 4)]
    player = kind(points, mirror_map=SETS[name])
    play(player, points, 3)
    before = [point.clone() for point in points], player.state_dict()["state"]
    points[2].grad[0] = torch.nan
    with pytest.raises(ValueError, match="parameter 2 holds nan"):
        player.step()
    assert_close((points, player.state_dict()["state"]), before, rtol=0, atol=0)


@pytest.mark.parametrize(("kind", "name"), PLAYERS)
def test_outside_changes_are_followed(kind, name, each_backend):
    model = torch.nn.ParameterList([torch.zeros(3), torch.zeros(3)])
    points = list(model)
    player = kind(points, mirror_map=SETS[name])
    with torch.no_grad():
        play(player, points, 3)
        points[1].data = torch.tensor([0.2, 0.3, 0.5])
        play(player, points, 1)
        assert player.played()[1].tolist() == pytest.approx([0.2, 0.3, 0.5])
        assert player.guarantee() is None
        mean = player.average()
        model.double()
        assert_close(player.average(), mean, check_dtype=False)
        play(player, points, 1)
        player.state.clear()
        play(player, points, 1)
    assert_close(player.average(), player.played())


@pytest.mark.parametrize("size", [3, 40_000])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_gradients_whose_squares_do_not_fit(size, scale):
    points, slopes = [torch.zeros(size) for _ in range(2)], torch.randn(3, size)
    for x, factor in zip(points, (1, scale), strict=True):
        player = DESCENT([x], mirror_map=oco.Ball())
        for slope in slopes:
            x.grad = factor * slope
            player.step()
    assert_close(*points)


@pytest.mark.parametrize("track", [True, False])
@pytest.mark.parametrize("maximize", [True, False])
def test_weight_decay_is_sgds(track, maximize):
    ours, theirs = ([torch.ones(3, 7), torch.ones(7)] for _ in range(2))
    player = DESCENT([{"params": ours, "weight_decay": 0.3}], 0.03, maximize=maximize, track=track)
    play(player, ours[:1], 9)
    play(torch.optim.SGD(theirs, 0.03, weight_decay=0.3, maximize=maximize), theirs[:1], 9)
    assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize(("kind", "name"), [*PLAYERS, (oco.OnlineMirrorProx, "ball")])
def test_weight_decay_counts_as_part_of_the_loss(kind, name):
    def run(decay, written):
        x = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
        player = kind([x], mirror_map=SETS[name], weight_decay=decay)
        for t in range(8):
            player.step(lambda t=t: setattr(x, "grad", (x * t).cos() + written * x))
        return x, player.regret(torch.eye(3)[0])

    assert_close(run(0.7, 0.0), run(0.0, 0.7))


def test_a_game_proves_nothing_from_a_decayed_players_regret():
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players = [DESCENT([z], mirror_map=oco.Ball(), weight_decay=9.0) for z in (x, y)]
    result = oco.SaddlePointGame(lambda: x.sum() + x @ y, *players).run(5)
    assert result.status == "uncertified"
    assert "weight_decay" in result.message


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("settings", [{}, {"lr": 0.1, "track": False}])
def test_an_option_that_is_ignored_gets_one_warning(settings):
    x = torch.zeros(2)
    with pytest.warns(UserWarning, match="ignores momentum=0.9"):
        player = DESCENT(
            [{"params": [x], "momentum": 0.9, "name": "x", "nesterov": False}], **settings
        )
    play(player, [x], 2)
    player.param_groups[0]["weightdecay"] = 0.1
    with pytest.warns(UserWarning, match="did you mean weight_decay"):
        play(player, [x], 1)
