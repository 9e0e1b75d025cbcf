"""The operator that `pinv` returns."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._compiled import scratch
from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import noise
from .._factor.analyses import Analyses
from .._factor.rank import rank_tolerance
from .._null.space import require_basis
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_matrix, entries, is_matrix_free
from .._operators.labels import Labels, aligned, labels_of
from .._problem.precision import precision_of
from .._problem.problem import read_like
from .._sparse.rows import Rows
from ..precond._base import NormalPreconditioner, Preconditioner
from ..precond._factor_inverse import FactorInverse
from . import export, uncertainty
from .basic import factorization
from .condition import Condition
from .cores.base import Core
from .cores.woodbury import WoodburyUpdate
from .factorization import Factorization
from .methods import verified
from .undetermined import warn_of, warn_of_predictions


class PseudoInverse(Operator):
    """A factorization, as the operator that takes b to the least-squares solution.

    `lsops.pinv` makes these; the constructor is not public. With p constraints its shape is
    (n, m + p), and it acts on b and c stacked. Every product is refined against A itself, and
    raises `numpy.linalg.LinAlgError` if that fails.
    """

    def __init__(self, inner: Factorization) -> None:
        super().__init__(inner.dtype, inner.shape)
        self._inner, self._labels = inner, inner.problem.labels.transposed()

    def forward(self, Y: Array) -> Array:
        return self._inner.forward(Y)

    def backward(self, X: Array) -> Array:
        return self._inner.backward(X)

    @property
    def method(self) -> str:
        """The name of the factorization."""
        return self._inner.method

    @property
    def rank(self) -> int:
        """The numerical rank of A, stacked on its damping and constraints."""
        return self._inner.rank

    @property
    def nnz(self) -> int:
        """The number of entries in the factors, not counting the zeros that pad dense blocks."""
        return self._inner.nnz

    def __repr__(self) -> str:
        (size, remark), (n, m) = self._inner.summary, self.shape
        remark += ", on disk" * (self._inner.scratch is not None)
        return (
            f"<{n}x{m} PseudoInverse by {self.method}, rank {self.rank}, {self.nnz:,} entries "
            f"(fill {self.nnz / max(size, 1):.1f}x){remark}, dtype={self.dtype}>"
        )

    def solve(
        self, b: Any, c: Any = None, *, multipliers: bool = False, rtol: float | None = None
    ) -> Any:
        """Return the x that best fits b and meets ``Bx = c``.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
        c : array_like, shape (p,) or (p, k), optional
            Required if there are constraints. A single vector serves every column of b.
        multipliers : bool, optional
            Return ``(x, λ)``, where ``AᴴW(Ax − b) + damp²x + Bᴴλ = 0``.
        rtol : float, optional
            Skip the refinement if the fit is shown to meet ``‖A(x − x*)‖ ≤ rtol·‖b‖`` without
            it, as `lstsq` measures the fit. That is several times faster, but the error in x
            can be the condition number times `rtol`. With constraints, x is always refined.

        Raises
        ------
        ValueError
            If the constraints contradict each other. The message names a row.
        """
        problem = self._inner.problem
        if rtol is not None:
            rtol = checks.fraction(rtol, "rtol")
            if c is None and not multipliers and (x := self._solve_within(b, rtol)) is not None:
                return x
        Y = problem.read_rhs(b, c)
        dtype = np.promote_types(self.dtype, Y.dtype)
        R, X = self._inner.solve(Y, precision_of(c))
        results = [X]
        if multipliers:
            results.append(self._inner.multipliers(X[:0] if R is None else R))
        is_vector = Y.shape[1] == 1 and np.shape(b) != (problem.A.m, 1)
        results = [(Z[:, 0] if is_vector else Z).astype(dtype, copy=False) for Z in results]
        return tuple(results) if multipliers else results[0]

    def _solve_within(self, b: Any, rtol: float) -> Array | None:
        problem = self._inner.problem
        m, is_bare = problem.A.m, type(b) is np.ndarray and problem.S.root is None
        if is_bare and b.dtype.char in "dD" and b.shape[:1] == (m,) and b.ndim <= 2:
            Y = b if b.ndim == 2 else b[:, None]  # the solve itself notices what is not finite
        else:
            Y = problem.read_b(b)
        if (X := self._inner.solve_within(Y, rtol)) is None:
            return None
        is_vector = Y.shape[1] == 1 and (b.shape if is_bare else np.shape(b)) != (m, 1)
        return (X[:, 0] if is_vector else X).astype(
            np.promote_types(self.dtype, Y.dtype), copy=False
        )

    def close(self) -> None:
        """Give up the files of ``scratch=``, as the end of a ``with`` block does.

        `normal` and `preconditioner` go with them; the results of `refactor` and `add_rows` do
        not. A factor in memory is left as it is.
        """
        if self._inner.scratch is not None:
            self._inner.scratch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # Related operators

    @property
    def normal(self) -> NormalPreconditioner:
        """The exact inverse of ``AᴴWA + damp²I``, or its pseudo-inverse.

        With constraints, it is the inverse on their null space.
        """
        return _NormalInverse(self._inner)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The inverse of the triangular factor, for use as ``M=``.

        For a wide A or ``method="augmented"``, asking for it makes a second factorization.
        """
        factor, dense = export.for_preconditioning(self._inner.tall.core, self._inner.problem.unit)
        return FactorInverse(factor, dense, self.dtype, self.method)

    def nullspace(self) -> Array:
        """Return an orthonormal basis of the null space, as an n×(n − rank) array."""
        n, d, dtype = self.shape[0], self.shape[0] - self.rank, self._inner.solves.core.T.data.dtype
        require_basis(n, d, dtype)
        basis = noise(n, d, dtype)
        for _ in range(2 if d else 0):
            if self._inner.is_wide:
                padded = np.concatenate([basis, Core.zeros(self._inner.solves.core.T.m - n, basis)])
                basis = self._inner.solves.least_squares(padded)[0][:n]
            else:
                basis = basis - self._inner.solves.projecting.project(basis)
            basis = plain(np.linalg.qr(basis)[0])
        return basis.astype(self.dtype)

    def refactor(self, A: Any = None, *, weights: Any = None) -> "PseudoInverse":
        """Return the operator for new values or new weights, reusing the analysis.

        Parameters
        ----------
        A : sparse or dense matrix, shape (m, n), optional
            Entries of the pattern may be zero or absent; one outside it raises `ValueError`.
        weights : array_like of shape (m,), or matrix of shape (m, m), optional
            They replace the old weights, and a zero drops its row. The rows that `pinv` was
            given no weight for are not stored, so to bring one back pass A too.
        """
        if A is None and weights is None:
            raise TypeError("refactor needs A, weights or both")
        inner = self._inner
        problem = inner.problem.with_values(A, weights)
        options = inner.options
        if not options.is_rcond_chosen:  # the new values may be more precise, or less
            options = replace(options, rcond=rank_tolerance(self.shape, max(problem.precisions)))
        with scratch.using(inner.scratch and inner.scratch.another()):
            return PseudoInverse(factorization(problem, options, inner.min_norm, inner.workers))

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
        old, base = self._inner.problem, self._inner.tall.core
        new = old.extended(read_like(rows, "rows", old.A.n), exact)
        T, is_constraint = new.tall
        if T.data.dtype != base.T.data.dtype:
            raise TypeError("cannot add complex rows to a real factorization; factor A as complex")
        first = base.T.m if exact else old.A.m
        kept = np.delete(np.arange(T.m), slice(first, first + T.m - base.T.m))
        core = verified(WoodburyUpdate(base, kept, T, is_constraint, self._inner.options.rcond))
        options = self._inner.options
        if (exact or self._inner.is_wide) and not isinstance(options.analyses.ordering, str):
            options = replace(options, analyses=Analyses())  # the given order no longer fits
        inner = self._inner
        with scratch.using(inner.scratch and inner.scratch.another(shares_files=True)):
            return PseudoInverse(Factorization(new, options, inner.min_norm, inner.workers, core))

    # Uncertainty

    def variances(self) -> Array:
        """Return the diagonal of `normal`, by selected inversion of the sparse factor.

        It is the variance of each unknown when the weighted observations have variance 1. If
        the rank is below n, it describes the solution of least norm, and a `RuntimeWarning` names
        the unknowns that the data do not determine.
        """
        warn_of(self._undetermined, self._labels.rows, "variances")
        with np.errstate(over="ignore"):
            return (self._inner.deviations() ** 2).astype(np.finfo(self.dtype).dtype)

    def covariance(self, indices: Any = None, *, pattern: Any = None) -> Any:
        """Return a block or chosen entries of `normal`, and warn as `variances` does.

        Parameters
        ----------
        indices : array_like of int or bool, optional
            Return the dense block on these unknowns, by one solve for each.
        pattern : sparse or dense matrix, shape (n, n), optional
            Return a CSR array with an entry wherever this stores one, or is nonzero if it is
            dense. Those for unknowns that share a row of A come with `variances`, at little more
            cost. Others may take a solve for their row or their column.
        """
        if (indices is None) == (pattern is None):
            raise TypeError("covariance takes either indices or pattern, and not both")
        n, names = self.shape[0], self._labels.rows
        with np.errstate(over="ignore"):
            if pattern is None:
                chosen = checks.positions(indices, "indices", n)
                warn_of(self._undetermined, names, "covariances", among=chosen)
                return self._block(chosen).astype(self.dtype)
            S = _read_pattern(pattern, n, names)
            rows, columns = np.repeat(np.arange(n), np.diff(S.indptr)), S.indices.astype(np.int64)
            warn_of(self._undetermined, names, "covariances", among=np.append(rows, columns))
            values = self._covariances(rows, columns).astype(self.dtype)
        return sp.csr_array((values, S.indices, S.indptr), (n, n))

    def leverage(self, rows: Any = None) -> Array:
        """Return the diagonal of the hat matrix ``A @ F``: how much each bᵢ moves its own fit.

        Parameters
        ----------
        rows : sparse or dense matrix, shape (k, n), optional
            Return instead the diagonal of ``rows @ F.normal @ rowsᴴ``: the variance of each
            prediction ``rows @ x``. These rows are not weighted. One whose unknowns do not meet
            in the factor takes a solve. A `RuntimeWarning` names any that have a part in the null
            space, and so are not estimable.
        """
        if rows is None:
            return self._hat_diagonal()
        given = read_like(rows, "rows", self.shape[0], self._labels.rows)
        with np.errstate(over="ignore"):
            values, is_inestimable = self._prediction_variances(entries(given, "leverage"))
            warn_of_predictions(is_inestimable, given._labels.rows)
            return values.astype(np.finfo(self.dtype).dtype)

    @property
    def _undetermined(self) -> Array:
        return self._inner.undetermined

    def _block(self, chosen: Array) -> Array:
        return self._inner.covariance(chosen)

    def _covariances(self, rows: Array, columns: Array) -> Array:
        return self._inner.covariances(rows, columns)

    def _prediction_variances(self, M: Rows) -> tuple[Array, Array]:
        return self._inner.prediction_variances(M)

    def _hat_diagonal(self) -> Array:
        problem = self._inner.problem
        left = problem.A._replace(data=problem.unit * problem.A.data)
        forms = uncertainty.leverage(self._inner.accurate.core, left, problem.S)
        return forms.astype(self.dtype if forms.dtype.kind == "c" else np.finfo(self.dtype).dtype)

    def logdet(self) -> float:
        """Return ``log det(AᴴWA + damp²I)``, from the pivots of the factor.

        If the matrix is singular, it is the logarithm of the product of the nonzero eigenvalues.
        With constraints, it is that of ``Zᴴ(AᴴWA + damp²I)Z``, for an orthonormal basis Z of
        their null space.
        """
        return self._inner.logdet()

    def cond(self) -> Condition:
        """Estimate the 2-norm condition number of the weighted and damped A; see `condest`."""
        if self._inner.problem.B.m:
            raise ValueError("cond is not defined with constraints; factor A without them")
        return self._inner.cond()

    # The factors

    @property
    def R(self) -> Any:
        """The triangular factor as a CSR array: ``A[:, permutation] = QR``, or U for ``"lu"``.

        A stands for the matrix that was factored: weighted, stacked on its damping, without
        `dense_rows`, and conjugate transposed if it is wide. A dependent column has a zero row.
        """
        return export.upper(self._inner.solves.core, self._inner.problem.unit)

    @property
    def permutation(self) -> Array:
        """The order of the columns in `R`."""
        return export.column_order(self._inner.solves.core)

    @property
    def dense_rows(self) -> Array:
        """The rows that `R` leaves out, and that an update brings back."""
        return export.triangular(self._inner.solves.core, "dense_rows")[1]

    @property
    def L(self) -> Any:
        """For ``"lu"``, the unit trapezoid in ``A[row_permutation][:, permutation] = L @ U``."""
        return export.elimination(self._inner.solves.core, "L").trapezoid().to_scipy()

    @property
    def U(self) -> Any:
        """For ``"lu"``, the first `rank` rows of `R`."""
        return self.R[: export.elimination(self._inner.solves.core, "U").rank]

    @property
    def row_permutation(self) -> Array:
        """For ``"lu"``, the order of the rows in `L`."""
        core = self._inner.solves.core
        rows = np.delete(np.arange(core.T.m), self.dense_rows)
        return rows[export.elimination(core, "row_permutation").row_order]


def _read_pattern(pattern: Any, n: int, names: Any) -> Any:
    """Return a canonical CSR array of its own, which keeps any zeros that were stored."""
    matrix, labels = as_matrix(pattern, "pattern"), labels_of(pattern)
    if is_matrix_free(matrix):
        raise TypeError("pattern must be a sparse or dense matrix, and not an operator")
    if matrix.shape != (n, n):
        raise ValueError(f"pattern must have shape {(n, n)} for {n} unknowns, got {matrix.shape}")
    aligned("unknown", {"A": names, "pattern": labels.rows, "pattern.T": labels.columns})
    stored = checks.checked_sparse(matrix, "pattern") if sp.issparse(matrix) else matrix != 0
    S = sp.csr_array(stored, copy=True)
    S.sum_duplicates()
    return S


class _NormalInverse(NormalPreconditioner):
    def __init__(self, F: Factorization) -> None:
        super().__init__(F.dtype, F.shape[0], F.nnz, f"exact, by {F.method}")
        self._F, self._labels = F, Labels(*[F.problem.axes.columns] * 2)

    def forward(self, X: Array) -> Array:
        G = X.astype(np.promote_types(X.dtype, np.float64), copy=False)
        return self._F.normal(G).astype(X.dtype, copy=False)
