"""The truncated SVD solution, without an SVD: a polynomial in the solves of one damped QR.

Damping by λ leaves the fraction ``N = λ²/(σ² + λ²)`` of each singular component of b unfitted,
and fits ``P = 1 − N``. The filter ``Pᵃ Σⱼ C(a+j−1, j) Nʲ``, with j < k, is within O(Nᵏ) of 1 above
λ and within O(Pᵃ) of 0 below. It needs no rank, so no pivot can mislead it.
"""

import math
from dataclasses import replace

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise, unit_scale
from .._direct.factorization import Factorization
from .._direct.pinv import read_options
from .._direct.uncertainty import forms
from .._factor.analyses import Analyses
from .._factor.refinement import refine
from .._krylov.projection import largest_singular_value
from .._operators.sparse import SparseMatrix
from .._plan.plan import TRUNCATED
from .._problem.precision import precision_of
from .._problem.problem import Problem
from .._sparse.rows import Rows
from .accuracy import ILL_POSED, allow_for_entries, as_returned, compensated_residual
from .base import Answer, Solver
from .factored import with_entries

# λ/‖A‖: well above what counts as rounding, and low enough to keep all that x can hold.
_DOUBLE_CUT, _SINGLE_CUT = 3e-11, 1e-6
_STOP_ORDER, _PASS_ORDER = 7, 4  # a and k
_REFINEMENTS = 2  # each gains ε‖A‖/λ
_LIKE_UNITS = 10.0  # the ratio of column norms
_MOST_ROUNDING = 1e-12  # of ‖A‖


class TruncatedSolver(Solver):
    """Drops the singular values of the weighted A below a fixed share of the largest."""

    def _prepare(self, problem: Problem) -> None:
        cut = _DOUBLE_CUT if precision_of(problem.dtype) == EPS else _SINGLE_CUT
        arranged = with_entries(problem).arrangement
        self._problem, self._cut, equations = problem, cut, arranged.equations
        size = largest_singular_value(SparseMatrix(equations.to_scipy()), equations.data.dtype)
        self.damp = max(cut * (size or 1.0) / arranged.unit, problem.damp)
        damped = replace(arranged, damp=self.damp)
        options = read_options(damped, "qr", Analyses(), keep_q=True)
        options = replace(
            options, rcond=EPS, is_rcond_chosen=True, may_balance=False, may_peel=False
        )
        self.F = Factorization(damped, options, False, None)
        self._core, self._lambda = self.F.solves.core, self.damp * arranged.unit

    def _split(self, Y: Array) -> tuple[Array, Array]:
        """Return the damped solution for Y, in the units of the core, and NY."""
        core, (m, n) = self._core, self._problem.shape
        if self.F.is_wide:
            top, bottom = core.zeros(core.T.m, Y), plain(Y)
        else:
            top, bottom = np.concatenate([Y, core.zeros(n, Y)]), core.zeros(n, Y)
        R, X = core.solve(top, bottom)
        refine([R, X], core.correction(top, bottom), _REFINEMENTS)
        return (R[:n], self._lambda * R[n:]) if self.F.is_wide else (X, R[:m])

    def _passed(self, Y: Array, times: int) -> Array:
        for _ in range(times):
            Y = Y - self._split(Y)[1]
        return Y

    def _normalized(self, Y: Array) -> tuple[Array, Array]:
        """Return columns of about unit length and the core's type, and the factors used."""
        Y = Y if self._core.T.data.dtype.kind == Y.dtype.kind else plain(Y).view(np.float64)
        units = unit_scale(column_norms(Y))
        return Y * units, units

    def _filtered(self, b: Array) -> Array:
        """Return the solution of least norm, for a weighted b."""
        term, units = self._normalized(b)
        total = term.copy()
        for j in range(1, _PASS_ORDER):
            term = self._split(term)[1]
            total += math.comb(_STOP_ORDER + j - 1, j) * term
        X = self._split(self._passed(total, _STOP_ORDER - 1))[0]
        with np.errstate(over="ignore", invalid="ignore"):
            return plain(X * (self.F.problem.unit / units)).view(b.dtype)

    def _fit_left(self, residual: Array) -> Array:
        """Return the norms of what the singular values that are kept could fit of a residual."""
        Y, units = self._normalized(residual)
        return column_norms(plain(self._passed(Y, _PASS_ORDER) / units).view(residual.dtype))

    def _has_gap(self) -> bool:
        """Say whether each singular value is either well above the cut, or rounding.

        Power iteration finds the largest value of ``PNᵏ``, which is small only at those extremes.
        """
        rounding = np.clip(min(self._problem.shape) * EPS / 4, 2 * EPS, _MOST_ROUNDING)
        Y = noise(self._problem.shape[0], 1, self._core.T.data.dtype)
        for _ in range(3):
            Y = Y / max(column_norms(Y)[0], 1e-300)
            for _ in range(_PASS_ORDER):
                Y = self._split(Y)[1]
            Y = self._passed(Y, 1)
        return bool(column_norms(Y)[0] <= (rounding / self._cut) ** 2)

    def _rank(self) -> int:
        """Count the singular values above a gap: each one below adds 1 to the trace of N."""
        core = self._core
        diagonal = forms(core, Rows.identity(core.T.n, core.T.data.dtype))
        return core.T.n - round(float((self._lambda**2 * diagonal).sum()))

    def _in_like_units(self) -> "TruncatedSolver":
        """Return the solver that can tell rounding from a column that is only small."""
        rows = self.F.problem.weighted
        norms = rows.column_norms
        if norms.max(initial=0) <= _LIKE_UNITS * norms.min(initial=np.inf, where=norms > 0):
            return self
        scaled = Problem.bare(SparseMatrix.of(rows.scaled(unit_scale(norms))))
        (solver := TruncatedSolver(scaled, self.settings)).prepare(scaled)
        return solver

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        b, rows, cut = problem.weighted_b, self.F.problem.weighted, self._cut
        if problem.B is not None:  # the filter would not keep to the constraints
            X = self.F.solve(np.concatenate([problem.b, problem.c]), problem.c_precision)[1]
            failure = f"A is nearly singular, so x was damped by {self.damp:.1e}; {ILL_POSED}"
            return Answer(X, TRUNCATED, math.inf, failure, method="damped qr", inverse=self.F)
        X = as_returned(problem, self._filtered(b))
        residual = compensated_residual(rows, b, X, np.zeros_like(b))
        answer = Answer(X, TRUNCATED, math.inf, norms=rows.column_norms, inverse=self.F)
        # No fit is further from the best than its own misfit.
        errors = np.hypot(column_norms(residual), problem.damp * column_norms(X))
        why = f"singular values below {cut:.0e} of the largest have no gap, and were taken as zero"
        is_undamped = cut == _DOUBLE_CUT and problem.damp < 1e-6 * self.damp
        if is_undamped and self._has_gap():
            why, even = (
                "A is so nearly singular that rounding x spoils the fit",
                self._in_like_units(),
            )
            if even is self or even._has_gap():
                errors = even._fit_left(residual)
            answer.rank = self._rank()
        answer.fit_error = float((errors / np.maximum(column_norms(b), 1e-300)).max(initial=0))
        answer.failure = f"{why}; {ILL_POSED}" if answer.fit_error > rtol else ""
        allow_for_entries(problem, answer, rtol)
        return answer
