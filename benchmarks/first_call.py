"""What compiling costs a first call. Name another checkout of lsops to compare with it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import CHOSEN, ROOT, Table, geometric_mean

CALLS = {
    "`lstsq`, dense 100×10": ("np.cos(np.arange(1000.0) ** 2).reshape(100, 10)", "lstsq"),
    "`lstsq`, small `surface`": ("lsops.gallery.surface(0.005).A", "lstsq"),
    "`lstsq`, `grid2d`": ("lsops.gallery.grid2d(0.1).A", "lstsq"),
    "`lstsq`, `panel`": ("lsops.gallery.panel(0.1).A", "lstsq"),
    "`lstsq`, `tall`": ("lsops.gallery.tall(0.1).A", "lstsq"),
}
PROGRAM = """
import time, lsops, numpy as np
A = {}
b = np.sin(np.arange(A.shape[0]))
start = time.process_time()
lsops.{}(A, b, workers=1)
print(time.process_time() - start)
"""


def seconds(checkout: Path | str, program: str, runs: int) -> list[float]:
    """Return the processor time of the call in successive processes, from an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        command = [sys.executable, "-P", "-c", program]
        return [float(subprocess.check_output(command, env=env)) for _ in range(runs)]


def main() -> None:
    others = ("the other's first, s", "ratio") if CHOSEN else ()
    table, ratios = Table("first call", "call", "first, s", "in the next process, s", *others), []
    for name, parts in CALLS.items():
        program = PROGRAM.format(*parts)
        cells = seconds(ROOT, program, 2)
        if CHOSEN:
            (theirs,) = seconds(Path(CHOSEN[0]).resolve(), program, 1)
            cells += [theirs, cells[0] / theirs]
            ratios += cells[-1:] * ("gallery" in program)
        table.row(name, *cells)
    table.publish(
        f"Sparse calls: mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}"
        if ratios
        else ""
    )


if __name__ == "__main__":
    main()
