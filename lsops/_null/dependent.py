"""Null vectors from a factorization, ``N = [−R₁₁⁻¹R₁₂; I]`` (Heath, 1982), in the cheapest form."""

from dataclasses import dataclass

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import cached_property
from .._operators.base import Operator
from .._sparse.rows import Rows
from .._symbolic.blocks import components, places_within
from .criterion import cleaned
from .space import DenseSpan, ImplicitSpan, Span, SparseSpan, disjoint_columns, side_by_side

_DENSE_ENTRIES, _DENSE_WORK, _BATCH = 50_000_000, 2e10, 64
_FEW_COLUMNS, _SPARSE_WORK = 200, 2e8


@dataclass
class DependentColumns:
    """The `columns` of T that a factorization left out. `N` solves for their null vectors."""

    T: Rows
    scale: Array
    columns: Array
    N: Operator
    rcond: float

    def span(self) -> Span:
        if self.T.n >= _FEW_COLUMNS and (basis := self.sparse()) is not None:
            span = SparseSpan(basis)
            if span.dimension == basis.n and span.is_sound:
                return span
        return ImplicitSpan(self.N) if self.dense is None else DenseSpan.of_refined(self.dense)

    @cached_property
    def dense(self) -> Array | None:
        """The vectors as an array, unless they are too many to store."""
        n, d = self.N.shape
        if d > 8 and (n * d > _DENSE_ENTRIES or n * d * d > _DENSE_WORK):
            return None
        basis = np.empty((n, d), self.N.dtype)
        for first in range(0, d, _BATCH):
            batch = np.arange(first, min(first + _BATCH, d))
            vectors = self._solved(batch, batch - first, is_shared=False)
            basis[:, batch] = vectors / abs(vectors).max(axis=0)
        return basis

    def sparse(self) -> Rows | None:
        """Return the vectors, from solves that unconnected parts of T share, if they are few."""
        labels = components(self.T) if self.columns.size > 8 else np.zeros(self.T.n, np.int32)
        numbers, _, turns = places_within(labels[self.columns])
        if self.T.n * (count := turns.max() + 1) > _DENSE_ENTRIES:
            return None
        parts = []
        for first in range(0, count, _BATCH):
            taken = (turns >= first) & (turns < first + _BATCH)
            vectors = self._solved(numbers[taken], turns[taken] - first, is_shared=labels.any())
            parts += [disjoint_columns(labels, vector) for vector in vectors.T]
        basis = side_by_side(parts)
        return basis if basis.profile.products <= _SPARSE_WORK else None

    def _solved(self, numbers: Array, places: Array, *, is_shared: bool | np.bool) -> Array:
        """Return a block with each of the vectors that have these numbers in its place."""
        count, columns = places.max() + 1, self.columns[numbers]
        width = count if count <= 2 else -(-count // 8) * 8  # whole panels take fewer passes
        weights = np.zeros((self.columns.size, width), self.N.dtype)
        weights[numbers, places] = self.scale[columns]
        vectors = self.N.forward(weights)[:, :count]
        largest = 1.0 if is_shared else abs(vectors / self.scale[:, None]).max(axis=0)
        clean = cleaned(self.T, vectors, self.scale, min(self.rcond, 1e-14) * largest)
        clean[columns] = vectors[columns]
        return clean
