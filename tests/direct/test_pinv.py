import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    METHODS,
    NIST,
    STORED,
    SURVEYS,
    deficient,
    dense,
    error,
    lapack,
    matrix_free,
    normal,
    random_sparse,
)
from numpy.testing import assert_allclose, assert_array_equal

import lsops
from lsops._compiled import memory
from lsops._factor import analyses

methods = pytest.mark.parametrize("method", METHODS)


def as_array(F):
    return F @ np.eye(F.shape[1], dtype=F.dtype)


@methods
@pytest.mark.parametrize("dtype", ["d", "D", "f", "F"])
@pytest.mark.parametrize("seed", range(12))
def test_penrose_conditions(method, dtype, seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 45, 2)
    rank = rng.integers(0, min(m, n) + 1) if seed % 3 else min(m, n)
    A = deficient(rng, m, n, rank, dtype)
    if seed % 2:
        A = sp.block_diag([A, sp.csr_array((2, 3), dtype=dtype)], format="csr")
    F, D = lsops.pinv(A, method=method), dense(A)
    X, tolerance = as_array(F), 1e3 * np.finfo(dtype).eps
    assert (F.rank, F.shape, X.dtype) == (rank, D.shape[::-1], dtype)
    assert error(D @ X @ D, D) < tolerance
    assert error(X @ D @ X, X) < tolerance
    assert error((D @ X).conj().T, D @ X) < tolerance
    assert error((X @ D).conj().T, X @ D) < tolerance
    assert error(as_array(F.H), X.conj().T) < tolerance
    assert error(as_array(F.normal), X @ X.conj().T) < tolerance
    N = F.nullspace()
    assert error(N @ N.conj().T + X @ D, np.eye(D.shape[1])) < tolerance


