"""The duality gap of ``½‖Ax − b‖² + Σ gₖ(Lₖx)`` (Fenchel; Boyd and Vandenberghe, 2004, chapter 5).

For any r and y with ``Aᴴr = Σ Lₖᴴyₖ``, the objective at any x is above its least by at most::

    ½‖b − Ax − r‖² + Σ gₖ(Lₖx) + gₖ*(yₖ) − yₖ·Lₖx

The residual of a least-squares step is such a pair, since it is orthogonal to the columns. A
multiple of it lies where each conjugate gₖ* is finite. The terms hold no offset of b or of x.
"""

import math
from typing import NamedTuple

from .._compiled.jit import Array
from .._compiled.vectors import norm, reciprocal
from .._operators.base import Operator
from .._problem.precision import product_precision
from .admm_step import Dual, Step
from .splitting import Box, Term, lengths

ROUNDING = 10  #: times ε, in a product
_FEASIBLE = 1e-9  # the most that may be left of Aᴴr − ΣLᴴy, beside its terms
_STAGE = 1e-4  # the most that one solve is asked to cut it by, to stay clear of rounding
_STAGES, _LONGEST = 8, 500  # the most such solves, and iterations in each
_LOOK, _STALLED = 5, 0.9  # steps of Douglas–Rachford, and a change over them that is too little


class Point(NamedTuple):
    """An x within the bounds."""

    x: Array
    residual: Array
    images: list[Array]  #: each Lx
    residual_norm: float
    objective: float

    def penalty(self, k: int) -> float:
        return float(lengths(self.images[k]).sum())


class Duality:
    """Any `Box` is the last of the terms. `norms` are those of A."""

    def __init__(self, A: Operator, norms: Array, terms: list[Term], step: Step) -> None:
        self._A, self._norms, self._terms, self._step = A, norms, terms, step
        self._box = terms[-1] if isinstance(terms[-1], Box) else None

    def estimate(self, point: Point, dual: Dual) -> float:
        """Return the gap as if the multipliers met the equation."""
        ys = dual.ys if self._box is None else [*dual.ys[:-1], self._box.nearest(dual.ys[-1])]
        scale = min(term.room(y) for term, y in zip(self._terms, ys, strict=True))
        parts = zip(self._terms, point.images, ys, strict=True)
        gap = sum(term.value(Lx) + term.conjugate_gap(Lx, scale * y) for term, Lx, y in parts)
        return gap + float(self._A.norms(point.residual - scale * dual.r)[0]) ** 2 / 2

    def improved(self, point: Point, dual: Dual, aim: float, limit: int) -> tuple[Dual, float]:
        """Seek multipliers that meet both the equation and their limits, by Douglas–Rachford.

        Long after x has converged, a few that overshoot would shrink all the rest.
        """
        best, gap, states = dual, self.estimate(point, dual), dual.ys
        for _ in range(limit // _LOOK):
            if gap <= aim:
                break
            for i in range(_LOOK):
                moves = [term.nearest(y) - y for term, y in zip(self._terms, states, strict=True)]
                dual = Dual(dual.r, [y + 2 * move for y, move in zip(states, moves, strict=True)])
                dual = self._moved(dual, self._step.approximate(dual, checks=not i)[1])
                states = [y - move for y, move in zip(dual.ys, moves, strict=True)]
            change = (latest := self.estimate(point, dual)) / gap
            best, gap = (dual, latest) if latest < gap else (best, gap)
            if _STALLED < change < 1 / _STALLED:
                break
        return best, gap

    def bound(self, point: Point, dual: Dual, rtol: float) -> float:
        """Project the multipliers onto the equation, and return their gap, or else infinity."""
        box, step, gap = self._box, self._step, math.inf
        weights = [term.rho for term in self._terms]
        for _ in range(_STAGES):
            if box is not None:  # no multiple would mend a wrong sign, so such rows are dropped
                kept = box.is_active(dual.ys[-1]) & (weights[-1] > 0)
                dual = Dual(dual.r, [*dual.ys[:-1], dual.ys[-1] * kept])
                if (kept != (weights[-1] > 0)).any():
                    weights[-1] = box.rho * kept
                    step.reweight(weights)
            if (excess := self._infeasibility(dual, min(_FEASIBLE, _STAGE * rtol))) <= 1:
                gap = self.estimate(point, dual)
                break
            dual = self._moved(dual, step.solve(dual, max(0.1 / excess, _STAGE), _LONGEST)[1])
        if box is not None and weights[-1] is not box.rho:
            step.reweight([*weights[:-1], box.rho])
        return gap

    def _moved(self, dual: Dual, image: Array) -> Dual:
        top, blocks = self._step.parted(image)
        parts = zip(dual.ys, blocks, self._step.roots, strict=True)
        return Dual(dual.r - top, [y + root * block for y, block, root in parts])

    def _infeasibility(self, dual: Dual, rtol: float) -> float:
        """Return the size of ``Aᴴr − ΣLᴴy`` over that which counts as zero, for unit columns."""
        A, terms = self._A, self._terms
        scale = reciprocal(self._norms + terms[0].norms * math.sqrt(terms[0].balanced.min()))
        error = A.backward(dual.r)[:, 0]
        allowed = rtol * norm(scale * error)
        typical = A.norms(dual.r)[0] / math.sqrt(max(A.storage.row_count, 1))
        rounding = product_precision(A) * norm(scale * self._norms) * typical
        for term, y in zip(terms, dual.ys, strict=True):
            error = error - term.L.backward(y.reshape(-1, 1))[:, 0]
            rounding += product_precision(term.L) * norm(scale * term.norms) * abs(y).max()
        return norm(scale * error) / (allowed + ROUNDING * rounding or 1.0)
