"""Ten families on which the planner was not tuned. Their rows and columns are not shuffled."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lsops.gallery._observe import Problem, from_rows, observed

Rng = np.random.Generator


def one_hot(codes: Any) -> Any:
    codes = np.unique(codes, return_inverse=True)[1]
    return from_rows(codes[:, None], np.ones(codes.size), codes.max() + 1)


def difference(n: int, order: int = 1) -> Any:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(list(stencil), offsets=range(order + 1), shape=(n - order, n))


def gradient(k: int) -> Any:
    eye = sp.eye_array(k)
    return sp.vstack([sp.kron(eye, difference(k)), sp.kron(difference(k), eye)])


def statics(rng: Rng) -> Any:
    """Seismic delays along a line, by source, receiver and midpoint."""
    source = np.repeat(4 * np.arange(3000), 160)
    receiver = source + np.tile(np.arange(160), 3000)
    live = rng.random(source.size) < 0.9
    return sp.hstack([one_hot(code[live]) for code in (source, receiver, (source + receiver) // 2)])


def flow(rng: Rng) -> Any:
    """Optical flow with a smoothness penalty."""
    k = 280
    brightness = sp.hstack([sp.diags_array(rng.normal(0, 0.2, k * k)) for _ in range(2)])
    return sp.vstack([brightness, sp.block_diag([gradient(k)] * 2)])


def response(rng: Rng) -> Any:
    """A camera's response curve, and the radiance of many pixels in bracketed exposures."""
    pixel, stop = np.divmod(np.arange(900_000), 9)
    level = (1023 / (1 + np.exp(rng.normal(4, 1.5, 100_000)[pixel] - stop))).astype(int)
    trust = 1 + np.minimum(level, 1023 - level)[:, None]
    data = from_rows(np.c_[level, 1024 + pixel], trust * [1.0, -1.0], 101_024)
    return sp.vstack([data, 500 * difference(1024, 2) @ sp.eye_array(1024, 101_024)])


def photometry(rng: Rng) -> Any:
    """Magnitudes of stars in overlapping exposures, each with a zero point and a colour term."""
    m, side = 600_000, 40
    star = rng.integers(0, 80_000, m)
    field = (side * rng.random((80_000, 2))[star] + rng.normal(0, 1, (m, 2))).astype(int) % side
    exposure = 80_000 + 2 * (3 * (field @ [side, 1]) + rng.integers(0, 3, m))
    values = np.c_[np.ones((m, 2)), rng.normal(0.6, 0.3, 80_000)[star]] * rng.uniform(1, 4, (m, 1))
    return from_rows(np.c_[star, exposure, exposure + 1], values, 80_000 + 6 * side**2)


def traffic(rng: Rng) -> Any:
    """Delays on the streets of a town, from trips that go along one street and then turn."""
    m, k, steps = 120_000, 110, np.arange(12)
    (x, y), lengths = rng.integers(0, k, (2, m, 1)), rng.integers(1, 13, (2, m, 1))
    east, north = k * y + (x + steps) % k, k * (k + (x + lengths[0]) % k) + (y + steps) % k
    return from_rows(np.c_[east, north], 1.0 * np.hstack(steps < lengths), 2 * k * k)


def inpainting(rng: Rng) -> Any:
    """An image known outside some discs, and as smooth as a plate inside them."""
    k = 330
    points, centres = np.indices((k, k)).reshape(2, -1).T, rng.integers(0, k, (40, 2))
    known = np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1) > 18
    return sp.vstack([30 * sp.eye_array(k * k, format="csr")[known], gradient(k).T @ gradient(k)])


def power(rng: Rng) -> Any:
    """Phase angles in a nearly radial grid, from flows on lines and injections at buses."""
    n = 150_000
    first = np.r_[1:n, rng.integers(300, n, n // 4)]
    second = np.maximum(first - rng.integers(1, 300, first.size), 0)
    lines = from_rows(np.c_[first, second], np.tile([1.0, -1.0], first.size), n)
    flows = sp.diags_array(rng.lognormal(0, 0.7, first.size)) @ lines
    return sp.vstack([flows, (lines.T @ flows).tocsr()[rng.random(n) < 0.4]])


def echoes(rng: Rng) -> Any:
    """A long signal behind a filter of forty taps, with a little damping."""
    n, taps = 80_000, rng.normal(size=40) * 0.9 ** np.arange(40)
    blur = sp.diags_array(list(taps), offsets=-np.arange(40), shape=(n + 39, n))
    return sp.vstack([blur, 0.01 * sp.eye_array(n)])


def isoforms(rng: Rng) -> Any:
    """The abundance of transcripts, from reads that fit several of one gene, or a few of two."""
    m, genes = 500_000, 15_000
    columns = 8 * rng.integers(0, genes, (m, 1)) + rng.integers(0, 8, (m, 4))
    strays = rng.random(m) < 0.02
    columns[strays, 0] = rng.integers(0, 8 * genes, np.count_nonzero(strays))
    return from_rows(columns, rng.random((m, 4)), 8 * genes)


def clocks(rng: Rng) -> Any:
    """Offsets of clocks on a ring with a few long links, measured with uneven care."""
    n = 250_000
    first = np.tile(np.arange(n), 3)
    reach = np.where(rng.random(3 * n) < 0.03, rng.integers(1, n, 3 * n), np.repeat([1, 2, 7], n))
    return from_rows(
        np.c_[first, (first + reach) % n], rng.lognormal(0, 1, (3 * n, 1)) * [1, -1], n
    )


ALL = {
    family.__name__: family
    for family in (
        statics,
        flow,
        response,
        photometry,
        traffic,
        inpainting,
        power,
        echoes,
        isoforms,
        clocks,
    )
}


def make(name: str) -> Problem:
    rng = np.random.default_rng(0)
    return observed(ALL[name](rng), rng)
