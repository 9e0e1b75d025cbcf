"""The 1-norm and total variation, against other solvers and against minimisers known exactly."""

import gc
import math
import weakref

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import Lasso

import lsops
from lsops import ConvergenceWarning, regularize

RTOL = 1e-5


def opaque(M):
    return LinearOperator(M.shape, M.__matmul__, M.conj().T.__matmul__, dtype=M.dtype)


def differences(n, order=1):
    return sp.csr_array(np.diff(np.eye(n), order, axis=0))


def gradient(grid):
    units = np.eye(n := math.prod(grid)).reshape(*grid, n)
    parts = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(len(grid))]
    return sp.csr_array(np.reshape(parts, (-1, n)))


def lengths(v, depth=1):
    return np.linalg.norm(v.reshape(depth, -1), axis=0)


def objective(A, b, x, L, damp, depth=1):
    return np.linalg.norm(A @ x - b) ** 2 + damp**2 * lengths(L @ x, depth).sum()


def normal(rng, dtype, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def blocks(rng, grid, dtype=float):
    """Return constant patches, half of them zero."""
    coarse = normal(rng, dtype, *[4] * len(grid)) * (np.indices([4] * len(grid)).sum(0) % 2)
    return coarse[np.ix_(*(np.arange(size) * 4 // size for size in grid))].ravel()


def planted(rng, x, L, damp, m, depth=1, bounds=None):
    """Return an A and b for which x meets the optimality conditions."""
    dtype = complex if np.iscomplexobj(x) else float
    z = (L @ x).reshape(depth, -1)
    y = np.where(lengths(z, depth) > 1e-12, z, normal(rng, dtype, *z.shape))
    y *= np.where(lengths(z, depth) > 1e-12, 1, rng.random(z.shape[1])) / lengths(y, depth)
    force = damp**2 / 2 * (L.conj().T @ y.ravel())
    if bounds is not None:
        force += rng.random(x.size) * (1.0 * (x == bounds[1]) - (x == bounds[0]))
    A, r = normal(rng, dtype, m, x.size), normal(rng, dtype, m)
    A += np.outer(r, (force - A.conj().T @ r).conj()) / np.vdot(r, r)  # so that Aᴴr is the force
    return A, A @ x + r


def assert_least(result, A, b, x, L, damp, depth=1, rtol=RTOL):
    assert result.converged
    ours, least = (objective(A, b, v, L, damp, depth) for v in (result.x, x))
    assert -1e-9 <= ours / least - 1 <= rtol


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("shape", [(120, 40), (40, 150)])
def test_the_lasso_matches_scikit_learn_and_has_its_zeros(shape, form):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, shape[1])
    b = A[:, :5].sum(axis=1) + rng.normal(size=shape[0])
    x = Lasso(8.0**2 / 2 / len(b), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, b).coef_
    result = regularize(form(A), b, penalty="l1", damps=[8.0], rtol=1e-8)
    assert_least(result, A, b, x, sp.eye_array(shape[1]), 8.0, rtol=1e-8)
    np.testing.assert_array_equal(result.x == 0, x == 0)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("form", [sp.csr_array, opaque])
def test_trend_filtering_matches_its_dual(order, form):
    b = abs(np.sin(np.arange(150) / 20)) + np.random.default_rng(1).normal(0, 0.1, 150)
    L, A, damp = differences(150, order), sp.eye_array(150), 2.0**order
    y = lsq_linear(L.T.toarray(), b, (-(damp**2) / 2, damp**2 / 2), "bvls", 1e-14, max_iter=9999).x
    result = regularize(A, b, penalty="l1", L=form(L), damps=[damp], rtol=RTOL)
    assert result.converged
    dual = b @ b - np.sum((b - L.T @ y) ** 2)
    assert 0 <= objective(A, b, result.x, L, damp) / dual - 1 + 1e-9 <= RTOL


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("grid", [(60,), (9, 12), (4, 5, 6), (1, 40)])
@pytest.mark.parametrize(("rows", "form"), [(2.0, np.asarray), (0.6, opaque)])
def test_total_variation_finds_a_planted_minimiser(grid, rows, form, dtype):
    rng, L = np.random.default_rng(2), gradient(grid)
    x = blocks(rng, grid, dtype)
    A, b = planted(rng, x, L, 3.0, int(rows * x.size), len(grid))
    result = regularize(form(A), b, penalty="tv", grid=grid, damps=[3.0], rtol=RTOL)
    assert_least(result, A, b, x, L, 3.0, len(grid))
    assert result.solution_norms[0] == pytest.approx(lengths(L @ result.x, len(grid)).sum())
    assert result.residual_norms[0] == pytest.approx(np.linalg.norm(A @ result.x - b))


@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.3, 0.5), (-np.inf, 0.1)])
@pytest.mark.parametrize("penalty", ["l1", "tv"])
@pytest.mark.parametrize("M", [None, "diagonal"])
def test_bounds_hold_exactly(bounds, penalty, M):
    rng, grid = np.random.default_rng(3), (10, 10)
    L, depth = (gradient(grid), 2) if penalty == "tv" else (sp.eye_array(100), 1)
    x = blocks(rng, grid).clip(*bounds)
    A, b = planted(rng, x, L, 2.0, 80, depth, bounds)
    result = regularize(A, b, penalty=penalty, grid=grid, bounds=bounds, damps=[2], M=M, rtol=RTOL)
    assert_least(result, A, b, x, L, 2.0, depth)
    np.testing.assert_array_equal(result.x, result.x.clip(*bounds))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "rank"), [(70, 30), (10, 10)])
