"""The tolerances: when the search may have ended, and what a failure to go on then means."""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, norm
from .linearization import Linearization
from .residuals import Trial
from .subproblem import Step

STALLED, OUT_OF_EVALUATIONS, GTOL, FTOL, XTOL, BOTH = range(-1, 5)
#: Parts of the predicted gain: below the first the radius shrinks, and above the second it grows.
POOR, GOOD, ENOUGH = 0.25, 0.75, 1e-4
STEEP = 1e-2  #: a cosine, between a column and the residual, that no minimum has


class Tolerances(NamedTuple):
    ftol: float
    xtol: float
    gtol: float
    evaluations: float


class Stopping:
    """A status from here is a proposal. It stands once no step is found that gains `worth`."""

    def __init__(self, tolerances: Tolerances, start: Trial) -> None:
        self._ftol, self._xtol = max(tolerances.ftol, EPS), max(tolerances.xtol, EPS)
        self._gtol, self._start = tolerances.gtol, start

    def worth(self, at: Linearization) -> float:
        """Return the least fall in the cost for which the search goes on."""
        return max(10 * self._ftol, self._gtol**2, 1e4 * EPS) * at.point.bulk

    def at_point(self, at: Linearization) -> int | None:
        return GTOL if at.cosine(at.model.norms) <= self._gtol else None

    def after_step(self, at: Linearization, D: Array, step: Step, ratio: float) -> int | None:
        """Judge a step from `at`, which gained this part of what it promised."""
        if step.damping and ratio > GOOD:  # only the radius kept the step small
            return None
        xtol, bulk = self._xtol, at.point.bulk
        is_flat = max(abs(ratio), 1) * step.gain <= self._ftol * bulk
        size = norm(D * at.point.x)
        # Beside an x with a large offset, a step can be short and still matter.
        is_still = step.length <= xtol * (size + xtol * at.size) and (
            step.gain <= math.sqrt(xtol) * bulk
            or bulk - ratio * step.gain <= xtol * xtol * self._start.bulk
            or step.length <= 10 * at.precision * size
        )
        if not (is_flat or is_still):
            return None
        is_creeping = step.damping and ratio > ENOUGH and step.gain > 100 * EPS * bulk
        if is_creeping and at.cosine(D) > STEEP and not self.may_be_noise(at):
            return None
        return BOTH if is_flat and is_still else FTOL if is_flat else XTOL

    def is_exact(self, at: Linearization, roundings: float = 4) -> bool:
        """Say whether each residual is within so many roundings of its terms."""
        if at.point.bulk > self._xtol**2 * self._start.bulk:
            return False
        return not at.point.cost or _is_within(at.point.f, roundings * at.precision, at.terms)

    def is_short(self, at: Linearization, step: Step) -> bool:
        """Say whether each unknown moves by less than `xtol` of itself, or to no effect."""
        change = step.x - at.point.x
        change[abs(change) <= self._xtol * abs(at.point.x)] = 0
        return not change.any() or _is_within(at.J.dot(change), 1e3 * at.precision, at.terms)

    def promises_nothing(self, at: Linearization, step: Step) -> bool:
        """Say whether a full step is within the tolerances."""
        bulk, xtol = at.point.bulk, self._xtol
        if step.gain <= self.worth(at):
            return True
        is_small = step.gain <= math.sqrt(xtol) * bulk or bulk <= xtol * xtol * self._start.bulk
        return is_small and self.is_short(at, step)

    def may_be_noise(self, at: Linearization) -> bool:
        """Say whether the residual has fallen so far that its direction may mean nothing."""
        part, f = at.precision**0.375, at.point.f
        if at.point.bulk > part * part * self._start.bulk:
            return False
        # Where x has fallen to zero, only the start hints at the size of the constants in fun.
        has_vanished = at.point.bulk <= (100 * at.precision) ** 2 * self._start.bulk
        return _is_within(f, 10 * part, at.terms) or (
            has_vanished and _is_within(f, 100 * at.precision, at.J.terms(self._start.x))
        )

    def is_stalled(self, at: Linearization, full: Step, roughness: float, is_steep: bool) -> bool:
        """Say whether this is no minimum, given that nothing came of what a full step promised.

        The promise may be within the `roughness` of fun. It is also empty at a minimum where the
        Jacobian is singular, but there the cost is not steep.
        """
        spread = at.size / math.sqrt(max(at.r.size, 1))
        if full.gain <= 10 * roughness * (roughness + spread):
            return False
        return is_steep and not (self.is_short(at, full) or self.may_be_noise(at))


def _is_within(values: Array, part: float, terms: Array) -> bool:
    """Compare row by row, so that a heavy one hides nothing. Light ones count as the median."""
    middle = terms.size // 2
    return bool(
        (abs(values) <= part * np.maximum(terms, np.partition(terms, middle)[middle])).all()
    )
