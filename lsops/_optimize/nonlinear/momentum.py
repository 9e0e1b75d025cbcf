"""The curvature that the linear model lacks, as far as the last two steps have shown it.

Where residuals stay large, or a loss curves downwards, Gauss–Newton steps zigzag or creep. The
remedy here is that of conjugate gradients: minimise over the plane of this step and the last.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array


class Secant(NamedTuple):
    """The last step, and the change that it made in the gradient."""

    step: Array
    turn: Array

    def improved(self, gradient: Array, step: Array, fall: float) -> Array | None:
        """Return a step that promises to beat one which lowered the cost by `fall`, if any."""
        slope, old_slope = -_dot(gradient, step), -_dot(gradient, self.step)
        if not slope > 0:
            return None
        # In units of `slope`, so that no product overflows.
        own, old_slope = 2 * (1 - fall / slope), old_slope / slope
        shared, old = _dot(step, self.turn) / slope, _dot(self.step, self.turn) / slope
        if not (own > 0 and (determinant := own * old - shared * shared) > 1e-3 * own * old > 0):
            return None
        ahead = (old - shared * old_slope) / determinant
        along = (own * old_slope - shared) / determinant
        if (ahead + along * old_slope) / 2 < 1.05 * fall / slope:
            return None
        return ahead * step + along * self.step


def _dot(x: Array, y: Array) -> float:
    return float(np.einsum("i,i", x, y))  # which wakes no BLAS threads
