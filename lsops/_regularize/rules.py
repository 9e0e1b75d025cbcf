"""The rules that choose a damping value from a path. A path's values of `damp` fall."""

from dataclasses import dataclass

import numpy as np

from .._compiled.jit import Array


@dataclass(frozen=True)
class Path:
    """The measures of fit for the damping values that the iteration has resolved so far."""

    damps: Array
    residual_norms: Array
    solution_norms: Array
    gcv: Array | None = None


def gcv(path: Path, noise: float) -> int | None:
    """Return the minimum of the generalized cross-validation function (Golub, Heath and Wahba)."""
    assert path.gcv is not None
    # The search stops soon after the first dip. Far below it, the function of a nearly square
    # matrix often dips again, for a solution that is all noise.
    lowest = np.minimum.accumulate(path.gcv)
    climbed = np.flatnonzero(path.gcv > 1.1 * lowest)
    return int(np.argmin(path.gcv[: climbed[0] if climbed.size else None]))


def lcurve(path: Path, noise: float) -> int | None:
    """Return the corner of the L-curve: the point of greatest curvature on log scales (Hansen)."""
    if path.damps.size < 5:
        return None
    t = np.log(path.damps)
    with np.errstate(all="ignore"):
        dx, dy = (
            np.gradient(np.log(norms), t) for norms in (path.residual_norms, path.solution_norms)
        )
        # Where the curve has all but stopped moving, it bends sharply for no reason.
        curvature = (dx * np.gradient(dy, t) - dy * np.gradient(dx, t)) / (
            dx**2 + dy**2 + 1e-6
        ) ** 1.5
    best = int(np.argmax(np.nan_to_num(curvature[:-2], nan=-np.inf)))
    return best if curvature[best] > 1 else None


def discrepancy(path: Path, noise: float) -> int | None:
    """Return the first value whose residual is down to the noise (Morozov)."""
    reached = np.flatnonzero(path.residual_norms <= noise)
    return int(reached[0]) if reached.size else None


#: Each rule, and how far below its choice the path must be known for the choice to stand.
RULES = {"gcv": (gcv, 3.0), "lcurve": (lcurve, 2.0), "discrepancy": (discrepancy, 1.0)}
