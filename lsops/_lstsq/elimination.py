"""The exact elimination of columns that share no row, such as the largest factor of a design.

With Q for those columns at unit length, and C for the others, what is left is ``(I − QQᴴ)C``.
Once the rows are grouped by their column of Q, a product with that takes a single pass over C.
"""

import itertools
from functools import cached_property, partial

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, kernel
from .._compiled.lanes import bind, load, real_dot, store, zero
from .._compiled.loops import prefetch, span
from .._compiled.vectors import norm, reciprocal
from .._operators.base import DECAY, GAIN, Operator, Sweep
from .._operators.composite import residual_sweep
from .._operators.regrouped import LONGEST
from .._operators.sparse import on_threads
from .._operators.storage import Storage
from .._sparse.products import add_row, effort_of, row_product, shares
from .._sparse.rows import Rows
from .._sparse.sorting import group

_LEAST_LEFT = 1e-10  # of a squared norm


class Eliminated(Operator):
    """``(I − QQᴴ)C``, on the rows of A in another order. It ignores the eliminated unknowns."""

    def __init__(self, A: Rows, columns: Array) -> None:
        super().__init__(A.data.dtype, (A.m, A.n))
        self.columns = columns  #: a mask
        heads = np.flatnonzero(columns)
        # Nearby groups of one size come together, so that the processor can foresee their ends.
        ranks = heads // 4096 * (LONGEST + 1) + np.minimum(A.column_counts[heads], LONGEST)
        self._heads = heads[group(ranks, int(ranks.max()) + 1)[1]]
        count = self._heads.size
        groups = np.full(A.n, count, np.uint32)  # the last group has the rows that meet none
        groups[self._heads] = np.arange(count)
        keys, (starts, places) = np.empty(A.m, np.uint32), np.zeros((2, count + 2), np.int64)
        _count_groups(A, groups, keys, starts, places)
        size, self._scale = places[-1], reciprocal(A.column_norms)
        self._C = Rows(
            np.empty(A.m + 1, np.int64), np.empty(size, np.uint32), np.empty(size, self.dtype), A.n
        )
        self._order, units = np.empty(A.m, np.uint32), np.zeros(A.m, self.dtype)
        self._work = places + starts
        self._C.indptr[-1], shared = size, (A, groups, keys, self._scale, starts.copy(), places)
        filled = self._order, units, self._C
        cuts = itertools.pairwise(self._cuts(len(shares(A.csr, 1))))
        threads.run([partial(_gather_groups, *shared, *filled, *ends) for ends in cuts])
        self._Q = Rows(starts, np.arange(A.m, dtype=np.uint32), units, A.m)  # transposed
        self._norms = A.column_norms

    @cached_property
    def column_norms(self) -> Array:
        """What is left of each column's norm, or all of it if only rounding may be left."""
        taken, sums = np.zeros(self.shape[1]), np.zeros(self.shape[1], self.dtype)
        _add_taken(self._Q.indptr, self._Q.data, self._C, self._scale, sums, taken)
        return self._norms * np.sqrt(np.where(taken < 1 - _LEAST_LEFT, 1 - taken, 1))

    def _locate(self) -> Storage:
        storage = Storage(self.shape[0])
        storage.frobenius = norm(self._norms)  # a bound, which serves for scaling
        return storage

    def split(self, b: Array) -> tuple[Array, Array]:
        """Return b as this operator fits it, and the x that fits the rest."""
        b, x = b.take(self._order, axis=0), np.zeros((self.shape[1], b.shape[1]), b.dtype)
        fit = self._weights(b)
        x[self._heads] = self._scale[self._heads, None] * fit[:-1]
        b -= self._Q.adjoint_dot(fit.conj()).conj()
        return b, x

    def complete(self, X: Array) -> Array:
        """Return X with the eliminated unknowns that best cancel the others."""
        X = X.copy()
        X[self._heads] = -self._scale[self._heads, None] * self._weights(self._C.dot(X))[:-1]
        return X

    def _weights(self, Y: Array) -> Array:
        return self._Q.dot(Y.conj()).conj()

    def forward(self, X: Array) -> Array:
        Y = np.zeros((self.shape[0], X.shape[1]), X.dtype)
        residual_sweep(self, X, Y, -1.0)
        return Y

    def backward(self, Y: Array) -> Array:
        return residual_sweep(self, np.zeros((self.shape[1], Y.shape[1]), Y.dtype), Y.copy(), 0.0)

    def _cuts(self, count: int) -> list[int]:
        """Return the groups at which so many equal shares of the work start, and their number."""
        inner = self._work.searchsorted(self._work[-1] * np.arange(1, count) // count)
        return [0, *inner.tolist(), self._work.size - 1]

    def sweep(self, V: Array, U: Array, Z: Array, control: Array) -> Sweep:
        count, starts = len(shares(self._C.csr, 2 * effort_of(V), self.shape[1])), self._Q.indptr
        cuts = self._cuts(count)

        def share(k: int, Z: Array, squares: Array) -> Sweep:
            shared = starts[cuts[k] : cuts[k + 1] + 1], self._Q.data, *self._C.csr
            return bind(_sweep_groups, shared, V, U, Z, control, squares)

        return on_threads(share, count, Z, control)


@kernel
def _count_groups(A: Rows, groups: Array, keys: Array, starts: Array, places: Array) -> None:
    """Find each row's group, and where the rows and the entries of each group will start."""
    last = np.uint32(starts.size - 2)
    for i in range(keys.size):
        key = last
        for p in span(A.indptr[i], A.indptr[i + 1]):
            key = min(key, groups[A.indices[p]])
        keys[i] = key
        starts[key + 1] += 1
        places[key + 1] += A.indptr[i + 1] - A.indptr[i] - (key < last)
    for g in range(1, starts.size):
        starts[g] += starts[g - 1]
        places[g] += places[g - 1]


@kernel
def _gather_groups(
    A: Rows,
    groups: Array,
    keys: Array,
    scale: Array,
    starts: Array,
    places: Array,
    order: Array,
    units: Array,
    C: Rows,
    first: int,
    stop: int,
) -> None:
    """Copy the rows of the groups from `first` to `stop`."""
    last = np.uint32(starts.size - 2)
    for i in range(keys.size):
        key, later = keys[i], keys[min(i + 16, keys.size - 1)]
        if first <= later < stop:
            prefetch(C.data, places[later])
            prefetch(C.indices, places[later])
            prefetch(C.indptr, starts[later])
            prefetch(units, starts[later])
            prefetch(order, starts[later])
        if not first <= key < stop:
            continue
        row, q = np.uint64(starts[key]), np.uint64(places[key])
        order[row], C.indptr[row] = i, q
        for p in span(A.indptr[i], A.indptr[i + 1]):
            j = A.indices[p]
            if groups[j] < last:
                units[row] = scale[j] * A.data[p]
            else:
                C.indices[q], C.data[q] = j, A.data[p]
                q += np.uint64(1)
        starts[key], places[key] = row + np.uint64(1), q


@kernel
def _add_taken(
    starts: Array, units: Array, C: Rows, scale: Array, sums: Array, taken: Array
) -> None:
    """Add up the squares of QᴴC by column, with C's columns at unit length."""
    for g in range(starts.size - 2):
        for i in span(starts[g], starts[g + 1]):
            for p in span(C.indptr[i], C.indptr[i + np.uint64(1)]):
                sums[C.indices[p]] += units[i].conjugate() * C.data[p]
        for p in span(C.indptr[starts[g]], C.indptr[starts[g + 1]]):
            j = C.indices[p]
            part = scale[j] * sums[j]
            taken[j], sums[j] = taken[j] + real_dot(part, part), 0


@kernel
def _sweep_groups(
    starts: Array,
    units: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    v: Array,
    u: Array,
    z: Array,
    control: Array,
    out: Array,
) -> None:
    """Sweep with u projected as a whole, so that rounding cannot build up along Q."""
    gain, decay, squares = load(control, GAIN), load(control, DECAY), zero(control)
    one = np.uint64(1)
    for g in range(starts.size - 1):
        along = zero(u)
        for i in span(starts[g], starts[g + 1]):
            entry = gain * row_product(indices, data, indptr[i], indptr[i + one], v) - decay * load(
                u, i
            )
            store(u, i, entry)
            along += units[i].conjugate() * entry
        for i in span(starts[g], starts[g + 1]):
            entry = load(u, i) - units[i] * along
            store(u, i, entry)
            squares += real_dot(entry, entry)
            add_row(indices, data, indptr[i], indptr[i + one], entry, z)
    store(out, 0, load(out, 0) + squares)
