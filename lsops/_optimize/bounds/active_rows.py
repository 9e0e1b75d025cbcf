"""The rows of the constraints in a working set: which are independent, and their multipliers."""

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS
from ..._factor.lu.factorize import Elimination, eliminate
from ..._operators.columns import chosen_columns
from ..._sparse.rows import Rows
from .model import Model

_THRESHOLD = 0.5  # of pivoting
_MOST_HINT = 100  # times the multipliers that are needed


class ActiveRows:
    """`whole` has the active rows that are independent on the `free` unknowns.

    That is decided for the equilibrated B, as the units of K can make any rows look parallel.
    """

    def __init__(self, model: Model, active: Array) -> None:
        self._model, self.active, self.free = model, active, active[: model.n] == 0
        self._numbers = np.flatnonzero(active[model.n :])
        self._numbers, self._dependent = self._split()
        self.whole = model.B.selected(self._numbers) if model.B.m else model.B

    def _split(self) -> tuple[Array, Array]:
        """Return the numbers of the independent rows, and of the others."""
        model, numbers = self._model, self._numbers
        if not numbers.size:
            return numbers, numbers
        if numbers.size == 1:
            row = model.B.selected(numbers)
            rank = int(row.data[self.free[row.indices]].any())
        elif pivoted := self._eliminated(model.equilibrated.B, np.ones(model.n), model.row_rcond):
            numbers, rank = numbers[pivoted.row_order], pivoted.rank
        else:
            rank = 0
        return np.sort(numbers[:rank]), numbers[rank:]

    def _eliminated(self, B: Rows, scale: Array, rcond: float) -> Elimination | None:
        rows = chosen_columns(B.selected(self._numbers), self.free, scale)
        if not rows.data.any():
            return None
        return eliminate(rows, np.ones(rows.n), None, _THRESHOLD, rcond)

    def misses(self, x: Array) -> Array:
        """Return the changes that the independent rows need."""
        if not self.whole.m:
            return np.empty(0)
        ends = self._model.ends(self.active)[self._model.n + self._numbers]
        return ends - self.whole.dot(x[:, None])[:, 0]

    def excess(self, x: Array) -> tuple[float, float]:
        """Return the worst miss of an independent row, and of a dependent one, in margins."""
        model, n = self._model, self._model.n
        misses = np.where(self.active == 0, 0, abs(model.ends(self.active) - model.values(x)))[n:]
        if (misses <= 4 * EPS * model.terms(x)).all():
            return 0.0, 0.0
        with np.errstate(over="ignore"):
            ratios = misses / np.maximum(model.margins(x)[n:], 1e-300)
        return ratios[self._numbers].max(initial=0), ratios[self._dependent].max(initial=0)

    def multipliers(self, gradient: Array, known: Array | None, hint: Array | None) -> Array:
        """Share the gradient among the constraints.

        `known` is the share of the independent rows if they take it all, as a solve may tell.
        The dependent rows keep the multipliers of the `hint`.
        """
        model, B = self._model, self._model.B
        if not B.m:
            return gradient
        of_rows, kept = np.zeros((2, B.m))
        of_rows[self._numbers] = self._shares(gradient) if known is None else known
        if hint is not None and self._dependent.size:
            kept[self._dependent] = hint[model.n + self._dependent]
            # Rows that pull against each other can have any size, and would swamp the rest.
            slope = abs(gradient / model.norms).max()
            kept *= abs(kept) <= _MOST_HINT * max(slope, abs(of_rows).max())
            kept[self._numbers] = -self._shares(B.adjoint_dot(kept[:, None])[:, 0])
        of_rows += kept
        return np.concatenate([gradient - B.adjoint_dot(of_rows[:, None])[:, 0], of_rows])

    def _shares(self, gradient: Array) -> Array:
        """Return the multipliers of the independent rows that take up its free part."""
        scale, shares = 1 / self._model.binary_norms, np.zeros((self._numbers.size, 1))
        if not gradient.any() or (pivoted := self._eliminated(self._model.B, scale, 0.0)) is None:
            return shares[:, 0]
        rank = pivoted.rank
        shares[:rank] = pivoted.solve_adjoint((scale * gradient)[self.free, None])[:rank]
        return pivoted.backward(shares)[:, 0]
