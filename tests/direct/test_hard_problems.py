"""Stiff, badly scaled and nearly singular problems, against rational arithmetic."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, deficient, dense, error, exact_solution, lapack, normal, random_sparse
from numpy.testing import assert_allclose

import lsops

ROBUST = ["qr", "lu", "auto"]


def solve(method, A, b, **options):
    """Return the answer and the rank, or None where a method may give up and does."""
    try:
        F = lsops.pinv(A, method=method, **options)
        return F @ b, F.rank
    except np.linalg.LinAlgError as refusal:
        if method in ROBUST or "method='qr'" not in str(refusal):
            raise
        return None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("w", [1e6, 1e9, 1e12, 1e16])
@pytest.mark.parametrize("light", [[1, 1, 1], [1, 2, 4]])
def test_example_4_3_of_bjorck_and_duff(method, w, light):
    A, b, root = np.vstack([np.ones(3), np.eye(3)]), np.array([3, *light]), np.array([w, 1, 1, 1])
    truth = exact_solution(root[:, None] * A, root * b)
    for order in map(list, itertools.permutations(range(4))):
        in_matrix = solve(method, (root[:, None] * A)[order], (root * b)[order])
        in_weights = solve(method, A[order], b[order], weights=root[order] ** 2)
        for x, rank in filter(None, (in_matrix, in_weights)):
            assert (error(x, truth) < 1e-12, rank) == (True, 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("epsilon", [1e-8, 1e-17, 1e-30])
def test_tiny_singleton_row(method, epsilon):
    A, b = np.array([[epsilon, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 5])
    assert error(lsops.pinv(A, method=method) @ b, exact_solution(A, b)) < 1e-14


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("scaled", ["rows", "columns", "both"])
def test_scales_across_sixteen_orders(method, seed, scaled):
    rng = np.random.default_rng(seed)
    A, b = dense(random_sparse(rng, 16, 8, density=0.4)), normal(rng, 16)
    rows = 10 ** rng.uniform(-8, 8, 16) if scaled != "columns" else np.ones(16)
    columns = 10 ** rng.uniform(-8, 8, 8) if scaled != "rows" else np.ones(8)
    A, b = rows[:, None] * A * columns, rows * b
    if answer := solve(method, A, b):
        assert answer[1] == 8
        assert error(answer[0] * columns, exact_solution(A, b) * columns) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("w", [1e8, 1e16])
def test_repeated_heavy_rows(method, w, rng):
    heavy = w * normal(rng, (2, 5))
    A = np.vstack([heavy, 2 * heavy, normal(rng, (6, 5))])
    b = np.r_[w, w, 2 * w, 2 * w, normal(rng, 6)]
    if answer := solve(method, A, b):
        assert error(answer[0], exact_solution(A, b)) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("digits", [4, 7, 9, 11, 13])
@pytest.mark.parametrize("wide", [False, True])
def test_ill_conditioned(method, digits, wide, rng):
    U, V = np.linalg.qr(normal(rng, (25, 10)))[0], np.linalg.qr(normal(rng, (10, 10)))[0]
    A = U * np.logspace(0, -digits, 10) @ V
    if wide:
        b = A.T @ normal(rng, 25)
        answer, truth = solve(method, A.T, b), np.array([exact_solution(A, e) for e in np.eye(25)])
        assert answer is None or error(answer[0], truth @ b) < 10.0 ** (digits - 14)
    elif answer := solve(method, A, b := normal(rng, 25)):
        assert error(answer[0], exact_solution(A, b)) < 1e-11


def test_cholesky_points_to_qr():
    lauchli = np.vstack([np.ones(4), 1e-9 * np.eye(4)])
    with pytest.raises(np.linalg.LinAlgError, match="use method='qr'"):
        lsops.pinv(lauchli, method="cholesky")


@pytest.mark.parametrize("method", METHODS)
def test_dependency_that_no_pivot_shows(method, rng):
    n, angle = 120, 1.2
    kahan = np.sin(angle) ** np.arange(n)[:, None] * (
        np.eye(n) - np.cos(angle) * np.triu(np.ones(n), 1)
    )
    A, b = np.linalg.qr(normal(rng, (150, n)))[0] @ kahan, normal(rng, 150)
    x, rank = solve(method, A, b, ordering="natural") or (lapack(A, b), n - 1)
    assert rank == n - 1
    assert error(x, lapack(A, b)) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_rank_of_a_rounded_product(method, seed):
    rng = np.random.default_rng(seed)
    A, b = normal(rng, (70, 20)) @ normal(rng, (20, 45)), normal(rng, 70)
    x, rank = solve(method, A, b)
    assert rank == 20
    assert error(x, lapack(A, b)) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_units_do_not_matter(method, scale, shape, rng):
    A, b = random_sparse(rng, *shape), normal(rng, shape[0])
    x = lsops.pinv(scale * A, method=method, damp=scale) @ (scale * b)
    assert error(x, lapack(A, b, 1)) < 1e-13


@pytest.mark.parametrize("method", METHODS)
def test_least_norm_beside_a_tiny_column(method, rng):
    a, tiny, b = normal(rng, (3, 12))
    A = np.column_stack([a, 1e-14 * tiny, 3 * a])
    first, second = exact_solution(A[:, :2], b)
    assert_allclose(lsops.pinv(A, method=method) @ b, [first / 10, second, 0.3 * first], rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_b_orthogonal_to_the_range(method, rng):
    A, v = random_sparse(rng, 15, 6), normal(rng, 15)
    x = lsops.pinv(sp.vstack([A, A]), method=method) @ np.r_[v, -v]
    assert np.linalg.norm(x) < 1e-15


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("damp", [1e-6, 1e-9, 1e-12, 1e-15, 1e-20])
@pytest.mark.parametrize("shape", [(14, 7), (7, 14)])
def test_tiny_damping_of_a_deficient_matrix(method, damp, shape, rng):
    A, b = dense(deficient(rng, *shape, 4)), normal(rng, shape[0])
    truth = exact_solution(np.vstack([A, damp * np.eye(shape[1])]), np.r_[b, np.zeros(shape[1])])
    assert error(lsops.pinv(A, method=method, damp=damp) @ b, truth) < 1e-11
    assert error(lsops.lstsq(A, b, damp=damp).x, truth) < 1e-11
