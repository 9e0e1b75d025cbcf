"""Factors of matrices that are small or full, where LAPACK does it all and needs no analysis."""

import numpy as np
import scipy.linalg

from .._compiled import blas
from .._compiled.jit import Array, plain
from .._compiled.vectors import reciprocal
from .factor import Factor, estimate_sigma
from .rows import Rows
from .supernodal import BlockTriangle
from .supernodes import Supernodes

_SMALL, _CHUNK = 5_000, 2_000_000  # entries


def suits_dense(A: Rows) -> bool:
    """Say whether A is so small or so full that its zeros are not worth avoiding."""
    return A.m >= A.n > 0 and A.m * A.n <= max(_SMALL, 4 * A.data.size)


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


def dense_cholesky(A: Rows) -> Factor | None:
    """Factor AᴴA, formed from a few rows at a time; return None if it is not positive definite."""
    scale = reciprocal(A.column_norms())
    scaled, gram, step = A.scaled(scale), np.zeros((A.n, A.n), A.data.dtype), max(_CHUNK // A.n, 64)
    with blas.suited_to(A.m * A.n**2):
        for first in range(0, A.m, step):
            block = scaled.slice(first, min(first + step, A.m)).dense()
            gram += block.conj().T @ block
        R, failed = scipy.linalg.get_lapack_funcs("potrf", (gram,))(gram)
    return None if failed else dense_factor(R, scale)
