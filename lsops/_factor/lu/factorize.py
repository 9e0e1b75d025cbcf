"""Rectangular sparse LU, ``P₁AP₂ = LU`` (Björck and Duff, 1980)."""

from dataclasses import dataclass, field

import numpy as np

from ..._compiled import memory
from ..._compiled.jit import Array, plain
from ..._compiled.vectors import reciprocal
from ..._sparse.rows import Rows
from ..._sparse.sorting import inverse
from ..rank import best_scaled, reveal_rank
from ..triangular.by_rows import Triangle
from ..triangular.factor import Factor
from . import markowitz
from .markowitz import (
    COLUMN_END,
    ENTRIES,
    LIVE_COLUMNS,
    LIVE_ROWS,
    RANK,
    ROW_END,
    WANTED,
    Active,
    Stored,
)
from .rook import rook_lu


@dataclass(kw_only=True)
class Elimination(Factor):
    """``A[row_order] = [L₁ 0; L₂ I] @ [U₁ U₂; 0 rest]``, on A's scaled and ordered columns.

    R is ``[U₁ U₂; 0 I]``, and the columns past the last pivot are marked dependent.
    """

    R: Triangle = field(kw_only=False)
    row_order: Array
    lower: Triangle  #: the adjoint of the first factor
    rest: Rows

    def upper(self) -> Factor:
        """Return U alone, with its rows scaled so that the columns of L have unit length."""
        multipliers, lengths = self.lower.above, np.ones(self.order.size)
        squares = multipliers._replace(data=np.abs(multipliers.data) ** 2).dot(
            np.ones((multipliers.n, 1))
        )
        lengths[: self.rank] = np.sqrt(1 + squares[: self.rank, 0])
        U = Triangle(self.R.above.weighted(lengths), self.R.reciprocals / lengths)
        return Factor(U, self.order, self.scale, self.dependent, U.nnz)

    def forward(self, F: Array) -> Array:
        """Apply the row operations to F."""
        return self.lower.solve_adjoint(F.take(self.row_order, axis=0))

    def backward(self, S: Array) -> Array:
        """Apply their adjoint to S, overwriting it."""
        return self.lower.solve(S).take(inverse(self.row_order), axis=0)

    def trapezoid(self) -> Rows:
        """Return ``L = [L₁; L₂]``, with its unit diagonal."""
        indptr, indices, data, m = self.lower.above
        starts = indptr[: self.rank + 1]
        diagonal = np.arange(self.rank + 1)
        indices, data = (
            np.insert(indices, starts[:-1], diagonal[:-1]),
            np.insert(data.conj(), starts[:-1], 1),
        )
        return Rows(starts + diagonal, indices, data, m).transposed()


def lu_factor(A: Rows, threshold: float, rcond: float) -> Elimination:
    """Eliminate until the rank is reached."""

    def factorize(scale: Array, levels: Array | None) -> Elimination:
        def attempt(set_aside: Array) -> Elimination:
            return eliminate(A, scale, levels, threshold, rcond, last=set_aside)

        return reveal_rank(attempt, A.data.dtype, rcond)

    return best_scaled(A, factorize)


def eliminate(
    A: Rows,
    scale: Array,
    levels: Array | None,
    threshold: float,
    rcond: float,
    *,
    eligible: Array | None = None,
    last: Array | None = None,
) -> Elimination:
    """Take pivots from the `eligible` rows while there are any, but none in the columns `last`."""
    scaled = A.scaled(scale)
    state = _load(
        scaled, 1 / reciprocal(scaled.row_maxima()) if levels is None else levels, eligible, last
    )
    steps, dtype = min(A.m, A.n), A.data.dtype
    L, U = (
        Stored(
            np.zeros(steps + 1, np.int64),
            np.empty(size, np.uint32),
            np.empty(size, dtype),
            np.empty(steps, np.int32),
        )
        for size in (2 * A.data.size, A.data.size)
    )
    may_fill = eligible is None
    diagonal, outcome = np.ones(A.n, dtype), markowitz.PAUSED
    while outcome in (markowitz.PAUSED, markowitz.NEEDS_ROOM):
        outcome = markowitz.eliminate(state, L, U, diagonal, threshold, rcond, may_fill)
        if outcome == markowitz.NEEDS_ROOM:
            state, L, U = _make_room(state, L, U)
    rank, row_levels = int(state.counters[RANK]), state.lines["level"][: A.m].copy()
    rest = _remainder(state, A.n)
    L, U = (_trim(part, rank) for part in (L, U))
    if outcome == markowitz.FILLED:
        L, U = _finish_dense(rest, state.barred, row_levels, L, U, diagonal, threshold, rcond)
        rest = Rows(np.zeros(A.m + 1, np.int64), rest.indices[:0], rest.data[:0], A.n)
    row_order, lower = _triangle(L._replace(values=L.values.conj()), np.ones(A.m, dtype))
    order, upper = _triangle(U, diagonal)
    rank = L.pivots.size
    rest = rest.selected(row_order[rank:])
    rest = Rows(
        rest.indptr, (inverse(order)[rest.indices] - rank).astype(np.uint32), rest.data, A.n - rank
    )
    return Elimination(
        *(upper, order, scale, np.arange(A.n) >= rank, L.values.size + U.values.size + rank),
        levels=None if levels is None else np.append(row_levels[L.pivots], np.ones(A.n - rank)),
        row_order=row_order,
        lower=lower,
        rest=rest,
    )


