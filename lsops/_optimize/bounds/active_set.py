"""The order in which the searches for the active set are tried, and the steps that they take."""

import math
from dataclasses import replace

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import norm
from ..._errors import ContradictionError
from ..._factor.analyses import Analyses
from ..._factor.cholesky.normal import NormalMatrix
from ..._operators.base import Operator
from ..._operators.communicator import ALONE
from ..._operators.sparse import SparseMatrix
from ..._plan.constants import Steps
from ..._plan.plan import DENSE, FACTOR, ITERATIONS, Plan, describe
from ..._plan.planner import can_afford_factor, can_afford_normal
from ..._problem.problem import Problem
from ..._solvers.base import Settings
from ..._solvers.factored import can_factor, with_entries
from ..._solvers.sequence import CHOLESKY, LSQR, SequenceSolver
from ..._sparse.rows import Rows
from .feasible import feasible_guess, nearest
from .interior import interior_guesses
from .local import restricted, surroundings
from .model import Guess, Model, Point
from .projection import project
from .search import FIRST_SHIFT, descend, pivot
from .steps import InexactSteps, Tally
from .verified import VerifiedSteps

_LARGE, _FEW, _LOCAL_ROUNDS = 4000, 400, 4  # unknowns; one in so many is few
_FEW_ENTRIES = 1e6  # of streamed rows, which may be held at once
UNFELT = 100  #: times the tolerance: a penalty that is too small to choose among minimisers
_PROJECTION = "l-bfgs"  # as `Plan.pivoting`


def suits_projection(K: Operator, plan: Plan | None) -> bool:
    """Say whether a projected quasi-Newton method is to seek the active bounds."""
    return not K.storage.has_entries if plan is None else plan.pivoting == _PROJECTION


