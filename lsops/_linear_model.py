"""A regression whose intercept is neither penalised nor counted in the least norm."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._compiled.jit import Array
from ._compiled.vectors import EPS
from ._front_door import lstsq
from ._plan.constants import Steps
from ._plan.planner import can_afford_factor
from ._problem.precision import SINGLE, column_rounding, precision_of
from ._problem.problem import read_problem
from ._sparse.rows import Rows

_SAMPLE = 256  # rows, in which to look for columns that are nearly constant
_STRICT = 1e-10  # the tolerance of the solve that says whether X can make the intercept


def fit_linear_model(
    X: Any,
    Y: Array,
    weights: Array | None,
    *,
    damp: float,
    has_intercept: bool,
    positive: bool,
    rtol: float,
) -> tuple[Array, Array]:
    """Return a row of coefficients and an intercept for each column of Y."""
    options: dict[str, Any] = {"weights": weights, "damp": damp, "rtol": rtol}
    if positive:  # the answer may not be unique, and should not depend on how X is stored
        X = sp.csr_array(X)
    if not has_intercept:
        bounds = (0, np.inf) if positive else None
        return lstsq(X, Y, bounds=bounds, **options).x.T, np.zeros(Y.shape[1])
    X, offsets = _without_offsets(X, weights)
    means = np.average(Y, axis=0, weights=weights)
    fit = _bounded if positive else _heavy if _is_wide_ridge(X, weights, damp) else _free
    coef, intercept = fit(X, Y - means, **options)
    return coef.T, intercept + means - offsets @ coef


def _without_offsets(X: Any, weights: Array | None) -> tuple[Any, Array]:
    """Shift the columns, such as dates, that are nearly parallel to the intercept's.

    Centring them all would fill X. Any shift leaves the model the same, so a sample may choose,
    and one of the column's own values makes a constant column exactly zero. Only constant ones
    are shifted if they were rounded to single precision, as that rounding would grow into rank.
    """
    rows = np.arange(X.shape[0]) if weights is None else np.flatnonzero(weights)
    rows = rows[np.linspace(0, rows.size - 1, min(rows.size, _SAMPLE)).astype(np.intp)]
    offsets = sp.csr_array(X[rows[:1]]).toarray()[0]
    filled = np.flatnonzero(offsets)
    sample = sp.csr_array(X[rows][:, filled]).toarray()
    reach = abs(sample[0]) / 8 * (_rounding(sample) == EPS)
    offsets[filled] *= (abs(sample - sample[0]) <= reach).all(axis=0)
    if not offsets.any():
        return X, offsets
    if not sp.issparse(X):
        return X - offsets, offsets
    counted = np.ones(X.shape[0], bool) if weights is None else weights > 0
    return X - sp.csr_array(counted[:, None]) @ sp.csr_array(offsets[None]), offsets


def _rounding(X: Any) -> Array:
    """Return the relative error that each column may have."""
    if precision_of(X) == EPS:
        return np.full(X.shape[1], EPS)
    return column_rounding(Rows.of(sp.csr_array(X)), SINGLE)


def _free(X: Any, Y: Array, weights: Array | None, damp: float, rtol: float) -> tuple[Array, Array]:
    """Fit Y and a column of ones by X alone. For an intercept c, the best fit is their blend.

    The objective is then a parabola in c. If X can make the ones, only the norm of the
    coefficients depends on c, and that is what is minimised.
    """
    m = len(Y)
    solve = partial(lstsq, X, np.column_stack([Y, np.ones(m)]), weights=weights, damp=damp)

    def size(vector: Array) -> float:
        return math.sqrt(np.average(vector**2, weights=weights))

    # The error in the fit of the ones counts beside what is left of them, which may be little.
    result = solve(rtol=rtol)
    unfitted = size(result.residual[:, -1])
    if rtol > _STRICT and result.fit_error > max(min(rtol, 0.1) * unfitted / 2, _STRICT):
        result = solve(rtol=_STRICT, x0=result.x)
    fits, u, left = result.x[:, :-1], result.x[:, -1], result.residual[:, -1]
    rounding = size(abs(X) @ (_rounding(X) * abs(u))) if precision_of(X) > EPS else 0.0
    if size(left) <= max(10 * _STRICT, 4 * rounding):
        intercept = u @ fits / (u @ u)
    else:
        weighted = left if weights is None else weights * left
        slopes = weighted @ result.residual[:, :-1] + (damp * u) @ (damp * fits)
        intercept = slopes / (weighted @ left + (damp * u) @ (damp * u))
    return fits - np.outer(u, intercept), intercept


def _spread(X: Any, weights: Array | None, damp: float) -> tuple[float, float]:
    """Return the root mean squares, for each unit of weight, of a row of X and of the damping."""
    total = X.shape[0] if weights is None else weights.sum()
    squares = np.average(X.astype(float, copy=False).power(2).sum(axis=1), 0, weights)
    return math.sqrt(squares.item()), damp / math.sqrt(total)


def _is_wide_ridge(X: Any, weights: Array | None, damp: float) -> bool:
    """Say whether X is like the counts of words, too large to factor, and has a real penalty."""
    if not (damp and sp.issparse(X) and X.shape[1] > X.shape[0]):
        return False
    row, ridge = _spread(X, weights, damp)
    return ridge > 1e-6 * row and not can_afford_factor(read_problem(X, damp=damp), Steps.RIDGE)


def _heavy(
    X: Any, Y: Array, weights: Array | None, damp: float, rtol: float
) -> tuple[Array, Array]:
    """Give the intercept a column so heavy that the penalty moves it by under 1e-12 of itself.

    That spares an iteration the further right-hand side of `_free`, which doubles its cost.
    A factorization would suffer from the column, and minds no right-hand side.
    """
    gain = 1e6 * math.hypot(*_spread(X, weights, damp))
    A = sp.hstack([sp.csr_array(X), sp.csr_array(np.full((len(Y), 1), gain))], "csr")
    x = lstsq(A, Y, weights=weights, damp=damp, rtol=rtol).x
    return x[:-1], gain * x[-1]


def _bounded(
    X: Any, Y: Array, weights: Array | None, damp: float, rtol: float
) -> tuple[Array, Array]:
    """Give the intercept a column, with neither a bound nor a row of the penalty."""
    m, n = X.shape
    A = sp.hstack([sp.csr_array(X), sp.csr_array(np.ones((m, 1), X.dtype))], "csr")
    if damp:  # as weights, which keep their precision if X is single
        A = sp.vstack([A, sp.eye_array(n, n + 1, dtype=X.dtype, format="csr")], "csr")
        Y = np.vstack([Y, np.zeros((n, Y.shape[1]))])
        weights = np.append(np.ones(m) if weights is None else weights, np.full(n, damp**2))
    lower = np.append(np.zeros(n), -np.inf)
    x = lstsq(A, Y, weights=weights, bounds=(lower, np.inf), rtol=rtol).x
    return x[:-1], x[-1]
