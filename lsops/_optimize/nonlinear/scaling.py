"""The scales D of the trust region ``‖Dp‖ ≤ radius``, and its first radius."""

import math

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array, kernel
from ..._compiled.vectors import norm
from .groups import DenseGroups, Groups, SparseGroups
from .linearization import Linearization
from .residuals import Residuals, Trial

# The part of its scale that an unknown keeps at a step that goes the way of the last. With none,
# one whose column fades can run away; with all, one that has far to go is held back for good.
_MEMORY = 0.8
_MOST_GROUPS = 40  # for which curvature is worth measuring, beside a Jacobian from formulas
_MOST_ROUNDS = 12
_FADED = 1e-3  # the part that a dead column keeps of its norm, relative to the residual
_MOST_REFUSALS = 12
_FIRST_RADIUS = 10  # at most, over the norm of the residual
_STALE = 100  # a spread in the ratios of the norms to the scales
_COLLAPSE = 30  # a fall in the residual beyond which the old scales belong to another problem


class Scaling:
    """Follows `x_scale`, or else the norms that the columns have lately had."""

    def __init__(self, at: Linearization, x_scale: Array | None) -> None:
        self._refusals, self._given = 0, None
        self._scale = np.zeros(at.point.x.size)
        self._dropped = self._scale, math.inf  # the scales before they were renewed, and the cost
        if x_scale is not None:
            self._given = (float((at.J.norms * x_scale).max(initial=0)) or 1.0) / x_scale
        self.include(at)

    @property
    def is_given(self) -> bool:
        return self._given is not None

    def renew(self, at: Linearization) -> None:
        """Keep only the present norms of the columns."""
        self._given, self._dropped = None, (self.lately(at), at.point.bulk)
        self._scale.fill(0.0)
        self.include(at)

    def lately(self, at: Linearization) -> Array:
        """Return the norms that the columns have had, or would have, at about this cost."""
        scale, bulk = self._dropped
        return np.maximum(self._scale, scale if at.point.bulk > 0.99 * bulk else 0.0)

    def include(self, at: Linearization) -> None:
        """Take in the norms of a new Jacobian at the same point."""
        self.follow(at, none := np.zeros(self._scale.size), none, 1.0)

    def follow(self, at: Linearization, change: Array, last_change: Array, left: float) -> None:
        """Do the same after a change in x that left this part of the residual."""
        natural, kept = np.empty(change.size), min(_COLLAPSE * left, 1.0)
        _follow(at.model.norms, change, last_change, kept, self._scale, natural)
        self.D = natural if self._given is None else self._given

    def refuses(
        self,
        before: Linearization,
        trial: Trial,
        norms: Array,
        residuals: Residuals,
        box: tuple[Array, Array] | None,
    ) -> bool:
        """Say whether a step leads to where f is flat, given the norms of the columns there.

        Some minima do lie there, so only the first few such steps are refused.
        """
        is_dead, least = np.empty(norms.size, bool), _FADED * math.sqrt(2 * trial.bulk)
        count = _mark_dead(norms, before.size, before.J.norms, least, is_dead)
        if not count or self._refusals == _MOST_REFUSALS:
            return False
        # At a turning point, as that of x², the column comes back to life further on.
        onward = is_dead * (trial.x - before.point.x)
        x = trial.x + onward
        if residuals.left > 0 and (box is None or ((box[0] < x) & (x < box[1]))[is_dead].all()):
            change = norm(residuals.probe(x).f - trial.f)
            if 0.25 * norm(before.J.norms * onward) < change < math.inf:
                return False
        self._refusals += 1
        return True

    def first_radius(
        self,
        at: Linearization,
        residuals: Residuals,
        groups: Groups | None,
        box: tuple[Array, Array] | None,
    ) -> float:
        """Return a radius, and scale each unknown so that its column changes little within it.

        Where the data dwarf the model, the linear model would have a rate grow as much as an
        amplitude must. Only their curvature tells them apart.
        """
        size = norm(at.r)
        self._scale.fill(0.0)
        self.include(at)
        reach = norm((self._scale if self._given is None else self._given) * at.point.x)
        groups = groups or _groups_of(at, is_needed=0 < reach < 0.1 * size)
        if self._given is not None or groups is None or not size:
            # An x0 of about zero says nothing of the distance to go.
            return reach if reach > 1e-3 * size else 1e5 * size
        radius = size if reach < 0.1 * size else min(reach, _FIRST_RADIUS * size)
        curvatures = _curvatures(at, residuals, groups, box, radius)
        if not curvatures.any():
            return 1e5 * size
        self._scale = np.maximum(self._scale, 0.9 * radius * curvatures)
        self.include(at)
        return radius


