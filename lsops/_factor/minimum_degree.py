"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996).

Elimination is simulated on a quotient graph. An eliminated node becomes an *element*, whose list
holds the variables of the clique that it made. A *variable* lists its elements and then its
remaining neighbours. Variables with equal lists merge into one, whose weight counts them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel, step
from .._compiled.loops import span
from .graph import Graph
from .rows import WORK_PER_CALL

_NONE = -1
_FREE, _ORDERED, _LEAST, _STAMP = range(4)  # the slots of `counters`

# One record to a node keeps what a visit reads on one cache line.
_NODE = np.dtype(
    [
        ("start", np.int64),  # of its list in the pool
        ("mark", np.int64),  # of an element: 0 if absorbed, else stamp + weight outside the pivot
        ("length", np.int32),
        ("elements", np.int32),  # how many lead a variable's list
        ("weight", np.int32),  # 0 if no longer a variable, negated while in the pivot's clique
        ("degree", np.int32),  # a variable's approximate degree; an element's total weight
        ("after", np.int32),  # links in a degree list, or in a hash bucket
        ("before", np.int32),  # the other link, or the hash
        ("twin", np.int32),  # the next of the nodes merged with this one
        ("last_twin", np.int32),
    ]
)


class _Quotient(NamedTuple):
    nodes: Array
    pool: Array
    by_degree: Array
    by_hash: Array
    counters: Array
    order: Array


