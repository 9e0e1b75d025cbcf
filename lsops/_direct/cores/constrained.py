"""Direct elimination for the KKT system of ``min ‖Ax − b‖, Bx = c`` (Björck and Duff, 1980, §2).

Pivoting on the constraint rows gives ``x₁ = B₁⁻¹(c − B₂x₂)``. That leaves a problem in x₂ without
constraints, whose matrix is the Schur complement ``A₂ − A₁B₁⁻¹B₂``, and which any method can solve.
"""

from collections.abc import Callable

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import reciprocal
from ..._factor.lu.factorize import eliminate
from ..._problem.feasibility import Equilibrated
from ..._sparse.balance import balance, has_wide_range
from ..._sparse.rows import Rows
from .base import Core

# Along a chain of constraints, a loose threshold would let the basis grow exponentially.
_THRESHOLD = 0.99
_DOUBTFUL = 1e-8  # a pivot, in a row of unit size


def _independent(T: Rows, is_constraint: Array, rcond: float) -> Array:
    """Return a mask of constraints that span the others, as judged in their own units."""
    rows, mask = np.flatnonzero(is_constraint), np.zeros(T.m, bool)
    found = eliminate(Equilibrated(T.selected(rows)).B, np.ones(T.n), None, _THRESHOLD, rcond)
    mask[rows[found.row_order[: found.rank]]] = True
    return mask


class Constrained(Core):
    """T with some constraint rows. `make_core` makes the core of the Schur complement."""

    def __init__(
        self, T: Rows, is_constraint: Array, rcond: float, make_core: Callable[[Rows], Core]
    ) -> None:
        self.T, self.is_constraint = T, is_constraint
        # The scale of a constraint is arbitrary, so they are equilibrated before pivoting.
        equations = np.abs(T.data[np.repeat(~is_constraint, T.lengths())])
        typical = float(equations.max(initial=0)) or 1.0
        self.units = np.where(is_constraint, typical * reciprocal(T.row_maxima()), 1.0)[:, None]
        even = T.weighted(self.units[:, 0])
        self.scale = reciprocal(even.column_norms)
        if has_wide_range(even, self.scale):
            self.scale = balance(even)[0]
            # The size of an unknown is that at which it counts in the fit, and not in a constraint.
            lengths = self.scale * T.weighted(1.0 * ~is_constraint).column_norms
            self.scale /= lengths.max(initial=0) or 1.0
        sizes = even.scaled(self.scale).row_maxima()
        self.units[is_constraint, 0] *= reciprocal(sizes[is_constraint])
        even = T.weighted(self.units[:, 0])

        self.pivoted = eliminate(even, self.scale, None, _THRESHOLD, rcond, eligible=is_constraint)
        if abs(self.pivoted.R.reciprocals).max(initial=0) > 1 / _DOUBTFUL:
            # In the units of A, an entry that was dropped as rounding can come back as a pivot.
            own = _independent(T, is_constraint, rcond)
            if np.count_nonzero(own) < self.pivoted.rank:
                self.pivoted = eliminate(even, self.scale, None, _THRESHOLD, rcond, eligible=own)
        rank = self.pivoted.rank
        remaining = np.flatnonzero(~is_constraint[self.pivoted.row_order[rank:]])
        self.inner = make_core(self.pivoted.rest.selected(remaining).transposed().transposed())
        self._remaining = rank + remaining
        self.dependent = self.pivoted.order[rank + self.inner.dependent]
        self.method, self.nnz = self.inner.method, self.pivoted.entries + self.inner.nnz
        self.contraction = max(self.inner.contraction, 1e-6)

    def root(self, G: Array) -> Array:
        return self.inner.root(self.pivoted.solve_adjoint(G)[self.pivoted.rank :])

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        pivoted, rank = self.pivoted, self.pivoted.rank
        Y, Z, S = pivoted.forward(F * self.units), pivoted.solve_adjoint(G), np.zeros_like(F)
        S[:rank], Z[:rank] = Z[:rank], Y[:rank]
        S[self._remaining], Z[rank:] = self.inner.solve(Y[self._remaining], Z[rank:])
        return pivoted.backward(S) * self.units, pivoted.solve(Z)
