"""How well the players learn with no tuning, beside other libraries' defaults."""

import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial

import learning_tasks as tasks
import numpy as np
import torch
from measure import heading, row

import torch_oco as oco

FINE_TUNERS = ("Default", "AdamW at 5e-5")


class Cocob(torch.optim.Optimizer):
    """COCOB-Backprop: Algorithm 2 of Orabona and Tommasi (2017), with α = 100."""

    def __init__(self, params: Iterable[torch.Tensor]) -> None:
        super().__init__(params, {})

    @torch.no_grad()
    def step(self) -> None:
        for p in self.param_groups[0]["params"]:
            if not self.state[p]:
                self.state[p]["all"] = [
                    p.clone(),
                    torch.full_like(p, 1e-8),
                    *p.new_zeros(3, *p.shape),
                ]
            start, largest, total, reward, coins = self.state[p]["all"]
            largest.copy_(largest.maximum(p.grad.abs()))
            total += p.grad.abs()
            reward.sub_((p - start) * p.grad).clamp_(min=0)
            coins -= p.grad
            fraction = coins / (total + largest).maximum(100 * largest)
            p.copy_(start + fraction * (1 + reward / largest))


def optimizers() -> dict[str, tasks.Build]:
    from prodigyopt import Prodigy

    ours = {"Default": oco.WeightedMirrorDescent, "Optimistic": oco.OptimisticMirrorDescent}
    return ours | {"Adam": torch.optim.Adam, "Prodigy": Prodigy, "COCOB": Cocob}


def second_order(stream: tasks.Stream) -> float:
    loss, margins = "logistic" if stream.logistic else "squared", []
    model = oco.OnlineLinear(stream.features.shape[1], loss)
    for x, y in zip(stream.features, stream.targets, strict=True):
        margins.append(model.predict(x))
        model.learn(x, y)
    return stream.score(np.array(margins))


def vowpal_wabbit(stream: tasks.Stream) -> float:
    from vowpalwabbit import Workspace

    loss, margins = "logistic" if stream.logistic else "squared", []
    model = Workspace(f"--coin --quiet --loss_function {loss}")
    for x, y in zip(stream.features, stream.targets, strict=True):
        line = " | " + " ".join(f"{j}:{value:.9g}" for j, value in enumerate(x) if value)
        margins.append(model.predict(line))
        model.learn(f"{y:g}{line}")
    return stream.score(np.array(margins))


def river(stream: tasks.Stream) -> float:
    """Its default linear model, behind the scaler that its guide puts first."""
    from river import linear_model, preprocessing

    model = (
        linear_model.LogisticRegression() if stream.logistic else linear_model.LinearRegression()
    )
    scaler, margins = preprocessing.StandardScaler(), []
    for values, y in zip(stream.features.tolist(), stream.targets.tolist(), strict=True):
        scaler.learn_one(x := dict(enumerate(values)))
        x = scaler.transform_one(x)
        margins.append(model.intercept + sum(w * x[j] for j, w in model.weights.items()))
        model.learn_one(x, y > 0 if stream.logistic else y)
    return stream.score(np.array(margins))


def compare(streams: list[tasks.Stream]) -> None:
    learners: dict[str, Callable[[tasks.Stream], float]] = {"OnlineLinear": second_order}
    learners |= {name: partial(tasks.one_pass, build=build) for name, build in optimizers().items()}
    learners |= {"river": river, "VW --coin": vowpal_wabbit}
    heading("Stream", *learners)
    scores = []
    for stream in streams:
        scores.append([learn(stream) for learn in learners.values()])
        row(stream.name, *(f"{score:.3g}" for score in scores[-1]))
    ratios = np.array(scores) / np.array(scores)[:, -1:]
    row("Over VW's: geometric mean", *(f"{r:.3g}" for r in np.exp(np.log(ratios).mean(0))))
    row("Over VW's: worst", *(f"{r:.3g}" for r in ratios.max(0)))


def streams(options: Namespace) -> None:
    """One pass of a linear model from zero: the mean log loss, or the root mean squared error."""
    compare(tasks.streams(options.data))


def further(options: Namespace) -> None:
    """The same on further tables."""
    compare(tasks.further_streams(options.data))


def network(options: Namespace) -> None:
    """A 64-128-10 network on scikit-learn's digits, over 8 seeds."""
    heading("Optimizer", "Loss times", "Mean test loss", "Worst accuracy")
    for name, build in optimizers().items():
        for scale in (1, 1e-6, 1e6) if name == "Default" else (1,):
            found = np.array([tasks.digits_network(build, seed, scale) for seed in range(8)])
            row(name, f"{scale:g}", f"{found[:, 0].mean():.4f}", f"{found[:, 1].min():.1%}")


def drift(options: Namespace) -> None:
    """Least squares in the unit ball while the true weights jump: the summed loss."""

    def summed(build: tasks.Build, targets: int) -> float:
        w, total = torch.zeros(5, dtype=torch.float64), 0.0
        player = build([w], mirror_map=oco.Ball())
        for x, y in tasks.drift(targets):
            error = w.numpy() @ x - y
            total, w.grad = total + error**2 / 2, torch.from_numpy(error * x)
            player.step()
        return total

    heading("Targets", "Tracking", "Adaptive", "Best constant step", "Tracking / best")
    for targets in (1, 10, 40):
        steps = np.geomspace(0.01, 1.5, 16)
        best = min(summed(partial(oco.WeightedMirrorDescent, lr=lr), targets) for lr in steps)
        totals = [summed(kind, targets) for kind in (oco.Tracking, oco.WeightedMirrorDescent)]
        row(targets, *(f"{total:.1f}" for total in (*totals, best)), f"{totals[0] / best:.2f}")


def fine_tuning(options: Namespace) -> None:
    """All of MiniLM-L6 in Hugging Face's Trainer, on Adult's rows as text: 100 batches of 16."""
    import transformers

    name, people = "sentence-transformers/all-MiniLM-L6-v2", tasks.adult(options.data)
    texts = [
        f"{p[0]} year old {p[9]}, {p[5]}, {p[3]}, {p[6]}, {p[12]} hours" for p in people.values
    ]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(texts, padding=True)
    examples = [
        {key: values[i] for key, values in tokens.items()} | {"labels": int(income == ">50K")}
        for i, income in enumerate(people[14])
    ]
    transformers.logging.set_verbosity_error()
    heading("Optimizer", "Test loss", "Accuracy")
    for label in FINE_TUNERS:
        torch.manual_seed(0)
        model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
        player = oco.WeightedMirrorDescent(model.parameters()) if label == "Default" else None
        with tempfile.TemporaryDirectory() as folder:
            quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
            arguments = transformers.TrainingArguments(
                folder, max_steps=100, per_device_train_batch_size=16, **quiet
            )
            trainer = transformers.Trainer(
                model, arguments, train_dataset=examples[:4000], optimizers=(player, None)
            )
            trainer.remove_callback(transformers.PrinterCallback)
            trainer.train()
            scores, truth, metrics = trainer.predict(examples[4000:])
        row(label, f"{metrics['test_loss']:.3f}", f"{(scores.argmax(1) == truth).mean():.1%}")
