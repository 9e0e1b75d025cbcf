"""Which route to take next: the one predicted to finish first, of those not yet tried."""

from .._problem.problem import Problem
from ..precond._costs import NEGLIGIBLE, Costs

DIRECT = "direct"
# Multiples of the ideal number of iterations, beside which it is worth analysing for a
# factorization, and worth factoring without trying to iterate.
_WORTH_ANALYSING, _WORTH_FACTORING = 8, 3
_ENDLESS = 1e7  # iterations


class Choice:
    """A route is `DIRECT` or the name of a preconditioner."""

    def __init__(self, problem: Problem, costs: Costs, *, may_precondition: bool) -> None:
        self._costs, self._may_precondition = costs, may_precondition
        columns, is_projected = problem.b.shape[1], problem.B is not None
        self._step = costs.iteration * (0.8 + 0.2 * columns + 4 * is_projected)
        self.spent: set[str] = set()

    def starts_direct(self) -> bool:
        """Say whether to factor at once."""
        ideal = self._costs.ideal_steps
        return all(
            self.better_than(f * ideal) == DIRECT for f in (_WORTH_ANALYSING, _WORTH_FACTORING)
        )

    def better_than(self, steps: float = _ENDLESS, stored: int = 0) -> str | None:
        """Name the route that would beat so many steps with a preconditioner of `stored` values."""
        prices = self._costs.preconditioned(steps) if self._may_precondition else {}
        prices = {name: price for name, price in prices.items() if name not in self.spent}
        bar = min([steps * (self._step + 4 * stored), *prices.values()])
        route = next((name for name, price in prices.items() if price == bar), None)
        if DIRECT in self.spent:
            return route
        if route is not None:  # any set-up costs more than a look at the graph
            self._costs.examine(bar)
        return DIRECT if self._costs.is_direct_within(max(bar, NEGLIGIBLE)) else route
