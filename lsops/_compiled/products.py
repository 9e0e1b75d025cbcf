"""The two products with a matrix that is held by rows."""

from .jit import Array, kernel
from .lanes import load, store, zero
from .loops import span


@kernel
def gather(indptr: Array, indices: Array, data: Array, x: Array, y: Array) -> None:
    """Do ``y = A @ x``."""
    for i in range(y.size):
        total = zero(y)
        for p in span(indptr[i], indptr[i + 1]):
            total += data[p] * load(x, indices[p])
        store(y, i, total)


@kernel
def scatter(indptr: Array, indices: Array, data: Array, y: Array, x: Array) -> None:
    """Do ``x += Aᴴ @ y``."""
    for i in range(y.size):
        weight = load(y, i)
        for p in span(indptr[i], indptr[i + 1]):
            j = indices[p]
            store(x, j, load(x, j) + data[p].conjugate() * weight)
