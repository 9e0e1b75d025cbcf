"""The search along one ray of dampings: extend the path while it may hold a better choice, and
then close in on the best.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from . import rules
from .family import Family, Path

_UP, _DOWN = 0, -1  # the ends of a path, whose dampings fall
_DECADE = math.log(10)
_MARGIN = math.log(3)  # by which the path must pass a choice for that to stand
_CORNER_MARGIN = math.log(60)  # below which the L-curve bends only for its rounding
_CLOSE = 2e-3  # in log damp: a step that ends the search
_FLAT, _CLEAR = 1e-4, 20.0  # changes in the deviance
_FINE = 1.01 * _DECADE / 16  # the spacing at which the curvature of the L-curve is resolved
_IMMATERIAL = 1e-6  # the root of the penalty, beside the residual
_ROUNDING = 1e-14  # of b
_SAFETY = 3.0  # on an extrapolation
_MOST_ROUNDS = 200


class Choice(NamedTuple):
    path: Path
    chosen: int
    failure: str = ""
    is_cut_short: bool = False  #: whether it failed because the family could go no further


class Search:
    """Works on the logarithms of multiples of the family's `start`."""

    def __init__(self, family: Family, noise: float, *, refines: bool = True) -> None:
        self._family, self._noise, self._refines = family, noise, refines
        self._logs = np.zeros(1)
        self._obstacles: dict[int, str] = {}  # what has closed an end

    def run(self) -> Choice:
        family, size = self._family, self._family.model.size
        path = self._measure(self._logs)
        if path.failure:
            return Choice(path, 0, path.failure, True)
        if path.penalty_norms[0] <= _ROUNDING * size:  # so x is the same at any damping
            is_missed = family.rule == "discrepancy" and path.residual_norms[0] > self._noise
            return Choice(path, 0, self._unreachable(path, _DOWN) * bool(is_missed))
        for _ in range(_MOST_ROUNDS):
            choice = self._verdict(path, best := rules.choose(family, path, self._noise))
            end = next((end for end in (_DOWN, _UP) if self._is_open(path, best, end)), None)
            if end is not None:
                path = self._extended(path, end)
            elif not choice.failure and (log := self._better(path, choice.chosen)) is not None:
                path = self._measure(logs := -np.sort(-np.append(self._logs, log)))
                self._logs = logs
            elif family.sharpen(path.damps[choice.chosen]):
                path = self._measure(self._logs)
            else:
                return choice
            if path.failure:
                break
        failure = path.failure or f"rule={family.rule!r} did not settle on a value"
        return Choice(path, rules.choose(family, path, self._noise) or 0, failure, True)

    def _measure(self, logs: Array) -> Path:
        return self._family.measure(np.outer(np.exp(logs), self._family.start))

    def _extended(self, path: Path, end: int) -> Path:
        family, stride = self._family, self._family.stride
        count = max(family.density, round(4 * stride) if family.rule == "lcurve" else 1)
        steps = _DECADE * stride * np.arange(1, count + 1) / count
        logs = np.append(self._logs, self._logs[end] + (steps if end == _UP else -steps))
        longer = self._measure(logs := -np.sort(-logs))
        if longer.failure:
            self._obstacles[end] = longer.failure
            return path
        self._logs = logs
        return longer

    def _verdict(self, path: Path, chosen: int | None) -> Choice:
        """Return the rule's choice so far, with the failure that it is if the path ends here."""
        family, last, name = self._family, self._logs.size - 1, str(self._family.rule).upper()
        if family.rule == "lcurve":
            if chosen is not None:
                return Choice(path, chosen)
            end, chosen, failure = _DOWN, last, "the L-curve has no corner"
        elif family.rule == "discrepancy":
            if chosen:
                misses = abs(path.residual_norms[chosen - 1 : chosen + 1] - self._noise)
                return Choice(path, chosen - 1 + int(misses.argmin()))
            end, chosen = (_DOWN, last) if chosen is None else (_UP, 0)
            failure = self._unreachable(path, end)
        elif chosen == 0:
            end = _UP
            failure = (
                f"{name} has no interior minimum, but falls as the damping grows without limit; "
                "all that the penalty acts on looks like noise"
            )
        elif chosen == last and not self._is_immaterial(path):
            end, chosen = _DOWN, rules.credible_minimum(family, path)[0]
            failure = (
                f"{name} has no interior minimum, but falls as the damping vanishes; "
                "the noise in b is absent, or is not white"
            )
        else:
            assert chosen is not None
            return Choice(path, chosen)
        if obstacle := self._obstacles.get(end):
            failure = f"no choice was found before damp={path.damps[end, 0]:.3g}, as {obstacle}"
        return Choice(path, chosen, failure, bool(obstacle))

    def _unreachable(self, path: Path, end: int) -> str:
        way, limit = ("up", "most") if end == _UP else ("down", "least")
        return (
            f"no damping brings the residual {way} to noise={self._noise:.3g}; "
            f"the {limit} is about {path.residual_norms[end]:.3g}"
        )

    def _is_open(self, path: Path, best: int | None, end: int) -> bool:
        """Say whether a better choice may lie beyond this end, and is worth the search."""
        family, logs = self._family, self._logs
        if end in self._obstacles or self._is_limit(path, end):
            return False
        may_extrapolate = end == _UP or path.damps[end, 0] < family.model.least_balance
        if family.rule == "discrepancy":
            excess = np.log(path.residual_norms + 1e-300) - math.log(self._noise or 1e-300)
            if (excess[end] > 0) == (end == _UP):
                return False
            # To give up is to fail, so a cheap path goes to its limit.
            is_hopeless = may_extrapolate and abs(excess[end]) > self._tail(excess, end)
            return end == _UP or family.is_cheap or not is_hopeless
        distance = 0.0 if best is None else abs(logs[end] - logs[best])
        if family.rule == "lcurve":
            if end == _UP:  # until all of Lx falls as 1/damp²
                norms = path.solution_norms[:2, 0]
                return logs.size < 2 or norms[0] > norms[1] * math.exp(1.95 * (logs[1] - logs[0]))
            return distance < (_CORNER_MARGIN if family.is_cheap else _MARGIN / 1.5)
        if not distance:
            return True
        rising, falling = rules.score_terms(family, path)
        gain = self._tail(falling if end == _UP else rising, end) if may_extrapolate else math.inf
        if family.rule == "gcv" and end == _UP:
            gain = min(gain, falling[end])
        values = rising + falling
        if may_extrapolate and 10 * path.residual_norms[end] < path.penalty_norms[end]:
            gain = min(gain, self._tail(values, end))  # near interpolation, the terms cancel
        if values[end] - gain > values[best]:
            return False
        is_clear = distance >= _MARGIN or values[end] > values[best] + _CLEAR
        return family.is_cheap or not is_clear

    def _is_limit(self, path: Path, end: int) -> bool:
        """Say whether the fit has become that of infinite damping, or of none."""
        model, penalties = self._family.model, path.penalty_norms
        if self._logs.size < 2:
            return False
        misfit, small = path.residual_norms[end], math.sqrt(_FLAT / model.observations)
        if end == _UP:
            return bool(penalties[0] <= min(penalties[1], small * misfit))
        if path.edf is not None and model.observations - path.edf[end] < rules.LEAST_FREEDOM:
            return True
        is_fitted = misfit <= max(small * penalties[end], _ROUNDING * model.size)
        return bool(is_fitted) or self._is_immaterial(path)

    def _is_immaterial(self, path: Path) -> bool:
        """Say whether the least damping has no effect, on data that leave a residual."""
        penalties = path.penalty_norms
        if self._logs.size < 2 or path.damps[_DOWN, 0] >= self._family.model.least_balance:
            return False
        return bool(penalties[-1] <= min(penalties[-2], _IMMATERIAL * path.residual_norms[-1]))

    def _tail(self, values: Array, end: int) -> float:
        """Bound the change of a monotone term beyond an end, if it dies out as a power does."""
        distances, values = abs(self._logs - self._logs[end]), values[:: 1 if end == _UP else -1]
        if distances.max() < 1.99 * _DECADE:
            return math.inf
        sampled = np.interp(_DECADE * np.arange(3), np.sort(distances), values)
        last, before = abs(np.diff(sampled)).tolist()
        return _SAFETY * last**2 / (before - last) + last if last < 0.8 * before else math.inf

    def _better(self, path: Path, chosen: int) -> float | None:
        """Return a value that should improve on the choice, unless that is close enough."""
        family, logs = self._family, self._logs
        if family.rule == "discrepancy":
            return self._nearer_noise(path, chosen)
        if family.rule == "lcurve":
            near = logs[max(chosen - 3, 0) : chosen + 4]
            widest = int(np.argmin(gaps := np.diff(near)))
            return near[widest] + gaps[widest] / 2 if -gaps[widest] > _FINE else None
        if not self._refines or chosen == logs.size - 1:
            return None
        values = rules.scores(family, path)
        if (log := _nearer_minimum(logs, values, chosen)) is not None:
            return log
        # On a coarse path, the bottom of another dip may lie below this one.
        rises = values[:-2] - values[1:-1], values[2:] - values[1:-1]
        is_rival = (np.minimum(*rises) > _FLAT) & (logs[:-2] - logs[2:] > _DECADE)
        rivals = np.flatnonzero(is_rival & (values[1:-1] - np.add(*rises) / 4 < values[chosen]))
        proposals = (_nearer_minimum(logs, values, place + 1) for place in rivals.tolist())
        return next((log for log in proposals if log is not None), None)

    def _nearer_noise(self, path: Path, chosen: int) -> float | None:
        """Interpolate the inverse function, and bisect if that leaves the bracket."""
        logs, excess = self._logs, np.log(path.residual_norms / self._noise + 1e-300)
        below = int(np.argmax(excess <= 0))
        high, low = logs[below - 1 : below + 1]
        if abs(excess[chosen]) <= self._family.model.rtol / 20 or high - low < 1e-10:
            return None
        nearest = np.argsort(abs(excess))[:3]
        with np.errstate(all="ignore"):
            log = _interpolated(excess[nearest], logs[nearest])
        return log if low < log < high else (low + high) / 2


def _interpolated(x: Array, y: Array) -> float:
    """Return the value at zero of the polynomial through some points."""
    others = ~np.eye(x.size, dtype=bool)
    return float(y @ np.prod(x / (x - x[:, None]), axis=1, where=others))


def _nearer_minimum(logs: Array, values: Array, place: int) -> float | None:
    """Take a step of successive parabolic interpolation, or else of golden section."""
    here, offsets = logs[place], logs - logs[place]
    high, low = offsets[place - 1], offsets[place + 1]
    pair = np.argsort(abs(offsets))[1:3]
    (a, b), (first, second) = offsets[pair], (values[pair] - values[place]) / offsets[pair]
    curvature = (second - first) / (b - a)
    step = (a - first / curvature) / 2 if curvature > 0 else math.inf
    if high - low < 4 * _CLOSE or (abs(step) < _CLOSE and abs(a * b) < 2 * _CLOSE):
        return None
    wider = high if high > -low else low
    if abs(step) < _CLOSE:  # by the word of points that are too far off
        return here + math.copysign(min(abs(wider) / 2, 5 * _CLOSE), wider)
    return here + (step if 0.9 * low < step < 0.9 * high else 0.382 * wider)
