"""Singular and ill-posed matrices, against the dense SVD."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import error, lapack, normal, recurrence, with_spectrum

import lsops

DIRECT = ["auto", "qr", "lu"]


def heat(n):
    t = (np.arange(n) + 0.5) / n
    return np.tril(scipy.linalg.toeplitz(t**-1.5 * np.exp(-0.25 / t) / n))


def wing(n):
    t = (np.arange(n) + 0.5) / n
    return t * np.exp(-np.outer(t, t * t)) / n


def inverse_laplace(n):
    t, weights = np.polynomial.laguerre.laggauss(n)
    return weights * np.exp(t - np.outer(np.linspace(0.1, 10, n), t))


def quietly(A, b, **options):
    with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
        return lsops.lstsq(A, b, **options)


def misfit(A, b, x):
    return error(A @ x, b)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize(
    "A",
    [heat(220), heat(220).T, recurrence(500, 1, -9), recurrence(400, 1, -9)[:, :-1] * 1j],
    ids=["heat", "its transpose", "recurrence", "complex"],
)
def test_a_gap_gives_the_truncated_solution(A, method, rng):
    b = normal(rng, (len(A), 2))
    result = lsops.lstsq(sp.csr_array(A), b, method=method)
    assert error(result.x, lapack(A, b)) < 1e-6
    assert result.rank == np.linalg.matrix_rank(A)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("dtype", ["d", "D"])
@pytest.mark.parametrize(
    "A",
    [wing(150), wing(90)[::2], wing(90)[:, ::2], inverse_laplace(120), scipy.linalg.hilbert(40)],
    ids=["wing", "wide", "tall", "laplace", "hilbert"],
)
def test_no_gap_gives_a_flagged_answer_of_use(A, dtype, method, rng):
    b = normal(rng, len(A), dtype)
    with pytest.warns(lsops.ConvergenceWarning, match="regularize"):
        result = lsops.lstsq(A, b, method=method)
    assert misfit(A, b, result.x) <= misfit(A, b, np.linalg.lstsq(A, b, rcond=1e-8)[0]) + 1e-6
    assert 1e-12 * np.linalg.norm(A, 2) * np.linalg.norm(result.x) < np.linalg.norm(b)


@pytest.mark.parametrize("seed", range(12))
def test_entries_of_any_size(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(60, 100, 2)
    A = (normal(rng, (m, n)) * (rng.random((m, n)) < 0.03) + np.eye(m, n))[rng.permutation(m)]
    A, b = A * 10 ** rng.uniform(-20, 0, (m, n)), normal(rng, m)
    x = quietly(sp.csr_array(A), b).x
    assert misfit(A, b, x) <= misfit(A, b, np.linalg.lstsq(A, b, rcond=1e-8)[0]) + 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.linspace(0, 2, 60)},
        {"damp": 1e-18},
        {"se": True},
        {"min_norm": False},
        {"rcond": 1e-30},
        {"constraints": (np.eye(1, 60), [3.0])},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_every_option_has_an_answer(options, rng):
    A, b = wing(60), normal(rng, 60)
    result, weights = quietly(A, b, **options), options.get("weights", 1)
    assert not result.converged
    assert np.sum(weights * result.residual**2) < np.sum(weights * b**2)
    if "constraints" in options:
        assert result.x[0] == pytest.approx(3)


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.parametrize("digits", [6, 8, 9, 10])
def test_fit_error_is_not_too_low(shape, digits, rng):
    # The last rows and columns repeat the first, so the range is known exactly.
    core = with_spectrum(rng, 20, 20, np.logspace(0, -digits, 20))
    left, right = (np.vstack([np.eye(20), np.eye(size - 20, 20)]) for size in shape)
    A, b = left @ core @ right.T, normal(rng, shape[0])
    result = quietly(A, b)
    fit = A.astype(np.longdouble) @ result.x
    actual = np.linalg.norm((fit - left @ lapack(left, b)).astype(float)) / np.linalg.norm(b)
    assert actual <= 2 * result.fit_error


@pytest.mark.parametrize("M", [None, "amg", "cholesky", "ichol", "qr"])
@pytest.mark.parametrize("seed", range(3))
def test_iteration_on_a_graded_matrix_of_low_rank(M, seed):
    rng = np.random.default_rng(seed)
    A, b = with_spectrum(rng, 40, 24, np.logspace(0, -6, 16)), normal(rng, 40)
    result = lsops.lstsq(A, b, method="lsqr", M=M)
    assert np.linalg.norm(A @ (result.x - lapack(A, b))) < 1e-8 * np.linalg.norm(b)
    assert error(result.x, lapack(A, b)) < 1e-5


def test_a_column_of_timestamps_is_not_taken_for_a_gap():
    t = np.arange(101.0)
    b = 3 - t / 7 + np.sin(5 * t) / 100
    slope = np.polyfit(t, b, 1)[0]
    with pytest.warns(lsops.ConvergenceWarning, match="rounding x spoils the fit"):
        result = lsops.lstsq(np.c_[t**0, t + 1.7e12], b)
    assert result.x[1] == pytest.approx(slope)


@pytest.mark.parametrize("seed", range(3))
def test_a_singular_value_that_shows_late_is_resolved_in_x(seed):
    rng = np.random.default_rng(seed)
    A = with_spectrum(rng, 150, 100, np.r_[np.logspace(0, -2, 80), 2e-8])
    b = A @ normal(rng, 100)
    assert error(lsops.lstsq(A, b, M="diagonal").x, lapack(A, b)) < 1e-4
