"""Multifrontal QR, with R in the pattern of the Cholesky factor (George and Heath, 1980).

The front of a supernode gathers the rows of A that start in it and the rows that its children
left over. Its triangle gives the supernode's rows of R, and the rest waits for the parent. A
front with many rows takes them a batch at a time, so that it is never much larger than square.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import memory
from ..._compiled.jit import Array
from ..._compiled.lanes import bind
from ..._sparse.rows import Rows
from ..._sparse.sorting import group
from ..._symbolic.supernodes import fill_patterns, partition
from ..._symbolic.tree import Tree
from .. import schedule
from ..triangular.by_blocks import BlockTriangle
from .fronts import (
    NONE,
    Output,
    Shape,
    Waiting,
    Workspace,
    factor_fronts,
    reflector_bound,
    size_fronts,
    stack,
)
from .householder import PANEL, Front, Reflectors, apply_reflectors

_SEGMENT = 1 << 20  # entries of Q that are allocated at a time


class Orthogonal(NamedTuple):
    """Q, as reflectors that act on the rows of A where they stand."""

    segments: list[Reflectors]

    @property
    def nnz(self) -> int:
        return sum(segment.vectors.size for segment in self.segments)

    def apply(self, Y: Array, *, adjoint: bool) -> Array:
        """Overwrite the block Y with ``QY`` or ``QᴴY`` and return it."""
        for segment in self.segments if adjoint else self.segments[::-1]:
            bind(apply_reflectors, (segment, adjoint), Y)()
        return Y


class QRFactors(NamedTuple):
    R: BlockTriangle
    dependent: Array
    pivot_rows: Array  #: the row of ``QᴴA`` that is each independent row of R
    levels: Array  #: of the rows of R
    Q: Orthogonal | None
    rhs: Array  #: multiplied by Qᴴ


class QRPlan:
    """All that depends on the pattern of A alone."""

    def __init__(self, A: Rows, tree: Tree) -> None:
        self.tree, nodes = tree, partition(tree, max(A.n, 1))
        count = nodes.parent.size
        bounds = np.zeros((2, count + 1), np.int64)
        self._indices, self._sources, leftmost = _sorted_rows(A, tree.order)
        row_starts, rows = group(leftmost, A.n + 1)
        self.shape = Shape(row_starts[nodes.first], rows, *group(nodes.parent, count + 1), *bounds)
        self.flops = np.empty(count)
        self.held = np.empty(count, np.int64)  #: the most rows that each front holds at once
        size_fronts(nodes, self.shape, self.held, self.flops)
        self.bytes = (
            int(nodes.offsets[-1] + (self.held * nodes.heights()).max(initial=0)) * A.data.itemsize
        )
        memory.require_for_factor(self.bytes, tree.nnz)
        self.nodes = fill_patterns(tree, nodes)

    def factor(
        self,
        A: Rows,
        scale: Array,
        negligible: Array,
        levels: Array | None = None,
        keep_q: bool = False,
        rhs: Array | None = None,
    ) -> QRFactors:
        """Factor A with its columns scaled. `rhs` must have A's dtype.

        A column is dependent if the norm of what is left of it is at most `negligible`
        (Heath, 1982), each row being divided by its level if `levels` are given.
        """
        nodes, dtype, stiff = self.nodes, A.data.dtype, levels is not None
        plan = schedule.divide(nodes.parent, self.flops)
        waiting = self._waiting(A, plan, np.ones(A.m) if levels is None else levels.copy())
        A.scaled(scale).data.take(self._sources, out=waiting.values[: A.data.size], mode="clip")
        rhs = np.empty((A.m, 0), dtype) if rhs is None else rhs.copy()
        output = Output(np.zeros(nodes.offsets[-1], dtype), np.full(A.n, NONE, np.int32), rhs)
        # Away from its own front, only noise in a heavy row is worth removing from a column.
        elsewhere = float(negligible.min(initial=1)) if stiff else 0.0
        segments: list[list[Reflectors]] = [[] for _ in range(len(plan.branches) + 1)]
        kept_entries = [0]

        def make_worker(halted: Array) -> schedule.Worker:
            shared = nodes, self.shape, waiting, negligible, elsewhere, stiff, output

            def worker(number: int, fronts: Array) -> None:
                work = self._workspace(fronts, dtype)
                while fronts.size and not halted[0]:
                    room = max(_SEGMENT, reflector_bound(nodes, self.shape, fronts[0])) * keep_q
                    total = self.bytes + (kept_entries[0] + room) * (4 + dtype.itemsize)
                    memory.require(total, "a QR factorization that keeps Q", memory.ITERATE_INSTEAD)
                    kept = _allocate(room, dtype)
                    fronts = fronts[factor_fronts(fronts, *shared, work, kept, halted) :]
                    if keep_q:
                        segments[number].append(_trim(kept))
                        kept_entries[0] += segments[number][-1].vectors.size

            return worker

        schedule.execute(plan, make_worker)
        dependent = output.pivot_rows == NONE
        row_levels = np.append(waiting.level, 1.0)[output.pivot_rows]
        Q = Orthogonal([segment for part in segments for segment in part]) if keep_q else None
        R = BlockTriangle(nodes, output.values)
        return QRFactors(R, dependent, output.pivot_rows[~dependent], row_levels, Q, rhs)

    def _waiting(self, A: Rows, plan: schedule.Schedule, levels: Array) -> Waiting:
        nodes, end = self.nodes, A.data.size
        store = np.zeros(nodes.parent.size, np.int64)
        for fronts in [*plan.branches, plan.trunk]:
            end = stack(fronts, self.shape, store, end)
        size = self.bytes + end * A.data.itemsize
        memory.require_for_factor(size, self.tree.nnz)
        return Waiting(
            values=np.empty(end, A.data.dtype),
            indices=np.concatenate([nodes.indices, self._indices]),
            value_start=A.indptr[:-1].copy(),
            index_start=A.indptr[:-1] + nodes.indices.size,
            length=A.lengths(),
            level=levels,
            first=np.full(nodes.parent.size, NONE, np.int32),
            following=np.empty(A.m, np.int32),
            store=store,
        )

    def _workspace(self, fronts: Array, dtype: np.dtype) -> Workspace:
        held, heights = self.held[fronts], self.nodes.heights()[fronts]
        parts = held, heights, held * heights, self.shape.incoming[fronts]
        rows, height, entries, most = (part.max(initial=0) for part in parts)
        sizes = rows * PANEL, PANEL, PANEL * PANEL, height * PANEL
        front = Front(
            np.empty(entries, dtype),
            np.empty(rows, np.uint32),
            np.empty(rows, np.int64),
            np.empty(rows),
            np.empty(height),
            *(np.empty(size, dtype) for size in sizes),
        )
        local, unsorted, queue = (
            np.empty(size, np.uint32) for size in (self.tree.order.size, most, most)
        )
        return Workspace(front, local, unsorted, queue, np.empty(height + 1, np.int64))


def _sorted_rows(A: Rows, order: Array) -> tuple[Array, Array, Array]:
    """Renumber and sort the rows; return their indices, where each was, and each row's first."""
    places = A._replace(data=np.arange(A.data.size, dtype=float))
    _, indices, sources, n = places.transposed().transposed(order)
    leftmost = np.where(A.lengths() > 0, np.append(indices, np.uint32(n))[A.indptr[:-1]], n)
    return indices, sources.astype(np.intp), leftmost


def _allocate(room: int, dtype: np.dtype) -> Reflectors:
    indptr = np.empty(room + 1, np.int64)
    indptr[0] = 0
    vectors, taus = np.empty((2, room), dtype)
    return Reflectors(indptr, np.empty(room, np.uint32), vectors, taus, np.zeros(1, np.int64))


def _trim(kept: Reflectors) -> Reflectors:
    count = kept.used[0]
    sizes = count + 1, kept.indptr[count], kept.indptr[count], count, 1
    return Reflectors(*(array[:size].copy() for array, size in zip(kept, sizes, strict=True)))
