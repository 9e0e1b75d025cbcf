"""A problem and its factorization: the way from the user's vectors to the core's, and back."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms, norm, unit_scale
from .._errors import NumericalError
from .._factor.plans import Analyses
from .._factor.triangular.factor import noise
from .._operators import checks
from .._operators.base import Operator
from .._problem.arrangement import Problem
from . import uncertainty
from .cores.base import Core, Options
from .methods import build
from .refined_solves import Solver


class FactoredProblem(Operator):
    """The two products of the pseudo-inverse. A wide problem is factored as its adjoint."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        min_norm: bool,
        workers: int | None,
        core: Core | None = None,
    ) -> None:
        super().__init__(problem.dtype, (problem.A.n, problem.A.m + problem.B.m))
        self._problem, self._min_norm, self._workers = problem, min_norm, workers
        self._options, self._is_wide = options.without_rhs(), problem.is_wide and core is None
        if core is None:
            with threads.using(workers):
                core = self._factor(options)
        self._solver = Solver(core, options.rcond, min_norm or self._is_wide)

    def _factor(self, options: Options) -> Core:
        if self._is_wide:
            return build(self._problem.wide(), self._options)
        T, exact = self._problem.tall()
        if options.rhs is not None:
            options = replace(options, rhs=_normalized(self._embed(options.rhs), T.data.dtype)[0])
        return build(T, options, exact)

    @cached_property
    def _tall(self) -> Solver:
        """The solver for A itself, where the factorization is of Aᴴ."""
        if not self._is_wide:
            return self._solver
        options = replace(self._options, analyses=Analyses())
        with threads.using(self._workers):
            return Solver(build(self._problem.tall()[0], options), options.rcond, self._min_norm)

    @cached_property
    def _undamped(self) -> "FactoredProblem | None":
        """The operator without damping, where all that it does is to choose the least norm.

        The damped system is then too ill conditioned to refine, but has the same solution.
        """
        problem = self._problem
        if not problem.damp or problem.damp > 1e-8 * norm(problem.weighted.data):
            return None
        if uncertainty.is_regular(self._solver.core):
            return None
        options = replace(self._options, analyses=Analyses())
        bare = FactoredProblem(replace(problem, damp=0.0), options, True, self._workers)
        dtype = self._solver.core.T.data.dtype
        gain = norm(bare._apply(bare._solver.least_norm, noise(bare._solver.core.T.n, 2, dtype))[0])
        is_negligible = problem.damp * problem.unit * gain < 1e-6
        return bare if is_negligible and bare._solver.core.dependent.size else None

    @cached_property
    def _accurate(self) -> Solver:
        """A solver whose triangular factor is good enough to invert without refinement."""
        core = self._tall.core
        if not uncertainty.can_invert(core):
            analyses = Analyses() if self._is_wide else self._options.analyses
            options = replace(self._options, method="qr", keep_q=None, analyses=analyses)
            with threads.using(self._workers):
                core = build(core.T, options, core.exact)
        return Solver(core, self._options.rcond, True)

    def _embed(self, Y: Array) -> Array:
        """Return the right-hand side for the tall T, given b and c stacked."""
        problem, m = self._problem, self._problem.A.m
        Y = plain(Y, np.promote_types(np.promote_types(Y.dtype, self.dtype), np.float64))
        is_plain = problem.unit == 1 and problem.S.root is None
        parts = [Y[:m] if is_plain else problem.unit * problem.S._forward(Y[:m])]
        if problem.damp and not self._is_wide:
            parts.append(Core.zeros(problem.A.n, Y))
        if problem.B.m:
            parts.append(Y[m:] * problem.constraint_units[:, None])
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _apply(self, solve: Callable[[Array], Any], Y: Array) -> list[Array]:
        """Run a solve on columns of unit size and the factor's dtype, and undo both."""
        scaled, units = _normalized(Y, self._solver.core.T.data.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            solved = solve(scaled)
            results = [Z / units for Z in (solved if isinstance(solved, tuple) else [solved])]
        if not np.isfinite(results[-1]).all():
            raise NumericalError("the solution is too large for double precision; rescale A or b")
        return [plain(Z).view(Y.dtype) for Z in results]

    def _solve(self, Y: Array) -> tuple[Array | None, Array]:
        """Return the r of the tall system if there is one, and x, in double precision."""
        if self._undamped is not None:
            return self._undamped._solve(Y)
        F = self._embed(Y)
        if self._is_wide:
            return None, self._apply(
                partial(self._solver.least_norm, rows=slice(self.shape[0])), F
            )[0]
        R, X = self._apply(self._solver.least_squares, F)
        self._problem.check_constraints(X, Y, self._options.rcond)
        return R, X

    def _forward(self, Y: Array) -> Array:
        return self._solve(Y)[1].astype(Y.dtype, copy=False)

    def _backward(self, X: Array) -> Array:
        if self._undamped is not None:
            return self._undamped._backward(X)
        problem, core = self._problem, self._solver.core
        G = X.astype(np.promote_types(X.dtype, np.float64), copy=False)
        if self._is_wide:
            padded = np.concatenate([G, core.zeros(core.T.m - len(G), G)])
            Y = self._apply(self._solver.least_squares, padded)[1]
        else:
            Y = self._apply(self._solver.least_norm, G)[0]
        equations = problem.unit * problem.S._backward(Y[: problem.A.m])
        constraints = Y[len(Y) - problem.B.m :] * problem.constraint_units[:, None]
        return np.concatenate([equations, constraints]).astype(X.dtype, copy=False)

    def _trivial(self, Y: Array) -> tuple[Array, Array]:
        X = Core.zeros(self.shape[0], Y)
        self._problem.check_constraints(X, Y, self._options.rcond)
        return np.zeros_like(Y), X

    def _normal(self, G: Array, *, projects: bool = False) -> Array:
        solver, unit = self._solver, self._problem.unit
        if self._is_wide and not self._problem.damp:
            (X,) = self._apply(solver.least_norm, self._apply(solver.least_squares, G)[1])
        else:
            (X,) = self._apply((self._tall.projecting if projects else self._tall).normal, G)
        return X * unit * unit


def _normalized(Y: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    parts = Y.view(np.float64) if dtype.kind != "c" and Y.dtype.kind == "c" else Y
    sizes = column_norms(parts)
    if not math.isfinite(sum(sizes.tolist())):
        checks.require_finite(Y[:, 0] if Y.shape[1] == 1 else Y, "b")
    units = unit_scale(sizes)
    return parts * units, units
