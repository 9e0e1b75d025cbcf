"""Determinants, chosen covariances and prediction variances, against dense and exact formulas."""

import decimal
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import test_constructed_errors
from constructed import DIGITS, block, exact, factor, gram
from helpers import METHODS, deficient, error, normal, random_sparse, undetermined_if

import lsops
from lsops._direct import methods, uncertainty


@dataclass
class Case:
    """A factorization, and the eigenvalues and vectors of its normal matrix that are not null."""

    F: lsops.PseudoInverse
    values: np.ndarray
    vectors: np.ndarray
    null: np.ndarray

    @property
    def inverse(self):
        return self.vectors / self.values @ self.vectors.conj().T


def draw(seed, monkeypatch, directory):
    """Mix shapes, ranks, weights, damping, constraints, dense and added rows, and methods."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dtype, n = pick(float, float, complex), pick(3, 12, 30)
    m = pick(n // 2 + 1, n, 3 * n, 3 * n)
    A = random_sparse(rng, m, n, dtype, pick(0.02, 0.1)).toarray()
    if pick(True, False):
        A = deficient(rng, m, n, max(min(m, n) - pick(1, 4), 1), dtype).toarray()
    A = A * np.exp2(rng.integers(-2, 3, n))
    w = pick(None, rng.integers(0, 5, m) / 2)
    damp, method = pick(0, 0, 0.3), pick(*METHODS)
    B = np.round(normal(rng, (pick(0, 0, 1, n // 3), n), dtype)) * (rng.random(n) < pick(0.3, 1))
    B = np.vstack([B, 3 * B[: pick(0, 1)]])
    held = pick(0, 0, 2)
    monkeypatch.setattr(methods, "dense_rows", lambda T: np.arange(T.m)[::-1] < held * (T.m > 4))
    F = lsops.pinv(
        sp.csr_array(A),
        weights=w,
        damp=damp,
        constraints=B if len(B) else None,
        method=method,
        min_norm=pick(True, False),
        scratch=pick(None, None, directory) if method in ("cholesky", "qr") else None,
    )
    T = np.vstack([A if w is None else np.sqrt(w)[:, None] * A, damp * np.eye(n)])
    for is_exact in pick((), (), (False,), (True,), (True, False)):
        rows = np.vstack([np.round(2 * normal(rng, (1, n), dtype)), B[:1]])
        F = F.add_rows(rows, exact=is_exact)
        B, T = (np.vstack([B, rows]), T) if is_exact else (B, np.vstack([T, rows]))
    Z = scipy.linalg.null_space(B, 1e-10) if len(B) else np.eye(n)
    _, s, V = np.linalg.svd(T @ Z)
    vectors, rank = Z @ V.conj().T, np.count_nonzero(s > 1e-10)
    return Case(F, s[:rank] ** 2, vectors[:, :rank], vectors[:, rank:])


@pytest.fixture(params=range(120))
def case(request, monkeypatch, tmp_path):
    """Take in turn the routes of small problems, of large ones, and of large and stiff ones."""
    if route := request.param % 3:
        monkeypatch.setattr(uncertainty, "_is_small", lambda core, count: False)
        monkeypatch.setattr(uncertainty, "_WEAK", [0, np.inf][route - 1])
    return draw(request.param, monkeypatch, tmp_path)


@pytest.fixture
def solves(monkeypatch):
    """A list of the widths of the refined solves for variances and covariances."""
    widths, solve = [], uncertainty.solve_refined

    def counting(core, F, G, **options):
        widths.append(G.shape[1])
        return solve(core, F, G, **options)

    for module in ("uncertainty", "selected"):
        monkeypatch.setattr(f"lsops._direct.{module}.solve_refined", counting)
    return widths


def test_logdet_is_the_sum_over_the_nonzero_eigenvalues(case):
    assert case.F.logdet() == pytest.approx(np.log(case.values).sum(), abs=1e-9)


def exact_logdet(one):
    """A faint ridge and a vast penalty give factors that are known, and are divided out."""

    def log_product(rows, weights, ridge):
        pivots = factor(
            gram(exact(rows), weights) + ridge * exact(np.eye(rows.shape[1]))
        ).diagonal()
        count = sum(pivot < decimal.Decimal("1e-110") for pivot in pivots)
        return pivots.prod().ln() - (count and count * ridge.ln())

    with decimal.localcontext(DIGITS):
        faint, penalty = decimal.Decimal("1e-220"), [decimal.Decimal("1e120")] * len(one.B)
        ridge = decimal.Decimal(one.damp) ** 2 or faint
        whole = log_product(np.vstack([one.A, one.B]), np.r_[exact(one.w), penalty], ridge)
        return float(whole - log_product(one.B, penalty, faint))


@pytest.mark.parametrize("seed", range(60))
def test_logdet_in_any_units(seed):
    rng = np.random.default_rng(seed)
    one = block(rng, 7, float, 0.01 * (seed % 4 == 0), seed % 3 == 0, seed % 5 == 0)
    if one.is_clear:
        B = one.B if len(one.B) else None
        F = lsops.pinv(one.A, weights=one.w, damp=one.damp, constraints=B)
        assert F.logdet() == pytest.approx(exact_logdet(one), abs=1e-7)


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
def test_logdet_counts_damping_that_rounding_hides(shape, unit):
    F = lsops.pinv(np.full(shape, unit), damp=1e-30 * unit)
    expected = np.log(6) + 2 * shape[1] * np.log(unit) + 2 * (shape[1] - 1) * np.log(1e-30)
    assert F.logdet() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 3)])
def test_logdet_of_nothing(shape):
    assert lsops.pinv(np.zeros(shape)).logdet() == 0
    assert lsops.pinv(np.zeros(shape), damp=2).logdet() == pytest.approx(shape[1] * np.log(4))


def check_covariances(case, rng):
    n = case.F.shape[0]
    S = sp.random_array((n, n), density=rng.choice([0.02, 0.3, 1]), format="csr", rng=rng)
    rows, columns = S.nonzero()
    with undetermined_if(abs(case.null[np.r_[rows, columns]]).max(initial=0) > 1e-9):
        C = case.F.covariance(pattern=S)
    assert isinstance(C, sp.csr_array)
    assert all(map(np.array_equal, (C.indptr, C.indices), (S.indptr, S.indices)))
    tolerance = 1e-9 * abs(case.inverse).max() + 1e-20
    assert abs(C.toarray() - case.inverse * (S != 0).toarray()).max() < tolerance


def check_predictions(case, rng):
    n, dtype = case.F.shape[0], rng.choice([float, complex])
    rows = normal(rng, (rng.choice([2, 40]), n), dtype) * (rng.random(n) < 0.5)
    rows *= rng.random(rows.shape) < 0.3
    estimable = rows - rows @ case.null @ case.null.conj().T
    estimable[abs(estimable) < 1e-14] = 0
    for M in (rows, estimable):
        with undetermined_if(abs(M @ case.null).max(initial=0) > 1e-9):
            found = case.F.leverage(sp.csr_array(M))
        expected = np.diag(M @ case.inverse @ M.conj().T).real
        assert found.dtype == float
        assert np.allclose(found, expected, 1e-8, 1e-12 * abs(case.inverse).max() + 1e-20)


def test_covariances_and_predictions_match_the_dense_inverse(case, request):
    rng = np.random.default_rng(request.node.callspec.params["case"])
    check_covariances(case, rng)
    check_predictions(case, rng)


@pytest.mark.parametrize("damp", [0, 0.3])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(5, 3), (2, 3)])
def test_a_kronecker_inverse_offers_the_same(shape, dtype, damp, rng):
    parts = [normal(rng, size, dtype) for size in ((3, 2), shape, (6, 4))]
    K = lsops.kron(lsops.kron(*parts[:2]), parts[2])
    A, F = K @ np.eye(24), lsops.pinv(K, damp=damp)
    _, s, V = np.linalg.svd(np.vstack([A, damp * np.eye(24)]))
    case = Case(F, s[: F.rank] ** 2, V[: F.rank].conj().T, V[F.rank :].conj().T)
    assert F.method == "kronecker"
    assert F.logdet() == pytest.approx(np.log(case.values).sum())
    check_covariances(case, rng)
    check_predictions(case, rng)
    w, b = rng.random(len(A)), normal(rng, len(A))
    assert error(F.refactor(weights=w) @ b, lsops.pinv(A, weights=w, damp=damp) @ b) < 1e-9


def differences(n, order):
    stencil = [(-1.0) ** k * math.comb(order, k) for k in range(order + 1)]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n))


def exact_variances(T, weights, chosen):
    """Eliminate within the band of the normal matrix, in 70 digits."""
    with decimal.localcontext(prec=70):
        H, roots = np.zeros((T.shape[1],) * 2, object), exact(np.sqrt(weights))
        for start, stop, root in zip(T.indptr[:-1], T.indptr[1:], roots, strict=True):
            row, used = root * exact(T.data[start:stop]), T.indices[start:stop]
            H[np.ix_(used, used)] += np.outer(row, row)
        U, X = factor(H), exact(np.eye(len(H))[:, chosen])
        for k in range(len(U)):
            later = k + 1 + np.flatnonzero(U[k, k + 1 :])
            X[later] -= np.outer(U[k, later] / U[k, k], X[k])
        return (X * X / U.diagonal()[:, None]).sum(axis=0).astype(float)


@pytest.mark.parametrize("damp", [3e2 / 7, 3e5 / 7, 7e10 / 9])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_stiff_smoother_is_accurate_without_a_solve_for_each(order, damp, solves, rng):
    n, chosen = 600, [0, 7, 300, 599]
    T = sp.vstack([sp.eye_array(n), damp * differences(n, order)], format="csr")
    w = rng.uniform(1, 2, T.shape[0])
    turns = 1j ** rng.integers(4, size=n) if order == 3 else np.ones(n)
    F = lsops.pinv(T * turns, weights=w, method="qr")
    assert np.allclose(F.variances()[chosen], exact_variances(T, w, chosen), 1e-9, 0)
    assert F.leverage().sum() == pytest.approx(n, abs=1e-6)
    assert sum(solves) < 20


@pytest.mark.parametrize("constraint", [None, "ends", "sum"])
def test_a_stiff_surface_likewise(constraint, solves):
    k, D, unit = 14, 1e9 * differences(14, 2), sp.eye_array(14)
    T = sp.vstack([sp.eye_array(k * k), sp.kron(D, unit), sp.kron(unit, D)], format="csr")
    B = {None: None, "ends": np.eye(k * k)[[0, -1]], "sum": np.ones((1, k * k))}[constraint]
    line = np.column_stack([np.ones(k), np.arange(k)])
    basis = np.kron(line, line)  # all that so stiff a penalty leaves
    Q = scipy.linalg.orth(basis if B is None else basis @ scipy.linalg.null_space(B @ basis))
    found = lsops.pinv(T, constraints=B).leverage(sp.eye_array(k * k))
    assert np.allclose(found, (Q**2).sum(axis=1), 1e-6, 1e-15)
    assert sum(solves) < 20


def trilateration(k, rng):
    """The distances along the sides and one diagonal of each cell of an uneven grid."""
    places = np.mgrid[:k, :k].reshape(2, -1).T + rng.uniform(-0.3, 0.3, (k * k, 2))
    index, unit = np.arange(k * k).reshape(k, k), sp.eye_array(k * k, format="csr")
    starts = np.r_[index[:-1].ravel(), index[:, :-1].ravel(), index[:-1, :-1].ravel()]
    ends = np.r_[index[1:].ravel(), index[:, 1:].ravel(), index[1:, 1:].ravel()]
    sides = unit[ends] - unit[starts]
    directions = sides @ places / np.hypot(*(sides @ places).T)[:, None]
    return sum(sp.kron(sides * directions[:, [j]], np.eye(2)[[j]], "csr") for j in (0, 1)), sides


@pytest.mark.parametrize("kind", ["fixed", "free", "uncoupled"])
def test_the_blocks_of_a_network_take_no_solves_of_their_own(kind, solves, rng):
    A, sides = trilateration(12, rng)
    A = {"fixed": A[:, 4:], "free": A, "uncoupled": sp.kron(sides, sp.eye_array(2), "csr")}[kind]
    S, F = sp.kron(sp.eye_array(A.shape[1] // 2), np.ones((2, 2))), lsops.pinv(A)
    with undetermined_if(kind != "fixed"):
        C = F.covariance(pattern=S)
    inverse = np.linalg.pinv(A.toarray(), 1e-10)
    assert error(C.toarray(), S.toarray() * (inverse @ inverse.T)) < 1e-10
    assert sum(solves) < 10


@pytest.mark.parametrize("is_row", [False, True])
def test_a_line_of_the_inverse_takes_one_solve(is_row, solves):
    A = sp.vstack([sp.eye_array(500), 30 * differences(500, 1)])
    S, F = np.zeros((500, 500), bool), lsops.pinv(A)
    (S if is_row else S.T)[250] = True
    assert error(F.covariance(pattern=S).toarray(), S * np.linalg.inv((A.T @ A).toarray())) < 1e-10
    assert solves == [1]


def test_predictions_under_damping_that_rounding_hides():
    F = lsops.pinv(np.array([[1, 3], [1, 3], [2, 6]]) / 7, damp=1e-30)
    assert np.allclose(F.leverage(np.array([[1, 3], [3, -1]]) / 7), [1 / 6, 1e61 / 49], 1e-9, 0)


@pytest.mark.parametrize("seed", [110, 360, 840, 3136])
def test_uneven_columns_that_a_faint_damping_holds(seed):
    drawn = test_constructed_errors.Case.draw(seed)
    A = drawn.A[: drawn.A.shape[1] - 2]
    F, one = lsops.pinv(A, damp=drawn.damp), SimpleNamespace(A=A, B=A[:0], damp=drawn.damp)
    one.w = np.ones(len(A))
    assert F.logdet() == pytest.approx(exact_logdet(one), abs=1e-4)
    assert np.allclose(F.leverage(A), F.leverage(), 1e-6, 0)


def test_patterns_and_rows_are_checked():
    F = lsops.pinv(np.float32([[2, 0], [0, 1], [0, 0]]))
    C = F.covariance(pattern=sp.coo_array(([1, -1, 0], ([0, 0, 1], [0, 0, 0])), (2, 2)))
    assert (C.dtype, C.data.tolist(), C.indices.tolist()) == (np.float32, [0.25, 0], [0, 0])
    assert F.covariance(pattern=sp.csr_array((2, 2))).nnz == F.leverage(np.zeros((0, 2))).size == 0
    assert F.leverage([2, 1]).tolist() == [2]
    for call, kind, message in [
        (F.covariance, TypeError, "either indices or pattern"),
        (lambda: F.covariance([0], pattern=np.eye(2)), TypeError, "either indices or pattern"),
        (lambda: F.covariance(pattern=np.eye(3)), ValueError, r"shape \(2, 2\)"),
        (lambda: F.leverage(np.eye(3)), ValueError, "2 columns"),
        (lambda: F.leverage([1, np.nan]), ValueError, "rows"),
        (F.refactor, TypeError, "A, weights or both"),
        (lambda: F.refactor(weights=[1, 1]), ValueError, "weights must have shape"),
        (lambda: F.refactor(weights=[1, -1, 1]), ValueError, "non-negative"),
    ]:
        with pytest.raises(kind, match=message):
            call()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(90, 40), (30, 40)])
def test_new_weights_drop_rows_and_bring_them_back(method, shape, rng, monkeypatch):
    A, b, w = random_sparse(rng, *shape), normal(rng, shape[0]), rng.integers(0, 4, shape[0])
    F = lsops.pinv(A, method=method, damp=0.1, weights=rng.uniform(1, 2, shape[0]))
    expected = [lsops.pinv(M, damp=0.1, weights=v) @ b for M, v in ((A, w), (2 * A, w), (A, None))]
    if method in ("cholesky", "qr"):
        monkeypatch.setattr("lsops._factor.analyses.analyse", None)
    G = F.refactor(weights=w)
    for found, x in zip(
        (G, G.refactor(2 * A), G.refactor(weights=w * 0 + 1)), expected, strict=True
    ):
        assert error(found @ b, x) < 1e-12


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_a_row_that_was_never_read_needs_the_matrix(layout, rng):
    A, b, W = normal(rng, (5, 2)), normal(rng, 5), np.eye(5) + 0.1
    F = lsops.pinv(layout(A), weights=[1, 0, 1, 1, 1]).refactor(weights=[2, 0, 1, 0, 1])
    with pytest.raises(ValueError, match=r"row 1 had no weight.*pass A"):
        F.refactor(weights=W)
    assert error(F.refactor(layout(A), weights=W) @ b, lsops.pinv(A, weights=W) @ b) < 1e-12
