"""The decorators that hand Python functions to Numba.

Kernels allocate nothing: Python passes in every array. That lets Numba leave out reference
counting, which makes them quicker to compile and to call.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numba
import numba.extending
import numpy as np
from numba.core import compiler
from numpy.typing import NDArray

from .cache import KernelCache

Array: TypeAlias = NDArray[Any]
Kernel: TypeAlias = Callable[..., Any]

# No flag here lets the compiler assume that values are finite: NaN must stay detectable.
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}
# The quick pipeline builds on Numba's internals, so later releases get Numba's own.
_NEWEST_KNOWN = (0, 68)


@cache
def _source_digest(name: str) -> str:
    module: Any = sys.modules[name]
    return hashlib.sha256(module.__spec__.loader.get_data(module.__file__)).hexdigest()


@cache
def _pipeline() -> tuple[type, list[str]]:
    """Return the compiler, and the digests of its source."""
    if numba.version_info.short > _NEWEST_KNOWN:
        return compiler.Compiler, []
    from . import lowering, pipeline

    return pipeline.Pipeline, [_source_digest(part.__name__) for part in (lowering, pipeline)]


def _refuse_to_interpret(*arguments: Any) -> None:
    raise RuntimeError(
        "lsops cannot run with NUMBA_DISABLE_JIT set, as its kernels use compiler intrinsics; "
        "unset that variable"
    )


def _decorator(fastmath: set[str], *, entry: bool) -> Callable[[Kernel], Kernel]:
    options = {
        "pipeline_class": _pipeline()[0],
        "nogil": True,
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": fastmath or False,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": not entry,
        "forceinline": not entry,  # a call would copy every field of every array
    }

    def decorate(function: Kernel) -> Kernel:
        if numba.config.DISABLE_JIT:
            return _refuse_to_interpret
        compiled = numba.njit(**options)(function)
        if entry:
            compiled._cache = KernelCache(compiled, _pipeline()[1])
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
