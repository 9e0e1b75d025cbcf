"""Factorizations of ``[A; damp₁L₁; ...]`` for any dampings, from one symbolic analysis.

The dampings are weights on the rows, so refinement is against L as given. Rounding ``damp·L``
would move the null space of L, which is all that is left of x under a large damping.
"""

import math
from dataclasses import replace

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import cached_property
from .._compiled.vectors import unit_scale
from .._direct.factorization import Factorization
from .._direct.pinv import read_options
from .._direct.selected import innermost
from .._errors import NumericalError
from .._operators.base import Operator
from .._plan.planner import can_afford_factor
from .._problem.problem import Problem
from .._problem.weights import Whitener
from .._solvers.base import Settings
from .._solvers.factored import can_factor, with_entries
from .penalized import Penalized, stack

SQUARED = 1e-6  #: the relative error with which Cholesky still serves


class Pencil:
    """The penalties of a model, under the rows `above`."""

    #: The iterations that a factorization is worth: beside one bidiagonalization for all values,
    #: beside a solve for each, and beside a solve with probes.
    TRIVIAL, CHEAP, NEEDED = 20, 100, 600

    def __init__(self, above: list[Operator], model: Penalized, settings: Settings) -> None:
        self._balance, self._settings = model.balance, settings
        self._units = 1 / unit_scale(model.balance)  # powers of two
        K = stack(model.penalties, self._units, *above).twin(_grid=model.problem.A._grid)
        self.problem = Problem.bare(K)
        self._errors: list[tuple[Array, float]] = []  # of Cholesky, by the logarithms of dampings
        self._heights = [sum(A.shape[0] for A in above), *(L.shape[0] for L in model.penalties)]

    @classmethod
    def if_affordable(
        cls, above: list[Operator], model: Penalized, settings: Settings, steps: float
    ) -> "Pencil | None":
        """Return it if a factorization costs less than so many iterations."""
        pencil = cls(above, model, settings)
        problem, given = pencil.problem, (settings.memory, settings.analyses)
        if not (can_afford_factor(problem, steps, *given) and can_factor(problem)):
            return None
        pencil.problem = Problem.bare(with_entries(problem).weighted)
        return pencil

    @cached_property
    def rank(self) -> int:
        """That at every damping."""
        return self._factor(self._balance).rank

    def factor(self, damps: Array) -> Factorization:
        if (F := self._factor(damps)).rank == min(self.problem.shape):
            vars(self).setdefault("rank", F.rank)
        elif F.rank < self.rank:
            raise NumericalError("some rows of [A; damp·L] are lost in the rounding of the others")
        return F

    def _factor(self, damps: Array) -> Factorization:
        """Factor so that no refinement is needed for traces and determinants."""
        root = np.repeat(np.append(1.0, damps / self._units), self._heights)
        arranged = replace(self.problem, S=Whitener(root.size, root)).arrangement
        options = replace(read_options(arranged, "auto", self._settings.analyses), may_peel=False)
        if self._predicted_error(logs := np.log(damps)) < SQUARED:
            F = Factorization(arranged, options, True, None)
            core = innermost(F.solves.core)
            self._errors.append((logs, core.contraction if core.method == "cholesky" else 1.0))
            if core.method != "cholesky" or core.contraction < SQUARED:
                return F
        return Factorization(arranged, replace(options, method="qr"), True, None)

    def _predicted_error(self, logs: Array) -> float:
        """Return Cholesky's, from the nearest that is known. Past the balance it grows as damp²."""
        if not self._errors:
            return 0.0
        known, error = min(self._errors, key=lambda pair: abs(pair[0] - logs).max())
        change = float((logs - known).max()) if (known > np.log(self._balance)).all() else 0.0
        return error * math.exp(2 * min(change, 100))
