"""Variances, covariances and leverages: entries of ``M (TᴴT)⁺ Mᴴ``, for the factored T.

They come from selected inversion (Erisman and Tinney, 1975), in twice the precision where that has
cancelled, and from solves for what is still in doubt or lies outside the factor's pattern.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_dots, column_norms, noise, norm, reciprocal
from .._errors import NumericalError
from .._factor.rank import ILL_CONDITIONED
from .._factor.triangular.compensated_inverse import compensated_work
from .._problem.weights import Whitener
from .._sparse.balance import has_wide_range
from .._sparse.forms import Forms
from .._sparse.rows import Rows
from .augmented_system import ALL, solve_refined
from .cores.base import Core, FactoredCore, Options
from .cores.cholesky import CholeskyCore
from .cores.peeled import Peeled
from .methods import make_core
from .refined_solves import RefinedSolves
from .selected import (
    MARGIN,
    by_batches,
    implied_inverse_times,
    innermost,
    inverse_times,
    selected_forms,
)
from .undetermined import (
    NullBasis,
    balanced,
    exceeds_rounding,
    root_mean_squares,
    rounding_in_null_vectors,
)

_BATCH, _PROBES = 32, 8
_SLIGHT_ERROR, _MOST_ERROR = 1e-10, 1e-6  # in a variance: mended if that is cheap, and at any cost
_WEAK, _DOUBTFUL = 1e-3, 1e-5  # least singular values
_DIAGONAL_SHARE = 0.01  # of the error in a row of correlations
_LIKE_UNITS, _FEW_COLUMNS = 100.0, 1000
_CHEAP_ENTRIES = 2_000_000  # a factor so small that making QR as well does no harm
# Work is counted in compensated products, of which a refined solve takes a few for each entry.
_PER_ENTRY, _NEGLIGIBLE_WORK, _CHEAP_WORK = 4, 4e5, 4e7
_MOST_TRACE_WORK, _MOST_TRACE_ERROR = 4e9, 1e-2
_FEW_SOLVES = 8  # which cost no more than selected inversion
_UNLIKE_SIZES = 1e8  # between two variances, each in the natural units of its unknown


def _units(n: int, chosen: Array, dtype: np.dtype) -> Array:
    """Return these columns of the identity."""
    units = np.zeros((n, chosen.size), dtype)
    units[chosen, np.arange(chosen.size)] = 1
    return units


def can_invert(core: Core) -> bool:
    """Say whether the factor suits selected inversion. If not, a QR factor must be made."""
    if core.method != "cholesky":
        return core.method == "qr" and not isinstance(innermost(core), Peeled)
    error = innermost(core).contraction
    return error < 1e-10 or (error < 1e-7 and core.nnz > _CHEAP_ENTRIES)


def is_regular(core: Core) -> bool:
    """Say whether the core's factor is known to have full rank and a moderate condition."""
    return not core.dependent.size and _least_value(innermost(core)) > ILL_CONDITIONED


def is_balanced(core: Core) -> bool:
    """Say whether the rank was decided with the rows scaled as well as the columns."""
    return isinstance(core := innermost(core), FactoredCore) and core.factor.levels is not None


def _least_value(core: Core) -> float:
    return (
        core.factor.sigma if isinstance(core, FactoredCore) and core.factor.levels is None else 0.0
    )


def _work_of_solves(core: Core, count: int) -> float:
    return _PER_ENTRY * count * float(core.nnz + core.T.data.size)


def _work_of_compensating(core: Core) -> float:
    core = innermost(core)
    return compensated_work(core.factor.R, core.T) if isinstance(core, FactoredCore) else math.inf


def _is_small(core: Core, count: int) -> bool:
    """Say whether so many refined solves cost no more than inverting does."""
    return count <= _FEW_SOLVES or _work_of_solves(core, count) < _NEGLIGIBLE_WORK


