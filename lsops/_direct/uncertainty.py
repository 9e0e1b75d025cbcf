"""Variances and leverages: diagonals of ``M (TᴴT)⁻¹ Mᴴ``, for the factored T and a sparse M.

They come from selected inversion (Erisman and Tinney, 1975), or else from a solve for each row.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms, norm
from .._factor.rank import ILL_CONDITIONED
from .._factor.triangular.by_blocks import BlockTriangle
from .._factor.triangular.selected_inverse import quadratic_forms, selected_inverse
from .._problem.weights import Whitener
from .._sparse.rows import Rows
from .._sparse.sorting import inverse
from .augmented_system import solve_refined
from .cores.base import Core, FactoredCore
from .cores.constrained import Constrained
from .cores.peeled import Peeled
from .cores.woodbury import WoodburyUpdate
from .refined_solves import RefinedSolves

_BATCH_ENTRIES = 4_000_000
_CHEAP_ENTRIES = 2_000_000  # a factor so small that making QR as well does no harm


def by_batches(count: int, length: int, compute: Callable[[Array], Array]) -> Array:
    """Join the results for runs of ``0, ..., count − 1``, each standing for a vector this long."""
    size = int(np.clip(_BATCH_ENTRIES // max(length, 1), 8, 256))
    parts = [compute(np.arange(first, min(first + size, count))) for first in range(0, count, size)]
    return np.concatenate(parts) if parts else np.zeros(0)


def can_invert(core: Core) -> bool:
    """Say whether the factor suits selected inversion. If not, a QR factor must be made."""
    if core.method != "cholesky":
        return core.method == "qr" and not isinstance(_innermost(core), Peeled)
    error = _innermost(core).contraction
    return error < 1e-10 or (error < 1e-7 and core.nnz > _CHEAP_ENTRIES)


def is_regular(core: Core) -> bool:
    """Say whether the core's factor is known to have full rank and a moderate condition."""
    return not core.dependent.size and _least_value(_innermost(core)) > ILL_CONDITIONED


def is_balanced(core: Core) -> bool:
    """Say whether the rank was decided with the rows scaled as well as the columns."""
    return isinstance(core := _innermost(core), FactoredCore) and core.factor.levels is not None


def _least_value(core: Core) -> float:
    return (
        core.factor.sigma if isinstance(core, FactoredCore) and core.factor.levels is None else 0.0
    )


def _innermost(core: Core) -> Core:
    while isinstance(core, WoodburyUpdate | Constrained):
        core = core.base if isinstance(core, WoodburyUpdate) else core.inner
    return core


def _needs_refinement(core: Core, count: int) -> bool:
    """Say whether the factor is so ill conditioned that refined solves are worth their cost."""
    sigma, work = _least_value(_innermost(core)), count * float(core.nnz + core.T.data.size)
    return work < (1e9 if sigma < 1e-5 else 1e8 if sigma < 1e-3 else 1e5)


def variances(solves: RefinedSolves) -> Array:
    """Return the diagonal of ``(TᴴT)⁺``."""
    core, n = solves.core, solves.core.T.n
    identity = Rows.identity(n, core.T.data.dtype)
    if _needs_refinement(core, n) or (solves.projects and solves.dependent.dense is None):
        return refined_forms(solves, identity)
    diagonal = forms(core, identity)
    return projected(solves, diagonal) if solves.projects else diagonal


def wide_variances(solves: RefinedSolves) -> Array:
    """Return the diagonal of ``(TTᴴ)⁺``, which is not in any factor's pattern, by solves."""
    T, total = solves.core.T, np.zeros(solves.core.T.m)

    def add(batch: Array) -> Array:
        units = np.eye(T.n, batch.size, -batch[0], T.data.dtype)
        total[:] += (abs(solves.least_norm(units)) ** 2).sum(axis=1)
        return batch

    by_batches(T.n, T.m, add)
    return total


def leverage(solves: RefinedSolves, A: Rows, S: Whitener) -> Array:
    """Return the diagonal of ``A (TᴴT)⁺ AᴴW``."""
    core = solves.core

    def diagonal(M: Rows) -> Array:
        M = M._replace(data=M.data.astype(core.T.data.dtype))
        return refined_forms(solves, M) if _needs_refinement(core, M.m) else forms(core, M)

    if not S.is_matrix:
        return diagonal(S.times(A))
    # The polarization identity gives a form in two vectors from forms in one.
    left, right = A.to_scipy(), sp.csr_array(S.root.conj().T @ S.times(A).to_scipy())
    ratio = (norm(A.data) or 1) / (norm(right.data) or 1)
    turns = (1, -1, 1j, -1j) if core.T.data.dtype.kind == "c" else (1, -1)
    parts = [
        turn * diagonal(Rows.of((left + turn * ratio * right).sorted_indices())) for turn in turns
    ]
    return np.sum(parts, axis=0) / (4 * ratio)


def forms(core: Core, M: Rows) -> Array:
    """Return the diagonal on the core's independent columns, by selected inversion if it can."""
    result = np.full(M.m, np.nan)
    if isinstance(core, WoodburyUpdate):
        return forms(core.base, M) - _update_terms(core, M)
    if isinstance(core, Constrained):
        if (reduced := _eliminated(core, M)) is not None:
            return forms(core.inner, reduced)
    elif isinstance(core, FactoredCore) and isinstance(R := core.factor.R, BlockTriangle):
        scaled = M.scaled(core.scale)
        ordered = scaled._replace(indices=inverse(core.factor.order).view(np.uint32)[M.indices])
        result = quadratic_forms(selected_inverse(R, core.factor.dependent), ordered)
    missing = np.flatnonzero(np.isnan(result))

    def by_solves(batch: Array) -> Array:
        return column_norms(core.root(M.selected(missing[batch]).adjoint.dense())) ** 2

    result[missing] = by_batches(missing.size, core.T.n, by_solves)
    return result


def refined_forms(solves: RefinedSolves, M: Rows) -> Array:
    """Return the diagonal to full accuracy, at the price of a refined solve for each row."""
    core = solves.core

    def by_solves(batch: Array) -> Array:
        return (
            column_norms(solves.least_norm(M.selected(batch).adjoint.dense())[~core.is_constraint])
            ** 2
        )

    return by_batches(M.m, core.T.m + core.T.n, by_solves)


def projected(solves: RefinedSolves, diagonal: Array) -> Array:
    """Turn the diagonal of a generalized inverse G into that of ``ΠGΠ``, the pseudo-inverse."""
    assert solves.dependent.dense is not None
    core, Q = solves.core, plain(np.linalg.qr(solves.dependent.dense)[0])
    if not Q.size:
        return diagonal
    GQ = -solve_refined(core, core.zeros(core.T.m, Q), Q)[1]
    return diagonal + (Q.conj() * (Q @ (Q.conj().T @ GQ) - 2 * GQ)).real.sum(axis=1)


def _update_terms(core: WoodburyUpdate, M: Rows) -> Array:
    base, columns = core.base, core.added.adjoint.dense()
    response = -solve_refined(base, base.zeros(base.T.m, columns), columns)[1]

    def terms(batch: Array) -> Array:
        rows = M.slice(batch[0], batch[-1] + 1)
        top, bottom = rows.dot(response).conj().T, rows.dot(core.null).conj().T
        new, shift = core.solve_small(top, bottom)
        return (top.conj() * new).real.sum(axis=0) + (bottom.conj() * shift).real.sum(axis=0)

    return by_batches(M.m, core.rows.size, terms)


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
