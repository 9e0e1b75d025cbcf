"""What `least_squares` tells: as it goes, and in its result."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lazy import imported
from ..._compiled.progress import new_bar
from ..._compiled.vectors import norm
from ..._direct.undetermined import warn_of
from ..._operators.columns import columns_of
from ..._problem.problem import read_problem
from ..._solvers.base import Settings
from ..._statistics.standard_errors import standard_errors
from .residuals import Residuals
from .trust_region import TrustRegion

STOPPED = -2
_MESSAGES = {
    STOPPED: "The callback raised `StopIteration`.",
    0: "The limit on function evaluations was reached.",
    1: "The `gtol` condition holds: the gradient is small.",
    2: "The `ftol` condition holds: the cost no longer falls.",
    3: "The `xtol` condition holds: x no longer moves.",
    4: "The `ftol` and `xtol` conditions both hold.",
}
_TITLES = "Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality"


def run(
    search: TrustRegion,
    residuals: Residuals,
    callback: Callable[[Any], Any] | None,
    verbose: int,
    progress: bool,
) -> int:
    """Iterate to the end, telling whoever listens, and return the number of steps."""
    OptimizeResult = imported("scipy.optimize").OptimizeResult
    nit, last = 0, search.point
    if verbose == 2:
        _print_row(*_TITLES)
        _print_row(0, residuals.count, last.cost, "", "", _optimality(search))
    with ExitStack() as stack:
        if progress:
            bar = stack.enter_context(new_bar(desc="least_squares", unit=" steps"))
        for nit, _ in enumerate(search, 1):
            point, nfev = search.point, residuals.count
            if verbose == 2:
                changes = last.cost - point.cost, norm(point.x - last.x)
                _print_row(nit, nfev, point.cost, *changes, _optimality(search))
            if progress:
                bar.set_postfix_str(f"cost {point.cost:.6g}", refresh=False)
                bar.update()
            last = point
            if callback is not None:
                x, fun = point.x.copy(), point.f.copy()
                try:
                    callback(OptimizeResult(x=x, fun=fun, cost=point.cost, nit=nit, nfev=nfev))
                except StopIteration:
                    search.status = STOPPED
                    break
    return nit


def _print_row(*cells: Any) -> None:
    print("".join(f"{cell:>16.4e}" if isinstance(cell, float) else f"{cell:>16}" for cell in cells))


def _optimality(search: TrustRegion) -> float:
    return float(abs(search.gradient[search.free]).max(initial=0))


def result_of(search: TrustRegion, nfev: int, nit: int, box: tuple[Array, Array]) -> Any:
    """Return SciPy's result."""
    OptimizeResult = imported("scipy.optimize").OptimizeResult
    point, status = search.point, search.status
    assert status is not None
    gradient = search.gradient
    if point.slope is not None:  # without the rounding of the model's weights
        gradient = search.J.adjoint_dot(point.slope * point.f)
    return OptimizeResult(
        message=_MESSAGES.get(status) or f"Stalled: {search.failure}.",
        success=status > 0,
        status=status,
        fun=point.f,
        x=point.x,
        cost=point.cost,
        jac=search.J.weighted(point.weights(0.0)).source,
        grad=gradient,
        optimality=_optimality(search),
        active_mask=np.where(point.x == box[0], -1, point.x == box[1]),
        nfev=nfev,
        njev=search.jacobians,
        nit=nit,
    )


def errors_at(search: TrustRegion, free: Array, noise: float | None) -> Array:
    """Return the standard errors of the problem linearized at the end, and NaN for what is active.

    Singular values within the `noise` of a differenced Jacobian count as zero.
    """
    point, errors = search.point, np.full(free.size, math.nan)
    if not free.any():
        return errors
    A = columns_of(search.J.operator, free, np.ones(free.size))
    problem = read_problem(A, point.f, weights=point.slope)
    x = np.zeros((A.shape[1], 1))
    found, marks = standard_errors(problem, Settings(rcond=noise), x, problem.b)
    errors[free], undetermined = found[:, 0], np.zeros(free.size, bool)
    undetermined[free] = marks[:, 0]
    warn_of(undetermined, None, "standard errors", stacklevel=4)
    return errors
