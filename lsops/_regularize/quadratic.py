"""Squared penalties: the choice of a family of solutions, and of its dampings."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._compiled.jit import Array
from .._operators.columns import columns_of
from .._problem.precision import keeping_precision
from ..precond._circulant import circulant
from . import rules
from .family import Family
from .general_form import Bounded, Factored, GeneralForm, Iterated
from .penalized import Outcome, Penalized
from .pencil import Pencil
from .search import Choice, Search
from .several import Newton
from .spectral import Decomposed, Projected, Spectral
from .standard_form import StandardForm

_SMALL_SVD, _DENSE_SVD = 3e7, 2.5e8  # m·n·min(m, n)
_TRIAL_STEPS = 150  # of a bidiagonalization, which needs more as x has more degrees of freedom
_LEAST_GAIN = 8.0  # of a preconditioner, that makes up for a solve at each damping
_EDF_SAMPLES = 5000  # probes times degrees of freedom, for an error of 2%


def solve_quadratic(
    model: Penalized, rule: str | None, damps: Array | None, noise: float, memory: float
) -> Outcome:
    """Choose by the rule, from `damps` if they are given."""
    if model.region is not None and rule in ("gcv", "reml"):  # which assume a linear fit
        free = solve_quadratic(replace(model, region=None), rule, damps, noise, memory)
        held = solve_quadratic(model, None, free.damps[free.chosen, None], noise, memory)
        gcv = None if free.gcv is None else free.gcv[free.chosen, None]
        return held._replace(itn=free.itn + held.itn, failure=free.failure or held.failure, gcv=gcv)
    used: set[Family] = set()
    for family in _families(model, rule, damps, memory):
        if damps is not None:
            choice = _among(family, damps, noise)
        else:
            choice = (Newton(family) if family.start.size > 1 else Search(family, noise)).run()
        used.add(family)
        if not choice.is_cut_short:
            break
    path, chosen, failure, _ = choice
    X, gcv, edf = family.solutions(path.damps), None, None
    if isinstance(family, Spectral):
        is_spoilt = family.is_spoilt(path)
        is_spoilt[chosen + 1 :] &= damps is not None
        if is_spoilt.any() and not choice.is_cut_short:
            used.add(general := _general(model, None))
            failure = general.measure(path.damps[is_spoilt]).failure or failure
            X[:, is_spoilt] = general.solutions(path.damps[is_spoilt])
    if rule == "gcv":
        with np.errstate(over="ignore"):
            gcv = (path.residual_norms / rules.freedom(family, path)) ** 2
    if path.edf is not None and family.is_exact and not failure:
        edf = float(path.edf[chosen])
    norms, itn = (path.residual_norms, path.solution_norms), sum(one.itn for one in used)
    return Outcome(path.damps, X, *norms, chosen, itn, failure, gcv, edf)


def _families(
    model: Penalized, rule: str | None, damps: Array | None, memory: float
) -> Iterator[Family]:
    """Yield the one that should be fastest, and then another in case it falls short."""
    storage, (m, n) = model.problem.storage, model.problem.shape
    needs_traces = rule in ("gcv", "reml")
    if model.region is not None or model.plan is not None or len(model.penalties) > 1:
        yield _general(model, rule)
        return
    if model.is_ridge and not needs_traces:
        yield from _for_ridge(model, rule, damps, memory)
        return
    p = max(n, model.penalties[0].shape[0])
    is_dense = storage.has_matrix and 10 * (storage.entry_count or 0) > m * n
    is_small = m * p * min(m, p) <= (_DENSE_SVD if is_dense else _SMALL_SVD)
    is_small &= not storage.is_streamed and (damps is None or len(damps) > 3)
    if not is_small and (pencil := _pencil(model, Pencil.TRIVIAL)) is not None:
        yield Factored(model, rule, pencil)
        return
    form = None if model.is_ridge or not (is_small or p == n) else StandardForm.of(model)
    if is_small and (model.is_ridge or form is not None):
        yield Decomposed(model, rule, form)
    elif model.is_ridge:
        yield from _for_ridge(model, rule, damps, memory)
        return
    elif form is not None:
        yield Projected(model, rule, form, damps, memory, min(model.limit, _TRIAL_STEPS))
    yield _general(model, rule)


def _for_ridge(
    model: Penalized, rule: str | None, damps: Array | None, memory: float
) -> Iterator[Family]:
    """Bidiagonalize, but leave a slow search if a factor or a preconditioner would be fast."""
    A, family = model.problem.weighted, Projected(model, rule, None, damps, memory, model.limit)
    if damps is None and model.limit > _TRIAL_STEPS:
        family.limit = _TRIAL_STEPS
        yield family
        if A.storage.has_matrix and (pencil := _pencil(model, Pencil.TRIVIAL * 2)) is not None:
            yield Factored(model, rule, pencil)
            return
        damp = family.start[0] / _TRIAL_STEPS / 10
        if len(A._grid or ()) > 1 and circulant(A, damp=damp).gain > _LEAST_GAIN:
            yield Iterated(model, rule)
            return
        family.limit = model.limit
    yield family


def _pencil(model: Penalized, steps: float) -> Pencil | None:
    return Pencil.if_affordable([model.problem.weighted], model, model.settings, steps)


def _general(model: Penalized, rule: str | None) -> GeneralForm:
    if model.region is not None:
        return Bounded(model, rule)
    steps = Pencil.NEEDED if rule in ("gcv", "reml") else Pencil.CHEAP
    pencil = None if model.plan is not None else _pencil(model, steps)
    return Iterated(model, rule) if pencil is None else Factored(model, rule, pencil)


def _among(family: Family, damps: Array, noise: float) -> Choice:
    """Choose one of the given values, which is the last if there is no rule."""
    order = np.unique(-damps, axis=0, return_index=True)[1]
    falling = family.measure(damps[order])  # so that each solve starts from the one before
    path = family.measure(damps)
    if path.failure or family.rule is None:
        return Choice(path, len(damps) - 1, path.failure, bool(path.failure))
    if (chosen := rules.choose(family, falling, noise)) is None:
        return Choice(path, int(order[-1]), f"rule={family.rule!r} found no choice among damps")
    return Choice(path, int(order[chosen]))


def degrees_of_freedom(model: Penalized, damps: Array, x: Array) -> float:
    """Return the trace of the hat matrix, in which unknowns on their bounds take no part."""
    if model.region is not None:
        free, ones = model.region.active(x[:, None])[:, 0] == 0, np.ones(x.size)
        if not free.any():
            return 0.0
        A, *penalties = (
            keeping_precision(columns_of(K, free, ones), K)
            for K in (model.problem.weighted, *model.penalties)
        )
        problem = replace(model.problem, A=A.cached())
        model = replace(model, problem=problem, penalties=penalties, region=None, plan=None)
    pencil = _pencil(model, 10 * Pencil.NEEDED)
    if pencil is not None and not (fit := Factored(model, "gcv", pencil).fit(damps)).failure:
        return fit.edf
    edf = Iterated(model, "gcv", 2).fit(damps).edf
    count = min(_EDF_SAMPLES / max(edf, 1), 64)
    return Iterated(model, "gcv", math.ceil(count)).fit(damps).edf if count > 2 else edf
