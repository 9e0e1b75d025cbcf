"""The reading of a user's problem, which every entry point shares."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import EPS
from .._operators import checks
from .._operators.base import Operator
from .._operators.composite import Product, with_damping
from .._operators.convert import (
    as_matrix,
    as_operator,
    communicator_of,
    entries,
    materialized,
    wrapped,
)
from .._operators.dense import DenseMatrix
from .._operators.labels import aligned, labels_of, labels_of_columns
from .._operators.real_form import from_pairs, in_pairs, real_form
from .._operators.sparse import SparseMatrix
from .._operators.storage import Storage
from .._sparse.rows import Rows
from .arrangement import Arrangement
from .missing import Unused, alike_columns, blanked, by_rows, incomplete_rows
from .precision import data_precision, keeping_precision, precision_of, product_precision
from .right_hand_sides import NO_AXES, Axes, one_or_each, read_axes, read_b, with_c
from .weights import Whitener, read_weights, unweighted


@dataclass(frozen=True)
class Problem:
    """``min ‖S(Ax − b)‖² + damp²‖x‖²`` subject to ``Bx = c``. The vectors are blocks in double.

    What is derived from A is computed once: `weighted` remembers its entries and column norms,
    and the matrices of `arrangement` their transposes.
    """

    A: Operator
    b: Array  #: without columns if none was given
    damp: float
    S: Whitener
    B: Operator | None  #: never matrix-free
    c: Array
    dtype: np.dtype[Any]  #: of the solution
    is_vector: bool = False  #: whether b was given as one
    x0: Array | None = None
    axes: Axes = NO_AXES
    unused: Unused | None = None
    is_in_pairs: bool = False  #: whether each of the user's complex rows has become two real ones
    c_precision: float = EPS  #: the ε of the type that c came in

    @property
    def storage(self) -> Storage:
        """Where the weighted rows live."""
        return self.weighted.storage

    @property
    def shape(self) -> tuple[int, int]:
        """That of A, with the rows of every process."""
        return self.A.storage.row_count, self.A.shape[1]

    @cached_property
    def weighted(self) -> Operator:
        """SA, in double precision where it is stored."""
        A, S = keeping_precision(self.A.in_precision(np.dtype(np.float64)), self.A), self.S
        if not S.is_matrix:
            A = A if S.root is None else A.weighted(S.root)
        elif A.storage.has_matrix:
            A = SparseMatrix(S.times(A.storage.matrix).to_scipy())
        else:
            A = Product(S, A)
        A = A.cached()
        A._labels, A._grid = self.A._labels, self.A._grid
        return A

    @cached_property
    def weighted_b(self) -> Array:
        return self.b if self.S.root is None else self.S.forward(self.b)

    @cached_property
    def product_precision(self) -> float:
        """The ε of a product with A."""
        return product_precision(self.A)

    @property
    def is_wide(self) -> bool:
        """Whether the adjoint is the smaller problem, and can be had."""
        m, n = self.shape
        return m < n and self.B is None and not self.A.storage.is_streamed

    @cached_property
    def arrangement(self) -> Arrangement:
        """The entries as a factorization takes them. They may share the user's memory."""
        A = entries(self.A, "a factorization")
        B, dtype = Rows.empty(A.n), self.S.promote(self.A.dtype)
        if self.B is not None:
            B, dtype = entries(self.B, "a factorization"), np.promote_types(dtype, self.B.dtype)
        weighted = A
        if self.S.root is not None:
            weighted = self.storage.matrix if self.storage.is_at_hand else self.S.times(A)
        precisions = data_precision(self.A), EPS if self.B is None else data_precision(self.B)
        return Arrangement.of(A, self.S, weighted, self.damp, B, dtype, self.axes, precisions)

    @cached_property
    def adjoint(self) -> "Problem":
        """The problem of (SA)ᴴ alone, with the same damping."""
        A = self.weighted
        is_sparse = A.storage.has_matrix and not isinstance(A, DenseMatrix)
        return read_problem(
            SparseMatrix.of(A.storage.matrix.adjoint) if is_sparse else A.H, damp=self.damp
        )

    @classmethod
    def bare(cls, A: Operator, B: Operator | None = None, damp: float = 0.0) -> "Problem":
        """Return the problem, with no right-hand side yet, for parts that need no checking."""
        dtype = np.promote_types(A.dtype, np.float64)
        b, c = (
            np.empty((A.shape[0], 0), dtype),
            np.empty((0 if B is None else B.shape[0], 0), dtype),
        )
        return cls(A.cached(), b, damp, unweighted(len(b)), B, c, dtype)

    def with_rhs(self, b: Array, c: Array | None = None) -> "Problem":
        """Return the problem for other right-hand sides, sharing all that was derived from A.

        Zeros stand for c if it is not given, and for the last rows of a short b.
        """
        if b is self.b and (c is None or c is self.c):
            return self
        if missing := self.A.shape[0] - len(b):
            b = np.concatenate([b, np.zeros((missing, b.shape[1]), b.dtype)])
        c = np.zeros((len(self.c), b.shape[1]), b.dtype) if c is None else c
        twin = object.__new__(Problem)
        vars(twin).update(vars(self), b=b, c=c)
        vars(twin).pop("weighted_b", None)
        return twin

    def prewhitened(self) -> "Problem":
        """Return the problem of SA and Sb, which has no weights."""
        if self.S.root is None:
            return self
        return replace(self, A=self.weighted, S=unweighted(len(self.b)), b=self.weighted_b)

    def stacked(self) -> "Problem":
        """Return the problem of ``[SA; damp·I]``, which has neither weights nor damping."""
        if not self.damp and self.A is self.weighted:
            return self
        A = with_damping(self.weighted, self.damp).cached()
        bare = replace(self, A=A, damp=0.0, S=unweighted(A.shape[0]), b=self.b[:0])
        return bare.with_rhs(self.weighted_b, self.c)

    def reweighted(self, weights: Array, b: Array) -> "Problem":
        return replace(self, S=Whitener(len(weights), np.sqrt(weights)), b=b)

    def shaped(self, block: Array, dtype: Any = None) -> Array:
        """Return a result in the shape that b was given, and the solution's dtype."""
        values = block[:, 0] if self.is_vector else block
        return values.astype(self.dtype if dtype is None else dtype, copy=False)

    def reported_residual(self, residual: Array, X: Array) -> Array:
        """Return ``b − Ax`` for the user's own A and b, given it for these."""
        dtype = self.dtype
        if self.is_in_pairs:
            residual, dtype = from_pairs(residual), np.promote_types(dtype, np.complex64)
        if self.unused is None:
            return self.shaped(residual, dtype)
        with np.errstate(all="ignore"):
            return self.shaped(residual + self.unused.residual(X), dtype)

    def complete_cases(self) -> Iterator[tuple[list[int], "Problem"]]:
        """Yield each set of b's columns that miss the same rows, and its problem without those."""
        assert self.unused is not None
        comm, gaps = self.A.storage.comm, np.isnan(self.unused.b)
        gaps[self.unused.rows] = False  # these have no weight already
        groups: dict[tuple[int, ...], list[int]] = {}
        for j, key in enumerate(zip(*comm.gathered(alike_columns(gaps)), strict=True)):
            groups.setdefault(key, []).append(j)
        for columns in groups.values():
            with comm.together():
                S = self.S.without(np.repeat(gaps[:, columns[0]], 1 + self.is_in_pairs))
            if not (count := comm.total(S.observations())):
                raise ValueError(f"no row is complete, and has weight, in column {columns[0]} of b")
            if S.root is None and count < self.shape[0]:  # every process must weigh, or none
                S = Whitener(S.shape[0], np.ones(S.shape[0]))
            b, c, unused = (plain(Y[:, columns]) for Y in (self.b, self.c, self.unused.b))
            x0 = self.x0 if self.x0 is None or self.x0.shape[1] == 1 else plain(self.x0[:, columns])
            yield (
                columns,
                replace(self, S=S, b=b, c=c, x0=x0, unused=self.unused._replace(b=unused)),
            )
        if not groups:
            yield [], self

    def require_one_column(self) -> None:
        if self.b.shape[1] != 1:
            raise ValueError(f"b must be a single vector, got shape {self.b.shape}")


