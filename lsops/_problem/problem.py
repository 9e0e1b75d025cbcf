"""The arguments of `lstsq`, checked, and what a route reports."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._operators import checks
from .._operators.base import Operator
from .._operators.composite import Product
from .._operators.convert import as_operator, materialized
from .._operators.sparse import SparseMatrix
from .arrangement import stack_sides
from .weights import Whitener, read_weights


@dataclass(frozen=True)
class System:
    """``min ‖S(Ax − b)‖² + damp²‖x‖²`` subject to ``Bx = c``. The vectors are in double."""

    A: Operator
    b: Array
    damp: float
    S: Whitener
    B: Operator | None  #: never matrix-free
    c: Array
    dtype: np.dtype[Any]  #: of the result
    prior: Array | None = None  #: a right-hand side for the rows ``damp·I``, when iterating

    @classmethod
    def read(cls, A: Any, b: Any, damp: float, weights: Any, constraints: Any) -> "System":
        A, B, c = as_operator(A), None, None
        m, n = A.shape
        with A._together() as agreed:
            if constraints is not None:
                if not isinstance(constraints, tuple | list) or len(constraints) != 2:
                    raise TypeError("constraints must be the pair (B, c), for Bx = c")
                B, c = as_operator(constraints[0], "B"), constraints[1]
                if B.shape[1] != n:
                    raise ValueError(f"B must have {n} columns like A, got shape {B.shape}")
                B = materialized(B) if B._entry_count() is None else B
            sides = stack_sides(
                checks.columns(b, "b", m, "rows of A"), c, 0 if B is None else B.shape[0]
            )
            S, damp = read_weights(weights, m), checks.nonnegative(damp, "damp")
            if S.is_matrix and A._is_streamed:
                raise ValueError("weights for rows on disk or over ranks must be a vector")
            agreed += [
                f"{sides.shape[1]} right-hand sides",
                f"damp={damp}",
                f"{len(sides) - m} constraints",
            ]
            agreed.append("no weights" if weights is None else "weights")
        dtype = S.promote(np.result_type(A.dtype, sides.dtype, A.dtype if B is None else B.dtype))
        if A._is_spread:
            dtype = np.result_type(*A._total([dtype]))
        sides = sides.astype(np.promote_types(dtype, np.float64), copy=False)
        return cls(A, sides[:m], damp, S, B if len(sides) > m else None, sides[m:], dtype)

    @cached_property
    def weighted(self) -> Operator:
        """SA, in double precision where it is stored."""
        A, S = self.A._in_precision(np.dtype(np.float64)), self.S
        if not S.is_matrix:
            return A if S.root is None else A._weighted(S.root)
        rows = A._rows()
        return Product(S, A) if rows is None else SparseMatrix(S.times(rows).to_scipy())

    @cached_property
    def weighted_b(self) -> Array:
        return self.b if self.S.root is None else self.S._forward(self.b)

    @property
    def is_wide(self) -> bool:
        return self.A._row_count() < self.A.shape[1] and self.B is None and not self.A._is_streamed

    def reweighted(self, weights: Array, b: Array) -> "System":
        return replace(self, S=Whitener(len(weights), np.sqrt(weights)), b=b)


@dataclass
class Answer:
    """What a route found."""

    x: Array
    method: str
    fit_error: float  #: an estimate, for the worst column
    doubt: str = ""  #: why the estimate misses the tolerance, if it does
    rank: int | None = None
    itn: int = 0
    #: From a factorization: the operator, the weighted residual as refined, and ``−Bᴴλ``.
    inverse: Any = None
    residual: Array | None = None
    reaction: Array | None = None
    #: From an iteration: the projection onto the null space of B.
    feasible: Operator | None = field(default=None, repr=False)
