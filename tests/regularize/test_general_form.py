"""Squared penalties on every route, against the dense formulas of Wood (2017)."""

import pickle
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse as sp
from helpers import dense, error, matrix_free, normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import lsops
from lsops._regularize.penalized import implied_grid

NO_SVD = {"quadratic._SMALL_SVD": 0, "quadratic._DENSE_SVD": 0}
NO_FACTOR = {"quadratic._pencil": lambda model, steps: None}
#: What sends a small problem the way of a large one.
ROUTES = {
    "default": {},
    "factored": NO_SVD,
    "projected": NO_SVD | NO_FACTOR,
    "iterated": NO_SVD | NO_FACTOR | {"quadratic.StandardForm.of": lambda model: None},
}
EXACT = ["default", "factored"]


def by(route, *arguments, **options):
    with ExitStack() as stack:
        for name, value in ROUTES[route].items():
            stack.enter_context(mock.patch(f"lsops._regularize.{name}", value))
        return lsops.regularize(*arguments, **options)


def differences(n, order=1):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def along_axes(rows, columns, order=1):
    D1, D2 = differences(rows, order), differences(columns, order)
    return [sp.kron(D1, sp.eye_array(columns), "csr"), sp.kron(sp.eye_array(rows), D2, "csr")]


class Truth:
    def __init__(self, A, b, penalties, weights=None):
        root = np.ones(len(b)) if weights is None else np.sqrt(weights)
        self.A, self.b = (root[:, None] * dense(A))[root > 0], (root * b)[root > 0]
        self.penalties = [dense(L) for L in penalties]
        unit = [X / np.linalg.norm(X) for X in (self.A, *self.penalties)]
        self.rank, self.penalized = (np.linalg.matrix_rank(np.vstack(unit[k:])) for k in (0, 1))

    def at(self, damps):
        """Return x, the edf, GCV, and the restricted deviance."""
        S = np.vstack([d * L for d, L in zip(np.ravel(damps), self.penalties, strict=True)])
        (U, sigmas, V), m = np.linalg.svd(np.vstack([self.A, S]), False), len(self.b)
        U, sigmas, V = U[:m, : self.rank], sigmas[: self.rank], V[: self.rank]
        x, edf = V.conj().T @ (U.conj().T @ self.b / sigmas), np.sum(abs(U) ** 2)
        misfit, penalty = (np.sum(abs(v) ** 2) for v in (self.b - self.A @ x, S @ x))
        prior = np.linalg.svd(S, compute_uv=False)[: self.penalized]
        logdets = 2 * (np.log(sigmas).sum() - np.log(prior).sum())
        reml = (m - self.rank + self.penalized) * np.log(misfit + penalty) + logdets
        return x, edf, misfit / (m - edf) ** 2, reml

    def score(self, rule, damps):
        _, _, gcv, reml = self.at(damps)
        return len(self.b) * np.log(gcv) if rule == "gcv" else reml


def drawn(seed):
    """Return A, b, L, the weights and the norm of the noise, in any units and with any offset."""
    rng = np.random.default_rng(seed)
    rows, columns = [(1, 60), (1, 90), (6, 8)][rng.integers(3)]
    n, dtype = rows * columns, complex if rng.random() < 0.15 else float
    t, m = np.linspace(0, 1, n), rng.choice([50, 100, 150])
    A = [
        lambda: np.exp(-(((np.linspace(0, 1, m)[:, None] - t) / rng.uniform(0.03, 0.1)) ** 2)),
        lambda: np.eye(n)[rng.integers(n, size=m)],
        lambda: normal(rng, (m + 2 * n, n), dtype) * (rng.random((m + 2 * n, n)) < 0.1),
        lambda: np.eye(n),
    ][rng.integers(4)]()
    x = np.outer(2 + np.cos(np.arange(rows) / 2), np.sin(np.arange(columns) * 9 / columns)).ravel()
    order = rng.integers(1, 4)
    L = sp.vstack(along_axes(rows, columns, min(order, 2))) if rows > 1 else differences(n, order)
    L = [L, L, L, sp.vstack([L, L[::3]]), None][rng.integers(5)]
    weights = rng.integers(0, 6, len(A)) if rng.random() < 0.3 else None
    e = rng.choice([0.03, 0.2]) * np.std(A @ x) * normal(rng, len(A), dtype)
    noise = np.linalg.norm(e if weights is None else e[weights > 0])
    b = A @ (x + (L is not None) * rng.choice([0, 0, 1e4]))
    b = b + (e if weights is None else e / np.sqrt(np.maximum(weights, 1)))
    of_A, of_b, of_L = 10.0 ** (rng.integers(-8, 9, 3) * rng.integers(2))
    return of_A * A, of_b * b, None if L is None else of_L * L, weights, of_b * noise


