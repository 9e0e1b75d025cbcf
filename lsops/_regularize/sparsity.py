"""``min ‖Ax − b‖² + Σ dampₖ²·R(Lₖx)``, for the 1-norm or the total variation as R.

The first is the generalized lasso (Tibshirani and Taylor, 2011), and the second is the model of
Rudin, Osher and Fatemi (1992). The residual grows with the damping, so the discrepancy principle
is a search for a root, here by the secant method on the logarithms.
"""

import math

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._operators.base import Operator
from .._operators.composite import Product
from .._operators.probing import frobenius
from .._operators.real_form import RealForm
from .._operators.sparse import SparseMatrix
from .._problem.problem import Problem
from .admm import Admm
from .duality import Point
from .penalized import Outcome, Penalized

_ROUGH, _FINEST = 1e-3, 1e-13  # tolerances on the way to the root
_STRIDE = math.log(10)  # the longest step in the damping
_FIRST_SLOPE = 0.7  # of the residual against the damping, in logarithms
_SHORT = 0.01  # a step too short for a secant of its own
_TRIES = 100
_REACH = 1e8  # the most that the damping may differ from the first guess
_TINY, _RANGE = 1e-300, 1e50
_FLAT = 1e-6  # of the squared residual's distance from the noise: a penalty that no longer matters


