"""The cost of variances and of a path of damping values: ``python benchmarks/uncertainty.py``."""

from functools import partial

import numpy as np
from common import Table, load, race

import lsops


def main() -> None:
    table = Table("uncertainty", "task", "seconds", "compared with", "its seconds", "ratio")
    A = load("grid2d").A
    for method in ("cholesky", "qr"):
        factor = partial(lsops.pinv, A, method=method)
        base, ours = race(factor, factor().variances)
        table.row(
            f"all variances of grid2d, by {method}", ours, "the factorization", base, ours / base
        )
    for size, width in ((64, 1.5), (256, 0.8)):
        A, b, _ = lsops.gallery.deblur(size, width=width)
        path = partial(lsops.regularize, A, b, damps=np.logspace(0, -2, 50))
        base, ours = race(partial(lsops.lsqr, A, b, 0.01, 1e-7, 1e-7), path)
        task = f"50 damping values, {size}×{size} deblurring"
        table.row(task, ours, "`lsqr` at the smallest", base, ours / base)
    table.publish()


if __name__ == "__main__":
    main()
