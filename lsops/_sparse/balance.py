"""Equilibration of rows and columns together (Curtis and Reid, 1972).

It minimises ``Σ (log|aᵢⱼ| − ρᵢ − γⱼ)²`` over the nonzeros, so that neither weights nor units decide
a rank. A row's *level* is the size by which it is to be divided.
"""

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.vectors import reciprocal
from .rows import Rows

_WIDE_RANGE = 1e-5
_LIGHT = 1e-6  # the level of a row
_SWEEPS = 12


def has_wide_range(A: Rows, scale: Array) -> bool:
    """Say whether some entries are so small in their columns that a weight could explain it."""
    return bool(_has_small_entry(A, scale))


def is_stiff(A: Rows) -> bool:
    """Say whether some rows are so light that no norm over the rows can speak for them."""
    if not has_wide_range(A, reciprocal(A.column_norms)):
        return False
    return bool(balance(A)[1].min(initial=1, where=A.row_maxima() > 0) < _LIGHT)


@kernel
def _has_small_entry(A: Rows, scale: Array) -> bool:
    found = False
    for p in range(A.data.size):
        found |= (A.data[p] != 0) & (abs(A.data[p]) * scale[A.indices[p]] < _WIDE_RANGE)
    return found


def balance(A: Rows) -> tuple[Array, Array]:
    """Return column factors, and row levels that leave the scaled columns of unit length.

    The fit to the logarithms finds a scaling that alternate normalizing would need many sweeps for.
    """
    sizes = np.abs(A.data)
    present = A._replace(data=(sizes > 0).astype(float))
    logs = A._replace(data=np.log2(np.where(sizes > 0, sizes, 1)))
    (row_counts, row_sums), (column_counts, column_sums) = (
        [part.dot(np.ones((A.n, 1))) for part in (present, logs)],
        [part.adjoint_dot(np.ones((A.m, 1))) for part in (present, logs)],
    )
    columns = np.zeros((A.n, 1))
    for _ in range(_SWEEPS):
        rows = (row_sums - present.dot(columns)) / np.maximum(row_counts, 1)
        columns = (column_sums - present.adjoint_dot(rows)) / np.maximum(column_counts, 1)
    levels = 1 / reciprocal(A.scaled(np.exp2(-columns[:, 0])).row_maxima())
    scale = reciprocal(A.weighted(1 / levels).column_norms)
    # The heaviest rows get level 1, so the factors have the units of 1/A, like plain ones.
    heaviest = levels[row_counts[:, 0] > 0].max(initial=0) or 1.0
    return np.where(column_counts[:, 0] > 0, scale, 1.0) / heaviest, levels / heaviest
