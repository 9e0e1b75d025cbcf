"""The search for the step of each difference, between rounding below and curvature above.

The error is about ``a/h + b·hᵏ``, but levels off near 1 on both sides: where the change in f is
lost, and where the step jumps over a feature. So each column walks a ladder of steps, first the
likelier way, for as long as its error falls or it is still on such a level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array
from .groups import Groups
from .stencil import SHORTEST

USABLE = 0.2  #: the relative error up to which a difference says something of the derivative
_RUNG, _MOST_RUNGS = 30.0, 48  # enough to go the farthest, and then turn
_FARTHEST = 1e40  # times the size of x


class Estimate(NamedTuple):
    """A differenced Jacobian. All but the entries have a value for each column."""

    steps: Array
    entries: Array
    norms: Array
    errors: Array  #: relative


class StepSearch:
    """`room` is the longest step allowed, and `rounding` the norm of that expected in f."""

    def __init__(
        self, first: Estimate, groups: Groups, x: Array, room: Array, rounding: float
    ) -> None:
        self._first, self._groups, self._room, self._rounding = first, groups, room, rounding
        self._shortest, self._size = SHORTEST * abs(x), np.maximum(abs(x), 1.0)
        self._magnitude = np.where(x == 0, np.inf, abs(x))
        #: Whether f changes by as much however short the step, and no step gives a derivative.
        self.is_noise = np.zeros(x.size, bool)

    def run(self, estimate: Callable[[Array], Estimate], goals: Array, *, is_far: bool) -> Estimate:
        """Return the best columns. Only if `is_far` does a step that shows nothing exceed x."""
        first = best = last = self._first
        changes = first.steps * first.norms
        is_up = np.minimum(first.errors, 1) * changes <= 100 * self._rounding
        is_open, may_turn = (first.errors > goals) & (first.steps > 0), changes != 0
        may_turn &= first.errors > 1e-9  # below which a shorter step can hardly do better
        steps, norms = first.steps, first.norms
        for _ in range(_MOST_RUNGS):
            if not is_open.any():
                break
            factors = np.where(is_up, np.where(norms == 0, _RUNG**2, _RUNG), 1 / _RUNG)
            wanted = np.minimum(np.maximum(steps * factors, self._shortest), self._room)
            is_tried = is_open & (abs(wanted - steps) > 0.5 * steps)
            last = estimate(wanted * is_tried)
            is_better = is_tried & (last.errors < np.minimum(0.5 * best.errors, USABLE))
            best = merged(self._groups, is_better, last, best)
            # Beside a singularity at zero, the error is level for as long as the step dwarfs x.
            is_too_wide = ~is_up & (wanted > 0.1 * self._magnitude) & (best.errors > 0.1 * USABLE)
            goes_on = is_better | is_tried & is_too_wide
            if (is_level := is_tried & (best.errors >= USABLE)).any():
                is_steeper = last.norms > 3 * norms
                self.is_noise |= is_level & ~is_up & is_steeper
                may_widen = self._may_widen(last, is_far)
                goes_on = goes_on | is_level & np.where(is_up, may_widen, is_steeper)
            may_turn &= ~is_better
            turns = is_open & ~goes_on & may_turn
            steps, norms = (
                np.where(turns, first.steps, wanted),
                np.where(turns, first.norms, last.norms),
            )
            is_up, may_turn = is_up ^ turns, may_turn & ~turns
            is_open = (goes_on | turns) & (best.errors > goals)
        is_unusable = best.errors >= USABLE
        is_rounding = is_unusable & (changes <= 10 * self._rounding)
        self.is_noise &= is_unusable & ~is_rounding
        if is_rounding.any():
            zero = best._replace(entries=np.zeros(()), norms=np.zeros(()))
            best = merged(self._groups, is_rounding, zero, best)
        return best

    def _may_widen(self, last: Estimate, is_far: bool) -> Array:
        is_short = last.steps * _RUNG < self._size
        is_hidden = last.steps * last.norms <= 100 * self._rounding
        is_hidden &= is_far & (last.steps < _FARTHEST * self._size)
        return np.isfinite(last.norms) & (is_short | is_hidden)


def merged(groups: Groups, is_new: Array, new: Estimate, old: Estimate) -> Estimate:
    if not is_new.any():
        return old
    masks = is_new, groups.spread(is_new), is_new, is_new
    return Estimate(*map(np.where, masks, new, old))
