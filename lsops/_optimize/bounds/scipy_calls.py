"""`nnls` and `lsq_linear`: SciPy's two calls for bounds."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lazy import imported
from ..._compiled.vectors import norm
from ..._errors import ConvergenceWarning
from ..._lstsq.planned import PlannedSolver
from ..._lstsq.verify import verify
from ..._operators import checks
from ..._problem.problem import Problem, read_problem
from ..._problem.region import Region, read_box, require_real
from ..._solvers.base import Answer, Settings
from .minimisers import vertex
from .route import solve_bounded

_MESSAGES = {
    0: "The limit on the number of iterations was reached.",
    1: "The optimality conditions hold.",
    3: "The solution without bounds lies within them.",
}


def nnls(A: Any, b: Any, *, maxiter: int | None = None, atol: Any = None) -> tuple[Array, float]:
    """Solve ``min ‖Ax − b‖`` for ``x ≥ 0``, like `scipy.optimize.nnls`, for any kind of A.

    Parameters
    ----------
    A : matrix, operator or row blocks, shape (m, n)
    b : array_like, shape (m,) or (m, 1)
    maxiter : int, optional
        The most active sets to try. By default there is no limit.
    atol : optional
        Deprecated and ignored, as in SciPy.

    Returns
    -------
    x : ndarray, shape (n,)
    rnorm : float
        ``‖Ax − b‖``.

    Raises
    ------
    RuntimeError
        If `maxiter` was not enough.

    References
    ----------
    Júdice and Pires (1994). A block principal pivoting algorithm for large-scale strictly monotone
    linear complementarity problems. Comput. Oper. Res. 21.

    Lawson and Hanson (1974). Solving Least Squares Problems. Prentice-Hall.

    Examples
    --------
    >>> import lsops
    >>> lsops.nnls([[1, 0], [0, 1]], [2, -1])
    (array([2., 0.]), 1.0)
    """
    if atol is not None:
        message = "the arguments {'atol'} are deprecated, and have no effect"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
    if len(shape := np.shape(A)) != 2:
        raise ValueError(f"Expected a 2D array for A, got shape {shape}")
    if len(shape := np.shape(b)) > 2 or shape[1:] not in ((), (1,)):
        raise ValueError(f"Expected a 1D array or one column for b, got shape {shape}")
    limit = checks.count(maxiter, "maxiter") - 1 if maxiter else math.inf
    problem = _real_problem(A, b)
    region = Region.box(*read_box((0, None), problem.A.shape[1]))
    answer = solve_bounded(problem, region, Settings(), 1e-8, limit=limit, choose=vertex)
    if answer.is_cut_short:
        raise RuntimeError(f"Maximum number of iterations reached: {maxiter} were not enough")
    residual = verify(problem, answer, 1e-8, region).residual
    if answer.failure:
        warnings.warn(f"nnls did not converge: {answer.failure}", ConvergenceWarning, stacklevel=2)
    return answer.x[:, 0], float(problem.A.norms(residual)[0])


def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: float = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: float | str | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> Any:
    """Solve ``min ½‖Ax − b‖²`` within bounds, like `scipy.optimize.lsq_linear`.

    Parameters
    ----------
    A : matrix, operator or row blocks, shape (m, n)
    b : array_like, shape (m,)
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
    method, lsq_solver, lsmr_tol, lsmr_maxiter : optional
        Checked as in SciPy, but the method is always that of `lstsq`.
    tol : float, optional
        The error in the fit is at most ``1e-8·‖b‖``, and less for a `tol` below the default.
    max_iter : int, optional
        The most changes of the active set. By default there is no limit.
    verbose : {0, 1, 2}, optional
        1 prints the verdict, and 2 also what was tried.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `cost`, `fun`, `optimality`, `active_mask`, `unbounded_sol`, `nit`, `status`,
        `message` and `success`. The status is 1 or 3 on success, 0 at `max_iter`, and else −1.

    References
    ----------
    Júdice and Pires (1994). A block principal pivoting algorithm for large-scale strictly monotone
    linear complementarity problems. Comput. Oper. Res. 21.

    Lawson and Hanson (1974). Solving Least Squares Problems. Prentice-Hall.

    Examples
    --------
    >>> import lsops
    >>> result = lsops.lsq_linear([[1, 0], [0, 1]], [2, 0.5], (0, 1))
    >>> result.x, result.active_mask, result.cost
    (array([1. , 0.5]), array([1, 0]), 0.5)
    """
    OptimizeResult = imported("scipy.optimize").OptimizeResult
    _check_options(method, lsq_solver, lsmr_tol, max_iter, verbose, lsmr_maxiter)
    if np.ndim(b) > 1:
        raise ValueError(f"`b` must have at most 1 dimension, got shape {np.shape(b)}")
    problem = _real_problem(A, b)
    region = Region.box(*read_box(bounds, problem.A.shape[1], A))
    rtol, settings = min(max(100 * checks.nonnegative(tol, "tol"), 1e-11), 1e-8), Settings()
    answer = unbounded = PlannedSolver(problem, settings).solve(problem.b, rtol)
    x, status, steps = unbounded.x[:, 0], 3, 0
    if unbounded.failure or not ((region.lower <= x) & (x <= region.upper)).all():
        limit, settings.min_norm = math.inf if max_iter is None else max_iter, False
        answer = bounded = solve_bounded(problem, region, settings, rtol, limit=limit)
        status, steps = 0 if bounded.is_cut_short else 1, bounded.steps

    fun, x = -verify(problem, answer, 1e-8, region).residual, answer.x[:, 0]
    status = -1 if status and answer.failure else status
    gradient = problem.A.backward(fun)[:, 0]
    active = np.where(x == region.lower, -1, x == region.upper)
    is_binding = (active * gradient < 0) | (region.lower == region.upper)
    is_dense = lsq_solver == "exact" or (lsq_solver is None and isinstance(A, np.ndarray | list))
    size = float(problem.A.norms(fun)[0])
    result = OptimizeResult(
        x=x,
        fun=fun[:, 0],
        cost=0.5 * size * size,
        optimality=float(abs(gradient[~is_binding]).max(initial=0)),
        active_mask=active,
        unbounded_sol=_as_scipys_tuple(problem, unbounded, is_dense),
        nit=steps,
        status=status,
        message=_MESSAGES.get(status, f"Not converged: {answer.failure}."),
        success=status > 0,
    )
    if status < 0:
        message = f"lsq_linear did not converge: {answer.failure}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if verbose:
        summary = f"{steps} iterations, cost {result.cost:.4e}, optimality {result.optimality:.2e}."
        print(*settings.log * (verbose - 1), result.message, summary, sep="\n")
    return result


def _real_problem(A: Any, b: Any) -> Problem:
    problem = read_problem(A, b)
    problem.require_one_column()
    require_real(problem.dtype)
    is_double = problem.dtype == float  # as SciPy returns
    return problem if is_double else replace(problem, dtype=np.dtype(float))


def _check_options(
    method: Any, solver: Any, lsmr_tol: Any, max_iter: Any, verbose: Any, lsmr_maxiter: Any
) -> None:
    is_tolerance = lsmr_tol > 0 if isinstance(lsmr_tol, float) else lsmr_tol in (None, "auto")
    limit = "None or positive integer"
    for name, is_sound, expected in (
        ("method", method in ("trf", "bvls"), "'trf' or 'bvls'"),
        ("lsq_solver", solver in (None, "exact", "lsmr"), "None, 'exact' or 'lsmr'"),
        ("verbose", verbose in (0, 1, 2), "0, 1 or 2"),
        ("lsmr_tol", is_tolerance, "None, 'auto', or positive float"),
        ("max_iter", max_iter is None or max_iter > 0, limit),
        ("lsmr_maxiter", lsmr_maxiter is None or lsmr_maxiter > 0, limit),
    ):
        if not is_sound:
            raise ValueError(f"`{name}` must be {expected}.")


def _as_scipys_tuple(problem: Problem, answer: Answer, is_dense: bool) -> tuple[Any, ...]:
    """Lay an answer out as `numpy.linalg.lstsq` or `lsmr` would, without the singular values."""
    A, x = problem.A, answer.x[:, 0].copy()
    residual = problem.b - A.forward(answer.x)
    size = float(A.norms(residual)[0])
    if is_dense:
        return x, np.array([size * size]), answer.rank, None
    estimates = size, norm(A.backward(residual)), A.storage.frobenius or math.nan, math.nan
    return x, 7 if answer.failure else 2, answer.itn, *estimates, norm(x)
