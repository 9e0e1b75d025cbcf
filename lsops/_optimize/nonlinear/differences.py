"""Jacobians by finite differences, with steps that are checked against the function.

The slopes ``(f(x + d) − f(x))/d`` at k offsets, extrapolated to d = 0, give a derivative of order
k. What one more offset changes in that is its error, whether from rounding or from curvature.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, norm
from .groups import Groups
from .residuals import Residuals, Trial
from .step_search import USABLE, Estimate, StepSearch

#: The order of each scheme. A complex step has no rounding to balance against.
SCHEMES = {"2-point": 1, "3-point": 2, "cs": 0}
Map = Callable[[Any, Iterable[Array]], Iterable[Any]]

# Offsets, in steps. Simple ratios would let the rounding of a straight line cancel.
_BOTH_SIDES, _ONE_SIDE = (1.0, -0.618, 0.382), (1.0, 0.382, 0.618)
_SLACK = 30  # the factor by which an error may exceed the best that is usual for its order
_FAINT = 1e4  # a change in f, over its rounding, that calls for a check
_GIVEN_ERROR = 1e-2  # up to which the caller's own step is kept


class Differences:
    """A step is relative to x, between a floor and a ceiling that earlier Jacobians have set."""

    def __init__(
        self,
        residuals: Residuals,
        scheme: str,
        given_steps: Array,
        groups: Groups,
        box: tuple[Array, Array] | None,
        mapper: Map,
    ) -> None:
        self._residuals, self._box, self._map, self.groups = residuals, box, mapper, groups
        self._order, self._given, n = SCHEMES[scheme], given_steps, given_steps.size
        self._floor, self._ceiling = np.zeros(n), np.full(n, np.inf)
        #: For steps that had to be widened, their size and the change that they made in f.
        self._wide_steps, self._wide_changes = np.zeros(n), np.zeros(n)
        self._was_faint: Array | None = None
        self._is_sharp = False
        self.roughness = 0.0  #: the norm of the noise in f, as the last check saw it
        #: The steps and slopes at the last point, if they are unchecked.
        self._last: tuple[Trial, Array, list[tuple[Array, Array]]] | None = None
        #: The relative error of each column at the last check, and whether it was all noise.
        self._errors, self.is_noise = np.zeros(n), np.zeros(n, bool)

    @property
    def _relative_step(self) -> float:
        return float(self._residuals.precision ** (1 / (self._order + 1)))

    @property
    def usual_error(self) -> float:
        return self._residuals.precision / (self._relative_step if self._order else 1.0)

    @property
    def error(self) -> float:
        """A bound on the relative error of a Jacobian, where its steps are well chosen."""
        return min(
            max(3 * float(self._errors.max(initial=0)), 10 * self.usual_error),
            100 * self.usual_error,
        )

    @property
    def measured_error(self) -> float:
        """The same for the Jacobian of the last check, whatever it found."""
        worst = float(self._errors.max(initial=EPS, where=self._errors < USABLE))
        return min(10 * worst, 0.01)

    @property
    def has_rounding(self) -> bool:
        return self._order > 0

    @property
    def is_checked(self) -> bool:
        """Whether the error of the last Jacobian was measured."""
        return self._last is None

    def __call__(self, point: Trial) -> Any:
        """Return the Jacobian. It is checked at first, and when a column has become faint."""
        steps, groups = self._steps(point.x), self.groups
        if not self._order:
            changes = groups.changes(partial(self._changes, point, False), point.x, 1j * steps)
            return groups.matrix(changes / groups.spread(steps))
        offsets = self._offsets(point.x, steps, self._order)
        slopes = [self._slopes(point, offset, is_guarded=False) for offset in offsets]
        self._last = point, steps, slopes
        with np.errstate(all="ignore"):
            entries = self._extrapolated(slopes)
            norms = groups.norms(entries)
            is_clear = self._is_clear(point, steps, norms)
        if self._was_faint is None or not (is_clear | self._was_faint).all():
            return self.checked(point, is_final=False)
        return groups.matrix(entries)

    def checked(self, point: Trial, *, is_final: bool) -> Any:
        """Return the Jacobian from steps whose error is measured, and changed if it is large.

        A final check looks as far as it must for the effect of an unknown that seems to have none.
        """
        steps = self._steps(point.x)
        slopes: list[tuple[Array, Array]] = []
        if self._last is not None and self._last[0] is point:
            _, steps, slopes = self._last
        self._last = None
        goal = _SLACK * self.usual_error if not self._is_sharp else 100 * self._residuals.precision
        with np.errstate(all="ignore"):
            first = self._estimate(point, steps, slopes)
            goals = np.where(self._given > 0, max(goal, _GIVEN_ERROR), goal)
            best, self.is_noise = first, np.zeros(steps.size, bool)
            if not (first.errors <= goals).all():
                rounding = self._residuals.precision * _terms(point, first.norms)
                search = StepSearch(first, self.groups, point.x, self._room(point.x), rounding)
                best = search.run(partial(self._estimate, point), goals, is_far=is_final)
                self.is_noise = search.is_noise
                self._remember(first.steps, best)
            self._was_faint = ~self._is_clear(point, best.steps, best.norms)
        self._errors = np.where(best.norms > 0, best.errors, 0.0)
        misses = np.minimum(self._errors, 1) * best.steps * best.norms
        self.roughness = (
            float(misses.min(initial=np.inf, where=misses > 0)) if misses.any() else 0.0
        )
        return self.groups.matrix(best.entries)

    def sharpen(self) -> bool:
        """From now on, use second order and the best steps. Return whether that is a change."""
        if self._is_sharp or not self._order:
            return False
        before = self._relative_step
        self._is_sharp, self._order, self._last = True, 2, None
        self._ceiling *= self._relative_step / before
        self._floor *= self._relative_step / before
        return True

    def _steps(self, x: Array) -> Array:
        sizes, relative = abs(x), self._relative_step
        steps = np.maximum(relative * sizes, self._floor)
        if self._given.any():
            given = np.maximum(self._given * sizes, self._wide_steps)
            steps = np.where((self._given > 0) & (sizes + given > sizes), given, steps)
        steps[steps < 1e-300] = relative
        if not self._order:
            return steps
        steps = np.maximum(np.minimum(steps, self._ceiling), 2e-15 * sizes)
        return steps if self._box is None else np.minimum(steps, self._room(x))

    def _room(self, x: Array) -> Array | float:
        """Return the longest step that stays well within the bounds."""
        return np.inf if self._box is None else np.maximum(x - self._box[0], self._box[1] - x) / 2

    def _is_clear(self, point: Trial, steps: Array, norms: Array) -> Array:
        """Say which changes stand well above the rounding of f, and set the floor to keep it so."""
        terms, relative = _terms(point, norms), self._relative_step
        wanted = np.maximum(0.1 * relative * terms, self._wide_changes) / norms
        self._floor = np.fmin(wanted, np.maximum(self._wide_steps, relative))
        return steps * norms > _FAINT * self._residuals.precision * terms

    def _remember(self, before: Array, best: Estimate) -> None:
        is_wider, is_narrower = best.steps > before, best.steps < before
        self._ceiling[is_wider], self._ceiling[is_narrower] = np.inf, best.steps[is_narrower]
        self._wide_steps[is_wider], self._wide_steps[is_narrower] = best.steps[is_wider], 0.0
        self._wide_changes[is_wider] = (best.steps * best.norms)[is_wider]

    def _estimate(
        self, point: Trial, steps: Array, known: Iterable[tuple[Array, Array]] = ()
    ) -> Estimate:
        """Difference the columns whose step is not zero, with one offset more than usual."""
        slopes, groups = list(known), self.groups
        for offset in self._offsets(point.x, steps, self._order + 1)[len(slopes) :]:
            slopes.append(self._slopes(point, offset, is_guarded=True))
        usual, better = self._extrapolated(slopes[:-1]), self._extrapolated(slopes)
        norms = groups.norms(usual)
        errors = groups.norms(better - usual) / norms
        if (is_usable := errors < USABLE).all():
            entries = better
        else:
            entries = np.where(groups.spread(is_usable), better, usual)
        # Rows in which a change is lost altogether show no error.
        f = point.f if point.slope is None else point.slope * point.f
        errors += np.minimum(self._residuals.precision * norm(f) / (steps * norms), 0.1 * USABLE)
        return Estimate(steps, entries, norms, np.fmin(errors, np.inf))

    def _offsets(self, x: Array, steps: Array, count: int) -> list[Array]:
        """Return offsets that stay within the bounds, and that are exact when added to x."""
        if self._box is None:
            ahead = np.copysign(steps, x)
            return [(x + part * ahead) - x for part in _BOTH_SIDES[:count]]
        below, above = x - self._box[0], self._box[1] - x
        has_room = np.minimum(below, above) > 2 * steps
        ahead = np.copysign(steps, np.where(has_room, x, above - below))
        parts = zip(_BOTH_SIDES[:count], _ONE_SIDE, strict=False)
        return [(x + np.where(has_room, both, one) * ahead) - x for both, one in parts]

    def _slopes(self, point: Trial, offsets: Array, *, is_guarded: bool) -> tuple[Array, Array]:
        entries = self.groups.changes(partial(self._changes, point, is_guarded), point.x, offsets)
        with np.errstate(all="ignore"):  # the Jacobian is checked afterwards
            entries /= self.groups.spread(np.where(offsets, offsets, np.inf))
        return offsets, entries

    def _changes(self, point: Trial, is_guarded: bool, points: Iterable[Array]) -> Iterator[Array]:
        residuals = self._residuals
        for values in self._map(residuals.call.guarded if is_guarded else residuals.call, points):
            if self._order:
                yield residuals.read(values, is_guarded=is_guarded) - point.f
            else:
                yield residuals.read(np.imag(values))

    def _extrapolated(self, slopes: list[tuple[Array, Array]]) -> Array:
        """Return the slope at an offset of zero, by Neville's scheme."""
        if len(slopes) == 1:
            return slopes[0][1]
        first, gap = slopes[0][0], slopes[0][0] - slopes[-1][0]
        early, late = self._extrapolated(slopes[:-1]), self._extrapolated(slopes[1:])
        return early + (late - early) * self.groups.spread(first / np.where(gap, gap, np.inf))


def _terms(point: Trial, norms: Array) -> float:
    """Return the size of what is added up in f, which sets its rounding."""
    return float(np.fmax.reduce(norms * abs(point.x), initial=norm(point.f)))
