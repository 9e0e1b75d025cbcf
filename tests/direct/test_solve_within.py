"""``F.solve(b, rtol=...)``."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, deficient, dense, error, lapack, normal, random_sparse, with_spectrum
from numpy.linalg import norm

import lsops


def misfit(A, X, truth, B):
    return (norm(A @ (X - truth), axis=0) / norm(B, axis=0)).max()


@pytest.fixture
def unrefined(monkeypatch):
    """Call this to fail any solve that refines from then on."""
    return lambda: monkeypatch.setattr("lsops._direct.factorization.Factorization.solve", None)


@pytest.mark.parametrize(("dtype", "of_b"), [(float, float), (float, complex), (complex, float)])
@pytest.mark.parametrize("shape", [(150, 60), (60, 150)])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_an_easy_problem_is_not_refined(dtype, of_b, shape, damp, rng, unrefined):
    A, weights = random_sparse(rng, *shape, dtype, 0.05), rng.uniform(0.5, 2, shape[0])
    F, root = lsops.pinv(A, method="qr", damp=damp, weights=weights), np.sqrt(weights)[:, None]
    unrefined()
    for k in (1, 19):
        B = normal(rng, (shape[0], k), of_b)
        B[:, 1:2] = 0
        assert error(F.solve(B, rtol=1e-8), lapack(root * dense(A), root * B, damp)) < 1e-11
    assert F.solve(B[:, 0].tolist(), rtol=1e-8).shape == (shape[1],)


@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
def test_the_norm_is_still_least(shape, rng, unrefined):
    A, B = deficient(rng, *shape, 30), normal(rng, (shape[0], 9))
    F = lsops.pinv(A)
    unrefined()
    assert error(F.solve(B, rtol=1e-8), lapack(A, B)) < 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
def test_the_fit_is_within_rtol_at_any_condition(method, shape, rng):
    for digits in range(1, 7):
        A = with_spectrum(rng, *shape, np.logspace(0, -digits, 30))
        F = lsops.pinv(A, method=method)
        for B in (normal(rng, (shape[0], 1)), A @ normal(rng, (shape[1], 8))):
            for rtol in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-30):
                assert misfit(A, F.solve(B, rtol=rtol), F @ B, B) <= rtol


def test_rounding_that_adds_up_in_a_long_column(rng):
    m = 200_000
    A = np.column_stack([np.full(m, 0.1), 0.1 + 1e-4 * (np.arange(m) % 2)])
    F = lsops.pinv(sp.csr_array(A), method="cholesky")
    for B in (np.full((m, 1), 0.3), 0.7 + normal(rng, (m, 1))):
        for rtol in np.logspace(-5, -13, 17):
            assert misfit(A, F.solve(B, rtol=rtol), F @ B, B) <= rtol


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.usefixtures("eager_threads")
def test_threads_disk_and_pickling(is_wide, rng, tmp_path, unrefined):
    A = lsops.gallery.grid2d(0.04).A
    A = A.T if is_wide else A
    F, B = lsops.pinv(A, workers=2), normal(rng, (A.shape[0], 21))
    truth = F @ B
    unrefined()
    with ThreadPoolExecutor(3) as pool:
        columns = list(pool.map(lambda b: F.solve(b, rtol=1e-7), B.T))
    assert misfit(A, np.column_stack(columns), truth, B) < 1e-9
    for other in (pickle.loads(pickle.dumps(F)), lsops.pinv(A, scratch=tmp_path)):
        assert misfit(A, other.solve(B, rtol=1e-7), truth, B) < 1e-9


def test_extremes_types_and_refusals(rng):
    A, b = random_sparse(rng, 30, 10), normal(rng, 30)
    F, x = lsops.pinv(A), lapack(A, b)
    F.solve(b, rtol=1e-8)
    assert error(pickle.loads(pickle.dumps(F)).solve(b, rtol=1e-8), x) < 1e-12
    for unit in (1e-300, 1e300):
        assert error(F.solve(unit * b, rtol=1e-8) / unit, x) < 1e-12
        assert error(lsops.pinv(unit * A).solve(b, rtol=1e-8) * unit, x) < 1e-12
    assert lsops.pinv(A.astype("f")).solve(b.astype("f"), rtol=1e-5).dtype == np.float32
    assert F.solve(np.ones((30, 0)), rtol=1e-8).shape == (10, 0)
    constrained = lsops.pinv(A, constraints=np.ones((1, 10)))
    assert constrained.solve(b, 2, rtol=0.1).sum() == pytest.approx(2, abs=1e-13)
    with pytest.raises(ValueError, match="c must be given"):
        constrained.solve(b, rtol=0.1)
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match=r"b\b.*\b3\b"):
            F.solve(np.where(np.arange(30) == 3, bad, b), rtol=1e-8)
    with pytest.raises(ValueError, match="rtol must be"):
        F.solve(b, rtol=0)
    with pytest.raises(ValueError, match="b must have shape"):
        F.solve(b[1:], rtol=1e-8)
