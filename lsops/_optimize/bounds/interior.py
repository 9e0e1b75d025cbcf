"""A primal–dual interior-point method (Mehrotra, 1992), to guess the active set in few steps."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._compiled.jit import Array
from .active_rows import ActiveRows
from .model import Guess, Model
from .steps import UNSOLVED, Steps

_GAPS = (1e-9, 1e-14, 1e-20)  # of duality, at which a guess is made
_MOST_STEPS, _TO_BOUNDARY, _STALLED = 100, 0.995, 1e-6
_OUT_OF_REACH = 1e30


def interior_guesses(best_steps: Callable[[], Steps], model: Model, x: Array) -> Iterator[Guess]:
    """Follow the central path with Mehrotra's predictor and corrector; yield better guesses."""
    path = _Path(model, x)
    count, length = 0, 1.0
    for gap in _GAPS:
        while path.slack.size and path.gap() > gap and length > _STALLED and count < _MOST_STEPS:
            try:
                length, count = path.advance(steps := best_steps()), count + 1
            except UNSOLVED:
                break
            steps.tally.step(path.x)
        yield path.guess()
        if not path.slack.size or path.gap() > gap:
            return


class _Path:
    """Each finite end of a constraint has a slack and a multiplier, whose product falls to zero."""

    def __init__(self, model: Model, x: Array) -> None:
        self._model, self.x = model, x
        lows, highs = (
            np.flatnonzero((abs(end) < _OUT_OF_REACH / model.units) & ~model.pinned)
            for end in (model.lower, model.upper)
        )
        self._numbers = np.concatenate([lows, highs])
        self._ends = np.concatenate([model.lower[lows], model.upper[highs]])
        self._signs = np.repeat([1.0, -1.0], [lows.size, highs.size])
        self._inward = self._signs * model.units[self._numbers]
        self.slack = np.maximum(self._distances(), 1.0)
        self._dual, self._infeasible = 1 / self.slack, 1.0
        self._is_closing = np.zeros(self.slack.size, bool)

    def gap(self) -> float:
        return max(float(np.sum(self.slack * self._dual)), self._infeasible**2)

    def advance(self, steps: Steps) -> float:
        """Take a step, and return the part of it that kept slacks and multipliers positive."""
        model, slack, dual = self._model, self.slack, self._dual
        solve = steps.barrier(model, self._gathered(dual / slack))
        misses = self._distances() - slack

        def towards(products: Array | float) -> tuple[Array, Array, Array, float]:
            dx = solve(self.x, self._gathered(self._signs * (products - dual * misses) / slack))
            d_slack = self._inward * model.values(dx)[self._numbers] + misses
            d_dual = (products - dual * d_slack) / slack - dual
            fall = max(-(d_slack / slack).min(), -(d_dual / dual).min())
            return dx, d_slack, d_dual, _TO_BOUNDARY / max(fall, _TO_BOUNDARY)

        _, d_slack, d_dual, length = towards(0.0)
        mean = np.mean(slack * dual)
        predicted = np.mean((slack + length * d_slack) * (dual + length * d_dual))
        target = mean * np.clip(predicted / mean, 0.01, 1.0) ** 3
        dx, d_slack, d_dual, length = towards(target - length * d_slack * d_dual)
        self.x = self.x + length * dx
        self.slack, self._dual = slack + length * d_slack, dual + length * d_dual
        self._infeasible *= 1 - length
        self._is_closing = d_slack / slack < d_dual / dual  # which needs no common unit
        return length

    def guess(self) -> Guess:
        model = self._model
        pinned = -model.pinned.astype(np.int8)
        active = pinned.copy()
        active[self._numbers[self._is_closing]] = -self._signs[self._is_closing]
        if not model.B.m:
            return Guess(model.clipped(self.x), active)
        multipliers = self._gathered(self._inward * self._dual)
        rows = model.B.adjoint_dot(multipliers[model.n :, None])[:, 0]
        gradient = model.evaluate(self.x)[1] - multipliers[: model.n] - rows
        multipliers += ActiveRows(model, pinned).multipliers(gradient, None, None)
        return Guess(model.clipped(self.x), active, multipliers)

    def _distances(self) -> Array:
        return self._inward * (self._model.values(self.x)[self._numbers] - self._ends)

    def _gathered(self, values: Array) -> Array:
        return np.bincount(self._numbers, values, self._model.lower.size)
