"""Functions whose rows, or whose samples, are held by several processes."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco.functions import Function, lifting
from torch_oco.loop import Ranks, SplitRows, require_none_failed
from torch_oco.maps import Block, Geometry
from torch_oco.robust.model._term import Source, Term
from torch_oco.robust.model._uncertain import Uncertain


class SplitTerm(Term):
    """All the ranks' shares as one term.

    Shares that return a vector are rows, which lie end to end. An objective, or an `Uncertain` that
    returns one number, is `summed` instead: each share reads its own rows of one long u.

    Every rank runs the whole search, and evaluates only its own share. One sum over the ranks then
    gives each the values and gradients of all, and shows whether they are still at the same point.
    """

    ranks: Ranks

    def __init__(self, source: SplitRows, role: str, decision: Block, sign: float = 1.0) -> None:
        ranks, x, share = Ranks(source.group), decision.start, source.share
        (lengths,) = ranks.polled(
            share.shape[0] if isinstance(share, Uncertain) and share.shape else 0
        )
        with ranks.together():
            samples = _reading_its_samples(
                share, role, decision, list(map(int, lengths)), ranks.rank
            )
            self._summed = role == "objective" or samples is not None
            own = self._own = Term(samples or share, role, decision, sign=sign)
            own.examine(decision)
            outline = _outline(own, self._summed)
            exact, data = own.worst(x) is not None, own.data()
        rows, outlines, exacts, proofs, kinks, shares, affine, *sizes = ranks.polled(
            own.rows,
            outline,
            exact,
            own.proved,
            own.kinked,
            own.perturbation,
            own.affine_in_u,
            *data,
        )
        if min(outlines) != max(outlines):
            raise ValueError(
                f"the ranks' shares of {role} differ in their set or in the size of a row's "
                "scenario; give every rank rows of one kind"
            )
        self.ranks, self._exact = ranks, all(exacts) and not self._summed
        self._all_rows = own.rows if self._summed else int(sum(rows))
        first = 0 if self._summed else int(sum(rows[: ranks.rank]))
        self._place = slice(first, first + own.rows)
        # The whole is evaluated on the packed vector, which each rank's own share unpacks.
        whole: Source = self._evaluate
        if own.uncertain:
            shape = (
                own.uncertain.shape if self._summed else (self._all_rows, *own.uncertain.shape[1:])
            )
            whole = Uncertain(self._evaluate, own.uncertain.over, shape)
        super().__init__(whole, role, Block(decision.map, x, decision.name), sign=sign)
        self.name, self.sound, self.proved, self.kinked = own.name, True, all(proofs), any(kinks)
        self.perturbation, self.affine_in_u = max(shares), all(affine)
        nonzeros, entries = (int(sum(counts)) for counts in sizes[:2])
        self._total = lifting.Data(nonzeros, entries, *map(any, sizes[2:]))._replace(
            unliftable=True
        )

    def data(self) -> lifting.Data:
        return self._total

    def direct(
        self, x: Tensor, u: Tensor | None, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        def work() -> list[Tensor]:
            values, slope, ascent = self._own.linearise(x, self._ours(u), weights[self._place])
            return [slope, values] if ascent is None else [slope, values, ascent]

        likes = [weights] if u is None else [weights, u]
        slope, values, *ascent = self._shared(work, [x, *likes], x, likes)
        return values, slope, ascent[0] if ascent else None

    def worst(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self._exact or self.block is None:
            return None
        likes = [self.block.start, x.new_empty(self.rows)]
        scenario, bounds = self._shared(lambda: self._own.worst(x) or (), [x], None, likes)
        return scenario, bounds

    def examine_at(self, x: Tensor) -> bool:
        with self.ranks.together():
            concave = self._own.examine_at(x)
        found, kinks, shares = self.ranks.polled(concave, self._own.kinked, self._own.perturbation)
        self.kinked, self.perturbation = any(kinks), max(shares)
        return all(found)

    def probe_near(self, x: Tensor, u: Tensor | None) -> None:
        with self.ranks.together():
            self._own.probe_near(x, self._ours(u))

    def term_sizes(self, x: Tensor, u: Tensor | None) -> Tensor:
        def work() -> list[Tensor]:
            return [self._own.term_sizes(x, self._ours(u))]

        return self._shared(work, [x], None, [x.new_empty(self.rows)])[0]

    def _evaluate(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        def work() -> list[Tensor]:
            return [self._own.sign * self._own.values(x, self._ours(u))]

        with torch.no_grad():
            inputs = [x] if u is None else [x, u]
            values = self._shared(work, inputs, None, [x.new_empty(self._all_rows)])[0]
        return values.view(self._own.shape) if self._summed else values

    def _ours(self, u: Tensor | None) -> Tensor | None:
        block = self._own.block
        if u is None or block is None:
            return None
        return (u if self._summed else u[self._place]).reshape(block.shape)

    def _shared(
        self,
        work: Callable[[], Sequence[Tensor]],
        inputs: list[Tensor],
        summed: Tensor | None,
        by_rows: list[Tensor],
    ) -> list[Tensor]:
        """All ranks' results of `work`: a sum shaped as `summed`, then those like `by_rows`."""
        ranks, likes = self.ranks, by_rows if summed is None else [summed, *by_rows]
        sizes = [2 * ranks.size, *(like.numel() for like in likes)]
        message = inputs[0].new_zeros(sum(sizes))
        failure = None
        try:
            slots = message.split(sizes)[1:]
            for index, (slot, part) in enumerate(zip(slots, work(), strict=True)):
                whole = index == 0 and summed is not None
                place = slot if whole else slot.view(self._all_rows, -1)[self._place]
                place.copy_(part.reshape(place.shape))
        except Exception as error:
            failure, message[ranks.rank] = error, 1
        bits = sum(part.detach().contiguous().view(torch.int64).sum() for part in inputs)
        message[ranks.size + ranks.rank] = bits % (2**53 - 1)
        header, *slots = ranks.summed(message).split(sizes)
        if failure:
            raise failure
        flags, marks = header.view(2, -1).tolist()
        require_none_failed(flags)
        if min(marks) != max(marks):
            raise RuntimeError(
                "the ranks have reached different points, so nothing can be proved. Give them the "
                "same problem but for SplitRows, and run them on like processors and thread counts"
            )
        return [slot.view(like.shape) for slot, like in zip(slots, likes, strict=True)]


