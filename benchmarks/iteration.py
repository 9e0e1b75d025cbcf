"""Plain LSQR beside SciPy's: ``python benchmarks/iteration.py [PROBLEM ...]``."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse.linalg
from common import Table, geometric_mean, problems, race

import lsops

STEPS = 100


def bandwidth() -> float:
    """Return the bytes per second that all cores reach in ``x += y``, far beyond the cache."""
    cores = os.cpu_count() or 1
    x, y = np.ones((2, cores, 40_000_000 // cores))
    with ThreadPoolExecutor(cores) as pool:
        return 3 * x.nbytes / race(lambda: list(pool.map(np.add, x, y, x)))[0]


def measure(A: Any, b: Any) -> tuple[float, ...]:
    """Return seconds per iteration, set-up included: SciPy, ours, one thread, and eight columns."""
    B = np.random.default_rng(0).normal(size=(b.size, 8))
    calls = [
        lambda: scipy.sparse.linalg.lsqr(A, b, 0, 0, 0, 0, STEPS),
        lambda: lsops.lsqr(A, b, 0, 0, 0, 0, STEPS),
        lambda: lsops.lsqr(A, b, 0, 0, 0, 0, STEPS, workers=1),
        lambda: lsops.lsqr(A, B, 0, 0, 0, 0, STEPS),
    ]
    steps = [np.max(call()[2]) for call in calls]
    return tuple(np.divide(race(*calls, budget=1), steps).tolist())


def main() -> None:
    peak, ratios = bandwidth(), []
    titles = ("SciPy, µs", "lsops, µs", "speed-up", "on 1 thread", "of bandwidth", "8 together")
    table = Table("iteration", "problem", *titles)
    for name, (A, b, _) in problems():
        theirs, ours, serial, block = measure(A, b)
        traffic = 12 * A.nnz + 20 * A.shape[0] + 96 * A.shape[1]
        ratios.append((theirs / ours, theirs / serial, block / (8 * ours)))
        share = f"{traffic / ours / peak:.0%}"
        table.row(name, 1e6 * theirs, 1e6 * ours, *ratios[-1][:2], share, ratios[-1][2])
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    table.row("**geometric mean**", "", "", *means[:2], "", means[2])
    worst = min(ratio for ratio, *_ in ratios)
    table.publish(f"The least speed-up is {worst:.2f}. Memory bandwidth is {peak / 1e9:.0f} GB/s.")


if __name__ == "__main__":
    main()
