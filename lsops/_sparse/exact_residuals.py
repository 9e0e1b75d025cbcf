"""Residuals of the augmented system, as if in twice the working precision."""

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, strict_kernel, strict_step
from .._compiled.lanes import bind, load, product_error, store, zero
from .._compiled.loops import span
from .rows import Rows


class Residuals:
    """Computes ``F − E·R − A @ X`` and ``G − Aᴴ @ R``, where E is 0 on `exact` rows and else 1."""

    def __init__(self, A: Rows, exact: Array) -> None:
        self._is_complex = A.data.dtype.kind == "c"
        if self._is_complex:  # each entry becomes the 2×2 real matrix that acts like it
            real, imag = A.data.real, A.data.imag
            blocks = np.column_stack([real, -imag, imag, real]).reshape(-1, 2, 2)
            arrays = blocks, A.indices.astype(np.int64), A.indptr
            A = Rows.of(sp.bsr_array(arrays, (2 * A.m, 2 * A.n)).tocsr())
            exact = np.repeat(exact, 2)
        self._arrays = *A[:3], exact

    def __call__(self, F: Array, G: Array, R: Array, X: Array) -> tuple[Array, Array]:
        if self._is_complex:
            F, G, R, X = (
                np.stack([Z.real, Z.imag], 1).reshape(-1, Z.shape[1]) for Z in (F, G, R, X)
            )
        F, G, errors = F.copy(), G.copy(), np.zeros(G.shape)
        bind(_subtract, self._arrays, F, G, errors, R, X)()
        G += errors
        return (F[::2] + 1j * F[1::2], G[::2] + 1j * G[1::2]) if self._is_complex else (F, G)


@strict_step
def _add(total: float, term: float) -> tuple[float, float]:
    """Return the rounded sum and its exact error (Knuth)."""
    rounded = total + term
    taken = rounded - total
    return rounded, (total - (rounded - taken)) + (term - taken)


@strict_step
def _add_product(total: float, a: float, x: float) -> tuple[float, float]:
    product = a * x
    rounded, error = _add(total, product)
    return rounded, error + product_error(a, x, product)


@strict_kernel
def _subtract(
    indptr: Array,
    indices: Array,
    data: Array,
    exact: Array,
    f: Array,
    g: Array,
    g_errors: Array,
    r: Array,
    x: Array,
) -> None:
    for i in range(f.size):
        weight = load(r, i)
        total, errors = _add(load(f, i), zero(f) if exact[i] else -1.0 * weight)
        for p in span(indptr[i], indptr[i + 1]):
            j = indices[p]
            total, error = _add_product(total, -data[p], load(x, j))
            errors += error
            rounded, error = _add_product(load(g, j), -data[p], weight)
            store(g, j, rounded)
            store(g_errors, j, load(g_errors, j) + error)
        store(f, i, total + errors)