def check_choice(seed, route, rule):
    A, b, L, weights, noise = drawn(seed)
    penalty = np.eye(A.shape[1]) if L is None else L
    truth, noise = Truth(A, b, [penalty], weights), noise if rule == "discrepancy" else None
    form = [np.asarray, sp.csr_array, matrix_free][seed % 3]
    with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
        fit = by(route, form(A), b, L=L, weights=weights, rule=rule, noise=noise)
    balance = np.linalg.norm(truth.A) / np.linalg.norm(dense(penalty))
    damps = balance * np.geomspace(1e-3, 1e5, 33)
    if rule == "discrepancy":
        ends = [np.linalg.norm(truth.b - truth.A @ truth.at(d)[0]) for d in damps[[0, -1]]]
        assert fit.converged or not ends[0] < noise < ends[1]
    else:
        scores = np.array([truth.score(rule, damp) for damp in damps])
        is_interior = scores.min() < min(scores[0], scores[-1]) - (0.01 if route in EXACT else 5)
        assert fit.converged or not is_interior
    if not fit.converged:
        return
    x, edf, gcv, _ = truth.at(fit.damp)
    assert min(error(fit.x, x), error(penalty @ fit.x, penalty @ x)) < 1e-5
    assert fit.edf == pytest.approx(edf, rel=1e-6)
    if rule == "discrepancy":
        assert np.linalg.norm(truth.b - truth.A @ x) == pytest.approx(noise, rel=1e-4)
    elif route in EXACT:
        assert (
            truth.score(rule, fit.damp)
            < min(truth.score(rule, fit.damp * k) for k in (0.98, 1.02)) + 1e-6
        )
        assert rule == "reml" or fit.gcv[fit.damps == fit.damp] == pytest.approx(gcv, rel=1e-5)
    if rule != "discrepancy":
        left = len(truth.b) - np.array([truth.at(damp)[1] for damp in damps])
        best = scores[left > 0.3 * len(truth.b)].min()
        assert truth.score(rule, fit.damp) < best + (0.01 if route in EXACT else 2)


@given(
    st.integers(0, 2**32),
    st.sampled_from(list(ROUTES)),
    st.sampled_from(["gcv", "reml", "discrepancy"]),
)
def test_rules_match_the_dense_formulas(seed, route, rule):
    check_choice(seed, route, rule)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("rule", ["gcv", "reml"])
def test_a_cycle_survives_beneath_a_trend(route, rule):
    t, D = np.arange(240), differences(240, 2)
    signal = 315 + 0.07 * t + 8e-4 * t * t + 3 * np.sin(2 * np.pi * t / 12)
    y = signal + 0.3 * np.random.default_rng(0).normal(size=t.size)
    fit = by(route, sp.eye_array(t.size), y, L=D, rule=rule)
    assert fit.converged and np.std(fit.x - signal) < 0.3


def test_gcv_refuses_a_dip_with_no_freedom_left():
    """In some of these, GCV is least where the solution is all noise."""
    A = dense(lsops.gallery.deblur(5, width=0.9).A)
    U, sigmas, _ = np.linalg.svd(A)
    left = (damps := np.geomspace(1e-6, 1, 200)[:, None]) ** 2 / (sigmas**2 + damps**2)
    x, spurious = np.hanning(25), 0
    for seed in range(40):
        b = A @ x + 0.02 * np.random.default_rng(seed).normal(size=25)
        gcv = ((left * (U.T @ b)) ** 2).sum(axis=1) / left.sum(axis=1) ** 2
        spurious += left[gcv.argmin()].sum() < 2
        with warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning):
            assert error(lsops.regularize(A, b).x, x) < 1
    assert spurious >= 3


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        ("zigzag", {"rule": "gcv"}, "grows without limit"),
        ("zigzag", {"rule": "reml"}, "grows without limit"),
        ("smooth", {"rule": "gcv"}, "damping vanishes"),
        ("smooth", {"rule": "reml"}, "damping vanishes"),
        ("smooth", {"noise": 100}, "up to noise"),
    ],
)
def test_no_interior_optimum_is_flagged(route, signal, options, cause):
    t = np.arange(50.0)
    y = t + (-1) ** t if signal == "zigzag" else np.sin(t / 5)
    with pytest.warns(lsops.ConvergenceWarning, match=cause):
        assert not by(route, np.eye(50), y, L=differences(50, 2), **options).converged


