"""The elimination tree of AᴴA and the size of each row of its factor, in time near nnz(A).

A row of A makes a clique in AᴴA. Linking only its first column to the others gives the same
factor, so AᴴA itself is never needed (Gilbert, Ng and Peyton, 1994).
"""

from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.loops import span
from .rows import Rows, group, inverse


class Tree(NamedTuple):
    """Columns are numbered in postorder, so that each subtree is a run. n stands for "none"."""

    order: Array  #: the column of A that each number stands for
    requested: Array  #: the order as it was given, which has the same fill
    parent: Array
    sizes: Array  #: of the subtrees
    counts: Array  #: the number of entries in each row of the factor
    leftmost: Array  #: for each row of A, its first column
    row_starts: Array  #: `rows`, grouped by first column
    rows: Array

    @property
    def nnz(self) -> int:
        """The number of entries in the factor."""
        return int(self.counts.sum(dtype=np.int64))

    @property
    def flops(self) -> float:
        """The work of a Cholesky factorization."""
        return float(np.square(self.counts, dtype=float).sum())


def elimination_tree(A: Rows, columns: Rows, order: Array) -> Tree:
    """Analyse A, whose transpose is `columns`, for the elimination order given."""
    n = A.n
    parent, shortcut, sizes, label = np.full((4, n + 1), n, np.int32)
    leftmost, latest = np.full((2, A.m), n, np.int32)
    _link(columns, order, parent, shortcut, leftmost, latest)
    _postorder(parent, sizes, label, shortcut)
    old = inverse(label)[:n]
    requested, order, parent, sizes = order, order[old], label[parent[old]], sizes[old]
    leftmost = label[leftmost]
    tree = Tree(
        order, requested, parent, sizes, np.zeros(n, np.int32), leftmost, *group(leftmost, n + 1)
    )
    _count(A, tree, inverse(order), np.arange(n + 1, dtype=np.int32), np.full(n, -1, np.int32))
    return tree


@kernel
def _link(
    columns: Rows, order: Array, parent: Array, shortcut: Array, leftmost: Array, latest: Array
) -> None:
    """Make each column the parent of the roots that its rows have reached so far (Liu, 1986)."""
    n = order.size
    for k in range(n):
        for p in span(columns.indptr[order[k]], columns.indptr[order[k] + 1]):
            i = columns.indices[p]
            j, latest[i] = latest[i], k
            if j == n:
                leftmost[i] = k
            while j < k:
                above = shortcut[j]
                shortcut[j] = k
                if above == n:
                    parent[j] = k
                j = above


@kernel
def _postorder(parent: Array, sizes: Array, label: Array, last_free: Array) -> None:
    n = parent.size - 1
    for j in range(n + 1):
        sizes[j] = 1
    for j in range(n):
        sizes[parent[j]] += sizes[j]
    last_free[n] = n - 1
    for j in range(n - 1, -1, -1):
        label[j] = last_free[parent[j]]
        last_free[parent[j]] -= sizes[j]
        last_free[j] = label[j] - 1


@kernel
def _count(A: Rows, tree: Tree, position: Array, merged: Array, last_leaf: Array) -> None:
    """Count entries by rows of the factor. Those in column i lie on a subtree rooted at i.

    Each subtree adds 1 at its leaves, and takes 1 away where two of its paths meet and above its
    root. Summing towards the root then counts the subtrees through each node.
    """
    parent, counts, n = tree.parent, tree.counts, A.n
    for j in range(n):
        counts[j] += tree.sizes[j] == 1
        for r in span(tree.row_starts[j], tree.row_starts[j + 1]):
            for p in span(A.indptr[tree.rows[r]], A.indptr[tree.rows[r] + 1]):
                i = position[A.indices[p]]
                if i > j and last_leaf[i] <= j - tree.sizes[j]:
                    counts[j] += 1
                    meeting = last_leaf[i]
                    if meeting >= 0:
                        while merged[meeting] != meeting:
                            merged[meeting] = merged[merged[meeting]]
                            meeting = merged[meeting]
                        counts[meeting] -= 1
                    last_leaf[i] = j
        merged[j] = parent[j]
    for j in range(n):
        if parent[j] < n:
            counts[parent[j]] += counts[j] - 1
