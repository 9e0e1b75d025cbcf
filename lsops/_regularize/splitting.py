"""The terms ``g(Lx)`` that are not quadratic, each split off by ``z = Lx`` with a multiplier y.

Every group of rows has a penalty parameter ρ of its own. It follows ``|Δy|/|Δz|``, the curvature
that g shows along the path (Xu, Figueiredo and Goldstein, 2017). So ρ rises where z rests at a
kink and falls where y rests at its limit, and ADMM comes to resemble an active-set method.
"""

import math

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._compiled.vectors import norm, reciprocal
from .._operators.base import Operator
from .._operators.sparse import SparseMatrix
from .._problem.problem import Problem
from .._problem.region import Region
from .._solvers.factored import probed
from ..precond._diagonal import rough_norms

_RELAXATION = 1.8
_MOST_CHANGE, _MOST_GUESS = 10.0, 100.0  # in ρ: after a round, and at the start
_LEAST_CHANGE = 2.0  # in a shared ρ, that is worth a new preconditioner
_BIAS = 0.5  # towards a small shared ρ, as the multipliers are slower to settle than x
_LEAST = 1e-2  # of the ρ at which y can just carry z to its kink
_RANGE = 1e-10, 1e20  # of ρ, beside the value at which L weighs as much as A


class Term:
    """Its vectors have a column for each group, and `depth` rows. `norms` are those of A."""

    def __init__(self, L: Operator, depth: int, norms: Array, dtype: np.dtype) -> None:
        self.L, self.norms, self.shape = L, rough_norms(L), (depth, L.shape[0] // depth)
        self.matrix = _as_matrix(L)  #: if its entries can be had cheaply
        self.y = self.z = self.Lx = self._old_y = self._old_z = np.zeros(self.shape, dtype)
        self.rho = np.full(self.shape[1], ((norm(norms) or 1.0) / (norm(self.norms) or 1.0)) ** 2)
        self.balanced = self.rho
        if self.matrix is not None:  # an empty column of A counts as a typical one
            typical = norm(norms) / math.sqrt(norms.size)
            scale = reciprocal(np.where(norms > 0, norms, typical))
            scaled = self.matrix.storage.matrix.scaled(scale).to_scipy()
            squares = (abs(scaled).power(2) @ np.ones(norms.size)).reshape(self.shape).sum(axis=0)
            self.balanced = np.divide(1, squares, out=self.rho.copy(), where=squares > 0)

    def times(self, x: Array) -> Array:
        return self.L.forward(x).reshape(self.shape)

    def multiplier(self) -> Array:
        """Return the y that goes with Lx, before z has followed it."""
        return self.y + self.rho * (self.Lx - self.z)

    def advance(self) -> None:
        """Update z and y, for a new Lx."""
        self.z, self.y = self._split(self.z + _RELAXATION * (self.Lx - self.z) + self.y / self.rho)

    def adapt(self, is_shared: bool, negligible: float) -> bool:
        """Move ρ by what z and y have done since the last call, and say whether it changed.

        It does not rise for a group whose part in the duality gap is `negligible`.
        """
        dy, dz = lengths(self.y - self._old_y), self.rho * lengths(self.z - self._old_z)
        self._old_y, self._old_z = self.y, self.z
        slope, misses, balanced = self._slope(), lengths(self.Lx - self.z), self.balanced
        parts = misses * (np.max(slope) + balanced * misses)
        if is_shared:
            pooled = _BIAS * norm(dy), norm(dz), parts.mean(), balanced.min()
            dy, dz, parts, balanced = np.array(pooled)[:, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.where(dy == dz, 1.0, np.sqrt(dy / dz))
            most = np.fmin(np.fmax(parts / negligible, 1), _MOST_CHANGE)
        change = change.clip(1 / _MOST_CHANGE, most)
        if is_shared and 1 / _LEAST_CHANGE < change[0] < _LEAST_CHANGE:
            return False
        rho = change * self.rho
        if not is_shared:  # or z would leap past its kink, and ρ be long in coming back
            least = _LEAST * slope * reciprocal(distances := self._distances())
            rho = np.maximum(rho, np.minimum(least * (distances > 0), self.rho))
        old, self.rho = self.rho, rho.clip(*(end * balanced for end in _RANGE))
        return bool((old != self.rho).any())

    def _split(self, v: Array) -> tuple[Array, Array]:
        """Return the proximal point z of v, and ``ρ(v − z)``. It may overwrite v."""
        raise NotImplementedError

    def _slope(self) -> Array | float:
        """Return the cost of a unit of ``Lx − z``."""
        raise NotImplementedError

    def _distances(self) -> Array:
        """Return that of each z from its nearest kink."""
        raise NotImplementedError

    def snap(self, x: Array) -> None:
        """Put the entries of x exactly on the kinks at which z rests."""
        raise NotImplementedError

    def value(self, Lx: Array) -> float:
        raise NotImplementedError

    def nearest(self, y: Array) -> Array:
        """Return the nearest multiplier that is within its limits."""
        raise NotImplementedError

    def room(self, y: Array) -> float:
        """Return the largest multiple of y, up to 1, at which the conjugate g* is finite."""
        raise NotImplementedError

    def conjugate_gap(self, Lx: Array, y: Array) -> float:
        """Return ``g*(y) − y·Lx``."""
        raise NotImplementedError


class Norm(Term):
    """``weight·Σ|zᵢ|``, over the lengths of the groups."""

    weight = 0.0

    def guess_rho(self) -> None:
        """Make the radius of the shrinkage half the mean length of a group of Lx."""
        radii = self.weight / self.rho
        typical = lengths(self.Lx).mean() / 2
        self.rho = self.weight / np.clip(typical, radii / _MOST_GUESS, radii * _MOST_GUESS)
        self._old_y, self._old_z = self.y, self.z

    def _split(self, v: Array) -> tuple[Array, Array]:
        radius = self.weight / self.rho
        inside = v * (radius / np.maximum(lengths(v), radius))
        v -= inside
        inside *= self.rho
        return v, inside

    def _slope(self) -> float:
        return self.weight

    def _distances(self) -> Array:
        return lengths(self.z)

    def snap(self, x: Array) -> None:
        if self.matrix is not None:
            rows = self.matrix.storage.matrix
            is_zero = (rows.lengths() == 1) & np.tile(~self.z.any(axis=0), self.shape[0])
            places = rows.indptr[:-1][is_zero]
            x[rows.indices[places[rows.data[places] != 0]]] = 0

    def value(self, Lx: Array) -> float:
        return self.weight * float(lengths(Lx).sum())

    def nearest(self, y: Array) -> Array:
        return y * (self.weight / np.maximum(lengths(y), self.weight))

    def room(self, y: Array) -> float:
        return self.weight / float(lengths(y).max(initial=self.weight))

    def conjugate_gap(self, Lx: Array, y: Array) -> float:
        return -float(np.vdot(y, Lx).real)


class Box(Term):
    """Zero for z within the bounds, and infinite beyond them."""

    def __init__(self, region: Region, norms: Array) -> None:
        (self._bounded,) = np.nonzero(np.isfinite(region.lower) | np.isfinite(region.upper))
        L = SparseMatrix(sp.eye_array(norms.size, format="csr")[self._bounded])
        super().__init__(L.cached(), 1, norms, np.dtype(float))
        self._lower, self._upper = region.lower[self._bounded], region.upper[self._bounded]
        self.z = self.z.clip(self._lower, self._upper)
        self._latest = np.zeros(self._bounded.size)  # multipliers, from when each was last active

    def _split(self, v: Array) -> tuple[Array, Array]:
        z = v.clip(self._lower, self._upper)
        return z, self.rho * (v - z)

    def _slope(self) -> Array:
        self._latest = np.where(self.y[0] != 0, abs(self.y[0]), self._latest)
        return self._latest

    def _distances(self) -> Array:
        return np.minimum(self.z[0] - self._lower, self._upper - self.z[0])

    def snap(self, x: Array) -> None:
        inside = x[self._bounded, 0].clip(self._lower, self._upper)
        x[self._bounded, 0] = np.where(self.y[0] != 0, self.z[0], inside)

    def value(self, Lx: Array) -> float:
        return 0.0

    def nearest(self, y: Array) -> Array:
        return y * self.is_active(y)

    def room(self, y: Array) -> float:
        return 1.0

    def conjugate_gap(self, Lx: Array, y: Array) -> float:
        bounds = np.where(y > 0, self._upper, np.where(y < 0, self._lower, 0))
        return float(np.vdot(y, bounds - Lx))

    def is_active(self, y: Array) -> Array:
        """Say where z rests on a bound, and y has the sign that this allows."""
        return (((y > 0) & (self.z == self._upper)) | ((y < 0) & (self.z == self._lower)))[0]


def _as_matrix(L: Operator) -> Operator | None:
    if L.storage.has_matrix:
        return L
    return SparseMatrix.of(L.storage.matrix) if L.storage.is_at_hand else probed(Problem.bare(L))


def lengths(V: Array) -> Array:
    """Return the 2-norm of each group."""
    return abs(V[0]) if len(V) == 1 else np.sqrt(np.einsum("ij,ij->j", V.conj(), V).real)
