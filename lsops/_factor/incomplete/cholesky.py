"""Limited-memory incomplete Cholesky factorization of AᴴA, which is never stored.

Each row of the factor keeps its largest entries (Lin and Moré, 1999). The next largest are kept
as *intermediate* entries until the factor is complete (Tismenetsky, 1991; Scott and Tůma, 2014):
they take part in every update except those with one another, which makes breakdown much rarer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled import budget, memory
from ..._compiled.jit import Array, kernel, step
from ..._compiled.lanes import real_dot
from ..._compiled.loops import span
from ..._sparse.rows import WORK_PER_CALL, Rows
from ..._sparse.sorting import select_largest, sort
from ..._symbolic.graph import Graph
from ..._symbolic.ordering import minimum_degree
from ..triangular.by_rows import Triangle
from ..triangular.factor import Factor

#: Of a row of AᴴA, at most this many entries count towards the size of the factor's row.
LONGEST_ROW = 100
_NONE, _BROKE_DOWN = -1, -1
# A pivot this close to zero belongs to a column that depends on earlier ones.
_NEGLIGIBLE_PIVOT = 1e-12
_FIRST_SHIFT, _SHIFT_GROWTH = 1e-5, 8.0


class _Work(NamedTuple):
    factor: Rows
    final: Array  # for each entry of the factor: 1 if it stays, 0 if it is intermediate
    pivots: Array
    used: Array  # for each row of A: where its entries beyond the current column start
    cursor: Array  # the same for each row of the factor
    waiting: Array  # for each column: the first row of the factor whose cursor is there
    link: Array  # the next such row
    row: Array  # the current row, scattered
    seen: Array
    pattern: Array
    sizes: Array


def incomplete_cholesky(
    A: Rows, columns: Rows, fill: int, drop_tol: float
) -> tuple[Triangle, float]:
    """Factor AᴴA with its diagonal set to ``1 + shift``; return the factor and the shift.

    The rows of A must be sorted and `columns` must be its transpose.
    """
    n, dtype = A.n, A.data.dtype
    fill = min(fill, n)
    room = _room(A, fill)
    memory.require(room * (5 + dtype.itemsize), f"ichol with fill={fill}", "lower fill")
    work = _Work(
        Rows(np.zeros(n + 1, np.int64), np.empty(room, np.uint32), np.empty(room, dtype), n),
        final=np.empty(room, np.uint8),
        pivots=np.empty(n),
        used=np.empty(A.m, np.int64),
        cursor=np.empty(n, np.int64),
        waiting=np.empty(n, np.int32),
        link=np.empty(n, np.int32),
        row=np.empty(n, dtype),
        seen=np.empty(n, np.int32),
        pattern=np.empty(n + 1, np.uint32),
        sizes=np.empty(n),
    )
    shift = 0.0
    # This ends, since a large enough shift makes the matrix diagonally dominant.
    while not _attempt(A, columns, work, fill, drop_tol, shift):
        budget.spend("ichol", A.profile.products + room)
        shift = max(_FIRST_SHIFT, _SHIFT_GROWTH * shift)
    indptr, indices, data, _ = work.factor
    nnz = _discard_intermediate(work.factor, work.final)
    above = Rows(indptr, indices[:nnz].copy(), data[:nnz].copy(), n)
    return Triangle(above, 1 / np.sqrt(work.pivots)), shift


def _room(A: Rows, fill: int) -> int:
    """Bound the number of entries, final and intermediate."""
    lengths = A.lengths().astype(float)
    normal = min(float((lengths * (lengths - 1)).sum()) / 2, LONGEST_ROW * A.n)
    return int(min(normal + 2 * fill * A.n, A.n * (A.n - 1) // 2))


def _attempt(A: Rows, columns: Rows, work: _Work, fill: int, drop_tol: float, shift: float) -> bool:
    work.pivots[:], work.used[:] = 1 + shift, A.indptr[:-1]
    work.waiting[:], work.seen[:], work.row[:] = _NONE, _NONE, 0
    done = 0
    while _BROKE_DOWN < done < A.n:
        budget.spend("ichol", WORK_PER_CALL if done else 0)
        done = _factor_rows(A, columns, work, fill, drop_tol, done)
    return done != _BROKE_DOWN


@kernel
def _factor_rows(
    A: Rows, columns: Rows, work: _Work, fill: int, drop_tol: float, first: int
) -> int:
    """Compute rows of the factor from `first` on; return the row reached, or `_BROKE_DOWN`."""
    effort = 0
    for j in range(first, A.n):
        if effort > WORK_PER_CALL:
            return j
        original, cost = _normal_row(A, columns, work, j)
        size = _subtract_earlier_rows(work, j, original)
        effort += cost + 50 * size
        independent = work.pivots[j] > _NEGLIGIBLE_PIVOT
        if not independent:
            work.pivots[j] = 1.0
        candidates = (size if fill else original) if independent else 0
        for t in range(candidates, size):
            work.row[work.pattern[t]] = 0
        if not _keep_largest(
            work, j, candidates, min(original, LONGEST_ROW) + fill, fill, drop_tol
        ):
            return _BROKE_DOWN
    return A.n


@step
def _normal_row(A: Rows, columns: Rows, work: _Work, j: int) -> tuple[int, int]:
    """Scatter row j of AᴴA beyond the diagonal; return its length and the work done."""
    size = cost = 0
    for p in span(columns.indptr[j], columns.indptr[j + 1]):
        i, weight = columns.indices[p], columns.data[p].conjugate()
        work.used[i] += 1
        cost += A.indptr[i + 1] - work.used[i]
        for q in span(work.used[i], A.indptr[i + 1]):
            size = _add(work, j, size, A.indices[q], weight * A.data[q])
    return size, cost


@step
def _add(work: _Work, j: int, size: int, k: int, value: complex) -> int:
    work.row[k] += value
    work.pattern[np.uint64(size)] = k
    size += work.seen[k] != j
    work.seen[k] = j
    return size


@step
def _subtract_earlier_rows(work: _Work, j: int, size: int) -> int:
    indptr, indices, data, _ = work.factor
    i = work.waiting[j]
    while i != _NONE:
        following, p = work.link[i], work.cursor[i]
        weight, is_final = -data[p].conjugate(), work.final[p]
        for q in span(p + 1, indptr[i + 1]):
            if is_final | work.final[q]:
                size = _add(work, j, size, indices[q], weight * data[q])
        _wait(work, i, p + 1)
        i = following
    return size


@step
def _wait(work: _Work, i: int, p: int) -> None:
    """Queue row i of the factor for the column of its entry p."""
    if p < work.factor.indptr[i + 1]:
        k = work.factor.indices[p]
        work.cursor[i], work.link[i], work.waiting[k] = p, work.waiting[k], i


@step
def _keep_largest(work: _Work, j: int, size: int, final: int, extra: int, drop_tol: float) -> bool:
    """Store row j and clear the workspace; return False if a later pivot turns negative."""
    indptr, indices, data, _ = work.factor
    row, pattern, sizes = work.row, work.pattern, work.sizes
    scale = 1 / math.sqrt(work.pivots[j])
    for t in range(size):
        row[pattern[t]] *= scale
        sizes[t] = real_dot(row[pattern[t]], row[pattern[t]])
    select_largest(sizes, pattern, size, final + extra)
    select_largest(sizes, pattern, min(size, final + extra), final)
    kept = 0
    for t in range(size):
        k = pattern[t]
        if t < final + extra and sizes[t] > 0:
            # The stamp has served its purpose for this row, and now carries the verdict.
            work.seen[k] = j if t < final and sizes[t] >= drop_tol**2 else _NONE
            if work.seen[k] == j or extra:
                pattern[kept] = k
                kept += 1
                continue
        row[k] = 0
    sort(pattern, kept)
    for t in range(kept):
        k, p = pattern[t], indptr[j] + t
        indices[p], data[p], work.final[p] = k, row[k], work.seen[k] == j
        row[k] = 0
        if work.final[p]:
            work.pivots[k] -= real_dot(data[p], data[p])
            if not work.pivots[k] >= -_NEGLIGIBLE_PIVOT:
                return False
    indptr[j + 1] = indptr[j] + kept
    _wait(work, np.int32(j), indptr[j])
    return True


@kernel
def _discard_intermediate(factor: Rows, final: Array) -> int:
    indptr, indices, data, n = factor
    start = end = 0
    for i in range(n):
        for p in span(start, indptr[i + 1]):
            indices[end], data[end] = indices[p], data[p]
            end += final[p]
        start, indptr[i + 1] = indptr[i + 1], end
    return end


def gram_incomplete(gram: Any, scale: Array, fill: int, drop_tol: float) -> tuple[Factor, float]:
    """Return an incomplete factor, and its shift.

    The kernel forms row j of AᴴA from the rows of A that meet column j. If A is the upper triangle
    of a matrix with unit diagonal, and row j alone is said to meet column j, it forms that matrix.
    """
    order, n = minimum_degree(Graph.of(gram)), scale.size
    upper = sp.triu(gram[order][:, order], 1, format="csr") + sp.eye_array(n, format="csr")
    R, shift = incomplete_cholesky(
        Rows.of(upper.sorted_indices()), Rows.identity(n, gram.dtype), fill, drop_tol
    )
    return Factor(R, order, scale, np.zeros(n, bool), R.nnz), shift
