"""The least-squares problem that has the gradient of the cost at one point."""

import math

import numpy as np

from ..._compiled.jit import Array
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
        self.free = np.ones(point.x.size, bool)
        if box is not None:
            self.free &= (point.x > box[0]) | (self.gradient < 0)
            self.free &= (point.x < box[1]) | (self.gradient > 0)
            self.free &= box[0] < box[1]

    @cached_property
    def terms(self) -> Array:
        """The size of what is added up in each residual, which sets its rounding."""
        return self.J.terms(self.point.x)

    def cosine(self, norms: Array) -> float:
        """Return the largest between the residual and a free column, if it had this norm."""
        slopes = abs(self.gradient) * self.free / np.maximum(norms, 1e-300)
        return float(slopes.max(initial=0)) / max(self.size, 1e-300)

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