@methods
@pytest.mark.parametrize("shape", [(60, 25), (25, 25), (18, 40)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [0, 0.3])
def test_matches_lapack(method, shape, dtype, damp, rng):
    A, B = random_sparse(rng, *shape, dtype), normal(rng, (shape[0], 3), complex)
    F = pickle.loads(pickle.dumps(lsops.pinv(A, method=method, damp=damp)))
    assert error(F @ B, lapack(A, B, damp)) < 1e-12
    assert error(F.solve(B[:, 0].real), lapack(A, B[:, 0].real, damp)) < 1e-12
    assert lsops.check_adjoint(F) < 1e-12
    gram = dense(A.conj().T @ A) + damp**2 * np.eye(shape[1])
    assert error(as_array(F.normal), np.linalg.pinv(gram, 1e-12)) < 1e-10
    result = lsops.lsqr(A, B[:, 0], damp, 1e-13, 1e-13, iter_lim=500, M=F.preconditioner)
    assert error(A @ result.x, A @ lapack(A, B[:, 0], damp)) < 1e-10
    assert result.itn <= 3 or F.method == "lu"


@methods
@pytest.mark.parametrize("shape", [(40, 30), (30, 40)])
def test_any_minimiser(method, shape, rng):
    A, b = deficient(rng, *shape, 20), normal(rng, shape[0])
    F = lsops.pinv(A, method=method, min_norm=False)
    assert error(A @ (F @ b), A @ lapack(A, b)) < 1e-12
    assert lsops.check_adjoint(F) < 1e-12


@methods
@pytest.mark.parametrize("name", STORED)
def test_stored_problems(method, name, stored):
    A, b, x, rank = map(stored(name).get, ("A", "b", "x", "rank"))
    F = lsops.pinv(A, method=method)
    assert F.rank == rank
    assert np.linalg.norm(A @ (F @ b - x)) <= 1e-12 * np.linalg.norm(b)
    assert error(F @ b, x) < 1e-11


@pytest.mark.parametrize("method", ["qr", "auto"])
@pytest.mark.parametrize("name", NIST)
def test_nist(method, name, stored):
    problem = stored(f"nist/{name}")
    F = lsops.pinv(problem["A"], method=method)
    assert F.rank == problem["A"].shape[1]
    assert_allclose(F @ problem["b"], problem["x"], rtol=1e-10)


@pytest.mark.parametrize("name", SURVEYS)
def test_iterations_with_direct_preconditioners(name, stored):
    problem = stored(name)
    for M, most in {"cholesky": 5, "qr": 5, "lu": 500, "gauss_jordan": 200}.items():
        result = lsops.lsqr(problem["A"], problem["b"], 0, 1e-10, 1e-10, iter_lim=most, M=M)
        assert result.converged, M
        assert error(result.x, problem["x"]) < 1e-6


@pytest.mark.parametrize(
    ("name", "entries"),
    [("illc1850", 7423), ("intel", 67125), ("lp_d2q06c", 143788), ("city10000", 1068571)],
)
def test_fill_is_near_amds(name, entries, stored):
    assert lsops.pinv(stored(name)["A"], method="cholesky", ordering="amd").nnz < 1.1 * entries


def test_lu_fill_is_within_table_3(stored):
    F = lsops.pinv(stored("well1850")["A"], method="lu")
    assert F.L.nnz + F.U.nnz <= 18_270


@pytest.mark.parametrize("method", ["cholesky", "qr"])
@pytest.mark.parametrize("ordering", ["amd", "metis", "natural", "given"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_triangular_factor(method, ordering, dtype, rng):
    A, given = random_sparse(rng, 120, 70, dtype, density=0.02), rng.permutation(70)
    F = lsops.pinv(A, method=method, ordering=given if ordering == "given" else ordering)
    ordered = dense(A)[:, F.permutation]
    expected = np.linalg.cholesky(ordered.conj().T @ ordered).conj().T
    assert error(abs(dense(F.R)), abs(expected)) < 1e-13
    assert F.nnz == np.count_nonzero(expected)
    if ordering in ("natural", "given"):
        assert_array_equal(F.permutation, given if ordering == "given" else np.arange(70))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("m", "n", "rank"), [(60, 40, 40), (60, 40, 25), (400, 260, 230)])
def test_lu_factors(dtype, m, n, rank, rng):
    A = deficient(rng, m, n, rank, dtype)
    F = lsops.pinv(A, method="lu", threshold=0.25)
    assert (F.L.shape, F.U.shape) == ((m, rank), (rank, n))
    assert error(dense(F.L @ F.U), dense(A)[F.row_permutation][:, F.permutation]) < 1e-12
    assert_array_equal(np.triu(dense(F.L)), np.eye(m, rank))
    assert not np.tril(dense(F.U), -1).any()
    assert abs(F.L).max() <= 4 + 1e-12


def test_lu_answers_a_consistent_b_from_the_factors_alone(rng):
    A, x = random_sparse(rng, 200, 60, density=0.05), normal(rng, 60)
    F = lsops.pinv(A, method="lu")
    entries = F.nnz
    assert error(F @ (A @ x), x) < 1e-13
    assert F.nnz == entries
    b = A @ x + 1e-10 * normal(rng, 200)
    assert error(F @ b, lapack(A, b)) < 1e-13
    assert F.nnz > entries


@pytest.mark.parametrize(("method", "keep_q"), [("cholesky", None), ("qr", False), ("qr", True)])
@pytest.mark.parametrize("name", ["grid3d", "tomography", "tall", "panel"])
def test_large_fronts_and_threads(method, keep_q, name, eager_threads):
    A, b, x = getattr(lsops.gallery, name)(scale={"tall": 0.01, "tomography": 0.02}.get(name, 0.08))
    A = A * (1 + 1j) if name == "tomography" else A
    first, second = (lsops.pinv(A, method=method, keep_q=keep_q, workers=3) @ b for _ in range(2))
    assert_array_equal(first, second)
    assert error(A @ first, A @ x / (1 + 1j if name == "tomography" else 1)) < 1e-12


def test_one_operator_from_many_threads(rng):
    A, B = deficient(rng, 90, 60, 50), normal(rng, (16, 90))
    F = lsops.pinv(A, method="lu")
    with ThreadPoolExecutor(8) as pool:
        assert error(np.array(list(pool.map(F.matvec, B))), lapack(A, B.T).T) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_right_hand_side_known_in_advance(dtype, rng):
    A, B = random_sparse(rng, 900, 30, dtype), normal(rng, (900, 2), complex)
    F = lsops.pinv(A, method="qr", damp=0.1, rhs=B)
    assert error(F @ B, lapack(A, B, 0.1)) < 1e-13
    assert error(F @ B[::-1], lapack(A, B[::-1], 0.1)) < 1e-13


@methods
@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_refactor_reuses_the_analysis(method, shape, rng, monkeypatch):
    A, b = random_sparse(rng, *shape), normal(rng, shape[0])
    F, expected = lsops.pinv(A, method=method, damp=0.1), lapack(A, b, 0.1)
    if method != "lu":
        monkeypatch.delattr(analyses, "analyse")
    A.data[:] = normal(rng, A.nnz) * (rng.random(A.nnz) < 0.9)
    A.eliminate_zeros()
    assert error(F.refactor(A) @ b, lapack(A, b, 0.1)) < 1e-12
    assert error(F @ b, expected) < 1e-12
    with pytest.raises(ValueError, match="same sparsity pattern"):
        F.refactor(np.ones(shape))


@methods
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_covariance_of_a_wide_matrix_with_an_empty_column(method, seed):
    A = dense(deficient(np.random.default_rng(seed), 12, 18, 11, complex))
    A[:, seed] = 0
    inverse = np.linalg.pinv(A, 1e-12)
    assert (
        error(lsops.pinv(A, method=method).covariance(range(18)), inverse @ inverse.conj().T)
        < 1e-10
    )


def test_null_space_too_large_to_store(rng):
    blocks = [rng.integers(1, 9, (3, 1)) * rng.integers(1, 9, (1, 2)) for _ in range(2500)]
    b = normal(rng, (2500, 3))
    F = lsops.pinv(sp.block_diag([sp.coo_array(block) for block in blocks]))
    assert F.rank == 2500
    assert error(F @ b.ravel(), np.ravel(list(map(lapack, blocks, b)))) < 1e-12


@methods
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (4, 3), (2, 3)])
def test_empty_and_zero(method, shape):
    F = lsops.pinv(sp.csr_array(shape), method=method)
    assert (F.rank, F.nullspace().shape) == (0, (shape[1], shape[1]))
    assert_array_equal(F @ np.ones(shape[0]), np.zeros(shape[1]))
    assert_array_equal(F.solve(np.ones(shape[0])), np.zeros(shape[1]))


