"""A Krylov iteration with a bound on its error.

A small gradient proves nothing about singular values that the iteration has not met. So one more
column, the *probe*, solves ``Ax = Az`` for a known random z (Avron, Druinsky and Toledo, 2019).
Once z is recovered, every singular value has been met, and the fit error has a bound. What is
never recovered is a null vector, or else shows the hidden singular value.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import column_norms
from .._operators.base import Operator
from .._operators.composite import residual_sweep
from . import lsqr, stopping
from .driver import Method, iterate
from .scaling import ScaledProblem
from .stopping import Limits

RECOVERED = 1e-4  # also the chance that the probe misses a given direction
_SAFETY = 2.0
_ODD = 0.7  # any factor but a power of two
_SUSPECT = 1e-12  # the condition number times ε from which the iterates are watched
_LOST = 1e-6  # of b: the rounding in a fit at which x is taken to have run away


class ProbedRun:
    """One Krylov process on the columns of b, if any, followed by the probes."""

    def __init__(
        self,
        K: Operator,
        M: Any,
        b: Array,
        x0: Array | None,
        probes: Array,
        start: Callable[[ScaledProblem], Method] = lsqr.start,
        btol: float = 0.0,
        rounding: tuple[float, Callable[[Array], Array]] | None = None,
        size: float | None = None,
        least: tuple[float, float] | None = None,
    ) -> None:
        """`rounding` is that of a product with K, and what measures its operand. `size` is ‖K‖.

        In place of a probe, `least` bounds the singular values of K, and of K with M, from below.
        """
        self.K, self.probes, self.k, self.itn = K, probes, b.shape[1], 0
        if x0 is not None:
            x0 = np.hstack([x0, np.zeros_like(probes)])
        floor = 0.0 if rounding is None else rounding[0]
        self._sizes = None if rounding is None else rounding[1]
        b = np.hstack([b, K.forward(probes)]) if probes.shape[1] else b
        self.problem, self._least = ScaledProblem(K, b, 0.0, x0, M, noise=floor, size=size), least
        self._method, self._limits = start(self.problem), Limits(0.0, btol, 0.0, 2**62)
        self._is_cg = self._method.name != "lsmr"
        self.space, self.status = self._method.space, self._method.space.status
        self._sound: Array | None = None  # the last iterates that were seen to be free of noise

    @property
    def is_running(self) -> Array:
        return self.status["istop"] == stopping.RUNNING

    def go(self, limit: int, look: Callable[[], bool] = lambda: True) -> None:
        """Iterate until every column stops, the limit is reached, or `look` says to stop."""

        def observe(itn: int) -> bool:
            self.itn = itn
            if itn < 32 or itn % 8 == 0:
                self._stop_at_rounding()
            return look() and itn < limit

        iterate(self._method, self._limits, observe)

    def _stop_at_rounding(self) -> None:
        """Stop the columns that have nothing left to fit but the rounding of their own products.

        In the null space of K, such a column would grow without end.
        """
        status, problem, X = self.status, self.problem, self.space.X
        if self._sizes is None or status["acond"].max() * problem.floor < _SUSPECT:
            return
        rounding = problem.floor * problem.a_scale * self._sizes(X)
        is_lost = self.is_running & (rounding > max(_LOST, 1e4 * problem.floor) * status["bnorm"])
        if self._sound is not None:
            X[:, is_lost] = self._sound[:, is_lost]
        status["istop"][is_lost] = stopping.SINGULAR
        status["istop"][self.is_running & (status["rnorm"] <= rounding / 2)] = (
            stopping.SOLVED_TO_EPS
        )
        self._sound = X.copy()

    def solutions(self) -> Array:
        return plain(self.problem.unscale(self.space.X)[:, : self.k])

    def probe_errors(self) -> Array:
        """Return what has not been recovered of the probes."""
        factors = self.problem.a_scale / self.problem.b_scale[self.k :]
        return self.probes - factors * self.space.X[:, self.k :]

    def residuals(self) -> Array:
        """Return each ``‖r‖/‖b‖``, which bounds the error in the fit too."""
        return self.status["rnorm"][: self.k] / np.maximum(self.status["bnorm"][: self.k], 1e-300)

    def slope(self) -> float:
        """Return the least gradient in the Krylov space, which falls steadily, over ‖b‖."""
        status = self.status
        slopes = status["arnorm"] / np.sqrt(status["hh"] if self._is_cg else 1)
        return float((slopes / np.maximum(status["bnorm"], 1e-300)).max(initial=0))

    def sigma(self) -> float:
        """Bound the least singular value of K with M: as given, or by a probe's ``1/‖R⁻¹‖_F``."""
        if self._least is not None:
            return self._least[1]
        inverse = _SAFETY * math.sqrt(self.status["inverse_squares"].max()) * self._gain
        return 1 / inverse if inverse else math.inf

    @property
    def _gain(self) -> float:
        return self.problem.a_scale * self.space.p_scale

    def bounds(self) -> Array:
        """Bound each ``‖K(x − x*)‖/‖b‖``, as Meurant and Tichý (2019) do for conjugate gradients.

        LSMR gets the cruder bound that holds for any x.
        """
        status = self.status[: self.k]
        return np.minimum(self._radau(), self._by_ridge(status["gradient"]))

    def _radau(self) -> Array:
        status, least = self.status[: self.k], max(self.sigma() * self._gain, 1e-150)
        error = status["arnorm"] / least / np.sqrt(status["hh"] if self._is_cg else 1)
        slack = _SAFETY if self._least is None else 1
        return np.minimum(error, slack * status["rnorm"]) / np.maximum(status["bnorm"], 1e-300)

    def _by_ridge(self, gradient: Array) -> Array | float:
        if self._least is None or not self._least[0]:
            return math.inf
        bnorm = np.maximum(self.status["bnorm"][: self.k], 1e-300)
        return gradient / (self.problem.a_scale * self._least[0]) / bnorm

    def settle(self, rtol: float) -> None:
        """Stop the columns that are far inside the tolerance, before noise can grow in them."""
        done = np.flatnonzero((self.bounds() <= rtol / 100) & self.is_running[: self.k])
        self.status["istop"][done] = stopping.FITTED

    def halt_probes(self) -> None:
        """Go on with the columns of b alone."""
        self.status["istop"][self.k :] = stopping.FITTED

    def true_bounds(self) -> tuple[Array, Array]:
        """Return `bounds`, allowing for a fresh residual's disagreement, and the fresh gradient."""
        problem, status, k = self.problem, self.status[: self.k], self.k
        # Unscaled, the gradient could be rounded just as the iteration's was, and agree with it.
        R, X = (plain(_ODD * Z[:, :k]) for Z in (problem.b, self.space.X))
        gradient = problem.a_scale / _ODD * residual_sweep(self.K, X, R, problem.a_scale)
        bnorm = np.maximum(status["bnorm"], 1e-300)
        drift = self._fit_from(gradient, 1.01 * status["arnorm"])
        bounds = np.minimum(self._radau() + drift, self.K.norms(R) / _ODD / bnorm)
        bounds = np.minimum(bounds, self._by_ridge(column_norms(gradient)))
        return bounds, gradient / problem.a_scale / bnorm

    def effect_of(self, damp: float, R: Array) -> Array:
        """Bound what a residual R in the rows of the damping does to each fit, relative to b."""
        problem = self.problem
        return self._fit_from(plain(problem.a_scale * damp * (R * problem.b_scale[: self.k])), 0.0)

    def _fit_from(self, gradient: Array, allowed: Array | float) -> Array:
        arnorm, M = column_norms(gradient), self.problem.M
        if M is not None:
            arnorm = np.sqrt(M.apply_normal(self.space.p_scale * gradient)[1])
        least = max(self.sigma() * self._gain, 1e-150) * (_SAFETY if self._least is None else 1)
        bnorm = np.maximum(self.status["bnorm"][: self.k], 1e-300)
        return np.maximum(arnorm - allowed, 0) / least / bnorm
