"""Cholesky and QR beside SuiteSparse: ``python benchmarks/factorizations.py [PROBLEM ...]``."""

import math
from functools import partial
from typing import Any

from common import Table, geometric_mean, problems
from peers import cholmod, seconds, show, spqr

import lsops


def ours(A: Any, b: Any, method: str) -> Any:
    return lsops.pinv(A, method=method, min_norm=False) @ b


def main() -> None:
    rivals = {"cholesky": cholmod, "qr": spqr}
    ratios: dict[str, list[float]] = {method: [] for method in rivals}
    for method in rivals:  # the children inherit the loaded kernels
        ours(*lsops.gallery.panel(scale=0.01)[:2], method)
    titles = ("CHOLMOD, ms", "cholesky, ms", "speed-up", "SPQR, ms", "qr, ms", "speed-up")
    table = Table("factorizations", "problem", *titles)
    for name, problem in problems():
        cells = []
        for method, rival in rivals.items():
            theirs, mine = (
                seconds(solver, problem) for solver in (rival, partial(ours, method=method))
            )
            is_known = math.isfinite(theirs + mine)
            ratios[method] += [theirs / mine] * is_known
            cells += [show(theirs), show(mine), theirs / mine if is_known else ""]
        table.row(name, *cells)
    means = [geometric_mean(values) for values in ratios.values()]
    table.row("**geometric mean**", "", "", means[0], "", "", means[1])
    table.publish()


if __name__ == "__main__":
    main()
