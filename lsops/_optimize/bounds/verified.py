"""Minimising with a working set by the routes of `lstsq`, which bound their errors."""

from dataclasses import replace

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS
from ..._errors import ContradictionError
from ..._lstsq.planned import PlannedSolver
from ..._operators.base import Operator
from ..._operators.composite import Stacked
from ..._operators.sparse import SparseMatrix
from ..._plan.plan import FACTOR, TRUNCATED, Plan
from ..._problem.problem import Problem
from ..._solvers.accuracy import SINGLE_RTOL
from ..._solvers.base import Answer, Settings
from ..._sparse.rows import Rows
from .active_rows import ActiveRows
from .model import Guess, Model, Point
from .steps import Barrier, Steps, Tally

_REFINEMENTS = 4  # each of which brings the active rows some digits nearer
_DRIFT = 300  # margins, by which an active row may miss


class _SingleSolver(PlannedSolver):
    """For doubles that came in single precision, whose rounding must not pass for rank."""

    def restricted(self) -> Problem:
        if (problem := super().restricted()).A.dtype != np.float32:
            self._restricted = problem = replace(problem, A=problem.A.twin(dtype=np.dtype("f")))
        return problem


class VerifiedSteps(Steps):
    """Each step is the least change, in units that make the columns alike."""

    is_verified = True

    def __init__(
        self,
        K: Operator,
        settings: Settings,
        rtol: float,
        plan: Plan | None,
        tally: Tally,
        is_rounded: bool = False,
    ) -> None:
        self._bare, self._rtol, self.tally, self.tolerance = Problem.bare(K), rtol, tally, rtol / 2
        settings = replace(settings, min_norm=True, tick=None, log=[])
        self._solver = (_SingleSolver if is_rounded else PlannedSolver)(self._bare, settings, plan)
        self._has_factored = False
        #: The route of the last solve, and whether that was a factorization.
        self.plan, self.is_direct = (
            Plan("cholesky") if plan is None or plan is FACTOR else plan,
            True,
        )

    def step(self, model: Model, start: Guess, shift: float, *, inexactly: bool = False) -> Point:
        x, n, rows = model.placed(start.x, start.active), model.n, ActiveRows(model, start.active)
        before = model.residual(x)
        x, answer, error = self.minimise(model, rows, x, before, model.binary_norms, shift)
        after, gradient, noise = model.evaluate(x)
        if answer.residual is not None:  # free of the rounding in x, which heavy rows would magnify
            gradient = -model.K.backward(answer.residual[: after.size])[:, 0]
        known = None if answer.multipliers is None else -answer.multipliers[:, 0]
        multipliers, size = rows.multipliers(gradient, known, start.multipliers), model.size(x)
        margins, moved = model.margins(x, noise), model.length(after - before)
        if model.rounding:
            noise = noise + model.rounding * model.norms * model.length(after)
        if model.B.m:
            # Where the rows' terms cancel and hide the sign of a multiplier, a step must tell it.
            lost = 4 * EPS * model.B.magnitudes().adjoint_dot(abs(multipliers[n:, None]))[:, 0]
            is_hidden = lost > np.maximum(abs(multipliers[:n]), 100 * noise)
            multipliers[:n] = np.where(is_hidden, start.active[:n] * lost / 4, multipliers[:n])
            row_noise = max((noise / model.norms).max(), 1e-14 * abs(multipliers[n:]).max())
            noise = noise + lost + row_noise * model.norms * model.equilibrated.is_used
            noise = np.concatenate([noise, np.full(model.B.m, row_noise)])
        found = moved / size, error / size, answer.failure, answer.rank
        return Point(x, start.active, multipliers, noise, *found, margins=margins)

    def minimise(
        self,
        model: Model,
        rows: ActiveRows,
        x: Array,
        residual: Array,
        units: Array,
        shift: float = 0.0,
    ) -> tuple[Array, Answer, float]:
        """Return x after the least change in these units, the last solve, and the error in the fit.

        Raise if the active rows cannot all be met.
        """
        answer, error, misses = Answer(x, self.plan, 0.0, rank=0), 0.0, (0.0, 0.0)
        if is_free := rows.free.any():
            self._update(rows, units, shift)
            storage = self._solver.restricted().storage
            if not storage.has_entries:  # which spares sampling them for each working set
                storage.estimated_norms = (model.norms / units)[rows.free]
        has_rows = rows.active[model.n :].any()
        for count in range(_REFINEMENTS):
            inherited = EPS * model.reach(x)  # with the residual
            if is_free:
                answer, error = self._change(model, rows.misses(x), residual, shift)
                x, error = x + answer.x[:, 0], error + inherited
            if has_rows:
                misses = rows.excess(x)
            # A long step leaves its rounding in the rows and in the fit, so a short one follows.
            may_gain = has_rows or model.rounding or inherited > error / 10
            is_rough = misses[1] > 1 or (may_gain and error > self._rtol / 2)
            if not is_free or (misses[0] <= 1 and (count or shift or not is_rough)):
                break
            residual = model.residual(x)
        if max(misses) > _DRIFT:
            raise ContradictionError("the constraints can only just be met, if at all")
        return x, answer, error

    def _change(self, model: Model, c: Array, b: Array, shift: float) -> tuple[Answer, float]:
        """Solve. A factorization is asked for no more than rounded data hold, to keep its rank."""
        if shift or not model.rounding:
            return self._solve(b, c, 1e-4 if shift else 0.0)
        answer, error = self._solve(b, c, SINGLE_RTOL if self._has_factored else 0.0)
        if self.is_direct and not self._has_factored and (answer.failure or self.plan == TRUNCATED):
            self._solver.update(Problem.bare(self._solver.whole.A, self._solver.whole.B))
            answer, error = self._solve(b, c, SINGLE_RTOL)
        self._has_factored = self.is_direct
        if self.is_direct and answer.rank != answer.inverse.shape[0]:
            error = model.beyond_rounding(error, answer.x[:, 0])
        return answer, error

    def barrier(self, model: Model, weights: Array) -> Barrier:
        active, weighted = -model.pinned.astype(np.int8), np.flatnonzero(weights)
        rows, roots = ActiveRows(model, active), np.sqrt(weights[weighted])
        constraints = Rows.stacked(Rows.identity(model.n, float).scaled(model.norms), model.B)
        terms = SparseMatrix.of(constraints.selected(weighted).weighted(roots))
        self._update(rows, model.binary_norms, 0.0, Problem.bare(Stacked([model.K, terms])))

        def solve(x: Array, multipliers: Array) -> Array:
            b = np.concatenate([model.residual(x), multipliers[weighted] / roots])
            return self._solve(b, rows.misses(x))[0].x[:, 0]

        return solve

    def _update(
        self, rows: ActiveRows, units: Array, shift: float, problem: Problem | None = None
    ) -> None:
        """Turn to another working set, and perhaps to a matrix other than K."""
        problem = problem or self._bare
        problem = Problem.bare(problem.A, SparseMatrix.of(rows.whole)) if rows.whole.m else problem
        self._solver.update(problem, units=units, free=rows.free, shift=shift)

    def _solve(self, b: Array, c: Array, loose: float = 0.0) -> tuple[Answer, float]:
        """Return the least minimiser that gives the active rows these values, and its error."""
        K = self._solver.whole.A
        size = float(K.norms(b[:, None])[0])
        rtol = min(max(self._rtol / 2 / max(size, 1e-300), loose), 1e-2)
        answer = self._solver.solve(b[:, None], rtol, c=c[:, None])
        self.plan, self.is_direct = answer.plan, answer.inverse is not None
        self.tolerance = 1e-14 if self.is_direct else self._rtol / 2
        self.tally.solved(answer.itn)
        if c.size:
            size = max(size, float(K.norms(K.forward(answer.x))[0]))
        return answer, answer.fit_error * size if size else 0.0
