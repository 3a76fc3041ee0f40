"""The players inside Lightning, Accelerate and DistributedDataParallel, against a plain loop."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_oco as oco
from tests.players.test_conformance import (
    INPUTS,
    KINDS,
    TARGETS,
    Model,
    assert_same,
    loss_of,
    train,
)
from tests.ranks import join_the_ranks, run_on_two_ranks
from tests.support import curve, events

every_kind = pytest.mark.parametrize("kind", KINDS)


def batches():
    return DataLoader(TensorDataset(INPUTS, TARGETS), batch_size=8)


def by_hand(kind, epochs):
    model = Model()
    player = kind(model.groups())
    for first in list(range(0, 32, 8)) * epochs:
        train(player, lambda first=first: loss_of(model, slice(first, first + 8)).backward(), 1)
    return model, player


def fit(kind, epochs, checkpoint=None, **options):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model()

        def training_step(self, batch):
            return (self.model(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            return kind(self.model.groups())

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer, module = (
        lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet, **options),
        Module(),
    )
    trainer.fit(module, batches(), ckpt_path=checkpoint)
    return module.model, trainer


@every_kind
@pytest.mark.filterwarnings("ignore")
def test_lightning_with_a_checkpoint_and_a_resume(kind):
    fit(kind, 1)[1].save_checkpoint("saved.ckpt")
    model, trainer = fit(kind, 3, "saved.ckpt")
    expected, player = by_hand(kind, 3)
    assert_same(model, expected, rtol=0, atol=0)
    assert_close(trainer.optimizers[0].average(), player.average(), rtol=0, atol=0)


@every_kind
@pytest.mark.filterwarnings("ignore")
def test_lightning_with_accumulation_and_clipping(kind):
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 1.0, "precision": "bf16-mixed"}
    if kind is oco.OnlineMirrorProx:
        with pytest.raises(RuntimeError, match="Accumulate inside the closure"):
            fit(kind, 1, **options)
    else:
        assert fit(kind, 2, **options)[1].optimizers[0].rounds == 4


@every_kind
def test_accelerate_with_a_checkpoint_and_a_resume(kind):
    from accelerate import Accelerator

    for resumed in (False, True):
        accelerator, model = Accelerator(cpu=True), Model()
        player = kind(model.groups())
        model, wrapped, loader = accelerator.prepare(model, player, batches())
        if resumed:
            accelerator.load_state("saved")
        with oco.watch(wrapped, "log"):
            for x, y in loader:
                train(
                    wrapped,
                    lambda x=x, y=y, m=model, a=accelerator: a.backward((m(x) - y).square().mean()),
                    1,
                )
        accelerator.save_state("saved")
    expected, plain = by_hand(kind, 2)
    assert_same(model, expected, rtol=0, atol=0)
    assert_close(player.average(), plain.average(), rtol=0, atol=0)
    assert list(curve(events("log"), "player/step_size_0")) == list(range(1, 9))


def work(rows, wrap):
    """Each player alone, and then the model against a player on the weights of two groups."""
    states = []
    for kind in KINDS:
        model = Model()
        wrapped, player = wrap(model), kind(model.groups(), lr=0.1)
        with oco.watch(player, f"log/{kind.__name__}"):
            train(player, lambda wrapped=wrapped: loss_of(wrapped, rows).backward())
        states.append(model.state_dict())

    class Grouped(Model):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.zeros(2))

        def forward(self, inputs):
            return self.weights @ (super().forward(inputs) - TARGETS[rows]).square().view(
                -1, 2
            ).mean(0)

    model = Grouped()
    players = [
        oco.OnlineMirrorProx(model.groups(), lr=0.1),
        oco.OnlineMirrorProx([model.weights], mirror_map=oco.Simplex()),
    ]
    wrapped = wrap(model)
    oco.SaddlePointGame(lambda: wrapped(INPUTS[rows]), *players, certify=False).run(5)
    return [*states, model.state_dict()]


def test_two_processes_match_one_and_only_the_first_logs():
    run_on_two_ranks(__file__)
    assert len(list(Path("log").rglob("events.*"))) == len(KINDS)
    assert_close(torch.load("0.pt"), torch.load("1.pt"), rtol=0, atol=0)
    assert_close(torch.load("0.pt"), work(slice(None), lambda model: model))


if __name__ == "__main__":
    rank = join_the_ranks()
    found = work(slice(16 * rank, 16 * rank + 16), torch.nn.parallel.DistributedDataParallel)
    torch.save(found, f"{rank}.pt")
    torch.distributed.destroy_process_group()
