"""How far rounding may have moved the data, which sets the tolerances that concern them."""

from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, noise
from .._operators.base import Operator
from .._operators.checks import with_precision
from .._sparse.rows import Rows

SINGLE = float(np.finfo(np.float32).eps)
_SAMPLED_ROWS = 100
_SPARE_BITS = 0xFF  # the end of a mantissa, which rounding seldom leaves at zero


def precision_of(data: Any) -> float:
    """Return the ε of the type that an array, an operator or a dtype holds."""
    dtype = data if isinstance(data, np.dtype) else getattr(data, "dtype", None)
    return SINGLE if getattr(dtype, "char", None) in ("e", "f", "F") else EPS


def column_rounding(A: Rows, precision: float) -> Array:
    """Return the ε of each column: that of a double, unless its entries look rounded to single.

    Counts, years and indicators are exact in any precision, and so are halves and quarters.
    """
    rounding = np.full(A.n, EPS)
    if precision > EPS:
        for part in (A.data.real, A.data.imag)[: 1 + (A.data.dtype.kind == "c")]:
            values = part.astype(np.float32)
            is_whole = (values == np.rint(values)) & (abs(values) <= 2 / SINGLE)
            is_short = values.view(np.uint32) & _SPARE_BITS == 0
            rounding[A.indices[~(is_whole | is_short)]] = precision
    return rounding


def data_precision(A: Operator) -> float:
    """Return the largest `stored_rounding`. Where that is of single, the first rows mostly tell."""
    if (precision := precision_of(A)) > EPS and A.storage.has_matrix:
        first = A.storage.matrix.slice(0, min(A.shape[0], _SAMPLED_ROWS))
        if (column_rounding(first, precision) > EPS).any():
            return precision
    return EPS if precision == EPS else float(stored_rounding(A).max(initial=EPS))


def stored_rounding(A: Operator) -> Array:
    """Return the `column_rounding` of an operator, as far as its entries can be seen."""
    precision, storage = precision_of(A), A.storage
    if precision == EPS or not storage.has_entries:
        return np.full(A.shape[1], precision)
    is_rounded = np.zeros(A.shape[1], bool)
    for rows in storage.blocks():
        is_rounded |= column_rounding(rows, precision) > EPS
    return np.where(storage.comm.total_norms(1.0 * is_rounded) > 0, precision, EPS)


def product_precision(A: Operator) -> float:
    """Return the ε of A's products with doubles, which its type alone does not tell."""
    if precision_of(A) == EPS or A.storage.has_entries:
        return EPS
    x = noise(A.shape[1], 1, np.promote_types(A.dtype, np.float64))
    image = A.forward(x)
    return SINGLE if A.norms(3 * A.forward(x / 3) - image) > 1e-11 * A.norms(image) else EPS


def keeping_precision(K: Operator, *parts: Operator) -> Operator:
    """Return K in a single type if a part computes in single, which doubles in K would hide."""
    if precision_of(K) == EPS and any(product_precision(part) > EPS for part in parts):
        return K.twin(dtype=with_precision(K.dtype, np.dtype(np.float32)))
    return K