def test_a_stiff_penalty_is_solved_to_rounding():
    """With integers, ``b = x + damp²DᵀDx`` is exact."""
    n, damp = 3000, 2.0**20
    D, x = differences(n, 4), np.arange(n) ** 2.0 + (np.arange(n) == 1000)
    fit = lsops.regularize(sp.eye_array(n), x + damp**2 * (D.T @ (D @ x)), L=D, damps=[damp])
    assert fit.converged and error(fit.x, x) < 1e-12


def surface(rng):
    rows, columns = np.indices((9, 12)).reshape(2, -1)
    A = sp.eye_array(108, format="csr")[rng.integers(108, size=400)]
    x = np.sin(rows / 4) + np.sin(columns) * (1 + rows / 9)
    return A, A @ x + 0.2 * rng.normal(size=400), along_axes(9, 12, 2)


def crossed(rng):
    sizes = 30, 20, 8
    A = np.hstack([np.ones((400, 1)), *(np.eye(k)[rng.integers(k, size=400)] for k in sizes)])
    x = np.r_[50, np.repeat([0.5, 3, 1], sizes) * rng.normal(size=58)]
    return sp.csr_array(A), A @ x + rng.normal(size=400), np.split(np.eye(59)[1:], [30, 50])


@pytest.mark.parametrize("make", [surface, crossed])
@pytest.mark.parametrize("rule", ["gcv", "reml"])
@pytest.mark.parametrize("route", ["default", "iterated"])
def test_several_penalties(make, rule, route, rng):
    A, b, penalties = make(rng)
    penalties[0] = 1e4 * penalties[0]
    truth, fit = Truth(A, b, penalties), by(route, A, b, L=penalties, rule=rule)
    start = np.log([1e-4, 1, 1][: len(penalties)])
    best = scipy.optimize.minimize(lambda t: truth.score(rule, np.exp(t)), start, method="Powell")
    assert fit.converged and fit.damps.shape == fit.solution_norms.shape
    assert truth.score(rule, fit.damp) < best.fun + (1e-3 if route == "default" else 1)
    assert error(fit.x, truth.at(fit.damp)[0]) < 1e-5


def test_a_variance_of_zero_is_flagged(rng):
    A = np.hstack(
        [np.ones((60, 1)), np.kron(np.eye(10), np.ones((6, 1))), np.tile(np.eye(6), (10, 1))]
    )
    table = rng.normal(size=(10, 6)) + 3 * rng.normal(size=(10, 1))
    penalties = np.split(np.eye(17)[1:], [10])
    with pytest.warns(lsops.ConvergenceWarning, match=r"L\[1\] grows without limit"):
        fit = lsops.regularize(A, (table - table.mean(axis=0)).ravel(), L=penalties, rule="reml")
    assert abs(fit.x[11:]).max() < 1e-6


def test_crossed_effects_of_students_and_lecturers(stored):
    problem = stored("insteval")
    A, b = problem["A"][:, :4100], problem["b"]
    A, identity = sp.hstack([A, np.ones((b.size, 1))]), sp.eye_array(4101, format="csr")
    fit = lsops.regularize(A, b, L=[identity[:2972], identity[2972:4100]], rule="reml")
    variance = np.sum((b - A @ fit.x) ** 2) / (b.size - fit.edf)
    assert_allclose([*variance / fit.damp**2, variance], [0.106, 0.274, 1.387], atol=1e-3)


