"""Sparse least squares, with everything expressed as a SciPy `LinearOperator`."""

from . import precond  # first, as its last import is of what builds on it

# isort: split
from . import gallery, mpi, plot
from ._compare import compare
from ._direct.pseudo_inverse import PseudoInverse
from ._direct.streaming_qr import StreamingQR
from ._errors import ConvergenceWarning
from ._front_door import LstsqResult, lstsq
from ._krylov.cgls import cgls
from ._krylov.lsmr import lsmr
from ._krylov.lsqr import lsqr
from ._lstsq.iterative_inverse import IterativeInverse
from ._lstsq.nullspace import nullspace
from ._lstsq.pinv import pinv
from ._operators.algebra import block
from ._operators.composite import damped, normal, vstack
from ._operators.convert import operator
from ._operators.kronecker import kron
from ._operators.probing import check_adjoint
from ._operators.row_blocks import RowBlocks
from ._optimize.bounds.scipy_calls import lsq_linear, nnls
from ._optimize.irls import RobustFit, irls
from ._optimize.nonlinear.least_squares import least_squares
from ._plan.plan import Plan
from ._regularize.inverse import RegularizedInverse
from ._regularize.regularize import Regularized, regularize
from ._statistics.condest import condest
from ._statistics.covariance import covariance
from ._statistics.variances import Variances, variances

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "IterativeInverse",
    "LstsqResult",
    "Plan",
    "PseudoInverse",
    "Regularized",
    "RegularizedInverse",
    "RobustFit",
    "RowBlocks",
    "StreamingQR",
    "Variances",
    "block",
    "cgls",
    "check_adjoint",
    "compare",
    "condest",
    "covariance",
    "damped",
    "gallery",
    "irls",
    "kron",
    "least_squares",
    "lsmr",
    "lsq_linear",
    "lsqr",
    "lstsq",
    "mpi",
    "nnls",
    "normal",
    "nullspace",
    "operator",
    "pinv",
    "plot",
    "precond",
    "regularize",
    "variances",
    "vstack",
]
