"""What an iteration leaves of its probes: null vectors, or else signs of a tiny singular value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, reciprocal
from .._krylov.probe import Prober
from .._operators.base import Operator
from .._sparse.rows import Rows

_SINGLE_FLOOR = 1e-8
_TERM_UNITS = 6  # of rounding, in the terms of a product that is zero
_HARVESTS = (4, 8, 16, 40)
_NOISE = 1e-12  # in a null vector of unit length
_PROJECTIONS = 3
_LONG_ROW = 1000


@dataclass
class Leftovers:
    """Works on the null space of K, which is A with its damping and constraints."""

    _A: Operator
    _K: Operator
    _prober: Prober
    _scale: Array
    _empty: Array  #: a mask of columns
    _rounding: Array  #: for each column, the relative change that counts as rounding
    _limit: int
    itn: int = 0

    def polish(self, M: Any, E: Array) -> Array:
        """Iterate on leftovers again, to clear the rounding of the far larger probes."""
        E = E / self._prober.sizes(E)
        # Below this, what is left of them is their own rounding.
        shrinkage = (floor := self._prober.floor) / max(self._prober.singular_value(E), floor)
        E, steps = self._prober.exhaust(M, E, self._limit, shrinkage)
        self.itn += steps
        return E

    def is_null(self, E: Array) -> bool:
        """Say whether K takes these vectors to rounding."""
        E, storage = plain(E), self._A.storage
        is_matrix = self._K is self._A and storage.has_matrix
        image = _image(storage.matrix, E) if is_matrix else self._K.forward(E)
        if not (self._K.norms(image) <= self._allowed(E)).all():
            return False
        if not storage.has_matrix:
            return True
        rows = storage.matrix
        if not (image := image if is_matrix else _image(rows, E)).any():
            return True
        if is_matrix and self._prober.floor == EPS:  # the entries give a sharper test
            terms = column_norms(rows.magnitudes().dot(abs(E)))
            if (column_norms(image) > _TERM_UNITS * EPS * terms).any():
                return False
        # Beside very heavy rows, the light ones could be missed altogether and not show.
        weights = reciprocal(rows.scaled(self._scale).row_maxima())[:, None]
        misses = abs(image * weights).max(axis=0, initial=0)
        return bool((misses <= max(1e-7, 30 * self._rounding.max()) * self._prober.sizes(E)).all())

    def _allowed(self, E: Array) -> Array:
        """Return the size of KE that rounding can explain."""
        return self._prober.sizes(self._rounding[:, None] * E)

    def basis(self, M: Any, first: Array) -> Array | None:
        """Extend a null vector to a basis, once more probes than it has dimensions span it."""
        prober = self._prober
        found = first / prober.sizes(first)
        for count in _HARVESTS:
            expected = first if found.shape[1] == 1 else None
            leftovers, steps = prober.exhaust(M, prober.draw(count), self._limit, expected=expected)
            self.itn += steps
            if prober.are_along(first, leftovers):
                return self._tidied(first)
            found = np.hstack([found, leftovers])
            if (basis := prober.independent(found)).shape[1] < found.shape[1] - 1:
                basis = self.polish(M, basis)
                return self._tidied(basis) if self.is_null(basis) else None
        return None

    def _tidied(self, basis: Array) -> Array:
        # Rounding in a tiny column would otherwise pass for a large part of a vector.
        parts = abs(basis) / self._scale[:, None] / self._prober.sizes(basis)
        basis[self._empty | (parts.max(axis=1, initial=0) < _NOISE)] = 0
        return basis / abs(basis).max(axis=0)

    def project_out(
        self, M: Any, x: Array, basis: Array, b: Array, rtol: float
    ) -> tuple[Array, Array]:
        """Project out the null space; return x, and how far that moved the fit relative to b."""
        sizes = np.maximum(self._K.norms(b), 1e-300)
        target, total = rtol / 100, np.zeros(x.shape[1])

        def moved(step: Array) -> Array:
            # A step rounds the fit. But what is null to single data is taken to be so exactly.
            is_single = self._prober.floor > _SINGLE_FLOOR
            slack = -self._allowed(step) if is_single else EPS * self._prober.sizes(step)
            fit = self._K.norms(self._K.forward(step)) + slack
            return np.maximum(fit, 0) / sizes

        for _ in range(_PROJECTIONS):
            step = plain(basis @ np.linalg.lstsq(basis, x, rcond=0)[0])
            if (worst := (own := moved(step)).max(initial=0)) <= target:
                return x - step, total + own
            # Unlike units magnify the error in the basis, so the step needs its own polish.
            step, steps = self._prober.exhaust(M, step, self._limit, target / worst)
            self.itn += steps
            x, total = x - step, total + moved(plain(step))
        return x, total


def _image(A: Rows, E: Array) -> Array:
    """Return AE, without what only the summing of a long row leaves."""
    image = A.dot(E)
    if A.profile.longest > _LONG_ROW:
        rows = A.selected(long := np.flatnonzero(A.lengths() > _LONG_ROW))
        # Equal terms round alike, so their errors add up in full.
        rounding = EPS / 16 * rows.lengths()[:, None] * rows.magnitudes().dot(abs(E))
        image[long] *= abs(image[long]) > rounding
    return image
