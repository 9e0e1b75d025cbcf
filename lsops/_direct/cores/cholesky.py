"""The normal equations: the fastest method, and the first to give up."""

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, noise, norm
from ..._errors import NumericalError
from ..._factor.cholesky.factorize import cholesky_factor
from ..._sparse.balance import balance, has_wide_range
from ..._sparse.rows import Rows
from ..refinement import null_vectors
from .base import Core, FactoredCore, Options


def cholesky_core(T: Rows, options: Options, tries: int = 2) -> Core:
    """Factor TᴴT, and make sure that each column it drops is dependent in T itself."""
    for strict in (False, True)[:tries]:
        factor = cholesky_factor(T, options.plans, options.rcond, strict=strict)
        core = FactoredCore("cholesky", T, factor, 4 * EPS / factor.sigma**2)
        if core.is_rank_exact or _are_dependent(core, core.redundant, options.rcond):
            return core
    raise NumericalError(
        "method='cholesky' cannot solve this problem: forming the normal equations squares the "
        "condition number, which loses columns that are independent; use method='qr'"
    )


def _are_dependent(core: Core, columns: Array, rcond: float) -> bool:
    T, scalings = core.T, [(core.scale, np.ones(1))]
    if has_wide_range(T, core.scale):
        scalings.append(balance(T))

    def is_null(Z: Array) -> bool:
        image = T.dot(Z)
        return all(
            norm(image / levels[:, None]) <= rcond * norm(Z / scale[:, None])
            for scale, levels in scalings
        )

    Z, weights = np.zeros((T.n, 1), T.data.dtype), noise(columns.size, 1, float)
    Z[columns] = (weights + np.sign(weights)) * core.scale[columns, None]
    try:  # an unrefined solve usually settles it
        return is_null(Z - core.solve(T.dot(Z), 0 * Z)[1]) or is_null(
            null_vectors(core, Z[columns], columns)
        )
    except NumericalError:
        return False
