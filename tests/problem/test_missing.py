"""Missing values, and rows that have no weight."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import METHODS, error, lapack, least_norm, matrix_free, normal
from numpy.testing import assert_allclose, assert_array_equal

import lsops

LAYOUTS = [np.asarray, sp.csr_array, sp.coo_matrix, np.ma.masked_invalid, pd.DataFrame]


@pytest.fixture
def data(rng):
    return normal(rng, (30, 4)), normal(rng, 30), rng.uniform(1, 3, 30)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e308, 9.97e36])
def test_a_row_of_zero_weight_may_hold_anything(layout, junk, data):
    A, b, w = data
    w[[3, 7, 9]] = 0
    truth = sm.WLS(b[w > 0], A[w > 0], w[w > 0]).fit()
    A[3, 1] = b[7] = junk
    for method in [*METHODS, "lsqr"]:
        result = lsops.lstsq(layout(A), b, weights=w, method=method, se=True, rtol=1e-11)
        assert error(result.x, truth.params) < 1e-10
        assert error(result.se, truth.bse) < 1e-10
        assert result.backward_error < 1e-10
        assert result.residual[9] == pytest.approx(b[9] - A[9] @ truth.params)
        assert not (abs(result.residual[[3, 7]]) < 1e30).any()
    F = lsops.pinv(layout(A), weights=w, method="qr", rhs=b)
    for x in (F @ b, F.solve(b), 2 * (F.refactor(layout(A * 1.0)) @ (b / 2))):
        assert error(x, truth.params) < 1e-12
    variances = lsops.variances(layout(A), weights=w).values
    assert error(variances, np.diag(truth.normalized_cov_params)) < 1e-12
    assert_array_equal([A[3, 1], b[7]], junk)


@pytest.mark.parametrize("layout", [*LAYOUTS, lambda A: pd.DataFrame(A).convert_dtypes()])
def test_each_column_drops_its_own_rows(layout, data, rng):
    (A, _, w), b = data, normal(rng, (30, 4))
    A[0, 2] = w[1] = b[2, 0] = b[2, 3] = b[5:9, 1] = b[29] = np.nan
    given = np.ma.masked_invalid(b)
    result = lsops.lstsq(layout(A), given, weights=pd.Series(w), missing="drop", se=True)
    assert (result.converged, result.rank) == (True, 4)
    for j in range(4):
        truth = sm.WLS(b[:, j], A, w, missing="drop").fit()
        assert error(result.x[:, j], truth.params) < 1e-12
        assert error(result.se[:, j], truth.bse) < 1e-12
    assert_allclose(result.residual, b - A @ result.x)


@pytest.mark.parametrize("layout", [matrix_free, lambda A: lsops.RowBlocks([A[:9], A[9:]])])
def test_operators_and_constraints(layout, data, rng):
    A, b, B, c = data[0], normal(rng, (30, 2), complex), np.ones((1, 4)), np.array([[1.0, 2]])
    b[4, 0] = b[20, 1] = np.nan
    x = lsops.lstsq(layout(A), b, constraints=(B, c), missing="drop", rtol=1e-11).x
    for j, kept in enumerate(np.isfinite(b).T):
        assert error(x[:, j], least_norm(A[kept], B, b[kept, j], c[:, j])) < 1e-9


def test_dropping_can_lower_the_rank():
    b = [[1, 1], [2, np.nan], [3, 3]]
    result = lsops.lstsq([[1, 0], [0, 1], [1, 0]], b, missing="drop")
    assert_allclose(result.x, [[2, 2], [2, 0]])
    assert result.rank == 1


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"b": [1, np.nan, 3]}, r"b\[1\] is NaN.*missing='drop'"),
        ({"b": np.ma.masked_equal([1, 2, 3], 3)}, r"b\[2\] is masked.*missing='drop'"),
        ({"b": pd.Series([1, None, 3], dtype="Int64")}, r"b\[1\] is NaN"),
        ({"b": [1, np.nan, 3], "weights": [0, 1, 1]}, r"b\[1\] is NaN"),
        ({"A": [[1], [1], [np.nan]], "weights": [0, 1, 1]}, r"A\[2, 0\] is NaN.*missing='drop'"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is NaN.*missing='drop'"),
        ({"b": [1, np.inf, np.nan], "missing": "drop"}, r"b\[1\] is infinity$"),
        ({"b": [[1, np.nan]] * 3, "missing": "drop"}, "no row is complete.* column 1"),
        ({"b": [np.nan, 1, 1], "missing": "drop", "weights": np.eye(3) + 1}, "weight matrix"),
        ({"weights": [[0, 1, 0], [1, 1, 0], [0, 0, 1]]}, "positive definite"),
        ({"missing": "omit"}, "unknown missing 'omit'"),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(ValueError, match=complaint):
        lsops.lstsq(**{"A": np.ones((3, 1)), "b": [1, 2, 3]} | changes)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("coupling", [0, 0.4])
def test_a_weight_matrix_with_rows_of_zeros(layout, coupling, data):
    A, b, w = data
    W, kept = np.diag(w) + coupling * (np.eye(30, k=1) + np.eye(30, k=-1)), np.arange(30) % 7 > 0
    truth = sm.GLS(b[kept], A[kept], np.linalg.inv(W[kept][:, kept])).fit()
    b[~kept] = np.nan
    result = lsops.lstsq(A, b, weights=layout(W * np.outer(kept, kept)), se=True)
    assert error(result.x, truth.params) < 1e-12
    assert error(result.se, truth.bse) < 1e-12


def test_a_number_stands_for_all_of_c(data):
    (A, b, _), B = data, np.eye(2, 4)
    truth = np.r_[3, 3, lapack(A[:, 2:], b - 3 * A[:, :2].sum(axis=1))]
    assert error(lsops.lstsq(A, b, constraints=(B, 3)).x, truth) < 1e-12
    assert error(lsops.pinv(A, constraints=B).solve(b, np.float64(3)), truth) < 1e-12
    single = [part.astype(np.float32) for part in (A, b, B)]
    assert lsops.lstsq(*single[:2], constraints=(single[2], 0)).x.dtype == np.float32
