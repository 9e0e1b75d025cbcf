"""A Jacobian in whichever form it comes, and the one pattern that sparse ones are kept in."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array, kernel, plain
from ..._compiled.lazy import cached_property
from ..._compiled.loops import span
from ..._compiled.vectors import column_norms, norm
from ..._operators import checks
from ..._operators.base import Operator
from ..._operators.convert import as_operator
from ..._operators.dense import DenseMatrix
from ..._operators.probing import check_adjoint
from ..._operators.sparse import SparseMatrix
from ..._sparse.rows import Rows
from ...precond._diagonal import norms_of
from .residuals import NotFiniteError

_WRONG_ADJOINT = 1e-3  # a mismatch that no rounding or differencing explains


class Jacobian:
    """Products with vectors. An array is used bare, since small problems notice every call."""

    def __init__(self, matrix: Array | Operator, source: Any) -> None:
        self.matrix, self.source = matrix, source  #: `source` is what the user gave

    @cached_property
    def operator(self) -> Operator:
        matrix = self.matrix
        return matrix if isinstance(matrix, Operator) else DenseMatrix(matrix).cached()

    @cached_property
    def norms(self) -> Array:
        """Those of the columns, which are estimates for a large matrix-free operator."""
        matrix = self.matrix
        return norms_of(matrix, None) if isinstance(matrix, Operator) else array_norms(matrix)

    @property
    def array(self) -> Array:
        """The entries, for one that is small."""
        return (
            self.matrix.storage.matrix.dense() if isinstance(self.matrix, Operator) else self.matrix
        )

    def dot(self, x: Array) -> Array:
        matrix = self.matrix
        return matrix.forward(x[:, None])[:, 0] if isinstance(matrix, Operator) else matrix @ x

    def adjoint_dot(self, y: Array) -> Array:
        matrix = self.matrix
        return matrix.backward(y[:, None])[:, 0] if isinstance(matrix, Operator) else y @ matrix

    def terms(self, x: Array) -> Array:
        """Return ``|J||x|``, or for an operator a mean of it."""
        if not isinstance(self.matrix, Operator):
            return abs(self.matrix) @ abs(x)
        if sp.issparse(self.source):
            return abs(self.source) @ abs(x)
        m = self.matrix.shape[0]
        return np.full(m, norm(self.norms * x) / m**0.5)

    def weighted(self, factors: Array | None) -> "Jacobian":
        """Return it with its rows multiplied."""
        if factors is None:
            return self
        if not isinstance(self.matrix, Operator):
            array = factors[:, None] * self.matrix
            return Jacobian(array, array)
        if not sp.issparse(self.source):
            operator = self.matrix.weighted(factors).cached()
            return Jacobian(operator, operator)
        rows = self.matrix.storage.matrix.weighted(factors)
        return Jacobian(SparseMatrix.of(rows), rows.to_scipy())


def array_norms(array: Array) -> Array:
    """Like `column_norms`, but quicker for the few columns of a curve fit."""
    norms = np.zeros(array.shape[1])
    return norms if _fill_norms(plain(array), norms) else column_norms(array)


@kernel
def _fill_norms(array: Array, norms: Array) -> bool:
    """Return whether no square can have left the range."""
    is_in_range = True
    for i in range(array.shape[0]):
        for j in range(norms.size):
            norms[j] += array[i, j] * array[i, j]
    for j in range(norms.size):
        norms[j] = math.sqrt(norms[j])
        is_in_range &= 1e-140 < norms[j] < 1e140
    return is_in_range


class Reader:
    """Checks each Jacobian. Sparse ones share a pattern, even if they leave out their zeros."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._pattern: Rows | None = None
        self._is_adjoint_checked = False

    def __call__(self, J: Any, norms: Array | None = None) -> Jacobian:
        """`norms` comes with a Jacobian that was differenced here, and so needs little checking."""
        if norms is not None and type(J) is np.ndarray and sum(norms.tolist()) < math.inf:
            jacobian = Jacobian(J, J)
            jacobian.norms = norms
            return jacobian
        is_array = isinstance(J, np.ndarray) or not (sp.issparse(J) or hasattr(J, "matvec"))
        if is_array and not (type(J) is np.ndarray and J.dtype == float and J.ndim == 2):
            J = np.atleast_2d(checks.numeric(J, "the result of `jac`"))
        if tuple(J.shape) != self._shape:
            raise ValueError(f"`jac` must return shape {self._shape}, got {tuple(J.shape)}")
        if np.dtype(getattr(J, "dtype", None)).kind == "c":
            raise ValueError("`jac` must return real values")
        if is_array:
            array = np.array(J, float, order="C")
            _require_finite(array.ravel(), lambda p: divmod(p, array.shape[1]))
            return Jacobian(array, array)
        if not sp.issparse(J):
            operator = as_operator(J, "jac").cached()
            if not self._is_adjoint_checked:
                check_adjoint(operator, rtol=_WRONG_ADJOINT)
                self._is_adjoint_checked = True
            return Jacobian(operator, J)
        J = checks.checked_sparse(J, "jac").tocsr()
        data = J.data[: J.indptr[-1]]
        _require_finite(data, lambda p: (np.searchsorted(J.indptr, p, "right") - 1, J.indices[p]))
        return Jacobian(SparseMatrix.of(self._in_pattern(J)), J)

    def _in_pattern(self, J: Any) -> Rows:
        rows, known = Rows.of(J), self._pattern
        if known is not None and 2 * rows.data.size >= known.indices.size:
            data = np.zeros(known.indices.size)
            if _scatter(rows, known, np.zeros(rows.n, np.int64), data):
                return known._replace(data=data)
            J = _marks(rows) + _marks(known)
        pattern = sp.csr_array(J, copy=True)
        pattern.sum_duplicates()
        self._pattern = known = Rows.of(pattern)
        data = np.zeros(known.indices.size)
        _scatter(rows, known, np.zeros(rows.n, np.int64), data)
        return known._replace(data=data)


def _require_finite(values: Array, position: Any) -> None:
    if not norm(plain(values, float)) < np.inf:
        p = int(np.argmax(np.nan_to_num(abs(values), nan=np.inf, posinf=np.inf)))
        raise NotFiniteError(
            "The Jacobian is", "entry ({}, {}) is {}".format(*position(p), values[p])
        )


def _marks(rows: Rows) -> Any:
    return rows._replace(data=np.ones(rows.indices.size)).to_scipy()


@kernel
def _scatter(rows: Rows, pattern: Rows, places: Array, data: Array) -> bool:
    """Add the entries, in any order, into their places; return whether each had one."""
    for i in range(rows.indptr.size - 1):
        first = pattern.indptr[i]
        for q in span(first, pattern.indptr[i + 1]):
            places[pattern.indices[q]] = q + np.uint64(1)
        for p in span(rows.indptr[i], rows.indptr[i + 1]):
            place = places[rows.indices[p]]
            if place > first:
                data[np.uint64(place - 1)] += rows.data[p]
            elif rows.data[p] != 0:
                return False
    return True
