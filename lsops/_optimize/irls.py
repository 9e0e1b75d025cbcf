"""`irls`: robust fits as a sequence of weighted least-squares problems."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array
from .._compiled.vectors import norm
from .._errors import ConvergenceWarning
from .._factor.plans import Plans
from .._lstsq.strategy import Strategy
from .._operators import checks
from .._problem.problem import Problem, read_problem

_TUNING = {"huber": 1.345, "tukey": 4.685, "l1": 1.0}  # 95% efficient for normal errors
_NORMAL_MAD = 0.6744897501960817
_TO_BOUNDARY = 0.9995


@dataclass(frozen=True, eq=False)
class RobustFit:
    """What `irls` returns.

    Attributes
    ----------
    x, residual : ndarray
    weights : ndarray, shape (m,)
        The final weight of each row, at most 1. Outliers have small ones.
    scale : float
        The robust estimate of the standard deviation of the errors.
    itn : int
        The number of reweightings.
    converged : bool
    """

    x: Array
    residual: Array
    weights: Array
    scale: float
    itn: int
    converged: bool


def irls(
    A: Any,
    b: Any,
    *,
    loss: str = "huber",
    tuning: float | None = None,
    scale: float | None = None,
    damp: float = 0.0,
    rtol: float = 1e-8,
    iter_lim: int | None = None,
    workers: int | None = None,
) -> RobustFit:
    """Fit by iteratively reweighted least squares, so that outliers count for little.

    Each step is solved as by `lstsq`, reusing the analysis or starting from the last x.

    Parameters
    ----------
    A : matrix, operator or row blocks
    b : array_like, shape (m,)
    loss : {"huber", "tukey", "l1"}, optional
        Huber's loss is quadratic up to ``tuning·scale`` and linear beyond. Tukey's ignores
        residuals beyond that; it is not convex, and starts from the ordinary fit. ``"l1"``
        minimises ``Σ|rᵢ|``, with the weights of an interior-point method for real data.
    tuning : float, optional
        The default is 1.345 for Huber and 4.685 for Tukey.
    scale : float, optional
        The standard deviation of the good errors. By default it is estimated at each step, as
        the median of ``|r|`` over 0.6745.
    damp : float, optional
        Adds ``damp²‖x‖²`` to each weighted problem. It is not available for ``"l1"``.
    rtol : float, optional
        Stop when the fit changes by less than this part of the scale; for real ``"l1"``, when
        the objective is proved to be this close to its minimum.
    iter_lim : int, optional
        The most reweightings. The default is 500.
    workers : int, optional
        The most threads to use.

    Returns
    -------
    RobustFit

    Examples
    --------
    >>> import lsops
    >>> lsops.irls([[1], [1], [1], [1], [1]], [1, 2, 3, 4, 100], loss="l1").x.round(6)
    array([3.])
    """
    default = checks.choice(loss, "loss", _TUNING)
    tuning = default if tuning is None else checks.nonnegative(tuning, "tuning")
    scale = None if scale is None else checks.nonnegative(scale, "scale")
    rtol = checks.fraction(rtol, "rtol")
    limit = 500 if iter_lim is None else checks.count(iter_lim, "iter_lim")
    problem = read_problem(A, b, damp=damp)
    if tuning == 0 or scale == 0:
        raise ValueError("tuning and scale must be positive")
    problem.require_one_column()
    problem.storage.team.require_alone(ValueError("irls does not take rows spread over ranks"))
    if problem.is_in_pairs:
        raise TypeError("irls does not take an operator from real unknowns to complex data")
    if loss == "l1" and problem.damp:
        raise ValueError("irls does not take damp with loss='l1'")

    with threads.using(workers):
        fit = _Fitter(problem)
        is_linear_program = loss == "l1" and problem.b.dtype.kind != "c"
        steps = (
            _interior_point(fit, rtol)
            if is_linear_program
            else _reweight(fit, loss, tuning, scale, rtol)
        )
        for itn, (x, weights, converged) in enumerate(steps):  # noqa: B007 - the last are wanted
            if converged or itn >= limit:
                break
        residual = fit.residual(x)
    if fit.doubt or not (converged or iter_lim is not None):
        cause = fit.doubt or f"{limit} reweightings were not enough; raise iter_lim"
        warnings.warn(f"irls did not converge: {cause}", ConvergenceWarning, stacklevel=2)
    return RobustFit(
        x.astype(problem.dtype),
        residual.astype(problem.dtype),
        weights,
        scale or _spread(residual),
        itn,
        bool(converged) and not fit.doubt,
    )


def _spread(residual: Array) -> float:
    return float(np.median(abs(residual))) / _NORMAL_MAD if residual.size else 0.0


class _Fitter:
    """Solves the weighted problems, which share a pattern."""

    def __init__(self, problem: Problem) -> None:
        self.A, self.b, self._problem = problem.A, problem.b[:, 0], problem
        self._plans, self.is_direct, self.doubt = Plans(), False, ""

    def __call__(self, weights: Array, b: Array, x0: Array | None = None) -> Array:
        problem = self._problem.reweighted(
            weights / (weights.max(initial=0) or 1) if not self._problem.damp else weights,
            b[:, None],
        )
        strategy = Strategy(problem, 1e-11, True, plans=self._plans)
        strategy.x0 = None if x0 is None else x0[:, None]
        answer = strategy.solve("auto", wants_factor=self.is_direct)
        self.is_direct = answer.inverse is not None
        self.doubt = answer.doubt if answer.fit_error > 1e-8 else ""
        return answer.x[:, 0]

    def residual(self, x: Array) -> Array:
        return self.b - self.A @ x


def _reweight(
    fit: _Fitter, loss: str, tuning: float, scale: float | None, rtol: float
) -> Iterator[tuple[Array, Array, bool]]:
    weights, rounding = np.ones(fit.b.size), 1e-14 * float(abs(fit.b).max(initial=0))
    x, converged = fit(weights, fit.b), not fit.b.any()
    residual, smoothing = fit.residual(x), 1.0
    while True:
        yield x, weights, converged
        spread = max(scale or _spread(residual), rounding)
        if loss == "l1":  # Huber's loss with a threshold that falls towards zero
            smoothing = max(smoothing / 2, rtol)
            spread = max(smoothing * float(abs(residual).mean()), rounding)
        sizes = abs(residual) / (tuning * spread)
        # Where Tukey's weights would reject every row, Huber's first bring the fit nearer.
        redescends = loss == "tukey" and (sizes < 1).any()
        weights = (1 - np.minimum(sizes, 1) ** 2) ** 2 if redescends else 1 / np.maximum(sizes, 1)
        x, previous = fit(weights, fit.b, x), residual
        residual = fit.residual(x)
        if loss == "l1":
            gain = abs(previous).sum() - abs(residual).sum()
            converged = smoothing == rtol and gain <= rtol * abs(residual).sum()
        else:
            allowed = rtol * spread + rounding * (1 if fit.is_direct else 1e3)
            converged = norm(residual - previous) <= allowed * residual.size**0.5
            converged &= bool(redescends) or loss == "huber"


def _interior_point(fit: _Fitter, rtol: float) -> Iterator[tuple[Array, Array, bool]]:
    """Follow the central path of ``r = over − under`` and its dual, ``Aᵀy = 0, |y| ≤ 1``."""
    weights = np.ones(fit.b.size)
    x = fit(weights, fit.b)
    residual, y, centring = fit.residual(x), np.zeros(fit.b.size), 0.1
    over, under = (
        np.maximum(side, 0) + abs(residual).sum() / max(y.size, 1) for side in (residual, -residual)
    )
    while True:
        objective = abs(residual).sum()
        is_optimal = objective - y @ residual <= rtol * objective + 1e-14 * abs(fit.b).sum()
        yield x, weights / weights.max(initial=1e-300), is_optimal
        target = centring * (over @ (1 - y) + under @ (1 + y)) / (2 * y.size)
        weights = 1 / (over / (1 - y) + under / (1 + y))
        pull = residual - target * (1 / (1 - y) - 1 / (1 + y))
        dx = fit(weights, pull + y / weights)
        dy = weights * (pull - fit.A @ dx)
        d_over = (target + over * dy) / (1 - y) - over
        d_under = (target - under * dy) / (1 + y) - under
        primal, dual = _step((over, d_over), (under, d_under)), _step((1 - y, -dy), (1 + y, dy))
        over, under = over + primal * d_over, under + primal * d_under
        x, y = x + primal * dx, y + dual * dy
        residual, centring = fit.residual(x), max(0.03, (1 - min(primal, dual)) ** 2 / 2)


def _step(*pairs: tuple[Array, Array]) -> float:
    """Return the longest step, up to 1, that keeps the values positive."""
    return _TO_BOUNDARY / max(
        _TO_BOUNDARY, *(float((-change / value).max()) for value, change in pairs)
    )
