"""The choice of a route: start cheap, and move on when another is predicted to finish first."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled.memory import FactorTooLargeError
from .._direct.factorization import Factorization
from .._direct.methods import METHODS
from .._factor.plans import Plans
from .._operators import checks
from .._operators.convert import needs_entries
from .._problem.problem import Problem
from ..precond._chain import describe_stages, read_preconditioner
from ..precond._costs import Costs, is_trivial
from .answer import Answer
from .choice import DIRECT, Choice
from .direct import can_factor, factorize, solve_direct, solve_streamed
from .iteration import SOLVERS, Iteration
from .rescue import iterate_robustly, solve_robustly

METHOD_NAMES = {name: name for name in (*METHODS, *SOLVERS)}
_NEEDED = 1e5  # iterations that a factorization is worth, where it has other uses


@dataclass
class Strategy:
    """Solves one problem, and writes what it tries in `log`."""

    problem: Problem
    rtol: float
    min_norm: bool
    seed: np.random.Generator | None = None
    rcond: float | None = None
    memory: float | None = None
    tick: Callable[[int], Any] | None = None  #: hears of the iterations done
    plans: Plans = field(default_factory=Plans)
    x0: Any = None
    log: list[str] = field(default_factory=list)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The generator, which a small factorization is spared the making of."""
        return checks.generator(self.seed)

    def _costs(self) -> Costs:
        return Costs(self.problem, self.memory, self.plans)

    def solve(
        self, method: str, M: Any = None, *, wants_factor: bool = False, iterate_only: bool = False
    ) -> Answer:
        """Take the route named, or choose one."""
        if method in SOLVERS or M is not None:
            if method not in ("auto", *SOLVERS):
                raise ValueError(f"M is for the iterative methods, but method is {method!r}")
            return self._iterate_with("lsqr" if method == "auto" else method, M)
        if method == "auto":
            return self._choose(wants_factor, iterate_only)
        if can_factor(self.problem):
            return self._factor_robustly(method)
        if not (self.problem.storage.has_entries and method in ("cholesky", "qr")):
            raise needs_entries(f"method={method!r}")
        return self._stream() if method == "qr" else self._iterate_with("lsqr", "cholesky")

    def can_afford_factor(self, steps: float) -> bool:
        """Say whether a factorization costs less than so many iterations."""
        costs = self._costs()
        return costs.is_direct_within(steps * costs.iteration)

    def factorization(self) -> Factorization:
        """Return a factorization of the problem, whatever it costs."""
        if can_factor(self.problem):
            return factorize(self.problem, "auto", self.min_norm, self.plans, self.rcond)
        if not self.problem.storage.has_entries:
            raise needs_entries("a factorization")
        return self._stream().inverse

    def _direct(self, method: str) -> Answer:
        F = factorize(self.problem, method, self.min_norm, self.plans, self.rcond)
        answer = solve_direct(self.problem, F, self.rtol)
        why = ", as squaring A would lose accuracy" if method == "auto" and F.method == "qr" else ""
        self.log.append(f"{F.method}{why}: rank {F.rank}, {F.nnz:,} entries")
        return answer

    def _stream(self) -> Answer:
        answer, entries = solve_streamed(self.problem, self.min_norm, self.rcond, self.rtol)
        self.log.append(f"streaming qr: rank {answer.rank}, {entries:,} entries")
        return answer

    def _iteration(self, solver: str) -> Iteration:
        iteration = Iteration(self.problem, self.rtol, self.min_norm, solver, self.rng, self.tick)
        if self.problem.B is None and not self.problem.is_wide:
            iteration.x = self.x0
        return iteration

    def _iterate_with(self, solver: str, M: Any) -> Answer:
        iteration, problem = self._iteration(solver), self.problem
        P = (
            None
            if M is None
            else read_preconditioner(M, problem.weighted, problem.weighted, problem.damp)
        )
        return iterate_robustly(iteration, P, "" if M is None else describe_stages(M), self.log)

    def _noted(self, answer: Answer) -> Answer:
        self.log.append(
            f"{answer.method}: {answer.doubt or 'converged'}, at iteration {answer.itn}"
        )
        return answer

    def _without_preconditioner(self, iteration: Iteration) -> Answer:
        iteration.x = None  # from zero, the iterates never enter the null space
        return iterate_robustly(iteration, None, "", self.log)

    @property
    def _may_precondition(self) -> bool:
        """False where a preconditioner would lose the least norm beyond recovery."""
        return not (self.problem.is_wide and self.min_norm and not self.problem.damp)

    def _choose(self, wants_factor: bool, iterate_only: bool) -> Answer:
        is_at_hand = not self.problem.storage.is_dear
        if is_at_hand and 0 in (*self.problem.shape, self.problem.b.shape[1]):
            return self._factor_robustly()
        if self.memory is None and not iterate_only and is_trivial(self.problem.weighted):
            self.log.append(_why_direct(wants_factor))
            return self._factor_robustly()
        choice = Choice(self.problem, self._costs(), may_precondition=self._may_precondition)
        if iterate_only:
            choice.spent.add(DIRECT)
        if is_at_hand and (
            choice.better_than(_NEEDED) == DIRECT if wants_factor else choice.starts_direct()
        ):
            self.log.append(_why_direct(wants_factor))
            try:
                return self._factor_robustly()
            except FactorTooLargeError as error:
                self.log.append(str(error))
                choice.spent.add(DIRECT)
        return self._escalate(choice)

    def _escalate(self, choice: Choice) -> Answer:
        problem, iteration = self.problem, self._iteration("lsqr")
        M, label = (iteration.scaling, "diagonal") if self._may_precondition else (None, "")
        best, route, forecast = None, None, 0.0

        def gives_up(steps: float) -> bool:
            nonlocal route, forecast
            route, forecast = choice.better_than(steps, 0 if M is None else M.nnz), steps
            return route is not None

        while True:
            answer = iteration.attempt(M, label, gives_up)
            if answer is None:
                self.log.append(
                    f"lsqr with {label or 'no preconditioner'}: left at iteration {iteration.itn}, "
                    f"as about {forecast:.0f} more would cost more than the next route"
                )
            elif not self._noted(answer).doubt:
                return answer
            else:
                best = answer if best is None or answer.fit_error <= best.fit_error else best
                route = choice.better_than()
                if route != DIRECT and math.isinf(answer.fit_error):
                    return self._without_preconditioner(iteration)
                if route is None:
                    return best
            assert route is not None
            choice.spent.add(route)
            try:
                if route == DIRECT and can_factor(problem):
                    final = self._factor_robustly()
                    final.itn = iteration.itn
                    return final
                name = "cholesky" if route == DIRECT else route
                M, label = read_preconditioner(name, None, problem.weighted, problem.damp), name
            except FactorTooLargeError as error:
                self.log.append(str(error))

    def _factor_robustly(self, method: str = "auto") -> Answer:
        return solve_robustly(self.problem, self._direct, method, self.rtol, self.log)


def _why_direct(is_needed: bool) -> str:
    return "a factorization is " + ("needed" if is_needed else "predicted to be cheapest")
