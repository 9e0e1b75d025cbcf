"""The operator that takes b to the regularized solution, and its uncertainty."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._direct.pseudo_inverse import PseudoInverse
from .._lstsq.iterative_inverse import IterativeInverse
from .._operators.base import Operator
from .._problem.problem import Problem
from .._problem.right_hand_sides import read_b
from .._solvers.factored import factorization
from .._statistics.variances import variances
from .penalized import Penalized
from .pencil import Pencil


class RegularizedInverse(Operator):
    """``H⁻¹AᴴW``, for ``H = AᴴWA + Σ dampₖ²LₖᴴLₖ``: the n×m operator that takes b to x.

    `Regularized.inverse` makes these; the constructor is not public. H⁻¹, times the variance of
    the noise, is the posterior covariance of x when the penalty is read as a prior. The operator
    iterates where a factorization would be too costly, but `covariance`, `leverage` and `logdet`
    always make one.
    """

    def __init__(self, given: Problem, model: Penalized, damps: Array) -> None:
        if given.is_in_pairs:
            raise TypeError("inverse does not take an operator from real unknowns to complex data")
        super().__init__(given.dtype, given.A.shape[::-1])
        self._S, self._labels = given.S, given.A._labels.transposed()
        self._model, self._damps, self._problem = model, damps, model.at(damps)

    @cached_property
    def _pencil(self) -> Pencil | None:
        model = self._model
        above, steps = [model.problem.weighted], 10 * Pencil.NEEDED
        return None if model.is_ridge else Pencil.if_affordable(above, model, model.settings, steps)

    @cached_property
    def _factor(self) -> PseudoInverse:
        if self._pencil is not None:
            return PseudoInverse(self._pencil.factor(self._damps))
        return PseudoInverse(factorization(self._problem, self._model.settings))

    @cached_property
    def _solver(self) -> Any:
        if self._pencil is not None:
            return self._factor
        problem = replace(self._problem, dtype=self._problem.b.dtype)
        return IterativeInverse(problem, self._model.plan, None, True, None)

    def forward(self, Y: Array) -> Array:
        B = self._S.forward(read_b(Y, self.shape[1], self._S.ignored))
        B = np.pad(B, ((0, self._solver.shape[1] - len(B)), (0, 0)))
        return plain(self._solver @ B, Y.dtype)

    def backward(self, X: Array) -> Array:
        return plain(self._S.backward(plain((self._solver.H @ X)[: self.shape[1]])), X.dtype)

    @property
    def normal(self) -> Any:
        """H⁻¹, as an operator."""
        return self._solver.normal

    def variances(self) -> Array:
        """Return the diagonal of H⁻¹. It is sampled where `lsops.variances` would sample it."""
        if self._pencil is not None:
            return self._factor.variances()
        problem, plan = self._problem, self._model.plan
        return variances(problem.weighted, damp=problem.damp, M=plan and plan.M).values

    def covariance(self, indices: Any = None, *, pattern: Any = None) -> Any:
        """Return a block of H⁻¹, or chosen entries; see `PseudoInverse.covariance`."""
        return self._factor.covariance(indices, pattern=pattern)

    def leverage(self, rows: Any = None) -> Array:
        """Return the diagonal of the hat matrix, or the prediction variances of new rows."""
        if rows is not None:
            return self._factor.leverage(rows)
        if self._S.is_matrix:
            raise ValueError("leverage needs the weights to be a vector; pass rows=A for variances")
        return self._factor.leverage()[: self.shape[1]]

    def logdet(self) -> float:
        """Return the logarithm of the determinant of H."""
        return self._factor.logdet()
