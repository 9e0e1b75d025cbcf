"""The choice among minimisers. They share one fit, and the constraints that have multipliers."""

import math
from dataclasses import replace

import numpy as np

from ..._compiled.vectors import EPS, norm
from ..._errors import NumericalError
from ..._operators.composite import with_damping
from ..._problem.problem import Problem
from ..._solvers.base import Answer
from .active_rows import ActiveRows
from .active_set import UNFELT, ActiveSetMethod
from .model import Guess, Model, Point
from .search import descend, pivot
from .steps import UNSOLVED, Steps
from .verified import VerifiedSteps

_DAMP = 1e-5  # times the shortest column: enough to be felt, and too little to change the set
_MOST_COLUMNS = 200  # of a problem that is small
_FEW = 30  # undecided constraints, which need no guess; and the steps that are always allowed
_WORK = 3e7  # entries of K times further steps
_AMPLIFIED = 10  # times its rounding: the noise in a solve for the least norm
_BLUR = 1e-7  # the most of ‖x‖ that is put down to that noise, in a very short column
_CLOSE = 1e-9  # the part of its norm by which x may be off the least


def vertex(method: ActiveSetMethod, model: Model, point: Point, problem: Problem) -> Point:
    """Return a minimiser whose free columns are independent, if the problem is small enough."""
    if _is_only(model, point) or min(model.K.storage.row_count, model.n) > _MOST_COLUMNS:
        return point
    found = descend(
        method.verified, model, model.touching(np.zeros(model.n)), singly=True, projects=False
    )
    return found if found.error <= method.rtol else point


def _is_only(model: Model, point: Point) -> bool:
    undecided = model.undecided(point)
    if point.is_unique or not undecided[: model.n].any():
        return True
    is_regular = point.rank == np.count_nonzero(point.active[: model.n] == 0)
    return bool(is_regular and not point.active[undecided].any())


def least_norm(method: ActiveSetMethod, model: Model, point: Point, problem: Problem) -> Point:
    """Return the minimiser of least norm, or else note that it may not be.

    Damping that the fit cannot feel has not chosen x. The shortest x with the same Ax is better.
    """
    if _is_settled(method, model, point, problem):
        return point
    K = problem.weighted if problem.damp else model.K
    face = model.on_face(point.active * ~model.undecided(point))
    face = replace(face, K=K, b=K.forward(point.x[:, None])[:, 0])
    verified = method.steps_for(K, factors=False) if problem.damp else method.verified
    found = _shortest(method, face, point, verified)
    drift = face.beyond_rounding(face.length(face.residual(found.x)), abs(found.x) + abs(point.x))
    error = point.error + drift / model.size(point.x)
    if not (error <= method.rtol and found.error <= _CLOSE):
        method.tally.note("x is one of many minimisers, and may not be that of least norm")
    if not error <= method.rtol:
        return point
    if not problem.damp and found.rank is not None:
        point = replace(point, active=found.active, rank=found.rank)
    return replace(point, x=found.x, error=error, margins=model.margins_at(point))


def _is_settled(method: ActiveSetMethod, model: Model, point: Point, problem: Problem) -> bool:
    """Say whether there is no choice to make, or only one within the tolerance that costs much."""
    if not problem.damp:
        return _is_only(model, point)
    is_felt = problem.damp * norm(point.x) > UNFELT * method.rtol * model.size(point.x)
    if is_felt or point.is_unique or not model.undecided(point)[: model.n].any():
        return True
    return model.n > _MOST_COLUMNS and not method.can_factor(model.K)


