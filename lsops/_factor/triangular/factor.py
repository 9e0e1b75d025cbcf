"""A triangular factor with its scaling and order, and the check of its rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from ..._compiled import blas
from ..._compiled.jit import Array, kernel, plain
from ..._compiled.lanes import bind, load, store
from ..._compiled.vectors import column_norms, norm
from ..._errors import NumericalError
from ..._sparse.rows import Rows
from ..._sparse.sorting import inverse
from .by_blocks import BlockTriangle
from .by_rows import Triangle

EPS = float(np.finfo(float).eps)
_MOST_ROUNDS = 40
# Fixed noise, since seeding a generator takes longer than factoring a small matrix.
_NOISE = np.random.default_rng(0).standard_normal(1 << 14)


@dataclass
class Factor:
    """``C = R Π D⁻¹``, for the matrix whose columns, times `scale` and in `order`, gave R.

    A dependent column has a row of the identity in R, so C is never singular.
    """

    R: BlockTriangle | Triangle
    order: Array
    scale: Array
    dependent: Array  #: a mask of R's rows
    entries: int  #: in R, without padding
    levels: Array | None = None  #: the natural size of R's rows, if not 1
    sigma: float = 1.0  #: an estimate of the least singular value of R's independent part

    def __post_init__(self) -> None:
        self._dead = self.dependent.nonzero()[0]

    @property
    def rank(self) -> int:
        return self.order.size - self._dead.size

    @property
    def dependent_columns(self) -> Array:
        return self.order[self._dead]

    def solve(self, Z: Array) -> Array:
        """Return ``C⁻¹Z``, overwriting Z."""
        X = np.empty_like(Z)
        bind(_move, (self.order, self.scale, False), self.R.solve(Z), X)()
        return X

    def solve_adjoint(self, G: Array) -> Array:
        """Return ``C⁻ᴴG``."""
        Z = np.empty(G.shape, G.dtype)
        bind(_move, (self.order, self.scale, True), plain(G), Z)()
        return self.R.solve_adjoint(Z)

    def independent(self, Z: Array) -> Array:
        """Zero the rows of Z that belong to dependent columns, and return it."""
        if self._dead.size:
            Z[self._dead] = 0
        return Z


@kernel
def _move(order: Array, scale: Array, into_order: bool, source: Array, target: Array) -> None:
    for k in range(order.size):
        j = np.uint32(order[k])
        if into_order:
            store(target, k, scale[j] * load(source, j))
        else:
            store(target, j, scale[j] * load(source, k))


def noise(n: int, k: int, dtype: Any) -> Array:
    """Return an n×k block of normal deviates, the same each time."""
    size = n * k
    values = (
        _NOISE[:size] if size <= _NOISE.size else np.random.default_rng(0).standard_normal(size)
    )
    return values.reshape(n, k).astype(dtype)


def default_rcond(shape: tuple[int, int], dtype: np.dtype[Any]) -> float:
    """Return the size, in a scaled matrix, of the rounding in a factorization or in the data."""
    return max(10 * EPS * math.sqrt(sum(shape)), 4 * float(np.finfo(dtype).eps))


F = TypeVar("F", bound=Factor)


def reveal_rank(
    attempt: Callable[[Array], F], dtype: np.dtype[Any], rcond: float, squared: Rows | None = None
) -> F:
    """Factor until the independent part of R is clear of singular.

    Pivots alone can miss a dependency. Its null vector names the column most involved, and the
    next attempt gets a list of such columns to set aside (Chan, 1987). If R came from the normal
    matrix of `squared`, a direction in which it disagrees with that matrix counts as null too.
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
            weak |= ~(abs((column_norms(squared.dot(plain(directions))) / sigmas) ** 2 - 1) < 0.25)
        if not weak.any():
            return factor
        pivots = scipy.linalg.qr(vectors[:, weak].conj().T, mode="r", pivoting=True)[1]
        set_aside = np.concatenate([set_aside, factor.order[pivots[: weak.sum()]]])
    raise NumericalError(
        "the rank is ill determined, as small singular values have no gap; set damp"
    )


def _half_step(factor: Factor, X: Array, adjoint: bool) -> tuple[Array, float]:
    """Apply the inverse, or its adjoint, of R's independent part with its rows made level.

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
