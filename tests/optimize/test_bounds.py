"""`lstsq` with bounds, against SciPy's dense active-set solvers and against known answers."""

import _thread
import gc
import signal

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from helpers import deficient, dense, error, lapack, matrix_free, random_sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import lsops
from lsops._optimize.bounds import active_set

POSITIVE = (0, np.inf)


def bvls(A, b, lower, upper):
    A = dense(A)
    norms = np.linalg.norm(A, axis=0) + ~A.any(axis=0)
    if np.all(lower == 0) and np.all(upper == np.inf):
        return so.nnls(A / norms, b, maxiter=10**5)[0] / norms
    box = lower * norms, upper * norms
    with np.errstate(all="ignore"):
        return so.lsq_linear(A / norms, b, box, "bvls", 1e-15, max_iter=3000).x / norms


def known(rng, A, upper=1.0):
    """Return a b, and the x with about half its entries on a bound that solves for it."""
    wave = np.sin(np.linspace(0, 20, A.shape[1])) + 0.3 * rng.normal(size=A.shape[1])
    x = np.clip(wave, 0, upper)
    push = lsops.pinv(A).T @ (x - wave)
    return A @ x - push * (0.3 * np.linalg.norm(A @ x) / np.linalg.norm(push)), x


def fit_error(A, b, x, truth):
    return np.linalg.norm(A @ (x - truth)) / np.linalg.norm(b)


def peaks(rng, n):
    """Overlapping peaks, on which undamped pivoting cycles."""
    rows = np.sort(rng.integers(0, 5 * n, n))[:, None] + np.arange(40)
    shapes = np.exp(-(((np.arange(40) - 20) / rng.uniform(2, 8, (n, 1))) ** 2))
    A = sp.csr_array((shapes.ravel(), rows.ravel(), 40 * np.arange(n + 1)), (n, 5 * n + 40))
    return sp.vstack([A.T, 1e-3 * sp.eye_array(n)], format="csr")


def drawn(rng, kind):
    m, n = rng.integers(1, 25, 2)
    A = rng.normal(size=(m, n))
    if kind == "deficient":
        rank = rng.integers(1, min(m, n) + 1)
        return 1.0 * rng.integers(-3, 4, (m, rank)) @ rng.integers(-3, 4, (rank, n))
    if kind == "zeros and ones":
        return 1.0 * (A > 0.7)
    if kind == "ill conditioned":
        U, sigmas, V = np.linalg.svd(A, full_matrices=False)
        return U * np.logspace(0, -6, sigmas.size) @ V
    scales = {"plain": 0, "columns": rng.uniform(-8, 8, n), "rows": rng.uniform(-2, 2, (m, 1))}
    return A * 10.0 ** scales[kind]


@given(
    st.integers(0, 2**32),
    st.sampled_from(["plain", "deficient", "zeros and ones", "ill conditioned", "columns", "rows"]),
    st.sampled_from([0, 1e-6, 1]),  # without noise, every active bound is degenerate
    st.booleans(),
)
def test_agrees_with_scipys_dense_solvers(seed, kind, noise, is_box):
    rng = np.random.default_rng(seed)
    A = drawn(rng, kind)
    (m, n), units = A.shape, 1 / (np.linalg.norm(A, axis=0) + ~A.any(axis=0))
    b = A @ (units * np.maximum(rng.normal(size=n), 0)) + noise * rng.normal(size=m)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    if is_box:
        lower = units * rng.choice([0, -1, 0.2, -np.inf], n)
        upper = np.maximum(lower, 0) + units * rng.choice([0.5, 1, np.inf], n)
    fit, truth = lsops.lstsq(A, b, bounds=(lower, upper)), bvls(A, b, lower, upper)
    assert np.all((lower <= fit.x) & (fit.x <= upper))
    assert np.array_equal(fit.active, 1 * (fit.x == upper) - (fit.x == lower))
    is_better = np.linalg.norm(fit.residual) < np.linalg.norm(A @ truth - b)
    assert is_better or np.linalg.norm(A @ (fit.x - truth)) <= 1e-8 * max(np.linalg.norm(b), 1)


@pytest.mark.parametrize("family", ["gridding", "mesh", "tomography", "peaks"])
def test_sparse_families(rng, family):
    A = peaks(rng, 1500) if family == "peaks" else getattr(lsops.gallery, family)(scale=0.02).A
    b, x = known(rng, A)
    fit = lsops.lstsq(A, b, bounds=(0, 1))
    assert fit_error(A, b, fit.x, x) < 1e-8
    assert fit.backward_error < 1e-8
    assert np.mean(fit.active == 1 * (x == 1) - (x == 0)) > 0.995


