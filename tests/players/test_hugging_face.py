"""The players inside Hugging Face's `Trainer`, on a model that needs no download."""

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco

TRUTH = torch.tensor([0.5, -0.2, 0.1])


class Regression(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(3))

    def forward(self, inputs, labels):
        return {"loss": (inputs @ self.weights - labels).square().mean()}


def trained(kind):
    import transformers

    model = Regression()
    player = kind(model.parameters())
    rows = [{"inputs": row, "labels": row @ TRUTH} for row in torch.randn(64, 3)]
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    arguments = transformers.TrainingArguments("trainer", max_steps=150, **quiet)
    transformers.Trainer(model, arguments, train_dataset=rows, optimizers=(player, None)).train()
    return model.weights.detach(), player


@pytest.mark.parametrize("kind", [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent])
def test_the_trainers_defaults_fit_a_line_in_one_round_a_step(kind):
    weights, player = trained(kind)
    assert player.rounds == 150
    assert_close(weights, TRUTH, atol=0.02, rtol=0)


def test_mirror_prox_asks_for_a_closure():
    with pytest.raises(TypeError, match="needs a closure"):
        trained(oco.OnlineMirrorProx)
