"""`lstsq` beside the fastest peer: ``python benchmarks/front_door.py [PROBLEM ...]``."""

import math
from typing import Any

import peers
from common import CHOSEN, ROOT, Table, geometric_mean, problems, stored_names

import lsops

ROUNDS = 3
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


def fastest_peer(problem: Any, ours: float) -> Any:
    """Try each peer for a little longer than the best so far, and again patiently if none ends."""
    best, fastest = math.inf, RIVALS[0]
    for patience in (0.5 + 5 * ours, peers.PATIENCE):
        for rival in RIVALS:
            time = peers.seconds(rival, problem, min(patience, 0.3 + 1.5 * best))
            best, fastest = (time, rival) if time < best else (best, fastest)
        if best < math.inf:
            break
    return fastest


def side_by_side(solvers: list[Any], problem: Any) -> list[float]:
    """Return each one's best time over rounds in which they take turns."""
    rounds = [[peers.seconds(solver, problem) for solver in solvers] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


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
        rival = fastest_peer(problem, peers.seconds(any_minimiser, problem))
        solvers = [rival, any_minimiser] + [least_norm] * (result.rank != min(problem.A.shape))
        theirs, ours, *slower = side_by_side(solvers, problem)
        extra = f"{slower[0] / ours - 1:.0%}" if slower else ""
        rows.append((name, theirs, ours))
        cells = 1000 * theirs, 1000 * ours, theirs / ours, result.method, extra
        table.row(name, rival.__name__, *cells)
    mean = geometric_mean([theirs / ours for _, theirs, ours in rows])
    table.row("**geometric mean**", "", "", "", mean, "", "")
    (tiny,) = side_by_side([least_norm], lsops.gallery.paige_saunders(100, 10))
    table.publish(f"A dense 100×10 problem takes {1000 * tiny:.2f} ms.")
    if not CHOSEN and stored_names():
        chart(rows)


if __name__ == "__main__":
    main()
