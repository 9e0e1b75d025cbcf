"""Iterative refinement (Björck, 1967): ``x ← x + solve(residual(x))``, for any inexact solve."""

from collections.abc import Callable, Sequence

import numpy as np

from .._compiled.jit import Array, kernel
from .._compiled.vectors import EPS

_STALLED = 0.7  # the ratio of successive corrections at which refinement has stopped paying
_ACCEPTABLE = 1e-11


def refine(
    parts: Sequence[Array],
    correction: Callable[..., Sequence[Array]],
    steps: int,
    test: "Convergence | None" = None,
) -> bool:
    """Add `correction` to the parts of a solution, in place; say whether it passed the test.

    With no test, all the steps are taken, and nothing is measured or compiled.
    """
    for step in range(steps):
        changes = correction(*parts)
        for part, change in zip(parts, changes, strict=True):
            part += change
        if test is not None and (verdict := test(changes, parts, step, steps)) is not None:
            return verdict
    return test is None


class Convergence:
    """Judges corrections by the norms that `measure` takes of them: a row for each kind of norm.

    `contraction` estimates the relative error of one solve. `floor` gives the size below which
    the solution has no digits to gain.
    """

    def __init__(
        self,
        measure: Callable[..., Array],
        contraction: float,
        target: float = EPS,
        floor: Callable[..., Array | float] = lambda *parts: 0.0,
    ) -> None:
        self._measure, self._rates, self._floor = measure, (float(contraction), target), floor
        self.error = np.inf  #: the relative size of the last correction, after a failure

    def __call__(
        self, changes: Sequence[Array], parts: Sequence[Array], step: int, steps: int
    ) -> bool | None:
        """Say whether refinement has succeeded, or return None to go on."""
        change, size = self._measure(*changes), self._measure(*parts)
        if not step:
            self._previous, self._settled = np.full(size.shape, np.inf), np.zeros(size.shape, bool)
        previous, settled, self._previous = self._previous, self._settled, change
        if _settle(change, size, previous, *self._rates, settled):
            return True
        # The first corrections of r and x feed each other, and may not shrink at once.
        stalled = ~(change < _STALLED * previous) & ((step > 1) | (change <= _ACCEPTABLE * size))
        if not (settled | stalled).all() and step < steps - 1:
            return None
        if (settled[0] | (change[0] <= _ACCEPTABLE * size[0] + self._floor(*parts))).all():
            return True
        # Near the limit of a method, corrections shrink unevenly, from one stall to the next.
        before, self.error = self.error, np.max(change[0] / size[0])
        return None if self.error < before / 10 else False


@kernel
def _settle(
    change: Array, size: Array, previous: Array, contraction: float, target: float, settled: Array
) -> bool:
    """Mark the norms whose next change will be within the target; say whether all are marked."""
    is_done = True
    for i in range(size.shape[0]):
        for j in range(size.shape[1]):
            error = change[i, j] / size[i, j]
            rate = max(change[i, j] / previous[i, j], error, contraction)
            settled[i, j] |= change[i, j] <= EPS * size[i, j] or rate * error <= target
            is_done &= settled[i, j]
    return is_done
