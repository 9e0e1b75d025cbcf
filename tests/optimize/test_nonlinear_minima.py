"""A success of `least_squares` is a minimum, whatever the units, offsets, weights and start."""

import gc
import math
import multiprocessing
import os

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import error, matrix_free

import lsops

T = np.linspace(0, 6, 50)
NOISE = np.random.default_rng(0).normal(size=T.size)
TRUTH = np.array([4, 0.8, 1.5])

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")  # in trial steps


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


def bell(p, t=T):
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))


def assert_fits(model, truth, x0, **options):
    """The fit to noisy data must be at least as good as the truth."""
    clean = model(np.array(truth, float))
    noise = 0.004 * np.ptp(clean) * np.resize(NOISE, clean.size)
    fit = lsops.least_squares(lambda p: model(p) - clean - noise, x0, **options)
    assert fit.success
    assert fit.cost <= noise @ noise / 2
    return fit


@pytest.mark.parametrize("span", [1, 600])
@pytest.mark.parametrize("x0", [0, 1])
@pytest.mark.parametrize("jac", ["exact", "2-point", "3-point", "cs"])
def test_a_trend_in_time_stamps_and_its_error(span, x0, jac):
    stamps = 1.6e9 + span * T
    u, J = stamps - 1.6e9, np.c_[T**0, stamps]
    y = T + NOISE / 5
    (slope, _), covariance = np.polyfit(u, y, 1, cov=True)
    jac = (lambda p: J) if jac == "exact" else jac
    fit = lsops.least_squares(lambda p: J @ p - y, [x0, x0], jac, se=True)
    assert fit.success
    assert fit.se[1] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert abs(fit.x[1] - slope) < 0.01 * fit.se[1]
    assert not fit.undetermined.any()


@pytest.mark.parametrize("form", [sp.csr_array, matrix_free])
def test_many_trends_in_time_stamps(form):
    J, y = sp.kron(sp.eye_array(40), np.c_[T**0, 1.6e9 + 20 * T], "csr"), np.tile(T + NOISE, 40)
    fit = lsops.least_squares(lambda p: J @ p - y, np.zeros(80), lambda p: form(J))
    np.testing.assert_allclose(fit.x[1::2], np.polyfit(20 * T, T + NOISE, 1)[0], rtol=1e-4)


@pytest.mark.parametrize("weight", [1e7, 1e12])
@pytest.mark.parametrize(
    "condition", [lambda p: p[0] - p[2] - 2.5, lambda p: p[0] * p[1] - 3.2], ids=["flat", "curved"]
)
def test_a_heavy_row_hides_no_others(rng, weight, condition):
    for x0 in TRUTH * rng.uniform(0.5, 2, (4, 3)):
        fit = lsops.least_squares(
            lambda p: np.r_[decay(p) - decay(TRUTH), weight * condition(p)], x0
        )
        assert fit.success
        assert error(fit.x, TRUTH) < 1e-4


def test_a_heavy_row_in_a_large_problem(rng):
    truth, row = np.tile(TRUTH, 30), np.isin(np.arange(90), [0, 1])
    pattern = sp.vstack([sp.kron(sp.eye_array(30), np.ones((50, 3))), 1.0 * row[None]])

    def fun(p):
        misses = [decay(part) - decay(TRUTH) for part in p.reshape(-1, 3)]
        return np.append(misses, 1e9 * (p[0] * p[1] - 3.2))

    fit = lsops.least_squares(fun, truth * rng.uniform(0.8, 1.2, 90), jac_sparsity=pattern)
    assert fit.success
    assert error(fit.x, truth) < 1e-6


@pytest.mark.parametrize("unit", [1e-20, 1e-9, 1e5, 1e10, 1e23])
@pytest.mark.parametrize("least", [-np.inf, 0])
def test_a_start_of_ones_in_any_unit(unit, least):
    assert_fits(decay, TRUTH * [unit, 1, unit], np.ones(3), bounds=(least, np.inf))
    assert_fits(bell, [unit, 2.5, 0.7], [1, 2, 1], bounds=(least, np.inf))


@pytest.mark.parametrize("unit", [1e-15, 1e20])
def test_an_unknown_whose_effect_is_hidden_at_the_start(unit):
    assert_fits(lambda p: decay(p / [1, unit, 1]), TRUTH * [1, unit, 1], np.ones(3))


