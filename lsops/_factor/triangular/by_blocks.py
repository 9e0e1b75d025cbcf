"""An upper triangular factor held as dense blocks, and solves with it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array, reduction
from ..._compiled.lanes import bind, load, store, zero
from ..._compiled.loops import prefetch, span, tail
from ..._symbolic.supernodes import Supernodes

# Up to this many pivots, a block is cheaper to use through its indices than to gather for SIMD.
_NARROW = 2
_AHEAD = 512  # entries


class BlockTriangle(NamedTuple):
    """R, with a real diagonal. The row of a dependent column is that of the identity."""

    nodes: Supernodes
    values: Array

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def nnz(self) -> int:
        return self.values.size

    def solve(self, X: Array) -> Array:
        """Overwrite the block X with ``R⁻¹X`` and return it."""
        return self._run(_back_substitute, X)

    def solve_adjoint(self, X: Array) -> Array:
        """Overwrite the block X with ``R⁻ᴴX`` and return it."""
        return self._run(_forward_substitute, X)

    def _run(self, substitute: Any, X: Array) -> Array:
        bind(substitute, (*self.nodes[:4], self.values), X, np.empty_like(X))()
        return X

    def to_scipy(self) -> Any:
        """Return a CSR array without the padding."""
        nodes, n = self.nodes, self.nodes.owner.size - 1
        lengths = nodes.heights()[nodes.owner[:n]]
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        shifts = np.repeat(nodes.indptr[nodes.owner[:n]] - indptr[:-1], lengths)
        indices = nodes.indices[np.arange(indptr[-1]) + shifts].astype(np.int64)
        R = sp.triu(sp.csr_array((self.values, indices, indptr), (n, n)), format="csr")
        R.eliminate_zeros()
        return R


@reduction
def _back_substitute(
    first: Array,
    indptr: Array,
    indices: Array,
    offsets: Array,
    values: Array,
    x: Array,
    near: Array,
) -> None:
    fetched = values.size
    for s in range(first.size - 2, -1, -1):
        width, height = first[s + 1] - first[s], indptr[s + 1] - indptr[s]
        columns = tail(indices, indptr[s])
        if width > _NARROW:
            for t in span(width, height):
                store(near, t, load(x, columns[t]))
        for i in range(width - 1, -1, -1):
            start = offsets[s] + i * height
            while fetched > start - _AHEAD:  # the hardware does not foresee this zigzag
                fetched -= 8
                prefetch(values, fetched)
            row, total = tail(values, start), zero(x)
            if width > _NARROW:
                for u in range(np.uint64(i + 1), np.uint64(height)):
                    total += row[u] * load(near, u)
            else:
                for t in span(i + 1, height):
                    total += row[t] * load(x, columns[t])
            j = np.uint64(first[s] + i)
            solved = (1 / row[np.uint64(i)].real) * (load(x, j) - total)
            store(x, j, solved)
            store(near, np.uint64(i), solved)


@reduction
def _forward_substitute(
    first: Array,
    indptr: Array,
    indices: Array,
    offsets: Array,
    values: Array,
    x: Array,
    near: Array,
) -> None:
    for s in range(first.size - 1):
        width, height = first[s + 1] - first[s], indptr[s + 1] - indptr[s]
        columns = tail(indices, indptr[s])
        if width <= _NARROW:
            for i in span(0, width):
                row = tail(values, offsets[s] + np.int64(i) * height)
                solved = (1 / row[i].real) * load(x, columns[i])
                store(x, columns[i], solved)
                for t in span(i + np.uint64(1), height):
                    store(x, columns[t], load(x, columns[t]) - row[t].conjugate() * solved)
            continue
        for t in span(0, height):
            store(near, t, load(x, columns[t]))
        for i in span(0, width):
            row = tail(values, offsets[s] + np.int64(i) * height)
            solved = (1 / row[i].real) * load(near, i)
            store(near, i, solved)
            for u in range(i + np.uint64(1), np.uint64(height)):
                store(near, u, load(near, u) - row[u].conjugate() * solved)
        for t in span(0, height):
            store(x, columns[t], load(near, t))
