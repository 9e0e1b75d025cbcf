"""A copy of short rows in an order that suits a long run of sweeps.

Rows that start in nearby columns come together, which keeps the vectors in the cache. Among those,
rows of one length do, so that the processor can foresee where each ends.
"""

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.loops import prefetch, span
from .._sparse.products import Csr
from .._sparse.sorting import group

LONGEST = 32  #: entries, from which the end of a row costs little beside its work
_ROWS_IN_A_BAND = 4000


def regrouped(A: Csr, n: int) -> tuple[Array, Csr]:
    """Return the order of the rows, and the matrix in that order."""
    m = A[0].size - 1
    keys, bands = np.empty(m, np.int32), m // _ROWS_IN_A_BAND + 1
    _classify(A[0], A[1], bands / n, keys)
    order, copy = group(keys, bands * (LONGEST + 1))[1], tuple(map(np.empty_like, A))
    _copy(*A, order, *copy)
    return order, copy  # type: ignore[return-value]


@kernel
def _classify(indptr: Array, indices: Array, bands_per_column: float, keys: Array) -> None:
    for i in range(keys.size):
        length = np.int64(indptr[i + 1]) - np.int64(indptr[i])
        band = np.int64(indices[indptr[i]] * bands_per_column) if length else 0
        keys[i] = band * (LONGEST + 1) + min(int(length), LONGEST)


@kernel
def _copy(
    indptr: Array,
    indices: Array,
    data: Array,
    order: Array,
    starts: Array,
    columns: Array,
    values: Array,
) -> None:
    q = starts[0] = np.uint64(0)
    for new in range(order.size):
        later = indptr[order[min(new + 8, order.size - 1)]]
        prefetch(indptr, order[min(new + 16, order.size - 1)])
        prefetch(indices, later)
        prefetch(data, later)
        for p in span(indptr[order[new]], indptr[order[new] + 1]):
            columns[q], values[q] = indices[p], data[p]
            q += np.uint64(1)
        starts[new + 1] = q
