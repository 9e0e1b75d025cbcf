"""A problem's entries, arranged as the one matrix T that is factored."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import EPS, column_norms, norm, reciprocal, unit_scale
from .._errors import ContradictionError
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_matrix, entries, wrapped
from .._operators.labels import Labels, aligned, joined, labels_of, labels_of_columns
from .._sparse.compensated import weighting_errors
from .._sparse.rows import Rows
from .missing import blanked
from .precision import column_rounding, data_precision
from .right_hand_sides import NO_AXES, Axes, if_each, read_axes, read_b, with_c
from .weights import Whitener, read_weights


@dataclass(frozen=True)
class Arrangement:
    """``min ‖S(Ax − b)‖² + damp²‖x‖²`` subject to ``Bx = c``."""

    A: Rows
    S: Whitener
    weighted: Rows  #: SA
    damp: float
    B: Rows
    dtype: np.dtype[Any]
    #: A power of two that brings the equations near unit size, so that no square overflows.
    unit: float = 1.0
    axes: Axes = NO_AXES
    precisions: tuple[float, float] = EPS, EPS  #: the ε of the types that A and B came in
    #: The rows that had no weight when A was read, and so were set to zero.
    blank: Array = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def of(
        cls,
        A: Rows,
        S: Whitener,
        weighted: Rows,
        damp: float,
        B: Rows,
        dtype: np.dtype[Any],
        axes: Axes = NO_AXES,
        precisions: tuple[float, float] = (EPS, EPS),
    ) -> "Arrangement":
        size = max(norm(weighted.data), damp)
        unit = 1.0 if 1e-30 < size < 1e30 else float(unit_scale(size))
        blank = np.flatnonzero([] if S.ignored is None else S.ignored)
        return cls(A, S, weighted, damp, B, dtype, unit, axes, precisions, blank)

    @cached_property
    def rounding(self) -> Array:
        """The relative error that each column of A and B may have."""
        return np.maximum(*map(column_rounding, (self.A, self.B), self.precisions))

    @cached_property
    def constraint_rounding(self) -> float:
        """The largest relative error that an entry of B may have."""
        return float(column_rounding(self.B, self.precisions[1]).max(initial=EPS))

    def detached(self) -> "Arrangement":
        """Return a copy that the user cannot change."""
        A = self.A.copy()
        weighted = A if self.weighted is self.A else self.weighted.copy()
        return replace(self, A=A, weighted=weighted, B=self.B.copy())

    @property
    def is_wide(self) -> bool:
        """Whether it is cheaper to factor the adjoint."""
        return self.A.m < self.A.n and not self.B.m

    @cached_property
    def equations(self) -> Rows:
        rows, dtype = self.weighted, np.promote_types(self.dtype, np.float64)
        if self.unit == 1 and rows.data.dtype == dtype:
            return rows
        return rows._replace(data=(self.unit * rows.data).astype(dtype, copy=False))

    @cached_property
    def constraint_units(self) -> Array:
        return unit_scale(self.B.row_maxima())

    @cached_property
    def tall(self) -> tuple[Rows, Array]:
        """``T = [SA; damp·I; B]``, and the mask of its constraints."""
        T = self.equations.damped(self.unit * self.damp)
        if not self.B.m:
            return T, np.zeros(T.m, bool)
        T = Rows.stacked(T, self.B.weighted(self.constraint_units))
        return T, np.arange(T.m) >= T.m - self.B.m

    @cached_property
    def wide(self) -> Rows:
        """``T = [SA, damp·I]ᴴ``. The least-norm solution of ``Tᴴy = Sb`` begins with x."""
        return self.equations.adjoint.damped(self.unit * self.damp)

    def adjoint(self) -> "Arrangement":
        """Return the problem for ``(SA)ᴴ``, whose `tall` is this one's `wide`."""
        A = self.weighted.adjoint
        parts = A, Whitener(A.m), A, self.damp, Rows.empty(A.n), self.dtype, self.unit
        return Arrangement(*parts, precisions=self.precisions)

    def low(self, is_wide: bool) -> Rows | None:
        """Return what a vector of weights has rounded away from the entries of T, if anything."""
        if self.S.root is None or self.S.is_matrix:
            return None
        A = self.A._replace(data=plain(self.A.data, self.equations.data.dtype))
        if not (errors := weighting_errors(A, self.unit * self.S.root)).data.any():
            return None
        errors, T = (errors.adjoint, self.wide) if is_wide else (errors, self.tall[0])
        return errors._replace(indptr=np.pad(errors.indptr, (0, T.m - errors.m), "edge"))

    @property
    def labels(self) -> Labels:
        """Those of A stacked on B."""
        rows, columns, constraints = self.axes
        return Labels(joined([rows, constraints]) if self.B.m else rows, columns)

    def read_b(self, b: Any, name: str = "b") -> Array:
        """Check a right-hand side for the equations."""
        block = read_b(b, self.A.m, self.S.ignored, name)
        aligned("row", {"A": self.axes.rows, name: labels_of_columns(b, self.A.m).rows})
        return block

    def read_rhs(self, b: Any, c: Any) -> Array:
        """Check b and c, and stack them."""
        rhs = with_c(self.read_b(b), c, self.B.m)
        if c is not None:
            b, c = labels_of_columns(b, self.A.m), labels_of_columns(c, self.B.m)
            aligned("constraint", {"B": self.axes.constraints, "c": c.rows})
            aligned("column", {"b": b.columns, "c": if_each(c.columns)})
        return rhs

    def check_constraints(self, X: Array, rhs: Array, rcond: float, c_precision: float) -> None:
        """Raise if X breaks a constraint, which only a contradiction can make it do."""
        if not self.B.m:
            return
        b, C = rhs[: self.A.m], rhs[self.A.m :]
        bnorms = column_norms(self.S.forward(b.astype(X.dtype)))
        reach = constraint_sizes(self.B, self.weighted.column_norms, X, bnorms)
        misses = abs(self.B.dot(X) - C)
        tolerance = max(1e-10, 10 * rcond, 40 * c_precision)
        excess = misses / np.maximum(tolerance * (reach + abs(C)), 1e-300)
        if (excess > 1).any():
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            raise ContradictionError(
                f"the constraints contradict each other: row {row} of B depends on others, but "
                f"c[{row}] differs by {misses[row, column]:.3g} from what they imply"
            )

    def extended(self, operator: Operator, as_constraints: bool) -> "Arrangement":
        """Return the problem with more equations or more constraints."""
        new = entries(operator, "a factorization").copy()
        dtype = np.promote_types(self.dtype, checks.with_precision(operator.dtype, self.dtype))
        (rows, columns, constraints), added = self.axes, operator._labels
        columns = aligned("column", {"A": columns, "rows": added.columns})
        (of_A, of_B), own = self.precisions, data_precision(operator)
        precisions = (of_A, max(of_B, own)) if as_constraints else (max(of_A, own), of_B)
        grown = replace(self, dtype=dtype, precisions=precisions)
        if as_constraints:
            constraints = joined([constraints, added.rows]) if self.B.m else added.rows
            axes = Axes(rows, columns, constraints)
            return replace(grown, B=Rows.stacked(self.B, new), axes=axes)
        S, axes = self.S.extended(new.m), Axes(joined([rows, added.rows]), columns, constraints)
        A, weighted = Rows.stacked(self.A, new), Rows.stacked(self.weighted, new)
        return replace(grown, A=A, S=S, weighted=weighted, axes=axes)

    def with_values(self, A: Any, weights: Any) -> "Arrangement":
        """Return the problem for new entries in this one's pattern, new weights, or both."""
        m, n = self.A.m, self.A.n
        S = self.S if weights is None else read_weights(weights, m)
        read_axes(Labels(self.axes.rows), (m, n, 0), None, weights, None, None, None)
        revived = self.blank if S.ignored is None else self.blank[~S.ignored[self.blank]]
        if A is not None:
            return self._with_entries(A, S, may_grow=not self.A.lengths()[revived].all())
        if revived.size:
            raise ValueError(
                f"row {revived[0]} had no weight when A was read, so its entries were not kept; "
                "pass A as well as the weights"
            )
        parts = S, S.times(self.A), self.damp, self.B, S.promote(self.dtype), self.axes
        return replace(self.of(self.A, *parts, self.precisions), blank=self.blank)

    def _with_entries(self, A: Any, S: Whitener, *, may_grow: bool) -> "Arrangement":
        """The pattern `may_grow` where a blank row of a dense A has left no trace in it."""
        old, matrix = self.A, as_matrix(A, "A", gaps=S.ignored is not None)
        if (shape := tuple(matrix.shape)) != (old.m, old.n):
            raise ValueError(f"refactor needs a matrix of shape {(old.m, old.n)}, got {shape}")
        A = wrapped(blanked(matrix, S.ignored)[0], "A", labels_of(A))
        aligned("row", {"the factored A": self.axes.rows, "A": A._labels.rows})
        aligned("column", {"the factored A": self.axes.columns, "A": A._labels.columns})
        new, dtype = entries(A, "a factorization").copy(), A.dtype
        if not (may_grow or all(map(np.array_equal, new[:2], old[:2]))):
            new = _in_pattern(new, old)
        if self.B.m:
            dtype = np.promote_types(dtype, checks.with_precision(self.B.data.dtype, self.dtype))
        parts = S, S.times(new), self.damp, self.B, S.promote(dtype), self.axes
        return self.of(new, *parts, (data_precision(A), self.precisions[1]))


def constraint_sizes(B: Rows, norms: Array, X: Array, bnorms: Array) -> Array:
    """Return the sizes against which to measure the rounding in BX, given A's column norms."""
    scale = reciprocal(np.hypot(norms, B.column_norms))[:, None]
    natural = np.minimum(
        scale * abs(X / scale).max(axis=0, initial=0), abs(X).max(axis=0, initial=0)
    )
    # Where the constraints force x to zero, what is left of it is the rounding of b.
    return B.magnitudes().dot(abs(X) + 1e-3 * natural + 1e-5 * scale * bnorms)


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
