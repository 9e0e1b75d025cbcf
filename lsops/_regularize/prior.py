"""The rank and the pseudo-determinant of the whole penalty ``S = Σ dampₖ²LₖᴴLₖ``, for REML."""

import math
from dataclasses import replace

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import column_norms
from .._errors import NumericalError
from .._factor.analyses import Analyses
from .._lstsq.planned import PlannedSolver
from .._operators.base import Operator
from .._operators.probing import gaussian
from .._problem.problem import Problem
from .._solvers.factored import with_entries
from .penalized import Penalized, stack
from .pencil import Pencil

_PROBES = 12
_FIT, _NULL = 1e-9, 1e-2  # the tolerance of a solve, and what is left of a probe in a null vector


class Prior:
    """It is the precision of x, up to the variance of the noise.

    Where the determinant of H `is_exact`, so must this be. S never has the larger factor.
    """

    def __init__(self, model: Penalized, is_exact: bool) -> None:
        self._model, self._steps = model, math.inf if is_exact else Pencil.NEEDED
        self._projected: Array | None = None  # which the dampings change only if rows overlap
        self._settings = replace(model.settings, analyses=Analyses(), tick=None, log=[])

    def _problem(self, damps: Array) -> Problem:
        K = stack(self._model.penalties, damps).twin(_grid=self._model.problem.A._grid)
        return Problem.bare(K)

    @cached_property
    def _pencil(self) -> Pencil | None:
        return Pencil.if_affordable([], self._model, self._settings, self._steps)

    @cached_property
    def _ranks(self) -> Array | None:
        """That of each penalty, if the pattern shows that all their rows are independent."""
        problem = self._problem(self._model.balance)
        if not problem.storage.is_at_hand and self._pencil is None:
            return None
        return echelon_ranks(with_entries(problem).A, self._model)

    @cached_property
    def rank(self) -> int:
        if self._ranks is not None:
            return int(self._ranks.sum())
        if self._pencil is not None:
            return self._pencil.rank
        problem = self._problem(self._model.balance)
        Z = gaussian(self._settings.rng(), (problem.shape[1], _PROBES), problem.b.dtype)
        null = Z - self._solved(problem, problem.A.forward(Z))
        nullity = int(np.count_nonzero(np.linalg.svd(null, compute_uv=False) > _NULL))
        if nullity == _PROBES:
            nullity = max(round(float(np.mean(column_norms(null) ** 2))), _PROBES)
        return problem.shape[1] - nullity

    def logdet(self, damps: Array) -> float:
        """Return it up to a constant."""
        if self._ranks is not None:
            return 2 * float(self._ranks @ np.log(damps))
        if damps.size == 1:
            return 2 * self.rank * math.log(damps[0])
        assert self._pencil is not None
        return self._pencil.factor(damps).logdet()

    def projected(self, damps: Array, U: Array) -> Array:
        """Return the part of the real probes U that lies in the range of the stacked penalties."""
        if self._projected is None or (damps.size > 1 and self._ranks is None):
            problem = self._problem(damps)
            self._projected = problem.A.forward(self._solved(problem, plain(U, problem.b.dtype)))
        return self._projected

    def _solved(self, problem: Problem, B: Array) -> Array:
        answer = PlannedSolver(problem, self._settings).solve(B, _FIT)
        if answer.fit_error > 1e4 * _FIT:
            raise NumericalError(f"REML must solve with L alone, but {answer.failure}")
        return answer.x


def echelon_ranks(K: Operator, model: Penalized) -> Array | None:
    """Count the rows of each part that are not empty, if no two begin in the same column."""
    rows = K.storage.matrix.to_scipy().copy()
    rows.eliminate_zeros()
    is_used = np.diff(rows.indptr) > 0
    if np.bincount(rows.indices[rows.indptr[:-1][is_used]], minlength=1).max() > 1:
        return None
    return np.array([np.count_nonzero(part) for part in model.by_penalty(is_used)])
