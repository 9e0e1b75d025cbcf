"""Every public function against dense LAPACK, on problems that Hypothesis draws."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from helpers import METHODS, deficient, dense, error, lapack, least_norm, normal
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
