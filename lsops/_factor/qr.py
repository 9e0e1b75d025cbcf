"""Multifrontal QR, with R in the pattern of the Cholesky factor (George and Heath, 1980).

The front of a supernode gathers the rows of A that start in it and the rows that its children
left over. Its triangle gives the supernode's rows of R, and the rest waits for the parent. A
front with many rows takes them a batch at a time, so that it is never much larger than square.
"""

from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.lanes import bind
from .._compiled.loops import span
from . import memory, schedule
from .householder import PANEL, Front, Reflectors, apply_reflectors, triangularize
from .rows import Rows, group
from .supernodal import BlockTriangle
from .supernodes import Supernodes, fill_patterns, partition
from .tree import Tree

_NONE = -1
_FRONT_OVERHEAD, _ENTRY_COST = 30_000, 100  # as flops that BLAS would do in the same time
_SEGMENT = 1 << 20  # entries of Q that are allocated at a time


class _Shape(NamedTuple):
    """The rows of A and the children that feed each front, and bounds that hold at any rank."""

    row_starts: Array
    rows: Array
    child_starts: Array
    children: Array
    incoming: Array  # rows
    leftover: Array  # entries passed on


class _Waiting(NamedTuple):
    """Rows on their way to a front. Each goes by the name of the row of A that it replaced."""

    values: Array
    indices: Array
    value_start: Array
    index_start: Array
    length: Array
    level: Array
    first: Array  # by supernode: a list of the rows that it left over
    following: Array
    store: Array  # by supernode: where in `values` those go


class _Output(NamedTuple):
    values: Array
    pivot_rows: Array
    rhs: Array


class _Workspace(NamedTuple):
    front: Front
    local: Array
    unsorted: Array
    queue: Array
    tally: Array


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
        self.shape = _Shape(row_starts[nodes.first], rows, *group(nodes.parent, count + 1), *bounds)
        self.flops = np.empty(count)
        self.held = np.empty(count, np.int64)  #: the most rows that each front holds at once
        _size_fronts(nodes, self.shape, self.held, self.flops)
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
        output = _Output(np.zeros(nodes.offsets[-1], dtype), np.full(A.n, _NONE, np.int32), rhs)
        # Away from its own front, only noise in a heavy row is worth removing from a column.
        elsewhere = float(negligible.min(initial=1)) if stiff else 0.0
        segments: list[list[Reflectors]] = [[] for _ in range(len(plan.branches) + 1)]
        kept_entries = [0]

        def make_worker(halted: Array) -> schedule.Worker:
            shared = nodes, self.shape, waiting, negligible, elsewhere, stiff, output

            def worker(number: int, fronts: Array) -> None:
                work = self._workspace(fronts, dtype)
                while fronts.size and not halted[0]:
                    room = max(_SEGMENT, _reflector_bound(nodes, self.shape, fronts[0])) * keep_q
                    total = self.bytes + (kept_entries[0] + room) * (4 + dtype.itemsize)
                    memory.require(total, "a QR factorization that keeps Q", memory.ITERATE_INSTEAD)
                    kept = _allocate(room, dtype)
                    fronts = fronts[_factor_fronts(fronts, *shared, work, kept, halted) :]
                    if keep_q:
                        segments[number].append(_trim(kept))
                        kept_entries[0] += segments[number][-1].vectors.size

            return worker

        schedule.execute(plan, make_worker)
        dependent = output.pivot_rows == _NONE
        row_levels = np.append(waiting.level, 1.0)[output.pivot_rows]
        Q = Orthogonal([segment for part in segments for segment in part]) if keep_q else None
        R = BlockTriangle(nodes, output.values)
        return QRFactors(R, dependent, output.pivot_rows[~dependent], row_levels, Q, rhs)

    def _waiting(self, A: Rows, plan: schedule.Schedule, levels: Array) -> _Waiting:
        nodes, end = self.nodes, A.data.size
        store = np.zeros(nodes.parent.size, np.int64)
        for fronts in [*plan.branches, plan.trunk]:
            end = _stack(fronts, self.shape, store, end)
        size = self.bytes + end * A.data.itemsize
        memory.require_for_factor(size, self.tree.nnz)
        return _Waiting(
            values=np.empty(end, A.data.dtype),
            indices=np.concatenate([nodes.indices, self._indices]),
            value_start=A.indptr[:-1].copy(),
            index_start=A.indptr[:-1] + nodes.indices.size,
            length=A.lengths(),
            level=levels,
            first=np.full(nodes.parent.size, _NONE, np.int32),
            following=np.empty(A.m, np.int32),
            store=store,
        )

    def _workspace(self, fronts: Array, dtype: np.dtype) -> _Workspace:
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
        return _Workspace(front, local, unsorted, queue, np.empty(height + 1, np.int64))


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


