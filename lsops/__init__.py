"""Sparse least squares, with everything expressed as a SciPy `LinearOperator`."""

from . import gallery, precond
from ._direct.inverse import PseudoInverse
from ._direct.pinv import pinv
from ._errors import ConvergenceWarning
from ._krylov.cgls import cgls
from ._krylov.lsmr import lsmr
from ._krylov.lsqr import lsqr
from ._operators.composite import damped, normal, vstack
from ._operators.convert import operator
from ._operators.probing import check_adjoint

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "PseudoInverse",
    "cgls",
    "check_adjoint",
    "damped",
    "gallery",
    "lsmr",
    "lsqr",
    "normal",
    "operator",
    "pinv",
    "precond",
    "vstack",
]
