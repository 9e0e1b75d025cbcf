"""One bounded problem, and the optimality conditions by which a point is judged.

The constraints are the n bounds followed by the p rows of B. A working set (Nocedal and Wright,
chapter 16) keeps some of them at their lower or upper ends, as told by −1 or 1 in the array
`active`; the rest have 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array, kernel
from ..._compiled.lazy import cached_property
from ..._compiled.loops import span
from ..._compiled.vectors import EPS, norm, unit_scale
from ..._operators.base import Operator
from ..._operators.composite import residual_sweep
from ..._problem.feasibility import Equilibrated
from ..._sparse.rows import Rows

_ROUNDING = 4 * EPS
_FAR = 1e150  # times the data; its square is still in range
_DEPENDENT = 1e-12  # what elimination may leave of an equilibrated row that depends on others


class Guess(NamedTuple):
    """A place to start from."""

    x: Array
    active: Array
    multipliers: Array | None = None  #: multipliers, to choose by where they are not unique


@dataclass
class Point:
    """The minimiser with a working set, which may break the other constraints."""

    x: Array
    active: Array
    multipliers: Array  #: of each constraint; positive where a lower end is needed
    noise: Array  #: the rounding in those
    moved: float  #: the change in the fit that the step here made
    error: float  #: an estimate of the error in the fit
    failure: str = ""
    rank: int | None = None  #: of the free columns with the active rows, where known
    is_unique: bool = False  #: whether it is known to be the only minimiser in the region
    margins: Array | None = None  #: as `Model.margins` gives them, if `noise` does not tell

    def guess(self) -> Guess:
        return Guess(self.x, self.active, self.multipliers)


@dataclass(frozen=True)
class Model:
    """``min ‖Kx − b‖`` for ``lower ≤ [x; Bx] ≤ upper``, scaled so that the data have size 1."""

    K: Operator
    norms: Array  #: of the columns, and positive
    b: Array
    B: Rows  #: its rows have length 1 in the units that give K unit columns
    lower: Array
    upper: Array
    rounding: float = 0.0  #: the relative error in the entries of K, if it is beyond a double's
    row_precision: float = EPS  #: likewise for B and its ends
    is_felt: Array | bool = True  #: a mask of the columns of K that are not empty

    @property
    def n(self) -> int:
        return self.norms.size

    @cached_property
    def pinned(self) -> Array:
        """A mask of the constraints whose ends are equal, which are in every working set."""
        return self.lower == self.upper

    @cached_property
    def units(self) -> Array:
        """The change in the fit for a unit change of each constrained value."""
        return np.concatenate([self.norms, np.ones(self.B.m)])

    @cached_property
    def binary_norms(self) -> Array:
        """The `norms` as powers of two, by which scaling is exact."""
        return 1 / unit_scale(self.norms)

    @cached_property
    def equilibrated(self) -> Equilibrated:
        return Equilibrated(self.B)

    @property
    def row_rcond(self) -> float:
        return max(_DEPENDENT, 4 * self.row_precision)

    def size(self, x: Array) -> float:
        """Return what errors in the fit are relative to. Rows may force a fit far beyond b."""
        return max(self.length(self.K.forward(x[:, None])[:, 0]), 1.0) if self.B.m else 1.0

    def reach(self, change: Array) -> float:
        """Return about the most that a change in x, or its rounding over ε, does to the fit."""
        return norm(self.norms * self.is_felt * change)

    def beyond_rounding(self, error: float, change: Array) -> float:
        """Discount the drift in the fit along a direction that is null but for rounding in K."""
        return max(error - 4 * self.rounding * self.reach(change), 0.0)

    def values(self, x: Array) -> Array:
        """Return the quantities that are constrained."""
        return np.concatenate([x, self.B.dot(x[:, None])[:, 0]]) if self.B.m else x

    def terms(self, x: Array) -> Array:
        """Return the size of the terms that each row of the constraints adds up."""
        return self.B.magnitudes().dot(abs(x)[:, None])[:, 0]

    def ends(self, active: Array) -> Array:
        return np.where(active > 0, self.upper, self.lower)

    def on_face(self, active: Array) -> "Model":
        """Return the model with this working set pinned."""
        ends, is_free = self.ends(active), active == 0
        lower, upper = np.where(is_free, self.lower, ends), np.where(is_free, self.upper, ends)
        return replace(self, lower=lower, upper=upper)

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower[: self.n]), self.upper[: self.n])

    def placed(self, x: Array, active: Array) -> Array:
        """Return x with the unknowns of the working set on their bounds."""
        return np.where(active[: self.n] == 0, x, self.ends(active)[: self.n])

    def touching(self, x: Array) -> Guess:
        """Return x, brought within its bounds, and the constraints that are active there."""
        values = self.values(x := self.clipped(x))
        margin = np.append(np.zeros(self.n), 10 * self.margins(x)[self.n :]) if self.B.m else 0.0
        is_low, is_high = values <= self.lower + margin, values >= self.upper - margin
        return Guess(x, np.where(is_low | self.pinned, -1, is_high).astype(np.int8))

    def residual(self, x: Array) -> Array:
        return self.b - self.K.forward(x[:, None])[:, 0]

    def length(self, residual: Array) -> float:
        return float(self.K.norms(residual[:, None])[0])

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the residual, the gradient of half its square, and the rounding in that."""
        residual = self.b.copy()
        if self.K.storage.has_matrix:
            gradient, sizes = np.zeros((2, self.n))
            _evaluate(self.K.storage.matrix, x, residual, gradient, sizes)
            return residual, gradient, _ROUNDING * sizes
        gradient = -residual_sweep(self.K, x[:, None], residual[:, None])[:, 0]
        return residual, gradient, _ROUNDING * (1 + self.reach(x)) * self.norms

    def margins(self, x: Array, noise: Array | None = None) -> Array:
        """Return the distances by which rounding alone could have moved the constrained values.

        `noise` is that of the gradient. Without it, they are the widest that feasibility allows.
        """
        finest = _ROUNDING / self.norms
        margins = finest if noise is None else noise / self.norms / self.norms
        if not self.B.m:
            return margins
        even, own = self.equilibrated, _ROUNDING * abs(x)
        # However little the fit feels an unknown, the rows that hold it must still be met.
        limits = even.rounding(x[:, None], np.clip(margins, EPS * finest, finest)[:, None])[:, 0]
        if noise is None:
            margins, own = limits, self.row_rcond / 100 * abs(x)
        else:
            margins = np.where(even.is_used, np.minimum(margins + EPS * finest, limits), margins)
        return np.concatenate([margins, self.terms(margins + own)])

    def margins_at(self, point: Point) -> Array:
        return (
            self.margins(point.x, point.noise[: self.n]) if point.margins is None else point.margins
        )

    def crossed(self, point: Point, leeway: float = 1.0) -> Array:
        """Return the end at which the point breaks each constraint, or 0."""
        values, margins = self.values(point.x), leeway * self.margins_at(point)
        is_high, is_low = values - margins > self.upper, values + margins < self.lower
        return (is_high.view(np.int8) - is_low.view(np.int8)) * (point.active == 0)

    def wrong_signed(self, point: Point, *, faintly: bool = False) -> Array:
        """Return a mask of the constraints whose multipliers say that they should be released."""
        return (point.active * point.multipliers > (0 if faintly else point.noise)) & ~self.pinned

    def undecided(self, point: Point) -> Array:
        """Return a mask of the constraints that another minimiser might leave."""
        blur = 100 * (point.noise + point.error * self.units) + 4 * self.rounding * self.units
        is_weak = -point.active * point.multipliers <= blur
        return ((point.active == 0) | is_weak) & ~self.pinned


def scaled_ends(
    lower: Array, upper: Array, unit: float, units: Array | float = 1.0
) -> tuple[Array, Array]:
    """Multiply by `unit`, and drop the ends that are too far off to matter in their `units`."""
    with np.errstate(over="ignore"):
        lower, upper = unit * lower, unit * upper
        lower[lower * units < -_FAR], upper[upper * units > _FAR] = -np.inf, np.inf
    return lower, upper


@kernel
def _evaluate(K: Rows, x: Array, residual: Array, gradient: Array, sizes: Array) -> None:
    for i in range(residual.size):
        misfit, size = residual[i], abs(residual[i])
        for p in span(K.indptr[i], K.indptr[i + 1]):
            term = K.data[p] * x[K.indices[p]]
            misfit, size = misfit - term, size + abs(term)
        residual[i] = misfit
        for p in span(K.indptr[i], K.indptr[i + 1]):
            gradient[K.indices[p]] -= K.data[p] * misfit
            sizes[K.indices[p]] += abs(K.data[p]) * size
