"""Projection away from the null space, which turns any minimiser into the one of least norm."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._compiled.jit import Array, plain
from .._errors import NumericalError
from .._factor.null_vectors import NullVectors, disjoint_columns, side_by_side
from .._krylov.lsqr import lsqr
from .._operators.base import Operator
from .._sparse.rows import Rows
from .cores.base import Core
from .refinement import ALL, null_vectors, refine

_DENSE_ENTRIES, _DENSE_WORK, _BATCH = 50_000_000, 2e10, 64
_FEW_COLUMNS, _SPARSE_WORK = 200, 2e8


class NullSpace:
    """Each dependent column gives a null vector: itself, less its fit by the other columns."""

    def __init__(self, core: Core, rcond: float) -> None:
        self._empty, self._columns = np.setdiff1d(core.dependent, core.redundant), core.redundant
        self._core, self._rcond = core, rcond

    @cached_property
    def basis(self) -> Array | None:
        """The `vectors`, unless they are too many to store."""
        n, d = self._core.T.n, self._columns.size
        is_small = d <= 8 or (n * d <= _DENSE_ENTRIES and n * d * d <= _DENSE_WORK)
        return self.vectors() if is_small else None

    @cached_property
    def _orthogonalized(self) -> tuple[Array, ...]:
        """Pivoting, with the large rows first, keeps QR accurate whatever the columns' units."""
        assert self.basis is not None
        rows = np.argsort(-abs(self.basis).max(axis=1, initial=0), kind="stable")
        return rows, *scipy.linalg.qr(self.basis[rows], mode="economic", pivoting=True)

    @cached_property
    def _sparse(self) -> NullVectors | None:
        core = self._core
        if core.null_vectors is not None or core.T.n < _FEW_COLUMNS:
            return core.null_vectors
        if (basis := self.sparse_vectors()) is None:
            return None
        vectors = NullVectors(basis)
        return vectors if vectors.dimension == basis.n and vectors.is_sound else None

    def sparse_vectors(self) -> Rows | None:
        """Return the `vectors`, from solves that unconnected parts of T share, if they are few."""
        core, columns = self._core, self._columns
        labels = _components(core.T) if columns.size > 8 else np.zeros(core.T.n, np.int32)
        columns = columns[np.argsort(labels[columns], kind="stable")]
        owners = labels[columns]
        turns = np.arange(columns.size) - owners.searchsorted(owners)  # within each part
        if core.T.n * (count := turns.max() + 1) > _DENSE_ENTRIES:
            return None
        parts = []
        for first in range(0, count, _BATCH):
            taken = (turns >= first) & (turns < first + _BATCH)
            N = self._solved(columns[taken], turns[taken] - first, labels)
            parts += [disjoint_columns(labels, vector) for vector in N.T]
        basis = side_by_side(parts)
        return basis if basis.profile.products <= _SPARSE_WORK else None

    def vectors(self) -> Array:
        """Return the null vectors of the columns that are not empty."""
        core, whole = self._core, np.zeros(self._core.T.n, np.int32)
        basis = np.empty((core.T.n, self._columns.size), core.T.data.dtype)
        for first in range(0, self._columns.size, _BATCH):
            columns = self._columns[first : first + _BATCH]
            N = self._solved(columns, np.arange(columns.size), whole)
            basis[:, first : first + _BATCH] = N / abs(N).max(axis=0)
        return basis

    def _solved(self, columns: Array, places: Array, labels: Array) -> Array:
        """Return a block with the null vector of each of these columns in its place."""
        core = self._core
        count = places.max() + 1
        width = count if count <= 2 else -(-count // 8) * 8  # whole panels take fewer passes
        weights = np.zeros((columns.size, width), core.T.data.dtype)
        weights[np.arange(columns.size), places] = core.scale[columns]
        N = null_vectors(core, weights, columns)[:, :count]
        # Rounding in a tiny column would otherwise pass for a large part of the vector.
        sizes = abs(N) / core.scale[:, None]
        largest = sizes.max(axis=0) if not labels.any() else 1.0
        noise = sizes <= min(self._rcond, 1e-14) * largest
        noise[columns] = False
        N[noise] = 0
        return N

    def project(self, X: Array) -> Array:
        """Return X without its part in the null space."""
        X = X.copy()
        X[self._empty] = 0
        if self._columns.size == 0:
            return X
        if (sparse := self._sparse) is not None:
            X -= sparse.part(X)
            return X
        if self.basis is None:
            return self._project_iteratively(X)
        rows, Q, R, pivots = self._orthogonalized
        for _ in range(2):  # subtracting the null vectors themselves leaves the fit untouched
            weights = np.empty((self._columns.size, X.shape[1]), X.dtype)
            weights[pivots] = scipy.linalg.solve_triangular(R, Q.conj().T @ X[rows])
            X -= self.basis @ weights
        return X

    def _project_iteratively(self, X: Array) -> Array:
        basis = _Implicit(self._core, self._columns)
        result = lsqr(basis, X, 0, 1e-14, 1e-14, 0, 2000, M="diagonal")
        if not np.all(result.converged):
            raise NumericalError(
                f"could not project out a null space of {self._columns.size} dimensions; "
                "pass min_norm=False or set damp"
            )
        return X - basis.forward(plain(result.x.reshape(-1, X.shape[1])))


def _components(T: Rows) -> Array:
    """Label the columns by the unconnected part of T that they belong to."""
    ends = np.r_[np.zeros(T.n, np.int64), T.indptr]
    links = sp.csr_array((np.ones(T.indices.size, bool), T.indices, ends), (T.n + T.m,) * 2)
    return connected_components(links, directed=False)[1][: T.n]


class _Implicit(Operator):
    """The basis, where it is too large to store."""

    def __init__(self, core: Core, columns: Array) -> None:
        super().__init__(core.T.data.dtype, (core.T.n, columns.size))
        self._core, self._columns = core, columns

    def forward(self, X: Array) -> Array:
        return null_vectors(self._core, X, self._columns)

    def backward(self, Y: Array) -> Array:
        core = self._core
        R = refine(core, core.zeros(core.T.m, Y), Y, wants_r=ALL)[0]
        return (Y - core.T.adjoint_dot(R))[self._columns]
