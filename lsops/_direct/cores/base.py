"""What a method must supply, and the options that reach it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.lazy import cached_property
from ..._compiled.vectors import EPS, column_norms
from ..._factor.analyses import Analyses
from ..._factor.triangular.factor import Factor
from ..._null.pattern import structural_null_vectors
from ..._null.space import SparseSpan
from ..._sparse.compensated import Residuals
from ..._sparse.rows import Rows

_INSENSITIVE = 1e-12
_WORTH_READING = 200  # columns, below which null vectors are as cheap to solve for


@dataclass(frozen=True)
class Options:
    """The settings of a factorization."""

    method: str
    analyses: Analyses
    rcond: float
    constraint_rcond: float
    is_rcond_chosen: bool = False
    keep_q: bool | None = None
    threshold: float = 0.1
    rhs: Array | None = None
    may_balance: bool = True  #: whether QR may scale the rows to decide the rank
    may_peel: bool = False  #: whether QR may take singleton columns first

    def without_rhs(self) -> "Options":
        return self if self.rhs is None else replace(self, rhs=None)


class Core:
    """An approximate solver for the augmented system of T, on its independent columns.

    Blocks are C-ordered, have T's dtype, and are not modified.
    """

    method: str
    T: Rows
    scale: Array  #: for each column, the natural size of its unknown
    dependent: Array  #: columns that are left out, so that x is zero there
    contraction: float  #: an estimate of the relative error of `solve`
    nnz: int
    low: Rows | None = None  #: what T's entries lost in rounding, if that can show in a solution

    @cached_property
    def is_constraint(self) -> Array:
        """A mask of the rows that are constraints."""
        return np.zeros(self.T.m, bool)

    @cached_property
    def redundant(self) -> Array:
        """The dependent columns that are not simply empty."""
        dependent = self.dependent
        return dependent[self.T.column_norms[dependent] > 0] if dependent.size else dependent

    @cached_property
    def null_vectors(self) -> SparseSpan | None:
        """Those that the pattern shows, if they account for every redundant column."""
        if self.T.n < _WORTH_READING or not self.redundant.size:
            return None
        found = structural_null_vectors(self.T)
        return next(
            (vectors for vectors in found if vectors.dimension == self.redundant.size), None
        )

    @property
    def is_rank_proven(self) -> bool:
        """Whether the columns left out are known to add nothing."""
        vectors = self.null_vectors
        return not self.redundant.size or (vectors is not None and vectors.mismatch <= 2 * EPS)

    @property
    def is_insensitive(self) -> bool:
        """Whether rounding T's entries is known to move a fit by at most `_INSENSITIVE` of ‖r‖."""
        return False

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.T, self.is_constraint, self.low)

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        """Return R and X."""
        raise NotImplementedError

    def correction(self, F: Array, G: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Return a step of refinement, from R and X to the changes in them."""
        return lambda R, X: self.solve(*self.residuals(F, G, R, X))

    def sizes(self, X: Array) -> Array:
        """Return the norms of solutions, in the natural units and in the user's."""
        return np.array([column_norms(X / self.scale[:, None]), column_norms(X)])

    def root(self, G: Array) -> Array:
        """Return any W with ``WᴴW = Gᴴ(TᴴT)⁻¹G``."""
        return self.solve(self.zeros(self.T.m, G), G)[0][~self.is_constraint]

    def shortcut(self, F: Array, Z: Array | None) -> tuple[Array, Array] | None:
        """Do what `solve_fit` does, if there is a cheap way."""
        return None

    def allow_for(self, low: Rows | None) -> None:
        """Refine against ``T + low`` from now on."""
        self.low = low
        vars(self).pop("residuals", None)

    def triangular(self) -> tuple[Factor, Array]:
        """Return a triangular factor of T, and the rows that it leaves out."""
        raise NotImplementedError

    @staticmethod
    def zeros(length: int, like: Array) -> Array:
        return np.zeros((length, like.shape[1]), like.dtype)


class FactoredCore(Core):
    """A core that rests on one triangular factor of all of T."""

    def __init__(self, method: str, T: Rows, factor: Factor, contraction: float) -> None:
        self.method, self.T, self.factor, self.contraction = method, T, factor, contraction
        self.scale, self.dependent = factor.scale, factor.dependent_columns
        self.nnz = factor.entries

    @property
    def is_insensitive(self) -> bool:
        factor = self.factor
        return factor.levels is None and factor.sigma > EPS / _INSENSITIVE and self.is_rank_proven

    def triangular(self) -> tuple[Factor, Array]:
        return self.factor, np.empty(0, np.intp)

    def root(self, G: Array) -> Array:
        return self.factor.independent(self.factor.solve_adjoint(G))

    def solve(self, F: Array, G: Array) -> tuple[Array, Array]:
        """Solve the semi-normal equations."""
        X = self.factor.solve(self.root(self.T.adjoint_dot(F) - G))
        fit = self.T.dot(X)
        return np.subtract(F, fit, out=fit), X
