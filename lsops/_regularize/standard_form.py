"""Transformation to standard form (Eldén, 1982): ``y = Lx`` turns ``‖Lx‖`` into ``‖y‖``."""

import numpy as np

from .._compiled.jit import Array, plain
from .._direct.pinv import factored_inverse
from .._direct.pseudo_inverse import PseudoInverse
from .._errors import NumericalError
from .._krylov.projection import largest_singular_value
from .._operators.base import Operator
from .._operators.probing import frobenius
from .._plan.planner import can_afford_factor
from .._problem.problem import Problem
from .._solvers.factored import can_factor, with_entries
from .penalized import Penalized
from .pencil import Pencil

_MOST_CONDITION = 1e9  # of L, so that its rank is beyond doubt
_NULL_ENTRIES = 4e6  # in the basis of its null space, and in the image of that
_LEAST_SEEN, _UNSEEN = 1e-7, 1e-13  # of ‖A‖, on that null space


class StandardForm(Operator):
    """``(I − QQᴴ)AL⁺``, where Q spans what A makes of the null space of L, which is not damped."""

    def __init__(self, A: Operator, inverse: PseudoInverse, gain: float) -> None:
        super().__init__(np.promote_types(A.dtype, inverse.dtype), (A.shape[0], inverse.shape[1]))
        size = frobenius(A) / A.shape[1] ** 0.5
        self._A, self._inverse, self._size = A, inverse, size * gain
        null = plain(inverse.nullspace(), self.dtype)
        Q, sigmas, V = np.linalg.svd(A @ null, full_matrices=False)
        rank = np.count_nonzero(sigmas > _LEAST_SEEN * size)
        if sigmas[rank:].max(initial=0) > _UNSEEN * size:
            raise NumericalError("A is nearly singular on the null space of L")
        self._Q, self._lift = Q[:, :rank], null @ V[:rank].conj().T / sigmas[:rank]
        self.free = int(rank)  #: the number of undamped directions

    @classmethod
    def of(cls, model: Penalized) -> "StandardForm | None":
        """Return it if L is cheap to invert, far from singular, and has a small null space."""
        A = model.problem.weighted
        problem = Problem.bare(model.penalties[0].twin(_grid=A._grid))
        if not (can_afford_factor(problem, 10 * Pencil.CHEAP) and can_factor(problem)):
            return None
        try:
            inverse = factored_inverse(with_entries(problem))
            if not inverse.rank or (A.shape[1] - inverse.rank) * sum(A.shape) > _NULL_ENTRIES:
                return None
            gain = largest_singular_value(inverse, inverse.dtype)
            size = frobenius(problem.A) / inverse.rank**0.5
            return cls(A, inverse, gain) if gain * size < _MOST_CONDITION else None
        except NumericalError:
            return None

    def cancellation(self, largest: float) -> float:
        """Return the factor by which the terms of a product exceed the `largest` singular value."""
        return max(self._size / max(largest, 1e-300), 1.0)

    def deflate(self, Y: Array) -> Array:
        return Y - self._Q @ (self._Q.conj().T @ Y)

    def forward(self, X: Array) -> Array:
        return self.deflate(self._A.forward(self._inverse.forward(X)))

    def backward(self, Y: Array) -> Array:
        return self._inverse.backward(self._A.backward(self.deflate(Y)))

    def recover(self, Y: Array, b: Array) -> Array:
        """Return the x for each column of Y."""
        X = self._inverse @ Y
        return X + self._lift @ (self._Q.conj().T @ (b - self._A @ X))
