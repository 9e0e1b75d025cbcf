"""The route for a dense array or a few columns: the normal equations on LAPACK, refined once.

It answers only where the scaled matrix is well conditioned. An array is never copied.
"""

import math
from typing import NamedTuple

from scipy.linalg import lapack

from .._compiled import blas
from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms
from .._factor.cholesky.dense import dense_flops, dense_gram, suits_dense
from .._operators.dense import DenseMatrix
from .._problem.problem import Problem
from .answer import Answer

_WELL_CONDITIONED = 300.0  # up to which residuals in double precision leave only rounding


def solve_dense(problem: Problem) -> Answer | None:
    """Return the answer, or None if the problem is not dense or needs more care."""
    A, b, damp = problem.weighted, problem.weighted_b, problem.damp
    if problem.B is not None or not (problem.storage.has_matrix and b.size and A.shape[1]):
        return None
    size, b_sizes = math.hypot(A.storage.frobenius or 0, damp), column_norms(b)
    if not (1e-70 < size < 1e70 and 1e-70 < b_sizes.min() <= b_sizes.max() < 1e70):
        return None
    is_wide = A.shape[0] < A.shape[1]
    if isinstance(A, DenseMatrix):
        T = A.array.conj().T if is_wide else A.array
        flops, gram = T.size * T.shape[1] / 2, lambda: T.conj().T @ T
    elif suits_dense(rows := problem.storage.matrix):
        flops, gram = dense_flops(rows), lambda: dense_gram(rows)
    else:
        return None
    with blas.suited_to(flops):
        if (factor := _Cholesky.of(gram(), damp)) is None:
            return None
        if is_wide:
            X = A.backward(Y := factor.solve(b))
            X += A.backward(factor.solve(b - A.forward(X) - damp * damp * Y))
            scaled = size * column_norms(X)
        else:
            X = factor.solve(A.backward(b))
            gradient = A.backward(b - A.forward(X))
            X += factor.solve(gradient - damp * damp * X if damp else gradient)
            scaled = column_norms(X / factor.scale)
    error = EPS * (factor.condition + float((scaled / b_sizes).max()))
    rank = A.shape[1] if damp else min(A.shape)
    return Answer(X, "cholesky", error, rank=rank) if error < 1e-12 else None


class _Cholesky(NamedTuple):
    R: Array
    scale: Array
    condition: float  # an estimate, of the scaled matrix

    @classmethod
    def of(cls, gram: Array, damp: float) -> "_Cholesky | None":
        diagonal = gram.ravel("K")[:: len(gram) + 1]
        diagonal += damp * damp
        if not diagonal.real.min() > 1e-250:
            return None
        scale = diagonal.real[:, None] ** -0.5
        gram *= scale
        gram *= scale.T
        potrf, pocon = (
            (lapack.zpotrf, lapack.zpocon)
            if gram.dtype.kind == "c"
            else (lapack.dpotrf, lapack.dpocon)
        )
        R, failed = potrf(gram, clean=False, overwrite_a=True)
        least = 0.0 if failed else math.sqrt(pocon(R, 1.0)[0])
        return cls(R, scale, 1 / least) if least * _WELL_CONDITIONED > 1 else None

    def solve(self, G: Array) -> Array:
        potrs = lapack.zpotrs if G.dtype.kind == "c" else lapack.dpotrs
        return plain(self.scale * potrs(self.R, self.scale * G)[0])
