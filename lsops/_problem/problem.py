"""The reading of a user's problem, which every entry point shares."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._operators import checks
from .._operators.base import Operator
from .._operators.composite import Product
from .._operators.convert import as_operator, entries, materialized
from .._operators.sparse import SparseMatrix
from .._operators.storage import Storage
from .._sparse.rows import Rows
from .arrangement import Arrangement
from .weights import Whitener, read_weights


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
    prior: Array | None = None  #: a right-hand side for the rows ``damp·I``, when iterating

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
        A, S = self.A.in_precision(np.dtype(np.float64)), self.S
        if not S.is_matrix:
            return (A if S.root is None else A.weighted(S.root)).held()
        if not A.storage.has_matrix:
            return Product(S, A).held()
        return SparseMatrix(S.times(A.storage.matrix).to_scipy()).held()

    @cached_property
    def weighted_b(self) -> Array:
        return self.b if self.S.root is None else self.S.forward(self.b)

    @property
    def is_wide(self) -> bool:
        """Whether the adjoint is the smaller problem, and can be had."""
        m, n = self.shape
        return m < n and self.B is None and not self.A.storage.is_dear

    @cached_property
    def arrangement(self) -> Arrangement:
        """The entries as a factorization takes them. They may share the user's memory."""
        A = entries(self.A, "a factorization")
        B, dtype = Rows.empty(A.n), self.S.promote(self.A.dtype)
        if self.B is not None:
            B, dtype = entries(self.B, "a factorization"), np.promote_types(dtype, self.B.dtype)
        weighted = A if self.S.root is None else self.storage.matrix
        return Arrangement.of(A, self.S, weighted, self.damp, B, dtype)

    def reweighted(self, weights: Array, b: Array) -> "Problem":
        return replace(self, S=Whitener(len(weights), np.sqrt(weights)), b=b)

    def shaped(self, block: Array, dtype: Any = None) -> Array:
        """Return a result in the shape that b was given, and the solution's dtype."""
        values = block[:, 0] if self.is_vector else block
        return values.astype(self.dtype if dtype is None else dtype, copy=False)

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
) -> Problem:
    """Check the arguments, on every process. Without b, `constraints` is the matrix B alone."""
    A = as_operator(A).held()
    (m, n), team = A.shape, A.storage.team

    def agreement() -> list[str]:
        return [
            f"{sides.shape[1]} right-hand sides",
            f"damp={damp}",
            f"{0 if B is None else B.shape[0]} constraints",
            "no weights" if weights is None else "weights",
            "no x0" if x0 is None else f"x0 with checksum {zlib.crc32(x0)}",
        ]

    with team.together(agreement):
        if b is NO_B:
            B = _read_constraints(constraints, "constraints", n)
            sides = np.empty((m + (0 if B is None else B.shape[0]), 0), A.dtype)
        else:
            B, c = (None, None) if constraints is None else _pair(constraints)
            B = _read_constraints(B, "B", n)
            sides = read_sides(b, m, c, 0 if B is None else B.shape[0])
        S, damp = read_weights(weights, m), checks.nonnegative(damp, "damp")
        if S.is_matrix and A.storage.is_dear:
            raise ValueError("weights for rows on disk or over ranks must be a vector")
        if x0 is not None:
            x0 = _one_or_each(checks.columns(x0, "x0", n, "columns of A"), "x0", sides.shape[1])
    dtypes = [part.dtype for part in (A, sides, S, B) if part is not None]
    dtype = np.result_type(*team.gathered(np.result_type(*dtypes)))
    sides = sides.astype(np.promote_types(dtype, np.float64), copy=False)
    is_vector = sides.shape[1] == 1 and np.shape(b) != (m, 1)
    return Problem(
        A, sides[:m], damp, S, B if len(sides) > m else None, sides[m:], dtype, is_vector, x0
    )


def _pair(constraints: Any) -> tuple[Any, Any]:
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise TypeError("constraints must be the pair (B, c), for Bx = c")
    return constraints[0], constraints[1]


def _read_constraints(B: Any, name: str, n: int) -> Operator | None:
    if B is None:
        return None
    B = read_like(B, name, n)
    return (B if B.storage.has_entries else materialized(B)).held()


def read_like(matrix: Any, name: str, n: int) -> Operator:
    """Read a further matrix, which must have the n columns of A."""
    operator = as_operator(matrix, name)
    if operator.shape[1] != n:
        raise ValueError(f"{name} must have {n} columns like A, got shape {operator.shape}")
    return operator


def read_sides(b: Any, m: int, c: Any = None, p: int = 0) -> Array:
    """Check b against m equations and c against p constraints, and stack them."""
    b = checks.columns(b, "b", m, "rows of A")
    if c is None:
        if p:
            raise ValueError(f"there are {p} constraints Bx = c, so c must be given")
        return b
    c = _one_or_each(checks.columns(c, "c", p, "constraints"), "c", b.shape[1])
    return np.concatenate([b, np.broadcast_to(c, (p, b.shape[1]))])


def _one_or_each(block: Array, name: str, k: int) -> Array:
    if block.shape[1] not in (1, k):
        raise ValueError(f"{name} must have 1 column or {k} like b, got shape {block.shape}")
    return block
