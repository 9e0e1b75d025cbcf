"""A sparse matrix as three bare arrays, the form in which kernels take it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, kernel, plain, unsigned
from .._compiled.lanes import real_dot
from .._compiled.loops import span

#: A long kernel returns to Python after about this many operations, so that Ctrl-C is heard.
WORK_PER_CALL = 100_000_000


class Rows(NamedTuple):
    """Compressed rows in double precision, with 64-bit pointers and no duplicates."""

    indptr: Array
    indices: Array
    data: Array
    n: int

    @property
    def m(self) -> int:
        return self.indptr.size - 1

    @classmethod
    def of(cls, A: Any) -> "Rows":
        """Take the arrays of a canonical CSR array."""
        if max(A.shape) >= 2**31 - 1:
            raise ValueError(f"cannot factor a matrix of shape {A.shape}: the limit is 2³¹ − 2")
        data = plain(A.data, np.promote_types(A.dtype, np.float64))
        return cls(plain(A.indptr, np.int64), unsigned(plain(A.indices), 0), data, int(A.shape[1]))

    def to_scipy(self) -> Any:
        indptr = self.indptr.astype(np.int32) if self.data.size < 2**31 else self.indptr
        return sp.csr_array((self.data, self.indices.view(np.int32), indptr), (self.m, self.n))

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

    def scaled(self, columns: Array) -> "Rows":
        """Return the matrix with each column multiplied by a factor."""
        data = np.empty_like(self.data)
        _scale_columns(self, columns, data)
        return self._replace(data=data)

    def column_norms(self) -> Array:
        """Return the 2-norm of each column, free of overflow and underflow."""
        squares = np.zeros(self.n)
        _add_squares(self, squares)
        if squares.min(initial=1) > 1e-280 and squares.max(initial=1) < 1e280:
            return np.sqrt(squares)
        largest, squares = np.full(self.n, 1e-300), np.zeros(self.n)
        np.maximum.at(largest, self.indices, np.abs(self.data))
        _add_squares(self.scaled(1 / largest), squares)
        return largest * np.sqrt(squares)


def reciprocal(norms: Array) -> Array:
    """Return the factors that scale vectors of these norms to 1; zero vectors are left alone."""
    return 1 / np.where(norms > 0, np.maximum(norms, 1e-300), 1.0)


def inverse(order: Array) -> Array:
    """Return the inverse of a permutation."""
    position = np.empty(order.size, np.int32)
    position[order] = np.arange(order.size, dtype=np.int32)
    return position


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
def _add_squares(A: Rows, squares: Array) -> None:
    for p in range(A.data.size):
        squares[A.indices[p]] += real_dot(A.data[p], A.data[p])
