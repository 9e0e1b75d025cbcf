"""The predicted cost of each way to solve a problem, from its structure alone.

Costs are in nominal nanoseconds. Only their ratios matter, and no clock is ever read.
"""

import math
from functools import cached_property

import numpy as np

from .._compiled import memory, scratch
from .._factor.cholesky.dense import suits_dense
from .._factor.plans import Plans
from .._operators.base import Operator
from .._operators.gram import scaled_gram
from .._problem.problem import Problem
from .._sparse.rows import Rows
from .._symbolic.dense_rows import dense_rows
from .._symbolic.graph import Graph, column_graph
from .._symbolic.levels import search
from .._symbolic.ordering import analyse
from .._symbolic.tree import Tree

#: A cost at which the accuracy of a factorization is worth more than any saving.
NEGLIGIBLE = 1e7
_FLOP = 1 / 20
_STREAMED_ENTRY = 6.0  # reading from storage, or waiting for other ranks
_MATRIX_FREE_ENTRIES = 20  # for each row and column, where the truth is unknown
_CACHED_VALUES = 1e6  # beyond which the vectors of an iteration come from main memory
_UNKNOWN_FILL = 4.0  # the allowance for it, as a multiple of the cost without any


def is_trivial(A: Operator) -> bool:
    """Say whether a factorization would cost next to nothing even if it filled in."""
    n, entries = min(A.shape), A.storage.entry_count
    if entries is None or not A.storage.has_matrix:
        return False
    return entries * (30 + n / 2) + n**3 / 3 * _FLOP + 20 * max(A.shape) < NEGLIGIBLE


