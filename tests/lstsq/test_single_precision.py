"""Tolerances follow the precision of the data that they concern."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, error, lapack, matrix_free, normal
from scipy.sparse.linalg import LinearOperator

import lsops


def trend(first, last, dtype="f"):
    """A quadratic in the year, whose data and solution are exact in single precision."""
    year = np.tile(np.arange(first, last + 1), 20).astype(dtype)
    return np.c_[year**0, year, year**2], (year - last) ** 2, np.array([last**2, -2 * last, 1])


def rounded_sum(rng, dtype="f"):
    """A matrix whose last column is the sum of two others, but for rounding."""
    A = normal(rng, (200, 8), dtype)
    return np.c_[A, A[:, 0] + A[:, 1]], normal(rng, 200, dtype)


def truncated(A, b):
    return np.linalg.lstsq(A.astype(np.promote_types(A.dtype, "d")), b, rcond=1e-5)[0]


def in_single(A):
    """An operator that rounds its operands, as one written for a GPU would."""
    A = A.astype("f")
    return LinearOperator(
        A.shape, lambda x: A @ x.astype("f"), lambda y: A.T @ y.astype("f"), dtype="f"
    )


def gradient(n):
    D, identity = sp.csr_array(np.diff(np.eye(n), axis=0)), sp.eye_array(n)
    return sp.vstack([sp.kron(D, identity), sp.kron(identity, D)], format="csr")


@pytest.mark.parametrize("method", ["auto", "qr", "lu"])
@pytest.mark.parametrize("years", [(2018, 2024), (2021, 2023), (1000, 1004)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_exact_data_keep_their_rank(method, years, form):
    A, b, truth = trend(*years)
    result = lsops.lstsq(form(A), b, method=method)
    assert (result.rank, result.x.dtype, result.x.tolist()) == (3, "f", truth.tolist())
    assert lsops.pinv(form(A), method=method).rank == lsops.pinv(form(A.T), method=method).rank == 3


def test_exact_columns_keep_their_rank_beside_rounded_ones(rng):
    A, b, truth = trend(2020, 2023)
    A = np.c_[A, normal(rng, (len(A), 2), "f")]
    assert error(lsops.lstsq(A, b.astype("d")).x, np.r_[truth, 0, 0]) < 1e-12
    assert error(lsops.lstsq(A, b.astype("d"), M="diagonal").x, np.r_[truth, 0, 0]) < 1e-6


@pytest.mark.parametrize("method", [*METHODS, "lsqr"])
@pytest.mark.parametrize("dtype", ["f", "F"])
@pytest.mark.parametrize("weights", [None, np.ones(200)])
def test_rounding_does_not_add_to_the_rank(method, dtype, weights, rng):
    A, b = rounded_sum(rng, dtype)
    result = lsops.lstsq(A, b, method=method, weights=weights)
    assert error(result.x, truncated(A, b)) < 1e-5


def test_rank_follows_the_values_that_are_refactored(rng):
    A, _ = rounded_sum(rng)
    F = lsops.pinv(A.astype("d"))
    assert (F.rank, F.refactor(A).rank, F.refactor(A).refactor(A.astype("d")).rank) == (9, 8, 9)


def test_the_verdict_is_on_the_rounded_x(rng):
    A, _, _ = trend(2018, 2024)
    b = normal(rng, len(A), "f")
    with pytest.warns(lsops.ConvergenceWarning):
        result = lsops.lstsq(A, b)
    A, x = A.astype("d"), result.x.astype("d")
    assert error(result.residual, b - A @ x) < 1e-6
    basis = np.vander(A[:, 1] - 2021, 3)
    assert np.linalg.norm(A @ x - basis @ lapack(basis, b)) < 1.1 * result.fit_error * error(
        b, 0 * b
    )
    assert lsops.lstsq(A.astype("f"), b.astype("d")).converged


def test_a_chosen_tolerance_is_kept(rng):
    A, b = normal(rng, (30, 5), "f"), normal(rng, 30, "f")
    assert 1e-10 < lsops.lstsq(A, b).fit_error < 1e-6
    with pytest.warns(lsops.ConvergenceWarning, match="single precision"):
        lsops.lstsq(A, b, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"method": "lsqr"}, {"method": "lsmr"}, {"method": "cgls"}, {"M": "diagonal"}],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("wide", [False, True])
def test_singular_operator_that_computes_in_single(options, dtype, wide, rng):
    G = gradient(20).T if wide else gradient(20)
    b = normal(rng, G.shape[0], dtype)
    result = lsops.lstsq(in_single(G), b, **options)
    assert error(result.x, lapack(G, b)) < 1e-4
    assert result.itn < 1500


@pytest.mark.parametrize("solve", [lsops.lsqr, lsops.lsmr, lsops.cgls])
def test_solvers_stop_at_the_precision_of_the_products(solve, rng):
    G = gradient(20)
    b = normal(rng, G.shape[0])
    assert error(solve(in_single(G), b, 0, 0, 0, 0).x, lapack(G, b)) < 1e-4
    assert error(solve(matrix_free(G.astype("f")), b, 0, 1e-13, 1e-13).x, lapack(G, b)) < 1e-10


@pytest.mark.parametrize("method", ["auto", "qr", "lsqr"])
@pytest.mark.parametrize("types", ["fff", "dff", "dfd", "ddf", "fdf"])
def test_constraints_that_agree_but_for_rounding(method, types, rng):
    A, b, B = normal(rng, (30, 6)), normal(rng, 30), normal(rng, (2, 6))
    B = np.vstack([B, 0.3 * B[0] + 0.7 * B[1]])
    c = B @ normal(rng, 6)
    truth = lsops.lstsq(A, b, constraints=(B[:2], c[:2])).x
    A, B, c = (part.astype(dtype) for part, dtype in zip((A, B, c), types, strict=True))
    assert error(lsops.lstsq(A, b, constraints=(B, c), method=method).x, truth) < 1e-5
    assert error(lsops.pinv(A, constraints=B).solve(b, c), truth) < 1e-5
    c[2] += 0.01
    with pytest.raises(ValueError, match="contradict"):
        lsops.lstsq(A, b, constraints=(B, c), method=method)


def test_double_constraints_keep_their_precision_beside_a_single_matrix(rng):
    A, b, B = normal(rng, (30, 3), "f"), normal(rng, 30), np.array([[1, 1, 0], [1, 1 + 2**-26, 0]])
    assert error(lsops.lstsq(A, b, constraints=(B, B @ [2, 3, 0])).x[:2], np.array([2, 3])) < 1e-6
    with pytest.raises(ValueError, match="contradict"):
        lsops.lstsq(A, b, constraints=(B[[0, 0]], [1, 1 + 1e-7]))


@pytest.mark.parametrize("size", [1e4, 1e6])
def test_one_quantity_in_two_units_beside_years(size, rng):
    groups, years = np.eye(3)[np.arange(200) % 3], rng.integers(1990, 2025, 200)
    z = (size * rng.lognormal(size=200)).astype("f")
    A = np.c_[np.ones(200), groups, years, z, z * np.float32(2.54)].astype("f")
    b = ((years - 2007) / 10 + z / size + rng.normal(size=200)).astype("f")
    fit, X = lsops.lstsq(A, b), np.c_[groups, years - 2007, z / size]
    assert fit.converged
    assert error(A.astype(float) @ fit.x, X @ lapack(X, b)) < 1e-5
