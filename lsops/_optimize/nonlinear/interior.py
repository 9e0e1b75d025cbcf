"""Bounds are approached from within, since a model is often undefined or flat on them."""

import numpy as np

from ..._compiled.jit import Array, kernel
from .linearization import Linearization
from .subproblem import Step, Subproblem

_GAP = 0.1  # the part of its distance from a bound that an unknown keeps
_STEADY = 1.5  # the factor within which a column stays, if nothing is singular at the bound


class Interior:
    """An unknown may land on a bound if the last step stopped short of it, and all went well."""

    def __init__(self, box: tuple[Array, Array]) -> None:
        self.box, n = box, box[0].size
        # For the last step, −1 or 1 where it was held back from a lower or an upper bound.
        self._pressed = np.zeros(n, int)
        self._is_pressed = False  # without which that is out of date
        self._held = np.zeros(n, int)  # the same for the end of the search
        self._may_land, self._is_barred = np.zeros(n, int), np.zeros(n, bool)

    def sides(self, x: Array) -> Array:
        """Return −1 where x is on its lower bound, and 1 on its upper."""
        return np.where(x == self.box[0], -1, x == self.box[1])

    def landings(self, x: Array, end: Array) -> Array:
        """Return the sides on which a move ends, for the unknowns that it moves."""
        return self.sides(end) * (end != x)

    def lands(self, x: Array, end: Array) -> bool:
        """Say whether there is any such unknown."""
        return bool(_lands(x, end, *self.box))

    def held_back(self, problem: Subproblem, x: Array, step: Step) -> Step:
        """Return the step, short of the bounds on which it may not land."""
        self._is_pressed = self.lands(x, step.x)
        self._held.fill(0)
        if not self._is_pressed:
            return step
        sides = self.landings(x, step.x)
        self._pressed = sides * (sides != self._may_land)
        if not self._pressed.any():
            return step
        short = step.x + _GAP * (x - step.x)
        held = problem.step_to(np.where(self._pressed, short, step.x), step.damping)
        return held if held.gain >= 0.9 * step.gain else problem.step_to(short, step.damping)

    def inside(self, x: Array, end: Array) -> Array:
        """Return the end of a further move from x, which lands on no bound."""
        end = np.clip(end, *self.box)
        return np.where(self.landings(x, end), end + _GAP * (x - end), end)

    def moved(self, norms_before: Array, norms: Array) -> None:
        if not self._is_pressed:
            self._may_land.fill(0)
            return
        is_steady = (norms <= _STEADY * norms_before) & (norms_before <= _STEADY * norms)
        self._may_land = self._pressed * (is_steady & ~self._is_barred)

    def refused(self, x: Array, end: Array, *, is_undefined: bool) -> None:
        self._may_land[:] = 0
        if is_undefined:
            self._is_barred |= self.landings(x, end) != 0

    def landed(self, at: Linearization, worth: float) -> Array | None:
        """Return x with the unknowns that end against a bound put on it, if there are any.

        They would cross it if they could, but the rest of the way gains less than `worth`.
        """
        x, slopes = at.point.x, abs(at.gradient)
        sides = -np.sign(at.gradient).astype(int)
        ahead = np.where(sides < 0, *self.box)
        gaps = np.where(np.isfinite(ahead), abs(ahead - x), 0.0)
        would_cross = (self._pressed * self._is_pressed == sides) | (
            slopes > gaps * at.model.norms * at.model.norms
        )
        self._held = sides * (would_cross & (gaps > 0) & (slopes * gaps <= worth))
        return np.where(self._held, ahead, x) if self._held.any() else None

    def active(self, x: Array) -> Array:
        """Return `sides`, counting those that end just inside, as fun fails on the bound."""
        return np.where(self._held, self._held, self.sides(x))


@kernel
def _lands(x: Array, end: Array, lower: Array, upper: Array) -> bool:
    count = 0
    for j in range(x.size):
        count += end[j] != x[j] and (end[j] == lower[j] or end[j] == upper[j])
    return count > 0
