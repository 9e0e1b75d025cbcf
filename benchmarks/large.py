"""Rows on disk and over ranks: ``python benchmarks/large.py``. It needs 5 GB of disk."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Table, load, race

import lsops

STEPS, CAP = 60, 2**30
WIDE_ROWS, COLUMNS, BLOCKS = (20_000, 200), 20_000, 96


def iterate(A: Any, b: Any) -> Any:
    return lsops.lsqr(A, b, 0, 0, 0, 0, STEPS)


def save(blocks: Any, folder: str) -> list[Path]:
    paths = []
    for number, block in enumerate(blocks):
        paths.append(Path(folder, f"{number:03}.npz"))
        sp.save_npz(paths[-1], block, compressed=False)
    return paths


def page_cache() -> list[float]:
    """Return the relative cost with the files kept mapped, and mapped anew as large sets are."""
    A, b, _ = lsops.gallery.tall(scale=4)
    with tempfile.TemporaryDirectory() as folder:
        size = A.shape[0] // 8 + 1
        paths = save((A[i * size : (i + 1) * size] for i in range(8)), folder)
        forms = A, lsops.RowBlocks(paths), lsops.RowBlocks(paths)
        for source in forms[-1]._sources:
            source.stays_mapped = False
        in_memory, *on_disk = race(*(partial(iterate, form, b) for form in forms), budget=40)
    return [time / in_memory for time in on_disk]


def random_block(number: int) -> Any:
    rng, (m, k) = np.random.default_rng(number), WIDE_ROWS
    columns = np.arange(k) * (COLUMNS // k) + rng.integers(0, COLUMNS // k, (m, k))
    arrays = (
        rng.normal(size=m * k),
        columns.ravel().astype(np.int32),
        np.arange(m + 1, dtype=np.int32) * k,
    )
    return sp.csr_array(arrays, (m, COLUMNS))


def capped(folder: str) -> None:
    """Solve with the data segment limited; print the seconds, the error and the resident peak."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    blocks, x = lsops.RowBlocks(sorted(Path(folder).iterdir())), np.sin(np.arange(COLUMNS))
    b, start = blocks @ x, time.perf_counter()
    error = np.linalg.norm(lsops.lstsq(blocks, b).x - x) / np.linalg.norm(x)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    print(time.perf_counter() - start, error, int(peak.split()[1]) / 2**20)


def rank() -> None:
    """Print the seconds for an iteration on `tall`, and for one reduction of its size."""
    from mpi4py import MPI

    comm, (A, b, _) = MPI.COMM_WORLD, load("tall")
    mine = slice(*(len(b) * np.array([comm.rank, comm.rank + 1]) // comm.size))
    spread, message = lsops.mpi.rows(A[mine]), np.zeros((2, A.shape[1]))
    timings = []
    for task in [
        lambda: iterate(spread, b[mine]),
        lambda: [comm.Allreduce(*message) for _ in range(STEPS)],
    ]:
        best = np.inf
        for _ in range(8):
            comm.Barrier()
            start = time.perf_counter()
            task()
            best = min(best, (time.perf_counter() - start) / STEPS)
        timings.append(best)
    if comm.rank == 0:
        print(*timings)


def child(*command: Any, threads: int) -> list[float]:
    env = os.environ | {"OMP_NUM_THREADS": str(threads)}
    return [
        float(word) for word in subprocess.check_output(command, env=env).splitlines()[-1].split()
    ]


def main() -> None:
    table = Table("large", "measure", "value")
    kept, remapped = page_cache()
    table.row("an iteration on blocks in the page cache, relative to in memory", kept)
    table.row("the same, with the files mapped anew in each pass", remapped)
    with tempfile.TemporaryDirectory() as folder:
        size = sum(path.stat().st_size for path in save(map(random_block, range(BLOCKS)), folder))
        seconds, error, peak = child(sys.executable, __file__, "capped", folder, threads=2)
    outcome = f"{seconds:.0f} s, error {error:.0e}, {peak:.2f} GiB resident at most"
    table.row(f"`lstsq` on {size / 2**30:.1f} GiB under a cap of 1 GiB", outcome)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    runs = [
        [child(mpiexec, "-n", n, sys.executable, __file__, "rank", threads=1) for n in "12"]
        for _ in range(2)
    ]
    (one, _), (two, reduction) = np.min(runs, axis=0).tolist()
    table.row("an iteration on `tall` with one single-threaded rank, ms", 1000 * one)
    table.row("with two ranks, ms", 1000 * two)
    table.row("speed-up", one / two)
    table.row("one reduction of 2,000 values between them, µs", 1e6 * reduction)
    table.publish()


if __name__ == "__main__":
    {"main": main, "capped": capped, "rank": rank}[(sys.argv[1:] or ["main"])[0]](*sys.argv[2:])
