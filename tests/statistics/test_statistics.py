"""Variances, standard errors and condition numbers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import (
    METHODS,
    NIST,
    SURVEYS,
    deficient,
    dense,
    error,
    matrix_free,
    normal,
    random_sparse,
    undetermined_if,
)
from numpy.testing import assert_allclose

import lsops

CASES = [
    "plain",
    "weights",
    "matrix weights",
    "damp",
    "constraints",
    "dense rows",
    "deficient",
    "wide",
    "wide damp",
    "all",
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", CASES)
def test_uncertainty_matches_a_dense_inverse(method, dtype, case, rng):
    m, n = (110, 150) if "wide" in case else (260, 150)
    A, root, options = random_sparse(rng, m, n, dtype, 0.008), np.eye(m), {}
    if case in ("dense rows", "all"):
        A = sp.vstack(
            [A[:-2] @ sp.diags_array(1.0 * (np.arange(n) > 0)), normal(rng, (2, n), dtype)]
        )
    if case == "deficient":
        A = sp.hstack([A[:, :-4], A[:, :3] + A[:, 3:6], 0 * A[:, :1]])
    if case in ("weights", "all"):
        root = np.diag(rng.uniform(0.1, 3, m))
        options["weights"] = root.diagonal() ** 2
    if case == "matrix weights":
        root = 2 * np.eye(m) + np.diag(normal(rng, m - 1, dtype), 1) / 3
        options["weights"] = sp.csr_array(root.conj().T @ root)
    damp, N = 0.5 * ("damp" in case), np.eye(n)
    if case in ("constraints", "all"):
        B = sp.vstack([random_sparse(rng, 20, n, dtype, 0.01), normal(rng, (1, n))])
        options["constraints"], N = B, scipy.linalg.null_space(dense(B))
    inverse = N @ np.linalg.pinv(np.vstack([root @ A, damp * np.eye(n)]) @ N, 1e-12)
    covariance = inverse @ inverse.conj().T

    F = lsops.pinv(A, method=method, damp=damp, min_norm=False, **options)
    with undetermined_if(case in ("deficient", "wide")):
        assert error(F.variances(), covariance.diagonal().real) < 1e-10
        assert error(F.covariance([7, 0, -1]), covariance[np.ix_([7, 0, -1], [7, 0, -1])]) < 1e-10
    assert error(F.leverage(), (A @ inverse[:, :m] @ root).diagonal()) < 1e-10


@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_variances_with_wide_blocks(method):
    A = lsops.gallery.grid3d(scale=0.03).A
    assert_allclose(
        lsops.pinv(A, method=method).variances(),
        np.linalg.inv(dense(A.T @ A)).diagonal(),
        rtol=1e-9,
    )


@pytest.mark.parametrize("name", SURVEYS)
def test_surveys(name, stored):
    A = stored(name)["A"]
    inverse = np.linalg.inv(np.linalg.qr(dense(A), mode="r"))
    result = lsops.variances(A)
    assert result.exact
    assert_allclose(result, (inverse**2).sum(axis=1), rtol=1e-8)
    assert lsops.condest(A) == pytest.approx(np.linalg.cond(dense(A)), rel=0.05)


@pytest.mark.parametrize("name", NIST)
def test_nist(name, stored):
    problem = stored(f"nist/{name}")
    result = lsops.lstsq(problem["A"], problem["b"], se=True)
    assert result.converged
    assert_allclose(result.x, problem["x"], rtol=1e-10)
    assert_allclose(result.se, problem["se"], rtol=1e-6 if name == "filip" else 1e-9, atol=1e-60)


@pytest.mark.parametrize("options", [{}, {"method": "lu"}, {"M": "diagonal", "rtol": 1e-11}])
@pytest.mark.parametrize("rank", [12, 9])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_standard_errors_match_statsmodels(options, rank, rng):
    A, b, weights = (
        deficient(rng, 80, 12, rank),
        normal(rng, 80),
        rng.random(80) * (np.arange(80) > 5),
    )
    expected = sm.WLS(b[6:], dense(A)[6:], weights[6:]).fit().bse
    with undetermined_if(rank < 12):
        fit = lsops.lstsq(A, b, weights=weights, se=True, **options)
    assert_allclose(fit.se, expected, rtol=1e-9)


def test_a_constraint_returns_a_degree_of_freedom(rng):
    A, b = normal(rng, (30, 4)), normal(rng, 30)
    result = lsops.lstsq(A, b, constraints=([[0, 0, 0, 1], [0, 0, 0, 2]], [0, 0]), se=True)
    assert_allclose(result.se, [*sm.OLS(b, A[:, :3]).fit().bse, 0], atol=1e-14)


def test_identity_has_unit_variances():
    assert_allclose(lsops.variances(matrix_free(np.eye(10))).values, 1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [0, 2])
def test_random_error_bars_cover_as_they_claim(dtype, damp, rng):
    A = random_sparse(rng, 2400, 1200, dtype, 0.001)
    truth = np.linalg.inv(dense(A.conj().T @ A) + damp**2 * np.eye(1200)).diagonal().real
    result = lsops.variances(matrix_free(A), damp=damp, method="random", samples=20)
    low, high = result.interval(0.9)
    assert not result.exact
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.9, abs=0.03)
    assert np.mean(result.values / truth) == pytest.approx(1, abs=0.03)
    assert np.std((result.values - truth) / truth) == pytest.approx(
        np.mean(result.error / result.values), rel=0.1
    )


@pytest.mark.parametrize("method", ["factor", "iterative"])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize("damp", [0, 0.05])
@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_condest(method, shape, damp, form, rng):
    A = random_sparse(rng, *shape, complex) @ sp.diags_array(np.logspace(0, -2, shape[1]))
    sigmas = scipy.linalg.svdvals(
        np.vstack([dense(A), damp * np.eye(shape[1])]) if damp else dense(A)
    )
    result = lsops.condest(form(A), damp=damp, method=method)
    assert not result.is_lower_bound
    assert_allclose(
        [result.sigma_max, result.sigma_min, result],
        [*sigmas[[0, -1]], sigmas[0] / sigmas[-1]],
        rtol=0.05,
    )


def test_condest_flags_a_lower_bound(rng):
    A = sp.diags_array(np.logspace(0, -8, 500))
    result = lsops.condest(A, method="iterative", iter_lim=30)
    assert result.is_lower_bound
    assert 10 < result < 1e8
    assert lsops.condest(deficient(rng, 9, 6, 4)) == np.inf
