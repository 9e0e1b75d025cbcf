"""Families in standard form, ``min ‖Ky − b‖² + damp²‖y‖²``, where one decomposition serves all.

A small K has its SVD taken. Otherwise ``KVₖ = Uₖ₊₁Bₖ`` is a bidiagonalization, and ``y = Vₖz`` for
the z that minimises ``‖Bₖz − β₁e₁‖² + damp²‖z‖²`` (O'Leary and Simmons, 1981).
"""

import math

import numpy as np
import scipy.linalg

from .._compiled import blas
from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, norm, reciprocal
from .._krylov.projection import Bidiagonal
from .._krylov.shifts import DampedIterates, damped_solutions
from .._operators.convert import materialized
from .._operators.dense import DenseMatrix
from .family import Family, Path
from .penalized import Penalized
from .standard_form import StandardForm

_LEAST = 1e-11  # of ‖K‖: the damping below which a path is not followed
_RESOLVED = 0.02  # the relative error at which a point of the path is good enough to judge by
_FEW_STEPS = 100


class Spectral(Family):
    """What the two share. A subclass finds the largest and the least singular value."""

    _extremes: tuple[float, float]

    def __init__(self, model: Penalized, rule: str | None, form: StandardForm | None) -> None:
        super().__init__(model, rule)
        A, b, self._form = model.problem.weighted, model.problem.b, form
        self._K, self._b = (A, b) if form is None else (form, form.deflate(b))
        self.unpenalized = 0 if form is None else form.free

    def _begin(self) -> None:
        self.start = np.array([10 * (self._extremes[0] or 1.0)])

    def solutions(self, damps: Array) -> Array:
        Y = plain(self._solutions(damps[:, 0]))
        return Y if self._form is None else self._form.recover(Y, self.model.problem.b)

    def _solutions(self, damps: Array) -> Array:
        raise NotImplementedError

    def is_spoilt(self, path: Path) -> Array:
        """Say where rounding in K may move y by more than the tolerance (Wedin, 1973)."""
        (largest, least), lengths = self._extremes, path.solution_norms[:, 0]
        sigmas = np.hypot(least, path.damps[:, 0])
        gain = 1.0 if self._form is None else self._form.cancellation(largest)
        errors = EPS * gain * largest / sigmas * (lengths + path.residual_norms / sigmas)
        return (10 * errors > self.model.rtol * lengths) & (lengths > 0)

    def _too_small(self, damps: Array) -> str:
        is_lost = damps.min() < _LEAST * self._extremes[0] > self._extremes[1] / 1000
        return "the damping is lost in the rounding of A" * bool(is_lost)


class Decomposed(Spectral):
    """The filter factors ``σ²/(σ² + damp²)`` give every measure exactly."""

    density = 16

    def __init__(self, model: Penalized, rule: str | None, form: StandardForm | None) -> None:
        super().__init__(model, rule, form)
        K = self._K if isinstance(self._K, DenseMatrix) else materialized(self._K)
        assert isinstance(K, DenseMatrix)
        with blas.suited_to(10.0 * K.array.size * min(K.shape)):
            U, self._sigmas, self._V = scipy.linalg.svd(plain(K.array, self._b.dtype), False)
        self._c = U.conj().T @ self._b
        self._rest = norm(self._b - U @ self._c) if len(U) > len(self._c) else 0.0
        self._extremes = self._sigmas.max(initial=0), self._sigmas.min(initial=math.inf)
        self._begin()

    def _filters(self, damps: Array) -> tuple[Array, Array, Array]:
        """Return the cosines and sines of ``(σ, damp)``, and the coordinates of each y."""
        lengths = np.hypot(self._sigmas[:, None], damps)
        cosines = self._sigmas[:, None] / lengths
        return cosines, damps / lengths, cosines / lengths * self._c

    def measure(self, damps: Array) -> Path:
        cosines, sines, Z = self._filters(damps[:, 0])
        return Path(
            damps,
            np.hypot(column_norms(sines**2 * self._c), self._rest),
            column_norms(Z)[:, None],
            self.unpenalized + (cosines**2).sum(axis=0),
            -2 * np.log(np.maximum(sines, 1e-300)).sum(axis=0),
            failure=self._too_small(damps),
        )

    def _solutions(self, damps: Array) -> Array:
        return self._V.conj().T @ self._filters(damps)[2]