@pytest.mark.parametrize("route", ["default", "iterated"])
@pytest.mark.parametrize("is_ridge", [False, True])
def test_inverse(route, is_ridge, rng):
    A, b, penalties = surface(rng)
    w, damps = rng.integers(0, 4, b.size), [0.7] if is_ridge else [0.7, 2.0]
    form = A if route == "default" else matrix_free(A)
    F = by(route, form, b, L=None if is_ridge else penalties, damps=damps, weights=w).inverse()
    A, penalties = dense(A), [np.eye(108)] if is_ridge else penalties
    H = A.T * w @ A + sum(d * d * dense(L.T @ L) for d, L in zip(damps, penalties, strict=True))
    covariance, v = np.linalg.inv(H), rng.normal(size=108)
    assert_allclose(F @ b, covariance @ (A.T @ (w * b)), atol=1e-6)
    assert_allclose(F.H @ v, w * (A @ covariance @ v), atol=1e-6)
    assert_allclose(F.normal @ v, covariance @ v, atol=1e-6)
    assert_allclose(F.variances(), covariance.diagonal(), rtol=1e-8)
    assert_allclose(F.covariance([3, 50]), covariance[np.ix_([3, 50], [3, 50])], atol=1e-10)
    assert_allclose(F.leverage(), w * (A @ covariance * A).sum(axis=1), atol=1e-10)
    assert F.logdet() == pytest.approx(np.linalg.slogdet(H)[1])


@pytest.mark.parametrize("form", [np.asarray, matrix_free])
@pytest.mark.parametrize("choice", [{"damps": [1, 0.1]}, {"noise": 0.12}, {"rule": "gcv"}])
def test_bounds(form, choice, rng):
    t, D = np.linspace(0, 1, 60), dense(differences(60))
    A = np.exp(-(((t[:, None] - t) / 0.05) ** 2)) / 5
    b = A @ np.clip(2 * np.sin(9 * t), 0, 1) + 0.01 * rng.normal(size=60)
    fit = lsops.regularize(form(A), b, L=D, bounds=(0, 1), **choice)
    K = np.vstack([A, fit.damp * D])
    x = scipy.optimize.lsq_linear(K, np.r_[b, np.zeros(59)], (0, 1), "bvls", 1e-14).x
    assert fit.converged and error(fit.x, x) < 1e-5 and 0 <= fit.x.min() <= fit.x.max() <= 1
    assert "noise" not in choice or np.linalg.norm(b - A @ x) == pytest.approx(0.12, rel=1e-4)
    free = (fit.x > 0) & (fit.x < 1)
    assert fit.edf == pytest.approx(np.trace(A[:, free] @ np.linalg.pinv(K[:, free])[:, :60]))
    with pytest.raises(ValueError, match="no bounds"):
        fit.inverse()


@pytest.mark.parametrize("M", [None, "circulant"])
def test_operators_on_a_grid(M):
    A, b, x = lsops.gallery.deblur(12)
    L, noise = pylops.Gradient((12, 12), kind="forward"), np.linalg.norm(b - A @ x)
    fit = by("iterated", matrix_free(A), b, L=L, noise=noise, grid=(12, 12), M=M, progress=True)
    assert fit.converged and error(fit.x, Truth(A, b, [L.todense()]).at(fit.damp)[0]) < 1e-5


def test_a_result_pickles_without_its_operator(rng):
    A = rng.normal(size=(20, 8))
    fit = lsops.regularize(matrix_free(A), rng.normal(size=20), damps=[2])
    copy, sigmas = pickle.loads(pickle.dumps(fit)), np.linalg.svd(A, compute_uv=False)
    assert copy.edf == pytest.approx(np.sum(sigmas**2 / (sigmas**2 + 4)))


