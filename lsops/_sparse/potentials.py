"""The null vectors of rows that join two unknowns: at most one for each component of their graph.

Such a row fixes the ratio of its unknowns. A forest of those ratios is grown by union and find,
and a row that closes a cycle, or has a single entry, either agrees with it or pins the component.
"""

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.loops import span
from .rows import Rows

_AGREEMENT = 1e-13  # relative; ratios of ±1 agree exactly, and others to the rounding of a path


def null_potentials(A: Rows, chosen: Array) -> tuple[Array, Array]:
    """Find the null vectors that lie in the `chosen` columns. A row with more than two pins them.

    Return each column's component, and its value in that component's vector, or 0 if it has none.
    """
    roots, values = np.arange(A.n, dtype=np.uint32), np.ones(A.n, A.data.dtype)
    _grow(A, chosen, np.count_nonzero(chosen), roots, values, chosen.astype(np.int32))
    return roots, values


@step
def _find(parents: Array, ratios: Array, j: int) -> tuple[int, complex]:
    """Return j's root and its value relative to that, halving the path on the way."""
    value = ratios[j]
    while parents[j] != parents[parents[j]]:
        above = parents[j]
        ratios[j], parents[j], value = (
            ratios[j] * ratios[above],
            parents[above],
            value * ratios[above],
        )
        j = parents[j]
        value *= ratios[j]
    return parents[j], value


@kernel
def _grow(A: Rows, chosen: Array, alive: int, parents: Array, ratios: Array, sizes: Array) -> None:
    """Join the rows in. A root's size is that of its component, or 0 once that is pinned."""
    for i in range(A.indptr.size - 1):
        count, first, last = 0, np.uint64(0), np.uint64(0)
        for p in span(A.indptr[i], A.indptr[i + 1]):
            if chosen[A.indices[p]] and A.data[p] != 0:
                count, first, last = count + 1, last, p
        if count == 2:
            (j, x), (k, y) = (
                _find(parents, ratios, A.indices[first]),
                _find(parents, ratios, A.indices[last]),
            )
            x, y = x * A.data[first], y * A.data[last]
            if j != k:
                if sizes[j] > sizes[k] > 0 or sizes[j] == 0:
                    j, k, x, y = k, j, y, x
                parents[j], ratios[j] = k, -y / x
                alive -= sizes[j] > 0
                sizes[k] += sizes[j] * (sizes[k] > 0)
            elif sizes[j] and not abs(x + y) <= _AGREEMENT * abs(x):
                alive, sizes[j] = alive - 1, 0
        else:
            for p in span(A.indptr[i], A.indptr[i + 1] * (count > 0)):
                if chosen[A.indices[p]] and A.data[p] != 0:
                    j = _find(parents, ratios, A.indices[p])[0]
                    alive, sizes[j] = alive - (sizes[j] > 0), 0
        if alive == 0:
            break
    for column in range(A.n):
        parents[column], ratios[column] = _find(parents, ratios, np.uint32(column))
    for column in range(A.n):
        if sizes[parents[column]] == 0:
            ratios[column] = 0
