"""Weights, constraints, and rows that come in by update."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    METHODS,
    chain_with_a_sum,
    deficient,
    dense,
    error,
    lapack,
    least_norm,
    normal,
    random_sparse,
)
from numpy.testing import assert_allclose, assert_array_equal

import lsops

methods = pytest.mark.parametrize("method", METHODS)
dtypes = pytest.mark.parametrize("dtype", [float, complex])


def gglse(A, B, b, c):
    return scipy.linalg.get_lapack_funcs("gglse", (dense(A), b))(dense(A), dense(B), b, c)[3]


@methods
@dtypes
@pytest.mark.parametrize("shape", [(40, 15), (12, 20)])
@pytest.mark.parametrize("kind", ["vector", "dense", "sparse"])
def test_weights(method, dtype, shape, kind, rng):
    m = shape[0]
    A, b = random_sparse(rng, *shape), normal(rng, m)
    if kind == "vector":
        weights = rng.random(m) * (np.arange(m) % 5 > 0)
        root = np.diag(weights**0.5)
    else:
        root = 3 * np.eye(m) + np.diag(normal(rng, m - 1, dtype), 1) + (kind == "dense") / 9
        weights = sp.csr_array(root.conj().T @ root)
    for damp in (0, 0.5):
        F = lsops.pinv(A, method=method, weights=weights, damp=damp)
        assert error(F @ b, lapack(root @ A, root @ b, damp)) < 1e-12
        assert lsops.check_adjoint(F) < 1e-12


@methods
@dtypes
@pytest.mark.parametrize("seed", range(10))
def test_constraints_match_gglse(method, dtype, seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(8, 30), rng.integers(1, 9)
    m = rng.integers(n - p + 1, 50)
    A, B = random_sparse(rng, m, n, dtype, 0.6), random_sparse(rng, p, n, dtype)
    b, c, units = normal(rng, m, dtype), normal(rng, p, dtype), 10 ** rng.uniform(-20, 20, p)
    F = lsops.pinv(A, method=method, constraints=sp.diags_array(units) @ B)
    x, multipliers = F.solve(b, units * c, multipliers=True)
    assert error(x, gglse(A, B, b, c)) < 1e-11
    assert error(B @ x, c) < 1e-14
    assert error(B.conj().T @ (units * multipliers), A.conj().T @ (b - A @ x)) < 1e-10
    assert_array_equal(F @ np.r_[b, units * c], x)
    assert lsops.check_adjoint(lsops.pinv(A, method=method, constraints=B, damp=0.1)) < 1e-11


@methods
@pytest.mark.parametrize("seed", range(10))
def test_redundant_constraints_on_a_deficient_matrix(method, seed):
    rng = np.random.default_rng(seed)
    A, B = deficient(rng, 30, 20, 12 + seed % 6), deficient(rng, 9, 20, 5)
    b, c = normal(rng, 30), B @ normal(rng, 20)
    F = lsops.pinv(A, method=method, constraints=B)
    assert F.rank == np.linalg.matrix_rank(dense(sp.vstack([A, B])))
    assert error(F.solve(b, c), least_norm(A, B, b, c)) < 1e-11


@methods
@pytest.mark.parametrize("n", [6, 300])
def test_contradiction_names_a_row(method, n):
    B = np.vstack([np.eye(1, n), np.ones(n), 2 * np.ones(n)])
    F = lsops.pinv(sp.eye_array(n), method=method, constraints=B)
    assert F.solve(np.zeros(n), [0, 1, 2]).sum() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"contradict each other: row [12] "):
        F.solve(np.zeros(n), [0, 1, 2.00001])
    with pytest.raises(ValueError, match="c must be given"):
        F.solve(np.zeros(n))


@methods
def test_thousands_of_constraints_stay_sparse(method, rng):
    n = 30_000
    pairs = sp.kron(sp.eye_array(n // 3), [[1, -1, 0], [0, 1, -1]], format="csr")
    b = normal(rng, n)
    F = lsops.pinv(sp.eye_array(n), method=method, constraints=pairs)
    assert (
        error(F.solve(b, np.zeros(2 * n // 3)), np.repeat(b.reshape(-1, 3).mean(axis=1), 3)) < 1e-14
    )
    assert F.nnz < 10 * n


@methods
@dtypes
@pytest.mark.parametrize("seed", range(10))
def test_added_rows_match_a_fresh_solve(method, dtype, seed):
    rng = np.random.default_rng(seed)
    m, n, damp = (14 if seed == 3 else 35), 20, 0.3 * (seed == 4)
    A = deficient(rng, m, n, min(m, n - seed), dtype)
    more, exact, last = (normal(rng, (k, n), dtype) for k in (2, 3, 1))
    b, c = normal(rng, m + 3, dtype), normal(rng, 3, dtype)
    F = lsops.pinv(A, method=method, damp=damp).add_rows(more)
    longer = np.vstack([dense(A), more])
    assert error(F @ b[:-1], lapack(longer, b[:-1], damp)) < 1e-11
    assert lsops.check_adjoint(F) < 1e-11
    F = F.add_rows(exact, exact=True).add_rows(last)
    longest = np.vstack([longer, last, damp * np.eye(n)])
    assert F.rank == np.linalg.matrix_rank(np.vstack([longest, exact]))
    assert error(F.solve(b, c), least_norm(longest, exact, np.r_[b, np.zeros(n)], c)) < 1e-11


@methods
def test_added_row_that_leaves_the_null_space_alone(method, rng):
    A = deficient(rng, 30, 20, 15)
    row, b = normal(rng, (1, 30)) @ A, normal(rng, 31)
    F = lsops.pinv(A, method=method).add_rows(row)
    assert F.rank == 15
    assert error(F @ b, lapack(np.vstack([dense(A), row]), b)) < 1e-11


@methods
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("weight", [1, 1e6])
def test_dense_rows_are_held_out(method, wide, weight, rng):
    sparse = random_sparse(rng, 400, 300, density=0.001) @ sp.diags_array(
        1.0 * (np.arange(300) > 4)
    )
    A = sp.vstack([sparse[:9], weight * normal(rng, (3, 300)), sparse[9:]], format="csr")
    F = lsops.pinv(A.T if wide else A, method=method)
    assert_array_equal(F.dense_rows, [9, 10, 11])
    assert (F.rank, F.nnz < 5000) == (298, True)
    b = normal(rng, F.shape[1])
    assert error(F @ b, lapack(A.T if wide else A, b)) < 1e-12 * weight


@methods
def test_chain_closed_by_a_row_of_ones(method, rng):
    n = 200_000
    A, x = chain_with_a_sum(n), rng.integers(-99, 99, n).astype(float)
    lsops.pinv(chain_with_a_sum(200), method=method) @ np.ones(200)  # compiling takes memory too
    tracemalloc.start()
    try:
        answer = lsops.pinv(A, method=method) @ (A @ x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error(answer, x) < 1e-13
    assert peak < 1500 * n


@pytest.mark.parametrize("M", ["ichol", "cholesky", "qr", "lu"])
def test_preconditioners_hold_out_dense_rows(M, rng):
    A, x = chain_with_a_sum(20_000), normal(rng, 20_000)
    P = getattr(lsops.precond, M)(A)
    result = lsops.lsqr(A, A @ x, 0, 1e-13, 1e-13, iter_lim=10, M=P)
    assert error(result.x, x) < 1e-8
    assert P.nnz < 10 * 20_000
    assert lsops.check_adjoint(P) < 1e-12


def test_gauss_jordan_block(rng):
    A, b = random_sparse(rng, 33, 30, complex), normal(rng, 33)
    for P in (lsops.precond.gauss_jordan(A), lsops.precond.gauss_jordan(A, rows=range(29, -1, -1))):
        assert_allclose(A[P.rows] @ (P @ np.eye(30)), np.eye(30), atol=1e-12)
        assert lsops.lsqr(A, b, atol=1e-10, M=P).itn <= 4
    assert abs(A @ (lsops.precond.gauss_jordan(A) @ np.eye(30))).max() <= 1.05


def test_gauss_jordan_singular_block():
    A = np.array([[1.0, 1], [2, 2], [0, 1]])
    with pytest.raises(np.linalg.LinAlgError, match="singular block, of rank 1"):
        lsops.precond.gauss_jordan(A, rows=[0, 1])
    with pytest.raises(ValueError, match="distinct"):
        lsops.precond.gauss_jordan(A, rows=[0, 0])
    P = lsops.precond.gauss_jordan(A[:2])
    assert (P.rows.size, np.linalg.matrix_rank(P @ np.eye(2))) == (1, 2)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_added_rows_in_any_units(scale):
    first, more = scale * np.array([[1, 1, 0], [2, 2, 0]]), scale * np.array([[1, 0, 1], [0, 1, 1]])
    assert (
        error(lsops.pinv(first).add_rows(more) @ (scale * np.array([3, 6, 4, 5])), [1, 2, 3])
        < 1e-14
    )
    A, B, b = (
        np.array([[1, 1e-6, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]),
        [[1.0, 1, 0]],
        np.array([1.0, 2, 3, 9]),
    )
    F = lsops.pinv(scale * A[:3], constraints=B).add_rows(scale * A[3:])
    assert error(F.solve(scale * b, [1]), gglse(A, B, b, [1.0])) < 1e-13


def test_added_constraints_that_force_zero(rng):
    A = normal(rng, (6, 3))
    F = lsops.pinv(A, ordering=[2, 0, 1]).add_rows(np.eye(3), exact=True)
    for G in (F, F.refactor(2 * A)):
        assert_allclose(G.solve(normal(rng, 6), np.zeros(3)), 0, atol=1e-15)


@pytest.mark.parametrize("offset", [1.7e9, 1.7e12])
def test_effects_that_sum_to_zero_beside_a_timestamp(offset, rng):
    firms, periods = np.eye(300)[np.arange(1500) % 300], np.eye(20)[rng.integers(20, size=1500)]
    t, b = rng.integers(86_400, size=1500) * offset / 1.7e9, rng.normal(size=1500)
    A = sp.csr_array(np.c_[offset + t, np.ones(1500), periods, firms])
    B = np.arange(1, 3)[:, None] == np.repeat([0, 1, 2], [2, 20, 300])
    F, slope = lsops.pinv(A, constraints=B), lapack(np.c_[t / t.max(), periods, firms], b)[0]
    assert F.rank == 322
    assert F.solve(b, [0, 0])[0] * t.max() == pytest.approx(slope, rel=1e-6)
