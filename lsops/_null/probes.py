"""Null vectors from an iteration: the error ``z − K⁺Kz`` that is left of a random probe z.

An error that K does not take to rounding shows a tiny singular value instead (Avron, Druinsky and
Toledo, 2019).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms
from .._krylov.probe import RECOVERED, ProbedRun
from .._operators.base import Operator
from .._operators.probing import gaussian
from .._problem.precision import SINGLE
from .._reduce.base import Reduction
from .._sparse.balance import is_stiff
from ..precond._diagonal import Diagonal
from .criterion import is_null
from .space import DenseSpan, SparseSpan, echelon

#: The ‖Ke‖/‖e‖ that counts as zero: in double precision; for entries that were rounded to single;
#: and for products that are.
NULL, NULL_ENTRIES, NULL_PRODUCTS = 50 * EPS, 2 * SINGLE, 10 * SINGLE
_TERMS = 6 * EPS  # the rounding in the terms of a product that is zero
_ROW = 1e-12  # what a row may leave of a null vector
_CANCELS = 1e-7  # what a row may leave of its own terms
_DRAWS = 4  # to estimate those by
_HARVESTS = (4, 8, 16, 40)  # of probes
MOST_VECTORS = sum(_HARVESTS)
_NOISES = 1e-6, 1e-9, 1e-12, 1e-14  # that a null vector of unit length may hold
_FAINT = 0.03  # beside the damping
_INFLATED = 3.0  # times the size of the probe
_HARMLESS_GAIN = 1e3  # by which the user's units may magnify the rounding in a basis
_BLUR, _MOST_BLUR = 1e-9, 1e-3
_PROJECTIONS = 3
_CANCELLED = 1e3  # times what is left of x: a step whose rounding needs another


class Prober:
    """Draws probes for a `reduction`, in the units that make the columns of A alike.

    Its own runs are on `undamped`, with the preconditioner M, since the null vectors that matter
    are those of A itself. `scale` is zero for an empty column. `floor` is the ε of a product.
    """

    def __init__(
        self,
        A: Operator,
        reduction: Reduction,
        undamped: Reduction,
        M: Any,
        scale: Array,
        floor: float,
        dtype: Any,
        rng: Any,
        limit: int,
    ) -> None:
        self.A, self._lift, self._M = A, reduction.lift, M
        self.K, self._own_lift = undamped.operator, undamped.lift
        self.scale, self._units = scale[:, None], np.where(scale > 0, scale, np.inf)[:, None]
        self.floor, self._dtype, self._rng = floor, dtype, rng
        #: For each column, the relative change that counts as rounding.
        self.rounding = np.full(scale.size, NULL if floor == EPS else NULL_PRODUCTS)
        self.known: SparseSpan | None = None  #: which is taken out of every probe error
        self.limit = limit
        self.itn = 0  #: of its own runs

    @property
    def null_part(self) -> float:
        """The share of an x of least norm that may lie in the null space."""
        return float(self.floor ** (1 / 3))

    def draw(self, count: int) -> Array:
        return self._lift(self.scale * gaussian(self._rng, (self.scale.size, count), self._dtype))

    def errors(self, run: ProbedRun) -> Array:
        """Return what is neither recovered of the probes, nor known to be null."""
        return self.without_known(run.probe_errors(), run.K is self.K)

    def without_known(self, E: Array, is_own: bool = False) -> Array:
        E = self._own_lift(E) if is_own else self._lift(E)
        return E if self.known is None else self.known.project(E)

    def sizes(self, E: Array) -> Array:
        return column_norms(E / self._units)

    def singular_value(self, E: Array) -> float:
        """Return the largest ``‖Ke‖/‖e‖``, in the scaled variables."""
        return float((self.K.norms(self.K.forward(plain(E))) / self.sizes(E)).max(initial=0))

    def is_only_damped(self, run: ProbedRun, damp: float) -> bool:
        """Say whether the damping alone sees what is left of a probe, as it does a null vector.

        To recover that would be slow, and would bound the error by the damping instead of by A.
        """
        status, size = run.status[-1], self.sizes(run.probes)[0]
        most = 2 * damp * column_norms(run.probes)[0] + NULL * size
        if status["rnorm"] / run.problem.b_scale[-1] > most:
            return False
        if not (left := self.sizes(error := self.errors(run))[0]) > RECOVERED:
            return False
        return self.singular_value(error) <= _FAINT * damp * column_norms(error)[0] / left + NULL

    def is_null(self, E: Array, K: Operator) -> bool:
        """Test these vectors against the operator, or against A itself."""
        E, storage, scale = plain(E), self.A.storage, np.where(self.scale > 0, self.scale, 1)[:, 0]
        by_row = max(_ROW, 30 * self.rounding.max())
        if K is self.A and storage.has_matrix:
            by_term = _TERMS if self.floor == EPS else None
            return is_null(storage.matrix, E, scale, self.rounding, by_row=by_row, by_term=by_term)
        return is_null(K.norms(K.forward(E)), E, scale, self.rounding) and (
            not storage.has_matrix or is_null(storage.matrix, E, scale, 1.0, by_row=by_row)
        )

    def exhaust(self, probes: Array, btol: float = 0.0, *, expected: Array | None = None) -> Array:
        """Return what no iteration can recover of these probes.

        It stops early if nothing is left of them but multiples of the `expected` vector.
        """
        due = RECOVERED / 100

        def look(run: ProbedRun) -> bool:
            nonlocal due
            if expected is None or (run.status["rnorm"] > due * run.status["bnorm"]).any():
                return True
            due /= 30
            return not self._are_along(expected, self.errors(run))

        return self.errors(self._run(self._M, probes, btol, look))

    def _run(
        self,
        M: Any,
        probes: Array,
        btol: float = 0.0,
        look: Callable[[ProbedRun], bool] = lambda run: True,
    ) -> ProbedRun:
        nothing, rounding = np.zeros((self.K.shape[0], 0), self._dtype), (self.floor, self.sizes)
        run = ProbedRun(self.K, M, nothing, None, plain(probes), btol=btol, rounding=rounding)
        run.go(self.limit, lambda: look(run))
        self.itn += run.itn
        return run

    def _are_along(self, vector: Array, E: Array) -> bool:
        unit, E = vector / self._units / self.sizes(vector), E / self._units
        return bool((column_norms(E - unit * (unit.conj() * E).sum(axis=0)) < RECOVERED).all())

    def polish(self, E: Array) -> Array:
        """Iterate on probe errors again, to clear the rounding of the far larger probes."""
        E = E / self.sizes(E)
        return self.exhaust(E, self.floor / max(self.singular_value(E), self.floor))

    def examine(self, left: Array, probe: Array) -> tuple[Array, bool, float]:
        """Polish what is left of a probe, and say whether it is null.

        Also return a singular value, for unit columns, that the run may not have met, or infinity.
        """
        error, size = self.polish(left), float(self.sizes(left)[0])
        if is_null := self.is_null(error, self.K):
            is_met = self.sizes(unmet := left / size - error)[0] * size <= RECOVERED
            least = math.inf if is_met else self.singular_value(unmet)
        else:
            least = self.singular_value(error)
        if self._M is None and (not is_null or size > _INFLATED * self.sizes(probe)[0]):
            least = min(least, self._least_with_scaling(probe))
        return error, is_null, least

    def _least_with_scaling(self, probe: Array) -> float:
        """Probe again with unit columns: in unlike ones, a large error can hide any other."""
        run = self._run(Diagonal(self.scale[:, 0], self._dtype), probe)
        if self.sizes(left := self.errors(run))[0] < RECOVERED or self.is_null(left, self.K):
            return run.sigma()
        return self.singular_value(left)

    def blur(self) -> float:
        """Return the error of a `span` in the user's units, which magnify that for unit columns."""
        units = self.scale[self.scale > 0]
        return min(_MOST_BLUR, _BLUR * float(units.max() / units.min()))

    def span(self, first: Array) -> DenseSpan | None:
        """Extend a null vector to a basis, once more probes than it has dimensions span it."""
        found = first = first / self.sizes(first)
        for count in _HARVESTS:
            E = self.exhaust(self.draw(count), expected=first if found.shape[1] == 1 else None)
            if self._are_along(first, E):
                return self._tidied(first)
            found = np.hstack([found, E])
            U, sigmas, _ = np.linalg.svd(found / self._units, full_matrices=False)
            basis = self.scale * U[:, sigmas > max(10 * RECOVERED, 100 * self.floor**0.5)]
            if basis.shape[1] < found.shape[1] - 1:
                basis = self.polish(basis)
                return self._tidied(basis) if self.is_null(basis, self.K) else None
        return None

    def _tidied(self, basis: Array) -> DenseSpan | None:
        """Return the span, unless entries that matter to the norm are too small to be found."""
        basis = basis / self.sizes(basis)
        span = DenseSpan(basis / abs(basis).max(axis=0))
        is_even = not (self.A.storage.has_matrix and is_stiff(self.A.storage.matrix))
        least = np.linalg.svd(basis, compute_uv=False)[-1]
        if is_even and self.scale.max() <= _HARMLESS_GAIN * least:
            return span
        # Rounding in a tiny column would pass for a large part of a vector. So it is cleared, which
        # was right if every row still cancels.
        for noise in _NOISES:
            clean = echelon(basis, np.broadcast_to(noise * self.scale, basis.shape))
            if clean.shape == basis.shape and self._cancels(clean):
                return DenseSpan(clean if self.known is None else self.known.project(clean))
        if not is_even:  # a further run would be as blind to the light rows as the last
            return None
        sample = span.part(gaussian(self._rng, (len(basis), 2), self._dtype))
        errors = span.project(self.exhaust(sample, self.floor))
        return span if column_norms(errors).max() <= self.null_part else None

    def _terms(self, Z: Array, shares: Array) -> Array:
        """Return about ``|A||Z|·shares``, with the rounding of the product itself on top."""
        image, changes = self.A.forward(plain(Z)), shares * Z
        draws = (changes * gaussian(self._rng, Z.shape, self._dtype) for _ in range(_DRAWS))
        return np.sum([abs(self.A.forward(plain(Z + change)) - image) for change in draws], axis=0)

    def _cancels(self, Z: Array) -> bool:
        """Say whether these vectors are null in norm, and in each row beside its own terms."""
        is_feasible = self.sizes(Z - self._own_lift(plain(Z))) <= _ROW * self.sizes(Z)
        if not (is_feasible.all() and self.is_null(Z, self.K)):
            return False
        # What a row leaves may be an error in any entry, which the user's units magnify.
        gains = self.sizes(Z) * (self.scale * (Z != 0)).max(axis=0) / abs(Z).max(axis=0)
        shares = np.maximum(np.clip(self.null_part / gains, _ROW, _CANCELS), self.floor)
        is_broken = abs(self.A.forward(plain(Z))) > self._terms(Z, shares)
        return not self.A.norms(1.0 * is_broken).any()

    def unfitted(self, z: Array, X: Array, R: Array, damp: float) -> Array:
        """Return what a step along z would still take from the residuals R of X, beyond rounding.

        Only light rows may show that z is not null, and they are lost in a norm.
        """
        A, total = self.A, self.A.storage.comm.total
        image, noise = A.forward(plain(z))[:, 0], self._terms(z, self.rounding[:, None])[:, 0]
        slopes = abs(total(image.conj() @ R) - damp * (damp * z[:, 0].conj() @ X))
        length = math.hypot(A.norms((abs(image) + noise)[:, None])[0], damp * column_norms(z)[0])
        return np.maximum(slopes - total(noise @ abs(R)), 0) / max(length, 1e-300)

    def project(self, x: Array, span: DenseSpan, allowed: Array) -> tuple[Array, Array]:
        """Project x; return it, and how far that moved each fit, which should be `allowed`."""
        total = np.zeros(x.shape[1])

        def moved(step: Array) -> Array:
            # A step rounds the fit. But what is null to single data is taken to be so exactly.
            is_single = self.floor > EPS
            slack = (
                -self.sizes(self.rounding[:, None] * step) if is_single else EPS * self.sizes(step)
            )
            return np.maximum(self.K.norms(self.K.forward(plain(step))) + slack, 0)

        for _ in range(_PROJECTIONS):
            step = span.part(x)
            if (excess := ((own := moved(step)) / allowed).max(initial=0)) > 1:
                # Unlike units magnify the error in the basis, so the step needs its own polish.
                own = moved(step := self.exhaust(step, 1 / excess))
            x, total = x - step, total + own
            if excess <= 1 and (column_norms(step) <= _CANCELLED * column_norms(x)).all():
                break
        return x, total
