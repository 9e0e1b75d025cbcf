"""Rank-revealing factorization (Chan, 1987), and the scaling under which the rank is decided.

Inverse iteration with RᴴR finds unit vectors v with ``‖Rv‖ ≤ rcond``. The column with the largest
entry of each is marked dependent, and the matrix is factored again.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from .._compiled import blas
from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise, norm, reciprocal
from .._errors import NumericalError
from .._sparse.balance import balance, has_wide_range
from .._sparse.rows import Rows
from .._sparse.sorting import inverse
from .._symbolic.tree import Tree
from .triangular.factor import Factor

#: Below this least singular value, the square of the condition number nears 1/ε.
ILL_CONDITIONED = 1e-7
NO_GAP = "the rank is ill determined, as small singular values have no gap; set damp"
_MOST_ROUNDS = 40

F = TypeVar("F", bound=Factor)


def rank_tolerance(shape: tuple[int, int], precision: float) -> float:
    """Return the size, in a scaled matrix, of the rounding in a factorization or in the data."""
    return max(10 * EPS * math.sqrt(sum(shape)), 4 * precision)


def default_rcond(shape: tuple[int, int], dtype: np.dtype[Any]) -> float:
    """Return the `rank_tolerance` for data of this type."""
    return rank_tolerance(shape, float(np.finfo(dtype).eps))


def reveal_rank(
    attempt: Callable[[Array], F], dtype: np.dtype[Any], rcond: float, squared: Rows | None = None
) -> F:
    """Factor until the independent part of R is clear of singular.

    Pivots alone can miss a dependency, so each attempt gets the columns to set aside. If R came
    from the normal matrix of `squared`, a direction in which the two disagree counts as null too.
    """
    set_aside = np.empty(0, np.int32)
    suspicious = 30 * rcond if squared is None else max(30 * rcond, 1e-5)
    for _ in range(_MOST_ROUNDS):
        factor = attempt(set_aside)
        if factor.rank == 0:
            return factor
        factor.sigma = estimate_sigma(factor, dtype)
        if factor.sigma > suspicious:
            return factor
        sigmas, vectors = _least_singular(
            factor, dtype, min(factor.rank, 4 + 2 * set_aside.size, 256)
        )
        factor.sigma, weak = float(sigmas[0]), sigmas <= rcond
        if squared is not None:
            directions = vectors[inverse(factor.order)] * factor.scale[:, None]
            lengths = column_norms(squared.dot(plain(directions)))
            weak |= ~((0.75**0.5 * sigmas < lengths) & (lengths < 1.25**0.5 * sigmas))
        if not weak.any():
            return factor
        pivots = scipy.linalg.qr(vectors[:, weak].conj().T, mode="r", pivoting=True)[1]
        set_aside = np.concatenate([set_aside, factor.order[pivots[: weak.sum()]]])
    raise NumericalError(NO_GAP)


def best_scaled(A: Rows, factorize: Callable[[Array, Array | None], F]) -> F:
    """Factor with unit columns, and again balanced if weights may have hidden part of the rank.

    A scaling can make a matrix look singular but cannot make it look regular, so the higher
    rank is the true one.
    """
    norms = A.column_norms
    first = factorize(reciprocal(norms), None)
    is_sound = first.rank == min(np.count_nonzero(norms), A.m) and first.sigma > ILL_CONDITIONED
    if is_sound or not has_wide_range(A, first.scale):
        return first
    second = factorize(*balance(A))
    is_better = second.sigma > 100 * first.sigma and first.sigma <= ILL_CONDITIONED
    return second if (second.rank, is_better) > (first.rank, False) else first


def _half_step(factor: Factor, X: Array, adjoint: bool) -> tuple[Array, float]:
    """Apply the inverse, or its adjoint, of R's independent part with rows divided by levels.

    Return 1e-100 of the result, which leaves room for growth beyond a double, and its norm.
    """
    X = plain(X * 1e-100)
    if adjoint:
        X = factor.R.solve_adjoint(X)
    if factor.levels is not None:
        X *= factor.levels[:, None]
    factor.independent(X)
    if not adjoint:
        X = factor.independent(factor.R.solve(X))
    if not (size := norm(X)) < math.inf:
        raise NumericalError("the triangular factor is singular beyond repair; set damp")
    return X, size


def estimate_sigma(factor: Factor, dtype: np.dtype[Any]) -> float:
    """Bound the least singular value from above, by a step of inverse iteration."""
    Y, size = _half_step(factor, noise(factor.order.size, 1, dtype), adjoint=True)
    return 1e-100 / _half_step(factor, Y / size, adjoint=False)[1]


def _least_singular(factor: Factor, dtype: np.dtype[Any], k: int) -> tuple[Array, Array]:
    """Return up to k of the least singular values, rising, and their right vectors."""
    X = noise(factor.order.size, k, dtype)
    with blas.suited_to(X.size * k):
        for _ in range(3):
            Y = np.linalg.qr(_half_step(factor, X, adjoint=True)[0])[0]
            X, inverses, _ = np.linalg.svd(
                _half_step(factor, Y, adjoint=False)[0], full_matrices=False
            )
    resolved = inverses > 1e-10 * inverses[0]  # the rest are lost in the rounding of the first
    return 1e-100 / inverses[resolved], X[:, resolved]


def never_pivot(negligible: Array, tree: Tree, columns: Array) -> Array:
    """Return the thresholds of the pivots, raised so that these columns count as dependent."""
    if columns.size:
        negligible[np.isin(tree.order, columns)] = np.inf
    return negligible
