"""Preconditioners for an operator that is known only by its products, chosen by counting those.

Sampled column norms can do harm, as they scatter the singular values that damping had gathered. So
the iteration starts with none, and tries each of these as soon as it costs a small share of the
products done and foreseen.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.problem import Problem
from ..precond._chain import Stage
from ..precond._circulant import circulant
from ..precond._diagonal import NOISE_OF_SAMPLES, rough_norms
from ..precond._nystrom import MOST_PATIENT, nystrom_within
from . import structure
from .constants import Products, Rule
from .costs import Costs
from .plan import Plan

#: A plan, and its preconditioner if that is built already.
Offer = tuple[Plan, Any]


class Trials:
    """Tells what it finds in `log`."""

    def __init__(self, problem: Problem, costs: Costs, log: list[str]) -> None:
        self._problem, self._costs, self._log, self._spent = problem, costs, log, 0.0
        # Bound methods would make a cycle, which would keep A until the collector runs.
        self._waiting: list[tuple[int, Callable[[Trials, float], Offer | None]]] = [
            (Products.SPREAD, Trials._scaling)
        ]
        self._waiting += [(Products.NYSTROM, Trials._nystrom)] * bool(problem.damp)
        has_grid = len(problem.A._grid or ()) > 1
        self._waiting.insert(0 if has_grid else 2, (Products.CIRCULANT, Trials._circulant))
        self._retrial = math.inf  # the products from which `nystrom` is tried again
        self._left: dict[Plan, tuple[float, Any]] = {}  # the forecast of each, and its M

    def better(self, plan: Plan, M: Any, steps: float, done: int, before: int) -> Offer | None:
        """Return a plan to turn to from one that has taken `done` steps, after some `before`."""
        products = 2 * self._problem.b.shape[1] * (before + done + steps)
        offer = None
        self._is_plain = plan.M is None
        if products > self._retrial:
            self._waiting.append((Products.NYSTROM, Trials._nystrom))
            self._retrial = math.inf
        while self._waiting and offer is None:
            if self._spent + self._waiting[0][0] > Rule.TRIALS * products:
                break
            cost, trial = self._waiting.pop(0)
            self._spent, offer = self._spent + cost, trial(self, products)
        # Early forecasts are hopeful, so an earlier one counts only once it has been outlasted.
        for other, (forecast, built) in self._left.items():
            if offer is None and other != plan and Rule.OUTLASTED * forecast < min(steps, done):
                offer = other, built
        if offer is not None:
            self._left[plan] = steps, M
        return offer

    def _scaling(self, products: float) -> Offer | None:
        problem = self._problem
        norms = np.hypot(rough_norms(problem.weighted), problem.damp)
        logs = np.log(norms[norms > 0])
        is_gathered = problem.is_wide and problem.damp  # most singular values lie at the damping
        spread = Rule.WIDE_SPREAD if is_gathered else Rule.SPREAD
        if not (self._is_plain and logs.size) or logs.var() - NOISE_OF_SAMPLES < spread**2:
            return None
        return Plan("lsqr", structure.scaling(problem, self._log)), None

    def _circulant(self, products: float) -> Offer | None:
        P = circulant(self._problem.weighted, damp=self._problem.damp)
        return self._if_it_helps("circulant", P)

    def _nystrom(self, products: float) -> Offer | None:
        problem, most = self._problem, Rule.NYSTROM_SHARE * products
        P = nystrom_within(problem.weighted, problem.damp, most, self._costs.budget)
        if (
            P.gain < Rule.LEAST_GAIN and 0 < P.rank < MOST_PATIENT
        ):  # a plateau may end later, if the work grows
            self._retrial = Rule.RETRIAL * products
        return self._if_it_helps(Stage("nystrom", (("rank", P.rank),)), P)

    def _if_it_helps(self, stage: str | Stage, P: Any) -> Offer | None:
        self._log.append(f"{stage}: an estimated gain of {P.gain:.1f}, from {P.products} products")
        least = Rule.LEAST_GAIN if self._is_plain else Rule.FURTHER_GAIN
        return (Plan("lsqr", stage), P) if P.gain >= least else None
