"""Norms and inner products of the columns of a block.

They avoid BLAS, whose threads go on spinning after a call and slow the kernels that follow.
"""

import math

import numpy as np

from .jit import Array, plain, reduction
from .lanes import bind, load, real_dot, store, zero


@reduction
def _dot(x: Array, y: Array, out: Array) -> None:
    total = zero(out)
    for i in range(x.size):
        total += real_dot(load(x, i), load(y, i))
    store(out, 0, total)


def column_dots(X: Array, Y: Array) -> Array:
    """Return the real part of each column's inner product, in double precision."""
    out = np.empty((1, X.shape[1]))
    bind(_dot, (), plain(X), plain(Y, X.dtype), out)()
    return out[0]


def column_norms(X: Array) -> Array:
    """Return the 2-norm of each column, free of overflow and underflow."""
    norms = np.sqrt(column_dots(X, X))
    for j, length in enumerate(norms.tolist()):
        if not 1e-140 < length < 1e140:
            sizes = np.abs(X[:, j : j + 1])
            if 0 < (largest := float(sizes.max(initial=0))) < math.inf:
                sizes /= largest
                norms[j] = largest * math.sqrt(column_dots(sizes, sizes)[0])
    return norms


def norm(x: Array) -> float:
    """Return the 2-norm of all the entries, free of overflow and underflow."""
    return float(column_norms(x.reshape(-1, 1, order="A"))[0])


def unit_scale(size: Array | float) -> Array:
    """Return the powers of two that bring sizes into [0.5, 1). Scaling by them is exact."""
    return np.ldexp(1.0, np.minimum(-np.frexp(size)[1], 1000))
