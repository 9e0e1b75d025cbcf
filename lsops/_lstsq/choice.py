"""Plan: the route predicted to finish first, found for a bounded share of the work ahead."""

import math

from .._factor.plans import Plans
from ..precond._appraisal import Appraisal
from ..precond._costs import Costs, Price
from .structure import Structure

DIRECT = "direct"
_ENDLESS = 1e7  # iterations


class Choice:
    """A route is `DIRECT` or the name of a preconditioner. Those in `spent` are not offered."""

    def __init__(
        self, costs: Costs, plans: Plans, structure: Structure, *, may_precondition: bool
    ) -> None:
        self._costs, self._structure, self._may_precondition = costs, structure, may_precondition
        self._direct, problem = Appraisal(costs, plans), costs.problem
        # Further columns of b share the reading of A. A projection costs several products.
        self._step = costs.iteration * (
            0.8 + 0.2 * problem.b.shape[1] + 4 * (problem.B is not None)
        )
        self.spent: set[str] = set()

    def first(self) -> str | None:
        """Name a route to take at once, or None to let a cheap iteration show what it needs."""
        costs = self._costs
        if costs.problem.storage.is_dear:
            return None
        steps = _random_steps(max(costs.m, costs.n) / min(costs.m, costs.n))
        if self._is_direct(max(steps * self._step, Price.TRIFLE / 2), 0.0):
            return DIRECT
        if costs.rows is None or self._direct.price > Price.MESH_STEPS * self._step:
            return None
        ridged = self._structure.most_steps
        if self._direct.neighbourhoods.is_local:
            return self.better_than(min(Price.MESH_STEPS * (1 + costs.is_graph), ridged))
        if self._direct.price > 2 * Price.TRIFLE:
            return None
        steps = min(_random_steps(self._structure.aspect), ridged)
        is_doubtful = steps >= Price.MESH_STEPS / 2
        bar = max(steps * self._step, 5 * Price.TRIFLE * is_doubtful)
        return (
            DIRECT
            if self._is_direct(bar, max(Price.REGRET * bar, 2 * Price.TRIFLE * is_doubtful))
            else None
        )

    def better_than(self, steps: float = _ENDLESS, done: int = 0, stored: int = 0) -> str | None:
        """Name the route that would beat so many more steps with `stored` values in M."""
        step = self._step + Price.SOLVED_ENTRY * stored
        prices = {}
        if self._may_precondition:
            is_design = (
                steps > 4 * Price.SAMPLED_STEPS
                and not self._costs.is_graph
                and self._structure.is_design
            )
            prices = self._costs.preconditioned(steps, is_design=is_design)
        offers = [(price, name) for name, price in prices.items() if name not in self.spent]
        bar, route = min([(steps * step, ""), *offers])
        allowance = math.inf if steps == _ENDLESS else Price.REGRET * (done * step + bar)
        return DIRECT if self._is_direct(bar, allowance) else route or None

    def is_direct_within(self, steps: float) -> bool:
        """Say whether a factorization costs less than so many steps, whatever that takes."""
        return self._is_direct(steps * self._step, math.inf)

    def _is_direct(self, bar: float, allowance: float) -> bool:
        return DIRECT not in self.spent and self._direct.is_within(bar, allowance)


def _random_steps(aspect: float) -> float:
    """Return the iterations that a random matrix of this shape takes (Marchenko and Pastur)."""
    return math.log(1e9) / math.log(math.sqrt(max(aspect, 1.3)))
