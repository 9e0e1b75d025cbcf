"""Changes in f for a move of each unknown, a group at a time (Curtis, Powell and Reid, 1974).

Columns that share no row form a group, and one evaluation serves them all.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array, kernel
from ..._compiled.loops import span
from ..._compiled.vectors import norm
from ..._operators import checks
from ..._sparse.rows import Rows
from ..._sparse.sorting import group
from .jacobian import array_norms

#: Gives f at each of some points, which it may overwrite.
Evaluate = Callable[[Iterable[Array]], Iterable[Array]]


class DenseGroups:
    """Each column is its own group. The entries of a Jacobian are an m×n array."""

    def __init__(self, m: int, n: int) -> None:
        self._shape, self.count = (m, n), n

    def slopes(self, evaluate: Evaluate, x: Array, f: Array, offsets: Array) -> Array:
        """Return the change in f for the offset of each unknown, over that; zero if it is zero."""
        entries, moves = np.zeros(self._shape), offsets.tolist()
        chosen = [j for j, move in enumerate(moves) if move]
        x = x.astype(offsets.dtype, copy=False)
        for j, values in zip(chosen, evaluate(_moved(x, j, moves[j]) for j in chosen), strict=True):
            _set_column(entries, j, values, f, moves[j].real or moves[j].imag)
        return entries

    def spread(self, values: Array) -> Array:
        """Return a value for each entry, given one for each column."""
        return values

    def norms(self, entries: Array) -> Array:
        return array_norms(entries)

    def norms_within(self, f: Array) -> Array | float:
        """Return the norm of f over the rows of each column."""
        return norm(f)

    def matrix(self, entries: Array) -> Any:
        return entries


class SparseGroups:
    """The same for a pattern, whose entries are a vector."""

    def __init__(self, pattern: Rows) -> None:
        self._pattern, self._groups = pattern, column_groups(pattern)
        self.count = int(self._groups.max(initial=-1)) + 1
        self._entries = group(self._groups[pattern.indices].astype(np.int32), self.count)
        self._rows = np.repeat(np.arange(pattern.indptr.size - 1), pattern.lengths())

    def slopes(self, evaluate: Evaluate, x: Array, f: Array, offsets: Array) -> Array:
        entries, (starts, order) = np.zeros(self._rows.size), self._entries
        chosen = np.flatnonzero(np.bincount(self._groups[offsets != 0])).tolist()
        points = (x + (self._groups == g) * offsets for g in chosen)
        for g, values in zip(chosen, evaluate(points), strict=True):
            rows = self._rows[places := order[starts[g] : starts[g + 1]]]
            entries[places] = values[rows] - f[rows]
        with np.errstate(all="ignore"):  # the Jacobian is checked afterwards
            entries /= self.spread(np.where(offsets, offsets.real + offsets.imag, np.inf))
        return entries

    def spread(self, values: Array) -> Array:
        return values[self._pattern.indices]

    def norms(self, entries: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._pattern._replace(data=entries).column_norms

    def norms_within(self, f: Array) -> Array | float:
        return self.norms(f[self._rows])

    def matrix(self, entries: Array) -> Any:
        return self._pattern._replace(data=entries).to_scipy()


Groups = DenseGroups | SparseGroups


def _moved(x: Array, j: int, move: complex) -> Array:
    x = x.copy()
    x[j] += move
    return x


@kernel
def _set_column(entries: Array, j: int, values: Array, f: Array, move: float) -> None:
    for i in range(f.size):
        entries[i, j] = (values[i] - f[i]) / move


def read_groups(sparsity: Any, shape: tuple[int, int]) -> Groups:
    if sparsity is None:
        return DenseGroups(*shape)
    if sp.issparse(sparsity):
        sparsity = checks.checked_sparse(sparsity, "jac_sparsity")
    else:
        sparsity = np.atleast_2d(checks.numeric(sparsity, "jac_sparsity"))
    if sparsity.shape != shape:
        raise ValueError(f"`jac_sparsity` must have shape {shape}, got {sparsity.shape}")
    marks = sp.csr_array(sparsity, copy=True)
    marks.data = np.ones(marks.data.size)  # a stored zero marks an entry too
    marks.sum_duplicates()
    return SparseGroups(Rows.of(marks))


def column_groups(pattern: Rows) -> Array:
    """Colour the columns so that those of one colour share no row.

    The greedy choice is made in the given order and with the longest columns first; the better is
    kept.
    """
    columns, best = pattern.transposed(), np.arange(pattern.n)
    fewest = int(pattern.lengths().max(initial=0))
    for order in np.arange(pattern.n), np.argsort(-columns.lengths(), kind="stable"):
        if best.max(initial=0) < fewest:
            break
        groups, taken = np.full(pattern.n, pattern.n), np.full(pattern.n + 1, -1)
        for part in np.array_split(order, 1 + pattern.indices.size * fewest // 10**8):
            _colour(pattern, columns, part, groups, taken)
        best = groups if groups.max(initial=0) < best.max(initial=0) else best
    return best


@kernel
def _colour(rows: Rows, columns: Rows, order: Array, groups: Array, taken: Array) -> None:
    for j in order:
        for p in span(columns.indptr[j], columns.indptr[j + 1]):
            i = columns.indices[p]
            for q in span(rows.indptr[i], rows.indptr[i + 1]):
                taken[groups[rows.indices[q]]] = j
        first = 0
        while taken[first] == j:
            first += 1
        groups[j] = first
