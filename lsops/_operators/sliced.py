"""A second storage for matrices that fit in the cache, where instructions are the limit.

Rows are sorted by length and interleaved four at a time (Kreutzer and others, 2014), and so are
the columns. Both products then gather in SIMD lanes, and neither scatters.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.lanes import load, panels, pick, real_dot, store, zero
from .._compiled.loops import span
from .base import DECAY, GAIN, SQUARES, Sweep

_WIDTH = 4


class _Slices(NamedTuple):
    order: Array
    position: Array  # of each line in that order
    starts: Array  # of each slice, in steps of `_WIDTH` entries
    indices: Array
    values: Array


def sliced_sweep(csr: tuple[Array, ...], v: Array, u: Array, z: Array, control: Array) -> Sweep:
    """Return a sweep over real vectors that goes on from u, which it keeps in its own order."""
    indptr, indices, data = csr
    rows, columns = (
        _lay_out(indptr[1:] - indptr[:-1]),
        _lay_out(np.bincount(indices, minlength=v.size)),
    )
    _pack(indptr, indices, data, rows, columns, np.zeros(v.size, np.uint32))
    own_u, sums = (np.zeros(_WIDTH * (part.starts.size - 1)) for part in (rows, columns))
    own_u[: u.size] = u[rows.order]
    arrays = [(part.starts, part.indices, _in_lanes(part.values)) for part in (rows, columns)]
    vectors = [(flat, _in_lanes(flat)) for flat in (own_u, sums, np.zeros(_WIDTH))]
    return partial(_sweep, *arrays[0], *arrays[1], columns.order, v, z, control, *sum(vectors, ()))


def _in_lanes(flat: Array) -> Array:
    return panels(flat.reshape(-1, _WIDTH))[0]


def _lay_out(lengths: Array) -> _Slices:
    order = np.argsort(np.minimum(lengths, 2**16 - 1).astype(np.uint16), kind="stable")
    position = np.empty(order.size, np.uint32)
    position[order] = np.arange(order.size)
    widths = np.maximum.reduceat(lengths[order], np.arange(0, order.size, _WIDTH))
    starts = np.concatenate([[0], np.cumsum(widths, dtype=np.int64)])
    size = _WIDTH * starts[-1]
    return _Slices(
        order.astype(np.uint32), position, starts, np.zeros(size, np.uint32), np.zeros(size)
    )


@kernel
def _pack(
    indptr: Array, indices: Array, data: Array, rows: _Slices, columns: _Slices, filled: Array
) -> None:
    for place, i in enumerate(rows.order):
        q = _WIDTH * rows.starts[place // _WIDTH] + place % _WIDTH
        for p in span(indptr[i], indptr[i + 1]):
            j = indices[p]
            rows.indices[q], rows.values[q] = j, data[p]
            q += _WIDTH
            line = columns.position[j]
            r = _WIDTH * (columns.starts[line // _WIDTH] + filled[j]) + line % _WIDTH
            columns.indices[r], columns.values[r] = place, data[p]
            filled[j] += 1


@kernel
def _sweep(
    row_starts: Array,
    row_indices: Array,
    row_values: Array,
    column_starts: Array,
    column_indices: Array,
    column_values: Array,
    column_order: Array,
    v: Array,
    z: Array,
    control: Array,
    u: Array,
    u_lanes: Array,
    sums: Array,
    sum_lanes: Array,
    squares: Array,
    square_lanes: Array,
) -> None:
    gain, decay, total_squares = control[GAIN], control[DECAY], zero(u_lanes)
    for s in range(u_lanes.size):
        total = zero(u_lanes)
        for p in span(row_starts[s], row_starts[s + 1]):
            total += load(row_values, p) * pick(v, row_indices, p, row_values)
        entries = gain * total - decay * load(u_lanes, s)
        store(u_lanes, s, entries)
        total_squares += real_dot(entries, entries)
    store(square_lanes, 0, total_squares)
    for lane in range(_WIDTH):
        control[SQUARES] += squares[lane]
    for s in range(sum_lanes.size):
        total = zero(sum_lanes)
        for p in span(column_starts[s], column_starts[s + 1]):
            total += load(column_values, p) * pick(u, column_indices, p, column_values)
        store(sum_lanes, s, total)
    for place in range(z.size):
        z[column_order[place]] += sums[place]
