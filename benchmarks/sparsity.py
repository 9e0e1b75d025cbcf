"""Total variation against PyLops' split Bregman: ``python benchmarks/sparsity.py [problem ...]``.

Split Bregman is anisotropic, so the race is on that objective: the 1-norm of the gradient. PyLops
gets the best of several penalty parameters and inner limits, with the search not charged. It has
no test of its own error, so it is stopped from outside, once its objective is as low as ours, and
once it is within `RTOL` of the least. A star marks a run that was cut off, and is charged too
little. The last column is our time for the isotropic penalty.
"""

import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.sparse as sp
from common import CHOSEN, Table, geometric_mean, race
from operator_bounds import blur, observed, tomography

import lsops

SIDE, RTOL = 128, 1e-5
GRID = SIDE, SIDE
PATIENCE = 20  # times our own time


class Imaging(NamedTuple):
    A: Any
    b: Any
    damp: float


def picture() -> Any:
    shading = np.outer(np.hanning(SIDE), np.linspace(0, 0.3, SIDE)).ravel()
    return lsops.gallery.deblur(SIDE, width=0.1).x + shading


def denoising(rng: Any) -> Imaging:
    return Imaging(sp.eye_array(SIDE**2, format="csr"), rng.normal(picture(), 0.1), 0.4)


def inpainting(rng: Any) -> Imaging:
    A = sp.eye_array(SIDE**2, format="csr")[rng.random(SIDE**2) < 0.3]
    return Imaging(A, observed(rng, A, picture()), 0.1)


def deblurring(rng: Any) -> Imaging:
    A = blur(GRID, 2.0)
    return Imaging(A, observed(rng, A, picture()), 0.03)


def few_angles(rng: Any) -> Imaging:
    A = tomography(rng, 30, 0.0, SIDE).A
    return Imaging(A, observed(rng, A, picture()), 1.5)


FAMILIES: dict[str, Callable[[Any], Imaging]] = {
    "denoising": denoising,
    "inpainting": inpainting,
    "deblurring": deblurring,
    "tomography": few_angles,
}
DIFFERENCES = [pylops.FirstDerivative(GRID, axis, kind="forward") for axis in (0, 1)]


def objective(p: Imaging, x: Any) -> float:
    variation = sum(abs(D.matvec(x)).sum() for D in DIFFERENCES)
    return float(np.sum((p.A @ x - p.b) ** 2) + p.damp**2 * variation)


def split_bregman(p: Imaging, radius: float, inner: int, target: float, most: float) -> Any:
    """Return the seconds and the objective of each iteration, without the time to compute that.

    PyLops' ``epsRL1s`` is both the radius of the shrinkage and, over ``mu``, the penalty parameter.
    """
    history: list[tuple[float, float]] = []
    start = time.perf_counter()

    def record(x: Any) -> None:
        nonlocal start
        seconds = time.perf_counter() - start
        history.append((seconds, objective(p, x.ravel())))
        if history[-1][1] <= target or seconds > most:
            raise StopIteration
        start = time.perf_counter() - seconds

    A = pylops.MatrixMult(p.A) if sp.issparse(p.A) else pylops.aslinearoperator(p.A)
    weights = {"mu": 2 * radius**2 / p.damp**2, "epsRL1s": [radius] * 2}
    stops = {"tol": 0, "iter_lim": inner, "atol": 0, "btol": 0, "callback": record}
    with suppress(StopIteration):
        pylops.optimization.sparsity.splitbregman(
            A, p.b, DIFFERENCES, niter_outer=10**6, niter_inner=1, **weights, **stops
        )
    return np.array(history)


def main() -> None:
    titles = "seconds", "PyLops to ours", "ratio", "PyLops to rtol", "ratio", "isotropic, s"
    table, ratios = Table("sparsity", "problem", *titles), []
    for name in CHOSEN or FAMILIES:
        p = FAMILIES[name](np.random.default_rng(0))
        solve = partial(lsops.regularize, p.A, p.b, damps=[p.damp], grid=GRID, rtol=RTOL)
        same = partial(solve, penalty="l1", L=pylops.VStack(DIFFERENCES))
        ours, least = (objective(p, same(rtol=rtol).x) for rtol in (RTOL, RTOL / 10))
        seconds, isotropic = race(same, partial(solve, penalty="tv"))
        close = least * (1 + RTOL)

        def merit(setting: Any, p: Imaging = p, most: float = seconds, aim: float = close) -> Any:
            spent, value = split_bregman(p, *setting, aim, 1.5 * most)[-1]
            return max(value, aim), spent

        tuned = min(itertools.product((0.003, 0.01, 0.03, 0.1), (3, 10)), key=merit)
        history, cells = split_bregman(p, *tuned, ours, PATIENCE * seconds), []
        for target in (ours, close):
            theirs = next((spent for spent, value in history if value <= target), None)
            spent, star = theirs or history[-1, 0], "*" * (theirs is None)
            cells += [f"{spent:.3g}{star}", float(spent / seconds)]
        ratios.append(cells[1::2])
        table.row(name, seconds, *cells, isotropic)
    first, second = map(geometric_mean, zip(*ratios, strict=True))
    table.publish(f"PyLops' time over ours, in geometric mean: {first:.1f}, and {second:.1f}.")


if __name__ == "__main__":
    main()
