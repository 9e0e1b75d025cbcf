"""A sparse matrix as three bare arrays, the form in which kernels take it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, kernel, plain, unsigned
from .._compiled.lanes import bind, real_dot
from .._compiled.loops import span
from .products import gather, scatter

#: A long kernel returns to Python after about this many operations, so that Ctrl-C is heard.
WORK_PER_CALL = 100_000_000


class _Arrays(NamedTuple):
    indptr: Array
    indices: Array
    data: Array
    n: int


class Rows(_Arrays):
    """Compressed rows in double precision, with 64-bit pointers and no duplicates.

    Its properties are computed once, so neither they nor its arrays may be modified.
    """

    @property
    def m(self) -> int:
        return self.indptr.size - 1

    @classmethod
    def of(cls, A: Any) -> "Rows":
        """Take the arrays of a canonical CSR array."""
        return cls.from_arrays(A.indptr, A.indices, A.data, A.shape[1])

    @classmethod
    def from_arrays(cls, indptr: Array, indices: Array, data: Array, n: int) -> "Rows":
        """Take its arrays one by one, converting their types where need be."""
        if max(m := indptr.size - 1, n) >= 2**31 - 1:
            raise ValueError(f"cannot factor a matrix of shape {(m, n)}: the limit is 2³¹ − 2")
        data = plain(data, np.promote_types(data.dtype, np.float64))
        return cls(plain(indptr, np.int64), unsigned(plain(indices), 0), data, int(n))

    @classmethod
    def stacked(cls, *parts: "Rows") -> "Rows":
        """Put matrices one above another."""
        if len(parts) == 1:
            return parts[0]
        indptr = np.concatenate([[0], *(part.lengths() for part in parts)]).cumsum()
        indices, data = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
        return cls(indptr, indices, data, parts[0].n)

    @classmethod
    def empty(cls, n: int) -> "Rows":
        return cls(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0), n)

    @classmethod
    def identity(cls, n: int, dtype: Any, factor: float = 1.0) -> "Rows":
        return cls(np.arange(n + 1), np.arange(n, dtype=np.uint32), np.full(n, factor, dtype), n)

    def damped(self, damp: float) -> "Rows":
        """Return ``[A; damp·I]``, or A if `damp` is zero."""
        return Rows.stacked(self, Rows.identity(self.n, float, damp)) if damp else self

    @cached_property
    def adjoint(self) -> "Rows":
        transpose = self.transposed()
        return transpose._replace(data=transpose.data.conj())

    def copy(self) -> "Rows":
        return Rows(self.indptr.copy(), self.indices.copy(), self.data.copy(), self.n)

    def magnitudes(self) -> "Rows":
        return self._replace(data=np.abs(self.data))

    def to_scipy(self) -> Any:
        indptr = self.indptr.astype(np.int32) if self.data.size < 2**31 else self.indptr
        return sp.csr_array((self.data, self.indices.view(np.int32), indptr), (self.m, self.n))

    def dense(self) -> Array:
        """Return an array. It is for a few rows or a few columns only."""
        array = np.zeros((self.m, self.n), self.data.dtype)
        _fill(self, array)
        return array

    def lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    def transposed(self, order: Array | None = None) -> "Rows":
        """Return the transpose (not conjugated) of the rows listed in `order`, with sorted rows."""
        order = np.arange(self.m, dtype=np.int32) if order is None else plain(order, np.int32)
        nnz = self.data.size if order.size == self.m else int(self.lengths()[order].sum())
        indptr = np.zeros(self.n + 2, np.int64)
        indices, data = np.empty(nnz, np.uint32), np.empty(nnz, self.data.dtype)
        _transpose(self, order, indptr, indices, data)
        return Rows(indptr[:-1], indices, data, order.size)

    def selected(self, rows: Array) -> "Rows":
        """Return the rows with these numbers."""
        lengths = self.lengths()[rows]
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        source = np.arange(indptr[-1]) + np.repeat(self.indptr[rows] - indptr[:-1], lengths)
        return Rows(indptr, self.indices[source], self.data[source], self.n)

    def slice(self, first: int, stop: int) -> "Rows":
        """Return a run of rows, sharing their memory."""
        start, end = self.indptr[first], self.indptr[stop]
        return Rows(
            self.indptr[first : stop + 1] - start,
            self.indices[start:end],
            self.data[start:end],
            self.n,
        )

    def dot(self, X: Array) -> Array:
        """Return ``A @ X`` for a C-ordered block that can hold the result."""
        Y = np.empty((self.m, X.shape[1]), X.dtype)
        bind(gather, self[:3], X, Y)()
        return Y

    def adjoint_dot(self, Y: Array) -> Array:
        """Return ``Aᴴ @ Y`` likewise."""
        X = np.zeros((self.n, Y.shape[1]), Y.dtype)
        bind(scatter, self[:3], Y, X)()
        return X

    def row_maxima(self) -> Array:
        """Return the largest magnitude in each row."""
        largest = np.zeros(self.m)
        _row_maxima(self, largest)
        return largest

    def weighted(self, rows: Array) -> "Rows":
        """Return the matrix with each row multiplied by a factor."""
        return self._replace(data=self.data * np.repeat(rows, self.lengths()))

    def scaled(self, columns: Array) -> "Rows":
        """Return the matrix with each column multiplied by a factor."""
        data = np.empty_like(self.data)
        _scale_columns(self, columns, data)
        return self._replace(data=data)

    @cached_property
    def column_norms(self) -> Array:
        """The 2-norm of each column, free of overflow and underflow."""
        squares = np.zeros(self.n)
        if _add_squares(self, squares):
            return np.sqrt(squares)
        largest, squares = np.full(self.n, 1e-300), np.zeros(self.n)
        np.maximum.at(largest, self.indices, np.abs(self.data))
        _add_squares(self.scaled(1 / largest), squares)
        return largest * np.sqrt(squares)


@kernel
def _fill(A: Rows, array: Array) -> None:
    for i in range(array.shape[0]):
        for p in span(A.indptr[i], A.indptr[i + 1]):
            array[i, A.indices[p]] = A.data[p]


@kernel
def _row_maxima(A: Rows, largest: Array) -> None:
    for i in range(largest.size):
        for p in span(A.indptr[i], A.indptr[i + 1]):
            largest[i] = max(largest[i], abs(A.data[p]))


@kernel
def _transpose(A: Rows, order: Array, indptr: Array, indices: Array, data: Array) -> None:
    for i in order:
        for p in span(A.indptr[i], A.indptr[i + 1]):
            indptr[A.indices[p] + 2] += 1
    for j in range(2, indptr.size):
        indptr[j] += indptr[j - 1]
    for new, i in enumerate(order):
        for p in span(A.indptr[i], A.indptr[i + 1]):
            q = np.uint64(indptr[A.indices[p] + 1])
            indptr[A.indices[p] + 1] += 1
            indices[q], data[q] = new, A.data[p]


@kernel
def _scale_columns(A: Rows, factors: Array, data: Array) -> None:
    for p in range(data.size):
        data[p] = A.data[p] * factors[A.indices[p]]


@kernel
def _add_squares(A: Rows, squares: Array) -> bool:
    """Return whether the sums are free of overflow and underflow."""
    for p in range(A.data.size):
        squares[A.indices[p]] += real_dot(A.data[p], A.data[p])
    in_range = True
    for j in range(squares.size):
        in_range &= 1e-280 < squares[j] < 1e280
    for p in range(0 if in_range else A.data.size):  # an empty column is no fault
        if A.data[p] != 0 and not 1e-280 < squares[A.indices[p]] < 1e280:
            return False
    return True
