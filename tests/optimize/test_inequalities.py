"""`lstsq` with `LinearConstraint`, judged by the optimality conditions and by SciPy."""

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from helpers import error, matrix_free, random_sparse
from hypothesis import given
from hypothesis import strategies as st

import lsops


def differences(n, order):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def unbalanced_gradient(A, b, x, limits, lower, upper):
    """Return what no multipliers of the right sign can take up of the gradient."""
    values, margin = limits @ x, 1e-10 * (1 + abs(x).max())
    assert np.all((lower - margin <= values) & (values <= upper + margin))
    normals = np.vstack(
        [limits[values <= lower + margin], -limits[values >= upper - margin], 0 * x]
    )
    fit = so.lsq_linear(normals.T, A.T @ (A @ x - b), (0, np.inf), "bvls", 1e-14)
    return np.linalg.norm(fit.fun) / (np.linalg.norm(b) + abs(x).max())


@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_random_regions_with_degenerate_corners(seed, has_bounds, may_be_empty):
    rng = np.random.default_rng(seed)
    m, n, p = rng.integers(2, 14, 3)
    A, b = rng.normal(size=(m, n)), 3 * rng.normal(size=m)
    B = 1.0 * rng.integers(-1, 2, (p, n)) * (rng.random((p, n)) < 0.5)
    centre = B @ rng.integers(0, 2, n) + may_be_empty * rng.integers(-1, 2, p)
    least, most = centre - rng.choice([0, 1, np.inf], p), centre + rng.choice([0, 1, np.inf], p)
    box = so.Bounds(0, 1) if has_bounds else so.Bounds()
    rows = so.LinearConstraint(B, least, most)
    if not so.milp(np.zeros(n), constraints=rows, bounds=box).success:
        with pytest.raises(ValueError, match=r"row \d+"):
            lsops.lstsq(A, b, bounds=box, constraints=rows)
        return
    x = lsops.lstsq(A, b, bounds=box, constraints=rows).x
    ends = np.r_[np.full(n, box.lb), least], np.r_[np.full(n, box.ub), most]
    assert unbalanced_gradient(A, b, x, np.vstack([np.eye(n), B]), *ends) < 1e-9
    assert np.all((box.lb <= x) & (x <= box.ub))


@pytest.mark.parametrize("seed", range(12))
def test_feasibility_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    B = 1.0 * rng.integers(-3, 4, (6, 12)) * (rng.random((6, 12)) < 0.4)
    B = np.vstack([B, B[0] + B[1], B[2]])
    c = B @ rng.integers(0, 3, 12)
    least, most = c - rng.choice([0, 1], 8), c + rng.choice([0, np.inf], 8)
    units, rows, heights = (10 ** rng.uniform(-8, 8, size) for size in (12, (8, 1), 12))

    def solve(least, most):
        limits = so.LinearConstraint(rows * B / units, rows[:, 0] * least, rows[:, 0] * most)
        b = heights * rng.normal(size=12)
        return lsops.lstsq(np.diag(heights / units), b, bounds=(0, np.inf), constraints=limits).x

    values = B @ (solve(least, most) / units)
    assert np.all((least - 1e-10 <= values) & (values <= most + 1e-10))
    most[2], least[7], most[7] = c[2], c[2] + 1e-6, np.inf
    with pytest.raises(ValueError, match="contradicts"):
        solve(least, most)


def test_a_monotone_fit_is_isotonic_regression(rng):
    n = 2000
    y, w = np.linspace(0, 3, n) + rng.normal(size=n), rng.uniform(0.5, 2, n)
    rising = so.LinearConstraint(differences(n, 1), 0)
    fit = lsops.lstsq(sp.eye_array(n), y, weights=w, constraints=rising)
    assert error(fit.x, so.isotonic_regression(y, weights=w).x) < 1e-12


def test_a_convex_fit_is_a_sum_of_hinges(rng):
    t = np.linspace(-1, 1, 200)
    y = t**2 + 0.1 * rng.normal(size=200)
    fit = lsops.lstsq(sp.eye_array(200), y, constraints=so.LinearConstraint(differences(200, 2), 0))
    hinges = np.c_[t, -t, t**0, -(t**0), np.maximum(t[:, None] - t[1:-1], 0)]
    assert error(fit.x, hinges @ so.nnls(hinges, y, maxiter=10**5)[0]) < 1e-9


@pytest.mark.parametrize("wrap", [np.asarray, matrix_free, lsops.RowBlocks])
def test_fractions_that_sum_to_one(rng, wrap):
    Y = rng.normal(size=(6, 3))
    fit = lsops.lstsq(wrap(np.eye(6)), Y, bounds=(0, 1), constraints=(np.ones((1, 6)), 1))
    for x, y in zip(fit.x.T, Y.T, strict=True):
        level = so.brentq(lambda t, y=y: np.maximum(y - t, 0).sum() - 1, -9, 9, xtol=1e-15)
        assert error(x, np.maximum(y - level, 0)) < 1e-8
    assert fit.backward_error < 1e-8


def test_equalities_alone_and_lists_of_constraints(rng):
    A, b, B = random_sparse(rng, 20, 6), rng.normal(size=20), rng.normal(size=(2, 6))
    pair = lsops.lstsq(A, b, constraints=(B, [1, 2]), se=True)
    equal = so.LinearConstraint(B, [1, 2], [1, 2])
    assert np.array_equal(lsops.lstsq(A, b, constraints=equal).x, pair.x)
    both = lsops.lstsq(A, b, constraints=[equal, so.LinearConstraint(np.ones(6), ub=1e3)], se=True)
    assert error(both.x, pair.x) < 1e-12
    assert error(both.se, pair.se) < 1e-10


def test_a_warm_start_keeps_the_active_rows(rng, changes):
    y, rising = rng.normal(size=300).cumsum(), so.LinearConstraint(differences(300, 1), 0)
    x = so.isotonic_regression(y).x
    fit = lsops.lstsq(sp.eye_array(300), y + 1e-9, constraints=rising, x0=x)
    assert not changes
    assert error(fit.x, x + 1e-9) < 1e-13


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (([[1, 0], [1, 1]], [0.5, 3]), "row 1 contradicts"),
        (so.LinearConstraint([[1, 0], [1, 1], [0, 0]], [0, 0, 1]), "row 2 contradicts"),
        (so.LinearConstraint(np.eye(2), [0, 2], 1), "row 1 of the constraints"),
        (so.LinearConstraint(np.eye(2), [np.nan, 0]), "row 0 of the constraints is NaN"),
        (so.LinearConstraint(np.eye(3), 0), "2 columns like A"),
    ],
)
def test_impossible_constraints_are_named(constraints, words):
    with pytest.raises(ValueError, match=words):
        lsops.lstsq(np.eye(2), [1, 1], bounds=(0, 1), constraints=constraints)