def test_a_list_of_rows_is_one_penalty():
    fit = lsops.regularize(np.eye(2), [0, 3], L=[[1, -1]], damps=[1])
    assert fit.damp == 1 and np.allclose(fit.x, [1, 2])


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"L": []}, "at least one"),
        ({"L": [np.eye(3), np.eye(2)]}, r"L\[1\] must have 3 columns"),
        ({"L": [np.eye(3)] * 2, "noise": 1}, "chooses one damping"),
        ({"L": [np.eye(3)] * 2, "damps": [1, 2, 3]}, "each of the 2 penalties"),
        ({"penalty": "l0"}, "unknown penalty"),
        ({"penalty": "l1"}, "needs damps or noise"),
        ({"L": LinearOperator((3, 3), np.cumsum, np.cumsum, dtype=float)}, "not the adjoint of L"),
    ],
)
def test_bad_arguments(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        lsops.regularize(np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize("unit", [1, 1e-2, 1e4])
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_a_random_slope_do_not_matter(unit, seed):
    rng = np.random.default_rng(seed)
    Z, t = np.eye(20)[rng.integers(20, size=500)], rng.normal(size=(500, 1))
    A, penalties = np.c_[Z, t * Z, t**0, t], np.split(np.eye(40, 42), 2)
    b = A[:, :40] @ rng.normal(0, np.repeat([0.3, 3], 20)) + rng.normal(size=500)
    fit = lsops.regularize(A * np.repeat([1, unit, 1], [20, 20, 2]), b, L=penalties)
    truth = Truth(A, b, penalties)
    best = scipy.optimize.minimize(lambda u: truth.score("gcv", np.exp(u)), [1, -1])
    assert fit.converged and truth.score("gcv", fit.damp / [1, unit]) < best.fun + 1e-3


@pytest.mark.parametrize("route", ["default", "iterated"])
@pytest.mark.parametrize("options", [{"L": differences(30)}, {"bounds": (-9, 9)}])
def test_an_operator_that_computes_in_single_precision(route, options, rng):
    K, b = normal(rng, (50, 30), "f"), normal(rng, 50, "f")
    A = LinearOperator(
        K.shape, lambda x: K @ x.astype("f"), lambda y: K.T @ y.astype("f"), dtype="f"
    )
    fit = by(route, A, b, damps=[1], **options)
    x, edf, _, _ = Truth(K, b, [options.get("L", np.eye(30))]).at(1)
    assert fit.converged and error(fit.x, x) < 1e-3 and fit.edf == pytest.approx(edf, rel=1e-4)


@pytest.mark.parametrize("route", ROUTES)
def test_the_corner_does_not_depend_on_the_route(route, rng):
    A = sp.random_array((300, 80), density=0.1, rng=rng) * 10 ** rng.uniform(-2, 2, 80)
    b = A @ np.sin(np.arange(80) / 9) + rng.normal(size=300)
    (U, sigmas, _), t = np.linalg.svd(dense(A), False), np.linspace(-5, 5, 2001)
    c = U.T @ b / (sigmas**2 + np.exp(2 * t)[:, None])
    misfits = b @ b - np.sum((U.T @ b) ** 2) + np.exp(4 * t) * (c**2).sum(axis=1)
    dx, dy = np.gradient(np.log([misfits, (c**2) @ sigmas**2]), t, axis=1)
    curvature = (dx * np.gradient(dy, t) - dy * np.gradient(dx, t)) / np.hypot(dx, dy) ** 3
    fit = by(route, A, b, L=sp.eye_array(80), rule="lcurve")
    assert np.interp(np.log(fit.damp), t, curvature) > 0.95 * curvature[t > -2].max()


def test_a_slow_bidiagonalization_gives_way_on_a_grid(rng):
    symbol = np.exp(-np.add.outer(*[np.linspace(0, 2.5, 48) ** 2] * 2))

    def blur(x):
        return scipy.fft.idctn(symbol * scipy.fft.dctn(x.reshape(48, 48))).ravel()

    A, errors = (
        LinearOperator((48 * 48,) * 2, blur, blur, dtype=float),
        rng.normal(0, 1e-4, 48 * 48),
    )
    b, noise = A @ rng.normal(size=48 * 48) + errors, np.linalg.norm(errors)
    fit = lsops.regularize(A, b, noise=noise, grid=(48, 48))
    filters = symbol / (symbol**2 + fit.damp**2)
    x = scipy.fft.idctn(filters * scipy.fft.dctn(b.reshape(48, 48))).ravel()
    assert fit.converged and fit.itn < 400 and error(fit.x, x) < 1e-5


@pytest.mark.parametrize("order", [1, 2])
def test_differences_imply_their_grid(order):
    penalties = [lsops.operator(L) for L in along_axes(12, 20, order)]
    assert implied_grid(penalties) == implied_grid([lsops.vstack(penalties)]) == (12, 20)
    assert implied_grid([lsops.operator(differences(240, order))]) is None


def test_exact_reml_factors_the_penalties_however_cheap_their_products(rng, monkeypatch):
    """Beside a large A, the stack can be worth a factor where the penalties alone are not."""
    A, b, penalties = surface(rng)

    def is_cheap(problem, steps, *rest):
        return problem.shape[0] > len(b) or steps == np.inf

    monkeypatch.setattr("lsops._regularize.pencil.can_afford_factor", is_cheap)
    fit, truth = lsops.regularize(A, b, L=penalties, rule="reml"), Truth(A, b, penalties)
    best = scipy.optimize.minimize(lambda t: truth.score("reml", np.exp(t)), [0, 0])
    assert fit.converged and truth.score("reml", fit.damp) < best.fun + 1e-3
