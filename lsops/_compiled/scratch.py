"""Nameless files for factors that do not fit in memory, and the choice to use them."""

import errno
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, NoReturn

from . import memory, threads
from .jit import Array

_FULL = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}
# Of a factor, in memory at once. The less there is, the more often Cholesky reads the rest.
_LEAST_SHARE, _MOST_SHARE = 1 / 256, 1 / 16
SPILL_INSTEAD = (
    f"give pinv or lstsq scratch=DIRECTORY to keep it on disk, or {memory.ITERATE_INSTEAD}"
)


class ScratchFullError(OSError, memory.FactorTooLargeError):
    """A factor did not fit in the scratch directory."""


class Scratch:
    """A directory for the factors of more than `limit` bytes, and the files opened in it."""

    def __init__(self, directory: str, limit: float) -> None:
        self.directory, self.limit = directory, limit
        self.files: weakref.WeakSet[File] = weakref.WeakSet()
        self.largest = 0  #: the bytes of the largest factor put here

    def another(self, *, shares_files: bool = False) -> "Scratch":
        """Return the like, to be closed separately. A shared file lasts until both are closed."""
        other = Scratch(self.directory, self.limit)
        for file in self.files if shares_files else ():
            other._own(file)
        return other

    def buffer(self, size: int) -> int:
        """Return the bytes through which to pass a factor of this size."""
        allowed = min((self.limit or size) / 4, memory.capacity() / 16)
        return int(min(max(allowed, _LEAST_SHARE * size), _MOST_SHARE * size))

    def require(self, size: int) -> None:
        """Refuse more bytes than the directory has room for."""
        if size > (free := shutil.disk_usage(self.directory).free):
            raise ScratchFullError(
                errno.ENOSPC,
                f"the factor needs {size / 2**30:,.3g} GiB, and scratch={self.directory!r} has "
                f"{free / 2**30:,.3g} GiB free; choose another, or {memory.ITERATE_INSTEAD}",
            )

    def open(self, size: int) -> "File":
        """Return a new file, with so many bytes reserved."""
        self.require(size)
        self._own(file := File(self.directory))
        file.reserve(size)
        self.largest = max(self.largest, size)
        return file

    def _own(self, file: "File") -> None:
        self.files.add(file)
        file.owners.add(self)

    def close(self, files: Iterable["File"] | None = None) -> None:
        """Give up these files, or all."""
        for file in list(self.files if files is None else files):
            self.files.discard(file)
            file.owners.discard(self)
            if not file.owners:
                file.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a factor in scratch files cannot be pickled or copied; factor A again")


class File:
    """A file that has no name, so that nothing is left of it however the process ends.

    It is read and written, never mapped, as a full disk would then end the process by a signal.
    """

    def __init__(self, directory: str) -> None:
        self._directory, self._lock = directory, threads.ProcessLock()
        self._users, self._is_closed, self._end = 0, False, 0
        self.owners: weakref.WeakSet[Scratch] = weakref.WeakSet()
        self._raw = tempfile.TemporaryFile(buffering=0, prefix="lsops", dir=directory)  # noqa: SIM115
        self._release = weakref.finalize(self, self._raw.close)

    __reduce__ = Scratch.__reduce__

    def close(self) -> None:
        self._is_closed = True
        with self._lock():
            if not self._users:
                self._release()

    @contextmanager
    def _in_use(self) -> Iterator[int]:
        """Put off closing, lest a thread go on to use a descriptor that is now another file's."""
        with self._lock():
            if self._is_closed:
                raise ValueError("the factor has been closed, and its scratch files are gone")
            self._users += 1
        try:
            yield self._raw.fileno()
        except OSError as error:
            is_full = error.errno in _FULL
            what = "has no more room for the factor" if is_full else "failed"
            message = f"scratch={self._directory!r} {what}: {error.strerror}"
            raise (ScratchFullError if is_full else OSError)(error.errno, message) from None
        finally:
            with self._lock():
                self._users -= 1
            if self._is_closed:
                self.close()

    def reserve(self, size: int) -> None:
        """Claim the first bytes now, where the file system can."""
        self._end = size
        with self._in_use() as descriptor:
            try:
                if size and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(descriptor, 0, size)
            except OSError as error:
                if error.errno in _FULL:
                    raise

    def append(self, array: Array) -> int:
        """Write an array after all else, and return its position."""
        with self._lock():
            position, self._end = self._end, self._end + array.nbytes
        self.move([(position, array)], writes=True)
        return position

    def move(self, pieces: Iterable[tuple[int, Array]], *, writes: bool) -> None:
        """Write each contiguous array at its position, or fill it from there."""
        with self._in_use() as descriptor:
            for position, array in pieces:
                data, done = array.view("u1").data, 0
                while done < len(data):
                    count = self._transfer(descriptor, data[done:], position + done, writes)
                    if not count:
                        raise OSError(errno.EIO, "the file has been cut short")
                    done += count

    def _transfer(self, descriptor: int, data: memoryview, position: int, writes: bool) -> int:
        data = data[: 2**30]  # some systems refuse more at once
        if hasattr(os, "preadv"):
            return (os.pwritev if writes else os.preadv)(descriptor, [data], position)
        with self._lock():
            self._raw.seek(position)
            return (self._raw.write(data) if writes else self._raw.readinto(data)) or 0

    def expect(self, start: int, stop: int) -> None:
        """Have the system fetch these bytes while others are worked on."""
        with self._in_use() as descriptor, suppress(AttributeError, OSError):
            os.posix_fadvise(descriptor, start, stop - start, os.POSIX_FADV_WILLNEED)