def default_penalty(problem: Problem, penalty: str) -> Operator:
    """Return the identity, or for "tv" the forward differences along each axis in turn."""
    n, grid = problem.shape[1], problem.A._grid
    if penalty == "l1":
        return SparseMatrix(sp.eye_array(n, format="csr"))
    if grid is None:
        raise ValueError(f"penalty='tv' needs grid, the shape of x; for a signal, pass grid=({n},)")
    places, blocks = np.arange(n), []
    for axis, size in enumerate(grid):
        stride = math.prod(grid[axis + 1 :])
        inner = places[places // stride % size < size - 1]  # the far edge has rows of zeros
        where = np.tile(inner, 2), np.concatenate([inner, inner + stride])
        blocks.append(sp.csr_array((np.repeat([-1.0, 1.0], inner.size), where), (n, n)))
    return SparseMatrix(sp.vstack(blocks, format="csr"))


def solve_sparse(
    model: Penalized, penalty: str, damps: Array | None, noise: float | None
) -> Outcome:
    """Solve for each row of `damps`, or else find the damping whose residual is `noise`."""
    sizes = model.size, frobenius(model.problem.weighted) or 1.0
    if not all(1 / _RANGE < size < _RANGE for size in sizes):
        raise ValueError(
            f"penalty={penalty!r} needs the norms of A and b within 1e±50; rescale them"
        )
    admm = Admm(model, [_grouped(model, L, penalty) for L in model.penalties])
    if damps is None:
        assert noise is not None
        return _by_discrepancy(model, admm, noise)
    points, failures = {}, []
    order = np.argsort(-np.log(damps).sum(axis=1), kind="stable").tolist()
    for i in order:  # the sparsest first, as it is the best start for the next
        points[i], failure = admm.solve(damps[i] ** 2 / 2, model.rtol)
        failures += [f"at damp={_named(damps[i])}, {failure}"] * bool(failure)
    chosen = len(damps) - 1
    if noise is not None:
        chosen = next((i for i in order if points[i].residual_norm <= noise), order[-1])
        if (size := points[chosen].residual_norm) > noise:
            failures.append(f"noise={noise:.3g} is too small: the least of damps leaves {size:.3g}")
    path = [points[i] for i in range(len(damps))]
    return _outcome(damps, path, chosen, admm.itn, failures[0] if failures else "")


def _grouped(model: Penalized, L: Operator, penalty: str) -> tuple[Operator, int]:
    """Return L, and the number of its blocks whose rows share a length."""
    problem, (p, n) = model.problem, L.shape
    if not p or (penalty == "tv" and p % n):
        rows = f"a block of {n} rows for each axis" if penalty == "tv" else "at least one row"
        raise ValueError(f"L must have {rows}, got shape {L.shape}")
    depth = p // n if penalty == "tv" else 1
    is_real = model.region is not None or problem.is_in_pairs or L._has_real_unknowns
    if L.dtype.kind != "c" or not is_real:
        return L, depth
    parts = sp.eye_array(2 * p, format="csr")[np.arange(2 * p).reshape(p, 2).T.ravel()]
    return Product(SparseMatrix(parts), RealForm(L)).cached(), 2 * depth


def _by_discrepancy(model: Penalized, admm: Admm, noise: float) -> Outcome:
    problem, rtol, (term,) = model.problem, model.rtol, admm.penalties
    # The multiplier of an entry of Lx must balance about the noise that Aᴴ carries to it.
    whole = float(problem.A.norms(problem.b)[0]) or 1.0
    deviation = min(noise or whole, whole) / math.sqrt(problem.shape[0] or 1)
    first = math.sqrt(2 * deviation * (frobenius(problem.weighted) or 1) / (frobenius(term.L) or 1))
    damp, slope, tolerance, anchor = first, _FIRST_SLOPE, max(_ROUGH, rtol), 0
    path: list[Point] = []
    damps: list[float] = []
    misses: list[float] = []

    def verdict(point: Point) -> str | None:
        """Return None to go on, or else why the noise is out of reach, if it is."""
        size, penalty, is_null = point.residual_norm, damp**2 * point.penalty(0), not term.z.any()
        if abs(size - noise) <= rtol * noise:
            return ""
        if size > noise:
            is_flat = penalty <= _FLAT * (size**2 - noise**2) and not is_null
            is_over, kind = is_flat or damp < first / _REACH, "small"
        else:
            # Bounds may keep Lx from zero.
            has_leapt = bool(path) and damp > 2 * damps[-1]
            is_still = has_leapt and size < (1 + _ROUGH) * path[-1].residual_norm
            is_flat = is_null or (is_still and noise**2 <= _FLAT * penalty)
            is_over, kind = is_flat or damp > first * _REACH, "large"
        message = f"noise={noise:.3g} is too {kind}, as the residual levels off at {size:.3g}"
        return message if is_over else None

    while True:
        weights = np.array([damp**2 / 2])
        point, failure = admm.solve(weights, tolerance, proves=False)
        # A penalty that no longer counts is slow to prove, and its answer is flagged anyway.
        if not failure and point.residual_norm <= (1 + rtol) * noise and verdict(point) is not None:
            point, failure = admm.solve(weights, rtol)
        end = verdict(point)
        damps.append(damp)
        path.append(point)
        if end is None and len(path) == _TRIES:
            failure = failure or f"{_TRIES} dampings did not bring the residual within rtol"
        if failure:
            end = f"{failure}; the residual is {point.residual_norm:.6g}, for noise={noise:.6g}"
        if end is not None:
            return _outcome(np.array(damps)[:, None], path, len(path) - 1, admm.itn, end)
        miss = math.log(max(point.residual_norm, _TINY)) - math.log(max(noise, _TINY))
        misses.append(miss)
        # Over one short step, the errors of the solves would spoil the secant.
        run, count = math.log(damp / damps[anchor]), len(path) - 1 - anchor
        if abs(run) > _SHORT or (run and count > 2):
            secant, anchor = (miss - misses[anchor]) / run, anchor + count
            slope = min(max(secant, slope / 4), 4 * slope)
        damp *= math.exp(min(max(-miss / slope, -_STRIDE), _STRIDE))
        # A residual that is a small part of the objective is slower to settle than the whole.
        share = min(10 * point.residual_norm**2 / (point.objective or 1.0), 1)
        tolerance = max(share * max(min(_ROUGH, abs(miss) / 100), rtol), _FINEST)


def _outcome(damps: Array, path: list[Point], chosen: int, itn: int, failure: str) -> Outcome:
    solutions = np.hstack([point.x for point in path])
    residuals = np.array([point.residual_norm for point in path])
    penalties = np.array([[point.penalty(k) for k in range(damps.shape[1])] for point in path])
    return Outcome(damps, solutions, residuals, penalties, chosen, itn, failure)


def _named(damps: Array) -> str:
    return ", ".join(f"{damp:.3g}" for damp in damps)
