"""How `lstsq` grows with ten times the data: ``python benchmarks/scaling.py [FAMILY ...]``."""

import time
import tracemalloc

from common import CHOSEN, GENERATED, Table, fit_error

import lsops


def measure(name: str, scale: float) -> tuple[float, int, str]:
    problem, times = getattr(lsops.gallery, name)(scale), []
    tracemalloc.start()
    result = lsops.lstsq(*problem[:2], min_norm=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit_error(problem, result.x) <= 1e-8
    for _ in range(3):
        start = time.perf_counter()
        lsops.lstsq(*problem[:2], min_norm=False)
        times.append(time.perf_counter() - start)
    return min(times), peak, result.method


def main() -> None:
    titles = ("seconds at scale 10", "time grows", "peak memory grows", "route at 1", "route at 10")
    table = Table("scaling", "family", *titles)
    for name in CHOSEN or GENERATED:
        time, peak, route = measure(name, 1)
        more_time, more_peak, next_route = measure(name, 10)
        table.row(name, more_time, more_time / time, more_peak / peak, route, next_route)
    table.publish()


if __name__ == "__main__":
    main()
