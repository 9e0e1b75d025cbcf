"""The test of a null vector: ``‖Az‖ ≤ ‖rounding·z‖`` for unit columns, and row by row as well."""

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms
from .._operators.dense import DenseMatrix
from .._sparse.rows import Rows

_LONG_ROW = 1000  # entries
_LIKE_UNITS, _CANCELS, _MOST_ROUNDS = 1e5, 1e-8, 30
_NOISE = 1e-14  # beside the largest entry of a null vector


def is_null(
    A: Rows | DenseMatrix | Array,
    Z: Array,
    scale: Array,
    rounding: Array | float,
    *,
    by_row: float | None = None,
    by_term: float | None = None,
) -> bool:
    """Say whether A takes every column of Z to rounding, given the `scale` of its unknowns.

    Without entries, pass the norms of the images as A. `rounding` is the relative error allowed in
    each column of A. Beside very heavy rows, the light ones could be missed altogether and not
    show in a norm, so each row may leave only `by_row` of its own size. The entries also allow a
    sharper test, against `by_term` times the terms that were added up.
    """
    scaled = Z / scale[:, None]
    allowed = column_norms(np.reshape(rounding, (-1, 1)) * scaled)
    if isinstance(A, np.ndarray):
        return bool((allowed >= A).all())
    image = _image(A, Z) if isinstance(A, Rows) else A.forward(Z)
    if not (misses := column_norms(image)).any() or not (misses <= allowed).all():
        return not misses.any()
    if by_term and isinstance(A, Rows) and (misses > column_norms(terms(A, Z, by_term))).any():
        return False
    if by_row is None:
        return True
    sizes = A.scaled(scale).row_maxima() if isinstance(A, Rows) else _row_norms(A.array, scale)
    return bool((abs(image) <= by_row * sizes[:, None] * column_norms(scaled)).all())


def terms(A: Rows, Z: Array, rounding: Array | float) -> Array:
    """Return ``|A||Z|·rounding``: what rounding the columns of A could do to each entry of AZ."""
    return A.magnitudes().dot(plain(rounding * abs(Z)))


def without_noise(Z: Array, scale: Array, noise: Array | float = _NOISE) -> Array:
    """Zero what is rounding in vectors of unit size. In a tiny column it would pass for much."""
    return Z * (abs(Z) > noise * scale[:, None])


def cleaned(A: Rows, Z: Array, scale: Array, noise: Array | float) -> Array:
    """Do the same, but keep the small entries that some light row needs in order to cancel."""
    clean = without_noise(Z, scale, noise)
    if scale.max() <= _LIKE_UNITS * scale.min():
        return clean
    sizes = A.magnitudes()
    for _ in range(_MOST_ROUNDS):
        kept = sizes.dot(plain(abs(clean)))
        if not (is_broken := (abs(A.dot(plain(Z - clean))) > _CANCELS * kept) & (kept > 0)).any():
            return clean
        clean = np.where(sizes.adjoint_dot(plain(1.0 * is_broken)) > 0, Z, clean)
    return Z


def _row_norms(array: Array, scale: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij,j->i", array, array.conj(), scale**2).real)


def _image(A: Rows, Z: Array) -> Array:
    """Return AZ, without what only the summing of a long row leaves."""
    image = A.dot(Z := plain(Z))
    if A.profile.longest > _LONG_ROW:
        rows = A.selected(long := np.flatnonzero(A.lengths() > _LONG_ROW))
        # Equal terms round alike, so their errors add up in full.
        image[long] *= abs(image[long]) > rows.lengths()[:, None] * terms(rows, Z, EPS / 16)
    return image
