"""The complete Cholesky factor of the normal matrix."""

from typing import Any

from .._factor import drivers
from ._base import Preconditioner, register
from ._factored import Factored, read, without_dense_rows


@register
def cholesky(A: Any, *, damp: float = 0.0, ordering: Any = "auto") -> Preconditioner:
    """Precondition by the Cholesky factor of ``AᴴA + damp²I``.

    A solver then needs only a few iterations, for A and for matrices near it. Directions that
    squaring A has lost are left to the iteration.

    Parameters
    ----------
    A : sparse or dense matrix
    damp : float, optional
        The damping that the solver will use.
    ordering : str or array_like, optional
        As for `lsops.pinv`.

    Returns
    -------
    Preconditioner

    Examples
    --------
    >>> import lsops
    >>> A, b, _ = lsops.gallery.grid2d(scale=0.01)
    >>> lsops.lsqr(A, b, M=lsops.precond.cholesky(A)).itn
    1
    """
    rows, dtype, rcond = read(A, damp, "cholesky")
    analyses = drivers.Analyses(ordering)
    factor, held = without_dense_rows(rows, lambda rows: drivers.cholesky(rows, analyses, rcond))
    return Factored(factor, held, dtype, "cholesky")
