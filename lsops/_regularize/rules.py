"""Parameter-choice rules for Tikhonov regularization (Hansen, 2010).

GCV (Golub, Heath and Wahba, 1979) and REML (Patterson and Thompson, 1971) each minimise a score,
here in the units of a deviance. It has one term that rises with the damping and one that falls.
"""

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import imported
from .family import Family, Path

RULES = ("gcv", "reml", "lcurve", "discrepancy")
LEAST_FREEDOM = 0.5  # of the residual, below which GCV is a ratio of roundings
_TINY = 1e-300
_AMPLE = 0.25  # the share of the degrees of freedom with which it is believed as it stands
_CHANCE = 1e-3  # that noise takes GCV below its confidence limit


def freedom(family: Family, path: Path) -> Array:
    """Return ``trace(I − AA⁺(damp))``, the degrees of freedom of the residual."""
    assert path.edf is not None
    return np.maximum(family.model.observations - path.edf, 1e-6)


def score_terms(family: Family, path: Path) -> tuple[Array, Array]:
    """Return the rising and the falling term.

    GCV is ``‖r‖²/(m − edf)²``. With the variance of the noise profiled out, REML is
    ``(m − unpenalized)·log(‖r‖² + penalty) + log det H − log det S`` (Wood, 2011).
    """
    m, size = family.model.observations, family.model.size
    if family.rule == "gcv":
        misfits = np.log(path.residual_norms / size + _TINY)
        return 2 * m * misfits, -2 * m * np.log(freedom(family, path) / m)
    misfits = np.log(np.hypot(path.residual_norms, path.penalty_norms) / size + _TINY)
    rising = 2 * (m - family.unpenalized) * misfits
    if path.logdet is not None:
        return rising, path.logdet
    # Without a factor, the slopes of the score are integrated along the path.
    slopes, steps = reml_gradient(family, path), np.diff(np.log(path.damps), axis=0)
    changes = ((slopes[:-1] + slopes[1:]) / 2 * steps).sum(axis=1)
    return rising, np.append(0, changes.cumsum()) - rising


def scores(family: Family, path: Path) -> Array:
    return np.add(*score_terms(family, path))


def reml_gradient(family: Family, path: Path) -> Array:
    """Return the slopes of that score in each ``log dampₖ``."""
    assert path.slopes is not None
    whole = np.hypot(path.residual_norms, path.penalty_norms)[:, None]
    shares = (path.damps * path.solution_norms / whole) ** 2
    return 2 * ((family.model.observations - family.unpenalized) * shares - path.slopes)


def credible_minimum(family: Family, path: Path) -> tuple[int, int]:
    """Return the place of the best score that can be believed, and of the minimum below it.

    With few degrees of freedom left, GCV often dips by chance, for a solution that is all noise.
    So there, its values are compared by their upper confidence limits.
    """
    limits = values = scores(family, path)
    if family.rule == "gcv":
        most = max(_AMPLE * family.model.observations, LEAST_FREEDOM)
        left = np.clip(freedom(family, path), LEAST_FREEDOM, most)
        quantiles = imported("scipy.special").chdtri(left, 1 - _CHANCE)
        limits = values + family.model.observations * np.log(left / quantiles)
    best = lowest = int(limits.argmin())
    for step in 1, -1:
        while 0 <= lowest + step < values.size and values[lowest + step] < values[lowest]:
            lowest += step
    return best, lowest


def corner(path: Path) -> int | None:
    """Maximise the curvature of ``(log‖Ax − b‖, log‖Lx‖)`` (Hansen and O'Leary, 1993)."""
    if path.damps.size < 5:
        return None
    t = np.log(path.damps[:, 0])
    with np.errstate(all="ignore"):
        dx, dy = (
            np.gradient(np.log(norms), t)
            for norms in (path.residual_norms, path.solution_norms[:, 0])
        )
        # Where the curve has all but stopped moving, it bends sharply for no reason.
        curvature = (dx * np.gradient(dy, t) - dy * np.gradient(dx, t)) / (
            dx**2 + dy**2 + 1e-6
        ) ** 1.5
    best = int(np.argmax(np.nan_to_num(curvature[:-2], nan=-np.inf)))
    return best if curvature[best] > 1 else None


def within_noise(path: Path, noise: float) -> int | None:
    """Return the first place with ``‖Ax − b‖ ≤ noise``: Morozov's discrepancy principle."""
    reached = np.flatnonzero(path.residual_norms <= noise)
    return int(reached[0]) if reached.size else None


def choose(family: Family, path: Path, noise: float) -> int | None:
    """Apply the rule to a path of falling damp."""
    if family.rule == "discrepancy":
        return within_noise(path, noise)
    return corner(path) if family.rule == "lcurve" else credible_minimum(family, path)[1]
