"""Read whatever the user calls a matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._compiled.jit import Array
from .._compiled.lazy import imported
from .._sparse.rows import Rows
from . import checks
from .base import Operator
from .communicator import ALONE, Communicator
from .containers import unwrapped
from .dense import DenseMatrix
from .labels import Labels, labels_of
from .sparse import SparseMatrix

_BATCH = 8


def operator(A: Any) -> LinearOperator:
    """Return `A` as a `LinearOperator` with fast products.

    Parameters
    ----------
    A : sparse array or matrix, array_like, LinearOperator or similar
        Any SciPy sparse format, a dense array, nested lists, a DataFrame, a pydata/sparse
        array, or an object with ``shape``, ``matvec`` and ``rmatvec``.

    Returns
    -------
    LinearOperator
        Sparse input runs on compiled, threaded kernels and dense input on BLAS. It may share
        memory with `A`, so build it again after changing `A`. SciPy's and PyLops' matrices,
        diagonals, restrictions and derivatives keep their entries, through multiples, sums,
        products, adjoints, stacks and Kronecker products.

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
    return A if isinstance(A, Operator) else wrapped(as_matrix(A, name), name, labels_of(A))


def as_matrix(A: Any, name: str, *, gaps: bool = False) -> Any:
    """Return a 2-D array, a SciPy sparse matrix or an operator, without a look at its values."""
    if not (sp.issparse(A) or is_matrix_free(A) or sp.issparse(A := unwrapped(A, name))):
        A = np.atleast_2d(checks.numeric(A, name, gaps=gaps))  # a vector is one row, as in SciPy
    if len(A.shape) > 2 and is_matrix_free(A):
        raise ValueError(
            f"expected 2-D {name}, got a batched operator of shape {tuple(A.shape)}; "
            "solve for each operator of the batch in turn"
        )
    if len(A.shape) != 2:
        raise ValueError(f"expected 2-D {name}, got shape {tuple(A.shape)}")
    return A


def is_matrix_free(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def wrapped(matrix: Any, name: str, labels: Labels) -> Operator:
    """Return the operator for what `as_matrix` returned."""
    if isinstance(matrix, Operator):
        return matrix
    if is_matrix_free(matrix):
        recognition = imported(f"{__package__}.recognition")  # which builds on all the rest
        A = recognition.recognized(matrix, name)
    else:
        A = (SparseMatrix if sp.issparse(matrix) else DenseMatrix)(matrix, name)
    A._labels = labels
    return A


class NeedsEntriesError(TypeError):
    """A method that reads the entries of a matrix was given a matrix-free operator."""

    needed_by = ""


def needs_entries(needed_by: str) -> NeedsEntriesError:
    """Word that error."""
    error = NeedsEntriesError(
        f"{needed_by} needs the entries of the matrix in memory, but got an operator without them; "
        "pass the matrix itself, or let lsops.lstsq choose a method that applies"
    )
    error.needed_by = needed_by
    return error


def entries(A: Operator, needed_by: str) -> Rows:
    """Return the entries of A, which must not be modified, or say who needed them."""
    if not (storage := A.storage).is_at_hand:
        raise needs_entries(needed_by)
    return storage.matrix


def column_batches(A: Operator) -> Iterator[tuple[slice, Array]]:
    """Yield the columns of an operator a few at a time, from its products with unit vectors."""
    n = A.shape[1]
    for first in range(0, n, _BATCH):
        yield (
            slice(first, first + _BATCH),
            A.forward(np.eye(n, min(_BATCH, n - first), -first, A.dtype)),
        )


def materialized(A: Operator) -> Operator:
    """Return a small matrix-free operator as a matrix, by the fewest products."""
    tall = A.H if (is_wide := A.shape[0] < A.shape[1]) else A
    array = np.empty(tall.shape, A.dtype)
    for columns, values in column_batches(tall):
        array[:, columns] = values
    return DenseMatrix(array.conj().T if is_wide else array)


def communicator_of(A: Any) -> Communicator:
    """Return the processes that share an argument that has not been read yet."""
    return A.storage.comm if isinstance(A, Operator) else ALONE
