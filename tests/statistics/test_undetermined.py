"""Standard errors beside dependent columns, and the marks on what the data do not determine."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import dense, matrix_free, random_sparse, undetermined_if, with_spectrum
from numpy.testing import assert_allclose, assert_array_equal

import lsops


def panel(rng, unit=1.0):
    """A covariate that varies, one that is constant within each person, and their effects."""
    person = np.arange(300) // 5
    covariates = np.c_[rng.normal(size=300), unit * rng.uniform(8, 18, 60)[person]]
    return sp.hstack([covariates, sp.eye_array(60, format="csr")[person]], "csr")


FORMS = {
    "sparse": lambda A: A,
    "dense": dense,
    "operator": matrix_free,
    "blocks": lambda A: lsops.RowBlocks([A[:100], A[100:]]),
}


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("form", FORMS)
def test_an_absorbed_column_in_any_units(form, unit, rng):
    A, b = panel(rng, unit), rng.normal(size=(300, 2))
    with pytest.warns(RuntimeWarning, match="do not determine columns 1, 2, .* 53 more") as caught:
        fit = lsops.lstsq(FORMS[form](A), b, se=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(fit.undetermined.T, [np.arange(62) > 0] * 2)
    regular = lsops.lstsq(A[:, np.arange(62) != 1], b, se=True)
    assert not regular.undetermined.any()
    assert_allclose(fit.se[0], regular.se[0], rtol=1e-8)
    assert lsops.lstsq(A, b).undetermined is None


def test_labels_and_columns_with_their_own_gaps(rng):
    A = pd.DataFrame({"dose": rng.normal(size=20), "rare": np.arange(20) < 2})
    b = rng.normal(size=(20, 2))
    b[:2, 1] = np.nan
    with pytest.warns(RuntimeWarning, match="column 'rare'"):
        fit = lsops.lstsq(A, b, missing="drop", se=True)
    assert fit.undetermined.tolist() == [[False, False], [False, True]]
    with pytest.warns(RuntimeWarning, match="column 'rare'"):
        assert lsops.variances(A[2:]).undetermined.tolist() == [False, True]
    F = lsops.pinv(A[2:])
    with pytest.warns(RuntimeWarning, match="column 'rare'"):
        F.variances()
    assert_allclose(F.covariance([0]), 1 / (A.dose[2:] ** 2).sum())  # which warns of no other


def test_a_kronecker_product(rng):
    left = rng.normal(size=(9, 2))[:, [0, 1, 1]]
    with pytest.warns(RuntimeWarning, match="columns 2, 3, 4, 5,"):
        lsops.pinv(lsops.kron(left, rng.normal(size=(7, 2)))).variances()


def test_only_a_bound_that_holds_determines_anything(rng):
    t, u, v = rng.normal(size=(3, 80))
    b = t + u - v + 0.1 * rng.normal(size=80)
    with undetermined_if():
        fit = lsops.lstsq(np.c_[t, -t, u, v, v], b, bounds=(0, np.inf), se=True)
    assert fit.undetermined.tolist() == [True, True, False, False, False]
    assert_allclose(fit.se[2], lsops.lstsq(np.c_[t, u], b, se=True).se[1])


@pytest.mark.parametrize("damp", [0, 1e-9, 1e-20])
def test_selected_inversion_beside_hundreds_of_copies(damp, rng, monkeypatch):
    monkeypatch.setattr("lsops._direct.uncertainty._is_small", lambda core, count: False)
    X, source = random_sparse(rng, 900, 300, density=0.003), np.r_[:300, rng.integers(99, size=200)]
    units = np.exp2(rng.integers(-3, 4, 500)) if damp else 10 ** rng.uniform(-8, 8, 500)
    shares = units**2 / (totals := np.bincount(source, units**2)[source])
    truth = np.linalg.inv(dense(X.T @ X)).diagonal()[source] * shares / totals
    with undetermined_if(not damp):
        found = lsops.variances(X[:, source] @ sp.diags_array(units), damp=damp)
    assert_allclose(found.values, truth + (damp and (1 - shares) / damp**2), rtol=1e-5)
    assert_array_equal(found.undetermined, (np.bincount(source)[source] > 1) & (not damp))


def test_a_loose_tolerance_does_not_pass_for_noise(rng):
    A = random_sparse(rng, 200, 80)
    b = A @ np.ones(80) + 1e-5 * rng.normal(size=200)
    loose = lsops.lstsq(A, b, method="lsqr", rtol=1e-2, se=True)
    assert_allclose(loose.se, lsops.lstsq(A, b, se=True).se, rtol=1e-6)


def test_too_little_memory_to_plan_a_factor(rng, monkeypatch):
    A = sp.csr_array(with_spectrum(rng, 100, 40, np.logspace(0, -12, 40)))
    b, truth = rng.normal(size=100), lsops.variances(A).values
    with pytest.warns(lsops.ConvergenceWarning):
        se = lsops.lstsq(A, b, memory=0, se=True).se
    assert_allclose(se / se[0], np.sqrt(truth / truth[0]), rtol=1e-3)
    monkeypatch.setitem(lsops.variances.__globals__, "_FEW_BYTES", 0)
    with pytest.warns(RuntimeWarning) as caught:
        assert np.isnan(lsops.lstsq(A, b, memory=0, se=True).se).all()
    assert "errors are NaN, as the variances cannot be sampled" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("form", ["sparse", "dense", "operator"])
@pytest.mark.parametrize("origin", [2000, 45_000])
def test_covariance_beside_trends_from_a_far_origin(form, origin, rng):
    unit, t, x = np.eye(25)[np.arange(150) // 6], np.arange(150.0) % 6, rng.normal(size=150)
    near, far = (
        sp.csr_array(np.c_[x, unit, unit * s[:, None], unit * s[:, None] ** 2])
        for s in (t, t + origin)
    )
    r = lsops.lstsq(near, x + rng.normal(size=150)).residual
    expected = lsops.covariance(near, r, columns=[0], kind="HC1")
    assert_allclose(lsops.covariance(FORMS[form](far), r, columns=[0], kind="HC1"), expected, 1e-5)


@pytest.mark.parametrize("form", ["sparse", "dense", "operator"])
@pytest.mark.parametrize("columns", [[7, 8], [2, 5, 8], [1, 3, 4]])
def test_effects_stay_undetermined_together_beside_a_time_stamp(columns, form, rng):
    sites = sp.eye_array(7, format="csr")[np.arange(400) % 7]
    A = sp.hstack([np.c_[np.ones(400), 1.6e9 + rng.integers(0, 500, 400)], sites], "csr")
    residual = lsops.lstsq(A, rng.normal(size=400)).residual
    with pytest.warns(RuntimeWarning, match="do not determine"):
        block = lsops.covariance(FORMS[form](A), residual, columns=columns)
    assert_array_equal(np.isnan(block.diagonal()), np.array(columns) != 1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("is_constrained", [False, True])
def test_the_rounding_in_a_streamed_triangle_is_not_data(seed, is_constrained):
    rng = np.random.default_rng(seed)
    z, b = 1.0 * rng.integers(1, 999, 40), rng.normal(size=40)
    A = np.c_[np.ones(40), 1.7e9 + rng.integers(86_400, size=40), z, 3600 * z]
    constraints = (A[:1], b[:1]) if is_constrained else None
    with undetermined_if():
        fit = lsops.lstsq(lsops.RowBlocks([A[:15], A[15:]]), b, constraints=constraints, se=True)
    assert fit.undetermined.tolist() == [False, False, True, True]
