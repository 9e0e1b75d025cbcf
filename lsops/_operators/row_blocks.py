"""A matrix whose rows are loaded a block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._compiled import memory
from .._compiled.jit import Array
from .._compiled.lanes import bind
from .._sparse.rows import Rows
from . import checks
from .base import Operator, Sweep, accumulate
from .block_sources import Source, source_of
from .labels import stacked_labels
from .storage import InBlocks, Storage

_ENTRIES_PER_BLOCK = 4_000_000


class RowBlocks(Operator):
    """A `LinearOperator` over blocks of rows that are loaded on demand.

    Two blocks are in memory at a time: the next is read while this one is used. An iteration of
    any solver reads each block once. The constructor reads them once too, to check them.

    Parameters
    ----------
    blocks : sequence, callable or array
        The blocks from top to bottom. Each is the path of a file from `scipy.sparse.save_npz`
        or `numpy.save`, a matrix (memory-mapped, perhaps), or a function that returns one.
        Or a single function of the block's number, with `count`. Or one large memory-mapped
        array, which is cut into blocks.
    count : int, optional
        The number of blocks, if `blocks` is a function.

    Raises
    ------
    ValueError
        If a block is missing, damaged, misshapen or not finite, now or in a later pass. The
        message names it.

    Notes
    -----
    Save CSR blocks with ``compressed=False``. They are then mapped into memory rather than
    unpacked, which is many times faster. They stay mapped between passes if together they take
    under an eighth of the memory that the process may have, up to 128 files in the whole process.
    `close`, or the end of a ``with`` block, releases them. A file must not change while it is
    being read.

    Examples
    --------
    >>> import lsops
    >>> A, b, x = lsops.gallery.surface(scale=0.01)
    >>> blocks = lsops.RowBlocks(lambda i: A[2000 * i : 2000 * (i + 1)], count=4)
    >>> blocks.shape == A.shape, lsops.lstsq(blocks, b).converged
    (True, True)
    """

    def __init__(
        self, blocks: Sequence[Any] | Callable[[int], Any] | Array, count: int | None = None
    ) -> None:
        self._sources = [source_of(block, i) for i, block in enumerate(_listed(blocks, count))]
        self._shapes: list[tuple[int, int]] = []
        dtypes, norms, labels, self._nnz = [], [], {}, 0
        for source, block in zip(self._sources, self._load_ahead(), strict=True):
            if self._shapes and block.shape[1] != self._shapes[0][1]:
                n = self._shapes[0][1]
                raise ValueError(
                    f"{source.name} must have {n} columns like block 0, got shape {block.shape}"
                )
            self._shapes.append(block.shape)
            labels[source.name] = block._labels
            dtypes.append(block.dtype)
            norms.append(block.storage.frobenius or 0.0)
            self._nnz += block.storage.entry_count or 0
        self._cuts = [0, *itertools.accumulate(m for m, _ in self._shapes)]
        self._norm, self._labels = math.hypot(*norms), stacked_labels(labels)
        # Mapping a file again costs as much as a product with it.
        if 20 * self._nnz < memory.capacity() / 8:
            for source in self._sources:
                source.stays_mapped = True
        super().__init__(np.result_type(*dtypes), (self._cuts[-1], self._shapes[0][1]))

    def close(self) -> None:
        """Release the files and matrices. Any later product raises `ValueError`."""
        for source in self._sources:
            source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _load_ahead(self) -> Iterator[Operator]:
        if all(source.is_at_hand for source in self._sources):  # a reader would only take a core
            yield from (source.load() for source in self._sources)
            return
        with ThreadPoolExecutor(1, "lsops-read") as reader:
            pending = reader.submit(self._sources[0].load)
            for following in self._sources[1:]:
                block, pending = pending.result(), reader.submit(following.load)
                yield block
            yield pending.result()

    def _pass(self) -> Iterator[tuple[slice, Operator]]:
        for i, block in enumerate(self._load_ahead()):
            if block.shape != self._shapes[i] or not np.can_cast(block.dtype, self.dtype):
                raise ValueError(
                    f"{self._sources[i].name} has changed, from shape {self._shapes[i]} and dtype "
                    f"{self.dtype} to {block.shape} and {block.dtype}"
                )
            yield slice(*self._cuts[i : i + 2]), block

    def forward(self, X: Array) -> Array:
        Y = np.empty((self.shape[0], X.shape[1]), X.dtype)
        for rows, block in self._pass():
            Y[rows] = block.forward(X)
        return Y

    def backward(self, Y: Array) -> Array:
        X = np.zeros((self.shape[1], Y.shape[1]), Y.dtype)
        for rows, block in self._pass():
            bind(accumulate, (), X, block.backward(Y[rows]))()
        return X

    def sweep(self, V: Array, U: Array, Z: Array, control: Array) -> Sweep:
        return lambda: [block.sweep(V, U[rows], Z, control)() for rows, block in self._pass()]

    def _locate(self) -> Storage:
        def read() -> Iterator[Rows]:
            return (block.storage.matrix for _, block in self._pass())

        return InBlocks(self.shape[0], self._nnz, self._norm, read)

    def weighted(self, factors: Array) -> Operator:
        def load(source: Source, rows: slice) -> Operator:
            return source.load().weighted(factors[rows])

        cuts = map(slice, self._cuts, self._cuts[1:])
        return RowBlocks([partial(load, *pair) for pair in zip(self._sources, cuts, strict=True)])


def _listed(blocks: Any, count: int | None) -> list[Any]:
    listed: list[Any]
    if callable(blocks) and not hasattr(blocks, "shape"):
        if count is None:
            raise TypeError("count, the number of blocks, must be given with a function")
        listed = [partial(blocks, i) for i in range(checks.count(count, "count"))]
    elif isinstance(blocks, np.ndarray) and blocks.ndim == 2:
        size = max(_ENTRIES_PER_BLOCK // max(blocks.shape[1], 1), 1)
        listed = [blocks[first : first + size] for first in range(0, max(len(blocks), 1), size)]
    elif isinstance(blocks, str | bytes) or sp.issparse(blocks) or not hasattr(blocks, "__iter__"):
        raise TypeError(
            f"blocks must be a list of blocks or a function, got a {type(blocks).__name__}"
        )
    else:
        listed = list(blocks)
    if not listed:
        raise ValueError("blocks must hold at least one block")
    return listed
