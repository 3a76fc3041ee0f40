"""The switch between `AnytimeDescent`'s two sets of weights, for Lightning's trainer."""

import copy
from contextlib import ExitStack
from typing import Any

from torch_oco.players import AnytimeDescent


class AveragingHooks:
    """Makes Lightning validate, test, predict, save and finish at `AnytimeDescent`'s average.

    This package does not import Lightning, so make the callback yourself, and pass the trainer
    `callbacks=[Averaging()]`:

        class Averaging(oco.AveragingHooks, lightning.Callback): ...
    """

    def on_train_batch_start(self, trainer: Any, *_: object, **__: object) -> None:
        for optimizer in _optimizers(trainer):
            optimizer.train()

    def on_validation_start(self, trainer: Any, *_: object) -> None:
        for optimizer in _optimizers(trainer):
            optimizer.eval()

    on_test_start = on_predict_start = on_train_end = on_validation_start

    def on_save_checkpoint(self, trainer: Any, _: object, checkpoint: dict[str, Any]) -> None:
        # Lightning has gathered the weights and the optimizers' states by now, so do that again.
        if training := [optimizer for optimizer in _optimizers(trainer) if optimizer.training]:
            with ExitStack() as stack:
                for optimizer in training:
                    stack.enter_context(optimizer.averaged())
                strategy = trainer.strategy
                checkpoint["state_dict"] = copy.deepcopy(strategy.lightning_module_state_dict())
                if "optimizer_states" in checkpoint:
                    states = map(strategy.optimizer_state, trainer.optimizers)
                    checkpoint["optimizer_states"] = list(states)


def _optimizers(trainer: Any) -> list[AnytimeDescent]:
    return [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, AnytimeDescent)]
