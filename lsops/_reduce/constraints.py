"""Constraints by the null-space method (Björck, 1996, section 5.1).

``x = B⁺c + Πy`` meets ``Bx = c`` for any y, where ``Π = I − B⁺B``. What is left is to minimise
``‖AΠy − (b − AB⁺c)‖``.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._compiled.vectors import unit_scale
from .._errors import ContradictionError
from .._factor.rank import rank_tolerance
from .._factor.refinement import refine
from .._operators.base import Operator
from .._operators.composite import Product
from .._problem.problem import read_problem
from .base import Reduction


class NullSpaceMethod(Reduction):
    """`pinv` inverts B. `precision` is the ε of the type that c came in."""

    def __init__(
        self, A: Operator, B: Operator, precision: float, pinv: Callable[..., Any]
    ) -> None:
        self._A, self._precision, self._pinv = A, precision, pinv
        self._checker = read_problem(sp.csr_array((0, B.shape[1])), constraints=B).arrangement
        self._units = self._checker.constraint_units
        self._rcond = rank_tolerance(B.shape, self._checker.constraint_rounding)
        B = B.in_precision(np.dtype(float)).weighted(self._units)
        self._projector = _Projector(B, pinv(B, rcond=self._rcond))
        super().__init__(Product(A, self._projector))

    def reduce(self, b: Array, c: Array) -> tuple[Array, Array]:
        offset = self._projector.inverse.forward(self._units[:, None] * c)
        try:
            self._checker.check_constraints(offset, c, self._rcond, self._precision)
        except ContradictionError:
            # Redundant rows share their rounding, so give each the size of its own terms.
            B = self._checker.B
            units = unit_scale((B.magnitudes().dot(abs(offset)) + abs(c)).max(axis=1))
            inverse = self._pinv(B.weighted(units).to_scipy(), rcond=self._rcond)
            offset = inverse.forward(units[:, None] * c)
            self._checker.check_constraints(offset, c, self._rcond, self._precision)
        return b - self._A.forward(offset), offset

    def lift(self, Y: Array) -> Array:
        return self._projector.forward(Y)

    def of(self, A: Operator) -> "NullSpaceMethod":
        twin = copy(self)
        twin._A, twin.operator = A, Product(A, self._projector)
        return twin


class _Projector(Operator):
    def __init__(self, B: Operator, inverse: Any) -> None:
        super().__init__(B.dtype, (B.shape[1], B.shape[1]))
        self._B, self.inverse = B, inverse

    def forward(self, X: Array) -> Array:
        if self.inverse.rank == self.shape[0]:
            return np.zeros_like(X)
        # The iteration would feed on the rounding that one pass leaves.
        refine([X := X.copy()], lambda X: [-self.inverse.forward(self._B.forward(X))], 2)
        return X

    backward = forward
