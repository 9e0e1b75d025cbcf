"""`least_squares` against SciPy's and GTSAM: ``python benchmarks/nonlinear.py [problem ...]``."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from timeit import timeit
from typing import Any

import gtsam
import numpy as np
import scipy.optimize as so
from common import CHOSEN, Table, geometric_mean, race
from nonlinear_problems import FOLDER, Fit, bratu, bundle, nist, pose_graph, stored

import lsops

CAP = 20.0
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
#: The maker of each problem, and the cost to reach.
LARGE: dict[str, tuple[Callable[[str], Fit], float]] = {
    "intel": (pose_graph, 22.21),
    "city10000": (pose_graph, 256.0),
    "ladybug": (bundle, 13345.0),
    "bratu": (lambda name: bratu(), 1e-20),
}


def arrival(solver: Any, fit: Fit, goal: float, **options: Any) -> tuple[float, float, float]:
    """Return the seconds until a cost of `goal` is seen, those in the functions, and the cost."""
    inside, least = 0.0, math.inf

    def clocked(function: Any, x: Any) -> Any:
        nonlocal inside, least
        before, value = time.perf_counter(), function(x)
        inside += time.perf_counter() - before
        if function is fit.fun:
            least = min(least, np.einsum("i,i", value, value) / 2)
        if least <= goal or time.perf_counter() - start > CAP:
            raise TimeoutError
        return value

    start = time.perf_counter()
    with suppress(TimeoutError):
        solver(partial(clocked, fit.fun), fit.x0, partial(clocked, fit.jac), **options)
    return time.perf_counter() - start if least <= goal else CAP, inside, least


def best_arrival(*arguments: Any, **options: Any) -> tuple[float, float, float]:
    runs = [arrival(*arguments, **options)]
    while len(runs) < 20 and sum(run[0] for run in runs) < 2:
        runs.append(arrival(*arguments, **options))
    return min(runs)


def gtsam_call(name: str) -> Callable[[], Any]:
    """Build the graph, which is not timed."""
    data, graph, poses = stored(name), gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, pose in enumerate(data["start"]):
        poses.insert(key, gtsam.Pose2(*pose))
    graph.add(gtsam.NonlinearEqualityPose2(0, poses.atPose2(0)))
    for k, ends in enumerate(data["edges"].tolist()):
        noise = gtsam.noiseModel.Gaussian.SqrtInformation(data["whitener"][k])
        graph.add(gtsam.BetweenFactorPose2(*ends, gtsam.Pose2(*data["measured"][k]), noise))
    return lambda: gtsam.LevenbergMarquardtOptimizer(graph, poses).optimize()


def large(names: list[str]) -> None:
    titles = "cost", "SciPy, ms", "its cost", "lsops, ms", "in fun and jac", "speed-up"
    table, ratios = Table("nonlinear", "problem", *titles), []
    for name in names:
        make, goal = LARGE[name]
        fit = make(name)
        lsops.least_squares(fit.fun, fit.x0, fit.jac, max_nfev=3)
        ours, inside, cost = best_arrival(lsops.least_squares, fit, goal)
        assert cost <= goal
        theirs, _, cost = best_arrival(so.least_squares, fit, goal, x_scale="jac", **TIGHT)
        ratios.append(theirs / ours)
        shown = 1000 * theirs if cost <= goal else "never, so the cap"
        table.row(name, f"{goal:g}", shown, f"{cost:.6g}", 1000 * ours, 1000 * inside, ratios[-1])
    table.publish(
        f"The speed-up is {geometric_mean(ratios):.0f} in geometric mean, and {min(ratios):.1f} at "
        "worst."
    )


def pose_graphs() -> None:
    titles = "GTSAM, ms", "lsops, ms", "speed-up", "with the default `ftol`"
    table = Table("gtsam", "problem", *titles)
    for name in "intel", "city10000":
        fit = pose_graph(name)
        call = partial(lsops.least_squares, fit.fun, fit.x0, fit.jac)
        assert call(ftol=1e-5).cost <= LARGE[name][1]
        theirs, alike, default = race(gtsam_call(name), partial(call, ftol=1e-5), call, budget=5)
        table.row(name, 1000 * theirs, 1000 * alike, theirs / alike, theirs / default)
    table.publish()


def small() -> None:
    titles = "SciPy, 4 digits", "lsops, 4 digits", "lsops, 6 digits if tight", "speed-up", "worst"
    table = Table("nist", "Jacobian", *titles)
    for label in "exact", "2-point":
        counts, ratios = np.zeros(3, int), []
        for fit, certified in nist():
            arguments = fit.fun, fit.x0, fit.jac if label == "exact" else label
            calls = [partial(module.least_squares, *arguments) for module in (so, lsops)]
            with np.errstate(all="ignore"):
                found = [calls[0]().x, calls[1]().x, calls[1](**TIGHT).x]
                times = [[timeit(call, number=1) for call in calls] for _ in range(3)]
            ratios.append(np.divide(*np.min(times, axis=0)))
            counts += abs(found / certified["x"] - 1).max(axis=1) < [1e-4, 1e-4, 1e-6]
        table.row(label, *counts, geometric_mean(ratios), min(ratios))
    table.publish()


if __name__ == "__main__":
    wanted = CHOSEN or ([*LARGE, "gtsam", "nist"] if FOLDER.exists() else ["bratu"])
    if names := [name for name in wanted if name in LARGE]:
        large(names)
    if "gtsam" in wanted:
        pose_graphs()
    if "nist" in wanted:
        small()
