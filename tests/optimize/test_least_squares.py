"""`least_squares`, against NIST's certified values, SciPy, and answers known by construction."""

import _thread
import itertools
import math
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from conftest import PROBLEMS
from helpers import dense, error, matrix_free, random_sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import lsops
from lsops._factor import analyses
from lsops._factor.cholesky import normal
from lsops._optimize.nonlinear.groups import column_groups
from lsops._sparse.rows import Rows

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 41)
DECAY = 5 * np.exp(-0.7 * T) + 1 + np.sin(37 * T) / 50


def decay(x, y=DECAY):
    return x[0] * np.exp(-x[1] * T) + x[2] - y


def decay_jac(x, y=None):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), T**0]


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def warped(rng, m, n, noise=0.1):
    """Return the residuals ``A·sinh(x) − b``, their Jacobian, A and b: a linear fit in disguise."""
    A = random_sparse(rng, m, n, density=2 / n)
    b = A @ rng.normal(size=n) + noise * rng.normal(size=m)
    return lambda x: A @ np.sinh(x) - b, lambda x: A @ sp.diags_array(np.cosh(x)), A, b


def distances(rng, k):
    """Return the misfits of the sides and diagonals of a k×k grid, which may move rigidly."""
    places = np.mgrid[:k, :k].reshape(2, -1).T + 0.1 * rng.normal(size=(k * k, 2))
    i, j = np.triu(np.linalg.norm(places[:, None] - places, axis=2) < 1.9, 1).nonzero()
    D = sp.eye_array(k * k, format="csr")
    D = D[i] - D[j]
    seen = np.linalg.norm(D @ places, axis=1) + 0.01 * rng.normal(size=i.size)

    def jac(x):
        sides = D @ x.reshape(2, -1).T
        return sp.hstack([sp.diags_array(s / np.hypot(*sides.T)) @ D for s in sides.T])

    return lambda x: np.hypot(*(D @ x.reshape(2, -1).T).T) - seen, jac, places.T.ravel()


def nist_fits(**options):
    if not (paths := sorted((PROBLEMS / "nonlinear/nist").glob("*.npz"))):
        pytest.skip("set LSOPS_PROBLEMS to the directory of stored problems")
    for path in paths:
        with np.load(path) as archive:
            stored = dict(archive)
        y, *columns = stored["data"].T
        known = vars(np) | {"y": y, "x": columns[0], "x1": columns[0], "x2": columns[-1]}
        model = compile(str(stored["residual"]), path.stem, "eval")

        def fun(b, model=model, known=known):
            with np.errstate(all="ignore"):
                return eval(model, known, {f"b{k}": value for k, value in enumerate(b, 1)})

        for start in stored["starts"]:
            yield stored, lsops.least_squares(fun, start, **options)


@pytest.mark.parametrize("jac", ["cs", "2-point"])
def test_nist_with_default_tolerances(jac):
    assert sum(abs(fit.x / true["x"] - 1).max() < 1e-4 for true, fit in nist_fits(jac=jac)) >= 53


def test_nist_with_tight_tolerances_and_standard_errors():
    for true, fit in nist_fits(jac="cs", se=True, **TIGHT):
        assert fit.success
        assert abs(fit.x / true["x"] - 1).max() < 1e-6
        assert fit.cost < 1e-20 or abs(fit.se / true["se"] - 1).max() < 1e-4


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0, 1.2], [4.5, 9, 9])])
def test_the_result_is_scipys(loss, bounds):
    y = DECAY + 3 * (np.arange(41) % 9 == 4)
    options = {"bounds": bounds, "loss": loss, "f_scale": 0.5, "kwargs": {"y": y}, **TIGHT}
    ours, theirs = (m.least_squares(decay, [4, 1, 1.5], decay_jac, **options) for m in (lsops, so))
    assert isinstance(ours, so.OptimizeResult)
    assert set(theirs) <= set(ours)
    for name in "x", "fun", "cost", "jac", "grad", "active_mask", "success":
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
@pytest.mark.parametrize("size", [1e8, 1e12, 1e20])
def test_a_gross_outlier_counts_no_more_than_a_near_one(loss, size):
    near, far = (
        lsops.least_squares(
            decay, [1, 1, 0], decay_jac, loss=loss, f_scale=0.1, args=[np.where(T == 2, y, DECAY)]
        )
        for y in (1e3, size)
    )
    assert far.success
    assert error(far.x, near.x) < 1e-4