@pytest.mark.parametrize("name", ["well1850", "illc1850", "lp_d2q06c"])
def test_stored_problems(rng, stored, name):
    A = stored(name)["A"]
    b, x = known(rng, A, np.inf)
    assert fit_error(A, b, lsops.lstsq(A, b, bounds=POSITIVE).x, x) < 1e-12


@pytest.mark.parametrize(
    "wrap", [dense, matrix_free, lambda A: lsops.RowBlocks([A[:200], A[200:]])]
)
def test_every_storage_with_weights_and_damping(rng, wrap):
    A, b, w = random_sparse(rng, 400, 120, density=0.05), rng.normal(size=400), rng.random(400)
    stacked = np.vstack([w[:, None] ** 0.5 * dense(A), 0.5 * np.eye(120)])
    truth = bvls(stacked, np.r_[w**0.5 * b, np.zeros(120)], -0.05, 0.1)
    fit = lsops.lstsq(wrap(A), b, bounds=so.Bounds(-0.05, 0.1), weights=w, damp=0.5)
    assert error(fit.x, truth) < 1e-7


@pytest.mark.parametrize(
    "route",
    [{"method": "qr"}, {"method": "lu"}, {"method": "lsmr"}, {"M": "ichol"}, {"M": np.eye(30)}],
)
def test_a_named_route_is_taken(rng, route):
    A, b = random_sparse(rng, 80, 30), rng.normal(size=80)
    fit = lsops.lstsq(A, b, bounds=POSITIVE, **route)
    assert error(fit.x, bvls(A, b, *POSITIVE)) < 1e-7
    assert route.get("method", "lsqr") in fit.method


def test_a_dense_row_and_a_wide_sparse_matrix(rng):
    tall = sp.vstack([random_sparse(rng, 600, 300, density=0.005), np.ones((1, 300))])
    for A in tall, random_sparse(rng, 150, 260, density=0.01):
        b = rng.normal(size=A.shape[0])
        assert fit_error(A, b, lsops.lstsq(A, b, bounds=POSITIVE).x, bvls(A, b, *POSITIVE)) < 1e-9


@pytest.mark.parametrize("is_guided", [False, True])
def test_the_safeguards_reach_the_answer_alone(rng, monkeypatch, is_guided):
    monkeypatch.setattr(active_set, "pivot", lambda steps, model, guess, *_: (None, guess))
    if not is_guided:
        monkeypatch.setattr(active_set, "interior_guesses", lambda _, model, x: [model.touching(x)])
    A = peaks(rng, 60)
    b, x = known(rng, A)
    fit = lsops.lstsq(A, b, bounds=(0, 1))
    assert fit_error(A, b, fit.x, x) < 1e-12
    assert fit.converged


def test_an_ill_posed_blur_without_damping():
    A, b, _ = lsops.gallery.deblur(20, noise=0.01)
    assert fit_error(A, b, lsops.lstsq(A, b, bounds=POSITIVE).x, bvls(A, b, *POSITIVE)) < 1e-8


def test_columns_of_b_have_their_own_active_sets(rng):
    A, B = random_sparse(rng, 40, 12), rng.normal(size=(40, 3))
    B[3, 1] = np.nan
    fit = lsops.lstsq(A, B, bounds=POSITIVE, missing="drop")
    truth = [bvls(dense(A)[~np.isnan(b)], b[~np.isnan(b)], *POSITIVE) for b in B.T]
    assert error(fit.x, np.transpose(truth)) < 1e-12
    assert np.array_equal(fit.active, -1 * (fit.x == 0))


def test_equal_infinite_and_idle_bounds():
    A = np.diag([1.0, 1, 1, 0, 0])
    fit = lsops.lstsq(A, [5] * 5, bounds=([2, -np.inf, 0, 3, -1], [2, np.inf, 0.1, 4, 1]))
    assert fit.x.tolist() == [2, 5, 0.1, 3, 0]
    assert fit.active.tolist() == [-1, 0, 1, -1, 0]
    assert not lsops.lstsq(A, [5] * 5, bounds=(None, None)).active.any()
    assert lsops.lstsq(np.zeros((0, 2)), [], bounds=(1, 2)).x.tolist() == [1, 1]
    assert lsops.lstsq(np.zeros((2, 0)), [1, 2], bounds=(1, 2)).x.size == 0


@pytest.mark.parametrize(("a", "c"), [(1e170, 1e170), (1e-170, 1e-170), (1e100, 1e-100)])
def test_units_do_not_matter(rng, a, c):
    A, b = random_sparse(rng, 40, 12), rng.normal(size=40)
    fit = lsops.lstsq(a * A, c * b, bounds=(0, 0.1 * c / a))
    assert error(fit.x * (a / c), bvls(A, b, 0, 0.1)) < 1e-12


