"""LSQR for a step of a longer search, which judges the step for itself."""

from typing import Any

from .._compiled.jit import Array
from .._krylov.driver import Settings, run
from .._krylov.lsqr import start
from .._krylov.monitor import Watch
from .._krylov.scaling import scaled_problem
from .._operators.base import Operator


def rough_solve(
    A: Operator, b: Array, damp: float, atol: float, limit: int, M: Any = None
) -> tuple[Array, int]:
    """Return x and the iterations taken, with no warning if x falls short."""
    method = start(scaled_problem(A, b, damp, None, M, None), False)
    settings, watch = Settings(A, max(atol, 1e-14), 0, 0, limit), Watch(False, None, False, False)
    found = run(method, settings, limit, watch, warns=False)
    return found["x"], found["itn"]
