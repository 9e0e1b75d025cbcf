"""The solutions of ``min ‖Ax − b‖² + Σ dampₖ²‖Lₖx‖²`` as the dampings vary, and their measures.

With ``S = Σ dampₖ²LₖᴴLₖ`` and ``H = AᴴA + S``, the effective degrees of freedom are
``edf = trace(H⁺AᴴA)``. Those of each penalty are ``dampₖ² trace((S⁺ − H⁺)LₖᴴLₖ)``, and the rest
belong to the directions that no penalty sees.
"""

from dataclasses import dataclass

import numpy as np

from .._compiled.jit import Array
from .penalized import Penalized


@dataclass(frozen=True)
class Path:
    """The measures, with a row for each choice of the dampings."""

    damps: Array  #: with a column for each penalty
    residual_norms: Array
    solution_norms: Array  #: shaped like `damps`
    edf: Array | None = None  #: for GCV
    #: For REML, ``log det H − log det S`` up to a constant. Without a factor, there are only its
    #: slopes in each ``−log dampₖ²``, which are the degrees of freedom of each penalty.
    logdet: Array | None = None
    slopes: Array | None = None
    failure: str = ""  #: why some row is not to be trusted

    @property
    def penalty_norms(self) -> Array:
        """The root of the whole penalty."""
        return np.hypot.reduce(self.damps * self.solution_norms, axis=1)


class Family:
    """One way to solve for many dampings. It takes the measures that its `rule` needs."""

    start: Array  #: the dampings from which to search
    stride, density = 1.0, 1  #: the decades by which to extend a path, and with how many values
    is_exact = True  #: whether its traces and determinants are
    is_cheap = True  #: whether it is worth looking far beyond a good choice
    unpenalized = 0  #: the directions that A sees and no penalty does, once REML has measured
    itn = 0

    def __init__(self, model: Penalized, rule: str | None) -> None:
        self.model, self.rule = model, rule

    def measure(self, damps: Array) -> Path:
        """Return the measures. A value that has been measured before costs next to nothing."""
        raise NotImplementedError

    def sharpen(self, damps: Array) -> bool:
        """Bring one solution within the tolerance; say whether that has changed the measures."""
        return False

    def solutions(self, damps: Array) -> Array:
        """Return a column for each row of `damps`."""
        raise NotImplementedError

    def probes(self, rows: int, count: int | None = None) -> Array:
        """Return random signs u, for Hutchinson's estimate of a trace as the mean of ``uᴴBu``."""
        model, m = self.model, self.model.observations
        if count is None:  # a small problem has few degrees of freedom, and needs more
            count = 32 if m <= 300 else 8 if m <= 2000 else 2
        rng = model.problem.storage.comm.own_rng(model.settings.rng())
        return rng.choice([-1.0, 1.0], (rows, count))
