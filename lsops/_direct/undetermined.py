"""The unknowns that the data do not determine: those with a part in some null vector.

A projector that serves for x, which is judged in norm, does not serve for each variance: rounding
in a column of tiny units would swamp it. So the null vectors are cleared of rounding in balanced
units, and exchanged until ``N = [F; I]`` has no large entry in the user's (Goreinov et al., 2010).
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import noise, reciprocal
from .._null.space import SparseSpan
from .._sparse.balance import balance, has_wide_range
from .._sparse.rows import Rows
from .augmented_system import NullVectors
from .cores.base import Core

_BATCH, _PROBES = 64, 8
_LARGEST_ENTRY = 8.0
_MOST_ROUNDING = 1e-3  # beside the largest entry of a null vector
_MOST_DAMPED = 1e-6  # where weakly damped directions make the gains large, and not rounding
_CANCELLED = 1e-9  # of its terms: what a row that was itself computed may leave of a null vector
UNDETERMINED = "the data do not determine {}, which other columns can stand in for"


def rounding_in_null_vectors(gains: Array, rcond: float) -> Array:
    """Return the part in a null vector that a change of `rcond` in A could give each unknown.

    `gains` are their standard deviations, for columns of unit length.
    """
    return np.minimum(4 * rcond * np.maximum(gains, 1), _MOST_ROUNDING)


def root_mean_squares(samples: Array) -> Array:
    """Return that of each row, free of overflow."""
    return np.hypot.reduce(abs(samples), axis=1) / samples.shape[1] ** 0.5


def exceeds_rounding(M: Rows, samples: Array, rounding: Array) -> Array:
    """Say which rows of M have a part in some random null vectors, beyond their rounding."""
    rounding = rounding + _CANCELLED * root_mean_squares(samples)
    return root_mean_squares(M.dot(samples)) > M.magnitudes().dot(rounding[:, None])[:, 0]


def balanced(T: Rows, *, always: bool = False) -> tuple[Array, Array]:
    """Return column factors and row levels, under which neither units nor weights hide an entry."""
    scale = reciprocal(T.column_norms)
    return balance(T) if always or has_wide_range(T, scale) else (scale, np.ones(T.m))


class NullBasis:
    """The null space of a core's T. Vector c is 1 in row ``pivots[c]``, where the others are 0."""

    def __init__(self, core: Core, rcond: float, *, is_damped: bool) -> None:
        self._empty = np.setdiff1d(core.dependent, core.redundant)
        self.N, self.pivots = sp.csc_array((core.T.n, 0)), core.redundant.copy()
        self.undetermined = np.zeros(core.T.n, bool)
        self.log_shrinkage = 0.0  #: of the volume that N spans, by the exchanges
        if self.pivots.size:
            self._most = most = _MOST_DAMPED if is_damped else _MOST_ROUNDING
            self.N, self._scale, self._rounding = _significant(core, rcond, most)
            tolerance = min(8 * self._rounding[self.N.indices].max(), most)
            while self._exchange(tolerance):
                pass
        self.undetermined[self.N.indices] = self.undetermined[self._empty] = True

    def _exchange(self, tolerance: float) -> bool:
        """Pivot on large entries that do not interfere; say whether there were any."""
        N, d = self.N, self.pivots.size
        sizes, owners = abs(N.data), np.repeat(np.arange(d), np.diff(N.indptr))
        largest, places = np.maximum.reduceat(sizes, N.indptr[:-1]), np.zeros(d, np.intp)
        tops = np.flatnonzero(sizes == largest[owners])
        places[owners[tops]] = tops
        chosen = np.argsort(-largest)[: np.count_nonzero(largest > _LARGEST_ENTRY)]
        if not chosen.size:
            return False
        i, j = N[:, chosen][N.indices[places[chosen]]].nonzero()
        chosen = np.delete(chosen, np.maximum(i, j)[i != j])
        self.pivots[chosen] = rows = N.indices[places[chosen]]
        self.log_shrinkage += float(np.log(largest[chosen]).sum())
        vectors = N[:, chosen] @ sp.diags_array(1 / N.data[places[chosen]])
        rest = N - (update := vectors @ N[rows])
        rest = rest.multiply(abs(rest) > tolerance * abs(update))  # what cancels is zero
        self.N = sp.csc_array(rest + vectors @ sp.eye_array(d, format="csr")[chosen])
        return True

    def image(self, M: Rows) -> Any:
        """Return MN as a CSC array, with zero where it cancels to within the rounding in N."""
        if not self.pivots.size:
            return sp.csc_array((M.m, 0))
        image, magnitudes, sizes = sp.csc_array(M.to_scipy() @ self.N), M.magnitudes(), abs(self.N)
        largest = (sp.diags_array(1 / self._scale) @ sizes).max(axis=0).toarray().ravel()
        rounding = magnitudes.dot((8 * self._rounding * self._scale)[:, None])[:, 0]
        bounds = rounding[image.indices] * np.repeat(largest, np.diff(image.indptr))
        is_large = sp.csc_array(
            (abs(image.data) > bounds, image.indices, image.indptr), image.shape
        )
        is_uncancelled = abs(image) > self._most * (magnitudes.to_scipy() @ sizes)
        return sp.csc_array(image.multiply(is_large + is_uncancelled))

    def reaches(self, M: Rows) -> Array:
        """Return a mask of the rows of M that have a part in the null space."""
        mask = np.zeros(M.m, bool)
        if self.undetermined.any():
            for part in (self.image(M), M.to_scipy()[:, self._empty]):
                mask[part.nonzero()[0]] = True
        return mask

    @cached_property
    def span(self) -> SparseSpan:
        return SparseSpan(Rows.of(sp.csr_array(self.N).sorted_indices()))

    def part(self, X: Array) -> Array:
        """Return ``NN⁺X``."""
        return self.span.part(plain(X)) if self.pivots.size else np.zeros_like(X)

    def project(self, X: Array) -> Array:
        """Return X without its part in the null space, with small entries as right as large."""
        X = X - self.part(X)
        X[self._empty] = X[self.pivots] = 0
        X[self.pivots] = -(self.N.conj().T @ X)  # by subtraction, these would have cancelled
        return X