@settings(max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(30, 8), (400, 150)]),
    st.sampled_from([sp.csr_array, sp.coo_matrix, dense, matrix_free]),
    st.booleans(),
)
def test_a_warped_linear_fit_is_the_linear_fit(seed, shape, form, is_bounded):
    fun, jac, A, b = warped(np.random.default_rng(seed), *shape)
    box = np.array([-0.5, 1]) if is_bounded else np.array([-np.inf, np.inf])
    truth = so.lsq_linear(dense(A), b, np.sinh(box), "bvls", 1e-14)
    fit = lsops.least_squares(fun, np.zeros(shape[1]), lambda x: form(jac(x)), box, ftol=1e-13)
    assert fit.success
    assert error(np.sinh(fit.x), truth.x) < 1e-6
    assert np.array_equal(fit.active_mask, truth.active_mask)


@pytest.mark.parametrize("jac", [decay_jac, "2-point"])
def test_the_units_of_x_do_not_matter(jac):
    units = np.array([1e-9, 1e12, 3e5])
    plain = lsops.least_squares(decay, np.ones(3), jac)
    scaled_jac = (lambda z: jac(z / units) / units) if callable(jac) else jac
    scaled = lsops.least_squares(lambda z: decay(z / units), units, scaled_jac)
    assert error(scaled.x / units, plain.x) < 1e-7
    assert scaled.nfev == plain.nfev


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_of_the_residuals_do_not_matter(unit):
    fit = lsops.least_squares(lambda x: unit * rosenbrock(x), [-1.2, 1])
    assert error(fit.x, np.ones(2)) < 1e-7


def test_an_offset_in_x_does_not_end_the_search():
    t = 1.7e9 + np.arange(100.0)

    def peak(x):
        return x[0] / (1 + ((t - x[1]) / x[2]) ** 2)

    truth = np.array([3, t[50], 8])
    fit = lsops.least_squares(lambda x: peak(x) - peak(truth), [1, t[44], 3], "cs")
    assert abs(fit.x - truth).max() < 1e-5
    assert lsops.least_squares(lambda x: peak(x) - peak(truth), fit.x, "cs").success


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(None) or original(*args))
    return calls


def test_one_analysis_serves_jacobians_that_drop_their_zeros(monkeypatch):
    n = 1000

    def fun(x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x, np.maximum(x - np.roll(x, 7) - 0.5, 0)]

    def jac(x):
        unit = sp.eye_array(n, format="csr")
        chain = 10 * unit[1:] - sp.diags_array(20 * x[:-1]) @ unit[:-1]
        hinges = (unit - unit[np.roll(np.arange(n), 7)]).multiply(fun(x)[-n:, None] > 0)
        J = sp.vstack([chain, -unit, hinges], format="csr")
        J.eliminate_zeros()
        patterns.append(J != 0)
        return J

    patterns, orderings = [], counted(monkeypatch, analyses, "analyse")
    fit = lsops.least_squares(fun, np.linspace(0.1, 60, n), jac)
    assert error(fit.x, np.ones(n)) < 1e-8
    unions = {union.nnz for union in itertools.accumulate(patterns)}
    assert 0 < len(orderings) <= len(unions) < len({pattern.nnz for pattern in patterns})


def test_a_rejected_step_reuses_the_normal_matrix(monkeypatch):
    A, b, x = lsops.gallery.surface(scale=0.005)
    grams = counted(monkeypatch, analyses, "column_graph")
    factors, calls = counted(monkeypatch, normal._Sparse, "factor"), itertools.count()
    fit = lsops.least_squares(
        lambda z: b * np.nan if next(calls) in (1, 2) else A @ z - b, 0 * x, lambda z: A
    )
    assert error(fit.x, x) < 1e-8
    assert len(grams) <= fit.njev <= len(factors) - 2


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_differences_by_groups_of_columns(rng, scheme):
    (fun, jac, A, _), calls = warped(rng, 900, 400), []
    fit = lsops.least_squares(
        lambda x: calls.append(None) or fun(x), np.zeros(400), scheme, (-1, 1), jac_sparsity=A
    )
    assert error(dense(fit.jac), dense(jac(fit.x))) < 1e-6
    assert error(fit.x, lsops.least_squares(fun, np.zeros(400), jac, (-1, 1)).x) < 1e-5
    assert len(calls) < 50 * fit.njev


def test_columns_of_a_group_share_no_row(rng):
    band = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(200, 200), format="csr")
    for A, most in (band, 5), (random_sparse(rng, 300, 200, density=0.01), 20):
        groups = column_groups(Rows.of(A))
        assert ((A != 0) @ np.eye(groups.max() + 1)[groups]).max() == 1
        assert groups.max() < most


