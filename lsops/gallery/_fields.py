"""Signals, images, meshes and fields: problems with a geometry."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.lazy import imported
from .._operators import checks
from ._observe import Problem, from_rows, observed, scaled_size


def grid2d(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return weighted height differences on a 500×500 grid, with one height fixed."""
    return _levelling((scaled_size(500, scale, 2),) * 2, checks.generator(rng))


def grid3d(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return weighted differences on a 45×45×45 grid, with one value fixed."""
    return _levelling((scaled_size(45, scale, 3),) * 3, checks.generator(rng))


def surface(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the fit of a bilinear surface on 400×400 knots to four points in each cell."""
    side, rng = scaled_size(400, scale, 2), checks.generator(rng)
    cells = np.divmod(np.arange(4 * (side - 1) ** 2) // 4, side - 1)
    return observed(_bilinear(side, cells, rng.random((2, cells[0].size))[::-1]), rng)


def tomography(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return parallel rays through 96×96 pixels, above a weak ridge. AᴴA is nearly full."""
    side = scaled_size(96, scale, 3)
    offsets = np.arange(side) - (side - 1) / 2
    samples = np.add.outer(offsets, 1j * np.arange(-0.75 * side, 0.75 * side, 0.5))
    views = []
    for angle in np.arange(2 * side) * (np.pi / (2 * side)):
        points = samples * np.exp(1j * angle) + side * (0.5 + 0.5j)
        row, column = np.floor(points.real).astype(int), np.floor(points.imag).astype(int)
        hit = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < side)
        where = (np.nonzero(hit)[0], (side * row + column)[hit])
        views.append(sp.csr_array((np.full(hit.sum(), 0.5), where), (side, side**2)))
    return observed(sp.vstack([*views, sp.eye_array(side**2) / 2]), checks.generator(rng))


def smoother(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return a Whittaker smoother for a million samples, a tenth of them missing."""
    n, rng = scaled_size(1_000_000, scale, 1) + 1, checks.generator(rng)
    return observed(sp.vstack([_samples(n, 0.9, rng), 300 * _differences((n,), (2,))]), rng)


def spline(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the fit of a cubic spline on 2,000 knots to two million unsorted samples."""
    BSpline = imported("scipy.interpolate").BSpline
    knots, rng = np.pad(np.linspace(0, 1, 2000), 3, "edge"), checks.generator(rng)
    return observed(
        BSpline.design_matrix(rng.random(scaled_size(2_000_000, scale, 1)), knots, 3), rng
    )


def gridding(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return a thin plate on 400×400 nodes, held by data along forty straight tracks."""
    side, rng = max(scaled_size(400, scale, 2), 3), checks.generator(rng)
    start, end = rng.uniform(0, side - 1, (2, 2, 40, 1))
    places = start + (end - start) * rng.random((40, 5 * side))
    cells, offsets = np.divmod(places.reshape(2, -1), 1)
    bending = [
        weight * _differences((side, side), orders)
        for weight, orders in ((1, (0, 2)), (1, (2, 0)), (math.sqrt(2), (1, 1)))
    ]
    return observed(sp.vstack([_bilinear(side, cells.astype(int), offsets), *bending]), rng)


def volume(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return a field on 40×40×40 nodes, seen at one in fifty and penalised for curvature."""
    side, rng = max(scaled_size(40, scale, 3), 3), checks.generator(rng)
    curvature = [_differences((side,) * 3, orders) for orders in 2 * np.eye(3, dtype=int)]
    return observed(sp.vstack([_samples(side**3, 0.02, rng), *curvature]), rng)


def mesh(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the Laplacian editing of 100,000 triangulated points, one in a hundred pinned."""
    Delaunay = imported("scipy.spatial").Delaunay
    n, rng = max(scaled_size(100_000, scale, 1), 4), checks.generator(rng)
    starts, neighbours = Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    degrees, identity = np.diff(starts), sp.eye_array(n, format="csr")
    means = sp.csr_array((1 / np.repeat(degrees, degrees), neighbours, starts), (n, n))
    return observed(sp.vstack([identity - means, identity[::100]]), rng)


def unwrapping(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return phase unwrapping on 1000×1000 pixels, with patches trusted up to 1000 times less."""
    gaussian_filter = imported("scipy.ndimage").gaussian_filter
    shape, rng = (scaled_size(1000, scale, 2),) * 2, checks.generator(rng)
    quality = gaussian_filter(rng.standard_normal(shape), 4).ravel()
    trust = 0.1 ** (-2 * quality / quality.std()).clip(0, 3)
    steps = sp.vstack([_differences(shape, (0, 1)), _differences(shape, (1, 0))], format="csr")
    return observed(steps * (abs(steps) @ trust / 2)[:, None], rng)


def advection(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return convection and diffusion on 250×250 nodes, as a first-order system."""
    side = scaled_size(250, scale, 2)
    upwind = sp.diags_array([-1.0 * side, side], offsets=[-1, 0], shape=(side, side))
    down, across = sp.kron(upwind, sp.eye_array(side)), sp.kron(sp.eye_array(side), upwind)
    minus = -sp.eye_array(side**2)
    fluxes = [[down, minus, None], [across, None, minus]]
    balance, curl = [down + 0.5 * across, 0.05 * down.T, 0.05 * across.T], [None, across, -down]
    return observed(sp.block_array([*fluxes, balance, curl]), checks.generator(rng))


def _samples(n: int, share: float, rng: np.random.Generator) -> Any:
    seen = np.flatnonzero(rng.random(n) < share)[:, None]
    return from_rows(seen, np.ones(seen.shape), n)


def _differences(shape: tuple[int, ...], orders: Any) -> Any:
    """Return the differences on a grid that have these orders along its axes."""
    result = sp.eye_array(1)
    for side, order in zip(shape, orders, strict=True):
        stencil = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
        line = sp.diags_array(stencil, offsets=range(order + 1), shape=(side - order, side))
        result = sp.kron(result, line, format="csr")
    return result


def _bilinear(side: int, cells: Any, offsets: Any) -> Any:
    """Interpolate at points given by the rows and columns of their cells, and offsets in those."""
    down, across = offsets
    weights = np.einsum("ip,jp->pij", [1 - down, down], [1 - across, across]).reshape(-1, 4)
    knots = np.add.outer(side * cells[0] + cells[1], [0, 1, side, side + 1])
    return from_rows(knots, weights, side**2)


def _levelling(shape: tuple[int, ...], rng: np.random.Generator) -> Problem:
    n = math.prod(shape)
    nodes, edges = np.arange(n), []
    for axis, side in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        edges.append(np.add.outer(nodes[nodes // stride % side < side - 1], [0, stride]))
    ends = np.concatenate(edges)
    differences = from_rows(ends, np.outer(rng.lognormal(0, 0.5, len(ends)), [-1, 1]), n)
    return observed(sp.vstack([differences, sp.eye_array(1, n)]), rng)
