"""A factor on disk beside one in memory: ``python benchmarks/scratch.py [METHOD SCALE]``.

It reads /proc, and needs 3 GB in the temporary directory.
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from common import CHOSEN, Table, fit_error

import lsops

CASES = [("cholesky", 3.0), ("cholesky", 10.0), ("qr", 3.0)]
CAP = 0.8  # of the factor's bytes, on the largest case


class Outcome(NamedTuple):
    seconds: float
    error: float
    factor: float  # MiB, like the next two
    before: float
    peak: float


def resident(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def solve(folder: str, method: str, is_on_disk: bool, cap: float) -> Outcome:
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap * 2**20),) * 2)
    options = {"method": method, "scratch": folder if is_on_disk else None}
    small = lsops.gallery.gridding(0.1)
    lsops.pinv(small.A, **options) @ small.b
    with np.load(Path(folder, "sides.npz")) as sides:
        problem = lsops.gallery.Problem(sp.load_npz(Path(folder, "A.npz")), sides["b"], sides["x"])
    before, start = resident("VmRSS"), time.perf_counter()
    with lsops.pinv(problem.A, **options) as F:
        x = F @ problem.b
    seconds, peak = time.perf_counter() - start, resident("VmHWM")
    return Outcome(seconds, fit_error(problem, x), 8 * F.nnz / 2**20, before, peak)


def alone(*arguments: Any) -> Outcome:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(solve, *arguments).result()


def main() -> None:
    titles = "factor, MiB", "in memory: s, peak MiB, error", "on disk", "time", "peak", "added"
    table, note = Table("scratch", "method, scale", *titles), ""
    for method, scale in [(CHOSEN[0], float(CHOSEN[1]))] if CHOSEN else CASES:
        with tempfile.TemporaryDirectory() as folder:
            A, b, x = lsops.gallery.gridding(scale)
            sp.save_npz(Path(folder, "A.npz"), A, compressed=False)
            np.savez(Path(folder, "sides.npz"), b=b, x=x)
            held, stored = (alone(folder, method, is_on_disk, 0) for is_on_disk in (False, True))
            table.row(
                f"{method}, {scale:g}",
                f"{held.factor:,.0f}",
                *(f"{o.seconds:.1f}, {o.peak:,.0f}, {o.error:.0e}" for o in (held, stored)),
                stored.seconds / held.seconds,
                f"{stored.peak / held.peak:.0%}",
                f"{(stored.peak - stored.before) / (held.peak - held.before):.0%}",
            )
            if scale == max(scale for _, scale in CASES):
                capped = alone(folder, method, True, CAP * held.factor)
                note = (
                    f"With the data segment limited to {CAP * held.factor:,.0f} MiB, scale "
                    f"{scale:g} takes {capped.seconds:.1f} s, with an error of {capped.error:.0e}."
                )
    table.publish(note)


if __name__ == "__main__":
    main()
