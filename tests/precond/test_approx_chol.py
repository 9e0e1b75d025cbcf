import numpy as np
import pytest
import scipy.sparse as sp
from helpers import TIGHT, dense, error, lapack, normal

import lsops
from lsops import precond


def edges(first, second, values, n):
    columns = np.column_stack([first, second]).ravel()
    return sp.csr_array((values.ravel(), (np.arange(columns.size) // 2, columns)), (len(first), n))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_path_is_factored_exactly(dtype, rng):
    children = np.arange(1, 80)
    A = edges(children - 1, children, normal(rng, (79, 2), dtype), 80)
    P = precond.approx_chol(A, damp=0.5) @ np.eye(80)
    stacked = np.vstack([dense(A), 0.5 * np.eye(80)]) @ P
    assert np.linalg.cond(stacked) < 1 + 1e-12


def test_the_factor_has_the_right_expectation(rng):
    first, second = np.triu_indices(7, 1)
    A = edges(first, second, rng.uniform(0.5, 2, (21, 1)) * [1, -1], 7)
    factors = (
        np.linalg.inv(precond.approx_chol(A, damp=1, rng=seed) @ np.eye(7)) for seed in range(400)
    )
    assert error(np.mean([C.T @ C for C in factors], axis=0), dense(A.T @ A) + np.eye(7)) < 0.02


@pytest.mark.parametrize("damp", [0, 0.01])
def test_few_iterations_in_any_units(damp, rng):
    A = lsops.gallery.grid3d(scale=0.1).A
    m, n = A.shape
    units = rng.choice([-1, 1], n) * rng.lognormal(0, 2, n)
    A = sp.diags_array(rng.lognormal(0, 2, m)) @ A @ sp.diags_array(units)
    result = lsops.lsqr(A, normal(rng, m), damp, 1e-9, 1e-9, M="approx_chol")
    assert result.converged
    assert result.itn < 45


def test_any_matrix_and_rank(rng):
    graph = edges(rng.integers(0, 20, 90), rng.integers(20, 50, 90), np.tile([1.0, -1], 90), 60)
    A = sp.vstack([graph, sp.random_array((3, 60), density=0.1, rng=rng)])
    b = normal(rng, 93)
    x = lsops.lsqr(A, b, M="approx_chol", **TIGHT).x
    assert error(A @ x, A @ lapack(A, b)) < 1e-9


def test_the_seed_decides_the_factor():
    A, b, _ = lsops.gallery.grid3d(scale=0.02)
    one, same, other = (precond.approx_chol(A, rng=seed) @ (A.T @ b) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one, same)
    assert not np.array_equal(one, other)
