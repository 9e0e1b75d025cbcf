"""A thread pool for kernels that release the GIL.

Numba's own ``parallel=True`` aborts the process under concurrent callers or after ``fork``.
"""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
_POLL_SECONDS = 0.1  # on Windows, a wait without a timeout is deaf to Ctrl-C
_requested: ContextVar[int | None] = ContextVar("workers", default=None)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available() -> int:
    """Return the number of threads that the current call may use."""
    if (workers := _requested.get()) is not None:
        return workers
    # joblib and cluster schedulers set this to keep their processes from crowding each other.
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()  # the outermost level
    return min(_cores(), int(limit)) if limit.isdecimal() and int(limit) > 0 else _cores()


def using(workers: int | None) -> AbstractContextManager[None]:
    """Apply a ``workers=`` argument to all that runs inside; negatives count back from all."""
    return nullcontext() if workers is None else _limited(workers)


@contextmanager
def _limited(workers: int) -> Iterator[None]:
    try:
        count = operator.index(workers)
    except TypeError:
        raise TypeError(f"workers must be an integer or None, got {workers!r}") from None
    if count == 0 or count < -_cores():
        raise ValueError(f"workers must be positive, or from -1 to -{_cores()}, got {count}")
    token = _requested.set(count if count > 0 else _cores() + 1 + count)
    try:
        yield
    finally:
        _requested.reset(token)


class ProcessLock:
    """Gives a reentrant lock for this process, so that a forked child never finds it taken."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}

    def __call__(self) -> AbstractContextManager[Any]:
        return self._locks.setdefault(os.getpid(), threading.RLock())


def taken_from(waiting: deque[Item]) -> Iterator[Item]:
    """Yield items that no other thread gets. Without the GIL, threads cannot share an iterator."""
    while True:
        try:
            item = waiting.popleft()
        except IndexError:
            return
        yield item


class _Pool:
    """Daemon threads on one queue: a third of the latency of `concurrent.futures`."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[tuple[deque[Callable[[], Any]], SimpleQueue[Any]]] = SimpleQueue()
        self.size = 0
        self.growing = threading.Lock()

    def grow(self, size: int) -> None:
        with self.growing:
            while self.size < size:
                threading.Thread(target=self._serve, name="lsops", daemon=True).start()
                self.size += 1

    def _serve(self) -> None:
        while True:
            _work_off(*self.jobs.get())


def _work_off(waiting: deque[Callable[[], Any]], outcomes: SimpleQueue[Any]) -> None:
    """Run tasks until none is waiting or one fails, and report on each."""
    for task in taken_from(waiting):
        try:
            task()
        except BaseException as error:
            outcomes.put(error)
            del outcomes  # or an error that nobody takes would hold itself, through this frame
            return
        outcomes.put(None)


def after_fork(reset: Callable[[], None]) -> None:
    """Call `reset` in each forked child, which inherits locks and counts but no threads."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


_pool = _Pool()
after_fork(_pool.reset)


def run(tasks: Sequence[Callable[[], Any]], halt: Callable[[], Any] | None = None) -> None:
    """Run the tasks side by side. They must not call `run`.

    This thread takes its share, unless there is a way to `halt` them. It then only waits, so
    that it hears Ctrl-C and can pass it on.
    """
    helpers = len(tasks) - (halt is None)
    if helpers < 1:
        for task in tasks:
            task()
        return
    if _pool.size < helpers:
        _pool.grow(helpers)
    waiting, outcomes = deque(tasks), SimpleQueue[BaseException | None]()
    try:
        for _ in range(helpers):
            _pool.jobs.put((waiting, outcomes))
        if halt is None:  # so a helper that is slow to wake delays nothing
            _work_off(waiting, outcomes)
        for _ in tasks:
            _await_one(outcomes)
    except BaseException:
        waiting.clear()
        if halt is not None:
            halt()
        del outcomes
        raise


def _await_one(outcomes: SimpleQueue[BaseException | None]) -> None:
    """Wait for a task to end, and raise its error."""
    while True:
        try:
            error = outcomes.get(timeout=_POLL_SECONDS)
        except Empty:
            continue
        if error is None:
            return
        try:
            raise error
        finally:
            del error, outcomes  # its traceback holds this frame
