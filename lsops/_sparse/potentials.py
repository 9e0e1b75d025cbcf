"""The null vectors of rows that join two unknowns: at most one for each component of their graph.

Such a row fixes the ratio of its unknowns. A forest of those ratios is grown by union and find,
and a row that closes a cycle, or has a single entry, either agrees with it or pins the component.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.loops import span
from .._compiled.vectors import EPS
from .rows import Rows


class Potentials(NamedTuple):
    """A null vector for each component of a graph that has one."""

    roots: Array  #: for each column, the one that stands for its component
    values: Array  #: and its value in that component's vector, or 0 if there is none
    mismatch: float  #: the most, relative to its terms, that a row leaves of such a vector


def null_potentials(A: Rows, chosen: Array) -> Potentials:
    """Find the null vectors within the `chosen` columns. A row with more than two pins them."""
    roots, values = np.arange(A.n, dtype=np.uint32), np.ones(A.n, A.data.dtype)
    # Ratios of ±1 agree exactly, and others to the rounding along a path.
    agreement = min(EPS * (4 + 2 * math.sqrt(A.n)), 1e-13)
    sizes = chosen.astype(np.int32)
    mismatch = _grow(A, chosen, np.count_nonzero(chosen), agreement, roots, values, sizes)
    return Potentials(roots, values, mismatch)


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
def _grow(
    A: Rows,
    chosen: Array,
    alive: int,
    agreement: float,
    parents: Array,
    ratios: Array,
    sizes: Array,
) -> float:
    """Join the rows in. A root's size is that of its component, or 0 once that is pinned."""
    mismatch = 0.0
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
            elif sizes[j] and (x + y != 0 or x == 0):
                if abs(x + y) < agreement * abs(x):
                    mismatch = max(mismatch, abs(x + y) / abs(x))
                else:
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
    return mismatch
