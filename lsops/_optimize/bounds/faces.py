"""Minimising on a face: the interface, and the two quick ways that do not check their answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import norm
from ..._operators.columns import columns_of
from ..normal import Inverse, NormalMatrix
from ..rough import rough_solve
from .model import Guess, Model, Point

#: Takes x and a force on each limit, and returns a change in x.
Barrier = Callable[[Array, Array], Array]

_LEAST_SHIFT = 1e-10  # which keeps a singular normal matrix clear of rounding
_TRUSTED = 1e-10  # the least eigenvalue at which refinement gains five digits a step
_SWEEPS = 20
_LONGEST_RUN = 400  # iterations


class OutOfStepsError(Exception):
    """The caller's limit on the steps was reached, at the x that is the argument."""


@dataclass
class Tally:
    """Counts the work."""

    tick: Callable[[int], Any] | None = None
    limit: float = math.inf
    steps: int = 0  #: changes of face
    solves: int = 0
    iterations: int = 0
    longest: int = 0  #: the most iterations of one solve
    notes: list[str] = field(default_factory=list)

    def step(self, x: Array) -> None:
        if self.steps >= self.limit:
            raise OutOfStepsError(x)
        self.steps += 1

    def solved(self, iterations: int = 0) -> None:
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations
        self.longest = max(self.longest, iterations)
        if self.tick is not None:
            self.tick(max(iterations, 1))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class Faces:
    """A way to minimise on faces."""

    name: str
    tally: Tally
    tolerance: float  #: a change in the fit that is not worth another step
    is_exact = False  #: whether one step reaches the minimiser, and says how well

    def step(self, model: Model, start: Guess, shift: float, *, roughly: bool = False) -> Point:
        """Minimise on the face, paying ``shift·‖norms·(x − start.x)‖²`` for the distance."""
        raise NotImplementedError

    def barrier(self, model: Model, weights: Array) -> Barrier:
        """Prepare Newton steps that hold only the pinned limits, and have springs on the rest.

        Weights and forces are in the `units` of the limits.
        """
        raise NotImplementedError


class CholeskyFaces(Faces):
    """Steps from the normal matrix, for bounds alone. A repeated step refines the last."""

    name, tolerance = "cholesky", 1e-11

    def __init__(self, normal: NormalMatrix, tally: Tally) -> None:
        self.normal, self.tally = normal, tally
        self._factored: tuple[Array, float, Inverse, bool] | None = None
        self._anchor: tuple[Model, Array, Array, Array] | None = None

    def relaxed(self, model: Model, x: Array) -> Guess:
        """Improve x by sweeps that move one unknown at a time, and cost far less than a step."""
        norms, gradient = model.norms, self._gradient(model, x)[0]
        scaled, lower, upper = norms * x, norms * model.lower, norms * model.upper
        self.normal.relax(scaled, gradient / norms, lower, upper, _SWEEPS)
        side = np.where(scaled <= lower, -1, scaled >= upper).astype(np.int8)
        if (side != model.touching(x).side).any():
            self.tally.step(x)
        return Guess(scaled / norms, side)

    def step(self, model: Model, start: Guess, shift: float, *, roughly: bool = False) -> Point:
        x = model.placed(start.x, start.side)
        gradient = self._gradient(model, x)[0]
        change = self._inverse(start.side == 0, shift)[0].solve(gradient)
        x -= change
        moved = math.sqrt(abs(np.sum(change * gradient)))
        self.tally.solved()
        return Point(x, start.side, *self._gradient(model, x, afresh=not shift), moved, moved)

    def barrier(self, model: Model, weights: Array) -> Barrier:
        self._factored = None
        inverse = self._regular(~model.pinned, weights)[0]
        self.tally.solved()
        return lambda x, force: inverse.solve(model.norms * force - self._gradient(model, x)[0])

    def is_trusted(self, free: Array) -> bool:
        """Say whether these columns are so independent that squaring them hides nothing."""
        inverse, is_unshifted = self._inverse(free, 0.0)
        return is_unshifted and inverse.least_eigenvalue() > _TRUSTED

    def _inverse(self, free: Array, shift: float) -> tuple[Inverse, bool]:
        known = self._factored
        if known is None or known[1] != shift or (known[0] != free).any():
            self._factored = known = None  # so that there are never two factors
            self._factored = known = (free, shift, *self._regular(free, shift))
        return known[2:]

    def _regular(self, free: Array, shift: Array | float) -> tuple[Inverse, bool]:
        extra = 0.0
        while (inverse := self.normal.factor(free, shift + extra)).is_singular:
            extra = max(100 * extra, _LEAST_SHIFT)
        return inverse, not extra

    def _gradient(self, model: Model, x: Array, *, afresh: bool = False) -> tuple[Array, Array]:
        """Return it and its noise, from a pass over K or else from the last such pass."""
        if afresh or self._anchor is None or self._anchor[0] is not model:
            self._anchor = model, x.copy(), *model.evaluate(x)[1:]
            return self._anchor[2:]
        _, anchor, gradient, noise = self._anchor
        return gradient + self.normal.dot(x - anchor), noise


class KrylovFaces(Faces):
    """Steps by a few iterations of LSQR, for bounds alone."""

    name = "lsqr"

    def __init__(self, rtol: float, tally: Tally) -> None:
        self.tolerance, self.tally = max(100 * rtol, 1e-6), tally

    def step(self, model: Model, start: Guess, shift: float, *, roughly: bool = False) -> Point:
        x, free, moved, itn = model.placed(start.x, start.side), start.side == 0, 0.0, 0
        residual, gradient, noise = model.evaluate(x)
        if slope := norm((gradient / model.norms)[free]):
            atol = (0.01 if roughly else 1e-4) * slope / model.length(residual)
            face = columns_of(model.K, free, 1 / model.norms)
            change, itn = rough_solve(face, residual, math.sqrt(shift), atol, _LONGEST_RUN)
            x[free] += change / model.norms[free]
            before, (residual, gradient, noise) = residual, model.evaluate(x)
            moved = model.length(residual - before)
        self.tally.solved(itn)
        return Point(x, start.side, gradient, noise, moved, moved)
