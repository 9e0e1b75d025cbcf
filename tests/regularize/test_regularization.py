"""Ill-posed problems, robust fits, and their pictures."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import dense, error, lapack, matrix_free, normal, random_sparse
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lsops

PROBLEMS = {
    "gravity": lsops.gallery.gravity,
    "deblur": lambda **options: lsops.gallery.deblur(16, **options),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("level", [1e-2, 1e-3])
@pytest.mark.parametrize(("rule", "factor"), [("gcv", 2), ("discrepancy", 2), ("lcurve", 3)])
def test_rules_are_near_the_best_damping(name, level, rule, factor):
    U, sigmas, V = np.linalg.svd(dense(PROBLEMS[name]().A))
    filters = sigmas / (sigmas**2 + np.logspace(-6, 1, 200)[:, None] ** 2)
    ratios = []
    for seed in range(10):
        A, b, x = PROBLEMS[name](noise=level, rng=seed)
        noise = np.linalg.norm(b - A @ x) if rule == "discrepancy" else None
        result = lsops.regularize(A, b, rule=rule, noise=noise)
        assert result.converged
        assert error(result.x, sigmas / (sigmas**2 + result.damp**2) * (U.T @ b) @ V) < 1e-5
        assert noise is None or np.linalg.norm(b - A @ result.x) == pytest.approx(noise)
        best = np.linalg.norm(filters * (U.T @ b) - V @ x, axis=1).min()
        ratios.append(np.linalg.norm(result.x - x) / best)
    assert np.median(ratios) < factor


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(90, 60), (40, 60)])
@pytest.mark.parametrize("memory", [0, 5000, 1e8])
def test_given_values(form, dtype, shape, memory, rng):
    A, b, damps = random_sparse(rng, *shape, dtype), normal(rng, shape[0]), [3, 0.01, 0.5]
    result = lsops.regularize(form(A), b, damps=damps, rtol=1e-9, memory=memory)
    for j, damp in enumerate(damps):
        x = lapack(A, b, damp)
        assert error(result.solutions[:, j], x) < 1e-8
        assert result.residual_norms[j] == pytest.approx(np.linalg.norm(b - A @ x))
        assert result.solution_norms[j] == pytest.approx(np.linalg.norm(x))


@pytest.mark.parametrize("penalty", ["first", "second", "gradient"])
def test_general_penalty(penalty):
    A, b, x = lsops.gallery.gravity(64)
    L = np.diff(np.eye(64), 2 if penalty == "second" else 1, axis=0)
    if penalty == "gradient":
        L = np.vstack([np.kron(np.eye(8), L[:7, :8]), np.kron(L[:7, :8], np.eye(8))])
    result = lsops.regularize(matrix_free(A), b, L=sp.csr_array(L))
    expected = lapack(np.vstack([A, result.damp * L]), np.r_[b, np.zeros(len(L))])
    assert error(result.x, expected) < 1e-5
    assert error(result.x, x) < 0.3


def test_gcv_curve():
    A, b, _ = lsops.gallery.gravity()
    result, sigmas = lsops.regularize(A, b), np.linalg.svd(A, compute_uv=False)
    traces = (result.damps[:, None] ** 2 / (sigmas**2 + result.damps[:, None] ** 2)).sum(axis=1)
    assert_allclose(result.gcv, (result.residual_norms / traces) ** 2, rtol=0.06)


def test_unreachable_noise_is_flagged(rng):
    with pytest.warns(lsops.ConvergenceWarning, match="no damping brings the residual down"):
        assert not lsops.regularize(normal(rng, (30, 4)), normal(rng, 30), noise=1e-3).converged


@pytest.mark.parametrize("options", [{}, {"rule": "lcurve"}, {"noise": 1.0}, {"damps": [1]}])
def test_zero_b(options):
    assert not lsops.regularize(np.eye(3), np.zeros(3), **options).x.any()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rule": "aic"}, "unknown rule"),
        ({"rule": "discrepancy"}, "noise"),
        ({"damps": [0]}, "positive"),
        ({"L": np.eye(2)}, "3 columns"),
    ],
)
def test_bad_arguments(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        lsops.regularize(np.eye(3), np.ones(3), **options)


def test_plots_draw_the_data():
    A, b, _ = lsops.gallery.gravity(40)
    result, solved, F = (
        lsops.regularize(A, b),
        lsops.lsqr(A, b, 0.1, history=True),
        lsops.pinv(A, damp=1),
    )
    axes = Figure().subplots(4)
    assert lsops.plot.convergence({"plain": solved}, ax=axes[0]) is axes[0]
    assert_allclose(axes[0].lines[0].get_ydata(), solved.history["arnorm"])
    marked = lsops.plot.lcurve(result, ax=axes[1]).lines[1].get_xydata()[0]
    assert_allclose(marked, [np.linalg.norm(b - A @ result.x), np.linalg.norm(result.x)])
    assert_allclose(
        lsops.plot.gcv(result, ax=axes[2]).lines[1].get_xydata()[0], [result.damp, result.gcv.min()]
    )
    assert lsops.plot.sparsity(F, ax=axes[3]).images[0].get_array().count() == F.R.nnz
    with pytest.raises(ValueError, match="history=True"):
        lsops.plot.convergence(lsops.lsqr(A, b, 0.1))
