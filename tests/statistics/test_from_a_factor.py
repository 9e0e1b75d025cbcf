"""Determinants, chosen covariances and prediction variances, against dense and exact formulas."""

import decimal
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from constructed import DIGITS, block, exact, factor, gram
from helpers import METHODS, deficient, normal, random_sparse

import lsops
from lsops._direct import methods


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*do not determine")
        yield draw(request.param, monkeypatch, tmp_path)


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
