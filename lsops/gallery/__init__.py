"""Test problems with known answers. Each function returns a `Problem`, ``(A, b, x)``.

The sparse families take `scale`, roughly the number of entries relative to the standard size,
and `rng`, whose default seed is fixed. They are inconsistent: a tenth of the observations are
made twice, with opposite errors, which leaves x an exact minimiser.

>>> import lsops
>>> A, b, x = lsops.gallery.grid2d(scale=0.01)
>>> A.shape
(5391, 2500)
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators import checks

__all__ = [
    "Problem",
    "deblur",
    "gravity",
    "grid2d",
    "grid3d",
    "paige_saunders",
    "panel",
    "surface",
    "tall",
    "tomography",
]


class Problem(NamedTuple):
    """A least-squares problem and its answer: a minimiser, or the truth behind noisy data."""

    A: Any
    b: Array
    x: Array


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


def grid2d(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return weighted height differences on a 500×500 grid, with one height fixed."""
    return _levelling((_side(500, scale, 2),) * 2, checks.generator(rng))


def grid3d(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return weighted differences on a 45×45×45 grid, with one value fixed."""
    return _levelling((_side(45, scale, 3),) * 3, checks.generator(rng))


def surface(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the fit of a bilinear surface on 400×400 knots to four points in each cell."""
    side, rng = _side(400, scale, 2), checks.generator(rng)
    cell_row, cell_column = np.divmod(np.arange(4 * (side - 1) ** 2) // 4, side - 1)
    across, down = rng.random((2, cell_row.size))
    weights = np.einsum("ip,jp->pij", [1 - down, down], [1 - across, across]).reshape(-1, 4)
    knots = np.add.outer(side * cell_row + cell_column, [0, 1, side, side + 1])
    return _observe(_matrix(knots, weights, side**2), rng)


def tomography(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return parallel rays through 96×96 pixels, above a weak ridge. AᴴA is nearly full."""
    side = _side(96, scale, 3)
    offsets = np.arange(side) - (side - 1) / 2
    samples = np.add.outer(offsets, 1j * np.arange(-0.75 * side, 0.75 * side, 0.5))
    views = []
    for angle in np.arange(2 * side) * (np.pi / (2 * side)):
        points = samples * np.exp(1j * angle) + side * (0.5 + 0.5j)
        row, column = np.floor(points.real).astype(int), np.floor(points.imag).astype(int)
        hit = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < side)
        where = (np.nonzero(hit)[0], (side * row + column)[hit])
        views.append(sp.csr_array((np.full(hit.sum(), 0.5), where), (side, side**2)))
    return _observe(sp.vstack([*views, sp.eye_array(side**2) / 2]), checks.generator(rng))


def panel(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the effects of 80,000 workers and 8,000 firms over ten years. It is rank deficient."""
    workers, firms, rng = _side(80_000, scale, 1), _side(8_000, scale, 1), checks.generator(rng)
    years = (workers, 10)
    jumps = np.where(rng.random(years) < 0.05, rng.integers(-20, 21, years), 0)
    employer = (np.cumsum(jumps, axis=1) + rng.integers(0, firms, (workers, 1))) % firms
    effects = np.column_stack([np.arange(employer.size) // 10, workers + employer.ravel()])
    return _observe(_matrix(effects, np.ones(effects.shape), workers + firms), rng)


def tall(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return 500,000 observations of ten among 2,000 features, in units from 1e-3 to 1e3."""
    shape, rng = (_side(500_000, scale, 1), 10), checks.generator(rng)
    units = np.logspace(-3, 3, 2000)
    features = np.floor(units.size * rng.random(shape) ** 2).astype(int)
    A = _matrix(features, rng.normal(1, 0.1, shape) * units[features], units.size)
    lengths = sp.linalg.norm(A, axis=0)
    return _observe(A, rng, np.where(lengths > 0, lengths, 1))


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


def _side(standard: int, scale: float, dimensions: int) -> int:
    return max(2, round(standard * checks.nonnegative(scale, "scale") ** (1 / dimensions)))


def _reflect(direction: Array, X: Array) -> Array:
    unit = direction / np.linalg.norm(direction)
    return X - 2 * np.multiply.outer(unit, unit @ X)


def _matrix(columns: Array, values: Array, n: int) -> Any:
    """Return the matrix that has ``values[i]`` in the ``columns[i]`` of row i."""
    rows = np.arange(columns.size) // columns.shape[1]
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), (len(columns), n))


def _levelling(shape: tuple[int, ...], rng: np.random.Generator) -> Problem:
    n = math.prod(shape)
    nodes, edges = np.arange(n), []
    for axis, side in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        edges.append(np.add.outer(nodes[nodes // stride % side < side - 1], [0, stride]))
    ends = np.concatenate(edges)
    differences = _matrix(ends, np.outer(rng.lognormal(0, 0.5, len(ends)), [-1, 1]), n)
    return _observe(sp.vstack([differences, sp.eye_array(1, n)]), rng)


def _observe(design: Any, rng: np.random.Generator, units: Array | float = 1.0) -> Problem:
    design = sp.csr_array(design)
    m, n = design.shape
    x = (np.sin(np.linspace(0, 9, n)) + rng.normal(0, 0.1, n)) / units
    repeated = rng.choice(m, m // 10, replace=False)
    A = design[np.concatenate([np.arange(m), repeated])]
    b = A @ x
    errors = rng.normal(0, 0.3 * b[:m].std(), repeated.size)
    b[repeated] += errors
    b[m:] -= errors
    index = np.int32 if A.nnz < 2**31 else np.int64
    return Problem(
        sp.csr_array((A.data, A.indices.astype(index), A.indptr.astype(index)), A.shape), b, x
    )
