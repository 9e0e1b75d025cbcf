"""An upper triangular factor held as dense blocks, and solves with it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, reduction
from .._compiled.lanes import bind, load, store, zero
from .._compiled.loops import span
from .supernodes import Supernodes

# Up to this many pivots, a block is cheaper to use through its indices than to gather for SIMD.
_NARROW = 2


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
    for s in range(first.size - 2, -1, -1):
        width, columns = first[s + 1] - first[s], indices[indptr[s] : indptr[s + 1]]
        if width > _NARROW:
            for t in span(width, columns.size):
                store(near, t, load(x, columns[t]))
        for i in range(width - 1, -1, -1):
            row, total = values[offsets[s] + i * columns.size :], zero(x)
            if width > _NARROW:
                for u in range(np.uint64(i + 1), np.uint64(columns.size)):
                    total += row[u] * load(near, u)
            else:
                for t in span(i + 1, columns.size):
                    total += row[t] * load(x, columns[t])
            solved = (1 / row[i].real) * (load(x, first[s] + i) - total)
            store(x, first[s] + i, solved)
            store(near, i, solved)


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
        width, columns = first[s + 1] - first[s], indices[indptr[s] : indptr[s + 1]]
        if width <= _NARROW:
            for i in range(width):
                row = values[offsets[s] + i * columns.size :]
                solved = (1 / row[i].real) * load(x, columns[i])
                store(x, columns[i], solved)
                for t in span(i + 1, columns.size):
                    store(x, columns[t], load(x, columns[t]) - row[t].conjugate() * solved)
            continue
        for t in span(0, columns.size):
            store(near, t, load(x, columns[t]))
        for i in range(width):
            row = values[offsets[s] + i * columns.size :]
            solved = (1 / row[i].real) * load(near, i)
            store(near, i, solved)
            for u in range(np.uint64(i + 1), np.uint64(columns.size)):
                store(near, u, load(near, u) - row[u].conjugate() * solved)
        for t in span(0, columns.size):
            store(x, columns[t], load(near, t))
