"""Where a block of rows comes from: a file, a matrix or a function."""

import mmap
import os
import struct
import weakref
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import memory, threads
from .base import Operator
from .convert import as_operator
from .sparse import SparseMatrix

_CSR = ("indptr", "indices", "data")
_MOST_MAPS = 128


class _KeptMaps:
    """The mappings that outlast a pass, in the whole process. Each holds a file descriptor."""

    def __init__(self) -> None:
        self._sizes: weakref.WeakKeyDictionary[Operator, int] = weakref.WeakKeyDictionary()
        self._lock = threads.ProcessLock()

    def admit(self, block: Operator, size: int) -> bool:
        """Count one more for as long as it lives, if there is room."""
        descriptors = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
        most = _MOST_MAPS if descriptors < 0 else min(_MOST_MAPS, descriptors // 4)
        with self._lock():
            sizes = self._sizes
            if len(sizes) >= most or size + sum(sizes.values()) > memory.capacity() / 8:
                return False
            sizes[block] = size
            return True


_kept = _KeptMaps()


class Source:
    """A function that returns a block, checked each time since nothing says it is the same."""

    stays_mapped = False  #: whether a file's mapping is worth keeping between passes
    _is_closed = False

    def __init__(self, fetch: Callable[[], Any], name: str) -> None:
        self._function, self.name = fetch, name

    def _fetch(self) -> Any:
        return self._function()

    @property
    def is_at_hand(self) -> bool:
        """Whether `load` will have nothing to read."""
        return False

    def close(self) -> None:
        """Let go of the block for good."""
        self._is_closed = True

    def load(self) -> Operator:
        if self._is_closed:
            raise ValueError("the RowBlocks has been closed")
        try:
            block = as_operator(self._fetch(), self.name)
        except Exception as error:
            error.add_note(f"This happened while loading {self.name}.")
            raise
        if not block.storage.has_matrix:
            raise TypeError(
                f"{self.name} must be a sparse or dense matrix, not a matrix-free operator"
            )
        return block


class _Cached(Source):
    """A matrix that the caller holds, perhaps mapped from a file."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.name = name
        self._matrix = matrix
        self._checked = super().load()
        is_bare = sp.issparse(matrix) or isinstance(matrix, np.ndarray)
        if not (is_bare and self._checked.shares_memory(matrix)):
            del self._checked  # to keep a converted copy would defeat the purpose

    @property
    def is_at_hand(self) -> bool:
        return "_checked" in vars(self)

    def _fetch(self) -> Any:
        return self._matrix

    def close(self) -> None:
        super().close()
        self._matrix = None
        vars(self).pop("_checked", None)

    def load(self) -> Operator:
        return vars(self).get("_checked") or super().load()


class _File(Source):
    """A file that is checked in full when it is new or has changed, and otherwise only mapped."""

    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        self._path = path.absolute()
        self._known: tuple[Any, ...] | None = None
        self._map: Operator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_map": None}

    @property
    def is_at_hand(self) -> bool:
        return self._map is not None

    def close(self) -> None:
        super().close()
        self._map = None

    def _fetch(self) -> Any:
        try:
            with self._path.open("rb") as file:
                status = os.fstat(file.fileno())
                stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                if self._known is not None and self._known[0] == stamp:
                    if (block := self._map) is None:
                        block = _mapped(file, *self._known[1:])
                        if self.stays_mapped and _kept.admit(block, status.st_size):
                            self._map = block
                    return block
                self._map = None
                if file.read(2) != b"PK":
                    return np.load(self._path, mmap_mode="r", allow_pickle=False)
                file.seek(0)
                matrix = sp.load_npz(file)
                layout = _layout(file) if matrix.format == "csr" else None
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.name} is missing or damaged: {error}") from None
        block = as_operator(matrix, self.name)
        if layout is not None and block.shares_memory(matrix):
            self._known = stamp, layout, block.shape, block.storage.frobenius
        return block


def source_of(block: Any, number: int) -> Source:
    """Read one item of the list that `RowBlocks` takes."""
    if isinstance(block, str | os.PathLike):
        return _File(Path(block), f"block {number} ({block})")
    is_function = callable(block) and not hasattr(block, "shape")
    return (Source if is_function else _Cached)(block, f"block {number}")


def _layout(file: Any) -> list[tuple[Any, int, int]] | None:
    """Return the dtype, length and offset of each CSR array, if all lie in the file as they are."""
    layout = []
    with zipfile.ZipFile(file) as archive:
        for name, size in zip(_CSR, (4, 4, None), strict=True):
            member = archive.getinfo(f"{name}.npy")
            if member.compress_type != zipfile.ZIP_STORED:
                return None
            file.seek(member.header_offset + 26)  # the lengths of the two fields before the data
            file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
            if np.lib.format.read_magic(file) != (1, 0):
                return None
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if not dtype.isnative or (size and dtype.kind != "i") or not shape[0]:
                return None
            layout.append(
                (np.dtype(f"u{dtype.itemsize}") if size else dtype, shape[0], file.tell())
            )
    return layout


def _mapped(file: Any, layout: list[Any], shape: tuple[int, int], norm: float) -> Operator:
    if hasattr(mmap, "MAP_POPULATE"):  # brings the pages in now, on the thread that reads ahead
        view = mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, mmap.PROT_READ)
    else:
        view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    indptr, indices, data = (np.frombuffer(view, *place) for place in layout)
    return SparseMatrix.unchecked(indptr, indices[: indptr[-1]], data[: indptr[-1]], shape, norm)
