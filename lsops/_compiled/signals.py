"""Keeping the user's signal handlers in place while a C library puts in its own."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numba import types

from . import threads
from .jit import Array, kernel

_sigaction = types.ExternalFunction("sigaction", types.intc(types.intc, types.uintp, types.uintp))
_sched_yield = types.ExternalFunction("sched_yield", types.intc())
_WORDS = 64  # more than a struct sigaction takes anywhere; its first is the handler
_turn = threads.ProcessLock()


@contextmanager
def sigterm_kept() -> Iterator[None]:
    """Undo, as soon as it is made, the one change that a call makes to the handler of SIGTERM.

    To block the signal would only send it to another thread, with the same handler. So a thread
    watches, in compiled code since the call may hold the GIL. The call's own way of putting the
    handlers back loses their flags, which are restored too.
    """
    if os.name != "posix":
        yield
        return
    numbers = int(signal.SIGTERM), int(signal.SIGABRT)
    saved, seen = np.zeros((2, len(numbers), _WORDS), np.uintp)
    started, done = np.zeros((2, 1), np.bool_)
    with _turn():
        for number, action in zip(numbers, saved, strict=True):
            _exchange(number, 0, action.ctypes.data)
        arguments = numbers[0], saved[0], seen[0], started, done
        _watch(*arguments[:3], np.empty(1, np.bool_), np.ones(1, np.bool_))  # only compiles it
        watcher = threading.Thread(target=_watch, args=arguments, name="lsops-signal", daemon=True)
        try:
            watcher.start()
            while watcher.is_alive() and not started[0]:
                time.sleep(0)
            yield
        finally:
            done[0] = True
            watcher.join()
            for number, action, current in zip(numbers, saved, seen, strict=True):
                _exchange(number, 0, current.ctypes.data)
                if current[0] == action[0]:  # or else the user has chosen another meanwhile
                    _exchange(number, action.ctypes.data, 0)


@kernel
def _exchange(number: int, new: int, old: int) -> None:
    _sigaction(number, new, old)


@kernel
def _watch(number: int, saved: Array, seen: Array, started: Array, done: Array) -> None:
    started[0] = True
    while not done[0]:
        _sigaction(number, 0, seen.ctypes.data)
        if seen[0] != saved[0]:
            _sigaction(number, saved.ctypes.data, 0)
            return
        _sched_yield()
