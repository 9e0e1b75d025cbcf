"""Cholesky and QR from start to finish: analysis, scaling, factorization and rank."""

from dataclasses import dataclass

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import reciprocal
from ..._sparse.balance import ILL_CONDITIONED, best_scaled
from ..._sparse.rows import Rows
from ..._symbolic.tree import Tree
from ..plans import Analyses
from ..triangular.factor import EPS, Factor, reveal_rank
from .multifrontal import Orthogonal


@dataclass(kw_only=True)
class CholeskyFactor(Factor):
    requested: Array  #: the order to show the user, which `order` follows up to a postorder


@dataclass(kw_only=True)
class QRFactor(CholeskyFactor):
    pivot_rows: Array
    Q: Orthogonal | None
    rhs: Array
    repeat: tuple[Array, Array | None, Array]  #: the scale, levels and columns set aside


def cholesky(A: Rows, analyses: Analyses, rcond: float, *, strict: bool = False) -> CholeskyFactor:
    """Factor AᴴA. A column called dependent may only be beyond what squaring can resolve.

    The noise in a pivot grows with the subtree below it. Allowing for that finds most
    dependencies in the first attempt; a `strict` factorization leaves them to later ones.
    """
    norms, gram = analyses.gram(A)

    def attempt(set_aside: Array) -> CholeskyFactor:
        plan = analyses.cholesky(A, gram, set_aside)
        tree = plan.tree
        negligible = np.maximum(
            np.full(A.n, 4 * EPS) if strict else 20 * EPS * tree.sizes, rcond**2
        )
        R, dependent = plan.factor(gram, _never_pivot(negligible, tree, set_aside))
        return CholeskyFactor(
            R, tree.order, reciprocal(norms), dependent, tree.nnz, requested=tree.requested
        )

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

    def attempt(scale: Array, levels: Array | None, set_aside: Array, keep: bool) -> QRFactor:
        plan = analyses.qr(A, set_aside)
        tree = plan.tree
        negligible = _never_pivot(np.full(A.n, rcond), tree, set_aside)
        result = plan.factor(A, scale, negligible, levels, keep, rhs)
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
