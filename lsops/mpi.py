"""Rows spread over the ranks of an MPI job. It needs mpi4py, which the ``mpi`` extra installs.

Every rank makes the same call with its own rows of A and b, and gets the same x::

    result = lsops.lsqr(lsops.mpi.rows(A_local), b_local, M="ichol")
"""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from ._compiled.lazy import imported
from ._operators.convert import as_operator
from ._operators.distributed import Distributed
from ._operators.ranks import Ranks

__all__ = ["rows"]


def rows(A: Any, comm: Any = None) -> LinearOperator:
    """Return this rank's part of a matrix that is spread by rows. Every rank must call it.

    Parameters
    ----------
    A : matrix, operator or row blocks
        This rank's rows, of which there may be none. All ranks have the same columns.
    comm : mpi4py.MPI.Comm, optional
        The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    LinearOperator
        It has the local shape. ``A @ x`` gives this rank's rows, and ``A.H @ y`` sums over all
        ranks. An iteration of a solver makes one reduction.

    Raises
    ------
    ValueError, TypeError
        On every rank, if the input is bad on any. The message names that rank.
    """
    if comm is None:
        try:
            MPI = imported("mpi4py.MPI")
        except ImportError as error:
            raise ImportError("lsops.mpi needs mpi4py, which the 'mpi' extra installs") from error
        comm = MPI.COMM_WORLD
    ranks = Ranks(comm)
    with ranks.together():
        local = as_operator(A)
    return Distributed(local, ranks)
