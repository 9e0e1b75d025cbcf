"""Every public function against dense LAPACK, on problems that Hypothesis draws."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import METHODS, deficient, dense, error, lapack, least_norm, normal, with_spectrum
from hypothesis import given, settings
from hypothesis import strategies as st

import lsops

PRECONDITIONERS = [
    name
    for name in lsops.precond.__all__
    if name.islower() and name not in ("chain", "from_normal")
]
damps = st.sampled_from([0, 0.01, 3])


@st.composite
def problems(draw):
    """Small integer matrices of any shape and rank, with empty rows and columns."""
    m, n, dtype = draw(st.integers(1, 40)), draw(st.integers(1, 40)), draw(st.sampled_from("dD"))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    A = deficient(rng, m, n, draw(st.integers(0, min(m, n))), dtype)
    return A.asformat(draw(st.sampled_from(["csr", "csc", "coo"]))), normal(rng, m, dtype), rng


def close(x, truth, tolerance=1e-8):
    return np.shape(x) == np.shape(truth) and np.linalg.norm(x - truth) <= tolerance * (
        1 + np.linalg.norm(truth)
    )


@given(problems(), damps)
def test_operators(problem, damp):
    A, b, _ = problem
    stacked = np.vstack([dense(A), damp * np.eye(A.shape[1])])
    x = lsops.operator(A).H @ b
    assert close(x, dense(A).conj().T @ b, 1e-14)
    assert close(lsops.vstack([A, lsops.damped(A, damp)]) @ x, np.r_[A @ x, stacked @ x], 1e-14)
    assert close(lsops.normal(A, damp) @ x, stacked.conj().T @ (stacked @ x), 1e-14)
    assert lsops.check_adjoint(A) < 1e-13


@given(
    problems(),
    damps,
    st.sampled_from([lsops.lsqr, lsops.lsmr, lsops.cgls]),
    st.sampled_from([None, *PRECONDITIONERS]),
)
def test_solvers(problem, damp, solve, M):
    A, b, _ = problem
    result = solve(A, b, damp, 1e-11, 1e-11, 0, 2000, M=M)
    assert result.converged
    assert close(A @ result.x, A @ lapack(A, b, damp), 1e-7)


@given(problems(), damps, st.sampled_from(METHODS))
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_factorizations(problem, damp, method):
    A, b, _ = problem
    inverse = np.linalg.pinv(np.vstack([dense(A), damp * np.eye(A.shape[1])]), 1e-12)
    F = lsops.pinv(A, method=method, damp=damp)
    assert close(F @ b, inverse[:, : len(b)] @ b)
    assert close(F.variances(), (abs(inverse) ** 2).sum(axis=1))
    assert close(F.leverage(), (A @ inverse[:, : len(b)]).diagonal().real)


@given(problems(), st.sampled_from([*METHODS, "lsqr"]), st.integers(1, 4))
def test_lstsq(problem, method, p):
    A, b, rng = problem
    root, B = rng.integers(0, 3, len(b)), rng.integers(-2, 3, (p, A.shape[1]))
    c = B @ normal(rng, A.shape[1])
    result = lsops.lstsq(A, b, weights=root**2, constraints=(B, c), method=method, rtol=1e-11)
    assert close(result.x, least_norm(root[:, None] * dense(A), B, root * b, c))


@given(problems(), st.integers(0, 40))
def test_rows_in_pieces(problem, cut):
    A, b, _ = problem
    A = A.tocsr()
    assert close(lsops.lstsq(lsops.RowBlocks([A[:cut], A[cut:]]), b, rtol=1e-11).x, lapack(A, b))
    assert close(
        lsops.StreamingQR(A[:cut], b[:cut]).add_rows(A[cut:], b[cut:]).solve(), lapack(A, b)
    )
    assert close(lsops.pinv(A[:cut]).add_rows(A[cut:]) @ b, lapack(A, b))


@given(problems(), st.sampled_from([0.05, 2]))
def test_regularization_and_statistics(problem, damp):
    A, b, _ = problem
    stacked = np.vstack([dense(A), damp * np.eye(A.shape[1])])
    assert close(lsops.regularize(A, b, damps=[damp], rtol=1e-10).x, lapack(A, b, damp))
    assert close(
        lsops.variances(A, damp=damp).values,
        scipy.linalg.inv(stacked.conj().T @ stacked).diagonal().real,
    )
    assert 0.8 < lsops.condest(A, damp=damp) / np.linalg.cond(stacked) < 1 + 1e-8


@settings(max_examples=15)
@given(problems())
def test_huber_fit_is_stationary(problem):
    A, b, _ = problem
    A, b = sp.vstack([A, A]), np.r_[b, b[::-1]]
    result = lsops.irls(A, b, scale=0.5, rtol=1e-10, iter_lim=5000)
    pull = result.residual / np.maximum(abs(result.residual) / (1.345 * 0.5), 1)
    assert error(A.conj().T @ pull, np.zeros(A.shape[1])) < 1e-6


@st.composite
def graded_problems(draw):
    """Singular values that fall by up to 20 digits, then perhaps drop to zero, in any precision."""
    m, n, dtype = draw(st.integers(2, 40)), draw(st.integers(2, 40)), draw(st.sampled_from("fFdD"))
    rank = draw(st.one_of(st.just(min(m, n)), st.integers(1, min(m, n))))
    digits = draw(st.sampled_from([1, 3, 5, 7, 9, 12, 16, 20]))
    rng, wide = np.random.default_rng(draw(st.integers(0, 2**32))), np.promote_types(dtype, "d")
    A = with_spectrum(rng, m, n, np.logspace(0, -digits, rank), wide)
    b = A @ normal(rng, n, wide) if draw(st.booleans()) else normal(rng, m, wide)
    A, b = (part * 10.0 ** draw(st.integers(-9, 9)) for part in (A, b))
    form = draw(st.sampled_from([np.asarray, sp.csr_array]))
    return form(A.astype(dtype)), b.astype(dtype), digits <= (1 if dtype in "fF" else 5)


@given(graded_problems(), st.sampled_from(["auto", "auto", "qr", "lu", "lsqr"]))
def test_ill_posed_problems_get_honest_answers(problem, method):
    A, b, is_well_posed = problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsops.ConvergenceWarning)
        result = lsops.lstsq(A, b, method=method)
    assert len(caught) == (not result.converged)
    eps = np.finfo(b.dtype).eps
    rtol, visible = (1e-8, 1e-11) if eps < 1e-10 else (1e-5, 1e-5)
    U, s, _ = scipy.linalg.svd(dense(A).astype("D"), full_matrices=False)
    residual = (b - dense(A).astype("G") @ result.x).astype("D") / scipy.linalg.norm(b.astype("D"))
    assert np.linalg.norm(residual) <= 1 + 10 * eps
    if result.converged:  # nothing is left along singular vectors that stand clear of rounding
        clear = s > visible * s[0]
        blur = np.finfo(float).eps * s[0] / s[clear][-1]  # in those vectors, from LAPACK
        assert np.linalg.norm(U[:, clear].conj().T @ residual) <= 2 * rtol + 10 * blur
    if method != "lsqr" and eps < 1e-10:
        kept = U[:, s > 1e-8 * s[0]]
        assert np.linalg.norm(residual) <= error(kept @ (kept.conj().T @ b), b) + 1e-6
    assert result.converged or not is_well_posed
