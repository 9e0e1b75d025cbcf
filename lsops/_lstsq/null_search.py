"""Sparse null vectors, sought only once an iteration has failed to recover its probe."""

from collections.abc import Callable

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import EPS, noise, reciprocal
from .._factor.null_vectors import NullVectors, disjoint_columns
from .._krylov.probe import RECOVERED, ProbedRun, Prober
from .structure import Structure

_CLEAR = 1e-3  # beside the largest entry of a leftover, those that show a null vector
_MOST_SUPPORTS = 3
_MISMATCH = 50 * EPS  # the most that the test of a null vector lets pass


class NullSearch:
    """Tells the prober what it finds: first from the pattern, then from the look of a leftover.

    They are those of A itself, since no damping brings a part of them into x.
    """

    def __init__(
        self,
        structure: Structure,
        prober: Prober,
        scale: Array,
        is_null: Callable[[Array], bool],
        *,
        may_search: bool,
    ) -> None:
        self._structure, self._prober, self._scale = structure, prober, scale
        self._is_null, self._may_search = is_null, may_search
        self._patterns, self._supports = structure.null_vectors(), _MOST_SUPPORTS
        self._may_round = True

    def explains(self, run: ProbedRun) -> bool:
        """Say whether nothing is left of the probe but null vectors that can be found."""
        prober = self._prober
        # While it runs, a little that is left may yet be recovered.
        stuck = RECOVERED * (100 if run.is_running[-1] else 1)
        while (missed := prober.sizes(leftover := prober.clean(run.leftovers())).max()) > stuck:
            if not self._may_search:
                break
            vectors = (
                next(self._patterns, None)
                or self._by_signs(leftover)
                or self._by_support(leftover, run.itn)
            )
            if vectors is None:
                break
            prober.known = vectors
        return bool(missed < RECOVERED)

    def _by_signs(self, leftover: Array) -> NullVectors | None:
        """Round a leftover to 0 and ±1, which is how a free offset shows."""
        prober = self._prober
        if prober.known is not None or not self._may_round:
            return None
        top = leftover.flat[abs(leftover).argmax()]
        signs = np.round(leftover / top)
        # A mixture of two null vectors comes this close less often than a probe misses one.
        if not prober.sizes(leftover - top * signs)[0] < RECOVERED / 10:
            return None
        self._may_round = False
        if not self._is_null(signs):
            return None
        return NullVectors(disjoint_columns(np.zeros(len(signs), int), signs[:, 0]), _MISMATCH)

    def _by_support(self, leftover: Array, steps: int) -> NullVectors | None:
        """Factor the columns that a leftover involves, if they are few, as repeated ones are."""
        if not self._supports:
            return None
        parts, known = abs(leftover[:, 0]) / self._scale, self._prober.known
        columns, tries, self._supports = (
            np.flatnonzero(parts > _CLEAR * parts.max()),
            self._supports,
            0,
        )
        if (
            columns.size > parts.size / 4
            or (N := self._structure.null_vectors_within(columns, steps)) is None
        ):
            return None
        weights = (
            noise(N.n, 1, leftover.dtype)
            * reciprocal(N.weighted(1 / self._scale).column_norms)[:, None]
        )
        if not self._is_null(N.dot(weights)):
            return None
        vectors = NullVectors(N, _MISMATCH) if known is None else known.joined(N, _MISMATCH)
        if not vectors.is_sound:
            return None
        self._supports = tries - 1
        return vectors
