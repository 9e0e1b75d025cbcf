"""The operator that `pinv` returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms, norm, unit_scale
from .._errors import NumericalError
from .._factor import memory
from .._factor.analyses import Analyses
from .._factor.factor import noise
from .._operators import checks
from .._operators.base import Operator
from ..precond._base import NormalPreconditioner, Preconditioner
from ..precond._factored import Factored
from . import factors, uncertainty
from .build import build, verified
from .condition import Condition, condition
from .core import Core, Options
from .problem import Problem
from .solver import Solver
from .update import Updated


class PseudoInverse(Operator):
    """A factorization, as the operator that takes b to the least-squares solution.

    `lsops.pinv` makes these; the constructor is not public. With p constraints its shape is
    (n, m + p), and it acts on b and c stacked. Every product is refined against A itself, and
    raises `numpy.linalg.LinAlgError` if that fails.
    """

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
    def _undamped(self) -> "PseudoInverse | None":
        """The operator without damping, where all that it does is to choose the least norm.

        The damped system is then too ill conditioned to refine, but has the same solution.
        """
        problem = self._problem
        if not problem.damp or problem.damp > 1e-8 * norm(problem.weighted.data):
            return None
        if uncertainty.is_regular(self._solver.core):
            return None
        options = replace(self._options, analyses=Analyses())
        bare = PseudoInverse(replace(problem, damp=0.0), options, True, self._workers)
        dtype = self._solver.core.T.data.dtype
        gain = norm(bare._apply(bare._solver.least_norm, noise(bare._solver.core.T.n, 2, dtype))[0])
        is_negligible = problem.damp * problem.unit * gain < 1e-6
        return bare if is_negligible and bare._solver.core.dependent.size else None

    @property
    def method(self) -> str:
        """The name of the factorization."""
        return self._solver.core.method

    @property
    def rank(self) -> int:
        """The numerical rank of A, stacked on its damping and constraints."""
        core = self._solver.core
        if self._problem.damp and not core.dependent.size:
            return self.shape[0]
        return core.T.n - core.dependent.size

    @property
    def nnz(self) -> int:
        """The number of entries in the factors, not counting the zeros that pad dense blocks."""
        return self._solver.core.nnz

    def __repr__(self) -> str:
        core, (n, m) = self._solver.core, self.shape
        held = f", {core.rows.size} rows by update" if isinstance(core, Updated) else ""
        return (
            f"<{n}x{m} PseudoInverse by {self.method}, rank {self.rank}, {self.nnz:,} entries "
            f"(fill {self.nnz / max(core.T.data.size, 1):.1f}x){held}, dtype={self.dtype}>"
        )

    # Products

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
        checks.require_finite(Y[:, 0] if Y.shape[1] == 1 else Y, "b")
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

    def solve(self, b: Any, c: Any = None, *, multipliers: bool = False) -> Any:
        """Return the x that best fits b and meets ``Bx = c``.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
        c : array_like, shape (p,) or (p, k), optional
            Required if there are constraints. A single vector serves every column of b.
        multipliers : bool, optional
            Return ``(x, λ)``, where ``AᴴW(Ax − b) + damp²x + Bᴴλ = 0``.

        Raises
        ------
        ValueError
            If the constraints contradict each other. The message names a row.
        """
        problem = self._problem
        Y = problem.right_hand_side(b, c)
        dtype = np.promote_types(self.dtype, Y.dtype)
        R, X = self._solve(Y) if Y.size and self.shape[0] else self._trivial(Y)
        results = [X]
        if multipliers:
            R = X[:0] if R is None else R[len(R) - problem.B.m :]
            results.append(-R * (problem.constraint_units / problem.unit)[:, None] / problem.unit)
        is_vector = Y.shape[1] == 1 and np.shape(b) != (problem.A.m, 1)
        results = [(Z[:, 0] if is_vector else Z).astype(dtype) for Z in results]
        return tuple(results) if multipliers else results[0]

    def _trivial(self, Y: Array) -> tuple[Array, Array]:
        X = Core.zeros(self.shape[0], Y)
        self._problem.check_constraints(X, Y, self._options.rcond)
        return np.zeros_like(Y), X

    # Related operators

    @property
    def normal(self) -> NormalPreconditioner:
        """The exact inverse of ``AᴴWA + damp²I``, or its pseudo-inverse.

        With constraints, it is the inverse on their null space.
        """
        return _NormalInverse(self)

    def _normal(self, G: Array, *, projects: bool = False) -> Array:
        solver, unit = self._solver, self._problem.unit
        if self._is_wide and not self._problem.damp:
            (X,) = self._apply(solver.least_norm, self._apply(solver.least_squares, G)[1])
        else:
            (X,) = self._apply((self._tall.projecting if projects else self._tall).normal, G)
        return X * unit * unit

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The inverse of the triangular factor, for use as ``M=``.

        For a wide A or ``method="augmented"``, asking for it makes a second factorization.
        """
        factor, held = factors.for_preconditioning(self._tall.core, self._problem.unit)
        return Factored(factor, held, self.dtype, self.method)

    def nullspace(self) -> Array:
        """Return an orthonormal basis of the null space, as an n×(n − rank) array."""
        n, d, dtype = self.shape[0], self.shape[0] - self.rank, self._solver.core.T.data.dtype
        memory.require(
            4 * n * d * dtype.itemsize, f"a basis of {d:,} null vectors", "use x − F @ (A @ x)"
        )
        basis = noise(n, d, dtype)
        for _ in range(2 if d else 0):
            if self._is_wide:
                padded = np.concatenate([basis, Core.zeros(self._solver.core.T.m - n, basis)])
                basis = self._solver.least_squares(padded)[0][:n]
            else:
                basis = basis - self._solver.null_space.project(basis)
            basis = plain(np.linalg.qr(basis)[0])
        return basis.astype(self.dtype)

    def refactor(self, A: Any) -> "PseudoInverse":
        """Return the operator for new values in the same pattern, reusing the analysis.

        Entries of the pattern may be zero or absent; one outside it raises `ValueError`.
        """
        return PseudoInverse(
            self._problem.with_values(A), self._options, self._min_norm, self._workers
        )

    def add_rows(self, rows: Any, *, exact: bool = False) -> "PseudoInverse":
        """Return the operator for a problem with more rows, without factoring again.

        Each added row costs about one solve now, and little later. For a wide A, the first call
        factors A itself.

        Parameters
        ----------
        rows : sparse or dense matrix, shape (k, n)
            New equations, of weight 1. Their right-hand sides go at the end of b.
        exact : bool, optional
            Add them as constraints, whose right-hand sides go at the end of c.
        """
        old, base = self._problem, self._tall.core
        new = old.extended(rows, exact)
        T, is_exact = new.tall()
        if T.data.dtype != base.T.data.dtype:
            raise TypeError("cannot add complex rows to a real factorization; factor A as complex")
        first = base.T.m if exact else old.A.m
        kept = np.delete(np.arange(T.m), slice(first, first + T.m - base.T.m))
        core = verified(Updated(base, kept, T, is_exact, self._options.rcond))
        options = self._options
        if (exact or self._is_wide) and not isinstance(options.analyses.ordering, str):
            options = replace(options, analyses=Analyses())  # the given order no longer fits
        return PseudoInverse(new, options, self._min_norm, self._workers, core)

    # Uncertainty

    def variances(self) -> Array:
        """Return the diagonal of `normal`, by selected inversion of the sparse factor.

        It is the variance of each unknown when the weighted observations have variance 1. If
        the rank is below n, it describes the solution of least norm.
        """
        with np.errstate(over="ignore"):
            return (self._deviations() ** 2).astype(np.finfo(self.dtype).dtype)

    def _deviations(self) -> Array:
        """Return the roots of the variances, which stay in range where those may not."""
        if self._is_wide and not self._problem.damp:
            squares = uncertainty.wide_variances(self._solver)
        else:
            squares = uncertainty.variances(self._accurate)
        return np.sqrt(np.maximum(squares, 0)) * self._problem.unit

    def covariance(self, indices: Any) -> Array:
        """Return the dense block of `normal` on these unknowns, by one solve for each."""
        n, chosen = self.shape[0], np.atleast_1d(indices)
        is_integer = chosen.dtype.kind in "iu" or not chosen.size
        if chosen.ndim > 1 or not is_integer or ((chosen < -n) | (chosen >= n)).any():
            raise ValueError(f"indices must be a list of integers from {-n} to {n - 1}")
        chosen, dtype = chosen.astype(np.intp), self._solver.core.T.data.dtype

        def rows(batch: Array) -> Array:
            units = np.zeros((n, batch.size), dtype)
            units[chosen[batch], np.arange(batch.size)] = 1
            return self._normal(units, projects=True)[chosen].conj().T

        block = uncertainty.by_batches(chosen.size, sum(self.shape), rows)
        return block.reshape(chosen.size, chosen.size).astype(self.dtype)

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix ``A @ F``: how much each bᵢ moves its own fit."""
        problem = self._problem
        left = problem.A._replace(data=problem.unit * problem.A.data)
        forms = uncertainty.leverage(self._accurate, left, problem.S)
        return forms.astype(self.dtype if forms.dtype.kind == "c" else np.finfo(self.dtype).dtype)

    def cond(self) -> Condition:
        """Estimate the 2-norm condition number of the weighted and damped A; see `condest`."""
        if self._problem.B.m:
            raise ValueError("cond is not defined with constraints; factor A without them")
        return condition(
            self._solver, self._problem.unit, self._problem.damp if self._is_wide else 0.0
        )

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

    # The factors

    @property
    def R(self) -> Any:
        """The triangular factor as a CSR array: ``A[:, permutation] = QR``, or U for ``"lu"``.

        A stands for the matrix that was factored: weighted, stacked on its damping, without
        `dense_rows`, and conjugate transposed if it is wide. A dependent column has a zero row.
        """
        return factors.upper(self._solver.core, self._problem.unit)

    @property
    def permutation(self) -> Array:
        """The order of the columns in `R`."""
        return factors.column_order(self._solver.core)

    @property
    def dense_rows(self) -> Array:
        """The rows that `R` leaves out, and that an update brings back."""
        return factors.triangular(self._solver.core, "dense_rows")[1]

    @property
    def L(self) -> Any:
        """For ``"lu"``, the unit trapezoid in ``A[row_permutation][:, permutation] = L @ U``."""
        return factors.elimination(self._solver.core, "L").trapezoid().to_scipy()

    @property
    def U(self) -> Any:
        """For ``"lu"``, the first `rank` rows of `R`."""
        return self.R[: factors.elimination(self._solver.core, "U").rank]

    @property
    def row_permutation(self) -> Array:
        """For ``"lu"``, the order of the rows in `L`."""
        core = self._solver.core
        rows = np.delete(np.arange(core.T.m), self.dense_rows)
        return rows[factors.elimination(core, "row_permutation").row_order]


def _normalized(Y: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    if dtype.kind != "c" and Y.dtype.kind == "c":
        Y = Y.view(np.float64)
    units = unit_scale(column_norms(Y))
    return Y * units, units


class _NormalInverse(NormalPreconditioner):
    def __init__(self, F: PseudoInverse) -> None:
        super().__init__(F.dtype, F.shape[0], F.nnz, f"exact, by {F.method}")
        self._F = F

    def _forward(self, X: Array) -> Array:
        G = X.astype(np.promote_types(X.dtype, np.float64), copy=False)
        return self._F._normal(G).astype(X.dtype, copy=False)
