"""The projector ``x ← x − NN⁺x``, for a basis N that is sparse, dense or an operator.

Subtracting the null vectors themselves, and not an orthonormal copy, leaves the fit untouched.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack

from .._compiled import memory
from .._compiled.jit import Array, plain
from .._compiled.vectors import noise, norm
from .._errors import NumericalError
from .._factor.analyses import Analyses
from .._factor.cholesky.factorize import cholesky_factor
from .._factor.refinement import refine
from .._krylov.lsqr import lsqr
from .._operators.base import Operator
from .._operators.dense import DenseMatrix
from .._operators.sparse import SparseMatrix
from .._sparse.rows import Rows

_WELL_CONDITIONED = 1e-4  # so that two passes through the normal equations leave only rounding
_DISTINCT = 1e-7  # the angle between null vectors below which their rounding shows in x
_REFINED = 1e-14  # the relative error in an entry of one that has been refined


class Span:
    """The span of some null vectors."""

    dimension: int
    mismatch = math.inf  #: the relative change in A's entries that would make them exactly null
    _passes = 2

    def part(self, X: Array) -> Array:
        """Return ``NN⁺X``, which `project` refines."""
        raise NotImplementedError

    def project(self, X: Array) -> Array:
        """Return X without its part in the span."""
        refine([X := X - self.part(X)], lambda X: [-self.part(X)], self._passes - 1)
        return X

    def orthonormal(self) -> Operator:
        raise NotImplementedError


class SparseSpan(Span):
    """Projecting takes time in proportion to the entries of N and of the factor of NᴴN."""

    def __init__(self, N: Rows, mismatch: float = math.inf) -> None:
        self.N, self.mismatch = N, mismatch
        is_orthogonal = N.profile.longest <= 1
        self._factor = None if is_orthogonal else cholesky_factor(N, Analyses(), 1e-12)
        self.dimension = N.n if self._factor is None else self._factor.rank
        self._passes = 2 - is_orthogonal

    @property
    def is_sound(self) -> bool:
        """Whether the columns are either dependent or far enough from it for `project`."""
        if self._factor is None:
            return True
        if self._factor.sigma <= _WELL_CONDITIONED:
            return False
        if self.dimension == self.N.n:
            return True
        mixture = self.N.dot(noise(self.N.n, 1, self.N.data.dtype) * self._factor.scale[:, None])
        return norm(self.project(mixture)) < 1e-13 * norm(mixture)

    def joined(self, N: Rows, mismatch: float) -> "SparseSpan":
        """Return the span of these and of the columns of N."""
        return SparseSpan(side_by_side([self.N, N]), max(self.mismatch, mismatch))

    def part(self, X: Array) -> Array:
        N, factor = self.N, self._factor
        if factor is None:
            return N.dot(N.adjoint_dot(X) / N.column_norms[:, None] ** 2)
        return N.dot(factor.solve(factor.independent(factor.solve_adjoint(N.adjoint_dot(X)))))

    def orthonormal(self) -> Operator:
        if self._factor is None:
            return SparseMatrix(self.N.scaled(1 / self.N.column_norms).to_scipy())
        return _CholeskyQR(self.N, self._factor)


class _CholeskyQR(Operator):
    """``Q = NR⁻¹``, times ``(3I − QᴴQ)/2``: a Newton–Schulz step, which squares its error."""

    def __init__(self, N: Rows, factor: Any) -> None:
        super().__init__(N.data.dtype, (N.m, factor.rank))
        self._N, self._factor = N, factor

    def _expand(self, X: Array) -> Array:
        Z = np.zeros((self._N.n, X.shape[1]), X.dtype)
        Z[~self._factor.dependent] = X
        return self._N.dot(self._factor.solve(Z))

    def _reduce(self, Y: Array) -> Array:
        return self._factor.solve_adjoint(self._N.adjoint_dot(Y))[~self._factor.dependent]

    def _corrected(self, X: Array) -> Array:
        return 1.5 * X - 0.5 * self._reduce(self._expand(X))

    def forward(self, X: Array) -> Array:
        return self._expand(self._corrected(X))

    def backward(self, Y: Array) -> Array:
        return self._corrected(self._reduce(Y))


def echelon(N: Array, errors: Array) -> Array:
    """Eliminate with complete pivoting, and zero each entry that cancels to within its error.

    In unlike units, one null vector can be a tiny difference of others. Their rounding would then
    pass for a large part of it.
    """
    N, errors = np.array(N * (abs(N) > errors), order="F"), np.array(errors, order="F")
    tops, waiting = abs(N).max(axis=0), np.ones(N.shape[1], bool)
    while (tops * waiting).any():
        waiting[k := (tops * waiting).argmax()] = False
        pivot, rows = abs(N[:, k]).argmax(), np.flatnonzero(N[:, k])
        others = np.flatnonzero((N[pivot] != 0) & waiting)
        block, multipliers = np.ix_(rows, others), N[pivot, others] / N[pivot, k]
        errors[block] = np.maximum(errors[block], errors[rows, k, None] * abs(multipliers))
        rest = N[block] - N[rows, k, None] * multipliers
        N[block] = rest * (abs(rest) > errors[block])
        tops[others] = abs(N[:, others]).max(axis=0)
    return plain(N[:, tops > 0] / tops[tops > 0])


class DenseSpan(Span):
    """Pivoting, with the large rows first, keeps QR accurate whatever the units of the unknowns."""

    def __init__(self, N: Array) -> None:
        self._rows = np.argsort(-abs(N).max(axis=1, initial=0), kind="stable")
        self._Q, self._R, pivots = scipy.linalg.qr(
            N[self._rows], mode="economic", pivoting=True, check_finite=False
        )
        self.N, self.dimension = N[:, pivots], N.shape[1]

    @classmethod
    def of_refined(cls, N: Array) -> "DenseSpan":
        """Return the span of vectors whose entries are each right but for rounding."""
        span = cls(N)
        if (diagonal := abs(span._R.diagonal())).min() > _DISTINCT * diagonal.max():
            return span
        basis = echelon(N, _REFINED * abs(N))
        return cls(basis) if basis.shape == N.shape else span

    def part(self, X: Array) -> Array:
        weights = self._Q.conj().T @ X[self._rows]
        trtrs = lapack.ztrtrs if weights.dtype.kind == "c" else lapack.dtrtrs
        return self.N @ trtrs(self._R, weights)[0]

    def orthonormal(self) -> Operator:
        return DenseMatrix(self._Q[np.argsort(self._rows)])


class ImplicitSpan(Span):
    """For a basis that is too large to store."""

    _passes = 1

    def __init__(self, N: Operator) -> None:
        self.N, self.dimension = N, N.shape[1]

    def part(self, X: Array) -> Array:
        result = lsqr(self.N, X, 0, 1e-14, 1e-14, 0, 2000, M="diagonal")
        if not np.all(result.converged):
            raise NumericalError(
                f"could not project out a null space of {self.dimension} dimensions; "
                "pass min_norm=False or set damp"
            )
        return self.N.forward(plain(result.x.reshape(-1, X.shape[1])))

    def orthonormal(self) -> Operator:
        (n, d), dtype = self.N.shape, self.N.dtype
        require_basis(n, d, dtype)
        return DenseSpan(self.N.forward(np.eye(d, dtype=dtype))).orthonormal()


def require_basis(n: int, d: int, dtype: np.dtype[Any]) -> None:
    """Raise if d dense null vectors cannot be made orthonormal in the memory that there is."""
    advice = "project by x − pinv(A) @ (A @ x) instead"
    memory.require(4 * n * d * dtype.itemsize, f"a basis of {d:,} null vectors", advice)


def disjoint_columns(labels: Array, values: Array) -> Rows:
    """Return a column for each label that has a nonzero value, holding those values."""
    present = values != 0
    labels = labels[present]
    numbers = np.cumsum(np.bincount(labels, minlength=1) > 0)
    indptr = np.zeros(present.size + 1, np.int64)
    np.cumsum(present, out=indptr[1:])
    return Rows(indptr, (numbers - 1).astype(np.uint32)[labels], values[present], int(numbers[-1]))


def side_by_side(parts: list[Rows]) -> Rows:
    """Join matrices that have the same rows."""
    if len(parts) == 1:
        return parts[0]
    return Rows.of(sp.hstack([part.to_scipy() for part in parts], format="csr"))