@step
def _batch(height: int) -> int:
    """Return the most rows that a front holds, its own triangle included."""
    return height + max(height // 2, 384)


@kernel
def _size_fronts(nodes: Supernodes, shape: _Shape, held: Array, flops: Array) -> None:
    """Bound each front and estimate its work."""
    for s in range(flops.size):
        width, height = nodes.first[s + 1] - nodes.first[s], nodes.indptr[s + 1] - nodes.indptr[s]
        shape.incoming[s] += shape.row_starts[s + 1] - shape.row_starts[s]
        rows, rest = shape.incoming[s], height - width
        passed = min(rows, rest)
        shape.incoming[nodes.parent[s]] += passed
        shape.leftover[s] = passed * rest - passed * (passed - 1) // 2
        held[s] = min(rows, _batch(height))
        flops[s] = _FRONT_OVERHEAD + (_ENTRY_COST + 0.7 * min(rows, height)) * rows * height


@kernel
def _reflector_bound(nodes: Supernodes, shape: _Shape, s: int) -> int:
    height, rows = nodes.indptr[s + 1] - nodes.indptr[s], shape.incoming[s]
    return (rows + height * (rows // (_batch(height) - height))) * min(rows, height)


@kernel
def _stack(fronts: Array, shape: _Shape, store: Array, base: int) -> int:
    """Place each front's leftovers over those of its children; return the end of the space used."""
    top = end = base
    for s in fronts:
        for c in span(shape.child_starts[s], shape.child_starts[s + 1]):
            if store[shape.children[c]] >= base:
                top = min(top, store[shape.children[c]])
        store[s] = top
        top += shape.leftover[s]
        end = max(end, top)
    return end + 1  # so that no empty store seems to belong to the next branch


@kernel
def _factor_fronts(
    fronts: Array,
    nodes: Supernodes,
    shape: _Shape,
    waiting: _Waiting,
    negligible: Array,
    elsewhere: float,
    stiff: bool,
    output: _Output,
    work: _Workspace,
    kept: Reflectors,
    halted: Array,
) -> int:
    """Factor fronts while `kept` has room for their reflectors; return how many were done."""
    front = work.front
    for done, s in enumerate(fronts):
        room = kept.vectors.size - kept.indptr[kept.used[0]]
        if halted[0] or (kept.vectors.size and room < _reflector_bound(nodes, shape, s)):
            return done
        columns = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
        for t in span(0, columns.size):
            work.local[columns[t]], front.negligible[t] = t, elsewhere
        left = _queue_rows(s, columns.size, shape, waiting, work)
        # Rows that start last go first, so each batch belongs above the triangle so far.
        m = rank = 0
        while left > 0 and not halted[0]:
            fresh = min(left, _batch(columns.size) - rank)
            left -= fresh
            if left == 0:
                for j in range(nodes.first[s], nodes.first[s + 1]):
                    front.negligible[j - nodes.first[s]] = negligible[j]
            _make_room(front, m, columns.size, rank, fresh)
            m = fresh + rank
            _assemble(work.queue[left : left + fresh], m, waiting, work)
            rank = triangularize(front, m, columns.size, stiff, kept, output.rhs, halted)
        _distribute(s, m, rank, nodes, front, waiting, output)
    return fronts.size


@step
def _queue_rows(s: int, height: int, shape: _Shape, waiting: _Waiting, work: _Workspace) -> int:
    """List the front's rows by their first column; return their number."""
    unsorted, tally, count = work.unsorted, work.tally, 0
    for r in span(shape.row_starts[s], shape.row_starts[s + 1]):
        unsorted[count] = shape.rows[r]
        count += 1
    for c in span(shape.child_starts[s], shape.child_starts[s + 1]):
        name = waiting.first[shape.children[c]]
        while name != _NONE:
            unsorted[count] = name
            count += 1
            name = waiting.following[name]
    for t in span(0, height + 1):
        tally[t] = 0
    for r in span(0, count):
        tally[work.local[waiting.indices[waiting.index_start[unsorted[r]]]] + 1] += 1
    for t in span(0, height):
        tally[t + 1] += tally[t]
    for r in span(0, count):
        lead = work.local[waiting.indices[waiting.index_start[unsorted[r]]]]
        work.queue[tally[lead]] = unsorted[r]
        tally[lead] += 1
    return count


@step
def _make_room(front: Front, old: int, n: int, rank: int, fresh: int) -> None:
    """Move the triangle of a front with `old` rows to below `fresh` rows of zeros."""
    m, values, saved = fresh + rank, front.values, front.scratch
    if rank == 0:
        for p in range(m * n):
            values[p] = 0
        return
    for turn in range(n):
        j = n - 1 - turn if m > old else turn  # the direction that overwrites nothing unread
        for i in range(rank):
            saved[i] = values[j * old + i] if front.leads[i] <= j else 0
        column = values[j * m : (j + 1) * m]
        for i in range(fresh):
            column[i] = 0
        for i in range(rank):
            column[fresh + i] = saved[i]
    for i in range(rank - 1, -1, -1):
        front.names[fresh + i], front.leads[fresh + i] = front.names[i], front.leads[i]
        front.levels[fresh + i] = front.levels[i]


@step
def _assemble(names: Array, m: int, waiting: _Waiting, work: _Workspace) -> None:
    front = work.front
    for i, name in enumerate(names):
        columns = waiting.indices[waiting.index_start[name] :]
        values = waiting.values[waiting.value_start[name] :]
        front.names[i], front.leads[i] = name, work.local[columns[0]]
        front.levels[i] = waiting.level[name]
        for t in span(0, waiting.length[name]):
            front.values[np.uint64(work.local[columns[t]] * m + i)] = values[t]


@step
def _distribute(
    s: int, m: int, rank: int, nodes: Supernodes, front: Front, waiting: _Waiting, output: _Output
) -> None:
    """Send each row of the front's triangle to R, or to wait for the parent."""
    width, height = nodes.first[s + 1] - nodes.first[s], nodes.indptr[s + 1] - nodes.indptr[s]
    block, end = output.values[nodes.offsets[s] :], waiting.store[s]
    for j in range(width):
        block[j * (height + 1)] = 1  # stays where the column is dependent
    for i in range(rank):
        name, lead = front.names[i], front.leads[i]
        waiting.level[name] = front.levels[i]
        if lead < width:
            output.pivot_rows[nodes.first[s] + lead] = name
            target = block[lead * (height + 1) :]
        else:
            waiting.value_start[name], waiting.length[name] = end, height - lead
            waiting.index_start[name] = nodes.indptr[s] + lead
            waiting.following[name], waiting.first[s] = waiting.first[s], name
            target = waiting.values[end:]
            end += height - lead
        source = front.values[lead * m + i :]
        for t in span(0, height - lead):
            target[t] = source[t * np.uint64(m)]
