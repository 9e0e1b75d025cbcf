"""The user's matrices, checked, and their arrangement into one matrix T."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import column_norms, norm, reciprocal, unit_scale
from .._errors import ContradictionError
from .._operators import checks
from .._operators.convert import as_operator, entries
from .._sparse.rows import Rows
from .weights import Whitener, read_weights


def read_matrix(
    matrix: Any, name: str, n: int | None = None, *, copy: bool = True
) -> tuple[Rows, np.dtype[Any]]:
    """Return a matrix's entries, as a copy that the caller cannot change, and its dtype."""
    rows = entries(operator := as_operator(matrix, name), "a factorization")
    if n is not None and rows.n != n:
        raise ValueError(f"{name} must have {n} columns like A, got shape {operator.shape}")
    if copy:
        rows = Rows(rows.indptr.copy(), rows.indices.copy(), rows.data.copy(), rows.n)
    return rows, operator.dtype


@dataclass(frozen=True)
class Problem:
    """``min ‖S(Ax − b)‖² + damp²‖x‖²`` subject to ``Bx = c``."""

    A: Rows
    S: Whitener
    damp: float
    B: Rows
    dtype: np.dtype[Any]
    #: A power of two that brings the equations near unit size, so that no square overflows.
    unit: float = 1.0

    @classmethod
    def read(
        cls, A: Any, damp: float, weights: Any, constraints: Any, *, copy: bool = True
    ) -> "Problem":
        rows, dtype = read_matrix(A, "A", copy=copy)
        B = Rows(np.zeros(1, np.int64), rows.indices[:0], rows.data[:0], rows.n)
        if constraints is not None:
            B, other = read_matrix(constraints, "constraints", rows.n)
            dtype = np.promote_types(dtype, other)
        S = read_weights(weights, rows.m)
        return cls(rows, S, checks.nonnegative(damp, "damp"), B, S.promote(dtype)).rescaled()

    def rescaled(self) -> "Problem":
        size = max(norm(self.weighted.data), self.damp)
        return (
            self
            if 1e-30 < size < 1e30 and self.unit == 1
            else replace(self, unit=float(unit_scale(size)))
        )

    @cached_property
    def weighted(self) -> Rows:
        return self.S.times(self.A)

    @property
    def is_wide(self) -> bool:
        """Whether it is cheaper to factor the adjoint."""
        return self.A.m < self.A.n and not self.B.m

    def equations(self) -> Rows:
        rows = self.weighted
        dtype = np.promote_types(self.dtype, np.float64)
        return rows._replace(
            data=(rows.data if self.unit == 1 else self.unit * rows.data).astype(dtype, copy=False)
        )

    @cached_property
    def constraint_units(self) -> Array:
        return unit_scale(self.B.row_maxima())

    def tall(self) -> tuple[Rows, Array]:
        """Return ``T = [SA; damp·I; B]``, and the mask of its constraints."""
        T = self.equations().damped(self.unit * self.damp)
        if not self.B.m:
            return T, np.zeros(T.m, bool)
        T = Rows.stacked(T, self.B.weighted(self.constraint_units))
        return T, np.arange(T.m) >= T.m - self.B.m

    def wide(self) -> Rows:
        """Return ``T = [SA, damp·I]ᴴ``. The least-norm solution of ``Tᴴy = Sb`` begins with x."""
        return self.equations().adjoint().damped(self.unit * self.damp)

    def right_hand_side(self, b: Any, c: Any) -> Array:
        """Return b and c, checked and stacked."""
        return stack_sides(checks.columns(b, "b", self.A.m, "rows of A"), c, self.B.m)

    def check_constraints(self, X: Array, sides: Array, rcond: float) -> None:
        """Raise if X breaks a constraint, which only a contradiction can make it do."""
        if not self.B.m:
            return
        sizes = self.B.magnitudes()
        scale = reciprocal(Rows.stacked(self.weighted, self.B).column_norms())[:, None]
        natural = scale * abs(X / scale).max(axis=0, initial=0)
        reach = sizes.dot(abs(X) + 1e-3 * np.minimum(natural, abs(X).max(axis=0, initial=0)))
        b, C = sides[: self.A.m], sides[self.A.m :]
        # Where the constraints force x to zero, what is left of it is the rounding of b.
        reach += 1e-5 * sizes.dot(scale * column_norms(self.S._forward(b.astype(X.dtype))))
        misses = abs(self.B.dot(X) - C)
        excess = misses / np.maximum(max(1e-10, 10 * rcond) * (reach + abs(C)), 1e-300)
        if (excess > 1).any():
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            raise ContradictionError(
                f"the constraints contradict each other: row {row} of B depends on others, but "
                f"c[{row}] differs by {misses[row, column]:.3g} from what they imply"
            )

    def extended(self, rows: Any, exact: bool) -> "Problem":
        """Return the problem with more equations or more constraints."""
        new, dtype = read_matrix(rows, "rows", self.A.n)
        dtype = np.promote_types(self.dtype, checks.with_precision(dtype, self.dtype))
        if exact:
            return replace(self, B=Rows.stacked(self.B, new), dtype=dtype)
        return replace(self, A=Rows.stacked(self.A, new), S=self.S.extended(new.m), dtype=dtype)

    def with_values(self, A: Any) -> "Problem":
        """Return the problem for a matrix whose entries all lie in this one's pattern."""
        new, dtype = read_matrix(A, "A")
        old = self.A
        if (new.m, new.n) != (old.m, old.n):
            raise ValueError(
                f"refactor needs a matrix of shape {(old.m, old.n)}, got {(new.m, new.n)}"
            )
        if not (
            np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices)
        ):
            new = _in_pattern(new, old)
        if self.B.m:
            dtype = np.promote_types(dtype, checks.with_precision(self.B.data.dtype, self.dtype))
        return replace(self, A=new, dtype=self.S.promote(dtype), unit=1.0).rescaled()


def stack_sides(b: Array, c: Any, p: int) -> Array:
    """Check c against p constraints, and put it below the block b."""
    if c is None:
        if p:
            raise ValueError(f"there are {p} constraints Bx = c, so c must be given")
        return b
    c = checks.columns(c, "c", p, "constraints")
    if c.shape[1] not in (1, b.shape[1]):
        raise ValueError(f"c must have 1 column or {b.shape[1]} like b, got shape {c.shape}")
    return np.concatenate([b, np.broadcast_to(c, (p, b.shape[1]))])


def _in_pattern(new: Rows, old: Rows) -> Rows:
    def keys(A: Rows) -> Array:
        return np.repeat(np.arange(A.m) * A.n, A.lengths()) + A.indices

    known, wanted, values = keys(old), keys(new)[new.data != 0], new.data[new.data != 0]
    places = np.searchsorted(known, wanted)
    if (strays := wanted[np.append(known, -1)[places] != wanted]).size:
        raise ValueError(
            f"refactor needs the same sparsity pattern, but entry {divmod(int(strays[0]), old.n)} "
            "is new; call pinv instead"
        )
    data = np.zeros(known.size, values.dtype)
    data[places] = values
    return old._replace(data=data)
