"""The bar that ``progress=True`` shows while a solver runs."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from .lazy import imported, uninterrupted

_is_wanted: ContextVar[bool] = ContextVar("progress", default=False)
_open_bar: ContextVar[Any] = ContextVar("bar", default=None)
_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}]"


def showing_progress(is_wanted: bool) -> AbstractContextManager[None]:
    """Apply a ``progress=`` argument to each factorization that runs inside."""
    return _wanted() if is_wanted else nullcontext()


@contextmanager
def _wanted() -> Iterator[None]:
    token = _is_wanted.set(True)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def new_bar(**options: Any) -> Any:
    """Return a `tqdm` bar."""
    with uninterrupted():  # the first one imports more
        return imported("tqdm.auto").tqdm(**options)


@contextmanager
def counting(label: str) -> Iterator[Callable[[int], Any]]:
    """Give a function that counts iterations on a bar, and show that of each factorization."""
    with new_bar(desc=label, unit=" iterations") as shown, _wanted():
        yield shown.update


def bar(label: str) -> AbstractContextManager[Any]:
    """Give a `tqdm` bar if one is wanted, and else None. One that is open already starts anew."""
    return _shown(label) if _is_wanted.get() else nullcontext()


@contextmanager
def _shown(label: str) -> Iterator[Any]:
    if (shown := _open_bar.get()) is not None:
        shown.reset()
        yield shown
        return
    with new_bar(desc=label, total=1000, leave=None, bar_format=_FORMAT) as shown:
        token = _open_bar.set(shown)
        try:
            yield shown
        finally:
            _open_bar.reset(token)
        shown.update(shown.total - shown.n)
