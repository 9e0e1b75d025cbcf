"""A preconditioned Krylov iteration on a reduced problem whose least singular value has a bound.

A ridge gives one, and so does an earlier run with a probe. The Gauss–Radau rule then bounds the
error in the fit at no further cost (Meurant and Tichý, 2019).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS
from .._direct.pinv import pinv
from .._krylov import cgls, lsmr, lsqr
from .._krylov.probe import ProbedRun
from .._operators.composite import with_damping
from .._operators.probing import frobenius, require_adjoint
from .._plan.constants import Rule
from .._plan.forecast import Forecast
from .._plan.plan import Plan
from .._problem.precision import precision_of
from .._problem.problem import Problem
from .._reduce.base import Reduction
from .._reduce.constraints import NullSpaceMethod
from .._reduce.schur import Elimination
from ..precond._chain import read_preconditioner
from ..precond._diagonal import Diagonal
from ..precond._schur import Schur
from .base import Answer, Settings, Solver

STARTS = {"lsqr": lsqr.start, "lsmr": lsmr.start, "cgls": cgls.start}
ROUNDING_STOPS = "rounding keeps the iteration from the tolerance"
_AIM = 0.9  # of the tolerance, which leaves room for the drift of the recurrences
_ABOVE_ROUNDING = 100

#: Hears of a plan, its preconditioner, the steps to go and those done; says whether to leave it.
Watch = Callable[[Plan, Any, float, int], bool]


class KrylovSolver(Solver):
    """What the iterative solvers share. It builds the plan's M, unless `built` is that already."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan,
        watch: Watch | None = None,
        built: Any = None,
    ) -> None:
        super().__init__(problem, settings)
        self.plan, self.watch, self._built = plan, watch, built

    def _prepare(self, problem: Problem) -> None:
        A, damp = problem.weighted, problem.damp
        require_adjoint(problem.A)
        self._problem, P, self._built = problem, self._built, None
        if P is None and self.plan.M is not None:
            P = read_preconditioner(self.restricted_preconditioner(self.plan.M), A, A, damp)
        self.preconditioner = self._M = P
        self._reduction = Reduction(with_damping(A, damp))
        if problem.B is not None:
            K, precision = self._reduction.operator, problem.c_precision
            self._reduction = NullSpaceMethod(K, problem.B, precision, pinv)
        elif isinstance(P, Schur) and P.is_built_for(A, damp) and precision_of(problem.A) == EPS:
            self._reduction, self._M = Elimination(P.complement), P.inner
        self._K, n = self._reduction.operator, A.shape[1]
        self._size = math.hypot(frobenius(A), damp * math.sqrt(n))
        self.limit = 2000 + 10 * min(A.storage.row_count, n, 10_000)

    def _reduce(self, problem: Problem, rtol: float, base: Array | None = None) -> None:
        """Set the right-hand side for the step from `base`, or else from zero."""
        self._problem, b, c = problem, problem.weighted_b, problem.c
        self._unreduced_sizes = problem.A.norms(b)
        b = np.pad(b, ((0, problem.A.shape[1]), (0, 0))) if problem.damp else b
        if base is not None:
            b, c = b - with_damping(problem.weighted, problem.damp).forward(base), 0 * c
        self._b, offset = self._reduction.reduce(b, c)
        self._offset = offset if base is None else base + offset
        self._rtol, self._sizes = rtol, np.maximum(self._K.norms(self._b), 1e-300)

    def _start(self, b: Array, y: Array | None, probes: Array, **options: Any) -> ProbedRun:
        start = STARTS[self.plan.method]
        return ProbedRun(self._K, self._M, b, y, probes, start, size=self._size, **options)

    def _lifted(self, y: Array) -> Array:
        return self._reduction.lift(y) + self._offset

    def _is_beaten(self, forecast: Forecast, excess: float) -> bool:
        if self.watch is None or not forecast.is_ready:
            return False
        return self.watch(
            self.plan, self.preconditioner, forecast.steps_to_go(excess), forecast.itn
        )

    def _abandoned(self, run: ProbedRun, forecast: Forecast) -> Answer:
        x = self._lifted(run.solutions())
        return Answer(x, self.plan, np.inf, itn=run.itn, note=str(forecast), is_abandoned=True)

    def _ridge(self) -> float:
        """Return a lower bound on the singular values, if it is large enough to stop by."""
        problem, storage = self._problem, self._problem.storage
        ridge = problem.damp if storage.has_matrix else math.hypot(problem.damp, storage.ridge)
        # A probe shares the reading of a matrix, but doubles the products with an operator.
        least = _ABOVE_ROUNDING * problem.product_precision / self._rtol
        least = max(least, Rule.STRONG_RIDGE * storage.has_matrix)
        return ridge if ridge >= least * self._size / math.sqrt(problem.shape[1] or 1) else 0.0

    def _run_within(self, y: Array | None, ridge: float, sigma: float) -> Answer:
        """Iterate, given lower bounds on the singular values of K and of K with M, or zeros."""
        rtol, problem, M = self._rtol, self._problem, self._M
        if M is None or isinstance(M, Diagonal):
            sigma = max(sigma, ridge * (1.0 if M is None else M.factors.min(initial=np.inf)))
        no_probes = np.zeros((self._K.shape[1], 0), self._b.dtype)
        run = self._start(self._b, y, no_probes, least=(ridge, sigma))
        run.problem.floor, is_left = problem.product_precision, False
        forecast = Forecast(problem, run.slope(), self.settings.tick)

        def look() -> bool:
            nonlocal is_left
            if (excess := run.bounds().max(initial=0) / rtol) <= _AIM:
                return False
            if forecast.takes(run.itn, run.slope()):
                is_left = self._is_beaten(forecast, excess)
            return not is_left

        run.go(self.limit, look)
        forecast.count(run.itn)
        if is_left:
            return self._abandoned(run, forecast)
        error = float(run.true_bounds()[0].max(initial=0))
        answer = Answer(self._lifted(run.solutions()), self.plan, error, itn=run.itn)
        answer.failure = "" if error <= rtol else self._failure(run)
        return answer

    def _failure(self, run: ProbedRun) -> str:
        if run.itn >= self.limit:
            return f"{run.itn} iterations were not enough; set damp, or pass a better M"
        return ROUNDING_STOPS
