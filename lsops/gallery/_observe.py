"""What the generators share: a design matrix, and observations whose minimiser is known."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators import checks


class Problem(NamedTuple):
    """A least-squares problem and its answer: a minimiser, or the truth behind noisy data."""

    A: Any
    b: Array
    x: Array


def scaled_size(standard: int, scale: float, dimensions: int) -> int:
    return max(2, round(standard * checks.nonnegative(scale, "scale") ** (1 / dimensions)))


def from_rows(columns: Array, values: Array, n: int) -> Any:
    """Return the matrix that has ``values[i]`` in the ``columns[i]`` of row i."""
    rows = np.arange(columns.size) // columns.shape[1]
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), (len(columns), n))


def observed(design: Any, rng: np.random.Generator, units: Array | float = 1.0) -> Problem:
    """Observe a tenth of the rows twice, with opposite errors."""
    design = sp.csr_array(design)
    design.eliminate_zeros()
    design.sum_duplicates()
    m, n = design.shape
    x = (np.sin(np.linspace(0, 9, n)) + rng.normal(0, 0.1, n)) / units
    repeated = rng.choice(m, m // 10, replace=False)
    A = design[np.concatenate([np.arange(m), repeated])]
    b = A @ x
    errors = rng.normal(0, 0.3 * b[:m].std(), repeated.size)
    b[repeated] += errors
    b[m:] -= errors
    index = np.int32 if A.nnz < 2**31 else np.int64
    return Problem(
        sp.csr_array((A.data, A.indices.astype(index), A.indptr.astype(index)), A.shape), b, x
    )
