"""The optimizer and the losses under trainers, processes, scalers, compilers and devices."""

import math
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_oco as oco
from tests.ranks import join_the_ranks, run_on_two_ranks
from tests.training.support import (
    BATCHES,
    INPUTS,
    TARGETS,
    assert_same,
    averaged,
    descend,
    error,
    fitted,
    network,
    train,
)


def lightning_run(epochs, hooks=True, checkpoint=None, every=None):
    import lightning

    class Averaging(oco.AveragingHooks, lightning.Callback): ...

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.scores = network(), []

        def training_step(self, _):
            return error(self.model, BATCHES[self.global_step])

        def validation_step(self, _):
            self.scores.append(error(self.model).item())

        def configure_optimizers(self):
            return oco.AnytimeDescent(self.parameters())

    saving = lightning.pytorch.callbacks.ModelCheckpoint(
        "saved", "{step}", every_n_train_steps=every, save_top_k=-1
    )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks, module = [saving, Averaging()][: 1 + hooks], Module()
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=callbacks, **quiet)
    trainer.fit(module, DataLoader(range(10)), DataLoader(range(1)), ckpt_path=checkpoint)
    return module


def at_its_average(rounds):
    model, optimizer = fitted(rounds)
    optimizer.eval()
    return model


@pytest.mark.filterwarnings("ignore", "error:Lightning will")
def test_lightning_validates_saves_and_ends_at_the_average_and_resumes_exactly():
    module = lightning_run(2, every=5)
    assert module.scores == [error(at_its_average(rounds)).item() for rounds in (0, 10, 20)]
    assert_same(module.model, at_its_average(20))
    saved = torch.load("saved/step=15.ckpt")["state_dict"]
    assert torch.equal(saved["model.0.weight"], at_its_average(15)[0].weight)
    assert_same(lightning_run(3, checkpoint="saved/step=10.ckpt").model, at_its_average(30))


@pytest.mark.filterwarnings("ignore")
def test_lightning_without_the_hooks_is_told_of_them():
    with pytest.warns(UserWarning, match="AveragingHooks"):
        lightning_run(1, hooks=False)


class Regression(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.model, self.criterion = network(), oco.WorstGroupLoss(2)

    def forward(self, inputs, labels):
        losses = (self.model(inputs) - labels).square()[:, 0]
        return {"loss": self.criterion(losses, inputs[:, 0] > 1)}


def hugging_face_run(checkpoint=None):
    import transformers

    model = Regression()
    optimizer = oco.AnytimeDescent(model.parameters())
    rows = [{"inputs": x, "labels": y} for x, y in zip(INPUTS, TARGETS, strict=True)]
    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True}
    stops = {"eval_strategy": "steps", "eval_steps": 20, "save_steps": 10, "max_steps": 40}
    arguments = transformers.TrainingArguments(
        "saved", per_device_eval_batch_size=256, **stops, **quiet
    )
    trainer = transformers.Trainer(
        model, arguments, train_dataset=rows, eval_dataset=rows, optimizers=(optimizer, None)
    )
    trainer.train(checkpoint)
    return model, optimizer, trainer


def test_hugging_faces_trainer_evaluates_the_average_and_resumes_from_either_mode():
    model, optimizer, trainer = hugging_face_run()
    optimizer.train()
    reported = trainer.evaluate()["eval_loss"]
    with optimizer.averaged():
        assert reported == pytest.approx(model.eval()(INPUTS, TARGETS)["loss"].item())
    assert error(model.model) < error(network())
    for step in 20, 30:
        saved = torch.load(f"saved/checkpoint-{step}/optimizer.pt")
        assert saved["param_groups"][0]["training"] == (step == 30)
        assert_same(hugging_face_run(f"saved/checkpoint-{step}")[0], model)


def test_a_gradient_scaler_skips_overflows_and_changes_nothing_else():
    model, scaler = network(), torch.amp.GradScaler("cpu", 2.0**127)
    optimizer = oco.AnytimeDescent(model.parameters())
    while optimizer.rounds < 20:
        optimizer.zero_grad()
        scaler.scale(16 * error(model, BATCHES[optimizer.rounds])).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**127
    assert_close(model.state_dict(), fitted(20)[0].state_dict())


def test_a_compiled_model_with_a_loss_inside_and_a_compiled_step():
    eager, model = Regression(), Regression()
    compiled = torch.compile(model, backend="eager")
    for each, wrap in (eager, lambda step: step), (compiled, torch.compile):
        optimizer = oco.AnytimeDescent(each.parameters())
        optimizer.step = wrap(optimizer.step)
        descend(optimizer, lambda each=each: each(INPUTS, TARGETS)["loss"], 12).eval()
    assert_same(model, eager)


