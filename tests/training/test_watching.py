"""`watch` on the optimizer and the losses, and the loss's own curve."""

import copy
import pickle

import pytest
import torch

import torch_oco as oco
from tests.support import curve, events
from tests.training.support import error, fitted, network, train, vector


def test_the_step_found_is_logged_and_continued_after_a_resume():
    model, optimizer = fitted(0)
    with oco.watch(optimizer, "log"):
        train(model, optimizer, 6)
    resumed = oco.AnytimeDescent(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    with oco.watch(resumed, "log"):
        train(model, resumed, 4)
    steps = curve(events("log"), "player/step_size")
    assert list(steps) == list(range(1, 11))
    assert [steps[1], steps[10]] == pytest.approx([1e-4, *resumed.step_sizes()])


@pytest.mark.parametrize("kind", ["AnytimeDescent", "WeightedMirrorDescent"])
def test_each_point_of_the_loss_is_its_mean_since_the_last(kind):
    weight = vector(0.0)
    optimizer, weight.grad = getattr(oco, kind)([weight]), torch.ones(1)
    with oco.watch(optimizer, "log") as watcher:
        for step in range(1, 31):
            watcher.log_loss(torch.tensor(float(step)) if step % 2 else step)
            optimizer.step()
        with pytest.raises(ValueError, match="log its mean"):
            watcher.log_loss(torch.ones(2))
    losses = curve(events("log"), "player/loss")
    assert len(losses) < 30
    means = [(a + 1 + b) / 2 for a, b in zip([0, *losses], losses, strict=False)]
    assert list(losses.values()) == means


def test_a_closures_loss_is_logged_unasked():
    model = network()
    optimizer, first = oco.AnytimeDescent(model.parameters()), error(model).item()

    def closure():
        (loss := error(model)).backward()
        return loss

    with oco.watch(optimizer, "log"):
        returned = [optimizer.step(closure).item(), optimizer.step(closure=closure).item()]
    assert curve(events("log"), "player/loss") == {1: first, 2: returned[1]}


def test_the_losses_show_their_weights_and_multipliers_and_still_pickle():
    case, group = oco.WorstCaseLoss(oco.CVaRSet(0.5)), oco.WorstGroupLoss(2)
    limited, losses = oco.ConstrainedLoss(1), torch.tensor([1.0, 3.0])
    named = {"case": case, "group": group, "limited": limited}
    watchers = [oco.watch(each, f"log/{name}", name=name) for name, each in named.items()]
    for _ in range(5):
        limited(case(losses), group(losses, [0, 1]))
    for other in copy.deepcopy(group), pickle.loads(pickle.dumps(group)), group.eval():
        other(losses, [0, 1])
    for watcher in watchers:
        watcher.close()
    for tag, value in {
        "case/loss": 3,
        "case/effective_share": 0.5,
        "group/weight/1": group.weights[1].item(),
        "group/group_loss/1": 3,
        "limited/multiplier/0": limited.multipliers.item(),
        "limited/violation/0": limited.violations.item(),
    }.items():
        points = curve(events(f"log/{tag.partition('/')[0]}"), tag)
        assert list(points) == [1, 2, 3, 4, 5]
        assert points[5] == pytest.approx(value)
