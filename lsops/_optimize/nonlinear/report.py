"""What `least_squares` tells: as it goes, and in its result."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lazy import imported
from ..._compiled.progress import new_bar
from ..._compiled.vectors import norm
from .residuals import Residuals
from .search import Search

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
    search: Search,
    residuals: Residuals,
    callback: Callable[[Any], Any] | None,
    verbose: int,
    progress: bool,
) -> int:
    """Iterate to the end, telling whoever listens, and return the number of steps."""
    OptimizeResult = imported("scipy.optimize").OptimizeResult
    nit, last = 0, search.at.point
    if verbose == 2:
        _print_row(*_TITLES)
        _print_row(0, residuals.count, last.cost, "", "", _optimality(search))
    with ExitStack() as stack:
        if progress:
            bar = stack.enter_context(new_bar(desc="least_squares", unit=" steps"))
        for nit, _ in enumerate(search, 1):
            point, nfev = search.at.point, residuals.count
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


def _active(search: Search) -> Array:
    x = search.at.point.x
    return search.interior.active(x) if search.interior else np.zeros(x.size, int)


def _optimality(search: Search) -> float:
    at = search.at
    is_held = at.gradient * _active(search) < 0
    return float(abs(at.gradient[at.free & ~is_held]).max(initial=0))


def result_of(search: Search, nfev: int, nit: int) -> Any:
    """Return SciPy's result."""
    OptimizeResult = imported("scipy.optimize").OptimizeResult
    point, status = search.at.point, search.status
    assert status is not None
    gradient = search.at.gradient
    if point.slope is not None:  # without the rounding of the model's weights
        gradient = search.at.J.adjoint_dot(point.slope * point.f)
    return OptimizeResult(
        message=_MESSAGES.get(status) or f"Stalled: {search.failure}.",
        success=status > 0,
        status=status,
        fun=point.f,
        x=point.x,
        cost=point.cost,
        jac=search.at.J.weighted(point.weights(0.0)).source,
        grad=gradient,
        optimality=_optimality(search),
        active_mask=_active(search),
        nfev=nfev,
        njev=search.jacobians,
        nit=nit,
    )
