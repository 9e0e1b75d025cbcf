"""The interface of a reduction."""

import numpy as np

from .._compiled.jit import Array
from .._operators.base import Operator


class Reduction:
    """If y minimises ``‖operator @ y − d‖``, then ``lift(y) + offset`` solves the problem.

    This one leaves the problem as it is.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def reduce(self, b: Array, c: Array) -> tuple[Array, Array]:
        """Return d and the offset, for the right-hand sides of the equations and constraints."""
        return b, np.zeros((self.operator.shape[1], b.shape[1]), b.dtype)

    def lift(self, Y: Array) -> Array:
        """Apply the linear map from the unknowns of `operator` to those of the problem."""
        return Y

    def of(self, A: Operator) -> "Reduction":
        """Return one for another operator, under the same constraints."""
        return Reduction(A)
