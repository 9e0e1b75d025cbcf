"""The decorators that hand Python functions to Numba.

Kernels allocate nothing: Python passes in every array. That lets Numba leave out reference
counting, which makes them quicker to compile and to call.

Only `cache`, `lowering` and `pipeline` may use Numba's internals. Where they are unknown or fail
to load, or ``LSOPS_STOCK_NUMBA=1`` is set, kernels get Numba's own compiler and cache.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numba.extending
import numpy as np
from numpy.typing import NDArray

from .lazy import uninterrupted

Array: TypeAlias = NDArray[Any]
Kernel: TypeAlias = Callable[..., Any]

# No flag here lets the compiler assume that values are finite: NaN must stay detectable.
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}
_NEWEST_KNOWN = (0, 68)


@cache
def _source_digest(name: str) -> str:
    module: Any = sys.modules[name]
    return hashlib.sha256(module.__spec__.loader.get_data(module.__file__)).hexdigest()


@cache
def _package_digest() -> str:
    """Return a digest of all of lsops, and of the settings that Numba's cache overlooks."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    if not sources:
        raise FileNotFoundError("lsops is frozen or in an archive")
    settings = repr((np.__version__, os.environ.get("NUMBA_BOUNDSCHECK"))).encode()
    return hashlib.sha256(b"\0".join([settings, *sources])).hexdigest()[:16]


def _stock_jit(function: Kernel, entry: bool, **options: Any) -> Kernel:
    if entry:
        with suppress(OSError, RuntimeError):  # no sources to read, or nowhere to write
            # Numba files a kernel under its name, and looks for edits in its own module alone.
            function.__qualname__ += f"_{_package_digest()}"
            return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


def _choose_jit() -> Callable[..., Kernel]:
    with suppress(Exception):  # a change to the internals can raise anything
        if numba.version_info.short <= _NEWEST_KNOWN and os.environ.get("LSOPS_STOCK_NUMBA") != "1":
            from . import lowering, pipeline

            digests = [_source_digest(part.__name__) for part in (lowering, pipeline)]
            return partial(pipeline.jit, digests)
    return _stock_jit


_jit = _choose_jit()


def _refuse_to_interpret(*arguments: Any) -> None:
    raise RuntimeError(
        "lsops cannot run with NUMBA_DISABLE_JIT set, as its kernels use compiler intrinsics; "
        "unset that variable"
    )


def _decorator(fastmath: set[str], *, entry: bool) -> Callable[[Kernel], Kernel]:
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath or False,
        "forceinline": not entry,  # a call would copy every field of every array
    }

    def decorate(function: Kernel) -> Kernel:
        compiled: Any = _jit(function, entry, **options)
        if not numba.extending.is_jitted(compiled):
            return _refuse_to_interpret
        if entry:
            # Numba calls the first for new types. It imports other packages' extensions, and then
            # calls the second, which is public, to load the kernel or else to compile it.
            name = "_compile_for_args" if hasattr(compiled, "_compile_for_args") else "compile"
            setattr(compiled, name, uninterrupted()(getattr(compiled, name)))
        return compiled

    return decorate


#: A function that Python calls. It releases the GIL and is cached on disk.
kernel = _decorator(_FUSED, entry=True)
#: A kernel whose sums may be reordered, so that they vectorize.
reduction = _decorator(_REORDERED, entry=True)
#: A step of a kernel. Only compiled code may call it, which halves its compile time.
step = _decorator(_FUSED, entry=False)
#: A step whose sums may be reordered.
reduction_step = _decorator(_REORDERED, entry=False)
#: A kernel, and a step, that round exactly as written.
strict_kernel, strict_step = _decorator(set(), entry=True), _decorator(set(), entry=False)


def intrinsic(definition: Kernel) -> Any:
    """Define a compiler intrinsic. An edit to its file recompiles the kernels that use it."""
    defined = numba.extending.intrinsic(definition)
    defined.source_digest = _source_digest(definition.__module__)
    return defined


def unsigned(indices: Array, bound: int) -> Array:
    """Return non-negative indices of at most `bound` in the type that kernels read fastest.

    Numba tests every signed index for wraparound, and an unsigned one never.
    """
    if bound >= 2**32:
        return indices.astype(np.uint64)
    if indices.dtype == np.int32:
        return indices.view(np.uint32)
    return indices.astype(np.uint32, copy=False)


def plain(array: Any, dtype: Any = None) -> Array:
    """Return the array contiguous, aligned and writeable, copying only if it is not.

    Any other kind of array would make Numba compile each kernel again.
    """
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.carray else array.copy()
