"""What is put off until first use: attributes, imports and the loading of kernels."""

import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """An attribute that is computed once, with no lock, as in `functools` from Python 3.12.

        The lock of 3.11 is shared by all instances. It makes threads wait for each other's
        factorizations, and is never released in a process that was forked while it was taken.
        """

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self._name] = self._compute(instance)
            return value


_loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Make Ctrl-C, and a fork by another thread, wait until code has been loaded.

    A module that is imported halfway may never import again, and a forked child would inherit
    the locks of the importer and the compiler without the thread that is to release them.
    """
    handler, frames, is_deferred = signal.getsignal(signal.SIGINT), [], False
    if callable(handler):
        with suppress(ValueError):  # only the main thread may, and no other hears Ctrl-C
            signal.signal(signal.SIGINT, lambda number, frame: frames.append(frame))
            is_deferred = True
    try:
        with _loading:
            yield
    finally:
        if is_deferred:
            signal.signal(signal.SIGINT, handler)
        if frames and callable(handler):
            handler(signal.SIGINT, frames.pop())


def imported(name: str) -> Any:
    """Return a module that is optional, or too slow to import with lsops."""
    if name in sys.modules:
        return importlib.import_module(name)
    with uninterrupted():
        return importlib.import_module(name)
