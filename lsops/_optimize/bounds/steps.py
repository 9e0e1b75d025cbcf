"""Minimising with a working set: the interface, and the inexact steps that only guide a search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.memory import FactorTooLargeError
from ..._errors import ContradictionError, NumericalError
from ..._factor.cholesky.normal import NormalMatrix
from ..._solvers.sequence import SequenceSolver
from .model import Guess, Model, Point

#: Takes x and a multiplier for each constraint, and returns a change in x.
Barrier = Callable[[Array, Array], Array]

#: What a step raises if its working set cannot be met, or cannot be solved for.
UNSOLVED = ContradictionError, NumericalError

_TRUSTED = 1e-10  # the least eigenvalue at which refinement gains five digits a step
_SWEEPS = 20


class OutOfStepsError(Exception):
    """The caller's limit on the steps was reached, at the x that is the argument."""


@dataclass
class Tally:
    """Counts the work."""

    tick: Callable[[int], Any] | None = None
    limit: float = math.inf
    steps: int = 0  #: changes of the working set
    iterations: int = 0
    notes: list[str] = field(default_factory=list)

    def step(self, x: Array) -> None:
        if self.steps >= self.limit:
            raise OutOfStepsError(x)
        self.steps += 1

    def solved(self, iterations: int = 0) -> None:
        self.iterations += iterations
        if self.tick is not None:
            self.tick(max(iterations, 1))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class Steps:
    """A way to minimise with a working set."""

    tally: Tally
    tolerance: float  #: a change in the fit that is not worth another step
    is_verified = False  #: whether one step reaches the minimiser, and says how well

    def step(self, model: Model, start: Guess, shift: float, *, inexactly: bool = False) -> Point:
        """Minimise from `start`, paying ``shift·‖norms·(x − start.x)‖²`` for the distance."""
        raise NotImplementedError

    def barrier(self, model: Model, weights: Array) -> Barrier:
        """Prepare Newton steps that meet the pinned constraints, with barrier terms for the rest.

        Weights and multipliers are in the `units` of the constraints.
        """
        raise NotImplementedError


class InexactSteps(Steps):
    """For bounds alone. A repeated step refines the last."""

    def __init__(self, solver: SequenceSolver, rtol: float, tally: Tally) -> None:
        self.solver, self.tally, self._rtol = solver, tally, rtol
        self._anchor: tuple[Model, Array, Array, Array] | None = None

    def relaxed(self, normal: NormalMatrix, model: Model, x: Array) -> Guess:
        """Improve x by sweeps that move one unknown at a time, and cost far less than a step."""
        norms, gradient = model.norms, self._gradient(model, x)[0]
        scaled, lower, upper = norms * x, norms * model.lower, norms * model.upper
        normal.relax(scaled, gradient / norms, lower, upper, _SWEEPS)
        active = np.where(scaled <= lower, -1, scaled >= upper).astype(np.int8)
        if (active != model.touching(x).active).any():
            self.tally.step(x)
        return Guess(scaled / norms, active)

    def step(self, model: Model, start: Guess, shift: float, *, inexactly: bool = False) -> Point:
        x, free, itn = model.placed(start.x, start.active), start.active == 0, 0
        self.solver.update(units=model.norms, free=free, shift=shift)
        if (inverse := self.solver.inverse()) is not None:  # which spares the passes over K
            change = inverse.solve(gradient := self._gradient(model, x)[0])
            x, moved = x - change, math.sqrt(abs(np.sum(change * gradient)))
            self.tolerance, slopes = 1e-11, self._gradient(model, x, afresh=not shift)
        else:
            before = model.residual(x)
            if free.any():
                answer = self.solver.solve(before[:, None], 0.01 if inexactly else 1e-4)
                x, itn = x + answer.x[:, 0], answer.itn
            after, gradient, noise = model.evaluate(x)
            moved, slopes = model.length(after - before), (gradient, noise)
            self.tolerance = max(100 * self._rtol, 1e-6)
        self.tally.note(f"pivoting with {self.solver.plan.method}")
        self.tally.solved(itn)
        return Point(x, start.active, *slopes, moved, moved)

    def barrier(self, model: Model, weights: Array) -> Barrier:
        self.solver.update(units=model.norms, free=~model.pinned, shift=weights)
        if (inverse := self.solver.inverse()) is None:
            raise FactorTooLargeError(self.solver.settings.log[-1])
        self.tally.solved()
        return lambda x, terms: inverse.solve(model.norms * terms - self._gradient(model, x)[0])

    def is_trusted(self, free: Array) -> bool:
        """Say whether these columns are so independent that squaring them hides nothing."""
        self.solver.update(free=free, shift=0.0)
        if (inverse := self.solver.inverse()) is None or self.solver.extra_shift:
            return False
        return inverse.least_eigenvalue() > _TRUSTED

    def _gradient(self, model: Model, x: Array, *, afresh: bool = False) -> tuple[Array, Array]:
        """Return it and its noise, from a pass over K or else from the last such pass."""
        normal = self.solver.normal()
        if afresh or normal is None or self._anchor is None or self._anchor[0] is not model:
            self._anchor = model, x.copy(), *model.evaluate(x)[1:]
            return self._anchor[2:]
        _, anchor, gradient, noise = self._anchor
        return gradient + normal.dot(x - anchor), noise