def entries(core: Core, null: NullBasis | None, damp: float, wanted: Forms) -> Array:
    """Return forms in ``(TᴴT)⁺``, or in the inverse if T includes some damping.

    Without `null`, the rows of M must have no part in the null space.
    """
    M, project = wanted.M, plain if null is None else null.project
    values, errors = np.zeros(wanted.size, M.data.dtype), np.full(wanted.size, np.inf)
    if not _is_small(core, M.m):
        values, errors = _inverted(core, wanted, *_projection(core, null, wanted))

    spoilt = _spoilt(wanted, values, errors, _SLIGHT_ERROR)
    if not _is_small(core, spoilt[: M.m].sum()):
        spoilt = _spoilt(wanted, values, errors, _MOST_ERROR)
    rows = np.flatnonzero(spoilt[: M.m])

    def by_solves(batch: Array) -> Array:
        G = (chosen := M.selected(rows[batch])).adjoint.dense()
        if null is not None:  # projecting an estimable row would only add the rounding in N
            G = plain(np.where(null.reaches(chosen), null.project(G), G))
        R = solve_refined(core, core.zeros(core.T.m, G), G, wants_r=ALL)[0]
        return column_norms(R[~core.is_constraint]) ** 2

    values[rows] = by_batches(rows.size, core.T.m + core.T.n, by_solves)
    if (pairs := M.m + np.flatnonzero(spoilt[M.m :])).size:
        values[pairs] = off_diagonal(
            wanted,
            pairs,
            wanted.diagonal(values) * reciprocal(M.scaled(core.scale).row_maxima()) ** 2,
            lambda G: project(inverse_times(core, project(G))),
            core.T.m + core.T.n,
        )
    # Damping that is lost in the rounding of A is still all that holds its null vectors.
    for columns, duals in _duals(null, M) if null and damp else ():
        values += wanted.of_product(columns, M.dot(duals)) / damp / damp
    return values


def _spoilt(wanted: Forms, values: Array, errors: Array, tolerance: float) -> Array:
    """Return a mask of the entries that may be off by more than this share of their bound."""
    with np.errstate(invalid="ignore"):
        variances = np.where(errors <= values.real, values.real, 0)[: wanted.M.m]
        return ~((errors <= tolerance * wanted.spread(variances)) & np.isfinite(values))


def _inverted(core: Core, wanted: Forms, shift: Array, rounding: Array) -> tuple[Array, Array]:
    """Invert in one precision, and in the other if it is worth it; add a shift and its rounding."""
    m, work = wanted.M.m, _work_of_compensating(core)
    is_cheap = work < max(_CHEAP_WORK, _work_of_solves(core, _FEW_SOLVES))
    is_compensated = is_cheap and _least_value(innermost(core)) < _WEAK
    values, errors = _checked(core, wanted, is_compensated)
    tolerance = _SLIGHT_ERROR if is_cheap and not is_compensated else _MOST_ERROR
    spoilt = _spoilt(wanted, values + shift, errors, tolerance)[:m] & np.isfinite(rounding[:m])
    if spoilt.any() and (is_compensated or work < _work_of_solves(core, spoilt.sum())):
        others, their_errors = _checked(core, wanted, not is_compensated)
        is_better = (their_errors < errors) | np.isnan(errors)
        values[is_better], errors[is_better] = others[is_better], their_errors[is_better]
    return values + shift, errors + rounding


def _checked(core: Core, wanted: Forms, compensated: bool) -> tuple[Array, Array]:
    """Add the error of a doubtful factor itself, which refining a few solves shows."""
    with np.errstate(over="ignore", invalid="ignore"):
        values, errors = selected_forms(core, wanted, compensated=compensated)
    may_differ = not compensated or core is not innermost(core)
    if may_differ and _least_value(innermost(core)) < _DOUBTFUL:
        M, variances = wanted.M, wanted.diagonal(values)
        roots = np.sqrt(abs(variances))
        weights = np.divide(1, roots, out=np.zeros(M.m), where=errors[: M.m] < variances)
        G = M.adjoint_dot(weights[:, None] * noise(M.m, 2, M.data.dtype))
        implied = implied_inverse_times(core, G, compensated=compensated)
        changes = M.dot(inverse_times(core, G) - implied)
        errors += wanted.spread(_DIAGONAL_SHARE * roots * abs(changes).max(axis=1))
    return values, errors


