"""`nnls` and `lsq_linear`, against SciPy's."""

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from helpers import dense, error, matrix_free, random_sparse

import lsops


@pytest.mark.parametrize("form", [dense, sp.csc_matrix, matrix_free])
@pytest.mark.parametrize("shape", [(300, 120), (15, 40)])
def test_nnls_is_scipys(rng, form, shape):
    A, b = random_sparse(rng, *shape), rng.normal(size=shape[0])
    (x, size), least = lsops.nnls(form(A), b), so.nnls(dense(A), b)[1]
    # The x of SciPy 1.15.0's nnls can be wrong for a wide A.
    truth = so.lsq_linear(dense(A), b, (0, np.inf), method="bvls", tol=1e-14).x
    assert size == pytest.approx(least, abs=1e-9)
    assert error(A @ x, A @ truth) < 1e-7
    assert x.min() == 0
    assert np.count_nonzero(x) <= shape[0]  # a vertex, as SciPy's is


@pytest.mark.parametrize("form", [dense, sp.csr_array, matrix_free])
@pytest.mark.parametrize("bounds", [(-0.1, 0.2), so.Bounds([-99] * 30, 99)])
def test_lsq_linear_is_scipys(rng, form, bounds):
    A, b = random_sparse(rng, 90, 30), rng.normal(size=90)
    ours, theirs = lsops.lsq_linear(form(A), b, bounds), so.lsq_linear(dense(A), b, bounds, "bvls")
    assert set(ours) == set(theirs)
    for name in "x", "fun", "cost", "optimality", "active_mask", "status", "success":
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-7, err_msg=name)
    assert error(ours.unbounded_sol[0], theirs.unbounded_sol[0]) < 1e-7


def test_limits_on_the_steps(rng, capsys):
    A = np.exp(-(np.subtract.outer(np.arange(80), 2 * np.arange(40)) ** 2) / 20)
    b = A @ rng.random(40) + rng.normal(size=80)
    with pytest.raises(RuntimeError, match="Maximum number of iterations"):
        lsops.nnls(A, b, maxiter=1)
    fit = lsops.lsq_linear(A, b, (0, 1), max_iter=1, verbose=1)
    assert (fit.status, fit.success, fit.nit) == (0, False, 1)
    assert 0 <= fit.x.min() <= fit.x.max() <= 1
    assert fit.message in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("nnls", ([1, 2], [1, 2])),
        ("nnls", (np.eye(2), np.eye(2))),
        ("nnls", (np.eye(2), [1, 2, 3])),
        ("nnls", (np.eye(2), [1, np.nan])),
        ("lsq_linear", (np.eye(2), np.eye(2))),
        ("lsq_linear", (np.eye(2), [1, 2], (1, 0))),
        ("lsq_linear", (np.eye(2), [1, 2], ([0, 0, 0], 1))),
        ("lsq_linear", (np.eye(2), [1, 2], (0, 1), "simplex")),
        ("lsq_linear", (np.eye(2), [1, 2], (0, 1), "trf", 1e-10, "cg")),
    ],
)
def test_what_scipy_refuses_is_refused(name, arguments):
    for module in so, lsops:
        with pytest.raises(ValueError):
            getattr(module, name)(*arguments)
