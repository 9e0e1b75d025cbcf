"""Variances and leverages: diagonals of ``M (TᴴT)⁻¹ Mᴴ``, for the factored T and a sparse M.

They come from selected inversion (Erisman and Tinney, 1975), or from a solve for each row where
that has cancelled.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_dots, column_norms, noise, norm, reciprocal
from .._errors import NumericalError
from .._factor.rank import ILL_CONDITIONED
from .._factor.triangular.by_blocks import BlockTriangle
from .._factor.triangular.selected_inverse import (
    quadratic_forms,
    rounding_in_forms,
    selected_inverse,
)
from .._problem.weights import Whitener
from .._sparse.balance import has_wide_range
from .._sparse.rows import Rows
from .._sparse.sorting import inverse
from .augmented_system import ALL, solve_refined
from .cores.base import Core, FactoredCore, Options
from .cores.constrained import Constrained
from .cores.peeled import Peeled
from .cores.woodbury import WoodburyUpdate
from .methods import make_core
from .refined_solves import RefinedSolves
from .undetermined import NullBasis, balanced, root_mean_squares, rounding_in_null_vectors

_BATCH_ENTRIES, _BATCH, _PROBES = 4_000_000, 32, 8
_SLIGHT_ERROR, _MOST_ERROR = 1e-10, 1e-6  # in a variance: mended if that is cheap, and at any cost
_MARGIN = 10.0  # on the estimates of rounding
_DOUBTFUL = 1e-5  # a least singular value
_DIAGONAL_SHARE = 0.01  # of the error in a row of correlations
_LIKE_UNITS, _FEW_COLUMNS = 100.0, 1000
_CHEAP_ENTRIES = 2_000_000  # a factor so small that making QR as well does no harm


def by_batches(count: int, length: int, compute: Callable[[Array], Array]) -> Array:
    """Join the results for runs of ``0, ..., count − 1``, each standing for a vector this long."""
    size = int(np.clip(_BATCH_ENTRIES // max(length, 1), 8, 256))
    parts = [compute(np.arange(first, min(first + size, count))) for first in range(0, count, size)]
    return np.concatenate(parts) if parts else np.zeros(0)


def _units(n: int, chosen: Array, dtype: np.dtype) -> Array:
    """Return these columns of the identity."""
    units = np.zeros((n, chosen.size), dtype)
    units[chosen, np.arange(chosen.size)] = 1
    return units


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
    return work < (1e9 if sigma < _DOUBTFUL else 1e8 if sigma < 1e-3 else 1e5)


def variances(core: Core, null: NullBasis, damp: float) -> Array:
    """Return the diagonal of ``(TᴴT)⁺``, or of the inverse if T includes some damping."""
    n = core.T.n
    identity = Rows.identity(n, core.T.data.dtype)
    values, errors = np.zeros(n), np.full(n, np.inf)
    if not _needs_refinement(core, n):
        values, errors = _checked_forms(core, identity)
        if np.count_nonzero(null.undetermined) > 2 * null.pivots.size:
            _project(core, null, values, errors)
        else:  # it is as cheap to solve for each
            errors[null.undetermined] = np.inf
    values = _made_accurate(core, identity, values, errors, null.project)
    # Damping that is lost in the rounding of A is still all that holds its null vectors.
    for columns, duals in _duals(core, null) if damp else ():
        values += (columns.conj() * duals).real.sum(axis=1) / damp / damp
    return values


def covariance(core: Core, null: NullBasis, damp: float, chosen: Array) -> Array:
    """Return the block on these unknowns of the same matrix."""

    def rows(batch: Array) -> Array:
        units = _units(core.T.n, chosen[batch], core.T.data.dtype)
        block = null.project(_inverse_times(core, null.project(units)))
        return (block + null.part(units) / damp / damp if damp else block)[chosen].conj().T

    block = by_batches(chosen.size, core.T.m + core.T.n, rows).reshape(chosen.size, chosen.size)
    # Each solve is accurate in norm, so an entry comes from the unknown with the smaller variance.
    sizes = block.diagonal().real / core.scale[chosen] ** 2
    return np.where(sizes[:, None] <= sizes, block, block.conj().T)


def needs_tall(A: Rows) -> bool:
    """Say whether a wide A is so uneven that its null vectors are needed, and if they are few."""
    if A.n > max(2 * A.m, _FEW_COLUMNS) or not A.data.size:
        return False
    scale = reciprocal(A.column_norms)
    return scale.max() > _LIKE_UNITS**2 * scale.min() or has_wide_range(A, scale)


def wide_variances(solves: RefinedSolves) -> Array:
    """Return the diagonal of ``(TTᴴ)⁺``, which is not in any factor's pattern, by solves."""
    T, total = solves.core.T, np.zeros(solves.core.T.m)

    def add(batch: Array) -> Array:
        units = _units(T.n, batch, T.data.dtype)
        total[:] += (abs(solves.least_norm(units)) ** 2).sum(axis=1)
        return batch

    by_batches(T.n, T.m, add)
    return total


def wide_covariance(solves: RefinedSolves, chosen: Array) -> Array:
    """Return its block on these unknowns, from the rows of ``T⁺ᴴ``."""
    T = solves.core.T

    def rows(batch: Array) -> Array:
        return solves.least_squares(_units(T.m, chosen[batch], T.data.dtype))[1].conj().T

    Z = by_batches(chosen.size, T.m, rows).reshape(chosen.size, T.n)
    return Z @ Z.conj().T