def test_on_a_gpu_without_float64_a_step_and_a_loss_wait_once(simulated_gpu):
    simulated_gpu("""
        simdev.as_mps()

        def waits(work):
            before = simdev.syncs.value
            return work(), simdev.syncs.value - before

        def run(device, dtype):
            torch.manual_seed(0)
            model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Linear(4, 1))
            model, inputs = model.to(device, dtype), torch.randn(6, 3).to(device, dtype)
            optimizer, counts = oco.AnytimeDescent(model.parameters(), weight_decay=0.1), set()
            case, group = oco.WorstCaseLoss(oco.KLBall(0.1)), oco.WorstGroupLoss(2)
            limited, ids = oco.ConstrainedLoss(1), (torch.arange(6) % 2).to(device)
            for step in range(12):
                optimizer.zero_grad()
                losses = model(inputs)[:, 0].square()
                first, a = waits(lambda: case(losses))
                second, b = waits(lambda: group(losses, ids))
                loss, c = waits(lambda: limited(first, second - 0.1))
                loss.backward()
                counts |= {a, b, c, waits(optimizer.step)[1]}
                if step > 8:
                    model[0].weight.data.clamp_(-0.3, 0.3)
            optimizer.load_state_dict(optimizer.state_dict())
            counts.add(waits(optimizer.eval)[1])
            return model[0].weight.detach().cpu(), counts

        for dtype in torch.float32, torch.bfloat16:
            found, counts = run(simdev.device, dtype)
            assert counts == {1}, counts
            torch.testing.assert_close(found, run("cpu", dtype)[0])

        table = torch.zeros(5, 2, device=simdev.device, requires_grad=True)
        optimizer = oco.AnytimeDescent([table])
        table.grad = torch.eye(5, 2).to_sparse(1).to(simdev.device)
        assert [waits(optimizer.step)[1] for _ in range(2)] == [1, 1]
    """)


def with_each_loss(rows, wrap=lambda model: model, share=1.0):
    """The weights and the losses' states after training on `rows`, which are `share` of all."""
    model = network()
    wrapped, optimizer = wrap(model), oco.AnytimeDescent(model.parameters())
    case, group = oco.WorstCaseLoss(oco.CVaRSet(0.2)), oco.WorstGroupLoss(3)
    limited = oco.ConstrainedLoss(1)

    def loss():
        losses = (wrapped(INPUTS[rows]) - TARGETS[rows]).square()[:, 0]
        mean = losses.mean() * share
        return case(losses) + group(losses, rows // 100) + limited(mean, mean - 0.1)

    descend(optimizer, loss, 15)
    return averaged(optimizer), case.weights, group.weights, limited.multipliers


def clamped_run(model, optimizer, rounds):
    train(model, optimizer, rounds, lambda: model[2].weight.clamp_(-0.2, 0.2))


def test_two_processes_match_one():
    run_on_two_ranks(__file__)
    first, second = torch.load("0.pt"), torch.load("1.pt")
    assert_close(first, second, rtol=0, atol=0)
    assert_close(first[0], with_each_loss(torch.arange(256)), rtol=1e-4, atol=1e-5)
    model = network()
    clamped_run(model, optimizer := oco.AnytimeDescent(model.parameters()), 20)
    assert_close(first[1], averaged(optimizer), rtol=1e-4, atol=1e-5)
    assert_close(first[2], error(model).detach(), rtol=1e-4, atol=0)
    assert len(list(Path("log").rglob("events.*"))) == 1


def on_each_rank():
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
    from torch.distributed.fsdp import fully_shard

    # The batches differ in length, and each lacks a group.
    rank = join_the_ranks()
    rows = torch.arange(256).split([100, 156])[rank]
    replicated = with_each_loss(rows, torch.nn.parallel.DistributedDataParallel, len(rows) / 128)
    criterion = oco.WorstGroupLoss(2)
    with pytest.raises(ValueError, match="no group 2" if rank else "another process"):
        criterion(torch.ones(1), [2 * rank])
    if rank:
        criterion.eval()(torch.ones(1), [0])
        oco.WorstCaseLoss(oco.KLBall(0.1), process_group=False)(torch.ones(1))

    # The last layer has one row, so the second process holds none of it.
    mesh = torch.distributed.init_device_mesh("cpu", (2,))
    model, twin = (fully_shard(network(seed=seed), mesh=mesh) for seed in (0, 1))
    optimizer, resumed = (oco.AnytimeDescent(each.parameters()) for each in (model, twin))
    clamped_run(model, optimizer, 12)
    assert optimizer.state[model[0].weight]["average"].to_local().shape == (8, 8)
    with optimizer.averaged():
        dcp.save({"both": list(get_state_dict(model, optimizer))}, checkpoint_id="saved")
    dcp.load(saved := {"both": list(get_state_dict(twin, resumed))}, checkpoint_id="saved")
    set_state_dict(
        twin, resumed, model_state_dict=saved["both"][0], optim_state_dict=saved["both"][1]
    )
    resumed.train()
    with oco.watch(resumed, "log"):
        clamped_run(twin, resumed, 8)
    with resumed.averaged(), torch.no_grad():
        sharded = torch.cat([p.full_tensor().flatten() for p in twin.parameters()])
        error(twin)
        twin.reshard()
    twin[0].weight.grad.to_local()[0, 0] = math.nan if rank else 0.0
    with pytest.raises(ValueError, match="holds nan"):
        resumed.step()
    torch.save([replicated, sharded, error(twin).detach()], f"{rank}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    on_each_rank()
