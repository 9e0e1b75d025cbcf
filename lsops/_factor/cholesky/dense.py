"""Factors of matrices that are narrow or full, where LAPACK does it all and needs no analysis."""

import numpy as np
from scipy.linalg import lapack

from ..._compiled import blas
from ..._compiled.jit import Array, kernel, plain
from ..._compiled.loops import span, tail
from ..._compiled.vectors import reciprocal
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from ..rank import estimate_sigma
from ..triangular.by_blocks import BlockTriangle
from ..triangular.factor import Factor

_FEW_COLUMNS = 100
_CHUNK = 2_000_000  # entries


def suits_dense(A: Rows) -> bool:
    """Say whether A is so narrow or so full that the zeros of its factor are not worth avoiding."""
    return A.m >= A.n > 0 and (A.n <= _FEW_COLUMNS or _is_full(A))


def _is_full(A: Rows) -> bool:
    return A.m * A.n <= 4 * A.data.size


def dense_factor(R: Array, scale: Array) -> Factor:
    """Wrap an upper triangular array that has a real diagonal."""
    n = scale.size
    ends, order = np.array([0, n]), np.arange(n, dtype=np.int32)
    parent, owner = np.ones(1, np.int32), np.zeros(n + 1, np.int32)
    nodes = Supernodes(ends, ends, order.view(np.uint32), n * ends, parent, owner)
    triangle = BlockTriangle(nodes, plain(R).ravel())
    factor = Factor(triangle, order, scale, np.zeros(n, bool), n * (n + 1) // 2)
    factor.sigma = estimate_sigma(factor, R.dtype) if R.diagonal().all() else 0.0
    return factor


def dense_gram(A: Rows) -> Array:
    """Return an array in Fortran order whose upper triangle is that of AᴴA."""
    gram = np.zeros((A.n, A.n), A.data.dtype, "F")
    if _is_full(A):
        for first in range(0, A.m, rows := max(_CHUNK // A.n, 64)):
            block = A.slice(first, min(first + rows, A.m)).dense()
            gram += block.conj().T @ block
    else:
        _add_products(A, gram.ravel("F"))
    return gram


def dense_flops(A: Rows) -> float:
    """Return the work that BLAS does in `dense_cholesky`."""
    return (A.m if _is_full(A) else A.n / 3) * A.n**2


def dense_cholesky(A: Rows) -> Factor | None:
    """Factor AᴴA, or return None if it is not positive definite."""
    scale, potrf = (
        reciprocal(A.column_norms),
        lapack.zpotrf if A.data.dtype.kind == "c" else lapack.dpotrf,
    )
    with blas.suited_to(dense_flops(A)):
        R, failed = potrf(dense_gram(A.scaled(scale)), overwrite_a=True)
    return None if failed else dense_factor(R, scale)


@kernel
def _add_products(A: Rows, gram: Array) -> None:
    """Add AᴴA to an upper triangle in Fortran order."""
    for i in range(A.indptr.size - 1):
        for q in span(A.indptr[i], A.indptr[i + 1]):
            column = tail(gram, A.indices[q] * A.n)
            for p in span(A.indptr[i], q + np.uint64(1)):
                column[A.indices[p]] += A.data[p].conjugate() * A.data[q]
