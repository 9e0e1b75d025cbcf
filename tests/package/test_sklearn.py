import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from helpers import error
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import lsops
from lsops.sklearn import LeastSquares


def design(name, rng):
    if name == "words":
        return rng.poisson(3 / np.arange(1, 201), (60, 200)).astype(float)
    X = rng.normal(size=(200, 3))
    effects = [np.eye(levels)[rng.integers(levels, size=200)] for levels in (30, 4)]
    extra = {
        "plain": [],
        "effects": effects,
        "dates": [738_000 + rng.integers(365, size=200), *effects],
        "repeats": [X[:, 0], np.full(200, 0.1), np.zeros(200)],
    }
    return np.column_stack([X, *extra[name]])


def assert_same_model(found, truth):
    assert found.coef_.shape == truth.coef_.shape
    assert error(found.coef_, truth.coef_) < 1e-8
    assert np.allclose(found.intercept_, truth.intercept_, 1e-8, 1e-8)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.5}, {"positive": True}])
def test_check_estimator(options):
    check_estimator(LeastSquares(**options), on_skip=None)


@pytest.mark.parametrize("name", ["plain", "effects", "dates", "repeats", "words"])
@pytest.mark.parametrize("alpha", [0, 1e-3, 10])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_matches_dense_sklearn(name, alpha, fit_intercept, is_weighted, rng):
    X = design(name, rng)
    y = 100 + rng.normal(size=(len(X), 2) if is_weighted else len(X))
    weights = rng.integers(4, size=len(X)) if is_weighted else None
    if name == "dates" and not fit_intercept:
        X[:, 3] -= 738_000  # beyond the reach of the reference
    peer = Ridge(alpha, solver="svd") if alpha else LinearRegression()
    truth = peer.set_params(fit_intercept=fit_intercept).fit(X, y, weights)
    for form in (np.array, sp.csr_matrix, sp.coo_array):
        model = LeastSquares(alpha, fit_intercept).fit(form(X), y, weights)
        assert_same_model(model, truth)
        assert error(model.predict(form(X)), truth.predict(X)) < 1e-9


def test_a_vanishing_penalty_gives_the_least_norm(rng):
    X, y = design("effects", rng), rng.normal(size=200)
    for alpha in (1e-9, 1e-13, 1e-30):
        assert_same_model(LeastSquares(alpha).fit(sp.csr_array(X), y), LinearRegression().fit(X, y))


def test_a_penalty_for_each_target(rng):
    X, Y = design("effects", rng), rng.normal(size=(200, 3))
    assert_same_model(LeastSquares([1, 5, 1]).fit(X, Y), Ridge(np.array([1, 5, 1])).fit(X, Y))


@pytest.mark.parametrize("alpha", [0, 2])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_positive(alpha, fit_intercept, rng):
    X = design("effects", rng)[:, :20]
    Y, w = X @ rng.normal(size=(20, 2)) - 5 + rng.normal(size=(200, 2)), rng.random(200)
    x_mean, y_mean = (fit_intercept * np.average(Z, axis=0, weights=w) for Z in (X, Y))
    A = np.vstack([np.sqrt(w)[:, None] * (X - x_mean), alpha**0.5 * np.eye(20)])
    sides = np.pad(w**0.5 * (Y - y_mean).T, [(0, 0), (0, 20)])
    truth = np.array([scipy.optimize.nnls(A, side)[0] for side in sides])
    for form in (np.array, sp.csc_array):
        model = LeastSquares(alpha, fit_intercept, positive=True).fit(form(X), Y, w)
        assert (model.coef_ >= 0).all()
        assert error(model.coef_, truth) < 1e-8
        assert np.allclose(model.intercept_, y_mean - truth @ x_mean, 1e-8, 0)


def test_in_a_pipeline(rng):
    frame = pd.DataFrame({"shop": rng.choice(list("abcdefg"), 99), "day": rng.integers(5, size=99)})
    y = pd.Series(rng.normal(size=99))
    ours = make_pipeline(OneHotEncoder(), LeastSquares()).fit(frame, y)
    dense = make_pipeline(OneHotEncoder(sparse_output=False), LinearRegression()).fit(frame, y)
    assert_same_model(ours[-1], dense[-1])


