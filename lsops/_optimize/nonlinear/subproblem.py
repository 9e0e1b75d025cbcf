"""The linear model at one point, and its best step within a radius and the bounds."""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array, plain, reduction
from ..._compiled.vectors import norm
from ..._factor.cholesky.normal import Ridged
from ..._operators.composite import Stacked
from ..._operators.sparse import SparseMatrix
from ..._problem.region import Region
from ..._solvers.base import Settings
from ..._sparse.rows import Rows
from ..bounds.active_set import ActiveSetMethod
from ..bounds.route import scaled_model
from ..bounds.steps import Tally
from .linearization import Linearization
from .residuals import Trial
from .steps import DampedSteps, Route

_MOST_SOLVES = 12


class Step(NamedTuple):
    x: Array  #: where it ends
    length: float  #: scaled
    damping: float  #: zero unless the radius limited it
    image: Array  #: its product with the Jacobian
    gain: float  #: the fall in the cost that the model predicts


class Subproblem:
    """``min ½‖J(z − x) + r‖²`` for z within the box, which may be None."""

    def __init__(
        self, steps: DampedSteps, route: Route, at: Linearization, box: tuple[Array, Array] | None
    ) -> None:
        self.steps, self._route, self._at, self._box = steps, route, at, box
        self._x, self._r = at.point.x, at.r

    def step(self, radius: float, damping: float) -> Step:
        """Return a step, given a guess of its damping."""
        y, damping = self._within(radius, damping)
        step = self.step_to(self._x + y / self.steps.D, damping)
        if self._box is None:
            return step
        end = np.minimum(np.maximum(step.x, self._box[0]), self._box[1])
        clipped = self.step_to(end, damping) if np.count_nonzero(end != step.x) else step
        if clipped.gain >= 0.9 * step.gain and not self._would_release(self._box, clipped):
            return clipped
        return self.step_to(self._bounded(self._box, end, damping), damping)

    def _would_release(self, box: tuple[Array, Array], step: Step) -> bool:
        """Say whether the step turns the multipliers of active bounds towards the inside."""
        if step.damping or not self._at.is_held:
            return False
        J, active = self.steps.J, ~self.steps.free & (box[0] < box[1])
        slopes = (J.adjoint_dot(self._r + step.image) / self.steps.D)[active]
        inward = np.where((self._x == box[0])[active], -slopes, slopes)
        return norm(np.maximum(inward, 0)) ** 2 > 1e-4 * step.gain > 0

    def bent(self, step: Step, trial: Trial) -> Array | None:
        """Return the end of a step that follows the curve which a trial of it reveals.

        This is geodesic acceleration (Transtrum and Sethna, 2012), with the curvature taken from
        a step that fell short. Return None if it does not promise to do much better.
        """
        actual = self._at.residual_at(trial)
        y = self.steps.solve(step.damping, actual - self._r - self.steps.J.dot(trial.x - self._x))
        if not norm(y) <= 0.5 * step.length:
            return None
        end = step.x + y / self.steps.D
        end = end if self._box is None else np.clip(end, *self._box)
        before, after = norm(self._r), norm(actual + self.steps.J.dot(end - trial.x))
        return end if (before - after) * (before + after) > step.gain else None

    def _within(self, radius: float, damping: float) -> tuple[Array, float]:
        """Find the damping by Newton's method on the inverse of the length (Moré, 1978)."""
        steps, low, high = self.steps, 0.0, math.inf
        if damping:
            high = self._most_damping(radius)
        damping, is_zero_untried = min(damping, high), True
        for _ in range(_MOST_SOLVES):
            y, used = steps.solve(damping, self._r), damping
            length, is_zero_untried = norm(y), is_zero_untried and damping > 0
            if length > steps.slack * radius:
                low = damping
            elif not (damping and 0 < length < radius / steps.slack):
                break
            else:
                high = damping
            high = self._most_damping(radius) if math.isinf(high) else high
            damping += (length / radius - 1) * steps.rayleigh_quotient(damping, y)
            if damping <= 0 and is_zero_untried and not low:
                damping = 0.0
            elif not low < damping <= high:
                damping = max(math.sqrt(low) * math.sqrt(high), high / 1000)
        return (y / length * radius if length > radius else y), used

    def _most_damping(self, radius: float) -> float:
        return norm(self._at.gradient * self.steps.free / self.steps.D) / radius

    def step_to(self, end: Array, damping: float) -> Step:
        image = self.steps.J.dot(change := end - self._x)
        gain = float(_gain(plain(image), self._r))
        return Step(end, norm(self.steps.D * change), damping, image, gain)

    def _bounded(self, box: tuple[Array, Array], guess: Array, damping: float) -> Array:
        """Return the minimiser of the damped model within the bounds."""
        J, route, x = self.steps.J, self._route, self._x
        K, b, ridge = J.operator, -self._r, math.sqrt(damping) * self.steps.D
        if damping:
            rows = SparseMatrix(Rows.identity(x.size, float).scaled(ridge).to_scipy())
            K, b = Stacked([K, rows]).cached(), np.append(b, np.zeros(x.size))
        region = Region.box(box[0] - x, box[1] - x)
        model, unit, _ = scaled_model(K, np.hypot(J.norms, ridge), b, region)
        normal = (
            self.steps.sequence.normal() if self.steps.sequence and self.steps.is_factored else None
        )
        settings = Settings(min_norm=False, analyses=route.verified_analyses)
        method = ActiveSetMethod(
            K, settings, 1e-6, Tally(), normal=normal and Ridged(normal, ridge)
        )
        point = method.minimise(model, unit * (guess - x))
        if point.error > 1e-6:
            self.steps.failure = point.failure or "the step within the bounds was not found"
        change = point.x / unit
        end = np.where(change >= region.upper, box[1], np.clip(x + change, *box))
        return np.where(change <= region.lower, box[0], end)


@reduction
def _gain(image: Array, r: Array) -> float:
    gain = 0.0
    for i in range(r.size):
        gain -= image[i] * (r[i] + 0.5 * image[i])
    return gain