def wide_undetermined(core: Core, options: Options) -> Array:
    """Say which unknowns of Tᴴ have a part in its null space, by projecting noise on that."""
    T = core.T
    if T.m == T.n - core.dependent.size:
        return np.zeros(T.m, bool)
    scale = balanced(T.adjoint)[0]
    if scale.max() > _LIKE_UNITS * scale.min():
        core = make_core(T := T.weighted(scale), options)
    probes = noise(T.m, _PROBES, T.data.dtype)
    parts = solve_refined(core, probes, core.zeros(T.n, probes), wants_r=ALL)[0]
    errors = noise(T.n, _PROBES, T.data.dtype) * T.column_norms[:, None]
    gains = core.solve(core.zeros(T.m, errors), errors)[0]
    return root_mean_squares(parts) > rounding_in_null_vectors(
        root_mean_squares(gains), options.rcond
    )


def leverage(core: Core, A: Rows, S: Whitener) -> Array:
    """Return the diagonal of ``A (TᴴT)⁺ AᴴW``."""

    def diagonal(M: Rows) -> Array:
        M = M._replace(data=M.data.astype(core.T.data.dtype))
        if _needs_refinement(core, M.m):
            return _made_accurate(core, M, np.zeros(M.m), np.full(M.m, np.inf))
        return _made_accurate(core, M, *_checked_forms(core, M))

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
    return _forms(core, M)[0]


def _forms(core: Core, M: Rows) -> tuple[Array, Array]:
    """Return the same, and an estimate of the rounding in each entry."""
    values, errors = np.full(M.m, np.nan), np.zeros(M.m)
    if isinstance(core, WoodburyUpdate):
        (values, errors), terms = _forms(core.base, M), _update_terms(core, M)
        return values - terms, errors + _MARGIN * EPS * (values + abs(terms))
    if isinstance(core, Constrained):
        if (reduced := _eliminated(core, M)) is not None:
            return _forms(core.inner, reduced)
    elif isinstance(core, FactoredCore) and isinstance(R := core.factor.R, BlockTriangle):
        scaled = M.scaled(core.scale)
        ordered = scaled._replace(indices=inverse(core.factor.order).view(np.uint32)[M.indices])
        Z = selected_inverse(R, core.factor.dependent)
        values = quadratic_forms(Z, ordered)
        errors = _MARGIN * rounding_in_forms(R, Z, ordered)
    missing = np.flatnonzero(np.isnan(values))

    def by_solves(batch: Array) -> Array:
        return column_norms(core.root(M.selected(missing[batch]).adjoint.dense())) ** 2

    values[missing], errors[missing] = by_batches(missing.size, core.T.n, by_solves), 0
    if core.method == "cholesky":
        errors += _innermost(core).contraction * values
    return values, errors


def _checked_forms(core: Core, M: Rows) -> tuple[Array, Array]:
    """Add the error of a doubtful factor itself, which refining a few solves shows."""
    values, errors = _forms(core, M)
    if _least_value(_innermost(core)) < _DOUBTFUL:
        roots = np.sqrt(abs(values))
        weights = np.divide(1, roots, out=np.zeros(M.m), where=errors < values)
        G = M.adjoint_dot(weights[:, None] * noise(M.m, 2, M.data.dtype))
        changes = M.dot(_inverse_times(core, G) + core.solve(core.zeros(core.T.m, G), G)[1])
        errors += _DIAGONAL_SHARE * roots * abs(changes).max(axis=1)
    return values, errors


def _made_accurate(
    core: Core, M: Rows, values: Array, errors: Array, project: Callable[[Array], Array] = plain
) -> Array:
    """Replace the values that cancellation has spoilt, at the price of a refined solve for each."""
    spoilt = np.flatnonzero(~(errors <= _SLIGHT_ERROR * values))
    if not _needs_refinement(core, spoilt.size):
        spoilt = np.flatnonzero(~(errors <= _MOST_ERROR * values))

    def by_solves(batch: Array) -> Array:
        G = project(M.selected(spoilt[batch]).adjoint.dense())
        R = solve_refined(core, core.zeros(core.T.m, G), G, wants_r=ALL)[0]
        return column_norms(R[~core.is_constraint]) ** 2

    values[spoilt] = by_batches(spoilt.size, core.T.m + core.T.n, by_solves)
    return values


def residual(core: Core, F: Array) -> Array:
    """Return what T cannot fit of F."""
    G = core.zeros(core.T.n, F)
    with suppress(NumericalError):  # x can fail to settle where the residual has long done so
        return solve_refined(core, F, G)[0]
    return core.solve(F, G)[0]


def _inverse_times(core: Core, G: Array) -> Array:
    return -solve_refined(core, core.zeros(core.T.m, G), G)[1]


def _duals(core: Core, null: NullBasis) -> Iterator[tuple[Array, Array]]:
    """Yield the columns of N and of ``Y = N⁺ᴴ``, by batches. The projector on them is ``NYᴴ``."""
    for first in range(0, null.pivots.size, _BATCH):
        units = _units(core.T.n, null.pivots[first : first + _BATCH], core.T.data.dtype)
        yield null.N[:, first : first + _BATCH].toarray(), null.part(units)


def _project(core: Core, null: NullBasis, values: Array, errors: Array) -> None:
    """Turn the diagonal of a generalized inverse G into that of ``ΠGΠ``, for ``Π = I − NYᴴ``."""
    terms = np.sqrt(abs(values))
    for columns, duals in _duals(core, null):
        images = _inverse_times(core, duals)
        values += (columns.conj() * (null.part(images) - 2 * images)).real.sum(axis=1)
        terms += abs(columns) @ np.sqrt(abs(column_dots(duals, images)))
    errors += _MARGIN * EPS * terms**2


def _update_terms(core: WoodburyUpdate, M: Rows) -> Array:
    base, columns = core.base, core.added.adjoint.dense()
    response = _inverse_times(base, columns)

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