def test_any_rank_of_l(rows, rank, dtype):
    rng = np.random.default_rng(4)
    L, x = normal(rng, dtype, rows, rank) @ normal(rng, dtype, rank, 50), normal(rng, dtype, 50)
    x -= np.linalg.pinv(L[:5]) @ (L[:5] @ x)
    A, b = planted(rng, x, L, 0.5, 45)
    assert_least(regularize(A, b, penalty="l1", L=L, damps=[0.5], rtol=RTOL), A, b, x, L, 0.5)


def test_the_fused_lasso_has_a_damp_for_each_penalty():
    rng, Ls = np.random.default_rng(5), [sp.eye_array(80), differences(80)]
    x, L = blocks(rng, (80,)), sp.vstack([Ls[0], 9 * Ls[1]])
    A, b = planted(rng, x, L, 1.0, 60)
    result = regularize(A, b, penalty="l1", L=Ls, damps=[[5, 1], [1, 3]], rtol=1e-8)
    assert_least(result, A, b, x, L, 1.0, rtol=1e-8)
    assert result.solution_norms.shape == (2, 2)
    assert (result.x[x == 0] == 0).mean() > 0.9


def test_a_complex_l_leaves_bounded_unknowns_real():
    F, b = np.fft.fft(np.eye(32), norm="ortho"), 9 + np.random.default_rng(6).normal(size=32)
    x = (F.conj().T @ (F @ b * np.maximum(1 - 0.5 / abs(F @ b), 0))).real
    result = regularize(np.eye(32), b, penalty="l1", L=F, bounds=(0, 99), damps=[1], rtol=RTOL)
    assert_least(result, np.eye(32), b, x, F, 1.0)
    assert result.x.dtype == float


@pytest.mark.parametrize(
    ("of_a", "of_b", "offset"), [(1e9, 1e-9, 0), (1e-30, 1e20, 0), (1, 1, 1e7)]
)
def test_units_and_offsets_do_not_matter(of_a, of_b, offset):
    rng, grid = np.random.default_rng(7), (10, 10)
    x, L, damp = blocks(rng, grid), gradient(grid), 2 * math.sqrt(of_a * of_b)
    A, b = planted(rng, x, L, 2.0, 70, 2)
    A, b, x = of_a * A, of_b * (b + offset * A.sum(axis=1)), of_b / of_a * (x + offset)
    result = regularize(A, b, penalty="tv", grid=grid, damps=[damp], rtol=RTOL)
    assert result.converged
    assert objective(A, b, result.x, L, damp, 2) <= (1 + RTOL) * objective(A, b, x, L, damp, 2)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_an_iterated_blur_agrees_with_a_factored_one(rtol):
    A, b, _ = lsops.gallery.deblur(24, width=1.0)
    given = {"penalty": "tv", "grid": (24, 24), "damps": [0.03]}
    x = regularize(A, b, M="cholesky", rtol=1e-6, **given).x
    result = regularize(opaque(A), b, rtol=rtol, **given)
    assert result.converged
    ours, least = (objective(A, b, v, gradient((24, 24)), 0.03, 2) for v in (result.x, x))
    assert ours <= (1 + rtol) * least