@pytest.mark.parametrize("offset", [2.45e6, 1.7e9, 1.7e12])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_a_narrow_pulse_far_from_zero(offset, jac):
    assert_fits(
        lambda p: bell(p, offset + T), [2, offset + 3, 0.5], [1, offset + 3.3, 0.7], jac=jac
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda p: decay(p.astype(np.float32)).astype(np.float32).astype(float),
        lambda p: decay(p).round(5),
        lambda p: decay(p.round(6)),
        lambda p: decay(p) + 1e10 - 1e10,
    ],
    ids=["single", "rounded values", "rounded unknowns", "cancelling"],
)
def test_a_model_with_few_digits(model):
    fit = lsops.least_squares(lambda p: model(p) - decay(TRUTH), [3, 1.2, 1])
    assert fit.success
    assert error(fit.x, TRUTH) < 1e-4


def test_differences_that_show_nothing_are_no_success(rng):
    for fun, words in (lambda p: rng.normal(size=9999), "noise"), (lambda p: T, "does not change"):
        with pytest.warns(lsops.ConvergenceWarning, match=words):
            assert not lsops.least_squares(fun, [1.0, 2.0]).success


SADDLES = {
    "equal decays": (lambda p: decay([*p[:2], 0]) + decay([*p[2:], 0]), [2, 3, 1, 0.3], [1] * 4),
    "equal peaks": (lambda p: bell(p[:3]) + bell(p[3:]), [2, 2, 0.6, 1, 4, 0.8], [1, 3, 1] * 2),
    "squares at zero": (lambda p: decay([*p**2, 0]), [2, 0.7], [0, 0]),
    "a product at zero": (lambda p: p[0] * p[1] * T, [2, -3], [0, 0]),
    "a dead rate": (decay, TRUTH, [1, 1e5, 1]),
    "a maximum": (lambda p: np.cos(np.arange(50) * np.pi / 25 + p[0]), [np.pi], [0]),
    "a matrix of rank one": (lambda p: np.outer(p[:20], p[20:]).ravel(), NOISE[:40], [0] * 40),
}


@pytest.mark.parametrize("name", SADDLES)
@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_point_with_no_gradient_is_left(name, jac):
    assert_fits(*SADDLES[name], jac=jac)


def test_a_start_on_a_bound_with_no_gradient():
    assert_fits(lambda p: decay([p[0] ** 2, *p[1:]]), [2, 0.8, 1.5], [0, 1, 0], bounds=(0, 9))


@pytest.mark.parametrize(
    ("extra", "x0"),
    [(lambda p: decay([*p, 0]), [1, 0.3]), (bell, [0.1, 3, 0.5])],
    ids=["decay", "bell"],
)
def test_a_needless_term_does_not_stall_a_bounded_fit(rng, extra, x0):
    for noise in rng.normal(0, 0.02, (8, T.size)):
        y = decay([5, 0.7, 0]) + noise
        fit = lsops.least_squares(
            lambda p, y=y: decay([*p[:2], 0]) + extra(p[2:]) - y, [2, 2, *x0], bounds=(0, np.inf)
        )
        assert fit.success
        assert fit.cost <= noise @ noise / 2


def test_fun_is_not_called_on_bounds_that_are_inactive():
    seen = []
    assert_fits(
        lambda p: seen.append(p.min()) or bell(p) + p[3],
        [300, 3, 0.4, 60],
        [20, 2.9, 0.6, 1],
        bounds=(0, np.inf),
    )
    assert min(seen) > 0


@pytest.mark.parametrize(
    ("fun", "x0", "x", "side"),
    [
        (lambda p: math.log(p[0]) + 20, 0.5, math.exp(-20), 0),
        (lambda p: math.log(p[0]) + 3, 0, math.exp(-3), 0),
        (lambda p: math.log(p[0] / (1 - p[0])) - 9, 0.5, 1 / (1 + math.exp(-9)), 0),
        (lambda p: math.sqrt(p[0]) + 1, 0.5, 0, -1),
        (lambda p: p[0] - 2, 0.5, 1, 1),
    ],
)
def test_functions_that_are_singular_on_a_bound(fun, x0, x, side):
    fit = lsops.least_squares(fun, x0, bounds=(0, 1))
    assert fit.success
    assert (fit.x[0], fit.active_mask[0]) == (pytest.approx(x, rel=1e-7, abs=0), side)


