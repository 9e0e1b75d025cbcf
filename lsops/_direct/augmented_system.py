"""Accurate solves with the augmented system: r and x are refined together (Björck, 1967).

The residuals are compensated sums, as good as twice the working precision.
"""

import numpy as np

from .._compiled.jit import Array, plain
from .._compiled.vectors import EPS, column_norms, noise, reciprocal
from .._errors import NumericalError
from .._factor.refinement import Convergence, refine
from .._operators.base import Operator
from .cores.base import Core

_MOST_STEPS = 60
_SUM_ROUNDING, _MOST_NOISE = 100.0, 1e-4  # units of ε², and the share of a solution
ALL = slice(None)


def solve_refined(
    core: Core,
    F: Array,
    G: Array,
    *,
    wants_r: slice | None = None,
    start: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Solve until X, or else the rows `wants_r` of R, is correct to rounding, or raise."""

    def measure(R: Array, X: Array) -> Array:
        if wants_r is None:
            return core.sizes(X)
        # A part of r may stand still at every other step, while the whole is far from settled.
        return np.array([column_norms(R[rows]) for rows in (wants_r, ALL)[: 1 + (wants_r != ALL)]])

    def floor(R: Array, X: Array) -> Array:
        data = column_norms(G * core.scale[:, None])
        noisy = np.minimum(measure(*_noise(core, R, X))[0], _MOST_NOISE * measure(R, X)[0])
        return EPS * (data if wants_r else data + _as_solution(core, R)) + noisy

    # Cholesky is chosen for speed. The others go on until small entries are right as well.
    target = EPS if core.method == "cholesky" else EPS / 1000
    test = Convergence(measure, core.contraction, target, floor)
    solution = core.solve(F, G) if start is None else start
    with np.errstate(all="ignore"):
        if refine(solution, core.correction(F, G), _MOST_STEPS, test):
            return solution
    advice = "set damp or a larger rcond" if core.method == "qr" else "use method='qr'"
    raise NumericalError(
        f"method={core.method!r} cannot solve this problem accurately: refinement stopped with a "
        f"relative error near {test.error:.0e}, as the matrix is too ill conditioned; {advice}"
    )


def solve_fit(core: Core, F: Array, Z: Array | None = None) -> tuple[Array, Array]:
    """Return the R and X of ``min ‖TX − F‖``, with X as Z, or else zero, in the dependent columns.

    Z stays within X, since the rounding in ``F − TZ`` would come back times the condition number.
    """
    if core.low is None and (solution := core.shortcut(F, Z)) is not None:
        return solution
    G = core.zeros(core.T.n, F)
    R, X = core.solve(F if Z is None else F - core.T.dot(Z), G)
    return solve_refined(core, F, G, start=(R, X if Z is None else X + Z))


def _noise(core: Core, R: Array, X: Array) -> tuple[Array, Array]:
    """Return the effect of the rounding that even compensated sums leave: about ``(ε·κ)²‖r‖``.

    It moves x, but hardly the fit.
    """
    sizes, unit = core.T.magnitudes(), _SUM_ROUNDING * EPS**2
    F = unit * noise(len(R), 1, R.dtype) * sizes.dot(plain(abs(X)))
    G = unit * noise(len(X), 1, X.dtype) * sizes.adjoint_dot(plain(abs(R)))
    return core.solve(F, G)


def _as_solution(core: Core, R: Array) -> Array:
    """Return the size of R in the units of x: the yardstick where x is zero, and has no digits."""
    R = R * ~core.is_constraint[:, None]
    unweighted = R * reciprocal(core.T.scaled(core.scale).row_maxima())[:, None]
    return np.minimum(column_norms(R), column_norms(unweighted))


class NullVectors(Operator):
    """Has a null vector for each of some dependent columns: itself, less its fit by the others."""

    def __init__(self, core: Core, columns: Array) -> None:
        super().__init__(core.T.data.dtype, (core.T.n, columns.size))
        self._core, self._columns = core, columns

    def forward(self, X: Array) -> Array:
        core = self._core
        Z = core.zeros(core.T.n, X)
        Z[self._columns] = X
        return solve_fit(core, core.zeros(core.T.m, X), Z)[1]

    def backward(self, Y: Array) -> Array:
        core = self._core
        R = solve_refined(core, core.zeros(core.T.m, Y), Y, wants_r=ALL)[0]
        return (Y - core.T.adjoint_dot(R))[self._columns]
