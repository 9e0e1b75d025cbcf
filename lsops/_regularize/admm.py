"""ADMM (Boyd et al., 2011) for ``min ½‖Ax − b‖² + Σ gₖ(Lₖx)``, stopped by a duality gap::

    x = argmin ‖Ax − b‖² + Σ ρₖ‖Lₖx − zₖ + yₖ/ρₖ‖²;  zₖ = prox(Lₖx + yₖ/ρₖ);  yₖ += ρₖ(Lₖx − zₖ)

For any r and y with ``Aᴴr = Σ Lₖᴴyₖ``, the objective at any x is above its least by at most::

    ½‖b − Ax − r‖² + Σ gₖ(Lₖx) + gₖ*(yₖ) − yₖ·Lₖx

The residual of an exact first step is such a pair, since it is orthogonal to the columns. A
multiple of it lies where each conjugate gₖ* is finite.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, norm, reciprocal
from .._operators.base import Operator
from .._problem.precision import product_precision
from ..precond._diagonal import norms_of
from .admm_step import Step
from .penalized import Penalized
from .splitting import Box, Norm, Term, lengths

_ROUND, _GROWTH = 10, 0.1  # iterations between changes of ρ: at least, and as a share of all
_NEGLIGIBLE = 0.1  # of a group's even share of the gap allowed
_NEAR = 0.05  # a change in the weights for which the old ρ gets a trial
_FEASIBLE = 1e-9  # the most that may be left of Aᴴr − ΣLᴴy, beside its terms
_PROJECTIONS, _LONGEST = 6, 500  # the most solves for that, and iterations in each
STALL = 0.9
RET = 1.6
_ROUNDING = 10  # times ε, in a product


class Point(NamedTuple):
    """An x within the bounds."""

    x: Array
    residual: Array
    images: list[Array]  #: each Lx
    residual_norm: float
    objective: float

    def penalty(self, k: int) -> float:
        return float(lengths(self.images[k]).sum())


class _Dual(NamedTuple):
    r: Array
    ys: list[Array]


class Admm:
    """Each `solve` starts where the last ended. `groups` are each L, and the rows in a group."""

    def __init__(self, model: Penalized, groups: list[tuple[Operator, int]]) -> None:
        problem = model.problem
        self._model, self._A, self.itn = model, problem.weighted, 0
        dtype = np.result_type(problem.b, *(L.dtype for L, _ in groups))
        self._b, self._x = problem.b.astype(dtype), np.zeros((problem.shape[1], 1), dtype)
        self._r, self._norms = self._b.copy(), norms_of(self._A)
        self.penalties = [Norm(L, depth, self._norms, dtype) for L, depth in groups]
        self._box = None if model.region is None else Box(model.region, self._norms)
        self._terms: list[Term] = [*self.penalties, *filter(None, [self._box])]
        self._step = Step(model, self._norms, self._terms)
        self._adapt(0.0)
        self._reweight()

    def solve(self, weights: Array, rtol: float, *, proves: bool = True) -> tuple[Point, str]:
        """Return the best point, and why it may miss `rtol`, if it may.

        Unless it `proves`, an estimate of the gap will do.
        """
        is_near = np.allclose([term.weight for term in self.penalties], weights, _NEAR, 0)
        for term, weight in zip(self.penalties, weights, strict=True):
            term.y, term.weight = term.y * (weight / (term.weight or weight)), float(weight)
        best, least, first, retrial, stalls = None, 0.0, self.itn, 0.0, 0
        before = math.inf
        while True:
            dual = self._iterate(max(_ROUND, int(_GROWTH * (self.itn - first))))
            point, done = self._point(), self.itn - first
            best = point if best is None or point.objective <= best.objective else best
            of_fit, of_penalties = self._rounding(best)
            if best.residual_norm**2 <= of_fit and best.objective <= of_fit + of_penalties:
                return best, ""  # zero is the least, and has no relative error
            allowed, is_last = rtol / (1 + rtol) * best.objective, self.itn >= self._model.limit
            # The objective has settled, and the multipliers match it, if not yet the equation.
            hopeful = self._gap(best, _Dual(dual.r, [term.y for term in self._terms]))
            is_settled = max(hopeful, abs(before - point.objective)) <= allowed + of_penalties
            if is_settled and not proves:
                return best, ""
            aim, before = allowed + of_penalties, point.objective
            is_due = is_settled if retrial else is_settled or self._estimate(best, dual) <= aim
            if is_last or (is_due and done >= retrial):
                dual, gap = self._mended(best, dual, aim, max(2 * _ROUND, done // 2))
                if gap <= aim or is_last:
                    feasible = self._feasible(dual)
                    gap = math.inf if feasible is None else self._gap(best, feasible)
                    least = max(least, best.objective - gap)
                    stalls += gap <= of_penalties + EPS * best.objective
                retrial = done * min(max((gap / aim) ** (1 / 3), 1.2), RET)
            if best.objective - least <= allowed:
                return best, ""
            if is_last or stalls > _PROJECTIONS:
                cause = f"iter_lim={self.itn} was reached" if is_last else "rounding stopped it"
                error = 1 - least / best.objective
                return best, f"{cause}, with a relative duality gap of {error:.0e}"
            if (done > 3 * _ROUND or not is_near) and self._adapt(allowed):
                self._reweight()

    def _iterate(self, count: int) -> _Dual:
        """Return the multipliers that the last least-squares step implies."""
        A, terms, tick = self._A, self._terms, self._model.settings.tick
        dual = _Dual(self._r, [term.y for term in terms])
        # Within a round these are updated, so that the rounding of a large x adds no noise.
        self._r = self._b - A.forward(self._x)
        for term in terms:
            term.Lx = term.times(self._x)
        for i in range(count := min(count, self._model.limit - self.itn)):
            rhs = self._stacked(self._implied())
            dx, image = self._step.approximate(rhs, checks=i % _ROUND == 1 or not self.itn)
            top, blocks = self._parted(image)
            self._x += dx
            self._r -= top
            for term, block, gain in zip(terms, blocks, self._step.gains, strict=True):
                term.Lx -= gain * block
            dual = self._implied() if i == count - 1 else dual
            for term in terms:
                term.advance()
            self.itn += 1
            if tick is not None:
                tick(1)
        return dual

    def _implied(self) -> _Dual:
        return _Dual(self._r, [term.y + term.rho * (term.Lx - term.z) for term in self._terms])

    def _stacked(self, dual: _Dual) -> Array:
        """Return the residual of the step's problem that stands for these multipliers."""
        pairs = zip(dual.ys, self._step.gains, strict=True)
        return np.concatenate([dual.r, *((y * gain).reshape(-1, 1) for y, gain in pairs)])

    def _parted(self, image: Array) -> tuple[Array, list[Array]]:
        ends = np.cumsum([len(self._b), *(term.y.size for term in self._terms[:-1])])
        top, *blocks = np.split(image, ends)
        return top, [part.reshape(t.shape) for part, t in zip(blocks, self._terms, strict=True)]

    def _adapt(self, allowed: float) -> bool:
        step, negligible = self._step, _NEGLIGIBLE * allowed
        changes = [t.adapt(step.shares_rho, negligible / t.shape[1]) for t in self._terms if allowed]
        return step.reconsider() or any(changes)

    def _reweight(self) -> None:
        self._step.reweight([term.rho for term in self._terms])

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
        sizes, eps = abs(point.x[:, 0]), _ROUNDING * EPS
        of_penalties = eps * sum(term.weight * (term.norms @ sizes) for term in self.penalties)
        return (eps * norm(self._norms * sizes)) ** 2, of_penalties

    def _estimate(self, point: Point, dual: _Dual) -> float:
        """Return the gap as if the equation held, and the bounds' multipliers had true signs."""
        if self._box is not None:
            dual = _Dual(dual.r, [*dual.ys[:-1], self._box.nearest(dual.ys[-1])])
        return self._gap(point, dual)

    def _mended(self, point: Point, dual: _Dual, aim: float, limit: int) -> tuple[_Dual, float]:
        """Seek multipliers that meet both the equation and their limits, by Douglas–Rachford.

        A few that overshoot would shrink all the rest, long after x has converged.
        """
        best, gap, states = dual, self._estimate(point, dual), dual.ys
        for i in range(limit):
            if gap <= aim:
                break
            inside = [term.nearest(y) for term, y in zip(self._terms, states, strict=True)]
            offsets = [near - y for near, y in zip(inside, states, strict=True)]
            dual = _Dual(dual.r, [y + offset for y, offset in zip(inside, offsets, strict=True)])
            dual = self._moved(dual, self._step.approximate(self._stacked(dual), i % _ROUND == 0)[1])
            states = [y - offset for y, offset in zip(dual.ys, offsets, strict=True)]
            if i % 5 == 4:
                last, latest = gap, self._estimate(point, dual)
                best, gap = (dual, latest) if latest < gap else (best, gap)
                if STALL * last < latest < last / STALL:
                    break
        return best, gap

    def _moved(self, dual: _Dual, image: Array) -> _Dual:
        top, blocks = self._parted(image)
        parts = zip(dual.ys, blocks, self._step.roots, strict=True)
        return _Dual(dual.r - top, [y + root * block for y, block, root in parts])

    def _gap(self, point: Point, dual: _Dual) -> float:
        """Bound the error in the objective, if the multipliers meet the equation."""
        ys = dual.ys
        scale = min(term.room(y) for term, y in zip(self._terms, ys, strict=True))
        parts = zip(self._terms, point.images, ys, strict=True)
        gap = sum(term.value(Lx) + term.conjugate_gap(Lx, scale * y) for term, Lx, y in parts)
        return gap + float(self._A.norms(point.residual - scale * dual.r)[0]) ** 2 / 2

    def _feasible(self, dual: _Dual) -> _Dual | None:
        """Project onto ``Aᴴr = ΣLᴴy``, with the multiplier of a bound only where it is active."""
        terms, box, step, found = self._terms, self._box, self._step, None
        weights = [term.rho for term in terms]
        for _ in range(_PROJECTIONS):
            if box is not None:  # no multiple would mend a wrong sign, so such rows are dropped
                kept = box.is_active(dual.ys[-1]) & (weights[-1] > 0)
                dual = _Dual(dual.r, [*dual.ys[:-1], dual.ys[-1] * kept])
                if (kept != (weights[-1] > 0)).any():
                    weights[-1] = box.rho * kept
                    step.reweight(weights)
            if (excess := self._infeasibility(dual)) <= 1:
                found = dual
                break
            dual = self._moved(dual, step.solve(self._stacked(dual), 0.1 / excess, _LONGEST)[1])
        if weights[-1] is not terms[-1].rho:
            self._reweight()
        return found

    def _infeasibility(self, dual: _Dual) -> float:
        """Return the size of ``Aᴴr − ΣLᴴy`` over that which counts as zero, for unit columns."""
        A, terms = self._A, self._terms
        scale = reciprocal(np.hypot(self._norms, terms[0].norms * terms[0].balanced.min() ** 0.5))
        error = A.backward(dual.r)[:, 0]
        allowed = min(_FEASIBLE, 1e-4 * self._model.rtol) * norm(scale * error)
        typical = A.norms(dual.r)[0] / math.sqrt(max(A.storage.row_count, 1))
        rounding = product_precision(A) * norm(scale * self._norms) * typical
        for term, y in zip(terms, dual.ys, strict=True):
            error = error - term.L.backward(y.reshape(-1, 1))[:, 0]
            rounding += product_precision(term.L) * norm(scale * term.norms) * abs(y).max()
        return norm(scale * error) / (allowed + _ROUNDING * rounding or 1.0)
