"""Cholesky and QR beside SuiteSparse: ``python benchmarks/factorizations.py [PROBLEM ...]``."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Table, geometric_mean, problems, race
from peers import TARGET, cholmod, seconds, show, spqr
from threadpoolctl import ThreadpoolController

import lsops

OUTLIER = "lp_fit2p"  # whose dense rows SuiteSparse factors, and lsops holds out
Ratios = dict[str, float]


def ours(A: Any, b: Any, method: str) -> Any:
    return lsops.pinv(A, method=method, min_norm=False) @ b


def summarize(table: Table, columns: Sequence[Ratios], gap: int) -> None:
    """Add the means and the worst cases, each after so many empty cells."""
    summaries = {
        "geometric mean": lambda r: geometric_mean(list(r.values())),
        f"without {OUTLIER}": lambda r: geometric_mean([r[k] for k in r if k != OUTLIER] or [1]),
        "worst": lambda r: f"{min(r.values()):.2f}, {min(r, key=r.get)}",
    }
    for title, summary in summaries.items():
        cells = [cell for r in columns for cell in [*[""] * gap, summary(r) if r else ""]]
        table.row(f"**{title}**", *cells)
    table.publish()


def factoring_times(problem: lsops.gallery.Problem) -> list[tuple[float, float]]:
    return [
        (seconds(rival, problem), seconds(partial(ours, method=method), problem))
        for method, rival in [("cholesky", cholmod), ("qr", spqr)]
    ]


def factoring() -> None:
    for method in ("cholesky", "qr"):  # the children inherit the loaded kernels
        ours(*lsops.gallery.panel(scale=0.01)[:2], method)
    titles = ("CHOLMOD, ms", "cholesky, ms", "speed-up", "SPQR, ms", "qr, ms", "speed-up")
    table, columns = Table("factorizations", "problem", *titles), ({}, {})
    for name, problem in problems():
        cells = []
        for ratios, (theirs, mine) in zip(columns, factoring_times(problem), strict=True):
            if math.isfinite(theirs + mine):
                ratios[name] = theirs / mine
            cells += [show(theirs), show(mine), ratios.get(name, "")]
        table.row(name, *cells)
    summarize(table, columns, 2)


def solving_times(problem: lsops.gallery.Problem) -> list[tuple[float, float, float]]:
    """Return the times of CHOLMOD, of ``F @ B`` and of `solve`, for 1 column and for 64."""
    import sksparse.cholmod

    (A, b, _), adjoint, pools = problem, problem.A.T.tocsr(), ThreadpoolController()
    is_wide = A.shape[1] > A.shape[0]
    gram = A @ adjoint if is_wide else adjoint @ A
    shift = sp.diags_array(np.where(gram.diagonal(), 1e-14 * gram.diagonal(), 1))
    inverse = sksparse.cholmod.cholesky(sp.csc_matrix(gram + shift))
    F, times = lsops.pinv(A, method="cholesky", min_norm=False), []

    def theirs(B: Any) -> Any:
        return adjoint @ inverse(B) if is_wide else inverse(adjoint @ B)

    for B in (b, np.random.default_rng(0).standard_normal((len(b), 64))):
        errors = np.linalg.norm(A @ (F.solve(B, rtol=TARGET) - F @ B), axis=0)
        assert (errors <= TARGET * np.linalg.norm(B, axis=0)).all()
        calls = partial(theirs, B), partial(F.solve, B, rtol=TARGET)
        with pools.limit(limits=1):
            (alone,) = race(calls[0], budget=0.1)
        (threaded, within), (refined,) = (
            race(*calls, budget=0.3),
            race(partial(F.dot, B), budget=0.1),
        )
        times.append((min(alone, threaded), refined, within))
    return times


def solving() -> None:
    titles = ("CHOLMOD, ms", "`F @ B`, ms", "`solve`, ms", "speed-up")
    table = Table(
        "solves", "problem", f"1 column: {titles[0]}", *titles[1:], f"64: {titles[0]}", *titles[1:]
    )
    columns: tuple[Ratios, Ratios] = {}, {}
    for name, problem in problems():
        cells = []
        for ratios, times in zip(columns, solving_times(problem), strict=True):
            ratios[name] = times[0] / times[2]
            cells += [*map(show, times), ratios[name]]
        table.row(name, *cells)
    summarize(table, columns, 3)


if __name__ == "__main__":
    factoring()
    solving()  # last, since SuiteSparse must not be loaded before the children fork
