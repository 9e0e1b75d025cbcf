"""Tolerances, and the error in the fit of a factorization: ``‖A(x − x*)‖ = ‖r − r*‖``."""

import math

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise, reciprocal, scale_rows
from .._direct.cores.base import Core, FactoredCore
from .._direct.dependence import allowed_rounding, unexplained
from .._direct.factorization import Factorization
from .._operators.composite import Product
from .._problem.precision import precision_of
from .._problem.problem import Problem
from .._sparse.compensated import Residuals
from .._sparse.rows import Rows
from .base import Answer

#: The default of ``rtol``: as a rule, for an x in single precision, and for products in it.
DOUBLE_RTOL, SINGLE_RTOL, PRODUCT_RTOL = 1e-8, 1e-5, 3e-4
ILL_POSED = "set damp, or let lsops.regularize choose it"
SINGLE_SPOILS = "rounding x to single precision spoils the fit; pass b in double precision"
_CLEARLY_REGULAR = 1e-6  # a contraction with which refinement leaves nothing but rounding
_SAME_RANK = 0.01  # the most that an error in A may change any product with its inverse
_NOISY = 1000  # times the default tolerance: the rounding in a fit that makes x useless


def working_rtol(problem: Problem) -> float:
    """Return the default tolerance of a route, which only the products with A can limit."""
    return PRODUCT_RTOL if problem.product_precision > EPS else DOUBLE_RTOL


def default_rtol(problem: Problem) -> float:
    """Return that of the verdict, which allows for the type of x as well."""
    return max(SINGLE_RTOL * (precision_of(problem.dtype) > EPS), working_rtol(problem))


def as_returned(problem: Problem, X: Array) -> Array:
    """Return X as the type of the result holds it, with zero for a column that overflows."""
    with np.errstate(over="ignore"):
        rounded = X.astype(problem.dtype).astype(X.dtype)
    rounded[:, ~np.isfinite(rounded).all(axis=0)] = 0
    return rounded


def fit_sizes(problem: Problem, X: Array) -> Array:
    """Return what the error in each fit is measured against."""
    A = problem.weighted
    sizes = A.norms(problem.weighted_b)
    if problem.B is not None:  # c is data too, and b may be zero
        fits = A.norms(A.forward(X)) + problem.damp * column_norms(X)
        sizes = np.maximum(sizes, fits + _demanded(problem, X))
    return np.maximum(sizes, 1e-300)


def _demanded(problem: Problem, X: Array) -> Array | float:
    """Return the size of a typical term of AX, as far as the constraints can be its cause."""
    assert problem.B is not None
    if not (problem.storage.has_entries and problem.B.storage.has_matrix):
        return 0.0
    norms = problem.storage.column_norms
    reach = problem.B.storage.matrix.scaled(reciprocal(norms)).row_maxima()
    return np.minimum(norms @ abs(X) / len(X), 1e3 * reciprocal(reach) @ abs(problem.c))


def assess_factored(problem: Problem, answer: Answer, R: Array | None, rtol: float) -> None:
    """Estimate the error in the fit of a factorization, whose refined residual is R."""
    F, X, b = answer.inverse.solving, answer.x, problem.weighted_b
    core, rows, sizes = F.solves.core, F.problem.weighted, fit_sizes(problem, X)
    # However exact x is, rounding it moves the fit by about this much.
    rounding = EPS * float((column_norms(scale_rows(rows.column_norms, X)) / sizes).max())
    if problem.S.root is not None and core.is_insensitive:  # and so does rounding SA
        rounding += EPS / core.factor.sigma
    answer.fit_error, answer.norms = rounding, rows.column_norms
    answer.is_noisy = rounding / EPS * precision_of(problem.dtype) > _NOISY * default_rtol(problem)
    if rounding <= rtol and core.contraction < _CLEARLY_REGULAR and not core.redundant.size:
        return

    with np.errstate(over="ignore", invalid="ignore"):
        residual = b - rows.dot(X)
        best = _best_residual(F, answer, residual, rtol * sizes)
        missed = 0.0 if best is None else float((column_norms(residual - best) / sizes).max())
    if core.redundant.size and missed <= SINGLE_RTOL and F.problem.rounding.max() > EPS:
        missed = 0.0  # by the least norm, along what is null but for rounding to single
    error = max(rounding, missed) if math.isfinite(rounding + missed) else math.inf
    if best is not None and rtol / 10 < error < 100 * rtol:  # too close for an estimate
        misses = compensated_residual(rows, b, X, best)
        if (low := F.problem.low(is_wide=False)) is not None:  # what rounding took from SA
            misses -= low.dot(X)[: len(b)] / F.problem.unit
        error = float((column_norms(misses) / sizes).max())
    answer.fit_error = max(error, _ignored_fit(F, residual, R, sizes, rtol) if error < 1 else 0.0)
    if answer.fit_error <= rtol:
        return
    if core.redundant.size and answer.fit_error > 10 * rounding:
        answer.failure = (
            "b has a part along singular values that are above rounding but below rcond, and "
            f"were taken as zero; choose rcond, {ILL_POSED}"
        )
    else:
        answer.failure = f"A is so nearly singular that rounding x spoils the fit; {ILL_POSED}"


