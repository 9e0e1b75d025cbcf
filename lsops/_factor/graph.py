"""The graph of AᴴA: two columns are neighbours where they share a row."""

from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.loops import span
from . import memory
from .rows import WORK_PER_CALL, Rows


class Graph(NamedTuple):
    """Adjacency lists, unsorted, without loops and with each edge in both directions."""

    indptr: Array
    indices: Array


def column_graph(A: Rows, columns: Rows, longest_row: int | None = None) -> Graph:
    """Build the graph from A and its transpose, leaving out rows longer than `longest_row`."""
    n = A.n
    longest_row = n if longest_row is None else longest_row
    indptr, indices = np.zeros(n + 1, np.int64), np.empty(4 * A.data.size + n + 1, np.int32)
    seen, done = np.full(n, -1, np.int32), 0
    while (done := _neighbours(A, columns, longest_row, done, seen, indptr, indices)) < n:
        if indptr[done] + n >= indices.size:
            memory.require(
                12 * indices.size, "the pattern of the normal matrix", memory.ITERATE_INSTEAD
            )
            indices.resize(2 * indices.size, refcheck=False)
    return Graph(indptr, indices[: indptr[n]])


@kernel
def _neighbours(
    A: Rows, columns: Rows, longest_row: int, first: int, seen: Array, indptr: Array, out: Array
) -> int:
    """List neighbours from column `first` on, while there is room; return the column reached."""
    work = 0
    for j in range(first, A.n):
        end = indptr[j]
        if end + A.n >= out.size or work > WORK_PER_CALL:
            return j
        seen[j] = j
        for p in span(columns.indptr[j], columns.indptr[j + 1]):
            start, stop = A.indptr[columns.indices[p]], A.indptr[columns.indices[p] + 1]
            if stop - start <= longest_row:
                work += stop - start
                for q in span(start, stop):  # no branch here, since it would be unpredictable
                    k = A.indices[q]
                    out[np.uint64(end)] = k
                    end += seen[k] != j
                    seen[k] = j
                if end - indptr[j] == A.n - 1:
                    break
        indptr[j + 1] = end
    return A.n
