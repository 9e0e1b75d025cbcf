"""Where differences are taken: the step of each unknown, and its offsets within the bounds.

These are kernels, since a small fit notices every call of NumPy.
"""

import math

import numpy as np

from ..._compiled.jit import Array, kernel, strict_kernel

SHORTEST = 2e-15  #: a step, relative to x
# Offsets, in steps. Simple ratios would let the rounding of a straight line cancel.
_BOTH_SIDES, _ONE_SIDE = (1.0, -0.618, 0.382), (1.0, 0.382, 0.618)
_FAINT = 1e4  # a change in f, over its rounding, that calls for a check
_FLOOR, _CEILING, _WIDE_STEP, _WIDE_CHANGE, _GIVEN = range(5)


class Stencil:
    """A step is relative to x, between a floor and a ceiling that earlier Jacobians have set.

    `given` has the caller's relative steps, or zeros.
    """

    def __init__(self, given: Array, box: tuple[Array, Array]) -> None:
        self._box = np.array(box, float)
        #: With, for a step that had to be widened, its size and the change that it made in f.
        self._limits = np.zeros((5, given.size))
        self._limits[_CEILING], self._limits[_GIVEN] = np.inf, given
        self._is_faint = np.zeros(given.size, bool)  # as of the last check

    def steps(self, x: Array, relative: float) -> Array:
        _choose_steps(x, relative, self._limits, self._box, steps := np.empty(x.size))
        return steps

    def room(self, x: Array) -> Array:
        """Return the longest steps that stay well within the bounds."""
        return np.maximum(x - self._box[0], self._box[1] - x) / 2

    def offsets(self, x: Array, steps: Array) -> Array:
        """Return three rows of offsets, which are exact when added to x."""
        _place(x, steps, self._box, offsets := np.empty((3, x.size)))
        return offsets

    def follow(
        self, steps: Array, norms: Array, terms: float, relative: float, unit: float, check: bool
    ) -> bool:
        """Set floors that keep each change in f above `unit`, the relative rounding of its terms.

        Return whether a column has become faint since the last `check`.
        """
        limits, is_faint = self._limits, self._is_faint
        return bool(_set_floors(steps, norms, terms, relative, unit, check, limits, is_faint))

    def remember(self, before: Array, steps: Array, norms: Array) -> None:
        """Keep to steps that a search has found better than those `before`."""
        limits, is_wider, is_narrower = self._limits, steps > before, steps < before
        limits[_CEILING, is_wider], limits[_CEILING, is_narrower] = np.inf, steps[is_narrower]
        limits[_WIDE_STEP, is_wider], limits[_WIDE_STEP, is_narrower] = steps[is_wider], 0.0
        limits[_WIDE_CHANGE, is_wider] = (steps * norms)[is_wider]

    def widen(self, factor: float) -> None:
        self._limits[[_FLOOR, _CEILING]] *= factor


@kernel
def _choose_steps(x: Array, relative: float, limits: Array, box: Array, steps: Array) -> None:
    for j in range(x.size):
        size = abs(x[j])
        step = max(limits[_GIVEN, j] * size, limits[_WIDE_STEP, j])
        if limits[_GIVEN, j] == 0 or size + step == size:
            step = max(relative * size, limits[_FLOOR, j])
        step = max(min(step if step > 1e-300 else relative, limits[_CEILING, j]), SHORTEST * size)
        steps[j] = min(step, max(x[j] - box[0, j], box[1, j] - x[j]) / 2)


@strict_kernel
def _place(x: Array, steps: Array, box: Array, offsets: Array) -> None:
    for j in range(x.size):
        below, above = x[j] - box[0, j], box[1, j] - x[j]
        has_room = min(below, above) > 2 * steps[j]
        ahead = math.copysign(steps[j], x[j] if has_room else above - below)
        for k in range(3):
            offsets[k, j] = (x[j] + ahead * (_BOTH_SIDES[k] if has_room else _ONE_SIDE[k])) - x[j]


@kernel
def _set_floors(
    steps: Array,
    norms: Array,
    terms: float,
    relative: float,
    unit: float,
    is_checked: bool,
    limits: Array,
    is_faint: Array,
) -> bool:
    has_faded = False
    for j in range(steps.size):
        floor = max(0.1 * relative * terms, limits[_WIDE_CHANGE, j]) / norms[j]
        most = max(limits[_WIDE_STEP, j], relative)
        limits[_FLOOR, j] = floor if floor < most else most
        is_clear = _FAINT * unit * terms < steps[j] * norms[j] < math.inf
        has_faded |= not (is_clear or is_faint[j])
        if is_checked:
            is_faint[j] = not is_clear
    return has_faded
