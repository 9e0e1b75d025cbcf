"""Operators whose declared dtype does not tell what they do."""

import numpy as np
import pylops
import pytest
import scipy.linalg
from helpers import TIGHT, error, lapack, least_norm, normal
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import lsops


def real_unknowns(C, dtype=complex):
    return LinearOperator(C.shape, lambda v: C @ v, lambda u: (C.conj().T @ u).real, dtype=dtype)


def split(Z):
    return np.concatenate([Z.real, Z.imag])


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("shape", [(12, 5), (4, 7), (3, 9)])
def test_every_solver(shape, dtype, rng):
    C, b = normal(rng, shape, complex), normal(rng, (shape[0], 2), complex)
    A, truth = real_unknowns(C, dtype), lapack(split(C), split(b))
    assert lsops.check_adjoint(A) < 1e-13
    for solve in (lsops.lsqr, lsops.lsmr, lsops.cgls):
        result = solve(A, b, 0, 1e-13, 1e-13, 1e8, 100)
        assert result.x.dtype == float
        assert error(result.x, truth) < 1e-9
    for method in ("auto", "qr", "lsqr"):
        result = lsops.lstsq(A, b, method=method, rtol=1e-11)
        assert result.x.dtype == float
        assert error(result.x, truth) < 1e-9
        assert_allclose(result.residual, b - C @ truth, atol=1e-9)


def test_with_the_other_arguments(rng):
    C, b, B = normal(rng, (12, 5), complex), normal(rng, 12, complex), normal(rng, (1, 5))
    A, K, side, root = real_unknowns(C), split(C), split(b), normal(rng, (12, 12), complex)
    for S, weights in [
        (root, root.conj().T @ root),
        (np.diag(np.arange(12.0)), np.arange(12) ** 2),
    ]:
        assert (
            error(lsops.lstsq(A, b, weights=weights).x, lapack(split(S @ C), split(S @ b))) < 1e-9
        )
    x = lsops.lstsq(A, b, constraints=(B, 2)).x
    assert error(x, least_norm(K, B, side, np.array([2.0]))) < 1e-9
    x = lsops.lsqr(A, b, 0.5, x0=np.ones(5, complex), M="diagonal", **TIGHT).x
    assert error(x, lapack(K, side, 0.5, np.ones(5))) < 1e-9
    x = lsops.lstsq(lsops.vstack([A, B]), np.r_[b, 1j]).x
    assert error(x, lapack(np.vstack([K, B]), np.r_[side, 0])) < 1e-9
    x = lsops.lstsq(A, np.r_[np.nan, b[1:]], missing="drop").x
    assert error(x, lapack(split(C[1:]), split(b[1:]))) < 1e-9
    assert error(lsops.lstsq(A, b, se=True).se, lsops.lstsq(K, side, se=True).se) < 1e-9
    assert error(lsops.normal(A) @ np.eye(5), K.T @ K) < 1e-13
    assert error(lsops.variances(A).values, np.diag(np.linalg.inv(K.T @ K))) < 1e-9
    assert float(lsops.condest(A)) == pytest.approx(np.linalg.cond(K), rel=0.05)
    noise = 1.05 * np.linalg.norm(side - K @ lapack(K, side))
    assert (
        error(lsops.regularize(A, b, noise=noise).x, lsops.regularize(K, side, noise=noise).x)
        < 1e-6
    )
    assert error(lsops.compare(A, b, only=["none"])[0].x, lapack(K, side)) < 1e-5
    with pytest.raises(TypeError, match="x0, B and c must be real"):
        lsops.lstsq(A, b, constraints=(B, 1j))


@pytest.mark.parametrize("n", [16, 17])
def test_pylops(n, rng):
    fft = pylops.signalprocessing.FFT(n, real=True)
    matrix = pylops.MatrixMult(normal(rng, (20, n), complex), dtype=complex)
    for A in (fft, matrix.toreal(forw=False), pylops.VStack([fft, 2 * fft])):
        C, b = np.column_stack([A @ e for e in np.eye(n)]), normal(rng, A.shape[0], complex)
        assert error(lsops.lstsq(A, b).x, lapack(split(C), split(b))) < 1e-9
        assert error(lsops.lsqr(A, b, **TIGHT).x, lapack(split(C), split(b))) < 1e-9


@pytest.mark.parametrize(
    ("declared", "true"), [(float, complex), (int, complex), ("f", float), ("F", complex)]
)
def test_a_dtype_that_is_too_narrow(declared, true, rng):
    C, b = normal(rng, (12, 5), true), normal(rng, 12)
    A = LinearOperator(C.shape, lambda v: C @ v, lambda u: C.conj().T @ u, dtype=declared)
    assert lsops.operator(A).dtype == true
    assert error(lsops.lstsq(A, b).x, lapack(C, b)) < 1e-12
    assert error(lsops.lsmr(A, b, **TIGHT).x, lapack(C, b)) < 1e-11


def test_a_real_filter_that_leaves_rounding_in_the_imaginary_part(rng):
    column, b = np.r_[3.0, 1, np.zeros(7)], normal(rng, 9)
    gain = np.fft.fft(column)
    A = LinearOperator(
        (9, 9),
        lambda v: np.fft.ifft(gain * np.fft.fft(v)).real,
        lambda u: np.fft.ifft(gain.conj() * np.fft.fft(u)),
        dtype=float,
    )
    assert error(lsops.lstsq(A, b).x, lapack(scipy.linalg.circulant(column), b)) < 1e-12


def test_complex_unknowns_with_real_data_are_refused(rng):
    with pytest.raises(TypeError, match="make each complex unknown two real ones"):
        lsops.lstsq(real_unknowns(normal(rng, (5, 12), complex), float).H, normal(rng, 12))
