"""How closely rows of constraints can be met, whatever the units of the rows and the unknowns.

A row is measured against its own terms, ``|B||x|``. That fails where x should be zero, and holds
the rounding of its neighbours instead. So B is equilibrated (Curtis and Reid, 1972), which gives
the unknowns that share a row comparable units, and each is granted the rounding of those near it.
"""

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, reciprocal, unit_scale
from .._sparse.balance import balance
from .._sparse.rows import Rows

_ROUNDING, _HOPS = 40 * EPS, 3
_EVEN = 1 / 8  # the least entry of a row, beside its largest, that needs no scaling
_RESTARTS = 3  # of `balance`, whose few sweeps leave part of a wide range


class Equilibrated:
    """B with its rows and columns multiplied by the powers of two in `rows` and `columns`."""

    def __init__(self, B: Rows) -> None:
        self.columns, self.is_used = np.ones(B.n), B.column_norms > 0
        for restarts in range(_RESTARTS, -1, -1):
            self.rows = unit_scale((scaled := B.scaled(self.columns)).row_maxima())
            self.B = scaled.weighted(self.rows)
            self._links = links = self.B.magnitudes()
            if not restarts or links.data.min(initial=1, where=links.data > 0) >= _EVEN:
                break
            self.columns *= unit_scale(1 / balance(scaled)[0])
        self._row_shares = reciprocal(links.dot(np.ones((B.n, 1)))[:, 0])[:, None]
        self._column_shares = reciprocal(links.adjoint_dot(np.ones((B.m, 1)))[:, 0])[:, None]

    def filled(self, norms: Array) -> Array:
        """Return the norms of A's columns, with one that suits B for each that is empty."""
        alike = (norms * self.columns)[self.is_used & (norms > 0)]
        typical = np.median(alike) if alike.size else 1.0
        stand_ins = np.where(self.is_used, typical / self.columns, norms.max(initial=0) or 1.0)
        return np.where(norms > 0, norms, stand_ins)

    def rounding(self, X: Array, unresolved: Array) -> Array:
        """Return the change in each constrained unknown that counts as rounding.

        The fit cannot tell changes below `unresolved`, the finest of which is granted to all.
        """
        columns, links = self.columns[:, None], self._links
        sizes = abs(X) / columns
        for _ in range(_HOPS):
            means = self._column_shares * links.adjoint_dot(self._row_shares * links.dot(sizes))
            sizes = np.maximum(sizes, means)
        finest = (unresolved / columns)[self.is_used].min(axis=0) if self.is_used.any() else 0.0
        return columns * (_ROUNDING * sizes + finest)