def test_small_parts_are_not_lost_beside_large_ones(rng):
    assert lsops.lstsq(np.eye(3), [1e20, 1, -1], bounds=POSITIVE).x.tolist() == [1e20, 1, 0]
    A = np.vstack([np.ones(4), np.eye(4)])
    fit = lsops.lstsq(A, [1, 0.9, 0.5, -1, 0.1], weights=[1e20, 1, 1, 1, 1], bounds=POSITIVE)
    assert error(fit.x, np.array([0.7, 0.3, 0, 0])) < 1e-12


def test_single_precision_is_kept_where_it_can_hold_the_bounds():
    A, b = np.eye(2, dtype="f"), np.ones(2, "f")
    assert lsops.lstsq(A, b, bounds=(0, 0.5)).x.dtype == np.float32
    assert lsops.lstsq(A, b, bounds=(0, 0.1)).x.tolist() == [0.1, 0.1]


def test_the_minimiser_of_least_norm_is_returned(rng):
    assert error(lsops.lstsq([[1, 2, -1]], [5], bounds=POSITIVE).x, np.array([1, 2, 0])) < 1e-10
    for _ in range(5):  # clip(Aᵀy) meets the conditions for the least norm, whatever y is
        A = deficient(rng, 20, 30, 8)
        x = np.clip(A.T @ rng.normal(size=20), 0, 3)
        assert error(lsops.lstsq(A, A @ x, bounds=(0, 3), x0=rng.random(30)).x, x) < 1e-7


def test_the_least_norm_does_not_depend_on_the_units(rng):
    for _ in range(25):
        A = rng.integers(0, 4, (4, 9)) * 10.0 ** rng.integers(0, 5, 9)
        x = np.maximum(A.T @ rng.normal(size=4), 0)
        for damp in 0, 1e-12:
            assert error(lsops.lstsq(A, A @ x, bounds=POSITIVE, damp=damp).x, x) < 1e-7


@pytest.mark.parametrize("wrap", [np.asarray, matrix_free, lambda A: lsops.RowBlocks([A])])
@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_the_least_norm_does_not_depend_on_the_route(wrap, method):
    fit = lsops.lstsq(wrap(np.array([[1.0, 2, -1]])), [5], bounds=POSITIVE, method=method)
    assert error(fit.x, np.array([1, 2, 0])) < 1e-8


def test_a_least_norm_that_is_not_confirmed_is_not_claimed(monkeypatch):
    monkeypatch.setattr("lsops._optimize.bounds.active_set._FEW_ENTRIES", 0)
    fit = lsops.lstsq(lsops.RowBlocks([np.array([[1.0, 2, -1]])]), [5], bounds=POSITIVE)
    assert fit.converged
    assert "may not be that of least norm" in fit.steps[-2]


@pytest.mark.parametrize("damp", [0, 1e-10])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_rounding_to_single_precision_adds_no_rank(rng, wrap, damp):
    A = np.c_[rng.dirichlet(np.ones(5), 200), np.ones(200)]
    b = A @ rng.normal(size=6) + rng.normal(size=200)
    bounds = [0, 0, 0, 0, 0, -np.inf], np.inf
    single = lsops.lstsq(wrap(A.astype("f")), b, bounds=bounds, damp=damp)
    assert error(single.x, lsops.lstsq(A, b, bounds=bounds).x) < 1e-5


def test_a_fit_that_single_precision_cannot_hold_is_flagged(rng):
    column, other = rng.normal(size=(2, 40))
    A = np.c_[column, 1e-5 * other - column].astype("f")
    with pytest.warns(lsops.ConvergenceWarning, match="single precision"):
        fit = lsops.lstsq(A, other.astype("f"), bounds=POSITIVE)
    assert fit.fit_error > 1e-5


@pytest.mark.parametrize("gap", [1e-11, 1e-13, 1e-15])
def test_columns_that_nearly_repeat(rng, gap):
    for _ in range(4):
        A, b = rng.random((25, 5)), 1 + rng.random(25)
        twice = np.hstack([A, A * (1 + gap * rng.normal(size=A.shape))])
        assert lsops.nnls(twice, b)[1] == pytest.approx(so.nnls(A, b)[1], rel=1e-9)


@pytest.mark.parametrize("far", [1e200, np.finfo(float).max])
def test_huge_bounds_are_as_good_as_none(rng, far):
    A, b = 1e3 * rng.normal(size=(9, 6)), rng.normal(size=9)
    rows = so.LinearConstraint(np.ones(6), -far, far)
    for options in {}, {"constraints": rows}:
        assert error(lsops.lstsq(A, b, bounds=(0, far), **options).x, so.nnls(A, b)[0]) < 1e-10


