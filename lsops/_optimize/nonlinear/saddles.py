"""A look along the directions that the Jacobian has lost, where only curvature can lower the cost.

Two terms that are equal, a squared amplitude at zero and a rate so large that its term has died
all give a point with no gradient that need not be a minimum.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from ..._compiled.jit import Array, kernel
from ..._compiled.vectors import noise, norm
from .linearization import Linearization
from .residuals import Residuals, Trial
from .steps import DampedSteps

_LOST = 1e-3  # a singular value, for unit columns
_MOST_DIRECTIONS, _RANDOM_DIRECTIONS = 8, 2
_FEW = 32  # unknowns
_FELT = 1e-3  # a change in the residual, or a rise in the cost, relative to it
_LEAP = 1e-3  # the part that an unknown keeps, at the far end of a valley
_DECADES = 40  # over which a walk looks for a change, either way

#: Gives the point at a distance of about 10ᵏ.
Path = Callable[[float], Array]


class SaddleSearch:
    """Looks for a point whose cost is lower by `worth`."""

    def __init__(
        self,
        at: Linearization,
        residuals: Residuals,
        box: tuple[Array, Array] | None,
        start: Array,
        worth: float,
    ) -> None:
        self._at, self._residuals, self._box, self._worth = at, residuals, box, worth
        x, norms = at.point.x, at.model.norms
        self._sizes, self._is_dead = np.empty(x.size), np.empty(x.size, bool)
        self._is_unmoved, is_few = np.empty(x.size, bool), x.size <= _FEW
        _classify(x, start, norms, at.size, is_few, self._sizes, self._is_dead, self._is_unmoved)
        self._dead = (
            self._is_dead if box is None else self._is_dead & (box[0] < box[1])
        ).nonzero()[0]
        self.null_vectors: list[Array] = []
        #: Whether nothing at all has changed f, though something may move.
        self.is_flat = self._dead.size > 0 and not np.count_nonzero(norms)
        self.is_cut_short = False  #: whether the evaluations ran out
        self._best: Trial | None = None
        self._fall = 0.0

    def find_null_vectors(self, steps: DampedSteps) -> None:
        """`steps` has solved for a full step."""
        at, may_move = self._at, self._at.free
        if at.is_held and self._box is not None:  # a bound that bears no load holds nothing
            is_slack = abs(at.gradient) <= _LOST * _LOST * at.size * at.model.norms
            may_move = may_move | is_slack & (self._box[0] < self._box[1])
        self.null_vectors = list(self._null_vectors(steps, may_move & ~self._is_dead))

    def run(self, *, is_stationary: bool) -> Trial | None:
        x, moves = self._at.point.x, []
        # A symmetry can hold an unknown still, even at a maximum.
        for j in (self._is_unmoved & self._at.free).nonzero()[0] if is_stationary else ():
            self._probe(x + 0.1 * self._sizes * (np.arange(x.size) == j))
        for direction in itertools.chain(self._coordinates(), self.null_vectors):
            moves.append(self._walk_both_ways(direction))
            if self._best is not None:
                return self._best
        if not moves:
            return self._best
        dead = self._dead[x[self._dead] != 0]
        for chosen in dead[:, None] if dead.size <= _MOST_DIRECTIONS else [dead]:
            self._walk(self._towards_zero(chosen))
        if self._best is None and len(moves) > 1:
            for direction in self._mixtures(moves[:_MOST_DIRECTIONS]):
                self._walk_both_ways(direction)
        if self._best is None and self._box is not None and x.size <= _FEW:
            self._leave_bounds(*self._box)
        return self._best

    def leaps(self) -> Iterator[tuple[int, Array]]:
        """Yield each unknown of the weakest null vector, and x with that one far smaller."""
        x, box = self._at.point.x, self._box
        for direction in self.null_vectors[:1] if x.size <= _FEW else ():
            rates = direction / np.where(x == 0, np.inf, x)
            for j in np.flatnonzero(abs(rates) > 0.1 * abs(rates).max())[:_MOST_DIRECTIONS]:
                alone = np.where(np.arange(x.size) == j, _LEAP * x, x)
                if self._residuals.left > 0 and (box is None or box[0][j] < alone[j] < box[1][j]):
                    yield j, alone

    def _leave_bounds(self, lower: Array, upper: Array) -> None:
        """Where a bound has killed an unknown, another value of that may turn the gradient."""
        x, sizes = self._at.point.x, self._sizes
        held = ((x == lower) | (x == upper)) & (lower < upper) & ~self._is_dead
        for j, dead, way in itertools.product(held.nonzero()[0], self._dead, (-1, 1)):
            end = x.copy()
            end[j] += _FELT * sizes[j] * (1 if x[j] == lower[j] else -1)
            room = x[dead] - lower[dead] if way < 0 else upper[dead] - x[dead]
            end[dead] += way * min(0.99 * room, 10 * sizes[dead])
            self._probe(end)

    def _coordinates(self) -> Iterator[Array]:
        """Yield the unknowns that have no effect: each if they are few, and all at once."""
        x, dead = self._at.point.x, self._dead
        if dead.size <= _MOST_DIRECTIONS:
            yield from (1.0 * (np.arange(x.size) == j) for j in dead)
        if dead.size > 1:
            inwards = 1.0 if self._box is None else np.where(x == self._box[1], -1.0, 1.0)
            for weights in 1.0, noise(dead.size, 1, float)[:, 0]:
                direction = np.zeros(x.size)
                direction[dead] = (self._sizes * inwards)[dead] * weights
                yield direction

    def _null_vectors(self, steps: DampedSteps, live: Array) -> Iterator[Array]:
        """Yield those of the live columns: a basis if the columns are few, or else some."""
        J, count = self._at.model, np.count_nonzero(live)
        scales = live / (J.norms + ~live)
        if steps.is_dense and count > 1 and live.size <= _FEW:
            array = J.array * scales
            gram = array.T @ array
            gram.flat[:: live.size + 1] = 1.0  # which leaves out the other columns
            squares, vectors, _ = lapack.dsyev(gram)
            for k in range(min(live.size, _MOST_DIRECTIONS)):
                if squares[k] < _LOST**2:
                    yield scales * vectors[:, k]
        elif count > 1 and steps.may_be_singular:
            for z in scales * noise(live.size, _RANDOM_DIRECTIONS, float).T:
                direction = live * (z + steps.solve(0.0, J.dot(z)) / steps.D)
                if norm(J.norms * direction) > _LOST:
                    yield direction

    def _towards_zero(self, chosen: Array) -> Path:
        def path(k: float) -> Array:
            x = self._at.point.x.copy()
            x[chosen] /= 1 + 10.0**k
            return x

        return path

    def _walk_both_ways(self, direction: Array) -> Array:
        """Return a modest move along the direction, which f barely feels."""
        x, unit = self._at.point.x, direction / abs(direction / self._sizes).max()
        ahead = self._walk(lambda k: x + 10.0**k * unit)
        behind = self._walk(lambda k: x - 10.0**k * unit)
        return (1 if ahead >= behind else -1) * 10.0 ** min(max(ahead, behind), -1) * unit

    def _walk(self, path: Path) -> float:
        """Find how far f stays as it is, and go on until the cost rises. Return that exponent.

        No scale is known along a lost direction, so it is bracketed, and then bisected.
        """
        at = self._at

        def is_felt(k: float) -> bool:
            trial = self._probe(path(k))
            return trial is None or not norm(at.residual_at(trial) - at.r) <= _FELT * at.size

        low, high, k, stride = -math.inf, math.inf, -2.0, 1.0
        while high - low > 1:
            low, high = (low, k) if is_felt(k) else (k, high)
            if low == _DECADES or high == -_DECADES:
                return k
            stride *= 2
            k = high - stride if low == -math.inf else min(low + stride, (low + high) / 2)
            k = min(max(k, -_DECADES), _DECADES)
        for k in high + np.arange(1, 25) / 3:
            trial = self._probe(path(k))
            if trial is None or at.fall_to(trial) < self._fall - _FELT * at.point.bulk:
                break
        return low

    def _mixtures(self, moves: list[Array]) -> Iterator[Array]:
        """Yield the mixture of some moves along which the cost curves down most, if it does."""
        rises = np.zeros((len(moves), len(moves)))
        for i, j in itertools.combinations_with_replacement(range(len(moves)), 2):
            trial = self._probe(self._at.point.x + (moves[i] + moves[j]) / 2)
            if trial is not None and trial.cost < math.inf:
                rises[i, j] = rises[j, i] = -self._at.fall_to(trial)
        own = rises.diagonal() / 2
        values, vectors = np.linalg.eigh(2 * rises - own - own[:, None])
        if values[0] < 0 and (direction := vectors[:, 0] @ moves).any():
            yield direction

    def _probe(self, x: Array) -> Trial | None:
        """Evaluate, unless that reaches a bound, and keep the best point."""
        at, box, move = self._at, self._box, x - self._at.point.x
        if box is not None and ((move != 0) & ((x <= box[0]) | (x >= box[1]))).any():
            return None
        if self._residuals.left <= 0:
            self.is_cut_short = True
            return None
        trial = self._residuals.probe(x) if move.any() else at.point
        self.is_flat = self.is_flat and np.array_equal(trial.f, at.point.f)
        # Far along a null vector, terms that cancel can lower the cost by their rounding.
        rounding = 10 * at.precision * norm(at.model.norms * move) * at.size
        if (fall := at.fall_to(trial)) > max(self._fall, self._worth, rounding):
            self._best, self._fall = trial, fall
        return trial


@kernel
def _classify(
    x: Array,
    start: Array,
    norms: Array,
    residual: float,
    is_few: bool,
    sizes: Array,
    is_dead: Array,
    is_unmoved: Array,
) -> None:
    """Find a natural size for each unknown, whether it has no effect, and whether it has moved."""
    for j in range(x.size):
        # Among many unknowns, some are near zero by chance, and yet have their effect.
        size = abs(x[j]) if is_few and x[j] != 0 else max(abs(x[j]), 1.0)
        is_dead[j] = norms[j] * size <= _LOST * _LOST * residual
        # Beside an offset, x says nothing of the distance over which f changes.
        sizes[j] = max(size, 1.0) if is_dead[j] else min(size, residual / norms[j])
        is_unmoved[j] = is_few and not is_dead[j] and abs(x[j] - start[j]) <= 1e-6 * sizes[j]
