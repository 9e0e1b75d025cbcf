"""Cholesky and QR from start to finish: analysis, scaling, factorization and rank."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from .._compiled.jit import Array
from .balance import ILL_CONDITIONED, best_scaled
from .cholesky import CholeskyPlan
from .factor import EPS, Factor, reveal_rank
from .ordering import analyse, worth_dissecting
from .qr import Orthogonal, QRPlan
from .rows import Rows, reciprocal
from .tree import Tree, elimination_tree

Plan = TypeVar("Plan", CholeskyPlan, QRPlan)


@dataclass
class _Analysis:
    indptr: Array
    indices: Array
    tree: Tree
    plans: dict[type, Any] = field(default_factory=dict)


class Analyses:
    """Remembers the analyses of the last few patterns, for a new factorization to reuse."""

    def __init__(self, ordering: Any = "auto") -> None:
        self.ordering = ordering if isinstance(ordering, str) else np.array(ordering)
        self._known: list[_Analysis] = []

    def find(self, A: Rows, columns: Rows) -> _Analysis:
        for known in self._known:
            same = known.tree.order.size == A.n and np.array_equal(known.indptr, A.indptr)
            if same and np.array_equal(known.indices, A.indices):
                return known
        return self.add(A, analyse(A, columns, self.ordering))

    def provisional(self, A: Rows) -> Tree:
        """Analyse by minimum degree alone, and keep the result unless "auto" would try more."""
        tree = analyse(A, A.transposed(), "amd")
        if not worth_dissecting(tree, A.data.size):
            self.add(A, tree)
        return tree

    def add(self, A: Rows, tree: Tree) -> _Analysis:
        self._known = [known := _Analysis(A.indptr, A.indices, tree), *self._known[:3]]
        return known

    def plan(self, kind: type[Plan], A: Rows, columns: Rows, last: Array) -> Plan:
        """Return the plan for this pattern, with the columns in `last` moved to the end."""
        known = self.find(A, columns)
        if last.size:
            order = known.tree.requested
            order = np.concatenate([order[~np.isin(order, last)], last]).astype(np.int32)
            return kind(A, columns, elimination_tree(A, columns, order))
        if kind not in known.plans:
            known.plans[kind] = kind(A, columns, known.tree)
        return known.plans[kind]


@dataclass(kw_only=True)
class CholeskyFactor(Factor):
    requested: Array  #: the order to show the user, which `order` follows up to a postorder


@dataclass(kw_only=True)
class QRFactor(CholeskyFactor):
    pivot_rows: Array
    Q: Orthogonal | None
    rhs: Array
    repeat: tuple[Array, Array | None, Array]  #: the scale, levels and columns set aside


def cholesky(
    A: Rows, analyses: Analyses, rcond: float, columns: Rows | None = None, *, strict: bool = False
) -> CholeskyFactor:
    """Factor AᴴA. A column called dependent may only be beyond what squaring can resolve.

    The noise in a pivot grows with the subtree below it. Allowing for that finds most
    dependencies in the first attempt; a `strict` factorization leaves them to later ones.
    """
    transpose = A.transposed() if columns is None else columns
    scale = reciprocal(A.column_norms())

    def attempt(set_aside: Array) -> CholeskyFactor:
        plan = analyses.plan(CholeskyPlan, A, transpose, set_aside)
        tree = plan.tree
        negligible = np.maximum(
            4 * EPS if strict else 20 * EPS * tree.sizes, np.full(A.n, rcond**2)
        )
        R, dependent = plan.factor(A, transpose, scale, _never_pivot(negligible, tree, set_aside))
        return CholeskyFactor(R, tree.order, scale, dependent, tree.nnz, requested=tree.requested)

    return reveal_rank(attempt, A.data.dtype, max(rcond, 2 * EPS**0.5), A)


def qr(
    A: Rows,
    analyses: Analyses,
    rcond: float,
    keep_q: bool | None = False,
    rhs: Array | None = None,
    scaling: tuple[Array, Array | None] | None = None,
) -> QRFactor:
    """Factor A. With ``keep_q=None``, Q is kept where R alone would not give accurate solutions.

    Where A is itself a computed triangle, its tiny rows are rounding and must not be balanced.
    The caller then gives the `scaling`: the factors of the columns and the levels of the rows.
    """
    columns = A.transposed()

    def attempt(scale: Array, levels: Array | None, set_aside: Array, keep: bool) -> QRFactor:
        plan = analyses.plan(QRPlan, A, columns, set_aside)
        tree = plan.tree
        negligible = _never_pivot(np.full(A.n, rcond), tree, set_aside)
        result = plan.factor(A, columns, scale, negligible, levels, keep, rhs)
        return QRFactor(
            *(result.R, tree.order, scale, result.dependent, tree.nnz),
            levels=None if levels is None else result.levels,
            requested=tree.requested,
            pivot_rows=result.pivot_rows,
            Q=result.Q,
            rhs=result.rhs,
            repeat=(scale, levels, set_aside),
        )

    def factorize(scale: Array, levels: Array | None) -> QRFactor:
        return reveal_rank(
            lambda last: attempt(scale, levels, last, bool(keep_q)), A.data.dtype, rcond
        )

    factor = best_scaled(A, factorize) if scaling is None else factorize(*scaling)
    if keep_q is None and (factor.levels is not None or factor.sigma <= ILL_CONDITIONED):
        repeat, sigma = factor.repeat, factor.sigma
        del factor
        factor = attempt(*repeat, keep=True)
        factor.sigma = sigma
    return factor


def _never_pivot(negligible: Array, tree: Tree, columns: Array) -> Array:
    if columns.size:
        negligible[np.isin(tree.order, columns)] = np.inf
    return negligible
