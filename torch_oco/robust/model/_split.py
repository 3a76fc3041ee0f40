"""Constraints whose rows are held by several processes."""

import zlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_oco.loop import Ranks, SplitRows, require_none_failed
from torch_oco.maps import Block, Geometry
from torch_oco.robust.model._term import Term
from torch_oco.robust.model._uncertain import Uncertain


class SplitTerm(Term):
    """All the ranks' rows as one term.

    Every rank runs the whole search, and evaluates only its own rows. One sum over the ranks then
    gives each the values and gradients of all, and shows whether they are still at the same point.
    """

    ranks: Ranks

    def __init__(self, source: SplitRows, role: str, decision: Block) -> None:
        ranks, x = Ranks(source.group), decision.start
        with ranks.together():
            own = self._own = Term(source.share, role, decision)
            own.examine(decision)
            outline = _row_outline(own)
            exact = own.worst(x) is not None
        rows, outlines, exacts, proofs, kinks, shares = ranks.polled(
            own.rows, outline, exact, own.proved, own.kinked, own.perturbation
        )
        if min(outlines) != max(outlines):
            raise ValueError(
                f"the ranks' shares of {role} differ in their set or in the size of a row's "
                "scenario; give every rank rows of one kind"
            )
        self.ranks, self._exact, self._all_rows = ranks, all(exacts), int(sum(rows))
        first = int(sum(rows[: ranks.rank]))
        self._place = slice(first, first + own.rows)
        # The whole is evaluated on the packed vector, which each rank's own share unpacks.
        whole, decision = self._evaluate, Block(decision.map, x, decision.name)
        if own.uncertain:
            shape = (self._all_rows, *own.uncertain.shape[1:])
            super().__init__(Uncertain(whole, own.uncertain.over, shape), role, decision)
        else:
            super().__init__(whole, role, decision)
        self.name, self.sound, self.proved, self.kinked = own.name, True, all(proofs), any(kinks)
        self.perturbation = max(shares)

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
            return [self._own.values(x, self._ours(u))]

        with torch.no_grad():
            inputs = [x] if u is None else [x, u]
            return self._shared(work, inputs, None, [x.new_empty(self._all_rows)])[0]

    def _ours(self, u: Tensor | None) -> Tensor | None:
        block = self._own.block
        return None if u is None or block is None else u[self._place].reshape(block.shape)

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


def _row_outline(term: Term) -> int:
    """A checksum of what all rows must have in common."""
    source = term.uncertain
    if source is None:
        return 0
    if term.shared or term.cut:
        raise ValueError(
            f"{term.name} is split, so it cannot take shared= or where=; split other rows"
        )
    if not term.shape or source.shape[:1] != term.shape:
        raise ValueError(
            f"{term.name} is split, so give it shape=(rows, k) and return one value a row"
        )
    settings = Geometry(source.over).settings()
    try:
        Geometry(source.over).check(torch.zeros(1, *source.shape[1:]))
    except ValueError:
        raise ValueError(
            f"{term.name} is split, so its set must be the same for every row; scale u inside the "
            "function instead"
        ) from None
    data = [type(source.over).__name__, source.shape[1:], [v.tolist() for v in settings.values()]]
    return zlib.crc32(repr(data).encode())
