"""Whether the columns that a core left out depend on the others, but for rounding in the data."""

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise
from .._errors import NumericalError
from .._null.criterion import terms
from .._problem.arrangement import Arrangement
from .augmented_system import solve_fit
from .cores.base import Core

# Units in the last place by which a dependent column may miss its fit. Single precision has few
# digits to spare, so it is allowed little more than one rounding.
_DOUBLE_UNITS, _SINGLE_UNITS = 2.0, 0.75
_ROW_UNITS = 30.0  # for a row alone, which also gets a share of the rounding in the others
_MOST_GROUPS = 32  # of columns, tested apart, so that the rounding of one does not hide another


def allowed_rounding(problem: Arrangement) -> Array:
    """Return the relative change in each column of A that counts as rounding."""
    return problem.rounding * np.where(problem.rounding > EPS, _SINGLE_UNITS, _DOUBLE_UNITS)


def unexplained(
    core: Core, problem: Arrangement, is_wide: bool, weights: Array
) -> tuple[Array, Array, Array]:
    """Fit these combinations of the redundant columns by the other columns.

    Return the nearly null vectors, their images under A, and the share of each image under T
    that this is, or zero where it is within rounding.
    """
    Z = Core.zeros(core.T.n, weights)
    Z[core.redundant] = weights
    R, Z = solve_fit(core, Core.zeros(core.T.m, Z), Z)
    missed = plain(-R * ~core.is_constraint[:, None])
    rounding, whole = allowed_rounding(problem)[:, None], column_norms(missed)
    missed[problem.A.n if is_wide else problem.A.m :] = 0  # the damping is no part of A
    if is_wide:
        allowed = rounding * terms(core.T, Z, 1.0)[: len(rounding)]
    else:
        allowed = terms(core.T, Z, rounding)
    # In a norm, heavy rows would hide the light ones.
    largest = core.scale[:, None] * abs(Z / core.scale[:, None]).max(axis=0)
    is_missed = abs(missed) > terms(core.T, largest, _ROW_UNITS * rounding.max())
    is_real = ((sizes := column_norms(missed)) > column_norms(allowed)) | is_missed.any(axis=0)
    return Z, missed, is_real * sizes / np.maximum(whole, 1e-300)


def has_lost_rank(core: Core, problem: Arrangement, is_wide: bool) -> bool:
    """Say whether some column was left out that the data show to be independent."""
    if not core.redundant.size:
        return False
    count = core.redundant.size
    groups = np.arange(count)[:, None] % _MOST_GROUPS == np.arange(min(count, _MOST_GROUPS))
    signs = np.sign(noise(count, 1, float)).astype(core.T.data.dtype)
    weights = groups * signs * core.scale[core.redundant, None]
    try:
        return bool(unexplained(core, problem, is_wide, weights)[2].any())
    except NumericalError:
        return False
