"""A generated case is Python source, so that it can be printed, replayed and cut down."""

import random
import re

import torch

from tests.generated.vocabulary import NAMES, RAW_NAMES

HEADER = "from tests.generated.vocabulary import NAMES\n\nglobals().update(NAMES)\n"


class Redraw(Exception):
    """What was drawn is no fair problem: it overflows, say, or has an infinite slope."""


class Script(random.Random):
    """Definitions, and the seeded source of the choices in them.

    Attributes:
        user: The names that the solvers get.
        raw: The same names, for the checks.
        focus: Words of the vocabulary that are chosen wherever they are on offer.
    """

    def __init__(self, seed, focus=()):
        super().__init__(seed)
        self.focus, self.lines = focus, {}
        self.user, self.raw = dict(NAMES), dict(RAW_NAMES)
        self._noise = torch.Generator().manual_seed(self.getrandbits(60))
        self._single = self.chance(0.2, "float32")

    def chance(self, probability, word=None):
        """True with this probability, and always if `word` is in focus."""
        return self.random() < probability or word in self.focus

    def pick(self, *lists):
        """An entry of one of the lists."""
        entries = (entry for entries in lists for entry in entries)
        wanted = [entry for entry in entries if any(word in str(entry) for word in self.focus)]
        return self.choice(wanted or self.choice(lists))

    def normal(self, *shape):
        return torch.randn(shape, generator=self._noise, dtype=torch.float64)

    def coarse(self, *shape):
        """Multiples of a half, among which ties and zeros are common."""
        return (2 * self.normal(*shape)).round() / 2 + 0.0

    def among(self, values, *shape):
        chosen = self.choices(values, k=torch.Size(shape).numel())
        return torch.tensor(chosen, dtype=torch.float64).view(shape)

    def matrix(self, rows, columns):
        """A matrix that may be coarse, of rank one, or nearly so."""
        if self.chance(0.7):
            return self.choice([self.coarse, self.normal])(rows, columns)
        thin = self.coarse(rows, 1) @ self.coarse(1, columns)
        return thin + self.choice([0, 1e-4, 1e-8]) * self.normal(rows, columns)

    def let(self, stem, source):
        """Define a new name."""
        name = f"{stem}{len(self.lines)}"
        self.lines[name] = source
        code = compile(source, name, "eval")
        self.user[name], self.raw[name] = eval(code, self.user), eval(code, self.raw)
        return name

    def atom(self, text):
        return self.let("atom", "lambda x: " + text.replace("torch.tensor(", "f32("))

    def data(self, stem, tensor, may_round=False):
        """Define a tensor. One that may be rounded is in float32 in some scripts."""
        kind = "f32" if may_round and self._single else "f64"
        return self.let(stem, f"{kind}({tensor.tolist()})")

    def source(self, statements):
        """A program of the statements, after the definitions that they need."""
        text = "\n".join(statements)
        for name, source in reversed(self.lines.items()):
            if re.search(rf"\b{name}\b", text):
                text = f"{name} = {source}\n{text}"
        return HEADER + text
