"""The routes through a factorization."""

import math
from dataclasses import replace

import numpy as np

from .._compiled.vectors import column_norms, scale_rows
from .._direct.pinv import read_options
from .._direct.pseudo_inverse import PseudoInverse
from .._direct.streaming_qr import StreamingQR
from .._factor.plans import Analyses
from .._factor.triangular.factor import EPS
from .._operators.base import Operator
from .._operators.composite import residual_sweep
from .._operators.convert import materialized
from .._operators.probing import check_adjoint
from .._operators.sparse import SparseMatrix
from .._problem.arrangement import Problem
from .._problem.problem import Answer, System
from .._problem.weights import Whitener
from ..precond._costs import Costs
from .dropped import ignored_fit


def can_factor(A: Operator) -> bool:
    """Say whether A has entries, or is small enough to form."""
    return A._entry_count() is not None or math.isfinite(Costs(A, 0.0).direct())


def factorize(
    system: System, method: str, min_norm: bool, analyses: Analyses, rcond: float | None
) -> PseudoInverse:
    """Factor the system, forming the matrix first if it is matrix-free."""
    A, B = system.A, system.B
    if A._entry_count() is None:
        check_adjoint(A)
        A = materialized(A)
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
        answer.residual = R[:m] if problem.unit == 1 else R[:m] / problem.unit
        if problem.B.m:
            units = (problem.constraint_units / problem.unit)[:, None] / problem.unit
            answer.reaction = problem.B.adjoint_dot(R[len(R) - problem.B.m :] * units)
    if not (k and n):
        return answer

    sizes, norms = column_norms(system.weighted_b), problem.weighted.column_norms()
    if problem.B.m:  # c is data too, and b may be zero
        sizes = np.maximum(
            sizes,
            column_norms(problem.weighted.dot(X)) + norms @ abs(X) / n,
        )
    sizes = np.maximum(sizes, 1e-300)
    # However exact x is, rounding it moves the fit by this much.
    answer.fit_error = EPS * float((column_norms(scale_rows(norms, X)) / sizes).max())
    if answer.fit_error > rtol:
        answer.doubt = (
            "x is so large that rounding it spoils the fit, as A is nearly singular; set damp"
        )
    elif (ignored := ignored_fit(F, system.weighted_b, X, R, sizes, rtol)) > rtol:
        answer.fit_error = ignored
        answer.doubt = (
            "b has a part along singular values that are above rounding but below rcond, and "
            "were taken as zero; set damp, or choose rcond"
        )
    return answer


def solve_streamed(
    system: System, min_norm: bool, rcond: float | None, rtol: float
) -> tuple[Answer, int]:
    """Reduce the rows to a triangle, solve with that, and check against one more pass.

    Return the answer and the number of entries in the triangle.
    """
    A, b, damp = system.weighted, system.weighted_b, system.damp
    triangle, top, ordering = StreamingQR(A, b)._reduced()
    R = SparseMatrix(triangle)
    small = replace(system, A=R, b=top.astype(system.b.dtype), S=Whitener(R.shape[0]))
    F = factorize(small, "qr", min_norm, Analyses(ordering if system.B is None else "auto"), rcond)
    answer = solve_direct(small, F, rtol)
    sizes = np.maximum(A._norms(b), 1e-300)
    if system.B is not None:  # c is data too, and b may be zero
        sizes = np.maximum(sizes, R._frobenius() * column_norms(answer.x) / R.shape[1])
    X = answer.x / sizes
    gradient = residual_sweep(A, X, b / sizes) - damp * (damp * X)
    if F.rank:
        gain = column_norms(F._backward(gradient)[: R.shape[0]])
        answer.fit_error = max(answer.fit_error, float(gain.max(initial=0)))
    if answer.fit_error > rtol:
        answer.doubt = answer.doubt or "A is too ill conditioned for one pass of QR; set damp"
    answer.residual = None
    return answer, triangle.nnz