def test_repr(rng):
    assert "by qr, rank 2, 3 entries (fill" in repr(lsops.pinv(normal(rng, (5, 2)), method="qr"))


@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_factor_too_large_is_refused(method, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2**30)
    n = 40_000
    star = sp.hstack([sp.csr_array(np.ones((n, 1))), sp.eye_array(n)])
    with pytest.raises(MemoryError, match=r"800,060,001 entries needs .* GiB.*lsqr"):
        lsops.pinv(sp.vstack([star, star]), method=method, ordering="natural")


@pytest.mark.parametrize(
    ("arguments", "exception", "complaint"),
    [
        ({"method": "svd"}, ValueError, "unknown method 'svd'; expected one of"),
        ({"ordering": "colamd"}, ValueError, "unknown ordering"),
        ({"ordering": [0, 0]}, ValueError, "lacks 1"),
        ({"ordering": [0.0, 1.0]}, ValueError, "permutation of 2 integers"),
        ({"threshold": 0}, ValueError, "threshold must be above 0"),
        ({"weights": [1, -1, 1]}, ValueError, r"weights\[1\] is -1"),
        ({"weights": [1, 1]}, ValueError, r"weights must have shape \(3,\) or \(3, 3\)"),
        ({"weights": np.triu(np.ones((3, 3)))}, ValueError, "Hermitian"),
        ({"weights": scipy.linalg.toeplitz([1, 2, 0])}, ValueError, "positive definite"),
        ({"constraints": np.ones((1, 3))}, ValueError, "constraints must have 2 columns"),
        ({"A": matrix_free(np.eye(3)), "method": "qr"}, TypeError, "needs the entries"),
    ],
)
def test_bad_arguments(arguments, exception, complaint):
    with pytest.raises(exception, match=complaint):
        lsops.pinv(**{"A": np.eye(3, 2)} | arguments)


def test_nonfinite_b_is_named():
    with pytest.raises(ValueError, match=r"b\[1\] is NaN"):
        lsops.pinv(np.eye(3)) @ [0, np.nan, 0]
