"""Sparse null vectors, sought only once an iteration has failed to recover its probe."""

from collections.abc import Callable

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import noise, reciprocal
from .._krylov.probe import RECOVERED, ProbedRun
from .._sparse.rows import Rows
from .pattern import structural_null_vectors
from .probes import NULL, Prober
from .space import SparseSpan, disjoint_columns

_CLEAR = 1e-3  # beside the largest entry of a probe error, those that show a null vector
_MOST_SUPPORTS = 3
_SLACK = 1e4  # for the rounding in a projection

#: Finds the null vectors of a few columns by a factor, if that costs under so many iterations.
Within = Callable[[Array, int], Rows | None]


class NullSearch:
    """Tells the prober what it finds: first from the pattern, then from the probe's error.

    They are null vectors of A itself, since no damping brings a part of them into x.
    """

    def __init__(self, prober: Prober, log: list[str]) -> None:
        self._prober, self._log, storage = prober, log, prober.A.storage
        self._patterns = structural_null_vectors(storage.matrix) if storage.has_matrix else iter(())
        self._supports, self._may_round = _MOST_SUPPORTS, True

    def extend(self, error: Array, run: ProbedRun, within: Within) -> bool:
        """Find more of them, and say whether there were any."""
        found = self._by_pattern() or self._by_signs(error)
        found = found or self._by_support(error, run.itn, within)
        if found is None or not self._is_null(found.part(run.probes)):
            return False
        self._prober.known = found
        return True

    def _is_null(self, part: Array) -> bool:
        """Test the span as a whole: two vectors that are nearly null can differ by any other."""
        prober = self._prober
        return not part.any() or prober.singular_value(part) <= _SLACK * prober.rounding.max()

    def _by_pattern(self) -> SparseSpan | None:
        if (found := next(self._patterns, None)) is not None:
            self._log.append(f"null vectors read from the pattern: {found.dimension:,}")
        return found

    def _by_signs(self, error: Array) -> SparseSpan | None:
        """Round the error to 0 and ±1, which is how a free offset shows."""
        prober = self._prober
        if prober.known is not None or not self._may_round:
            return None
        top = error.flat[abs(error).argmax()]
        signs = np.round(error / top)
        # A mixture of two null vectors comes this close less often than a probe misses one.
        if not prober.sizes(error - top * signs)[0] < RECOVERED / 10:
            return None
        self._may_round = False
        if not prober.is_null(signs, prober.A):
            return None
        return SparseSpan(disjoint_columns(np.zeros(len(signs), int), signs[:, 0]), NULL)

    def _by_support(self, error: Array, steps: int, within: Within) -> SparseSpan | None:
        """Factor the columns that the error involves, if they are few, as repeated ones are."""
        prober, tries, self._supports = self._prober, self._supports, 0
        if not tries:
            return None
        norms = reciprocal(prober.scale[:, 0])
        parts = abs(error[:, 0]) * norms
        columns = np.flatnonzero(parts > _CLEAR * parts.max())
        if columns.size > parts.size / 4 or (N := within(columns, steps)) is None:
            return None
        weights = noise(N.n, 1, error.dtype) * reciprocal(N.weighted(norms).column_norms)[:, None]
        if not prober.is_null(N.dot(weights), prober.A):
            return None
        found = SparseSpan(N, NULL) if prober.known is None else prober.known.joined(N, NULL)
        if not found.is_sound:
            return None
        self._log.append(f"null vectors within {columns.size:,} columns, by a factor: {N.n:,}")
        self._supports = tries - 1
        return found
