"""Which unknowns of a Newton system are eliminated in small blocks, and which stay."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.search.interior._split import Places, Sparse, Vector
from torch_oco.search.interior._tuning import LARGEST_BLOCK, MOST_NEIGHBOURS

# With unit weights, a block that is worse conditioned than this counts as singular.
_SINGULAR = 1e10


class Blocks:
    """The shape of a block-diagonal matrix, whose blocks come in order of size."""

    def __init__(self, sizes: Places) -> None:
        self.sizes = sizes
        widths = sizes.repeat(sizes)
        self._firsts = (sizes.cumsum() - sizes).repeat(sizes)
        self._ends = np.concatenate([[0], widths.cumsum()])
        self._columns = np.arange(self._ends[-1]) - (self._ends[:-1] - self._firsts).repeat(widths)

    def stacks(self, matrix: Sparse) -> list[Vector]:
        """For each size, the blocks of `matrix` as one array."""
        entries = np.zeros(self._ends[-1])
        shifts = (self._ends[:-1] - self._firsts).repeat(np.diff(matrix.indptr))
        entries[shifts + matrix.indices] = matrix.data
        sizes, counts = np.unique(self.sizes, return_counts=True)
        parts = np.split(entries, (counts * sizes**2).cumsum())
        return [part.reshape(-1, size, size) for part, size in zip(parts, sizes, strict=False)]

    def inverse(self, matrix: Sparse) -> Sparse:
        """Raises NumPy's LinAlgError if a block is singular."""
        inverses = [np.linalg.inv(stack).ravel() for stack in self.stacks(matrix)]
        parts = (np.concatenate([np.zeros(0), *inverses]), self._columns, self._ends)
        return type(matrix)(parts, matrix.shape)


class Ordering(NamedTuple):
    """The unknowns in the order of their elimination.

    Attributes:
        local: Those in small `blocks`, which touch no other block.
        core: The variables that are left, the dense columns first. Their system is positive.
        border: The rest: linking rows, equalities, and blocks that are singular on their own.
    """

    local: Places
    blocks: Blocks
    core: Places
    border: Places


def ordering(system: Sparse, variables: int, dense: Places) -> Ordering:
    """Take out the best connected unknowns of `system` until it falls into small blocks.

    The first `variables` unknowns are variables, and the `dense` ones are taken out at once.
    """
    count = system.shape[0]
    inner, variable = np.ones(count, bool), np.arange(count) < variables
    inner[dense] = False
    links = type(system)((np.ones(system.nnz), system.indices, system.indptr), system.shape)
    limit, turn = MOST_NEIGHBOURS, variable
    while True:
        local, sizes = _components(links, inner)
        crowded = local[sizes.repeat(sizes) > LARGEST_BLOCK]
        if not len(crowded):
            break
        inner[crowded[(turn & (links @ inner > limit))[crowded]]] = False
        limit, turn = (limit, ~variable) if turn is variable else (limit // 2, variable)
    core = variable & ~inner
    core[dense] = False
    stacks = Blocks(sizes).stacks(system[local][:, local])
    sound = np.concatenate([np.ones(0, bool), *map(_invertible, stacks)])
    border = np.concatenate([np.flatnonzero(~variable & ~inner), local[~sound.repeat(sizes)]])
    local, kept = local[sound.repeat(sizes)], np.concatenate([dense, np.flatnonzero(core)])
    return Ordering(local, Blocks(sizes[sound]), kept, border)


def _components(links: Sparse, inner: NDArray[np.bool_]) -> tuple[Places, Places]:
    """The `inner` unknowns, one connected part after another, and the parts' rising sizes."""
    from scipy.sparse.csgraph import connected_components

    places = np.flatnonzero(inner)
    labels = connected_components(links[places][:, places], directed=False)[1]
    sizes = np.bincount(labels)
    return places[np.lexsort((labels, sizes[labels]))], np.sort(sizes)


def _invertible(stack: Vector) -> NDArray[np.bool_]:
    spectra = np.abs(np.linalg.eigvalsh(stack))
    sound: NDArray[np.bool_] = spectra.min(1) * _SINGULAR > spectra.max(1)
    return sound
