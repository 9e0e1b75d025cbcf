"""Standard errors for the answer of `lstsq`."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import column_norms
from .._errors import NumericalError
from .._problem.problem import Problem
from .._solvers.base import Settings
from .variances import Deviations, constraint_rank, deviations


def standard_errors(
    problem: Problem, settings: Settings, x: Array, residual: Array, inverse: Any = None
) -> tuple[Array, Array]:
    """Return s times the root of each variance, and a mask of the undetermined unknowns.

    s² is the least misfit per degree of freedom. The solve may have left its factorization.
    """
    if (found := _deviations(problem, settings, inverse)) is None:
        return np.full(x.shape, np.nan), np.zeros(x.shape, bool)
    if found.freedom is not None:
        note = "the standard errors are randomized estimates, as no factor is affordable"
        settings.log.append(note)
    # Damping counts as n more observations, as in LSQR, and a constraint as one unknown fewer.
    rows = problem.A.storage.comm.total(problem.S.observations())
    freedom = rows + constraint_rank(problem) - (0 if problem.damp else found.rank)
    weighted, penalty = problem.S.forward(residual), -problem.damp * x
    misfit = np.hypot(problem.A.norms(weighted), column_norms(penalty))
    if found.misfit is not None and x.size:
        # The error that the tolerance allows, or the rounding of x, could pass for noise.
        with suppress(NumericalError):
            stacked = np.concatenate([weighted, penalty]) if problem.damp else weighted
            misfit = np.minimum(misfit, found.misfit(stacked))
    errors = np.outer(found.roots, misfit / np.sqrt(freedom) if freedom > 0 else misfit * np.nan)
    return errors, np.repeat(found.undetermined[:, None], errors.shape[1], axis=1)


def _deviations(problem: Problem, settings: Settings, inverse: Any) -> Deviations | None:
    """Try each source in turn. If all fail, the fit is still worth having."""
    sources: list[Callable[[], Deviations]] = [partial(deviations, problem, settings)]
    if inverse is not None:  # which is damped if x was truncated, and then comes last
        sources.insert(
            inverse.problem.damp != problem.damp, partial(Deviations.of, problem, inverse)
        )
    for source in sources:
        try:
            return source()
        except (NumericalError, FactorTooLargeError) as error:
            settings.log.append(str(error))
    warnings.warn(f"the standard errors are NaN, as {settings.log[-1]}", RuntimeWarning, 6)
    return None