_current: ContextVar[Scratch | None] = ContextVar("scratch", default=None)


def read_scratch(directory: Any, method: str, limit: float | None) -> Scratch | None:
    """Check a ``scratch=`` argument. The default `limit` is half of the memory."""
    if directory is None:
        return None
    if method in ("lu", "augmented"):
        raise ValueError(
            f"scratch is for the methods 'cholesky' and 'qr', but method is {method!r}"
        )
    if not isinstance(directory, str | bytes | os.PathLike):
        raise TypeError(f"scratch must be the path of a directory, got {directory!r}")
    path = os.path.abspath(os.fsdecode(directory))
    try:
        File(path).close()
    except OSError as error:
        raise ValueError(
            f"scratch must be a directory that can be written to, got {path!r}: {error.strerror}"
        ) from None
    half = memory.capacity() / 2
    return Scratch(path, half if limit is None else min(limit, 2 * half))


def current() -> Scratch | None:
    """Return the scratch directory of the current call."""
    return _current.get()


def if_over(size: float) -> Scratch | None:
    """Return that directory, if it is meant for a factor of so many bytes."""
    return scratch if (scratch := current()) is not None and size > scratch.limit else None


def takes_all() -> bool:
    """Say whether the current call wants its factors on disk, however small."""
    return if_over(1) is not None


def using(scratch: Scratch | None) -> AbstractContextManager[None]:
    """Offer a directory, or none, to all that runs inside. A failure closes what that opened."""
    return nullcontext() if scratch is None and current() is None else _offered(scratch)


def until_done(scratch: Scratch | None) -> AbstractContextManager[None]:
    """Do the same, and close the files whatever the outcome."""
    return using(None) if scratch is None else _offered(scratch, keeps=False)


@contextmanager
def _offered(scratch: Scratch | None, keeps: bool = True) -> Iterator[None]:
    earlier = weakref.WeakSet(() if scratch is None else scratch.files)
    token = _current.set(scratch)
    try:
        yield
    except BaseException:  # its traceback would keep the files alive
        keeps = False
        raise
    finally:
        _current.reset(token)
        if scratch is not None and not keeps:
            scratch.close(scratch.files - earlier)


def place(size: int, beside: int, entries: int) -> Scratch | None:
    """Return the directory for a factor of `size` bytes, or None if it belongs in memory.

    Raise if there is no room for it, or for the bytes that must be in memory `beside` it.
    """
    scratch, what = current(), f"a factor with {entries:,} entries"
    if scratch is None or (size <= scratch.limit and size + beside <= memory.capacity()):
        memory.require(size + beside, what, SPILL_INSTEAD)
        return None
    needed = beside + scratch.buffer(size)
    memory.require(needed, f"even on disk, {what}", memory.ITERATE_INSTEAD)
    scratch.require(size)
    return scratch
