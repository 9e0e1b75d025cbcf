"""A temporary limit on the threads of BLAS, which leaves the user's own settings as they were."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import threadpoolctl

from . import threads
from .lazy import uninterrupted


class Dial(NamedTuple):
    """The thread count of one library."""

    get: Callable[[], int]
    set: Callable[[int], Any]
    is_per_thread: bool = False
    returns_setting: bool = False  #: whether `set` returns what will undo it


def _dial(library: Any) -> Dial:
    """Find the library's own functions, where threadpoolctl's would not do.

    Its releases differ in whether they set a count for the thread or the process, and from 3.8
    it obeys only the first thread that limited OpenBLAS, which must remain the user's.
    """

    def functions(*names: str) -> list[Any]:
        return [f for name in names if (f := getattr(library.dynlib, name, None)) is not None]

    if library.internal_api == "mkl":
        if len(pair := functions("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local")) == 2:
            return Dial(pair[0], pair[1], is_per_thread=True, returns_setting=True)
    elif library.internal_api == "openblas":
        pair = functions("omp_get_max_threads", "omp_set_num_threads")
        if library.threading_layer == "openmp" and len(pair) == 2:
            return Dial(pair[0], pair[1], is_per_thread=True)
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            names = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
            if len(pair := functions(*names)) == 2:
                return Dial(*pair)
    return Dial(lambda: library.get_num_threads() or 1, library.set_num_threads)


@cache
@uninterrupted()  # Ctrl-C in its callback from C would be swallowed, and a library missed
def _dials() -> tuple[list[Dial], list[Dial]]:
    """Return those that the whole process shares, and those that each thread has."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    dials = [_dial(library) for library in libraries]
    return [d for d in dials if not d.is_per_thread], [d for d in dials if d.is_per_thread]


class _SharedLimits:
    """Where BLAS has one count for the whole process, concurrent callers share the least."""

    def __init__(self) -> None:
        self.lock = threads.ProcessLock()
        self.wanted: dict[object, int] = {}
        self.lowered: dict[int, tuple[int, int]] = {}  # for a dial, the user's count and ours

    def change(self, caller: object, count: int | None) -> None:
        with self.lock():
            if count is None:
                self.wanted.pop(caller, None)
            else:
                self.wanted[caller] = count
            for number, dial in enumerate(_dials()[0]):
                current = dial.get()
                users, ours = self.lowered.get(number, (current, current))
                if current != ours:  # the user has set it meanwhile
                    users = current
                target = min(users, min(self.wanted.values(), default=users))
                self.lowered[number] = users, target
                if target != current:
                    dial.set(target)

    def forget(self) -> None:
        if self.wanted:
            self.wanted.clear()
            self.change(None, None)


_shared = _SharedLimits()
threads.after_fork(_shared.forget)


@contextmanager
def limited(count: int) -> Iterator[None]:
    """Let BLAS use at most `count` threads for the calls that this thread makes."""
    undo: list[tuple[Dial, int]] = []
    caller = object()
    try:
        _shared.change(caller, count)
        for dial in _dials()[1]:
            if (current := dial.get()) > count:
                setting = dial.set(count)
                undo.append((dial, setting if dial.returns_setting else current))
        yield
    finally:
        for dial, setting in undo:
            dial.set(setting)
        _shared.change(caller, None)
