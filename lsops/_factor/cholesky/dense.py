"""Factors of matrices that are narrow or full, where LAPACK does it all and needs no analysis."""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from ..._compiled import blas
from ..._compiled.jit import Array, kernel, plain
from ..._compiled.loops import span, tail
from ..._compiled.vectors import EPS, reciprocal
from ..._errors import NumericalError
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from ..rank import estimate_sigma
from ..triangular.by_blocks import BlockTriangle
from ..triangular.factor import Factor

FEW_COLUMNS = 100
_CHUNK = 2_000_000  # entries
_ROUTINES = {
    kind: [getattr(lapack, prefix + name) for name in ("potrf", "potrs", "pocon", "pstrf")]
    for kind, prefix in ("fd", "cz")
}


def suits_dense(A: Rows) -> bool:
    """Say whether A is so narrow or so full that the zeros of its factor are not worth avoiding."""
    return A.m >= A.n > 0 and (A.n <= FEW_COLUMNS or _is_full(A))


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
    factor.sigma = 0.0
    with suppress(NumericalError):  # as its inverse overflows
        factor.sigma = estimate_sigma(factor, R.dtype) if R.diagonal().all() else 0.0
    return factor


def dense_gram(A: Rows, scale: Array | None = None) -> Array:
    """Return AᴴA in Fortran order, for columns times `scale`."""
    gram = np.zeros((A.n, A.n), A.data.dtype, "F")
    if _is_full(A):
        for first in range(0, A.m, rows := max(_CHUNK // A.n, 64)):
            block = A.slice(first, min(first + rows, A.m)).dense()
            if scale is not None:
                block *= scale
            gram += block.conj().T @ block
    else:
        _add_products(A if scale is None else A.scaled(scale), gram.ravel("F"))
        gram.ravel("F")[:: A.n + 1] /= 2
        gram += gram.conj().T
    return gram


def dense_flops(A: Rows) -> float:
    """Return the work that BLAS does in `dense_cholesky`."""
    return (A.m if _is_full(A) else A.n / 3) * A.n**2


class DenseCholesky:
    """``RᴴR = G`` on LAPACK, from the upper triangle of a G whose diagonal is near 1.

    G may be the rows and columns `kept` of a larger matrix, whose other unknowns are then zero.
    """

    def __init__(self, gram: Array, kept: Array | None = None) -> None:
        potrf, self._potrs, self._pocon, self._pstrf = _ROUTINES[gram.dtype.kind]
        self._gram, self.kept = gram, kept
        self.R, self.failed = potrf(gram)

    def condition(self) -> float:
        """Estimate that of R."""
        least = 0.0 if self.failed else self._pocon(self.R, 1.0)[0]
        return least**-0.5 if least > 0 else math.inf

    def pivot(self) -> Array:
        """Factor again with pivots, and return the columns that are left out as dependent."""
        R, pivots, rank, _ = self._pstrf(self._gram, tol=100 * EPS * len(self._gram))
        self.R, self.kept, self.failed = R[:rank, :rank].copy("F"), pivots[:rank] - 1, False
        return pivots[rank:] - 1

    def solve(self, G: Array) -> Array:
        potrs = lapack.zpotrs if G.dtype.kind == "c" else self._potrs
        if self.kept is None:
            return potrs(self.R, G)[0]
        X = np.zeros_like(G)
        X[self.kept] = potrs(self.R, G[self.kept])[0]
        return X


def dense_cholesky(A: Rows) -> Factor | None:
    """Factor AᴴA, or return None if it is not positive definite."""
    scale = reciprocal(A.column_norms)
    with blas.suited_to(dense_flops(A)):
        factor = DenseCholesky(dense_gram(A, scale))
    return None if factor.failed else dense_factor(factor.R, scale)


@kernel
def _add_products(A: Rows, gram: Array) -> None:
    """Add AᴴA to an upper triangle in Fortran order."""
    for i in range(A.indptr.size - 1):
        for q in span(A.indptr[i], A.indptr[i + 1]):
            column = tail(gram, A.indices[q] * A.n)
            for p in span(A.indptr[i], q + np.uint64(1)):
                column[A.indices[p]] += A.data[p].conjugate() * A.data[q]
