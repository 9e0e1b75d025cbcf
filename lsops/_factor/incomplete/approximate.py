"""Randomized Cholesky for rows of two entries (Kyng and Sachdeva, 2016; Gao and others, 2023).

Each row is an edge. Divided by its entry at v, an edge from v to k reads ``xᵥ + tₖxₖ`` and has a
weight wₖ. Eliminating v leaves the clique of edges ``tₖxₖ − tₗxₗ`` with weights ``wₖwₗ/Σw``, which
is replaced by a random tree of the same expectation. The papers take every t to be −1. Carrying t
along serves any signs, phases and units, with no search for a scaling.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled import budget, memory
from ..._compiled.jit import Array, kernel, step
from ..._compiled.lanes import real_dot
from ..._compiled.loops import prefetch, span
from ..._compiled.vectors import reciprocal
from ..._sparse.rows import WORK_PER_CALL, Rows
from ..._sparse.sorting import group, inverse, sort
from ..triangular.by_rows import Triangle
from ..triangular.factor import Factor

_END = np.uint32(2**32 - 1)
_SHARE = 0.5  # of the vertices, those of least degree, that one sweep may eliminate
_DEGREES = 256  # that are told apart
_NEGLIGIBLE_PIVOT = 1e-22  # beside a column of unit length
_RUN, _LENGTHS = 2048, 32  # pivots that are sorted together, and lengths that are told apart
_ENTRY_WORK = 16  # operations for each entry of the factor
_BATCH = 24  # vertices whose lists are fetched together
_DONE, _VISITED, _FETCHED, _KEPT, _LEFT, _SWEEP, _THRESHOLD = range(7)  # the slots of `counters`

_VERTEX = np.dtype(
    [
        ("excess", np.float64),  # on the diagonal, beyond its edges
        ("first", np.uint32),  # of its ends
        ("degree", np.int32),
        ("slot", np.uint32),  # among the pivot's neighbours
        ("touched", np.int32),  # the last sweep that eliminated a neighbour
    ]
)


class _Graph(NamedTuple):
    vertices: Array
    ends: Array  # of the edges, in pairs. An edge that has gone has values of zero
    waiting: Array
    tally: Array  # of their degrees
    star: Array  # the pivot's neighbours
    ranking: Array  # their weights, with their slots in the low bits
    sums: Array
    cursors: Array
    counters: Array
    seed: Array


def approximate_cholesky(A: Rows, linked: Array, rng: np.random.Generator) -> Factor:
    """Factor AᴴA as far as it comes from rows with two entries in the `linked` columns.

    Every other entry counts on the diagonal alone.
    """
    n, dtype, scale = A.n, A.data.dtype, reciprocal(A.column_norms)
    end = np.dtype([("value", dtype), ("next", np.uint32), ("vertex", np.uint32)])
    neighbour = np.dtype(
        [("ratio", dtype), ("weight", np.float64), ("end", np.uint32), ("vertex", np.uint32)]
    )
    graph = _Graph(
        vertices=np.zeros(n, _VERTEX),
        ends=np.empty(2 * A.m, end),
        waiting=np.arange(n, dtype=np.uint32),
        tally=np.zeros(_DEGREES, np.int64),
        star=np.empty(n, neighbour),
        ranking=np.empty(n, np.uint64),
        sums=np.empty(n + 1),
        cursors=np.empty(_BATCH, np.uint32),
        counters=np.zeros(7, np.int64),
        seed=rng.integers(1, 2**63, 1, np.uint64),
    )
    room = 3 * _load(A, scale, linked, graph) + 2 * n
    memory.require(room * (4 + dtype.itemsize), "approx_chol", "use M='diagonal'")
    above = Rows(np.zeros(n + 1, np.int64), np.empty(room, np.uint32), np.empty(room, dtype), n)
    (order, sweeps), reciprocals = np.empty((2, n), np.int32), np.empty(n)
    done = 0
    while (reached := _eliminate(graph, above, order, sweeps, reciprocals)) < n:
        size = graph.ends.nbytes + 2 * above.indptr[reached] * (4 + dtype.itemsize)
        budget.spend(
            "approx_chol", _ENTRY_WORK * (above.indptr[reached] - above.indptr[done]), size
        )
        if above.indptr[done := reached] + n > above.data.size:
            for array in (above.indices, above.data):
                array.resize(3 * array.size // 2 + n, refcheck=False)
    del graph
    # The pivots of a sweep may go in any order. By length, a solve can foresee where rows end.
    runs = np.cumsum(np.diff(sweeps + np.arange(n) // _RUN, prepend=0) > 0)
    keys = runs * _LENGTHS + np.minimum(above.lengths(), _LENGTHS - 1)
    by_length = group(keys, int(keys.max(initial=0)) + 1)[1]
    above, order, reciprocals = above.selected(by_length), order[by_length], reciprocals[by_length]
    reciprocals[dependent := reciprocals == 0] = 1
    _renumber(above.indices, inverse(order))
    return Factor(Triangle(above, reciprocals), order, scale, dependent, above.data.size + n)


@kernel
def _renumber(indices: Array, places: Array) -> None:
    for p in range(indices.size):
        indices[p] = places[indices[p]]


@step
def _attach(graph: _Graph, h: int, v: int, value: complex) -> None:
    end, vertex = graph.ends[h], graph.vertices[v]
    end.value, end.vertex, end.next = value, v, vertex.first
    vertex.first = h
    vertex.degree += 1


@kernel
def _load(A: Rows, scale: Array, linked: Array, graph: _Graph) -> int:
    """List the edges, and return their number."""
    for v in range(A.n):
        graph.vertices[v].first, graph.vertices[v].slot = _END, _END
    h, one = np.uint64(0), np.uint64(1)
    for i in range(A.indptr.size - 1):
        count = 0
        for p in span(A.indptr[i], A.indptr[i + 1]):
            count += linked[A.indices[p]] & (A.data[p] != 0)
        for p in span(A.indptr[i], A.indptr[i + 1]):
            v = A.indices[p]
            value = scale[v] * A.data[p]
            if count == 2 and linked[v] and A.data[p] != 0:
                _attach(graph, h, v, value)
                h += one
            else:
                graph.vertices[v].excess += real_dot(value, value)
    graph.counters[_KEPT] = A.n
    return np.int64(h) // 2  # type: ignore[return-value]


@kernel
def _eliminate(graph: _Graph, above: Rows, order: Array, sweeps: Array, reciprocals: Array) -> int:
    """Sweep over the vertices, taking those of low degree that no pivot of this sweep has touched.

    That keeps memory access in order, as a priority queue would not. Return the number done.
    """
    counters, n, work = graph.counters, order.size, 0
    while counters[_DONE] < n and work < WORK_PER_CALL // _ENTRY_WORK:
        k = counters[_DONE]
        if above.indptr[k] + n > above.data.size:
            break
        if counters[_VISITED] == counters[_LEFT]:
            _begin_sweep(graph)
        if counters[_VISITED] == counters[_FETCHED]:
            _fetch_ahead(graph)
        v = graph.waiting[np.uint64(counters[_VISITED])]
        counters[_VISITED] += 1
        if not _is_due(graph, v):
            graph.waiting[np.uint64(counters[_KEPT])] = v
            counters[_KEPT] += 1
            continue
        count = _gather_star(graph, v)
        order[k], reciprocals[k] = (
            v,
            _replace_star(graph, count, graph.vertices[v].excess, above, k),
        )
        sweeps[k] = counters[_SWEEP]
        counters[_DONE] += 1
        work += count + 1
    return counters[_DONE]


@step
def _is_due(graph: _Graph, v: int) -> bool:
    is_low = min(graph.vertices[v].degree, _DEGREES - 1) <= graph.counters[_THRESHOLD]
    return is_low & (graph.vertices[v].touched != graph.counters[_SWEEP])


@step
def _fetch_ahead(graph: _Graph) -> None:
    """Walk the lists of the next pivots abreast, so that their cache misses overlap."""
    counters, cursors, count = graph.counters, graph.cursors, 0
    while count < _BATCH and counters[_FETCHED] < counters[_LEFT]:
        v = graph.waiting[np.uint64(counters[_FETCHED])]
        h = cursors[np.uint64(count)] = graph.vertices[v].first
        count += _is_due(graph, v) & (h != _END)
        counters[_FETCHED] += 1
    while count:
        walking, count = count, 0
        for t in span(0, walking):
            h = cursors[t]
            prefetch(graph.vertices, graph.ends[h ^ np.uint32(1)].vertex)
            h = cursors[np.uint64(count)] = graph.ends[h].next
            prefetch(graph.ends, h)
            count += h != _END


@step
def _begin_sweep(graph: _Graph) -> None:
    counters, tally, left = graph.counters, graph.tally, graph.counters[_KEPT]
    for d in span(0, _DEGREES):
        tally[d] = 0
    for t in span(0, left):
        tally[min(graph.vertices[graph.waiting[t]].degree, _DEGREES - 1)] += 1
    threshold, below = 0, tally[0]
    while below < _SHARE * left:
        threshold += 1
        below += tally[threshold]
    counters[_VISITED], counters[_KEPT], counters[_LEFT], counters[_THRESHOLD] = (
        0,
        0,
        left,
        threshold,
    )
    counters[_FETCHED], counters[_SWEEP] = 0, counters[_SWEEP] + 1


@step
def _gather_star(graph: _Graph, v: int) -> int:
    """List v's neighbours, and return their number. Edges to the same one merge exactly."""
    ends, count, h = graph.ends, 0, graph.vertices[v].first
    while h != _END:
        own, far = ends[h], ends[h ^ np.uint32(1)]
        weight = real_dot(own.value, own.value)
        if weight > 0:
            ratio, vertex = far.value / own.value, graph.vertices[far.vertex]
            if vertex.slot == _END:
                new, vertex.slot = graph.star[np.uint64(count)], count
                new.ratio, new.weight, new.end, new.vertex = ratio, weight, h, far.vertex
                count += 1
            else:
                old = graph.star[vertex.slot]
                gap, share = ratio - old.ratio, weight / (old.weight + weight)
                vertex.excess += old.weight * share * real_dot(gap, gap)
                old.ratio, old.weight = old.ratio + share * gap, old.weight + weight
                far.value, vertex.degree = 0, vertex.degree - 1
        h = own.next
    return count


