"""The normal equations: the fastest method, and the first to give up."""

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import norm
from .._errors import NumericalError
from .._factor import drivers
from .._factor.balance import balance, has_wide_range
from .._factor.factor import EPS, noise
from .._factor.rows import Rows
from .core import Core, FactoredCore, Options
from .refinement import null_vectors


def cholesky_core(T: Rows, options: Options, tries: int = 2) -> Core:
    """Factor TᴴT, and make sure that each column it drops is dependent in T itself."""
    columns = T.transposed()
    for strict in (False, True)[:tries]:
        factor = drivers.cholesky(T, options.analyses, options.rcond, columns, strict=strict)
        core = FactoredCore("cholesky", T, factor, 4 * EPS / factor.sigma**2)
        doubtful = core.dependent[columns.lengths()[core.dependent] > 0]
        if not doubtful.size or _are_dependent(core, doubtful, options.rcond):
            return core
    raise NumericalError(
        "method='cholesky' cannot solve this problem: forming the normal equations squares the "
        "condition number, which loses columns that are independent; use method='qr'"
    )


def _are_dependent(core: Core, columns: Array, rcond: float) -> bool:
    T = core.T
    try:
        Z = null_vectors(
            core, noise(columns.size, 2, T.data.dtype) * core.scale[columns, None], columns
        )
    except NumericalError:
        return False
    scalings = [(core.scale, np.ones(T.m))]
    if has_wide_range(T, core.scale):
        scalings.append(balance(T))
    image = T.dot(Z)
    return all(
        norm(image / levels[:, None]) <= rcond * norm(Z / scale[:, None])
        for scale, levels in scalings
    )
