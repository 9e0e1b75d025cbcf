"""AᴴA as a graph: two columns are neighbours where they share a row."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import memory
from .._compiled.jit import Array, kernel, step
from .._compiled.loops import span
from .._compiled.vectors import reciprocal
from .._sparse.rows import WORK_PER_CALL, Rows
from .._sparse.sorting import inverse


class Graph(NamedTuple):
    """A Hermitian matrix, or its pattern alone, with the diagonal held apart.

    Row j lists the columns before j up to ``middle[j]``, and then those after, in no order.
    """

    indptr: Array
    middle: Array
    indices: Array
    values: Array  #: empty for a pattern
    diagonal: Array

    @classmethod
    def of(cls, matrix: Any) -> "Graph":
        """Take a Hermitian SciPy matrix."""
        rows = Rows.of(sp.csr_array(matrix))
        kept = np.flatnonzero(rows.indices > np.repeat(np.arange(rows.m), rows.lengths()))
        above = Rows(
            np.searchsorted(kept, rows.indptr), rows.indices[kept], rows.data[kept], rows.n
        )
        return _mirrored(above, matrix.diagonal().real.astype(float))

    def to_scipy(self) -> Any:
        n = self.middle.size
        others = Rows(self.indptr, self.indices, self.values, n).to_scipy()
        return others + sp.diags_array(self.diagonal, shape=(n, n), format="csr")


class _Runs(NamedTuple):
    """For each column, what follows it in the rows of A that it does not end."""

    indptr: Array
    start: Array  # the column's own entry
    length: Array


def column_graph(A: Rows, norms: Array | None = None, budget: float = math.inf) -> Graph:
    """Return AᴴA for the columns divided by their `norms`, or without those its pattern.

    The rows of A must be sorted. Growth beyond the `budget`, in bytes, is refused.
    """
    n, nnz, dtype = A.n, A.data.size, A.data.dtype
    runs = _Runs(np.zeros(n + 2, np.int64), np.empty(nnz, np.uint64), np.empty(nnz, np.uint32))
    scale = np.empty(0) if norms is None else reciprocal(norms)
    room = min(_list_runs(A, runs), 2 * nnz) + n + 1
    indptr, indices = np.zeros(n + 1, np.int64), np.empty(room, np.uint32)
    values = np.empty(room if scale.size else 0, dtype)
    seen, sums, done = np.zeros(n, np.uint32), np.zeros(scale.size, dtype), 0
    while (done := _upper_rows(A, scale, runs, done, seen, sums, indptr, indices, values)) < n:
        if indptr[done] + n >= indices.size:
            needed = 6 * (indices.nbytes + values.nbytes)  # doubled, and then mirrored
            memory.require(needed, "the normal matrix", memory.ITERATE_INSTEAD, budget)
            for array in (indices, values):
                array.resize(2 * array.size, refcheck=False)
    del runs
    diagonal = np.zeros(n) if norms is None else np.square(scale * norms)
    return _mirrored(Rows(indptr, indices[: indptr[n]], values[: indptr[n]], n), diagonal)


def star_graph(A: Rows, order: Array) -> Graph:
    """Return a pattern that fills in like AᴴA in this order, and is no larger than A.

    It links only the first column of each row to the others (Gilbert, Ng and Peyton, 1994).
    """
    lengths = A.lengths()
    places = np.minimum.reduceat(inverse(order)[A.indices], A.indptr[:-1][lengths > 0])
    firsts = np.repeat(order[places], lengths[lengths > 0])
    others = A.indices.view(np.int32)
    ends = np.minimum(firsts, others), np.maximum(firsts, others)
    links = sp.csr_array((firsts != others, ends), (A.n, A.n))
    links.eliminate_zeros()
    above = Rows.from_arrays(links.indptr, links.indices, A.data[:0], A.n)
    return _mirrored(above, np.zeros(A.n))


def widest_level(graph: Graph) -> int:
    """Return the size of the largest level in a breadth-first search.

    A level separates those before it from those after, so its size hints at the fill to come.
    """
    n = graph.middle.size
    return _search(graph.indptr, graph.indices, np.ones(n, np.uint8), np.empty(n + 1, np.uint32))


def _mirrored(above: Rows, diagonal: Array) -> Graph:
    size = 2 * above.indices.size
    indptr, middle = np.zeros(above.n + 1, np.int64), np.zeros(above.n, np.int64)
    values = np.empty(2 * above.data.size, above.data.dtype)
    graph = Graph(indptr, middle, np.empty(size, np.uint32), values, diagonal)
    _mirror(above, graph)
    return graph


@kernel
def _list_runs(A: Rows, runs: _Runs) -> int:
    """Fill the runs, and return the number of products above the diagonal."""
    indptr, products = runs.indptr, 0
    for i in span(0, A.indptr.size - 1):
        start, stop = A.indptr[i], A.indptr[i + 1]
        products += (stop - start) * (stop - start - 1) // 2
        for p in span(start, max(stop - 1, 0)):
            indptr[A.indices[p] + np.uint64(2)] += 1
    for j in span(2, indptr.size):
        indptr[j] += indptr[j - np.uint64(1)]
    for i in span(0, A.indptr.size - 1):
        last = np.uint64(max(A.indptr[i + 1] - 1, 0))
        for p in span(A.indptr[i], last):
            slot = A.indices[p] + np.uint64(1)
            r = np.uint64(indptr[slot])
            runs.start[r], runs.length[r] = p, last - p
            indptr[slot] += 1
    return products


@kernel
def _upper_rows(
    A: Rows,
    scale: Array,
    runs: _Runs,
    first: int,
    seen: Array,
    sums: Array,
    indptr: Array,
    indices: Array,
    values: Array,
) -> int:
    """Form rows above the diagonal from `first` on, while there is room; return the row reached."""
    work, one = 0, np.uint64(1)
    for j in range(first, A.n):
        end = np.uint64(indptr[j])
        if indptr[j] + A.n >= indices.size or work > WORK_PER_CALL:
            return j
        for r in span(runs.indptr[j], runs.indptr[j + 1]):
            own, length = runs.start[r], runs.length[r]
            work += length
            if scale.size:
                weight = (scale[j] * A.data[own]).conjugate()
                for p in span(own + one, own + one + length):
                    k = A.indices[p]
                    sums[k] += weight * A.data[p]
                    end = _note(k, j + 1, seen, indices, end)
            elif np.int64(end) - indptr[j] < A.n - 1 - j:
                for p in span(own + one, own + one + length):
                    end = _note(A.indices[p], j + 1, seen, indices, end)
        for p in span(indptr[j], end if scale.size else one - one):
            k = indices[p]
            values[p], sums[k] = scale[k] * sums[k], 0
        indptr[j + 1] = end
    return A.n


@step
def _note(k: int, stamp: int, seen: Array, listed: Array, end: Any) -> Any:
    """List k if it is new, without a branch, which would be unpredictable."""
    listed[end] = k
    end += np.uint64(seen[k] != np.uint32(stamp))
    seen[k] = stamp
    return end


@kernel
def _mirror(above: Rows, graph: Graph) -> None:
    indptr, cursor, indices, values, _ = graph
    for p in span(0, above.indices.size):
        cursor[above.indices[p]] += 1
    for j in range(above.n):
        indptr[j + 1] = indptr[j] + cursor[j] + above.indptr[j + 1] - above.indptr[j]
        cursor[j] = indptr[j]
    for j in range(above.n):
        own = np.uint64(cursor[j])
        for p in span(above.indptr[j], above.indptr[j + 1]):
            k = above.indices[p]
            other = np.uint64(cursor[k])
            indices[own], indices[other] = k, j
            if values.size:
                values[own], values[other] = above.data[p], above.data[p].conjugate()
            cursor[k] += 1
            own += np.uint64(1)


@kernel
def _search(indptr: Array, indices: Array, is_new: Array, queue: Array) -> int:
    width = done = end = 0
    for root in range(is_new.size):
        queue[end] = root
        end += is_new[root]
        is_new[root] = 0
        while done < end:
            first, done, width = done, end, max(width, end - done)
            for t in span(first, done):
                for p in span(indptr[queue[t]], indptr[queue[t] + 1]):
                    k = queue[np.uint64(end)] = indices[p]
                    end += is_new[k]
                    is_new[k] = 0
    return width
