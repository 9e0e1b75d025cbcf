"""`least_squares`: SciPy's nonlinear call."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS
from ..._errors import ConvergenceWarning
from . import arguments, report
from .differences import Differences
from .groups import read_groups
from .residuals import Call, NotFiniteError, Residuals
from .search import Search
from .steps import Route
from .stopping import OUT_OF_EVALUATIONS, STALLED
from .uncertainty import errors_at

_ROUNDING = 1000 * EPS  # the relative error of a Jacobian from formulas


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    M: Any = None,
    se: bool = False,
    progress: bool = False,
) -> Any:
    """Find a local minimum of ``½ Σ ρ(fᵢ(x)²)``, like `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the m real residuals. NaN or an overflow at a trial
        point makes the step shorter.
    x0 : array_like, shape (n,)
    jac : {"2-point", "3-point", "cs"} or callable, optional
        A difference scheme, or a function that returns an array, a sparse matrix or a
        `LinearOperator` of shape (m, n).
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        They are approached from within, and `fun` may fail on them.
    method, tr_solver, tr_options : optional
        Checked as in SciPy, but there is one trust-region method, which chooses its own solver.
    ftol, xtol, gtol : float or None, optional
        Stop when the cost falls, and is predicted to fall, by less than `ftol` of itself; when
        the scaled step is below `xtol` of the scaled x; or when the cosine between the residual
        and each free column of the Jacobian is below `gtol`. In each case, a full Gauss–Newton
        step must then confirm that there is nothing more to gain.
    x_scale : "jac" or array_like, optional
        The natural size of each unknown. By default it comes from the Jacobian, so that the
        units of x do not matter.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan", "tukey"} or callable, optional
        A callable takes the squared scaled residuals, and returns ρ and its two derivatives.
    f_scale : float, optional
        The size of residual at which a robust loss sets in.
    diff_step : array_like, optional
        The step of the differences, relative to x. Where it is zero, or gives an error above 1%,
        the step is chosen from what `fun` shows.
    jac_sparsity : matrix, shape (m, n), optional
        The entries that may be nonzero. Columns that share no row are differenced together.
    max_nfev : int, optional
        The most evaluations of `fun`, apart from differences. The default is 1000n.
    verbose : {0, 1, 2}, optional
        1 prints the verdict, and 2 also a line for each step.
    args, kwargs : optional
        Passed on to `fun` and `jac`.
    callback : callable, optional
        Called after each step with x, or with a result if its one parameter is named
        ``intermediate_result``. It may raise `StopIteration`.
    workers : int or map-like callable, optional
        The processes that evaluate differences; -1 means all cores.
    M : optional
        Iterate with this preconditioner, in any form that `lsqr` takes. A builder is called for
        each Jacobian.
    se : bool, optional
        Also give `se`, the standard errors that `lstsq` would give for the final Jacobian, and
        `undetermined`, which marks the unknowns that the data leave open.
    progress : bool, optional
        Show a progress bar with the cost.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SciPy's fields, and `nit`, the number of steps. The status is positive on success, 0
        at `max_nfev`, −1 if the search stalled, and −2 if the callback stopped it.

    Warns
    -----
    ConvergenceWarning
        If it stalled, or reached the default `max_nfev`.
    RuntimeWarning
        With `se`, if the data do not determine some unknowns. The message names them.

    References
    ----------
    Moré (1978). The Levenberg–Marquardt algorithm: implementation and theory. Lecture Notes in
    Mathematics 630.

    Examples
    --------
    >>> import numpy as np, lsops
    >>> t, y = np.arange(5.0), np.array([5.0, 3.1, 1.8, 1.1, 0.7])
    >>> fit = lsops.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - y, [1, 1], se=True)
    >>> fit.x.round(2), fit.se.round(3), fit.success
    (array([5.02, 0.5 ]), array([0.044, 0.009]), True)
    """
    arguments.check_names(method, jac, tr_solver, tr_options, verbose)
    x, box = arguments.read_start(x0, bounds)
    n, is_bounded = x.size, bool(np.isfinite(box).any())
    tolerances = arguments.read_tolerances(ftol, xtol, gtol, max_nfev, n, method)
    is_jac_scale = isinstance(x_scale, str) and x_scale == "jac"
    x_scale = None if is_jac_scale else x_scale
    scale = None if x_scale is None else arguments.read_positive(x_scale, "x_scale", n)
    step = arguments.read_steps(diff_step, n)
    rho, f_scale = arguments.read_loss(loss, f_scale)
    listener, extras = arguments.read_callback(callback), (tuple(args), dict(kwargs or {}))
    has_sparsity = jac_sparsity is not None and not callable(jac)
    arguments.refuse_like_scipy(
        method, bounds=is_bounded, a_robust_loss=rho is not None, a_sparse_Jacobian=has_sparsity
    )

    residuals = Residuals(
        Call(fun, *extras), rho, f_scale, tolerances.evaluations, counts_probes=callable(jac)
    )
    with arguments.mapper(workers, is_needed=not callable(jac)) as mapper:

        def begin(x: Array, is_on_bound: bool) -> Search:
            with np.errstate(divide="raise" if is_on_bound else None):
                start, region = residuals.first(x), box if is_bounded else None
            arguments.refuse_like_scipy(method, fewer_residuals_than_unknowns=start.f.size < n)
            jacobian: Call | Differences = Call(jac, *extras)
            noise = _ROUNDING
            if not callable(jac):
                groups = read_groups(jac_sparsity, (start.f.size, n))
                jacobian = Differences(residuals, jac, step, groups, box, mapper)
                noise = max(noise, 10 * jacobian.usual_error)
            route = Route(M, noise)
            return Search(residuals, jacobian, start, region, scale, tolerances, route)

        search = _begun(begin, x, box)
        _check_jacobian(search.at.J.source, method, tr_solver, is_jac_scale)
        first_cost = search.at.point.cost
        nit = report.run(search, residuals, listener, verbose, progress)

        rcond = search.sharpen_jacobian() if se else None

    result = report.result_of(search, residuals.count, nit)
    if method == "lm" and not callable(jac):
        result.njev = None
    result.se = result.undetermined = None
    if se:
        result.se, result.undetermined = errors_at(search.at, result.active_mask == 0, rcond)
    if verbose:
        print(
            f"{result.message}\nFunction evaluations {result.nfev}, initial cost {first_cost:.4e}, "
            f"final cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )
    if result.status == STALLED or (result.status == OUT_OF_EVALUATIONS and max_nfev is None):
        message = f"least_squares did not converge. {result.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _begun(begin: Callable[[Array, bool], Search], x: Array, box: tuple[Array, Array]) -> Search:
    """Begin at x, or just inside the bounds if it is on them and the functions fail there."""
    if ((is_on := (x == box[0]) | (x == box[1])) & (box[0] < box[1])).any():
        with suppress(Exception), np.errstate(all="ignore"):
            return begin(x, True)
        margin = np.minimum(1e-10 * np.maximum(abs(x), 1), (box[1] - box[0]) / 2)
        x = np.where(is_on, np.clip(x, box[0] + margin, box[1] - margin), x)
    try:
        return begin(x, False)
    except NotFiniteError as error:
        raise ValueError("{} not finite in the initial point: {}".format(*error.args)) from None


def _check_jacobian(J: Any, method: str, tr_solver: str | None, is_jac_scale: bool) -> None:
    if isinstance(J, np.ndarray):
        return
    arguments.refuse_like_scipy(method, a_sparse_or_matrix_free_Jacobian=True)
    if tr_solver == "exact":
        raise ValueError("tr_solver='exact' is for dense Jacobians; leave it out")
    if is_jac_scale and not sp.issparse(J):
        raise ValueError("x_scale='jac' is not for a LinearOperator; leave it out")