def is_probed(problem: Problem) -> bool:
    """Say whether the entries of A were recovered by coloured probing."""
    colouring = problem.A.storage.colouring
    return colouring is not None and colouring.matrix is not None


def allow_for_entries(problem: Problem, answer: Answer, rtol: float) -> bool:
    """Add the effect of an error E in the entries that were factored; say if the verdict stands.

    It comes from probing an operator, or from the product with a matrix of weights. To first order,
    the fit moves by at most ``‖Ex‖ + ‖A(AᴴA)⁺Eᴴr‖``. That order is enough, and the rank is right,
    if ``‖EA⁺‖`` is small. It is about 1 where E has made a singular value.
    """
    is_mixed = problem.S.is_matrix and not answer.inverse.solves.core.is_insensitive
    if answer.failure or not (is_probed(problem) or is_mixed):
        return True
    A = Product(problem.S, problem.A) if is_mixed else problem.weighted
    F, X, b = answer.inverse.solving, answer.x, problem.weighted_b
    rows, sizes, damp = F.problem.weighted, fit_sizes(problem, X), F.problem.damp

    def moved(Z: Array) -> Array:
        return column_norms(A.forward(Z) - rows.dot(Z))

    residual = (b - rows.dot(X)) / sizes
    gradient = A.backward(residual) - rows.adjoint_dot(residual)
    turned = column_norms(gradient) / damp if damp else np.inf
    if np.max(turned) > rtol / 10:  # or that bound spares a wide A a second factor
        step = F.normal(gradient, projects=True)
        turned = np.hypot(column_norms(rows.dot(step)), damp * column_norms(step))
    answer.fit_error += float((moved(X) / sizes + turned).max())
    if not damp:
        Z = F.normal(rows.adjoint_dot(noise(len(b), 2, b.dtype)), projects=True)
        answer.fit_error += 0.0 if moved(Z).max() <= _SAME_RANK else math.inf
    if not answer.fit_error <= rtol:
        answer.failure = f"A is too nearly singular for the rounding in its products; {ILL_POSED}"
    return not answer.failure


def _best_residual(F: Factorization, answer: Answer, own: Array, enough: Array) -> Array | None:
    """Return the weighted residual of the exact solution, where it is known apart from x."""
    if answer.residual is not None:
        return answer.residual
    if F.problem.damp:
        return None
    if (column_norms(own) <= enough).all():
        return np.zeros_like(own)
    return own - F.reachable(own)


def compensated_residual(rows: Rows, b: Array, X: Array, R: Array) -> Array:
    """Return ``b − R − AX``, as if in twice the working precision."""
    blocks = [plain(Z, X.dtype) for Z in (b, np.zeros_like(X), R, X)]
    if rows.data.dtype.kind != X.dtype.kind:
        blocks = [Z.view(np.float64) for Z in blocks]
    return plain(Residuals(rows, np.zeros(rows.m, bool))(*blocks)[0]).view(X.dtype)


def _ignored_fit(
    F: Factorization, residual: Array, R: Array | None, sizes: Array, rtol: float
) -> float:
    """Return what the dependent columns could still fit, or else a bound below `rtol`.

    `residual` is the weighted one of x, and R is the refined one if there is one.
    """
    core, arranged = F.solves.core, F.problem
    if core.is_rank_proven or F.options.is_rcond_chosen:
        return 0.0
    if isinstance(core, FactoredCore) and R is not None and len(R) == core.T.m:
        gradient = _unexplained_gradient(core, _like(core, R / arranged.unit / sizes))
        if (bound := gradient / allowed_rounding(arranged).min()) <= rtol:
            return float(bound)
    residual = _like(core, residual / sizes)
    if F.is_wide:
        weights = residual[core.redundant]
    else:
        residual = np.concatenate([residual, Core.zeros(core.T.m - len(residual), residual)])
        weights = (core.T.adjoint_dot(residual) * core.scale[:, None] ** 2)[core.redundant]
    weights = weights / np.maximum(column_norms(weights), 1e-300)
    Z, missed, shares = unexplained(core, arranged, F.is_wide, weights)
    direction = Z if F.is_wide else missed
    lengths = np.maximum(column_norms(direction), 1e-300)
    gains = abs((direction.conj() * residual).sum(axis=0)) / lengths
    return float((gains * shares).max(initial=0))


def _unexplained_gradient(core: FactoredCore, R: Array) -> float:
    """Return the product of R with what the other columns leave of the scaled dependent ones.

    In extra precision, it vanishes where they are exactly dependent, as indicator columns are.
    """
    if core.factor.levels is not None:
        return np.inf
    nothing = Core.zeros(core.T.n, R)
    gradient = core.residuals(R, nothing, R, nothing)[1]
    return float(column_norms(core.factor.solve_adjoint(gradient)[core.factor.dependent]).sum())


def _like(core: Core, Y: Array) -> Array:
    """Split complex columns in two for a real factor."""
    return Y if core.T.data.dtype.kind == Y.dtype.kind else Y.view(np.float64)
