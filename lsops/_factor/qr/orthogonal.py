"""The Q of a factorization, as runs of reflectors in memory or in a scratch file."""

from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lanes import bind
from ..._compiled.scratch import File
from .householder import Reflectors, apply_reflectors


class _InMemory(NamedTuple):
    reflectors: Reflectors
    nnz: int

    def load(self) -> Reflectors:
        return self.reflectors


class _OnDisk(NamedTuple):
    file: File
    fields: list[tuple[int, int, np.dtype]]  # the position, size and type of each array
    nnz: int

    def load(self) -> Reflectors:
        pieces = [(position, np.empty(size, dtype)) for position, size, dtype in self.fields]
        self.file.move(pieces, writes=False)
        return Reflectors(*(array for _, array in pieces))


Segment = _InMemory | _OnDisk


class Orthogonal(NamedTuple):
    """Q, as reflectors that act on the rows of A where they stand."""

    segments: list[Segment]

    @property
    def nnz(self) -> int:
        return sum(segment.nnz for segment in self.segments)

    def apply(self, Y: Array, *, adjoint: bool) -> Array:
        """Overwrite the block Y with ``QY`` or ``QᴴY`` and return it."""
        for segment in self.segments if adjoint else self.segments[::-1]:
            bind(apply_reflectors, (segment.load(), adjoint), Y)()
        return Y


def allocate(room: int, dtype: np.dtype) -> Reflectors:
    """Return an empty run with room for so many entries."""
    indptr = np.empty(room + 1, np.int64)
    indptr[0] = 0
    vectors, taus = np.empty((2, room), dtype)
    return Reflectors(indptr, np.empty(room, np.uint32), vectors, taus, np.zeros(1, np.int64))


def kept_segment(run: Reflectors, file: File | None) -> Segment:
    """Copy what has been used of a run, to the end of the file if there is one."""
    count = run.used[0]
    nnz = int(run.indptr[count])
    used = [array[:size] for array, size in zip(run, (count + 1, nnz, nnz, count, 1), strict=True)]
    if file is None:
        return _InMemory(Reflectors(*(array.copy() for array in used)), nnz)
    return _OnDisk(file, [(file.append(array), array.size, array.dtype) for array in used], nnz)
