"""`irls`, against statsmodels and linear programming, and with gross outliers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import error, matrix_free, normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsops

LOSSES = ["huber", "tukey", "l1"]


def with_outliers(rng, m=200, n=6, dtype=float):
    A = normal(rng, (m, n), dtype)
    return A, A @ np.arange(n) + normal(rng, m, dtype) + 30 * normal(rng, m) * (rng.random(m) < 0.1)


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize(("loss", "norm"), [("huber", "HuberT"), ("tukey", "TukeyBiweight")])
def test_irls_matches_statsmodels(form, loss, norm, rng):
    A, b = with_outliers(rng)
    expected = sm.RLM(b, A, getattr(sm.robust.norms, norm)()).fit(
        tol=1e-13, conv="coefs", maxiter=500
    )
    result = lsops.irls(form(A), b, loss=loss)
    assert result.converged
    assert_allclose(result.x, expected.params, atol=1e-7)
    assert_allclose(result.weights, expected.weights, atol=1e-6)
    assert result.scale == pytest.approx(expected.scale)


@pytest.mark.parametrize("seed", range(6))
def test_l1_matches_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    A, b = with_outliers(rng) if seed % 2 else lsops.gallery.panel(scale=0.002, rng=seed)[:2]
    b = b + rng.laplace(size=b.size)
    dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1))
    result = lsops.irls(A, b, loss="l1")
    assert result.converged
    assert abs(b - A @ result.x).sum() == pytest.approx(-dual.fun, rel=1e-7)


def test_complex_l1_is_the_geometric_median():
    corners = np.exp(2j * np.pi * np.arange(3) / 3) * [1, 2, 5]  # seen at 120° from the origin
    assert abs(lsops.irls(np.ones((3, 1)), corners, loss="l1").x[0]) < 1e-3


@pytest.mark.parametrize("loss", ["huber", "tukey", "l1"])
def test_irls_on_exact_data(loss, rng):
    A = normal(rng, (40, 3))
    for x in (np.ones(3), np.zeros(3)):
        assert error(lsops.irls(A, A @ x, loss=loss).x, x) < 1e-12


def test_tukey_with_a_scale_that_rejects_the_whole_first_fit():
    fit = lsops.irls(np.ones((6, 1)), [10, 10.1, 9.9, 10, 10, 1000], loss="tukey", scale=0.1)
    assert fit.x == pytest.approx(10)


@given(
    st.integers(0, 2**32),
    st.sampled_from(LOSSES),
    st.sampled_from([1e6, 1e12, 1e20, 9.97e36, 1e300]),
    st.sampled_from([1, 1e-4]),
    st.sampled_from([0, 1e6]),
)
def test_gross_outliers_offsets_and_units_change_nothing(seed, loss, size, noise, offset):
    rng = np.random.default_rng(seed)
    m, n = 2 * rng.integers(20, 60) + 1, rng.integers(2, 6)
    A = np.c_[np.ones(m), rng.integers(-99, 100, (m, n - 1)) / 64]  # which an offset leaves exact
    b = A @ rng.normal(size=n) + noise * rng.normal(size=m)
    rows = rng.choice(m, rng.integers(1, 5), replace=False)
    signs = rng.choice([-1, 1], rows.size)
    b[rows] += 50 * noise * signs
    if loss == "l1":
        dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(n), bounds=(-1, 1))
        truth = -dual.eqlin.marginals
    else:
        norm = sm.robust.norms.HuberT() if loss == "huber" else sm.robust.norms.TukeyBiweight()
        truth = sm.RLM(b, A, norm).fit(tol=1e-13, conv="coefs", maxiter=500).params
    least = abs(b - A @ truth).sum()

    gross, units = b.copy(), 2.0 ** rng.integers(-40, 40, n)
    gross[rows] = size * signs
    fit = lsops.irls((A + offset * (np.arange(n) == 1)) * units, gross, loss=loss)
    x = fit.x * units
    x[0] += offset * x[1]
    assert fit.converged
    assert fit.weights[rows].max() < 1e-3
    if loss == "l1":
        assert abs(b - A @ x).sum() <= least * (1 + 1e-5)
    else:
        assert abs(A @ (x - truth)).max() <= 1e-4 * noise


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("form", "dtype"), [(matrix_free, float), (np.asarray, complex)])
def test_a_fill_value_among_exact_data(rng, loss, form, dtype):
    A, x = normal(rng, (60, 3), dtype), normal(rng, 3, dtype)
    for truth in x, 0 * x:
        b = A @ truth
        b[[4, 9]] = 1e20
        assert error(lsops.irls(form(A), b, loss=loss).x, truth) < 1e-7


@pytest.mark.parametrize("loss", LOSSES)
def test_large_values_that_the_model_explains_are_fitted(rng, loss):
    groups, levels = np.repeat(np.arange(6), 7), np.array([1, 2, 3, 4, 5e9, -3e12])
    b = levels[groups] + rng.normal(size=42) / 10
    b[[0, 30]] = 1e20
    fit = lsops.irls(sp.eye_array(6, format="csr")[groups], b, loss=loss)
    assert abs(fit.x - levels).max() < 0.2


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_a_damped_fit_is_stationary(rng, form):
    A, b = with_outliers(rng)
    b[3] = 1e20
    fit = lsops.irls(form(A), b, damp=2, scale=1)
    assert error(A.T @ np.clip(fit.residual, -1.345, 1.345), 4 * fit.x) < 1e-6


@pytest.mark.parametrize("loss", LOSSES)
def test_timestamps_as_a_column(rng, loss):
    t = np.arange(101.0)
    b = 3 - t / 7 + rng.normal(size=101) / 100
    b[[7, 50]] = 1e20
    near, far = (lsops.irls(np.c_[t**0, t + start], b, loss=loss).x[1] for start in (0, 1.7e9))
    assert far == pytest.approx(near, rel=1e-7)
