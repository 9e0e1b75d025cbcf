"""Compiled kernels on disk, a file to each signature, named by a digest of all that went into it.

Numba's own cache misses edits to the steps that a kernel calls, and keeps an index that two
processes can corrupt. Here a name can only ever mean one piece of code, so nothing needs a lock.
"""

import hashlib
import os
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, dispatcher, serialize, sigutils
from numba.misc.appdirs import AppDirs

from .notice import announce_compiling

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders() -> list[Path]:
    """Return the places to look in. New files go to the first that takes them."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "lsops")]
    return [Path(__file__).with_name("__pycache__"), Path(AppDirs("lsops", False).user_cache_dir)]


class KernelCache(caching.NullCache):
    """The cache of one kernel. Any failure to read or write costs a compilation, and no more."""

    def __init__(self, kernel: Any, pipeline: list[str]) -> None:
        self._kernel, self._pipeline = kernel, pipeline

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            with suppress(Exception):
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, payload):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        name = self._file_name(signature, compiled.codegen)
        for folder in folders():
            with suppress(Exception):
                payload = serialize.dumps(compiled._reduce())
                return _write_whole(folder / name, _checksum(name, payload) + payload)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), codegen.magic_tuple()
        python = sys.implementation.cache_tag, sysconfig.get_config_var("EXT_SUFFIX")  # its ABI
        versions = python, numba.__version__, llvmlite.__version__
        arguments = [_layout(kind) for kind in sigutils.normalize_signature(signature)[0]]
        code = [*self._pipeline, *_ingredients(self._kernel, set())]
        facts = settings, versions, np.__version__, arguments, code
        return (
            f"{self._kernel.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}.nbc"
        )


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def _layout(kind: Any) -> Any:
    """Describe an argument's type. Numba's name for a named tuple leaves out its fields."""
    if isinstance(kind, numba.types.BaseNamedTuple):
        return repr(kind.instance_class), kind.fields, [_layout(member) for member in kind]
    return str(kind)


def _ingredients(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield what the compiler reads of a value: for a step, its code and the globals it names."""
    if isinstance(value, dispatcher.Dispatcher):
        function = value.py_func
        yield function.__module__, function.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            options = value.targetoptions.items()
            yield sorted((key, sorted(o) if isinstance(o, set) else o) for key, o in options)
            yield function.__defaults__
            for cell in function.__closure__ or ():
                yield from _ingredients(cell.cell_contents, seen)
            yield from _code(function.__code__, function.__globals__, seen)
    elif isinstance(value, type):
        yield repr(value), getattr(value, "_fields", None), getattr(value, "__members__", None)
    elif isinstance(value, tuple):
        yield repr(type(value)), getattr(value, "_fields", None), len(value)
        for member in value:
            yield from _ingredients(member, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    else:
        yield getattr(value, "source_digest", None), getattr(value, "__name__", None) or value


def _code(code: CodeType, namespace: dict[str, Any], seen: set[int]) -> Iterator[Any]:
    yield code.co_code, code.co_names, code.co_argcount
    for constant in code.co_consts:
        yield from (
            _code(constant, namespace, seen) if isinstance(constant, CodeType) else [constant]
        )
    for value in (namespace[name] for name in code.co_names if name in namespace):
        yield from _ingredients(value, seen)
        if isinstance(value, ModuleType) and value.__name__.startswith("lsops."):
            for name in filter(vars(value).__contains__, code.co_names):
                yield from _ingredients(getattr(value, name), seen)
