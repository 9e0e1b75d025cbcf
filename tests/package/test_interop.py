"""Our operators in other packages' solvers, and theirs in ours."""

import numpy as np
import pyamg
import pylops
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as linalg
from helpers import dense, error, lapack
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import OneHotEncoder

import lsops

A, B, X = lsops.gallery.grid2d(scale=0.001)
SIGMAS = np.linalg.svd(dense(A), compute_uv=False)


@pytest.mark.parametrize("solve", [linalg.lsqr, linalg.lsmr])
def test_scipy_least_squares_solvers(solve):
    P = lsops.precond.lu(A)
    assert error(P @ solve(lsops.operator(A) @ P, B, atol=1e-12, btol=1e-12)[0], X) < 1e-8


@pytest.mark.parametrize("solve", [linalg.cg, linalg.minres, linalg.gmres])
@pytest.mark.parametrize("build", [lsops.precond.ichol, lsops.precond.amg])
def test_scipy_linear_solvers(solve, build):
    x, info = solve(lsops.normal(A), A.T @ B, M=build(A).normal, rtol=1e-12)
    assert info == 0
    assert error(x, X) < 1e-8


def test_scipy_eigensolvers(rng):
    G, F, start = lsops.normal(A), lsops.pinv(A), rng.normal(size=(A.shape[1], 3))
    assert_allclose(linalg.svds(lsops.operator(A), 3, rng=rng)[1], SIGMAS[2::-1])
    assert_allclose(1 / linalg.svds(F, 2, rng=rng)[1], SIGMAS[-2:])
    assert_allclose(
        np.sort(linalg.eigsh(G, 3, sigma=0, OPinv=F.normal, v0=start[:, 0])[0]), SIGMAS[:-4:-1] ** 2
    )
    values = linalg.lobpcg(
        G, start, M=F.preconditioner.normal, largest=False, tol=1e-7, maxiter=200
    )[0]
    assert_allclose(values, SIGMAS[:-4:-1] ** 2)


def test_jacobian_in_least_squares():
    def jacobian(x):
        return lsops.operator(A @ sp.diags_array(np.cosh(x)))

    tight = {
        "gtol": 1e-12,
        "ftol": 1e-15,
        "tr_options": {"atol": 1e-12, "btol": 1e-12, "maxiter": 2000},
    }
    fit = scipy.optimize.least_squares(
        lambda x: A @ np.sinh(x) - B, np.zeros(X.size), jacobian, **tight
    )
    assert error(np.sinh(fit.x), X) < 1e-6


def test_pylops_both_ways(rng):
    blur, b = pylops.Smoothing1D(5, 60), rng.normal(size=60)
    assert error(lsops.lstsq(blur, b, damp=0.1).x, lapack(blur.todense(), b, 0.1)) < 1e-12
    ours = pylops.aslinearoperator(lsops.operator(A))
    assert (
        error(pylops.optimization.basic.cgls(ours, B, np.zeros(X.size), 900, tol=1e-24)[0], X)
        < 1e-8
    )


def test_pyamg_hierarchy_as_m():
    cycle = pyamg.ruge_stuben_solver(sp.csr_array(A.T @ A)).aspreconditioner()
    result = lsops.lsqr(A, B, atol=1e-12, iter_lim=30, M=lsops.precond.from_normal(cycle))
    assert error(result.x, X) < 1e-9


def test_one_hot_design(rng):
    design, y = (
        OneHotEncoder().fit_transform(rng.integers(0, [9, 30], (500, 2))),
        rng.normal(size=500),
    )
    expected = LinearRegression(fit_intercept=False).fit(design.toarray(), y).coef_
    assert error(lsops.lstsq(design, y).x, expected) < 1e-10
