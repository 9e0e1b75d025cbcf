"""``A⁺`` by iteration. The adjoint solves ``[A; damp·I]ᴴy = g`` for the least y."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, plain
from .._errors import ConvergenceWarning
from .._operators import checks
from .._operators.base import Operator
from .._operators.labels import aligned, labels_of_columns
from .._operators.probing import gaussian
from .._plan.plan import Plan, describe
from .._problem.problem import Problem
from .._problem.right_hand_sides import one_or_each, read_b
from .._solvers.accuracy import default_rtol, working_rtol
from .._solvers.base import Answer, Settings
from ..precond._base import NormalPreconditioner
from ..precond._diagonal import Diagonal
from .planned import PlannedSolver
from .verify import verify


class IterativeInverse(Operator):
    """The operator that takes b to the least-squares solution, by iteration.

    `lsops.pinv` makes these; the constructor is not public. The preconditioner is built once. The
    first solve also learns the least singular value and the null space, so later ones cost about
    what they would with no check. A product that misses ``rtol`` gives a `ConvergenceWarning`.
    """

    def __init__(
        self,
        problem: Problem,
        plan: Plan | None,
        rtol: float | None,
        min_norm: bool,
        workers: int | None,
    ) -> None:
        if problem.is_in_pairs:
            raise TypeError("pinv does not take an operator from real unknowns to complex data")
        super().__init__(problem.dtype, problem.A.shape[::-1])
        self._arguments = problem, plan, rtol, min_norm, workers
        self._problem, self._rtol, self._workers = problem, rtol, workers
        self._labels, self._lock = problem.A._labels.transposed(), threads.ProcessLock()
        self._solver = PlannedSolver(problem.prewhitened(), Settings(min_norm), plan)
        self._solver.wants_factor = True
        self._adjoint_solver: PlannedSolver | None = None
        self._last: Answer | None = None
        if plan is not None:
            with threads.using(workers):
                self._solver.set_up()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __repr__(self) -> str:
        plan = self._arguments[1] if self._last is None else self._last.plan
        route = "a route not yet chosen" if plan is None else describe(plan)
        return f"<{self.shape[0]}x{self.shape[1]} IterativeInverse by {route}, dtype={self.dtype}>"

    def solve(self, b: Any, *, x0: Any = None) -> Array:
        """Return the x that best fits b.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
        x0 : array_like, shape (n,) or (n, k), optional
            A guess to start from. It does not change the problem, even with damping.
        """
        (n, m), labels = self.shape, self._problem.A._labels
        B = read_b(b, m, self._problem.S.ignored)
        aligned("row", {"A": labels.rows, "b": labels_of_columns(b, m).rows})
        aligned("unknown", {"A": labels.columns, "x0": labels_of_columns(x0, n).rows})
        if x0 is not None:
            x0 = one_or_each(checks.columns(x0, "x0", n, "columns of A"), "x0", B.shape[1])
        X = self._solved(
            self._problem.S.forward(plain(B, np.promote_types(B.dtype, self.dtype))), x0
        )
        return X[:, 0] if B.shape[1] == 1 and np.shape(b) != (m, 1) else X

    def forward(self, Y: Array) -> Array:
        S = self._problem.S
        return self._solved(S.forward(read_b(Y, self.shape[1], S.ignored)), None)

    def backward(self, X: Array) -> Array:
        Y = self._least(X)[: self.shape[1]]
        return plain(self._problem.S.backward(Y), X.dtype)

    @property
    def normal(self) -> NormalPreconditioner:
        """The inverse of ``AᴴWA + damp²I``, or its pseudo-inverse."""
        return _NormalInverse(self)

    def _normal(self, G: Array) -> Array:
        Y, damp = self._least(G), self._problem.damp
        # With damping, the last rows of y are damp·x.
        X = Y[self.shape[1] :] / damp if damp else self._solved(Y, None)
        return plain(X, G.dtype)

    def _solved(self, B: Array, x0: Array | None) -> Array:
        """Solve for a weighted block."""
        with self._lock():
            self._last = answer = self._checked(self._solver, B, x0)
        return answer.x.astype(B.dtype, copy=False)

    def _least(self, G: Array) -> Array:
        """Return ``[SA; damp·I]⁺ᴴG``."""
        with self._lock():
            if self._adjoint_solver is None:
                self._adjoint_solver = self._for_adjoint()
            return self._checked(self._adjoint_solver, G, None).x

    def _for_adjoint(self) -> PlannedSolver:
        """The preconditioner for the columns of A is one for the rows of Aᴴ."""
        problem, given = self._problem, self._arguments[1]
        if given is None and self._last is None:  # so that the planner chooses one
            self._solved(gaussian(checks.generator(1), (self.shape[1], 1), problem.b.dtype), None)
        K = problem.stacked().A
        adjoint = replace(Problem.bare(K.H), dtype=problem.dtype)
        P = self._solver.last_preconditioner() or Diagonal(np.ones(K.shape[1]), np.dtype(float))
        method = "lsqr" if given is None else given.method
        return PlannedSolver(
            adjoint, Settings(), Plan(method, left=None if K.shape[0] < K.shape[1] else P)
        )

    def _checked(self, solver: PlannedSolver, B: Array, x0: Array | None) -> Answer:
        dtype = np.promote_types(B.dtype, self.dtype)
        B, whole = plain(B, np.promote_types(dtype, np.float64)), solver.whole
        is_split = B.dtype.kind != whole.b.dtype.kind  # a real solver takes each part of b in turn
        if x0 is not None:
            x0 = np.broadcast_to(x0 if B.dtype.kind == "c" else x0.real, (len(x0), B.shape[1]))
            x0 = plain(x0, B.dtype).view(whole.b.dtype)
        problem = whole.with_rhs(B.view(whole.b.dtype) if is_split else B)
        vars(problem)["dtype"] = checks.with_precision(whole.dtype, dtype)
        solver.settings.log.clear()
        with threads.using(self._workers):
            answer = solver.solve(problem.b, self._rtol or working_rtol(problem), x0=x0)
            verify(problem, answer, self._rtol or default_rtol(problem))
        if answer.failure:
            message = f"a solve with pinv did not converge: {answer.failure}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        answer.x = plain(answer.x).view(B.dtype)
        return answer


class _NormalInverse(NormalPreconditioner):
    def __init__(self, inverse: IterativeInverse) -> None:
        super().__init__(inverse.dtype, inverse.shape[0], 0, "by iteration")
        self._inverse = inverse

    def forward(self, X: Array) -> Array:
        return self._inverse._normal(X)
