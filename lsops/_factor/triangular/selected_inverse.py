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
from ..._compiled.loops import span
from ..._compiled.vectors import EPS, noise
from ..._sparse.forms import Forms
from ..._sparse.rows import Rows
from ..._symbolic.supernodes import Supernodes
from .. import schedule
from .by_blocks import BlockTriangle
from .on_disk import DiskTriangle, Window, listed, new_triangle, others

PROBES = 4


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


def bilinear_forms(Z: BlockTriangle, wanted: Forms) -> Array:
    """Return these entries of ``M Z Mᴴ``, with NaN for any that needs entries that Z lacks."""
    forms, first = np.zeros(wanted.size, Z.dtype), Z.nodes.first
    add_terms = partial(_forms, *wanted, trees(Z.nodes), forms)
    if not isinstance(Z, DiskTriangle):
        add_terms(Z.nodes, Z.values, first[0], first[-1])
        return forms
    for window in Z.reading(np.arange(first.size - 1), Z.room):
        add_terms(
            window.nodes, window.values, first[window.blocks[0]], first[window.blocks[-1] + 1]
        )
    return forms


def diagonal(Z: BlockTriangle) -> Array:
    """Return the diagonal of a factor or of its selected inverse, in memory or on disk."""
    return bilinear_forms(Z, Forms.of(Rows.identity(Z.nodes.owner.size - 1, Z.dtype))).real


def trees(nodes: Supernodes) -> Array:
    """Return the root of each block's elimination tree. Between trees, the inverse is zero."""
    roots = np.empty_like(nodes.parent)
    _find_roots(nodes.parent, roots)
    return roots


def rounding_in_forms(R: BlockTriangle, roots: Array, M: Rows) -> Array:
    """Estimate the rounding in the diagonal of ``M Z Mᴴ``, given the roots of Z's diagonal.

    An error E in the later part of Z reaches the rest as ``WEWᴴ``, where ``W = R⁻¹·diag(R)``.
    """
    errors = (diagonal(R) * roots)[:, None] * noise(M.n, PROBES, R.dtype)
    inherited = np.mean(abs(M.dot(R.solve(errors))) ** 2, axis=1)
    return EPS * (inherited + M.magnitudes().dot(roots[:, None])[:, 0] ** 2)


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
        if w == 1:  # as in a band, where the calls of BLAS would take most of the time
            columns = nodes.indices[nodes.indptr[s] + 1 : nodes.indptr[s + 1]]
            gather(nodes, Z, columns, places, later)
            _invert_row(R, rest, dependent[nodes.first[s]], later, out)
            continue
        for i in range(w):  # one solve turns [I R_JS] into [R_JJ⁻¹ U]
            for t in span(0, h):
                work[i * h + t] = R[i * h + t] if t >= w else 0
            work[i * h + i] = 0 if dependent[nodes.first[s] + i] else 1
        trsm(RIGHT, LOWER, PLAIN, PLAIN, h, w, 1.0, R, h, work, h)
        gemm(ADJOINT, PLAIN, w, w, w, 1.0, work, h, work, h, 0.0, out, h)
        if rest:
            gather(
                nodes, Z, nodes.indices[nodes.indptr[s] + w : nodes.indptr[s + 1]], places, later
            )
            gemm(PLAIN, PLAIN, rest, w, rest, -1.0, later, rest, work[w:], h, 0.0, out[w:], h)
            gemm(ADJOINT, PLAIN, w, w, rest, -1.0, work[w:], h, out[w:], h, 1.0, out, h)


@step
def _invert_row(R: Array, rest: int, is_dependent: bool, later: Array, out: Array) -> None:
    inverse = 1 / R[0].real
    for t in span(0, rest):
        out[1 + t] = 0
    for i in range(rest):
        factor, row = inverse * R[1 + i], later[i * rest :]
        for t in span(0, rest):
            out[1 + t] -= factor * row[t]
    total = 0.0 if is_dependent else inverse
    for t in span(0, rest):
        total -= (out[1 + t] * R[1 + t].conjugate()).real
    out[0] = inverse * total


@step
def locate(nodes: Supernodes, columns: Array, i: int, places: Array) -> int:
    """Return where row ``columns[i]`` starts, and find the columns from there on within it.

    It must be called for each i in turn, as the rows of a block share their `places`.
    """
    s = nodes.owner[columns[i]]
    pattern = nodes.indices[nodes.indptr[s] : nodes.indptr[s + 1]]
    if i == 0 or s != nodes.owner[columns[i - 1]]:
        p = 0
        for t in span(i, columns.size):
            while pattern[p] < columns[t]:
                p += 1
            places[t] = p
    return nodes.offsets[s] + places[i] * pattern.size


@step
def gather(nodes: Supernodes, Z: Array, columns: Array, places: Array, out: Array) -> None:
    """Copy the square of Z on these columns, in full."""
    size = columns.size
    for i in range(size):
        row = Z[locate(nodes, columns, i, places) :]
        for t in span(i, size):
            out[t * size + i], out[i * size + t] = row[places[t]].conjugate(), row[places[t]]
        out[i * size + i] = row[places[i]].real  # imaginary rounding here would grow at each block


@step
def place_of(nodes: Supernodes, i: int, j: int) -> int:
    """Return where the entry in row i and column j ≥ i is stored, or −1 if it is not."""
    s = nodes.owner[i]
    start, stop = nodes.indptr[s], nodes.indptr[s + 1]
    low = start + (i - nodes.first[s])
    high = min(stop - 1, low + np.int64(j - i))
    if nodes.indices[high] <= j:  # as always on the diagonal and in a band
        low = high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if nodes.indices[middle] < j else (low, middle)
    row = nodes.offsets[s] + (i - nodes.first[s]) * (stop - start)
    return row + (low - start) if nodes.indices[low] == j else -1


@kernel
def _forms(
    M: Rows,
    left: Array,
    right: Array,
    tree: Array,
    forms: Array,
    nodes: Supernodes,
    Z: Array,
    first: int,
    stop: int,
) -> None:
    """Add the terms that use the rows of Z from `first` to `stop`."""
    for k in range(forms.size):
        is_diagonal = left[k] == right[k]  # so that its terms come in conjugate pairs
        for p in span(M.indptr[left[k]], M.indptr[left[k] + 1]):
            for q in span(
                np.int64(p) if is_diagonal else M.indptr[right[k]], M.indptr[right[k] + 1]
            ):
                i, j = min(M.indices[p], M.indices[q]), max(M.indices[p], M.indices[q])
                if not first <= i < stop:
                    continue
                t = place_of(nodes, i, j)
                if t >= 0:
                    entry = Z[t] if i == M.indices[p] else Z[t].conjugate()
                    term = M.data[p] * entry * M.data[q].conjugate()
                    forms[k] += (1 + (p != q)) * term.real if is_diagonal else term
                elif tree[nodes.owner[i]] == tree[nodes.owner[j]]:
                    forms[k] = np.nan


@kernel
def _find_roots(parent: Array, roots: Array) -> None:
    for s in range(parent.size - 1, -1, -1):
        roots[s] = s if parent[s] == parent.size else roots[parent[s]]
