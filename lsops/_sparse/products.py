"""The two products with a matrix that is held by rows."""

from typing import Any

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.lanes import load, store, zero
from .._compiled.loops import prefetch, span, tail

_AHEAD = 256  # entries


@step
def row_product(indices: Array, data: Array, start: int, stop: int, x: Array) -> Any:
    """Return one row times x. Taking four entries at a time shortens the chain of additions."""
    total, p = zero(x), np.int64(start)
    while p + 4 <= np.int64(stop):
        prefetch(data, p + _AHEAD)
        prefetch(indices, p + _AHEAD)
        a, j = tail(data, p), tail(indices, p)
        total += (a[0] * load(x, j[0]) + a[1] * load(x, j[1])) + (
            a[2] * load(x, j[2]) + a[3] * load(x, j[3])
        )
        p += 4
    for q in span(p, stop):
        total += data[q] * load(x, indices[q])
    return total


@step
def add_row(indices: Array, data: Array, start: int, stop: int, weight: Any, x: Array) -> None:
    """Add a multiple of one row's conjugate to x."""
    p = np.int64(start)
    while p + 4 <= np.int64(stop):
        _add_entries(tail(indices, p), tail(data, p), 4, weight, x)
        p += 4
    for q in span(p, stop):
        store(x, indices[q], load(x, indices[q]) + data[q].conjugate() * weight)


@step
def _add_entries(indices: Array, data: Array, count: int, weight: Any, x: Array) -> None:
    for t in range(count):
        store(x, indices[t], load(x, indices[t]) + data[t].conjugate() * weight)


@kernel
def gather(indptr: Array, indices: Array, data: Array, x: Array, y: Array) -> None:
    """Do ``y = A @ x``."""
    for i in range(y.size):
        start, stop = indptr[i], indptr[i + 1]
        if stop - start == 2:  # differences and two-way designs, where loops would cost double
            a, j = tail(data, start), tail(indices, start)
            store(y, i, a[0] * load(x, j[0]) + a[1] * load(x, j[1]))
        else:
            store(y, i, row_product(indices, data, start, stop, x))


@kernel
def scatter(indptr: Array, indices: Array, data: Array, y: Array, x: Array) -> None:
    """Do ``x += Aᴴ @ y``."""
    for i in range(y.size):
        start, stop, weight = indptr[i], indptr[i + 1], load(y, i)
        if stop - start == 2:
            _add_entries(tail(indices, start), tail(data, start), 2, weight, x)
        else:
            add_row(indices, data, start, stop, weight, x)
