"""Standard errors for the answer of `lstsq`."""

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import column_norms
from .._direct.pinv import pinv
from .._lstsq.strategy import Strategy
from .._problem.problem import Answer
from .variances import deviations


def standard_errors(strategy: Strategy, answer: Answer, residual: Array) -> Array:
    """Return s times the root of each variance, where s² is the misfit per degree of freedom."""
    system = strategy.system
    if answer.inverse is not None:
        roots, rank = answer.inverse._deviations(), answer.rank
    else:
        roots, error, rank = deviations(system, strategy.rng, strategy.memory)
        rank = answer.rank if rank is None else rank
        if error is not None:
            strategy.log.append(
                "the standard errors are randomized estimates, as no factor is affordable"
            )
    n = system.A.shape[1]
    # Damping counts as n more observations, as in LSQR, and a constraint as one unknown fewer.
    freedom = system.A._total(system.S.observations()) + n * bool(system.damp)
    freedom -= min(n, system.A._row_count()) if rank is None else rank
    if (B := system.B) is not None:
        freedom += pinv(B, min_norm=False).rank
    misfit = np.hypot(
        system.A._norms(system.S._forward(residual)), system.damp * column_norms(answer.x)
    )
    return np.outer(roots, misfit / np.sqrt(freedom) if freedom > 0 else misfit * np.nan)
