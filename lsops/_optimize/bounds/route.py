"""The route of `lstsq` for a problem with bounds or inequalities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._compiled.jit import Array, plain
from ..._compiled.vectors import EPS, norm, reciprocal, unit_scale
from ..._factor.analyses import Analyses
from ..._operators.base import Operator
from ..._operators.columns import chosen_columns, columns_of
from ..._operators.probing import require_adjoint
from ..._operators.sparse import SparseMatrix
from ..._plan.plan import Plan, describe
from ..._problem.feasibility import Equilibrated
from ..._problem.precision import SINGLE, data_precision
from ..._problem.problem import Problem
from ..._problem.region import Region
from ..._solvers.base import Answer, Settings
from ..._sparse.rows import Rows
from ..._statistics.standard_errors import standard_errors
from ...precond._chain import is_named, read_preconditioner, stages_of
from ...precond._diagonal import norms_of
from .active_set import ActiveSetMethod, suits_projection
from .minimisers import least_norm
from .model import Model, Point, scaled_ends
from .projection import even_norms
from .steps import OutOfStepsError, Tally

Choice = Callable[[ActiveSetMethod, Model, Point, Problem], Point]

_NO_MULTIPLIER = 1e-9  # as the cosine between a column and the residual
_TOO_LARGE = "x is so large that rounding it spoils the fit, as A is nearly singular; set damp"


@dataclass
class BoundedAnswer(Answer):
    """What was found, with the state of each bound and then of each row of the constraints."""

    active: Array = field(default_factory=lambda: np.empty((0, 0), np.int8))
    steps: int = 0
    is_cut_short: bool = False


def solve_bounded(
    problem: Problem,
    region: Region,
    settings: Settings,
    rtol: float,
    plan: Plan | None = None,
    limit: float = math.inf,
    choose: Choice = least_norm,
) -> BoundedAnswer:
    """Solve for each column of b in turn, in at most `limit` changes of the active set in all.

    Unless the settings allow any minimiser, `choose` picks one.
    """
    require_adjoint(problem.A)
    storage, damp = problem.storage, problem.damp
    if (
        damp
        and storage.has_norms
        and problem.shape[1]
        and damp < rtol * np.median(storage.column_norms)
    ):
        # Such damping only picks the least norm, and would leave each solve nearly singular.
        own = replace(settings, min_norm=True, analyses=Analyses(), log=[])
        answer = _solve(replace(problem, damp=0.0), region, own, rtol, plan, limit, choose, damp)
        if not answer.failure:
            settings.log += ["the damping is too slight to change the fit", *own.log]
            return replace(answer, rank=problem.shape[1])
    return _solve(problem, region, settings, rtol, plan, limit, choose)


def _solve(
    problem: Problem,
    region: Region,
    settings: Settings,
    rtol: float,
    plan: Plan | None,
    limit: float,
    choose: Choice,
    omitted: float = 0.0,
) -> BoundedAnswer:
    """Damping that is `omitted` from the problem could move the fit by that much times ‖x‖."""
    stacked, tally = problem.stacked(), Tally(settings.tick, limit)
    K, given = stacked.A, plan and _for_working_sets(plan, problem)
    is_projected = suits_projection(K, plan) and not region.B.m
    norms = (even_norms if is_projected else norms_of)(K, settings.seed)
    is_rounded = problem.A.storage.has_entries and data_precision(problem.A) > EPS
    rounding = SINGLE * is_rounded
    ridge = K.storage.ridge if is_projected else 0.0
    method = ActiveSetMethod(K, settings, rtol, tally, given, ridge=ridge, is_rounded=is_rounded)
    (n, k), x0, p = (K.shape[1], problem.b.shape[1]), problem.x0, region.B.m
    answer = BoundedAnswer(np.zeros((n, k)), Plan(""), 0.0, norms=norms)
    answer.active, answer.multipliers, ranks = np.zeros((n + p, k), np.int8), np.zeros((p, k)), []
    for column in range(k):
        model, unit, size = scaled_model(K, norms, stacked.b[:, column], region, column, rounding)
        try:
            start = None
            if x0 is not None and model.length(model.b):
                start = unit * x0[:, column % x0.shape[1]]
            point = method.minimise(model, start)
            if settings.min_norm and point.error <= rtol:
                point = choose(method, model, point, problem)
        except OutOfStepsError as stop:
            x, active, _ = model.touching(stop.args[0])
            nothing, answer.is_cut_short = np.zeros(active.size), True
            point = Point(x, active, nothing, nothing, math.inf, math.inf, "the steps ran out")
        point = _within_bounds(model, point)
        if omitted:
            point.error += omitted * norm(point.x) / model.size(point.x)
        _record(answer, column, model, point, unit, region)
        if (error := point.error / size) > answer.fit_error:
            answer.fit_error = error
            answer.failure = "" if error <= rtol else point.failure or _TOO_LARGE
        if point.rank is not None:
            ranks.append(point.rank + int(np.count_nonzero(point.active[:n])))
    answer.rank = min(ranks, default=n) if len(ranks) == k else None
    answer.plan, answer.itn, answer.steps = method.route(p > 0), tally.iterations, tally.steps
    if plan is not None and isinstance(answer.plan.M, Operator):  # which was cut down from M
        answer.plan = replace(answer.plan, M=plan.M)
    answer.method, count = (
        f"active set with {describe(answer.plan)}",
        np.count_nonzero(answer.active),
    )
    settings.log += [*tally.notes, f"{count:,} active, after {tally.steps} changes of the set"]
    return answer


def scaled_model(
    K: Operator,
    norms: Array,
    b: Array,
    region: Region,
    column: int = 0,
    rounding: float = 0.0,
) -> tuple[Model, float, float]:
    """Return the model, the power of two by which its x and b are scaled, and their size then."""
    B, lower, upper = region.B, region.lower, region.upper
    is_felt = norms > 0  # by the fit
    if not is_felt.all():
        idle = ~is_felt & (B.column_norms == 0)  # nothing moves these from the least they can be
        lower, upper = (np.where(idle, np.clip(0, lower, upper), end) for end in (lower, upper))
        norms = (
            Equilibrated(B).filled(norms) if B.m else np.where(is_felt, norms, norms.max() or 1.0)
        )
    units = norms
    with np.errstate(over="ignore"):  # a bound that far off is as good as none
        if B.m:
            rows = _row_units(B, norms)
            is_felt = np.append(is_felt, B.magnitudes().dot(1.0 * ~is_felt[:, None]) == 0)
            B, units = B.weighted(rows), np.append(norms, np.ones(B.m))
            lower = np.append(lower, rows * region.least[:, column])
            upper = np.append(upper, rows * region.most[:, column])
        forced = units * abs(np.minimum(np.maximum(lower, 0), upper))
    size = max(float(K.norms(b[:, None])[0]), float(forced[is_felt].max(initial=0)))
    size = size or float(forced.max(initial=0)) or 1.0
    unit = 2 * float(unit_scale(size))
    ends = scaled_ends(lower, upper, unit, units)
    return (
        Model(K, norms, unit * b, B, *ends, rounding, region.precision, is_felt[: norms.size]),
        unit,
        unit * size,
    )


def _within_bounds(model: Model, point: Point) -> Point:
    """Put the unknowns that are within rounding of a bound on it, and allow for that."""
    n = model.n
    lower, upper, margins = model.lower[:n], model.upper[:n], model.margins_at(point)[:n]
    x = model.clipped(point.x)
    # Under a heavy row the margins are wide, though x is exact.
    margins = np.minimum(margins, 1e-14 * abs(x).max(initial=0))
    x = np.where(x - margins <= lower, lower, np.where(x + margins >= upper, upper, x))
    error = model.reach(x - point.x) + EPS * model.reach(x)
    return replace(point, x=x, error=point.error + error / model.size(x))


def _record(
    answer: BoundedAnswer, column: int, model: Model, point: Point, unit: float, region: Region
) -> None:
    n, active = model.n, model.touching(point.x).active
    answer.x[:, column] = np.clip(point.x / unit, region.lower, region.upper)
    active[:n] = region.active(answer.x[:, column, None])[:, 0]
    answer.active[:, column] = active
    if region.B.m and answer.multipliers is not None:
        rows = _row_units(region.B, model.norms)
        with np.errstate(over="ignore"):
            answer.multipliers[:, column] = -point.multipliers[n:] * rows / unit


def _row_units(B: Rows, norms: Array) -> Array:
    return unit_scale(B.scaled(reciprocal(norms)).row_maxima())


def _for_working_sets(plan: Plan, problem: Problem) -> Plan:
    """Build M once, for all the unknowns, unless it can be built for each working set."""
    if plan.left is not None:
        raise ValueError("left does not go with bounds or inequalities; use method='auto'")
    if all(map(is_named, stages_of(plan.M))):
        return plan
    A = problem.weighted
    return replace(plan, M=read_preconditioner(plan.M, A, A, problem.damp))


def bounded_errors(
    problem: Problem, region: Region, settings: Settings, answer: BoundedAnswer, residual: Array
) -> tuple[Array, Array]:
    """Return the standard errors with each column's active set, and the undetermined unknowns.

    What is active gets NaN. A bound without a multiplier holds nothing, so it determines nothing.
    """
    n, weighted = len(answer.x), problem.S.forward(residual)
    errors, marks, ones = (
        np.full(answer.x.shape, np.nan),
        np.zeros(answer.x.shape, bool),
        np.ones(n),
    )
    gradient = problem.weighted.backward(weighted)
    if region.B.m and answer.multipliers is not None:
        gradient = gradient - region.B.adjoint_dot(plain(answer.multipliers))
    rounding = _NO_MULTIPLIER * np.outer(norms_of(problem.weighted), problem.A.norms(weighted))
    is_idle = (abs(gradient) <= rounding) & (region.lower < region.upper)[:, None]

    def errors_of(free: Array, column: int) -> list[Array]:
        held = np.flatnonzero(answer.active[n:, column])
        rows = chosen_columns(region.B.selected(held), free, ones)
        part = replace(
            problem,
            A=columns_of(problem.A, free, ones).cached(),
            b=problem.b[:, [column]],
            B=SparseMatrix.of(rows) if rows.m else None,
            c=np.zeros((rows.m, 1)),
            x0=None,
        )
        x, own = answer.x[free][:, [column]], replace(settings, analyses=Analyses())
        return [found[:, 0] for found in standard_errors(part, own, x, residual[:, [column]])]

    for column, free in enumerate(answer.active[:n].T == 0):
        if free.any():
            errors[free, column], marks[free, column] = errors_of(free, column)
        if not problem.damp and ((loose := free | is_idle[:, column]) != free).any():
            marks[loose, column] = errors_of(loose, column)[1]
    return errors, marks
