"""The route for a dense array or a few columns: the normal equations on LAPACK, then refinement.

It answers where the rank is clear and the rest is far from singular. An array is neither copied
nor given to a kernel, so a small one compiles nothing.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .._compiled import blas
from .._compiled.jit import Array
from .._compiled.vectors import EPS, column_norms
from .._factor.cholesky.dense import dense_flops, dense_gram, suits_dense
from .._operators.base import Operator
from .._operators.dense import DenseMatrix
from .._problem.problem import Problem
from .answer import Answer
from .split_sums import split_gradient

# Condition numbers of the scaled matrix, up to which refinement leaves only rounding:
_WITH_PLAIN_SUMS, _WITH_SPLIT_SUMS = 100.0, 1e5
_WORTH_SPLITTING = 15.0  # and from which a real array gains a digit or more by split sums
_NULL, _NULL_ROW = 4 * EPS, 1e-13  # what the scaled matrix, and a row, may leave of a null vector
_MOST_ERROR = 1e-10


def solve_dense(problem: Problem, rtol: float) -> Answer | None:
    """Return the answer, or None if the problem is not dense or needs more care."""
    A, b, damp, storage = problem.weighted, problem.weighted_b, problem.damp, problem.storage
    if problem.B is not None or not (storage.has_matrix and b.size and A.shape[1]):
        return None
    size, b_sizes = math.hypot(storage.frobenius or 0, damp), column_norms(b).tolist()
    if not (1e-70 < size < 1e70 and 1e-70 < min(b_sizes) <= max(b_sizes) < 1e70):
        return None
    is_wide, is_array = A.shape[0] < A.shape[1], isinstance(A, DenseMatrix)
    if isinstance(A, DenseMatrix):
        T = A.array.conj().T if is_wide else A.array
        flops, gram = T.size * T.shape[1] / 2, lambda: T.conj().T @ T
    elif suits_dense(rows := storage.matrix):
        flops, gram = dense_flops(rows), lambda: dense_gram(rows)
    else:
        return None
    with blas.suited_to(flops):
        factor = _Cholesky(gram(), damp)
        can_split = is_array and not is_wide and b.dtype.kind == "f"
        if not factor.condition <= (_WITH_SPLIT_SUMS if can_split else _WITH_PLAIN_SUMS):
            return None
        if factor.rank < min(A.shape) and (is_wide or damp or not is_array):
            return None
        if (X := (_wide if is_wide else _least_norm)(A, factor, b, damp)) is None:
            return None
    terms = (size * column_norms(X) if is_wide else column_norms(X / factor.scale)).tolist()
    error = EPS * max(term / whole for term, whole in zip(terms, b_sizes, strict=True))
    error += EPS * min(factor.condition, _WITH_PLAIN_SUMS)
    rank = A.shape[1] if damp else factor.rank
    return Answer(X, "cholesky", error, rank=rank) if error < min(rtol, _MOST_ERROR) else None


class _Cholesky:
    """A factor of the normal matrix, for unit columns, that leaves out the dependent ones."""

    def __init__(self, gram: Array, damp: float) -> None:
        diagonal = gram.ravel("K")[:: len(gram) + 1]
        if damp:
            diagonal += damp * damp
        self.rank, self.condition = len(gram), math.inf
        if not diagonal.real.min() > 1e-250:
            return
        self.scale = diagonal.real[:, None] ** -0.5
        gram *= self.scale * self.scale.T
        potrf, pstrf, pocon = _ROUTINES[gram.dtype.kind]
        self._R, failed = potrf(gram, clean=False)
        self.kept: Array | None = None
        if failed or not (least := pocon(self._R, 1.0)[0]) > _WITH_SPLIT_SUMS**-2:
            R, pivots, self.rank, _ = pstrf(gram, tol=100 * EPS * len(gram), overwrite_a=True)
            self._R, self.kept = R[: self.rank, : self.rank].copy("F"), pivots[: self.rank] - 1
            self.dropped, least = pivots[self.rank :] - 1, pocon(self._R, 1.0)[0]
        self.condition = least**-0.5 if least > 0 else math.inf

    def solve(self, G: Array) -> Array:
        potrs, G = lapack.zpotrs if G.dtype.kind == "c" else lapack.dpotrs, self.scale * G
        if self.kept is None:
            return np.multiply(self.scale, potrs(self._R, G)[0], out=G)
        X = np.zeros_like(G)
        X[self.kept] = potrs(self._R, G[self.kept])[0]
        return self.scale * X


_ROUTINES = {
    kind: [getattr(lapack, prefix + name) for name in ("potrf", "pstrf", "pocon")]
    for kind, prefix in ("fd", "cz")
}


def _wide(A: Operator, factor: _Cholesky, b: Array, damp: float) -> Array:
    X = A.backward(Y := factor.solve(b))
    return X + A.backward(factor.solve(b - A.forward(X) - damp * damp * Y))


def _least_norm(A: Operator, factor: _Cholesky, b: Array, damp: float) -> Array | None:
    X = _refined(A, factor, b, damp)
    if factor.rank == A.shape[1]:
        return X
    assert isinstance(A, DenseMatrix)
    N = np.zeros((A.shape[1], factor.dropped.size), A.dtype)
    N[factor.dropped] = np.diag(factor.scale[factor.dropped, 0])
    N -= _refined(A, factor, A.forward(N), 0.0)
    # Rounding in a tiny column would otherwise pass for a large part of the vector.
    N[abs(N) <= 1e-14 * factor.scale] = 0
    images, lengths = A.forward(N), column_norms(N / factor.scale)
    # Beside very heavy rows, the light ones could be missed altogether and not show in a norm.
    rows = np.einsum("ij,ij,j->i", A.array, A.array.conj(), factor.scale[:, 0] ** 2).real
    if (column_norms(images) > _NULL * lengths).any() or (
        abs(images / lengths) ** 2 > _NULL_ROW**2 * rows[:, None]
    ).any():
        return None
    if factor.scale.max() > 1e8 * factor.scale.min():  # the projection would need pivots
        return None
    for _ in range(2):
        step = N @ np.linalg.lstsq(N, X, rcond=0)[0]
        if not (_NULL * column_norms(step / factor.scale) < _MOST_ERROR * column_norms(b)).all():
            return None
        X -= step
    return X


def _refined(A: Operator, factor: _Cholesky, b: Array, damp: float) -> Array:
    X = factor.solve(A.backward(b))
    for _ in range(1 + (factor.condition**4 > 0.1 / EPS)):
        if (
            factor.condition > _WORTH_SPLITTING
            and isinstance(A, DenseMatrix)
            and b.dtype.kind == "f"
        ):
            gradient = split_gradient(A.array, 1 / factor.scale[:, 0], b, X)
        else:
            gradient = A.backward(b - A.forward(X))
        X += factor.solve(gradient - damp * damp * X if damp else gradient)
    return X
