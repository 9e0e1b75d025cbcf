"""The three accurate solves that a core gives: with T⁺, with its adjoint, and with (TᴴT)⁺."""

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import cached_property
from .._null.dependent import DependentColumns
from .._null.space import Span
from .augmented_system import ALL, NullVectors, solve_fit, solve_refined
from .cores.base import Core
from .undetermined import NullBasis

_FEW = 64  # null vectors, which one block of solves gives


class RefinedSolves:
    """With `min_norm` false, the dependent columns are left out instead of projected away.

    If T `is_rounded` to single precision, the null vectors must not fit that rounding.
    """

    def __init__(self, core: Core, rcond: float, min_norm: bool, is_rounded: bool = False) -> None:
        self.core, self._rcond, self._is_rounded = core, rcond, is_rounded
        self.projects = min_norm and core.dependent.size > 0
        self._empty = np.setdiff1d(core.dependent, core.redundant) if self.projects else None

    @cached_property
    def dependent(self) -> DependentColumns:
        core = self.core
        vectors = NullVectors(core, core.redundant)
        return DependentColumns(core.T, core.scale, core.redundant, vectors, self._rcond)

    @cached_property
    def null_space(self) -> list[Span]:
        """All of it but the empty columns."""
        if not self.core.redundant.size:
            return []
        if self.core.null_vectors is None and self._is_rounded and self.core.redundant.size <= _FEW:
            return [NullBasis(self.core, self._rcond, is_damped=False).span]
        return [self.core.null_vectors or self.dependent.span()]

    @property
    def projecting(self) -> "RefinedSolves":
        """The solver for the least norm, whatever this one gives."""
        return self if self.projects else self._twin  # to cache itself would be a cycle

    @cached_property
    def _twin(self) -> "RefinedSolves":
        return RefinedSolves(self.core, self._rcond, True, self._is_rounded)

    def project(self, X: Array) -> Array:
        if not self.projects:
            return X
        X = self.null_space[0].project(X) if self.null_space else X.copy()
        X[self._empty] = 0
        return X

    def least_squares(self, F: Array) -> tuple[Array, Array]:
        """Return the residual (or, on a constraint, minus the multiplier) and ``T⁺F``."""
        R, X = solve_fit(self.core, F)
        if not self.projects:
            return R, X
        projected = self.project(X)
        if (abs(X).max(axis=0) < 16 * abs(projected).max(axis=0)).all():
            return R, projected
        # Refinement restores what cancellation took.
        R, X = solve_refined(self.core, F, np.zeros_like(X), start=(R, projected))
        return R, self.project(X)

    def least_norm(self, G: Array, rows: slice = ALL) -> Array:
        """Return these rows of ``T⁺ᴴG``."""
        core = self.core
        return solve_refined(core, core.zeros(core.T.m, G), self.project(G), wants_r=rows)[0][rows]

    def normal(self, G: Array) -> Array:
        """Return ``(TᴴT)⁺G``."""
        core = self.core
        return self.project(
            np.negative(solve_refined(core, core.zeros(core.T.m, G), self.project(G))[1])
        )
