"""How each observation moves the estimates of some unknowns: the rows ``Zᴴ`` of ``(SA)⁺``.

Any covariance of those unknowns is ``ZᴴΩZ``, where Ω is that of the weighted observations.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms, reciprocal, scale_rows, unit_scale
from .._direct.pseudo_inverse import PseudoInverse
from .._direct.undetermined import rounding_in_null_vectors
from .._errors import NumericalError
from .._factor.rank import rank_tolerance
from .._lstsq.planned import PlannedSolver
from .._operators.base import Operator
from .._operators.composite import Product
from .._operators.convert import as_operator
from .._problem.precision import data_precision
from .._problem.problem import Problem, read_problem
from .._solvers.base import Settings
from .._solvers.factored import factorization
from ..precond._diagonal import norms_of

_RTOL = 1e-10  # asked of each solve
_ENOUGH = 1e-9  # the error allowed in a direction, relative to its length
_PASSES = 4


def _rcond(problem: Problem) -> float:
    return rank_tolerance(problem.shape, data_precision(problem.A))


class Partialled:
    """Z from what the other columns leave of the chosen ones (Frisch, Waugh and Lovell).

    That takes one block of ordinary solves, by any route, so it needs no factorization.
    """

    def __init__(self, problem: Problem, chosen: Array) -> None:
        self._rcond = _rcond(problem)
        others, C = _split(problem.A, chosen)
        rest = replace(Problem.bare(others), S=problem.S, dtype=problem.dtype)
        self._solver = PlannedSolver(rest, Settings())  # seeking the least norm finds the rank
        C = plain(C, np.promote_types(problem.dtype, np.float64))
        units = reciprocal(column_norms(problem.S.forward(C)))
        left, turn = self._partial_out(C := C * units), np.eye(chosen.size)
        scale = reciprocal(norms_of(rest.weighted)) if others.shape[1] else np.empty(0)
        self.rank = left.rank
        # A short direction is the difference of long ones, so their errors may swamp it.
        for _ in range(_PASSES):
            lengths, V = _principal_axes(problem.S.forward(left.residual))
            left, turn = left.turned(V), turn @ V
            is_null = lengths <= self._rcond * np.hypot(1, column_norms(left.fit))
            if not (is_inexact := ~is_null & (left.error > _ENOUGH * lengths)).any():
                break
            # Formed afresh, its residual has only the rounding of its own terms.
            fits = others.forward(plain(scale[:, None] * left.fit[:, is_inexact]))
            left.improve(is_inexact, self._partial_out(plain(C @ turn[:, is_inexact] - fits)))
        else:
            raise NumericalError("the chosen columns are too nearly dependent on the others")
        gains = turn.conj().T * np.divide(1, lengths, where=~is_null, out=0 * lengths)[:, None]
        mixture = gains / np.where(is_null, 1, lengths)[:, None] * units
        self._Z = problem.S.forward(plain(left.residual @ mixture))
        rounding = rounding_in_null_vectors(np.linalg.norm(gains, axis=0), self._rcond)
        parts = np.linalg.norm(turn[:, is_null], axis=1)
        self._is_undetermined = parts > np.maximum(rounding, 10 * _ENOUGH)
        self.rank += int(np.count_nonzero(~is_null))

    def _partial_out(self, C: Array) -> "_Partial":
        solver, problem = self._solver, self._solver.whole
        if problem.shape[1] == 0:
            return _Partial(C, C[:0], np.zeros(C.shape[1]), 0)
        norms = norms_of(problem.weighted)
        answer = solver.solve(C, _RTOL)
        if answer.fit_error > 100 * _RTOL:
            raise NumericalError(f"the other columns cannot be partialled out: {answer.failure}")
        return _Partial(
            C - problem.A.forward(answer.x),
            scale_rows(norms, answer.x),
            min(answer.fit_error, _RTOL) * column_norms(problem.S.forward(C)),
            factorization(problem, solver.settings).rank if answer.rank is None else answer.rank,
        )

    def columns(self, batch: slice) -> tuple[Array, Array]:
        """Return some columns of Z, and which of their unknowns are not determined."""
        return self._Z[:, batch], self._is_undetermined[batch]

    def estimates(self, Y: Array) -> Array:
        """Return ``ZᴴY``."""
        return self._Z.conj().T @ Y


@dataclass
class _Partial:
    """What the other columns leave of some vectors."""

    residual: Array  #: without weights
    fit: Array  #: the coefficients, in units that make the columns alike
    error: Array  #: a bound for each weighted residual
    rank: int

    def turned(self, V: Array) -> "_Partial":
        return _Partial(plain(self.residual @ V), self.fit @ V, self.error @ abs(V), self.rank)

    def improve(self, which: Array, step: "_Partial") -> None:
        self.residual[:, which], self.error[which] = step.residual, step.error
        self.fit[:, which] += step.fit


def _split(A: Operator, chosen: Array) -> tuple[Operator, Array]:
    """Return the columns that are not chosen, and those that are as a dense block."""
    n = A.shape[1]
    others = np.delete(np.arange(n), chosen)
    if A.storage.has_matrix:
        matrix = A.storage.matrix.to_scipy().astype(A.dtype, copy=False)
        return as_operator(matrix[:, others]).cached(), matrix[:, chosen].toarray()
    identity = sp.eye_array(n, format="csc", dtype=A.dtype)
    units = plain(identity[:, chosen].toarray(), np.promote_types(A.dtype, np.float64))
    return Product(A, as_operator(identity[:, others])), A.forward(units)


def _principal_axes(U: Array) -> tuple[Array, Array]:
    """Return all the singular values and right singular vectors."""
    squares, V = np.linalg.eigh(U.conj().T @ U)
    if squares[0] > 1e-4 * squares[-1]:  # so squaring has lost little, and is far quicker
        return np.sqrt(squares), V
    _, values, rows = np.linalg.svd(scipy.linalg.qr(U, mode="raw")[1])
    return np.pad(values, (0, U.shape[1] - values.size)), rows.conj().T


class Factored:
    """Z from a factorization of all the columns, which need never be stored whole."""

    def __init__(self, problem: Problem, chosen: Array) -> None:
        # In the user's units, a column could have a part in a null vector that is too small to see.
        self._units = unit_scale(problem.storage.column_norms)
        matrix = problem.storage.matrix.to_scipy() @ sp.diags_array(self._units)
        self._F = factorization(read_problem(matrix), Settings(rcond=_rcond(problem)))
        self._chosen, self.rank = chosen, self._F.rank
        self._dtype = np.promote_types(problem.dtype, np.float64)

    def columns(self, batch: slice) -> tuple[Array, Array]:
        """Return some columns of Z, and which of their unknowns are not determined."""
        chosen, n = self._chosen[batch], self._units.size
        E = np.zeros((n, chosen.size), self._dtype)
        E[chosen, np.arange(chosen.size)] = 1
        marks = self._F.undetermined[chosen] if self.rank < n else np.zeros(chosen.size, bool)
        return self._F.backward(E) * self._units[chosen], marks

    def estimates(self, Y: Array) -> Array:
        """Return ``ZᴴY``."""
        return self._F.forward(plain(Y))[self._chosen] * self._units[self._chosen, None]

    def leverage(self) -> Array:
        return PseudoInverse(self._F).leverage().real
