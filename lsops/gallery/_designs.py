"""Regressions, graphs and networks: problems with no geometry."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators import checks
from ._observe import Problem, from_rows, observed, scaled_size


def panel(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the effects of 80,000 workers and 8,000 firms over ten years. It is rank deficient."""
    workers, firms, rng = (
        scaled_size(80_000, scale, 1),
        scaled_size(8_000, scale, 1),
        checks.generator(rng),
    )
    years = (workers, 10)
    jumps = np.where(rng.random(years) < 0.05, rng.integers(-20, 21, years), 0)
    employer = (np.cumsum(jumps, axis=1) + rng.integers(0, firms, (workers, 1))) % firms
    effects = np.column_stack([np.arange(employer.size) // 10, workers + employer.ravel()])
    return observed(from_rows(effects, np.ones(effects.shape), workers + firms), rng)


def tall(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return 500,000 observations of ten among 2,000 features, in units from 1e-3 to 1e3."""
    shape, rng = (scaled_size(500_000, scale, 1), 10), checks.generator(rng)
    units = np.logspace(-3, 3, 2000)
    features = np.floor(units.size * rng.random(shape) ** 2).astype(int)
    A = from_rows(features, rng.normal(1, 0.1, shape) * units[features], units.size)
    lengths = sp.linalg.norm(A, axis=0)
    return observed(A, rng, np.where(lengths > 0, lengths, 1))


def effects(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return a million observations of an intercept, five covariates and three crossed factors."""
    m, rng = max(scaled_size(1_000_000, scale, 1), 100), checks.generator(rng)
    covariates = rng.standard_normal((m, 6))
    covariates[:, 0] = 1
    factors = [_indicators(_skewed(rng, levels, 0.8, m)) for levels in (m // 10, m // 100, 50)]
    return observed(sp.hstack([sp.csr_array(covariates), *factors]), rng)


def islands(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return worker and firm effects in thousands of separate towns, each with a null vector."""
    m, rng = max(scaled_size(500_000, scale, 1), 5), checks.generator(rng)
    workers = rng.integers(m // 5, size=m)
    firms = workers // 30 * 10 + rng.integers(10, size=m)
    return observed(sp.hstack([_indicators(workers), _indicators(firms)]), rng)


def ranking(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return the scores of 200,000 players from unevenly weighted games, mostly between peers."""
    n, m = max(scaled_size(200_000, scale, 1), 300), scaled_size(1_500_000, scale, 1)
    rng = checks.generator(rng)
    home, reach = _skewed(rng, n, 0.6, m), np.where(rng.random(m) < 0.002, n, 300)
    players = np.column_stack([home, (home + rng.integers(1, reach)) % n])
    return observed(from_rows(players, np.outer(rng.lognormal(0, 1.5, m), [1, -1]), n), rng)


def words(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return ridge regression on the counts of 100,000 words in 20,000 documents."""
    n, rng = scaled_size(100_000, scale, 1), checks.generator(rng)
    texts = _skewed(rng, n, 1.0, (scaled_size(20_000, scale, 1), 150))
    return observed(sp.vstack([from_rows(texts, np.ones(texts.shape), n), sp.eye_array(n)]), rng)


def batch(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return 20,000 separate fits of a quintic to thirty points, as one block-diagonal matrix."""
    count, rng = scaled_size(20_000, scale, 1), checks.generator(rng)
    powers = np.vander(rng.random(30 * count), 6, increasing=True)
    unknowns = np.arange(6 * count).reshape(count, 6).repeat(30, axis=0)
    return observed(from_rows(unknowns, powers, 6 * count), rng)


def bundle(scale: float = 1.0, *, rng: Any = None) -> Problem:
    """Return a damped step of bundle adjustment for 300 cameras and 40,000 points."""
    cameras, points = scaled_size(300, scale, 2), scaled_size(40_000, scale, 1)
    rng, n = checks.generator(rng), 9 * cameras + 3 * points
    views = 2 + rng.geometric(0.3, points)
    nearest = rng.integers(cameras, size=points).repeat(views)
    camera = (nearest + rng.integers(-20, 21, nearest.size)) % cameras
    unknowns = np.hstack(
        [
            np.arange(9 * cameras).reshape(-1, 9)[camera],
            np.arange(9 * cameras, n).reshape(-1, 3).repeat(views, axis=0),
        ]
    ).repeat(2, axis=0)
    slopes = rng.standard_normal(unknowns.shape) * np.geomspace(100, 0.1, 12)
    slopes[:, 3:6] = -50 * slopes[:, 9:]  # a camera's shift undoes that of its points
    return observed(sp.vstack([from_rows(unknowns, slopes, n), sp.eye_array(n) / 1000]), rng)


def _skewed(rng: np.random.Generator, levels: int, exponent: float, size: Any) -> Array:
    """Draw levels whose frequencies follow Zipf's law, in no order."""
    frequencies = rng.permutation(np.arange(1, levels + 1) ** -exponent)
    return rng.choice(levels, size, p=frequencies / frequencies.sum())


def _indicators(codes: Array) -> Any:
    levels, numbers = np.unique(codes, return_inverse=True)
    return from_rows(numbers[:, None], np.ones((codes.size, 1)), levels.size)
