"""The Sherman–Morrison–Woodbury update of a factored problem (Björck and Duff, 1980, §6).

Let N span the null space of the old rows, and let G be the inverse of their normal matrix on the
other columns. The new rows A₂ have residuals r₂, and move x by ``G A₂ᴴ r₂ + N t``, where::

    [ E₂ + A₂GA₂ᴴ   A₂N ] [ r₂ ]   [ f₂ − A₂x₀ ]
    [ (A₂N)ᴴ        0   ] [ t  ] = [ Nᴴg       ]

That small system is solved by orthogonal factors, without forming its leading block. E₂ is the
identity, with zeros for constraint rows.
"""

import numpy as np
import scipy.linalg

from ..._compiled import memory
from ..._compiled.jit import Array, plain
from ..._compiled.vectors import column_norms, reciprocal
from ..._factor.triangular.factor import Factor
from ..._sparse.rows import Rows
from ..augmented_system import ALL, NullVectors, solve_refined
from .base import Core


class WoodburyUpdate(Core):
    """T, of which `base` solves the `base_rows`."""

    base: Core
    base_rows: Array

    def __init__(
        self,
        base: Core,
        base_rows: Array,
        T: Rows,
        is_constraint: Array,
        rcond: float,
        *,
        revive: bool = True,
    ) -> None:
        if isinstance(base, WoodburyUpdate):  # one update of all the new rows, not one on another
            base_rows = base_rows[base.base_rows]
            base = base.base
        self.base, self.base_rows, self.T, self.is_constraint = base, base_rows, T, is_constraint
        self.method = base.method
        self.scale = np.where(base.T.column_norms > 0, base.scale, reciprocal(T.column_norms))
        self.rows = np.delete(np.arange(T.m), base_rows)
        advice = "factor the whole matrix instead"
        memory.require(4 * T.data.itemsize * self.rows.size * (T.m + T.n), "this update", advice)

        # Each new row gets unit size in the old factor's variables, so weights are harmless.
        added = T.selected(self.rows)
        columns = added.adjoint.dense()
        W, slack = base.root(columns), 1.0 * ~is_constraint[self.rows]
        self.units = reciprocal(
            column_norms(W) + column_norms(columns * self.scale[:, None]) + slack
        )
        self.added = added.weighted(self.units)
        root = np.concatenate([W * self.units, np.diag(slack * self.units)])
        root = np.asarray(np.linalg.qr(root, mode="r"))
        self._gram = root.conj().T @ root

        revived = self._revived(columns * self.units, rcond) if revive else base.dependent[:0]
        self.dependent = np.setdiff1d(base.dependent, revived)
        self.null = base.zeros(T.n, columns[:, :0])
        if revived.size:
            self.null = NullVectors(base, revived).forward(
                np.diag(self.scale[revived]).astype(W.dtype)
            )
        Q, triangle = np.linalg.qr(self.added.dot(self.null), mode="complete")
        #: the pseudo-inverse of A₂N, and a square root of the leading block's inverse beyond it
        self._null_pinv = np.linalg.solve(triangle[: revived.size], Q[:, : revived.size].conj().T)
        _, sigmas, V = np.linalg.svd(root @ Q[:, revived.size :], full_matrices=False)
        kept = sigmas > rcond  # the rest are redundant constraints
        self._whiten = Q[:, revived.size :] @ V[kept].conj().T / sigmas[kept]
        #: the small system's null vectors, and the roots of the factors of its pseudo-determinant
        self.redundancies = Q[:, revived.size :] @ V[~kept].conj().T
        self.pivots = np.append(triangle.diagonal() / self.scale[revived], sigmas[kept])

        self.nnz = base.nnz + added.data.size + self._gram.size + self.null.size
        self.contraction = max(base.contraction, 1e-4)

    def _revived(self, columns: Array, rcond: float) -> Array:
        """Return dependent columns that the new rows make independent, as many as can be."""
        base, dependent = self.base, self.base.dependent
        if not (dependent.size and self.rows.size):
            return dependent[:0]
        R = solve_refined(base, base.zeros(base.T.m, columns), columns, wants_r=ALL)[0]
        action = ((columns - base.T.adjoint_dot(R)) * self.scale[:, None])[dependent].conj().T
        triangle, pivots = scipy.linalg.qr(action, mode="r", pivoting=True)
        return dependent[pivots[: np.count_nonzero(abs(triangle.diagonal()) > rcond)]]

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        old = F[self.base_rows]
        gap = F[self.rows] * self.units[:, None] - self.added.dot(self.base.solve(old, G)[1])
        new, shift = self.solve_small(gap, self.null.conj().T @ G)
        R = np.empty_like(F)
        R[self.base_rows], X = self.base.solve(old, G - self.added.adjoint_dot(new))
        R[self.rows] = new * self.units[:, None]
        return R, X + self.null @ shift

    def solve_small(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Return r₂, for the scaled rows, and t."""
        new = self._null_pinv.conj().T @ bottom
        new += self._whiten @ (self._whiten.conj().T @ (top - self._gram @ new))
        return plain(new), self._null_pinv @ (top - self._gram @ new)

    def triangular(self) -> tuple[Factor, Array]:
        factor, left_out = self.base.triangular()
        return factor, np.union1d(self.base_rows[left_out], self.rows)
