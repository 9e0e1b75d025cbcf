"""The semi-normal equations ``RᴴRx = Tᴴb`` (Björck, 1987) unrefined, where a bound allows it.

With unit columns, the computed x solves ``(TᴴT + E)x = Tᴴb + e``, so its fit is off by at most
``‖T⁺ᴴE‖‖x‖ + ‖e‖/σ``. The first norm belongs to the factor and is measured once, and e is the
rounding in one product. Where that bound is too weak, the error itself is measured.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, kernel
from .._compiled.lanes import load, panels, real_dot, store, zero
from .._compiled.lazy import cached_property
from .._compiled.vectors import EPS, column_dots, column_norms, noise, scale_rows
from .._sparse.products import add_row, gather, shares
from .cores.base import FactoredCore
from .refined_solves import RefinedSolves

# The largest image of so many random vectors, times the margin, falls short of a matrix's norm
# with a chance of under 1e-8 (Halko, Martinsson and Tropp, 2011).
_PROBES, _MARGIN = 8, 8.0
_TRUSTED = 1e-2  # the contraction up to which the factor measures an error truly
_WORK_PER_THREAD = 1_000_000  # entries of T and its factor, times columns
_LINE = 64  # bytes


class Unrefined:
    """``T⁺B``, or ``T⁺ᴴB`` if the problem `is_wide`, for a core that `suits`."""

    def __init__(self, solves: RefinedSolves, rcond: float, is_wide: bool) -> None:
        core = solves.core
        assert isinstance(core, FactoredCore)
        self._solves, self._core, self._rcond, self._is_wide = solves, core, rcond, is_wide
        self._is_large = len(shares(core.T.csr, 1, core.T.n)) > 1
        #: For one short vector, setting up takes as long as solving, so the set-ups are kept.
        self._idle: list[Callable[..., None]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    @staticmethod
    def suits(solves: RefinedSolves) -> bool:
        core = solves.core
        if not isinstance(core, FactoredCore) or core.method not in ("cholesky", "qr"):
            return False
        in_range = bool(((core.scale > 1e-100) & (core.scale < 1e100)).all())  # so x is in range
        return in_range and core.factor.levels is None and _TRUSTED * core.factor.sigma**2 > 4 * EPS

    def solve(self, B: Array, rtol: float) -> Array | None:
        """Return the solution, or None unless the fit of every column is within `rtol`."""
        projects, (of_x, of_b) = self._solves.projects, self._gains
        if projects and self._is_wide:
            if not np.isfinite(B).all():
                return None
            B = self._solves.project(B)
        X, squares = self._sweep(B)
        is_verified = True
        for j, (size, length) in enumerate(squares.T.tolist()):
            if not (1e-200 < size < 1e200 and length < 1e250) and B[:, j].any():
                return None
            is_verified &= of_x * math.sqrt(length) <= (rtol - of_b) * math.sqrt(size)
        if is_verified and (self._is_wide or not projects):
            return X
        allowed, lengths = rtol * np.sqrt(squares[0]), np.sqrt(squares[1])
        if self._is_wide:
            return self._checked_norm(B, X, allowed)
        if projects:  # along vectors that are null only to within rcond
            X = self._solves.project(X)
            lengths += column_norms(scale_rows(1 / self._core.scale, X))
            if ((of_x + self._rcond) * lengths <= (1 - of_b / rtol) * allowed).all():
                return X
        return self._checked_fit(B, X, allowed - EPS * self._core.T.profile.longest * lengths)

    @cached_property
    def _gains(self) -> tuple[float, float]:
        """The most that a unit of the scaled solution, and of b, adds to the error in the fit."""
        core, T = self._core, self._core.T
        probes = scale_rows(core.scale, noise(T.n, _PROBES, T.data.dtype))
        probes[core.dependent] = 0
        fits = T.dot(probes)
        B = T.adjoint_dot(fits) if self._is_wide else fits
        X = self._sweep(B)[0]
        missed = T.adjoint_dot(X) - B if self._is_wide else T.dot(X - probes)
        terms = 0 if self._is_wide else T.column_counts.max() * math.sqrt(T.profile.longest)
        return _MARGIN * float(column_norms(missed).max()), float(EPS * terms / core.factor.sigma)

    def _checked_fit(self, B: Array, X: Array, allowed: Array) -> Array | None:
        core, R = self._core, B - self._core.T.dot(X)
        error = 2 * column_norms(core.root(core.T.adjoint_dot(R))) + self._gains[1] * column_norms(
            R
        )
        return X if (error <= allowed).all() else None

    def _checked_norm(self, B: Array, X: Array, allowed: Array) -> Array | None:
        """Check a minimum-norm solution by its residual, and correct it once if need be."""
        for may_correct in (True, False):
            R = B - self._core.T.adjoint_dot(X)
            if (2 * column_norms(R) <= allowed).all():
                return X
            X += self._sweep(R)[0] if may_correct else 0
        return None

    def _sweep(self, B: Array) -> tuple[Array, Array]:
        """Return the solution, and the squared norms of b and of the scaled unknowns.

        Each thread takes whole panels, which need no waiting and stay in its cache.
        """
        T, k = self._core.T, B.shape[1]
        X, squares = np.empty((T.m if self._is_wide else T.n, k), B.dtype), np.empty((2, k))
        if k == 1:
            try:
                solver = self._idle.pop()
            except IndexError:
                solver = self._solver(1, B.dtype, self._is_large)
            solver(B.ravel(), X.ravel(), squares.ravel())
            if not self._is_large:
                self._idle.append(solver)
            return X, squares
        pending = deque(zip(panels(B), panels(X), panels(squares), strict=True))
        count = min((self._core.nnz + T.data.size) * k // _WORK_PER_THREAD, k // 8)

        def work() -> None:
            solvers = {}
            with threads.using(1 if count > 1 else None):
                for b, x, own in threads.taken_from(pending):
                    if (width := b.itemsize // B.itemsize) not in solvers:
                        solvers[width] = self._solver(width, B.dtype, False)
                    solvers[width](b, x, own)

        threads.run([work] * (min(count, threads.available()) if count > 1 else 1))
        return X, squares

    def _solver(self, width: int, dtype: np.dtype, on_threads: bool) -> Callable[..., None]:
        """Return a function for panels of this width, with its workspace."""
        factor, T = self._core.factor, self._core.T
        G, Z = (_aligned(T.n, width, dtype) for _ in "GZ")
        g, z = (G[:, 0], Z[:, 0]) if width == 1 else (panels(G)[0], panels(Z)[0])
        (forward, backward), moves = factor.R.bind_solves(Z), (factor.order, factor.scale)

        def solve(b: Array, x: Array, squares: Array) -> None:
            if self._is_wide:
                _enter(*moves, b, z, squares)
            elif on_threads:
                _enter(*moves, T.adjoint_dot(b[:, None])[:, 0], z, squares)
                squares[0] = column_dots(b[:, None], b[:, None])[0]
            else:
                _multiply_and_enter(*T.csr, *moves, b, g, z, squares)
            forward()
            factor.independent(Z)
            backward()
            _leave(*moves, z, g if self._is_wide else x, squares)
            if self._is_wide and on_threads:
                x[:] = T.dot(G)[:, 0]
            elif self._is_wide:
                gather(*T.csr, g, x)

        return solve


def _aligned(n: int, width: int, dtype: np.dtype) -> Array:
    """Return a block whose rows do not straddle the lines of the cache."""
    if width == 1:
        return np.empty((n, 1), dtype)
    space = np.empty(n * width + _LINE // dtype.itemsize, dtype)
    start = -space.ctypes.data % _LINE // dtype.itemsize
    return space[start : start + n * width].reshape(n, width)


@kernel
def _multiply_and_enter(
    indptr: Array,
    indices: Array,
    data: Array,
    order: Array,
    scale: Array,
    b: Array,
    g: Array,
    z: Array,
    squares: Array,
) -> None:
    for k in range(g.size):
        store(g, k, zero(g))
    total = zero(squares)
    for i in range(b.size):
        weight = load(b, i)
        total += real_dot(weight, weight)
        add_row(indices, data, indptr[i], indptr[i + 1], weight, g)
    store(squares, 0, total)
    for k in range(order.size):
        j = np.uint32(order[k])
        store(z, k, scale[j] * load(g, j))


@kernel
def _enter(order: Array, scale: Array, g: Array, z: Array, squares: Array) -> None:
    total = zero(squares)
    for k in range(order.size):
        j = np.uint32(order[k])
        total += real_dot(load(g, j), load(g, j))
        store(z, k, scale[j] * load(g, j))
    store(squares, 0, total)


@kernel
def _leave(order: Array, scale: Array, z: Array, x: Array, squares: Array) -> None:
    total = zero(squares)
    for k in range(order.size):
        j = np.uint32(order[k])
        total += real_dot(load(z, k), load(z, k))
        store(x, j, scale[j] * load(z, k))
    store(squares, 1, total)
