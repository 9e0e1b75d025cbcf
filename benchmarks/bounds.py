"""`lstsq` with bounds against PIQP and SciPy: ``python benchmarks/bounds.py [problem ...]``."""

import math
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import piqp as qp
import scipy.optimize as so
import scipy.sparse as sp
from common import CHOSEN, Table, geometric_mean, load, race, stored_names

import lsops
from lsops import gallery

TARGET, CAP = 1e-8, 10.0
TOLERANCES = (1e-8, 1e-10, 1e-12, 1e-14)


class Bounded(NamedTuple):
    """The lower bound is zero."""

    A: Any
    b: Any
    x: Any
    upper: float

    def error(self, x: Any) -> float:
        misfit = self.A @ (np.clip(x, 0, self.upper) - self.x)
        return float(np.linalg.norm(misfit) / np.linalg.norm(self.b))


def spectrum(rng: Any, n: int = 20_000, width: int = 40) -> Any:
    """Peaks that overlap, with a little damping."""
    offsets, centres = np.arange(width), np.sort(rng.integers(0, 5 * n, n))
    heights = np.exp(-np.square((offsets - width // 2) / rng.uniform(2, 8, (n, 1))))
    rows, starts = np.add.outer(centres, offsets).ravel(), width * np.arange(n + 1)
    peaks = sp.csc_array((heights.ravel(), rows, starts), (5 * n + width, n))
    return sp.vstack([peaks, sp.eye_array(n) / 1000])


def blur(rng: Any, side: int = 200) -> Any:
    line = sp.diags_array(np.array([2, 8, 13, 8, 2]) / 33, offsets=range(-2, 3), shape=(side, side))
    return sp.vstack([sp.kron(line, line), sp.eye_array(side**2) / 50])


#: The maker of each matrix, and the upper bound.
FAMILIES: dict[str, tuple[Callable[[Any], Any], float]] = {
    **{
        name: (lambda rng, name=name: load(name).A, math.inf)
        for name in ("well1850", "illc1850", "lp_d2q06c")
        if name in stored_names()
    },
    "unmixing": (spectrum, math.inf),
    "tomography": (lambda rng: gallery.tomography(scale=0.3).A, math.inf),
    "deblurring": (blur, 1.0),
    "gridding": (lambda rng: gallery.gridding(scale=0.25).A, 1.0),
    "mesh": (lambda rng: gallery.mesh(scale=0.3).A, 1.0),
}


def make(name: str) -> Bounded:
    """Clip a noisy wave to the bounds, and add to b the residual that presses it against them."""
    (matrix, upper), rng = FAMILIES[name], np.random.default_rng(0)
    A = sp.csr_array(matrix(rng))
    wave = rng.normal(np.sin(np.linspace(0, 40, A.shape[1])), 0.3)
    x = wave.clip(0, upper)
    push, fit = lsops.pinv(A).T @ ((wave - x) * (A * A).sum(axis=0)), A @ x
    return Bounded(A, fit + 0.3 * np.linalg.norm(fit) / np.linalg.norm(push) * push, x, upper)


def piqp(p: Bounded, tol: float) -> Any:
    solver, ones = qp.SparseSolver(), np.ones(p.x.size)
    for name in "eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel":
        setattr(solver.settings, name, tol)
    gram = sp.csc_matrix(p.A.T @ p.A).sorted_indices()
    solver.setup(gram, -(p.b @ p.A), x_l=0 * ones, x_u=p.upper * ones)
    solver.solve()
    return solver.result.x


def lbfgsb(p: Bounded, tol: float) -> Any:
    norms = sp.linalg.norm(p.A, axis=0)
    scaled = p.A @ sp.diags_array(1 / norms)

    def cost(z: Any) -> tuple[float, Any]:
        residual = scaled @ z - p.b
        return residual @ residual / 2, scaled.T @ residual

    options = {"ftol": tol**1.5, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    box = so.Bounds(0 * norms, p.upper * norms)
    return so.minimize(cost, box.lb, (), "L-BFGS-B", True, bounds=box, options=options).x / norms


def lsq_linear(p: Bounded, tol: float) -> Any:
    return so.lsq_linear(p.A, p.b, (0, p.upper), tol=tol, lsmr_tol="auto", max_iter=1000).x


def nnls(p: Bounded, tol: float) -> Any:
    return so.nnls(p.A.toarray(), p.b, maxiter=10**6)[0]


def once(solve: Callable[[], Any], p: Bounded, cap: float) -> tuple[float, float]:
    """Return the seconds and the error of one run, in a process that is ended at the cap."""

    def measure(sender: Connection) -> None:
        start, x = time.perf_counter(), solve()
        sender.send((time.perf_counter() - start, p.error(x)))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=measure, args=[sender])
    child.start()
    outcome = receiver.recv() if receiver.poll(cap) else (math.inf, math.inf)
    child.kill()
    child.join()
    return outcome


def fastest_peer(p: Bounded) -> tuple[Any, float]:
    """Return the fastest call that reaches the target within the cap, if any, and its seconds."""
    suits_nnls = p.upper == math.inf and math.prod(p.A.shape) < 3e7
    best, least = None, CAP
    for peer in piqp, lbfgsb, lsq_linear, *[nnls] * suits_nnls:
        for tol in TOLERANCES:
            seconds, error = once(call := partial(peer, p, tol), p, min(least + 0.05, CAP))
            if error <= TARGET and seconds < least:
                best, least = call, seconds
            if error <= TARGET or seconds > least:
                break
    return best, least


def peak_bytes(solve: Callable[[], Any]) -> int:
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    titles = "fastest peer", "its ms", "lstsq, ms", "speed-up", "fit error", "memory"
    table, ratios, growths = Table("bounds", "problem", *titles), [], []
    for name in CHOSEN or FAMILIES:
        p = make(name)
        free = partial(lsops.lstsq, p.A, p.b)
        bounded = partial(free, bounds=(0, p.upper))
        error, _ = p.error(bounded().x), free()
        peer, theirs = fastest_peer(p)
        ours, *again = race(bounded, *[peer] * (theirs < 1))
        theirs = min([theirs, *again])
        data = sum(part.nbytes for part in (p.A.data, p.A.indices, p.A.indptr, p.b))
        growths.append((data + peak_bytes(bounded)) / (data + peak_bytes(free)))
        ratios.append(theirs / ours)
        label = "none, so the cap" if peer is None else peer.func.__name__
        table.row(name, label, 1000 * theirs, 1000 * ours, ratios[-1], f"{error:.0e}", growths[-1])
    table.publish(
        f"The speed-up is {geometric_mean(ratios):.1f} in geometric mean, and {min(ratios):.2f} at "
        f"worst. The memory is at most {max(growths):.2f} times that of the solve without bounds."
    )


if __name__ == "__main__":
    main()
