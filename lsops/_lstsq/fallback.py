"""The sturdier plan that follows one which fails, and the choice between their answers."""

import math
from dataclasses import replace

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import column_norms
from .._plan.plan import DENSE, FACTOR, ITERATIONS, TRUNCATED, Plan
from .._problem.problem import Problem
from .._solvers.accuracy import as_returned, default_rtol
from .._solvers.base import Answer
from ..precond._diagonal import norms_of

#: What follows a numerical failure. The other methods are asked for by name, and raise.
AFTER_ERROR = {DENSE.method: FACTOR, FACTOR.method: Plan("qr"), "qr": TRUNCATED, "lu": Plan("qr")}


def sturdier(problem: Problem, plan: Plan, answer: Answer) -> Plan | None:
    """Return the plan that may improve on this answer, if it is poor and there is one."""
    if plan.left is not None:
        return replace(plan, left=None) if answer.failure else None
    if plan.method in ITERATIONS:
        if plan.M is None or not answer.failure:
            return None
        # A preconditioner for a singular matrix can magnify the rounding in its null space. An
        # infinite error means that the least norm was lost, as it would be with any.
        is_last = math.isinf(answer.fit_error) or (isinstance(plan.M, str) and plan.M == "diagonal")
        return Plan(plan.method, None if is_last else "diagonal")
    if plan.method not in AFTER_ERROR or answer.inverse is None or problem.storage.is_streamed:
        return None
    if answer.inverse.options.is_rcond_chosen:  # the caller has said what to truncate
        return TRUNCATED if answer.fit_error >= 1 else None
    return TRUNCATED if answer.is_noisy or (answer.failure and problem.B is None) else None


def is_sounder(problem: Problem, new: Answer, old: Answer) -> bool:
    """Say whether to prefer the later of two answers, and flag it if the earlier refutes it."""
    if old.inverse is None:  # which is an iteration that fell short
        is_final = new.inverse is not None or not new.failure
        return is_final or _shortfall(problem, new) <= _shortfall(problem, old)
    sizes = np.maximum(column_norms(problem.weighted_b), 1e-300)
    has_no_gap = bool(new.failure) and new.rank is None
    if not new.failure and new.rank != old.rank:
        # The factorization saw more than rounding there, whatever the units of the rows.
        lost = float((column_norms(problem.weighted.forward(old.x - new.x)) / sizes).max())
        if lost > default_rtol(problem) and not old.failure:
            return False
        if lost > default_rtol(problem):
            new.fit_error, new.failure = lost, old.failure
    if not new.failure or (has_no_gap and old.is_noisy and old.failure):
        return True
    truncated, full = (_misfit(problem, as_returned(problem, one.x)) for one in (new, old))
    return not (full <= truncated + 1e-7 * sizes).all()


def _misfit(problem: Problem, X: Array) -> Array:
    residual = problem.weighted_b - problem.weighted.forward(X)
    return np.hypot(problem.A.norms(residual), problem.damp * column_norms(X))


def _shortfall(problem: Problem, answer: Answer) -> float:
    """Rank a flagged answer by its misfit, and by the rounding that its size brings."""
    norms = np.hypot(norms_of(problem.weighted), problem.damp)[:, None]
    rounding = 1e3 * problem.product_precision * column_norms(norms * answer.x)
    sizes = np.maximum(problem.A.norms(problem.weighted_b), 1e-300)
    with np.errstate(over="ignore"):
        return float(((_misfit(problem, answer.x) + rounding) / sizes).sum())
