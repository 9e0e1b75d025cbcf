"""The normal equations ``AᴴAx = Aᴴb`` on LAPACK, with refinement, for an array or a few columns.

It answers where the rank is clear and the rest is far from singular. An array is neither copied
nor given to a kernel, so a small one compiles nothing.
"""

import math

import numpy as np

from .._compiled import blas
from .._compiled.jit import Array
from .._compiled.vectors import EPS, column_norms
from .._errors import NumericalError
from .._factor.cholesky.dense import DenseCholesky, dense_flops, dense_gram
from .._factor.refinement import refine
from .._null.criterion import is_null, without_noise
from .._null.space import DenseSpan
from .._operators.dense import DenseMatrix
from .._plan.plan import DENSE
from .._plan.planner import suits_lapack
from .._problem.problem import Problem
from .base import Answer, Solver
from .split_sums import split_gradient

# Condition numbers of the scaled matrix, up to which refinement leaves only rounding:
_WITH_PLAIN_SUMS, _WITH_SPLIT_SUMS = 100.0, 1e5
_WORTH_SPLITTING = 15.0  # and from which a real array gains a digit or more by split sums
_NULL, _NULL_ROW = 4 * EPS, 1e-13  # what the scaled matrix, and a row, may leave of a null vector
_MOST_ERROR = 1e-10


def _require(is_met: bool | np.bool, what: str) -> None:
    if not is_met:
        raise NumericalError(f"dense cholesky does not apply, as {what}")


class DenseSolver(Solver):
    """Raises `NumericalError` where the problem needs more care."""

    def _prepare(self, problem: Problem) -> None:
        if not suits_lapack(problem):
            raise ValueError(
                "'dense cholesky' is for an array, or a tall matrix that is narrow or full, "
                "without constraints; use method='auto'"
            )
        A = self._A = problem.weighted
        self._damp, self._is_wide = problem.damp, A.shape[0] < A.shape[1]
        self._size = math.hypot(problem.storage.frobenius or 0, problem.damp)
        _require(1e-70 < self._size < 1e70, "the squares of A are out of range")
        if isinstance(A, DenseMatrix):
            T = A.array.conj().T if self._is_wide else A.array
            self._flops, gram = T.size * T.shape[1] / 2, lambda: T.conj().T @ T
        else:
            self._flops, gram = dense_flops(rows := A.storage.matrix), lambda: dense_gram(rows)
        self._is_tall_array = isinstance(A, DenseMatrix) and not self._is_wide
        with blas.suited_to(self._flops):
            dependent = self._factor(gram())
            self._null = self._null_space(dependent) if dependent.size else None
        self._rank = (A.shape[1] if problem.damp else min(A.shape)) - dependent.size

    def _factor(self, gram: Array) -> Array:
        """Factor for unit columns, and return the dependent ones, which are left out."""
        diagonal, dependent = gram.ravel("K")[:: len(gram) + 1], np.empty(0, int)
        if self._damp:
            diagonal += self._damp * self._damp
        _require(diagonal.real.min() > 1e-250, "a row or a column is empty")
        self._norms = np.sqrt(diagonal.real)
        self._scale_column = scale = 1 / self._norms[:, None]
        gram *= scale * scale.T
        self._cholesky = DenseCholesky(gram)
        self._condition = self._cholesky.condition()
        if not self._condition < _WITH_SPLIT_SUMS and self._is_tall_array and not self._damp:
            dependent, self._condition = self._cholesky.pivot(), self._cholesky.condition()
        self._require_condition(self._A.dtype)
        return dependent

    def _require_condition(self, dtype: np.dtype) -> None:
        can_split = self._is_tall_array and dtype.kind == "f"
        limit = _WITH_SPLIT_SUMS if can_split else _WITH_PLAIN_SUMS
        _require(self._condition <= limit, "A is too ill conditioned")

    def _null_space(self, dependent: Array) -> DenseSpan:
        A, scale = self._A, self._scale_column[:, 0]
        assert isinstance(A, DenseMatrix)
        N = np.zeros((A.shape[1], dependent.size), A.dtype)
        N[dependent] = np.diag(scale[dependent])
        N = without_noise(N - self._tall(A.forward(N)), scale)
        is_clear = scale.max() <= 1e8 * scale.min() and is_null(
            A, N, scale, _NULL, by_row=_NULL_ROW
        )
        _require(is_clear, "the rank is not clear")
        return DenseSpan(N)

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        b, scale = problem.weighted_b, self._scale_column
        sizes = column_norms(b).tolist()
        _require(1e-70 < min(sizes, default=0) <= max(sizes) < 1e70, "b is zero, or out of range")
        self._require_condition(b.dtype)
        with blas.suited_to(self._flops):
            X = self._wide(b) if self._is_wide else self._tall(b)
        terms = self._size * column_norms(X) if self._is_wide else column_norms(X / scale)
        if self._null is not None:
            X, basic = self._null.project(X), X
            terms = column_norms(X / scale) + _NULL / EPS * column_norms((X - basic) / scale)
        worst = max(
            (term / size for term, size in zip(terms.tolist(), sizes, strict=True)), default=0
        )
        # Split sums do not undo the rounding of weights into the entries.
        most = _WITH_PLAIN_SUMS if problem.S.root is None else math.inf
        error = EPS * (worst + min(self._condition, most))
        _require(error < min(rtol, _MOST_ERROR), "its rounding would show in the fit")
        norms = None if self._is_wide else self._norms
        return Answer(X, DENSE, error, rank=self._rank, note=f"rank {self._rank}", norms=norms)

    def _inverse(self, G: Array) -> Array:
        G = self._scale_column * G
        return np.multiply(self._scale_column, self._cholesky.solve(G), out=G)

    def _wide(self, b: Array) -> Array:
        A, damp = self._A, self._damp

        def correction(X: Array, Y: Array) -> tuple[Array, Array]:
            return A.backward(dY := self._inverse(b - A.forward(X) - damp * damp * Y)), dY

        refine([X := A.backward(Y := self._inverse(b)), Y], correction, 1)
        return X

    def _tall(self, b: Array) -> Array:
        A, damp = self._A, self._damp
        splits = self._condition > _WORTH_SPLITTING and b.dtype.kind == "f"

        def correction(X: Array) -> list[Array]:
            if splits and isinstance(A, DenseMatrix):
                gradient = split_gradient(A.array, self._norms, b, X)
            else:
                gradient = A.backward(b - A.forward(X))
            return [self._inverse(gradient - damp * damp * X if damp else gradient)]

        refine(
            [X := self._inverse(A.backward(b))], correction, 1 + (self._condition**4 > 0.1 / EPS)
        )
        return X
