"""The memory of `lstsq`, and its growth: ``python benchmarks/scaling.py [FAMILY ...]``."""

import time
import tracemalloc

from common import CHOSEN, Table, fit_error, race

import lsops

FAMILIES = ("grid2d", "grid3d", "tall", "volume", "effects", "islands", "ranking", "words")


def measure(name: str, scale: float) -> tuple[float, float, str]:
    """Return the seconds, the peak memory over that of A, and the route."""
    problem = getattr(lsops.gallery, name)(scale)
    A, b, _ = problem
    tracemalloc.start()
    start = time.perf_counter()
    result = lsops.lstsq(A, b)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit_error(problem, result.x) <= 1e-8
    if scale == 1:  # tracing slows so short a solve
        (seconds,) = race(lambda: lsops.lstsq(A, b))
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    return seconds, peak / size, result.method.removeprefix("lsqr with ")


def main() -> None:
    titles = ("memory over A's", "at scale 10", "seconds at 10", "time grows", "route at 10")
    table = Table("scaling", "family", *titles)
    for name in CHOSEN or FAMILIES:
        lsops.lstsq(*getattr(lsops.gallery, name)()[:2])  # compiling takes memory too
        seconds, memory, _ = measure(name, 1)
        more_seconds, more_memory, route = measure(name, 10)
        table.row(name, memory, more_memory, more_seconds, more_seconds / seconds, route)
    table.publish()


if __name__ == "__main__":
    main()
