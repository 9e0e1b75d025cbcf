"""The least-squares step of ADMM, on ``K = [A; √ρ₁L₁; √ρ₂L₂; ...]``, and the choice of its solver.

K is factored once that is cheap beside the iterations so far. Until then LSQR takes a few steps.
A ρ for each group needs a preconditioner that sees it: the factor of K with A replaced by its
column norms. A shared ρ keeps a convolution shift-invariant, for `circulant`.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import reciprocal
from .._krylov import lsqr
from .._krylov.driver import iterate
from .._krylov.scaling import ScaledProblem
from .._krylov.stopping import Limits
from .._operators.base import Operator
from .._operators.composite import Stacked
from .._operators.probing import frobenius
from .._operators.sparse import SparseMatrix
from .._plan.planner import can_afford_normal
from .._problem.problem import Problem
from .._solvers.base import Answer
from .._solvers.sequence import CHOLESKY, LSQR, SequenceSolver
from .._sparse.rows import Rows
from ..precond._chain import read_preconditioner
from ..precond._circulant import circulant
from ..precond._diagonal import diagonal
from .penalized import Penalized
from .splitting import Term

_FIRST_PRICE, _SHARE = 30, 0.25  # iterations that a factor may cost, and its share of those done
_PATIENCE = 1500  # iterations with `circulant`, after which a ρ for each group is worth more
_STIFF = 1e10  # ρ beside its balanced value, from which the normal equations lose A


class _Inexact(SequenceSolver):
    """Stops by the fall in the preconditioned gradient, which measures the error in the fit."""

    def _solve(self, problem: Problem, rtol: float, x0: Array | None) -> Answer:
        scaled = ScaledProblem(problem.A, problem.b, M=self._M, size=frobenius(problem.A))
        method = lsqr.start(scaled)
        status = method.space.status[0]
        enough = rtol * status["arnorm"]
        iterate(method, Limits(0.0, 0.0, 0.0, self.limit), lambda _: status["arnorm"] > enough)
        return Answer(scaled.unscale(method.space.X), LSQR, math.inf, itn=int(status["itn"]))


class Step:
    """Solves with K for the weights of the last `reweight`. `norms` are those of A."""

    def __init__(self, model: Penalized, A: Operator, norms: Array, terms: list[Term]) -> None:
        self._model, self._A, self._norms, self._terms = model, A, norms, terms
        self._is_real = not any(np.iscomplexobj(term.y) for term in terms)
        self._iterations, self._priced = 0, 0.0
        self._route = "circulant" if model.plan is None else "given"

    @property
    def shares_rho(self) -> bool:
        return self._route in ("circulant", "given")

    def reconsider(self) -> bool:
        """Take a factor if it now pays, pricing it as the work doubles. Say if the route is new."""
        steps, terms, route = _FIRST_PRICE + _SHARE * self._iterations, self._terms, self._route
        rows = [term.rows for term in terms if term.rows is not None]
        if route in ("factor", "given") or len(rows) < len(terms) or steps < 2 * self._priced:
            return False
        self._priced, settings, weights = steps, self._model.settings, [t.rho for t in terms]

        def is_cheap(K: Operator) -> bool:
            return can_afford_normal(Problem.bare(K), steps, settings.memory, settings.analyses)

        if is_cheap(self._stacked(weights)):
            self._route = "factor"
        elif route != "circulant":
            return False
        elif all(part.lengths().max(initial=0) <= 1 for part in rows):
            self._route = "diagonal"
        elif len(self._A._grid or ()) < 2 or self._iterations > _PATIENCE:
            self._route = "surrogate" if is_cheap(self._surrogate(weights)) else route
        return self._route != route

    def reweight(self, weights: list[Array]) -> None:
        vars(self).pop("_solver", None)  # so that there are never two factors
        K, route = self._stacked(weights), self._route
        self.K, self.gains = K, [-reciprocal(np.sqrt(own)) for own in weights]
        pairs = zip(weights, self._terms, strict=True)
        is_stiff = any((own > _STIFF * term.balanced).any() for own, term in pairs)
        problem, settings = Problem.bare(K), self._model.settings
        if route == "factor" and self._is_real and not is_stiff:
            self._solver = _Inexact(problem, settings, CHOLESKY)
            if self._solver.inverse() is not None:
                return
        self._solver = _Inexact(problem, settings, LSQR)
        self._solver.M = self._preconditioner(weights, "qr" if is_stiff else "cholesky")

    def solve(self, rhs: Array, rtol: float, limit: int) -> Array:
        """Cut the error in the fit to `rtol` of that at zero, in at most `limit` iterations."""
        self._solver.limit = limit
        answer = self._solver.solve(rhs, rtol)
        self._iterations += answer.itn
        return answer.x

    def _preconditioner(self, weights: list[Array], factor: str) -> Any:
        K, route, plan = self.K, self._route, self._model.plan
        if plan is not None:
            return read_preconditioner(plan.M, K, K, 0.0)
        if route in ("factor", "surrogate"):
            near = K if route == "factor" else self._surrogate(weights)
            with suppress(FactorTooLargeError):
                return read_preconditioner(factor, near, near, 0.0)
        if route == "circulant" and ((P := circulant(K)).gain > 1 or not K.storage.has_norms):
            return P
        return diagonal(self._surrogate(weights) if route == "diagonal" else K)

    def _stacked(self, weights: list[Array]) -> Operator:
        return self._above(self._A, [term.L for term in self._terms], weights)

    def _surrogate(self, weights: list[Array]) -> Operator:
        top = Rows.identity(self._norms.size, float).weighted(self._norms)
        blocks = [SparseMatrix.of(term.rows) for term in self._terms if term.rows is not None]
        return self._above(SparseMatrix.of(top), blocks, weights)

    def _above(self, top: Operator, blocks: list[Any], weights: list[Array]) -> Operator:
        parts = zip(blocks, weights, self._terms, strict=True)
        below = [L.weighted(np.tile(np.sqrt(own), term.shape[0])) for L, own, term in parts]
        return Stacked([top, *below]).cached()
