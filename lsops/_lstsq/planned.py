"""The one loop that runs a plan, and switches to the next."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from numpy.linalg import LinAlgError

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._errors import NumericalError
from .._operators.convert import needs_entries
from .._plan.plan import DENSE, FACTOR, ITERATIONS, TRUNCATED, Plan, describe
from .._plan.planner import Planner
from .._problem.problem import Problem
from .._solvers.base import Answer, Settings, Solver
from .._solvers.dense import DenseSolver
from .._solvers.factored import FactoredSolver, StreamedSolver, can_factor
from .._solvers.iterative import IterativeSolver
from .._solvers.left import LeftSolver
from .._solvers.truncated import TruncatedSolver
from .fallback import AFTER_ERROR, is_sounder, sturdier


class PlannedSolver(Solver):
    """Starts with the plan given, or else lets a planner choose, `without` some plans.

    Later solves start with the solver that ended the last.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan | None = None,
        *,
        without: Iterable[Plan] = (DENSE,),
    ) -> None:
        super().__init__(problem, settings)
        self._given, self._without = plan, without
        self.wants_factor = False  #: whether a factorization has uses beyond one solve

    def set_up(self) -> None:
        """Build what the plan that was given needs, before any solve."""
        self.prepare(problem := self.restricted())
        self._solver(problem, self._first)

    def last_preconditioner(self) -> Any:
        """Return that of the last solve, if it had one or made a factor."""
        return None if self._last is None else self._last[1].preconditioner

    def _outdate(self, values: bool, columns: bool) -> None:
        super()._outdate(values, columns)
        self._planner: Planner | None = None
        self._last: tuple[Plan, Solver] | None = None

    def _prepare(self, problem: Problem) -> None:
        settings = self.settings
        if (plan := self._given) is None:
            given = settings.min_norm, settings.memory, settings.analyses, settings.log
            self._planner = Planner(problem, *given, self._without)
            self._first = self._planner.first(self.wants_factor)
        elif plan.method == TRUNCATED.method and (problem.damp or problem.B is not None):
            self._first = Plan("qr")  # as truncation keeps neither, it is only a last resort
        else:
            self._first = replace(plan, M=self.restricted_preconditioner(plan.M), pivoting=None)

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        """Start from x0, and again from zero if that may have left a trace in x."""
        if x0 is None or problem.is_wide or problem.B is not None:
            return self._run(problem, rtol, None)
        x0 = x0 * (problem.A.norms(problem.b) > 0)  # b = 0 needs an exact 0
        answer = self._run(problem, rtol, x0)
        may_keep_null_part = self.settings.min_norm and answer.rank is None
        if answer.plan.method not in ITERATIONS or not (answer.failure or may_keep_null_part):
            return answer
        self.settings.log.append("again from zero, as part of x0 may have stayed in x")
        return self._run(problem, rtol, None)

    def _run(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        plan: Plan | None = self._first if self._last is None else self._last[0]
        best, itn, log = None, 0, self.settings.log
        while plan is not None:
            try:
                answer = self._solver(problem, plan).solve(problem.b, rtol, c=problem.c, x0=x0)
            except (NumericalError, FactorTooLargeError) as error:
                log.append(str(error))
                following = self._after_error(problem, plan, error)
                if following is None and (best is None or plan is not TRUNCATED):
                    raise
                plan, self._last = following, None
                continue
            answer.method, itn = answer.method or describe(answer.plan), itn + answer.itn
            verdict = f"{answer.failure or 'converged'}" + f", at iteration {answer.itn}" * (
                answer.itn > 0
            )
            log.append(f"{answer.method}: {answer.note or verdict}")
            if not answer.is_abandoned and (best is None or is_sounder(problem, answer, best)):
                best = answer
            plan, x0 = self._after(problem, plan, answer)
        assert best is not None
        if best is not answer:
            log[-1], self._last = f"{log[-1]} (no better)", None
        best.itn = itn
        return best

    def _after(self, problem: Problem, plan: Plan, answer: Answer) -> tuple[Plan | None, Any]:
        """Return the next plan, if this answer is not the last, and the x to start it from."""
        plan = answer.plan if answer.plan.method in ITERATIONS else plan  # as streamed rows took it
        planner, fallback = self._planner, sturdier(problem, plan, answer)
        is_open = answer.is_abandoned or answer.failure
        if planner is None or plan.method not in ITERATIONS or not is_open:
            return fallback, None
        planner.done += answer.itn
        following = planner.successor[0] if planner.successor else planner.after_failure(plan)
        is_norm_lost = math.isinf(answer.fit_error) and not answer.is_abandoned
        if following is FACTOR or (following is not None and not is_norm_lost):
            # With no M, the least norm rests on a start from zero.
            is_fresh = plan.left or (
                following.method in ITERATIONS and following.M is None and not problem.damp
            )
            return following, None if is_fresh else answer.x
        return fallback if is_norm_lost or plan.M != "diagonal" else None, None

    def _after_error(self, problem: Problem, plan: Plan, error: LinAlgError) -> Plan | None:
        planner = self._planner
        if isinstance(error, FactorTooLargeError):
            is_offered = (
                planner is not None and plan is not TRUNCATED and plan is not planner.iteration
            )
            return planner.after_refusal() if planner is not None and is_offered else None
        if plan is DENSE and planner is not None:
            return planner.first()
        return None if problem.storage.is_streamed else AFTER_ERROR.get(plan.method)

    def _solver(self, problem: Problem, plan: Plan) -> Solver:
        if self._last is not None and self._last[0] is plan:
            return self._last[1]
        planner, built, self._last = self._planner, None, None
        if planner is not None and planner.successor is not None:
            built, planner.successor = planner.successor[1], None
        solver = solver_for(problem, self.settings, plan, planner and planner.is_beaten, built)
        with nullcontext() if planner is None or plan.method != "lsqr" else planner.setting_up():
            solver.prepare(problem)
        self._last = plan, solver
        return solver


def solver_for(
    problem: Problem, settings: Settings, plan: Plan, watch: Any = None, built: Any = None
) -> Solver:
    """Return the solver that takes this plan and no other."""
    if plan.method == DENSE.method:
        return DenseSolver(problem, settings)
    if plan.method not in ITERATIONS and not can_factor(problem):
        if problem.storage.has_entries and plan.method == "qr":
            return StreamedSolver(problem, settings)
        if problem.storage.has_entries and plan.method in ("cholesky", FACTOR.method):
            plan = Plan("lsqr", "cholesky")
        elif not problem.storage.is_at_hand:
            raise needs_entries(f"method={plan.method!r}")
    if plan.method in ITERATIONS:
        kind = IterativeSolver if plan.left is None else LeftSolver
        return kind(problem, settings, plan, watch, built)
    if plan.method == TRUNCATED.method:
        return TruncatedSolver(problem, settings)
    return FactoredSolver(problem, settings, plan)