@step
def _replace_star(graph: _Graph, count: int, excess: float, above: Rows, k: int) -> float:
    """Write row k of the factor and sample the clique; return the inverse root of the pivot."""
    star, ranking, sums, slot_bits = graph.star, graph.ranking, graph.sums, np.uint64(2**32 - 1)
    for t in span(0, count):
        ranking[t] = np.float64(star[t].weight).view(np.uint64) & ~slot_bits | t
    sort(ranking, count)
    sums[count] = 0.0  # from the heavy end, so that a light remainder keeps its digits
    for u in range(count - 1, -1, -1):
        sums[u] = sums[u + 1] + star[ranking[u] & slot_bits].weight
    pivot = sums[0] + excess
    inverse_root = 1 / math.sqrt(pivot) if pivot > _NEGLIGIBLE_PIVOT else 0.0
    start = above.indptr[k]
    above.indptr[k + 1] = start + count
    for u in range(count):
        one = star[ranking[u] & slot_bits]
        vertex, far = graph.vertices[one.vertex], graph.ends[one.end ^ np.uint32(1)]
        above.indices[start + u], above.data[start + u] = (
            one.vertex,
            one.weight * inverse_root * one.ratio,
        )
        vertex.slot, vertex.touched = _END, graph.counters[_SWEEP]
        share = one.weight / pivot
        vertex.excess += share * excess * real_dot(one.ratio, one.ratio)
        if u == count - 1:
            far.value, vertex.degree = 0, vertex.degree - 1
        else:
            other = star[ranking[_draw(graph, u + 1, count)] & slot_bits]
            root = math.sqrt(share * sums[u + 1])
            far.value = root * one.ratio
            _attach(graph, one.end, other.vertex, -root * other.ratio)
    return inverse_root


@step
def _draw(graph: _Graph, first: int, stop: int) -> int:
    """Choose a place in the ranking, in proportion to its weight."""
    graph.seed[0] = graph.seed[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    target = np.int64(graph.seed[0] >> np.uint64(11)) * 2.0**-53 * graph.sums[first]
    size = stop - first
    while size > 1:
        half = size // 2
        first, size = first + half * (graph.sums[np.uint64(first + half)] > target), size - half
    return first
