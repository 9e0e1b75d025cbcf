"""The choice of a route: start cheap, and move on when another is predicted to finish first."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._compiled.vectors import column_norms
from .._direct.build import METHODS
from .._direct.inverse import PseudoInverse
from .._direct.weights import Whitener
from .._errors import NumericalError
from .._factor.drivers import Analyses
from .._factor.memory import FactorTooLargeError
from .._operators.composite import residual_sweep
from .._operators.convert import needs_entries
from .._operators.sparse import SparseMatrix
from ..precond._chain import build, describe_stages
from ..precond._costs import Costs
from .direct import factorize, solve_direct
from .iteration import SOLVERS, Iteration
from .streaming import StreamingQR
from .system import Answer, System

METHOD_NAMES = {name: name for name in (*METHODS, *SOLVERS)}
_FEWEST_STEPS = 60  # iterations that even an easy problem costs, with their set-up
_NEGLIGIBLE = 2e7  # a cost at which the accuracy of a factorization is worth more than any saving


@dataclass
class Strategy:
    """Solves one system, and writes what it tries in `log`."""

    system: System
    rtol: float
    min_norm: bool
    rng: np.random.Generator
    rcond: float | None = None
    memory: float | None = None
    tick: Callable[[int], Any] = lambda steps: None
    analyses: Analyses = field(default_factory=Analyses)
    x0: Any = None
    log: list[str] = field(default_factory=list)

    def solve(
        self, method: str, M: Any = None, *, wants_factor: bool = False, iterate_only: bool = False
    ) -> Answer:
        """Take the route named, or choose one."""
        A = self.system.A
        if method in SOLVERS or M is not None:
            if method not in ("auto", *SOLVERS):
                raise ValueError(f"M is for the iterative methods, but method is {method!r}")
            return self._iterate_with("lsqr" if method == "auto" else method, M)
        if method == "auto":
            return self._choose(wants_factor, {"direct"} if iterate_only else set())
        if A._is_streamed and method in ("cholesky", "qr"):
            return self._stream() if method == "qr" else self._iterate_with("lsqr", "cholesky")
        if A._is_streamed or (A._entry_count() is None and math.isinf(Costs(A, 0.0).direct())):
            raise needs_entries(f"method={method!r}")
        return self._direct(method)

    def factorization(self) -> PseudoInverse:
        """Return a factorization of the system, whatever it costs."""
        A = self.system.A
        if A._is_streamed:
            return self._stream().inverse
        if A._entry_count() is None and math.isinf(Costs(A, 0.0).direct()):
            raise needs_entries("a factorization")
        return factorize(self.system, "auto", self.min_norm, self.analyses, self.rcond)

    def _direct(self, method: str) -> Answer:
        F = factorize(self.system, method, self.min_norm, self.analyses, self.rcond)
        answer = solve_direct(self.system, F, self.rtol)
        why = ", as squaring A would lose accuracy" if method == "auto" and F.method == "qr" else ""
        self.log.append(f"{F.method}{why}: rank {F.rank}, {F.nnz:,} entries")
        return answer

    def _stream(self) -> Answer:
        """Reduce the rows to a triangle, solve with that, and check against one more pass."""
        system = self.system
        triangle, top, ordering = StreamingQR(system.weighted, system.weighted_b)._reduced()
        R = SparseMatrix(triangle)
        small = replace(system, A=R, b=top.astype(system.b.dtype), S=Whitener(R.shape[0]))
        analyses = Analyses(ordering if system.B is None else "auto")
        F = factorize(small, "qr", self.min_norm, analyses, self.rcond)
        answer = solve_direct(small, F, self.rtol)
        sizes = np.maximum(system.weighted._norms(system.weighted_b), 1e-300)
        if system.B is not None:  # c is data too, and b may be zero
            sizes = np.maximum(sizes, R._frobenius() * column_norms(answer.x) / R.shape[1])
        X = answer.x / sizes
        gradient = residual_sweep(system.weighted, X, system.weighted_b / sizes) - system.damp * (
            system.damp * X
        )
        if F.rank:
            gain = column_norms(F._backward(gradient)[: R.shape[0]])
            answer.fit_error = max(answer.fit_error, float(gain.max(initial=0)))
        if answer.fit_error > self.rtol:
            answer.doubt = answer.doubt or "A is too ill conditioned for one pass of QR; set damp"
        self.log.append(f"streaming qr: rank {F.rank}, {triangle.nnz:,} entries")
        answer.residual = None
        return answer

    def _iteration(self, solver: str) -> Iteration:
        iteration = Iteration(self.system, self.rtol, self.min_norm, solver, self.rng, self.tick)
        if self.system.B is None and not self.system.is_wide:
            iteration.x = self.x0
        return iteration

    def _iterate_with(self, solver: str, M: Any) -> Answer:
        iteration, system = self._iteration(solver), self.system
        P = None if M is None else build(M, system.weighted, system.weighted, system.damp)
        answer = self._attempt(iteration, P, "" if M is None else describe_stages(M))
        return self._without_preconditioner(iteration) if math.isinf(answer.fit_error) else answer

    def _attempt(self, iteration: Iteration, M: Any, label: str) -> Answer:
        answer = iteration.attempt(M, label, lambda steps: False)
        assert answer is not None
        return self._noted(answer)

    def _noted(self, answer: Answer) -> Answer:
        self.log.append(
            f"{answer.method}: {answer.doubt or 'converged'}, at iteration {answer.itn}"
        )
        return answer

    def _without_preconditioner(self, iteration: Iteration) -> Answer:
        iteration.x = None  # from zero, the iterates never enter the null space
        return self._attempt(iteration, None, "")

    def _choose(self, wants_factor: bool, spent: set[str]) -> Answer:
        system = self.system
        if (
            0 in (system.A._row_count(), *system.b.shape[1:], system.A.shape[1])
            and not system.A._is_spread
        ):
            return self._factor_robustly(None)
        costs = Costs(system.weighted, system.damp, self.memory, is_wide=system.is_wide)
        costs.analyses = self.analyses
        each_step = costs.iteration * (1 + 0.2 * system.b.shape[1] + 4 * (system.B is not None))

        def cheapest(steps: float, step_cost: float) -> str | None:
            """Name the route that would beat so many more steps, analysing if that could tell."""
            bar, prices = steps * step_cost, costs.preconditioned(steps)
            if system.is_wide and self.min_norm and not system.damp:
                prices = {}  # a preconditioner would lose the least norm
            prices = {name: price for name, price in prices.items() if name not in spent}
            bar = min([bar, *prices.values()])
            if "direct" not in spent and costs.direct() < max(bar, _NEGLIGIBLE):
                if not costs.is_analysed and costs.direct() > _NEGLIGIBLE / 20:
                    costs.analyse()
                if costs.direct() < max(bar, _NEGLIGIBLE):
                    return "direct"
            return next((name for name, price in prices.items() if price == bar), None)

        route = cheapest(1e5 if wants_factor else _FEWEST_STEPS, each_step)
        if route == "direct" and not system.A._is_streamed:
            self.log.append(
                "a factorization is " + ("needed" if wants_factor else "predicted to be cheapest")
            )
            try:
                return self._factor_robustly(None)
            except FactorTooLargeError as error:
                self.log.append(str(error))
                spent.add(route)
        return self._escalate(costs, each_step, cheapest, spent)

    def _escalate(
        self,
        costs: Costs,
        each_step: float,
        cheapest: Callable[[float, float], str | None],
        spent: set[str],
    ) -> Answer:
        system, iteration = self.system, self._iteration("lsqr")
        is_plain = system.is_wide and self.min_norm and not system.damp
        M, label = (None, "") if is_plain else (iteration.scaling, "diagonal")
        best, route, forecast = None, None, 0.0

        def gives_up(steps: float) -> bool:
            nonlocal route, forecast
            route, forecast = cheapest(steps, each_step + 4 * (0 if M is None else M.nnz)), steps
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
                route = cheapest(1e7, each_step)
                if route != "direct" and math.isinf(answer.fit_error):
                    return self._without_preconditioner(iteration)
                if route is None:
                    return best
            assert route is not None
            spent.add(route)
            try:
                if route == "direct" and not system.A._is_streamed:
                    final = self._factor_robustly(best)
                    final.itn = iteration.itn
                    return final
                name = "cholesky" if route == "direct" else route
                M, label = build(name, None, system.weighted, system.damp), name
            except FactorTooLargeError as error:
                self.log.append(str(error))

    def _factor_robustly(self, fallback: Answer | None) -> Answer:
        """Factor, and where even QR cannot reach an answer, return a flagged one that it can."""
        for method in ("auto", "qr"):
            try:
                return self._direct(method)
            except NumericalError as error:
                self.log.append(failure := str(error))
        if fallback is None:
            fallback = replace(self, rcond=max(1e-10, 100 * (self.rcond or 0)))._direct("qr")
            fallback.fit_error, fallback.doubt = (
                math.inf,
                f"small singular values were dropped, because {failure}",
            )
        return fallback