def test_a_bound_on_which_fun_fails_is_still_active():
    fit = lsops.least_squares(lambda p: p[0] + 1 + 0 * math.log(p[0]), 0.5, bounds=(0, 1))
    assert (fit.success, fit.active_mask[0], fit.optimality) == (True, -1, 0)
    assert 0 < fit.x[0] < 1e-7


def test_an_unknown_that_the_data_leave_open_is_named():
    y = decay(TRUTH) + NOISE / 50
    plain = lsops.least_squares(lambda p: decay(p) - y, np.ones(3), se=True)
    with pytest.warns(RuntimeWarning, match="do not determine columns 0, 3, 4"):
        fit = lsops.least_squares(lambda p: decay([p[0] * p[3], *p[1:3]]) - y, np.ones(5), se=True)
    assert fit.undetermined.tolist() == [True, False, False, True, True]
    np.testing.assert_allclose(fit.se[1:3], plain.se[1:], rtol=1e-5)
    assert lsops.least_squares(lambda p: decay(p) - y, np.ones(3)).undetermined is None


def test_with_nothing_to_move_the_start_is_the_minimum():
    assert lsops.least_squares(decay, TRUTH, bounds=(TRUTH, TRUTH)).success
    assert lsops.least_squares(lambda p: T, []).success


def test_masked_residuals_are_refused():
    with pytest.raises(ValueError, match="masked"):
        lsops.least_squares(lambda p: decay(p) - np.ma.masked_greater(T, 5), TRUTH)


def test_a_given_step_is_used_and_a_zero_one_is_chosen():
    seen = []
    lsops.least_squares(lambda p: seen.append(p) or p**2 - 9, [2, 2], diff_step=[0, 1e-4])
    np.testing.assert_allclose([seen[1][0] - 2, seen[2][1] - 2], [2**-25, 2e-4])


def test_workers_are_not_forked(monkeypatch):
    monkeypatch.delattr(os, "fork", raising=False)
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    assert lsops.least_squares(np.cos, [1.0], workers=2).x == pytest.approx(np.pi / 2)


