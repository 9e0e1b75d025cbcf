"""A dense matrix on BLAS."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.vectors import norm
from .._sparse.rows import Rows
from . import checks
from .base import Operator


class DenseMatrix(Operator):
    """A 2-D array. It shares the memory of one that is contiguous in either order."""

    def __init__(self, A: Array, name: str = "A") -> None:
        super().__init__(A.dtype, A.shape)
        self._array = A if A.flags.forc and A.flags.aligned else plain(A)
        self._norm = norm(self._array)
        if not math.isfinite(self._norm):
            checks.require_finite(A, name)

    def _forward(self, X: Array) -> Array:
        return _product(self._array, X)

    def _backward(self, Y: Array) -> Array:
        if self.dtype.kind == "c":
            return _product(self._array.T, Y.conj()).conj()
        return _product(self._array.T, Y)

    def _entries(self) -> Any:
        return sp.csr_array(self._array)

    def _rows(self) -> Rows:
        present = self._array != 0
        indptr = np.concatenate([[0], present.sum(axis=1).cumsum()])
        return Rows.from_arrays(indptr, np.nonzero(present)[1], self._array[present], self.shape[1])

    def _entry_count(self) -> int:
        return self._array.size

    def _shares_memory(self, matrix: Any) -> bool:
        return isinstance(matrix, np.ndarray) and np.may_share_memory(self._array, matrix)

    def _weighted(self, factors: Array) -> Operator:
        return DenseMatrix(factors[:, None] * self._array)

    def _frobenius(self) -> float:
        return self._norm

    def _in_precision(self, model: np.dtype[Any]) -> Operator:
        dtype = checks.with_precision(self.dtype, model)
        return self if dtype == self.dtype else DenseMatrix(checks.cast(self._array, dtype, "A"))


def _product(A: Array, X: Array) -> Array:
    if A.dtype.kind != X.dtype.kind:  # NumPy would make a complex copy of A each time
        return (A @ X.view(X.real.dtype)).view(X.dtype)
    return A @ X
