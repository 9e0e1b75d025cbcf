"""Read whatever the user calls a matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._factor.rows import Rows
from . import checks
from .base import Operator
from .dense import DenseMatrix
from .foreign import Foreign
from .sparse import SparseMatrix


def operator(A: Any) -> LinearOperator:
    """Return `A` as a `LinearOperator` with fast products.

    Parameters
    ----------
    A : sparse array or matrix, array_like, LinearOperator or similar
        Any SciPy sparse format, a dense array, nested lists, or an object with ``shape``,
        ``matvec`` and ``rmatvec``.

    Returns
    -------
    LinearOperator
        Sparse input runs on compiled, threaded kernels and dense input on BLAS. It may share
        memory with `A`, so build it again after changing `A`.

    Raises
    ------
    ValueError
        If `A` is not 2-D, holds NaN or infinity, or has a corrupt sparse structure.

    Examples
    --------
    >>> import lsops
    >>> A = lsops.operator([[1, 2], [0, 1], [3, 0]])
    >>> A @ [1, 1], A.H @ [1, 1, 1]
    (array([3., 1., 3.]), array([4., 3.]))
    """
    return as_operator(A)


def as_operator(A: Any, name: str = "A") -> Operator:
    """Do the work of `operator`, calling the argument `name` in error messages."""
    if isinstance(A, Operator):
        return A
    matrix_free = hasattr(A, "matvec") and hasattr(A, "shape")
    if not (matrix_free or sp.issparse(A)):
        A = checks.numeric(A, name)
        if A.ndim < 2:  # one row, as in SciPy
            A = np.atleast_2d(A)
    if len(A.shape) != 2:
        raise ValueError(f"expected 2-D {name}, got shape {tuple(A.shape)}")
    if matrix_free:
        return Foreign(A, name)
    return SparseMatrix(A, name) if sp.issparse(A) else DenseMatrix(A, name)


class NeedsEntriesError(TypeError):
    """A method that reads the entries of a matrix was given a matrix-free operator."""

    needed_by = ""


def entries(A: Operator, needed_by: str) -> Rows:
    """Return the entries of A, which must not be modified, or say who needed them."""
    matrix = A._rows()
    if matrix is None:
        error = NeedsEntriesError(
            f"{needed_by} needs the entries of the matrix, but got a matrix-free operator; "
            "pass the matrix itself, or use an iterative solver with M='diagonal'"
        )
        error.needed_by = needed_by
        raise error
    return matrix
