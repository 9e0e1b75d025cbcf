"""A triangular factor with its scaling and order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._compiled.jit import Array, kernel, plain
from ..._compiled.lanes import bind, load, store
from ..._sparse.rows import Rows
from ..._sparse.sorting import inverse
from .by_blocks import BlockTriangle
from .by_rows import Triangle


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

    def bind_moves(
        self, gain: float, G: Array, Z: Array, X: Array
    ) -> tuple[Callable[[], Any], ...]:
        """Return the calls that take G to Z and Z to X around solves with R, each times `gain`."""
        shared = self.order, gain * self.scale
        return bind(_move, (*shared, True), G, Z), bind(_move, (*shared, False), Z, X)

    def ordered(self, M: Rows, scale: Array) -> Rows:
        """Return M with its columns scaled, and numbered as R's are. Its rows are not sorted."""
        return M.scaled(scale)._replace(indices=inverse(self.order).view(np.uint32)[M.indices])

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


@dataclass(kw_only=True)
class OrderedFactor(Factor):
    requested: Array  #: the order to show the user, which `order` follows up to a postorder