def _reading_its_samples(
    share: Any, role: str, decision: Block, lengths: list[int], rank: int
) -> Uncertain | None:
    """A `share` that returns one number, as a function of all the ranks' u; or else None."""
    if not isinstance(share, Uncertain):
        return None
    if share.shared or share._conditions.functions:
        raise ValueError(f"{role} is split, so it cannot take shared= or where=; split other rows")
    if share._sound or not all(lengths):
        return None
    place = slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))
    whole = Uncertain(
        lambda x, u: share.function(x, u[place]), share.over, (sum(lengths), *share.shape[1:])
    )
    x = decision.start
    try:
        start, _ = whole._start_and_cut(x.device, role)
    except ValueError:
        raise _uneven(role) from None
    value = Function(lambda x, u: whole.function(decision.shown(x), u), role)(x, start)
    return whole if value.ndim == 0 or role == "objective" else None


def _uneven(name: str) -> ValueError:
    return ValueError(
        f"{name} is split, so its set must be the same for every row, or fit all the ranks' "
        "samples together; scale u inside the function instead"
    )


def _outline(term: Term, summed: bool) -> int:
    """A checksum of what all shares must have in common."""
    source = term.uncertain
    if source is None:
        return term.rows if summed else 0
    if summed and term.sound:
        raise TypeError(f"{term.name} is ready-made, so it cannot be split by samples")
    if not summed and (not term.shape or source.shape[:1] != term.shape):
        raise ValueError(
            f"{term.name} is split, so give it shape=(rows, k) and return one value a row"
        )
    settings = Geometry(source.over).settings()
    try:
        Geometry(source.over).check(torch.zeros(source.shape if summed else (1, *source.shape[1:])))
    except ValueError:
        raise _uneven(term.name) from None
    data = [
        summed,
        type(source.over).__name__,
        source.shape[1:],
        [v.tolist() for v in settings.values()],
    ]
    return zlib.crc32(repr(data).encode())
