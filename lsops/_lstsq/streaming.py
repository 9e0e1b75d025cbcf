"""The George–Heath algorithm proper: rows are reduced into R as they arrive, and then dropped."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._direct.pinv import pinv
from .._factor.factor import default_rcond
from .._factor.gram import order_gram
from .._factor.ordering import check_ordering
from .._factor.qr import QRPlan
from .._factor.rows import Rows, reciprocal
from .._factor.tree import elimination_tree
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_operator, needs_entries
from .._operators.gram import scaled_gram


class StreamingQR:
    """A least-squares problem reduced to a triangle, which further observations can join.

    It holds only R and ``Qᴴb``. While rows are absorbed it needs a few times that, and a block.

    Parameters
    ----------
    A : sparse or dense matrix, or RowBlocks
        The first observations. Their pattern fixes the order of the columns.
    b : array_like, shape (m,) or (m, k)
    ordering : str or array_like, optional
        As for `pinv`. A name other than ``"natural"`` costs two more passes over row blocks.

    Attributes
    ----------
    observations : int
        The number of rows absorbed.

    Examples
    --------
    >>> import lsops
    >>> fit = lsops.StreamingQR([[1, 0], [1, 1]], [1, 2])
    >>> fit.add_rows([[1, 2]], [4]).solve().round(4)
    array([0.8333, 1.5   ])
    """

    def __init__(self, A: Any, b: Any, *, ordering: Any = "auto") -> None:
        A = as_operator(A)
        n = A.shape[1]
        check_ordering(ordering, n)
        needs_graph = isinstance(ordering, str) and ordering != "natural"
        gram = scaled_gram(A, 0.0, "StreamingQR")[0] if needs_graph else sp.csr_array((n, n))
        self._order, self._is_vector = order_gram(gram, ordering), np.ndim(b) < 2
        del gram
        self._R = Rows(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0), n)
        self._top: Array | None = None
        self._data_type: np.dtype[Any] = A.dtype
        self._dtype: np.dtype[Any] = A.dtype
        self.observations = 0
        self._absorb(A, b)

    @property
    def R(self) -> Any:
        """The rows of the triangle, as a CSR array with its columns in the order of A's."""
        return self._R.to_scipy().copy()

    @property
    def permutation(self) -> Array:
        """The order of the columns in which `R` is upper triangular."""
        return self._order.copy()

    def add_rows(self, A: Any, b: Any) -> "StreamingQR":
        """Return the reduction with more observations. This one stays as it is."""
        A, extended = as_operator(A), copy.copy(self)
        if A.shape[1] != self._R.n:
            raise ValueError(f"A must have {self._R.n} columns, got shape {A.shape}")
        extended._absorb(A, b)
        return extended

    def solve(self, *, damp: float = 0.0, min_norm: bool = True) -> Array:
        """Return the least-squares solution for all the observations so far."""
        F = pinv(self._R.to_scipy(), method="qr", damp=damp, min_norm=min_norm, **self._settings())
        X = F.solve(self._top).astype(self._dtype)
        return X[:, 0] if self._is_vector else X

    def _settings(self) -> dict[str, Any]:
        rcond = default_rcond((self.observations, self._R.n), self._data_type)
        return {"rcond": rcond, "ordering": self._order if self._R.m == self._R.n else "auto"}

    def _absorb(self, A: Operator, b: Any) -> None:
        with A._together():
            b = checks.columns(b, "b", A.shape[0], "rows of A")
            if self._top is not None and b.shape[1] != self._top.shape[1]:
                raise ValueError(
                    f"b must have {self._top.shape[1]} columns as before, got {b.shape[1]}"
                )
            if (blocks := A._row_blocks()) is None:
                raise needs_entries("StreamingQR")
            # Over ranks, each reduces its own rows first, and the triangles are then merged.
            parts = [(self._R, b[:0] if self._top is None else self._top)]
            reduced = self._reduce(_paired(blocks, b), [] if A._is_spread else parts, b)
        if A._is_spread:
            reduced = self._reduce(iter(A._total([reduced])), parts, b)
        self._R, self._top = reduced
        self._data_type = np.promote_types(self._data_type, A.dtype)
        self._dtype = np.result_type(
            self._dtype, A.dtype, b.dtype, np.complex64 if self._top.dtype.kind == "c" else "f"
        )
        self.observations += A._row_count()

    def _reduce(
        self, blocks: Iterator[tuple[Rows, Array]], parts: list[Any], b: Array
    ) -> tuple[Rows, Array]:
        parts = list(parts) or [(self._R.slice(0, 0), b[:0])]
        for block in blocks:
            parts.append(block)
            # Waiting until the new rows weigh as much as R keeps the cost of handling R in bounds.
            if sum(rows.data.size for rows, _ in parts[1:]) >= parts[0][0].data.size:
                parts = [_triangularize(parts, self._order)]
        return _triangularize(parts, self._order) if len(parts) > 1 else parts[0]


def _paired(blocks: Iterator[Rows], b: Array) -> Iterator[tuple[Rows, Array]]:
    first = 0
    for rows in blocks:
        yield rows, b[first : first + rows.m]
        first += rows.m


def _triangularize(parts: list[tuple[Rows, Array]], order: Array) -> tuple[Rows, Array]:
    """Return the nonzero rows of R and of Qᴴb. No rank is decided, as more rows may come."""
    A, b = Rows.stacked(*(rows for rows, _ in parts)), np.concatenate([side for _, side in parts])
    dtype = np.promote_types(b.dtype, A.data.dtype)
    sides = plain(b, dtype).view(A.data.dtype)
    columns, scale = A.transposed(), reciprocal(A.column_norms())
    tree = elimination_tree(A, columns, order)
    factors = QRPlan(A, columns, tree).factor(A, columns, scale, np.zeros(A.n), rhs=sides)
    R = Rows.of(factors.R.to_scipy()).selected(np.flatnonzero(~factors.dependent))
    R = R._replace(indices=tree.order.view(np.uint32)[R.indices]).scaled(1 / scale)
    return R.transposed().transposed(), plain(factors.rhs[factors.pivot_rows]).view(dtype)
