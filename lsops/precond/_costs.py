"""The predicted cost of each way to solve a problem, from its structure alone.

Costs are in nominal nanoseconds. Only their ratios matter, and no clock is ever read.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._factor import memory
from .._factor.dense import suits_dense
from .._factor.dense_rows import dense_rows
from .._factor.drivers import Analyses
from .._factor.gram import analyse_gram, order_gram
from .._factor.rows import Rows
from .._factor.tree import Tree
from .._operators.base import Operator
from .._operators.gram import scaled_gram

_FLOP = 1 / 25
_STREAMED_ENTRY = 6.0  # reading from storage, or waiting for other ranks
_MATRIX_FREE_ENTRIES = 20  # for each row and column, where the truth is unknown


class Costs:
    """Prices for the operator A, or for its adjoint's factorization if that `is_wide`."""

    def __init__(
        self, A: Operator, damp: float, budget: float | None = None, *, is_wide: bool = False
    ) -> None:
        self._A, self._damp, self._is_wide, self._budget = A, damp, is_wide, budget
        self.analyses = Analyses()
        self._tree: Tree | None = None
        self.m, self.n = A._row_count(), A.shape[1]
        self.rows = None if A._is_streamed else A._rows()
        known = A._entry_count() if self.rows is None else self.rows.data.size
        self.has_entries = known is not None
        self.entries = _MATRIX_FREE_ENTRIES * (self.m + self.n) if known is None else known
        #: One iteration with diagonal scaling.
        self.iteration = (_STREAMED_ENTRY if A._is_streamed else 1.5) * (self.entries + self.m)
        self.iteration += 12 * self.n + 25_000

    def _fits(self, size: float) -> bool:
        return (
            (size < 2**25 or size < self._half_of_memory)
            if self._budget is None
            else size <= self._budget
        )

    @cached_property
    def _half_of_memory(self) -> float:
        return min(self._A._total([memory.capacity()])) / 2  # every rank must choose alike

    @cached_property
    def _sparse(self) -> Rows:
        """The rows that a factorization would take."""
        assert self.rows is not None
        rows = self.rows.adjoint() if self._is_wide else self.rows
        held = dense_rows(rows := rows.damped(self._damp))
        return rows.selected(np.flatnonzero(~held)) if held.any() else rows

    @cached_property
    def _products(self) -> float:
        """The number of terms in AᴴA."""
        if self.rows is None:
            return self.entries**2 / max(self.m, 1)
        return float(np.square(self._sparse.lengths(), dtype=float).sum())

    @property
    def is_analysed(self) -> bool:
        is_dense = self.rows is not None and suits_dense(self._sparse)
        return self._tree is not None or is_dense or not self.has_entries

    def analyse(self) -> None:
        """Replace the guess in `direct` by a count."""
        if self.rows is None:
            gram = scaled_gram(self._A, 0.0, "analysis")[0]
            self._tree = analyse_gram(gram, order_gram(gram))[2]
        else:
            self._tree = self.analyses.provisional(self._sparse)

    def direct(self) -> float:
        """Return the cost of a Cholesky solve: before `analyse`, a hopeful one."""
        m, n = self.m, min(self.m, self.n) if self._is_wide else self.n
        if not self.has_entries:  # by forming the matrix, which only a small one allows
            is_small = (
                m * self.n <= 4_000_000 and not self._A._is_spread and self._fits(80 * m * self.n)
            )
            return (
                min(m, self.n) * self.iteration / 2 + m * self.n * (50 + n * _FLOP)
                if is_small
                else math.inf
            )
        if self.rows is not None and suits_dense(self._sparse):
            return (
                25 * self.entries + m * n * n * _FLOP if self._fits(40 * self.entries) else math.inf
            )
        edges = min(self._products, float(n) ** 2)
        cost = 55 * self.entries + 1.2 * self._products + 5 * self.iteration
        if self._tree is None:
            size, flops = edges / 2, edges**2 / (3 * max(n, 1))
            cost += 25 * self.entries + 1.5 * self._products + 1000 * n
        else:
            size, flops = self._tree.nnz, self._tree.flops
        held = 0 if self.rows is None else 50 * self.entries
        return cost + 25 * size + flops * _FLOP if self._fits(12 * size + held) else math.inf

    def preconditioned(self, steps: float) -> dict[str, float]:
        """Return the cost with each preconditioner that applies, if scaling alone needs `steps`."""
        n, it, costs = self.n, self.iteration, {}
        edges = min(self._products, float(n) ** 2) if self.has_entries else math.inf
        if self.m > 4 * n and self._fits(100.0 * n * n):
            forming = 30.0 * self.entries if self.has_entries else n * it / 2
            costs["sketch"] = forming + 8.0 * n**3 * _FLOP + 45 * (it + 2.0 * n * n)
        if self.has_entries:
            size = min(edges / 2, 100.0 * n) + 10 * n
            if self._fits(40 * size + (20 * edges if self.rows is None else 50 * self.entries)):
                setup = 150 * self.entries + 10 * self._products + 400 * size
                costs["ichol"] = setup + steps / 4 * (it + 5 * size)
            if self._is_graph and self._fits(100 * edges):
                costs["amg"] = 300 * edges + 30 * (it + 12 * edges)
        return costs

    @cached_property
    def _is_graph(self) -> Any:
        """Whether nearly all rows join two unknowns, so that AᴴA is a Laplacian up to signs."""
        if self.rows is None:
            return self.entries <= 2 * self.m
        return np.count_nonzero(self.rows.lengths() > 2) <= self.m // 100