def is_stale(D: Array, at: Linearization) -> bool:
    """Say whether scales are so far from the norms of the columns that they can hide a step."""
    ratios = at.model.norms / D
    return bool(ratios.max() > _STALE * ratios.min(where=ratios > 0, initial=math.inf))


@kernel
def _follow(norms: Array, change: Array, last: Array, kept: float, scale: Array, D: Array) -> None:
    for j in range(norms.size):
        is_onward = (change[j] > 0 and last[j] > 0) or (change[j] < 0 and last[j] < 0)
        scale[j] = max(scale[j] * kept * (_MEMORY if is_onward else 1.0), norms[j])
        D[j] = scale[j] if scale[j] > 0 else 1.0


@kernel
def _mark_dead(norms: Array, size: float, before: Array, least: float, is_dead: Array) -> int:
    count = 0
    for j in range(norms.size):
        is_dead[j] = norms[j] * size < least * before[j]
        count += is_dead[j]
    return count


def _groups_of(at: Linearization, *, is_needed: bool) -> Groups | None:
    groups: Groups | None = None
    if isinstance(at.J.matrix, np.ndarray):
        groups = DenseGroups(*at.J.matrix.shape)
    elif is_needed and sp.issparse(at.J.source):
        rows = at.J.matrix.storage.matrix
        groups = SparseGroups(rows) if rows.lengths().max(initial=0) <= _MOST_GROUPS else None
    return groups if groups is not None and groups.count <= _MOST_GROUPS else None


def _curvatures(
    at: Linearization,
    residuals: Residuals,
    groups: Groups,
    box: tuple[Array, Array] | None,
    radius: float,
) -> Array:
    """Return the rate at which each column changes as its unknown moves, relative to its norm.

    It is zero for a column that stays as it is for as far as the radius allows.
    """
    x, norms, matrix = at.point.x, at.J.norms, at.J.matrix
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.storage.matrix.data
    curvatures, signs = np.zeros(x.size), np.where(at.gradient > 0, -1.0, 1.0)
    with np.errstate(all="ignore"):
        farthest = radius / at.model.norms
        if box is not None:
            farthest = np.minimum(farthest, 0.9 * np.where(signs < 0, x - box[0], box[1] - x))
        visible = 1e4 * at.precision * max(at.size, norm(norms * x)) / norms
        moves = np.minimum(farthest, np.maximum(abs(x) / 2, visible))
        moves = np.where((norms > 0) & (moves >= visible), signs * moves, 0.0)
        for _ in range(_MOST_ROUNDS):
            if residuals.left < 2 * groups.count:
                break
            slopes = groups.slopes(residuals.probe_values, x, at.point.f, moves)
            bends = groups.norms(slopes - entries) / norms
            if not _adjust(bends, moves, visible, farthest, curvatures):
                break
    return curvatures


@kernel
def _adjust(bends: Array, moves: Array, least: Array, farthest: Array, curvatures: Array) -> bool:
    """Change each move whose column bent too little or too much to tell; say if any is left."""
    is_open = False
    for j in range(moves.size):
        if moves[j] == 0:
            continue
        bend, length = bends[j] if bends[j] < 1 else 1.0, abs(moves[j])
        # A bend that no shorter move lessens is that of a kink or a wrong Jacobian.
        if bend <= 0.6 or curvatures[j] == 0:
            curvatures[j] = 2 * bend / length if bend > 0.01 else 0.0
        if bend > 0.6:
            farthest[j] = length = length / 10 if length > 10 * least[j] else 0.0
        elif bend <= 0.01 and length < farthest[j]:
            length = min(farthest[j], 0.2 * length / bend)
        else:
            length = 0.0
        moves[j] = math.copysign(length, moves[j])
        is_open |= length > 0
    return is_open
