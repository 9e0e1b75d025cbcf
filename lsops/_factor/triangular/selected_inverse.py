"""The entries of ``(RᴴR)⁻¹`` that lie in the pattern of R (Takahashi; Erisman and Tinney, 1975).

For a block of rows J that reaches the later columns S, and ``U = R_JJ⁻¹R_JS``::

    Z_JS = −U Z_SS        Z_JJ = R_JJ⁻¹R_JJ⁻ᴴ − Z_JS Uᴴ

Z_SS lies in the pattern and is known already. BLAS sees each of these transposed.
"""

import numpy as np

from ..._compiled import memory
from ..._compiled.blas import ADJOINT, LOWER, PLAIN, RIGHT, gemm, trsm
from ..._compiled.jit import Array, kernel, step
from ..._compiled.lanes import real_dot
from ..._compiled.loops import span
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from .. import schedule
from .by_blocks import BlockTriangle


def selected_inverse(R: BlockTriangle, dependent: Array) -> BlockTriangle:
    """Return the inverse on the independent columns, laid out like R."""
    nodes = R.nodes
    widths, heights = nodes.widths(), nodes.heights()
    sizes = [
        int(size.max(initial=0)) for size in ((heights - widths) ** 2, widths * heights, heights)
    ]
    needed = (2 * R.values.size + sum(sizes)) * R.values.itemsize
    memory.require(needed, "selected inversion", "use lsops.variances with method='random'")
    Z = np.zeros_like(R.values)

    def make_worker(halted: Array) -> schedule.Worker:
        work = (
            np.empty(sizes[0], R.dtype),
            np.empty(sizes[1], R.dtype),
            np.empty(sizes[2], np.int64),
        )
        return lambda _, blocks: _invert(blocks, nodes, R.values, dependent, Z, *work, halted)

    flops = float((2.0 * widths * heights**2).sum())
    schedule.execute(
        schedule.Schedule([], np.arange(widths.size)[::-1].copy(), 0, flops), make_worker
    )
    return BlockTriangle(nodes, Z)


def quadratic_forms(Z: BlockTriangle, M: Rows) -> Array:
    """Return the diagonal of ``M Z Mᴴ``, with NaN where a row needs entries that Z lacks."""
    forms = np.zeros(M.m)
    _forms(Z.nodes, Z.values, M, forms)
    return forms


@kernel
def _invert(
    blocks: Array,
    nodes: Supernodes,
    values: Array,
    dependent: Array,
    Z: Array,
    later: Array,
    work: Array,
    places: Array,
    halted: Array,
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


@kernel
def _forms(nodes: Supernodes, Z: Array, M: Rows, forms: Array) -> None:
    for i in range(forms.size):
        for p in span(M.indptr[i], M.indptr[i + 1]):
            j = M.indices[p]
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
