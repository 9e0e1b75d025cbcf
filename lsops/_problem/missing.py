"""Rows that take no part in the fit, and so may hold anything."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators import checks
from .._operators.convert import is_matrix_free


class Unused(NamedTuple):
    """What was taken out of A and b, which only the residual still needs."""

    b: Array  #: zero where b was used
    rows: Array
    A: Any  #: those rows, or None if they stayed in A

    def residual(self, X: Array) -> Array:
        """Return what this adds to ``b − Ax``: NaN where data are missing."""
        part = self.b.astype(np.promote_types(self.b.dtype, X.dtype))
        if self.A is not None:
            with np.errstate(all="ignore"):
                part[self.rows] -= self.A @ X
        return part


def by_rows(matrix: Any) -> Any:
    """Return what `as_matrix` gave, in CSR if it is sparse."""
    if not sp.issparse(matrix):
        return matrix
    dtype = checks.float_type(matrix.dtype, "A")
    return sp.csr_array(checks.checked_sparse(matrix, "A"), dtype=dtype)


def incomplete_rows(matrix: Any) -> Array:
    """Return a mask of the rows that hold NaN, in what `by_rows` gave."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.isnan(matrix).any(axis=1))
    mask = np.zeros(matrix.shape[0], bool)
    if sp.issparse(matrix):
        places = np.flatnonzero(np.isnan(matrix.data[: matrix.nnz]))
        mask[np.searchsorted(matrix.indptr, places, side="right") - 1] = True
    return mask


def blanked(matrix: Any, ignored: Array | None) -> tuple[Any, Any]:
    """Return the matrix with zeros in these rows, in the same pattern, and what they held."""
    if ignored is None or is_matrix_free(matrix):
        return matrix, None
    if not sp.issparse(matrix):
        return np.where(ignored[:, None], 0, matrix), matrix[ignored]
    matrix = by_rows(matrix)
    data = np.where(np.repeat(ignored, np.diff(matrix.indptr)), 0, matrix.data[: matrix.nnz])
    arrays = data, matrix.indices[: matrix.nnz], matrix.indptr
    return sp.csr_array(arrays, matrix.shape), matrix[np.flatnonzero(ignored)]


def alike_columns(gaps: Array) -> list[int]:
    """Return, for each column of a mask, the number of the first that is the same."""
    firsts: dict[bytes, int] = {}
    return [firsts.setdefault(bits.tobytes(), j) for j, bits in enumerate(np.packbits(gaps.T, 1))]
