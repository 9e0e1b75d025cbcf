"""Random problems, and their answers from dense LAPACK."""

from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

SURVEYS = ["well1033", "well1850", "illc1033", "illc1850"]
STORED = [
    *SURVEYS,
    *("ash219", "city10000", "gemat1", "insteval", "intel", "lp_25fv47", "lp_bnl2_wide"),
    *("lp_d2q06c", "lp_dfl001", "lp_fit2p", "lp_greenbea", "lp_pilot87"),
]
NIST = ["filip", "longley", "norris", "pontius", "wampler1", "wampler4", "wampler5"]
METHODS = ["cholesky", "qr", "lu", "augmented", "auto"]
TIGHT = {"atol": 1e-13, "btol": 1e-13}


def normal(rng, shape, dtype=float):
    values = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.normal(size=shape)
    return values.astype(dtype)


def random_sparse(rng, m, n, dtype=float, density=0.2):
    """A sparse matrix of full rank and modest condition."""
    mask = rng.random((m, n)) < density
    return sp.csr_array((normal(rng, (m, n), dtype) * mask + 3 * np.eye(m, n)).astype(dtype))


def deficient(rng, m, n, rank, dtype=float):
    """A sparse matrix whose rank is exact, since its entries are small integers."""

    def factor(size):
        values = np.round(normal(rng, (size, rank), dtype)) * (rng.random((size, rank)) < 0.15)
        values[:rank] = np.eye(rank)
        return values[rng.permutation(size)]

    return sp.csr_array((factor(m) @ factor(n).T).astype(dtype))


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def lapack(A, b, damp=0.0, x0=None):
    A, n = dense(A), A.shape[1]
    x0 = np.zeros((n, *b.shape[1:])) if x0 is None else x0
    stacked = np.vstack([A, damp * np.eye(n)]), np.concatenate([b, damp * x0])
    return np.linalg.lstsq(*stacked, rcond=1e-12)[0]


def matrix_free(A):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)


def error(x, truth):
    assert np.shape(x) == np.shape(truth)
    return np.linalg.norm(x - truth) / (np.linalg.norm(truth) or 1)


def undetermined_if(is_expected=True):
    """Expect the warning that comes with the errors of a singular problem."""
    return pytest.warns(RuntimeWarning, match="do not determine") if is_expected else nullcontext()


def exact_solution(A, b):
    """Solve the normal equations of a small problem of full rank in rational arithmetic."""
    A, b = (np.vectorize(Fraction)(np.asarray(dense(part), float)) for part in (A, b))
    system = np.column_stack([A.T @ A, A.T @ b])
    for k in range(A.shape[1]):
        row = system[k] / system[k, k]
        system -= np.outer(system[:, k], row)
        system[k] = row
    return system[:, -1].astype(float)


def chain_with_a_sum(n):
    """First differences, closed by a row of ones."""
    differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return sp.vstack([differences, sp.csr_array(np.ones((1, n)))], format="csr")


def least_norm(A, B, b, c):
    """The null-space method, which allows any rank."""
    start, N = np.linalg.pinv(dense(B), 1e-12) @ c, scipy.linalg.null_space(dense(B), 1e-12)
    return start + N @ scipy.linalg.pinv(A @ N, atol=1e-10) @ (b - A @ start)


def with_spectrum(rng, m, n, values, dtype=float):
    """A dense matrix with these singular values, and zeros for the rest."""
    U, V = (np.linalg.qr(normal(rng, (size, len(values)), dtype))[0] for size in (m, n))
    return U * values @ V.conj().T


def recurrence(n, *coefficients):
    """An upper triangular band, whose inverse grows like the powers of a root."""
    return sum(value * np.eye(n, k=k) for k, value in enumerate(coefficients))


class Counted(sp.linalg.LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.products = A, 0

    def _matvec(self, x):
        self.products += 1
        return self.A @ x

    def _rmatvec(self, y):
        self.products += 1
        return (y.conj().T @ self.A).conj().T
