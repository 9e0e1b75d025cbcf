"""The regularization path on a grid of damp, extended until a rule can choose from it."""

import math
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import imported
from .._krylov.projection import Bidiagonal
from .._krylov.shifts import DampedIterates, damped_solutions
from .._operators.base import Operator
from .rules import RULES, Path

_GRID = 10 ** np.arange(1, -10.01, -1 / 16)  # relative to ‖A‖
_RESOLVED = 0.02  # the relative error in x at which a point of the path is good enough to judge by
_CHEAP_STEPS = 60  # so few that it is worth looking further for a better choice


class Search:
    """Extends the bidiagonalization until the path has converged as far as it is needed."""

    def __init__(
        self,
        A: Operator,
        b: Array,
        given: Array | None,
        capacity: int,
        free: int,
        rng: np.random.Generator | None,
    ) -> None:
        self._A, self._b, self._free, self._settled = A, b, free, 0
        self.process, self._probes = Bidiagonal(A, b, capacity, keeps_all=given is None), None
        self._given = given
        self._iterates = None if given is None else DampedIterates(self.process, given)
        if rng is not None:  # a small problem has few degrees of freedom, and needs more probes
            count = 32 if (m := A.storage.row_count) <= 300 else 8 if m <= 2000 else 2
            self._probes = Bidiagonal(
                A, A.storage.comm.own_rng(rng).choice([-1.0, 1.0], (A.shape[0], count))
            )

    def _project(self, damps: Array) -> tuple[Array, Array]:
        (alphas,), (betas,) = self.process.coefficients()
        return damped_solutions(alphas, betas, damps * self.process.problem.a_scale)

    def solutions(self, damps: Array) -> Array:
        if self._iterates is not None:
            return self.process.problem.unscale(self._iterates.solutions()).T
        Y = self.process.problem.unscale(self._project(damps)[0])
        return self.process.combine(Y, self._A, self._b).T

    def _errors(self, damps: Array) -> Array:
        """Bound the relative error in each x, by the norm of its gradient over ``damp²‖x‖``."""
        _, (_, lengths, gradients) = self._project(damps)
        if self.process.is_exhausted:
            return np.zeros(damps.size)
        return gradients / (damps * self.process.problem.a_scale) ** 2 / np.maximum(lengths, 1e-300)

    def _traces(self, damps: Array) -> tuple[Array, Array]:
        """Estimate ``trace(I − AA⁺)`` at each value, and say whether the estimate has converged.

        This is Hutchinson's estimator: for random signs u, ``uᴴ(I − AA⁺)u`` is the damped minimum.
        """
        assert self._probes is not None
        problem = self._probes.problem
        scaled = damps * problem.a_scale
        norms = np.array(
            [
                damped_solutions(*pair, scaled)[1]
                for pair in zip(*self._probes.coefficients(), strict=True)
            ]
        )
        misfits, lengths, gradients = np.moveaxis(norms, 1, 0) / problem.b_scale[:, None]
        traces = (misfits**2 + (scaled * lengths) ** 2).mean(axis=0)
        errors = ((gradients / scaled) ** 2).mean(axis=0) * (not self._probes.is_exhausted)
        allowed = np.minimum(0.05 + 1e-3 * (self._A.storage.row_count - traces), 0.01 * traces)
        return traces - self._free, errors <= allowed

    def _resolved(self, damps: Array, tolerance: float) -> Array:
        is_resolved = self._errors(damps) <= tolerance
        if self._probes is not None:
            # The traces converge from the largest damp down, and are not checked again.
            first = int(np.argmin(np.append(is_resolved, False)))
            is_resolved[self._settled : first] &= self._traces(damps[self._settled : first])[1]
            self._settled = min(int(np.argmin(np.append(is_resolved, False))), damps.size - 1)
        return is_resolved

    def _path(self, damps: Array) -> Path:
        problem, (misfits, lengths, _) = self.process.problem, self._project(damps)[1]
        misfits, gcv = misfits / problem.b_scale, None
        if self._probes is not None:
            traces = self._traces(damps)[0]
            with np.errstate(over="ignore"):
                gcv = np.where(traces > 0.5, (misfits / np.maximum(traces, 0.5)) ** 2, np.inf)
        return Path(damps, misfits, problem.unscale(lengths), gcv)

    def run(self, rule: str | None, noise: float, rtol: float, limit: int) -> tuple[Path, int, str]:
        """Return the path, the place of the choice in it, and what went wrong, if anything."""
        process, given, steps = self.process, self._given, 0
        while True:
            steps = min(limit, 8 + steps + steps // (16 if self._probes is None else 6))
            for each in filter(None, (self._iterates or process, self._probes)):
                each.extend(steps)
            is_last = steps >= limit
            if given is not None:
                is_done = bool(self._resolved(given.min(keepdims=True), rtol).all())
                if is_done or is_last:
                    return self._among(
                        given, rule, noise, "" if is_done else f"{steps} steps were not enough"
                    )
                continue
            assert rule is not None
            grid = _GRID * (process.extreme_singular_values()[0] or 1.0)
            count = max(int(np.argmin(np.append(self._resolved(grid, _RESOLVED), False))), 1)
            if not process.steps:  # Aᴴb is zero, and so is x at any damping
                return self._path(grid[:1]), 0, ""
            path, (choose, margin) = self._path(grid[:count]), RULES[rule]
            chosen, is_whole = choose(path, noise), count == grid.size
            if chosen is not None:
                if rule == "discrepancy" and chosen:
                    path = self._path(
                        np.append(grid[:chosen], self._root(grid[chosen - 1 : chosen + 1], noise))
                    )
                margin *= 30 if steps < _CHEAP_STEPS and rule != "discrepancy" else 1
                is_settled = is_whole or path.damps[chosen] >= margin * path.damps[-1]
                if is_settled and self._errors(path.damps[chosen:][:1]) <= rtol:
                    return path, chosen, ""
            if is_whole and chosen is None:
                lack = (
                    "no damping brings the residual down to noise"
                    if noise
                    else "the L-curve has no corner"
                )
                return path, count - 1, lack
            if is_last:
                return (
                    path,
                    count - 1 if chosen is None else chosen,
                    f"{steps} steps were not enough",
                )

    def _root(self, bracket: Array, noise: float) -> float:
        brentq = imported("scipy.optimize").brentq

        def excess(log_damp: float, search: Any) -> float:  # SciPy's wrapper keeps it in a cycle
            misfit = search._project(np.exp([log_damp]))[1][0, 0]
            return misfit / search.process.problem.b_scale[0] - noise

        high, low = np.log(bracket)
        return math.exp(brentq(excess, low - 1e-9, high + 1e-9, (self,)))

    def _among(
        self, damps: Array, rule: str | None, noise: float, failure: str
    ) -> tuple[Path, int, str]:
        if rule is None:
            return self._path(damps), damps.size - 1, failure
        order = np.unique(-damps, return_index=True)[1]
        chosen = RULES[rule][0](self._path(damps[order]), noise)
        if chosen is None:
            return (
                self._path(damps),
                int(order[-1]),
                failure or f"rule={rule!r} found no choice among damps",
            )
        return self._path(damps), int(order[chosen]), failure
