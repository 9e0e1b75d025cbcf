"""Families that solve ``min ‖[A; damp₁L₁; ...]x − [b; 0]‖`` anew for each set of dampings."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms
from .._direct import uncertainty
from .._errors import NumericalError
from .._lstsq.planned import PlannedSolver
from .._operators.composite import with_damping
from .._optimize.bounds.route import solve_bounded
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._solvers.base import Answer
from .family import Family, Path
from .penalized import Penalized
from .pencil import Pencil
from .prior import Prior

_ROUNDING = 1e-14  # of b
_TIGHTEST = 1e-13  # of the tolerances that an iteration is asked for
_SMOOTH = 1e-4  # the relative error in Lx with which a score is smooth enough
_SIMILAR = 2.0  # the ratio of dampings that can share a preconditioner
_FEW_STEPS, _LONG_ROWS = 40, 10


class Fit(NamedTuple):
    """A row of a `Path`, and the solutions that gave it: for b, and then for any probes."""

    X: Array
    residual_norm: float
    solution_norms: Array
    edf: float = math.nan
    logdet: float = math.nan
    slopes: Array | None = None
    failure: str = ""


class GeneralForm(Family):
    """Remembers each fit. A subclass writes `_fit`."""

    def __init__(self, model: Penalized, rule: str | None) -> None:
        super().__init__(model, rule)
        self.start, self._prior = model.balance, Prior(model, self.is_exact)
        self._fits: dict[tuple[float, ...], Fit] = {}

    def fit(self, damps: Array) -> Fit:
        if (key := tuple(damps.tolist())) not in self._fits:
            try:
                self._fits[key] = self._fit(damps)
            except NumericalError as error:
                fit = self._measured(self._nearest(damps))
                self._fits[key] = fit._replace(slopes=np.nan * damps, failure=str(error))
        return self._fits[key]

    def measure(self, damps: Array) -> Path:
        fits = [self.fit(row) for row in damps]

        def column(name: str, is_taken: bool = True) -> Any:
            return np.array([getattr(fit, name) for fit in fits]) if is_taken else None

        return Path(
            damps,
            column("residual_norm"),
            column("solution_norms"),
            column("edf", self.rule == "gcv"),
            column("logdet", self.rule == "reml" and self.is_exact),
            column("slopes", self.rule == "reml" and not self.is_exact),
            next((fit.failure for fit in fits if fit.failure), ""),
        )

    def solutions(self, damps: Array) -> Array:
        return np.column_stack([self.fit(row).X[:, 0] for row in damps])

    def _fit(self, damps: Array) -> Fit:
        raise NotImplementedError

    def _measured(self, X: Array) -> Fit:
        problem, x = self.model.problem, plain(X[:, :1])
        misfit = problem.A.norms(problem.b - problem.weighted.forward(x))[0]
        return Fit(X, misfit, np.array([L.norms(L.forward(x))[0] for L in self.model.penalties]))

    def _nearest(self, damps: Array) -> Array:
        """Return the solutions for the most similar dampings so far, or else zero."""
        known = [key for key, fit in self._fits.items() if not fit.failure]
        if not known:
            return np.zeros((self.model.problem.shape[1], 1), self.model.problem.b.dtype)
        return self._fits[min(known, key=lambda key: abs(np.log(key / damps)).max())].X


class Factored(GeneralForm):
    """Refinement makes x right to rounding, and the traces and determinants are exact."""

    def __init__(self, model: Penalized, rule: str | None, pencil: Pencil) -> None:
        super().__init__(model, rule)
        self._pencil, self._b = pencil, pencil.problem.with_rhs(model.problem.b).b
        self._unrefined = min(1e-10, model.rtol / 1000)

    def _fit(self, damps: Array) -> Fit:
        F, m = self._pencil.factor(damps), len(self.model.problem.b)
        R: Array | None
        core, is_plain = F.solves.core, not (F.is_wide or F.solves.projects)
        if is_plain and self._b.dtype == core.T.data.dtype and core.contraction < self._unrefined:
            B = F.problem.unit * self._b
            R, X = core.solve(B, core.zeros(core.T.n, B))
        else:
            R, X = F.solve(self._b)
        if R is None:
            fit = self._measured(X)
        else:  # which knows Lx even where the rounding of x swamps it
            parts = R[:m], *self.model.by_penalty(R[m:])
            norms = np.concatenate([column_norms(part) for part in parts])
            fit = Fit(X, norms[0] / F.problem.unit, norms[1:] / F.problem.unit / damps)
        if self.rule == "gcv":
            # The leverages of all the rows sum to the rank, and long rows are slow to sum over.
            core, K = F.tall.core, F.problem.equations
            data, penalty = K.slice(0, m), K.slice(m, K.m)
            if data.profile.products < _LONG_ROWS * (penalty.profile.products + core.nnz):
                return fit._replace(edf=uncertainty.trace(core, data))
            return fit._replace(edf=F.rank - uncertainty.trace(core, penalty))
        if self.rule == "reml":
            self.unpenalized = F.rank - self._prior.rank
            return fit._replace(logdet=F.logdet() - self._prior.logdet(damps))
        return fit


class Iterated(GeneralForm):
    """Each solve starts from the nearest solution, and traces are estimated from `count` probes.

    The error e has ``damp·‖Le‖ ≤ ‖[A; damp·L]e‖``, so a bound on the fit gives one on Lx.
    """

    is_exact, stride = False, 0.5

    def __init__(self, model: Penalized, rule: str | None, count: int | None = None) -> None:
        super().__init__(model, rule)
        b, self._preconditioned = model.problem.b, (model.balance, None)
        m, p = len(b), 0 if model.is_ridge else sum(L.shape[0] for L in model.penalties)
        # The edf give the slope of REML only for a ridge. Otherwise the rows of L are probed.
        self._probed = slice(m, None) if rule == "reml" and p else slice(m)
        self._B = np.pad(b, ((0, p), (0, 0)))
        if rule in ("gcv", "reml"):
            probes = self.probes(len(self._B[self._probed]), count)
            self._B = np.pad(self._B, ((0, 0), (0, probes.shape[1])))
            self._B[self._probed, 1:] = probes
        self._rtol = model.rtol if rule is None else min(model.rtol, _SMOOTH)

    def _fit(self, damps: Array) -> Fit:
        model, before = self.model, self.itn
        if self.itn >= model.limit:
            raise NumericalError(f"{self.itn} steps were not enough")
        problem, X = model.at(damps), self._nearest(damps)
        fit = self._measured(np.pad(X, ((0, 0), (0, self._B.shape[1] - X.shape[1]))))
        within = partial(self._allowed, damps, precision=problem.product_precision)
        allowed = within(fit) if X.any() else self._rtol * model.size / 100
        for _ in range(3):  # as the error that is allowed depends on x
            answer, error = self._improved(problem, damps, fit.X, allowed / 2)
            self.itn, fit = self.itn + answer.itn, self._measured(answer.x)
            if error <= (allowed := within(fit)) or answer.failure:
                break
        self.is_cheap = self.itn - before <= _FEW_STEPS or model.is_trifle(self.itn)
        if not error <= allowed:
            fit = fit._replace(failure=answer.failure or "rounding keeps Lx from the tolerance")
        if self._B.shape[1] == 1:
            return fit
        if self.rule == "reml" and not model.is_ridge:
            self.unpenalized = max((answer.rank or len(X)) - self._prior.rank, 0)
        return self._with_traces(problem, damps, fit)

    def _allowed(self, damps: Array, fit: Fit, precision: float) -> float:
        """Return the error in the fit that keeps that in Lx within the tolerance."""
        penalty = float(np.hypot.reduce(damps * fit.solution_norms))
        floor = max(_ROUNDING, 30 * precision) * self.model.size
        return max(self._rtol * penalty, floor)

    def _improved(
        self, problem: Problem, damps: Array, X: Array, allowed: float
    ) -> tuple[Answer, float]:
        """Solve from X to within an error in the fit of b, and return the bound that was met."""
        (built_for, M), plan = self._preconditioned, self.model.plan
        if is_shared := M is not None and abs(np.log(damps / built_for)).max() < math.log(_SIMILAR):
            plan = Plan("lsqr", M)
        solver = PlannedSolver(problem, self.model.settings, plan)
        # A correction keeps an offset in b out of the tolerance, but `damp` would pull it to zero.
        B = self._B if problem.damp else self._B - problem.weighted.forward(X)
        size = max(float(problem.A.norms(B)[0]), allowed)
        rtol = float(np.clip(allowed / size, _TIGHTEST, 10 * _SMOOTH if B.shape[1] > 1 else 0.1))
        answer = solver.solve(B, rtol, x0=X if problem.damp and X.any() else None)
        answer.x = answer.x if problem.damp else X + answer.x
        if not is_shared and answer.plan.M is not None and answer.plan.M != "schur":
            self._preconditioned = damps, solver.last_preconditioner()
        return answer, answer.fit_error * size

    def _with_traces(self, problem: Problem, damps: Array, fit: Fit) -> Fit:
        U, X = plain(self._B[:, 1:]), plain(fit.X[:, 1:])
        K, m = with_damping(problem.weighted, problem.damp), len(self.model.problem.b)
        if self._probed.start is None:
            # The least misfit of u is uᴴ(I − hat)u, and an error in x changes it to second order.
            R = np.pad(U, ((0, K.shape[0] - len(U)), (0, 0))) - K.forward(X)
            edf = self.model.problem.shape[0] - float(np.mean(K.norms(R) ** 2))
            return fit._replace(edf=edf, slopes=np.array([edf]))
        gaps = U[m:].real * (self._prior.projected(damps, U[m:].real) - K.forward(X)[m:]).real
        slopes = [part.sum() / U.shape[1] for part in self.model.by_penalty(gaps)]
        return fit._replace(slopes=np.array(slopes))


class Bounded(Iterated):
    """Each solve starts from the nearest solution, and from its active set."""

    def _improved(
        self, problem: Problem, damps: Array, X: Array, allowed: float
    ) -> tuple[Answer, float]:
        model = self.model
        assert model.region is not None
        size = max(model.size, allowed)
        rtol = float(np.clip(allowed / size, _TIGHTEST, _SMOOTH))
        problem = replace(problem, x0=X if X.any() else None)
        answer = solve_bounded(problem, model.region, model.settings, rtol, model.plan)
        return answer, answer.fit_error * size
