"""What the columns that a factorization called dependent could still have added to the fit."""

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms
from .._direct.cores.base import Core, FactoredCore
from .._direct.factorization import Factorization
from .._direct.refinement import refine

_DATA_ROUNDING = 2  # units in the last place by which a dependent column may miss its fit


def ignored_fit(
    F: Factorization, b: Array, X: Array, R: Array | None, sizes: Array, rtol: float
) -> float:
    """Return that gain over `sizes`, if it is not just rounding, or else a bound below `rtol`.

    X solves for the weighted b, and R is its refined residual if there is one.
    """
    core, arranged = F.solves.core, F.problem
    if not core.redundant.size or F.options.is_rcond_chosen:
        return 0.0
    rounding = _DATA_ROUNDING * float(np.finfo(F.dtype).eps)
    if isinstance(core, FactoredCore) and R is not None and len(R) == core.T.m:
        bound = _pull(core, _like(core, R / arranged.unit / sizes)) / rounding
        if F.solves.projects:  # along vectors that are only nearly null, so R may not be X's
            moved = b - arranged.weighted.dot(X) - R[: len(b)] / arranged.unit
            bound += float((column_norms(moved) / sizes).max())
        if bound <= rtol:
            return bound
    residual = _like(core, (b - arranged.weighted.dot(X)) / sizes)
    if F.is_wide:
        weights = residual[core.redundant]
    else:
        residual = np.concatenate([residual, Core.zeros(core.T.m - len(residual), residual)])
        weights = (core.T.adjoint_dot(residual) * core.scale[:, None] ** 2)[core.redundant]
    Z = Core.zeros(core.T.n, residual)
    Z[core.redundant] = weights / np.maximum(column_norms(weights), 1e-300)
    missed, fit = refine(core, core.T.dot(Z), 0 * Z)
    missed, Z = plain(missed * ~core.exact[:, None]), Z - fit
    is_real = column_norms(missed) > rounding * column_norms(core.T.magnitudes().dot(abs(Z)))
    direction = Z if F.is_wide else missed
    lengths = np.maximum(column_norms(direction), 1e-300)
    gains = abs((direction.conj() * residual).sum(axis=0)) / lengths
    return float(gains[is_real].max(initial=0))


def _pull(core: FactoredCore, R: Array) -> float:
    """Return the product of R with what the other columns leave of the scaled dependent ones.

    In extra precision, it vanishes where they are exactly dependent, as indicator columns are.
    """
    if core.factor.levels is not None:
        return np.inf
    nothing = Core.zeros(core.T.n, R)
    gradient = core.residuals(R, nothing, R, nothing)[1]
    return float(column_norms(core.factor.solve_adjoint(gradient)[core.factor.dependent]).sum())


def _like(core: Core, Y: Array) -> Array:
    """Split complex columns in two for a real factor."""
    return Y if core.T.data.dtype.kind == Y.dtype.kind else Y.view(np.float64)
