"""Solvers that rest on a sparse factorization: of A itself, or of its rows as they stream by."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import column_norms
from .._direct.factorization import Factorization
from .._direct.pinv import read_options
from .._direct.pseudo_inverse import PseudoInverse
from .._direct.streaming_qr import reduced
from .._factor.analyses import Analyses
from .._operators.base import Operator
from .._operators.colouring import Colouring
from .._operators.composite import residual_sweep
from .._operators.convert import materialized, needs_entries
from .._operators.probing import check_adjoint
from .._operators.sparse import SparseMatrix
from .._plan.constants import Size
from .._plan.costs import Costs
from .._plan.plan import FACTOR, Plan
from .._plan.planner import can_afford_factor
from .._problem.problem import Problem
from .._problem.weights import Whitener
from .accuracy import allow_for_entries, assess_factored, is_probed
from .base import Answer, Settings, Solver


def can_factor(problem: Problem) -> bool:
    """Say whether A is at hand as a matrix, is local on its grid, or is small enough to form."""
    storage = problem.storage
    if storage.has_matrix or storage.is_streamed:
        return storage.has_matrix
    if storage.is_derived and storage.has_entries:
        return math.prod(problem.shape) <= Size.MOST_FORMED and can_afford_factor(problem, np.inf)
    return probed(problem) is not None or can_afford_factor(problem, np.inf)


def with_entries(problem: Problem) -> Problem:
    """Return the problem with a matrix-free A written out."""
    if problem.A.storage.has_entries:
        return problem
    if (matrix := probed(problem)) is None:
        check_adjoint(problem.A)
        matrix = materialized(problem.A)
    return replace(problem, A=matrix)


def probed(problem: Problem) -> Operator | None:
    """Return the matrix of a matrix-free A, if coloured probing can recover it."""
    costs, colouring = Costs(problem), Colouring.of(problem.A)
    while costs.may_advance(colouring):
        colouring.advance()
    return colouring.matrix


def factorization(problem: Problem, settings: Settings) -> Factorization:
    """Return a factorization of the problem, whatever it costs."""
    if can_factor(problem):
        return _factorize(problem, FACTOR, settings)
    if not problem.storage.has_entries:
        raise needs_entries("a factorization")
    zeros = np.zeros((len(problem.b), 1), problem.b.dtype)
    return StreamedSolver(problem, settings).solve(zeros, 1.0).inverse


def _factorize(problem: Problem, plan: Plan, settings: Settings) -> Factorization:
    arranged, method = with_entries(problem).arrangement, "auto" if plan == FACTOR else plan.method
    rhs = problem.b if method == "qr" else None
    options = read_options(arranged, method, settings.analyses, settings.rcond, rhs=rhs)
    return Factorization(arranged, options, settings.min_norm, None)


class FactoredSolver(Solver):
    """Factors by the plan's method, and refines against A."""

    def __init__(self, problem: Problem, settings: Settings, plan: Plan) -> None:
        super().__init__(problem, settings)
        self._plan = plan

    @property
    def preconditioner(self) -> Any:
        return PseudoInverse(self._F).preconditioner

    def _prepare(self, problem: Problem) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # the result is checked
            self._F = _factorize(problem, self._plan, self.settings)

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        F, (m, n) = self._F, problem.A.shape
        arranged, rhs = (
            F.problem,
            np.concatenate([problem.b, problem.c]) if len(problem.c) else problem.b,
        )
        with np.errstate(over="ignore", invalid="ignore"):
            R, X = F.solve(rhs, problem.c_precision)
            answer = Answer(X, Plan(F.method), 0.0, rank=F.rank, inverse=F)
            if R is not None and rhs.size and n:
                answer.residual = R[:m] if arranged.unit == 1 else R[:m] / arranged.unit
                answer.multipliers = F.multipliers(R) if arranged.B.m else None
            if X.size:
                assess_factored(problem, answer, R, rtol)
                if (
                    not allow_for_entries(problem, answer, rtol)
                    and is_probed(problem)
                    and self._plan is FACTOR
                ):
                    raise FactorTooLargeError(answer.failure)  # so the planner goes on iterating
        answer.is_truncated = F.options.is_rcond_chosen and F.rank < min(m, n)
        answer.note = f"rank {F.rank}, {F.nnz:,} entries"
        if self._plan == FACTOR and F.method == "qr":
            answer.note += "; squaring A would lose accuracy"
        return answer


class StreamedSolver(Solver):
    """Reduces the rows to ``[R, Qᴴb]``, solves with that, and checks by one more pass.

    Q is not kept, so each solve starts afresh.
    """

    def _prepare(self, problem: Problem) -> None:
        pass

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        A, b, damp = problem.weighted, problem.weighted_b, problem.damp
        triangle, top, ordering = reduced(A, b)
        R = SparseMatrix(triangle)
        small = replace(problem, A=R, b=top.astype(problem.b.dtype), S=Whitener(R.shape[0]))
        settings = replace(
            self.settings, analyses=Analyses(ordering if problem.B is None else "auto")
        )
        answer = FactoredSolver(small, settings, Plan("qr")).solve(small.b, rtol, c=small.c)
        sizes = np.maximum(A.norms(b), 1e-300)
        if problem.B is not None:  # c is data too, and b may be zero
            sizes = np.maximum(sizes, R.storage.frobenius * column_norms(answer.x) / R.shape[1])
        X = answer.x / sizes
        gradient = residual_sweep(A, X, b / sizes) - damp * (damp * X)
        if answer.rank:
            gain = column_norms(answer.inverse.backward(gradient)[: R.shape[0]])
            answer.fit_error = max(answer.fit_error, float(gain.max(initial=0)))
        if answer.fit_error > rtol and not answer.failure:
            answer.failure = "A is too ill conditioned for one pass of QR; set damp"
        answer.residual, answer.method = None, "streaming qr"
        return answer
