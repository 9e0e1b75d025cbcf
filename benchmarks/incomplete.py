"""`iqr` beside `ichol` at equal storage: ``python benchmarks/incomplete.py [PROBLEM ...]``."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Table, fit_error, geometric_mean, problems, race, stored_names

import lsops
from lsops import gallery, precond

TARGET, MOST_STEPS = 1e-8, 5000


def cases() -> Iterator[tuple[str, gallery.Problem]]:
    stiff = []
    for name, (A, b, x) in problems([*stored_names(), "grid3d"]):
        if A.shape[0] > A.shape[1]:
            yield name, gallery.Problem(A, b, x)
        if name.startswith(("well", "illc")):
            weights = np.where(np.random.default_rng(0).random(len(b)) < 0.1, 1e8, 1.0)
            A, b = sp.diags_array(weights) @ A, weights * b
            stiff.append((f"{name}, stiff", gallery.Problem(A, b, lsops.pinv(A, method="qr") @ b)))
    yield from stiff


def steps_to_target(problem: gallery.Problem, M: Any) -> int:
    def stop_there(state: Any) -> None:
        if fit_error(problem, state.x) <= TARGET:
            raise StopIteration

    result = lsops.lsqr(*problem[:2], 0, 0, 0, 0, MOST_STEPS, M=M, callback=stop_there)
    if not fit_error(problem, result.x) <= TARGET:
        raise ArithmeticError(f"{M} misses the target")
    return int(result.itn)


def ichol_of_size(problem: gallery.Problem, entries: int) -> Callable[[Any], Any]:
    """Return the better of `ichol` trimmed to size by `drop_tol`, and near it by `fill` alone."""

    def size(**options: Any) -> int:
        return precond.ichol(problem.A, **options).nnz

    fill = next((fill for fill in range(40) if size(fill=fill) >= entries), 40)
    low, high = -9.0, 0.0
    for _ in range(10):
        middle = (low + high) / 2
        is_enough = size(fill=fill, drop_tol=10**middle) >= entries
        low, high = (middle, high) if is_enough else (low, middle)
    near = [{"fill": k} for k in {max(fill - 1, 0), fill} if size(fill=k) <= 1.05 * entries]
    builders = [partial(precond.ichol, **o) for o in [{"fill": fill, "drop_tol": 10**low}, *near]]
    return min(builders, key=partial(steps_to_target, problem))


def main() -> None:
    warnings.simplefilter("ignore", lsops.ConvergenceWarning)
    titles = [f"{name}, {unit}" for name in ("iqr", "ichol") for unit in ("iterations", "ms")]
    table, notes = Table("incomplete", "problem", "entries", *titles, "ichol's shift"), []
    slowdowns: dict[bool, list[float]] = {False: [], True: []}
    for name, problem in cases():
        A, b, _ = problem
        entries = precond.iqr(A).nnz
        builders = precond.iqr, ichol_of_size(problem, entries)
        steps = [steps_to_target(problem, M) for M in builders]
        runs = [
            partial(lsops.lsqr, A, b, 0, 0, 0, 0, count, M=M)
            for M, count in zip(builders, steps, strict=True)
        ]
        times = race(*runs, budget=0.3)
        cells = steps[0], 1000 * times[0], steps[1], 1000 * times[1], builders[1](A).shift
        table.row(name, f"{entries:,}", *cells)
        slowdowns[name.endswith("stiff")].append(times[0] / times[1])
        if name == "grid3d":
            share = entries / lsops.pinv(A, method="cholesky").nnz
            plain = steps_to_target(problem, "diagonal")
            notes.append(
                f"On grid3d, `iqr` has {share:.1%} of the entries of R, and takes "
                f"{steps[0] / plain:.0%} of the {plain} iterations of `diagonal`."
            )
    for is_stiff, ratios in slowdowns.items():
        notes += ratios and [
            f"On the {'stiff' if is_stiff else 'unweighted'} problems it takes "
            f"{geometric_mean(ratios):.2f} times as long as `ichol` in geometric mean, and "
            f"{max(ratios):.2f} times at worst."
        ]
    table.publish("\n".join(notes))


if __name__ == "__main__":
    main()
