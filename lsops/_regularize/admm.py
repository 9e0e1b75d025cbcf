"""ADMM (Boyd et al., 2011) for ``min ½‖Ax − b‖² + Σ gₖ(Lₖx)``, stopped by a duality gap::

    x = argmin ‖Ax − b‖² + Σ ρₖ‖Lₖx − zₖ + yₖ/ρₖ‖²;  zₖ = prox(Lₖx + yₖ/ρₖ);  yₖ += ρₖ(Lₖx − zₖ)

It goes in rounds with a fixed ρ. They lengthen, so that the theory for a fixed ρ comes to apply.
"""

import math

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, norm
from .._operators.base import Operator
from ..precond._diagonal import norms_of
from .admm_step import Dual, Step
from .duality import ROUNDING, Duality, Point
from .penalized import Penalized
from .splitting import Box, Norm, Term

_ROUND, _GROWTH = 10, 0.1  # iterations in a round: at least, and as a share of those before it
_SKETCH = 3  # iterations that show the size of Lx
_NEGLIGIBLE = 0.1  # of a group's even share of the gap allowed
_NEAR = 0.05  # a change in the weights for which the old ρ gets a trial of three rounds
_STALLS = 6  # gaps within rounding, after which no better one is awaited


class Admm:
    """Each `solve` starts where the last ended. `groups` are each L, and the rows in a group."""

    def __init__(self, model: Penalized, groups: list[tuple[Operator, int]]) -> None:
        problem = model.problem
        self._model, self._A, self.itn = model, problem.weighted, 0
        dtype = np.result_type(problem.b, *(L.dtype for L, _ in groups))
        self._b, self._x = problem.b.astype(dtype), np.zeros((problem.shape[1], 1), dtype)
        self._norms = norms = norms_of(self._A)
        self.penalties = [Norm(L, depth, norms, dtype) for L, depth in groups]
        box = [] if model.region is None else [Box(model.region, norms)]
        self._terms: list[Term] = [*self.penalties, *box]
        self._step = Step(model, norms, self._terms)
        self._duality = Duality(self._A, norms, self._terms, self._step)
        self._step.reconsider()
        self._step.reweight([term.rho for term in self._terms])

    def solve(self, weights: Array, rtol: float, *, proves: bool = True) -> tuple[Point, str]:
        """Return the best point, and why it may miss `rtol`, if it may.

        Unless it `proves` the gap, it is enough that the objective has settled.
        """
        is_near = np.allclose([term.weight for term in self.penalties], weights, _NEAR, 0)
        for term, weight in zip(self.penalties, weights, strict=True):
            term.y, term.weight = term.y * (weight / (term.weight or weight)), float(weight)
        duality, first, best, before = self._duality, self.itn, None, math.inf
        least, retrial, stalls = 0.0, 0.0, 0  # the first is a lower bound on the objective
        if not first:
            self._round(_SKETCH)
            for term in self.penalties:
                term.guess_rho()
            self._step.reweight([term.rho for term in self._terms])
        while True:
            dual = self._round(max(_ROUND, int(_GROWTH * (self.itn - first))))
            point, done, is_last = self._point(), self.itn - first, self.itn >= self._model.limit
            best = point if best is None or point.objective <= best.objective else best
            of_fit, of_penalties = self._rounding(best)
            if best.residual_norm**2 <= of_fit and best.objective <= of_fit + of_penalties:
                return best, ""  # the least is zero, which has no relative error
            allowed = rtol / (1 + rtol) * best.objective
            aim = allowed + of_penalties
            mismatch = duality.estimate(best, Dual(dual.r, [term.y for term in self._terms]))
            is_settled = max(mismatch, abs(before - point.objective)) <= aim and not is_last
            if is_settled and not proves:
                return best, ""
            is_due = is_settled or (not retrial and duality.estimate(best, dual) <= aim)
            if is_last or (is_due and done >= retrial):
                dual, gap = duality.improved(best, dual, aim, max(2 * _ROUND, done // 2))
                if is_last or gap <= aim:
                    gap = duality.bound(best, dual, rtol)
                    least = max(least, best.objective - gap)
                    stalls += gap <= of_penalties + EPS * best.objective
                retrial = done * min(max(gap / aim, 2), 4) ** (1 / 3)  # later, after a wide miss
            if best.objective - least <= allowed:
                return best, ""
            if is_last or stalls > _STALLS:
                cause = f"iter_lim={self.itn} was reached" if is_last else "rounding stopped it"
                error = 1 - least / best.objective
                return best, f"{cause}, with a relative duality gap of {error:.0e}"
            if done > 3 * _ROUND or not is_near:
                self._adapt(_NEGLIGIBLE * allowed)
            before = point.objective

    def _round(self, count: int) -> Dual:
        """Iterate, and return the multipliers that the last least-squares step implies."""
        terms, step, tick = self._terms, self._step, self._model.settings.tick
        # Within a round these are updated, so that the rounding of a large x adds no noise.
        r = self._b - self._A.forward(self._x)
        for term in terms:
            term.Lx = term.times(self._x)
        dual, count = Dual(r, [term.y for term in terms]), min(count, self._model.limit - self.itn)
        for i in range(count):
            implied = Dual(r, [term.multiplier() for term in terms])
            dx, image = step.approximate(implied, checks=i % _ROUND == 1 or not self.itn)
            top, blocks = step.parted(image)
            self._x += dx
            r -= top
            for term, block, gain in zip(terms, blocks, step.gains, strict=True):
                term.Lx -= gain * block
            if i == count - 1:
                dual = Dual(r, [term.multiplier() for term in terms])
            for term in terms:
                term.advance()
            self.itn += 1
            if tick is not None:
                tick(1)
        return dual

    def _adapt(self, negligible: float) -> None:
        step, terms = self._step, self._terms
        changes = [term.adapt(step.shares_rho, negligible / term.shape[1]) for term in terms]
        if step.reconsider() or any(changes):
            step.reweight([term.rho for term in terms])

    def _point(self) -> Point:
        x = self._x.copy()
        for term in self._terms:
            term.snap(x)
        residual, images = self._b - self._A.forward(x), [term.times(x) for term in self._terms]
        size = float(self._A.norms(residual)[0])
        values = (term.value(Lx) for term, Lx in zip(self._terms, images, strict=True))
        return Point(x, residual, images, size, size**2 / 2 + sum(values))

    def _rounding(self, point: Point) -> tuple[float, float]:
        """Return what the rounding of x may add to the squared residual, and to the penalties."""
        sizes, eps = abs(point.x[:, 0]), ROUNDING * EPS
        of_penalties = eps * sum(term.weight * (term.norms @ sizes) for term in self.penalties)
        return (eps * norm(self._norms * sizes)) ** 2, of_penalties
