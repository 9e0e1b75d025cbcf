"""The operator that `pinv` returns."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import memory
from .._compiled.jit import Array, plain
from .._factor.plans import Analyses
from .._factor.triangular.factor import noise
from ..precond._base import NormalPreconditioner, Preconditioner
from ..precond._factored import Factored
from . import export as factors
from . import uncertainty
from .condition import Condition, condition
from .cores.base import Core
from .cores.updated import Updated
from .factorization import FactoredProblem
from .methods import verified


class PseudoInverse(FactoredProblem):
    """A factorization, as the operator that takes b to the least-squares solution.

    `lsops.pinv` makes these; the constructor is not public. With p constraints its shape is
    (n, m + p), and it acts on b and c stacked. Every product is refined against A itself, and
    raises `numpy.linalg.LinAlgError` if that fails.
    """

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

    # Related operators

    @property
    def normal(self) -> NormalPreconditioner:
        """The exact inverse of ``AᴴWA + damp²I``, or its pseudo-inverse.

        With constraints, it is the inverse on their null space.
        """
        return _NormalInverse(self)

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


class _NormalInverse(NormalPreconditioner):
    def __init__(self, F: PseudoInverse) -> None:
        super().__init__(F.dtype, F.shape[0], F.nnz, f"exact, by {F.method}")
        self._F = F

    def _forward(self, X: Array) -> Array:
        G = X.astype(np.promote_types(X.dtype, np.float64), copy=False)
        return self._F._normal(G).astype(X.dtype, copy=False)
