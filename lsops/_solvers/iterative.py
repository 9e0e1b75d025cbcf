"""A Krylov iteration that runs until a probe bounds its error, and shows the null space."""

import math

import numpy as np

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import EPS, column_norms, reciprocal
from .._errors import NumericalError
from .._krylov.probe import RECOVERED, ProbedRun
from .._krylov.stopping import FITTED
from .._null.probes import MOST_VECTORS, NULL_ENTRIES, Prober
from .._null.search import NullSearch
from .._null.space import DenseSpan, Span
from .._operators.base import Operator
from .._plan.appraisal import Appraisal
from .._plan.constants import Price
from .._plan.costs import Costs
from .._plan.forecast import Forecast
from .._problem.precision import SINGLE, precision_of, stored_rounding
from .._problem.problem import Problem, read_problem
from .._sparse.rows import Rows
from ..precond._diagonal import Diagonal, rough_norms
from .accuracy import DOUBLE_RTOL, PRODUCT_RTOL, SINGLE_RTOL, SINGLE_SPOILS, default_rtol
from .base import Answer, Settings
from .corrected import SLIGHT, CorrectedSolver
from .factored import factorization

_PATIENCE = 4  # times the iterations of the solve, for a run of the prober
_UNRESOLVED = "A has tiny singular values that the iteration cannot resolve; set damp"
_SPOILT = "the least norm spoils the fit; pass min_norm=False, or use method='qr'"


def _scale_by_constraints(B: Operator, norms: Array) -> Array:
    """Return the sizes at which unknowns count in B as much as a typical one that A sees."""
    own = B.storage.column_norms
    if not (is_shared := (own > 0) & (norms > 0)).any():
        return np.full(norms.size, 1 / (norms.max(initial=0) or 1))
    return np.median(own[is_shared] / norms[is_shared]) * reciprocal(own)


