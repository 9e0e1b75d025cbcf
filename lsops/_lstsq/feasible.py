"""Constraints on the iterative route: one x that meets them, and the moves that keep them met."""

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._direct.pinv import pinv
from .._factor.rank import rank_tolerance
from .._operators.base import Operator
from .._problem.problem import read_problem


class Feasible(Operator):
    """The orthogonal projection onto the null space of B."""

    def __init__(self, B: Operator) -> None:
        self._problem = read_problem(sp.csr_array((0, B.shape[1])), constraints=B).arrangement
        self._B = B.in_precision(np.dtype(float)).weighted(self._problem.constraint_units)
        self._rcond = rank_tolerance(B.shape, self._problem.constraint_rounding)
        self._inverse = pinv(self._B, rcond=self._rcond)
        super().__init__(self._B.dtype, (B.shape[1], B.shape[1]))

    def least(self, c: Array, precision: float) -> Array:
        """Return the least x with ``Bx = c``, or raise if there is none."""
        x = self._inverse.forward(self._problem.constraint_units[:, None] * c)
        self._problem.check_constraints(x, c, self._rcond, precision)
        return x

    def forward(self, X: Array) -> Array:
        if self._inverse.rank == self.shape[0]:
            return np.zeros_like(X)
        for _ in range(2):  # or the iteration would feed on the rounding that one pass leaves
            X = X - self._inverse.forward(self._B.forward(X))
        return X

    backward = forward
