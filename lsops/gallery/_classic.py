"""Small problems from the literature, ill conditioned or ill posed."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators import checks
from ._observe import Problem


def paige_saunders(
    m: int = 20, n: int = 10, d: int = 1, p: int = 1, *, damp: float = 0.0
) -> Problem:
    """Return the dense problem P(m, n, d, p) with which LSQR was first tested.

    Parameters
    ----------
    m, n : int
        The shape, with ``m >= n``.
    d, p : int
        The singular values are ``(d/n)**p, (2d/n)**p, ...``, each taken d times.
    damp : float
        The damping for which ``x = (n − 1, ..., 1, 0)`` is the solution.
    """
    m, n, d = checks.count(m, "m"), checks.count(n, "n"), checks.count(d, "d")
    if not (m >= n >= 1 and d >= 1):
        raise ValueError(f"expected m >= n >= 1 and d >= 1, got m={m}, n={n}, d={d}")
    y, z = np.sin(4 * np.pi * np.arange(1, m + 1) / m), np.cos(4 * np.pi * np.arange(1, n + 1) / n)
    sigma = (np.ceil(np.arange(1, n + 1) / d) * d / n) ** checks.nonnegative(p, "p")
    Z = _reflect(z, np.eye(n))
    A = _reflect(y, np.vstack([sigma[:, None] * Z, np.zeros((m - n, n))]))
    x, counts = np.arange(n - 1.0, -1, -1), np.arange(1, m - n + 1)
    balance = checks.nonnegative(damp, "damp") ** 2 * (Z @ x) / sigma
    residual = _reflect(y, np.concatenate([balance, -((-1.0) ** counts) * counts / m]))
    return Problem(A, A @ x + residual, x)


def deblur(size: int = 32, *, width: float = 1.5, noise: float = 0.01, rng: Any = None) -> Problem:
    """Return an ill-posed problem: a square image under a Gaussian blur. x is the true image.

    Parameters
    ----------
    size : int
        The side of the image, in pixels. ``x.reshape(size, size)`` shows it.
    width : float
        The standard deviation of the blur, in pixels.
    noise : float
        The norm of the error in b, relative to that of Ax.
    rng : int or numpy.random.Generator, optional
    """
    if (size := checks.count(size, "size")) < 1 or not checks.nonnegative(width, "width"):
        raise ValueError("size and width must be positive")
    reach = min(math.ceil(4 * width), size - 1)
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-((offsets / width) ** 2) / 2)
    line = sp.diags_array(weights / weights.sum(), offsets=offsets, shape=(size, size))
    down, across = (np.mgrid[:size, :size] + 0.5) / size
    image = 1.0 * (np.hypot(down - 0.32, across - 0.3) < 0.18)
    image += 0.6 * ((abs(down - 0.72) < 0.12) & (abs(across - 0.5) < 0.34))
    image += 0.8 * (
        (abs(down - 0.32) < 0.18) & (across > 0.58) & (across < 0.9) & (across * 12.5 % 1 < 0.5)
    )
    return _with_noise(sp.kron(line, line, format="csr"), image.ravel(), noise, rng)


def gravity(n: int = 200, *, depth: float = 0.25, noise: float = 0.01, rng: Any = None) -> Problem:
    """Return an ill-posed integral equation of the first kind, as a dense matrix.

    b is the vertical field along a unit line, and x the true density on a line `depth` below.
    `noise` is as for `deblur`.
    """
    if (n := checks.count(n, "n")) < 1 or not checks.nonnegative(depth, "depth"):
        raise ValueError("n and depth must be positive")
    t = (np.arange(n) + 0.5) / n
    A = depth / n / (depth**2 + np.subtract.outer(t, t) ** 2) ** 1.5
    return _with_noise(A, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2, noise, rng)


def _with_noise(A: Any, x: Array, noise: float, rng: Any) -> Problem:
    clean, error = A @ x, checks.generator(rng).normal(size=A.shape[0])
    size = checks.nonnegative(noise, "noise") * np.linalg.norm(clean) / np.linalg.norm(error)
    return Problem(A, clean + size * error, x)


def _reflect(direction: Array, X: Array) -> Array:
    unit = direction / np.linalg.norm(direction)
    return X - 2 * np.multiply.outer(unit, unit @ X)
