"""A choice of entries of ``M G Mᴴ``, for a sparse M and a Hermitian G that is yet to be named."""

from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from .rows import Rows


class Forms(NamedTuple):
    """Entry k is in row ``left[k]`` and column ``right[k]``. The whole diagonal comes first."""

    M: Rows
    left: Array
    right: Array

    @classmethod
    def of(cls, M: Rows, pairs: Array | None = None) -> "Forms":
        """Choose the diagonal, and the entries that the two rows of `pairs` name."""
        own = np.arange(M.m, dtype=np.int64)
        return cls(M, own, own) if pairs is None else cls(M, *(np.append(own, k) for k in pairs))

    @property
    def size(self) -> int:
        return self.left.size

    def diagonal(self, values: Array) -> Array:
        return values[: self.M.m].real

    def spread(self, diagonal: Array) -> Array:
        """Return the bound that the diagonal of a semidefinite matrix puts on each entry."""
        diagonal, m = abs(diagonal), self.M.m
        left, right = (np.sqrt(diagonal[rows[m:]]) for rows in (self.left, self.right))
        return np.append(diagonal, left * right)

    def of_product(self, X: Array, Y: Array) -> Array:
        """Return these entries of ``XYᴴ``."""
        values, m = np.zeros(self.size, np.result_type(X, Y)), self.M.m
        values[:m] = np.einsum("ij,ij->i", X, Y.conj())
        for x, y in zip(X.T, Y.T, strict=True) if self.size > m else ():
            values[m:] += x[self.left[m:]] * y[self.right[m:]].conj()
        return values
