"""Symbolic analyses, kept so that pricing, factoring and refactoring need only one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._sparse.rows import Rows
from .._symbolic.graph import Graph, column_graph, star_graph
from .._symbolic.ordering import analyse, fixed_order, improved
from .._symbolic.tree import Tree, elimination_tree
from .cholesky.supernodal import CholeskyPlan
from .qr.multifrontal import QRPlan

_REMEMBERED = 4


@dataclass
class _Analysis:
    pattern: tuple[Any, ...]
    tree: Tree
    is_final: bool
    cholesky: CholeskyPlan | None = None
    qr: QRPlan | None = None


class Plans:
    """Remembers the analyses of the last few patterns, for a checked ``ordering=``."""

    def __init__(self, ordering: Any = "auto") -> None:
        self.ordering = ordering if isinstance(ordering, str) else np.array(ordering)
        self._known: list[_Analysis] = []
        self._priced: tuple[Rows, Array, Graph] | None = None

    def gram(self, A: Rows) -> tuple[Array, Graph]:
        """Return the column norms and the scaled AᴴA."""
        known, self._priced = self._priced, None
        if known is not None and _are_equal(known[0], A):
            return known[1:]
        return (norms := A.column_norms), column_graph(A, norms)

    def gram_for_pricing(self, A: Rows, budget: float) -> Graph:
        """Return that matrix if it takes at most `budget` bytes, and keep it for `gram`."""
        self._priced = A, (norms := A.column_norms), column_graph(A, norms, budget)
        return self._priced[2]

    def provisional(self, A: Rows, graph: Graph) -> Tree:
        """Return a tree for pricing, which "auto" may improve on later."""
        return (self._recall(A) or self._add(A, graph)).tree

    def tree(self, A: Rows) -> Tree:
        return self._final(A, None).tree

    def cholesky(self, A: Rows, gram: Graph, last: Array) -> CholeskyPlan:
        """Return the plan for this pattern, with the columns in `last` moved to the end."""
        known = self._final(A, gram)
        if last.size:
            return CholeskyPlan(
                elimination_tree(gram, _postponed(known.tree, last)), A.data.itemsize
            )
        known.cholesky = known.cholesky or CholeskyPlan(known.tree, A.data.itemsize)
        return known.cholesky

    def qr(self, A: Rows, last: Array) -> QRPlan:
        """Do the same for QR."""
        known = self._final(A, None)
        if last.size:
            order = _postponed(known.tree, last)
            return QRPlan(A, elimination_tree(star_graph(A, order), order))
        known.qr = known.qr or QRPlan(A, known.tree)
        return known.qr

    def _recall(self, A: Rows) -> _Analysis | None:
        return next(
            (known for known in self._known if _are_equal(known.pattern, _pattern(A))), None
        )

    def _add(self, A: Rows, graph: Graph) -> _Analysis:
        is_auto = isinstance(self.ordering, str) and self.ordering == "auto"
        tree = analyse(graph, "amd" if is_auto else self.ordering)
        self._known = [_Analysis(_pattern(A), tree, not is_auto), *self._known][:_REMEMBERED]
        return self._known[0]

    def _final(self, A: Rows, graph: Graph | None) -> _Analysis:
        known = self._recall(A)
        if known is not None and known.is_final:
            return known
        if graph is None:
            order = fixed_order(self.ordering, A.n)
            graph = column_graph(A) if order is None else star_graph(A, order)
        known = known or self._add(A, graph)
        if not known.is_final:
            known.tree, known.is_final = improved(known.tree, graph), True
        return known


def _pattern(A: Rows) -> tuple[Any, ...]:
    return A.n, A.indptr, A.indices


def _are_equal(these: tuple[Any, ...], those: tuple[Any, ...]) -> bool:
    return all(a is b or np.array_equal(a, b) for a, b in zip(these, those, strict=True))


def _postponed(tree: Tree, last: Array) -> Array:
    return np.concatenate([tree.requested[~np.isin(tree.requested, last)], last]).astype(np.int32)
