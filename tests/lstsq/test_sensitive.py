"""Problems whose answers turn on the last digits: of weights, of a faint damping, of a rank."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import error, lapack, matrix_free

import lsops

DIRECT = ["auto", "qr", "lu", "augmented"]


def paired(rng, offset, count=12):
    """Return times measured twice, weights, and a residual that is exactly orthogonal to them."""
    times = offset + rng.integers(0, 20, count).repeat(2)
    weights = rng.integers(1, 8, (count, 2)).astype(float)
    residual = weights[:, ::-1] * [1, -1] * rng.integers(-3, 4, (count, 1))
    return np.c_[np.ones(2 * count), times], weights.ravel(), residual.ravel()


def weighted_error(A, w, b, x, best):
    return np.linalg.norm(np.sqrt(w) * (A @ (x - best))) / np.linalg.norm(np.sqrt(w) * b)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("offset", [1e9, 1.7e12])
def test_weights_are_not_rounded_into_the_fit(offset, phase, method, rng):
    A, w, residual = paired(rng, offset)
    result = lsops.lstsq(phase * A, b := phase * (7 + residual), weights=w, method=method)
    assert result.converged
    assert weighted_error(A, w, b, result.x, [7, 0]) < 1e-12


def test_nor_by_an_inverse_or_on_a_wide_matrix(rng):
    A, w, residual = paired(rng, 1e11)
    b = 7 + residual
    assert weighted_error(A, w, b, lsops.pinv(A, weights=w) @ b, [7, 0]) < 1e-12
    wide = np.hstack([A, np.zeros((len(A), 30))])
    result = lsops.lstsq(wide, b, weights=w)
    assert weighted_error(A, w, b, result.x[:2], [7, 0]) < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"M": "qr"}, {"M": "diagonal"}], ids=["auto", "qr", "scaled"]
)
@pytest.mark.parametrize("offset", [1e4, 1e8, 1e12])
def test_rounding_by_a_weight_matrix_or_an_iteration_is_counted(offset, options, rng):
    A, w, residual = paired(rng, offset)
    W = np.diag(w)
    if not options:  # the residual stays orthogonal, as Wr is the same
        W += np.kron(np.eye(len(w) // 2), np.ones((2, 2))) * np.outer(w, w)
    with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
        result = lsops.lstsq(A, b := 7 + residual, weights=W, **options)
    miss = A @ (result.x - [7, 0])
    assert result.converged or offset > 1e4
    assert not result.converged or np.sqrt(miss @ W @ miss / (b @ W @ b)) <= 1e-8


@pytest.mark.parametrize("method", ["auto", "qr", "lu"])
@pytest.mark.parametrize("damp", 10.0 ** np.arange(-7, 1))
def test_every_faint_damping_of_an_exact_dependence_converges(damp, method, rng):
    gross, tax = 1.0 * rng.integers(10**10, size=(2, 150))
    A = np.c_[gross, tax, gross - tax, np.ones(150), rng.integers(2, size=150)]
    b = gross + 1e9 * (rng.normal(size=150) + A[:, 4])
    # In a basis of the row space, the problem has full rank.
    basis = np.linalg.svd([[1, -1, -1, 0, 0]])[2][1:].T
    scale = 1 / np.linalg.norm(A @ basis, axis=0)
    stacked = np.vstack([A @ basis, damp * np.eye(4)]) * scale
    best = basis @ (scale * lapack(stacked, np.r_[b, np.zeros(4)]))
    result = lsops.lstsq(A, b, damp=damp, method=method)
    assert result.converged
    assert np.allclose(result.x, best, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("gap", [2.0**-26, 2.0**-32, 2.0**-36])
def test_many_dependent_columns_do_not_hide_an_independent_one(gap):
    near, count = np.array([[1, 1], [1, 1 + gap], [1, 1 - gap]]), 20_000
    A = sp.block_diag([sp.kron(sp.eye_array(count), [[1, 2], [2, 4], [3, 6]]), near], "csr")
    x = np.r_[np.tile([1, 2], count), 5, -2]
    result = lsops.lstsq(A, A @ x)
    assert result.rank == count + 2
    assert abs(result.x - x).max() < 1e-6


def test_a_rounded_copy_does_not_hide_exact_columns_in_single_precision(rng):
    years, noise = 2000.0 + rng.integers(0, 3, 200), rng.normal(size=200)
    A = np.c_[np.ones(200), years, years**2, noise, noise].astype("f")
    assert lsops.pinv(A).rank == 4


@pytest.mark.parametrize("M", [None, "diagonal", "ssor", "ichol", "qr", "sketch"])
@pytest.mark.parametrize("damp", [1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("count", [3, 90])
def test_a_faint_damping_leaves_an_iteration_the_least_norm(count, damp, M, rng):
    X = sp.random_array((300, 60), density=0.1, rng=rng, data_sampler=rng.standard_normal)
    X = X.tocsr().multiply(16).rint()
    A = sp.hstack([X, X @ (rng.random((60, count)) < 0.3)], "csr") / 16
    best = np.linalg.lstsq(A.toarray(), b := rng.normal(size=300), rcond=1e-10)[0]
    options = {"method": "lsqr", "M": M} if M else {"memory": 1}
    result = lsops.lstsq(A if M else matrix_free(A), b, damp=damp, **options)
    assert result.converged
    assert error(result.x, best) < 1e-5


def test_light_rows_keep_their_share_of_a_null_vector(rng):
    edges = sp.eye_array(11, 12) - sp.eye_array(11, 12, k=1)
    weights = 100.0 ** -np.arange(0, 22, 2)
    x = lsops.lstsq(edges, b := rng.normal(size=11), weights=weights, method="qr").x
    assert error(x, lapack(edges, b)) < 1e-12


@pytest.mark.parametrize("method", ["auto", "truncated qr"])
def test_a_small_column_is_no_gap(method, rng):
    A = np.c_[1e20 * rng.normal(size=20), rng.normal(size=20)]
    with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
        result = lsops.lstsq(A, A @ [1e-20, 1], method=method)
    assert result.converged == np.allclose(result.x, [1e-20, 1], atol=0) == (method == "auto")


def test_an_iteration_under_constraints_is_held_to_the_fit_itself(rng):
    A, b = rng.normal(size=(40, 6)) * [1, 1, 1, 1, 1, 1e6], rng.normal(size=40)
    B, basis = np.ones((1, 6)), np.vstack([-np.ones(5), np.eye(5)])
    scale = 1 / np.linalg.norm(A @ basis, axis=0)
    best = np.eye(6)[0] + basis @ (scale * lapack(A @ basis * scale, b - A[:, 0]))
    result = lsops.lstsq(A, b, constraints=(B, 1), M="diagonal")
    assert result.converged
    assert np.linalg.norm(A @ (result.x - best)) <= 1e-8 * np.linalg.norm(b)


def test_shares_in_single_precision_keep_their_rank_for_a_double_b(rng):
    shares = rng.dirichlet(np.ones(5), 200)
    A, b = np.c_[shares, np.ones(200)], rng.normal(size=200) + shares[:, 0]
    result = lsops.lstsq(A.astype("f"), b)
    assert result.rank == 5
    assert error(result.x, np.linalg.lstsq(A, b, rcond=1e-10)[0]) < 1e-5


def test_a_subtotal_beside_a_time_stamp_is_found_by_iteration(rng):
    levels = [sp.eye_array(k, format="csr")[rng.permutation(2000) % k] for k in (250, 90)]
    pay, bonus, times = rng.integers(0, [[10**7], [10**4], [10**4]], (3, 2000))
    A = sp.hstack([np.c_[pay, bonus, pay + bonus, 1.6e9 + times], *levels], "csr")
    result = lsops.lstsq(A, rng.normal(size=2000), M="schur")
    assert (result.method, result.rank) == ("lsqr with schur", 342)
    assert abs(result.x[:3] @ [1, 1, -1]) < 1e-9 * np.linalg.norm(result.x[:3])
