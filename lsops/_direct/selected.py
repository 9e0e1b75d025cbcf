"""Chosen entries of ``M (TᴴT)⁻¹ Mᴴ`` on a core's independent columns, by selected inversion.

Each comes with an estimate of its error, which is infinite where the factor's pattern lacks it.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._compiled.vectors import EPS, column_norms
from .._factor.triangular.by_blocks import BlockTriangle
from .._factor.triangular.compensated_inverse import compensated_forms
from .._factor.triangular.selected_inverse import (
    bilinear_forms,
    diagonal,
    rounding_in_forms,
    selected_inverse,
)
from .._sparse.forms import Forms
from .._sparse.rows import Rows
from .augmented_system import solve_refined
from .cores.base import Core, FactoredCore
from .cores.constrained import Constrained
from .cores.woodbury import WoodburyUpdate

MARGIN = 10.0  # on the estimates of rounding
_BATCH_ENTRIES = 4_000_000


def by_batches(count: int, length: int, compute: Callable[[Array], Array]) -> Array:
    """Join the results for runs of ``0, ..., count − 1``, each standing for a vector this long."""
    size = int(np.clip(_BATCH_ENTRIES // max(length, 1), 8, 256))
    parts = [compute(np.arange(first, min(first + size, count))) for first in range(0, count, size)]
    return np.concatenate(parts) if parts else np.zeros(0)


def innermost(core: Core) -> Core:
    """Return the core that is left without the updates and the constraints."""
    while isinstance(core, WoodburyUpdate | Constrained):
        core = core.base if isinstance(core, WoodburyUpdate) else core.inner
    return core


def inverse_times(core: Core, G: Array) -> Array:
    """Return ``(TᴴT)⁻¹G`` on the independent columns, by a refined solve."""
    return -solve_refined(core, core.zeros(core.T.m, G), G)[1]


def selected_forms(core: Core, wanted: Forms, *, compensated: bool = False) -> tuple[Array, Array]:
    """Return the entries and their errors. In working precision, the diagonal is complete."""
    M, squaring = wanted.M, innermost(core).contraction * (core.method == "cholesky")
    values, errors = np.full(wanted.size, np.nan, M.data.dtype), np.zeros(M.m)
    if isinstance(core, WoodburyUpdate):
        values, errors = selected_forms(core.base, wanted, compensated=compensated)
        terms = _update_terms(core, wanted)
        before, change = (wanted.spread(wanted.diagonal(part)) for part in (values, terms))
        return values - terms, errors + MARGIN * EPS * (before + change) + squaring * change
    if isinstance(core, Constrained):
        if (reduced := _eliminated(core, M)) is not None:
            return selected_forms(core.inner, wanted._replace(M=reduced), compensated=compensated)
    elif isinstance(core, FactoredCore) and isinstance(R := core.factor.R, BlockTriangle):
        if compensated:
            values, errors = compensated_forms(core.factor, core.T, core.low, wanted)
        else:
            Z, ordered = (
                selected_inverse(R, core.factor.dependent),
                core.factor.ordered(M, core.scale),
            )
            values = bilinear_forms(Z, wanted._replace(M=ordered))
            errors = rounding_in_forms(R, np.sqrt(abs(diagonal(Z))), ordered)
    errors = np.where(np.isnan(values), np.inf, MARGIN * wanted.spread(errors))
    if compensated:
        return values, errors
    missing = np.flatnonzero(np.isnan(wanted.diagonal(values)))

    def by_solves(batch: Array) -> Array:
        return column_norms(core.root(M.selected(missing[batch]).adjoint.dense())) ** 2

    values[missing], errors[missing] = by_batches(missing.size, core.T.n, by_solves), 0
    return values, errors + squaring * wanted.spread(wanted.diagonal(values))


def implied_inverse_times(core: Core, G: Array, *, compensated: bool) -> Array:
    """Multiply by the inverse that `selected_forms` takes, with the errors of its factors."""
    if not compensated:
        return -core.solve(core.zeros(core.T.m, G), G)[1]
    if isinstance(core, WoodburyUpdate):
        gap = core.added.dot(implied_inverse_times(core.base, G, compensated=True))
        new, shift = core.solve_small(gap, core.null.conj().T @ G)
        rest = G - core.added.adjoint_dot(new)
        return implied_inverse_times(core.base, rest, compensated=True) - core.null @ shift
    if isinstance(core, Constrained):
        Z, rank = core.pivoted.solve_adjoint(G), core.pivoted.rank
        Z[:rank], Z[rank:] = 0, implied_inverse_times(core.inner, Z[rank:], compensated=True)
        return core.pivoted.solve(Z)
    return inverse_times(core, G)


def _update_terms(core: WoodburyUpdate, wanted: Forms) -> Array:
    response = inverse_times(core.base, core.added.adjoint.dense())

    def terms(batch: Array) -> Array:
        left, right = (wanted.M.selected(rows[batch]) for rows in (wanted.left, wanted.right))
        new, shift = core.solve_small(right.dot(response).conj().T, right.dot(core.null).conj().T)
        return (left.dot(response) * new.T).sum(axis=1) + (left.dot(core.null) * shift.T).sum(
            axis=1
        )

    return by_batches(wanted.size, core.rows.size, terms)


def _eliminated(core: Constrained, M: Rows) -> Rows | None:
    """Return M in the variables that the constraints leave free, unless that fills in."""
    pivoted, rank = core.pivoted, core.pivoted.rank
    step = -sp.diags_array(pivoted.R.reciprocals) @ pivoted.R.above.to_scipy().sorted_indices()
    basis, limit = sp.eye_array(M.n, M.n - rank, k=-rank, format="csr"), 20 * (core.nnz + M.n)
    while step.nnz:  # (I − N)⁻¹ = (I + N)(I + N²)(I + N⁴)..., which ends as N is nilpotent
        if max((np.diff(part.indptr)[step.indices].sum()) for part in (basis, step)) > limit:
            return None
        basis, step = basis + step @ basis, step @ step
    ordered = M.scaled(pivoted.scale).to_scipy()[:, pivoted.order]
    return Rows.of((ordered @ basis).astype(M.data.dtype).sorted_indices())