#: Stands for the b of a call that takes none, since None may be a user's mistake.
NO_B: Any = object()


def read_problem(
    A: Any,
    b: Any = NO_B,
    *,
    damp: Any = 0.0,
    weights: Any = None,
    constraints: Any = None,
    x0: Any = None,
    drops_missing: bool = False,
    grid: Any = None,
) -> Problem:
    """Check the arguments, on every process. Without b, `constraints` is the matrix B alone.

    With `drops_missing`, the problem must be solved by its `complete_cases`.
    """
    comm, labels, given_b = communicator_of(A), labels_of(A), b

    def agreement() -> list[str]:
        return [
            f"{rhs.shape[1]} right-hand sides",
            f"damp={damp}",
            f"{p} constraints",
            "no weights" if weights is None else "weights",
            "no x0" if start is None else f"x0 with checksum {zlib.crc32(start.tobytes())}",
            f"missing={'drop' if drops_missing else 'raise'}",
        ]

    with comm.together(agreement):
        matrix = as_matrix(A, "A", gaps=drops_missing or weights is not None)
        (m, n), gaps, absent = map(int, matrix.shape), None, None
        if drops_missing:
            matrix, b = by_rows(matrix), checks.columns(b, "b", m, "rows of A", gaps=True)
            gaps = np.isnan(b)
            absent = incomplete_rows(matrix) | gaps.all(axis=1)
        S, damp = read_weights(weights, m, absent), checks.nonnegative(damp, "damp")
        matrix, unused_rows = blanked(matrix, S.ignored)
        A = wrapped(matrix, "A", labels).cached()
        if grid is not None and (grid := checks.grid(grid, n)) != A._grid:
            A = A.twin(_grid=grid)
        if S.is_matrix and A.storage.is_streamed:
            raise ValueError("weights for rows on disk or over ranks must be a vector")

        given_B, c = (constraints, None) if b is NO_B or constraints is None else _pair(constraints)
        B = _read_constraints(given_B, "constraints" if b is NO_B else "B", n)
        p, unused = 0 if B is None else B.shape[0], None
        if b is NO_B:
            rhs = np.empty((m + p, 0), A.dtype)
        else:
            used, unused = _used_part(b, S, gaps, unused_rows)
            rhs = with_c(used, c, p)
        start = None
        if x0 is not None:
            start = one_or_each(checks.columns(x0, "x0", n, "columns of A"), "x0", rhs.shape[1])
        axes = read_axes(labels, (m, n, p), given_b, weights, given_B, c, x0)
    dtypes = [part.dtype for part in (A, rhs, S, B) if part is not None]
    dtype = np.result_type(*comm.gathered(np.result_type(*dtypes)))
    rhs = rhs.astype(np.promote_types(dtype, np.float64), copy=False)
    is_vector = rhs.shape[1] == 1 and np.shape(given_b) != (m, 1)
    parts = A, rhs[:m], damp, S, B if p else None, rhs[m:], dtype, is_vector, start
    problem = Problem(*parts, axes=axes, unused=unused, c_precision=precision_of(c))
    return _over_the_reals(problem) if A._has_real_unknowns else problem


