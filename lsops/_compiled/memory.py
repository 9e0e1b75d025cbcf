"""Refuse work that cannot fit in memory before starting it."""

import math
import os
import sys
from pathlib import Path

from numpy.linalg import LinAlgError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
ITERATE_INSTEAD = "use an iterative solver, such as lsops.lsqr(A, b, M='ichol')"


class FactorTooLargeError(MemoryError, LinAlgError):
    """A factorization was refused because it would not fit."""


def capacity() -> int:
    """Return the most memory, in bytes, that this process could have.

    Free memory is left out of it, so that the same call makes the same choices every time.
    """
    if sys.platform == "win32":
        return 2**36  # unknown; Windows does not overcommit, so an allocation fails cleanly
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def require(size: float, what: str, advice: str, budget: float = math.inf) -> None:
    """Raise `FactorTooLargeError` if `size` bytes are more than there is, or than the `budget`."""
    if size > 2**25 and size > (limit := min(capacity(), budget)):
        raise FactorTooLargeError(
            f"{what} needs {size / 2**30:,.2f} GiB, and this process can have at most "
            f"{limit / 2**30:,.2f} GiB; {advice}"
        )


def require_for_factor(size: float, entries: int) -> None:
    """Refuse a factorization that needs more than there is."""
    require(size, f"a factor with {entries:,} entries", ITERATE_INSTEAD)