def _shortest(method: ActiveSetMethod, face: Model, point: Point, verified: VerifiedSteps) -> Point:
    """Shorten a point of the region with ``Kx = b``. The error that is returned is in x itself."""
    # First without the undecided constraints, in the hope that none is in the way.
    start = Guess(face.clipped(point.x), -face.pinned.astype(np.int8))
    try:
        first = _shortest_on(verified, face, ActiveRows(face, start.active))[0]
    except UNSOLVED:
        first = None
    if first is not None and first.rank == np.count_nonzero(start.active[: face.n] == 0):
        return replace(point, error=0.0)
    if first is not None and not face.crossed(first).any():
        return first
    is_factored = verified.is_direct and not face.K.storage.is_streamed
    if not (is_factored or method.can_factor(face.K)):
        return replace(point, error=math.inf)

    face = replace(face, K=method.in_memory(face.K))
    verified = method.steps_for(face.K, factors=True)
    if np.count_nonzero(~face.pinned) > _FEW:
        start = _guessed(method, face, verified) or start
    limit = _FEW + _WORK / (face.n + (face.K.storage.entry_count or face.K.shape[0] * face.n))
    return descend(_NormSteps(verified), face, start, limit=limit, projects=False)


def _guessed(method: ActiveSetMethod, face: Model, verified: VerifiedSteps) -> Guess | None:
    """Return a minimiser near that of a slightly damped problem."""
    method.tally.note("a slightly damped problem, to find the minimiser of least norm")
    damp = _DAMP * float(face.norms[~face.pinned[: face.n]].min())
    K, b = with_damping(face.K, damp).cached(), np.append(face.b, np.zeros(face.n))
    try:
        near = method.for_guesses(K).minimise(replace(face, K=K, b=b))
    except UNSOLVED:
        return None
    # Only verified steps keep out of the null space.
    found = pivot(verified, face, face.touching(near.x), 0.0, 2)[0]
    if found is None or not found.error <= method.rtol:
        return None
    return Guess(face.clipped(found.x), found.active)


def _shortest_on(verified: VerifiedSteps, model: Model, rows: ActiveRows) -> tuple[Point, Answer]:
    """Return the shortest x with ``Kx = b`` and this working set, as yet without multipliers."""
    x, nothing = model.placed(np.zeros(model.n), rows.active), np.zeros(rows.active.size)
    x, answer, _ = verified.minimise(model, rows, x, model.residual(x), np.ones(model.n))
    if answer.failure and answer.inverse is None:
        raise NumericalError(answer.failure)
    margins = model.margins(x, _AMPLIFIED * model.evaluate(x)[2])
    return Point(x, rows.active, nothing, nothing, 0, 0, rank=answer.rank, margins=margins), answer


class _NormSteps(Steps):
    """Minimise ‖x‖ for ``Kx = b`` with a working set. Lengths are relative to ‖x‖.

    The multipliers are what Kᵀy and the active rows leave of x, where they make up its free part.
    """

    is_verified, tolerance = True, _CLOSE / 10

    def __init__(self, verified: VerifiedSteps) -> None:
        self._verified, self.tally = verified, verified.tally

    def step(self, model: Model, start: Guess, shift: float, *, inexactly: bool = False) -> Point:
        point, answer = _shortest_on(self._verified, model, rows := ActiveRows(model, start.active))
        x, y, known = point.x, np.zeros((model.K.shape[0], 1)), None
        if rows.free.any():
            if answer.inverse is None:
                raise NumericalError("the multipliers of the least norm need a factorization")
            shares = answer.inverse.backward(x[rows.free, None])
            y, known = shares[: len(y)], shares[len(y) :, 0]
        point.multipliers = rows.multipliers(x - model.K.backward(y)[:, 0], known, None)
        sizes, of_rows = abs(x) + model.norms * norm(y), abs(point.multipliers[model.n :])
        if model.B.m:
            sizes += model.B.magnitudes().adjoint_dot(of_rows[:, None])[:, 0]
        point.noise = (
            _AMPLIFIED * EPS * np.append(sizes, np.full(model.B.m, of_rows.max(initial=0)))
        )
        size = max(norm(start.x), 1e-300)
        blur = np.minimum(
            _AMPLIFIED * model.evaluate(x)[2] / model.norms / model.norms, _BLUR * size
        )
        point.moved = norm(np.maximum(abs(x - start.x) - blur, 0)) / size
        return point