class ActiveSetMethod:
    """Minimises models that share the matrix K.

    A `plan` with no `pivoting` sends every step by that route. `normal` is KᵀK, if it is formed.
    `ridge` is a lower bound on the least singular value of K, which `is_rounded` if it came
    in single precision.
    """

    def __init__(
        self,
        K: Operator,
        settings: Settings,
        rtol: float,
        tally: Tally,
        plan: Plan | None = None,
        normal: NormalMatrix | None = None,
        ridge: float = 0.0,
        is_rounded: bool = False,
    ) -> None:
        self._settings, self.rtol, self.tally, self._given = settings, rtol, tally, plan
        self._inexact, self._is_guessing, self._is_rounded = None, False, is_rounded
        self._projects, self._ridge = suits_projection(K, plan), ridge
        if plan is None or plan.pivoting:
            pivoting = LSQR if self._projects else plan and Plan(str(plan.pivoting))
            solver = SequenceSolver(Problem.bare(K), settings, pivoting, normal)
            self._inexact = InexactSteps(solver, rtol, tally)
        # What suited the last working set may not suit the others, so Cholesky may give way to QR.
        if plan is not None and plan.method not in ITERATIONS and (plan.pivoting or plan == DENSE):
            plan = FACTOR
        self.verified = VerifiedSteps(K, settings, rtol, plan, tally, is_rounded)
        self._is_verified = False  # whether those steps gave the last point

    def route(self, has_rows: bool) -> Plan:
        """Return the plan that gave the last point."""
        plan = self.verified.plan if self._is_verified else LSQR if self._projects else CHOLESKY
        if self._projects and not has_rows:
            return replace(plan, pivoting=_PROJECTION)
        if self._inexact is None:
            return plan
        pivoting = "cholesky" if self.verified.is_direct else "lsqr"
        return replace(plan, pivoting=pivoting if has_rows else self._inexact.solver.plan.method)

    def _another(
        self, K: Operator, rtol: float, tally: Tally, plan: Plan | None = None
    ) -> "ActiveSetMethod":
        return ActiveSetMethod(K, replace(self._settings, analyses=Analyses()), rtol, tally, plan)

    def for_guesses(self, K: Operator) -> "ActiveSetMethod":
        """Return the method for another matrix, whose points will be checked by this one."""
        method = self._another(K, self.rtol, self.tally, None if self._inexact else self._given)
        # Only a solve feels the slight damping that picks out the least norm.
        method._is_guessing, method._projects = True, False
        return method

    def steps_for(self, K: Operator, *, factors: bool) -> VerifiedSteps:
        """Return verified steps of their own for a matrix, which may have to be factored."""
        plan = FACTOR if factors else None if self._inexact else self._given
        settings = replace(self._settings, analyses=Analyses())
        return VerifiedSteps(K, settings, self.rtol, plan, self.tally, self._is_rounded)

    def can_factor(self, K: Operator) -> bool:
        """Say whether a few dozen factorizations are within reason.

        Where iteration was asked for or is needed, each may cost only what that has cost.
        """
        problem, given = Problem.bare(K), (self._settings.memory, self._settings.analyses)
        if (storage := problem.storage).is_streamed:
            is_small = (storage.entry_count or math.inf) < _FEW_ENTRIES and storage.comm is ALONE
            return is_small and self.can_factor(self.in_memory(K))
        if not storage.has_matrix:
            is_cheap = can_afford_factor(problem, self.tally.iterations, self._settings.memory)
            return is_cheap and can_factor(problem)
        steps = self.tally.iterations if self._inexact is None else Steps.DESCENT
        return can_afford_normal(problem, steps, *given)

    @staticmethod
    def in_memory(K: Operator) -> Operator:
        """Return K as a matrix."""
        if K.storage.is_streamed:
            return SparseMatrix.of(Rows.stacked(*K.storage.blocks())).cached()
        return with_entries(Problem.bare(K)).A.cached()

    def minimise(self, model: Model, x0: Array | None = None) -> Point:
        """Return the minimiser. The constraints that are active at x0 are tried first."""
        guess = model.touching(np.zeros(model.n) if x0 is None else x0)
        point = None
        if self._projects and not model.B.m:
            point, guess = self._projected(model, guess.x)
        elif x0 is not None:
            point, guess = self._settle(model, guess, 0.0, 2)
        if point is None:
            point, guess = self._from_afar(model, guess.x)
        return self._safely(model, guess.x) if point is None else point

    def _projected(self, model: Model, x: Array) -> tuple[Point | None, Guess]:
        """Iterate with projections, and then pivot with verified steps unless the fit is proved."""
        self.tally.note("a projected quasi-Newton method")
        rtol = self.rtol * (min(model.length(model.b), 1) or 1)  # far bounds may set the scale
        point = project(model, x, self._ridge, rtol, self.tally)
        if point.error <= rtol * (1 if self._ridge else 0.4):  # room for the least norm
            self._is_verified = False
            point.is_unique = self._ridge * norm(point.x) > UNFELT * self.rtol
            point.rank = int(np.count_nonzero(point.active == 0)) if self._ridge else None
            return point, point.guess()
        if point.moved > self.rtol:
            return None, point.guess()
        return self._verify(model, point.guess(), 0.0, 4)

    def _from_afar(self, model: Model, x: Array) -> tuple[Point | None, Guess]:
        x, pinned = model.clipped(x), -model.pinned.astype(np.int8)
        if model.B.m:
            return self._settle(model, Guess(x, pinned), 0.0, 4)
        if self._inexact is not None and (normal := self._normal(model)) is not None:
            return self._settle(model, self._inexact.relaxed(normal, model, x), FIRST_SHIFT, 3)
        active, gradient = model.touching(x).active, model.evaluate(x)[1]
        active = np.where(model.pinned, pinned, active * (active * gradient <= 0))
        return self._settle(model, Guess(x, active), FIRST_SHIFT, 4)

    def _normal(self, model: Model) -> NormalMatrix | None:
        return None if model.B.m or self._inexact is None else self._inexact.solver.normal()

    def _settle(
        self, model: Model, guess: Guess, shift: float, patience: int
    ) -> tuple[Point | None, Guess]:
        """Pivot with inexact steps, and then with verified ones unless those can be trusted."""
        if (inexact := self._inexact) is not None and not model.B.m:
            (point, guess), shift = self._pivot(inexact, model, guess, shift, patience), 0.0
            if inexact.solver.plan == CHOLESKY:
                if point is None or self._is_guessing:
                    return point, guess
                if point.error <= self.rtol / 100 and inexact.is_trusted(model.undecided(point)):
                    self._is_verified, point.is_unique = False, True
                    point.rank = int(np.count_nonzero(point.active == 0))
                    return point, guess
        return self._verify(model, guess, shift, patience)

    def _verify(
        self, model: Model, guess: Guess, shift: float, patience: int
    ) -> tuple[Point | None, Guess]:
        point, guess = pivot(self.verified, model, self._drawn_in(model, guess), shift, patience)
        self.tally.note(f"pivoting with verified solves, by {describe(self.verified.plan)}")
        self._is_verified = True
        return (point if point is None or point.error <= self.rtol else None), guess

    def _pivot(
        self, inexact: InexactSteps, model: Model, guess: Guess, shift: float, patience: int
    ) -> tuple[Point | None, Guess]:
        """Pivot. Where only a few unknowns still enter and leave, solve around those alone."""
        for _ in range(_LOCAL_ROUNDS if model.n >= _LARGE else 0):
            point, guess = pivot(inexact, model, guess, shift, patience, model.n // _FEW)
            if point is not None:
                return point, guess
            shift, normal = 0.0, self._normal(model)
            if normal is None or (near := surroundings(normal, model, guess)) is None:
                break
            part = restricted(model, x := model.clipped(guess.x), near)
            x[near] = self._another(part.K, self.rtol, Tally(self.tally.tick)).minimise(part).x
            guess = model.touching(x)
            self.tally.note("smaller problems around the unknowns that were slow to settle")
        return pivot(inexact, model, guess, shift, patience)

    def _safely(self, model: Model, x: Array) -> Point:
        """Let an interior-point method guess the set, and descend if pivoting fails even then."""
        self.tally.note("an interior-point method, as pivoting did not settle")

        def minimise(other: Model) -> Point:
            return self._another(other.K, 1e-11, Tally(self.tally.tick)).minimise(other)

        def best_steps() -> InexactSteps | VerifiedSteps:
            return self._inexact if self._inexact and self._normal(model) else self.verified

        x, row = nearest(model, 0 * x, minimise) if model.B.m else (model.clipped(x), None)
        if row is not None:
            raise ContradictionError(
                f"no x meets the constraints: row {row} contradicts the other rows or the bounds"
            )
        guess = first = model.touching(x)
        is_fitted = not model.length(model.residual(x))
        for guess in () if is_fitted else interior_guesses(best_steps, model, x):
            if (point := self._settle(model, guess, 0.0, 2)[0]) is not None:
                return point
        self.tally.note("a descent from one working set to the next")
        self._is_verified, start = (
            True,
            feasible_guess(model, self._drawn_in(model, guess), minimise),
        )
        point = self._descend(model, start or first)
        if point.error <= self.rtol or not model.B.m:
            return point
        return min(point, self._descend(model, first), key=lambda end: end.error)

    def _drawn_in(self, model: Model, guess: Guess) -> Guess:
        """Forget x if inexact steps may have taken it far along what is only rounding in K."""
        return guess._replace(x=model.clipped(np.zeros(model.n))) if self._is_rounded else guess

    def _descend(self, model: Model, start: Guess) -> Point:
        point = descend(self.verified, model, start)
        if point.error > self.rtol:  # no feasible x is further from the best fit than its misfit
            misfit = model.length(model.residual(point.x)) / model.size(point.x)
            point.error = min(point.error, misfit)
        return point
