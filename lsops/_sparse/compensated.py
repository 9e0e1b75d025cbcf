"""Compensated residuals of the augmented system (Ogita, Rump and Oishi, 2005).

The rounding error of each sum and product is found exactly and summed apart, so ``b − r − Ax`` and
``Aᴴr`` come out as if computed in twice the working precision.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import threads
from .._compiled.jit import Array, strict_kernel, strict_step
from .._compiled.lanes import bind, load, product_error, store, zero
from .._compiled.loops import span
from .products import effort_of, shares
from .rows import Rows

_EFFORT = 3  # beside a plain product


class Residuals:
    """Computes ``F − E·R − A @ X`` and ``G − Aᴴ @ R``; E is 0 on constraints, and else 1.

    If A's entries were rounded, `low` may hold what they lost, which is then added to them.
    """

    def __init__(self, A: Rows, is_constraint: Array, low: Rows | None = None) -> None:
        self._is_complex, self._low = A.data.dtype.kind == "c", low
        self._csr = as_real(A).csr
        self._is_constraint = np.repeat(is_constraint, 2) if self._is_complex else is_constraint

    def __call__(self, F: Array, G: Array, R: Array, X: Array) -> tuple[Array, Array]:
        F, G = self._high(F, G, R, X)
        if self._low is not None:
            F -= self._low.dot(X)
            G -= self._low.adjoint_dot(R)
        return F, G

    def _high(self, F: Array, G: Array, R: Array, X: Array) -> tuple[Array, Array]:
        F, G, R, X = map(self._to_real, (F, G, R, X))
        F = F.copy()
        G = self._on_threads(
            G,
            lambda rows, part, *sums: bind(
                _subtract, (*part, self._is_constraint[rows]), F[rows], *sums, R[rows], X
            ),
        )
        return self._to_complex(F), self._to_complex(G)

    def gradient(self, F: Array, X: Array) -> tuple[Array, Array]:
        """Return ``R = F − A @ X``, and ``Aᴴ @ R`` for R before it is rounded."""
        F, X = self._to_real(F), self._to_real(X)
        R = np.empty_like(F)
        G = self._on_threads(
            0 * X, lambda rows, part, *sums: bind(_gradient, part, F[rows], R[rows], *sums, X)
        )
        return self._to_complex(R), self._to_complex(G)

    def _on_threads(self, G: Array, task: Callable[..., Any]) -> Array:
        """Return G plus what each share of the rows adds to its own sums and their errors."""
        parts = shares(self._csr, _EFFORT * effort_of(G), 2 * len(G))
        sums = [
            (G.copy() if k == 0 else np.zeros(G.shape), np.zeros(G.shape))
            for k in range(len(parts))
        ]
        threads.run([task(*part, *own) for part, own in zip(parts, sums, strict=True)])
        total, errors = sums[0]
        for own in sums[1:]:
            bind(_merge, (), total, errors, *own)()
        total += errors
        return total

    def _to_real(self, Z: Array) -> Array:
        return np.stack([Z.real, Z.imag], 1).reshape(-1, Z.shape[1]) if self._is_complex else Z

    def _to_complex(self, Z: Array) -> Array:
        return Z[::2] + 1j * Z[1::2] if self._is_complex else Z


def as_real(A: Rows) -> Rows:
    """Return A with each complex entry as the 2×2 real matrix that acts like it."""
    if A.data.dtype.kind != "c":
        return A
    real, imag = A.data.real, A.data.imag
    blocks = np.column_stack([real, -imag, imag, real]).reshape(-1, 2, 2)
    arrays = blocks, A.indices.astype(np.int64), A.indptr
    return Rows.of(sp.bsr_array(arrays, (2 * A.m, 2 * A.n)).tocsr())


def weighting_errors(A: Rows, factors: Array) -> Rows:
    """Return what rounding takes from each entry of ``A.weighted(factors)``."""
    parts = A.data.view(np.float64).reshape(A.data.size, A.data.itemsize // 8)
    errors = np.empty_like(parts)
    _product_errors(A.indptr, factors, parts, errors)
    return A._replace(data=errors.view(A.data.dtype)[:, 0])


@strict_kernel
def _product_errors(indptr: Array, factors: Array, parts: Array, errors: Array) -> None:
    for i in range(factors.size):
        for p in span(indptr[i], indptr[i + 1]):
            for k in range(parts.shape[1]):
                errors[p, k] = product_error(factors[i], parts[p, k], factors[i] * parts[p, k])


@strict_step
def add(total: float, term: float) -> tuple[float, float]:
    """Return the rounded sum and its exact error (Knuth)."""
    rounded = total + term
    taken = rounded - total
    return rounded, (total - (rounded - taken)) + (term - taken)


@strict_step
def add_product(total: float, a: float, x: float) -> tuple[float, float]:
    """Return the rounded ``total + a·x``, and its error."""
    product = a * x
    rounded, error = add(total, product)
    return rounded, error + product_error(a, x, product)


@strict_kernel
def _subtract(
    indptr: Array,
    indices: Array,
    data: Array,
    is_constraint: Array,
    f: Array,
    g: Array,
    g_errors: Array,
    r: Array,
    x: Array,
) -> None:
    for i in range(f.size):
        weight = load(r, i)
        total, errors = add(load(f, i), zero(f) if is_constraint[i] else -1.0 * weight)
        for p in span(indptr[i], indptr[i + 1]):
            j = indices[p]
            total, error = add_product(total, -data[p], load(x, j))
            errors += error
            rounded, error = add_product(load(g, j), -data[p], weight)
            store(g, j, rounded)
            store(g_errors, j, load(g_errors, j) + error)
        store(f, i, total + errors)


@strict_kernel
def _gradient(
    indptr: Array,
    indices: Array,
    data: Array,
    f: Array,
    r: Array,
    g: Array,
    g_errors: Array,
    x: Array,
) -> None:
    for i in range(f.size):
        total, errors = load(f, i), zero(f)
        for p in span(indptr[i], indptr[i + 1]):
            total, error = add_product(total, -data[p], load(x, indices[p]))
            errors += error
        high, low = add(total, errors)
        store(r, i, high)
        for p in span(indptr[i], indptr[i + 1]):
            j = indices[p]
            rounded, error = add_product(load(g, j), data[p], high)
            store(g, j, rounded)
            store(g_errors, j, load(g_errors, j) + (error + data[p] * low))


@strict_kernel
def _merge(total: Array, errors: Array, part: Array, part_errors: Array) -> None:
    for j in range(total.size):
        rounded, error = add(load(total, j), load(part, j))
        store(total, j, rounded)
        store(errors, j, load(errors, j) + (error + load(part_errors, j)))
