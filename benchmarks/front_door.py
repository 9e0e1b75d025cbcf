"""`lstsq` beside the fastest peer: ``python benchmarks/front_door.py [PROBLEM ...]``."""

import math
from typing import Any

import peers
from common import CHOSEN, ROOT, Table, geometric_mean, problems, stored_names

import lsops

RIVALS = (
    peers.scaled_lsmr,
    peers.cholmod,
    peers.scipy_lsqr,
    peers.spqr,
    peers.superlu,
    peers.amg_cg,
)


def any_minimiser(A: Any, b: Any) -> Any:
    return lsops.lstsq(A, b, min_norm=False).x


def least_norm(A: Any, b: Any) -> Any:
    return lsops.lstsq(A, b).x


def fastest_peer(problem: Any, ours: float) -> tuple[float, str]:
    """Try each peer for a little longer than the best so far, and again patiently if none ends."""
    best = math.inf, "none"
    for patience in (0.5 + 5 * ours, peers.PATIENCE):
        for rival in RIVALS:
            time = peers.seconds(rival, problem, min(patience, 0.3 + 1.5 * best[0]))
            best = (time, rival.__name__) if time < best[0] else best
        if best[0] < math.inf:
            break
    return best


def chart(rows: list[tuple[str, float, float]]) -> None:
    from matplotlib import pyplot

    names, theirs, ours = zip(*sorted(rows, key=lambda row: row[1]), strict=True)
    figure, ax = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
    ax.vlines(names, ours, theirs, color="0.8", zorder=0)
    ax.semilogy(names, theirs, "s", color="0.45", label="fastest of SciPy, SuiteSparse and PyAMG")
    ax.semilogy(names, ours, "o", color="tab:blue", label="lsops.lstsq")
    ax.set_ylabel("seconds (lower is better)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    pyplot.setp(ax.get_xticklabels(), rotation=45, ha="right")
    figure.savefig(ROOT / "docs/images/speed.png", dpi=110)


def main() -> None:
    titles = ("fastest peer", "its ms", "lstsq, ms", "speed-up", "route", "least norm adds")
    table, rows = Table("lstsq", "problem", *titles), []
    for name, problem in problems():
        result = lsops.lstsq(*problem[:2], min_norm=False)  # the children inherit its kernels
        ours, extra = peers.seconds(any_minimiser, problem), ""
        if result.rank != min(problem.A.shape):
            extra = f"{peers.seconds(least_norm, problem) / ours - 1:.0%}"
        theirs, rival = fastest_peer(problem, ours)
        rows.append((name, theirs, ours))
        table.row(name, rival, 1000 * theirs, 1000 * ours, theirs / ours, result.method, extra)
    mean = geometric_mean([theirs / ours for _, theirs, ours in rows])
    table.row("**geometric mean**", "", "", "", mean, "", "")
    tiny = peers.seconds(least_norm, lsops.gallery.paige_saunders(100, 10))
    table.publish(f"A dense 100×10 problem takes {1000 * tiny:.2f} ms.")
    if not CHOSEN and stored_names():
        chart(rows)


if __name__ == "__main__":
    main()