def test_data_frames(rng):
    table = pd.DataFrame({"price": rng.random(99), "shop": rng.choice(list("abcdefg"), 99)})
    X, y = pd.get_dummies(table, sparse=True), pd.Series(rng.normal(size=99))
    model, truth = LeastSquares(1).fit(X, y), Ridge(1).fit(pd.get_dummies(table), y)
    assert_same_model(model, truth)
    assert model.feature_names_in_.tolist() == X.columns.tolist()
    assert error(model.predict(X), truth.predict(pd.get_dummies(table))) < 1e-9
    assert_same_model(LeastSquares(1).fit(X, y.set_axis(y.index + 500)), truth)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X.iloc[:, ::-1])
    with pytest.raises(ValueError, match="y has the same labels in another order"):
        model.fit(X, y.sort_values())


def test_single_precision(rng):
    X, y = design("effects", rng).astype("f"), rng.normal(size=200)
    model = LeastSquares().fit(sp.csr_array(X), y)
    assert model.coef_.dtype == np.float32
    assert error(model.coef_, LinearRegression().fit(X.astype(float), y).coef_) < 1e-6


def test_x_stays_sparse(rng):
    m, n = 20_000, 2000
    codes, dates = rng.permutation(m) % n, 738_000.0 + rng.integers(365, size=(m, 1))
    X = sp.hstack([sp.csr_array((np.ones(m), codes, np.arange(m + 1))), dates], "csr")
    y = codes % 7 + dates[:, 0] / 100
    model = LeastSquares().fit(X, y)  # which compiles
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * m * n / 10
    assert error(model.predict(X), y) < 1e-10


@pytest.mark.parametrize(
    ("options", "weights", "complaint"),
    [
        ({"alpha": -1}, None, "alpha must be finite and non-negative"),
        ({"alpha": [1, 2]}, None, "one for each of the 1 targets"),
        ({"tol": 0}, None, "tol must be above 0"),
        ({"positive": "no"}, None, "positive must be True or False"),
        ({}, [1, -1, 1], "sample_weight must be real and non-negative"),
        ({}, [1, np.nan, 1], r"sample_weight\[1\] is NaN"),
    ],
)
def test_bad_arguments(options, weights, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        LeastSquares(**options).fit(np.eye(3), [1, 2, 3], weights)


def test_lsops_does_not_import_sklearn():
    code = "import sys, lsops, lsops._cli; print({'sklearn', 'h5py', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("alpha", [0.1, 1e4])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_wide_ridge_that_is_too_large_to_factor(alpha, is_weighted, rng, monkeypatch):
    monkeypatch.setattr("lsops._plan.constants.Steps.RIDGE", 0)
    X, y = design("words", rng), 100 + rng.normal(size=(60, 2))
    weights = rng.integers(4, size=60) * 1e-3 if is_weighted else None
    truth = Ridge(alpha, solver="svd").fit(X, y, weights)
    assert_same_model(LeastSquares(alpha).fit(sp.csc_array(X), y, weights), truth)


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize("digits", [2, 4, 6, 16])
@pytest.mark.parametrize("iterates", [False, True])
def test_a_loose_tolerance_decides_no_structure(tol, digits, iterates, rng, monkeypatch):
    if iterates:
        monkeypatch.setattr("lsops._linear_model.lstsq", partial(lsops.lstsq, method="lsqr"))
    shares = rng.dirichlet(np.full(30, 2.0), 200).round(digits)
    X = np.c_[shares, rng.normal(50, 4, 200)]
    y = X[:, -1] + 10 ** min(digits, 6) * shares.sum(axis=1) + rng.normal(size=200)
    exact = LinearRegression(tol=1e-12).fit(X, y).predict(X)
    misses = LeastSquares(tol=tol).fit(X, y).predict(X) - exact
    assert np.linalg.norm(misses) <= tol * np.linalg.norm(y - y.mean())


@pytest.mark.parametrize("form", ["array", "sparse", "frame"])
@pytest.mark.parametrize("concentration", [1, 3000])
def test_single_rounding_is_not_rank(form, concentration, rng):
    """Shares that hardly vary, and one temperature on two scales, are near the intercept."""
    celsius, counts = rng.normal(20, 0.5, 200), rng.integers(9, size=200)
    X = np.c_[rng.dirichlet(np.full(4, concentration), 200), celsius, celsius + 273.15, counts]
    y = 100 * X[:, 0] + celsius + rng.normal(size=200)
    single = X.astype(np.float32)
    forms = {"array": single, "sparse": sp.csr_array(single), "frame": pd.DataFrame(single)}
    forms["frame"][6] = counts
    exact = LinearRegression(tol=1e-10).fit(X, y)
    assert error(LeastSquares().fit(forms[form], y).coef_, exact.coef_) < 1e-3
