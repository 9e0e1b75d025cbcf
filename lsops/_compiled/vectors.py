"""Norms, inner products and scalings of the columns of a block.

Long ones avoid BLAS, whose threads go on spinning after a call and slow the kernels that follow.
"""

import math
from typing import Any

import numpy as np

from .jit import Array, kernel, plain, reduction
from .lanes import bind, load, real_dot, store
from .loops import tail

EPS = float(np.finfo(float).eps)
FEW, _FEW_COLUMNS = 9000, 4  # entries for which BLAS starts no threads
# Fixed noise, since seeding a generator takes longer than factoring a small matrix.
_NOISE = np.random.default_rng(0).standard_normal(1 << 14)


@reduction
def _dots(x: Array, y: Array, out: Array, root: bool) -> bool:
    """Fill `out` from flattened blocks; return whether no square can have left the range."""
    k = out.size
    if k == 1:
        total = 0.0
        for i in range(x.size):
            total += real_dot(x[i], y[i])
        out[0] = total
    elif k == 2:  # b and its probe
        first = second = 0.0
        for i in range(x.size // 2):
            first += real_dot(x[2 * i], y[2 * i])
            second += real_dot(x[2 * i + 1], y[2 * i + 1])
        out[0], out[1] = first, second
    elif k > 2:
        for start in range(0, x.size, k):
            left, right = tail(x, start), tail(y, start)
            for j in range(k):
                out[j] += real_dot(left[j], right[j])
    in_range = True
    for j in range(k if root else 0):
        out[j] = math.sqrt(out[j])
        in_range &= 1e-140 < out[j] < 1e140
    return in_range


def column_dots(X: Array, Y: Array) -> Array:
    """Return the real part of each column's inner product, in double precision."""
    out = np.zeros(X.shape[1])
    _dots(plain(X).ravel(), plain(Y, X.dtype).ravel(), out, False)
    return out


def _short_norm(x: Array) -> float | None:
    """Return the norm if its square is in range, with no kernel to compile or to call."""
    size = math.sqrt(np.vdot(x, x).real)
    return size if 1e-140 < size < 1e140 or not x.any() else None


def column_norms(X: Array) -> Array:
    """Return the 2-norm of each column, free of overflow and underflow."""
    if X.size <= FEW and X.shape[1] <= _FEW_COLUMNS and X.dtype.char in "dD":
        sizes = [_short_norm(X)] if X.shape[1] == 1 else [_short_norm(x) for x in X.T]
        if None not in sizes:
            return np.array(sizes)
    flat, norms = plain(X).ravel(), np.zeros(X.shape[1])
    if not _dots(flat, flat, norms, True):
        for j in np.flatnonzero(~((norms > 1e-140) & (norms < 1e140))):
            parts = np.abs(X[:, j : j + 1])
            if 0 < (largest := float(parts.max(initial=0))) < math.inf:
                parts /= largest
                norms[j] = largest * math.sqrt(column_dots(parts, parts)[0])
    return norms


def norm(x: Array) -> float:
    """Return the 2-norm of all the entries, free of overflow and underflow."""
    if x.size <= FEW and x.dtype.char in "dD" and (size := _short_norm(x)) is not None:
        return size
    return float(column_norms(x.reshape(-1, 1, order="A"))[0])


def scale_columns(X: Array, factors: Array) -> Array:
    """Return ``X * factors`` in X's dtype, for real factors."""
    # NumPy would run its inner loop along the rows, however short they are.
    order: Any = "F" if X.shape[1] <= 4 else "C"
    return np.multiply(X, factors, out=np.empty(X.shape, X.dtype), order=order)


def scale_rows(factors: Array, X: Array) -> Array:
    """Return ``factors[:, None] * X`` likewise."""
    Y = np.empty(X.shape, X.dtype)
    bind(_scale_rows, (factors,), plain(X), Y)()
    return Y


@kernel
def _scale_rows(factors: Array, x: Array, y: Array) -> None:
    for i in range(x.size):
        store(y, i, factors[i] * load(x, i))


def unit_scale(size: Array | float) -> Array:
    """Return the powers of two that bring sizes into [0.5, 1). Scaling by them is exact."""
    return np.ldexp(1.0, np.minimum(-np.frexp(size)[1], 1000))


def reciprocal(norms: Array) -> Array:
    """Return the factors that scale vectors of these norms to 1; zero vectors are left alone."""
    factors = np.array(norms, float)
    _invert(factors)
    return factors


@kernel
def _invert(norms: Array) -> None:
    for j in range(norms.size):
        norms[j] = 1 / max(norms[j], 1e-300) if norms[j] > 0 else 1.0


def noise(n: int, k: int, dtype: Any) -> Array:
    """Return an n×k block of deviates with unit variance, the same each time."""
    size = n * k
    if size <= _NOISE.size:
        return _NOISE[:size].reshape(n, k).astype(dtype)
    # Uniform ones are several times as quick to draw, and their sums are as good as normal.
    return np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (n, k)).astype(dtype, copy=False)
