"""Scaling that also makes a few dense columns orthogonal, as raw covariates seldom are."""

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import scale_rows
from .._operators.base import Operator
from .._operators.composite import Normal
from ..precond._base import Preconditioner

_MOST_COLUMNS, _BATCH = 64, 8
_COLLINEAR = 0.03  # an eigenvalue of their scaled Gram matrix that slows an iteration
_ROUNDING = 1e-11  # and one that may be zero


class Decorrelated(Preconditioner):
    """Multiplies some unknowns by a small Hermitian matrix, and then all by their factors."""

    def __init__(self, factors: Array, columns: Array, block: Array) -> None:
        super().__init__(block.dtype, factors.size, block.size, "diagonal")
        self._factors, self.columns, self._block = factors, columns, block

    def forward(self, X: Array) -> Array:
        Y = scale_rows(self._factors, X)
        Y[self.columns] = self._factors[self.columns, None] * (self._block @ X[self.columns])
        return Y

    def backward(self, Y: Array) -> Array:
        X = scale_rows(self._factors, Y)
        X[self.columns] = self._block @ X[self.columns]
        return X


def decorrelated(K: Operator, factors: Array, columns: Array) -> Decorrelated | None:
    """Improve on scaling K by `factors`, if these columns are few and nearly collinear."""
    if not 2 <= columns.size <= _MOST_COLUMNS:
        return None
    parts = []
    for batch in np.array_split(columns, -(-columns.size // _BATCH)):
        units = np.zeros((factors.size, batch.size), K.dtype)
        units[batch, np.arange(batch.size)] = factors[batch]
        parts.append(factors[columns, None] * Normal(K).forward(units)[columns])
    values, V = np.linalg.eigh(np.hstack(parts))
    values[values < _ROUNDING] = 1  # magnifying a null vector would magnify its rounding
    if values.min() > _COLLINEAR:
        return None
    return Decorrelated(factors, columns, V / np.sqrt(values) @ V.conj().T)