def test_differences_stay_within_the_bounds_and_may_use_workers():
    def fun(x):
        assert 0 <= x[0] <= 1e-9
        return decay(x + np.array([5, 0, 0]))

    options = {"jac": "3-point", "bounds": (0, [1e-9, 9, 9])}
    with ThreadPoolExecutor(2) as pool:
        fit = lsops.least_squares(fun, [0, 1, 1], workers=pool.map, **options)
    assert np.array_equal(fit.x, lsops.least_squares(fun, [0, 1, 1], **options).x)


@pytest.mark.parametrize("M", ["ichol", lsops.precond.diagonal])
def test_a_preconditioner_is_used(rng, M):
    fun, jac, A, b = warped(rng, 500, 200)
    fit = lsops.least_squares(fun, np.zeros(200), jac, M=M, ftol=1e-13)
    assert error(np.sinh(fit.x), np.linalg.lstsq(dense(A), b)[0]) < 1e-6


def test_a_preconditioner_spares_an_operator_products(rng):
    A, calls = lsops.gallery.grid2d(scale=0.004).A, []
    b = A @ rng.normal(size=A.shape[1])

    def jac(x):
        J = sp.diags_array(np.cosh(A @ x / 9)) @ A
        return LinearOperator(J.shape, lambda v: calls.append(None) or J @ v, J.T.dot, dtype=float)

    counts = []
    for M in None, lsops.precond.cholesky(A):
        fit = lsops.least_squares(
            lambda x: 9 * (np.sinh(A @ x / 9) - np.sinh(b / 9)), np.zeros(A.shape[1]), jac, M=M
        )
        assert fit.cost < 1e-14
        counts.append(len(calls))
    assert counts[1] - counts[0] < counts[0] / 3


@pytest.mark.parametrize("k", [4, 12])
@pytest.mark.parametrize("is_differenced", [False, True])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_free_gauge_stays_put_and_has_the_errors_of_lstsq(rng, k, is_differenced):
    fun, jac, x = distances(rng, k)
    x0 = x + 0.05 * rng.normal(size=x.size)
    given = {"jac_sparsity": jac(x)} if is_differenced else {"jac": jac}
    with pytest.warns(RuntimeWarning, match="do not determine"):
        fit = lsops.least_squares(fun, x0, se=True, **given)
    assert fit.success
    assert fit.undetermined.all()
    assert fit.cost == pytest.approx(so.least_squares(fun, x0, lambda x: dense(jac(x))).cost)
    assert abs(fit.x - x).max() < 0.1
    np.testing.assert_allclose(fit.se, lsops.lstsq(jac(fit.x), fit.fun, se=True).se, rtol=1e-4)


@pytest.mark.parametrize("k", [5, 12])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_free_network_is_the_same_in_map_coordinates(rng, k):
    fun, jac, x = distances(rng, k)
    x0, origin = x + 0.05 * rng.normal(size=x.size), np.repeat([4e5, 6e6], k * k)
    near, far = (
        lsops.least_squares(fun, x0 + shift, jac_sparsity=jac(x), se=True) for shift in (0, origin)
    )
    assert abs(far.x - origin - near.x).max() < 0.1 * abs(near.x - x0).max()
    np.testing.assert_allclose(far.se, near.se, rtol=1e-3)


def test_standard_errors_leave_out_active_bounds():
    fit = lsops.least_squares(decay, [1, 1, 2], bounds=([0, 0, 1.2], np.inf), se=True)
    covariance = so.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 1.2, T, DECAY)[1]
    np.testing.assert_allclose(fit.se, [*np.diag(covariance) ** 0.5, np.nan], rtol=1e-4)


def test_residuals_that_stay_large():
    t = np.arange(1, 21) / 5  # the function of Brown and Dennis

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = lsops.least_squares(fun, [25, 5, -5, -1])
    assert fit.success
    assert 2 * fit.cost == pytest.approx(85822.2, abs=0.1)


def test_one_step_frees_all_the_bounds_that_it_should():
    n = 300  # a chain that is pulled at one end, so that only one gradient is not zero
    A = sp.eye_array(n, format="csr") - sp.eye_array(n, k=-1)
    fit = lsops.least_squares(lambda x: A @ x - np.eye(n)[0], np.zeros(n), lambda x: A, (0, 2))
    assert error(fit.x, np.ones(n)) < 1e-8
    assert fit.nit < 5