@pytest.mark.parametrize("copies", [1, 40])
def test_no_arrays_wait_for_the_cycle_collector(copies):
    def fit():
        y = np.tile(decay(TRUTH) + NOISE / 50, copies)
        lsops.least_squares(
            lambda p: np.ravel([decay(part) for part in p.reshape(-1, 3)]) - y,
            np.full(3 * copies, 1.8),
            bounds=(0, 3.9),
            jac_sparsity=sp.kron(sp.eye_array(copies), np.ones((50, 3))),
            se=True,
        )

    fit()  # compiling makes cycles of its own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        fit()
        gc.collect()
        kept = {type(item) for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [kind for kind in kept if kind.__module__.startswith("lsops._optimize.nonlinear")]


def complex_step(fun):
    return lambda p: np.array([fun(p + 1e-99j * e).imag * 1e99 for e in np.eye(p.size)]).T


@pytest.mark.parametrize("unit", [1e-19, 1e-14, 1e15])
def test_a_given_scale_hides_no_unknown(unit):
    truth, x0 = [3 * unit, 3.3, 0.6, unit], [unit, 3, 1, 0]
    assert_fits(lambda p: bell(p) + p[3], truth, x0, x_scale=1.0)


@pytest.mark.parametrize("rate", [0.05, 0.07])
def test_the_scales_of_a_far_start_hide_no_unknown(rate):
    years = 1900 + 15 * T
    assert_fits(lambda p: p[0] * np.exp(p[1] * years), [1e-24, 0.03], [1e-24, rate])


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("power", [0.3, 0.5])
@pytest.mark.filterwarnings("ignore:invalid value encountered")
def test_the_search_follows_the_edge_of_the_domain(power, is_exact):
    def model(p):
        return (p[0] + 500 * p[1] * T) ** power

    def jac(p):
        return (power * (p[0] + 500 * p[1] * T) ** (power - 1))[:, None] * np.c_[T**0, 500 * T]

    assert_fits(model, [4e-11, 1e-12], [1, 1], jac=jac if is_exact else "2-point")


def test_a_width_is_differenced_in_single_precision_beside_a_time_stamp():
    def model(p):
        return (p[0] + p[1] * np.tanh((1.6e9 + 100 * T - p[2]) / p[3])).astype(np.float32)

    y = model([9e4, 50, 1.6e9 + 240, 25]) + NOISE.astype(np.float32)
    fit = lsops.least_squares(lambda p: model(p) - y, [0, 0, 1.6e9 + 300, 100])
    assert fit.success
    assert fit.cost <= NOISE @ NOISE / 2


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_a_difference_from_a_bound_does_not_jump_a_bend(jac):
    fit = lsops.least_squares(lambda p: np.hypot(1e15 * p - 3, 1 + T), [0.0], jac, (0, np.inf))
    assert fit.success
    assert error(fit.x, np.array([3e-15])) < 1e-3


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("unit", [1e-14, 1e-12, 1e-10])
def test_a_difference_beside_the_zero_of_a_root(unit, jac):
    def model(p):
        return np.sqrt(p[0] + 600 * p[1] * T)

    fit = assert_fits(model, [3 * unit, unit], [1, 1], jac=jac, bounds=(0, np.inf))
    exact = assert_fits(model, [3 * unit, unit], [3 * unit, unit], jac=complex_step(model))
    assert fit.cost <= (1 + 1e-5) * exact.cost


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12])
def test_a_heavy_curved_row_takes_few_evaluations(weight):
    y = decay(TRUTH) + 0.01 * NOISE
    fit = lsops.least_squares(
        lambda p: np.r_[decay(p) - y, weight * (p[0] * p[1] * p[2] - 5)], np.ones(3)
    )
    exact = lsops.least_squares(lambda p: decay([*p, 5 / p.prod()]) - y, TRUTH[:2])
    assert fit.success
    assert error(fit.x[:2], exact.x) < 1e-5
    assert fit.nfev < 60


def test_a_saddle_in_a_corner_of_the_bounds():
    def model(p):
        return p[0] / (1 + p[1] * np.exp(-p[2] * T))

    assert_fits(model, [70, 9, 1.2], [0, 0, 0], jac=complex_step(model), bounds=(0, np.inf))


def test_a_bound_that_kills_an_unknown_is_left():
    # With no decay its floor has no effect, and from a high floor any decay does harm.
    def model(p):
        return p[0] + (p[1] - p[0]) * np.exp(-p[2] * T)

    assert_fits(model, [0.1, 0.5, 0.8], [1, 0.2, 0], bounds=(0, [1, 1, np.inf]))


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_start_where_fun_divides_by_zero_moves_inside():
    assert_fits(lambda p: np.exp(-(((1 + T) / p[0]) ** p[1])), [4, 1.7], [0, 0], bounds=(0, np.inf))


def test_a_coarse_diff_step_leaves_the_standard_errors_right():
    def model(p):
        return p[0] * np.exp(p[1] * (1900 + 5 * T))

    fit = assert_fits(model, [1e-24, 0.03], [2e-24, 0.03], diff_step=1e-3, se=True)
    exact = assert_fits(model, [1e-24, 0.03], fit.x, jac=complex_step(model), se=True)
    assert not fit.undetermined.any()
    assert np.allclose(fit.se, exact.se, rtol=1e-3, atol=0)


@pytest.mark.parametrize("unit", [1e-8, 1e-7])
def test_a_level_curved_valley_is_followed(unit):
    assert_fits(lambda p: p[0] * np.exp(-unit * T / p[1]) + p[2], [500, unit, 30], [1, 1, 1])


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("x0", [-2.0, 4.0, 30.0])
def test_a_column_may_vanish_at_a_minimum(x0, jac):
    fit = lsops.least_squares(lambda p: np.hypot(1, T) + (p - 3) ** 2, x0, jac)
    assert fit.success
    assert abs(fit.x[0] - 3) < 1e-3


def test_an_overflow_far_from_a_minimum_is_no_edge(rng):
    for centre, offset in rng.normal(size=(30, 2, 2)):
        assert lsops.least_squares(lambda p, c=centre: np.cosh(p - c), centre + offset).success
