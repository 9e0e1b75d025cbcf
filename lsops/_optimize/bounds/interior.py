"""An interior-point method, whose steps are few however the columns lie, to guess the face."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._compiled.jit import Array
from .exact import HeldRows
from .faces import Faces
from .model import Guess, Model

_GAPS = (1e-9, 1e-14, 1e-20)  # of duality, at which a guess is made
_MOST_STEPS, _TO_BOUNDARY, _STALLED = 100, 0.995, 1e-6
_OUT_OF_REACH = 1e30


def interior_guesses(best_faces: Callable[[], Faces], model: Model, x: Array) -> Iterator[Guess]:
    """Follow the central path with Mehrotra's predictor and corrector; yield better guesses."""
    path = _Path(model, x)
    steps, length = 0, 1.0
    for gap in _GAPS:
        while path.slack.size and path.gap() > gap and length > _STALLED and steps < _MOST_STEPS:
            length, steps = path.advance(faces := best_faces()), steps + 1
            faces.tally.step(path.x)
        yield path.guess()
        if not path.slack.size or path.gap() > gap:
            return


class _Path:
    """Each finite end of a limit has a slack and a force, whose products fall together to zero."""

    def __init__(self, model: Model, x: Array) -> None:
        self._model, self.x = model, x
        lows, highs = (
            np.flatnonzero((abs(end) < _OUT_OF_REACH / model.units) & ~model.pinned)
            for end in (model.lower, model.upper)
        )
        self._limits = np.concatenate([lows, highs])
        self._ends = np.concatenate([model.lower[lows], model.upper[highs]])
        self._signs = np.repeat([1.0, -1.0], [lows.size, highs.size])
        self._inward = self._signs * model.units[self._limits]
        self.slack = np.maximum(self._distances(), 1.0)
        self._force, self._infeasible = 1 / self.slack, 1.0
        self._is_closing = np.zeros(self.slack.size, bool)

    def gap(self) -> float:
        return max(float(np.sum(self.slack * self._force)), self._infeasible**2)

    def advance(self, faces: Faces) -> float:
        """Take a step, and return the part of it that kept slacks and forces positive."""
        model, slack, force = self._model, self.slack, self._force
        solve = faces.barrier(model, self._gathered(force / slack))
        misses = self._distances() - slack

        def towards(products: Array | float) -> tuple[Array, Array, Array, float]:
            dx = solve(self.x, self._gathered(self._signs * (products - force * misses) / slack))
            d_slack = self._inward * model.values(dx)[self._limits] + misses
            d_force = (products - force * d_slack) / slack - force
            fall = max(-(d_slack / slack).min(), -(d_force / force).min())
            return dx, d_slack, d_force, _TO_BOUNDARY / max(fall, _TO_BOUNDARY)

        _, d_slack, d_force, length = towards(0.0)
        mean = np.mean(slack * force)
        predicted = np.mean((slack + length * d_slack) * (force + length * d_force))
        target = mean * np.clip(predicted / mean, 0.01, 1.0) ** 3
        dx, d_slack, d_force, length = towards(target - length * d_slack * d_force)
        self.x = self.x + length * dx
        self.slack, self._force = slack + length * d_slack, force + length * d_force
        self._infeasible *= 1 - length
        self._is_closing = d_slack / slack < d_force / force  # which needs no common unit
        return length

    def guess(self) -> Guess:
        model = self._model
        pinned = -model.pinned.astype(np.int8)
        side = pinned.copy()
        side[self._limits[self._is_closing]] = -self._signs[self._is_closing]
        if not model.B.m:
            return Guess(model.clipped(self.x), side)
        pull = self._gathered(self._inward * self._force)
        rows = model.B.adjoint_dot(pull[model.n :, None])[:, 0]
        gradient = model.evaluate(self.x)[1] - pull[: model.n] - rows
        pull += HeldRows(model, pinned).pull(gradient, None)
        return Guess(model.clipped(self.x), side, pull)

    def _distances(self) -> Array:
        return self._inward * (self._model.values(self.x)[self._limits] - self._ends)

    def _gathered(self, values: Array) -> Array:
        return np.bincount(self._limits, values, self._model.lower.size)
