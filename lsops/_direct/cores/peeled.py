"""QR after removing column singletons (Davis, 2011): of ``[U B; 0 rest]``, factor only rest."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, noise, norm, reciprocal
from ..._factor.qr.singletons import Singletons, singletons
from ..._factor.rank import ILL_CONDITIONED
from ..._factor.triangular.by_rows import Triangle
from ..._factor.triangular.factor import Factor
from ..._sparse.rows import Rows
from .base import Core, Options
from .qr import qr_core


def peeled_qr_core(T: Rows, options: Options) -> Core:
    """Factor T, without its singletons if the result is clearly well conditioned."""
    if not (options.may_peel and 1 in T.column_counts):
        return qr_core(T, options)
    scale = reciprocal(T.column_norms)
    if (found := singletons(T, np.ones(T.m), scale)) is None:
        return qr_core(T, options)
    probe, least = (
        noise(T.n, 1, T.data.dtype) / scale[:, None],
        max(ILL_CONDITIONED, 100 * options.rcond),
    )
    if least * norm(found.R.solve_adjoint(probe[found.order])[: found.rows.size]) < 1:
        rhs = None if options.rhs is None else options.rhs[found.other_rows]
        core = Peeled(T, found, qr_core(found.rest, replace(options, rhs=rhs)))
        if least * (inverse_norm := norm(core.root(probe))) < 1:
            core.contraction = max(core.contraction, 4 * EPS * inverse_norm**2)
            return core
    return qr_core(T, options)


class Peeled(Core):
    """``T = [U B; 0 rest]``, of which `inner` solves the rest."""

    def __init__(self, T: Rows, found: Singletons, inner: Core) -> None:
        self.T, self.found, self.inner, k = T, found, inner, found.rows.size
        self._first, self._middle = slice(k), slice(k, k + inner.T.n)
        self.method, self.contraction = inner.method, inner.contraction
        self.scale = reciprocal(T.column_norms)
        self.dependent = np.concatenate(
            [found.order[k + inner.dependent], found.order[self._middle.stop :]]
        )
        self.nnz = inner.nnz + found.R.above.data.size + k

    def root(self, G: Array) -> Array:
        Z = self.found.R.solve_adjoint(G[self.found.order])
        return np.concatenate([Z[self._first], self.inner.root(Z[self._middle])])

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        rows, others, order, triangle, _ = self.found
        Z, R, X = triangle.solve_adjoint(G[order]), np.empty_like(F), np.empty_like(G)
        R[rows] = Z[self._first]
        Z[self._first], Z[self._middle.stop :] = F[rows] - Z[self._first], 0
        R[others], Z[self._middle] = self.inner.solve(F[others], Z[self._middle])
        X[order] = triangle.solve(Z)
        return R, X

    def triangular(self) -> tuple[Factor, Array]:
        """Join the two triangles, in memory and by rows."""
        found, (inner, left_out) = self.found, self.inner.triangular()
        n, first, middle = self.T.n, self._first, self._middle
        moved = np.arange(n)
        moved[middle] = middle.start + inner.order
        order, scale, dependent = found.order[moved], self.scale.copy(), np.arange(n) >= middle.stop
        scale[found.order[middle]], dependent[middle] = inner.scale, inner.dependent
        top = found.R.to_scipy()[first][:, moved] @ sp.diags_array(scale[order])
        empty = sp.eye_array(n - middle.stop)
        bottom = sp.block_diag([sp.csr_array((0, middle.start)), inner.R.to_scipy(), empty])
        R = sp.vstack([top, bottom], format="csr", dtype=self.T.data.dtype)
        triangle = Triangle(Rows.of(sp.triu(R, 1, format="csr")), 1 / R.diagonal())
        return Factor(triangle, order, scale, dependent, self.nnz), found.other_rows[left_out]
