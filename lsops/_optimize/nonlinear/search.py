"""The whole search: trust-region steps until a tolerance holds, and then its confirmation.

A small gradient or a short step proves nothing where columns are nearly parallel, a row is heavy,
or differences are wrong. So before any success, the Jacobian is checked, and a full Gauss–Newton
step with all its singular values must promise nothing. If it does promise something, it is
shortened until it delivers that or promises no more. Scales that are given or stale are dropped
before the verdict. Last come the directions that J has lost.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.memory import FactorTooLargeError
from ..._compiled.vectors import EPS, norm
from .residuals import NotFiniteError, Trial
from .saddles import SaddleSearch
from .scaling import is_stale
from .steps import DampedSteps
from .stopping import OUT_OF_EVALUATIONS, POOR, STALLED, STEEP
from .subproblem import Step, Subproblem
from .trust_region import TrustRegion

_MOST_TRIES, _SHORTER, _MOST_REFITS = 40, 8, 12


class Search(TrustRegion):
    """Iterating over it yields after each step that is taken, and sets the `status` at the end."""

    status: int | None = None
    failure = ""  #: why it stalled
    _last_fresh_start = math.inf  # the cost there

    def __iter__(self) -> Iterator[None]:
        proposal = None
        while self.status is None:
            before = self.at.point
            try:
                if proposal := proposal or self._stopping.at_point(self.at):
                    proposal = proposal if self._confirm(proposal) else None
                elif self._residuals.left > 0:
                    proposal = self._advance()
                else:
                    self.status = OUT_OF_EVALUATIONS
            except FactorTooLargeError:
                if self._route.is_verified:
                    raise
                self._route.is_verified = True
            if self.at.point is not before:
                yield

    def sharpen_jacobian(self) -> float | None:
        """Make a differenced Jacobian as accurate as can be, and return a bound on its error."""
        if self.differences is None or not self.differences.has_rounding:
            return None
        if self.differences.sharpen() or not self.differences.is_checked:
            self._check_differences()
        return self.differences.measured_error

    def _confirm(self, status: int) -> bool:
        """End, or move to a better point. Return whether to try again by more accurate means."""
        stopping, route, differences = self._stopping, self._route, self.differences
        known, self._last = self._last, None
        if stopping.is_exact(self.at) or not self._x0.size:
            self.status = status
            return False
        is_changed = self._check_differences()
        at, worth = self.at, 10 * stopping.worth(self.at)
        saddles = SaddleSearch(at, self._residuals, self._box, self._x0, worth)
        if known is not None and not is_changed and self._has_shown_all(*known, saddles):
            self._end(status, saddles, None, at.point, "")
            return False
        known = None  # so that there are never two factors
        self._adapt_route()
        noise, (problem, full) = route.noise, self._full_step()
        if not self._can_trust(problem, full):
            route.is_verified = True
            return True
        failure, has_cut = problem.steps.failure, problem.steps.has_cut
        saddles.find_null_vectors(problem.steps)
        is_plain = stopping.promises_nothing(at, full) and not (has_cut or saddles.null_vectors)
        # Scales that are given, or stale, can hide a direction or spoil every step.
        may_hide = not (is_plain and problem.steps.is_factored) and is_stale(self._scaling.D, at)
        if may_hide and self._scaling.is_given:
            self._renew_scales()
            return False
        if not is_plain and differences and differences.sharpen():
            return True
        if has_cut:
            route.set_noise(0.0)
            problem, full = self._full_step()
        is_promising = not stopping.promises_nothing(at, full)
        last = self._backtrack(problem, full) if is_promising else at.point
        if self.at is at:
            route.set_noise(noise)
            if may_hide:
                self._renew_scales()
                return True
            # A flawed solve matters only if its word was taken that there is nothing to gain.
            promise, failure = (full, "") if is_promising else (None, failure)
            self._end(status, saddles, promise, last, failure)
        return False

    def _renew_scales(self) -> None:
        self._scaling.renew(self.at)
        self._restart()

    def _has_shown_all(self, problem: Subproblem, step: Step, saddles: SaddleSearch) -> bool:
        """Say whether the last step was a full one, of full rank, that promised nothing."""
        steps = problem.steps
        if step.damping or step.gain > 0.1 * self._stopping.worth(self.at):
            return False
        if steps.has_cut or steps.failure or (steps.may_be_singular and not steps.is_dense):
            return False
        if steps.is_dense and is_stale(steps.D, self.at):
            return False
        saddles.find_null_vectors(steps)
        return not saddles.null_vectors

    def _end(
        self, status: int, saddles: SaddleSearch, promise: Step | None, last: Trial, failure: str
    ) -> None:
        """Set the status, unless this is a saddle. `promise` is a full step that failed."""
        is_exact = self._stopping.is_exact(self.at, roundings=1e4)
        better = None if is_exact else saddles.run(is_stationary=promise is None)
        if better is None and promise and not is_exact:
            better = self._down_valley(saddles)
        if better is not None and self._move(better, 1.0, may_refuse=False):
            self._residuals.count_probe()  # or probes alone could keep the search going
            self._restart()
        elif self._land() and promise:
            self._restart()  # to judge the other unknowns without these
        elif promise and self.at.point.bulk < (1 - STEEP) * self._last_fresh_start:
            # One wild unknown can spoil every step, until its curvature is measured.
            self._last_fresh_start = self.at.point.bulk
            self._renew_scales()
        elif saddles.is_cut_short or (promise and self._residuals.left <= 0):
            self.status = OUT_OF_EVALUATIONS
        else:
            failure = failure and f"the linear solver failed, because {failure}"
            self.failure = failure or self._flaw(saddles, promise, last)
            self.status = STALLED if self.failure else status

    def _down_valley(self, saddles: SaddleSearch) -> Trial | None:
        """Hold an unknown far along a lost direction, and fit the others to it.

        A valley can be too curved for any straight move, and too level for any short one.
        """
        at, worth = self.at, 10 * self._stopping.worth(self.at)
        points = (self._refitted(j, x) for j, x in saddles.leaps())
        return next((point for point in points if at.fall_to(point) > worth), None)

    def _refitted(self, held: int, x: Array) -> Trial:
        """Take full steps from x in all unknowns but one, for as long as they halve the cost."""
        best = self._residuals.probe(x)
        with suppress(Exception), np.errstate(all="ignore"):  # fun need not work this far off
            for _ in range(_MOST_REFITS):
                if self._residuals.left <= 0 or math.isinf(best.cost):
                    break
                at = self._linearized(best, self._jacobian_at(best))
                at.free[held], D = False, np.where(at.model.norms > 0, at.model.norms, 1.0)
                end = best.x + DampedSteps(self._route, at.model, D, at.free).solve(0.0, at.r) / D
                end = self.interior.inside(best.x, end) if self.interior else end
                best = min(best, self._residuals.probe(end), key=lambda point: point.cost)
                if best.cost >= 0.5 * at.point.cost:
                    break
        return best

    def _full_step(self) -> tuple[Subproblem, Step]:
        problem = self._subproblem()
        return problem, self._step(problem, math.inf, 0.0)

    def _flaw(self, saddles: SaddleSearch, promise: Step | None, last: Trial) -> str:
        """Say why a point from which nothing has lowered the cost is still not a minimum."""
        at, stopping, differences = self.at, self._stopping, self.differences
        if saddles.is_flat:
            return "fun does not change with x, or by less than its rounding"
        if differences and any(differences.is_noise & at.free) and not stopping.may_be_noise(at):
            return "the differences of fun are noise at every step, so it is noisy or not smooth"
        if promise is None:
            return ""
        norms = self._scaling.lately(at)
        is_at_edge = math.isinf(last.cost) and norm(norms * (last.x - at.point.x)) <= at.size
        roughness = differences.roughness if differences and not is_at_edge else 0.0
        # Heavy rows, as at an edge, make any gradient seem small.
        is_steep = is_at_edge or self._route.lightening is not None
        is_steep |= at.cosine(norms) > STEEP
        if differences and not is_steep:
            is_steep = self._falls_backwards(promise)
        if stopping.is_stalled(at, promise, roughness, is_steep):
            return "no step lowers the cost, though the gradient is not small; " + (
                "fun or jac is not finite just beyond x, so set bounds"
                if is_at_edge
                else "jac may be wrong, or fun noisy or not smooth"
            )
        return ""

    def _falls_backwards(self, step: Step) -> bool:
        """Say whether the cost falls a little way against a step, which shows that J is wrong."""
        at = self.at
        x = at.point.x - 0.01 * (step.x - at.point.x)
        trial = self._residuals.probe(self.interior.inside(at.point.x, x) if self.interior else x)
        rounding = at.precision * float(abs(at.r) @ at.terms)
        return at.fall_to(trial) > 10 * max(self._stopping.worth(at), rounding)

    def _can_trust(self, problem: Subproblem, step: Step) -> bool:
        """Say whether a sturdier solver would find no better full step."""
        at, residuals, steps = self.at, self._residuals, problem.steps
        if steps.is_factored and steps.may_be_singular and self._route.lightening is not None:
            return False
        can_tell = step.gain > 1e4 * at.precision * at.point.bulk and residuals.left > 0
        if steps.is_sure or not (steps.is_factored and can_tell):
            return steps.is_sure
        # The solver's own shift has kept the step short, and yet it may be too long for the model.
        return at.fall_to(residuals.probe(step.x)) < 0.9 * step.gain

    def _check_differences(self) -> bool:
        """Measure the error of a differenced Jacobian. Return whether it was in doubt."""
        if not (self.differences and self.differences.has_rounding):
            return False
        with suppress(NotFiniteError):
            J = self._read(*self.differences.checked(self.at.point, is_final=True))
            self.at = self._linearized(self.at.point, J)
            self._scaling.include(self.at)
        return self.differences.has_searched

    def _backtrack(self, problem: Subproblem, step: Step) -> Trial:
        """Shorten a step until it gains something or promises nothing. Return the last trial."""
        worth, trial, radius = self._stopping.worth(self.at), self.at.point, step.length
        for _ in range(_MOST_TRIES):
            if step.gain <= worth or self._residuals.left <= 0:
                break
            trial, ratio = self._tried(problem, step)
            is_gain = ratio > 0.1 * POOR and ratio * step.gain > worth
            if is_gain and self._move(trial, ratio, may_refuse=False):
                self._radius, self._damping = step.length, step.damping
                break
            radius = min(radius, step.length) / _SHORTER
            step = self._step(problem, radius, _SHORTER * step.damping)
        if math.isinf(trial.cost):
            self._stop_short(problem, _MOST_TRIES)
        return trial

    def _land(self) -> bool:
        """Put the unknowns that end against a bound on it, if that is no worse; say if so."""
        at, interior, worth = self.at, self.interior, 10 * self._stopping.worth(self.at)
        if (
            interior is None
            or (x := interior.landed(at, worth)) is None
            or self._residuals.left < 1
        ):
            return False
        trial = self._residuals.at(x, is_guarded=True)
        is_no_worse = at.fall_to(trial) >= -8 * EPS * at.point.bulk
        if is_no_worse and self._move(trial, 1.0, may_refuse=False):
            return True
        at.free &= x == at.point.x  # their gradients are steep by right
        return False
