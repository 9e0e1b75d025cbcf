"""The problem ``min ‖Ax − b‖² + Σ dampₖ²·R(Lₖx)``, before its dampings are chosen."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import cached_property
from .._compiled.vectors import norm
from .._operators.algebra import multiple
from .._operators.base import Operator
from .._operators.composite import Stacked
from .._operators.probing import frobenius
from .._plan.constants import Price
from .._plan.costs import Costs
from .._plan.plan import Plan
from .._problem.precision import keeping_precision
from .._problem.problem import Problem
from .._problem.region import Region
from .._solvers.base import Settings
from .._sparse.rows import Rows

_WIDEST_STENCIL = 30


@dataclass(frozen=True)
class Penalized:
    """The arguments of `regularize`, as checked."""

    problem: Problem  #: with the weights inside A and b, and one column of b
    penalties: list[Operator]
    region: Region | None  #: only bounds
    plan: Plan | None  #: if M was given
    settings: Settings
    rtol: float
    limit: int  #: on the iterations
    observations: int  #: the rows that have any weight
    is_ridge: bool  #: whether the one penalty is the identity

    @cached_property
    def balance(self) -> Array:
        """The dampings that make each penalty as large as the columns of A that it acts on."""
        A, whole = self.problem.storage, frobenius(self.problem.weighted) or 1.0

        def size(L: Operator) -> float:
            if not (A.has_norms and L.storage.has_norms):
                return whole
            return norm(A.column_norms * (L.storage.column_norms > 0)) or whole

        return np.array([size(L) / (frobenius(L) or 1.0) for L in self.penalties])

    @cached_property
    def least_balance(self) -> float:
        """The first penalty's balance for the shortest column, above which no path may end."""
        A, L = self.problem.storage, self.penalties[0].storage
        if not (A.has_norms and L.has_norms):
            return float(self.balance[0])
        is_shared = (A.column_norms > 0) & (L.column_norms > 0)
        ratios = A.column_norms[is_shared] / L.column_norms[is_shared]
        return float(ratios.min(initial=self.balance[0]))

    @cached_property
    def size(self) -> float:
        """The norm of b, unless that is zero."""
        return float(self.problem.A.norms(self.problem.b)[0]) or 1.0

    def by_penalty(self, rows: Array) -> list[Array]:
        """Split an array that has a row for each row of the stacked penalties."""
        return np.split(rows, np.cumsum([L.shape[0] for L in self.penalties])[:-1])

    def is_trifle(self, steps: int) -> bool:
        """Say whether so many iterations take too little time to matter."""
        return steps * Costs(self.problem).iteration < Price.SMALL_SOLVE

    def at(self, damps: Array) -> Problem:
        """Return the least-squares problem that squared norms make with these dampings."""
        if self.is_ridge:
            return replace(self.problem, damp=float(damps[0]))
        K = stack(self.penalties, damps, self.problem.weighted)
        return Problem.bare(K).with_rhs(self.problem.b)


def stack(penalties: list[Operator], damps: Array, *above: Operator) -> Operator:
    """Return the penalties, each times its damping, under any other rows."""
    pairs = zip(penalties, damps.tolist(), strict=True)
    K = Stacked([*above, *(multiple(L, damp) for L, damp in pairs)])
    return keeping_precision(K, *above, *penalties)


def implied_grid(penalties: list[Operator]) -> tuple[int, ...] | None:
    """Guess the shape of x from the distances between the unknowns that differences compare."""
    if grid := max((L._grid or () for L in penalties), key=len):
        return grid
    n, strides = penalties[0].shape[1], [1]
    samples = [L.storage.matrix.sampled() for L in penalties if L.storage.has_matrix]
    if not samples or (rows := Rows.stacked(*samples)).profile.longest > _WIDEST_STENCIL:
        return None
    firsts = rows.indices[np.repeat(rows.indptr[:-1], rows.lengths())]
    for distance in np.unique(rows.indices - firsts).tolist():
        if distance > 4 * strides[-1] and n % distance == distance % strides[-1] == 0:
            strides.append(distance)
    shape = [outer // inner for inner, outer in pairwise([*strides, n])]
    return tuple(shape[::-1]) if len(shape) > 1 else None


class Outcome(NamedTuple):
    """The dampings that were tried, and the one that was chosen."""

    damps: Array  #: with a row for each try, and a column for each penalty
    solutions: Array  #: with a column for each try
    residual_norms: Array
    solution_norms: Array  #: shaped like `damps`
    chosen: int
    itn: int
    failure: str = ""
    gcv: Array | None = None
    edf: float | None = None  #: of the choice, if it is known exactly
