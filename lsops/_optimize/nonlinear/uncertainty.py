"""Standard errors of the problem linearized at the end, and the unknowns that it leaves open."""

import math

import numpy as np

from ..._compiled.jit import Array
from ..._direct.undetermined import warn_of
from ..._operators.columns import columns_of
from ..._problem.problem import read_problem
from ..._solvers.base import Settings
from ..._statistics.standard_errors import standard_errors
from .linearization import Linearization


def errors_at(at: Linearization, free: Array, rcond: float | None) -> tuple[Array, Array]:
    """Return the errors, with NaN for what is not free, and which unknowns are undetermined.

    Singular values within `rcond`, the error of a differenced Jacobian, count as zero.
    """
    errors, undetermined = np.full(free.size, math.nan), np.zeros(free.size, bool)
    if not free.any():
        return errors, undetermined
    A = columns_of(at.J.operator, free, np.ones(free.size))
    problem = read_problem(A, at.point.f, weights=at.point.slope)
    x = np.zeros((A.shape[1], 1))
    found, marks = standard_errors(problem, Settings(rcond=rcond), x, problem.b)
    errors[free], undetermined[free] = found[:, 0], marks[:, 0]
    warn_of(undetermined, None, "standard errors", stacklevel=4)
    return errors, undetermined
