"""The cost of variances and of a path of damping values: ``python benchmarks/uncertainty.py``."""

import math
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from common import Table, load, race
from scipy.spatial import Delaunay

import lsops


def network(side: int) -> sp.csr_array:
    """Return the Jacobian of the distances between neighbours among side² stations."""
    places = np.mgrid[:side, :side].reshape(2, -1).T
    places = places + np.random.default_rng(0).uniform(-0.3, 0.3, places.shape)
    ends = Delaunay(places).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    ends, unit = np.unique(np.sort(ends), axis=0), sp.eye_array(side**2, format="csr")
    sides = unit[ends[:, 0]] - unit[ends[:, 1]]
    directions = sides @ places / np.hypot(*(sides @ places).T)[:, None]
    return sum(sp.kron(sides * directions[:, [j]], np.eye(2)[[j]], "csr") for j in (0, 1))


def smoother(n: int, order: int, damp: float) -> sp.csr_array:
    """Return Whittaker's ``[I; damp·D]``, for differences of this order."""
    stencil = [damp * (-1) ** k * math.comb(order, k) for k in range(order + 1)]
    D = sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n))
    return sp.vstack([sp.eye_array(n), D], format="csr")


def main() -> None:
    table = Table("uncertainty", "task", "seconds", "compared with", "its seconds", "ratio")
    A = load("grid2d").A
    for method in ("cholesky", "qr"):
        factor = partial(lsops.pinv, A, method=method)
        base, ours = race(factor, factor().variances)
        table.row(
            f"all variances of grid2d, by {method}", ours, "the factorization", base, ours / base
        )
    free = network(100)
    warnings.filterwarnings("ignore", "the data do not determine")
    for name, A in (("fixed", free[:, 4:]), ("free", free)):
        F, blocks = lsops.pinv(A), sp.kron(sp.eye_array(A.shape[1] // 2), np.ones((2, 2)))
        base, ours = race(F.variances, partial(F.covariance, pattern=blocks))
        task = f"all 2×2 covariance blocks of 10,000 stations, {name}"
        table.row(task, ours, "`F.variances()`", base, ours / base)
    for n, damp in ((10**5, 1.0), (10**5, 1e5), (10**5, 1e10), (10**6, 1e5)):
        factor = partial(lsops.pinv, smoother(n, 3, damp), method="qr")
        base, ours = race(factor, factor().variances)
        task = f"all variances of a smoother of {n:,} points, order 3, damp {damp:g}"
        table.row(task, ours, "the factorization, by qr", base, ours / base)
    for size, width in ((64, 1.5), (256, 0.8)):
        A, b, _ = lsops.gallery.deblur(size, width=width)
        path = partial(lsops.regularize, A, b, damps=np.logspace(0, -2, 50))
        base, ours = race(partial(lsops.lsqr, A, b, 0.01, 1e-7, 1e-7), path)
        task = f"50 damping values, {size}×{size} deblurring"
        table.row(task, ours, "`lsqr` at the smallest", base, ours / base)
    table.publish()


if __name__ == "__main__":
    main()