def _significant(core: Core, rcond: float, most: float) -> tuple[Any, Array, Array]:
    """Return the core's null vectors, their units, and the share below which entries are cut."""
    T, columns, dtype = core.T, core.redundant, core.T.data.dtype
    scale, levels = balanced(T, always=bool(core.is_constraint.any()))
    errors = levels[:, None] * noise(T.m, _PROBES, dtype)
    responses = core.solve(errors, core.zeros(T.n, errors))[1] / scale[:, None]
    rounding = np.minimum(rounding_in_null_vectors(root_mean_squares(responses), rcond), most)
    parts = []
    for batch in np.split(columns, range(_BATCH, columns.size, _BATCH)):
        vectors = NullVectors(core, batch).forward(np.diag(scale[batch]).astype(dtype))
        sizes = abs(vectors) / scale[:, None]
        is_kept = sizes > rounding[:, None] * sizes.max(axis=0)
        is_kept[batch, np.arange(batch.size)] = True
        parts.append(sp.csc_array(vectors * is_kept / scale[batch]))
    return sp.hstack(parts, format="csc"), scale, rounding


def listed(columns: Array, names: Any = None, noun: str = "column") -> str:
    """Name some columns or rows, by their labels if they have any."""
    labels = None if names is None else list(names)
    shown = ", ".join(repr(j if labels is None else labels[j]) for j in columns[:8].tolist())
    more = f" and {columns.size - 8:,} more" if columns.size > 8 else ""
    return f"{noun}{'s' * (columns.size > 1)} {shown}{more}"


def caution(columns: Array, names: Any, what: str) -> str:
    """Say what it means for some statistics that these columns are not determined."""
    effect = f"their {what} describe only the solution of least norm, and support no inference"
    return f"{UNDETERMINED.format(listed(columns, names))}; {effect}"


def warn_of(
    undetermined: Array, names: Any, what: str, *, among: Array | None = None, stacklevel: int = 3
) -> None:
    """Tell the caller of a public function about the unknowns in this mask, if there are any."""
    columns = np.nonzero(undetermined)[0]
    if (columns := np.intersect1d(columns, columns if among is None else among)).size:
        warnings.warn(caution(columns, names, what), RuntimeWarning, stacklevel)


def warn_of_predictions(is_inestimable: Array, names: Any) -> None:
    """Tell the caller of a public function about the new rows in this mask, if there are any."""
    if (rows := np.flatnonzero(is_inestimable)).size:
        warnings.warn(
            f"the data do not determine the prediction for {listed(rows, names, 'row')}, because "
            "of a part in the null space; such a variance describes only the solution of least "
            "norm, and supports no inference",
            RuntimeWarning,
            3,
        )
