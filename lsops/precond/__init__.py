"""Preconditioners. Each builder is ``f(A, *, damp=0.0, ...)`` and returns a `LinearOperator`."""

from ._base import NormalPreconditioner, Preconditioner, from_normal
from ._chain import chain
from ._diagonal import diagonal
from ._ichol import ichol
from ._ssor import ssor

__all__ = [
    "NormalPreconditioner",
    "Preconditioner",
    "chain",
    "diagonal",
    "from_normal",
    "ichol",
    "ssor",
]
