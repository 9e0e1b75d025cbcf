"""The choice of an elimination order."""

import importlib.util
from typing import Any

import numpy as np

from .._compiled.jit import Array, kernel
from .graph import Graph, column_graph
from .minimum_degree import minimum_degree
from .rows import Rows, group
from .tree import Tree, elimination_tree

NAMES = ("auto", "amd", "metis", "natural")
# Nested dissection takes about as long as this many flops for each edge, and saves about half.
_METIS_FLOPS_PER_EDGE = 100_000


def analyse(A: Rows, columns: Rows, ordering: Any = "auto") -> Tree:
    """Order the columns as ``ordering=`` says, and return the elimination tree."""
    check_ordering(ordering, A.n)
    is_new = np.ones(A.m, bool)
    _mark_repeats(A, is_new)
    if 2 * np.count_nonzero(is_new) < A.m and A.m > 1000:  # as when observations are repeated
        distinct = A.selected(np.flatnonzero(is_new))
        tree = analyse(distinct, distinct.transposed(), ordering)
        leftmost = tree.leftmost[np.cumsum(is_new) - 1]
        row_starts, rows = group(leftmost, A.n + 1)
        return tree._replace(leftmost=leftmost, row_starts=row_starts, rows=rows)
    if not isinstance(ordering, str):
        return elimination_tree(A, columns, np.array(ordering, np.int32))
    if ordering == "natural":
        return elimination_tree(A, columns, np.arange(A.n, dtype=np.int32))
    graph = column_graph(A, columns)
    if ordering == "metis":
        return elimination_tree(A, columns, nested_dissection(graph))
    tree = elimination_tree(A, columns, minimum_degree(graph))
    if ordering == "auto" and worth_dissecting(tree, graph.indices.size):
        rival = elimination_tree(A, columns, nested_dissection(graph))
        return rival if rival.flops < tree.flops else tree
    return tree


def worth_dissecting(tree: Tree, edges: int) -> bool:
    """Say whether nested dissection is at hand, and could save more than it costs."""
    costly = tree.flops > _METIS_FLOPS_PER_EDGE * (edges + 4 * tree.order.size)
    return costly and importlib.util.find_spec("pymetis") is not None


@kernel
def _mark_repeats(A: Rows, is_new: Array) -> None:
    """Clear the flag of each row that has the pattern of the one before."""
    for i in range(1, is_new.size):
        start, length = A.indptr[i], A.indptr[i + 1] - A.indptr[i]
        if start - A.indptr[i - 1] == length:
            t = 0
            while t < length and A.indices[start + t] == A.indices[start - length + t]:
                t += 1
            is_new[i] = t < length


def nested_dissection(graph: Graph) -> Array:
    """Return the order that METIS finds."""
    try:
        import pymetis
    except ImportError:
        raise ImportError(
            "ordering='metis' needs pymetis, which the 'metis' extra installs"
        ) from None
    if not graph.indices.size:  # METIS does not survive a graph without edges
        return np.arange(graph.indptr.size - 1, dtype=np.int32)
    arrays = (part.astype(pymetis.zero_copy_dtype()) for part in graph)
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))[0], np.int32)


def check_ordering(ordering: Any, n: int) -> None:
    """Refuse anything but a known name or a permutation of n columns."""
    if isinstance(ordering, str):
        if ordering not in NAMES:
            names = ", ".join(map(repr, NAMES))
            raise ValueError(
                f"unknown ordering {ordering!r}; expected one of {names}, or a permutation"
            )
        return
    order = np.asarray(ordering)
    if order.shape != (n,) or (n and order.dtype.kind not in "iu"):
        raise ValueError(
            f"ordering must be a name or a permutation of {n} integers, "
            f"got shape {order.shape} and dtype {order.dtype}"
        )
    if (missing := np.setdiff1d(np.arange(n), order)).size:
        raise ValueError(f"ordering must be a permutation of 0 to {n - 1}, but lacks {missing[0]}")
