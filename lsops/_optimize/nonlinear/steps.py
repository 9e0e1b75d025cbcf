"""Levenberg–Marquardt steps, ``min ‖JD⁻¹y + r‖² + damping·‖y‖²``, and the solver for them."""

from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import norm
from ..._factor.analyses import Analyses
from ..._lstsq.planned import PlannedSolver
from ..._plan.constants import Size, Steps
from ..._plan.plan import Plan
from ..._problem.problem import Problem
from ..._solvers.base import Settings, Solver
from ..._solvers.sequence import CHOLESKY, LEAST_SHIFT, LSQR, SequenceSolver
from ..._solvers.svd import SvdSolver
from ...precond._chain import read_preconditioner
from .jacobian import Jacobian
from .stiff import StiffSolver

_VERIFIED_RTOL = 1e-6


class Route:
    """Chooses the solver for each Jacobian, and remembers what the earlier ones taught."""

    def __init__(self, M: Any, noise: float) -> None:
        #: Its `rcond` is the relative error of a Jacobian, below which a step would only drift.
        self.settings = Settings(rcond=noise)
        self.M, self.verified_analyses, self.forcing = M, Analyses(), 0.1
        self.sequence: SequenceSolver | None = None
        self.lightening: Array | None = None  #: factors for the rows, if some are heavy
        self.is_verified = False  #: whether steps must take the route of `lstsq` from now on

    @property
    def noise(self) -> float:
        return self.settings.rcond or 0.0

    def set_noise(self, noise: float) -> None:
        """Leave out singular values within this error, or with 0, only as rounding demands."""
        self.settings.rcond = noise
        if self.sequence is not None:
            self.sequence.extra_shift = 0.0

    def adapt_forcing(self, ratio: float) -> None:
        """The better the model predicts, the more it pays to minimise it well."""
        forcing = self.forcing * min(max(10 * abs(1 - ratio), 0.01), 3.0)
        self.forcing = min(max(forcing, 1e-4 * abs(1 - ratio), 1e-8), 0.1)

    def solver_for(self, J: Jacobian) -> Solver:
        (m, n), M = J.matrix.shape, self.M
        is_small = M is None and m * n <= Size.SVD
        if isinstance(J.matrix, np.ndarray):
            is_small |= M is None and n <= Size.SVD_COLUMNS
        else:
            is_small = is_small and J.matrix.storage.has_matrix
        if is_small and self.lightening is not None:
            return StiffSolver(J.array, self.lightening, self.settings)
        if is_small:
            return SvdSolver(J.array, self.settings)
        problem = Problem.bare(J.operator)
        if M is not None:
            M = read_preconditioner(M, J.source, J.operator, 0.0).normal
        if not self.is_verified:
            if self.sequence is None:
                self.sequence = SequenceSolver(problem, self.settings, None if M is None else LSQR)
            self.sequence.update(problem)
            self.sequence.M = M
            if self.sequence.normal() is not None or not self.sequence.is_refused:
                return self.sequence
        self.is_verified, self.sequence = True, None
        is_cut = self.noise > LEAST_SHIFT and self.lightening is None
        rcond = self.noise if is_cut else None  # or lstsq's own will do
        settings = Settings(rcond=rcond, analyses=self.verified_analyses)
        return PlannedSolver(problem, settings, None if M is None else Plan("lsqr", M))


class DampedSteps:
    """Solves for one Jacobian. A step y is zero where an unknown is not free."""

    def __init__(self, route: Route, J: Jacobian, D: Array, free: Array) -> None:
        self.J, self.D, self.free, self._route, self._downhill = J, D, free, route, -D
        self._solver = route.solver_for(J)
        self._solver.update(units=D, free=free)
        self.sequence = route.sequence if self._solver is route.sequence else None
        self.is_dense = isinstance(self._solver, SvdSolver | StiffSolver)
        #: The factor by which a step may miss the radius, rather than solve again.
        self.slack = 1.05 if self.is_dense else 2.0
        self.is_sure = True  #: whether a small step proves that little is left to gain
        self.is_factored = False  #: whether the last solve was by the normal equations
        self.has_cut = False  #: whether it left out singular values within the route's `noise`
        self.may_be_singular = True  #: unless its factorization showed full rank
        self.failure = ""  #: why it may be wrong

    def solve(self, damping: float, r: Array) -> Array:
        route, sequence = self._route, self.sequence
        self._solver.update(shift=damping)
        answer = self._solver.solve(
            r[:, None], _VERIFIED_RTOL if sequence is None else 0.1 * route.forcing
        )
        x, self.has_cut, self.failure = answer.x[:, 0], answer.is_truncated, answer.failure
        self.is_factored = answer.plan is CHOLESKY
        if sequence is not None and self.is_factored:
            self.may_be_singular = sequence.extra_shift > 0
        elif answer.rank is not None:
            self.may_be_singular = answer.rank < int(np.count_nonzero(self.free))
            self.has_cut |= self.may_be_singular and bool(self._solver.settings.rcond)
        if sequence is not None and self.is_factored:
            self.is_sure = not self._is_restrained(x, r, damping, sequence.extra_shift)
        elif sequence is not None:
            self.is_sure = norm(r - self.J.dot(x)) <= 1e-3 * norm(r)  # nothing is left
            if (
                answer.itn >= sequence.limit
                and self.J.operator.storage.has_entries
                and route.M is None
            ):
                route.is_verified = True
            elif answer.itn >= sequence.limit:
                sequence.limit = min(4 * sequence.limit, Steps.LONGEST_RUN + 10 * x.size)
        return self._downhill * x

    def _is_restrained(self, x: Array, r: Array, damping: float, shift: float) -> bool:
        """A free gauge is not felt through the extra shift, but a tiny singular value is."""
        length = norm(self.J.norms * x)
        penalty = shift * length**2
        return bool(
            penalty > 100 * damping * norm(self.D * x) ** 2
            and shift * length > self._route.noise * norm(r)
            and penalty > 0.01 * abs(np.sum(r * self.J.dot(x)))
        )

    def rayleigh_quotient(self, damping: float, y: Array) -> float:
        """Return the mean eigenvalue of the damped normal matrix along y; harmonic if it can."""
        form = self._solver.inverse_form(self.D * (y := y / norm(y)))
        return damping + norm(self.J.dot(y / self.D)) ** 2 if form is None else 1 / form
