"""Left-looking supernodal Cholesky factorization of AᴴA, assembled straight from A.

A block of R in C order is, to BLAS, a block of a lower triangular factor in Fortran order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compiled.blas import ADJOINT, LOWER, PLAIN, RIGHT, gemm, potrf, trsm
from .._compiled.jit import Array, kernel, step, unsigned
from .._compiled.loops import span
from . import memory, schedule
from .rows import Rows, group
from .supernodal import BlockTriangle
from .supernodes import Supernodes, fill_patterns, partition, place
from .tree import Tree

_WIDEST = 192  # wider blocks gain no speed, and waste the triangle below their diagonal
_SMALL = 400  # multiplications for which a call to BLAS costs more than it saves
_BLOCK_OVERHEAD = 10_000  # the flops that BLAS would do in the time spent on handling one block
_ASSEMBLY_COST = 30  # and on one product in AᴴA


class _Updates(NamedTuple):
    """For each block, the earlier blocks that reach into it, and where they start to."""

    indptr: Array
    source: Array
    start: Array


class _Matrix(NamedTuple):
    """A, scaled and in order, with access by columns."""

    rows: Rows
    order: Array
    column_starts: Array
    column_rows: Array
    destination: Array


class _Workspace(NamedTuple):
    local: Array  # each column's place in the current block
    places: Array  # the same for the columns of one update
    product: Array
    info: Array


class CholeskyPlan:
    """All that depends on the pattern of A alone."""

    def __init__(self, A: Rows, columns: Rows, tree: Tree) -> None:
        self.tree, nodes = tree, partition(tree, _WIDEST)
        self.bytes = int(nodes.offsets[-1]) * A.data.itemsize + 4 * int(nodes.indptr[-1])
        memory.require_for_factor(self.bytes, tree.nnz)
        self.nodes, self.layout = fill_patterns(A, columns, tree, nodes)
        self.updates, self.flops = _list_updates(self.nodes)
        self.flops += (
            _ASSEMBLY_COST
            * np.bincount(nodes.owner[tree.leftmost], A.lengths() ** 2 / 2, nodes.parent.size + 1)[
                :-1
            ]
        )

    def factor(
        self, A: Rows, columns: Rows, scale: Array, negligible: Array, *, is_gram: bool = False
    ) -> tuple[BlockTriangle, Array]:
        """Return R for the scaled columns, and which of them depend on earlier ones.

        A column is dependent if its pivot, before the square root, is at most `negligible`.
        """
        nodes, dtype = self.nodes, A.data.dtype
        rows = Rows(A.indptr, self.layout.indices, np.empty_like(A.data), A.n)
        place(columns, self.layout.destination, scale, rows.data)
        matrix = _Matrix(rows, self.tree.order, *columns[:2], self.layout.destination)
        if is_gram:  # see gram.py
            own = np.arange(A.n, dtype=np.uint32)
            matrix = _Matrix(
                rows, self.tree.order, np.arange(A.n + 1), own, unsigned(A.indptr[:-1], A.data.size)
            )
        values, dependent = np.zeros(nodes.offsets[-1], dtype), np.zeros(A.n, np.bool_)
        largest = int((nodes.offsets[1:] - nodes.offsets[:-1]).max(initial=0))

        def make_worker(halted: Array) -> Callable[[int, Array], None]:
            local, places = np.empty((2, A.n), np.uint32)
            work = _Workspace(local, places, np.empty(largest, dtype), np.zeros(1, np.int64))
            shared = matrix, nodes, self.updates, negligible, values, dependent, work, halted
            return lambda _, blocks: _factor_blocks(blocks, *shared)

        schedule.execute(schedule.divide(nodes.parent, self.flops), make_worker)
        return BlockTriangle(nodes, values), dependent


def _list_updates(nodes: Supernodes) -> tuple[_Updates, Array]:
    target, source, start = np.empty((3, nodes.indices.size), np.int32)
    flops = _BLOCK_OVERHEAD + nodes.widths().astype(float) ** 2 * nodes.heights()
    count = _find_updates(nodes, target, source, start, flops)
    indptr, order = group(target[:count], nodes.parent.size)
    return _Updates(indptr, source[order], start[order]), flops


@kernel
def _find_updates(
    nodes: Supernodes, target: Array, source: Array, start: Array, flops: Array
) -> int:
    count = 0
    for s in range(nodes.parent.size):
        width, columns = nodes.first[s + 1] - nodes.first[s], nodes.indices[nodes.indptr[s] :]
        height = nodes.indptr[s + 1] - nodes.indptr[s]
        for t in range(width, height):
            owner = nodes.owner[columns[t]]
            flops[owner] += (2 * width + _ASSEMBLY_COST) * (height - t)
            if owner != nodes.owner[columns[t - 1]]:
                target[count], source[count], start[count] = owner, s, t
                count += 1
    return count


@kernel
def _factor_blocks(
    blocks: Array,
    A: _Matrix,
    nodes: Supernodes,
    updates: _Updates,
    negligible: Array,
    values: Array,
    dependent: Array,
    work: _Workspace,
    halted: Array,
) -> None:
    for s in blocks:
        if halted[0]:
            return
        first, stop = nodes.first[s], nodes.first[s + 1]
        block, height = values[nodes.offsets[s] :], nodes.indptr[s + 1] - nodes.indptr[s]
        for t in span(0, height):
            work.local[nodes.indices[nodes.indptr[s] + t]] = t
        for j in range(first, stop):
            _assemble_row(A, j, work.local, block[(j - first) * height :])
        for u in span(updates.indptr[s], updates.indptr[s + 1]):
            d, start = updates.source[u], updates.start[u]
            columns = nodes.indices[nodes.indptr[d] + start : nodes.indptr[d + 1]]
            earlier, depth = values[nodes.offsets[d] + start :], nodes.first[d + 1] - nodes.first[d]
            _subtract(earlier, depth, start + columns.size, columns, stop, block, height, work)
        _factor_block(block, height, negligible[first:stop], dependent[first:stop], work)


@step
def _assemble_row(A: _Matrix, j: int, local: Array, row: Array) -> None:
    indptr, indices, data, _ = A.rows
    for p in span(A.column_starts[A.order[j]], A.column_starts[A.order[j] + 1]):
        weight = data[A.destination[p]].conjugate()
        for q in span(A.destination[p], indptr[A.column_rows[p] + 1]):
            row[local[indices[q]]] += weight * data[q]


@step
def _subtract(
    earlier: Array,
    depth: int,
    stride: int,
    columns: Array,
    stop: int,
    block: Array,
    height: int,
    work: _Workspace,
) -> None:
    """Subtract the Gram matrix of `depth` earlier rows, of which only `columns` matter."""
    size, places, rows = columns.size, work.places, 0
    for t in span(0, size):
        places[t] = work.local[columns[t]]
        rows += columns[t] < stop
    if depth == 1 or depth * rows * size < _SMALL:
        for k in range(depth):
            source = earlier[k * stride :]
            for i in span(0, rows):
                weight, target = source[i].conjugate(), block[places[i] * height :]
                for t in span(i, size):
                    target[places[t]] -= weight * source[t]
    elif places[size - 1] - places[0] == size - 1:
        target = block[places[0] * (height + 1) :]
        gemm(
            PLAIN,
            ADJOINT,
            size,
            rows,
            depth,
            -1.0,
            earlier,
            stride,
            earlier,
            stride,
            1.0,
            target,
            height,
        )
    else:
        gemm(
            PLAIN,
            ADJOINT,
            size,
            rows,
            depth,
            1.0,
            earlier,
            stride,
            earlier,
            stride,
            0.0,
            work.product,
            size,
        )
        for i in range(rows):
            source, target = work.product[i * size :], block[places[i] * height :]
            for t in span(i, size):
                target[places[t]] -= source[t]


@step
def _factor_block(
    block: Array, height: int, negligible: Array, dependent: Array, work: _Workspace
) -> None:
    width = negligible.size
    if width * width * height < 8 * _SMALL or width == 1:
        _factor_by_rows(block, height, height, negligible, dependent)
        return
    if not _factor_diagonal(block, height, negligible, work):
        _factor_by_rows(block, height, width, negligible, dependent)
    trsm(
        RIGHT,
        LOWER,
        ADJOINT,
        PLAIN,
        height - width,
        width,
        1.0,
        block,
        height,
        block[width:],
        height,
    )
    for i in range(width):
        if dependent[i]:
            for t in span(i * height + width, (i + 1) * height):
                block[t] = 0


@step
def _factor_diagonal(block: Array, height: int, negligible: Array, work: _Workspace) -> bool:
    """Try LAPACK on a copy of the square part, and keep the result if every pivot is sound."""
    width, copy = negligible.size, work.product
    for i in range(width):
        for t in span(i, width):
            copy[i * width + t] = block[i * height + t]
    potrf(LOWER, width, copy, width, work.info)
    for i in range(width):
        if work.info[0] != 0 or not copy[i * (width + 1)].real ** 2 > negligible[i]:
            return False
    for i in range(width):
        for t in span(i, width):
            block[i * height + t] = copy[i * width + t]
    return True


@step
def _factor_by_rows(
    block: Array, height: int, reach: int, negligible: Array, dependent: Array
) -> None:
    """Factor the first `reach` columns of the block, giving dependent columns a unit row."""
    for i in range(negligible.size):
        row = block[i * height :]
        dependent[i] = not row[i].real > negligible[i]
        pivot = 1.0 if dependent[i] else math.sqrt(row[i].real)
        row[i], factor = pivot, 0.0 if dependent[i] else 1 / pivot
        for t in span(i + 1, reach):
            row[t] *= factor
        for k in range(i + 1, negligible.size):
            weight, later = row[k].conjugate(), block[k * height :]
            for t in span(k, reach):
                later[t] -= weight * row[t]
