"""Jacobians by finite differences, with steps that are checked against the function.

The slopes ``(f(x + d) − f(x))/d`` at k offsets, extrapolated to d = 0, give a derivative of order
k. What one more offset changes in that is its error, whether from rounding or from curvature.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._compiled.jit import Array, kernel
from ..._compiled.vectors import EPS, norm
from .groups import Groups
from .residuals import Residuals, Trial
from .stencil import Stencil
from .step_search import USABLE, Estimate, StepSearch, merged

#: The order of each scheme. A complex step has no rounding to balance against.
SCHEMES = {"2-point": 1, "3-point": 2, "cs": 0}
Map = Callable[[Any, Iterable[Array]], Iterable[Any]]

_SLACK = 30  # the factor by which an error may exceed the best that is usual for its order
_CHECK_EVERY = 16  # Jacobians, as a search that creeps may be doing so on noise
_GIVEN_ERROR = 1e-2  # up to which the caller's own step is kept


class Differences:
    """`given_steps` has the caller's relative steps, or zeros."""

    def __init__(
        self,
        residuals: Residuals,
        scheme: str,
        given_steps: Array,
        groups: Groups,
        box: tuple[Array, Array],
        mapper: Map,
    ) -> None:
        self._residuals, self._map, self.groups = residuals, mapper, groups
        self._stencil, self._is_given = Stencil(given_steps, box), given_steps > 0
        self._set_order(SCHEMES[scheme])
        self._is_sharp, self._until_check = False, 0
        #: The point, steps and slopes of the last Jacobian, if it is unchecked.
        self._last: tuple[Trial, Array, list[Array]] | None = None
        self._check = Estimate(*np.zeros((4, given_steps.size)))  # the last, without its entries
        self.is_noise = np.zeros(given_steps.size, bool)  #: the columns that it found all noise
        self.has_searched = False  #: whether it had to look for better steps

    def _set_order(self, order: int) -> None:
        self._order, self._relative_step = order, self._residuals.precision ** (1 / (order + 1))

    @property
    def usual_error(self) -> float:
        return self._residuals.precision / (self._relative_step if self._order else 1.0)

    @property
    def error(self) -> float:
        """A bound on the relative error of a Jacobian, where its steps are well chosen."""
        return min(max(3 * self._worst_error(), 10 * self.usual_error), 100 * self.usual_error)

    @property
    def measured_error(self) -> float:
        """The same for the Jacobian of the last check, whatever it found."""
        return min(10 * self._worst_error(), 0.01)

    @property
    def roughness(self) -> float:
        """The norm of the noise in f, as the last check saw it."""
        steps, _, norms, errors = self._check
        is_seen = (norms > 0) & (errors < USABLE)
        return float((errors[is_seen] * (steps * norms)[is_seen]).min()) if is_seen.any() else 0.0

    @property
    def has_rounding(self) -> bool:
        return self._order > 0

    @property
    def is_checked(self) -> bool:
        """Whether the error of the last Jacobian was measured."""
        return self._last is None

    def __call__(self, point: Trial) -> tuple[Any, Array]:
        """Return the Jacobian and its norms. It is checked now and then, and if a column fades."""
        groups, steps = self.groups, self._stencil.steps(point.x, self._relative_step)
        if not self._order:
            imaginary = groups.slopes(self._imaginary_parts, point.x, 0 * point.f, 1j * steps)
            return groups.matrix(imaginary), groups.norms(imaginary)
        offsets, evaluate = self._stencil.offsets(point.x, steps), self._values
        slopes = [groups.slopes(evaluate, point.x, point.f, d) for d in offsets[: self._order]]
        self._last = point, steps, slopes
        if self._until_check:
            self._until_check -= 1
            norms = groups.norms(entries := self._extrapolated(offsets, slopes))
            if not self._follow(point, steps, norms, is_checked=False):
                return groups.matrix(entries), norms
        return self.checked(point, is_final=False)

    def checked(self, point: Trial, *, is_final: bool) -> tuple[Any, Array]:
        """Do the same with steps whose error is measured, and changed if it is large.

        A final check looks as far as it must for the effect of an unknown that seems to have none.
        """
        if self._last is None or self._last[0] is not point:
            self._last = point, self._stencil.steps(point.x, self._relative_step), []
        (_, steps, slopes), self._last, self._until_check = self._last, None, _CHECK_EVERY
        precision = self._residuals.precision
        goal = 100 * precision if self._is_sharp else _SLACK * self.usual_error
        with np.errstate(all="ignore"):
            best = first = self._estimate(point, steps, slopes)
            self.is_noise = np.zeros(steps.size, bool)
            self.has_searched = norm(np.fmin(first.errors, 1)) > goal * math.sqrt(steps.size)
            if self.has_searched:
                is_kept = self._is_given & (not self._is_sharp)
                goals = np.where(is_kept, max(goal, _GIVEN_ERROR), goal)
                room, rounding = self._stencil.room(point.x), precision * _terms(point, first.norms)
                search = StepSearch(first, self.groups, point.x, room, rounding)
                best = search.run(partial(self._estimate, point), goals, is_far=is_final)
                self.is_noise = search.is_noise
            if (local := self._nearer(point, best)) is not None:
                best, self.has_searched = local, True
            if self.has_searched:
                self._stencil.remember(first.steps, best.steps, best.norms)
        self._follow(point, best.steps, best.norms, is_checked=True)
        self._check = Estimate(best.steps, np.zeros(0), best.norms, best.errors)
        return self.groups.matrix(best.entries), self.groups.norms(best.entries)

    def sharpen(self) -> bool:
        """From now on, use second order and the best steps. Return whether that is a change."""
        if self._is_sharp or not self._order:
            return False
        before, self._is_sharp, self._last = self._relative_step, True, None
        self._set_order(2)
        self._stencil.widen(self._relative_step / before)
        return True

    def _nearer(self, point: Trial, wide: Estimate) -> Estimate | None:
        """Return it mended, if a step that changes f by its whole size belies a much shorter one.

        Far beyond a bend, f can be straight again, and then its slope shows no error.
        """
        changes, terms = wide.steps * wide.norms, _terms(point, wide.norms)
        if not (is_far := changes > terms).any():
            return None
        near = self._estimate(
            point, np.where(is_far, wide.steps * self._relative_step * terms / changes, 0.0)
        )
        is_belied = is_far & (near.errors < _GIVEN_ERROR)
        is_belied &= self.groups.norms(near.entries - wide.entries) > USABLE * near.norms
        return merged(self.groups, is_belied, near, wide) if is_belied.any() else None

    def _worst_error(self) -> float:
        return max([EPS, *(error for error in self._check.errors.tolist() if error < USABLE)])

    def _follow(self, point: Trial, steps: Array, norms: Array, *, is_checked: bool) -> bool:
        sizes = _terms(point, norms), self._relative_step, self._residuals.precision
        return self._stencil.follow(steps, norms, *sizes, is_checked)

    def _estimate(self, point: Trial, steps: Array, known: Iterable[Array] = ()) -> Estimate:
        """Difference the columns whose step is not zero, with one offset more than usual."""
        slopes, groups, offsets = list(known), self.groups, self._stencil.offsets(point.x, steps)
        for d in offsets[len(slopes) : self._order + 1]:
            slopes.append(groups.slopes(self._guarded_values, point.x, point.f, d))
        usual = self._extrapolated(offsets, slopes[:-1])
        entries = self._extrapolated(offsets, slopes)
        norms = groups.norms(usual)
        errors = groups.norms(entries - usual) / norms
        if not all(is_usable := errors < USABLE):
            entries = np.where(groups.spread(is_usable), entries, usual)
        # Rows in which a change is lost altogether show no error.
        f = point.f if point.slope is None else point.slope * point.f
        rounding = self._residuals.precision * groups.norms_within(f)
        errors += np.minimum(rounding / (steps * norms), 0.1 * USABLE)
        return Estimate(steps, entries, norms, np.fmin(errors, np.inf))

    def _values(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self._residuals.read, self._map(self._residuals.call.bare, points))

    def _guarded_values(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self._residuals.read_guarded, self._map(self._residuals.call.guarded, points))

    def _imaginary_parts(self, points: Iterable[Array]) -> Iterator[Array]:
        results = self._map(self._residuals.call.bare, points)
        return (self._residuals.read(np.imag(values)) for values in results)

    def _extrapolated(self, offsets: Array, slopes: list[Array]) -> Array:
        """Return the slope at an offset of zero, by Neville's scheme."""
        if len(slopes) == 1:
            return slopes[0]
        early = self._extrapolated(offsets, slopes[:-1])
        late, gap = (
            self._extrapolated(offsets[1:], slopes[1:]),
            offsets[0] - offsets[len(slopes) - 1],
        )
        with np.errstate(all="ignore"):  # the Jacobian is checked afterwards
            return early + (late - early) * self.groups.spread(offsets[0] / (gap + (gap == 0)))


def _terms(point: Trial, norms: Array) -> float:
    """Return the size of what is added up in f, which sets its rounding."""
    return float(_largest_product(norms, point.x, norm(point.f)))


@kernel
def _largest_product(norms: Array, x: Array, largest: float) -> float:
    for j in range(x.size):
        if largest < norms[j] * abs(x[j]) < math.inf:
            largest = norms[j] * abs(x[j])
    return largest
