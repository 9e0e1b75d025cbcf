"""The choice of damping, beside the same by hand: ``python benchmarks/regularization.py``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sl
from common import CHOSEN, Table, load, race
from scipy import fft, optimize

import lsops

Job = tuple[Callable[[], Any], Callable[[], Any]]  # by hand and by `regularize`; each gives damp


def differences(n: int, order: int) -> Any:
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def deblurring(n: int, width: float) -> Job:
    """A periodic blur, as two functions, with a penalty on the gradient."""
    rng, N = np.random.default_rng(0), n * n
    kernel = np.exp(-0.5 * (np.minimum(np.arange(n), n - np.arange(n)) / width) ** 2)
    symbol = fft.rfft2(np.outer(kernel, kernel) / kernel.sum() ** 2).real

    def blur(x: Any) -> Any:
        return fft.irfft2(symbol * fft.rfft2(x.reshape(n, n))).ravel()

    radius = np.hypot(*np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j])
    b = blur(1.0 * (radius < 0.8) - 0.8 * (radius < 0.7))
    b += (error := 0.01 * np.linalg.norm(b) / n * rng.normal(size=N))
    D, one, noise = differences(n, 1), sp.eye_array(n), np.linalg.norm(error)
    L = sp.vstack([sp.kron(D, one), sp.kron(one, D)], format="csr")
    rhs = np.r_[b, np.zeros(L.shape[0])]

    def excess(log_damp: float) -> float:
        damp = np.exp(log_damp)
        K = sl.LinearOperator(
            (rhs.size, N),
            lambda x: np.r_[blur(x), damp * (L @ x)],
            lambda y: blur(y[:N]) + damp * (L.T @ y[N:]),
        )
        return np.linalg.norm(blur(sl.lsqr(K, rhs, atol=1e-8, btol=1e-8)[0]) - b) - noise

    A = sl.LinearOperator((N, N), blur, blur, dtype=float)
    return (
        lambda: np.exp(optimize.brentq(excess, np.log(0.005), 0, xtol=0.01)),
        lambda: lsops.regularize(A, b, L=L, noise=noise).damp,
    )


def whittaker(n: int, period: float) -> Job:
    """Second differences of a series, by GCV. By hand, Brent's method finds one local minimum."""
    t, one, D = np.arange(n), sp.eye_array(n, format="csr"), differences(n, 2)
    y = np.sin(2 * np.pi * t / period) + 0.3 * np.random.default_rng(0).normal(size=n)

    def gcv(log_damp: float) -> float:
        F = lsops.pinv(sp.vstack([one, np.exp(log_damp) * D]))
        x = F @ np.r_[y, np.zeros(n - 2)]
        return np.sum((y - x) ** 2) / (n - F.variances().sum()) ** 2

    search = partial(optimize.minimize_scalar, bounds=np.log([0.1, 1e8]), options={"xatol": 0.01})
    return lambda: np.exp(search(gcv).x), lambda: lsops.regularize(one, y, L=D).damp


def crossed_effects() -> Job:
    """Students and lecturers, by REML. By hand, it is the simplex method around `refactor`."""
    A, b, _ = load("insteval")
    A, one = sp.hstack([A[:, :4100], np.ones((b.size, 1))]), sp.eye_array(4101, format="csr")
    sizes, rhs = np.array([2972, 1128]), np.r_[b, np.zeros(4100)]
    K = sp.vstack([A, one[:4100]], format="csr")

    def by_hand() -> Any:
        first = lsops.pinv(K)

        def deviance(log_damps: Any) -> float:
            w = np.r_[np.ones(b.size), np.repeat(np.exp(2 * log_damps), sizes)]
            F = first.refactor(weights=w)
            misfit = w @ (rhs - K @ (F @ rhs)) ** 2
            return (b.size - 1) * np.log(misfit) + F.logdet() - 2 * sizes @ log_damps

        options = {"xatol": 0.01, "fatol": 0.01, "initial_simplex": [[0, 0], [1, 0], [0, 1]]}
        return np.exp(optimize.minimize(deviance, [0, 0], method="Nelder-Mead", options=options).x)

    return by_hand, lambda: lsops.regularize(A, b, L=[one[:2972], one[2972:4100]], rule="reml").damp


JOBS: dict[str, Callable[[], Job]] = {
    "deblurring 128×128, by discrepancy": partial(deblurring, 128, 2.5),
    "deblurring 256×256, by discrepancy": partial(deblurring, 256, 1.5),
    "smoothing 100,000 points, period 100": partial(whittaker, 100_000, 100),
    "smoothing 100,000 points, period 10,000": partial(whittaker, 100_000, 10_000),
    "smoothing 1,000,000 points, period 10,000": partial(whittaker, 1_000_000, 10_000),
    "crossed effects of insteval, by REML": crossed_effects,
}


def main() -> None:
    table = Table("regularization", "job", "by hand, s", "`regularize`, s", "speed-up")
    for name, make in JOBS.items():
        if all(word in name for word in CHOSEN):
            by_hand, ours = make()
            np.testing.assert_allclose(ours(), by_hand(), rtol=0.05)
            theirs, mine = race(by_hand, ours)
            table.row(name, theirs, mine, theirs / mine)
    table.publish()


if __name__ == "__main__":
    main()
