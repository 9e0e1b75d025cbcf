"""The choice of a preconditioner by predicted cost."""

import math
from typing import Any

from .._problem.problem import read_problem
from ._appraisal import Appraisal
from ._base import BUILDERS, NormalPreconditioner, Preconditioner, register
from ._cholesky import cholesky
from ._costs import Costs, Price


@register
def auto(A: Any, *, damp: float = 0.0) -> Preconditioner | NormalPreconditioner:
    """Build the preconditioner with the least predicted cost of set-up and one solve.

    It chooses among `diagonal`, `cholesky`, `approx_chol`, `ichol`, `amg` and `sketch` from the
    structure of A. `lsops.lstsq` uses the same prices, and also watches the convergence.

    Parameters
    ----------
    A : matrix, operator or row blocks
    damp : float, optional
        The damping that the solver will use.

    Returns
    -------
    Preconditioner or NormalPreconditioner
        Its ``repr`` names the choice. Only `amg` gives the second kind.

    Examples
    --------
    >>> import lsops
    >>> lsops.precond.auto(lsops.gallery.grid2d(scale=0.01).A)
    <2500x2500 Preconditioner cholesky, ...>
    """
    problem = read_problem(A, damp=damp)
    A, costs = problem.A, Costs(problem)
    # Many rows to a column usually mean a good condition; otherwise expect that of a 2-D grid.
    steps = 100 + 50 * math.sqrt(costs.n) * costs.n / max(costs.m, costs.n, 1)
    prices = {"diagonal": steps * costs.iteration} | costs.preconditioned(steps)
    if costs.has_entries and Appraisal(costs).is_within(max(min(prices.values()), Price.TRIFLE)):
        return cholesky(A, damp=damp)
    return BUILDERS[min(prices, key=prices.__getitem__)](A, damp=damp)