class Costs:
    """Prices for a problem.

    The price of a factorization is known in three stages, each dearer to reach than the last:
    from the lengths of the rows, from the graph of AᴴA, and from a count of the factor.
    """

    def __init__(
        self,
        problem: Problem,
        budget: float | None = None,
        plans: Plans | None = None,
    ) -> None:
        A, storage = problem.weighted, problem.storage
        self._A, self._problem, self._budget = A, problem, budget
        self._plans = plans or Plans()
        self._graph: Graph | None = None
        self._tree: Tree | None = None
        self._is_too_large = False
        self.m, self.n = A.storage.row_count, A.shape[1]
        self._rows = storage.matrix if storage.has_matrix else None
        known = A.storage.entry_count if self._rows is None else self._rows.data.size
        self.has_entries = known is not None
        self._entries = _MATRIX_FREE_ENTRIES * (self.m + self.n) if known is None else known
        #: One iteration with diagonal scaling.
        self.iteration = 25_000 + (_STREAMED_ENTRY if storage.is_dear else 2.0) * self._entries
        vectors = self.m + 4 * self.n
        self.iteration += vectors * (2 + 4 * min(vectors / _CACHED_VALUES, 1))

    @property
    def ideal_steps(self) -> float:
        """The iterations that a random matrix of this shape would take (Marchenko and Pastur)."""
        aspect = max(self.m, self.n) / max(min(self.m, self.n), 1)
        return math.log(1e9) / math.log(math.sqrt(max(aspect, 2.0)))

    def is_direct_within(self, bar: float) -> bool:
        """Say whether a Cholesky solve costs less, analysing for as long as it seems to."""
        while self.direct() < bar:
            if self._tree is not None or self._is_dense or not self.has_entries:
                return True
            self._learn()
        return False

    def examine(self, bar: float) -> None:
        """Build the graph, if a factorization without fill would cost less than `bar`."""
        is_unseen = self._graph is None and self.has_entries and not self._is_dense
        if is_unseen and self.direct() < _UNKNOWN_FILL * bar:
            self._learn()

    def direct(self) -> float:
        """Return what is left to pay for a Cholesky solve, as far as it is known."""
        m, n = self.m, min(self.m, self.n) if self._problem.is_wide else self.n
        if not self.has_entries:  # by forming the matrix, which only a small one allows
            size = m * self.n
            is_small = size <= 4_000_000 and not self._A.storage.is_dear and self._fits(80 * size)
            forming = min(m, self.n) * self.iteration / 2
            return forming + size * (50 + n * _FLOP) if is_small else math.inf
        if self._is_too_large:
            return math.inf
        if self._is_dense:
            cost = 25 * self._entries + min(m * n * n * _FLOP, self._products)
            return cost if self._fits(40 * self._entries) else math.inf
        if self._tree is not None:
            return self._numeric(self._tree.nnz, self._tree.flops, n)
        if self._graph is None:
            edges = min(self._products / 4, float(n) ** 2) / 2  # terms often fall together
            hopeful = 10 * self._entries + 1.8 * self._products + 700 * n
            hopeful += self._numeric(min(edges, self._entries), 4 * edges**2 / (3 * max(n, 1)), n)
            # Only a graph of rows in memory can be given up halfway.
            needed = 20 * min(self._products, float(n) ** 2) if self._rows is None else 12 * edges
            return _UNKNOWN_FILL * hopeful if self._fits(needed) else math.inf
        edges = self._graph.indices.size / 2
        hopeful = 700 * n + 100 * edges + self._numeric(edges, 0, n)
        # In a mesh, a level is about as large as the separators are. Elsewhere it says little.
        allowance = _UNKNOWN_FILL * (3 if self._widest_level < n / 10 else 1)
        return min(hopeful + 5.0 * self._widest_level**3 * _FLOP, allowance * hopeful)

    def preconditioned(self, steps: float) -> dict[str, float]:
        """Return the cost with each preconditioner that applies, if scaling alone needs `steps`."""
        n, entries, it, costs = self.n, self._entries, self.iteration, {}
        if self.m > 4 * n and self._fits(100.0 * n * n):
            forming = 30.0 * entries if self.has_entries else n * it / 2
            costs["sketch"] = forming + 8.0 * n**3 * _FLOP + 45 * (it + 2.0 * n * n)
        if not self.has_entries:
            return costs
        edges = min(self._products, float(n) ** 2)
        size = min(edges / 2, 100.0 * n) + 10 * n
        if self._fits(40 * size + (20 * edges if self._rows is None else 50 * entries)):
            setup = 100 * entries + 35 * self._products + 300 * size
            costs["ichol"] = setup + steps / 4 * (it + 5 * size)
        if self._is_laplacian and self._fits(100 * edges):
            costs["amg"] = 3e6 + 170 * edges + 30 * (it + 10 * edges)
        return costs

    def _numeric(self, size: float, flops: float, n: int) -> float:
        """Return the cost of a factor with so many entries, and of a refined solve with it."""
        needed = 12 * size + (0 if self._rows is None else 50 * self._entries)
        if not (scratch.current() or self._fits(needed)):
            return math.inf
        return 6 * self.iteration + 200 * n + 25 * size + flops * _FLOP

    def _learn(self) -> None:
        """Go on to the next stage."""
        if self._rows is None:
            if self._graph is None:
                self._graph = Graph.of(scaled_gram(self._A, 0.0, "analysis")[0])
            else:
                self._tree = analyse(self._graph, "amd")
        elif self._graph is not None:
            self._tree = self._plans.knows(self._sparse) or analyse(self._graph, "amd")
            self._plans.adopt(self._sparse, self._graph, self._tree)
        else:
            is_safe = self._fits(72.0 * self._products)  # which spares asking for the memory
            budget = math.inf if is_safe else self._budget or self._half_of_memory
            try:
                self._graph = column_graph(self._sparse, self._sparse.column_norms, budget)
            except memory.FactorTooLargeError:
                self._is_too_large = True

    def _fits(self, size: float) -> bool:
        if self._budget is not None:
            return size <= self._budget
        return size < 2**25 or size < self._half_of_memory

    @cached_property
    def _half_of_memory(self) -> float:
        return self._A.storage.team.capacity() / 2

    @cached_property
    def _sparse(self) -> Rows:
        """The rows that a factorization would take."""
        assert self._rows is not None
        arranged = self._problem.arrangement
        rows = arranged.wide if arranged.is_wide else arranged.tall[0]
        rows = rows.slice(0, rows.m - arranged.B.m) if arranged.B.m else rows
        held = dense_rows(rows)
        return rows.selected(np.flatnonzero(~held)) if held.any() else rows

    @cached_property
    def _is_dense(self) -> bool:
        return self._rows is not None and suits_dense(self._sparse)

    @cached_property
    def _products(self) -> float:
        """The number of terms in AᴴA."""
        if self._rows is None:
            return self._entries**2 / max(self.m, 1)
        return float(np.square(self._sparse.lengths(), dtype=float).sum())

    @cached_property
    def _widest_level(self) -> int:
        assert self._graph is not None
        return search(self._graph).widest

    @cached_property
    def _is_laplacian(self) -> bool:
        """Whether nearly all rows join two unknowns, so that AᴴA is a Laplacian up to signs."""
        if self._rows is None:
            return self._entries <= 2 * self.m
        return bool(np.count_nonzero(self._rows.lengths() > 2) <= self.m // 100)
