"""The route through a factorization, and the two doubts that refinement cannot settle."""

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms
from .._direct.core import Core
from .._direct.inverse import PseudoInverse
from .._direct.pinv import read_options
from .._direct.problem import Problem
from .._direct.refinement import refine
from .._factor.drivers import Analyses
from .._factor.factor import EPS
from .._operators.convert import materialized
from .._operators.probing import check_adjoint
from .system import Answer, System

_DATA_ROUNDING = 2  # units in the last place by which a dependent column may miss its fit


def factorize(
    system: System, method: str, min_norm: bool, analyses: Analyses, rcond: float | None
) -> PseudoInverse:
    """Factor the system, forming the matrix first if it is matrix-free."""
    A, B = system.A, system.B
    if A._entry_count() is None:
        check_adjoint(A)
        A = materialized(A)
    if B is not None and B._entry_count() is None:
        B = materialized(B)
    problem = Problem.read(A, system.damp, system.S, B, copy=False)
    options = read_options(
        problem, method, analyses, rcond, rhs=system.b if method == "qr" else None
    )
    return PseudoInverse(problem, options, min_norm, None)


def solve_direct(system: System, F: PseudoInverse, rtol: float) -> Answer:
    """Solve, and estimate the error in the fit."""
    problem, (n, k), m = F._problem, (F.shape[0], system.b.shape[1]), len(system.b)
    sides = np.concatenate([system.b, system.c]) if system.B is not None else system.b
    R, X = F._solve(sides) if sides.size and n else F._trivial(sides)
    answer = Answer(X, F.method, 0.0, rank=F.rank, inverse=F)
    if R is not None and sides.size and n:
        answer.residual = R[:m] / problem.unit
        if problem.B.m:
            units = (problem.constraint_units / problem.unit)[:, None] / problem.unit
            answer.reaction = problem.B.adjoint_dot(R[len(R) - problem.B.m :] * units)
    if not (k and n):
        return answer

    sizes = column_norms(system.weighted_b)
    if problem.B.m:  # c is data too, and b may be zero
        sizes = np.maximum(
            sizes,
            column_norms(problem.weighted.dot(X)) + problem.weighted.column_norms() @ abs(X) / n,
        )
    sizes = np.maximum(sizes, 1e-300)
    # However exact x is, rounding it moves the fit by this much.
    answer.fit_error = float(
        (EPS * column_norms(problem.weighted.column_norms()[:, None] * X) / sizes).max()
    )
    if answer.fit_error > rtol:
        answer.doubt = (
            "x is so large that rounding it spoils the fit, as A is nearly singular; set damp"
        )
    elif (ignored := _ignored_fit(F, system, X, sizes)) > rtol:
        answer.fit_error = ignored
        answer.doubt = (
            "b has a part along singular values that are above rounding but below rcond, and "
            "were taken as zero; set damp, or choose rcond"
        )
    return answer


def _ignored_fit(F: PseudoInverse, system: System, X: Array, sizes: Array) -> float:
    """Return the gain in fit that the dropped columns offer, if they are not just rounding."""
    core, problem = F._solver.core, F._problem
    if not core.dependent.size or F._options.is_rcond_chosen:
        return 0.0
    residual = (system.weighted_b - problem.weighted.dot(X)) / sizes
    if core.T.data.dtype.kind != residual.dtype.kind:
        residual = residual.view(np.float64)
    if F._is_wide:
        weights = residual[core.dependent]
    else:
        residual = np.concatenate([residual, Core.zeros(core.T.m - len(residual), residual)])
        weights = (core.T.adjoint_dot(residual) * core.scale[:, None] ** 2)[core.dependent]
    Z = Core.zeros(core.T.n, residual)
    Z[core.dependent] = weights / np.maximum(column_norms(weights), 1e-300)
    missed, fit = refine(core, core.T.dot(Z), 0 * Z)
    missed, Z = plain(missed * ~core.exact[:, None]), Z - fit
    terms = column_norms(core.T._replace(data=np.abs(core.T.data)).dot(abs(Z)))
    is_real = column_norms(missed) > _DATA_ROUNDING * np.finfo(F.dtype).eps * terms
    direction = Z if F._is_wide else missed
    gain = abs((direction.conj() * residual).sum(axis=0)) / np.maximum(
        column_norms(direction), 1e-300
    )
    return float(gain[is_real].max(initial=0))
