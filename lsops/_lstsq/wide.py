"""The iteration for a wide A, which preconditions the rows and so keeps the least norm.

That changes the misfit which is minimised. So it serves only where ``Ax = b`` can be met, as it
mostly can, and then the residual is all the proof that x needs. Damping makes the system
``[A, damp·I]y = b``, whose solution of least norm begins with x.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import EPS, column_norms, norm
from .._factor.null_vectors import structural_null_vectors
from .._krylov.probe import ProbedRun
from .._operators.base import Operator
from .._operators.storage import Storage
from .._problem.problem import Problem
from .._sparse.rows import Rows
from .._symbolic.indicators import indicator_sets
from ..precond._chain import read_preconditioner
from .answer import Answer
from .choice import DIRECT, Choice
from .forecast import steps_to_go

_ORTHOGONAL = 1e-4  # the fall in ‖Kᴴr‖/‖r‖ at which r is taken to be out of reach
_CHECKS = 2  # of the true residual
_FEW_OUTLIERS = 30  # heavy columns, each of which costs some iterations
_SWAMPED = 1e-3  # the size of the rest of A, beside columns that make all rows parallel


def suits_rows(problem: Problem) -> bool:
    """Say whether the rows are the side to precondition."""
    if not (problem.is_wide and problem.storage.has_matrix and problem.prior is None):
        return False
    if not problem.damp:
        return True
    if _is_swamped(problem.storage.matrix):
        return False
    # Damping allows scaling the columns instead, which wins where many outweigh a whole row.
    light, heavy = np.quantile(problem.adjoint.storage.column_norms, [0.1, 0.9])
    outliers = np.count_nonzero(problem.storage.column_norms > 3 * heavy)
    return bool(outliers < _FEW_OUTLIERS or heavy > min(10 * light, 1e3 * problem.damp))


def _is_swamped(A: Rows) -> bool:
    """Say whether a few dense columns, such as dates, are nearly all of every row."""
    is_dense, norms = A.column_counts > A.m / 2, A.column_norms
    if not 0 < np.count_nonzero(is_dense) < _FEW_OUTLIERS:
        return False
    return bool(norm(norms * ~is_dense) < _SWAMPED * norms[is_dense].max())


class WideIteration:
    """LSQR on ``MᴴAx = Mᴴb``, for an M that preconditions Aᴴ."""

    def __init__(
        self, problem: Problem, rtol: float, tick: Callable[[int], Any] | None, log: list[str]
    ) -> None:
        self._adjoint, self._b = problem.adjoint.A, problem.weighted_b
        self._damp, rows = problem.damp, self._adjoint.storage.matrix
        self._T = rows.damped(problem.damp)
        self._rtol, self._tick, self._log = rtol, tick, log
        self._sizes = np.maximum(column_norms(self._b), 1e-300)
        self._reduce(rows)
        self.itn = 0
        self.next_route: str | None = None  #: which promised better than the last one tried

    def _reduce(self, T: Rows) -> None:
        """Take out of b what no x can fit, because rows are empty or plainly dependent."""
        self._b = self._b * (T.column_norms > 0)[:, None]
        if found := list(structural_null_vectors(T, lambda: indicator_sets(T))):
            self._log.append(f"dependent rows read from the pattern: {found[-1].dimension:,}")
            self._b -= found[-1].part(self._b)

    def follow(self, choice: Choice, label: str) -> Answer | None:
        """Try this preconditioner, and then each that promises better."""

        def gives_up(steps: float) -> bool:
            self.next_route = choice.better_than(steps, self.itn, M.nnz * (label != "diagonal"))
            return self.next_route is not None

        while True:
            choice.spent.add(label)
            try:
                with choice.setting_up():
                    M = read_preconditioner(label, None, self._adjoint, self._damp)
            except FactorTooLargeError as error:
                self._log.append(str(error))
                M, label = (
                    read_preconditioner("diagonal", None, self._adjoint, self._damp),
                    "diagonal",
                )
            self.next_route = None
            if (answer := self.attempt(M, label, gives_up)) is not None:
                return answer
            why = "the next route would cost less" if self.next_route else "b was not met"
            self._log.append(
                f"lsqr with {label} on the rows: left at iteration {self.itn}, as {why}"
            )
            if self.next_route is None or self.next_route == DIRECT:
                return None
            label = self.next_route

    def attempt(self, M: Any, label: str, gives_up: Callable[[float], bool]) -> Answer | None:
        """Iterate from zero; return None if `gives_up` says so, or if b cannot be met."""
        K, no_probes = _Rebalanced(self._T, M), np.zeros((self._T.m, 0), self._b.dtype)
        run = ProbedRun(K, None, M.backward(plain(self._b)), None, no_probes)
        status, aim, checks = run.status, self._rtol / 10, _CHECKS
        sizes = np.maximum(status["bnorm"], 1e-300)
        slopes, trail = status["arnorm"] / sizes, [(0, 1.0)]
        answer: Answer | None = None

        def look() -> bool:
            nonlocal aim, checks, answer
            if run.itn:
                self.itn += 1
                if self._tick is not None:
                    self._tick(1)
            shares = status["rnorm"] / sizes
            if not (is_open := run.is_running & (shares > aim)).any():
                x, error = self._checked(run.solutions())
                if error <= self._rtol:
                    answer = Answer(x, f"lsqr with {label} on the rows", error, itn=self.itn)
                    return False
                aim, checks = shares.max() * self._rtol / 10 / error, checks - 1
                return checks > 0
            # The gradient falls at the true rate, whether or not the residual can.
            falls = (status["arnorm"] / sizes)[is_open] / slopes[is_open]
            if (falls < _ORTHOGONAL * shares[is_open]).any():
                return False
            if run.itn < trail[-1][0] + 4 + run.itn // 32:
                return True
            trail.append((run.itn, min(float(falls.max()), trail[-1][1])))
            return run.itn < 8 or not gives_up(steps_to_go(trail, trail[-1][1] / aim))

        run.go(2000 + 10 * min(self._T.n, 10_000), look)
        return answer

    def _checked(self, Y: Array) -> tuple[Array, float]:
        """Return the x within Y, and a bound on its fit error."""
        T, n = self._T, self._adjoint.shape[0]
        errors = column_norms(self._b - T.adjoint_dot(Y))
        if self._damp:  # rounding takes x out of the row space, the more so the larger the rest
            errors += 4 * EPS * column_norms(T.column_norms[:, None] * Y[n:])
        return Y[:n], float((errors / self._sizes).max())


class _Rebalanced(Operator):
    """``MᴴTᴴ``. Both products go by the rows of T, so only short vectors are read out of order."""

    def __init__(self, T: Rows, M: Operator) -> None:
        super().__init__(np.promote_types(T.data.dtype, M.dtype), (T.n, T.m))
        self._T, self._M = T, M

    def _locate(self) -> Storage:
        storage = Storage(self.shape[0])
        storage.frobenius = math.sqrt(self.shape[0])  # roughly, which serves for scaling
        return storage

    def forward(self, X: Array) -> Array:
        return self._M.backward(self._T.adjoint_dot(X))

    def backward(self, Y: Array) -> Array:
        return self._T.dot(self._M.forward(Y))
