"""The streams, the network and the drifting targets on which learners are compared."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import datasets

ROWS = 5000
Build = Callable[[list[torch.Tensor]], torch.optim.Optimizer]


class Stream(NamedTuple):
    name: str
    features: np.ndarray
    #: -1 or +1 if `logistic`.
    targets: np.ndarray
    logistic: bool

    def standardised(self, first: int | None = None) -> "Stream":
        """The stream with mean 0 and variance 1 in its `first` columns, or in all."""
        features = self.features.copy()
        columns, spread = features[:, :first], features[:, :first].std(0)
        columns[:] = (columns - columns.mean(0)) / np.where(spread > 0, spread, 1)
        return self._replace(name=f"{self.name}, standardised", features=features)

    def score(self, margins: np.ndarray) -> float:
        """The mean log loss, or the root mean squared error."""
        if self.logistic:
            return float(np.logaddexp(0, -self.targets * margins).mean())
        return float(np.sqrt(np.mean((margins - self.targets) ** 2)))


def _stream(name: str, features: object, targets: object, logistic: bool) -> Stream:
    features, targets = (np.asarray(part, float)[:ROWS] for part in (features, targets))
    return Stream(name, features, 2 * targets - 1 if logistic else targets, logistic)


def _shuffled(name: str, features: np.ndarray, targets: np.ndarray, logistic: bool) -> Stream:
    order = np.random.default_rng(0).permutation(len(targets))
    return _stream(name, features[order], targets[order], logistic)


def _from_river(name: str, logistic: bool) -> Stream:
    import river.datasets

    rows, targets = zip(*itertools.islice(getattr(river.datasets, name)(), ROWS), strict=True)
    return _stream(name, pd.DataFrame(rows), targets, logistic)


def adult(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "adult/adult.data.gz", header=None, skipinitialspace=True, nrows=ROWS)


def _one_hot_adult(data: Path) -> Stream:
    """The six numeric columns come first."""
    people = adult(data)
    return _stream("Adult", pd.get_dummies(people.iloc[:, :14]), people[14] == ">50K", True)


def _both_ways(raw: list[Stream]) -> list[Stream]:
    return [each for stream in raw for each in (stream, stream.standardised())]


def streams(data: Path) -> list[Stream]:
    """The six tables on which the defaults were chosen, raw and standardised."""
    people = _one_hot_adult(data)
    raw = [
        _from_river("Phishing", True),
        _from_river("Shuttle", True),
        _shuffled("Cancer", *datasets.load_breast_cancer(return_X_y=True), True),
        _shuffled("Diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), False),
        _from_river("TrumpApproval", False),
    ]
    return [people, people.standardised(6), *_both_ways(raw)]


def further_streams(data: Path) -> list[Stream]:
    """Five more tables, raw and standardised."""
    import river.datasets

    pixels, digits = datasets.load_digits(return_X_y=True)
    wines, growers = datasets.load_wine(return_X_y=True)
    segments, kinds = zip(*river.datasets.ImageSegments(), strict=True)
    load = pd.read_csv(data / "forecasts/electricity.csv").select_dtypes("number")
    raw = [
        _shuffled("Odd digits", pixels, digits % 2, True),
        _shuffled("Wine", wines, growers == 1, True),
        _stream("Segments", pd.DataFrame(segments), np.array(kinds) == "foliage", True),
        _from_river("ChickWeights", False),
        _stream("Electricity", load.drop(columns="load"), load["load"], False),
    ]
    rare = _one_hot_adult(data).standardised()._replace(name="Adult, one-hot standardised too")
    return [*_both_ways(raw), rare]


def one_pass(stream: Stream, build: Build, scale: float = 1.0) -> float:
    """Predict, score, then learn, a row at a time from zero. `scale` multiplies the loss."""
    weights, intercept = torch.zeros(stream.features.shape[1]), torch.zeros(1)
    optimizer, margins = build([weights, intercept]), []
    for row, target in zip(torch.tensor(stream.features).float(), stream.targets, strict=True):
        margins.append(margin := float(row @ weights + intercept))
        wrong = np.exp(-np.logaddexp(0, target * margin))
        slope = scale * float(-target * wrong if stream.logistic else margin - target)
        weights.grad, intercept.grad = slope * row, torch.tensor([slope])
        optimizer.step()
    return stream.score(np.array(margins))


def digits_network(build: Build, seed: int, scale: float = 1.0) -> tuple[float, float]:
    """The test loss and accuracy of a 64-128-10 network after 20 epochs."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    pixels, labels = torch.tensor(pixels[order] / 16).float(), torch.tensor(labels[order])
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
    optimizer, loss = build(list(model.parameters())), torch.nn.CrossEntropyLoss()
    for _ in range(20):
        for rows in torch.randperm(1347).split(32):
            optimizer.zero_grad()
            (scale * loss(model(pixels[rows]), labels[rows])).backward()
            optimizer.step()
    with torch.no_grad():
        scores, truth = model(pixels[1347:]), labels[1347:]
    return float(loss(scores, truth)), float((scores.argmax(1) == truth).double().mean())


def drift(targets: int, seed: int = 0) -> Iterator[tuple[np.ndarray, float]]:
    """4,000 unit rows in 5 dimensions. The true weights take `targets` values in turn."""
    random = np.random.default_rng(seed)
    rows, truths = random.normal(size=(4000, 5)), random.normal(size=(targets, 5))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    truths *= 0.8 / np.linalg.norm(truths, axis=1, keepdims=True)
    labels = (rows * truths.repeat(4000 // targets, 0)).sum(1) + 0.05 * random.normal(size=4000)
    return zip(rows, labels, strict=True)