def _load(A: Rows, levels: Array, eligible: Array | None, last: Array | None) -> Active:
    m, nnz = A.m, A.data.size
    lines = np.zeros(m + A.n, markowitz.LINE)
    rows, columns = lines[:m], lines[m:]
    rows["start"], rows["level"] = A.indptr[:-1], levels
    rows["length"] = rows["room"] = A.lengths()
    columns["room"] = np.bincount(A.indices, minlength=A.n)
    columns["start"] = np.cumsum(columns["room"]) - columns["room"]
    counters = np.zeros(8, np.int64)
    counters[[ROW_END, COLUMN_END, ENTRIES]] = nnz
    counters[[LIVE_ROWS, LIVE_COLUMNS]] = [
        np.count_nonzero(part["room"]) for part in (rows, columns)
    ]
    indices, members = np.empty((2, 4 * nnz + 100), np.uint32)
    values = np.empty(indices.size, A.data.dtype)
    indices[:nnz], values[:nnz] = A.indices, A.data
    eligible = np.ones(m, bool) if eligible is None else eligible
    barred = np.zeros(A.n, bool)
    if last is not None:
        barred[last] = True
    place, seen = np.full((2, A.n), -1, np.int64)
    state = Active(
        lines,
        eligible,
        barred,
        indices,
        values,
        members,
        markowitz.empty_buckets(),
        place,
        seen,
        counters,
    )
    markowitz.start(state)
    return state


def _make_room(state: Active, L: Stored, U: Stored) -> tuple[Active, Stored, Stored]:
    """Close the gaps in the pools, and enlarge whatever is nearly full."""
    m, counters, pools = state.eligible.size, state.counters, {}
    wanted, rank = int(counters[WANTED]), counters[RANK]
    in_use = counters[ENTRIES] + wanted + L.indptr[rank] + U.indptr[rank]
    memory.require(
        in_use * 4 * (4 + L.values.itemsize), "the LU factorization", memory.ITERATE_INSTEAD
    )
    for lines, names, end in (
        (state.lines[:m], ("indices", "values"), ROW_END),
        (state.lines[m:], ("members",), COLUMN_END),
    ):
        lines["room"] = lines["length"] + lines["length"] // 2
        counters[end] = lines["room"].sum()
        for name in names:
            old = getattr(state, name)
            pools[name] = np.empty(max(old.size, 2 * (counters[end] + wanted)), old.dtype)
            markowitz.repack(lines, old, pools[name])
        lines["start"] = np.cumsum(lines["room"]) - lines["room"]

    def enlarged(part: Stored) -> Stored:
        if 2 * (part.indptr[rank] + state.lines.size) < part.values.size:
            return part
        size = 2 * (part.values.size + state.lines.size)
        return part._replace(
            indices=np.resize(part.indices, size), values=np.resize(part.values, size)
        )

    return state._replace(**pools), enlarged(L), enlarged(U)


def _remainder(state: Active, n: int) -> Rows:
    rows = state.lines[: state.eligible.size]
    indptr = np.concatenate([[0], np.cumsum(rows["length"])])
    source = np.arange(indptr[-1]) + np.repeat(rows["start"] - indptr[:-1], rows["length"])
    return Rows(indptr, state.indices[source], state.values[source], n)


def _trim(part: Stored, rank: int) -> Stored:
    size = part.indptr[rank]
    return Stored(
        part.indptr[: rank + 1], part.indices[:size], part.values[:size].copy(), part.pivots[:rank]
    )


def _finish_dense(
    rest: Rows,
    barred: Array,
    levels: Array,
    L: Stored,
    U: Stored,
    diagonal: Array,
    threshold: float,
    rcond: float,
) -> tuple[Stored, Stored]:
    rows, columns = np.flatnonzero(rest.lengths()), np.flatnonzero(np.bincount(rest.indices))
    local, rank = levels[rows], L.pivots.size
    lower, upper = [L], [U]
    for panel in rook_lu(
        rest.to_scipy()[rows][:, columns].toarray(), barred[columns], local, threshold, rcond
    ):
        steps = np.arange(len(panel.pivot_rows))
        diagonal[rank + steps] = panel.upper[steps, panel.pivot_columns]
        rank += steps.size
        for parts, values, names, pivots in (
            (lower, panel.lower, rows[panel.rows], panel.pivot_rows),
            (upper, panel.upper, columns[panel.columns], panel.pivot_columns),
        ):
            values[steps, pivots] = 0
            ends = parts[-1].indptr[-1:] + np.cumsum(np.count_nonzero(values, axis=1))
            if steps.size:
                parts.append(
                    Stored(ends, names[np.nonzero(values)[1]], values[values != 0], names[pivots])
                )
    levels[rows] = local
    L, U = (Stored(*map(np.concatenate, zip(*parts, strict=True))) for parts in (lower, upper))
    return L, U


def _triangle(part: Stored, diagonal: Array) -> tuple[Array, Triangle]:
    """Number the pivots first, and complete the factor with the identity."""
    size, is_pivot = diagonal.size, np.zeros(diagonal.size, bool)
    is_pivot[part.pivots] = True
    order = np.concatenate([part.pivots, np.flatnonzero(~is_pivot)]).astype(np.int32)
    indptr = np.concatenate([part.indptr, np.full(size - part.pivots.size, part.indptr[-1])])
    above = Rows(indptr, inverse(order).view(np.uint32)[part.indices], plain(part.values), size)
    return order, Triangle(above, 1 / diagonal)
