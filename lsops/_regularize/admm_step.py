"""The least-squares step of ADMM, on ``K = [A; √ρ₁L₁; √ρ₂L₂; ...]``, and the choice of its solver.

K is factored once that is cheap beside the iterations so far. Until then LSQR takes a few steps.
A ρ for each group needs a preconditioner that sees it: the factor of K with A replaced by its
column norms. A shared ρ keeps a convolution shift-invariant, for `circulant`.
"""

import math
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._compiled.jit import Array
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import reciprocal
from .._krylov import lsqr
from .._krylov.driver import iterate
from .._krylov.scaling import ScaledProblem
from .._krylov.stopping import Limits
from .._operators import algebra
from .._operators.base import Operator
from .._operators.composite import Stacked
from .._operators.convert import materialized
from .._operators.probing import frobenius
from .._plan.constants import Size
from .._plan.planner import can_afford_normal
from .._problem.problem import Problem
from .._solvers.base import Answer
from .._solvers.sequence import CHOLESKY, LSQR, SequenceSolver
from ..precond._chain import read_preconditioner
from ..precond._circulant import circulant
from ..precond._diagonal import diagonal
from .penalized import Penalized
from .splitting import Term

_FIRST_PRICE, _SHARE = 30, 0.25  # iterations that a factor may cost, and its share of those done
_PATIENCE = 4000  # iterations with `circulant`, after which a ρ for each group is worth more
_FALL, _INNER = 0.3, 30  # in the error of a step, and the most iterations for that
_REFINEMENTS = 2  # the most iterations with a factor as M
_STIFF = 1e10  # ρ beside its balanced value, from which the normal equations lose A


class Dual(NamedTuple):
    """Multipliers. As a residual for K they are ``[r; −y₁/√ρ₁; ...]``, and Kᴴ gives Aᴴr − ΣLᴴy."""

    r: Array
    ys: list[Array]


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

    def __init__(self, model: Penalized, norms: Array, terms: list[Term]) -> None:
        self._model, self._terms, A = model, terms, model.problem.weighted
        self._blocks = [A, *(term.L for term in terms)]
        self._cuts = [0, *accumulate(block.shape[0] for block in self._blocks)]
        #: The same as matrices, where they are known.
        self._matrices = [A if A.storage.has_matrix else None, *(term.matrix for term in terms)]
        self._diagonal = algebra.diagonal(norms)
        self._iterations, self._last, self._priced = 0, 0, 0.0
        self._route = "circulant" if model.plan is None else "given"

    @property
    def shares_rho(self) -> bool:
        return self._route in ("circulant", "given")

    def reconsider(self) -> bool:
        """Take a factor if it now pays, pricing it as the work doubles. Say if the route is new."""
        steps, route = _FIRST_PRICE + _SHARE * self._iterations, self._route
        if route in ("factor", "given") or steps < 2 * self._priced:
            return False
        self._priced, settings = steps, self._model.settings
        for i, block in enumerate(self._blocks):
            is_small = min(block.shape) <= steps and math.prod(block.shape) <= Size.MOST_FORMED
            if self._matrices[i] is None and is_small and not block.storage.is_streamed:
                self._matrices[i] = materialized(block).cached()
        A, *known = self._matrices
        if len(Ls := [L for L in known if L is not None]) < len(known):
            return False

        def is_cheap(top: Operator) -> bool:
            problem = Problem.bare(Stacked([top, *Ls]))
            return can_afford_normal(problem, steps, settings.memory, settings.analyses)

        is_patient = len(self._blocks[0]._grid or ()) > 1 and self._iterations < _PATIENCE
        if A is not None and is_cheap(A):
            self._route = "factor"
        elif all(L.storage.matrix.lengths().max() <= 1 for L in Ls):
            self._route = "diagonal"
        elif route == "circulant" and not is_patient and is_cheap(self._diagonal):
            self._route = "surrogate"
        return self._route != route

    def reweight(self, weights: list[Array]) -> None:
        vars(self).pop("_solver", None)  # so that there are never two factors
        self.roots = [np.sqrt(own) for own in weights]
        self.gains = [-reciprocal(root) for root in self.roots]  #: from multipliers to residuals
        self._K = K = self._stacked(self._blocks)
        pairs = zip(weights, self._terms, strict=True)
        is_stiff = any((own > _STIFF * term.balanced).any() for own, term in pairs)
        is_real = not np.iscomplexobj(self._terms[0].y)
        problem, settings = Problem.bare(K), self._model.settings
        if self._route == "factor" and K.storage.has_matrix and is_real and not is_stiff:
            self._solver = _Inexact(problem, settings, CHOLESKY)
            if self._solver.inverse() is not None:
                return
        self._solver = _Inexact(problem, settings, LSQR)
        self._solver.M = self._preconditioner("qr" if is_stiff else "cholesky")

    def solve(self, dual: Dual, rtol: float, limit: int) -> tuple[Array, Array]:
        """Return x and Kx, with `rtol` of the error at zero, or after `limit` iterations."""
        # With a factor, any more would only follow rounding into the null space.
        self._solver.limit = _REFINEMENTS if self._route == "factor" else limit
        answer = self._solver.solve(self._residual(dual), rtol)
        self._iterations, self._last = self._iterations + answer.itn, answer.itn
        return answer.x, self._K.forward(answer.x)

    def approximate(self, dual: Dual, checks: bool) -> tuple[Array, Array]:
        """Solve loosely. Unless it `checks`, an M that needed one iteration last time is trusted.

        Without the test of that iterate, it takes less than half the work.
        """
        if checks or self._last > 1 or (M := self._solver.M) is None:
            return self.solve(dual, _FALL, _INNER)
        self._iterations += 1
        x, slope = M.apply_normal(self._K.backward(self._residual(dual)))
        image = self._K.forward(x)
        stride = slope[0] / (self._K.norms(image)[0] ** 2 or 1.0)
        x *= stride
        image *= stride
        return x, image

    def parted(self, image: Array) -> tuple[Array, list[Array]]:
        """Return views of a column of K's height: the part for A, and that for each term."""
        top, *blocks = (image[start:end] for start, end in pairwise(self._cuts))
        return top, [part.reshape(t.shape) for part, t in zip(blocks, self._terms, strict=True)]

    def _residual(self, dual: Dual) -> Array:
        top, blocks = self.parted(whole := np.empty((self._cuts[-1], 1), dual.r.dtype))
        top[:] = dual.r
        for y, gain, block in zip(dual.ys, self.gains, blocks, strict=True):
            np.multiply(y, gain, out=block)
        return whole

    def _preconditioner(self, factor: str) -> Any:
        K, route, plan = self._K, self._route, self._model.plan
        if plan is not None:
            return read_preconditioner(plan.M, K, K, 0.0)
        if route == "circulant":
            return P if (P := circulant(K)).gain > 1 or not K.storage.has_norms else diagonal(K)
        A, *Ls = self._matrices
        near = self._stacked([A if route == "factor" else self._diagonal, *Ls])
        if route != "diagonal":
            with suppress(FactorTooLargeError):
                return read_preconditioner(factor, near, near, 0.0)
        return diagonal(near)

    def _stacked(self, blocks: list[Any]) -> Operator:
        parts = zip(blocks[1:], self.roots, self._terms, strict=True)
        below = [L.weighted(np.tile(root, term.shape[0])) for L, root, term in parts]
        return Stacked([blocks[0], *below]).cached()
