"""The four factorizations compared, after George and Ng: ``python benchmarks/methods.py``."""

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
from common import Table, geometric_mean, problems, race, stored_names

import lsops

METHODS = ("cholesky", "qr", "lu", "augmented")


def solve(A: Any, b: Any, method: str) -> Any:
    return lsops.pinv(A, method=method, min_norm=False) @ b


def comparison() -> None:
    titles = [f"{method}: ms, entries, error" for method in METHODS]
    table, lu_over_qr, consistent = Table("methods", "problem", *titles), [], []
    for name, (A, b, x) in problems(stored_names()):
        cells = []
        for method in METHODS:
            F = lsops.pinv(A, method=method)
            error = np.linalg.norm(F @ b - x) / np.linalg.norm(x)
            cells.append(f"{F.nnz / 1000:,.0f}k, {error:.0e}")
        calls = [partial(solve, A, b, method) for method in METHODS]
        *times, easy = race(*calls, partial(solve, A, A @ x, "lu"), budget=0.5)
        table.row(name, *(f"{1000 * t:,.1f}, {cell}" for t, cell in zip(times, cells, strict=True)))
        lu_over_qr.append(times[2] / times[1])
        consistent += [easy / times[2]] * (A.shape[0] > A.shape[1])
    table.publish(
        f"As geometric means, `lu` takes {geometric_mean(lu_over_qr):.2f} of the time of `qr`, and "
        f"on the tall problems a consistent b takes {geometric_mean(consistent):.2f} of the time "
        "of an inconsistent one."
    )


def storage() -> None:
    table = Table("storage", "problem", "method", "factor and A, MB", "peak, MB", "ratio")
    for name, (A, b, _) in problems(("city10000", "insteval", "lp_dfl001", "grid2d", "panel")):
        for method in METHODS[:2]:
            size = 12 * (lsops.pinv(A, method=method).nnz + A.nnz) / 1e6
            tracemalloc.start()
            solve(A, b, method)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            table.row(name, method, size, peak, peak / size)
    table.publish()


if __name__ == "__main__":
    comparison()
    storage()
