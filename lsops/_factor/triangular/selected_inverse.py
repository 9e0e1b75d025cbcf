"""Selected inversion: ``Z = (RᴴR)⁻¹`` on the pattern of R (Takahashi; Erisman and Tinney, 1975).

For a block of rows J that reaches the later columns S, and ``U = R_JJ⁻¹R_JS``::

    Z_JS = −U Z_SS        Z_JJ = R_JJ⁻¹R_JJ⁻ᴴ − Z_JS Uᴴ

Z_SS lies in the pattern and is known already. BLAS sees each of these transposed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._compiled import memory, scratch
from ..._compiled.blas import ADJOINT, LOWER, PLAIN, RIGHT, gemm, trsm
from ..._compiled.jit import Array, kernel, step
from ..._compiled.lanes import real_dot
from ..._compiled.loops import span
from ..._compiled.vectors import EPS, noise
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from .. import schedule
from .by_blocks import BlockTriangle
from .on_disk import DiskTriangle, Window, listed, new_triangle, others

_PROBES = 4


def selected_inverse(R: BlockTriangle, dependent: Array) -> BlockTriangle:
    """Return the inverse on the independent columns, laid out and stored like R."""
    with scratch.using(R.scratch if isinstance(R, DiskTriangle) else None):
        return _selected_inverse(R, dependent)


def _selected_inverse(R: BlockTriangle, dependent: Array) -> BlockTriangle:
    nodes = R.nodes
    widths, heights = nodes.widths(), nodes.heights()
    sizes = [
        int(size.max(initial=0)) for size in ((heights - widths) ** 2, widths * heights, heights)
    ]
    needed = (2 * R.values.size + sum(sizes)) * R.values.itemsize
    memory.require(needed, "selected inversion", "use lsops.variances with method='random'")
    Z = new_triangle(nodes, R.dtype, scratch.current())

    def make_worker(halted: Array) -> schedule.Worker:
        work = *(np.empty(size, R.dtype) for size in sizes[:2]), np.empty(sizes[2], np.int64)
        run = partial(_invert, dependent, *work, halted)
        if isinstance(R, DiskTriangle) and isinstance(Z, DiskTriangle):
            return lambda _, blocks: _invert_on_disk(R, Z, blocks[::-1], run, halted)
        return lambda _, blocks: run(blocks, nodes, R.values, Z.values)

    flops, downwards = 2.0 * widths * heights**2, np.arange(widths.size)[::-1].copy()
    plan = schedule.Schedule([], downwards, 0, float(flops.sum()))
    schedule.execute(plan, flops, make_worker, "inverting")
    return Z


def _invert_on_disk(
    R: DiskTriangle, Z: DiskTriangle, blocks: Array, run: Callable[..., None], halted: Array
) -> None:
    """Keep in memory a batch of R and of Z, and the later blocks of Z that it reaches."""
    nodes, inverse = R.nodes, Window(Z)
    for window in R.reading(blocks, R.room // 2, backwards=True):
        part = window.blocks
        later = others(
            nodes.owner[listed(nodes.indptr, nodes.indices, part)], part, nodes.parent.size
        )
        inverse.show(part, int(Z.sizes(later).sum())).fill(0)
        inverse.consult(later)
        run(part[::-1].copy(), inverse.nodes, window.values, inverse.values)
        if halted[0]:
            return
        inverse.move(part, writes=True)


def quadratic_forms(Z: BlockTriangle, M: Rows) -> Array:
    """Return the diagonal of ``M Z Mᴴ``, with NaN where a row needs entries that Z lacks."""
    forms, first = np.zeros(M.m), Z.nodes.first
    if not isinstance(Z, DiskTriangle):
        _forms(Z.nodes, Z.values, first[0], first[-1], M, forms)
        return forms
    for window in Z.reading(np.arange(first.size - 1), Z.room):
        rows = first[window.blocks[0]], first[window.blocks[-1] + 1]
        _forms(window.nodes, window.values, *rows, M, forms)
    return forms


def diagonal(Z: BlockTriangle) -> Array:
    """Return the diagonal of a factor or of its selected inverse, in memory or on disk."""
    return quadratic_forms(Z, Rows.identity(Z.nodes.owner.size - 1, Z.dtype))


def rounding_in_forms(R: BlockTriangle, Z: BlockTriangle, M: Rows) -> Array:
    """Estimate what rounding has done to `quadratic_forms`, which cancel if R is nearly singular.

    An error E in the later part of Z reaches the rest as ``WEWᴴ``, where ``W = R⁻¹·diag(R)``.
    """
    identity = Rows.identity(M.n, R.dtype)
    roots = np.sqrt(abs(quadratic_forms(Z, identity)))[:, None]
    errors = quadratic_forms(R, identity)[:, None] * roots * noise(M.n, _PROBES, R.dtype)
    inherited = np.mean(abs(M.dot(R.solve(errors))) ** 2, axis=1)
    return EPS * (inherited + M.magnitudes().dot(roots)[:, 0] ** 2)


@kernel
def _invert(
    dependent: Array,
    later: Array,
    work: Array,
    places: Array,
    halted: Array,
    blocks: Array,
    nodes: Supernodes,
    values: Array,
    Z: Array,
) -> None:
    for s in blocks:
        if halted[0]:
            return
        w, h = nodes.first[s + 1] - nodes.first[s], nodes.indptr[s + 1] - nodes.indptr[s]
        R, out, rest = values[nodes.offsets[s] :], Z[nodes.offsets[s] :], h - w
        for i in range(w):  # one solve turns [I R_JS] into [R_JJ⁻¹ U]
            for t in span(0, h):
                work[i * h + t] = R[i * h + t] if t >= w else 0
            work[i * h + i] = 0 if dependent[nodes.first[s] + i] else 1
        trsm(RIGHT, LOWER, PLAIN, PLAIN, h, w, 1.0, R, h, work, h)
        gemm(ADJOINT, PLAIN, w, w, w, 1.0, work, h, work, h, 0.0, out, h)
        if rest:
            _gather(
                nodes, Z, nodes.indices[nodes.indptr[s] + w : nodes.indptr[s + 1]], places, later
            )
            gemm(PLAIN, PLAIN, rest, w, rest, -1.0, later, rest, work[w:], h, 0.0, out[w:], h)
            gemm(ADJOINT, PLAIN, w, w, rest, -1.0, work[w:], h, out[w:], h, 1.0, out, h)


@step
def _gather(nodes: Supernodes, Z: Array, columns: Array, places: Array, out: Array) -> None:
    """Copy the square of Z on these columns, in full."""
    size = columns.size
    for i in range(size):
        s = nodes.owner[columns[i]]
        pattern = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
        if i == 0 or s != nodes.owner[columns[i - 1]]:
            p = 0
            for t in span(i, size):
                while pattern[p] < columns[t]:
                    p += 1
                places[t] = p
        row = Z[nodes.offsets[s] + places[i] * pattern.size :]
        for t in span(i, size):
            out[t * size + i], out[i * size + t] = row[places[t]].conjugate(), row[places[t]]
        out[i * size + i] = row[places[i]].real  # imaginary rounding here would grow at each block


@kernel
def _forms(nodes: Supernodes, Z: Array, first: int, stop: int, M: Rows, forms: Array) -> None:
    """Add the terms that use the rows of Z from `first` to `stop`."""
    for i in range(forms.size):
        for p in span(M.indptr[i], M.indptr[i + 1]):
            j = M.indices[p]
            if not first <= j < stop:
                continue
            s = nodes.owner[j]
            pattern = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
            row = Z[nodes.offsets[s] + (j - nodes.first[s]) * pattern.size :]
            for q in span(M.indptr[i], M.indptr[i + 1]):
                if M.indices[q] >= j:
                    t = _search(pattern, M.indices[q])
                    term = real_dot(M.data[q], M.data[p] * row[t]) if t >= 0 else np.nan
                    forms[i] += term if p == q else 2 * term


@step
def _search(values: Array, wanted: int) -> int:
    low, high = 0, values.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < wanted else (low, middle)
    return low if values[low] == wanted else -1