def test_pylops_supplies_the_grid_and_the_penalty():
    b, D = np.random.default_rng(8).normal(size=48), pylops.Gradient((6, 8), kind="forward")
    A = pylops.Identity((6, 8))
    ours, theirs = (
        regularize(A, b, penalty="tv", L=L, damps=[0.7], rtol=1e-10).x for L in (None, D)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_the_discrepancy_principle_restores_edges(bounds):
    A, b, x = lsops.gallery.deblur(24, width=1.0, noise=0.02)
    noise, given = np.linalg.norm(b - A @ x), {"penalty": "tv", "grid": (24, 24), "bounds": bounds}
    result = regularize(A, b, noise=noise, rtol=1e-4, **given)
    assert np.linalg.norm(A @ result.x - b) == pytest.approx(noise, rel=1e-4)
    again = regularize(A, b, damps=[result.damp], rtol=1e-6, **given).x
    ours, least = (
        objective(A, b, v, gradient((24, 24)), result.damp, 2) for v in (result.x, again)
    )
    assert result.converged
    assert ours <= (1 + 1e-4) * least
    ridge = regularize(A, b, noise=noise).x
    assert np.linalg.norm(result.x - x) < np.linalg.norm(ridge - x)


def test_a_path_keeps_its_order_and_noise_chooses_from_it():
    b, damps = np.random.default_rng(9).normal(size=50), np.array([0.5, 2.0, 1.0, 0.1])
    X = np.sign(b)[:, None] * np.maximum(abs(b)[:, None] - damps**2 / 2, 0)
    result = regularize(sp.eye_array(50), b, penalty="l1", damps=damps, rtol=1e-12)
    np.testing.assert_allclose(result.solutions, X, atol=1e-5)
    assert result.damp == 0.1
    noise = 1.01 * result.residual_norms[2]
    assert regularize(sp.eye_array(50), b, penalty="l1", damps=damps, noise=noise).damp == 1.0
    with pytest.warns(ConvergenceWarning, match="too small"):
        regularize(sp.eye_array(50), b, penalty="l1", damps=damps, noise=1e-6)


@pytest.mark.parametrize("bounds", [None, (1, 2)])
@pytest.mark.parametrize("penalty", ["l1", "tv"])
@pytest.mark.parametrize(("noise", "cause"), [(0.5, "too small"), (1e3, "too large")])
def test_a_noise_out_of_reach_is_flagged(noise, cause, penalty, bounds):
    rng = np.random.default_rng(10)
    A, b = rng.normal(size=(60, 20)), rng.normal(size=60)
    with pytest.warns(ConvergenceWarning, match=cause):
        result = regularize(A, b, penalty=penalty, grid=(4, 5), noise=noise, bounds=bounds)
    assert not result.converged


def test_a_tiny_noise_recovers_a_sparse_signal():
    rng = np.random.default_rng(12)
    A, x = rng.normal(size=(40, 100)), np.eye(100)[::20].T @ rng.normal(size=5)
    result = regularize(A, A @ x, penalty="l1", noise=1e-6, rtol=1e-4)
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-5)


@pytest.mark.parametrize("choice", [{"damps": [0.03, 0.02]}, {"noise": 0.1}])
def test_iter_lim_is_flagged(choice):
    A, b, _ = lsops.gallery.deblur(16)
    with pytest.warns(ConvergenceWarning, match="iter_lim=7"):
        result = regularize(A, b, penalty="tv", grid=(16, 16), iter_lim=7, **choice)
    assert (result.itn, result.converged) == (7, False)


@pytest.mark.parametrize("level", [0.0, 3.7])
def test_a_constant_image_is_left_as_it_is(level):
    result = regularize(sp.eye_array(64), np.full(64, level), penalty="tv", grid=(8, 8), damps=[1])
    assert result.converged
    np.testing.assert_allclose(result.x, level, rtol=1e-13)


@pytest.mark.parametrize("damp", [1e2, 1e4, 1e7])
def test_heavy_damping_leaves_the_null_space_of_l(damp):
    A, b = sp.eye_array(64), np.random.default_rng(11).normal(2, 1, 64)
    assert not regularize(A, b, penalty="l1", damps=[damp]).x.any()
    result = regularize(A, b, penalty="tv", grid=(8, 8), damps=[damp], rtol=RTOL)
    assert_least(result, A, b, np.full(64, b.mean()), gradient((8, 8)), damp, 2)


def test_bad_penalties_are_named():
    A, b = np.eye(6), np.arange(6.0)
    with pytest.raises(ValueError, match="needs grid"):
        regularize(A, b, penalty="tv", damps=[1])
    with pytest.raises(ValueError, match="a block of 6 rows"):
        regularize(A, b, penalty="tv", L=differences(6), damps=[1])
    with pytest.raises(ValueError, match=r"L\.rmatvec is not the adjoint"):
        regularize(A, b, penalty="l1", L=LinearOperator((6, 6), np.cumsum, np.cumsum), damps=[1])


def test_nothing_is_left_for_the_collector():
    A, b, _ = lsops.gallery.deblur(8)
    gc.disable()
    try:
        regularize(A := opaque(A), b, penalty="tv", grid=(8, 8), damps=[0.1], bounds=(0, 1))
        alive, A = weakref.ref(A), None
        assert alive() is None
    finally:
        gc.enable()
