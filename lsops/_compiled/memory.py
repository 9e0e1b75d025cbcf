"""Refuse work that cannot fit in memory before starting it."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from numpy.linalg import LinAlgError

from .lazy import imported

_ROOT = Path("/")
ITERATE_INSTEAD = "use an iterative solver, such as lsops.lsqr(A, b, M='ichol')"


class FactorTooLargeError(MemoryError, LinAlgError):
    """A factorization was refused because it would not fit."""


def capacity() -> int:
    """Return the most memory, in bytes, that this process could have.

    Free memory is left out of it, so that the same call makes the same choices every time.
    """
    return min(*shared_limits().values(), *_own_limits())


def shared_limits() -> dict[str, int]:
    """Return the limits that other processes may count against too: the machine's, and cgroups'."""
    limits = {"machine": _physical()}
    for path in _cgroup_files():
        if (text := _text(path).strip()).isdigit():
            name: object = path
            with suppress(OSError):  # the inode tells apart containers that see the same path
                name = path.stat().st_ino
            limits[f"cgroup {name}"] = int(text)
    return limits


def _own_limits() -> list[int]:
    try:
        resource = imported("resource")
    except ImportError:
        return [_physical()]
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [limit if limit > 0 else 2**63 for limit in limits]


def _physical() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    status = (ctypes.c_uint64 * 8)(64)  # Windows' MEMORYSTATUSEX: its size, then the total
    if not vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(status):
        raise OSError("Windows did not tell the size of its memory")
    return int(status[1])


def _cgroup_files() -> Iterator[Path]:
    """Yield the files that may limit this process's cgroup, or any that encloses it."""
    mounts = {"cgroup2": ("/", "/sys/fs/cgroup"), "cgroup": ("/", "/sys/fs/cgroup/memory")}
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        fields, _, tail = (part.split() for part in line.partition(" - "))
        if tail[:1] == ["cgroup2"] or (tail[:1] == ["cgroup"] and "memory" in tail[-1].split(",")):
            mounts[tail[0]] = fields[3], fields[4]
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, place = mounts["cgroup" if controllers else "cgroup2"]
        group = PurePosixPath(name)  # a container may mount only the part below `top`
        inner = group.relative_to(top if group.is_relative_to(top) else group)
        for folder in (inner, *inner.parents):
            # Past memory.high a process is not killed, but slowed almost to a halt.
            for file in ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]:
                yield _ROOT / place.lstrip("/") / folder / file


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def require(size: float, what: str, advice: str, budget: float = math.inf) -> None:
    """Raise `FactorTooLargeError` if `size` bytes are more than there is, or than the `budget`."""
    if size > 2**25 and size > (limit := min(capacity(), budget)):
        raise FactorTooLargeError(
            f"{what} needs {size / 2**30:,.2f} GiB, and this process can have at most "
            f"{limit / 2**30:,.2f} GiB; {advice}"
        )
