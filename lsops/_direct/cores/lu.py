"""The method of Peters and Wilkinson, as modified by Björck and Duff (1980).

With ``A = LU``, solve ``min ‖Ly − b‖`` and then ``Ux = y``. The condition of A goes into U, so the
normal equations of L are safe to form.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lazy import cached_property
from ..._compiled.vectors import EPS, column_norms, noise, norm
from ..._errors import NumericalError
from ..._factor.analyses import Analyses
from ..._factor.lu.factorize import Elimination, lu_factor
from ..._sparse.rows import Rows
from ..augmented_system import solve_fit
from .base import Core, FactoredCore, Options
from .woodbury import WoodburyUpdate

_FEW_EXTRA_ROWS = 16
_CONSISTENT = 1e-12


class SquareBlock(FactoredCore):
    """The pivot rows alone, which L and U solve with nothing more."""

    factor: Elimination

    def __init__(self, T: Rows, factor: Elimination, contraction: float) -> None:
        super().__init__("lu", T.selected(factor.row_order[: factor.rank]), factor, contraction)

    def root(self, G: Array) -> Array:
        rank = self.factor.rank
        return self.factor.lower.solve(
            self._padded(super().root(G)[:rank], self.factor.row_order.size)
        )[:rank]

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        R = self.root(G) if G.any() else np.zeros_like(F)
        Y = self.factor.lower.solve_adjoint(self._padded(F - R, self.factor.row_order.size))
        return R, self.factor.solve(self._padded(Y[: self.factor.rank], self.T.n))

    def _padded(self, Z: Array, length: int) -> Array:
        return np.concatenate([Z, self.zeros(length - len(Z), Z)])


class PetersWilkinson(FactoredCore):
    """`make_core` makes the core for L, when the first inconsistent right-hand side needs it."""

    factor: Elimination

    def __init__(
        self, T: Rows, options: Options, make_core: Callable[[Rows, Options], Core]
    ) -> None:
        factor = lu_factor(T, options.threshold, options.rcond)
        super().__init__("lu", T, factor, min(max(1e4 * EPS / factor.sigma, 1e-9), 1.0))
        self._make_core = make_core
        self._options = replace(options, method="auto", analyses=Analyses(), rhs=None)

    @cached_property
    def _square(self) -> SquareBlock:
        return SquareBlock(self.T, self.factor, self.contraction)

    @cached_property
    def _by_update(self) -> Core | None:
        """The square block with the few other rows as an update (Delves and Barrodale, 1979)."""
        factor = self.factor
        if self.T.m - factor.rank > _FEW_EXTRA_ROWS or factor.levels is not None:
            return None
        if not norm(factor.forward(noise(self.T.m, 1, self.T.data.dtype))) < 1e4 * self.T.m**0.5:
            return None
        rows = factor.row_order[: factor.rank]
        return WoodburyUpdate(
            self._square, rows, self.T, self.is_constraint, self._options.rcond, revive=False
        )

    @cached_property
    def _lower(self) -> Core:
        # L has full rank by construction, however badly it may be conditioned.
        core = self._make_core(self.factor.trapezoid(), replace(self._options, rcond=EPS))
        if core.dependent.size:
            raise NumericalError(
                "the L of method='lu' is singular; raise threshold, or use method='qr'"
            )
        self.nnz += core.nnz
        self.contraction = max(self.contraction, core.contraction)
        return core

    def root(self, G: Array) -> Array:
        if self._by_update is not None:
            return self._by_update.root(G)
        return self._lower.root(super().root(G)[: self.factor.rank])

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        if self._by_update is not None:
            return self._by_update.solve(F, G)
        factor, rank = self.factor, self.factor.rank
        D, Z = factor.forward(F), self.zeros(self.T.n, F)
        Z[:rank], D[:rank] = D[:rank], 0
        # Solving the pivot rows first leaves less to cancel, unless it enlarged the residual.
        worse = ~(column_norms(D) <= column_norms(F))
        Z[:, worse], D[:, worse] = 0, F[:, worse][factor.row_order]
        ordered, correction = self._lower.solve(D, super().root(G)[:rank])
        Z[:rank] += correction
        R = np.empty_like(F)
        R[factor.row_order] = ordered
        return R, factor.solve(Z)

    def shortcut(self, F: Array, Z: Array | None) -> tuple[Array, Array] | None:
        """Answer from the pivot rows, if the others then hold to rounding."""
        factor, scale = self.factor, self.scale[:, None]
        rest = F if Z is None else F - self.T.dot(Z)
        if not (
            column_norms(factor.forward(rest)[factor.rank :]) <= 1e-8 * column_norms(rest)
        ).all():
            return None
        try:
            X = solve_fit(self._square, F[factor.row_order[: factor.rank]], Z)[1]
        except NumericalError:
            return None
        sizes = np.minimum(
            abs(X).max(axis=0, initial=0), scale * abs(X / scale).max(axis=0, initial=0)
        )
        R = F - self.T.dot(X)
        bounds = self.T.magnitudes().dot(sizes)
        return (R, X) if (abs(R) <= _CONSISTENT * bounds).all() else None
