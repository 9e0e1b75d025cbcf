"""SuperLU's memory can be freed only by the thread that took it."""

import gc
import mmap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import error

import lsops

STATM = Path("/proc/self/statm")


@pytest.mark.skipif(not STATM.exists(), reason="needs Linux")
def test_factors_made_on_one_thread_and_dropped_on_another_are_freed():
    A, b, x = lsops.gallery.grid2d(scale=0.02)

    def mapped_after(count):
        for _ in range(count):
            F = pool.submit(lsops.pinv, A, method="augmented").result()
            assert error(F @ b, x) < 1e-9
        gc.collect()
        return int(STATM.read_text().split()[1]) * mmap.PAGESIZE, F.nnz

    with ThreadPoolExecutor(1) as pool:
        (before, _), (after, entries) = mapped_after(5), mapped_after(20)
    assert after - before < 20 * 8 * entries / 2
