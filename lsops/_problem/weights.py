"""The reading of ``weights=`` as a square root S, with ``SᴴS = W``."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._compiled.jit import Array, plain
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_operator, entries
from .._sparse.rows import Rows


class Whitener(Operator):
    """S: the identity, a diagonal held as a vector, or a sparse or dense matrix."""

    def __init__(self, m: int, root: Any = None) -> None:
        super().__init__(
            np.float32 if root is None or root.dtype.kind != "c" else np.complex64, (m, m)
        )
        self.root = root

    @property
    def is_matrix(self) -> bool:
        return self.root is not None and self.root.ndim == 2

    def promote(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return the dtype of a weighted matrix. Weights never change its precision."""
        return np.promote_types(dtype, self.dtype)

    def observations(self) -> int:
        """Return the number of rows that have any weight."""
        return (
            self.shape[0]
            if self.root is None or self.is_matrix
            else int(np.count_nonzero(self.root))
        )

    def forward(self, X: Array) -> Array:
        if self.is_matrix:
            return plain(self.root @ X, X.dtype)
        return X.copy() if self.root is None else plain(self.root[:, None] * X, X.dtype)

    def backward(self, Y: Array) -> Array:
        return plain(self.root.conj().T @ Y, Y.dtype) if self.is_matrix else self.forward(Y)

    def times(self, A: Rows) -> Rows:
        """Return SA. A diagonal S keeps the pattern of A, even where a weight is zero."""
        if not self.is_matrix:
            return A if self.root is None else A.weighted(self.root)
        return Rows.of(sp.csr_array(self.root @ A.to_scipy()).sorted_indices())

    def extended(self, count: int) -> "Whitener":
        """Return S with unit weights for more rows."""
        m = self.shape[0] + count
        if self.is_matrix:
            return Whitener(
                m, sp.block_diag([sp.csr_array(self.root), sp.eye_array(count)], format="csr")
            )
        return Whitener(m, None if self.root is None else np.append(self.root, np.ones(count)))


def read_weights(weights: Any, m: int) -> Whitener:
    """Check a vector of weights or a Hermitian positive definite matrix, and take its root."""
    if weights is None or isinstance(weights, Whitener):
        return _unweighted(m) if weights is None else weights
    if not hasattr(weights, "matvec") and not sp.issparse(weights):
        weights = checks.numeric(weights, "weights")
    if tuple(weights.shape) in ((m,), (m, 1)):
        return Whitener(m, np.sqrt(_vector(weights, m)))
    if tuple(weights.shape) != (m, m):
        raise ValueError(
            f"weights must have shape ({m},) or ({m}, {m}) for {m} rows, got {weights.shape}"
        )
    W = entries(given := as_operator(weights, "weights"), "a weight matrix").to_scipy()
    eps, diagonal = np.finfo(given.dtype).eps, W.diagonal()
    if (diagonal.real <= 0).any():
        i = np.argmax(diagonal.real <= 0)
        raise ValueError(
            f"weights must be positive definite, but weights[{i}, {i}] is {diagonal[i]}"
        )
    scale = sp.diags_array(diagonal.real.astype(float) ** -0.5, shape=(m, m))
    if abs(scale @ (W - W.conj().T) @ scale).max() > eps**0.5:
        raise ValueError("weights must be Hermitian, but it differs from its conjugate transpose")
    if W.nnz == m:
        return Whitener(m, np.sqrt(diagonal.real.astype(float)))
    W = (W + W.conj().T) / 2
    try:
        return Whitener(
            m, _sparse_root(W) if W.nnz < m * m / 4 else scipy.linalg.cholesky(W.toarray())
        )
    except (np.linalg.LinAlgError, RuntimeError):
        raise ValueError(
            "weights must be positive definite, but its Cholesky factorization fails"
        ) from None


@lru_cache(maxsize=8)  # SciPy's constructor is slow beside a small solve
def _unweighted(m: int) -> Whitener:
    return Whitener(m)


def _vector(weights: Any, m: int) -> Array:
    values = checks.columns(weights, "weights", m, "rows of A")[:, 0]
    if (bad := np.flatnonzero((values.real < 0) | (values.imag != 0))).size:
        raise ValueError(
            f"weights must be real and non-negative, but weights[{bad[0]}] is {values[bad[0]]}"
        )
    return values.real.astype(float)


def _sparse_root(W: Any) -> Any:
    """Factor W by SuperLU with diagonal pivots, which gives its LDLᴴ."""
    factors = splu(W.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    pivots = factors.U.diagonal().real
    if not (pivots > 0).all() or (factors.perm_r != factors.perm_c).any():
        raise np.linalg.LinAlgError
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ factors.U)[:, factors.perm_c]
