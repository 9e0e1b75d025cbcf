"""Turning the penalty ``‖Lx‖`` into ``‖y‖`` (Eldén, 1982)."""

from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._direct.pinv import pinv
from .._operators.base import Operator
from .._operators.convert import as_operator, materialized


class StandardForm(Operator):
    """``(I − QQᴴ)AL⁺``, where Q spans what A makes of the null space of L, which is not damped."""

    def __init__(self, A: Operator, L: Any) -> None:
        L = as_operator(L, "L")
        if L.shape[1] != A.shape[1]:
            raise ValueError(f"L must have {A.shape[1]} columns like A, got shape {L.shape}")
        if A._is_spread:
            raise TypeError("L is not supported for rows spread over ranks")
        if L._entry_count() is None and L.shape[0] * L.shape[1] <= 25_000_000:
            L = materialized(L)
        dtype = np.result_type(A.dtype, L.dtype, np.float64)
        super().__init__(dtype, (A.shape[0], L.shape[0]))
        self._A, self._inverse = A, pinv(L._in_precision(dtype))
        null = plain(self._inverse.nullspace(), dtype)
        Q, sigmas, V = np.linalg.svd(A @ null, full_matrices=False)
        rank = np.count_nonzero(sigmas > 1e-12 * (A._frobenius() or sigmas.max(initial=0)))
        self._Q, self._lift = Q[:, :rank], null @ V[:rank].conj().T / sigmas[:rank]
        self.free = int(rank)  #: the number of undamped directions

    def deflate(self, Y: Array) -> Array:
        return Y - self._Q @ (self._Q.conj().T @ Y)

    def _forward(self, X: Array) -> Array:
        return self.deflate(self._A._forward(self._inverse._forward(X)))

    def _backward(self, Y: Array) -> Array:
        return self._inverse._backward(self._A._backward(self.deflate(Y)))

    def recover(self, Y: Array, b: Array) -> Array:
        """Return the x for each column of Y."""
        X = self._inverse @ Y
        return X + self._lift @ (self._Q.conj().T @ (b - self._A @ X))