def minimum_degree(graph: Graph) -> Array:
    """Return an elimination order that keeps the Cholesky factor sparse."""
    n = graph.indptr.size - 1
    degrees = graph.indptr[1:] - graph.indptr[:-1]
    # A dense node would be visited at nearly every step, and would come last in any case.
    is_dense = degrees > max(16, 10 * math.sqrt(n))
    dense = np.flatnonzero(is_dense)
    edges = int(degrees.sum() - degrees[dense].sum())
    state = _Quotient(
        nodes=np.zeros(n, _NODE),
        pool=np.empty(edges + edges // 2 + 3 * n, np.uint32),
        by_degree=np.full(n + 1, _NONE, np.int32),
        by_hash=np.full(1 << n.bit_length(), _NONE, np.int32),
        counters=np.array([0, 0, 0, 2], np.int64),
        order=np.empty(n, np.int32),
    )
    _load(state, graph, is_dense)
    while state.counters[_ORDERED] < n - dense.size:
        _eliminate(state, n - dense.size)
    state.order[n - dense.size :] = dense[np.argsort(degrees[dense], kind="stable")]
    return state.order


@kernel
def _load(state: _Quotient, graph: Graph, is_dense: Array) -> None:
    free = 0
    for i in range(is_dense.size):
        if not is_dense[i]:
            node = state.nodes[i]
            node.start = free
            for p in span(graph.indptr[i], graph.indptr[i + 1]):
                if not is_dense[graph.indices[p]]:
                    state.pool[free] = graph.indices[p]
                    free += 1
            node.length = node.degree = free - node.start
            node.weight, node.mark, node.twin, node.last_twin = 1, 1, _NONE, i
            _enlist(state, np.uint32(i))
    state.counters[_FREE] = free


@kernel
def _eliminate(state: _Quotient, total: int) -> None:
    counters, work = state.counters, 0
    while counters[_ORDERED] < total and work < WORK_PER_CALL:
        while state.by_degree[counters[_LEAST]] == _NONE:
            counters[_LEAST] += 1
        pivot = np.uint32(state.by_degree[counters[_LEAST]])
        _delist(state, pivot)
        _emit(state, pivot)
        if counters[_FREE] + total - counters[_ORDERED] > state.pool.size:
            _compact(state)
        _form_element(state, pivot)
        work += 8 * _measure_elements(state, pivot)
        _prune_lists(state, pivot)
        counters[_STAMP] += total + 1
        _merge_twins(state, pivot)
        _settle_degrees(state, pivot, total - counters[_ORDERED])


@step
def _enlist(state: _Quotient, i: int) -> None:
    node = state.nodes[i]
    node.before, node.after = _NONE, state.by_degree[node.degree]
    if node.after != _NONE:
        state.nodes[node.after].before = i
    state.by_degree[node.degree] = i


@step
def _delist(state: _Quotient, i: int) -> None:
    node = state.nodes[i]
    if node.after != _NONE:
        state.nodes[node.after].before = node.before
    if node.before != _NONE:
        state.nodes[node.before].after = node.after
    else:
        state.by_degree[node.degree] = node.after


@step
def _emit(state: _Quotient, i: int) -> None:
    """Give a variable and its twins the next places in the order."""
    state.nodes[i].weight = 0
    member = np.int64(i)
    while member != _NONE:
        state.order[state.counters[_ORDERED]] = member
        state.counters[_ORDERED] += 1
        member = state.nodes[member].twin


@step
def _compact(state: _Quotient) -> None:
    """Close the gaps in the pool. The head of each live list is swapped for its owner's tag."""
    nodes, pool, n = state.nodes, state.pool, state.nodes.size
    for i in range(n):
        if nodes[i].length > 0:
            head = nodes[i].start
            nodes[i].start, pool[head] = pool[head], n + i
    source = free = 0
    while source < state.counters[_FREE]:
        if pool[source] < n:
            source += 1
            continue
        node = nodes[pool[source] - n]
        pool[source], node.start = node.start, free
        for offset in range(node.length):
            pool[free + offset] = pool[source + offset]
        source += node.length
        free += node.length
    state.counters[_FREE] = free


@step
def _form_element(state: _Quotient, pivot: int) -> None:
    """Replace the pivot's list by the union of its neighbours and its elements' variables."""
    nodes, pool, me = state.nodes, state.pool, state.nodes[pivot]
    first = end = state.counters[_FREE]
    size = 0
    for slot in range(me.elements + 1):
        if slot < me.elements:
            e = pool[me.start + slot]
            start, stop = nodes[e].start, nodes[e].start + nodes[e].length
            nodes[e].mark = nodes[e].length = 0
        else:
            start, stop = me.start + me.elements, me.start + me.length
        for p in span(start, stop):
            i = pool[p]
            if nodes[i].weight > 0:
                size += nodes[i].weight
                nodes[i].weight = -nodes[i].weight
                pool[end] = i
                end += 1
                _delist(state, i)
    me.start, me.length, me.degree = first, end - first, size


@step
def _measure_elements(state: _Quotient, pivot: int) -> int:
    """Mark each element that meets the new one with its weight outside it; return the work."""
    nodes, pool, me, stamp = state.nodes, state.pool, state.nodes[pivot], state.counters[_STAMP]
    work = 0
    for p in span(me.start, me.start + me.length):
        node = nodes[pool[p]]
        work += node.length
        for q in span(node.start, node.start + node.elements):
            element = nodes[pool[q]]
            if element.mark >= stamp:
                element.mark += node.weight
            elif element.mark != 0:
                element.mark = stamp + element.degree + node.weight
    return work


@step
def _prune_lists(state: _Quotient, pivot: int) -> None:
    """Drop what the new element covers from its variables' lists, and bound what is left."""
    nodes, pool, me, stamp = state.nodes, state.pool, state.nodes[pivot], state.counters[_STAMP]
    for p in span(me.start, me.start + me.length):
        i = pool[p]
        node = nodes[i]
        end, outside, digest = node.start, 0, 0
        for q in span(node.start, node.start + node.elements):
            e = pool[q]
            if nodes[e].mark > stamp:
                outside += nodes[e].mark - stamp
                digest += e
                pool[np.uint64(end)] = e
                end += 1
            else:  # it lies wholly inside the new element
                nodes[e].mark = nodes[e].length = 0
        boundary = end
        for q in span(node.start + node.elements, node.start + node.length):
            j = pool[q]
            if nodes[j].weight > 0:
                outside += nodes[j].weight
                digest += j
                pool[np.uint64(end)] = j
                end += 1
        if end == node.start:  # nothing outside the clique, so eliminating it adds no fill
            me.degree += node.weight
            node.length = 0
            _emit(state, i)
            continue
        # The pivot or one of its elements was dropped above, so there is room to add it.
        pool[end] = pool[boundary]
        pool[boundary] = pool[node.start]
        pool[node.start] = pivot
        node.elements, node.length = boundary - node.start + 1, end - node.start + 1
        node.degree = min(node.degree, outside)
        node.before = digest & (state.by_hash.size - 1)
        node.after, state.by_hash[node.before] = state.by_hash[node.before], i


@step
def _merge_twins(state: _Quotient, pivot: int) -> None:
    """Merge the variables of the new element whose lists are equal."""
    nodes, pool, me = state.nodes, state.pool, state.nodes[pivot]
    for p in span(me.start, me.start + me.length):
        if nodes[pool[p]].weight == 0:
            continue
        bucket = nodes[pool[p]].before
        i, state.by_hash[bucket] = state.by_hash[bucket], _NONE
        while i != _NONE and nodes[i].after != _NONE:
            node, stamp = nodes[i], state.counters[_STAMP]
            state.counters[_STAMP] += 1
            for q in span(node.start + 1, node.start + node.length):
                nodes[pool[q]].mark = stamp
            previous = i
            while nodes[previous].after != _NONE:
                j = nodes[previous].after
                other = nodes[j]
                same = other.length == node.length and other.elements == node.elements
                q = other.start + 1
                while same and q < other.start + other.length:
                    same = nodes[pool[q]].mark == stamp
                    q += 1
                if same:
                    node.weight += other.weight
                    other.weight = other.length = 0
                    nodes[node.last_twin].twin, node.last_twin = j, other.last_twin
                    nodes[previous].after = other.after
                else:
                    previous = j
            i = node.after


@step
def _settle_degrees(state: _Quotient, pivot: int, remaining: int) -> None:
    """Return the element's surviving variables to the degree lists."""
    nodes, pool, me = state.nodes, state.pool, state.nodes[pivot]
    end = me.start
    for p in span(me.start, me.start + me.length):
        i = pool[p]
        node = nodes[i]
        if node.weight != 0:
            node.weight = -node.weight
            node.degree = min(node.degree + me.degree, remaining) - node.weight
            _enlist(state, i)
            state.counters[_LEAST] = min(state.counters[_LEAST], node.degree)
            pool[end] = i
            end += 1
    me.length, state.counters[_FREE] = end - me.start, end
