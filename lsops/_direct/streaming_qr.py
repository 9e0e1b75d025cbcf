"""Row-wise sparse QR (George and Heath, 1980), by Householder reflections on blocks of rows.

New rows ``[A b]`` are absorbed by ``[R c; A b] = Q [R′ c′; 0 e]``, and Q and e are discarded.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, reciprocal
from .._factor.analyses import Analyses
from .._factor.qr.factorize import qr_factor
from .._factor.qr.multifrontal import QRPlan
from .._factor.rank import default_rcond, rank_tolerance
from .._operators.base import Operator
from .._operators.convert import as_operator, needs_entries
from .._operators.gram import scaled_gram
from .._operators.labels import aligned, labels_of_columns
from .._problem.problem import read_problem
from .._problem.right_hand_sides import if_each
from .._sparse.rows import Rows
from .._symbolic.graph import Graph, star_graph
from .._symbolic.ordering import analyse, check_ordering, fixed_order
from .._symbolic.tree import elimination_tree
from .pinv import pinv


class _Part(NamedTuple):
    """Rows and their right-hand sides."""

    rows: Rows
    rhs: Array
    shrinkage: Array  # how many times larger each row's numbers were before they cancelled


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

    References
    ----------
    George and Heath (1980). Solution of sparse linear least squares problems using Givens
    rotations. Linear Algebra Appl. 34.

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
        if (order := fixed_order(ordering, n)) is None:
            order = analyse(Graph.of(scaled_gram(A, 0.0, "StreamingQR")[0]), ordering).requested
        self._order, self._is_vector = order, np.ndim(b) < 2
        self._part: _Part | None = None
        self._columns: Any = None
        self._b_columns: Any = None
        self._data_type: np.dtype[Any] = A.dtype
        self._dtype: np.dtype[Any] = A.dtype
        self.observations = 0
        self._absorb(A, b)

    @property
    def R(self) -> Any:
        """The nonzero rows of the triangle, as a CSR array with its columns in A's order."""
        assert self._part is not None
        return self._part.rows.to_scipy().copy()

    def add_rows(self, A: Any, b: Any) -> "StreamingQR":
        """Return the reduction with more observations. This one stays as it is."""
        A, extended = as_operator(A), copy.copy(self)
        if A.shape[1] != self._order.size:
            raise ValueError(f"A must have {self._order.size} columns, got shape {A.shape}")
        extended._absorb(A, b)
        return extended

    def solve(self, *, damp: float = 0.0, min_norm: bool = True) -> Array:
        """Return the least-squares solution for all the observations so far."""
        R, rhs, ordering = self._reduced()
        F = pinv(R, method="qr", damp=damp, min_norm=min_norm, ordering=ordering)
        X = F.solve(rhs).astype(self._dtype)
        return X[:, 0] if self._is_vector else X

    def _reduced(self) -> tuple[Any, Array, Any]:
        """Return an equivalent problem of full row rank, and an order to factor it in."""
        assert self._part is not None
        n, (A, rhs, scaling) = self._order.size, _prepare([self._part])
        rcond = default_rcond((self.observations, n), self._data_type)
        factor = qr_factor(A, Analyses(self._order), rcond, rhs=rhs, scaling=scaling)
        R = _export(factor.R, factor.dependent, factor.order, factor.scale)
        # In a dependent column, rounding would later pass for the exact entry of a light row.
        assert factor.levels is not None
        noise = rank_tolerance((self.observations, n), EPS) * factor.levels[~factor.dependent]
        is_noise = abs(R.scaled(factor.scale).data) <= np.repeat(noise, R.lengths())
        R = R._replace(data=R.data * ~(is_noise & np.isin(R.indices, factor.dependent_columns)))
        top = plain(factor.rhs[factor.pivot_rows]).view(self._part.rhs.dtype)
        return R.to_scipy(), top, factor.order if R.m == n else "auto"

    def _absorb(self, A: Operator, b: Any) -> None:
        earlier = [] if self._part is None else [self._part]
        storage, comm = A.storage, A.storage.comm
        problem = read_problem(A, b)
        labels, b = if_each(labels_of_columns(b, A.shape[0]).columns), problem.b
        with comm.together():
            self._columns = aligned(
                "column", {"the first A": self._columns, "A": A._labels.columns}
            )
            self._b_columns = aligned("column", {"the first b": self._b_columns, "b": labels})
            if earlier and b.shape[1] != (k := earlier[0].rhs.shape[1]):
                raise ValueError(f"b must have {k} columns as before, got {b.shape[1]}")
            if not storage.has_entries:
                raise needs_entries("StreamingQR")
            own = self._reduce(earlier if comm.is_first else [], _paired(storage.blocks(), b))
        self._part = comm.combined(own, lambda *pair: _triangularize([*pair], self._order))
        self._data_type = np.promote_types(self._data_type, A.dtype)
        self._dtype = np.result_type(self._dtype, problem.dtype)
        self.observations += A.storage.row_count

    def _reduce(self, triangle: list[_Part], blocks: Iterator[_Part]) -> _Part:
        waiting: list[_Part] = []
        for block in blocks:
            waiting.append(block)
            # Waiting until the new rows have as many entries as R amortizes the cost of handling R.
            if _entries(waiting) >= _entries(triangle):
                triangle, waiting = [_triangularize(triangle + waiting, self._order)], []
        return _triangularize(triangle + waiting, self._order) if waiting else triangle[0]


