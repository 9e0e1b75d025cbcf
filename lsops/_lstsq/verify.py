"""The last check of every answer, as it is returned, against the user's own problem.

These are the Karush–Kuhn–Tucker (KKT) conditions. x must be feasible, and the gradient
``g = AᴴW(b − Ax) − damp²x − Bᴴλ`` must vanish, but where it pushes x against a bound. Since
``g = AᴴWA(x* − x)``, each ``|gⱼ|/‖aⱼ‖`` is a lower bound on the error in the fit. So the check can
overturn a solver's claim. It cannot prove one, as a small singular value hides from a gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, column_norms, reciprocal
from .._direct.pinv import pinv
from .._operators.probing import frobenius
from .._problem.arrangement import constraint_sizes
from .._problem.feasibility import Equilibrated
from .._problem.precision import precision_of
from .._problem.problem import Problem
from .._problem.region import Region
from .._solvers.accuracy import SINGLE_SPOILS, as_returned, fit_sizes
from .._solvers.base import Answer

_TINY = 1e-300
_FEASIBLE = 1e-9  # the share of its terms by which a constraint may miss, in double precision
_ROUNDING = 8 * EPS
_DRIFT = 1000  # times the rounding in x, by which dependent rows may miss
_MARGIN = 2.0  # for column norms that are estimates


class Verdict(NamedTuple):
    residual: Array  #: ``b − Ax``
    backward_error: float


def verify(
    problem: Problem,
    answer: Answer,
    rtol: float,
    region: Region | None = None,
    rcond: float | None = None,
) -> Verdict:
    """Round x to the type of the result, and settle the answer's `fit_error` and `failure`."""
    if precision_of(problem.dtype) > EPS and answer.x.size:
        _round(problem, answer, rtol)
    if answer.fit_error <= rtol:
        answer.failure = ""
    elif not answer.failure:
        answer.failure = "rounding keeps the fit from the tolerance"
    residual = problem.b - problem.A.forward(answer.x)
    if answer.failure and problem.B is None and region is None:
        _no_worse_than_zero(problem, answer, residual)
    if not answer.x.size:
        return Verdict(residual, 0.0)
    conditions = _Conditions(problem, answer, region)
    gradient, size = conditions.gradient(
        residual if problem.S.root is None else problem.S.forward(residual)
    )
    slopes, bnorms = column_norms(gradient), problem.A.norms(problem.b)
    if not answer.failure:
        if conditions.violation:
            answer.fit_error, answer.failure = math.inf, conditions.violation
        elif not _is_plainly_small(problem, answer, slopes, size, rtol * bnorms) and (
            (error := conditions.least_error(gradient, size, rcond)) > rtol
        ):
            answer.fit_error = error
            answer.failure = "the gradient at x is too large for a minimiser; try method='qr'"
    anorm = max(frobenius(problem.A), problem.damp, _TINY)
    rnorms = size if problem.S.root is None and not problem.damp else problem.A.norms(residual)
    # Where x is the limit of a refinement, its own rounding is no error of the method.
    if answer.residual is not None and slopes.max() > _ROUNDING * anorm:
        slopes = column_norms(conditions.gradient(answer.residual)[0])
    return Verdict(
        residual,
        _backward_error(anorm, problem.damp, slopes, rnorms, column_norms(answer.x), bnorms),
    )


def _is_plainly_small(
    problem: Problem, answer: Answer, slopes: Array, size: Array, allowed: Array
) -> bool:
    """Pass most answers by the norm of the gradient, which spares a small solve several calls."""
    if answer.norms is None or problem.S.root is not None:
        return False
    least = max(float(answer.norms.min()), _TINY)
    triples = zip(slopes.tolist(), size.tolist(), allowed.tolist(), strict=True)
    return all(slope / least * own <= most for slope, own, most in triples)


def _round(problem: Problem, answer: Answer, rtol: float) -> None:
    A, X = problem.weighted, answer.x
    rounded = as_returned(problem, X)
    moved = np.hypot(A.norms(A.forward(rounded - X)), problem.damp * column_norms(rounded - X))
    answer.x = rounded
    answer.fit_error += float((moved / fit_sizes(problem, X)).max())
    if answer.fit_error > rtol and not answer.failure:
        answer.failure = SINGLE_SPOILS


def _no_worse_than_zero(problem: Problem, answer: Answer, residual: Array) -> None:
    """Put zero in place of any column of x that fits worse."""
    norms = problem.A.norms
    misfit = np.hypot(norms(problem.S.forward(residual)), problem.damp * column_norms(answer.x))
    if (worse := ~(misfit <= norms(problem.weighted_b) * (1 + 1e-12))).any():
        answer.x[:, worse], residual[:, worse] = 0, problem.b[:, worse]
        answer.fit_error, answer.residual = 1.0, None


