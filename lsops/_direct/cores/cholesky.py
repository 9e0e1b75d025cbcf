"""The normal equations ``TᴴTx = Tᴴb`` by Cholesky: the fastest method, and the first to give up.

Refinement recovers the digits that squaring loses, as in the corrected semi-normal equations
(Björck, 1987).
"""

from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, column_norms, noise, norm
from ..._errors import NumericalError
from ..._factor.cholesky.factorize import cholesky_factor
from ..._factor.rank import rank_tolerance
from ..._factor.refinement import Convergence, refine
from ..._factor.triangular.factor import Factor
from ..._null.criterion import is_null, terms, without_noise
from ..._sparse.balance import balance, has_wide_range
from ..._sparse.rows import Rows
from ..augmented_system import NullVectors
from .base import Core, FactoredCore, Options

_FAST, _MOST_CORRECTIONS = 1e-5, 3  # a contraction, and the steps that it needs at most
_MIXTURES = 4  # where light rows leave so little that it may cancel in one
_UNMOVED = 1e-13  # the share of a residual that is not worth a pass over T


class CholeskyCore(FactoredCore):
    """A factor of TᴴT, which solves with the square of T's condition number in its error."""

    def __init__(self, T: Rows, factor: Factor) -> None:
        super().__init__("cholesky", T, factor, 4 * EPS / factor.sigma**2)

    def shortcut(self, F: Array, Z: Array | None) -> tuple[Array, Array] | None:
        """Correct x alone, by gradients in extra precision, which takes half the passes over T."""
        if self.contraction > _FAST:
            return None
        X = self.factor.solve(self.root(self.T.adjoint_dot(F if Z is None else F - self.T.dot(Z))))
        X = X if Z is None else X + Z
        last: list[Any] = []  # the residual before a step, what that moves it by, and the step

        def correction(X: Array) -> list[Array]:
            R, gradient = self.residuals.gradient(F, X)
            last[:] = R, norm(root := self.root(gradient)), self.factor.solve(root)
            return last[2:]

        if not refine(
            [X], correction, _MOST_CORRECTIONS, Convergence(self.sizes, self.contraction)
        ):
            return None
        R, moved, step = last
        if not (self.is_rank_proven and moved <= _UNMOVED * min(column_norms(R).tolist())):
            R -= self.T.dot(step)
        return R, X


def cholesky_core(T: Rows, options: Options, tries: int = 2) -> Core:
    """Factor TᴴT, and make sure that each column it drops is dependent in T itself."""
    for strict in (False, True)[:tries]:
        factor = cholesky_factor(T, options.analyses, options.rcond, strict=strict)
        core = CholeskyCore(T, factor)
        if core.is_rank_proven or _are_dependent(core, core.redundant, options.rcond):
            return core
    raise NumericalError(
        "method='cholesky' cannot solve this problem: forming the normal equations squares the "
        "condition number, which loses columns that are independent; use method='qr'"
    )


def _are_dependent(core: Core, columns: Array, rcond: float) -> bool:
    T, scale = core.T, core.scale
    # A mixture must pass as each vector would alone, or many true ones could hide one that is not.
    own = rank_tolerance((T.m, T.n), EPS)
    allowed = max(rcond / columns.size**0.5, rcond - own, min(rcond, 10 * EPS))
    is_even, vectors = not has_wide_range(T, scale), NullVectors(core, columns)
    weights = noise(columns.size, 1 if is_even else min(columns.size, _MIXTURES), T.data.dtype)
    weights += np.sign(weights)
    Z = core.zeros(T.n, weights)
    Z[columns] = weights * scale[columns, None]
    try:
        if is_even and is_null(T, Z - core.solve(T.dot(Z), 0 * Z)[1], scale, allowed):  # unrefined
            return True
        if not is_null(T, Z := vectors.forward(Z[columns]), scale, allowed):
            return False
        # If each row cancels, no scaling could say otherwise.
        clean = without_noise(Z, scale)
        if is_even or (abs(T.dot(clean)) <= terms(T, clean, rcond)).all():
            return True
        scale, levels = balance(T)
        Z = vectors.forward(weights * scale[columns, None])
    except NumericalError:
        return False
    return is_null(T.weighted(1 / levels), Z, scale, allowed)
