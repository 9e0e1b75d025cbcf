"""Selected inversion of TᴴT in twice the working precision (Dekker, 1971).

The recurrence for the inverse loses ``ε·κ²`` even from an exact R, which is everything for a stiff
smoother. Here each number is the sum of a high and a low double, so the loss is ``ε²κ²``. TᴴT is
summed, factored as ``UᴴDU`` and inverted in place, all in the pattern of a known factor.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._compiled import memory
from ..._compiled.jit import Array, strict_kernel, strict_step
from ..._compiled.loops import span, tail
from ..._compiled.vectors import EPS, noise, unit_scale
from ..._sparse.compensated import add, add_product, as_real
from ..._sparse.forms import Forms
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from .. import schedule
from .by_blocks import BlockTriangle
from .by_rows import Triangle
from .factor import Factor
from .on_disk import DiskTriangle
from .selected_inverse import PROBES, diagonal, gather, locate, place_of, rounding_in_forms, trees

_LITTLE_MEMORY = 2**25  # bytes

Pair = tuple[float, float]  #: a high and a low part
Pairs = tuple[Array, Array]


def compensated_work(R: BlockTriangle | Triangle, T: Rows) -> float:
    """Return roughly how many products `compensated_forms` takes, or infinity if it has no room."""
    if not isinstance(R, BlockTriangle):
        return math.inf
    heights, parts = R.nodes.heights(), 1 + (R.dtype.kind == "c")
    size = 16 * parts**2 * (R.nnz + int(heights.max(initial=0)) ** 2)
    if size > _LITTLE_MEMORY:  # a factor was put on disk to keep memory in proportion to T
        is_out_of_proportion = isinstance(R, DiskTriangle) and size > 16 * T.data.nbytes
        if is_out_of_proportion or 2 * size > memory.capacity():
            return math.inf
    return parts**3 * (float(R.nodes.widths() @ heights**2.0) + 4 * T.profile.products)


def compensated_forms(
    factor: Factor, T: Rows, low: Rows | None, wanted: Forms
) -> tuple[Array, Array]:
    """Return the forms in ``(TᴴT)⁻¹``, and an estimate of the rounding in their diagonal.

    `low` may hold what the first rows of T lost in rounding. A form outside the pattern is NaN.
    """
    R, scale, dtype = factor.R, unit_scale(T.column_norms), T.data.dtype
    assert isinstance(R, BlockTriangle)
    nodes, dependent, parts = R.nodes, factor.dependent, 1 + (dtype.kind == "c")
    left, right, lost = wanted.left, wanted.right, np.zeros_like(T.data)
    if low is not None:
        lost[: low.data.size] = low.data
    high_part, low_part, M = (
        as_real(factor.ordered(rows, scale)) for rows in (T, T._replace(data=lost), wanted.M)
    )
    if parts == 2:
        nodes, dependent = _doubled(nodes), np.repeat(dependent, 2)
        left, right = (2 * left[:, None] + [0, 1]).ravel(), np.repeat(2 * right, 2)
    Z, values = _inverse(nodes, dependent, high_part, low_part.data), np.zeros(left.size)
    _forms(nodes, trees(nodes), Z, M, left, right, values)

    roots = np.sqrt(abs(diagonal(BlockTriangle(nodes, Z[0]))[::parts]))
    roots *= (scale / factor.scale)[factor.order]
    of_inverting = EPS * rounding_in_forms(R, roots, factor.ordered(wanted.M, factor.scale))
    # An error E in TᴴT moves a form by xᴴEx, for the x that solves with its row.
    probes = factor.solve_adjoint(noise(T.n, PROBES, dtype) * T.column_norms[:, None])
    responses = EPS * wanted.M.dot(factor.solve(factor.independent(probes)))
    return values.view(dtype), of_inverting + np.mean(abs(responses) ** 2, axis=1)


def _doubled(nodes: Supernodes) -> Supernodes:
    """Return the pattern in which each entry has become a 2×2 block."""
    indices = (2 * nodes.indices[:, None] + np.arange(2, dtype=np.uint32)).ravel()
    first, indptr, owner = 2 * nodes.first, 2 * nodes.indptr, np.repeat(nodes.owner, 2)[:-1]
    return Supernodes(first, indptr, indices, 4 * nodes.offsets, nodes.parent, owner)


def _inverse(nodes: Supernodes, dependent: Array, T: Rows, low: Array) -> Pairs:
    def pairs(size: int) -> Pairs:
        return np.zeros(size), np.zeros(size)

    def sweep(run: Callable[..., None], blocks: Array) -> None:
        def make_worker(halted: Array) -> schedule.Worker:
            return lambda _, part: run(
                nodes, Z, pairs(most), np.empty(most, np.int64), halted, part
            )

        plan = schedule.Schedule([], blocks, 0, float(flops.sum()))
        schedule.execute(plan, flops, make_worker, "inverting")

    heights, Z = nodes.heights(), pairs(nodes.offsets[-1])
    most, flops = int(heights.max(initial=0)), 20.0 * nodes.widths() * heights**2
    _add_products(nodes, Z, T, low)
    sweep(partial(_factor, dependent), np.arange(flops.size))
    sweep(partial(_invert, pairs(most**2)), np.arange(flops.size)[::-1].copy())
    return Z


@strict_step
def _at(x: Pairs, i: int) -> Pair:
    return x[0][i], x[1][i]


@strict_step
def _put(x: Pairs, i: int, value: Pair) -> None:
    x[0][i], x[1][i] = add(value[0], value[1])


@strict_step
def _plus_product(total: Pair, a: Pair, x: Pair) -> Pair:
    """Return ``total + ax``, whose low part may not be small until it is stored."""
    rounded, error = add_product(total[0], a[0], x[0])
    return rounded, total[1] + (error + (a[0] * x[1] + a[1] * x[0]))


@strict_step
def _times(a: Pair, x: Pair) -> Pair:
    return _plus_product((0.0, 0.0), a, x)


@strict_step
def _subtract_multiple(sums: Pairs, size: int, a: Pair, x: Pairs, start: int) -> None:
    negated, run = (-a[0], -a[1]), (tail(x[0], start), tail(x[1], start))
    for u in range(np.uint64(size)):
        sums[0][u], sums[1][u] = _plus_product(_at(sums, u), negated, _at(run, u))


@strict_kernel
def _add_products(nodes: Supernodes, H: Pairs, T: Rows, low: Array) -> None:
    for i in range(T.indptr.size - 1):
        for p in span(T.indptr[i], T.indptr[i + 1]):
            for q in span(T.indptr[i], T.indptr[i + 1]):
                if T.indices[q] >= T.indices[p] and T.data[p] != 0 and T.data[q] != 0:
                    t = place_of(nodes, T.indices[p], T.indices[q])
                    _put(H, t, _plus_product(_at(H, t), (T.data[p], low[p]), (T.data[q], low[q])))


@strict_kernel
def _factor(
    dependent: Array,
    nodes: Supernodes,
    H: Pairs,
    sums: Pairs,
    places: Array,
    halted: Array,
    blocks: Array,
) -> None:
    """Leave DU in H, with the reciprocals of D on its diagonal."""
    for s in blocks:
        if halted[0]:
            return
        columns = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
        w, h = nodes.first[s + 1] - nodes.first[s], columns.size
        for t in range(h):
            start = locate(nodes, columns, t, places)
            for u in span(0, h - t):
                sums[0][u], sums[1][u] = _at(H, start + places[t + np.int64(u)])
            for i in range(min(t, w)):
                row = nodes.offsets[s] + i * h
                multiplier = _times(_at(H, row + i), _at(H, row + t))
                _subtract_multiple(sums, h - t, multiplier, H, row + t)
            for u in span(0, h - t):
                _put(H, start + places[t + np.int64(u)], _at(sums, u))
            if t < w:
                pivot = _at(H, start + t)
                inverse = 0.0 if dependent[columns[t]] else 1 / pivot[0] if pivot[0] > 0 else np.nan
                miss = _plus_product((1.0, 0.0), (-inverse, 0.0), pivot)  # a step of Newton's
                _put(H, start + t, (inverse, inverse * (miss[0] + miss[1])))


@strict_kernel
def _invert(
    square: Pairs,
    nodes: Supernodes,
    Z: Pairs,
    sums: Pairs,
    places: Array,
    halted: Array,
    blocks: Array,
) -> None:
    """Replace each row of the factor by that of the inverse, from the last row up."""
    for s in blocks:
        if halted[0]:
            return
        columns = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
        h = columns.size
        gather(nodes, Z[0], columns, places, square[0])
        gather(nodes, Z[1], columns, places, square[1])
        for i in range(nodes.first[s + 1] - nodes.first[s] - 1, -1, -1):
            row, rest = nodes.offsets[s] + i * h, h - i - 1
            own = inverse = _at(Z, row + i)
            for u in span(0, rest):
                sums[0][u] = sums[1][u] = 0.0
            for k in range(i + 1, h):
                _put(Z, row + k, _times(inverse, _at(Z, row + k)))
                _subtract_multiple(sums, rest, _at(Z, row + k), square, k * h + i + 1)
            for k in range(i + 1, h):
                entry = add(sums[0][k - i - 1], sums[1][k - i - 1])
                own = _plus_product(own, _at(Z, row + k), (-entry[0], -entry[1]))
                _put(Z, row + k, entry)
                _put(square, i * h + k, entry)
                _put(square, k * h + i, entry)
            _put(Z, row + i, own)
            _put(square, i * h + i, own)


@strict_kernel
def _forms(
    nodes: Supernodes, tree: Array, Z: Pairs, M: Rows, left: Array, right: Array, forms: Array
) -> None:
    for k in range(forms.size):
        total = 0.0, 0.0
        for p in span(M.indptr[left[k]], M.indptr[left[k] + 1]):
            for q in span(M.indptr[right[k]], M.indptr[right[k] + 1]):
                i, j = min(M.indices[p], M.indices[q]), max(M.indices[p], M.indices[q])
                t = place_of(nodes, i, j)
                if t >= 0:
                    weight = _times((M.data[p], 0.0), (M.data[q], 0.0))
                    total = _plus_product(total, weight, _at(Z, t))
                elif tree[nodes.owner[i]] == tree[nodes.owner[j]]:
                    total = np.nan, 0.0
        forms[k] = total[0] + total[1]
