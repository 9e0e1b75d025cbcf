"""What lies near a few columns, found by passes over A with no graph."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, kernel
from .._compiled.loops import span
from .._sparse.products import shares
from .._sparse.rows import Rows
from .envelope import widest_sampled

_SEEDS = 15  # a bit of a small integer for each
_RADIUS = 4
_LOCAL = 0.04  # the share of the columns beyond which a neighbourhood has ceased to be one


class Neighbourhoods(NamedTuple):
    """The shape of the graph of AᴴA, as far as a sample shows it."""

    edges: float  #: an estimate
    is_local: bool  #: whether a few steps reach only a small part, as on a mesh or among islands


def sample_neighbourhoods(A: Rows) -> Neighbourhoods:
    """Grow a ball around each of some columns, by a step in each pass."""
    if (width := widest_sampled(A)) < _LOCAL * A.n:  # the given order shows it
        return Neighbourhoods(min(A.profile.products / 4, width * A.n), True)
    seeds = np.linspace(0, A.n - 1, 2 * _SEEDS + 1).astype(np.intp)[1::2]
    reached, sizes = np.zeros(A.n, np.uint16), np.zeros(16, np.int64)
    np.bitwise_or.at(reached, seeds, 1 << np.arange(_SEEDS, dtype=np.uint16))
    for radius in range(_RADIUS):
        parts = shares(A.csr, 0.5, A.n // 4)
        grown = np.tile(reached, (len(parts), 1))
        threads.run(
            [
                partial(_grow, *part[:2], reached, own)
                for (_, part), own in zip(parts, grown, strict=True)
            ]
        )
        reached = np.bitwise_or.reduce(grown)
        _count(reached, sizes)
        if radius == 0:
            edges = (sizes[:_SEEDS].mean() - 1) * A.n / 2
        if np.sort(sizes[:_SEEDS])[_SEEDS // 2] > _LOCAL * A.n:
            return Neighbourhoods(edges, False)
    return Neighbourhoods(edges, True)


@kernel
def _grow(indptr: Array, indices: Array, reached: Array, grown: Array) -> None:
    for i in range(indptr.size - 1):
        seeds = np.uint64(0)
        for p in span(indptr[i], indptr[i + 1]):
            seeds |= reached[indices[p]]
        if seeds:
            for p in span(indptr[i], indptr[i + 1]):
                grown[indices[p]] |= seeds


@kernel
def _count(reached: Array, sizes: Array) -> None:
    for bit in range(sizes.size):
        total = 0
        for j in range(reached.size):
            total += (reached[j] >> bit) & 1
        sizes[bit] = total
