"""The null vectors that the pattern of a matrix shows, and projection away from them."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import threads
from .._compiled.jit import Array
from .._sparse.potentials import null_potentials
from .._sparse.rows import Rows
from .cholesky.factorize import cholesky_factor
from .plans import Plans

_WELL_CONDITIONED = 1e-3  # so that two passes through the normal equations leave only rounding


class NullVectors:
    """The span of the columns of a sparse N. Projecting takes time in proportion to its entries."""

    def __init__(self, N: Rows, mismatch: float) -> None:
        self.vectors, self.dimension = N, N.n
        #: The relative change in A's entries that would make them exactly null.
        self.mismatch = mismatch
        self._factor = None if N.profile.longest == 1 else cholesky_factor(N, Plans(), 1e-12)

    @property
    def is_sound(self) -> bool:
        """Whether the columns are far enough from dependent for `part` to be accurate."""
        factor = self._factor
        return factor is None or (
            factor.rank == self.dimension and factor.sigma > _WELL_CONDITIONED
        )

    def part(self, X: Array) -> Array:
        """Return the part of X that lies in the span."""
        N, factor = self.vectors, self._factor
        if factor is None:  # the columns are orthogonal
            return N.dot(N.adjoint_dot(X) / N.column_norms[:, None] ** 2)
        part = N.dot(factor.solve(factor.solve_adjoint(N.adjoint_dot(X))))
        return part + N.dot(factor.solve(factor.solve_adjoint(N.adjoint_dot(X - part))))


def structural_null_vectors(A: Rows, indicators: Callable[[], list[Array]]) -> NullVectors | None:
    """Find one for each free component of a graph, or of two successive sets of indicators.

    Every row is checked against them. Empty columns are left out.
    """
    used = A.column_norms > 0
    if 2 * A.profile.pairs > A.m - A.profile.singles:
        graphs = [used]
    else:
        sets = indicators()
        several = [chosen for chosen in sets if np.count_nonzero(chosen) > 1]
        graphs = [one | other for one, other in itertools.pairwise(several)]
        # An intercept is a set of one. A covariate is too, and soon shows itself by failing.
        graphs += [several[-1] | one for one in sets[len(several) :] if several]
    found: list[Any] = [None] * len(graphs)

    def find(k: int) -> None:
        found[k] = null_potentials(A, graphs[k] & used)

    threads.run([partial(find, k) for k in range(len(graphs))])
    found = [one for one in found if one.values.any() and abs(one.values).max() < 1e100]
    if not found:
        return None
    parts = [_disjoint_columns(one.roots, one.values) for one in found]
    N = (
        parts[0]
        if len(parts) == 1
        else Rows.of(sp.hstack([part.to_scipy() for part in parts], "csr"))
    )
    vectors = NullVectors(N, max(one.mismatch for one in found))
    return vectors if vectors.is_sound else None


def _disjoint_columns(labels: Array, values: Array) -> Rows:
    """Return a column for each label that has a nonzero value, holding those values."""
    present = values != 0
    labels = labels[present]
    numbers = np.cumsum(np.bincount(labels, minlength=1) > 0)
    indptr = np.zeros(present.size + 1, np.int64)
    np.cumsum(present, out=indptr[1:])
    return Rows(indptr, (numbers - 1).astype(np.uint32)[labels], values[present], int(numbers[-1]))
