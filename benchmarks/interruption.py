"""How soon Ctrl-C is heard: ``python benchmarks/interruption.py``."""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from common import Table, load

import lsops

MOMENTS = (0.2, 0.5, 1.0, 2.0, 4.0)  # seconds into the call
CALLS: dict[str, Callable[[Any, Any], Any]] = {
    "`lstsq`": lsops.lstsq,
    "`lsqr`": lambda A, b: lsops.lsqr(A, b, 0, 0, 0, 0),
    "`ichol`": lambda A, b: lsops.precond.ichol(A),
    '`"cholesky"`': lambda A, b: lsops.pinv(A, method="cholesky"),
    '`"qr"`': lambda A, b: lsops.pinv(A, method="qr"),
    '`"lu"`': lambda A, b: lsops.pinv(A, method="lu"),
}


def delay(call: Callable[[Any, Any], Any], A: Any, b: Any, moment: float) -> float:
    """Return the seconds from a signal to its exception, or 0 if the call ends first."""
    timer = threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT))
    start = time.perf_counter()
    try:
        timer.start()
        call(A, b)
        timer.cancel()
    except KeyboardInterrupt:
        return time.perf_counter() - start - moment
    return 0.0


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    table, problems = Table("interruption", "call", "longest wait, s"), ("tomography", "grid3d")
    for name, call in CALLS.items():
        for family in problems:  # compiles
            call(*getattr(lsops.gallery, family)(0.02)[:2])
        waits = [
            delay(call, *load(family)[:2], moment) for family in problems for moment in MOMENTS
        ]
        table.row(name, max(waits))
    table.publish()


if __name__ == "__main__":
    main()