def _used_part(
    b: Any, S: Whitener, gaps: Array | None, unused_rows: Any
) -> tuple[Array, Unused | None]:
    """Return b with zeros where it takes no part in the fit, and what was taken out."""
    m = S.shape[0]
    if S.ignored is None and gaps is None:
        return read_b(b, m, None), None
    ignored = np.zeros(m, bool) if S.ignored is None else S.ignored
    b = checks.columns(b, "b", m, "rows of A", gaps=True)
    used = read_b(b, m, ignored if gaps is None else gaps | ignored[:, None])
    return used, Unused(b - used, np.flatnonzero(ignored), unused_rows)


def _over_the_reals(problem: Problem) -> Problem:
    """Return the real problem, of twice the rows, for real unknowns and complex data."""
    B, c, x0 = problem.B, problem.c, problem.x0
    is_complex = B is not None and B.dtype.kind == "c"
    if is_complex or c.imag.any() or (x0 is not None and x0.imag.any()):
        raise TypeError("the unknowns are real, as A.rmatvec is, so x0, B and c must be real too")
    return replace(
        problem,
        A=real_form(problem.A).cached().twin(_grid=problem.A._grid),
        b=in_pairs(problem.b),
        S=problem.S.in_pairs(),
        c=plain(c.real),
        dtype=np.finfo(problem.dtype).dtype,
        x0=None if x0 is None else plain(x0.real),
        is_in_pairs=True,
    )


def _pair(constraints: Any) -> tuple[Any, Any]:
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise TypeError("constraints must be the pair (B, c), for Bx = c")
    return constraints[0], constraints[1]


def _read_constraints(B: Any, name: str, n: int) -> Operator | None:
    if B is None:
        return None
    B = read_like(B, name, n)
    return (B if B.storage.has_entries else materialized(B)).cached()


def read_like(matrix: Any, name: str, n: int, columns: Any = None) -> Operator:
    """Read a further matrix, which must have the n columns of A, and their labels."""
    operator = as_operator(matrix, name)
    if operator.shape[1] != n:
        raise ValueError(f"{name} must have {n} columns like A, got shape {operator.shape}")
    aligned("column", {"A": columns, name: operator._labels.columns})
    return operator


def require_by_unknown(A: Any, values: Any, name: str) -> None:
    """Refuse an argument with a row for each unknown, if it labels them otherwise than A does."""
    if (columns := labels_of(A).columns) is not None:
        aligned("unknown", {"A": columns, name: labels_of_columns(values, len(columns)).rows})
