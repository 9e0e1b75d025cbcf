"""Corrections, for errors that the bound of an iteration does not see.

Constraints can make the reduced right-hand side far larger than the fit, so the tolerance is too
loose. Slight damping leaves the null part of x almost free, so M loses the least norm.
Weights are rounded into the entries, which moves the fit by about ε·condition·‖r‖.
"""

import math

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise
from .._krylov.probe import ProbedRun
from .._problem.problem import Problem
from .accuracy import default_rtol, fit_sizes
from .base import Answer
from .krylov import ROUNDING_STOPS, KrylovSolver

#: Of ‖A‖: the damping below which the fit says too little of the null part of x.
SLIGHT = 1e-4
_NULL_PART = 1e-6  # of x: the accuracy to which it is found
_MOST_RESTARTS, _LOOSEST = 2, 1e-3


class CorrectedSolver(KrylovSolver):
    """A subclass writes `_iterate`, for the right-hand side that `_reduce` has set."""

    _sigma: float  #: a bound on the least singular value with M that it has met, or zero
    _has_met_all: bool  #: or else the probe has shown the null vectors

    def _iterate(self, x0: Array | None) -> Answer:
        raise NotImplementedError

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        # Only an iteration from zero with no M stays clear of the null space by itself.
        is_exposed = self.settings.min_norm and (self._M is not None or x0 is not None)
        is_exposed &= 0 < problem.damp < SLIGHT * self._size
        aim = rtol / 2 if is_exposed else rtol
        self._reduce(problem, aim)
        answer = self._iterate(x0)
        if problem.B is not None:
            answer = self._restarted(problem, answer, aim)
        if answer.is_abandoned:
            return answer
        if problem.S.root is not None and problem.storage.has_entries and not answer.failure:
            answer.fit_error += (effect := self._effect_of_weighting(problem, answer.x))
            answer.failure = ROUNDING_STOPS if effect and answer.fit_error > rtol else ""
        # The verdict on a result in single precision is more lenient than that of a route.
        allowed = rtol if answer.fit_error <= rtol else max(rtol, default_rtol(problem))
        if is_exposed and answer.fit_error <= allowed:
            answer.failure = answer.failure if answer.fit_error > rtol else ""
            self._remove_null_part(problem, answer, allowed)
        return answer

    def _effect_of_weighting(self, problem: Problem, X: Array) -> float:
        """Estimate ``‖(SA)⁺ᴴEᴴr‖/‖b‖`` for the rounding E in the entries of SA."""
        A, S, M = problem.weighted, problem.S, self.preconditioner

        def effect(gradient: Array) -> float:
            gradient = plain(gradient if problem.B is None else self._reduction.lift(gradient))
            sizes = column_norms(gradient) if M is None else M.normal_norms(gradient)
            by_ridge = float(column_norms(gradient).max()) / max(
                problem.damp, self._ridge(), 1e-300
            )
            return min(float(sizes.max()) / max(self._sigma, 1e-300), by_ridge)

        norms = problem.storage.column_norms[:, None]
        if not X.size or effect(EPS * norms * noise(len(X), 1, X.dtype)) < self._rtol / 100:
            return 0.0
        R = (problem.weighted_b - A.forward(X)) / fit_sizes(problem, X)
        return effect(problem.A.backward(S.backward(R)) - A.backward(R))

    def _restarted(self, problem: Problem, answer: Answer, rtol: float) -> Answer:
        """Measure the error against the fit itself, and solve for a step if it is too large."""
        feasible = self._offset
        for restarts in range(_MOST_RESTARTS + 1):
            shares = self._sizes / fit_sizes(problem, answer.x)
            answer.fit_error = max(answer.fit_error, EPS) * float(shares.max(initial=1))
            if answer.is_abandoned or answer.failure or answer.fit_error <= rtol:
                break
            answer.failure = ROUNDING_STOPS
            if restarts < _MOST_RESTARTS:
                self._reduce(problem, rtol, answer.x)
                shares = self._sizes / fit_sizes(problem, answer.x)
                self._rtol = min(rtol / 2 / float(shares.max()), _LOOSEST)
                itn, answer = answer.itn, self._iterate(None)
                answer.itn += itn
        if answer.failure:  # an iterate that ran away may have left the constraints
            answer.x = feasible + self._reduction.lift(answer.x - feasible)
        return answer

    def _remove_null_part(self, problem: Problem, answer: Answer, rtol: float) -> None:
        """Subtract ``y = damp²(AᴴA + damp²I)⁻¹x``, the part of x that A maps to nothing.

        If a singular value lies near the damping, y moves the fit, and x is left as it is.
        """
        X, A, damp, sigma = answer.x, problem.weighted, problem.damp, self._sigma
        sizes = fit_sizes(problem, X)
        is_small = answer.fit_error * sizes <= rtol / SLIGHT * damp * column_norms(X)
        if not self._has_met_all or is_small.all() or self._has_full_rank(damp, sigma):
            return
        limit = min(2 * answer.itn + 10, self.limit)
        is_negligible = (damp * column_norms(X) <= rtol * sizes).any()
        for _ in range(_MOST_RESTARTS + 1):
            Y, run = self._null_part(problem, answer.x, limit)
            answer.itn, X = answer.itn + run.itn, answer.x - Y
            in_fit, in_damping = A.norms(A.forward(Y)), damp * column_norms(Y)
            moved = float((np.hypot(in_fit, in_damping) / sizes).max())
            misfit = np.hypot(A.norms(problem.weighted_b - A.forward(X)), damp * column_norms(X))
            error = min(answer.fit_error + moved, float((misfit / sizes).max()))
            # A null vector, so near the tolerance that it may be all of the error.
            is_suspect = rtol < error < 10 * rtol and (in_fit <= in_damping / 10).any()
            if is_suspect or (is_negligible and run.bounds().max() > _LOOSEST):
                answer.fit_error, answer.failure = math.inf, "M has lost the least norm"
                return
            if not error <= rtol:
                return
            answer.x, answer.fit_error = X, error
            if (column_norms(Y) <= _LOOSEST * column_norms(X)).all():
                return

    def _null_part(self, problem: Problem, X: Array, limit: int) -> tuple[Array, ProbedRun]:
        b = np.vstack([np.zeros_like(problem.b), problem.damp * X])
        b, offset = self._reduction.reduce(b, np.zeros_like(problem.c))
        run = self._start(b, None, X[:, :0], least=(problem.damp, self._sigma))
        run.go(limit, lambda: run.bounds().max() > _NULL_PART)
        return self._reduction.lift(run.solutions()) + offset, run

    def _has_full_rank(self, damp: float, sigma: float) -> bool:
        """Say whether the least singular value, at least ``σ/‖M‖``, is more than the damping's."""
        if (M := self.preconditioner) is not None and sigma:
            pushed, square = M.apply_normal(noise(M.shape[0], 1, self._b.dtype))
            sigma *= math.sqrt(square[0]) / column_norms(pushed)[0]  # by the power method
        return sigma > 2 * damp or self._ridge() > damp
