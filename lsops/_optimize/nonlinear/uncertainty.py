"""Standard errors of the problem linearized at the end, and the unknowns that it leaves open."""

import math
import warnings

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import noise, reciprocal
from ..._lstsq.planned import PlannedSolver
from ..._operators.columns import columns_of
from ..._problem.problem import Problem, read_problem
from ..._solvers.base import Settings
from ..._statistics.standard_errors import standard_errors
from .linearization import Linearization
from .stiff import lightening

_IN_NULL_SPACE = 1e-4  # the part of a random vector that an open unknown keeps there
_MOST_NAMED = 8


def errors_at(at: Linearization, free: Array, rcond: float | None) -> tuple[Array, Array]:
    """Return the errors, with NaN for what is not free, and which unknowns are undetermined.

    Singular values within `rcond`, the error of a differenced Jacobian, count as zero.
    """
    errors, undetermined = np.full(free.size, math.nan), np.zeros(free.size, bool)
    if not free.any():
        return errors, undetermined
    undetermined[free] = _undetermined(at, free, rcond)
    A = columns_of(at.J.operator, free, np.ones(free.size))
    problem = read_problem(A, at.point.f, weights=at.point.slope)
    settings = Settings(rcond=rcond if undetermined.any() else None)
    errors[free] = standard_errors(problem, settings, np.zeros((A.shape[1], 1)), problem.b)[:, 0]
    if columns := np.flatnonzero(undetermined).tolist():
        shown = ", ".join(map(str, columns[:_MOST_NAMED]))
        more = f" and {len(columns) - _MOST_NAMED:,} more" * (len(columns) > _MOST_NAMED)
        warnings.warn(
            f"the data do not determine column{'s' * (len(columns) > 1)} {shown}{more}, which "
            "other columns can stand in for; their standard errors describe only the solution of "
            "least norm, and support no inference",
            RuntimeWarning,
            stacklevel=3,
        )
    return errors, undetermined


def _undetermined(at: Linearization, free: Array, rcond: float | None) -> Array:
    """Say which unknowns have a part in the null space, by projecting random vectors on it."""
    J = at.J.weighted(lightening(at.terms))
    J = J if at.point.slope is None else J.weighted(np.sqrt(at.point.slope))
    A = columns_of(J.operator, free, reciprocal(J.norms)).cached()
    Z = noise(A.shape[1], 2, float)
    X = PlannedSolver(Problem.bare(A), Settings(rcond=rcond)).solve(A.forward(Z), 1e-10).x
    return abs(Z - X).max(axis=1) > _IN_NULL_SPACE
