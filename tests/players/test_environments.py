"""Sharded and lazy parameters, distributed checkpoints, hooks, and torch's global modes."""

import copy
import math

import pytest
import torch
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.testing import assert_close

import torch_oco as oco
from tests.ranks import join_the_ranks, run_on_two_ranks

DESCENT = oco.WeightedMirrorDescent
SHARDABLE = {
    "default": DESCENT,
    "optimistic": lambda p: oco.OptimisticMirrorDescent(p, weight_decay=0.1),
    "sgd": lambda p: DESCENT(p, lr=0.1, track=False),
    "box": lambda p: DESCENT(p, mirror_map=oco.Box(-0.3, 0.3)),
    "prox": lambda p: oco.OnlineMirrorProx(p, mirror_map=oco.Box(-0.3, 0.3)),
}
BUILDS = SHARDABLE | {
    "strong": lambda p: oco.OptimisticMirrorDescent(p, step_size=oco.StronglyConvex(9.0)),
    "tracking": lambda p: oco.Tracking(p, mirror_map=oco.Ball()),
}
every_build = pytest.mark.parametrize("name", BUILDS)
INPUTS = torch.randn(8, 3, generator=torch.Generator().manual_seed(0))


def network(zeros=False):
    """Its sizes do not divide by two, and one process holds none of the last layer."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Sigmoid(), torch.nn.Linear(5, 1))
    for parameter in model.parameters() if zeros else ():
        parameter.data.zero_()
    return model


def train(model, player, rounds):
    def closure():
        player.zero_grad()
        (model(INPUTS)[:, 0] - INPUTS[:, 0] - 1).square().mean().backward()

    for _ in range(rounds):
        player.step(closure)


@every_build
@pytest.mark.parametrize("flat", [False, True], ids=["nested", "flat"])
def test_a_distributed_checkpoint_resumes_and_adds_no_round(name, flat):
    options, model = StateDictOptions(flatten_optimizer_state_dict=flat), network()
    player = BUILDS[name](model.parameters())
    train(model, player, 3)
    player.zero_grad()
    saved, twin = get_optimizer_state_dict(model, player, options=options), copy.deepcopy(model)
    resumed = BUILDS[name](twin.parameters())
    get_optimizer_state_dict(twin, resumed, options=options)
    assert (player.rounds, resumed.rounds) == (3, 0)
    set_optimizer_state_dict(twin, resumed, saved, options=options)
    train(model, player, 2)
    train(twin, resumed, 2)
    assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert resumed.rounds == 5


def test_hooks_see_and_may_change_the_whole_checkpoint():
    model, seen = network(), []
    player = DESCENT(model.parameters())
    train(model, player, 2)
    player.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    saved, resumed = player.state_dict(), DESCENT(model.parameters())
    resumed.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    resumed.register_load_state_dict_pre_hook(
        lambda _, saved: seen.append(saved["state"][0]["step"])
    )
    resumed.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.rounds))
    resumed.load_state_dict(saved)
    assert seen == [2, 2]


@every_build
def test_a_lazy_module(name):
    model = torch.nn.LazyLinear(1)
    player = BUILDS[name](model.parameters())
    player.load_state_dict(player.state_dict())
    model(INPUTS)
    model.weight.data.fill_(0.1), model.bias.data.fill_(0.1)
    twin = copy.deepcopy(model)
    train(model, player, 3)
    train(twin, BUILDS[name](twin.parameters()), 3)
    assert_close(model.state_dict(), twin.state_dict())


@pytest.mark.parametrize("name", [*BUILDS, "matching"])
@pytest.mark.parametrize(
    "mode", [torch.inference_mode, lambda: torch.device("meta")], ids=["inference", "meta"]
)
@pytest.mark.parametrize("size", [3, 40_000])
def test_torchs_global_modes_change_nothing(name, mode, size):
    def play(player, x):
        player.zero_grad()
        player.step(lambda: setattr(x, "grad", x.detach() - targets))
        return [player.average(), player.regret(), player.guarantee()] if name != "sgd" else []

    build, targets = BUILDS.get(name, oco.RegretMatching), torch.randn(size)
    x, y = torch.ones(size), torch.ones(size)
    with mode():
        player = build([x])
        play(player, x)
        player.load_state_dict(player.state_dict())
        play(player, x)
    plain = build([y])
    assert_close(play(player, x), [play(plain, y) for _ in range(3)][-1])
    assert_close(x, y)


def outcome(model, player):
    points = [p.detach() for p in model.parameters()]
    if player.state_dict()["torch_oco"]["track"]:
        regret = player.regret(player.played())
        points += [*player.average(), torch.tensor([regret, player.regret()])]
    return [point.full_tensor() if hasattr(point, "full_tensor") else point for point in points]


def test_sharded_parameters_learn_as_whole_ones_and_resume():
    run_on_two_ranks(__file__)
    for (name, zeros), found in torch.load("0.pt").items():
        model = network(zeros)
        player = SHARDABLE[name](model.parameters())
        train(model, player, 5)
        assert_close(found, outcome(model, player), msg=lambda text, name=name: f"{name}: {text}")


def on_each_rank():
    import torch.distributed.checkpoint as dcp
    from torch.distributed.fsdp import fully_shard

    rank, found = join_the_ranks(), {}
    mesh = torch.distributed.init_device_mesh("cpu", (2,))
    for name, zeros in [(name, False) for name in SHARDABLE] + [("default", True)]:
        model, twin = (fully_shard(network(zeros), mesh=mesh) for _ in range(2))
        player, resumed = (SHARDABLE[name](each.parameters()) for each in (model, twin))
        train(model, player, 3)
        folder = f"{name}-{zeros}"
        dcp.save({"player": get_optimizer_state_dict(model, player)}, checkpoint_id=folder)
        saved = {"player": get_optimizer_state_dict(twin, resumed)}
        dcp.load(saved, checkpoint_id=folder)
        twin.load_state_dict(model.state_dict())
        set_optimizer_state_dict(twin, resumed, saved["player"])
        with oco.watch(resumed, f"log/{folder}"):
            train(twin, resumed, 2)
        found[name, zeros] = outcome(twin, resumed)
        if name != "prox":
            twin[0].weight.grad.to_local()[0, 0] = math.nan if rank else 0.0
            with pytest.raises(ValueError, match="parameter 0 holds nan"):
                resumed.step()
    with pytest.raises(ValueError, match="sharded"):
        DESCENT(model.parameters(), mirror_map=oco.Ball())
    torch.save(found, f"{rank}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    on_each_rank()