def test_a_dense_row_and_fewer_residuals_than_unknowns(rng):
    tall = sp.vstack([random_sparse(rng, 900, 600, density=0.002), np.ones((1, 600))])
    for A in tall, random_sparse(rng, 150, 300, density=0.01):
        b = A @ rng.normal(size=A.shape[1])
        fit = lsops.least_squares(
            lambda x, A, b: A @ np.sinh(x) - b,
            np.zeros(A.shape[1]),
            lambda x, A, b: A @ sp.diags_array(np.cosh(x)),
            args=(A, b),
        )
        assert fit.success
        assert fit.cost < 1e-16


def test_singular_values_within_the_noise_of_differences_are_still_tried():
    fit = lsops.least_squares(lambda x: [x[0] + x[1] - 2, 1e-9 * (x[0] - x[1] - 4)], [0, 0])
    assert error(fit.x, np.array([3, -1])) < 1e-6


def test_singular_values_that_squaring_would_hide():
    n = 3000  # third differences, whose condition number is about 1e9
    D = sp.eye_array(n, format="csr")
    for _ in range(3):
        D = D[1:] - D[:-1]
    A, x = sp.vstack([D, sp.eye_array(3, n)], format="csr"), np.linspace(0, 1, n) ** 3
    fit = lsops.least_squares(lambda z: A @ (z - x), np.zeros(n), lambda z: A)
    assert fit.success
    assert error(fit.x, x) < 1e-5


@pytest.mark.parametrize(
    ("fun", "x0", "root"),
    [
        (lambda x: np.log(x) + 5 if x[0] > 0 else x * np.nan, 3, math.exp(-5)),
        (lambda x: math.exp(x[0]) - 1e6, 0, math.log(1e6)),
        (lambda x: np.where(x < 30, np.exp(np.minimum(x, 30)), np.inf) - 1e6, 0, math.log(1e6)),
    ],
)
def test_a_trial_point_that_fails_shortens_the_step(fun, x0, root):
    fit = lsops.least_squares(fun, x0)
    assert fit.success
    assert fit.x == pytest.approx(root)


@pytest.mark.parametrize(
    ("fun", "jac", "words"),
    [
        (decay, lambda x: -decay_jac(x), "jac may be wrong"),
        (lambda x: decay(x) if x[0] < 2 else T * np.nan, decay_jac, "not finite just beyond x"),
    ],
)
def test_a_stall_is_no_success(fun, jac, words):
    with pytest.warns(lsops.ConvergenceWarning, match=words):
        fit = lsops.least_squares(fun, [1, 1, 0], jac)
    assert (fit.success, fit.status) == (False, -1)


def test_a_wrong_adjoint_is_refused(rng):
    fun, jac, A, _ = warped(rng, 500, 200)
    other = random_sparse(rng, 500, 200, density=0.01)

    def wrong(x):
        return LinearOperator(A.shape, jac(x).dot, other.T.dot, dtype=float)

    with pytest.raises(ValueError, match="adjoint"):
        lsops.least_squares(fun, np.zeros(200), wrong)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fun": lambda x: [1, np.nan]}, r"not finite in the initial point: fun\(x0\)\[1\] is nan"),
        ({"jac": lambda x: sp.csr_array([[1, 0], [np.inf, 1]])}, r"entry \(1, 0\) is inf"),
        ({"jac": lambda x: np.eye(3)}, r"must return shape \(2, 2\)"),
        ({"fun": lambda x: x + 1j}, "must return real"),
        ({"bounds": (0, [3, 1])}, r"x0\[1\] is 2"),
        ({"jac_sparsity": np.eye(3)}, "must have shape"),
        ({"x_scale": [1, 0]}, "positive"),
        ({"loss": "hinge"}, "loss"),
        ({"method": "lm", "bounds": (0, 9)}, "does not take bounds"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        lsops.least_squares(**{"fun": rosenbrock, "x0": [2, 2]} | options)


def test_limits_callbacks_and_reports(capsys, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs lack it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    assert lsops.least_squares(rosenbrock, [-1.2, 1], max_nfev=3).status == 0
    costs = []

    def callback(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(costs) == 2:
            raise StopIteration

    fit = lsops.least_squares(decay, [1, 3, 0], callback=callback, verbose=2, progress=True)
    assert (fit.status, fit.nit, fit.cost) == (-2, 2, costs[1])
    assert costs[1] < costs[0]
    out, err = capsys.readouterr()
    assert "Optimality" in out
    assert f"cost {fit.cost:.6g}" in err
    with pytest.raises(KeyboardInterrupt):
        lsops.least_squares(rosenbrock, [-1.2, 1], callback=lambda x: _thread.interrupt_main())
