"""Incomplete QR."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    SURVEYS,
    chain_with_a_sum,
    deficient,
    dense,
    error,
    exact_solution,
    lapack,
    matrix_free,
    normal,
    random_sparse,
)
from numpy.testing import assert_allclose

import lsops
from lsops import precond
from lsops._cli import main
from lsops._compiled import memory


def solve(A, b, M, damp=0.0):
    return lsops.lsqr(A, b, damp, 1e-13, 1e-13, 0, 2000, M=M)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("m", "damp"), [(90, 0), (90, 0.3), (30, 0.3)])
def test_without_dropping_it_is_the_exact_r(m, damp, dtype, rng):
    A = random_sparse(rng, m, 50, dtype, 0.06)
    P = precond.iqr(A, damp=damp, drop=0, fill=np.inf)
    order, scale = P._factor.order, P._factor.scale
    R = np.linalg.qr((np.vstack([dense(A), damp * np.eye(50)]) * scale)[:, order], mode="r")
    assert_allclose(dense(P._factor.R.to_scipy()), R / np.sign(np.diag(R))[:, None], atol=1e-13)


@pytest.mark.parametrize("fill", [0, 1, 5])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_fill_bounds_every_row(fill, dtype, rng):
    A, b = random_sparse(rng, 120, 60, dtype, 0.1), normal(rng, 120)
    P = pickle.loads(pickle.dumps(precond.iqr(A, drop=0, fill=fill)))
    assert P.dtype == dtype
    assert P._factor.R.above.lengths().max() == fill
    assert error(solve(A, b, P).x, lapack(dense(A).astype(complex), b)) < 1e-10
    if fill == 0:
        assert_allclose(P.normal @ np.ones(60), sp.linalg.norm(A, axis=0) ** -2.0, rtol=1e-5)


def test_entries_that_tie_for_the_last_place_are_not_all_dropped():
    assert precond.iqr(np.ones((1, 9)), drop=0, fill=3).nnz == 9 + 3


@pytest.mark.parametrize("options", [{}, {"drop": 0.3, "fill": 2}, {"drop": 0, "fill": np.inf}])
@pytest.mark.parametrize("dtype", [float, complex])
def test_never_breaks_down(options, dtype, rng):
    kahan = np.eye(70) - np.triu(np.ones((70, 70)), 1)  # singular, though no pivot is small
    columns = sp.diags_array(np.arange(40.0) % 7)
    for A in [
        *(deficient(rng, m, 40, 20, dtype) @ columns for m in (25, 60, 200)),
        *(sp.csr_array(shape, dtype=dtype) for shape in [(5, 3), (0, 3), (3, 0)]),
        *(unit * random_sparse(rng, 30, 10, dtype) for unit in (1e-150, 1e150)),
        chain_with_a_sum(300).astype(dtype),
        np.ones((9, 4), dtype),
        kahan,
    ]:
        b = A @ normal(rng, A.shape[1], dtype)
        P = precond.iqr(A, **options)
        assert np.isfinite(P @ np.ones(A.shape[1])).all()
        assert error(A @ solve(A, b, P).x, b) < 1e-8


@pytest.mark.parametrize("weight", [1, 1e6])
def test_the_traces_of_dropping_do_not_pass_for_rank(weight, rng):
    for _ in range(20):
        m, n = rng.integers(30, 150), rng.integers(30, 70)
        A = sp.diags_array(np.where(rng.random(m) < 0.1, weight, 1.0)) @ deficient(rng, m, n, 15)
        b = A @ normal(rng, n)
        assert error(A @ lsops.lsqr(A, b, 0, 0, 1e-9, 0, 2000, M="iqr").x, b) < 1e-8


def test_it_keeps_what_squaring_loses(rng):
    A, b = np.vstack([np.ones(12), 1e-9 * np.eye(12)]), np.r_[1.0, 1e-9 * normal(rng, 12)]
    result = solve(A, b, "iqr")
    assert result.itn <= 5
    assert error(result.x, exact_solution(A, b)) < 1e-5


@pytest.mark.parametrize("name", ["grid2d", "well1033", "well1850"])
def test_light_rows_are_heard_beside_heavy_ones(name, stored, rng):
    A = lsops.gallery.grid2d(0.005).A if name == "grid2d" else stored(name)["A"]
    A = sp.diags_array(np.where(rng.random(A.shape[0]) < 0.1, 1e8, 1)) @ A
    x = normal(rng, A.shape[1])
    result = lsops.lsqr(A, A @ x, 0, 0, 1e-15, 0, 60, M="iqr")
    assert error(result.x, x) < 1e-3  # which the heavy rows alone are far from telling


@pytest.mark.parametrize("name", SURVEYS)
@pytest.mark.parametrize("weight", [1, 1e8])
def test_the_surveys_with_a_tenth_of_the_rows_weighted(name, weight, stored, rng):
    A, b = stored(name)["A"], stored(name)["b"]
    weights = np.where(rng.random(len(b)) < 0.1, weight, 1.0)
    A, b = sp.diags_array(weights) @ A, weights * b
    with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
        result = lsops.lsqr(A, b, 0, 1e-10, 1e-10, 0, 150, M="iqr")
    # The rounding of heavy rows can swamp the fresh gradient that would confirm the answer.
    assert result.converged or (weight > 1 and "claimed convergence" in result.message)
    assert error(A @ result.x, A @ (lsops.pinv(A, method="qr") @ b)) < 1e-8


def test_a_fifth_of_the_entries_and_a_quarter_of_the_iterations():
    A, b, x = lsops.gallery.grid3d(0.05, rng=5)
    P = precond.iqr(A)
    result = solve(A, b, P)
    assert P.nnz <= lsops.pinv(A, method="cholesky").nnz / 5
    assert result.itn <= solve(A, b, "diagonal").itn / 4
    assert error(result.x, x) < 1e-8


def test_wherever_a_preconditioner_goes(rng, tmp_path):
    A, b = random_sparse(rng, 60, 25), normal(rng, 60)
    truth = lapack(A, b, 0.1)
    for M in ("iqr", ["diagonal", "iqr", "diagonal"], precond.iqr(A, damp=0.1).normal):
        assert error(lsops.lstsq(A, b, damp=0.1, M=M, rtol=1e-11).x, truth) < 1e-9
    assert error(lsops.compare(A, b, damp=0.1, only=["iqr"])[0].x, truth) < 1e-5
    files = [str(tmp_path / name) for name in ("A.npz", "b.npy", "x.npy")]
    sp.save_npz(files[0], A), np.save(files[1], b)
    assert main(["solve", *files[:2], "-o", files[2], "--damp", "0.1", "--precond", "iqr"]) == 0
    assert error(np.load(files[2]), truth) < 1e-6


def test_refusals(monkeypatch):
    for options in ({"drop": -1}, {"drop": 2}, {"fill": 1.5}, {"fill": -1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            precond.iqr(np.eye(2), **options)
    with pytest.raises(TypeError, match="iqr needs the entries"):
        precond.iqr(matrix_free(np.eye(2)))
    monkeypatch.setattr(memory, "capacity", lambda: 2**25)
    with pytest.raises(MemoryError, match="lower fill"):
        precond.iqr(lsops.gallery.grid3d(0.2).A, fill=np.inf)