def off_diagonal(
    wanted: Forms, pairs: Array, sizes: Array, solve: Callable[[Array], Array], length: int
) -> Array:
    """Return the entries with these numbers, by a solve for the row or the column of each.

    The one that serves more entries is taken. But a solve is accurate only in norm, so between
    unlike `sizes` of the variances it must be the smaller. `length` is that of its vectors.
    """
    M, left, right = wanted.M, wanted.left[pairs], wanted.right[pairs]
    counts = np.bincount(np.append(left, right))
    is_turned = np.where(
        np.maximum(sizes[left], sizes[right])
        > _UNLIKE_SIZES * np.minimum(sizes[left], sizes[right]),
        sizes[left] < sizes[right],
        counts[left] > counts[right],
    )
    rows, columns = np.where(is_turned, [right, left], [left, right])
    order, values = np.argsort(columns), np.empty(pairs.size, M.data.dtype)
    solved, slots = np.unique(columns[order], return_inverse=True)

    def fill(batch: Array) -> Array:
        served = slice(*np.searchsorted(slots, [batch[0], batch[-1] + 1]))
        X = M.dot(plain(solve(M.selected(solved[batch]).adjoint.dense())))
        values[order[served]] = X[rows[order[served]], slots[served] - batch[0]]
        return batch

    by_batches(solved.size, length, fill)
    return np.where(is_turned, values.conj(), values)


def covariance(core: Core, null: NullBasis, damp: float, chosen: Array) -> Array:
    """Return the block on these unknowns of the same matrix."""

    def rows(batch: Array) -> Array:
        units = _units(core.T.n, chosen[batch], core.T.data.dtype)
        block = null.project(inverse_times(core, null.project(units)))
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


def wide_entries(solves: RefinedSolves, wanted: Forms) -> Array:
    """Return forms in ``(TTᴴ)⁺``, which is not in any factor's pattern, by solves.

    It takes one for each column of T, or a few for each row of M if those are fewer.
    """
    T, M = solves.core.T, wanted.M
    values, pairs = np.zeros(wanted.size, T.data.dtype), np.arange(M.m, wanted.size)

    def add(batch: Array) -> Array:
        X = M.dot(solves.least_norm(_units(T.n, batch, T.data.dtype)))
        values[:] += wanted.of_product(X, X)
        return batch

    def squares(batch: Array) -> Array:
        return column_norms(solves.least_squares(M.selected(batch).adjoint.dense())[1]) ** 2

    if M.m * (3 if pairs.size else 1) >= T.n:
        by_batches(T.n, max(T.m, M.m), add)
        return values
    values[: M.m] = sizes = by_batches(M.m, T.m, squares)
    values[pairs] = off_diagonal(
        wanted, pairs, sizes, lambda G: solves.least_norm(solves.least_squares(G)[1]), T.m
    )
    return values


def wide_covariance(solves: RefinedSolves, chosen: Array) -> Array:
    """Return its block on these unknowns, from the rows of ``T⁺ᴴ``."""
    T = solves.core.T

    def rows(batch: Array) -> Array:
        return solves.least_squares(_units(T.m, chosen[batch], T.data.dtype))[1].conj().T

    Z = by_batches(chosen.size, T.m, rows).reshape(chosen.size, T.n)
    return Z @ Z.conj().T


