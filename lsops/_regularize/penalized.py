"""The problem ``min ‖Ax − b‖² + Σ dampₖ²·R(Lₖx)``, before its dampings are chosen."""

from dataclasses import dataclass
from typing import NamedTuple

from .._compiled.jit import Array
from .._operators.base import Operator
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._problem.region import Region
from .._solvers.base import Settings


@dataclass(frozen=True)
class Penalized:
    """The arguments of `regularize`, as checked."""

    problem: Problem  #: with the weights inside A and b, and one column of b
    penalties: list[Operator]
    region: Region | None  #: only bounds
    plan: Plan | None  #: if M was given
    settings: Settings
    rtol: float
    limit: int  #: on the iterations


class Outcome(NamedTuple):
    """The dampings that were tried, and the one that was chosen."""

    damps: Array  #: with a row for each try, and a column for each penalty
    solutions: Array  #: with a column for each try
    residual_norms: Array
    solution_norms: Array  #: shaped like `damps`
    chosen: int
    itn: int
    failure: str = ""
    scores: Array | None = None  #: of GCV or REML
