"""Two searches for the active set: one that is fast but may cycle, and one that is sure."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS
from ..._errors import NumericalError
from .model import Guess, Model, Point
from .steps import UNSOLVED, Steps

#: The damping of the first step from a poor guess, and that below which there is none.
FIRST_SHIFT, _LAST_SHIFT = 1e-2, 1e-9
_NEARLY = 10  # changes, so few that waiting is cheaper than any other search
_SLIGHT_SHIFT, _MOST_PIVOTS = 1e-6, 80
_RESCUE, _STRETCH = 1e-12, 1e3  # the shift where a solve has failed, and the reach of its direction
_MOST_VISITS = 2  # to one working set, after which the margins are widened
_MOST_LEEWAY = 100.0  # times the margins
_HIDDEN = "rounding hides which bounds are active, as A is nearly singular; set damp"


def pivot(
    steps: Steps, model: Model, guess: Guess, shift: float, patience: int, few: int = 0
) -> tuple[Point | None, Guess]:
    """Add every crossed constraint and drop every wrong-signed one, again and again.

    This is block principal pivoting (Júdice and Pires, 1994). It cycles where columns are nearly
    parallel, so the first steps are damped, which keeps them short until the set is nearly right.
    Return the minimiser and the best guess. The first is None after `patience` undamped steps
    that come no nearer, or once no more than a `few` changes are left and are slow to go.
    """
    best, fewest, waited, changes = guess, math.inf, 0, math.inf
    candidate: _Candidate | None = None
    for _ in range(_MOST_PIVOTS):
        try:
            point = steps.step(model, guess, shift, inexactly=bool(shift or changes))
        except UNSOLVED:
            break
        crossed, wrong_signed = model.crossed(point), model.wrong_signed(point)
        before, changes = changes, int(np.count_nonzero(crossed | wrong_signed))
        if candidate is not None and (end := candidate.verdict(steps, point, changes)) is not None:
            return end, end.guess()
        candidate = (
            None if shift or crossed.any() else _Candidate(steps, model, point, wrong_signed)
        )
        if candidate is not None:
            if steps.is_verified and not (wrong_signed := candidate.released).any():
                return point, point.guess()
            wrong_signed = candidate.released
        guess = Guess(point.x, point.active * ~wrong_signed + crossed, point.multipliers)
        if changes:
            steps.tally.step(point.x)
        if before / 2 < changes <= few and shift < _SLIGHT_SHIFT:
            return None, guess
        if shift:
            shift *= 0.0 if not changes else 0.1 if changes < before / 2 else 0.3
            best, shift = guess, shift * (shift > _LAST_SHIFT)
        elif changes < fewest:
            best, fewest, waited = guess, changes or fewest, 0
        elif (waited := waited + 1) >= patience * (3 if fewest <= _NEARLY else 1):
            break
    return None, best


class _Candidate:
    """A feasible minimiser with a working set. The next step tells if it is the end."""

    def __init__(self, steps: Steps, model: Model, point: Point, wrong_signed: Array) -> None:
        self.point, is_clear = point, bool(wrong_signed.any())
        # Under a heavy row or a tiny singular value, a multiplier within the noise may be real.
        self.released = wrong_signed
        if steps.is_verified and not is_clear:
            self.released = model.wrong_signed(point, faintly=True)
        # At a degenerate corner, the rows that are still active can block a move that is needed.
        self._is_conclusive = not (is_clear and model.B.m)

    def verdict(self, steps: Steps, following: Point, changes: float) -> Point | None:
        """Return the minimiser if the following step showed nothing left to gain."""
        is_refinement = not (changes or self.released.any())
        if is_refinement and following.moved > self.point.moved / 4:  # as good as it will get
            return following
        if not self._is_conclusive or following.moved > steps.tolerance:
            return None
        if not changes:
            return following
        error = following.moved + (following.error if steps.is_verified else 0.0)
        return replace(self.point, error=error)


def descend(
    steps: Steps,
    model: Model,
    guess: Guess,
    *,
    singly: bool = False,
    projects: bool = True,
    limit: float = math.inf,
) -> Point:
    """Go from a feasible point towards the minimiser with its working set, as far as it can.

    This is the active-set method of Lawson and Hanson (1974). If constraints are dropped `singly`,
    as they did it, the free columns stay independent. At a degenerate corner, where x cannot move,
    the multipliers move instead, by the dual method of Goldfarb and Idnani (1983). Either way one
    of the two costs improves, so no working set comes twice unless rounding is to blame.

    A target whose multipliers all have the right sign costs no more than the solution. So the
    distance to it bounds the error of x, even if it is not feasible.
    """
    (x, active, hint), nothing = guess, np.zeros(model.lower.size)
    visits: Counter[bytes] = Counter()
    dual: Array | None = None  # multipliers with the right signs, from a target that was blocked
    settled: Point | None = None  # the minimiser, unless a faint multiplier proves real
    last = Point(x, active, nothing, nothing, math.inf, math.inf)  # with a bound on its error
    leeway, failure = 1.0, "the search for the active bounds did not end; set damp"
    for _ in range(int(min(100 + 10 * min(model.lower.size, 1000), limit))):
        try:
            target = _target(steps, model, Guess(x, active, hint))
        except UNSOLVED as error:
            failure = str(error)
            break
        crossed, hint = model.crossed(target, leeway), target.multipliers
        faint = model.wrong_signed(target, faintly=True)
        clear = faint & (active * hint > target.noise + target.error * model.units)
        noise = steps.tolerance + 10 * EPS * model.reach(x) / model.size(x)
        here = replace(target, x=x, error=target.error + target.moved)
        if not faint.any() and here.error <= last.error:
            last = here
        reach, ahead = 0.0, None
        if not crossed.any():
            reach, here = 1.0, replace(target, x=model.clipped(target.x))
        elif target.moved > noise or math.isinf(target.error):
            reach, ahead = _advance(model, x, target, crossed, projects)
        if reach * target.moved > noise and math.isfinite(target.error):
            dual = settled = None

        if ahead is not None and (reach or not clear.any()):  # constraints are added
            visits[key := active.tobytes()] += 1
            if visits[key] > 1 and settled is not None and math.isinf(target.error):
                return settled  # as the faint multipliers only lead along what is nearly null
            if visits[key] > _MOST_VISITS:
                if leeway >= _MOST_LEEWAY:
                    last, failure = (
                        last if clear.any() or last.error < here.error else here,
                        _HIDDEN,
                    )
                    break
                leeway, visits = 10 * leeway, Counter()
            x, active, dual = ahead.x, ahead.active, None if reach else hint * abs(active)
        elif clear.any():
            x = here.x
            if dual is not None:
                clear, dual = _first_to_vanish(active, dual, hint, clear)
            elif singly:
                clear = np.arange(clear.size) == np.argmax(abs(hint) * clear)
            active = active * ~clear
        else:
            if settled is None or settled.error > max(here.error, noise):
                settled = here
            if not faint.any():
                return replace(settled, multipliers=hint)
            x, active = here.x, active * ~faint
        steps.tally.step(x)
    # The cost has only fallen since, so the bound holds for this x too.
    return replace(last, x=x, active=active, rank=None, failure=failure)


def _target(steps: Steps, model: Model, start: Guess) -> Point:
    """Return the minimiser with a working set or, if that is out of reach, a point on the way.

    Columns that nearly coincide put it too far off to compute, but a bound usually comes first.
    """
    try:
        target = steps.step(model, start, 0.0)
    except NumericalError as error:
        return replace(steps.step(model, start, _RESCUE), error=math.inf, failure=str(error))
    if not target.failure or model.crossed(target).any():
        return target
    with suppress(*UNSOLVED):  # what is left of the gradient points along the small singular values
        damped = steps.step(model, target.guess(), _RESCUE)
        if length := model.reach(direction := damped.x - target.x):
            stretch = _STRETCH * max(model.reach(target.x), 1.0) / length
            far = replace(target, x=target.x + stretch * direction, error=math.inf)
            far.moved += stretch * damped.moved
            target = far if model.crossed(far).any() else target
    return target


def _first_to_vanish(active: Array, start: Array, end: Array, wrong: Array) -> tuple[Array, Array]:
    """Move multipliers until one would take the wrong sign; return a mask of it, and them."""
    room, beyond = np.maximum(-active * start, 0)[wrong], (active * end)[wrong]
    fractions = np.full(wrong.size, np.inf)
    fractions[wrong] = room / (room + beyond)
    return fractions == (reach := fractions.min()), start + reach * (end - start)


def _advance(
    model: Model, x: Array, target: Point, crossed: Array, projects: bool
) -> tuple[float, Guess]:
    """Stop at the first constraint on the way, or at a later projection that fits better.

    Return the part of the way that was gone, too.
    """
    (blocking,) = crossed.nonzero()
    start, end = model.values(x)[blocking], model.values(target.x)[blocking]
    room = crossed[blocking] * (model.ends(crossed)[blocking] - start)
    room *= room > np.minimum(model.margins_at(target), model.margins(x))[blocking]
    fractions = room / np.maximum(abs(end - start), np.maximum(room, 1e-300))
    reach, change = float(fractions.min()), target.x - x
    if projects and not model.B.m:
        bar = model.length(model.residual(x + reach * change))
        for length in 0.25 ** np.arange(12):
            if length <= reach:
                break
            if model.length(model.residual(model.clipped(x + length * change))) < bar * (1 - 1e-14):
                reach = length
                break
    active, reached = target.active.copy(), blocking[fractions <= reach * (1 + 4 * EPS)]
    active[reached] = crossed[reached]
    return reach, Guess(model.placed(model.clipped(x + reach * change), active), active)
