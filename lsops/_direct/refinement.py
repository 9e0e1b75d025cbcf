"""Iterative refinement of r and x together, with residuals in extra precision (Björck, 1967)."""

from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import column_norms, reciprocal
from .._errors import NumericalError
from .._factor.factor import EPS
from .core import Core

_MOST_STEPS = 60
_STALLED = 0.7  # the ratio of successive corrections at which refinement has stopped paying
_ACCEPTABLE = 1e-11
ALL = slice(None)


def refine(
    core: Core,
    F: Array,
    G: Array,
    *,
    wants_r: slice | None = None,
    start: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Solve until X, or else the rows `wants_r` of R, is correct to rounding, or raise."""
    R, X = core.solve(F, G) if start is None else start
    # Cholesky is chosen for speed. The others go on until small entries are right as well.
    target = EPS if core.method == "cholesky" else EPS / 1000

    def measure(R: Array, X: Array) -> Array:
        """Return norms in the natural units, and for x in the user's units too."""
        if wants_r is not None:
            return column_norms(R[wants_r])[None]
        return np.array([column_norms(X / core.scale[:, None]), column_norms(X)])

    previous: Any = np.inf
    settled: Any = False
    with np.errstate(all="ignore"):
        for step in range(_MOST_STEPS):
            dR, dX = core.solve(*core.residuals(F, G, R, X))
            R += dR
            X += dX
            change, size = measure(dR, dX), measure(R, X)
            error = change / size
            rate = np.maximum(np.maximum(change / previous, error), core.contraction)
            settled |= (change <= EPS * size) | (rate * error <= target)
            if settled.all():
                return R, X
            # The first corrections of r and x feed each other, and may not shrink at once.
            stalled = ~(change < _STALLED * previous) & (
                (step > 1) | (change <= _ACCEPTABLE * size)
            )
            if (settled | stalled).all():
                break
            previous = change
        data = column_norms(G * core.scale[:, None]) + (0 if wants_r else _as_solution(core, R))
        allowed = _ACCEPTABLE * size[0] + EPS * data
        if (settled[0] | (change[0] <= allowed)).all():
            return R, X
    advice = "set damp or a larger rcond" if core.method == "qr" else "use method='qr'"
    raise NumericalError(
        f"method={core.method!r} cannot solve this problem accurately: refinement stopped with a "
        f"relative error near {error[0].max():.0e}, as the matrix is too ill conditioned; {advice}"
    )


def _as_solution(core: Core, R: Array) -> Array:
    """Return the size of R in the units of x: the yardstick where x is zero, and has no digits."""
    R = R * ~core.exact[:, None]
    unweighted = R * reciprocal(core.T.scaled(core.scale).row_maxima())[:, None]
    return np.minimum(column_norms(R), column_norms(unweighted))


def null_vectors(core: Core, weights: Array, columns: Array | None = None) -> Array:
    """Return the vectors that have these weights on dependent columns and that T takes to zero."""
    Z = core.zeros(core.T.n, weights)
    Z[core.dependent if columns is None else columns] = weights
    return Z - refine(core, core.T.dot(Z), np.zeros_like(Z))[1]
