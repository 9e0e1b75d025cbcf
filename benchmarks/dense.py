"""`lstsq` on dense arrays beside `numpy.linalg.lstsq`: ``python benchmarks/dense.py``."""

from functools import partial

import numpy as np
from common import Table, race

import lsops

SHAPES = [(100, 10), (2000, 40), (20_000, 100), (200_000, 20), (3000, 1000), (100, 3000)]


def main() -> None:
    table, rng = (
        Table("dense", "shape", "random", "condition 1e4", "a repeated column"),
        np.random.default_rng(0),
    )
    for m, n in SHAPES:
        (rows, columns), b = sorted((m, n), reverse=True), rng.normal(size=m)
        T = rng.normal(size=(rows, columns))
        mixing = np.linalg.qr(rng.normal(size=(columns, columns)))[0] * np.logspace(0, -4, columns)
        ratios = []
        for tall in (T, T @ mixing.T, np.column_stack([T[:, 1:], T[:, 1]])):
            A = tall if m >= n else tall.T.copy()
            theirs, ours = race(
                *(partial(f, A, b) for f in (np.linalg.lstsq, lsops.lstsq)), budget=0.5
            )
            ratios.append(theirs / ours)
        table.row(f"{m}×{n}", *ratios)
    table.publish()


if __name__ == "__main__":
    main()
