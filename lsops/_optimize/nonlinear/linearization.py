"""The least-squares problem that has the gradient of the cost at one point."""

import math

import numpy as np

from ..._compiled.jit import Array, kernel
from ..._compiled.lazy import cached_property
from .jacobian import Jacobian
from .residuals import Trial


class Linearization:
    """``min ½‖model·p + r‖²``. `caution` is how much of a loss's downward curvature is left out."""

    def __init__(
        self,
        point: Trial,
        J: Jacobian,
        box: tuple[Array, Array] | None,
        caution: float,
        precision: float,
    ) -> None:
        self.point, self.J, self.precision = point, J, precision
        self.weights = weights = point.weights(caution)
        self.model = J.weighted(weights)
        self.r = point.f if weights is None else point.slope * point.f / weights
        self.size = math.sqrt(2 * point.bulk)  #: of the residual, without gross outliers
        self.gradient = self.model.adjoint_dot(self.r)
        self.free = np.empty(point.x.size, bool)
        self.free.fill(True)
        #: Whether any bound holds an unknown.
        self.is_held = box is not None and bool(_hold(point.x, self.gradient, *box, self.free))

    @cached_property
    def terms(self) -> Array:
        """The size of what is added up in each residual, which sets its rounding."""
        return self.J.terms(self.point.x)

    def cosine(self, norms: Array) -> float:
        """Return the largest between the residual and a free column, if it had this norm."""
        return float(_steepest(self.gradient, self.free, norms)) / max(self.size, 1e-300)

    def residual_at(self, trial: Trial) -> Array:
        """Return what r has become at another point."""
        return trial.f if self.weights is None else self.r + self.weights * (trial.f - self.point.f)

    def fall_to(self, trial: Trial) -> float:
        """Return the fall in the cost, which the rounding of gross outliers must not hide."""
        point = self.point
        if point.terms is None or trial.terms is None or point.slope is None:
            return point.cost - trial.cost
        falls = point.terms - trial.terms
        if point.bulk < point.cost:
            change, rounding = self.J.dot(trial.x - point.x), 4 * self.precision
            is_hidden = abs(trial.f - point.f - change) <= rounding * abs(point.f)
            is_hidden &= point.terms > point.bulk
            falls[is_hidden] = -(point.slope * point.f * change)[is_hidden]
        return float(falls.sum())


@kernel
def _hold(x: Array, gradient: Array, lower: Array, upper: Array, free: Array) -> bool:
    is_held = False
    for j in range(x.size):
        may_rise, may_fall = x[j] < upper[j], x[j] > lower[j]
        free[j] = (may_rise and (may_fall or gradient[j] < 0)) or (may_fall and gradient[j] > 0)
        is_held |= not free[j]
    return is_held


@kernel
def _steepest(gradient: Array, free: Array, norms: Array) -> float:
    steepest = 0.0
    for j in range(norms.size):
        if free[j]:
            steepest = max(steepest, abs(gradient[j]) / max(norms[j], 1e-300))
    return steepest