def wide_undetermined(core: Core, options: Options, M: Rows) -> Array:
    """Say which rows of M have a part in the null space of Tᴴ, by projecting noise on that."""
    T = core.T
    if T.m == T.n - core.dependent.size:
        return np.zeros(M.m, bool)
    scale = balanced(T.adjoint)[0]
    if scale.max() > _LIKE_UNITS * scale.min():
        core, M = make_core(T := T.weighted(scale), options), M.scaled(scale)
    probes = noise(T.m, _PROBES, T.data.dtype)
    parts = solve_refined(core, probes, core.zeros(T.n, probes), wants_r=ALL)[0]
    errors = noise(T.n, _PROBES, T.data.dtype) * T.column_norms[:, None]
    gains = core.solve(core.zeros(T.m, errors), errors)[0]
    rounding = rounding_in_null_vectors(root_mean_squares(gains), options.rcond)
    return exceeds_rounding(M, parts, rounding)


def leverage(core: Core, A: Rows, S: Whitener) -> Array:
    """Return the diagonal of ``A (TᴴT)⁺ AᴴW``."""

    def diagonal(M: Rows) -> Array:
        M = M._replace(data=M.data.astype(core.T.data.dtype))
        return entries(core, None, 0.0, Forms.of(M)).real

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


def trace(core: Core, M: Rows) -> float:
    """Return the sum of the leverages of some rows of T, or raise if rounding hides it.

    A sum needs less accuracy than each term does, so it never takes many solves.
    """
    wanted = Forms.of(M)
    if isinstance(core, CholeskyCore) and core.contraction < _MOST_ERROR:
        return float(forms(core, M).sum())
    if not _is_small(core, M.m):
        values, errors = _inverted(core, wanted, *_projection(core, None, wanted))
        is_cheap = _work_of_solves(core, M.m) < _MOST_TRACE_WORK
        if errors.sum() <= (_MOST_ERROR if is_cheap else _MOST_TRACE_ERROR) * values.real.sum():
            return float(values.real.sum())
        if not is_cheap:
            raise NumericalError("the degrees of freedom are lost in rounding")
    return float(entries(core, None, 0.0, wanted).real.sum())


def forms(core: Core, M: Rows) -> Array:
    """Return the diagonal on the core's independent columns, by selected inversion if it can."""
    return selected_forms(core, Forms.of(M))[0].real


def residual(core: Core, F: Array) -> Array:
    """Return what T cannot fit of F."""
    G = core.zeros(core.T.n, F)
    with suppress(NumericalError):  # x can fail to settle where the residual has long done so
        return solve_refined(core, F, G)[0]
    return core.solve(F, G)[0]


def _duals(null: NullBasis, M: Rows) -> Iterator[tuple[Array, Array]]:
    """Yield the columns of MN and of ``Y = N⁺ᴴ``, by batches. The projector on N is ``NYᴴ``."""
    image = null.image(M)
    for first in range(0, null.pivots.size, _BATCH):
        units = _units(M.n, null.pivots[first : first + _BATCH], M.data.dtype)
        yield image[:, first : first + _BATCH].toarray(), null.part(units)


def _projection(core: Core, null: NullBasis | None, wanted: Forms) -> tuple[Array, Array]:
    """Return what turns forms in a generalized inverse G into those in ``ΠGΠ``, and its rounding.

    Π is ``I − NYᴴ``. The rounding is infinite where it is as cheap to solve for each entry.
    """
    M = wanted.M
    shift, terms = np.zeros(wanted.size, M.data.dtype), np.zeros(M.m)
    if null is None or not null.pivots.size:
        return shift, np.zeros(wanted.size)
    if np.count_nonzero(is_moved := null.reaches(M)) <= 2 * null.pivots.size:
        return shift, np.where(is_moved[wanted.left] | is_moved[wanted.right], np.inf, 0)
    for columns, duals in _duals(null, M):
        images = inverse_times(core, duals)
        shift += wanted.of_product(M.dot(null.part(images) - images), columns)
        shift -= wanted.of_product(columns, M.dot(images))
        terms += abs(columns) @ np.sqrt(abs(column_dots(duals, images)))
    return shift, wanted.spread(4 * MARGIN * EPS * terms**2)
