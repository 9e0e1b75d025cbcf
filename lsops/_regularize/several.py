"""Several dampings at once, by Newton's method in their logarithms (Wood, 2004).

The derivatives are differences. The magnitudes of the Hessian's eigenvalues keep each step
downhill, and of one length on the plateau that a score has towards zero and infinity.
"""

import numpy as np

from .._compiled.jit import Array
from . import rules
from .family import Family
from .search import Choice, Search

_LONGEST, _CLOSE = 2.0, 5e-3  # steps in log damp
_FLAT = 2e-4  # the slope of the deviance at which a damping has reached its plateau
_MOST_STEPS = 60


class Newton:
    """Starts from the best common multiple of the dampings."""

    def __init__(self, family: Family) -> None:
        self._family, self._width = family, 0.01 if family.is_exact else 0.05
        self._noise, self._obstacle = 1e-6 if family.is_exact else 10 * _FLAT, ""  # in a score

    def run(self) -> Choice:
        family = self._family
        ray = Search(family, 0.0, refines=False).run()
        if ray.is_cut_short or len(ray.path.damps) == 1:
            return ray
        # From the end of a plateau there would be no way back for the one damping that needs it.
        values = rules.scores(family, ray.path)
        good = ray.path.damps[values <= values[ray.chosen] + 1]
        trail = [np.log(min(good, key=lambda damps: abs(np.log(damps[0] / family.start[0]))))]
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._derivatives(here := trail[-1])
            if self._obstacle:
                break
            is_flat = (abs(gradient) < _FLAT) & (abs(hessian.diagonal()) < 20 * _FLAT)
            step, free = np.zeros(here.size), ~is_flat
            curvatures, V = np.linalg.eigh(hessian[np.ix_(free, free)])
            step[free] = -V @ (V.T @ gradient[free] / np.maximum(abs(curvatures), 1e-12))
            size = abs(step).max()
            if size >= _CLOSE and (there := self._downhill(here, step)) is not None:
                trail.append(there)
                if size**2 >= _CLOSE:  # or else the next step is within it
                    continue
            if (there := self._off_plateaus(trail[-1], is_flat)) is None:
                is_settled = size**2 < _CLOSE or -gradient @ step < 50 * _FLAT
                return self._verdict(trail, is_flat, bool(is_settled))
            trail.append(there)
        return self._verdict(trail, np.zeros(here.size, bool), False)

    def _inwards(self, here: Array, k: int) -> Array:
        """Return a long step of one damping towards its start."""
        return np.copysign(_LONGEST, np.log(self._family.start[k]) - here[k]) * np.eye(here.size)[k]

    def _off_plateaus(self, here: Array, is_flat: Array) -> Array | None:
        """Walk each damping that has no slope back past its start, and return any better place."""
        for k in np.flatnonzero(is_flat).tolist():
            stride, distance = self._inwards(here, k), np.log(self._family.start[k]) - here[k]
            for count in range(2, int(abs(distance) / _LONGEST) + 6):
                changes = self._changes(walk := here + np.outer(np.arange(count), stride))
                if changes[-1] > 1:
                    break
            if changes.min() < -self._noise:
                return walk[changes.argmin()]
        return None

    def _verdict(self, trail: list[Array], is_flat: Array, is_settled: bool) -> Choice:
        family, name, here = self._family, str(self._family.rule).upper(), trail[-1]
        path, failure = family.measure(np.exp(trail)), ""

        def is_limit(k: int) -> bool:  # rather than a minimum that is only shallow
            beyond = self._changes(here - np.outer([0, 1, 2], self._inwards(here, k)))[-1]
            return not self._noise < beyond < np.inf

        if (k := next(filter(is_limit, np.flatnonzero(is_flat).tolist()), None)) is not None:
            way = "grows without limit" if path.damps[-1, k] > family.start[k] else "vanishes"
            failure = f"{name} has no interior minimum, but falls as the damping of L[{k}] {way}"
        elif not is_settled:
            cause = f", as {self._obstacle}" * bool(self._obstacle)
            failure = f"the search for a minimum of {name} did not settle{cause}"
        return Choice(path, len(trail) - 1, failure)

    def _changes(self, logs: Array) -> Array:
        """Return the score at each row, less that at the first."""
        path = self._family.measure(np.exp(logs))
        values = rules.scores(self._family, path)
        return np.full(len(logs), np.inf) if path.failure else values - values[0]

    def _derivatives(self, here: Array) -> tuple[Array, Array]:
        family, count, width = self._family, here.size, self._width
        steps = width * np.eye(count)
        if family.rule == "reml" and not family.is_exact:
            path = family.measure(np.exp(here + np.vstack([0 * here, steps])))
            slopes, self._obstacle = rules.reml_gradient(family, path), path.failure
            hessian = (slopes[1:] - slopes[0]) / width
            return slopes[0], (hessian + hessian.T) / 2
        i, j = np.triu_indices(count, 1)
        path = family.measure(
            np.exp(here + np.vstack([0 * here, steps, -steps, steps[i] + steps[j]]))
        )
        values, self._obstacle = rules.scores(family, path), path.failure
        ahead, behind, across = np.split(values[1:] - values[0], [count, 2 * count])
        hessian = np.diag(ahead + behind)
        hessian[i, j] = hessian[j, i] = across - ahead[i] - ahead[j]
        return (ahead - behind) / (2 * width), hessian / width**2

    def _downhill(self, here: Array, step: Array) -> Array | None:
        """Halve a step until it gains. Where the score is exponential, a longer one gains more."""
        step = step * min(1, _LONGEST / abs(step).max())
        while not self._changes(np.array([here, here + step]))[1] < 0:
            if abs(step := step / 2).max() < _CLOSE:
                return None
        while 0.25 < abs(step).max() <= _LONGEST / 2:
            if not self._changes(here + np.outer([1, 2], step))[1] < 0:
                break
            step = 2 * step
        return here + step
