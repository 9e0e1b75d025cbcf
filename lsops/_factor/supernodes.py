"""Runs of rows of the factor that share one pattern, and so can be held as dense blocks."""

from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.loops import span
from .rows import Rows
from .tree import Tree


class Supernodes(NamedTuple):
    """Block s holds rows ``first[s]`` to ``first[s + 1]`` of R, in C order, from ``offsets[s]``.

    Its columns are ``indices[indptr[s]:indptr[s + 1]]``, sorted, so its own come first.
    """

    first: Array
    indptr: Array
    indices: Array
    offsets: Array
    parent: Array  #: the number of supernodes stands for "none"
    owner: Array  #: the supernode of each row

    def widths(self) -> Array:
        """Return the number of pivots in each block."""
        return self.first[1:] - self.first[:-1]

    def heights(self) -> Array:
        """Return the number of columns that each block reaches."""
        return self.indptr[1:] - self.indptr[:-1]


class Layout(NamedTuple):
    """Where the entries of A go when its columns are put in order and its rows sorted."""

    indices: Array
    destination: Array  #: for each entry of the transpose


def partition(tree: Tree, widest: int) -> Supernodes:
    """Size the supernodes, none wider than `widest`. `fill_patterns` finds their columns."""
    n = tree.order.size
    first, indptr, offsets = np.zeros((3, n + 1), np.int64)
    owner = np.empty(n + 1, np.int32)
    count = owner[n] = _partition(tree, widest, first, indptr, offsets, owner)
    first, indptr, offsets = (array[: count + 1].copy() for array in (first, indptr, offsets))
    parent = owner[tree.parent[first[1:] - 1]]
    return Supernodes(first, indptr, np.empty(0, np.uint32), offsets, parent, owner)


def fill_patterns(
    A: Rows, columns: Rows, tree: Tree, nodes: Supernodes
) -> tuple[Supernodes, Layout]:
    """Return the supernodes with their columns, and the layout of A."""
    nodes = nodes._replace(indices=np.empty(nodes.indptr[-1], np.uint32))
    places = np.empty(A.indices.size, np.uint32 if A.indices.size < 2**32 else np.uint64)
    layout = Layout(np.empty_like(A.indices), places)
    reached = np.full(nodes.parent.size, -1, np.int32)
    _fill(columns, tree, nodes, layout, nodes.indptr.copy(), A.indptr.copy(), reached)
    return nodes, layout


@kernel
def place(columns: Rows, destination: Array, scale: Array, data: Array) -> None:
    """Copy the values of A, with its columns scaled, to where the layout wants them."""
    for j in range(scale.size):
        for p in span(columns.indptr[j], columns.indptr[j + 1]):
            data[destination[p]] = scale[j] * columns.data[p]


@step
def _worth_merging(width: int, height: int, entries: int) -> bool:
    """Say whether a block may be padded with zeros. Small blocks gain most from merging."""
    padding = 1 - entries / (width * height - width * (width - 1) // 2)
    return padding <= (0.5 if width <= 8 else 0.3 if width <= 24 else 0.1 if width <= 64 else 0.04)


@kernel
def _partition(
    tree: Tree, widest: int, first: Array, indptr: Array, offsets: Array, owner: Array
) -> int:
    parent, counts, n = tree.parent, tree.counts, tree.order.size
    count = start = 0
    while start < n:
        stop, entries = start, 0
        while stop == start or (stop < n and parent[stop - 1] == stop):
            end, more = stop + 1, counts[stop]  # the next run with no padding at all
            while end < n and parent[end - 1] == end and counts[end - 1] == counts[end] + 1:
                more += counts[end]
                end += 1
            if stop > start and not _worth_merging(
                end - start, stop - start + counts[stop], entries + more
            ):
                break
            stop, entries = end, entries + more
        while start < stop:
            pieces = (stop - start + widest - 1) // widest
            width = (stop - start) // pieces
            height = width + counts[start + width - 1] - 1
            for j in range(start, start + width):
                owner[j] = count
            start += width
            count += 1
            first[count], indptr[count] = start, indptr[count - 1] + height
            offsets[count] = offsets[count - 1] + width * height
    return count


@kernel
def _fill(
    columns: Rows,
    tree: Tree,
    nodes: Supernodes,
    layout: Layout,
    node_end: Array,
    row_end: Array,
    reached: Array,
) -> None:
    """Add each column to the blocks between its rows' first columns and its own block."""
    for j in range(tree.order.size):
        home = nodes.owner[j]
        nodes.indices[node_end[home]], reached[home] = j, j
        node_end[home] += 1
        for p in span(columns.indptr[tree.order[j]], columns.indptr[tree.order[j] + 1]):
            i = columns.indices[p]
            layout.indices[row_end[i]], layout.destination[p] = j, row_end[i]
            row_end[i] += 1
            s = nodes.owner[tree.leftmost[i]]
            while reached[s] != j:
                nodes.indices[node_end[s]], reached[s] = j, j
                node_end[s] += 1
                s = nodes.parent[s]
