"""The trust-region iteration (Moré, 1978): try a step, judge the model by it, and resize."""

import math
from contextlib import nullcontext

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, norm
from .differences import Differences
from .interior import Interior
from .jacobian import Jacobian, Reader
from .linearization import Linearization
from .momentum import Secant
from .residuals import Call, NotFiniteError, Residuals, Trial
from .scaling import Scaling
from .steps import DampedSteps, Route
from .stiff import lightening
from .stopping import ENOUGH, GOOD, POOR, Stopping, Tolerances
from .subproblem import Step, Subproblem

_SLOW = 0.1  # a part of the cost; where steps gain less, the residual is likely to stay large
_MOST_CORRECTIONS = 12
_PART = 0.4  # under a half, since a full step goes twice as far as the zero of a square root


class TrustRegion:
    """`jacobian` is the caller's function of x, or else the differences that stand for it."""

    def __init__(
        self,
        residuals: Residuals,
        jacobian: Call | Differences,
        start: Trial,
        box: tuple[Array, Array] | None,
        x_scale: Array | None,
        tolerances: Tolerances,
        route: Route,
    ) -> None:
        self._residuals, self._jacobian, self._box, self._route = residuals, jacobian, box, route
        self.differences = jacobian if isinstance(jacobian, Differences) else None
        self._read = Reader((start.f.size, start.x.size))
        self._stopping = Stopping(tolerances, start)
        self.interior = None if box is None else Interior(box)
        self.jacobians, self._x0 = 0, start.x
        self._caution = 1.0  # how much of a robust loss's downward curvature is left out
        self._secant: Secant | None = None
        self._last: tuple[Subproblem, Step] | None = None  # the step that proposed an end
        self.at = self._linearized(start, self._jacobian_at(start))
        self._adapt_route()
        self._scaling = Scaling(self.at, x_scale)
        self._radius, self._damping = 0.0, 0.0  # a radius of zero is yet to be chosen

    def _jacobian_at(self, point: Trial) -> Jacobian:
        self.jacobians += 1
        jacobian = self._jacobian
        if isinstance(jacobian, Call):
            return self._read(jacobian(point.x))
        return self._read(*jacobian(point))

    def _linearized(self, point: Trial, J: Jacobian) -> Linearization:
        return Linearization(point, J, self._box, self._caution, self._residuals.precision)

    def _adapt_route(self) -> None:
        """Tell it of heavy rows, and of the error that a check has found in the differences."""
        self._route.lightening = lightening(self.at.terms)
        if self.differences and self.differences.has_rounding:
            self._route.set_noise(self.differences.error)

    def _subproblem(self) -> Subproblem:
        steps = DampedSteps(self._route, self.at.model, self._scaling.D, self.at.free)
        return Subproblem(steps, self._route, self.at, self._box)

    def _step(self, problem: Subproblem, radius: float, damping: float) -> Step:
        step = problem.step(radius, damping)
        return self.interior.held_back(problem, self.at.point.x, step) if self.interior else step

    def _advance(self) -> int | None:
        """Try steps until one is taken or the route must change. Return a status to confirm."""
        at, route = self.at, self._route
        if not self._radius:
            groups = self.differences.groups if self.differences else None
            self._radius = self._scaling.first_radius(at, self._residuals, groups, self._box)
        problem = self._subproblem()
        while self.at is at and self._residuals.left > 0:
            step = self._step(problem, self._radius, self._damping)
            is_sure = problem.steps.is_sure
            trial, ratio = self._tried(problem, step)
            if ratio > ENOUGH and not self._move(trial, ratio):
                ratio = -math.inf
            if self.at is at and self.interior:
                self.interior.refused(at.point.x, step.x, is_undefined=math.isinf(ratio))
            is_past_edge = math.isinf(trial.cost) and 0 < np.isnan(trial.f).sum() < trial.f.size
            if is_past_edge and self._stop_short(problem, 3):
                return None
            self._resize(step, ratio)
            status = self._stopping.after_step(at, problem.steps.D, step, ratio)
            if not is_sure and (status is not None or problem.steps.is_factored):
                route.is_verified = True
                break
            if status is not None:
                self._last = problem, step
                return status
        return None

    def _stop_short(self, problem: Subproblem, tries: int) -> bool:
        """Move by a part of the full step, if that goes as predicted; say if so.

        At the edge of the domain of fun, damping turns a step towards the gradient, which points
        across the edge. The full step leads along it.
        """
        at, worth = self.at, self._stopping.worth(self.at)
        change = self._step(problem, math.inf, 0.0).x - at.point.x
        for k in range(1, tries + 1):
            step = problem.step_to(at.point.x + _PART**k * change, 0.0)
            if step.gain <= worth or self._residuals.left <= 0:
                break
            if (trial := self._residuals.at(step.x)).cost < math.inf:
                ratio = at.fall_to(trial) / step.gain
                return ratio > GOOD and self._move(trial, ratio)
        return False

    def _restart(self) -> None:
        """Choose the radius and the scales afresh at the next step."""
        self._radius, self._damping, self._secant = 0.0, 0.0, None

    def _is_landing(self, x: Array) -> bool:
        return bool(self.interior and self.interior.lands(self.at.point.x, x))

    def _tried(self, problem: Subproblem, step: Step) -> tuple[Trial, float]:
        """Return the best of the step and further guesses, and its part of the predicted gain."""
        at, residuals = self.at, self._residuals
        if not step.gain > 0:
            return at.point, 0.0
        is_guarded = self._is_landing(step.x)
        trial = residuals.at(step.x, is_guarded=is_guarded)
        fall = at.fall_to(trial)
        can_tell = step.gain > 1e4 * residuals.precision * at.point.bulk and fall > -math.inf
        for attempt in range(_MOST_CORRECTIONS * can_tell):
            end = problem.bent(step, trial) if fall < GOOD * step.gain else None
            end = self._with_momentum(step, fall) if end is None and not attempt else end
            if end is None or residuals.left <= 0:
                break
            end = self.interior.inside(trial.x, end) if self.interior else end
            other, shortfall = residuals.at(end, is_guarded=is_guarded), step.gain - fall
            if (further := at.fall_to(other)) > fall:
                trial, fall = other, further
            # Beside a heavy row, it takes several corrections to get back into the valley.
            if fall > POOR * step.gain or step.gain - fall > 0.3 * shortfall:
                break
        # Where the gain is lost in the rounding of the cost, the model is the better judge.
        if not step.damping and max(step.gain, -fall) < 8 * EPS * at.point.bulk:
            return trial, 1.0
        return trial, fall / step.gain

    def _with_momentum(self, step: Step, fall: float) -> Array | None:
        """Return a point that should do better, if the model did not predict this `fall`."""
        point, ratio = self.at.point, fall / step.gain
        if self._secant is None or step.gain > _SLOW * point.bulk or GOOD < ratio < 2 - GOOD:
            return None
        change = self._secant.improved(self.at.gradient, step.x - point.x, fall)
        if change is None or norm(self._scaling.D * change) > 4 * self._radius:
            return None
        return point.x + change

    def _move(self, trial: Trial, ratio: float, *, may_refuse: bool = True) -> bool:
        """Go to the trial point, unless its Jacobian is not finite or has lost a column."""
        before, is_landing = self.at, self._is_landing(trial.x)
        try:
            with np.errstate(all="ignore") if is_landing else nullcontext():
                J = self._jacobian_at(trial)
        except Exception as error:
            if is_landing or isinstance(error, NotFiniteError | ArithmeticError):
                return False
            raise
        if may_refuse and self._scaling.refuses(before, trial, J.norms, self._residuals, self._box):
            return False
        change, left = trial.x - before.point.x, trial.bulk / max(before.point.bulk, 1e-300)
        is_near = left > 0.99 and ratio > GOOD
        self._caution = max(self._caution / 4, 1e-3) if is_near else min(4 * self._caution, 1.0)
        self._route.adapt_forcing(ratio)
        self.at = self._linearized(trial, J)
        last = self._secant.step if self._secant else 0 * change
        self._scaling.follow(self.at, change, last, math.sqrt(left))
        self._secant = Secant(change, self.at.gradient - before.gradient)
        if self.interior:
            self.interior.moved(before.J.norms, J.norms)
        return True

    def _resize(self, step: Step, ratio: float) -> None:
        self._damping = step.damping
        if ratio < POOR:
            factor = 0.5 if ratio > 0 else 0.25 if ratio > -100 else 0.1
            self._radius = factor * min(step.length or self._radius, self._radius)
            self._damping /= factor
        elif ratio > GOOD:
            growth = 10 if abs(1 - ratio) < 1e-5 else 2
            self._radius = max(self._radius, growth * step.length)
            self._damping /= growth**2
