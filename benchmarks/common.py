"""The problems, the clock and the tables that all benchmarks share."""

import math
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy
import scipy.sparse as sp

from lsops import gallery

ROOT = Path(__file__).parents[1]
PROBLEMS = Path(os.environ.get("LSOPS_PROBLEMS", ROOT.parent / "shared/problems"))
GENERATED = ("grid2d", "grid3d", "surface", "tomography", "panel", "tall")
JOBS = (
    *("smoother", "spline", "gridding", "volume", "mesh", "bundle", "effects", "islands"),
    *("ranking", "unwrapping", "words", "batch", "advection"),
)
CHOSEN = sys.argv[1:]


def load(name: str) -> gallery.Problem:
    if name in GENERATED + JOBS:
        return getattr(gallery, name)()
    with np.load(PROBLEMS / f"{name}.npz") as f:
        A = sp.csr_array((f["data"], f["indices"], f["indptr"]), tuple(f["shape"]))
        return gallery.Problem(A, f["b"], f["x"])


def stored_names() -> list[str]:
    return sorted(path.stem for path in PROBLEMS.glob("*.npz"))


def problems(names: Sequence[str] = ()) -> Iterator[tuple[str, gallery.Problem]]:
    """Yield the problems named on the command line, or else `names`, or else all."""
    for name in CHOSEN or names or [*stored_names(), *GENERATED]:
        yield name, load(name)


def fit_error(problem: gallery.Problem, x: Any) -> float:
    return float(np.linalg.norm(problem.A @ (x - problem.x)) / np.linalg.norm(problem.b))


def race(*contestants: Callable[[], Any], rounds: int = 5, budget: float = 1.5) -> list[float]:
    """Return each one's best time. They take turns, so that noise falls on all alike."""
    best, began, done = [math.inf] * len(contestants), time.perf_counter(), 0
    while done < 2 or (done < 20 * rounds and time.perf_counter() - began < budget):
        for i, contestant in enumerate(contestants):
            if best[i] > 0.01:
                time.sleep(0.12)  # lets the last contestant's BLAS threads stop spinning
            start = time.perf_counter()
            contestant()
            best[i] = min(best[i], time.perf_counter() - start)
        done += 1
    return best


def geometric_mean(ratios: Sequence[float]) -> float:
    return math.exp(np.mean(np.log(ratios)))


class Table:
    """Prints rows as they come. A full run also replaces its table in docs/performance.md."""

    def __init__(self, key: str, *titles: str) -> None:
        self.key, self.lines = key, []
        self.row(*titles)
        self.row("---", *["--:"] * (len(titles) - 1))

    def row(self, *cells: Any) -> None:
        texts = [f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells]
        self.lines.append(f"| {' | '.join(texts)} |")
        print(self.lines[-1], flush=True)

    def publish(self, summary: str = "") -> None:
        print(summary)
        if CHOSEN or not stored_names():
            return
        page = ROOT / "docs/performance.md"
        start, end = f"<!-- {self.key} -->", f"<!-- end {self.key} -->"
        block = "\n".join([start, "", *self.lines, *["", summary] * bool(summary), "", end])
        page.write_text(re.sub(f"(?s){start}.*{end}", lambda _: block, page.read_text()))


print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"SciPy {scipy.__version__}, Numba {numba.__version__}"
)