class _Conditions:
    """The conditions at one x. A solver supplies only hints: λ, and the norms of the columns."""

    def __init__(self, problem: Problem, answer: Answer, region: Region | None) -> None:
        self._problem, self._X, self._region = problem, answer.x, region
        self._norms, self._rank, self._multipliers = answer.norms, answer.rank, answer.multipliers
        self._B = None if problem.B is None else problem.B.storage.matrix
        self.violation = ""
        if region is not None and region.B.m:
            self._B = region.B
            self._check_rows(region.least, region.most)
        elif self._B is not None:
            self._check_rows(problem.c, problem.c)
        if region is not None:
            self._room = self._X - region.lower[:, None], region.upper[:, None] - self._X
            if (is_outside := ~(np.minimum(*self._room) >= 0).all(axis=1)).any():
                self.violation = f"x[{is_outside.argmax()}] is outside its bounds"

    def _check_rows(self, least: Array, most: Array) -> None:
        problem, B, X = self._problem, self._B, self._X
        assert B is not None
        values, norms = B.dot(X), np.zeros(B.n) if self._norms is None else self._norms
        precision = max(map(precision_of, (problem.dtype, problem.B)), default=EPS)
        tolerance = max(_FEASIBLE, 100 * max(precision, problem.c_precision))
        bnorms = problem.A.norms(problem.weighted_b)
        if self._region is None:
            allowed = tolerance * constraint_sizes(B, norms, X, bnorms)
        else:
            even = Equilibrated(B)
            unresolved = _ROUNDING * fit_sizes(problem, X) / even.filled(norms)[:, None]
            blur = _DRIFT * even.rounding(X, unresolved)
            allowed = B.magnitudes().dot(tolerance * abs(X) + blur)
        misses = abs(values - (least if least is most else np.clip(values, least, most)))
        if (is_broken := ~(misses <= allowed + tolerance * abs(values))).any():
            row, column = np.argwhere(is_broken)[0]
            self.violation = (
                f"x misses row {row} of the constraints by {misses[row, column]:.3g}; "
                "put the unknowns in more similar units"
            )
        if least is not most and self._multipliers is not None:  # only an end that is met pushes
            ends = np.where(self._multipliers > 0, most, least)
            self._multipliers = self._multipliers * (
                abs(values - ends) <= 10 * allowed + tolerance * abs(values)
            )

    def gradient(self, residual: Array) -> tuple[Array, Array]:
        """Return g for a weighted residual, over the sizes that keep it in range, and those."""
        problem, X, damp = self._problem, self._X, self._problem.damp
        weighted = residual if problem.S.root is None else problem.S.backward(residual)
        size = problem.A.norms(weighted)
        size = np.maximum(np.hypot(size, damp * column_norms(X)) if damp else size, _TINY)
        gradient = problem.A.backward(weighted / size)
        if damp:
            gradient -= damp * (damp * X / size)
        if self._B is not None:
            gradient -= self._B.adjoint_dot(self._scaled_multipliers(gradient, size))
        if self._region is not None:
            gradient *= np.where(gradient < 0, *self._room) > 0
        return gradient, size

    def _scaled_multipliers(self, gradient: Array, size: Array) -> Array:
        assert self._B is not None
        if self._multipliers is not None and np.isfinite(self._multipliers).all():
            self._scaled = self._multipliers * (size > _TINY) / size  # an exact fit has none
        else:
            units = reciprocal(self._B.row_maxima())
            self._scaled = units[:, None] * pinv(self._B.weighted(units).to_scipy()).backward(
                gradient
            )
        return self._scaled

    def least_error(self, gradient: Array, size: Array, rcond: float | None) -> float:
        """Return what the gradient proves of the error in the fit."""
        problem, X, A = self._problem, self._X, self._problem.weighted
        norms = self._norms
        if norms is None:
            norms = np.full(len(X), frobenius(A))
        reach = np.maximum(np.hypot(norms, problem.damp) if problem.damp else norms, _TINY)[:, None]
        slopes, sizes = abs(gradient), fit_sizes(problem, X)
        if self._B is not None:  # λ passes the error of any column on to all that B links
            noise = 1e3 * EPS * self._B.magnitudes().adjoint_dot(abs(self._scaled))
            slopes = np.maximum(slopes - noise, 0)
            reach[self._B.column_norms > 0] = column_norms(reach)
        with np.errstate(over="ignore", invalid="ignore"):
            # An empty column has no slope, but for rounding where the terms of a sum cancel.
            errors = slopes * (reach > _TINY) / reach * size
            if self._region is not None:
                errors = np.minimum(errors, reach * np.where(gradient < 0, *self._room))
                sizes = np.maximum(sizes, column_norms(reach * X))  # the bounds are data too
            rounding = 30 * problem.product_precision + math.sqrt(problem.shape[0]) * EPS
            if self._rank != len(X):  # singular values below these count as zero
                rounding += 30 * max(rcond or 0.0, precision_of(problem.A))
            errors = errors.max(axis=0) - rounding * (sizes + column_norms(reach * X))
            return float((errors / sizes).max() / _MARGIN)


def _backward_error(anorm: float, damp: float, *norms: Array) -> float:
    """Apply Theorem 4.1 of Björck and Duff, ``‖AᴴWr‖/(‖A‖‖Wr‖)``, or else treat Ax = b as exact.

    The `norms` are those of that gradient over ``‖Wr‖``, and of r, x and b.
    """
    return max(
        min(slope / anorm, math.inf if damp else r / max(anorm * x + b, _TINY))
        for slope, r, x, b in zip(*(norm.tolist() for norm in norms), strict=True)
    )
