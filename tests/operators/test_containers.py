"""The tables and arrays of other packages."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import error, lapack, normal, random_sparse
from numpy.testing import assert_array_equal

import lsops


def entries(A):
    return lsops.operator(A) @ np.eye(A.shape[1])


def test_every_kind_of_column_is_read():
    frame = pd.DataFrame(
        {
            "flag": pd.arrays.SparseArray([True, False, False]),
            "count": pd.arrays.SparseArray([0, 0, 5]),
            "ones": pd.arrays.SparseArray([1.0, 2.0, 1.0], fill_value=1.0),
            "full": pd.arrays.SparseArray([3.0, 0.0, 4.0]),  # its fill value is NaN
            "nullable": pd.array([1, 0, 2], "Int64"),
            "maybe": pd.array([True, True, False], "boolean"),
            "plain": [0.5, 0, 2j],
        }
    )
    truth = [[1, 0, 1, 3, 1, 1, 0.5], [0, 0, 2, 0, 0, 1, 0], [0, 5, 1, 4, 2, 0, 2j]]
    assert_array_equal(entries(frame), truth)
    assert_array_equal(entries(frame.iloc[:, 4:]), np.array(truth)[:, 4:])
    assert lsops.operator(frame[["full"]].astype("Sparse[float32]")).dtype == np.float32
    with pytest.raises(TypeError, match="A must be an array of numbers"):
        lsops.operator(frame.assign(name=["a", "b", "c"]))


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_mixed_frame_is_never_made_dense(fill, rng):
    m, n = 20_000, 300
    frame = pd.get_dummies(pd.Series(rng.integers(0, n, m)), sparse=True, dtype=float)
    frame["slope"] = rng.normal(size=m)
    if np.isnan(fill):
        columns = (np.r_[column, np.full(m - n, fill)] for column in np.eye(n))
        frame = pd.DataFrame(dict(enumerate(map(pd.arrays.SparseArray, columns))))
    b = rng.normal(size=m)
    lsops.lstsq(frame, b, missing="drop")
    tracemalloc.start()
    try:
        result = lsops.lstsq(frame, b, missing="drop")
        assert tracemalloc.get_traced_memory()[1] < 8 * m * n / 3
    finally:
        tracemalloc.stop()
    used = np.isfinite(result.residual)
    assert used.sum() == (n if np.isnan(fill) else m)
    A = frame.to_numpy(float)[used]
    assert error(result.x, np.linalg.pinv(A.T @ A, 1e-10) @ A.T @ b[used]) < 1e-8


def test_a_fill_value_of_nan_is_missing_and_not_zero():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": pd.arrays.SparseArray([1, np.nan, 2])})
    with pytest.raises(ValueError, match=r"A\[1, 1\] is NaN"):
        lsops.lstsq(frame, [1, 2, 3])


@pytest.mark.parametrize("layout", ["coo", "gcxs", "dok"])
def test_pydata_sparse(layout, rng):
    sparse = pytest.importorskip("sparse")
    A, b, w = random_sparse(rng, 12, 5), normal(rng, 12), rng.uniform(1, 2, 12)
    given, W = (sparse.COO.from_scipy_sparse(M).asformat(layout) for M in (A, sp.diags_array(w)))
    x = lsops.lstsq(given, sparse.COO.from_numpy(b), weights=W).x
    assert error(x, lapack(A * w[:, None] ** 0.5, b * w**0.5)) < 1e-12
    assert error(lsops.lsqr(lsops.RowBlocks([given]), b, atol=1e-13).x, lapack(A, b)) < 1e-10
    with pytest.raises(ValueError, match="fill value is 1"):
        lsops.operator(sparse.COO.from_numpy(np.eye(2), fill_value=1))


def test_pandas_is_not_imported():
    program = "import sys, lsops; lsops.operator([[1]]); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