class IterativeSolver(CorrectedSolver):
    """Needs a probe only until it knows the least singular value and the null space."""

    _prober: Prober
    _has_halted: bool  # whether the last attempt stopped its probe at the damping
    _null_vector: Array | None  # what was left of that probe, if it proved null

    def _prepare(self, problem: Problem) -> None:
        super()._prepare(problem)
        self._has_prober = False
        self._learnt: tuple[float, Answer] | None = None  # σ, and the answer that showed it
        if problem.B is not None and isinstance(self._M, Diagonal):
            self._make_prober()

    def _make_prober(self) -> None:
        problem, settings, self._has_prober = self._problem, self.settings, True
        A, damp = problem.weighted, problem.damp
        self._norms = np.hypot(norms := rough_norms(A), damp)
        scale, self._empty = reciprocal(self._norms), norms == 0
        if problem.B is not None:  # which gives the unknowns of empty columns a meaning
            scale[self._empty] = _scale_by_constraints(problem.B, norms)[self._empty]
            if isinstance(M := self._M, Diagonal):
                self._M = Diagonal(np.where(self._empty, scale, M.factors), M.dtype)
            self._empty = np.zeros_like(self._empty)
        undamped = self._reduction.of(A) if damp else self._reduction
        M = self.preconditioner if damp else self._M
        given = problem.product_precision, problem.b.dtype, settings.rng(), self.limit
        self._prober = Prober(A, self._reduction, undamped, M, scale * ~self._empty, *given)
        may_search = problem.B is None and not (damp and problem.is_wide)
        self._search = NullSearch(self._prober, settings.log) if may_search else None

    def _iterate(self, x0: Array | None) -> Answer:
        self._sigma, self._has_met_all, self._is_warm = 0.0, True, x0 is not None
        y, itn = None if x0 is None else x0 - self._offset, 0
        if (ridge := self._ridge()) or self._learnt:
            answer = self._run_within(y, ridge, self._learnt[0] if self._learnt else 0.0)
            if answer.is_abandoned:
                return answer
            self._complete(answer)
            self._sigma = self._learnt[0] if self._learnt else 0.0
            if not answer.failure or answer.itn >= self.limit:
                return answer
            y, itn = answer.x - self._offset if ridge else y, answer.itn
        if not self._has_prober:
            self._make_prober()
        answer = self._probed(y)
        answer.itn += itn
        return answer

    def _complete(self, answer: Answer) -> None:
        """Give an answer that had no probe what is known of the null space."""
        problem, storage = self._problem, self._problem.storage
        answer.norms = storage.column_norms if storage.has_matrix else None
        if self._learnt is None:
            if answer.norms is not None and problem.B is None:
                answer.x[answer.norms == 0] = 0
            answer.rank, answer.null_space = len(answer.x), []
            return
        first, bounds = self._learnt[1], np.full(self._sizes.size, answer.fit_error)
        answer.rank, answer.null_space = first.rank, first.null_space
        for span in first.null_space or () if self.settings.min_norm else ():
            answer.x, moved = self._projected(answer.x, span)
            bounds += moved
        answer.x[self._empty], answer.fit_error = 0, float(bounds.max(initial=0))
        answer.failure = answer.failure or _SPOILT * (answer.fit_error > self._rtol)

    def _projected(self, x: Array, span: Span) -> tuple[Array, Array]:
        """Return x without its part in a span, and how far that may have moved the fit."""
        prober = self._prober
        if isinstance(span, DenseSpan):
            projected, moved = prober.project(x, span, self._rtol / 100 * self._sizes)
        else:
            projected = span.project(x)
            moved = (4 * EPS + 2 * span.mismatch) * prober.sizes(x - projected)
        return projected, moved / np.maximum(self._sizes, self._unreduced_sizes)

    def _probed(self, y: Array | None) -> Answer:
        problem, prober, rtol = self._problem, self._prober, self._rtol
        is_rounded = (
            stored_rounding(problem.A) > EPS if precision_of(problem.A) > prober.floor else None
        )
        self._may_hide_null = is_rounded is not None and bool(is_rounded.any())
        self._saw_null = False
        self._may_halt = 0 < problem.damp < SLIGHT * self._size
        answer = self._attempt(y, is_watched=True)
        if self._has_halted and answer.failure and self._null_vector is None:
            self._may_halt, itn = False, answer.itn  # so the damping is at work after all
            answer = self._attempt(y, is_watched=True)
            answer.itn += itn
        if answer.is_abandoned or is_rounded is None or not is_rounded.any():
            return answer
        self._learnt = None  # as the rank may depend on b
        is_noisy = (SINGLE * prober.sizes(answer.x) > SINGLE_RTOL * self._sizes).any()
        if not (is_noisy or self._saw_null):
            return answer
        # The iteration may have fitted only the rounding of A's entries to single.
        before = prober.floor, prober.rounding
        prober.floor, prober.rounding = SINGLE, np.where(is_rounded, NULL_ENTRIES, prober.rounding)
        self._rtol = max(rtol, default_rtol(problem)) if rtol == DOUBLE_RTOL else rtol
        coarse = self._attempt(None, is_watched=False)
        prober.floor, prober.rounding, self._learnt = *before, None
        answer.itn = coarse.itn = answer.itn + coarse.itn
        if is_noisy and precision_of(problem.dtype) > EPS:  # so that another plan is tried
            answer.failure = answer.failure or SINGLE_SPOILS
        return coarse if coarse.fit_error <= PRODUCT_RTOL else answer

    def _probe(self, b: Array, y: Array | None, probes: Array) -> ProbedRun:
        return self._start(b, y, probes, rounding=(self._prober.floor, self._prober.sizes))

    def _attempt(self, y: Array | None, *, is_watched: bool) -> Answer:
        rtol, self._prober.itn = self._rtol, 0
        run = self._probe(self._b, y, self._prober.draw(1))
        forecast = Forecast(self._problem, float(run.status["rnorm"][-1]), self.settings.tick)
        is_recovered = is_left = self._has_halted = False
        self._null_vector = None

        def look() -> bool:
            nonlocal is_recovered, is_left
            if not forecast.takes(run.itn, float(run.status["rnorm"][-1])):
                return True
            if self._may_hide_null and not self._saw_null:
                self._saw_null = self._shows_null(run)
            if (
                self._may_halt
                and run.is_running[-1]
                and self._prober.is_only_damped(run, self._problem.damp)
            ):
                run.halt_probes()
                self._has_halted = True
            excess = run.bounds().max(initial=0) / rtol
            if excess <= 1:
                if self._fits_all(run, rtol):
                    return not self._fits_all(run, rtol / 10)
                is_explained = self._is_explained(run)
                is_recovered = is_explained and self._is_unbiased(run)
                if is_recovered or not run.is_running[-1]:
                    return False
                if not is_explained:
                    run.settle(rtol)
            is_left = is_watched and run.is_running[-1] and self._is_beaten(forecast, excess)
            return not is_left

        run.go(self.limit, look)
        forecast.count(run.itn)
        if is_left:
            return self._abandoned(run, forecast)
        is_fitted = run.is_running[-1] and self._fits_all(run, rtol)
        return self._conclude(run, is_recovered or (not is_fitted and self._is_explained(run)))

    def _shows_null(self, run: ProbedRun) -> bool:
        """Say whether the probe shows a vector that would be null, but for rounding to single.

        A good preconditioner resolves one between two looks, but then it magnifies it too.
        """
        prober, status = self._prober, run.status[-1]
        if status["rnorm"] > NULL_ENTRIES * status["bnorm"]:
            return False
        vectors = [error] if prober.sizes(error := prober.errors(run))[0] > RECOVERED else []
        if self._M is not None:
            pushed = self._M.apply_normal(self._norms[:, None] ** 2 * run.probes)[0]
            vectors.append(prober.without_known(pushed))
        return any(
            prober.singular_value(vector) <= NULL_ENTRIES for vector in vectors if vector.any()
        )

    def _is_explained(self, run: ProbedRun) -> bool:
        """Say whether nothing is left of the probe but sparse null vectors that can be found."""
        # While it runs, a little that is left may yet be recovered.
        prober, stuck = self._prober, RECOVERED * (100 if run.is_running[-1] else 1)
        while (missed := prober.sizes(error := prober.errors(run)).max()) > stuck:
            if self._search is None or not self._search.extend(error, run, self._within):
                break
        return bool(missed < RECOVERED)

    def _within(self, columns: Array, steps: int) -> Rows | None:
        """Find the null vectors of these columns, if that costs less than so many iterations."""
        problem = self._problem
        if not problem.storage.has_matrix or precision_of(problem.A) > EPS:
            return None
        part = problem.storage.matrix.to_scipy()[:, columns]
        part = part[np.diff(part.indptr) > 0]
        part.resize(max(part.shape), columns.size)  # a wide one would be factored as its adjoint
        small, settings = read_problem(part), Settings()
        bar = max(steps * Costs(problem).iteration, Price.TRIFLE)
        if not Appraisal(Costs(small, self.settings.memory), settings.analyses).is_within(
            bar, bar / 2
        ):
            return None
        try:
            solves = factorization(small, settings).solves
            N = solves.dependent.sparse() if solves.core.redundant.size else None
        except (NumericalError, FactorTooLargeError):
            return None
        if N is None:
            return None
        lengths = np.zeros(problem.shape[1] + 1, np.int64)
        lengths[columns + 1] = N.lengths()
        return N._replace(indptr=lengths.cumsum())

    def _fits_all(self, run: ProbedRun, rtol: float) -> bool:
        """Say whether the residual alone proves x. A wide A would never give its probe back."""
        problem = self._problem
        if not problem.is_wide or problem.damp or (self._M is not None and self.settings.min_norm):
            return False
        return bool((run.residuals() <= rtol).all())

    def _bias(self, run: ProbedRun, x: Array) -> Array | float:
        """Bound what the rest of x has suffered from the damping of its part in the null space."""
        known, damp = self._prober.known, self._problem.damp
        return run.effect_of(damp, damp * known.part(x)) if damp and known is not None else 0.0

    def _is_unbiased(self, run: ProbedRun) -> bool:
        if not self._problem.damp or self._prober.known is None:
            return True
        bias = self._bias(run, self._lifted(run.solutions()))
        return bool((run.bounds() + bias <= 0.9 * self._rtol).all())

    def _conclude(self, run: ProbedRun, is_recovered: bool) -> Answer:
        prober, rtol, damp = self._prober, self._rtol, self._problem.damp
        y, (bounds, gradient) = run.solutions(), run.true_bounds()
        # A column may have been settled before the probe came upon a smaller singular value.
        aims = np.where(run.status["istop"][: run.k] == FITTED, rtol / 10, rtol)
        if (bounds > aims).any() and (is_recovered or not run.is_running[-1]):
            y, bounds, gradient = self._restart(run, y, bounds, gradient)
        answer, known = Answer(self._lifted(y), self.plan, 0.0), prober.known
        answer.norms = self._norms if self._problem.storage.rough_norms is None else None
        if known is not None and (self.settings.min_norm or damp):
            bias, (answer.x, moved) = self._bias(run, answer.x), self._projected(answer.x, known)
            bounds = bounds + bias + moved
        self._sigma, self._has_met_all = run.sigma(), is_recovered
        self._is_null_plain = is_recovered or not damp  # whether it left only null vectors of K
        if is_recovered:
            answer.null_space = []
        elif run.is_running[-1]:
            bounds = np.maximum(bounds, run.residuals())
            if self._may_hold_null_part(answer):
                bounds = bounds + np.inf  # x may hold any amount of a null space that is not known
        else:
            bounds = self._allow_for_probe(run, answer, bounds, gradient)
        if answer.null_space is not None:
            answer.null_space += [] if known is None or damp else [known]
            nullity = sum(span.dimension for span in answer.null_space)
            answer.rank = len(answer.x) - (0 if damp else int(self._empty.sum()) + nullity)
        answer.x[self._empty] = 0
        rounding = EPS * column_norms(self._norms[:, None] * answer.x)
        bounds = bounds + rounding / np.maximum(self._sizes, self._unreduced_sizes)
        is_settled = is_recovered or not run.is_running[-1]
        if bounds.max(initial=0) <= max(rtol, default_rtol(self._problem)):
            bounds = np.maximum(bounds, self._unfitted(answer))
            if self._may_drift(run, answer):
                bounds, is_settled = bounds + self._drift(run, answer), False
        answer.itn, answer.fit_error = run.itn + prober.itn, float(bounds.max(initial=0))
        if run.itn >= self.limit or not answer.failure:
            answer.failure = self._failure(run)
        if answer.fit_error <= rtol:
            answer.failure = ""
            if is_settled and self._is_null_plain and not (damp and known is not None):
                self._learnt = run.sigma(), answer
        return answer

    def _unfitted(self, answer: Answer) -> Array | float:
        """Bound the error from below, by the slope along what was taken for a null vector."""
        problem, z = self._problem, self._null_vector
        if z is None or problem.B is not None:
            return 0.0
        residual = problem.weighted_b - problem.weighted.forward(answer.x)
        gains = self._prober.unfitted(z, answer.x, residual, problem.damp) / self._sizes
        if gains.max(initial=0) > self._rtol:
            answer.failure = _UNRESOLVED
        return gains

    def _may_drift(self, run: ProbedRun, answer: Answer) -> bool:
        """Say whether rounding may have led an iteration with no M into the null space."""
        if self._M is not None or answer.null_space is not None or not self.settings.min_norm:
            return False
        if self._problem.damp and not self._has_halted:
            return False
        sigma, prober = run.sigma(), self._prober
        lengths, misfits = column_norms(answer.x), run.residuals() * self._sizes
        with np.errstate(over="ignore"):
            drift = prober.floor * self._size / sigma * (lengths + misfits / sigma)
        return bool((drift > prober.null_part * lengths).any())

    def _drift(self, run: ProbedRun, answer: Answer) -> float:
        """Take x as a probe, of which only the null part is left. Return infinity if that shows."""
        prober = self._prober
        prober.limit = min(self.limit, _PATIENCE * run.itn + 100)
        left = column_norms(prober.exhaust(answer.x))
        if (left <= prober.null_part * column_norms(answer.x)).all():
            return 0.0
        answer.failure = "rounding has lost the least norm; pass min_norm=False, or use method='qr'"
        return math.inf

    def _may_hold_null_part(self, answer: Answer) -> bool:
        """Say whether M may have put more of the null space into x than the fit would show."""
        if self._M is None or not self.settings.min_norm:
            return False
        return bool((self._problem.damp * column_norms(answer.x) < SLIGHT * self._sizes).any())

    def _restart(
        self, first: ProbedRun, y: Array, bounds: Array, gradient: Array
    ) -> tuple[Array, Array, Array]:
        """Solve for a correction, and return the better iterate with its bounds and gradient.

        The rounding of a large y swamps its gradient, and so its bound. That of a small
        correction does not.
        """
        prober, residual = self._prober, self._b - self._K.forward(y)
        run = self._probe(residual, None, first.probes)
        run.go(min(self.limit, 2 * first.itn + 10))
        prober.itn += run.itn
        shares, (finer, slope) = self._K.norms(residual) / self._sizes, run.true_bounds()
        refined = y + run.solutions()
        finer = shares * finer + prober.floor / 2 * prober.sizes(refined) / self._sizes
        is_better = (finer < bounds / 10) & (self._is_explained(run) | ~run.is_running[-1])
        pairs = (refined, y), (finer, bounds), (shares * slope, gradient)
        y, bounds, gradient = (np.where(is_better, new, old) for new, old in pairs)
        return y, bounds, gradient

    def _allow_for_probe(
        self, run: ProbedRun, answer: Answer, bounds: Array, gradient: Array
    ) -> Array:
        """Explain what was not recovered of the probe, and return the bounds that follow."""
        prober, M, damp = self._prober, self._M, self._problem.damp
        prober.limit = min(self.limit, _PATIENCE * run.itn + 100)
        left = prober.errors(run)
        error, is_null, least = prober.examine(left, run.probes)
        if least < math.inf:
            answer.failure, self._is_null_plain = _UNRESOLVED, False
            hidden = column_norms(prober.scale * gradient) / max(least, 1e-150)
            hidden = np.minimum(hidden, column_norms(gradient) / damp) if damp else hidden
            bounds = np.maximum(bounds, np.minimum(hidden, run.residuals()))
            if bounds.max() > max(self._rtol, default_rtol(self._problem)):  # so no verdict passes
                return bounds
        if not is_null:
            return bounds + np.inf if self._may_hold_null_part(answer) else bounds
        self._null_vector = error
        if M is None and not (damp and self._is_warm):
            return bounds
        at_worst = bounds + damp * column_norms(answer.x) / self._sizes  # if all of x is null
        if not self.settings.min_norm and (not damp or at_worst.max() <= self._rtol):
            return at_worst
        # With scaling alone, each null vector keeps about 1 of the probe's square.
        is_vast = isinstance(M, Diagonal) and prober.sizes(left)[0] ** 2 > 3 * MOST_VECTORS
        if is_vast or (span := prober.span(error)) is None:
            answer.failure = "the null space is too large, or too unevenly scaled, to project out"
            return bounds + np.inf
        answer.failure, answer.null_space = _SPOILT, [] if damp else [span]
        bias = run.effect_of(damp, damp * span.part(answer.x)) if damp else 0.0
        answer.x, moved = self._projected(answer.x, span)
        # Damping makes an error in the fit of any null part that the basis has missed.
        missed = prober.blur() * damp * column_norms(answer.x) / self._sizes
        return bounds + bias + moved + missed
