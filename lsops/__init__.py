"""Sparse least squares, with everything expressed as a SciPy `LinearOperator`."""

from . import gallery, mpi, plot, precond
from ._analysis.compare import compare
from ._analysis.condest import condest
from ._analysis.irls import RobustFit, irls
from ._analysis.regularize import Regularized, regularize
from ._direct.inverse import PseudoInverse
from ._direct.pinv import pinv
from ._errors import ConvergenceWarning
from ._krylov.cgls import cgls
from ._krylov.lsmr import lsmr
from ._krylov.lsqr import lsqr
from ._lstsq.lstsq import LstsqResult, lstsq
from ._lstsq.streaming import StreamingQR
from ._lstsq.variances import Variances, variances
from ._operators.composite import damped, normal, vstack
from ._operators.convert import operator
from ._operators.probing import check_adjoint
from ._operators.row_blocks import RowBlocks

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LstsqResult",
    "PseudoInverse",
    "Regularized",
    "RobustFit",
    "RowBlocks",
    "StreamingQR",
    "Variances",
    "cgls",
    "check_adjoint",
    "compare",
    "condest",
    "damped",
    "gallery",
    "irls",
    "lsmr",
    "lsqr",
    "lstsq",
    "mpi",
    "normal",
    "operator",
    "pinv",
    "plot",
    "precond",
    "regularize",
    "variances",
    "vstack",
]
