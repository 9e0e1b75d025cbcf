"""The damped inverse of a Kronecker product, from the singular values of its factors.

If ``A ⊗ B = U diag(s) Vᴴ``, then U, s and V are the Kronecker products of those of A and B, and
``x = V diag(s/(s² + damp²)) Uᴴb``. See Hansen, Nagy and O'Leary (2006), Deblurring Images, ch. 4.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._compiled.jit import Array
from .._compiled.lazy import cached_property
from .._compiled.vectors import column_norms
from .._errors import NumericalError
from .._factor.rank import NO_GAP, default_rcond, rank_tolerance
from .._operators import checks
from .._operators.base import Operator
from .._operators.dense import DenseMatrix
from .._operators.kronecker import Kronecker, svd, svd_flops
from .._problem.precision import precision_of
from .._sparse.rows import Rows
from ..precond._base import NormalPreconditioner, Preconditioner
from ..precond._cholesky import SingularBasis
from .condition import Condition
from .factorization import Factorization
from .pseudo_inverse import PseudoInverse
from .selected import by_batches
from .undetermined import rounding_in_null_vectors, warn_of

_GAP = 30  # above the rank tolerance, within which a singular value leaves the rank in doubt


def suits_factors(A: Operator, damp: float) -> bool:
    """Say whether A is a Kronecker product that is best inverted by its factors."""
    return svd_flops(A, damp) < math.inf


class KroneckerInverse(PseudoInverse):
    """For what the factors cannot give, such as `R` or `add_rows`, it calls on `pinv` for a QR."""

    def __init__(self, A: Operator, damp: float, pinv: Callable[..., Any]) -> None:
        LinearOperator.__init__(self, A.dtype, A.shape[::-1])
        self._A, self._damp, self._pinv, self._labels = A, damp, pinv, A._labels.transposed()
        self._U, self._s, self._V = svd(A, 0.0 if damp else precision_of(A))
        # Values that are sound in each factor can have a product that is lost in rounding.
        values = np.hypot(self._s, damp)
        self._s[values <= default_rcond(A.shape, A.dtype) * values.max()] = 0
        if (
            values[self._s > 0].min(initial=np.inf)
            < _GAP * rank_tolerance(A.shape, 0) * values.max()
        ):
            raise NumericalError(NO_GAP)
        self._values = np.hypot(self._s, damp)  # the singular values with the damping
        self._roots = np.divide(1, self._values, np.zeros_like(self._s), where=self._values > 0)

    @cached_property
    def _inner(self) -> Factorization:  # type: ignore[override]
        return self._pinv(self._A, damp=self._damp, method="qr")._inner

    def _between(self, left: Operator, right: Operator, X: Array) -> Array:
        Z = right.backward(X.astype(np.promote_types(X.dtype, float), copy=False))
        gains = self._s * self._roots * self._roots
        return left.forward(gains[:, None] * Z).astype(X.dtype, copy=False)

    def forward(self, Y: Array) -> Array:
        checks.require_finite(Y, "b")
        return self._between(self._V, self._U, Y)

    def backward(self, X: Array) -> Array:
        return self._between(self._U, self._V, X)

    @property
    def method(self) -> str:
        return "kronecker"

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._values))

    @property
    def nnz(self) -> int:
        return _stored(self._U) + _stored(self._V) + self._s.size

    def __repr__(self) -> str:
        return (
            f"<{self.shape[0]}x{self.shape[1]} PseudoInverse by kronecker, rank {self.rank}, "
            f"{self.nnz:,} entries, dtype={self.dtype}>"
        )

    def solve(
        self, b: Any, c: Any = None, *, multipliers: bool = False, rtol: float | None = None
    ) -> Any:
        if c is not None or multipliers:
            return super().solve(b, c, multipliers=multipliers, rtol=rtol)
        X = self.matmat(checks.columns(b, "b", self.shape[1], "rows of A"))
        return X[:, 0] if X.shape[1] == 1 and np.shape(b) != (self.shape[1], 1) else X

    def close(self) -> None:
        pass

    @property
    def normal(self) -> NormalPreconditioner:
        return SingularBasis(self._V, self._roots, self.dtype).normal

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return SingularBasis.of(self._V, self._values, self.dtype)

    def variances(self) -> Array:
        warn_of(self._undetermined, self._labels.rows, "variances")
        return self._diagonal(self._V, self._roots)

    def _block(self, chosen: Array) -> Array:
        block = [self.normal.matvec(np.arange(self.shape[0]) == j)[chosen] for j in chosen]
        return np.array(block, self.dtype).reshape(chosen.size, chosen.size).T

    def _covariances(self, rows: Array, columns: Array) -> Array:
        """Sum over the first factor once for all the entries that share its rows."""
        first, second = self._V.parts
        p, q = first.shape[0], second.shape[0]
        squares, keys = self._roots.reshape(p, q) ** 2, rows // q * p + columns // q
        order, values = np.argsort(keys), np.empty(keys.size, self.dtype)

        def sums(batch: Array) -> Array:
            shared, places = np.unique(keys[chosen := order[batch]], return_inverse=True)
            outer = _row_products(first, *np.divmod(shared, p)) @ squares
            inner = _row_products(second, rows[chosen] % q, columns[chosen] % q)
            return (outer[places] * inner).sum(axis=1)

        values[order] = by_batches(keys.size, p + q, sums)
        return values

    def _prediction_variances(self, M: Rows) -> tuple[Array, Array]:
        def norms(batch: Array) -> Array:
            G = M.selected(batch).adjoint.dense()
            Z = self._V.backward(G.astype(np.promote_types(G.dtype, self.dtype), copy=False))
            parts = self._roots[:, None] * Z, Z[self._values == 0]
            return np.column_stack([column_norms(part) for part in parts])

        deviations, null_parts = by_batches(M.m, M.n, norms).reshape(M.m, 2).T
        return deviations**2, null_parts > M.magnitudes().dot(self._rounding[:, None])[:, 0]

    @cached_property
    def _rounding(self) -> Array:
        """The part in a null vector that rounding could give each unknown."""
        gains = np.sqrt(_squared(self._V) @ (self._values.max() * self._roots) ** 2)
        return rounding_in_null_vectors(gains, default_rcond(self.shape, self.dtype))

    @cached_property
    def _undetermined(self) -> Array:
        return np.sqrt(_squared(self._V) @ (1.0 * (self._values == 0))) > self._rounding

    def _hat_diagonal(self) -> Array:
        return self._diagonal(self._U, self._s * self._roots)

    def _diagonal(self, Q: Operator, factors: Array) -> Array:
        """Return the diagonal of ``Q diag(factors)² Qᴴ``."""
        return (_squared(Q) @ factors**2).astype(np.finfo(self.dtype).dtype)

    def logdet(self) -> float:
        return 2 * float(np.log(self._values[self._values > 0]).sum())

    def cond(self) -> Condition:
        values = np.sort(self._values)[::-1][: None if self._damp else min(self.shape)]
        return Condition(float(values[0]), float(values[-1]))


def _stored(Q: Any) -> int:
    return sum(map(_stored, Q.parts)) if isinstance(Q, Kronecker) else Q.array.size


def _row_products(Q: Any, left: Array, right: Array) -> Array:
    """Return ``Q[left] * Q[right].conj()``."""
    if not isinstance(Q, Kronecker):
        return Q.array[left] * Q.array[right].conj()
    size = Q.parts[1].shape[0]
    outer, inner = map(_row_products, Q.parts, np.divmod(left, size), np.divmod(right, size))
    return (outer[:, :, None] * inner[:, None]).reshape(left.size, -1)


def _squared(Q: Any) -> Operator:
    """Return the squared magnitudes of the entries."""
    if isinstance(Q, Kronecker):
        return Kronecker(*map(_squared, Q.parts))
    return DenseMatrix(abs(Q.array) ** 2)
