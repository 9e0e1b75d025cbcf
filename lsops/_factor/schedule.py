"""Tree parallelism: subtrees (*branches*) on threads, then the rest (*trunk*) on threaded BLAS."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._compiled import blas, progress, threads
from .._compiled.jit import Array, kernel
from .._symbolic.supernodes import Supernodes

_FLOPS_PER_THREAD = 1e8
_FLOPS_UNTHREADED = 5e6  # work whose blocks are too small for BLAS to start its threads
_NARROW_BLOCK = 20  # entries, whose solve takes as long as starting on a block
_FLOPS_UNINTERRUPTED = 1e9  # work too short to need polling for Ctrl-C
_REPORTS = 100  # of progress, at most


Worker = Callable[[int, Array], None]


class Schedule(NamedTuple):
    """Lists of supernodes. The branches are independent, and the trunk needs them all."""

    branches: list[Array]
    trunk: Array
    branch_flops: float
    trunk_flops: float
    threads: int = 1

    def threads_on(self, number: int) -> int:
        """Return how many threads are at work when this list is."""
        return min(self.threads, len(self.branches)) if number < len(self.branches) else 1


def divide(parent: Array, flops: Array) -> Schedule:
    """Cut the tree into several branches for each thread, the costliest first."""
    total = float(flops.sum())
    if total < 2 * _FLOPS_PER_THREAD or (count := threads.available()) == 1:
        return Schedule([], np.arange(parent.size, dtype=np.int32), 0, total)
    return _cut(parent, flops, total, count)


def share_solves(nodes: Supernodes, count: int) -> tuple[list[Array], Array]:
    """Return a branch for each of so many threads, and the trunk, for a triangular solve."""
    size = nodes.parent.size
    if count > 1 and nodes.offsets[-1] > _NARROW_BLOCK * size:  # else dividing costs a solve
        work = np.diff(nodes.offsets) + float(_NARROW_BLOCK)
        cut = _cut(nodes.parent, work, float(work.sum()), count)
        if cut.branch_flops > cut.trunk_flops:
            loads, owners = np.zeros(count), np.full(size, count)
            for branch in cut.branches:
                owners[branch] = least = loads.argmin()
                loads[least] += work[branch].sum()
            return [np.flatnonzero(owners == k).astype(np.int32) for k in range(count)], cut.trunk
    return [], np.arange(size, dtype=np.int32)


def _cut(parent: Array, flops: Array, total: float, count: int) -> Schedule:
    everything = np.arange(parent.size, dtype=np.int32)
    below = np.append(flops, np.inf)
    _sum_subtrees(parent, below)
    is_low = below <= total / (2 * count)
    low = everything[is_low[:-1]]
    work = np.cumsum(flops[low])
    ends = np.flatnonzero(~is_low[parent[low]])  # of whole subtrees
    shares = work[ends] // (total / (16 * count))
    cuts = ends[:-1][shares[1:] > shares[:-1]] + 1
    branches = sorted(np.split(low, cuts), key=lambda branch: -flops[branch].sum())
    branch_flops = float(work[-1]) if low.size else 0.0
    return Schedule(branches, everything[~is_low[:-1]], branch_flops, total - branch_flops, count)


def execute(
    schedule: Schedule,
    flops: Array,
    make_worker: Callable[[Array], Worker],
    label: str = "factoring",
) -> None:
    """Call workers with the number and the supernodes of each branch, and then of the trunk.

    `make_worker` gives each thread a worker with its own workspace. It gets a flag that is
    raised on Ctrl-C, and which kernels should poll. A list may come in several calls.
    """
    with progress.bar(label) as bar:
        _execute(schedule, make_worker if bar is None else _reporting(make_worker, flops, bar))


def _reporting(
    make_worker: Callable[[Array], Worker], flops: Array, bar: Any
) -> Callable[[Array], Worker]:
    """Return workers that take their lists in pieces, and advance the bar after each."""
    shares = flops / (flops.sum() or 1)

    def make_reporter(halted: Array) -> Worker:
        worker = make_worker(halted)

        def report(number: int, blocks: Array) -> None:
            reached = (_REPORTS * shares[blocks].cumsum()).astype(int)
            for piece in np.split(blocks, np.flatnonzero(np.diff(reached)) + 1):
                if not halted[0]:
                    worker(number, piece)
                    bar.update(int(bar.total * shares[piece].sum()))

        return report

    return make_reporter


def _execute(schedule: Schedule, make_worker: Callable[[Array], Worker]) -> None:
    halted = np.zeros(1, np.bool_)
    if not schedule.branches and schedule.trunk_flops < _FLOPS_UNTHREADED:
        make_worker(halted)(0, schedule.trunk)
        return
    pending, count = deque(enumerate(schedule.branches)), threads.available()

    # Some BLAS keep a count for each thread, so the limits are set where the work is done.
    def work_on_branches() -> None:
        worker = make_worker(halted)
        with blas.limited(1):
            for number, branch in threads.taken_from(pending):
                if not halted[0]:
                    worker(number, branch)

    def work_on_trunk() -> None:
        with threads.using(count), blas.suited_to(schedule.trunk_flops):
            make_worker(halted)(len(schedule.branches), schedule.trunk)

    def run(tasks: list[Callable[[], None]], flops: float) -> None:
        threads.run(tasks, (lambda: halted.fill(True)) if flops > _FLOPS_UNINTERRUPTED else None)

    if schedule.branches:
        run([work_on_branches] * min(count, len(schedule.branches)), schedule.branch_flops)
    run([work_on_trunk], schedule.trunk_flops)


@kernel
def _sum_subtrees(parent: Array, values: Array) -> None:
    for s in range(parent.size):
        values[parent[s]] += values[s]