class Projected(Spectral):
    """Extends the bidiagonalization as far as the least damping needs, up to `limit` steps.

    Dampings that are `given` in advance need no basis kept. Otherwise it takes `memory` bytes.
    """

    is_exact, stride, density = False, 0.25, 4

    def __init__(
        self,
        model: Penalized,
        rule: str | None,
        form: StandardForm | None,
        given: Array | None,
        memory: float,
        limit: int,
    ) -> None:
        super().__init__(model, rule, form)
        K, self.limit = self._K, limit
        itemsize = 16 if "c" in (K.dtype.kind, self._b.dtype.kind) else 8
        capacity = int(min(memory / itemsize / max(K.shape[1], 1), limit))
        self._process = Bidiagonal(K, self._b, capacity, keeps_all=given is None)
        self._iterates = None if given is None else DampedIterates(self._process, given[:, 0])
        self._probes = Bidiagonal(K, self._deflated_probes()) if rule in ("gcv", "reml") else None
        self._resolved, self._sharp = math.inf, math.inf if given is None else float(given.min())
        self._advance()
        self._extremes = self._process.extreme_singular_values()
        self._begin()

    def _deflated_probes(self) -> Array:
        """Their parts that are never damped would add only noise to a trace."""
        U = self.probes(m := self._K.shape[0])
        if self._form is None:
            return U
        U = self._form.deflate(U)
        return plain(U * (math.sqrt(m - self.unpenalized) * reciprocal(column_norms(U))))

    def _advance(self) -> bool:
        """Take some more steps, if any are left."""
        before = self.itn
        steps = min(self.limit, 8 + before + before // (16 if self._probes is None else 6))
        for each in filter(None, (self._iterates or self._process, self._probes)):
            each.extend(steps)
        self.itn = max(each.steps for each in filter(None, (self._process, self._probes)))
        self.is_cheap = self.itn < _FEW_STEPS or self.model.is_trifle(self.itn)
        if self.model.settings.tick is not None:
            self.model.settings.tick(self.itn - before)
        return self.itn > before

    def _project(self, damps: Array) -> tuple[Array, Array]:
        (alphas,), (betas,) = self._process.coefficients()
        return damped_solutions(alphas, betas, damps * self._process.problem.a_scale)

    def _errors(self, damp: float) -> tuple[float, float]:
        """Bound the relative errors in y and in the residual, by the norm of the gradient."""
        if self._process.is_exhausted or damp == math.inf:
            return 0.0, 0.0
        (misfit,), (length,), (gradient,) = self._project(np.array([damp]))[1]
        damp *= self._process.problem.a_scale
        with np.errstate(all="ignore"):
            return gradient / damp**2 / max(length, 1e-300), gradient / damp / max(misfit, 1e-300)

    def _traces(self, damps: Array) -> tuple[Array, Array]:
        """Estimate ``trace(KK⁺(damp))`` at each value, and say whether that has converged.

        For random signs u, ``uᴴ(I − KK⁺)u`` is the damped minimum.
        """
        assert self._probes is not None
        problem, pairs = self._probes.problem, zip(*self._probes.coefficients(), strict=True)
        scaled = damps * problem.a_scale
        norms = np.array([damped_solutions(*pair, scaled)[1] for pair in pairs])
        misfits, lengths, gradients = np.moveaxis(norms, 1, 0) / problem.b_scale[:, None]
        left = (misfits**2 + (scaled * lengths) ** 2).mean(axis=0)
        errors = ((gradients / scaled) ** 2).mean(axis=0) * (not self._probes.is_exhausted)
        traces = self._K.storage.row_count - self.unpenalized - left
        return traces, errors <= np.minimum(0.05 + 1e-3 * traces, 0.01 * left)

    def _reach(self, damp: float) -> bool:
        """Iterate until this damping is resolved and any choice is sharp; say whether they are."""

        def is_done() -> bool:
            if not self._errors(self._sharp)[0] <= self.model.rtol:
                return False
            return damp >= self._resolved or (
                max(self._errors(damp)) <= _RESOLVED
                and (self._probes is None or bool(self._traces(np.array([damp]))[1][0]))
            )

        while not is_done():
            if not self._advance():
                return False
        self._resolved = min(self._resolved, damp)
        return True

    def measure(self, damps: Array) -> Path:
        failure = "" if self._iterates else self._too_small(damps)
        if not (failure or self._reach(float(damps.min()))):
            failure = f"{self.itn} steps were not enough"
        problem, (misfits, lengths, _) = self._process.problem, self._project(damps[:, 0])[1]
        norms = misfits / problem.b_scale, problem.unscale(lengths)[:, None]
        if self._probes is None:
            return Path(damps, *norms, failure=failure)
        traces = self._traces(damps[:, 0])[0]
        return Path(damps, *norms, traces + self.unpenalized, None, traces[:, None], failure)

    def sharpen(self, damps: Array) -> bool:
        self._sharp = min(self._sharp, float(damps[0]))
        return not self._errors(self._sharp)[0] <= self.model.rtol

    def is_spoilt(self, path: Path) -> Array:
        self._extremes = self._process.extreme_singular_values()
        return super().is_spoilt(path)

    def _solutions(self, damps: Array) -> Array:
        process = self._process
        if self._iterates is not None:
            return process.problem.unscale(self._iterates.solutions()).T
        Y = process.problem.unscale(self._project(damps)[0])
        return process.combine(Y, self._K, self._b).T