@pytest.mark.parametrize("wrap", [sp.csr_array, matrix_free])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lsqr"},
        {"method": "qr", "damp": 0.1},
        {"constraints": so.LinearConstraint(np.ones(40), 1, 2)},
    ],
    ids=["auto", "lsqr", "qr", "rows"],
)
def test_no_array_waits_for_the_garbage_collector(rng, request, wrap, options):
    A, b = wrap(deficient(rng, 60, 40, 30)), rng.normal(size=60)
    lsops.lstsq(A, b, bounds=(0, 1), **options)  # loading kernels leaves cycles of its own
    gc.collect()
    for undo in gc.enable, gc.garbage.clear, lambda: gc.set_debug(0):
        request.addfinalizer(undo)
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    lsops.lstsq(A, b, bounds=(0, 1), **options)
    gc.collect()
    assert not [held for held in gc.get_referents(*gc.garbage) if isinstance(held, np.ndarray)]


def test_standard_errors_are_those_of_the_free_columns(rng):
    A, b, w = rng.normal(size=(50, 8)), rng.normal(size=50), rng.random(50)
    fit = lsops.lstsq(A, b, bounds=POSITIVE, weights=w, se=True)
    free = fit.active == 0
    scaled = w[:, None] ** 0.5 * A[:, free]
    variance = w @ fit.residual**2 / (50 - free.sum())
    assert (
        error(fit.se[free], (variance * np.diag(np.linalg.inv(scaled.T @ scaled))) ** 0.5) < 1e-10
    )
    assert np.isnan(fit.se[~free]).all()
    assert 0 < free.sum() < 8


def test_a_warm_start_takes_a_step_or_two(rng, changes):
    A = lsops.gallery.gridding(scale=0.02).A
    b, x = known(rng, A)
    nudged = b * (1 + 1e-7 * rng.normal(size=b.size))
    warm = lsops.lstsq(A, nudged, bounds=(0, 1), x0=x)
    warm_changes, cold = len(changes), lsops.lstsq(A, nudged, bounds=(0, 1))
    assert warm_changes <= 2 < len(changes) - warm_changes
    assert fit_error(A, b, warm.x, cold.x) < 1e-10
    far = lsops.lstsq(A, nudged, bounds=(0, 1), x0=100 * rng.normal(size=x.size))
    assert fit_error(A, b, far.x, cold.x) < 1e-10


@pytest.mark.parametrize("route", [{}, {"method": "lsqr"}, {"M": "diagonal"}])
@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("shape", [(40, 20), (20, 40)])
def test_x0_changes_neither_the_problem_nor_the_least_norm(rng, route, damp, shape):
    A, b = deficient(rng, *shape, 15), rng.normal(size=(shape[0], 2))
    fit = lsops.lstsq(A, b, damp=damp, x0=10 * rng.normal(size=shape[1]), **route)
    assert error(fit.x, lapack(A, b, damp)) < 1e-6


@pytest.mark.parametrize(
    ("bounds", "kind", "words"),
    [
        (([0, 2, 0], 1), ValueError, r"bounds of x\[1\]: the lower is 2"),
        ((0, [1, 1, np.nan]), ValueError, r"upper bound of x\[2\] is NaN"),
        ((np.inf, np.inf), ValueError, r"bounds of x\[0\]"),
        (([0, 0], 1), ValueError, r"shape \(3,\), got shape \(2,\)"),
        ([(0, 1)] * 3, ValueError, "pair"),
        (0, TypeError, "pair"),
        ((1j, 2), TypeError, "must be real"),
    ],
)
def test_bad_bounds_are_named(bounds, kind, words):
    with pytest.raises(kind, match=words):
        lsops.lstsq(np.eye(3), np.ones(3), bounds=bounds)


def test_complex_data_is_refused():
    with pytest.raises(TypeError, match="need real data"):
        lsops.lstsq(np.eye(2), [1j, 1], bounds=POSITIVE)


def test_a_fit_that_rounding_spoils_is_flagged():
    with pytest.warns(lsops.ConvergenceWarning, match="set damp"):
        fit = lsops.lstsq([[1, -1], [1, -1 + 1e-12], [1, -1]], [0, 1, 0], bounds=POSITIVE)
    assert not fit.converged


def test_progress_and_interruption(rng, capsys, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs lack it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    A, b, calls = random_sparse(rng, 400, 200, density=0.02), rng.normal(size=400), []
    lsops.lstsq(A, b, bounds=POSITIVE, progress=True)
    assert "iterations" in capsys.readouterr().err

    def product(x):
        calls.append(None)
        if len(calls) == 30:
            _thread.interrupt_main()
        return A @ x

    with pytest.raises(KeyboardInterrupt):
        lsops.lstsq(LinearOperator(A.shape, product, A.T.dot, dtype=float), b, bounds=POSITIVE)
    assert len(calls) < 33