def reduced(A: Operator, b: Array) -> tuple[Any, Array, Any]:
    """Return R and ``Qᴴb`` for these rows, and the column order of R."""
    return StreamingQR(A, b)._reduced()


def _entries(parts: list[_Part]) -> int:
    return sum(part.rows.data.size for part in parts)


def _paired(blocks: Iterator[Rows], b: Array) -> Iterator[_Part]:
    first = 0
    for rows in blocks:
        yield _Part(rows, b[first : first + rows.m], np.ones(rows.m))
        first += rows.m


def _prepare(parts: list[_Part]) -> tuple[Rows, Array, tuple[Array, Array]]:
    """Stack the parts; return the rows, their b in the same dtype, and the scaling."""
    rows, rhs, shrinkage = zip(*parts, strict=True)
    A, b = Rows.stacked(*rows), np.concatenate(rhs)
    scale = reciprocal(A.column_norms)
    levels = np.concatenate(shrinkage) / reciprocal(A.scaled(scale).row_maxima())
    return A, plain(b, np.promote_types(b.dtype, A.data.dtype)).view(A.data.dtype), (scale, levels)


def _triangularize(parts: list[_Part], order: Array) -> _Part:
    """Reduce the parts to a triangle. Only rounding is dropped, since more rows may come."""
    A, rhs, (scale, levels) = _prepare(parts)
    tree = elimination_tree(star_graph(A, order), order)
    factors = QRPlan(A, tree).factor(A, scale, np.full(A.n, 4 * EPS), levels, rhs=rhs)
    R = _export(factors.R, factors.dependent, tree.order, scale)
    dtype = np.result_type(rhs.dtype, *(part.rhs.dtype for part in parts))
    shrinkage = factors.levels[~factors.dependent] * reciprocal(R.scaled(scale).row_maxima())
    return _Part(R, plain(factors.rhs[factors.pivot_rows]).view(dtype), np.maximum(shrinkage, 1))


def _export(R: Any, dependent: Array, order: Array, scale: Array) -> Rows:
    """Return the rows of independent columns, in the numbering and the units of A."""
    rows = Rows.of(R.to_scipy()).selected(np.flatnonzero(~dependent))
    rows = rows._replace(indices=order.view(np.uint32)[rows.indices]).scaled(1 / scale)
    return rows.transposed().transposed()
