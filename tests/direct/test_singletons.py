"""Singleton columns, which QR takes out first."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import deficient, dense, error, lapack, normal, random_sparse, recurrence

import lsops
from lsops._direct.basic import Basic
from lsops._direct.cores.peeled import Peeled


def behind_a_triangle(rng, rest, k=40):
    """Return ``[U B; 0 rest]``, shuffled."""
    top = sp.triu(random_sparse(rng, k, k + rest.shape[1], rest.dtype, 0.08))
    A = sp.vstack([top, sp.hstack([sp.csr_array((rest.shape[0], k)), rest])], format="csr")
    return A[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[1])]


def remainder(rng, m, n, rank, dtype):
    if rank == min(m, n):
        return random_sparse(rng, m, n, dtype, 0.3)
    return deficient(rng, m, n, rank, dtype)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(0, 0, 0), (9, 3, 0), (50, 20, 20), (50, 20, 12), (20, 20, 12)])
@pytest.mark.parametrize("is_adjoint", [False, True])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_the_operator_is_the_same_without_them(dtype, shape, is_adjoint, rng):
    T = behind_a_triangle(rng, remainder(rng, *shape, dtype))
    A = T.conj().T if is_adjoint and T.shape[0] > T.shape[1] else T
    B, truth = normal(rng, (A.shape[0], 3), dtype), np.linalg.pinv(dense(A), 1e-12)
    F = pickle.loads(pickle.dumps(lsops.pinv(A, method="qr", rhs=B)))
    assert isinstance(F._inner.solves.core, Peeled)
    assert F.rank == 40 + shape[2]
    assert error(F @ B, truth @ B) < 1e-12
    assert error(F.H @ (truth @ B), truth.conj().T @ truth @ B) < 1e-12
    assert error(F.variances(), (abs(truth) ** 2).sum(axis=1)) < 1e-10
    assert error(lsops.lstsq(A, B, method="qr").x, truth @ B) < 1e-12
    R, ordered = dense(F.R), dense(T)[:, F.permutation]
    assert not np.tril(R, -1).any()
    assert error(R.conj().T @ R, ordered.conj().T @ ordered) < 1e-12
    if A is T:
        assert lsops.lsqr(A, B[:, 0], M=F.preconditioner).itn <= 3
        rows, more = random_sparse(rng, 2, A.shape[1], dtype), normal(rng, (2, 3), dtype)
        both = np.vstack([B, more])
        assert error(F.add_rows(rows) @ both, lapack(sp.vstack([A, rows]), both)) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(0, 9, 0), (2, 9, 0), (20, 50, 20), (20, 50, 12)])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_any_minimiser_of_a_wide_problem(dtype, shape, rng, tmp_path):
    A = behind_a_triangle(rng, remainder(rng, *shape, dtype))
    B, weights = normal(rng, (A.shape[0], 3), complex), rng.uniform(0.5, 2, A.shape[0])
    root, options = np.sqrt(weights)[:, None], {"method": "qr", "weights": weights}
    F = lsops.pinv(A, min_norm=False, scratch=tmp_path, **options)
    assert isinstance(F._inner, Basic)
    assert F.rank == 40 + shape[2]
    assert "singletons" in repr(F)
    fit = A @ lapack(root * dense(A), root * B)
    assert error(A @ (F @ B), fit) < 1e-12
    assert error(A @ F.solve(B, rtol=1e-8), fit) < 1e-12
    assert error(2 * A @ (F.refactor(2 * A) @ B), fit) < 1e-12
    assert error(F.H @ np.eye(A.shape[1]), (F @ np.eye(A.shape[0])).conj().T) < 1e-12
    assert "solves" not in vars(F._inner)
    assert error(F.variances(), lsops.pinv(A, **options).variances()) < 1e-12
    assert abs(A @ F.nullspace()).max() < 1e-12


def test_a_triangle_does_not_fill_in(rng):
    n = 20_000
    rows, columns = np.sort(rng.integers(0, n, (2, 3 * n)), axis=0)
    A = sp.csr_array((rng.uniform(-0.2, 0.2, 3 * n), (rows, columns)), (n, n)) + sp.eye_array(n)
    F, x = lsops.pinv(A, method="qr"), normal(rng, n)
    assert F.nnz == A.nnz
    assert error(F @ (A @ x), x) < 1e-14


def test_they_never_decide_the_rank(rng):
    growing = recurrence(80, 1, -2)  # every pivot is 1, yet it is singular to rounding
    assert lsops.pinv(growing, method="qr").rank == 79
    wide = np.hstack([growing, np.eye(80)[:, -1:] + 0.5 * np.eye(80)[:, :1] * 2, np.ones((80, 2))])
    b = normal(rng, 80)
    assert error(wide @ (lsops.pinv(wide, method="qr", min_norm=False) @ b), b) < 1e-12
    stored_zero = sp.csr_array(([0.0, 1, 1, 2], [0, 1, 2, 1], [0, 3, 4]), (2, 3))
    x = lsops.pinv(stored_zero, method="qr", min_norm=False) @ [3, 4]
    assert error(stored_zero @ x, np.array([3, 4])) < 1e-15


def test_a_given_order_is_kept(rng):
    A = behind_a_triangle(rng, random_sparse(rng, 20, 10))
    order = rng.permutation(50)
    assert np.array_equal(lsops.pinv(A, method="qr", ordering=order).permutation, order)
