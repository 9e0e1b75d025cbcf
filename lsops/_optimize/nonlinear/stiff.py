"""Rows that dwarf the others, such as a condition that is imposed by a large weight.

An ordinary SVD takes what the light rows say for rounding. Jacobi's method, after a QR with row
and column pivoting, does not (Drmač and Veselić, 2008).
"""

import math

import numpy as np
from scipy.linalg import lapack, svdvals

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, column_norms, reciprocal
from ..._errors import NumericalError
from ..._plan.plan import Plan
from ..._solvers.base import Answer, Settings, Solver

_HEAVY = 1e5  # the size of a row, over that of most


def lightening(terms: Array) -> Array | None:
    """Return factors that make heavy rows ordinary, if there are any, given the size of each."""
    k = int(0.6 * (terms.size - 1))
    usual = np.partition(terms, k)[k] if terms.size else 0.0
    if not 0 < _HEAVY * usual < terms.max(initial=0):
        return None
    # A peak or a decay also spans many decades, but without a gap.
    sizes = np.sort(terms[terms >= usual])
    gaps = np.flatnonzero(sizes[1:] > 0.1 * _HEAVY * sizes[:-1])
    return sizes[gaps[0]] / np.maximum(terms, sizes[gaps[0]]) if gaps.size else None


class StiffSolver(Solver):
    """Like `SvdSolver`. The rank is that of the array with its rows multiplied by `factors`."""

    def __init__(self, array: Array, factors: Array, settings: Settings) -> None:
        self._array, self._factors = array, factors
        super().__init__(None, settings)  # type: ignore[arg-type]

    def _outdate(self, values: bool, columns: bool) -> None:
        if columns:
            self._U: Array | None = None

    def _decompose(self) -> Array:
        assert self.free is not None and self.units is not None
        (m, n), scale = self._array.shape, self.free / self.units
        light = self._factors[:, None] * self._array * self.free
        plain = svdvals(light * reciprocal(column_norms(light)))
        rank = np.count_nonzero(plain > max(self.settings.rcond or 0.0, 2 * EPS) * plain[0])
        self._is_truncated = bool(rank < np.count_nonzero(plain > 2 * EPS * plain[0]))
        padded = np.vstack([self._array * scale, np.zeros((max(n - m, 0), n))])
        sigmas, U, V, work, _, failed = lapack.dgejsv(padded, joba=2, jobr=0, jobp=1)
        if failed:
            raise NumericalError("the singular values of the Jacobian did not converge")
        rank = min(rank, np.count_nonzero(sigmas))
        self._sigmas, self._Vt = work[0] / work[1] * sigmas[:rank], V.T[:rank] * scale
        self._U = U[:m, :rank]
        return self._U

    def solve(
        self, b: Array, rtol: float, *, c: Array | None = None, x0: Array | None = None
    ) -> Answer:
        U = self._decompose() if self._U is None else self._U
        x = (b.T @ U * (self._sigmas / (self._sigmas**2 + self.shift))) @ self._Vt
        return Answer(x.T, Plan("svd"), math.inf, is_truncated=self._is_truncated)

    def inverse_form(self, g: Array) -> float | None:
        return float((parts := self._Vt @ g) @ (parts / (self._sigmas**2 + self.shift)))
